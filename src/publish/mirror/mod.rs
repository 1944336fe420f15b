//! Copies an image from one repository into a store, verified and with its signed bytes
//! unchanged.

mod documents;
mod files;
mod job;
mod judged_disks;
mod moves;
pub mod oci;
mod replacing;
mod signatures;
mod tree;
mod verified;

use std::collections::BTreeMap;

use self::files::Files;
use self::job::{OciDisk, Work};
use self::oci::{DiskCopy, DiskMirror, Evidence};
use self::verified::{Verified, warn_if_revoked};
use super::provenance::Trusted;
use crate::api::Failure;
use crate::image::layout;
use crate::image::name::ImageName;
use crate::oci::url::OciUrl;

pub use self::files::SBOM_FORMATS;
pub use self::job::Mirror;

/// An image whose documents have been verified.
pub struct Found {
    image: Verified,
    /// Whether the documents come from the source, and not from the copy itself.
    is_fetched: bool,
}

impl Mirror<'_> {
    pub async fn find(&self, name: &ImageName) -> Result<Found, Failure> {
        warn_if_revoked(&self.from.repository.policy, name, self.warn);
        let present = if self.refresh || self.replace_signatures {
            None
        } else {
            match verified::fetch(self.copy, name, self.required_intent, self.warn).await {
                Ok(image) => Some(image),
                Err(failure) if failure.reason.is_transient() => return Err(failure),
                Err(_) => None,
            }
        };
        let is_fetched = present.is_none();
        let image = match present {
            Some(image) => image,
            None => verified::fetch(self.from, name, self.required_intent, self.warn).await?,
        };
        Ok(Found { image, is_fetched })
    }

    /// Returns whether anything had to be fetched, beside raw images. The caller lists the image.
    pub async fn copy(&self, name: &ImageName, found: Found) -> Result<bool, Failure> {
        let Found { image, is_fetched } = found;
        let raw_images = if self.with_raw_images {
            files::raw_images(name, &image, self.clouds, self.warn)
        } else {
            Vec::new()
        };
        let work = Work {
            name,
            image: &image,
            is_fetched,
            raw_images,
            oci_disks: self.oci_disks(&image, is_fetched)?,
        };

        let documents = self.plan_documents(&work).await?;
        let disk_copies = self.plan_disk_copies(&work).await?;
        let has_pushed = self.copy_large_files(&work, &disk_copies).await?;
        for (path, document) in &documents.files {
            self.writer.write_signed(path, document).await?;
        }
        let mark = layout::resigned_mark(name);
        if self.replace_signatures && self.writer.store.has(&mark).await? {
            self.writer.lock.remove(&mark).await?;
        }
        Ok(documents.are_the_sources || has_pushed)
    }

    fn oci_disks<'a>(
        &self,
        image: &'a Verified,
        is_fetched: bool,
    ) -> Result<BTreeMap<&'a str, OciDisk<'a>>, Failure> {
        let mut disks = BTreeMap::new();
        let Some(registry) = self.registry else {
            return Ok(disks);
        };
        for entry in &image.table.entries {
            if !self.clouds.contains(&entry.platform.csp) || !OciUrl::is_meant(&entry.reference) {
                continue;
            }
            let source: OciUrl = entry.reference.parse()?;
            // The copy's own table may point at the destination already.
            let destination = if !is_fetched && registry.holds(&source) {
                source.clone()
            } else {
                registry.place_for(&source)?
            };
            let disk = disks.entry(entry.reference.as_str()).or_insert(OciDisk {
                source,
                destination,
                signed_digests: Vec::new(),
            });
            disk.signed_digests
                .extend(image.disk_digest(entry.platform));
        }
        Ok(disks)
    }

    async fn plan_disk_copies(&self, work: &Work<'_>) -> Result<Vec<DiskCopy<'_>>, Failure> {
        let mirror = DiskMirror {
            trusted: Trusted {
                pipeline: self.from,
                required_intent: self.required_intent,
            },
            refresh: self.refresh,
            progress: self.progress,
            warn: self.warn,
        };
        let mut copies = Vec::new();
        for disk in work.oci_disks.values() {
            let evidence = Evidence::Table(disk.signed_digests.clone());
            let planned = mirror
                .plan(&disk.source, &disk.destination, &evidence)
                .await;
            copies.push(planned.map_err(|failure| failure.within(&disk.source))?);
        }
        Ok(copies)
    }

    /// A refusal takes back what was downloaded before it. After an outage that stays, so that the
    /// next run goes on from there. Returns whether anything was pushed to the registry.
    async fn copy_large_files(
        &self,
        work: &Work<'_>,
        disk_copies: &[DiskCopy<'_>],
    ) -> Result<bool, Failure> {
        let files = Files::new(self.from.source, self.writer, self.progress);
        let copy_all = async {
            if work.is_fetched {
                files.copy_extras(work.name, work.image).await?;
                files.keep_downloads().await?;
            }
            for image in &work.raw_images {
                files.copy_raw_image(image).await?;
                files.keep_downloads().await?;
            }
            let mut has_pushed = false;
            for copy in disk_copies {
                has_pushed |= copy.apply().await?;
            }
            Ok(has_pushed)
        };
        let outcome: Result<bool, Failure> = copy_all.await;
        if let Err(failure) = &outcome
            && !failure.reason.is_transient()
        {
            files.take_back().await?;
        }
        outcome
    }
}
