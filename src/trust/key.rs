//! Public keys, and the check of one signature under one key.

use aws_lc_rs::signature::{ECDSA_P521_SHA256_ASN1, UnparsedPublicKey};
use sigstore_verify::crypto::{
    KeyAlgorithm, SigningScheme, VerificationKey, validate_raw_public_key,
};
use sigstore_verify::types::{DerPublicKey, SignatureBytes};

use super::pem;
use crate::format::digest::Digest;
use crate::format::text;

/// No error repeats the input, which may be a private key.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("it is not PEM text")]
    NotText,
    #[error(
        "it is a private key; give its public key, and replace the pair if this copy was shared"
    )]
    Private,
    #[error("it holds no -----BEGIN PUBLIC KEY----- block")]
    NoBlock,
    #[error("it holds a PEM block that is not a PUBLIC KEY")]
    OtherBlock,
    #[error("its PEM block is cut short or is not base64")]
    DamagedBlock,
    /// With the Sigstore library's words.
    #[error("{0}")]
    Unusable(String),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicKey {
    der: DerPublicKey,
    algorithm: KeyAlgorithm,
    fingerprint: String,
}

impl PublicKey {
    /// Reads every key in a PEM file.
    pub fn parse_all(bytes: &[u8]) -> Result<Vec<Self>, KeyError> {
        let text = text::decode(bytes).map_err(|_| KeyError::NotText)?;
        if text.to_ascii_uppercase().contains("PRIVATE KEY") {
            return Err(KeyError::Private);
        }
        let mut keys = Vec::new();
        for block in pem::blocks(&text) {
            let der = block.der.ok_or(KeyError::DamagedBlock)?;
            if block.label != "PUBLIC KEY" {
                return Err(KeyError::OtherBlock);
            }
            keys.push(Self::from_der(der)?);
        }
        if keys.is_empty() {
            return Err(KeyError::NoBlock);
        }
        Ok(keys)
    }

    pub fn from_der(der: Vec<u8>) -> Result<Self, KeyError> {
        let fingerprint = Digest::sha256(&der).to_string();
        let der = DerPublicKey::new(der);
        let usable = VerificationKey::from_spki(&der)
            .and_then(|key| validate_raw_public_key(key.scheme(), key.as_bytes()));
        let algorithm = usable
            .and_then(|()| KeyAlgorithm::from_spki(&der))
            .map_err(|error| KeyError::Unusable(error.to_string()))?;
        Ok(Self {
            der,
            algorithm,
            fingerprint,
        })
    }

    /// `sha256:` and the hash of the key's DER.
    pub fn fingerprint(&self) -> &str {
        &self.fingerprint
    }

    pub(super) fn der(&self) -> &DerPublicKey {
        &self.der
    }

    /// Whether the Sigstore library knows every scheme that cosign has used with such a key.
    pub(super) fn has_common_schemes(&self) -> bool {
        !matches!(
            self.algorithm,
            KeyAlgorithm::Ed25519 | KeyAlgorithm::EcdsaP521
        )
    }

    /// The hashes under which a log may have indexed what this key signed.
    pub fn log_hashes(&self, document: &[u8]) -> Vec<String> {
        use aws_lc_rs::digest::{SHA256, SHA384, SHA512, digest};
        let algorithms = match self.algorithm {
            KeyAlgorithm::EcdsaP384 => vec![&SHA256, &SHA384],
            KeyAlgorithm::EcdsaP521 | KeyAlgorithm::Ed25519 => vec![&SHA256, &SHA512],
            _ => vec![&SHA256],
        };
        algorithms
            .iter()
            .map(|hash| {
                format!(
                    "sha{}:{}",
                    hash.output_len() * 8,
                    hex::encode(digest(hash, document))
                )
            })
            .collect()
    }

    /// Accepts each hash that some release of cosign has paired with this kind of key.
    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        let newer_scheme = match self.algorithm {
            KeyAlgorithm::EcdsaP384 => Some(SigningScheme::EcdsaP384Sha384),
            KeyAlgorithm::EcdsaP521 => Some(self.algorithm.default_signing_scheme()),
            KeyAlgorithm::Ed25519 => Some(SigningScheme::Ed25519Ph),
            _ => None,
        };
        self.verifies_as_constellation_does(message, signature)
            || newer_scheme.is_some_and(|scheme| self.verifies_with(scheme, message, signature))
    }

    /// Accepts only what cosign wrote before 2.6: a signature over SHA-256 whatever the curve, or
    /// plain Ed25519.
    pub fn verifies_as_constellation_does(&self, message: &[u8], signature: &[u8]) -> bool {
        let scheme = match self.algorithm {
            KeyAlgorithm::EcdsaP384 => SigningScheme::EcdsaP384Sha256,
            KeyAlgorithm::Ed25519 => SigningScheme::Ed25519,
            // The Sigstore library has no scheme for this pair.
            KeyAlgorithm::EcdsaP521 => {
                return VerificationKey::from_spki(&self.der).is_ok_and(|key| {
                    UnparsedPublicKey::new(&ECDSA_P521_SHA256_ASN1, key.as_bytes())
                        .verify(message, signature)
                        .is_ok()
                });
            }
            other => other.default_signing_scheme(),
        };
        self.verifies_with(scheme, message, signature)
    }

    fn verifies_with(&self, scheme: SigningScheme, message: &[u8], signature: &[u8]) -> bool {
        VerificationKey::from_spki_with_scheme(&self.der, scheme).is_ok_and(|key| {
            key.verify(message, &SignatureBytes::from_bytes(signature))
                .is_ok()
        })
    }
}
