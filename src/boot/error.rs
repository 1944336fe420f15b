//! Why there is no prediction.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum BootError {
    #[error("{0}")]
    Read(#[from] io::Error),
    #[error("it is cut short: it ends before byte {0}")]
    Truncated(u64),
    /// A structure contradicts itself or its format.
    #[error("{0}")]
    Damaged(String),
    /// It may well boot, but to registers that are not known here.
    #[error("{0}")]
    Unsupported(String),
}

impl BootError {
    /// Puts the place of the fault in front of the message.
    pub(super) fn within(mut self, place: impl std::fmt::Display) -> Self {
        if let Self::Damaged(message) | Self::Unsupported(message) = &mut self {
            *message = format!("{place}: {message}");
        }
        self
    }
}

pub(super) fn damaged(message: impl Into<String>) -> BootError {
    BootError::Damaged(message.into())
}

pub(super) fn unsupported(message: impl Into<String>) -> BootError {
    BootError::Unsupported(message.into())
}
