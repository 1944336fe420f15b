//! A bucket as a publisher uses it: never through the cache, and with conditional writes.

use std::fmt;
use std::fs::File;
use std::io::{Read, Seek};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder, AwsCredential};
use object_store::path::Path;
use object_store::{
    Attribute, Attributes, CredentialProvider, MultipartUpload, ObjectStore, ObjectStoreExt,
    PutMode, PutMultipartOptions, PutOptions, UpdateVersion,
};
use reqwest::{Method, header};

use super::address::BucketUrl;
use super::answers;
use super::connector::{self, Connector, RETRIES};
use super::reader::{Access, Bucket, Login};
use crate::api::{Failure, Reason};
use crate::format::digest::{Digest, Hasher};
use crate::format::limits;
use crate::format::text::printable;
use crate::source::Span;
use crate::source::http::{Http, Reply, Settings};

/// S3 takes no smaller parts, and no more than so many of them.
const LEAST_PART_BYTES: u64 = 5 << 20;
const MOST_PARTS: u64 = 10_000;
/// Far more than any repository has. It ends a listing that a server never ends.
const MOST_OBJECTS: usize = 1_000_000;
/// Another writer may change an object and change it back, but not around each of so many attempts.
const ATTEMPTS_WITH_QUOTES: usize = 3;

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

/// All parts of a file. Readers see it once it is completed.
pub struct Upload {
    pub digest: Digest,
    parts: Box<dyn MultipartUpload>,
}

pub struct Objects {
    bucket: Arc<Bucket>,
    store: AmazonS3,
    /// Some releases of Ceph compare `If-Match` with the ETag less its quotes.
    wants_bare_etags: AtomicBool,
}

impl Objects {
    /// It shares no connection with any other client, so it may run on another runtime.
    pub fn new(access: Access, settings: Settings) -> Result<Self, Failure> {
        let address = access.address.clone();
        let http = Arc::new(Http::new(Some(address.root.clone()), settings)?);
        let bucket = Arc::new(Bucket::new(access, http.clone()));
        // Without credentials of ours, `object_store` would ask the metadata service for some.
        let store = AmazonS3Builder::new()
            .with_credentials(Arc::new(CredentialsOf(bucket.clone())))
            .with_skip_signature(matches!(bucket.access.login, Login::Anonymous))
            .with_bucket_name(&address.url.bucket)
            .with_region(&address.region)
            .with_endpoint(address.root.as_str().trim_end_matches('/'))
            .with_virtual_hosted_style_request(true)
            .with_disable_bulk_delete(true)
            .with_retry(connector::retry_config())
            .with_http_connector(Connector {
                http,
                judge: Arc::new(move |head| answers::check_for_a_publisher(head, &address)),
            })
            .build()
            .map_err(|error| Reason::InvalidRepository.because(error.to_string()))?;
        Ok(Self {
            bucket,
            store,
            wants_bare_etags: AtomicBool::new(false),
        })
    }

    pub fn url(&self) -> &BucketUrl {
        &self.bucket.access.address.url
    }

    pub async fn read(&self, path: &str) -> Result<Option<Object>, Failure> {
        let Some(reply) = self.ask(Method::GET, path).await? else {
            return Ok(None);
        };
        Ok(Some(Object {
            etag: self.require_etag(reply.head.text(header::ETAG))?,
            body: reply.body,
        }))
    }

    /// What is at a path now.
    pub async fn look_at(&self, path: &str) -> Result<Expected, Failure> {
        match self.ask(Method::HEAD, path).await? {
            Some(reply) => self
                .require_etag(reply.head.text(header::ETAG))
                .map(Expected::Etag),
            None => Ok(Expected::Nothing),
        }
    }

    /// A proxy that packs an answer changes its ETag, so this asks for the bytes as they are stored.
    async fn ask(&self, method: Method, path: &str) -> Result<Option<Reply>, Failure> {
        let mut retries = 0;
        let reply = loop {
            let call = self
                .bucket
                .call(method.clone(), path)
                .await?
                .for_span(Span::WHOLE);
            match self.bucket.http.fetch(call, limits::DOCUMENT_BYTES).await {
                Err(error) if error.failure().reason.is_transient() && retries < RETRIES => {
                    retries += 1;
                }
                outcome => break outcome?,
            }
            tokio::time::sleep(Duration::from_millis(100 << retries)).await;
        };
        answers::check_for_a_publisher(&reply.head, &self.bucket.access.address)?;
        Ok(reply.head.missing()?.is_none().then_some(reply))
    }

    pub async fn digest(&self, path: &str) -> Result<Digest, Failure> {
        let unavailable = |what: &str| {
            Reason::RepositoryUnavailable.because(format!("{}/{path} {what}", self.url()))
        };
        let opened = self.bucket.open(path, Span::WHOLE).await?;
        let mut download = opened.ok_or_else(|| unavailable("is gone"))?;
        if !download.marks_its_end {
            return Err(unavailable(
                "comes with no length, so a break would not show",
            ));
        }
        let mut hasher = Hasher::like(None);
        while let Some(piece) = download.next().await? {
            hasher.update(&piece);
        }
        Ok(hasher.finish())
    }

    /// The paths of the objects below a folder, in order.
    pub async fn list(&self, folder: &str) -> Result<Vec<String>, Failure> {
        let mut listing = self.store.list(Some(&self.key(folder)?));
        let mut paths = Vec::new();
        while let Some(object) = listing
            .try_next()
            .await
            .map_err(|error| self.failure(&error))?
        {
            let Some(path) = self.url().path_of(object.location.as_ref()) else {
                continue;
            };
            // Consoles mark a folder with an empty object, and `object_store` drops the slash that
            // tells it from a file.
            if object.size > 0 || self.look_at(path).await? != Expected::Nothing {
                paths.push(path.to_owned());
            }
            if paths.len() > MOST_OBJECTS {
                return Err(Reason::LimitExceeded.because(format!(
                    "{} holds more than {MOST_OBJECTS} objects",
                    self.url()
                )));
            }
        }
        paths.sort();
        paths.dedup();
        Ok(paths)
    }

    /// Whether any object is below a folder.
    pub async fn has_folder(&self, folder: &str) -> Result<bool, Failure> {
        let first = self.store.list(Some(&self.key(folder)?)).try_next().await;
        Ok(first.map_err(|error| self.failure(&error))?.is_some())
    }

    pub async fn put(&self, path: &str, body: Bytes, expected: Expected) -> Result<Put, Failure> {
        for attempt in 0..=ATTEMPTS_WITH_QUOTES {
            if attempt == ATTEMPTS_WITH_QUOTES {
                self.wants_bare_etags.store(true, Ordering::Relaxed);
            }
            if let Put::Written { etag } = self.put_once(path, &body, &expected).await? {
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

    async fn put_once(
        &self,
        path: &str,
        body: &Bytes,
        expected: &Expected,
    ) -> Result<Put, Failure> {
        let if_match = |etag: &str| {
            PutMode::Update(UpdateVersion {
                e_tag: Some(etag.into()),
                version: None,
            })
        };
        let mode = match expected {
            Expected::Nothing => PutMode::Create,
            Expected::Etag(etag) if self.wants_bare_etags.load(Ordering::Relaxed) => {
                if_match(etag.trim_matches('"'))
            }
            Expected::Etag(etag) => if_match(etag),
        };
        let options = PutOptions {
            mode,
            attributes: attributes_of(path),
            ..PutOptions::default()
        };
        match self
            .store
            .put_opts(&self.key(path)?, body.clone().into(), options)
            .await
        {
            Ok(result) => Ok(Put::Written {
                etag: self.require_etag(result.e_tag.as_deref())?,
            }),
            Err(
                object_store::Error::AlreadyExists { .. }
                | object_store::Error::Precondition { .. },
            ) => Ok(Put::ConditionFailed),
            Err(error) => Err(self.failure(&error)),
        }
    }

    pub async fn delete(&self, path: &str) -> Result<(), Failure> {
        match self.store.delete(&self.key(path)?).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(self.failure(&error)),
        }
    }

    /// Sends a file in parts, of which only so many are in memory at a time.
    pub async fn upload(
        &self,
        path: &str,
        file: &File,
        parts_at_once: usize,
    ) -> Result<Upload, Failure> {
        let options = PutMultipartOptions {
            attributes: attributes_of(path),
            ..PutMultipartOptions::default()
        };
        let begun = self
            .store
            .put_multipart_opts(&self.key(path)?, options)
            .await;
        let mut parts = begun.map_err(|error| self.failure(&error))?;
        match self.send_parts(&mut *parts, file, parts_at_once).await {
            Ok(digest) => Ok(Upload { digest, parts }),
            Err(failure) => {
                parts.abort().await.ok();
                Err(failure.within(path))
            }
        }
    }

    async fn send_parts(
        &self,
        parts: &mut dyn MultipartUpload,
        mut file: &File,
        parts_at_once: usize,
    ) -> Result<Digest, Failure> {
        let unreadable =
            |error| Reason::FileError.because(format!("the file cannot be read: {error}"));
        file.rewind().map_err(unreadable)?;
        let length = file.metadata().map_err(unreadable)?.len();
        let part_bytes = length.div_ceil(MOST_PARTS).max(LEAST_PART_BYTES);

        let mut hasher = Hasher::like(None);
        let mut running = FuturesUnordered::new();
        let mut is_read = false;
        loop {
            while !is_read && running.len() < parts_at_once {
                let mut part = Vec::with_capacity(usize::try_from(part_bytes).unwrap_or_default());
                file.take(part_bytes)
                    .read_to_end(&mut part)
                    .map_err(unreadable)?;
                is_read = part.is_empty();
                if !is_read {
                    hasher.update(&part);
                    running.push(parts.put_part(part.into()));
                }
            }
            match running.next().await {
                Some(sent) => sent.map_err(|error| self.failure(&error))?,
                None => return Ok(hasher.finish()),
            }
        }
    }

    pub async fn complete(&self, upload: &mut Upload) -> Result<(), Failure> {
        let completed = upload.parts.complete().await;
        completed.map(drop).map_err(|error| self.failure(&error))
    }

    pub async fn abort(&self, upload: &mut Upload) -> Result<(), Failure> {
        let aborted = upload.parts.abort().await;
        aborted.map_err(|error| self.failure(&error))
    }

    fn key(&self, path: &str) -> Result<Path, Failure> {
        Path::parse(self.url().key(path))
            .map_err(|error| Reason::InvalidRepository.because(error.to_string()))
    }

    fn require_etag(&self, etag: Option<&str>) -> Result<String, Failure> {
        match etag {
            Some(etag) if !etag.is_empty() => Ok(etag.into()),
            _ => Err(Reason::InvalidRepository.because(format!(
                "the server of {} gives no ETag, so writers could undo each other's work. Is it an S3 store?",
                self.url()
            ))),
        }
    }

    fn failure(&self, error: &object_store::Error) -> Failure {
        connector::failure_in(error).unwrap_or_else(|| {
            let cause = printable(&error.to_string(), 300);
            let reason = match error {
                object_store::Error::InvalidPath { .. } => Reason::InvalidRepository,
                _ => Reason::RepositoryUnavailable,
            };
            reason.because(format!("{}: {cause}", self.url()))
        })
    }
}

/// A CDN in front of the bucket repeats the type.
fn attributes_of(path: &str) -> Attributes {
    let is_json = std::path::Path::new(path)
        .extension()
        .is_some_and(|ending| ending == "json");
    let content_type = if is_json {
        "application/json"
    } else {
        "application/octet-stream"
    };
    Attributes::from_iter([(Attribute::ContentType, content_type)])
}

struct CredentialsOf(Arc<Bucket>);

impl fmt::Debug for CredentialsOf {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("CredentialsOf")
    }
}

#[async_trait::async_trait]
impl CredentialProvider for CredentialsOf {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let anonymous = || Reason::Unauthorized.because("no credentials are set");
        let credential = self
            .0
            .credential()
            .await
            .and_then(|credential| credential.ok_or_else(anonymous));
        credential.map_err(|failure| object_store::Error::Generic {
            store: "S3",
            source: Box::new(failure),
        })
    }
}
