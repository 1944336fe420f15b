//! Private keys, plain and as cosign encrypts them.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{self as schemes, EcdsaKeyPair, Ed25519KeyPair, RsaKeyPair};
use crypto_secretbox::aead::Aead;
use crypto_secretbox::{KeyInit, XSalsa20Poly1305};
use nodeimage_testkit::keys::pem;
use nodeimage_testkit::{Key, base64};
use serde_json::{Value, json};

use super::DOCUMENT;
use crate::trust::signing::{SigningError, SigningKey};

const PASSWORD: &[u8] = b"correct horse";

fn ecdsa(curve: &'static schemes::EcdsaSigningAlgorithm) -> Vec<u8> {
    EcdsaKeyPair::generate(curve)
        .unwrap()
        .to_pkcs8v1()
        .unwrap()
        .as_ref()
        .into()
}

/// A new key in cosign's envelope, at a cost that is far below cosign's own.
fn envelope() -> Value {
    let salt = [1; 32];
    let nonce = [2; 24];
    let mut secret = [0; 32];
    scrypt::scrypt(
        PASSWORD,
        &salt,
        &scrypt::Params::new(4, 8, 1, 32).unwrap(),
        &mut secret,
    )
    .unwrap();
    let key = ecdsa(&schemes::ECDSA_P256_SHA256_ASN1_SIGNING);
    let ciphertext = XSalsa20Poly1305::new(&secret.into())
        .encrypt(&nonce.into(), key.as_slice())
        .unwrap();
    json!({
        "kdf": {"name": "scrypt", "params": {"N": 16, "r": 8, "p": 1}, "salt": base64(salt)},
        "cipher": {"name": "nacl/secretbox", "nonce": base64(nonce)},
        "ciphertext": base64(ciphertext),
    })
}

fn refusal(
    label: &str,
    content: impl AsRef<[u8]>,
    password: Option<&[u8]>,
) -> Option<SigningError> {
    SigningKey::parse(pem(label, content.as_ref()).as_bytes(), password).err()
}

#[test]
fn each_kind_of_key_signs_what_its_public_key_verifies() {
    for (name, der) in [
        ("P-256", ecdsa(&schemes::ECDSA_P256_SHA256_ASN1_SIGNING)),
        ("P-384", ecdsa(&schemes::ECDSA_P384_SHA384_ASN1_SIGNING)),
        ("P-521", ecdsa(&schemes::ECDSA_P521_SHA512_ASN1_SIGNING)),
        (
            "Ed25519",
            Ed25519KeyPair::generate()
                .unwrap()
                .to_pkcs8v1()
                .unwrap()
                .as_ref()
                .into(),
        ),
        (
            "RSA",
            RsaKeyPair::generate(KeySize::Rsa2048)
                .unwrap()
                .as_der()
                .unwrap()
                .as_ref()
                .into(),
        ),
    ] {
        let key = SigningKey::parse(pem("PRIVATE KEY", &der).as_bytes(), None).unwrap();
        let file = String::from_utf8(key.sign(DOCUMENT).unwrap()).unwrap();
        let signature = crate::trust::pem::base64(&file).unwrap();
        assert!(
            key.public_key().unwrap().verifies(DOCUMENT, &signature),
            "{name}"
        );
    }
}

#[test]
fn an_encrypted_key_opens_only_with_its_password() {
    for label in [
        "ENCRYPTED SIGSTORE PRIVATE KEY",
        "ENCRYPTED COSIGN PRIVATE KEY",
    ] {
        let opened_with = |password| refusal(label, envelope().to_string(), password);
        assert_eq!(opened_with(Some(PASSWORD)), None);
        assert_eq!(
            opened_with(Some(b"wrong")),
            Some(SigningError::WrongPassword)
        );
        assert_eq!(opened_with(None), Some(SigningError::NoPassword));
    }
}

#[test]
fn an_envelope_with_other_parameters_than_cosign_uses_is_not_tried() {
    for (field, value) in [
        ("/kdf/name", json!("argon2")),
        ("/kdf/params/r", json!(1024)),
        ("/kdf/params/p", json!(1024)),
        ("/kdf/params/N", json!(17)),
        ("/kdf/params/N", json!(1 << 19)),
    ] {
        let mut envelope = envelope();
        *envelope.pointer_mut(field).unwrap() = value;
        assert_eq!(
            refusal(
                "ENCRYPTED SIGSTORE PRIVATE KEY",
                envelope.to_string(),
                Some(PASSWORD)
            ),
            Some(SigningError::UnreadableEnvelope),
            "{field}"
        );
    }
}

#[test]
fn what_is_no_usable_private_key_is_refused_with_the_cause() {
    for (label, cause) in [
        ("PUBLIC KEY", SigningError::NoPrivateKey),
        ("ENCRYPTED PRIVATE KEY", SigningError::DamagedOrForeign),
        ("PRIVATE KEY", SigningError::UnknownAlgorithm),
    ] {
        assert_eq!(refusal(label, Key::default().der(), None), Some(cause));
    }
}
