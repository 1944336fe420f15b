//! Signed reads of a bucket.

use std::sync::Arc;

use object_store::aws::{AwsAuthorizer, AwsCredential};
use object_store::client::HttpRequestBody;
use reqwest::Method;

use super::address::Address;
use super::answers;
use super::identity::Identity;
use super::keys::AccessKeys;
use crate::api::{Failure, Reason};
use crate::source::Span;
use crate::source::download::Download;
use crate::source::http::{Body, Call, Document, Http};

#[derive(Clone)]
pub enum Login {
    Anonymous,
    Keys(AccessKeys),
    WorkloadIdentity,
}

/// A bucket, and who we are to it.
#[derive(Clone)]
pub struct Access {
    pub address: Address,
    pub login: Login,
}

pub struct Bucket {
    pub access: Access,
    pub(super) http: Arc<Http>,
    identity: Identity,
}

impl Bucket {
    pub fn new(access: Access, http: Arc<Http>) -> Self {
        Self {
            access,
            http,
            identity: Identity::default(),
        }
    }

    pub(super) async fn credential(&self) -> Result<Option<Arc<AwsCredential>>, Failure> {
        match &self.access.login {
            Login::Anonymous => Ok(None),
            Login::Keys(keys) => Ok(Some(keys.to_credential().into())),
            Login::WorkloadIdentity => self.identity.credential().await.map(Some),
        }
    }

    /// A signed request for a path in the repository. Headers may still be added to it.
    pub async fn call(&self, method: Method, path: &str) -> Result<Call, Failure> {
        let address = &self.access.address;
        let url = address.of(path);
        let cannot_sign = |error: &dyn std::error::Error| {
            Reason::InvalidRepository.because(format!(
                "a request to {} cannot be signed: {error}",
                address.url
            ))
        };
        let mut request = http::Request::builder()
            .method(method.clone())
            .uri(url.as_str())
            .body(HttpRequestBody::empty())
            .map_err(|error| cannot_sign(&error))?;
        if let Some(credential) = self.credential().await? {
            AwsAuthorizer::new(&credential, "s3", &address.region)
                .try_authorize(&mut request, None)
                .map_err(|error| cannot_sign(&error))?;
        }
        let (head, _) = request.into_parts();
        Ok(Call::to_aws(
            method,
            url,
            head.headers,
            Body::from(String::new()),
        ))
    }

    pub async fn document(&self, call: Call, limit: usize) -> Result<Document, Failure> {
        let reply = self.http.fetch(call, limit).await?;
        answers::check(&reply.head, &self.access.address)?;
        reply.into_document()
    }

    pub async fn open(&self, path: &str, span: Span) -> Result<Option<Download>, Failure> {
        let call = self.call(Method::GET, path).await?.for_span(span);
        let answer = self.http.send(call).await?;
        answers::check(&answer.head, &self.access.address)?;
        Download::of_answer(answer, span.start)
    }
}
