//! A repository as a publisher sees it: read by path, and written under a lock.

mod bucket;
mod folder;
mod folder_lock;
mod lease;
mod signed;
mod storage;
mod swap;

use std::collections::BTreeMap;
use std::ops::Deref;
use std::path::Path;

use self::bucket::Bucket;
pub use self::bucket::Gap;
use self::folder::Folder;
pub use self::signed::{SignatureFile, SignedDocument};
pub use self::storage::Staged;
use self::storage::{Lock, Storage};
use super::staging_folder::StagingFolder;
use crate::api::{Failure, Reason};
use crate::image::layout::{self, SIGNATURE_SUFFIXES};
use crate::image::name::ImageName;
use crate::source::bucket::objects::Objects;

pub struct Store(Box<dyn Storage>);

impl Deref for Store {
    type Target = dyn Storage;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

pub fn pretty(value: &serde_json::Value) -> Vec<u8> {
    format!("{value:#}\n").into_bytes()
}

/// The image that a file or a folder belongs to.
fn image_at(path: &str) -> Option<ImageName> {
    layout::image_of(path).or_else(|| layout::image_of(&format!("{path}/file")))
}

fn by_image(
    paths: Vec<String>,
    image_of: fn(&str) -> Option<ImageName>,
) -> BTreeMap<ImageName, Vec<String>> {
    let mut images = BTreeMap::<_, Vec<_>>::new();
    for path in paths {
        if let Some(name) = image_of(&path) {
            images.entry(name).or_default().push(path);
        }
    }
    images
}

impl Store {
    /// The folder need not exist yet.
    pub fn in_folder(root: &Path) -> Result<Self, Failure> {
        Ok(Self(Box::new(Folder::at(root)?)))
    }

    pub fn in_bucket(objects: Objects, gap: Gap) -> Self {
        Self(Box::new(Bucket {
            objects: objects.into(),
            gap,
        }))
    }

    pub async fn check_exists(&self) -> Result<(), Failure> {
        if !self.exists().await? {
            return Err(Reason::RepositoryNotFound
                .because(format!("{} holds no constellation/ folder", self.place(""))));
        }
        Ok(())
    }

    /// A file that cannot be read does not hold them.
    pub async fn holds(&self, path: &str, bytes: &[u8]) -> Result<bool, Failure> {
        match self.read(path).await {
            Ok(found) => Ok(found.as_deref() == Some(bytes)),
            Err(failure) if failure.reason.is_transient() => Err(failure),
            Err(_) => Ok(false),
        }
    }

    pub async fn signatures(&self, path: &str) -> Result<Vec<SignatureFile>, Failure> {
        let mut signatures = Vec::new();
        for suffix in SIGNATURE_SUFFIXES {
            if let Some(file) = self.read(&format!("{path}{suffix}")).await? {
                signatures.push((suffix, file));
            }
        }
        Ok(signatures)
    }

    pub async fn read_signed(&self, path: &str) -> Result<Option<SignedDocument>, Failure> {
        let document = self.read(path).await?;
        // Also without a document, so that one which cannot be read is found before anything is
        // written.
        let signatures = self.signatures(path).await?;
        Ok(document.map(|document| SignedDocument {
            document,
            signatures,
        }))
    }

    /// Finds out, before anything is written, whether writing this is safe for readers.
    pub async fn check_can_write_signed(
        &self,
        path: &str,
        new: &SignedDocument,
    ) -> Result<(), Failure> {
        match self.read_signed(path).await? {
            Some(old) if old.is_signed() && old.document != new.document => {
                self.check_can_swap(path)
            }
            _ => Ok(()),
        }
    }

    /// Every image with its files, by stream and then from old to new.
    pub async fn images(&self) -> Result<BTreeMap<ImageName, Vec<String>>, Failure> {
        Ok(by_image(self.files("").await?, layout::image_of))
    }

    /// The same with all else that belongs to an image.
    pub async fn images_with_leftovers(&self) -> Result<BTreeMap<ImageName, Vec<String>>, Failure> {
        Ok(by_image(self.files_with_leftovers().await?, image_at))
    }

    /// The images whose files or folders a link leads to, or through.
    pub fn images_behind(&self, path: &str) -> Vec<ImageName> {
        let route = self.behind_link(path);
        route.iter().filter_map(|place| image_at(place)).collect()
    }

    pub async fn first_present(
        &self,
        paths: impl IntoIterator<Item = String>,
    ) -> Result<Option<String>, Failure> {
        for path in paths {
            if self.has(&path).await? {
                return Ok(Some(path));
            }
        }
        Ok(None)
    }

    /// The path of the lookup table that a reader would find.
    pub async fn table_path(&self, name: &ImageName) -> Result<Option<String>, Failure> {
        self.first_present(layout::tables(name)).await
    }
}

impl Store {
    /// Does some work under the store's lock. `waiting` is called if another writer must finish first.
    pub async fn with_lock<T>(
        &self,
        waiting: &dyn Fn(),
        work: impl AsyncFnOnce(&Writer) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        StagingFolder::clear_leftovers();
        let writer = Writer {
            store: self,
            lock: self.lock(waiting).await?,
        };
        let outcome = work(&writer).await;
        writer.lock.release().await;
        outcome
    }
}

/// A store, with the right to write it.
pub struct Writer<'a> {
    pub store: &'a Store,
    pub lock: Box<dyn Lock>,
}
