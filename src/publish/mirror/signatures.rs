//! Decides which signature files a document has in the copy after a refresh.
//!
//! The source can delete or spoil a signature. So a file of the copy stays, unless one that
//! verifies at least as well takes its name.

use crate::api::{Failure, Reason};
use crate::image::layout::SIGNATURE_SUFFIXES;
use crate::publish::store::{SignedDocument, Store};
use crate::resolve::locate::Located;
use crate::trust::policy::{Listing, Policy};
use crate::trust::signature::{self, SignatureError};
use crate::trust::signer::Signer;

/// What a signature file is worth to the keys that were given. The smaller is the better.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Worth {
    Verifies {
        /// Absent for the signers of tables, who are all equal.
        listing: Option<Listing>,
        is_unlogged: bool,
    },
    /// It may still verify for somebody with other keys.
    Unknown,
    /// Its proof of logging is wrong, which makes readers refuse the document.
    Harmful,
}

pub struct Judge<'a> {
    pub policy: &'a Policy,
    /// Those who may sign this kind of document.
    pub signers: Vec<&'a Signer>,
    pub warn: &'a dyn Fn(&str),
}

impl Judge<'_> {
    /// The source's document, with the better of each signature file.
    pub async fn merge(&self, store: &Store, source: &Located) -> Result<SignedDocument, Failure> {
        let offered = SignedDocument::from(source);
        let copied = match store.read_signed(&source.place).await? {
            Some(copied) if copied.document == offered.document => copied,
            // The old signatures are of no use to other bytes.
            _ => return Ok(offered),
        };

        let mut signatures = Vec::new();
        for suffix in SIGNATURE_SUFFIXES {
            let worth = |file| self.worth(&offered.document, file);
            let kept = copied
                .signature(suffix)
                .filter(|old| worth(old) != Worth::Harmful);
            let new = offered.signature(suffix).filter(|new| Some(*new) != kept);
            let file = match new {
                Some(new) if !copied.is_signed() => Some(new),
                // A file that cannot be checked here could be a harmful one, even under a free
                // name.
                Some(new)
                    if worth(new) < Worth::Unknown
                        && kept.is_none_or(|old| worth(new) <= worth(old)) =>
                {
                    Some(new)
                }
                Some(_) => {
                    (self.warn)(&format!(
                        "{}{suffix} stays as it is, since the source's does not verify as well under the keys that were given",
                        source.place
                    ));
                    kept
                }
                None => kept,
            };
            signatures.extend(file.map(|file| (suffix, file.to_vec())));
        }
        Ok(SignedDocument {
            document: offered.document,
            signatures,
        })
    }

    fn worth(&self, document: &[u8], file: &[u8]) -> Worth {
        let Some(root) = &self.policy.root else {
            return Worth::Unknown;
        };
        match signature::verify(document, file, &self.signers, root) {
            Ok(proof) => Worth::Verifies {
                listing: self.policy.listing(proof.signatory()),
                is_unlogged: !proof.logged(),
            },
            Err(SignatureError::WrongProof(_)) => Worth::Harmful,
            Err(_) => Worth::Unknown,
        }
    }
}

/// A table that is signed in the copy gives way only to one whose signature has been verified.
/// `copied_at` is its path, which may be in another layout than the source's.
pub async fn refuse_unverified_table(
    store: &Store,
    copied_at: &str,
    source: &Located,
    policy: &Policy,
) -> Result<(), Failure> {
    let Some(copied) = store.read_signed(copied_at).await? else {
        return Ok(());
    };
    let is_unchanged = copied_at == source.place && copied.document == source.document;
    // With such keys, no table gets this far without their signature.
    let is_verified = policy.table_signers.is_some();
    if !copied.is_signed() || is_unchanged || is_verified {
        return Ok(());
    }
    Err(Reason::SignatureInvalid.because(format!(
        "{copied_at} is signed in the copy, and the source has another table. Name its signer with --lookup-table-key"
    )))
}
