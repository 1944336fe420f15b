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
    /// The server has answered, if only with a certificate, or the request was never sent.
    Other(Failure),
}

impl FetchError {
    pub(super) fn of_request(server: &str, error: reqwest::Error) -> Self {
        let has_no_answer = error.is_connect() && !causes(&error).any(is_refusal);
        let failure = broken(server, error);
        if has_no_answer {
            Self::NoAnswer(failure)
        } else {
            Self::Other(failure)
        }
    }

    pub fn failure(&self) -> &Failure {
        let (Self::NoAnswer(failure) | Self::Other(failure)) = self;
        failure
    }

    pub fn with_retry_after(mut self, wait: Duration) -> Self {
        let (Self::NoAnswer(failure) | Self::Other(failure)) = &mut self;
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
        let (FetchError::NoAnswer(failure) | FetchError::Other(failure)) = error;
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
