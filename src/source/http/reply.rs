//! What a server answered, and what that means for a document.

use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;
use reqwest::StatusCode;
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};

use crate::api::{Failure, Reason};
use crate::format::text;

const LONGEST_RETRY_AFTER: Duration = Duration::from_hours(1);

/// The status line and headers of the last answer in a chain of redirects.
pub struct Head {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// The server that was asked first, for messages. Paths and queries stay out of them: they may
    /// hold tokens.
    pub server: String,
    /// Whether the chain stayed at that server.
    pub direct: bool,
    pub had_credentials: bool,
    /// If there is more to say than that none are set.
    pub why_no_credentials: Option<String>,
    /// Otherwise the body ends when the connection closes, which it also does in a break (RFC 9112,
    /// 6.3).
    pub marks_its_end: bool,
    /// The server's own words, if this is a refusal and it gave any. From AWS, the code of any error.
    pub explanation: String,
}

/// An answer whose body is still to be read.
pub struct Answer {
    pub head: Head,
    pub response: reqwest::Response,
    pub timeout: Duration,
}

/// An answer that was read whole.
pub struct Reply {
    pub head: Head,
    pub body: Bytes,
}

pub enum Document {
    Found {
        body: Bytes,
        etag: Option<HeaderValue>,
    },
    Missing {
        denied: bool,
    },
    Unchanged,
}

impl Head {
    pub fn text(&self, name: HeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// As in "403 Forbidden: AccessDenied".
    pub fn status_and_code(&self) -> String {
        if self.explanation.is_empty() {
            return self.status.to_string();
        }
        format!("{}: {}", self.status, self.explanation)
    }

    pub fn is_gzipped(&self) -> bool {
        let encoding = self
            .text(header::CONTENT_ENCODING)
            .unwrap_or_default()
            .trim();
        encoding.eq_ignore_ascii_case("gzip") || encoding.eq_ignore_ascii_case("x-gzip")
    }

    /// `None` for a success, `Some(denied)` for what is missing, and a failure for all else.
    pub fn missing(&self) -> Result<Option<bool>, Failure> {
        let Self { status, server, .. } = self;
        match (status.as_u16(), self.had_credentials) {
            (200..=299 | 304, _) => Ok(None),
            (404 | 410, _) => Ok(Some(false)),
            (403, false) => Ok(Some(true)),
            (401 | 403, true) => Err(Reason::Unauthorized
                .because(format!("{server} refused the credentials ({status})"))),
            (401, false) => {
                let why = self
                    .why_no_credentials
                    .as_deref()
                    .unwrap_or("none are set for it");
                Err(Reason::Unauthorized
                    .because(format!("{server} wants credentials ({status}), and {why}")))
            }
            _ if self.is_refusal() => Err(self.refusal()),
            _ => Err(self.unavailable()),
        }
    }

    pub fn time(&self, name: HeaderName) -> Option<Timestamp> {
        parse_date(self.text(name)?)
    }

    /// Whether the same request may succeed later.
    pub(super) fn is_transient_fault(&self) -> bool {
        self.status.is_server_error() || matches!(self.status.as_u16(), 408 | 421 | 425 | 429)
    }

    /// Whether the server objects to the request itself, and not to the login or to what is asked
    /// for.
    pub(super) fn is_refusal(&self) -> bool {
        self.status.is_client_error()
            && !self.is_transient_fault()
            && !matches!(self.status.as_u16(), 401 | 403 | 404 | 410)
    }

    fn refusal(&self) -> Failure {
        let Self {
            server,
            status,
            explanation,
            ..
        } = self;
        if explanation.is_empty() {
            return Reason::RequestRefused.because(format!("{server} answered {status}"));
        }
        Reason::RequestRefused.because(format!("{server} answered {status}: {explanation}"))
    }

    pub(super) fn unavailable(&self) -> Failure {
        let wait = self.text(header::RETRY_AFTER).and_then(parse_retry_after);
        let failure = Reason::RepositoryUnavailable
            .because(format!("{} answered {}", self.server, self.status));
        Failure {
            retry_after: wait.map(|wait| wait.min(LONGEST_RETRY_AFTER)),
            ..failure
        }
    }
}

/// The header holds either seconds or a date.
fn parse_retry_after(value: &str) -> Option<Duration> {
    if let Ok(seconds) = value.trim().parse() {
        return Some(Duration::from_secs(seconds));
    }
    parse_date(value)?
        .duration_since(Timestamp::now())
        .try_into()
        .ok()
}

fn parse_date(value: &str) -> Option<Timestamp> {
    DateTimeParser::new().parse_timestamp(value).ok()
}

impl Reply {
    pub fn into_document(self) -> Result<Document, Failure> {
        if let Some(denied) = self.head.missing()? {
            return Ok(Document::Missing { denied });
        }
        if self.head.status == StatusCode::NOT_MODIFIED {
            return Ok(Document::Unchanged);
        }
        refuse_web_page(&self.head.server, &self.body)?;
        Ok(self.into_found())
    }

    /// The body as the document, with no look at it.
    pub fn into_found(self) -> Document {
        Document::Found {
            etag: self.head.headers.get(header::ETAG).cloned(),
            body: self.body,
        }
    }
}

pub fn refuse_web_page(server: &str, body: &[u8]) -> Result<(), Failure> {
    if text::is_web_page(body) {
        return Err(Reason::RepositoryUnavailable.because(format!(
            "{server} answered with a web page; is a proxy in the way?"
        )));
    }
    Ok(())
}
