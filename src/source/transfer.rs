//! Downloads a large file in constant memory: resumed after a break, checked, and put in place only
//! when whole.
//!
//! The bytes as stored go to a hidden file beside the output, which a later run picks up from. They
//! are hashed and unpacked as they come.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;

use super::download::Download;
use super::file;
use super::unpack::{Compression, SparseWriter, UnpackError, Unpacker};
use crate::api::{Failure, Reason};
use crate::image::digest::{Digest, Hasher};
use crate::image::disk;
use crate::image::target::DiskFormat;

/// Breaks in a row, with no progress between them.
const MOST_BREAKS: u32 = 4;

pub struct Transfer<'a> {
    pub output: &'a Path,
    /// Whether the output's folders are made, once it is known that there is something to put
    /// there.
    pub create_folders: bool,
    /// Of the bytes as stored.
    pub digest: Option<&'a Digest>,
    pub size: Option<u64>,
    /// If set, the download is a disk: it is unpacked, and must have this format if one is
    /// promised.
    pub disk: Option<Promise>,
    /// Told how many bytes there are so far, and of how many.
    pub progress: &'a dyn Fn(u64, Option<u64>),
}

#[derive(Clone, Copy)]
pub struct Promise(pub Option<DiskFormat>);

impl Transfer<'_> {
    /// `open` starts the download at an offset. Returns the digest of the stored bytes, or `None`
    /// if there is no such file.
    pub async fn run(
        &self,
        open: impl AsyncFn(u64) -> Result<Option<Download>, Failure>,
    ) -> Result<Option<Digest>, Failure> {
        if fs::metadata(self.output).is_ok_and(|old| !old.is_file()) {
            return Err(Failure::file(self.output, "it is not a regular file"));
        }
        // Without a digest, only the server's own mark of the file's version says whether an
        // earlier part is of this file.
        let mut first = None;
        let identity = if let Some(digest) = self.digest {
            digest.to_string()
        } else {
            let Some(download) = open(0).await? else {
                return Ok(None);
            };
            let download = first.insert(download);
            download.version.as_ref().map_or_else(
                || fastrand::u64(..).to_string(),
                |version| format!("{version} {:?}", download.size),
            )
        };
        let mut parts =
            Parts::open(self, &identity).map_err(|error| Failure::file(self.output, error))?;
        let outcome = async {
            if !self.fill(&mut parts, first, open).await? {
                return Ok(None);
            }
            parts.complete(self).map(Some)
        }
        .await;
        let resumable = outcome
            .as_ref()
            .is_err_and(|failure: &Failure| failure.reason.is_passing())
            && parts.stored.length > 0;
        parts.clean_up(resumable);
        outcome
    }

    async fn fill(
        &self,
        parts: &mut Parts,
        mut first: Option<Download>,
        open: impl AsyncFn(u64) -> Result<Option<Download>, Failure>,
    ) -> Result<bool, Failure> {
        parts
            .replay()
            .await
            .map_err(|error| Failure::file(self.output, error))?;
        let version = first.as_ref().map(|first| first.version.clone());
        let mut breaks = 0;
        loop {
            let before = parts.stored.length;
            let attempt = async {
                let opened = match first.take() {
                    Some(download) if before == 0 => Some(download),
                    // One byte back, since a server refuses a range that starts at the very end.
                    _ => open(before.saturating_sub(1)).await?,
                };
                let Some(download) = opened else {
                    return Ok(false);
                };
                if version
                    .as_ref()
                    .is_some_and(|version| *version != download.version)
                {
                    return Err(Reason::DigestMismatch
                        .because("the file changed on the server during the download"));
                }
                self.receive(parts, download).await.map(|()| true)
            };
            let failure = match attempt.await {
                Err(failure) if failure.reason.is_passing() => failure,
                outcome => return outcome,
            };
            breaks = if parts.stored.length > before {
                1
            } else {
                breaks + 1
            };
            if breaks > MOST_BREAKS
                || failure
                    .retry_after
                    .is_some_and(|wait| wait > Duration::from_mins(1))
            {
                return Err(failure);
            }
            tokio::time::sleep(
                failure
                    .retry_after
                    .unwrap_or(Duration::from_millis(100 << breaks)),
            )
            .await;
        }
    }

    async fn receive(&self, parts: &mut Parts, mut download: Download) -> Result<(), Failure> {
        let size = self.size.or(download.size);
        let mut position = download.offset;
        while let Some(piece) = download.next().await? {
            let known = usize::try_from(parts.stored.length.saturating_sub(position))
                .unwrap_or(usize::MAX)
                .min(piece.len());
            position += piece.len() as u64;
            if self.size.is_some_and(|size| position > size) {
                return Err(Reason::DigestMismatch
                    .because("the server sends more bytes than the manifest says that there are"));
            }
            let new = piece.slice(known..);
            parts
                .stored
                .write(&new)
                .map_err(|error| Failure::file(self.output, error))?;
            parts
                .absorb(new)
                .await
                .map_err(|error| Failure::file(self.output, error))?;
            (self.progress)(parts.stored.length, size);
        }
        if download.size.is_some_and(|size| position < size) {
            return Err(Reason::RepositoryUnavailable.because("the download ended early"));
        }
        Ok(())
    }
}

/// The hidden files of one download, and what has been made of its bytes so far.
struct Parts {
    stored: SparseWriter,
    stored_path: PathBuf,
    unpacked_path: PathBuf,
    hasher: Option<Hasher>,
    /// The first bytes, until there are enough to tell the compression.
    undecided: Option<Vec<u8>>,
    unpacker: Option<Unpacker>,
}

impl Parts {
    fn open(transfer: &Transfer, identity: &str) -> io::Result<Self> {
        let folder = file::folder_of(transfer.output);
        let name = transfer.output.file_name().unwrap_or_default();
        if transfer.create_folders {
            fs::create_dir_all(folder)?;
        }
        let short = |bytes: &[u8]| Digest::sha256(bytes).hex()[..12].to_owned();
        let family = format!("{}{}-", file::TEMPORARY, short(name.as_encoded_bytes()));
        let stored_path = folder.join(format!("{family}{}", short(identity.as_bytes())));
        let stored = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(&stored_path)?;
        stored
            .try_lock()
            .map_err(|_| io::Error::other("another download to this file is running"))?;
        // Parts of what an earlier run wanted under this name would stay for ever.
        for stale in fs::read_dir(folder)?
            .flatten()
            .filter(|entry| entry.file_name().to_string_lossy().starts_with(&family))
        {
            if File::open(stale.path()).is_ok_and(|file| file.try_lock().is_ok()) {
                fs::remove_file(stale.path())?;
            }
        }
        Ok(Self {
            stored: SparseWriter {
                length: stored.metadata()?.len(),
                file: stored,
            },
            unpacked_path: file::suffixed(&stored_path, "-unpacked"),
            stored_path,
            hasher: Some(Hasher::like(transfer.digest)),
            undecided: transfer.disk.map(|_| Vec::new()),
            unpacker: None,
        })
    }

    async fn replay(&mut self) -> io::Result<()> {
        const PIECE: u32 = 1 << 20;
        for offset in (0..self.stored.length).step_by(PIECE as usize) {
            let mut piece = vec![
                0;
                u32::try_from(self.stored.length - offset)
                    .unwrap_or(PIECE)
                    .min(PIECE) as usize
            ];
            self.stored.file.read_exact_at(&mut piece, offset)?;
            self.absorb(piece.into()).await?;
        }
        Ok(())
    }

    async fn absorb(&mut self, mut piece: Bytes) -> io::Result<()> {
        if let Some(hasher) = &mut self.hasher {
            hasher.update(&piece);
        }
        if let Some(head) = &mut self.undecided {
            head.extend_from_slice(&piece);
        }
        if let Some(head) = self
            .undecided
            .take_if(|head| head.len() >= Compression::MAGIC_BYTES)
            && let Some(compression) = Compression::of(&head)
        {
            let unpacked = File::create(&self.unpacked_path)?;
            unpacked.lock()?;
            self.unpacker = Some(Unpacker::start(compression, unpacked));
            piece = head.into();
        }
        if let Some(unpacker) = &self.unpacker {
            unpacker.feed(piece).await;
        }
        Ok(())
    }

    fn complete(&mut self, transfer: &Transfer) -> Result<Digest, Failure> {
        let cannot = |error| Failure::file(transfer.output, error);
        let digest = self
            .hasher
            .take()
            .unwrap_or_else(|| Hasher::like(None))
            .finish();
        let unpacked = self.unpacker.take().map(Unpacker::finish);
        if let Some(expected) = transfer.digest.filter(|expected| **expected != digest) {
            return Err(Reason::DigestMismatch.because(format!(
                "the download has the digest {digest}, not {expected}"
            )));
        }
        let path = match unpacked {
            None => self
                .stored
                .finish()
                .map(|()| &self.stored_path)
                .map_err(cannot)?,
            Some(Ok(())) => &self.unpacked_path,
            Some(Err(UnpackError::Write(error))) => return Err(cannot(error)),
            Some(Err(UnpackError::Damaged(error))) => {
                return Err(Reason::MalformedDocument
                    .because(format!("the disk cannot be unpacked: {error}")));
            }
        };
        let whole = File::open(path).map_err(cannot)?;
        if let Some(Promise(format)) = transfer.disk {
            let mut head = [0; disk::HEAD_BYTES];
            let read = whole.read_at(&mut head, 0).map_err(cannot)?;
            disk::check(&head[..read], format)?;
        }
        whole
            .sync_all()
            .and_then(|()| fs::rename(path, transfer.output))
            .map_err(cannot)?;
        Ok(digest)
    }

    fn clean_up(self, keep_stored: bool) {
        self.unpacker.map(Unpacker::finish);
        fs::remove_file(&self.unpacked_path).ok();
        if keep_stored {
            self.stored.finish().ok();
        } else {
            fs::remove_file(&self.stored_path).ok();
        }
    }
}
