//! A request that is still to be sent.

use reqwest::Method;
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};
use url::Url;

use super::body::Body;
use crate::source::{Freshness, Span};

#[derive(Clone)]
pub struct Call {
    pub(super) method: Method,
    pub url: Url,
    pub(super) headers: HeaderMap,
    pub(super) body: Option<Body>,
    pub(super) authorization: Option<HeaderValue>,
    pub(super) pace: Option<Freshness>,
    /// HTTP/2 would put requests that run at once on one connection.
    pub(super) needs_its_own_connection: bool,
    /// AWS names the cause of every failure by a code, and may repeat credentials in the rest.
    pub(super) is_to_aws: bool,
}

impl Call {
    pub fn get(url: Url) -> Self {
        Self {
            method: Method::GET,
            url,
            headers: HeaderMap::new(),
            body: None,
            authorization: None,
            pace: None,
            needs_its_own_connection: false,
            is_to_aws: false,
        }
    }

    /// A request as `object_store` has made or signed it.
    pub fn to_aws(method: Method, url: Url, mut headers: HeaderMap, body: Body) -> Self {
        for name in ["x-amz-security-token", "x-aws-ec2-metadata-token"] {
            if let Some(token) = headers.get_mut(name) {
                token.set_sensitive(true);
            }
        }
        let has_a_body = matches!(method, Method::PUT | Method::POST);
        if has_a_body {
            headers.insert(header::CONTENT_LENGTH, body.size().into());
        }
        Self {
            method,
            authorization: headers.remove(header::AUTHORIZATION),
            headers,
            body: has_a_body.then_some(body),
            is_to_aws: true,
            ..Self::get(url)
        }
    }

    /// Its headers, less those with credentials once a redirect has left the server that was asked.
    pub(super) fn headers_to_send(&self, direct: bool) -> HeaderMap {
        let mut headers = HeaderMap::new();
        for (name, value) in &self.headers {
            if direct || !value.is_sensitive() {
                headers.append(name, value.clone());
            }
        }
        if direct && let Some(authorization) = &self.authorization {
            headers.insert(header::AUTHORIZATION, authorization.clone());
        }
        headers
    }

    /// The same request, for the head of its answer alone.
    pub fn for_the_head(self) -> Self {
        Self {
            method: Method::HEAD,
            ..self
        }
    }

    /// The length is named even for an empty body, since some servers demand it (RFC 9110, 8.6).
    pub fn sending(
        self,
        method: Method,
        content_type: &'static str,
        body: impl Into<Body>,
    ) -> Self {
        let body = body.into();
        let length = HeaderValue::from(body.size());
        let call = Self {
            method,
            body: Some(body),
            ..self
        };
        call.with(header::CONTENT_LENGTH, Some(length)).with(
            header::CONTENT_TYPE,
            Some(HeaderValue::from_static(content_type)),
        )
    }

    pub fn with(mut self, name: HeaderName, value: Option<HeaderValue>) -> Self {
        self.headers.extend(value.map(|value| (name, value)));
        self
    }

    pub fn authorized(self, authorization: Option<HeaderValue>) -> Self {
        Self {
            authorization,
            ..self
        }
    }

    pub fn conditional(self, etag: Option<HeaderValue>) -> Self {
        self.with(header::IF_NONE_MATCH, etag)
    }

    pub fn paced(self, freshness: Freshness) -> Self {
        Self {
            pace: Some(freshness),
            ..self
        }
    }

    /// Asks for a part of the bytes as they are stored. A closed span is one of several that are
    /// fetched at once.
    pub fn for_span(mut self, span: Span) -> Self {
        self.needs_its_own_connection = span.end.is_some();
        let range = span.as_range().and_then(|range| range.parse().ok());
        self.with(
            header::ACCEPT_ENCODING,
            Some(HeaderValue::from_static("identity")),
        )
        .with(header::RANGE, range)
    }
}
