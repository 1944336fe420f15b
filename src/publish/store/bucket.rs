//! A repository in a bucket.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::lease::{Attempt, Claimant, Lease};
use super::signed::SignedDocument;
use super::storage::{Lock, Staged, Storage};
use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::image::layout;
use crate::publish::staging_folder::StagingFolder;
use crate::source::bucket::objects::{Expected, Objects, Put};
use crate::source::bucket::upload::Upload;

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

#[async_trait(?Send)]
impl Storage for Bucket {
    fn place(&self, path: &str) -> String {
        format!("{}/{path}", self.objects.url())
            .trim_end_matches('/')
            .into()
    }

    async fn exists(&self) -> Result<bool, Failure> {
        self.objects.has_folder("constellation").await
    }

    async fn has(&self, path: &str) -> Result<bool, Failure> {
        Ok(self.objects.look_at(path).await? != Expected::Nothing)
    }

    async fn read(&self, path: &str) -> Result<Option<Vec<u8>>, Failure> {
        Ok(self
            .objects
            .read(path)
            .await?
            .map(|object| object.body.into()))
    }

    async fn digest(&self, path: &str) -> Result<Digest, Failure> {
        self.objects.digest(path).await?.ok_or_else(|| {
            Reason::RepositoryUnavailable.because(format!("{} is gone", self.place(path)))
        })
    }

    async fn files(&self, folder: &str) -> Result<Vec<String>, Failure> {
        // The rest of a bucket may be large, and have keys that are no paths.
        let folders = if folder.is_empty() {
            layout::top_folders()
        } else {
            vec![folder]
        };
        let mut paths = Vec::new();
        for folder in folders {
            paths.extend(self.objects.list(folder).await?);
        }
        paths.sort();
        paths.retain(|path| !path.split('/').any(|part| part.starts_with('.')));
        Ok(paths)
    }

    /// A bucket has no links, and the parts of a killed upload are no objects.
    async fn files_with_leftovers(&self) -> Result<Vec<String>, Failure> {
        self.files("").await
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

    async fn lock(&self, waiting: &dyn Fn()) -> Result<Box<dyn Lock>, Failure> {
        let downloads = StagingFolder::new()?;
        let mut claimant = Claimant::new(self.objects.clone());
        let mut has_waited = false;
        loop {
            let pause = match claimant.try_to_take().await? {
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
            tokio::time::sleep(pause).await;
        }
    }
}

/// A lease can be lost, as when a laptop sleeps. So it is confirmed just before each change,
/// and before each further attempt at one that has no condition.
struct LockedBucket {
    objects: Arc<Objects>,
    lease: Arc<Lease>,
    downloads: StagingFolder,
}

#[async_trait(?Send)]
impl Lock for LockedBucket {
    /// The object is looked at before the lease is confirmed. If the lease is lost after that, and the
    /// next writer changes the object, this write fails. If this write lands first, the next writer may
    /// not have seen it, so it counts only if the lease is still ours afterwards.
    async fn write(&self, path: &str, bytes: &[u8]) -> Result<(), Failure> {
        let expected = self.objects.look_at(path).await?;
        self.lease.confirm().await?;
        match self
            .objects
            .put(path, Bytes::copy_from_slice(bytes), expected)
            .await?
        {
            Put::Written { .. } => self.lease.confirm().await,
            Put::ConditionFailed => Err(Reason::RepositoryUnavailable.because(format!(
                "somebody else has just written {path}; run this command again"
            ))),
        }
    }

    async fn try_swap(&self, _path: &str, _new: &SignedDocument) -> Result<bool, Failure> {
        Ok(false)
    }

    async fn remove(&self, path: &str) -> Result<(), Failure> {
        let attempt = || async {
            self.lease.confirm().await?;
            self.objects.try_to_delete(path).await
        };
        self.objects.retry().run(attempt).await
    }

    async fn stage(&self, path: &str, content: &File) -> Result<Box<dyn Staged + '_>, Failure> {
        let upload = Upload::send(&self.objects, path, content, PARTS_AT_ONCE).await?;
        Ok(Box::new(PendingUpload {
            bucket: self,
            upload,
        }))
    }

    /// A file is checked whole before any of it is sent.
    fn download_place(&self, path: &str) -> PathBuf {
        self.downloads.path().join(path)
    }

    async fn keep_download(&self, path: &str) -> Result<(), Failure> {
        let place = self.download_place(path);
        let file = File::open(&place).map_err(|error| Failure::file(&place, error))?;
        // The open file stays readable, and takes no room once it is closed.
        std::fs::remove_file(&place).map_err(|error| Failure::file(&place, error))?;
        let upload =
            Upload::send(&self.objects, path, &file, PARTS_AT_ONCE_AFTER_A_DOWNLOAD).await?;
        Box::new(PendingUpload {
            bucket: self,
            upload,
        })
        .commit()
        .await
    }

    /// A bucket has no folders.
    fn remove_empty_folders(&self, _path: &str) {}

    async fn release(&self) {
        self.lease.release().await;
    }
}

/// An object whose parts are all sent.
struct PendingUpload<'a> {
    bucket: &'a LockedBucket,
    upload: Upload<'a>,
}

#[async_trait(?Send)]
impl Staged for PendingUpload<'_> {
    fn digest(&self) -> &Digest {
        &self.upload.digest
    }

    async fn commit(self: Box<Self>) -> Result<(), Failure> {
        let attempt = || async {
            self.bucket.lease.confirm().await?;
            self.upload.try_to_complete().await
        };
        let completed = self.bucket.objects.retry().run(attempt).await;
        if completed.is_err() {
            self.discard().await;
        }
        completed
    }

    async fn discard(self: Box<Self>) {
        self.upload.abort().await;
    }
}
