//! What a server answered, and what that means for a document.

use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;
use reqwest::StatusCode;
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::explanation::Explanation;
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
    /// What the login must be allowed for this request, if that is known.
    pub needed_right: Option<String>,
    /// Otherwise the body ends when the connection closes, which it also does in a break (RFC 9112,
    /// 6.3).
    pub marks_its_end: bool,
    pub explanation: Explanation,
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

/// The bytes of a file that a 206 holds.
pub struct ContentRange {
    pub start: u64,
    /// The first byte that it does not hold.
    pub end: u64,
    /// A server need not know the size of the whole.
    pub size: Option<u64>,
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

    /// As in "403 Forbidden: AccessDenied: Access Denied".
    pub fn status_and_words(&self) -> String {
        // The page of a denial or an outage only repeats the status, often with an ID that would change
        // a NodeImage's status at each retry.
        let is_idle_page = self.explanation.is_a_page && !self.is_refusal();
        if self.explanation.text.is_empty() || is_idle_page {
            return self.status.to_string();
        }
        format!("{}: {}", self.status, self.explanation.text)
    }

    pub fn answered(&self) -> String {
        format!("{} answered {}", self.server, self.status_and_words())
    }

    /// From a header such as `bytes 0-499/1234` or `bytes 0-499/*`.
    pub fn content_range(&self) -> Option<ContentRange> {
        let range = self.text(header::CONTENT_RANGE)?.strip_prefix("bytes ")?;
        let (positions, size) = range.split_once('/')?;
        let (first, last) = positions.split_once('-')?;
        Some(ContentRange {
            start: first.parse().ok()?,
            end: last.parse::<u64>().ok()?.checked_add(1)?,
            size: size.parse().ok(),
        })
    }

    /// Whether a success has all of what was asked for. A firewall may answer with an empty 202.
    pub fn is_whole(&self) -> bool {
        match (self.status.as_u16(), self.content_range()) {
            (200 | 203, None) => true,
            (200 | 203 | 206, Some(range)) => range.start == 0 && Some(range.end) == range.size,
            _ => false,
        }
    }

    pub fn not_whole(&self) -> Failure {
        Reason::RepositoryUnavailable
            .because(format!("{}, and not with the whole file", self.answered()))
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
        match self.status.as_u16() {
            200..=299 | 304 => Ok(None),
            404 | 410 => Ok(Some(false)),
            403 if !self.had_credentials => Ok(Some(true)),
            401 | 403 => Err(self.denial()),
            _ if self.is_refusal() => Err(self.refusal()),
            _ => Err(self.unavailable()),
        }
    }

    /// What a 401 or a 403 means. A 403 does not blame the login, since its cause may be a quota or a
    /// rule.
    pub fn denial(&self) -> Failure {
        let server = &self.server;
        let words = self.status_and_words();
        let what_happened = if !self.had_credentials {
            let why = self
                .why_no_credentials
                .as_deref()
                .unwrap_or("none are set for it");
            format!("{server} wants credentials ({words}), and {why}")
        } else if self.status == StatusCode::UNAUTHORIZED {
            format!("{server} refused the credentials ({words})")
        } else {
            format!("{server} denied access ({words})")
        };
        Reason::Unauthorized.because(match &self.needed_right {
            Some(right) => format!("{what_happened}. The request needs the right {right}"),
            None => what_happened,
        })
    }

    pub fn time(&self, name: HeaderName) -> Option<Timestamp> {
        parse_date(self.text(name)?)
    }

    /// Whether the same request may succeed later.
    pub(super) fn is_transient_fault(&self) -> bool {
        // This is how a store says that it has no conditional writes.
        if self.explanation.is_any_of(&["NotImplemented"]) {
            return false;
        }
        self.status.is_server_error() || matches!(self.status.as_u16(), 408 | 421 | 425 | 429)
    }

    /// Whether the server objects to the request itself, and not to the login or to what is asked
    /// for.
    fn is_refusal(&self) -> bool {
        self.status.is_client_error()
            && !self.is_transient_fault()
            && !matches!(self.status.as_u16(), 401 | 403 | 404 | 410)
    }

    pub fn refusal(&self) -> Failure {
        Reason::RequestRefused.because(self.answered())
    }

    pub fn unavailable(&self) -> Failure {
        let wait = self.text(header::RETRY_AFTER).and_then(parse_retry_after);
        let failure = Reason::RepositoryUnavailable.because(self.answered());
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
        if !self.head.is_whole() {
            return Err(self.head.not_whole());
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
