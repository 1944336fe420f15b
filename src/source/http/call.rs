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
        }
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
