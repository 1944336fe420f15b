//! A document that may be missing.

use bytes::Bytes;

/// The answer to a request for a document.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Fetched {
    Found(Bytes),
    /// `denied` if the server said 403, which a bucket that forbids listing also says of what is
    /// missing.
    Missing {
        denied: bool,
    },
}

impl Fetched {
    pub fn found(self) -> Option<Bytes> {
        match self {
            Self::Found(bytes) => Some(bytes),
            Self::Missing { .. } => None,
        }
    }
}
