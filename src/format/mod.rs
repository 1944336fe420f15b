//! Text, JSON, YAML and digests, read within limits. Nothing here does I/O.

pub mod digest;
pub mod document;
pub mod text;
pub mod yaml;

/// Why a document cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DocumentError {
    /// It cannot be read.
    #[error("{0}")]
    Malformed(String),
    /// It is past one of the limits.
    #[error("{0}")]
    Limit(String),
    /// It is for another image.
    #[error("{0}")]
    Mismatch(String),
    /// It has nothing for the target.
    #[error("{0}")]
    NotListed(String),
}

impl DocumentError {
    /// Puts the place of the fault in front of the message.
    pub fn within(mut self, place: impl std::fmt::Display) -> Self {
        let (Self::Malformed(message)
        | Self::Limit(message)
        | Self::Mismatch(message)
        | Self::NotListed(message)) = &mut self;
        *message = format!("{place}: {message}");
        self
    }
}

pub fn malformed(message: impl Into<String>) -> DocumentError {
    DocumentError::Malformed(message.into())
}

/// The most that any input may make the process read or hold.
pub mod limits {
    pub const DOCUMENT_BYTES: usize = 4 << 20;
    pub const SIGNATURE_BYTES: usize = 1 << 20;
    /// An SBOM, or the measurements that were computed from a disk.
    pub const ARTIFACT_BYTES: usize = 256 << 20;
    pub const REFERENCE_BYTES: usize = 2 << 10;
    pub const REGISTERS: usize = 64;
    /// The greatest that a spec may name.
    pub const REGISTER_INDEX: u32 = 999_999_999;
    pub const REDIRECTS: usize = 10;
    pub const INDEX_DEPTH: usize = 4;
    /// A parsed value takes far more memory than its text, so the size of a document is no bound by
    /// itself.
    pub const VALUES: usize = 250_000;
    pub const NESTING: usize = 64;
}
