//! A file of any size, read piece by piece.

use std::io::SeekFrom;
use std::path::{Path, PathBuf};

use bytes::{Bytes, BytesMut};
use jiff::SignedDuration;
use reqwest::{StatusCode, header};
use tokio::io::{AsyncReadExt, AsyncSeekExt};

use super::file;
use super::http::{self, Answer, Head};
use crate::api::{Failure, Reason};

pub struct Download {
    /// Where the bytes start. It is 0 if the server would not resume.
    pub offset: u64,
    /// The size of the whole file.
    pub size: Option<u64>,
    pub version: Option<Version>,
    /// Whether a break can be told from the end, by a length or by chunks.
    pub marks_its_end: bool,
    /// Whether the server says that it has packed the bytes for the way. They are given as they
    /// were sent.
    pub is_encoded: bool,
    pub offers_ranges: bool,
    body: Body,
}

/// A mark that changes when the file does.
pub struct Version {
    text: String,
    /// Whether the same text means the same bytes, and the same bytes keep their text.
    pub is_strong: bool,
}

impl Version {
    fn of(head: &Head) -> Option<Self> {
        if let Some(etag) = head.text(header::ETAG) {
            return Some(Self {
                text: etag.into(),
                is_strong: !etag.starts_with("W/"),
            });
        }
        let text = head.text(header::LAST_MODIFIED)?.into();
        // A server that knows no date may give that of its answer.
        let is_strong = match (head.time(header::LAST_MODIFIED), head.time(header::DATE)) {
            (Some(modified), Some(now)) => {
                now.duration_since(modified) >= SignedDuration::from_mins(1)
            }
            _ => false,
        };
        Some(Self { text, is_strong })
    }
}

/// What tells one file from the next at the same place, where no digest does.
#[derive(PartialEq)]
pub(super) struct Edition {
    pub version: Option<String>,
    size: Option<u64>,
}

impl Edition {
    pub fn of(download: &Download) -> Self {
        Self {
            version: download
                .version
                .as_ref()
                .map(|version| version.text.clone()),
            size: download.size,
        }
    }

    pub fn is_continued_by(&self, download: &Download) -> bool {
        let sizes_differ =
            self.size.is_some() && download.size.is_some() && self.size != download.size;
        self.version == Self::of(download).version && !sizes_differ
    }

    /// Without the server's mark of the version, no earlier part can be known to be of this file.
    pub fn identity(&self) -> String {
        match &self.version {
            Some(version) => format!("{version} {:?}", self.size),
            None => fastrand::u64(..).to_string(),
        }
    }
}

enum Body {
    File(tokio::fs::File, PathBuf),
    Http(Box<Answer>),
}

impl Download {
    pub(super) async fn of_file(path: &Path, offset: u64) -> Result<Option<Self>, Failure> {
        let open = async {
            let mut file = tokio::fs::File::open(path).await?;
            let metadata = file.metadata().await?;
            file.seek(SeekFrom::Start(offset)).await?;
            let version = Some(Version {
                text: format!("{:?}", metadata.modified()?),
                is_strong: true,
            });
            Ok(Self {
                offset,
                size: Some(metadata.len()),
                version,
                marks_its_end: true,
                is_encoded: false,
                offers_ranges: false,
                body: Body::File(file, path.into()),
            })
        };
        match open.await {
            Err(error) if file::is_absent(&error) => Ok(None),
            opened => opened.map(Some).map_err(|error| Failure::file(path, error)),
        }
    }

    pub(super) fn of_answer(answer: Answer, offset: u64) -> Result<Option<Self>, Failure> {
        let head = &answer.head;
        if head.missing()?.is_some() {
            return Ok(None);
        }
        let (offset, size, marks_its_end) = if head.is_whole() {
            let size = head.content_range().and_then(|range| range.size);
            (
                0,
                size.or(answer.response.content_length()),
                head.marks_its_end,
            )
        } else if head.status == StatusCode::PARTIAL_CONTENT || head.content_range().is_some() {
            let Some(range) = head.content_range().filter(|range| range.start == offset) else {
                return Err(Reason::RepositoryUnavailable.because(format!(
                    "{} sent another range than was asked for",
                    head.server
                )));
            };
            // The end of a range need not be that of the file.
            (
                offset,
                range.size,
                head.marks_its_end && range.size.is_some(),
            )
        } else {
            return Err(head.not_whole());
        };
        let version = Version::of(head);
        Ok(Some(Self {
            offset,
            size,
            version,
            marks_its_end,
            is_encoded: head.is_gzipped(),
            offers_ranges: head.status == StatusCode::PARTIAL_CONTENT
                || head
                    .text(header::ACCEPT_RANGES)
                    .is_some_and(|units| units.eq_ignore_ascii_case("bytes")),
            body: Body::Http(Box::new(answer)),
        }))
    }

    /// The next piece. The timeout applies to each piece, not to the whole.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        match &mut self.body {
            Body::File(file, path) => {
                let mut piece = BytesMut::with_capacity(1 << 20);
                let read = file
                    .read_buf(&mut piece)
                    .await
                    .map_err(|error| Failure::file(path, error))?;
                if read == 0 {
                    return Ok(None);
                }
                Ok(Some(piece.freeze()))
            }
            Body::Http(answer) => {
                let Answer {
                    head,
                    response,
                    timeout,
                } = &mut **answer;
                let piece = tokio::time::timeout(*timeout, response.chunk())
                    .await
                    .map_err(|_| http::too_slow(&head.server, *timeout))?;
                piece.map_err(|error| http::broken(&head.server, error))
            }
        }
    }
}
