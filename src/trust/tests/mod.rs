//! Keys and signature files in each form. The tests of the command line hold the same forms against
//! real cosign.

mod bundles;
mod keys;
mod log;
mod private_keys;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{EcdsaKeyPair, EcdsaSigningAlgorithm, KeyPair};
use nodeimage_testkit::keys::pem;

use super::key::PublicKey;
use super::root::Root;
use super::signature::{self, Proof, SignatureError};
use super::signer::Signer;

const DOCUMENT: &[u8] = b"abc";

/// A new key, and its signature over [`DOCUMENT`].
struct Signed {
    pem: String,
    key: PublicKey,
    signature: Vec<u8>,
}

impl Signed {
    fn with(algorithm: &'static EcdsaSigningAlgorithm) -> Self {
        let pair = EcdsaKeyPair::generate(algorithm).unwrap();
        let signature = pair.sign(&SystemRandom::new(), DOCUMENT).unwrap();
        Self::of(
            pair.public_key().as_der().unwrap().as_ref(),
            signature.as_ref(),
        )
    }

    fn with_p256() -> Self {
        Self::with(&aws_lc_rs::signature::ECDSA_P256_SHA256_ASN1_SIGNING)
    }

    /// The example of RFC 8032, section 7.3.
    fn with_prehashed_ed25519() -> Self {
        let key = "302a300506032b6570032100ec172b93ad5e563bf4932c70e1245034c35467ef2efd4d64ebf819683467e2bf";
        let signature = "98a70222f0b8121aa9d30f813d683f809e462b469c7ff87639499bb94e6dae41\
                         31f85042463c2a355a2003d062adf5aaa10b8c61e636062aaad11c2a26083406";
        Self::of(&hex::decode(key).unwrap(), &hex::decode(signature).unwrap())
    }

    fn of(der: &[u8], signature: &[u8]) -> Self {
        Self {
            pem: pem("PUBLIC KEY", der),
            key: PublicKey::from_der(der.into()).unwrap(),
            signature: signature.into(),
        }
    }

    /// Verifies a signature file over [`DOCUMENT`], with this key as the only signer.
    fn verify(&self, file: impl AsRef<[u8]>, root: &Root) -> Result<Proof, SignatureError> {
        signature::verify(
            DOCUMENT,
            file.as_ref(),
            &[&Signer::Key(self.key.clone())],
            root,
        )
    }
}
