//! A file that is published as it is: a disk, an SBOM or computed measurements.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use super::store::{Staged, Writer};
use crate::api::{Failure, Reason};
use crate::boot::circumstances::Circumstances;
use crate::boot::error::BootError;
use crate::boot::predict::Accept;
use crate::boot::prediction::Prediction;
use crate::format::digest::Digest;
use crate::format::limits;
use crate::image::target::DiskFormat;
use crate::source::{disk_file, file, measure};

pub struct Artifact {
    /// Where it goes in the repository.
    pub path: String,
    /// What the user called it.
    pub source: PathBuf,
    pub digest: Digest,
    /// Held open, so that the file which is copied is the one that was hashed.
    content: File,
}

impl Artifact {
    pub fn disk(path: String, source: &Path) -> Result<Self, Failure> {
        Self::new(path, source, open_for_rereading(source, u64::MAX)?)
    }

    /// Anything but a disk. Readers take such a file only up to a limit.
    pub fn document(path: String, source: &Path) -> Result<Self, Failure> {
        let limit = limits::ARTIFACT_BYTES as u64;
        let content = open_for_rereading(source, limit + 1)?;
        let metadata = content
            .metadata()
            .map_err(|error| Failure::file(source, error))?;
        match metadata.len() {
            0 => Err(Failure::file(source, "it is empty")),
            length if length > limit => {
                Err(file::too_large(source.display(), limits::ARTIFACT_BYTES))
            }
            _ => Self::new(path, source, content),
        }
    }

    fn new(path: String, source: &Path, content: File) -> Result<Self, Failure> {
        let digest = file::copy_hashing(&content, io::sink(), None);
        Ok(Self {
            path,
            source: source.into(),
            digest: digest.map_err(|error| Failure::file(source, error))?,
            content,
        })
    }

    /// The digest may be of another algorithm than ours.
    pub fn has_digest(&self, digest: &Digest) -> Result<bool, Failure> {
        if self.digest == *digest {
            return Ok(true);
        }
        let found = file::copy_hashing(&self.content, io::sink(), Some(digest));
        Ok(found.map_err(|error| Failure::file(&self.source, error))? == *digest)
    }

    /// Refuses what `pull` would.
    pub fn check_is_a_disk(&self, format: Option<DiskFormat>) -> Result<(), Failure> {
        disk_file::check_stored(&self.content, format)
            .map_err(|failure| failure.within(self.source.display()))
    }

    pub fn measure(&self, circumstances: &Circumstances) -> Result<Prediction, BootError> {
        measure::file(&self.content, Accept::OnlyADisk, circumstances)
    }

    /// As much of its start as a document may have.
    pub fn head(&self) -> Result<Vec<u8>, Failure> {
        let mut content = &self.content;
        let mut head = Vec::new();
        content
            .rewind()
            .and_then(|()| {
                content
                    .take(limits::DOCUMENT_BYTES as u64)
                    .read_to_end(&mut head)
            })
            .map_err(|error| Failure::file(&self.source, error))?;
        Ok(head)
    }

    /// Copies it beside its place. Readers see it once the copy is committed.
    pub async fn stage<'a>(&self, writer: &'a Writer<'_>) -> Result<Box<dyn Staged + 'a>, Failure> {
        let copy = writer.lock.stage(&self.path, &self.content).await?;
        if *copy.digest() != self.digest {
            copy.discard().await;
            return Err(Reason::DigestMismatch.because(format!(
                "{} has changed since it was first read; is it still being written?",
                self.source.display()
            )));
        }
        Ok(copy)
    }
}

/// A pipe can be read only once, so up to `most_bytes` of it are kept in a temporary file.
fn open_for_rereading(source: &Path, most_bytes: u64) -> Result<File, Failure> {
    let keep = |pipe: &mut dyn io::Read| {
        let mut kept = tempfile::tempfile()?;
        io::copy(&mut io::Read::take(pipe, most_bytes), &mut kept)?;
        Ok(kept)
    };
    let open = || {
        if source == Path::new("-") {
            return keep(&mut io::stdin());
        }
        let mut file = File::open(source)?;
        if file.metadata()?.is_file() {
            return Ok(file);
        }
        keep(&mut file)
    };
    open().map_err(|error: io::Error| Failure::file(source, error))
}
