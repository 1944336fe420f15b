//! Downloads a large file in constant memory: resumed after a break, checked, and put in place only
//! when whole.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use super::connections::Connections;
use super::download::{Download, Edition};
use super::http::{FetchError, refuse_web_page};
use super::parts::Parts;
use super::receiver::{Receiver, too_large};
use super::unpack::UnpackError;
use super::{Retry, Span, disk_file, file};
use crate::api::{Failure, Reason};
use crate::format::digest::{Digest, Hasher};
use crate::format::{limits, text};
use crate::image::disk;
use crate::image::target::DiskFormat;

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
    pub retry: Retry,
    /// Told how many bytes there are so far, and of how many.
    pub progress: &'a dyn Fn(u64, Option<u64>),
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
            let attempt = || async { open(Span::WHOLE).await.map_err(FetchError::by_reason) };
            let Some(download) = self.retry.run(attempt).await? else {
                return Ok(None);
            };
            Edition::of(first.insert(download)).identity()
        };

        let output = file::behind_links(self.output);
        let mut parts = self
            .open_parts(&output, &identity, first.as_ref())
            .map_err(|error| self.cannot_write(&error))?;
        let edition = first.as_ref().map(Edition::of);
        let mut receiver = Receiver {
            open: &open,
            parts: &mut parts,
            edition: edition.as_ref(),
            digest: self.digest,
            size: self.size,
            most_bytes: self.most_bytes(),
            output: self.output,
            progress: self.progress,
            connections: Connections::new(),
            retry: self.retry,
        };
        let outcome = match receiver.fill(first).await {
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
        // Another place may have the file that this one lacks or denies.
        let may_be_resumed = match &outcome {
            Ok(Some(_)) => false,
            Ok(None) => true,
            Err(failure) => failure.reason.is_transient() || failure.reason == Reason::Unauthorized,
        };
        if may_be_resumed && parts.length() > 0 {
            parts.keep_for_a_later_run();
        } else {
            parts.remove();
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
        self.check_content(&whole)
            .map_err(|failure| failure.within("the download"))?;
        if let Some(inspect) = self.inspect {
            inspect(&whole).map_err(|failure| failure.within("the download"))?;
        }
        whole
            .sync_all()
            .and_then(|()| fs::rename(path, output))
            .map_err(|error| self.cannot_write(&error))?;
        Ok(digest)
    }

    fn check_content(&self, whole: &File) -> Result<(), Failure> {
        let (ends, format) = match self.content {
            Content::Disk(format) => (
                disk_file::ends_of(whole).map_err(disk_file::unreadable)?,
                format,
            ),
            Content::StoredDisk(format) => (disk_file::ends_when_unpacked(whole)?, format),
            Content::Artifact => return check_is_no_message(whole),
            Content::Blob => return Ok(()),
        };
        if disk::check(&ends, format)? == DiskFormat::Raw && self.digest.is_none() {
            disk::check_is_no_message(&ends.head)?;
        }
        Ok(())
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

    fn cannot_write(&self, error: &io::Error) -> Failure {
        Failure::file(self.output, error)
    }
}

/// A repository may hold an SBOM in another format than its name says, but none of those is this short.
fn check_is_no_message(artifact: &File) -> Result<(), Failure> {
    let head = disk_file::ends_of(artifact)
        .map_err(disk_file::unreadable)?
        .head;
    let starts_as_json =
        text::decode(&head).is_ok_and(|start| text::trim(&start).starts_with(['{', '[']));
    if head.len() < disk::END_BYTES && !starts_as_json {
        return Err(Reason::DocumentMismatch.because("it is a short text, and no JSON"));
    }
    Ok(())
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
