//! Copies an image from one repository into a directory, verified and with its signed bytes
//! unchanged.

use std::collections::BTreeSet;

use futures::StreamExt;
use serde_json::Value;
use url::Url;

use super::directory::{SignedDocument, Writer, pretty};
use crate::api::{Failure, Reason};
use crate::image::digest::Digest;
use crate::image::measurements::Measurements;
use crate::image::name::ImageName;
use crate::image::oci::OciUrl;
use crate::image::table::{Entry, LookupTable, format_at};
use crate::image::target::{Csp, Platform};
use crate::image::{document, layout};
use crate::resolve::Pipeline;
use crate::resolve::locate::Located;
use crate::source::below;
use crate::source::transfer::{Content, Transfer, first_present};
use crate::trust::policy::Demand;

/// A server cannot be asked which formats it has.
pub const SBOM_FORMATS: [&str; 3] = ["spdx", "cyclonedx", "syft"];
const FILES_AT_ONCE: usize = 8;

pub struct Mirror<'a> {
    pub from: Pipeline<'a>,
    /// The destination, read under the same policy.
    pub copy: Pipeline<'a>,
    pub writer: &'a Writer,
    pub demand: Demand,
    /// Fetches an image's documents again, for regions that its table has gained.
    pub refresh: bool,
    /// The clouds whose raw images are copied.
    pub raw_images: &'a [Csp],
    pub base_url: Option<&'a Url>,
    pub progress: &'a dyn Fn(u64, Option<u64>),
    pub warn: &'a dyn Fn(&str),
}

/// An image's documents, all verified.
struct Verified {
    table_file: Located,
    table: LookupTable,
    /// One document in the newest layout, and one for each cloud in the older ones.
    measurements: Vec<MeasurementsFile>,
}

struct MeasurementsFile {
    located: Located,
    content: Measurements,
}

impl Verified {
    fn files(&self) -> impl Iterator<Item = &Located> {
        let measurements = self.measurements.iter().map(|file| &file.located);
        measurements.chain([&self.table_file])
    }

    fn disk_digest(&self, platform: Platform) -> Option<&Digest> {
        self.measurements
            .iter()
            .find_map(|file| file.content.entries.get(&platform)?.disk_digest.as_ref())
    }
}

/// A raw image that was downloaded from the URL in a table's entry.
struct CopiedDisk<'a> {
    reference: &'a str,
    path: String,
}

impl Mirror<'_> {
    /// Returns whether the image had to be fetched.
    pub async fn image(&self, name: &ImageName) -> Result<bool, Failure> {
        let present = if self.refresh {
            None
        } else {
            self.verify(self.copy, name).await.ok()
        };
        let is_fetched = present.is_none();
        let image = match present {
            Some(image) => image,
            None => self.verify(self.from, name).await?,
        };
        self.refuse_lost_signatures(&image)?;
        self.refuse_other_measurements(name, &image)?;

        for MeasurementsFile { located, .. } in &image.measurements {
            self.writer.write_signed(&located.place, &located.into())?;
        }
        if is_fetched {
            self.copy_extras(name, &image.table).await?;
        }
        let disks = self.copy_raw_images(name, &image).await?;
        let table = self.pointed_at_copies(&image.table_file, &disks)?;
        self.refuse_other_references(name, &LookupTable::parse(&table.document)?)?;
        self.writer.write_signed(&image.table_file.place, &table)?;
        if !name.is_uid() {
            self.writer.add_to_lists(name)?;
        }
        Ok(is_fetched)
    }

    async fn verify(&self, pipeline: Pipeline<'_>, name: &ImageName) -> Result<Verified, Failure> {
        let table_file = pipeline.table(name, None, true).await?;
        let table = pipeline
            .verify_table(&table_file, name)
            .await?
            .table()
            .clone();
        let measurements = self.verify_measurements(pipeline, name, &table).await?;
        let image = Verified {
            table_file,
            table,
            measurements,
        };
        // A signature that could not be fetched this time would be missing from the copy for good.
        for file in image.files() {
            if let Some(fault) = &file.fault
                && fault.reason.is_passing()
            {
                return Err(fault.clone());
            }
        }
        Ok(image)
    }

    /// Those of each cloud in the table. Some clouds may lack theirs, but not all.
    async fn verify_measurements(
        &self,
        pipeline: Pipeline<'_>,
        name: &ImageName,
        table: &LookupTable,
    ) -> Result<Vec<MeasurementsFile>, Failure> {
        let clouds: BTreeSet<_> = table
            .entries
            .iter()
            .map(|entry| entry.platform.csp)
            .collect();
        let mut files = Vec::<MeasurementsFile>::new();
        let mut missing = None;
        for csp in clouds {
            let located = match pipeline.measurements(name, csp).await {
                Ok(located) => located,
                Err(failure) if failure.reason == Reason::ImageNotFound => {
                    missing = Some(failure);
                    continue;
                }
                Err(failure) => return Err(failure),
            };
            if files
                .iter()
                .any(|known| known.located.place == located.place)
            {
                continue;
            }
            let verified = pipeline
                .verify_measurements(&located, Some(name), self.demand)
                .await?;
            files.push(MeasurementsFile {
                content: verified.document().clone(),
                located,
            });
        }

        match missing {
            Some(failure) if files.is_empty() => return Err(failure),
            Some(failure) => (self.warn)(&failure.message),
            None if files.is_empty() => {
                return Err(
                    Reason::TargetNotListed.because("its lookup table lists no known cloud")
                );
            }
            None => {}
        }
        Ok(files)
    }

    fn refuse_lost_signatures(&self, image: &Verified) -> Result<(), Failure> {
        for Located {
            place, signatures, ..
        } in image.files()
        {
            if signatures.is_empty() && !self.writer.directory.signatures(place)?.is_empty() {
                return Err(Reason::SignatureMissing.because(format!(
                    "{place} is signed in the copy, and not in the source"
                )));
            }
        }
        Ok(())
    }

    fn refuse_other_measurements(&self, name: &ImageName, image: &Verified) -> Result<(), Failure> {
        let directory = &self.writer.directory;
        for MeasurementsFile { located, content } in &image.measurements {
            let platforms = content.entries.keys();
            let paths: BTreeSet<_> = platforms
                .flat_map(|platform| layout::measurements(name, platform.csp))
                .collect();
            for path in paths {
                let differs = directory
                    .read(&path)?
                    .is_some_and(|copied| copied != located.document);
                // A file in another layout matters only until this one has been copied.
                let would_be_replaced = path == located.place || !directory.has(&located.place);
                if differs && would_be_replaced {
                    return Err(Reason::AlreadyPublished.because(format!(
                        "the copy has other measurements at {path}, and published ones never change"
                    )));
                }
            }
        }
        Ok(())
    }

    /// The copy's table may gain entries, and have its downloads pointed elsewhere. It never loses
    /// or changes another.
    fn refuse_other_references(&self, name: &ImageName, new: &LookupTable) -> Result<(), Failure> {
        let directory = &self.writer.directory;
        let Some(path) = directory.table_path(name) else {
            return Ok(());
        };
        let Ok(copied) = LookupTable::parse(&directory.read(&path)?.unwrap_or_default()) else {
            return Ok(());
        };
        for old in &copied.entries {
            if !new.entries.iter().any(|new| self.may_replace(old, new)) {
                return Err(Reason::AlreadyPublished.because(format!(
                    "the copy lists {} for {} and the source does not; to take the source's table, remove the copy's",
                    old.reference, old.platform
                )));
            }
        }
        Ok(())
    }

    fn may_replace(&self, old: &Entry, new: &Entry) -> bool {
        if new.platform != old.platform || new.region != old.region {
            return false;
        }
        let are_downloads = old.download_url().is_some() && new.download_url().is_some();
        new.reference == old.reference || (self.base_url.is_some() && are_downloads)
    }

    /// The SBOMs and the computed measurements, as far as the source has them.
    async fn copy_extras(&self, name: &ImageName, table: &LookupTable) -> Result<(), Failure> {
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

    async fn copy_raw_images<'a>(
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
        let source = self.from.source;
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

    /// The table with its references pointed at the copies, if that is asked for and no signature
    /// forbids it.
    fn pointed_at_copies(
        &self,
        table: &Located,
        disks: &[CopiedDisk],
    ) -> Result<SignedDocument, Failure> {
        let Some(base) = self.base_url else {
            return Ok(table.into());
        };
        if disks.is_empty() {
            return Ok(table.into());
        }
        if !table.signatures.is_empty() {
            (self.warn)(&format!(
                "{} is signed, so its references stay as they are",
                table.place
            ));
            return Ok(table.into());
        }
        let mut value = document::parse(&table.document)?;
        for disk in disks {
            replace_everywhere(&mut value, disk.reference, &below(base, &disk.path));
        }
        Ok(SignedDocument::unsigned(pretty(&value)))
    }
}

/// Works on a table of any layout, and keeps the fields that are unknown here.
fn replace_everywhere(value: &mut Value, old: &str, new: &Url) {
    match value {
        Value::String(text) if text.trim() == old => *text = new.to_string(),
        Value::Array(items) => {
            for item in items {
                replace_everywhere(item, old, new);
            }
        }
        Value::Object(fields) => {
            for field in fields.values_mut() {
                replace_everywhere(field, old, new);
            }
        }
        _ => {}
    }
}
