//! A repository in a bucket.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use tempfile::TempDir;

use super::background::wait;
use super::lease::{Attempt, Claimant, Lease};
use super::signed::SignedDocument;
use super::storage::{Lock, Staged, Storage};
use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::image::layout;
use crate::source::bucket::objects::{Expected, Objects, Put, Upload};

const PARTS_AT_ONCE: usize = 4;
/// The process still holds the memory that the download's ranges took, and must stay under 48 MiB.
const PARTS_AT_ONCE_AFTER_A_DOWNLOAD: usize = 1;

/// Whether readers may find a document beside another one's signature for a moment. A bucket cannot
/// replace two objects at once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Gap {
    Refused,
    Allowed,
}

pub struct Bucket {
    pub objects: Arc<Objects>,
    pub gap: Gap,
}

impl Storage for Bucket {
    fn place(&self, path: &str) -> String {
        format!("{}/{path}", self.objects.url())
            .trim_end_matches('/')
            .into()
    }

    fn exists(&self) -> Result<bool, Failure> {
        wait(self.objects.has_folder("constellation"))
    }

    fn has(&self, path: &str) -> Result<bool, Failure> {
        Ok(wait(self.objects.look_at(path))? != Expected::Nothing)
    }

    fn read(&self, path: &str) -> Result<Option<Vec<u8>>, Failure> {
        Ok(wait(self.objects.read(path))?.map(|object| object.body.into()))
    }

    fn digest(&self, path: &str) -> Result<Digest, Failure> {
        wait(self.objects.digest(path))
    }

    fn files(&self, folder: &str) -> Result<Vec<String>, Failure> {
        // The rest of a bucket may be large, and have keys that are no paths.
        let folders = if folder.is_empty() {
            layout::top_folders()
        } else {
            vec![folder]
        };
        let mut paths = Vec::new();
        for folder in folders {
            paths.extend(wait(self.objects.list(folder))?);
        }
        paths.sort();
        paths.retain(|path| !path.split('/').any(|part| part.starts_with('.')));
        Ok(paths)
    }

    /// A bucket has no links, and the parts of a killed upload are no objects.
    fn files_with_leftovers(&self) -> Result<Vec<String>, Failure> {
        self.files("")
    }

    fn behind_link(&self, _path: &str) -> Vec<String> {
        Vec::new()
    }

    fn check_can_swap(&self, path: &str) -> Result<(), Failure> {
        if self.gap == Gap::Allowed {
            return Ok(());
        }
        Err(Reason::AlreadyPublished.because(format!(
            "{path} is signed, and a bucket cannot replace it and its signature at one instant. Readers would refuse \
             it in between, and for longer if this command were killed there. To accept that, add --allow-gap"
        )))
    }

    fn lock(&self, waiting: &dyn Fn()) -> Result<Box<dyn Lock>, Failure> {
        let downloads = TempDir::with_prefix("nodeimage-")
            .map_err(|error| Failure::file(&std::env::temp_dir(), error))?;
        let mut claimant = Claimant::new(self.objects.clone());
        let mut has_waited = false;
        loop {
            let pause = match wait(claimant.try_to_take())? {
                Attempt::Wait(pause) => pause,
                Attempt::Taken(lease) => {
                    return Ok(Box::new(LockedBucket {
                        objects: self.objects.clone(),
                        lease,
                        downloads,
                    }));
                }
            };
            if !has_waited {
                waiting();
                has_waited = true;
            }
            std::thread::sleep(pause);
        }
    }
}

/// A lease can be lost, as when a laptop sleeps. So it is confirmed just before each change.
struct LockedBucket {
    objects: Arc<Objects>,
    lease: Arc<Lease>,
    downloads: TempDir,
}

impl Drop for LockedBucket {
    fn drop(&mut self) {
        let release = async {
            self.lease.release().await;
            Ok(())
        };
        wait(release).ok();
    }
}

impl Lock for LockedBucket {
    /// The object is looked at before the lease is confirmed. If the lease is lost after that, and the
    /// next writer changes the object, this write fails. If this write lands first, the next writer may
    /// not have seen it, so it counts only if the lease is still ours afterwards.
    fn write(&self, path: &str, bytes: &[u8]) -> Result<(), Failure> {
        let expected = wait(self.objects.look_at(path))?;
        wait(self.lease.confirm())?;
        match wait(
            self.objects
                .put(path, Bytes::copy_from_slice(bytes), expected),
        )? {
            Put::Written { .. } => wait(self.lease.confirm()),
            Put::ConditionFailed => Err(Reason::RepositoryUnavailable.because(format!(
                "somebody else has just written {path}; run this command again"
            ))),
        }
    }

    fn try_swap(&self, _path: &str, _new: &SignedDocument) -> Result<bool, Failure> {
        Ok(false)
    }

    fn remove(&self, path: &str) -> Result<(), Failure> {
        wait(self.lease.confirm())?;
        wait(self.objects.delete(path))
    }

    fn stage(&self, path: &str, content: &File) -> Result<Staged<'_>, Failure> {
        let pending = PendingUpload::send(self, path, content, PARTS_AT_ONCE)?;
        let digest = pending.upload.digest.clone();
        Ok(Staged {
            digest,
            commit: Box::new(|| pending.complete()),
        })
    }

    /// A file is checked whole before any of it is sent.
    fn download_place(&self, path: &str) -> PathBuf {
        self.downloads.path().join(path)
    }

    fn keep_download(&self, path: &str) -> Result<(), Failure> {
        let place = self.download_place(path);
        let file = File::open(&place).map_err(|error| Failure::file(&place, error))?;
        // The open file stays readable, and takes no room once it is closed.
        std::fs::remove_file(&place).map_err(|error| Failure::file(&place, error))?;
        PendingUpload::send(self, path, &file, PARTS_AT_ONCE_AFTER_A_DOWNLOAD)?.complete()
    }

    /// A bucket has no folders.
    fn remove_empty_folders(&self, _path: &str) {}
}

/// Its parts are removed if it is dropped before it is completed.
struct PendingUpload<'a> {
    bucket: &'a LockedBucket,
    upload: Upload,
    is_completed: bool,
}

impl<'a> PendingUpload<'a> {
    fn send(
        bucket: &'a LockedBucket,
        path: &str,
        content: &File,
        parts_at_once: usize,
    ) -> Result<Self, Failure> {
        Ok(Self {
            upload: wait(bucket.objects.upload(path, content, parts_at_once))?,
            bucket,
            is_completed: false,
        })
    }

    fn complete(mut self) -> Result<(), Failure> {
        wait(self.bucket.lease.confirm())?;
        wait(self.bucket.objects.complete(&mut self.upload))?;
        self.is_completed = true;
        Ok(())
    }
}

impl Drop for PendingUpload<'_> {
    fn drop(&mut self) {
        if !self.is_completed {
            wait(self.bucket.objects.abort(&mut self.upload)).ok();
        }
    }
}
