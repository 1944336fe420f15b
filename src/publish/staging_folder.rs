//! A folder in `TMPDIR`, in which a download rests until it is checked and sent on.

use std::fs::File;
use std::path::Path;

use tempfile::TempDir;

use crate::api::Failure;
use crate::source::file;

const PREFIX: &str = "nodeimage-staging-";

/// It goes when it is dropped. It is locked meanwhile, so that the next command can tell one whose
/// owner was killed.
pub struct StagingFolder {
    folder: TempDir,
    _lock: File,
}

impl StagingFolder {
    pub fn new() -> Result<Self, Failure> {
        let cannot = |error| Failure::file(&std::env::temp_dir(), error);
        loop {
            let folder = TempDir::with_prefix(PREFIX).map_err(cannot)?;
            let opened = File::open(folder.path());
            if let Ok(lock) = &opened {
                // Where the file system has no locks, nothing is removed either.
                lock.lock().ok();
            }
            // Another command may have cleared it before it was locked.
            if folder.path().exists() {
                let lock = opened.map_err(cannot)?;
                return Ok(Self {
                    folder,
                    _lock: lock,
                });
            }
        }
    }

    pub fn clear_leftovers() {
        file::remove_unlocked(&std::env::temp_dir(), PREFIX);
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }
}
