//! Makes the requests of one download until all of its bytes are stored, and never mixes two files.

use std::io;
use std::path::Path;
use std::time::Instant;

use bytes::Bytes;

use super::connections::Connections;
use super::download::{Download, Edition};
use super::http::refuse_web_page;
use super::parts::Parts;
use super::ranges::{LARGE_FILE_BYTES, RANGE_BYTES, Ranges};
use super::{Retry, Span, file};
use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::format::{limits, text};

/// Enough for a disk's partition table, which has the ids of its partitions.
const START_BYTES: usize = 64 << 10;

pub struct Receiver<'a, F> {
    /// Starts the download of a span, or gives `None` if there is no such file.
    pub open: &'a F,
    pub parts: &'a mut Parts,
    /// That of the first answer. It is known only where the digest is not.
    pub edition: Option<&'a Edition>,
    pub digest: Option<&'a Digest>,
    pub size: Option<u64>,
    pub most_bytes: u64,
    pub output: &'a Path,
    pub progress: &'a dyn Fn(u64, Option<u64>),
    pub connections: Connections,
    pub retry: Retry,
}

/// How one request ended.
#[derive(PartialEq)]
enum Ending {
    Whole,
    /// The server named no length and closed the connection, as it would after a break.
    Unconfirmed,
}

impl<F: AsyncFn(Span) -> Result<Option<Download>, Failure>> Receiver<'_, F> {
    /// Returns whether there is such a file.
    pub async fn fill(&mut self, mut first: Option<Download>) -> Result<bool, Failure> {
        self.parts
            .replay()
            .await
            .map_err(|error| self.cannot_write(&error))?;
        let mut is_known_to_exist = first.is_some();
        let mut attempts = self.retry.attempts();
        loop {
            let before = self.parts.length();
            let opened = match first.take() {
                Some(download) if before == 0 => Ok(Some(download)),
                _ => self.open_the_rest().await,
            };
            let ending = match opened {
                Ok(Some(download)) => {
                    is_known_to_exist = true;
                    self.receive(download).await
                }
                Ok(None) if is_known_to_exist => Err(withdrawn()),
                Ok(None) => return Ok(false),
                Err(failure) => Err(failure),
            };

            let has_progressed = self.parts.length() > before;
            match ending {
                Ok(Ending::Whole) => return Ok(true),
                // The answer to a request for the rest says how long the whole is.
                Ok(Ending::Unconfirmed) if has_progressed => {}
                Ok(Ending::Unconfirmed) => {
                    return Err(Reason::RepositoryUnavailable.because(
                        "the server names no length, so the download may have been cut short",
                    ));
                }
                Err(failure) if failure.reason.is_transient() => {
                    if has_progressed {
                        attempts.start_over();
                    }
                    attempts.wait_after(failure).await?;
                }
                Err(failure) => return Err(failure),
            }
        }
    }

    async fn open_the_rest(&self) -> Result<Option<Download>, Failure> {
        // One byte back, since a server refuses a range that starts at the very end.
        let start = self.parts.length().saturating_sub(1);
        // Nothing but its bytes can show that such a file is still the same.
        let has_no_version = self
            .edition
            .is_some_and(|edition| edition.version.is_none());
        if start > 0 && !has_no_version {
            match (self.open)(Span::starting_at(start)).await {
                Ok(Some(download)) => return Ok(Some(download)),
                Err(failure) if failure.reason.is_transient() => return Err(failure),
                // The server may object only to the range.
                Ok(None) | Err(_) => {}
            }
        }
        (self.open)(Span::WHOLE).await
    }

    /// Reads a request for the rest of the file, and goes over to ranges where they help.
    async fn receive(&mut self, mut download: Download) -> Result<Ending, Failure> {
        let mut next = download.next().await?;
        // A proxy may answer the request for the rest with a page. That must not cost the part that
        // is stored.
        if let Some(piece) = &next
            && download.offset == 0
            && self.parts.length() > 0
            && !text::is_web_page(&self.parts.head())
        {
            refuse_web_page("the server", piece)?;
        }
        if self
            .edition
            .is_some_and(|edition| !edition.is_continued_by(&download))
        {
            return Err(changed());
        }
        let size = self.size.or(download.size);
        self.check_limit(size.unwrap_or(0))?;

        let size_for_ranges = self.size_for_ranges(&download);
        let mut try_ranges_at = self.parts.length() + RANGE_BYTES;
        let mut position = download.offset;
        while let Some(piece) = next {
            let known = usize::try_from(self.parts.length().saturating_sub(position))
                .map_or(piece.len(), |known| known.min(piece.len()));
            if self.edition.is_some() {
                self.check_is_stored(position, &piece[..known])?;
            }
            position += piece.len() as u64;
            self.check_limit(position)?;
            if self.size.is_some_and(|size| position > size) {
                return Err(Reason::DigestMismatch
                    .because("the server sends more bytes than the manifest says that there are"));
            }
            self.append(piece.slice(known..), size).await?;

            // This connection stays open until the ranges have worked, since it may be the only way
            // to the rest of the file.
            if let Some(size) = size_for_ranges
                && self.connections.wanted() > 1
                && position >= try_ranges_at
            {
                let at_once = self.connections.wanted();
                if let Some(ranges) =
                    Ranges::start(self.open, self.edition, position..size, at_once).await
                {
                    drop(download);
                    return self.receive_ranges(ranges, size).await;
                }
                self.connections.halve();
                try_ranges_at = position + RANGE_BYTES;
            }

            let asked_at = Instant::now();
            next = download.next().await?;
            self.connections
                .record(next.as_ref().map_or(0, Bytes::len), asked_at.elapsed());
        }

        let ending = self.ending(&download, position)?;
        if ending == Ending::Whole && download.offset > 0 {
            self.check_start_is_unchanged().await?;
        }
        Ok(ending)
    }

    /// The size of the file, if it may be fetched in ranges.
    fn size_for_ranges(&self, download: &Download) -> Option<u64> {
        let size = download.size?;
        let is_as_expected = self.size.is_none_or(|expected| expected == size);
        let a_change_would_show = self.digest.is_some()
            || download
                .version
                .as_ref()
                .is_some_and(|version| version.is_strong);
        if download.offers_ranges
            && size > LARGE_FILE_BYTES
            && is_as_expected
            && a_change_would_show
        {
            return Some(size);
        }
        None
    }

    async fn receive_ranges(
        &mut self,
        mut ranges: Ranges<'_, F>,
        size: u64,
    ) -> Result<Ending, Failure> {
        loop {
            match ranges.next().await {
                Ok(Some(piece)) => self.append(piece, Some(size)).await?,
                Ok(None) => {
                    self.check_start_is_unchanged().await?;
                    return Ok(Ending::Whole);
                }
                // If the fault is not with the ranges, the next plain request meets it too.
                Err(failure) => {
                    return Err(Failure {
                        reason: Reason::RepositoryUnavailable,
                        ..failure
                    });
                }
            }
        }
    }

    /// For a file that came in several answers and has no digest. Many servers make their ETag of the
    /// size and the date, and both can be the same for two builds of a disk.
    async fn check_start_is_unchanged(&self) -> Result<(), Failure> {
        if self.digest.is_some() {
            return Ok(());
        }
        let mut download = (self.open)(Span::WHOLE).await?.ok_or_else(withdrawn)?;
        let mut start = Vec::new();
        while start.len() < START_BYTES
            && let Some(piece) = download.next().await?
        {
            start.extend_from_slice(&piece);
        }
        if start.is_empty() {
            return Err(ended_early());
        }
        refuse_web_page("the server", &start)?;
        start.truncate(usize::try_from(self.parts.length()).unwrap_or(usize::MAX));
        self.check_is_stored(0, &start)
    }

    fn check_is_stored(&self, position: u64, bytes: &[u8]) -> Result<(), Failure> {
        match self.parts.holds(position, bytes) {
            Ok(true) => Ok(()),
            Ok(false) => Err(changed()),
            Err(error) => Err(self.cannot_write(&error)),
        }
    }

    async fn append(&mut self, piece: Bytes, size: Option<u64>) -> Result<(), Failure> {
        self.parts
            .append(piece)
            .await
            .map_err(|error| self.cannot_write(&error))?;
        (self.progress)(self.parts.length(), size);
        Ok(())
    }

    /// What it means that a download has no more bytes after this position.
    fn ending(&self, download: &Download, position: u64) -> Result<Ending, Failure> {
        if download.size.is_some_and(|size| position < size) {
            return Err(ended_early());
        }
        if download.size.is_some() || download.marks_its_end {
            if position < self.parts.length() {
                return Err(changed());
            }
            return Ok(Ending::Whole);
        }
        match self.size {
            Some(size) if self.parts.length() < size => Err(ended_early()),
            Some(_) => Ok(Ending::Whole),
            None if self.digest == Some(&self.parts.digest()) => Ok(Ending::Whole),
            None => Ok(Ending::Unconfirmed),
        }
    }

    fn check_limit(&self, bytes: u64) -> Result<(), Failure> {
        if bytes > self.most_bytes {
            return Err(too_large());
        }
        Ok(())
    }

    fn cannot_write(&self, error: &io::Error) -> Failure {
        Failure::file(self.output, error)
    }
}

fn ended_early() -> Failure {
    Reason::RepositoryUnavailable.because("the download ended early")
}

fn withdrawn() -> Failure {
    Reason::RepositoryUnavailable
        .because("the server sent a part of the file, and now answers 403 or 404 for it")
}

fn changed() -> Failure {
    Reason::DigestMismatch.because("the file changed on the server during the download")
}

pub fn too_large() -> Failure {
    file::too_large("the download", limits::ARTIFACT_BYTES)
}
