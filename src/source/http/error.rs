//! Why a request got no usable answer.

use std::error::Error;
use std::io;
use std::time::Duration;

use crate::api::{Failure, Reason};
use crate::source::address::LinkLocal;

#[derive(Debug, Clone)]
pub enum FetchError {
    /// Nothing at the address has spoken the URL's protocol. The connection was refused or closed,
    /// stayed silent, or brought bytes that are no TLS.
    NoAnswer(Failure),
    /// The server has failed in a way that may pass, or the connection has broken.
    Transient(Failure),
    /// The same request would meet the same refusal, if only that of a certificate.
    Other(Failure),
}

impl FetchError {
    pub(super) fn of_request(server: &str, error: reqwest::Error) -> Self {
        let is_refused = causes(&error).any(is_refusal);
        let has_not_connected = error.is_connect();
        let failure = broken(server, error);
        if is_refused {
            Self::Other(failure)
        } else if has_not_connected {
            Self::NoAnswer(failure)
        } else {
            Self::Transient(failure)
        }
    }

    /// The same for a request that a redirect has led to, so that the first server did answer.
    pub(super) fn after_a_redirect(self) -> Self {
        match self {
            Self::NoAnswer(failure) => Self::Transient(failure),
            other => other,
        }
    }

    /// For work that reports only the reason of its failure.
    pub fn by_reason(failure: Failure) -> Self {
        if failure.reason.is_transient() {
            Self::Transient(failure)
        } else {
            Self::Other(failure)
        }
    }

    pub fn failure(&self) -> &Failure {
        let (Self::NoAnswer(failure) | Self::Transient(failure) | Self::Other(failure)) = self;
        failure
    }

    pub fn within(mut self, place: &str) -> Self {
        let (Self::NoAnswer(failure) | Self::Transient(failure) | Self::Other(failure)) = &mut self;
        *failure = failure.clone().within(place);
        self
    }

    pub fn with_retry_after(mut self, wait: Duration) -> Self {
        let (Self::NoAnswer(failure) | Self::Transient(failure) | Self::Other(failure)) = &mut self;
        failure.retry_after = Some(wait);
        self
    }
}

impl From<Failure> for FetchError {
    fn from(failure: Failure) -> Self {
        Self::Other(failure)
    }
}

impl From<FetchError> for Failure {
    fn from(error: FetchError) -> Self {
        let (FetchError::NoAnswer(failure)
        | FetchError::Transient(failure)
        | FetchError::Other(failure)) = error;
        failure
    }
}

/// Whether a connection failed because either side refused the other.
fn is_refusal(cause: &(dyn Error + 'static)) -> bool {
    match cause.downcast_ref::<rustls::Error>() {
        // This is what a server of plain HTTP looks like.
        Some(rustls::Error::InvalidMessage(_)) => false,
        Some(_) => true,
        None => cause.is::<LinkLocal>(),
    }
}

/// The error and its causes, from the outermost in.
fn causes(error: &reqwest::Error) -> impl Iterator<Item = &(dyn Error + 'static)> {
    std::iter::successors(Some(error as &dyn Error), |error| {
        // `source` would skip the error that an `io::Error` wraps.
        match error.downcast_ref::<io::Error>() {
            Some(wrapper) => wrapper.get_ref().map(|inner| inner as &dyn Error),
            None => (*error).source(),
        }
    })
}

/// A failure of the connection, named by its innermost cause.
pub fn broken(server: &str, error: reqwest::Error) -> Failure {
    let error = error.without_url();
    let cause = causes(&error).last().unwrap_or(&error);
    let reason = if cause.is::<LinkLocal>() {
        Reason::SourceDisabled
    } else {
        Reason::RepositoryUnavailable
    };
    reason.because(format!("{server}: {cause}"))
}

pub fn too_slow(server: &str, timeout: Duration) -> Failure {
    Reason::RepositoryUnavailable.because(format!("{server} did not answer within {timeout:?}"))
}
