//! A call to the Kubernetes API that failed.

use crate::api::{Failure, Reason};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ApiError {
    /// The HTTP status, if the server answered with an error.
    pub code: Option<u16>,
    pub message: String,
}

impl ApiError {
    pub fn without_status(message: impl Into<String>) -> Self {
        Self {
            code: None,
            message: message.into(),
        }
    }

    pub fn late() -> Self {
        Self::without_status("the Kubernetes API did not answer in time")
    }

    /// Whether the object changed or went away since it was read.
    pub fn is_race(&self) -> bool {
        matches!(self.code, Some(404 | 409))
    }

    /// Whether the server said that it did not, and will not, carry the request out.
    pub fn is_rejection(&self) -> bool {
        matches!(self.code, Some(code @ 400..500) if code != 408)
    }

    pub fn is_denial(&self) -> bool {
        self.code == Some(403)
    }
}

impl From<ApiError> for Failure {
    fn from(error: ApiError) -> Self {
        Reason::ClusterUnavailable.because(error.message)
    }
}
