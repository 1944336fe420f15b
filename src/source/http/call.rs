//! A request that is still to be sent.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use reqwest::Method;
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};
use url::Url;

use super::body::Body;
use crate::source::{Freshness, Span};

/// A shorter value in a query is a setting, and no signature.
const SHORTEST_SECRET_IN_A_QUERY: usize = 8;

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
    /// Whether a 303 to another server is followed, or is the answer.
    pub(super) follows_see_other: bool,
    /// For a request that takes longer than the usual timeout.
    pub(super) least_timeout: Duration,
    /// Secrets in the body, or in parts of a header.
    hidden: Vec<String>,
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
            follows_see_other: true,
            least_timeout: Duration::ZERO,
            hidden: Vec::new(),
        }
    }

    /// A request as it has been signed.
    pub fn to_aws(method: Method, url: Url, mut headers: HeaderMap, body: Body) -> Self {
        if let Some(token) = headers.get_mut("x-amz-security-token") {
            token.set_sensitive(true);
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

    /// Keeps a secret that the request holds out of what its answer is quoted with.
    pub fn hiding(mut self, secret: &str) -> Self {
        self.hidden.push(secret.into());
        self
    }

    /// All that no message may repeat. `url` is where the request's redirects have led.
    pub(super) fn secrets(&self, url: &Url) -> Vec<String> {
        let mut secrets = self.hidden.clone();

        let decoded = url.query_pairs().map(|(_, value)| value.into_owned());
        let pairs = url.query().unwrap_or_default().split('&');
        let as_sent = pairs.filter_map(|pair| Some(pair.split_once('=')?.1.to_owned()));
        let in_the_query = decoded.chain(as_sent);
        secrets.extend(in_the_query.filter(|value| value.len() >= SHORTEST_SECRET_IN_A_QUERY));

        let sensitive = self.headers.values().filter(|value| value.is_sensitive());
        for value in sensitive.chain(&self.authorization) {
            let value = value.to_str().unwrap_or_default();
            let token = value
                .split_once(' ')
                .map_or(value, |(_scheme, token)| token);
            secrets.push(token.into());
            if let Ok(login) = BASE64_STANDARD.decode(token)
                && let Some((_, password)) = String::from_utf8_lossy(&login).split_once(':')
            {
                secrets.push(password.into());
            }
        }
        secrets
    }

    pub fn allowing(self, least_timeout: Duration) -> Self {
        Self {
            least_timeout,
            ..self
        }
    }

    pub fn without_see_other(self) -> Self {
        Self {
            follows_see_other: false,
            ..self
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::http::Explanation;

    #[test]
    fn nothing_that_the_request_kept_secret_is_repeated() {
        let url: Url = "https://a.example/b?v=1&signature=se%2Fcret00"
            .parse()
            .unwrap();
        let mut session = HeaderValue::from_static("session");
        session.set_sensitive(true);
        let call = Call::get(url.clone())
            .authorized(Some(HeaderValue::from_static("Basic bWU6aHVudGVyMg==")))
            .with(header::COOKIE, Some(session))
            .hiding("refresh");
        let body = b"1 se/cret00 se%2Fcret00 bWU6aHVudGVyMg== me:hunter2 session refresh";
        let explanation = Explanation::of(body, &call.secrets(&url));
        assert_eq!(explanation.text, "1 … … … me:… … …");
    }
}
