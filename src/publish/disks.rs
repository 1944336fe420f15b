//! Ties disks to the measurements that are signed for them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::artifact::Artifact;
use super::release::Release;
use super::scope::{Platforms, Scope};
use super::signing::Signing;
use super::store::Store;
use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::image::layout;
use crate::image::measurements::Measurements;

use crate::image::table::{Entry, LookupTable, format_at};
use crate::image::target::{DiskFormat, Platform};
use crate::oci::url::OciUrl;
use crate::resolve::disk::FoundDisk;

impl Release {
    pub fn add_image_measurements(&mut self, scope: Scope, source: &Path) -> Result<(), Failure> {
        let path = scope.path(&self.name, layout::IMAGE_MEASUREMENTS);
        self.add_artifact(Artifact::document(path, source)?)
    }

    /// Adds the images, and puts the digest of each into the measurements of its platforms.
    pub fn add_raw_images(&mut self, images: &[(Scope, PathBuf)]) -> Result<(), Failure> {
        // The image of the narrower scope goes first, as it does for readers.
        let mut images = images.to_vec();
        images.sort_by_key(|(scope, _)| (scope.variant.is_none(), scope.architecture.is_none()));
        for (scope, source) in images {
            let image = Artifact::disk(scope.path(&self.name, layout::RAW_IMAGE), &source)?;
            let is_in_no_registry =
                |references: &[&str]| !references.iter().copied().any(OciUrl::is_meant);
            self.bind(&image.digest, scope.platforms(), is_in_no_registry);
            self.add_artifact(image)?;
        }
        Ok(())
    }

    /// With a lookup table, only entries that the table points at this very disk are bound: a wrong
    /// digest, once signed, would make its entry fail for good.
    pub fn bind_oci_disk(&mut self, url: &OciUrl, disk: &FoundDisk, platforms: Platforms) {
        let names_the_disk = |reference: &&str| match reference.parse::<OciUrl>() {
            Ok(listed) => listed == *url || listed.digest.as_ref() == Some(&disk.manifest),
            Err(_) => false,
        };
        let has_no_table = self.items.is_empty();
        self.bind(&disk.digest, platforms, |references| {
            has_no_table || (!references.is_empty() && references.iter().all(names_the_disk))
        });
    }

    /// `fits` is given the table's references for a platform. One that has a digest already keeps
    /// it.
    fn bind(&mut self, digest: &Digest, platforms: Platforms, fits: impl Fn(&[&str]) -> bool) {
        // A document that was signed elsewhere cannot change.
        if matches!(self.signing, Signing::Given { .. }) {
            return;
        }
        let listed: Vec<_> = self
            .items
            .iter()
            .filter_map(|item| Entry::from_v2(item).ok()?)
            .collect();
        for (platform, entry) in &mut self.measurements.entries {
            let references: Vec<_> = listed
                .iter()
                .filter(|item| item.platform == *platform)
                .map(|item| item.reference.as_str())
                .collect();
            if entry.disk_digest.is_none() && platforms.contains(*platform) && fits(&references) {
                entry.disk_digest = Some(digest.clone());
            }
        }
    }

    /// Refuses a raw image that `pull` would: one that is no disk of the format that the table
    /// implies, or one that readers would find in place of the one whose digest is signed.
    pub(super) async fn check_raw_images(
        &self,
        store: &Store,
        table: &LookupTable,
        signed: &Measurements,
    ) -> Result<(), Failure> {
        let uses: BTreeSet<_> = table
            .entries
            .iter()
            .filter(|entry| !OciUrl::is_meant(&entry.reference))
            .map(|entry| (entry.platform, format_at(&entry.reference)))
            .collect();
        let mut formats_by_path = BTreeMap::<&str, BTreeSet<_>>::new();
        let mut architecture_by_path = BTreeMap::new();
        for (platform, format) in uses {
            let Some(image) = self.new_raw_image_for(platform, store).await? else {
                continue;
            };
            formats_by_path
                .entry(&image.path)
                .or_default()
                .insert(format);
            if let Some(architecture) = platform.architecture {
                let first = *architecture_by_path
                    .entry(&image.path)
                    .or_insert(architecture);
                if first != architecture {
                    return Err(Reason::TargetMismatch.because(format!("{} cannot be the disk for both {first} and {architecture}; give it as {platform}=FILE", image.source.display())));
                }
            }
            if let Some(entry) = signed.entries.get(&platform)
                && let Some(digest) = &entry.disk_digest
                && !image.has_digest(digest)?
            {
                let source = image.source.display();
                return Err(Reason::DigestMismatch.because(format!(
                    "the measurements of {platform} are for the disk {digest}, not for {source}"
                )));
            }
        }

        for image in self.raw_images() {
            let formats = formats_by_path.remove(image.path.as_str());
            for format in formats.unwrap_or_else(|| [Some(DiskFormat::Raw)].into()) {
                image.check_is_a_disk(format)?;
            }
        }
        Ok(())
    }

    /// The raw image that readers will find for a platform, if it is one of this release.
    pub(super) async fn new_raw_image_for(
        &self,
        platform: Platform,
        store: &Store,
    ) -> Result<Option<&Artifact>, Failure> {
        for path in layout::disk_files(&self.name, platform, layout::RAW_IMAGE) {
            if let Some(image) = self.artifacts.iter().find(|artifact| artifact.path == path) {
                return Ok(Some(image));
            }
            if store.has(&path).await? {
                return Ok(None);
            }
        }
        Ok(None)
    }
}
