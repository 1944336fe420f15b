//! Ties disks to the measurements that are signed for them.

use super::directory::Directory;
use super::release::{Release, Signing, digest_of};
use crate::api::{Failure, Reason};
use crate::image::digest::Digest;
use crate::image::layout;
use crate::image::measurements::Measurements;
use crate::image::oci::OciUrl;
use crate::image::table::{Entry, LookupTable};
use crate::image::target::{Csp, Platform, Variant};
use crate::resolve::disk::FoundDisk;

/// The entries of a cloud, of a variant, or all.
pub type Among = (Option<Csp>, Option<Variant>);

impl Release {
    pub fn bind_raw_image(&mut self, digest: &Digest, among: Among) {
        self.bind(digest, among, |references| {
            !references
                .iter()
                .any(|reference| OciUrl::is_meant(reference))
        });
    }

    /// With a lookup table, only entries that the table points at this very disk are bound: a wrong digest, once
    /// signed, would make its entry fail for good.
    pub fn bind_oci_disk(&mut self, url: &OciUrl, disk: &FoundDisk, among: Among) {
        let is_this = |reference: &&str| {
            reference.parse::<OciUrl>().is_ok_and(|listed| {
                listed == *url || listed.digest.as_ref() == Some(&disk.manifest)
            })
        };
        let no_table = self.items.is_empty();
        self.bind(&disk.digest, among, |references| {
            no_table || (!references.is_empty() && references.iter().all(is_this))
        });
    }

    /// `fits` is given the table's references for an entry. A document that was signed elsewhere cannot change.
    fn bind(&mut self, digest: &Digest, (csp, variant): Among, fits: impl Fn(&[&str]) -> bool) {
        if matches!(self.signing, Signing::Given { .. }) {
            return;
        }
        let listed: Vec<_> = self
            .items
            .iter()
            .filter_map(|item| Entry::from_v2(item).ok()?)
            .collect();
        for (platform, entry) in &mut self.measurements.entries {
            let is_chosen = csp.is_none_or(|csp| csp == platform.csp)
                && variant.is_none_or(|variant| variant == platform.variant);
            let references: Vec<_> = listed
                .iter()
                .filter(|item| item.platform == *platform)
                .map(|item| item.reference.as_str())
                .collect();
            if is_chosen && fits(&references) {
                entry.disk_digest.get_or_insert_with(|| digest.clone());
            }
        }
    }

    /// Refuses a raw image that readers would find in place of the one whose digest is signed.
    pub(super) fn check_raw_images(
        &self,
        directory: &Directory,
        table: &LookupTable,
        signed: &Measurements,
    ) -> Result<(), Failure> {
        let given = |path: &String| {
            self.artifacts
                .iter()
                .find(|artifact| artifact.path == *path)
        };
        let found_for = |platform: Platform| {
            let paths = layout::disk_files(&self.name, platform, layout::RAW_IMAGE);
            given(
                paths
                    .iter()
                    .find(|path| given(path).is_some() || directory.has(path))?,
            )
        };
        for Entry { platform, .. } in table
            .entries
            .iter()
            .filter(|entry| !OciUrl::is_meant(&entry.reference))
        {
            let digest = signed
                .entries
                .get(platform)
                .and_then(|entry| entry.disk_digest.as_ref());
            if let Some((image, digest)) = found_for(*platform).zip(digest)
                && image.digest != *digest
                && digest_of(&image.source, Some(digest))? != *digest
            {
                let source = image.source.display();
                return Err(Reason::DigestMismatch.because(format!(
                    "the measurements of {platform} are for the disk {digest}, not for {source}"
                )));
            }
        }
        Ok(())
    }
}
