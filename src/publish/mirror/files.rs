//! Copies an image's large files: its raw images, SBOMs and computed measurements.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use futures::StreamExt;
use url::Url;

use super::verified::Verified;
use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::image::layout;
use crate::image::name::ImageName;
use crate::image::table::{Entry, format_at};
use crate::image::target::Csp;
use crate::oci::url::OciUrl;
use crate::publish::store::Writer;
use crate::source::http::FetchError;
use crate::source::transfer::{Content, Transfer, first_present};
use crate::source::{Source, Span};

/// A server cannot be asked which formats it has.
pub const SBOM_FORMATS: [&str; 3] = ["spdx", "cyclonedx", "syft"];
const FILES_AT_ONCE: usize = 8;

/// The raw image of a table's entry.
pub struct RawImage<'a> {
    pub entry: &'a Entry,
    pub origin: Origin,
    digest: Option<&'a Digest>,
    /// Where a repository may have this disk.
    paths: Vec<String>,
}

pub enum Origin {
    /// The reference is its URL, and `path` its place in the copy.
    Url { url: Url, path: String },
    /// The reference names a cloud image. The source may have the disk all the same.
    Repository,
}

/// Those of these clouds, each once. Nothing is fetched yet.
pub fn raw_images<'a>(
    name: &ImageName,
    image: &'a Verified,
    clouds: &[Csp],
    warn: &dyn Fn(&str),
) -> Vec<RawImage<'a>> {
    let mut images = Vec::new();
    let mut looked_for = BTreeSet::new();
    let mut urls_by_path = BTreeMap::new();
    for entry in &image.table.entries {
        if !clouds.contains(&entry.platform.csp) || OciUrl::is_meant(&entry.reference) {
            continue;
        }
        let paths = layout::disk_files(name, entry.platform, layout::RAW_IMAGE);
        let origin = match entry.download_url() {
            Some(url) => {
                let named = paths
                    .iter()
                    .find(|path| url.path().ends_with(path.as_str()));
                let path = named.unwrap_or(&paths[0]).clone();
                if *urls_by_path.entry(path.clone()).or_insert(&entry.reference) != &entry.reference
                {
                    warn(&format!(
                        "the disk for {} is not copied, since another one takes its place at {path}",
                        entry.target()
                    ));
                    continue;
                }
                Origin::Url { url, path }
            }
            None if looked_for.insert(entry.platform) => Origin::Repository,
            None => continue,
        };
        images.push(RawImage {
            entry,
            origin,
            digest: image.disk_digest(entry.platform),
            paths,
        });
    }
    images
}

/// Where a file is fetched.
#[derive(Clone, Copy)]
enum Place<'a> {
    Url(&'a Url),
    /// In the source.
    Path(&'a str),
}

/// The downloads for one image.
pub struct Files<'a> {
    source: &'a Source,
    writer: &'a Writer<'a>,
    progress: &'a dyn Fn(u64, Option<u64>),
    /// Those that are whole, but that the store has not been told to keep yet.
    downloaded: RefCell<Vec<String>>,
    added: RefCell<Vec<String>>,
}

impl<'a> Files<'a> {
    pub fn new(
        source: &'a Source,
        writer: &'a Writer<'a>,
        progress: &'a dyn Fn(u64, Option<u64>),
    ) -> Self {
        Self {
            source,
            writer,
            progress,
            downloaded: RefCell::default(),
            added: RefCell::default(),
        }
    }

    pub async fn keep_downloads(&self) -> Result<(), Failure> {
        for path in self.downloaded.take() {
            self.writer.lock.keep_download(&path).await?;
        }
        Ok(())
    }

    /// Removes the files that were not in the copy before.
    pub async fn take_back(self) -> Result<(), Failure> {
        for path in self.added.into_inner() {
            self.writer.lock.remove(&path).await?;
        }
        Ok(())
    }

    /// The SBOMs and the computed measurements, as far as the source has them.
    pub async fn copy_extras(&self, name: &ImageName, image: &Verified) -> Result<(), Failure> {
        // An image with a uid is older than the folders that these files are in.
        if name.is_uid() {
            return Ok(());
        }
        let mut paths = BTreeSet::new();
        for format in SBOM_FORMATS {
            paths.extend(layout::sboms(name, format));
        }
        let platforms: BTreeSet<_> = image
            .table
            .entries
            .iter()
            .map(|entry| entry.platform)
            .collect();
        for platform in platforms {
            paths.extend(layout::disk_files(
                name,
                platform,
                layout::IMAGE_MEASUREMENTS,
            ));
        }

        // Each runs to its end, so that none leaves half of a file behind.
        let outcomes: Vec<_> = futures::stream::iter(&paths)
            .map(|path| self.copy_file(path, Place::Path(path), None, Content::Artifact))
            .buffer_unordered(FILES_AT_ONCE)
            .collect()
            .await;
        // With credentials, a bucket answers 403 for what it lacks, and most of these are not there.
        let mut was_denied = false;
        for outcome in outcomes {
            match outcome {
                Err(failure) if failure.reason == Reason::Unauthorized => was_denied = true,
                Err(failure) => return Err(failure),
                Ok(_) => {}
            }
        }
        // A file that is known to be there tells that from credentials which have expired meanwhile.
        if was_denied && let Some(known) = image.measurements.first() {
            let attempt = || async {
                let opened = self.source.open(&known.located.place, Span::WHOLE).await;
                opened.map_err(FetchError::by_reason)
            };
            self.source.retry().run(attempt).await?;
        }
        Ok(())
    }

    pub async fn copy_raw_image(&self, image: &RawImage<'_>) -> Result<(), Failure> {
        let content = Content::StoredDisk(format_at(&image.entry.reference));
        match &image.origin {
            Origin::Url { url, path } => {
                // A mirror cannot point a signed table at its copy. With the digest known, that copy
                // is as good as the original.
                if image.digest.is_some() && !self.source.is_at(url) {
                    for copy in &image.paths {
                        let copied = self.copy_file(path, Place::Path(copy), image.digest, content);
                        if let Ok(true) = copied.await {
                            return Ok(());
                        }
                    }
                }
                if !self
                    .copy_file(path, Place::Url(url), image.digest, content)
                    .await?
                {
                    return Err(Reason::ImageNotFound.because(format!(
                        "the raw image for {} is missing at its URL",
                        image.entry.platform
                    )));
                }
            }
            Origin::Repository => {
                let copy = async |path: &str| {
                    let is_there = self
                        .copy_file(path, Place::Path(path), image.digest, content)
                        .await?;
                    Ok(is_there.then_some(()))
                };
                first_present(&image.paths, copy).await?;
            }
        }
        Ok(())
    }

    /// Returns whether the copy has a file at `path` now.
    async fn copy_file(
        &self,
        path: &str,
        from: Place<'_>,
        digest: Option<&Digest>,
        content: Content,
    ) -> Result<bool, Failure> {
        if self.writer.store.has(path).await? {
            return Ok(true);
        }
        let open = async |span| match from {
            Place::Url(url) => self.source.open_url(url.clone(), span).await,
            Place::Path(path) => self.source.open(path, span).await,
        };
        let transfer = Transfer {
            output: &self.writer.lock.download_place(path),
            create_folders: true,
            digest,
            size: None,
            content,
            inspect: None,
            retry: self.source.retry(),
            progress: self.progress,
        };
        let outcome = transfer.run(open).await;
        if let Ok(Some(_)) = outcome {
            self.downloaded.borrow_mut().push(path.into());
            self.added.borrow_mut().push(path.into());
        } else {
            self.writer.lock.remove_empty_folders(path);
        }
        Ok(outcome.map_err(|failure| failure.within(path))?.is_some())
    }
}
