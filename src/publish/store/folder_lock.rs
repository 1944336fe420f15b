//! Makes the writers of a folder take turns, and clears up after one that was killed or refused.
//!
//! The kernel takes the lock back when a process ends, however it ends. The lock file is empty while it
//! is free, so a writer that finds something in it knows that the last one was killed.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::storage::LOCK_FILE;
use crate::source::{file, is_resumable_download};

pub struct FolderLock {
    file: File,
    root: PathBuf,
    /// The folders that did not exist before, from `constellation/` upwards.
    new_folders: Vec<PathBuf>,
    /// Whether no writer before this one has left anything.
    is_the_first: bool,
}

impl FolderLock {
    /// Creates the folder if need be. `waiting` is called if another writer must finish first.
    pub fn take(root: &Path, waiting: &dyn Fn()) -> io::Result<Self> {
        let images = root.join("constellation");
        let path = root.join(LOCK_FILE);
        let is_new = |folder: &&Path| !folder.as_os_str().is_empty() && !folder.exists();
        loop {
            let mut new_folders: Vec<PathBuf> = images
                .ancestors()
                .take_while(is_new)
                .map(Into::into)
                .collect();
            let mut is_the_first = !path.exists();
            fs::create_dir_all(root)?;
            let mut file = match File::options().append(true).create(true).open(&path) {
                // A writer that was refused has just taken the folder away.
                Err(_) if !root.exists() => continue,
                opened => opened?,
            };
            if file.try_lock().is_err() {
                waiting();
                file.lock()?;
            }
            // The writer that was waited for may have removed the file.
            if !is_at(&file, &path)? {
                continue;
            }

            if file.metadata()?.len() > 0 {
                clear_leftovers(&images);
                if fs::remove_dir(&images).is_ok() {
                    new_folders.push(images.clone());
                    is_the_first = true;
                }
            } else {
                // A full disk must not stop a prune.
                file.write_all(b"nodeimage\n").ok();
            }
            fs::create_dir_all(&images)?;
            return Ok(Self {
                file,
                root: root.into(),
                new_folders,
                is_the_first,
            });
        }
    }

    /// A first writer that has changed nothing leaves nothing. Otherwise the file stays, since earlier
    /// releases do not notice when the file that they wait for is removed.
    pub fn release(&self, has_changed_anything: bool) {
        self.file.set_len(0).ok();
        if self.is_the_first && !has_changed_anything {
            fs::remove_file(self.root.join(LOCK_FILE)).ok();
            for folder in &self.new_folders {
                fs::remove_dir(folder).ok();
            }
        }
        self.file.unlock().ok();
    }
}

fn is_at(file: &File, path: &Path) -> io::Result<bool> {
    match fs::metadata(path) {
        Ok(found) => Ok(found.ino() == file.metadata()?.ino()),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error),
    }
}

/// Removes half-written files, and the folders below this one that hold nothing else. No link is
/// followed, and a download stays for the run that resumes it.
fn clear_leftovers(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let path = entry.path();
        let is_folder = entry.file_type().is_ok_and(|kind| kind.is_dir());
        let is_hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
        if file::is_temporary(&path) && is_folder {
            fs::remove_dir_all(&path).ok();
        } else if file::is_temporary(&path) && !is_resumable_download(&path) {
            fs::remove_file(&path).ok();
        } else if is_folder && !is_hidden {
            clear_leftovers(&path);
            fs::remove_dir(&path).ok();
        }
    }
}
