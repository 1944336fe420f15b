//! A document together with its signature files.

use crate::resolve::locate::Located;

/// A signature file's suffix and content.
pub type SignatureFile = (&'static str, Vec<u8>);

/// A document with its signature files, of which there may be none.
pub struct SignedDocument {
    pub document: Vec<u8>,
    pub signatures: Vec<SignatureFile>,
}

impl SignedDocument {
    pub fn unsigned(document: Vec<u8>) -> Self {
        Self {
            document,
            signatures: Vec::new(),
        }
    }

    pub fn is_signed(&self) -> bool {
        !self.signatures.is_empty()
    }

    pub fn signature(&self, suffix: &str) -> Option<&[u8]> {
        let (_, file) = self.signatures.iter().find(|(named, _)| *named == suffix)?;
        Some(file)
    }

    /// As the verifier takes it. `place` names it in messages.
    pub fn located(&self, place: &str) -> Located {
        let signatures = self.signatures.iter().map(|(_, file)| file.clone().into());
        Located::new(place, self.document.clone().into(), signatures)
    }
}

impl From<&Located> for SignedDocument {
    fn from(located: &Located) -> Self {
        let files = located.signatures.iter();
        Self {
            document: located.document.to_vec(),
            signatures: files
                .map(|(suffix, file)| (*suffix, file.to_vec()))
                .collect(),
        }
    }
}
