//! Signs the requests to a bucket, and sends them.

use std::sync::Arc;

use reqwest::Method;
use reqwest::header::{self, HeaderValue};

use super::address::Address;
use super::answers;
use super::identity::Identity;
use super::keys::AccessKeys;
use super::request::Request;
use crate::api::Failure;
use crate::format::limits;
use crate::source::download::Download;
use crate::source::http::{Call, Document, FetchError, Http, Reply};
use crate::source::{Freshness, Retry, Span};

#[derive(Clone)]
pub enum Login {
    Anonymous,
    Keys(AccessKeys),
    Identity(Arc<Identity>),
}

/// A bucket, and who we are to it.
#[derive(Clone)]
pub struct Access {
    pub address: Address,
    pub login: Login,
}

pub struct Bucket {
    pub access: Access,
    http: Arc<Http>,
}

impl Bucket {
    pub fn new(access: Access, http: Arc<Http>) -> Self {
        Self { access, http }
    }

    pub fn retry(&self) -> Retry {
        self.http.retry()
    }

    /// Each attempt is signed anew, since a signature and its credentials both expire.
    async fn sign(&self, request: &Request) -> Result<Call, FetchError> {
        let region = &self.access.address.region;
        match &self.access.login {
            Login::Anonymous => Ok(request.anonymous()),
            Login::Keys(keys) => Ok(request.signed(keys, region)?),
            Login::Identity(identity) => Ok(request.signed(&identity.keys().await?, region)?),
        }
    }

    pub async fn document(
        &self,
        path: &str,
        etag: Option<HeaderValue>,
        freshness: Freshness,
        limit: usize,
    ) -> Result<Document, Failure> {
        let request = Request::get(self.access.address.of(path));
        let attempt = || async {
            let call = self.sign(&request).await?;
            let call = call.conditional(etag.clone()).paced(freshness);
            let reply = self.http.fetch(call, limit).await?;
            answers::check(&reply.head, &self.access.address, request.right)?;
            Ok(reply)
        };
        self.retry().run(attempt).await?.into_document()
    }

    /// One attempt. The download that it is a part of makes the next.
    pub async fn open(&self, path: &str, span: Span) -> Result<Option<Download>, Failure> {
        let request = Request::get(self.access.address.of(path));
        let call = self.sign(&request).await?.for_span(span);
        let answer = self.http.send(call).await?;
        answers::check(&answer.head, &self.access.address, request.right)?;
        Download::of_answer(answer, span.start)
    }

    /// One attempt at a publisher's request. A reply that is no success says that the object is
    /// missing, or that a condition has failed.
    pub(super) async fn attempt(&self, request: &Request) -> Result<Reply, FetchError> {
        let reply = self.fetch_as_stored(request).await?;
        let address = &self.access.address;
        // The answer to a HEAD has no body, so only a GET can tell why it was refused.
        if request.method == Method::HEAD && matches!(reply.head.status.as_u16(), 400 | 403) {
            let first_byte = Request::get(request.url.clone()).header(header::RANGE, "bytes=0-0");
            let explained = self.fetch_as_stored(&first_byte).await?;
            answers::check_for_a_publisher(&explained.head, address, request.right)?;
        }
        answers::check_for_a_publisher(&reply.head, address, request.right)?;
        Ok(reply)
    }

    /// A proxy that packs an answer changes its ETag.
    async fn fetch_as_stored(&self, request: &Request) -> Result<Reply, FetchError> {
        let call = self.sign(request).await?.for_span(Span::WHOLE);
        self.http.fetch(call, limits::DOCUMENT_BYTES).await
    }

    /// As many attempts as it takes. The request must be harmless to repeat.
    pub(super) async fn send(&self, request: &Request) -> Result<Reply, Failure> {
        self.retry().run(|| self.attempt(request)).await
    }
}
