//! Private keys: plain PEM, or encrypted as cosign stores them.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self as lc, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use base64::prelude::{BASE64_STANDARD, Engine};
use crypto_secretbox::aead::Aead;
use crypto_secretbox::{KeyInit, XSalsa20Poly1305};
use serde_json::Value;

use super::key::{KeyError, PublicKey};
use super::pem;
use crate::format::text;

/// No error repeats the key or the password.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SigningError {
    #[error("it is not PEM text")]
    NotText,
    #[error("it holds no private key")]
    NoPrivateKey,
    #[error("it is damaged, or encrypted in another way than cosign's; try cosign import-key-pair")]
    DamagedOrForeign,
    #[error("it is not a cosign key that can be read")]
    UnreadableEnvelope,
    #[error("it is encrypted; set COSIGN_PASSWORD")]
    NoPassword,
    #[error("COSIGN_PASSWORD does not open it")]
    WrongPassword,
    #[error("it is not an ECDSA (P-256, P-384, P-521), RSA or Ed25519 key")]
    UnknownAlgorithm,
    #[error("its public key cannot be encoded")]
    NoPublicKey,
    #[error(transparent)]
    PublicKey(#[from] KeyError),
    #[error("signing failed")]
    Failed,
}

pub enum SigningKey {
    Ecdsa(EcdsaKeyPair),
    Rsa(RsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

impl SigningKey {
    pub fn parse(bytes: &[u8], password: Option<&[u8]>) -> Result<Self, SigningError> {
        let text = text::decode(bytes).map_err(|_| SigningError::NotText)?;
        let block = pem::blocks(&text)
            .into_iter()
            .find(|block| block.label.ends_with("PRIVATE KEY"))
            .ok_or(SigningError::NoPrivateKey)?;
        let mut der = block.der.ok_or(SigningError::DamagedOrForeign)?;
        if block.label.contains("SIGSTORE") || block.label.contains("COSIGN") {
            der = unseal(&der, password)?;
        } else if block.label.starts_with("ENCRYPTED") {
            return Err(SigningError::DamagedOrForeign);
        }
        Self::from_der(&der).ok_or(SigningError::UnknownAlgorithm)
    }

    fn from_der(der: &[u8]) -> Option<Self> {
        let curves = [
            &lc::ECDSA_P256_SHA256_ASN1_SIGNING,
            &lc::ECDSA_P384_SHA384_ASN1_SIGNING,
            &lc::ECDSA_P521_SHA512_ASN1_SIGNING,
        ];
        for curve in curves {
            if let Ok(pair) = EcdsaKeyPair::from_private_key_der(curve, der) {
                return Some(Self::Ecdsa(pair));
            }
        }
        if let Ok(pair) = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der)) {
            return Some(Self::Rsa(pair));
        }
        Ed25519KeyPair::from_pkcs8(der).ok().map(Self::Ed25519)
    }

    pub fn public_key(&self) -> Result<PublicKey, SigningError> {
        let der = match self {
            Self::Ecdsa(pair) => pair.public_key().as_der(),
            Self::Rsa(pair) => pair.public_key().as_der(),
            Self::Ed25519(pair) => pair.public_key().as_der(),
        };
        let der: aws_lc_rs::encoding::PublicKeyX509Der =
            der.map_err(|_| SigningError::NoPublicKey)?;
        Ok(PublicKey::from_der(der.as_ref().to_vec())?)
    }

    /// The content of a `.sig` file.
    pub fn sign(&self, document: &[u8]) -> Result<Vec<u8>, SigningError> {
        let random = SystemRandom::new();
        let signature = match self {
            Self::Ecdsa(pair) => pair
                .sign(&random, document)
                .map(|signature| signature.as_ref().to_vec()),
            Self::Ed25519(pair) => Ok(pair.sign(document).as_ref().to_vec()),
            Self::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(&lc::RSA_PKCS1_SHA256, &random, document, &mut signature)
                    .map(|()| signature)
            }
        };
        signature
            .map(|signature| BASE64_STANDARD.encode(signature).into_bytes())
            .map_err(|_| SigningError::Failed)
    }
}

/// How cosign stores a private key: in a NaCl secretbox, whose key comes from the password by
/// scrypt.
struct Envelope {
    params: scrypt::Params,
    salt: Vec<u8>,
    nonce: [u8; 24],
    ciphertext: Vec<u8>,
}

impl Envelope {
    fn read(sealed: &[u8]) -> Option<Self> {
        let envelope: Value = serde_json::from_slice(sealed).ok()?;
        let kdf = &envelope["kdf"];
        if kdf["name"] != "scrypt" || kdf["params"]["r"] != 8 || kdf["params"]["p"] != 1 {
            return None;
        }
        // The cost is bounded, so that a damaged file cannot ask for all of the memory.
        let cost = kdf["params"]["N"].as_u64()?;
        if !cost.is_power_of_two() || cost > 1 << 18 {
            return None;
        }
        let bytes = |value: &Value| pem::base64(value.as_str()?);
        Some(Self {
            params: scrypt::Params::new(u8::try_from(cost.ilog2()).ok()?, 8, 1, 32).ok()?,
            salt: bytes(&kdf["salt"])?,
            nonce: bytes(&envelope["cipher"]["nonce"])?.try_into().ok()?,
            ciphertext: bytes(&envelope["ciphertext"])?,
        })
    }
}

fn unseal(sealed: &[u8], password: Option<&[u8]>) -> Result<Vec<u8>, SigningError> {
    let envelope = Envelope::read(sealed).ok_or(SigningError::UnreadableEnvelope)?;
    let mut key = [0; 32];
    scrypt::scrypt(
        password.unwrap_or_default(),
        &envelope.salt,
        &envelope.params,
        &mut key,
    )
    .map_err(|_| SigningError::UnreadableEnvelope)?;

    match XSalsa20Poly1305::new(&key.into())
        .decrypt(&envelope.nonce.into(), envelope.ciphertext.as_slice())
    {
        Ok(der) => Ok(der),
        Err(_) if password.is_some() => Err(SigningError::WrongPassword),
        Err(_) => Err(SigningError::NoPassword),
    }
}
