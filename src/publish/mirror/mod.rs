//! Copies an image from one repository into a store, verified and with its signed bytes
//! unchanged.

mod files;
mod judged_disks;
mod moves;
pub mod oci;
mod replacing;
mod signatures;
mod tree;
mod verified;

use std::collections::BTreeMap;

use url::Url;

use self::files::{Files, Origin, RawImage};
use self::moves::Moves;
use self::oci::{DiskCopy, DiskMirror, Evidence};
use self::signatures::Judge;
use self::verified::{MeasurementsFile, Verified, warn_if_revoked};
use super::provenance::Trusted;
use super::store::{SignedDocument, Writer};
use crate::api::Failure;
use crate::format::digest::Digest;
use crate::image::layout;
use crate::image::name::ImageName;
use crate::image::target::Csp;
use crate::oci::url::{OciUrl, Prefix};
use crate::resolve::Pipeline;
use crate::trust::policy::RequiredIntent;
use crate::trust::signer::Signer;

pub use self::files::SBOM_FORMATS;

pub struct Mirror<'a> {
    pub from: Pipeline<'a>,
    /// The destination, read under the same policy.
    pub copy: Pipeline<'a>,
    pub writer: &'a Writer<'a>,
    pub required_intent: RequiredIntent,
    /// Fetches an image's documents again, for regions that its table has gained.
    pub refresh: bool,
    /// Lets the source's signatures take the place of those that the copy's owner has made.
    pub replace_signatures: bool,
    /// The clouds whose disks may be copied.
    pub clouds: &'a [Csp],
    pub with_raw_images: bool,
    pub base_url: Option<&'a Url>,
    /// Where the disks that are in a registry are copied to.
    pub registry: Option<&'a Prefix>,
    pub progress: &'a dyn Fn(u64, Option<u64>),
    pub warn: &'a dyn Fn(&str),
}

/// An image whose documents have been verified.
pub struct Found {
    image: Verified,
    /// Whether the documents come from the source, and not from the copy itself.
    is_fetched: bool,
}

/// What a run does for one image, once all that needs no download has been checked.
struct Work<'a> {
    name: &'a ImageName,
    image: &'a Verified,
    is_fetched: bool,
    raw_images: Vec<RawImage<'a>>,
    /// By their references in the table.
    oci_disks: BTreeMap<&'a str, OciDisk<'a>>,
}

struct OciDisk<'a> {
    source: OciUrl,
    destination: OciUrl,
    signed_digests: Vec<&'a Digest>,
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

        let is_signed_again = is_fetched && self.is_signed_again(name, &image).await?;
        let documents = if is_signed_again {
            Vec::new()
        } else {
            self.plan_documents(&work).await?
        };
        let disk_copies = self.plan_disk_copies(&work).await?;
        let has_pushed = self.copy_large_files(&work, &disk_copies).await?;
        for (path, document) in documents {
            self.writer.write_signed(path, &document).await?;
        }
        let mark = layout::resigned_mark(name);
        if self.replace_signatures && self.writer.store.has(&mark).await? {
            self.writer.lock.remove(&mark).await?;
        }
        Ok((is_fetched && !is_signed_again) || has_pushed)
    }

    /// Whether the copy has the whole image, and fails to verify because its owner has signed it again.
    /// It is then present, whatever else they have done to its table.
    async fn is_signed_again(&self, name: &ImageName, image: &Verified) -> Result<bool, Failure> {
        let store = self.writer.store;
        if self.refresh || self.replace_signatures || store.table_path(name).await?.is_none() {
            return Ok(false);
        }
        let judge = self.judge(self.from.repository.policy.signers(), false);
        let mut signed_again = None;
        for MeasurementsFile { located, .. } in &image.measurements {
            let copied = store.read_signed(&located.place).await?;
            let Some(copied) = copied.filter(|copied| copied.document == located.document) else {
                return Ok(false);
            };
            if judge.is_signed_by_a_stranger(&copied, &located.into()) {
                signed_again = Some(&located.place);
            }
        }
        if let Some(place) = signed_again {
            (self.warn)(&signatures::stays_as_anothers(place));
        }
        Ok(signed_again.is_some())
    }

    fn judge<'a>(&'a self, signers: Vec<&'a Signer>, may_replace: bool) -> Judge<'a> {
        Judge {
            policy: &self.from.repository.policy,
            signers,
            may_replace,
            warn: self.warn,
        }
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

    /// The documents as the copy will have them, by path and in the order of writing.
    async fn plan_documents<'a>(
        &self,
        work: &Work<'a>,
    ) -> Result<Vec<(&'a str, SignedDocument)>, Failure> {
        let Work { name, image, .. } = *work;
        let store = self.writer.store;
        let moves = self.moves(work).await?;
        replacing::refuse_lost_signatures(store, image).await?;
        replacing::refuse_other_measurements(store, name, image).await?;
        replacing::refuse_other_references(store, name, &image.table, &moves).await?;

        let policy = &self.from.repository.policy;
        let table = &image.table_file;
        if let Some(copied_at) = store.table_path(name).await? {
            signatures::refuse_unverified_table(store, &copied_at, table, policy).await?;
        }

        // A refresh is how a mirror follows its source to a new key.
        let may_replace = self.replace_signatures
            || (self.refresh && !store.has(&layout::resigned_mark(name)).await?);
        let mut documents = Vec::new();
        for MeasurementsFile { located, .. } in &image.measurements {
            let merged = self
                .judge(policy.signers(), may_replace)
                .merge(store, located)
                .await?;
            documents.push((located.place.as_str(), merged));
        }
        let new_table = if moves.is_empty() {
            self.judge(policy.table_signers.iter().flatten().collect(), may_replace)
                .merge(store, table)
                .await?
        } else {
            SignedDocument::unsigned(moves.apply(&table.document)?)
        };
        store
            .check_can_write_signed(&table.place, &new_table)
            .await?;
        documents.push((&table.place, new_table));
        Ok(documents)
    }

    /// The references that are pointed at copies: those that are asked for, unless a signature
    /// forbids it.
    async fn moves(&self, work: &Work<'_>) -> Result<Moves, Failure> {
        let mut moves = Moves::default();
        for image in &work.raw_images {
            if let (Some(base), Origin::Url { path, .. }) = (self.base_url, &image.origin) {
                moves.add_file(
                    &image.entry.reference,
                    base,
                    path,
                    self.writer.store.has(path).await?,
                );
            }
        }
        for (reference, disk) in &work.oci_disks {
            moves.add_disk_in_registry(reference, &disk.destination);
        }
        let table = &work.image.table_file;
        if !moves.is_empty() && !table.signatures.is_empty() {
            (self.warn)(&format!(
                "{} is signed, so its references stay as they are",
                table.place
            ));
            return Ok(Moves::default());
        }
        Ok(moves)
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
