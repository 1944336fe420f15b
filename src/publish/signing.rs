//! How a document that is published gets its signature.

use super::fetchers;
use super::store::{SignatureFile, SignedDocument, pretty};
use crate::api::{Failure, Reason};
use crate::format::text;
use crate::image::layout::SIGNATURE_SUFFIXES;
use crate::image::measurements::Measurements;
use crate::trust::key::PublicKey;
use crate::trust::root::Root;
use crate::trust::signature;
use crate::trust::signer::Signer;
use crate::trust::signing::SigningKey;

const DETACHED: &str = SIGNATURE_SUFFIXES[0];
const BUNDLE: &str = SIGNATURE_SUFFIXES[1];

pub enum Signing {
    Key(Box<SigningKey>),
    /// Made elsewhere, over exactly these bytes.
    Given {
        document: Vec<u8>,
        signature: Vec<u8>,
    },
    /// The document is handed to a signer outside, and nothing is published yet.
    Later,
    /// On purpose.
    Unsigned,
    /// Enough only to add to an image that is published already.
    Absent,
}

impl Signing {
    /// Spells the measurements as a document, unless one was signed elsewhere, and signs that.
    pub fn sign_measurements(
        &self,
        measurements: &Measurements,
    ) -> Result<SignedDocument, Failure> {
        match self {
            Self::Given { document, .. } => self.sign(document.clone()),
            _ => self.sign(pretty(&measurements.to_value())),
        }
    }

    pub fn sign(&self, document: Vec<u8>) -> Result<SignedDocument, Failure> {
        let file = match self {
            Self::Key(key) => match key.sign(&document) {
                Ok(signature) => (DETACHED, signature),
                Err(error) => return Err(Reason::InvalidSpec.because(error.to_string())),
            },
            Self::Given {
                document: signed,
                signature,
            } if *signed == document => file_for(signature),
            Self::Given { .. } => {
                return Err(Reason::AlreadyPublished
                    .because("the signature is over other bytes than the published measurements"));
            }
            Self::Later | Self::Unsigned => return Ok(SignedDocument::unsigned(document)),
            Self::Absent => {
                return Err(Reason::SignatureMissing
                    .because("give --signing-key or --signature, or say --unsigned"));
            }
        };
        Ok(SignedDocument {
            document,
            signatures: vec![file],
        })
    }

    /// Whether a document's signatures already say all that a new one would.
    pub fn adds_nothing_to(&self, signed: &SignedDocument) -> bool {
        let mut files = signed.signatures.iter().map(|(_, file)| file);
        match self {
            Self::Key(key) => {
                let Ok(ours) = key.public_key().map(Signer::Key) else {
                    return false;
                };
                files.any(|file| {
                    signature::verify(&signed.document, file, &[&ours], &Root::default()).is_ok()
                })
            }
            Self::Given { signature, .. } => {
                let plain = fetchers::plain_signature(signature);
                files.any(|file| file == signature || *file == plain)
            }
            Self::Later => false,
            Self::Unsigned | Self::Absent => true,
        }
    }

    /// The public half of the signing key, if this process has one.
    pub fn public_key(&self) -> Option<PublicKey> {
        match self {
            Self::Key(key) => key.public_key().ok(),
            Self::Given { .. } | Self::Later | Self::Unsigned | Self::Absent => None,
        }
    }
}

/// The file in which a signature from elsewhere is published.
fn file_for(signature: &[u8]) -> SignatureFile {
    let is_bundle = text::decode(signature).is_ok_and(|text| text.trim_start().starts_with('{'));
    if is_bundle {
        (BUNDLE, signature.to_vec())
    } else {
        (DETACHED, fetchers::plain_signature(signature))
    }
}
