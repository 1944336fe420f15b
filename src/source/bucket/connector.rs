//! Sends the requests of `object_store` through our own client, with its rules on sizes, redirects,
//! certificates and addresses.

use std::error::Error;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::BodyExt;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use object_store::{BackoffConfig, ClientOptions, RetryConfig};
use url::Url;

use crate::api::{Failure, Reason};
use crate::format::limits;
use crate::source::http::{Body, Call, Head, Http};

/// Buckets answer a few requests in every thousand with a transient fault, and expect a retry.
pub const RETRIES: usize = 3;

pub fn retry_config() -> RetryConfig {
    RetryConfig {
        max_retries: RETRIES,
        // Each attempt has a timeout of its own. Signatures expire after 15 minutes.
        retry_timeout: Duration::from_mins(10),
        // The retries outlast a second, since some stores take one write a second to a key.
        backoff: BackoffConfig {
            init_backoff: Duration::from_millis(400),
            ..BackoffConfig::default()
        },
    }
}

/// Turns an answer into a failure, unless `object_store` is to make sense of it.
pub type Judge = dyn Fn(&Head) -> Result<(), Failure> + Send + Sync;

#[derive(Clone)]
pub struct Connector {
    pub http: Arc<Http>,
    pub judge: Arc<Judge>,
}

impl fmt::Debug for Connector {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Connector")
    }
}

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Connector {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (head, body) = request.into_parts();
        let url = Url::parse(&head.uri.to_string())
            .map_err(|error| HttpError::new(HttpErrorKind::Unknown, error))?;
        let body = body.collect().await?.to_bytes();
        let call = Call::to_aws(head.method, url, head.headers, Body::in_pieces(body));

        let reply = self
            .http
            .fetch(call, limits::DOCUMENT_BYTES)
            .await
            .map_err(|error| carry(error.into()))?;
        (self.judge)(&reply.head).map_err(carry)?;
        let mut response = HttpResponse::new(reply.body.into());
        *response.status_mut() = reply.head.status;
        *response.headers_mut() = reply.head.headers;
        Ok(response)
    }
}

/// The kind tells `object_store` whether to try again.
fn carry(failure: Failure) -> HttpError {
    let kind = if failure.reason == Reason::RepositoryUnavailable {
        HttpErrorKind::Request
    } else {
        HttpErrorKind::Unknown
    };
    HttpError::new(kind, failure)
}

/// Our own failure, if that is what an error of `object_store` came of.
pub fn failure_in(error: &object_store::Error) -> Option<Failure> {
    let mut causes = std::iter::successors(Some(error as &dyn Error), |error| (*error).source());
    causes
        .find_map(|cause| cause.downcast_ref::<Failure>())
        .cloned()
}
