//! The hidden files of one download, and what has been made of its bytes so far.
//!
//! The bytes as stored go to a hidden file beside the output, which a later run picks up from. They
//! are hashed and unpacked as they come.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::unpack::{Compression, SparseWriter, UnpackError, Unpacker};
use super::{disk_file, file};
use crate::format::digest::{Digest, Hasher};

const REPLAYED_AT_ONCE: usize = 1 << 20;

enum Unpacking {
    /// Until there are enough bytes to tell the compression.
    Undecided {
        head: Vec<u8>,
        most_bytes: u64,
    },
    Running(Unpacker),
    No,
}

pub struct Parts {
    stored: SparseWriter,
    stored_path: PathBuf,
    unpacked_path: PathBuf,
    hasher: Hasher,
    unpacking: Unpacking,
}

impl Parts {
    /// `identity` tells this file from another that was once wanted at the same output.
    pub fn open(output: &Path, identity: &str, hasher: Hasher) -> io::Result<Self> {
        let folder = file::folder_of(output);
        let family = file::temporary_family(output);
        let id = file::short_hash(identity.as_bytes());
        let stored_path = folder.join(format!("{family}{id}"));
        let stored = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(&stored_path)?;
        stored
            .try_lock()
            .map_err(|_| io::Error::other("another download to this file is running"))?;
        file::remove_unlocked(folder, &family);
        Ok(Self {
            stored: SparseWriter {
                length: stored.metadata()?.len(),
                file: stored,
            },
            unpacked_path: file::suffixed(&stored_path, "-unpacked"),
            stored_path,
            hasher,
            unpacking: Unpacking::No,
        })
    }

    /// Has the bytes unpacked, if they turn out to be packed.
    pub fn unpack_up_to(&mut self, most_bytes: u64) {
        self.unpacking = Unpacking::Undecided {
            head: Vec::new(),
            most_bytes,
        };
    }

    pub fn length(&self) -> u64 {
        self.stored.length
    }

    /// Of the bytes so far.
    pub fn digest(&self) -> Digest {
        self.hasher.clone().finish()
    }

    /// The first of the bytes as stored.
    pub fn head(&self) -> Vec<u8> {
        disk_file::ends_of(&self.stored.file)
            .unwrap_or_default()
            .head
    }

    /// Whether these are the bytes that are stored at this position.
    pub fn holds(&self, position: u64, bytes: &[u8]) -> io::Result<bool> {
        if bytes.is_empty() {
            return Ok(true);
        }
        self.stored.finish()?;
        let mut stored = vec![0; bytes.len()];
        self.stored.file.read_exact_at(&mut stored, position)?;
        Ok(stored == bytes)
    }

    /// Hashes and unpacks what an earlier run has stored.
    pub async fn replay(&mut self) -> io::Result<()> {
        for offset in (0..self.stored.length).step_by(REPLAYED_AT_ONCE) {
            let left = usize::try_from(self.stored.length - offset).unwrap_or(usize::MAX);
            let mut piece = vec![0; left.min(REPLAYED_AT_ONCE)];
            self.stored.file.read_exact_at(&mut piece, offset)?;
            self.absorb(piece.into()).await?;
        }
        Ok(())
    }

    pub async fn append(&mut self, piece: Bytes) -> io::Result<()> {
        self.stored.write(&piece)?;
        self.absorb(piece).await
    }

    async fn absorb(&mut self, piece: Bytes) -> io::Result<()> {
        self.hasher.update(&piece);
        match &mut self.unpacking {
            Unpacking::No => {}
            Unpacking::Running(unpacker) => unpacker.feed(piece).await,
            Unpacking::Undecided { head, most_bytes } => {
                head.extend_from_slice(&piece);
                if let Some(compression) = Compression::of(head) {
                    let file = File::create(&self.unpacked_path)?;
                    file.lock()?;
                    let unpacker = Unpacker::start(compression, file, *most_bytes);
                    unpacker.feed(std::mem::take(head).into()).await;
                    self.unpacking = Unpacking::Running(unpacker);
                } else if head.len() >= Compression::MAGIC_BYTES {
                    self.unpacking = Unpacking::No;
                }
            }
        }
        Ok(())
    }

    /// The hidden file that holds the result.
    pub fn finish(&mut self) -> Result<&Path, UnpackError> {
        if let Unpacking::Running(unpacker) = std::mem::replace(&mut self.unpacking, Unpacking::No)
        {
            unpacker.finish()?;
            return Ok(&self.unpacked_path);
        }
        self.stored.finish().map_err(UnpackError::Write)?;
        Ok(&self.stored_path)
    }

    pub fn keep_for_a_later_run(mut self) {
        self.remove_unpacked();
        self.stored.finish().ok();
    }

    pub fn remove(mut self) {
        self.remove_unpacked();
        fs::remove_file(&self.stored_path).ok();
    }

    fn remove_unpacked(&mut self) {
        self.finish().ok();
        fs::remove_file(&self.unpacked_path).ok();
    }
}

/// Whether a file is the stored bytes of a download.
pub fn is_resumable_download(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let hashes = name
        .strip_prefix(file::TEMPORARY)
        .and_then(|rest| rest.split_once('-'));
    hashes.is_some_and(|(_, id)| id.bytes().all(|digit| digit.is_ascii_hexdigit()))
}
