//! Copies an image's large files: its raw images, SBOMs and computed measurements.

use std::collections::BTreeSet;

use futures::StreamExt;
use url::Url;

use super::verified::Verified;
use crate::api::{Failure, Reason};
use crate::image::digest::Digest;
use crate::image::layout;
use crate::image::name::ImageName;
use crate::image::oci::OciUrl;
use crate::image::table::{Entry, LookupTable, format_at};
use crate::image::target::Csp;
use crate::publish::directory::Writer;
use crate::source::Source;
use crate::source::transfer::{Content, Transfer, first_present};

/// A server cannot be asked which formats it has.
pub const SBOM_FORMATS: [&str; 3] = ["spdx", "cyclonedx", "syft"];
const FILES_AT_ONCE: usize = 8;

pub struct Files<'a> {
    pub source: &'a Source,
    pub writer: &'a Writer,
    /// The clouds whose raw images are copied.
    pub raw_images: &'a [Csp],
    pub progress: &'a dyn Fn(u64, Option<u64>),
}

/// A raw image that was downloaded from the URL in a table's entry.
pub struct CopiedDisk<'a> {
    pub reference: &'a str,
    pub path: String,
}

impl Files<'_> {
    /// The SBOMs and the computed measurements, as far as the source has them.
    pub async fn copy_extras(&self, name: &ImageName, table: &LookupTable) -> Result<(), Failure> {
        // An image with a uid is older than the folders that these files are in.
        if name.is_uid() {
            return Ok(());
        }
        let mut paths = BTreeSet::new();
        for format in SBOM_FORMATS {
            paths.extend(layout::sboms(name, format));
        }
        for entry in &table.entries {
            paths.extend(layout::disk_files(
                name,
                entry.platform,
                layout::IMAGE_MEASUREMENTS,
            ));
        }

        let mut copies = futures::stream::iter(&paths)
            .map(|path| self.copy_file(path, None, None, Content::Artifact))
            .buffer_unordered(FILES_AT_ONCE);
        while let Some(copied) = copies.next().await {
            // With credentials, a bucket answers 403 for what it lacks, and most of these are not
            // there.
            if let Err(failure) = copied
                && failure.reason != Reason::Unauthorized
            {
                return Err(failure);
            }
        }
        Ok(())
    }

    pub async fn copy_raw_images<'a>(
        &self,
        name: &ImageName,
        image: &'a Verified,
    ) -> Result<Vec<CopiedDisk<'a>>, Failure> {
        let mut disks = Vec::new();
        for entry in &image.table.entries {
            if !self.raw_images.contains(&entry.platform.csp) {
                continue;
            }
            if let Some(path) = self
                .copy_raw(name, entry, image.disk_digest(entry.platform))
                .await?
            {
                disks.push(CopiedDisk {
                    reference: &entry.reference,
                    path,
                });
            }
        }
        Ok(disks)
    }

    /// Copies from `url`, else from the same path in the source. Returns whether the file is in the
    /// copy now.
    async fn copy_file(
        &self,
        path: &str,
        url: Option<&Url>,
        digest: Option<&Digest>,
        content: Content,
    ) -> Result<bool, Failure> {
        if self.writer.directory.has(path) {
            return Ok(true);
        }
        let source = self.source;
        let open = async |offset| match url {
            Some(url) => source.open_url(url.clone(), offset).await,
            None => source.open(path, offset).await,
        };
        let output = self.writer.directory.path(path);
        let transfer = Transfer {
            output: &output,
            create_folders: true,
            digest,
            size: None,
            content,
            progress: self.progress,
        };
        Ok(transfer
            .run(open)
            .await
            .map_err(|failure| failure.within(path))?
            .is_some())
    }

    /// Returns the copy's path if the entry's reference is a URL that could point there.
    async fn copy_raw(
        &self,
        name: &ImageName,
        entry: &Entry,
        digest: Option<&Digest>,
    ) -> Result<Option<String>, Failure> {
        let paths = layout::disk_files(name, entry.platform, layout::RAW_IMAGE);
        let content = Content::StoredDisk(format_at(&entry.reference));
        let Some(url) = entry.download_url() else {
            if OciUrl::is_meant(&entry.reference) {
                return Ok(None);
            }
            let copy = async |path: &str| {
                Ok(self
                    .copy_file(path, None, digest, content)
                    .await?
                    .then_some(()))
            };
            first_present(&paths, copy).await?;
            return Ok(None);
        };
        let path = paths
            .iter()
            .find(|path| url.path().ends_with(path.as_str()))
            .unwrap_or(&paths[0]);
        if self.copy_file(path, Some(&url), digest, content).await? {
            return Ok(Some(path.clone()));
        }
        Err(Reason::ImageNotFound.because(format!(
            "the raw image for {} is missing at its URL",
            entry.platform
        )))
    }
}
