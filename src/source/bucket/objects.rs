//! A bucket as a publisher uses it: never through the cache, and with conditional writes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use reqwest::{Method, header};

use super::address::BucketUrl;
use super::client::Bucket;
use super::listing;
use super::request::{Request, Right};
use crate::api::{Failure, Reason};
use crate::format::digest::{Digest, Hasher};
use crate::source::http::{FetchError, Head, Reply};
use crate::source::{Retry, Span};

/// Another writer may change an object and change it back, but not around each of so many attempts.
const ATTEMPTS_WITH_QUOTES: usize = 3;
/// Lists and tables grow, signatures are replaced, and any image may be withdrawn. Without this, a CDN
/// in front of the bucket may serve the old document for a day.
const BRIEFLY: &str = "max-age=60";

pub struct Object {
    pub body: Bytes,
    pub etag: String,
}

/// What must be at a path for a write to it to succeed.
#[derive(Clone, PartialEq, Eq)]
pub enum Expected {
    Nothing,
    Etag(String),
}

pub enum Put {
    Written {
        etag: String,
    },
    /// Something else than was expected is at the path, and stays there.
    ConditionFailed,
}

pub struct Objects {
    pub(super) bucket: Arc<Bucket>,
    /// Some releases of Ceph compare `If-Match` with the ETag less its quotes.
    wants_bare_etags: AtomicBool,
}

impl Objects {
    pub fn new(bucket: Arc<Bucket>) -> Self {
        Self {
            bucket,
            wants_bare_etags: AtomicBool::new(false),
        }
    }

    pub fn url(&self) -> &BucketUrl {
        &self.bucket.access.address.url
    }

    pub fn retry(&self) -> Retry {
        self.bucket.retry()
    }

    pub async fn read(&self, path: &str) -> Result<Option<Object>, Failure> {
        let Some(reply) = self.ask(Method::GET, path).await? else {
            return Ok(None);
        };
        Ok(Some(Object {
            etag: self.require_etag(&reply.head)?,
            body: reply.body,
        }))
    }

    /// What is at a path now.
    pub async fn look_at(&self, path: &str) -> Result<Expected, Failure> {
        match self.ask(Method::HEAD, path).await? {
            Some(reply) => self.require_etag(&reply.head).map(Expected::Etag),
            None => Ok(Expected::Nothing),
        }
    }

    async fn ask(&self, method: Method, path: &str) -> Result<Option<Reply>, Failure> {
        let request = Request::new(
            method,
            self.bucket.access.address.of(path),
            Right::GetObject,
        );
        let reply = self.bucket.send(&request).await?;
        Ok(reply.head.missing()?.is_none().then_some(reply))
    }

    /// `None` if there is no such object.
    pub async fn digest(&self, path: &str) -> Result<Option<Digest>, Failure> {
        let attempt = || async { self.hash(path).await.map_err(FetchError::by_reason) };
        self.retry().run(attempt).await
    }

    async fn hash(&self, path: &str) -> Result<Option<Digest>, Failure> {
        let Some(mut download) = self.bucket.open(path, Span::WHOLE).await? else {
            return Ok(None);
        };
        let mut hasher = Hasher::like(None);
        let mut length = 0;
        while let Some(piece) = download.next().await? {
            hasher.update(&piece);
            length += piece.len() as u64;
        }
        let is_whole = download
            .size
            .map_or(download.marks_its_end, |size| size == length);
        if !is_whole {
            return Err(Reason::RepositoryUnavailable.because(format!(
                "{}/{path} came cut short, or with no length that would show a cut",
                self.url()
            )));
        }
        Ok(Some(hasher.finish()))
    }

    /// The paths of the objects below a folder, in order.
    pub async fn list(&self, folder: &str) -> Result<Vec<String>, Failure> {
        listing::paths(&self.bucket, folder).await
    }

    /// Whether any object is below a folder.
    pub async fn has_folder(&self, folder: &str) -> Result<bool, Failure> {
        listing::has_any(&self.bucket, folder).await
    }

    pub async fn put(&self, path: &str, body: Bytes, expected: Expected) -> Result<Put, Failure> {
        for attempt in 0..=ATTEMPTS_WITH_QUOTES {
            if attempt == ATTEMPTS_WITH_QUOTES {
                self.wants_bare_etags.store(true, Ordering::Relaxed);
            }
            if let Put::Written { etag } = self.put_if(path, &body, &expected).await? {
                return Ok(Put::Written { etag });
            }
            let Some(found) = self.read(path).await? else {
                break;
            };
            // If the answer to a first attempt was lost, the retry has met our own write.
            if found.body == body {
                return Ok(Put::Written { etag: found.etag });
            }
            if expected != Expected::Etag(found.etag) {
                break;
            }
        }
        Ok(Put::ConditionFailed)
    }

    async fn put_if(&self, path: &str, body: &Bytes, expected: &Expected) -> Result<Put, Failure> {
        let request = Request::put(self.bucket.access.address.of(path), body.clone())
            .header(header::CONTENT_TYPE, content_type(path))
            .header(header::CACHE_CONTROL, BRIEFLY);
        let request = match expected {
            Expected::Nothing => request.header(header::IF_NONE_MATCH, "*"),
            Expected::Etag(etag) if self.wants_bare_etags.load(Ordering::Relaxed) => {
                request.header(header::IF_MATCH, etag.trim_matches('"'))
            }
            Expected::Etag(etag) => request.header(header::IF_MATCH, etag),
        };
        let head = self.bucket.send(&request).await?.head;
        match head.status.as_u16() {
            200..=299 => Ok(Put::Written {
                etag: self.require_etag(&head)?,
            }),
            409 | 412 => Ok(Put::ConditionFailed),
            // The object that was to be replaced is gone.
            404 if *expected != Expected::Nothing => Ok(Put::ConditionFailed),
            _ => Err(head.refusal()),
        }
    }

    /// One attempt. It has no condition, so the caller must know that each is still right.
    pub async fn try_to_delete(&self, path: &str) -> Result<(), FetchError> {
        let url = self.bucket.access.address.of(path);
        let request = Request::new(Method::DELETE, url, Right::DeleteObject);
        self.bucket.attempt(&request).await.map(drop)
    }

    pub(super) fn require_etag(&self, head: &Head) -> Result<String, Failure> {
        match head.text(header::ETAG) {
            Some(etag) if !etag.is_empty() => Ok(etag.into()),
            _ => Err(Reason::InvalidRepository.because(format!(
                "the server of {} gives no ETag, so writers could undo each other's work. Is it an S3 store?",
                self.url()
            ))),
        }
    }
}

/// A CDN in front of the bucket repeats the type.
pub(super) fn content_type(path: &str) -> &'static str {
    let is_json = std::path::Path::new(path)
        .extension()
        .is_some_and(|ending| ending == "json");
    if is_json {
        "application/json"
    } else {
        "application/octet-stream"
    }
}
