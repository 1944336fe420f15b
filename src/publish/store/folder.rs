//! A repository in a local folder.

use std::cell::Cell;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use async_trait::async_trait;

use super::folder_lock::FolderLock;
use super::signed::SignedDocument;
use super::storage::{Lock, Staged, Storage};
use super::swap;
use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::format::limits;
use crate::source::file::{self, Replacement};

pub struct Folder {
    root: PathBuf,
}

impl Folder {
    /// It need not exist yet.
    pub fn at(root: &Path) -> Result<Self, Failure> {
        if root.to_string_lossy().contains("://") {
            return Err(Reason::InvalidRepository
                .because("only a directory or an s3:// bucket can be listed and written. Work on a directory, and sync that to the server"));
        }
        if root.exists() && !root.is_dir() {
            return Err(Failure::file(root, "it is not a directory"));
        }
        Ok(Self { root: root.into() })
    }
}

#[async_trait(?Send)]
impl Storage for Folder {
    fn place(&self, path: &str) -> String {
        if path.is_empty() {
            return self.root.display().to_string();
        }
        self.root.join(path).display().to_string()
    }

    async fn exists(&self) -> Result<bool, Failure> {
        Ok(self.root.join("constellation").is_dir())
    }

    async fn has(&self, path: &str) -> Result<bool, Failure> {
        Ok(file::kind_of(&self.root.join(path))?.is_some_and(|kind| kind.is_file()))
    }

    async fn read(&self, path: &str) -> Result<Option<Vec<u8>>, Failure> {
        file::read_if_present(&self.root.join(path), limits::DOCUMENT_BYTES)
    }

    async fn digest(&self, path: &str) -> Result<Digest, Failure> {
        file::digest(&self.root.join(path))
    }

    async fn files(&self, folder: &str) -> Result<Vec<String>, Failure> {
        let folder = self.root.join(folder);
        if !file::kind_of(&folder)?.is_some_and(|kind| kind.is_dir()) {
            return Ok(Vec::new());
        }
        let relative = |file: &PathBuf| Some(file.strip_prefix(&self.root).ok()?.to_str()?.into());
        Ok(file::walk(&folder)?.iter().filter_map(relative).collect())
    }

    async fn files_with_leftovers(&self) -> Result<Vec<String>, Failure> {
        let mut files = Vec::new();
        let mut folders = vec![PathBuf::new()];
        while let Some(folder) = folders.pop() {
            let on_disk = self.root.join(&folder);
            let list = || fs::read_dir(&on_disk)?.collect::<io::Result<Vec<_>>>();
            for entry in list().map_err(|error| Failure::file(&on_disk, error))? {
                let is_leftover = file::is_temporary(&entry.path());
                let is_hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
                if is_hidden && !is_leftover {
                    continue;
                }
                let path = folder.join(entry.file_name());
                if !is_leftover && entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    folders.push(path);
                } else if let Some(path) = path.to_str() {
                    files.push(path.into());
                }
            }
        }
        Ok(files)
    }

    fn behind_link(&self, path: &str) -> Vec<String> {
        let link = self.root.join(path);
        if !link.is_symlink() {
            return Vec::new();
        }
        let root = file::route(&self.root).pop().unwrap_or_default();
        let relative = |place: &PathBuf| Some(place.strip_prefix(&root).ok()?.to_str()?.into());
        file::route(&link).iter().filter_map(relative).collect()
    }

    fn check_can_swap(&self, _path: &str) -> Result<(), Failure> {
        Ok(())
    }

    /// Creates the folder if need be.
    async fn lock(&self, waiting: &dyn Fn()) -> Result<Box<dyn Lock>, Failure> {
        let lock = FolderLock::take(&self.root, waiting)
            .map_err(|error| Failure::file(&self.root, error))?;
        Ok(Box::new(LockedFolder {
            root: self.root.clone(),
            lock,
            has_changed: Cell::new(false),
        }))
    }
}

struct LockedFolder {
    root: PathBuf,
    lock: FolderLock,
    has_changed: Cell<bool>,
}

impl LockedFolder {
    /// The path on disk, with its folders made.
    fn prepare(&self, path: &str) -> Result<PathBuf, Failure> {
        let path = self.root.join(path);
        fs::create_dir_all(file::folder_of(&path)).map_err(|error| Failure::file(&path, error))?;
        Ok(path)
    }
}

#[async_trait(?Send)]
impl Lock for LockedFolder {
    async fn write(&self, path: &str, bytes: &[u8]) -> Result<(), Failure> {
        let written = file::replace(&self.prepare(path)?, bytes);
        match written {
            Ok(()) => self.has_changed.set(true),
            Err(_) => self.remove_empty_folders(path),
        }
        written
    }

    async fn try_swap(&self, path: &str, new: &SignedDocument) -> Result<bool, Failure> {
        swap::replace_signed(&self.root.join(path), &new.document, &new.signatures)?;
        self.has_changed.set(true);
        Ok(true)
    }

    /// Removes a file or what a killed command left, and the folders that are empty without it.
    async fn remove(&self, path: &str) -> Result<(), Failure> {
        let file = self.root.join(path);
        let removed = if file::is_temporary(&file) && file.is_dir() {
            fs::remove_dir_all(&file)
        } else {
            fs::remove_file(&file)
        };
        removed.map_err(|error| Failure::file(&file, error))?;
        self.remove_empty_folders(path);
        Ok(())
    }

    async fn stage(&self, path: &str, content: &File) -> Result<Box<dyn Staged + '_>, Failure> {
        let target = self.prepare(path)?;
        let mut copy = Replacement::of(&target)?;
        let digest = file::copy_hashing(content, copy.file.as_file_mut(), None)
            .map_err(|error| Failure::file(&target, error))?;
        Ok(Box::new(StagedFile { copy, digest }))
    }

    fn download_place(&self, path: &str) -> PathBuf {
        self.root.join(path)
    }

    /// It was downloaded into its place.
    async fn keep_download(&self, _path: &str) -> Result<(), Failure> {
        Ok(())
    }

    async fn release(&self) {
        self.lock.release(self.has_changed.get());
    }

    fn remove_empty_folders(&self, path: &str) {
        let folders = Path::new(path)
            .ancestors()
            .skip(1)
            .take_while(|folder| !["", "constellation"].map(Path::new).contains(folder));
        for folder in folders {
            let removed = fs::remove_dir(self.root.join(folder));
            if removed.is_err_and(|error| error.kind() != io::ErrorKind::NotFound) {
                break;
            }
        }
    }
}

struct StagedFile {
    copy: Replacement,
    digest: Digest,
}

#[async_trait(?Send)]
impl Staged for StagedFile {
    fn digest(&self) -> &Digest {
        &self.digest
    }

    async fn commit(self: Box<Self>) -> Result<(), Failure> {
        self.copy.commit()
    }

    /// A replacement removes its file when it is dropped.
    async fn discard(self: Box<Self>) {}
}
