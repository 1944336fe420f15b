//! Decides which signature files a document has in the copy after a refresh.
//!
//! The source can delete or spoil a signature, and the copy's owner may have signed it again for
//! clusters that trust no other key. So a file of the copy stays, unless one that verifies at least as
//! well takes its name, and another signer's stays unless the user has asked otherwise.

use crate::api::{Failure, Reason};
use crate::image::layout::SIGNATURE_SUFFIXES;
use crate::publish::store::{SignedDocument, Store};
use crate::resolve::locate::Located;
use crate::trust::policy::{Listing, Policy};
use crate::trust::signature::{self, SignatureError};
use crate::trust::signer::{Signatory, Signer};

/// What a signature file is to the keys that were given.
enum Standing {
    Verifies {
        signer: Signatory,
        /// The smaller is the more trusted. Absent for the signers of tables, who are all equal.
        listing: Option<Listing>,
        is_logged: bool,
    },
    /// It may still verify for somebody with other keys.
    Foreign,
    /// It is no signature for anybody.
    Unreadable,
    /// Its proof of logging is wrong, which makes readers refuse the document.
    Harmful,
}

/// Which of two files that have one name goes into the copy.
enum Choice {
    Take,
    TakeOverAnothers,
    KeepAsBetter,
    KeepAsAnothers,
}

pub struct Judge<'a> {
    pub policy: &'a Policy,
    /// Those who may sign this kind of document.
    pub signers: Vec<&'a Signer>,
    /// Whether the user lets the source's signature take the place of another signer's.
    pub may_replace: bool,
    pub warn: &'a dyn Fn(&str),
}

impl Judge<'_> {
    /// The source's document, with each signature file as the copy will have it.
    pub async fn merge(&self, store: &Store, source: &Located) -> Result<SignedDocument, Failure> {
        let offered = SignedDocument::from(source);
        let copied = match store.read_signed(&source.place).await? {
            Some(copied) if copied.document == offered.document && copied.is_signed() => copied,
            Some(copied)
                if !self.may_replace && self.is_signed_by_a_stranger(&copied, &offered) =>
            {
                return Err(Reason::AlreadyPublished.because(format!(
                    "{} has another signer's signature in the copy, which would not cover the source's new document. \
                     To take the source's, add --replace-signatures",
                    source.place
                )));
            }
            // The old signatures are of no use to other bytes.
            _ => return Ok(offered),
        };

        let mut signatures = Vec::new();
        for suffix in SIGNATURE_SUFFIXES {
            let standing = |file| self.standing(&offered.document, file);
            let old = copied
                .signature(suffix)
                .filter(|old| !matches!(standing(old), Standing::Harmful));
            let mut file = old;
            if let Some(new) = offered.signature(suffix).filter(|new| Some(*new) != old) {
                let place = &source.place;
                match self.choose(old.map(standing), standing(new)) {
                    Choice::Take => file = Some(new),
                    Choice::TakeOverAnothers => {
                        (self.warn)(&format!(
                            "{place}{suffix} is another signer's in the copy, and gives way to the source's"
                        ));
                        file = Some(new);
                    }
                    Choice::KeepAsBetter => (self.warn)(&format!(
                        "{place}{suffix} stays as it is, since the source's does not verify as well under the keys that were given"
                    )),
                    Choice::KeepAsAnothers => (self.warn)(&stays_as_anothers(place)),
                }
            }
            signatures.extend(file.map(|file| (suffix, file.to_vec())));
        }
        Ok(SignedDocument {
            document: offered.document,
            signatures,
        })
    }

    fn choose(&self, old: Option<Standing>, new: Standing) -> Choice {
        // A file that cannot be checked here could be a harmful one, even under a free name.
        let Standing::Verifies {
            signer,
            listing,
            is_logged,
        } = new
        else {
            return Choice::KeepAsBetter;
        };
        match old {
            None | Some(Standing::Unreadable | Standing::Harmful) => return Choice::Take,
            Some(Standing::Foreign) => {}
            Some(Standing::Verifies {
                signer: old_signer,
                listing: old_listing,
                is_logged: was_logged,
            }) => {
                let loses_its_log = listing == old_listing && was_logged && !is_logged;
                if listing > old_listing || loses_its_log {
                    return Choice::KeepAsBetter;
                }
                if signer == old_signer {
                    return Choice::Take;
                }
            }
        }
        if self.may_replace {
            Choice::TakeOverAnothers
        } else {
            Choice::KeepAsAnothers
        }
    }

    /// Whether the copy has a signature that is neither the source's nor by a signer that was named.
    pub fn is_signed_by_a_stranger(
        &self,
        copied: &SignedDocument,
        source: &SignedDocument,
    ) -> bool {
        copied.signatures.iter().any(|(suffix, file)| {
            source.signature(suffix) != Some(file)
                && matches!(self.standing(&copied.document, file), Standing::Foreign)
        })
    }

    fn standing(&self, document: &[u8], file: &[u8]) -> Standing {
        let Some(root) = &self.policy.root else {
            return Standing::Foreign;
        };
        match signature::verify(document, file, &self.signers, root) {
            Ok(proof) => Standing::Verifies {
                signer: proof.signatory().clone(),
                listing: self.policy.listing(proof.signatory()),
                is_logged: proof.logged(),
            },
            Err(SignatureError::UnknownKey | SignatureError::UnknownIdentity(_)) => {
                Standing::Foreign
            }
            Err(SignatureError::Unreadable(_)) => Standing::Unreadable,
            Err(SignatureError::WrongProof(_)) => Standing::Harmful,
        }
    }
}

pub fn stays_as_anothers(place: &str) -> String {
    format!(
        "{place} keeps the signature that it has in the copy, which is another signer's than the source's. \
         To take the source's, add --replace-signatures"
    )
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
