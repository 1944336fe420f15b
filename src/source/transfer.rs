//! Downloads a large file in constant memory: resumed after a break, checked, and put in place only
//! when whole.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::connections::Connections;
use super::download::{Download, Edition};
use super::http::refuse_web_page;
use super::parts::Parts;
use super::ranges::{LARGE_FILE_BYTES, RANGE_BYTES, RangeError, Ranges};
use super::unpack::UnpackError;
use super::{Span, disk_file, file};
use crate::api::{Failure, Reason};
use crate::image::digest::{Digest, Hasher};
use crate::image::target::DiskFormat;
use crate::image::{limits, text};

/// Breaks in a row, with no progress between them.
const MOST_BREAKS: u32 = 4;
const LONGEST_WAIT: Duration = Duration::from_mins(1);

/// What is downloaded. A disk must have the format that is given with it, if one is.
#[derive(Clone, Copy)]
pub enum Content {
    /// It is saved unpacked.
    Disk(Option<DiskFormat>),
    /// It is saved as it is stored, so that its digest stays.
    StoredDisk(Option<DiskFormat>),
    /// An SBOM, or computed measurements.
    Artifact,
    /// Anything from a registry, which is saved as it is stored.
    Blob,
}

pub type Inspection<'a> = dyn Fn(&File) -> Result<(), Failure> + 'a;

#[derive(Clone, Copy)]
pub struct Transfer<'a> {
    /// A link is followed.
    pub output: &'a Path,
    /// Whether the output's folders are made, once it is known that there is something to put
    /// there.
    pub create_folders: bool,
    /// Of the bytes as stored.
    pub digest: Option<&'a Digest>,
    pub size: Option<u64>,
    pub content: Content,
    /// A last check of the whole file, before it is put in place.
    pub inspect: Option<&'a Inspection<'a>>,
    /// Told how many bytes there are so far, and of how many.
    pub progress: &'a dyn Fn(u64, Option<u64>),
}

/// How one request ended.
enum Ending {
    NoSuchFile,
    Whole,
    /// The server named no length and closed the connection, as it would after a break.
    Unconfirmed,
}

/// How far one request was read.
enum Received {
    ToItsEnd(Ending),
    /// It was left off, so that the rest of a file of this size is fetched in ranges.
    OnlyTheStart {
        size: u64,
    },
}

impl Transfer<'_> {
    /// `open` starts the download of a span. Returns the digest of the stored bytes, or `None`
    /// if there is no such file.
    pub async fn run(
        &self,
        open: impl AsyncFn(Span) -> Result<Option<Download>, Failure>,
    ) -> Result<Option<Digest>, Failure> {
        if fs::metadata(self.output).is_ok_and(|old| !old.is_file()) {
            return Err(Failure::file(self.output, "it is not a regular file"));
        }
        let mut first = None;
        let identity = if let Some(digest) = self.digest {
            digest.to_string()
        } else {
            let Some(download) = open(Span::WHOLE).await? else {
                return Ok(None);
            };
            Edition::of(first.insert(download)).identity()
        };

        let output = file::behind_links(self.output);
        let mut parts = self
            .open_parts(&output, &identity, first.as_ref())
            .map_err(|error| self.cannot_write(&error))?;
        let outcome = match self.fill(&mut parts, first, open).await {
            Ok(true) => self.complete(&mut parts, &output).map(Some),
            Ok(false) => Ok(None),
            Err(failure) => Err(failure),
        };

        // Whatever else went wrong with a page, the cause is that it is one.
        if outcome.is_err()
            && let Err(page) = self.refuse_web_page(&parts)
        {
            parts.remove();
            return Err(page);
        }
        match &outcome {
            Err(failure) if failure.reason.is_passing() && parts.length() > 0 => {
                parts.keep_for_a_later_run();
            }
            _ => parts.remove(),
        }
        outcome
    }

    fn open_parts(
        &self,
        output: &Path,
        identity: &str,
        first: Option<&Download>,
    ) -> io::Result<Parts> {
        if self.create_folders {
            fs::create_dir_all(file::folder_of(output))?;
        }
        let mut parts = Parts::open(output, identity, Hasher::like(self.digest))?;
        let is_unpacked = match self.content {
            Content::Disk(_) => true,
            Content::StoredDisk(_) | Content::Blob => false,
            Content::Artifact => first.is_some_and(|download| download.is_encoded),
        };
        if is_unpacked {
            parts.unpack_up_to(self.most_bytes());
        }
        Ok(parts)
    }

    /// Returns whether there is such a file.
    async fn fill(
        &self,
        parts: &mut Parts,
        mut first: Option<Download>,
        open: impl AsyncFn(Span) -> Result<Option<Download>, Failure>,
    ) -> Result<bool, Failure> {
        parts
            .replay()
            .await
            .map_err(|error| self.cannot_write(&error))?;
        let edition = first.as_ref().map(Edition::of);
        let mut breaks = 0;
        let mut connections = Connections::new();
        loop {
            let before = parts.length();
            let opened = match first.take() {
                Some(download) if before == 0 => Ok(Some(download)),
                // Nothing but its bytes can show that it is still the same file.
                _ if edition
                    .as_ref()
                    .is_some_and(|edition| edition.version.is_none()) =>
                {
                    open(Span::WHOLE).await
                }
                // One byte back, since a server refuses a range that starts at the very end.
                _ => open(Span::starting_at(before.saturating_sub(1))).await,
            };
            let ending = match opened {
                Ok(Some(download)) => {
                    self.receive_rest(parts, download, &open, edition.as_ref(), &mut connections)
                        .await
                }
                Ok(None) => Ok(Ending::NoSuchFile),
                Err(failure) => Err(failure),
            };

            let has_progressed = parts.length() > before;
            match ending {
                Ok(Ending::NoSuchFile) => return Ok(false),
                Ok(Ending::Whole) => return Ok(true),
                // The answer to a request for the rest says how long the whole is.
                Ok(Ending::Unconfirmed) if has_progressed => {}
                Ok(Ending::Unconfirmed) => {
                    return Err(Reason::RepositoryUnavailable.because(
                        "the server names no length, so the download may have been cut short",
                    ));
                }
                Err(failure) => {
                    breaks = if has_progressed { 1 } else { breaks + 1 };
                    let wait = failure
                        .retry_after
                        .unwrap_or(Duration::from_millis(100 << breaks));
                    if !failure.reason.is_passing() || breaks > MOST_BREAKS || wait > LONGEST_WAIT {
                        return Err(failure);
                    }
                    tokio::time::sleep(wait).await;
                }
            }
        }
    }

    /// Goes on from a request for the rest of the file.
    async fn receive_rest(
        &self,
        parts: &mut Parts,
        download: Download,
        open: &impl AsyncFn(Span) -> Result<Option<Download>, Failure>,
        edition: Option<&Edition>,
        connections: &mut Connections,
    ) -> Result<Ending, Failure> {
        let size = match self.receive(parts, download, edition, connections).await? {
            Received::ToItsEnd(ending) => return Ok(ending),
            Received::OnlyTheStart { size } => size,
        };

        let open_the_same = async |span| match open(span).await? {
            Some(range)
                if range.size == Some(size)
                    && edition.is_none_or(|edition| edition.is_continued_by(&range)) =>
            {
                Ok(range)
            }
            _ => Err(changed()),
        };
        let mut ranges = Ranges::new(&open_the_same, parts.length()..size, connections.wanted());
        loop {
            match ranges.next().await {
                Ok(Some(piece)) => self.append(parts, piece, Some(size)).await?,
                Ok(None) => return Ok(Ending::Whole),
                Err(RangeError::Broken(failure)) => return Err(failure),
                // If the fault is not with the ranges, the next plain request meets it too.
                Err(RangeError::Declined(failure)) => {
                    connections.halve();
                    return Err(Failure {
                        reason: Reason::RepositoryUnavailable,
                        ..failure
                    });
                }
            }
        }
    }

    async fn receive(
        &self,
        parts: &mut Parts,
        mut download: Download,
        edition: Option<&Edition>,
        connections: &mut Connections,
    ) -> Result<Received, Failure> {
        let mut next = download.next().await?;
        // A proxy may answer the request for the rest with a page. That must not cost the part that
        // is stored.
        if let Some(piece) = &next
            && download.offset == 0
            && parts.length() > 0
            && !text::is_web_page(&parts.head())
        {
            refuse_web_page("the server", piece)?;
        }
        if edition.is_some_and(|edition| !edition.is_continued_by(&download)) {
            return Err(changed());
        }
        let size = self.size.or(download.size);
        self.check_limit(size.unwrap_or(0))?;

        let stored_before = parts.length();
        let a_change_would_show = edition.is_none_or(|edition| edition.version.is_some());
        let may_use_ranges = download.offers_ranges && a_change_would_show;
        let large_size = download
            .size
            .filter(|whole| Some(*whole) == size && *whole > LARGE_FILE_BYTES);
        let mut position = download.offset;
        while let Some(piece) = next {
            let known = usize::try_from(parts.length().saturating_sub(position))
                .map_or(piece.len(), |known| known.min(piece.len()));
            if edition.is_some()
                && !parts
                    .holds(position, &piece[..known])
                    .map_err(|error| self.cannot_write(&error))?
            {
                return Err(changed());
            }
            position += piece.len() as u64;
            self.check_limit(position)?;
            if self.size.is_some_and(|size| position > size) {
                return Err(Reason::DigestMismatch
                    .because("the server sends more bytes than the manifest says that there are"));
            }
            self.append(parts, piece.slice(known..), size).await?;
            // Reading a little first means that every attempt gets further, however the ranges fare.
            if may_use_ranges
                && connections.wanted() > 1
                && let Some(size) = large_size
                && position >= stored_before + RANGE_BYTES
            {
                return Ok(Received::OnlyTheStart { size });
            }
            let asked_at = Instant::now();
            next = download.next().await?;
            connections.record(next.as_ref().map_or(0, Bytes::len), asked_at.elapsed());
        }
        self.ending(parts, &download, position)
            .map(Received::ToItsEnd)
    }

    async fn append(
        &self,
        parts: &mut Parts,
        piece: Bytes,
        size: Option<u64>,
    ) -> Result<(), Failure> {
        parts
            .append(piece)
            .await
            .map_err(|error| self.cannot_write(&error))?;
        (self.progress)(parts.length(), size);
        Ok(())
    }

    /// What it means that a download has no more bytes after this position.
    fn ending(&self, parts: &Parts, download: &Download, position: u64) -> Result<Ending, Failure> {
        let ended_early = || Reason::RepositoryUnavailable.because("the download ended early");
        if download.size.is_some_and(|size| position < size) {
            return Err(ended_early());
        }
        if download.size.is_some() || download.marks_its_end {
            if position < parts.length() {
                return Err(changed());
            }
            return Ok(Ending::Whole);
        }
        match self.size {
            Some(size) if parts.length() < size => Err(ended_early()),
            Some(_) => Ok(Ending::Whole),
            None if self.digest == Some(&parts.digest()) => Ok(Ending::Whole),
            None => Ok(Ending::Unconfirmed),
        }
    }

    fn complete(&self, parts: &mut Parts, output: &Path) -> Result<Digest, Failure> {
        self.refuse_web_page(parts)?;
        let digest = parts.digest();
        if let Some(expected) = self.digest
            && *expected != digest
        {
            return Err(Reason::DigestMismatch.because(format!(
                "the download has the digest {digest}, not {expected}"
            )));
        }
        let path = match parts.finish() {
            Ok(path) => path,
            Err(UnpackError::Write(error)) => return Err(self.cannot_write(&error)),
            Err(UnpackError::Damaged(error)) => {
                return Err(disk_file::damaged(&error).within("the download"));
            }
            Err(UnpackError::TooLarge) => return Err(too_large()),
        };

        let whole = File::open(path).map_err(|error| self.cannot_write(&error))?;
        let checked = match self.content {
            Content::Disk(format) => disk_file::check_unpacked(&whole, format),
            Content::StoredDisk(format) => disk_file::check_stored(&whole, format),
            Content::Artifact | Content::Blob => Ok(()),
        };
        checked.map_err(|failure| failure.within("the download"))?;
        if let Some(inspect) = self.inspect {
            inspect(&whole).map_err(|failure| failure.within("the download"))?;
        }
        whole
            .sync_all()
            .and_then(|()| fs::rename(path, output))
            .map_err(|error| self.cannot_write(&error))?;
        Ok(digest)
    }

    /// Bytes that have the digest that was asked for are no proxy's page, whatever they look like.
    fn refuse_web_page(&self, parts: &Parts) -> Result<(), Failure> {
        if self.digest == Some(&parts.digest()) {
            return Ok(());
        }
        refuse_web_page("the server", &parts.head())
    }

    fn most_bytes(&self) -> u64 {
        match self.content {
            Content::Artifact => limits::ARTIFACT_BYTES as u64,
            Content::Disk(_) | Content::StoredDisk(_) | Content::Blob => u64::MAX,
        }
    }

    fn check_limit(&self, bytes: u64) -> Result<(), Failure> {
        if bytes > self.most_bytes() {
            return Err(too_large());
        }
        Ok(())
    }

    fn cannot_write(&self, error: &io::Error) -> Failure {
        Failure::file(self.output, error)
    }
}

/// Fetches the first of these paths that there is. With credentials, a bucket may deny what it
/// lacks, so a denial counts only if no path works.
pub async fn first_present<T>(
    paths: &[String],
    fetch: impl AsyncFn(&str) -> Result<Option<T>, Failure>,
) -> Result<Option<T>, Failure> {
    let mut outcome = Ok(None);
    for path in paths {
        match fetch(path).await {
            Ok(None) => {}
            Err(denial) if denial.reason == Reason::Unauthorized => outcome = Err(denial),
            ended => return ended,
        }
    }
    outcome
}

fn changed() -> Failure {
    Reason::DigestMismatch.because("the file changed on the server during the download")
}

fn too_large() -> Failure {
    file::too_large("the download", limits::ARTIFACT_BYTES)
}
