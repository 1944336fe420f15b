//! A request of AWS's API, and its signature.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use md5::{Digest, Md5};
use object_store::aws::AwsAuthorizer;
use object_store::client::HttpRequestBody;
use reqwest::Method;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use url::Url;

use super::address::escape_for_a_query;
use super::keys::AccessKeys;
use crate::api::{Failure, Reason};
use crate::source::http::{Body, Call};

/// What a policy must allow for a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Right {
    GetObject,
    ListBucket,
    PutObject,
    DeleteObject,
    AbortMultipartUpload,
    AssumeRole,
}

impl Right {
    pub fn name(self) -> &'static str {
        match self {
            Self::GetObject => "s3:GetObject",
            Self::ListBucket => "s3:ListBucket",
            Self::PutObject => "s3:PutObject",
            Self::DeleteObject => "s3:DeleteObject",
            Self::AbortMultipartUpload => "s3:AbortMultipartUpload",
            Self::AssumeRole => "sts:AssumeRole",
        }
    }
}

#[derive(Clone)]
pub struct Request {
    pub method: Method,
    pub url: Url,
    pub right: Right,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub least_timeout: Duration,
}

impl Request {
    pub fn new(method: Method, url: Url, right: Right) -> Self {
        Self {
            method,
            url,
            right,
            headers: HeaderMap::new(),
            body: Bytes::new(),
            least_timeout: Duration::ZERO,
        }
    }

    pub fn get(url: Url) -> Self {
        Self::new(Method::GET, url, Right::GetObject)
    }

    /// A bucket with Object Lock takes no write without a checksum, and this is the one that every store
    /// knows.
    pub fn put(url: Url, body: Bytes) -> Self {
        let checksum = BASE64_STANDARD.encode(Md5::digest(&body));
        let request = Self {
            body,
            ..Self::new(Method::PUT, url, Right::PutObject)
        };
        request.header(HeaderName::from_static("content-md5"), &checksum)
    }

    /// The value must be our own text, or come from a header.
    pub fn header(mut self, name: HeaderName, value: &str) -> Self {
        let value = HeaderValue::from_str(value).ok();
        self.headers.extend(value.map(|value| (name, value)));
        self
    }

    /// S3 takes no `+` for a space, so this is not the encoding of a form.
    pub fn query(mut self, name: &str, value: &str) -> Self {
        let value = escape_for_a_query(value);
        let query = match self.url.query() {
            Some(earlier) => format!("{earlier}&{name}={value}"),
            None => format!("{name}={value}"),
        };
        self.url.set_query(Some(&query));
        self
    }

    pub fn anonymous(&self) -> Call {
        self.with_headers(self.headers.clone())
    }

    pub fn signed(&self, keys: &AccessKeys, region: &str) -> Result<Call, Failure> {
        let cannot_sign = |error: &dyn std::error::Error| {
            Reason::InvalidRepository.because(format!("a request cannot be signed: {error}"))
        };
        let mut signed = http::Request::builder()
            .method(self.method.clone())
            .uri(self.url.as_str())
            .body(HttpRequestBody::from(self.body.clone()))
            .map_err(|error| cannot_sign(&error))?;
        *signed.headers_mut() = self.headers.clone();

        let service = if self.right == Right::AssumeRole {
            "sts"
        } else {
            "s3"
        };
        let credential = keys.to_credential();
        AwsAuthorizer::new(&credential, service, region)
            .try_authorize(&mut signed, None)
            .map_err(|error| cannot_sign(&error))?;
        let (head, _) = signed.into_parts();
        Ok(self.with_headers(head.headers).hiding(&credential.key_id))
    }

    fn with_headers(&self, headers: HeaderMap) -> Call {
        let body = Body::in_pieces(self.body.clone());
        Call::to_aws(self.method.clone(), self.url.clone(), headers, body)
            .allowing(self.least_timeout)
    }
}
