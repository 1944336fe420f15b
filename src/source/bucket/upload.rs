//! Sends a file of any size to a bucket, in parts.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Seek};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use reqwest::{Method, header};
use serde::Deserialize;

use super::answers;
use super::client::Bucket;
use super::objects::{Objects, content_type};
use super::request::{Request, Right};
use crate::api::{Failure, Reason};
use crate::format::digest::{Digest, Hasher};
use crate::source::http::FetchError;

/// S3 takes no smaller parts, and no more than so many of them.
const LEAST_PART_BYTES: u64 = 5 << 20;
const MOST_PARTS: u64 = 10_000;
/// S3 may take minutes to join the parts, and sends only white space meanwhile.
const TIME_TO_COMPLETE: Duration = Duration::from_mins(10);

/// All parts of a file. Readers see it once it is completed.
pub struct Upload<'a> {
    pub digest: Digest,
    session: Session<'a>,
    /// By the order of the parts.
    etags: Vec<String>,
}

/// An upload that the store has begun.
struct Session<'a> {
    objects: &'a Objects,
    path: String,
    id: String,
}

#[derive(Deserialize)]
struct Begun {
    #[serde(rename = "UploadId")]
    id: String,
}

#[derive(Deserialize)]
struct Completed {
    #[serde(rename = "ETag")]
    _etag: String,
}

impl<'a> Upload<'a> {
    /// Only so many parts are in memory at a time.
    pub async fn send(
        objects: &'a Objects,
        path: &str,
        file: &File,
        parts_at_once: usize,
    ) -> Result<Self, Failure> {
        let session = Session::begin(objects, path)
            .await
            .map_err(|failure| failure.within(path))?;
        match session.send_parts(file, parts_at_once).await {
            Ok((digest, etags)) => Ok(Self {
                digest,
                session,
                etags,
            }),
            Err(failure) => {
                session.abort().await;
                Err(failure.within(path))
            }
        }
    }

    /// One attempt, which also succeeds if an earlier one has done so unseen.
    pub async fn try_to_complete(&self) -> Result<(), FetchError> {
        let Session { objects, path, .. } = &self.session;
        let mut parts = Vec::new();
        for (number, etag) in (1..).zip(&self.etags) {
            let etag = quick_xml::escape::partial_escape(etag);
            parts.push(format!(
                "<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>"
            ));
        }
        let list = format!(
            "<CompleteMultipartUpload>{}</CompleteMultipartUpload>",
            parts.concat()
        );
        let request = Request {
            body: list.into(),
            least_timeout: TIME_TO_COMPLETE,
            ..self.session.request(Method::POST, Right::PutObject)
        };
        let request = request.header(header::CONTENT_TYPE, "application/xml");

        let reply = self.session.bucket().attempt(&request).await?;
        let completed = answers::result_in::<Completed>(reply).map(drop);
        // A store forgets an upload once it is completed, and then refuses this request.
        if matches!(completed, Err(FetchError::Other(_)))
            && objects.digest(path).await?.as_ref() == Some(&self.digest)
        {
            return Ok(());
        }
        completed
    }

    pub async fn abort(&self) {
        self.session.abort().await;
    }
}

impl<'a> Session<'a> {
    /// An attempt whose answer is lost leaves an upload with no parts, which takes no room.
    async fn begin(objects: &'a Objects, path: &str) -> Result<Self, Failure> {
        let bucket = &objects.bucket;
        let request = Request::new(
            Method::POST,
            bucket.access.address.of(path),
            Right::PutObject,
        )
        .query("uploads", "")
        .header(header::CONTENT_TYPE, content_type(path));
        let attempt = || async { answers::result_in(bucket.attempt(&request).await?) };
        let Begun { id } = bucket.retry().run(attempt).await?;
        Ok(Self {
            objects,
            path: path.into(),
            id,
        })
    }

    fn bucket(&self) -> &Bucket {
        &self.objects.bucket
    }

    fn request(&self, method: Method, right: Right) -> Request {
        let url = self.bucket().access.address.of(&self.path);
        Request::new(method, url, right).query("uploadId", &self.id)
    }

    /// Returns the digest of the file and the ETags of its parts.
    async fn send_parts(
        &self,
        mut file: &File,
        parts_at_once: usize,
    ) -> Result<(Digest, Vec<String>), Failure> {
        let unreadable =
            |error| Reason::FileError.because(format!("the file cannot be read: {error}"));
        file.rewind().map_err(unreadable)?;
        let length = file.metadata().map_err(unreadable)?.len();
        let part_bytes = length.div_ceil(MOST_PARTS).max(LEAST_PART_BYTES);
        // An empty file has one empty part.
        let mut numbers = 1..=length.div_ceil(part_bytes).max(1);

        let mut hasher = Hasher::like(None);
        let mut running = FuturesUnordered::new();
        let mut etags = BTreeMap::new();
        loop {
            while running.len() < parts_at_once
                && let Some(number) = numbers.next()
            {
                let mut part = Vec::with_capacity(usize::try_from(part_bytes).unwrap_or_default());
                file.take(part_bytes)
                    .read_to_end(&mut part)
                    .map_err(unreadable)?;
                hasher.update(&part);
                running.push(async move { (number, self.send_part(number, part).await) });
            }
            let Some((number, etag)) = running.next().await else {
                return Ok((hasher.finish(), etags.into_values().collect()));
            };
            etags.insert(number, etag?);
        }
    }

    async fn send_part(&self, number: u64, part: Vec<u8>) -> Result<String, Failure> {
        let request = Request::put(self.bucket().access.address.of(&self.path), part.into())
            .query("partNumber", &number.to_string())
            .query("uploadId", &self.id);
        let reply = answers::require_success(self.bucket().send(&request).await?)?;
        self.objects.require_etag(&reply.head)
    }

    /// If this fails, the parts stay until a rule of the bucket removes them.
    async fn abort(&self) {
        let request = self.request(Method::DELETE, Right::AbortMultipartUpload);
        self.bucket().send(&request).await.ok();
    }
}
