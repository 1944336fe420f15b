//! Copies an image from one repository into a directory, verified and with its signed bytes unchanged.

use std::collections::BTreeSet;

use futures::StreamExt;
use serde_json::Value;
use url::Url;

use super::directory::{SignatureFile, Writer, pretty};
use crate::api::{Failure, Reason};
use crate::image::digest::Digest;
use crate::image::measurements::Measurements;
use crate::image::name::ImageName;
use crate::image::oci::OciUrl;
use crate::image::table::{Entry, LookupTable};
use crate::image::target::Csp;
use crate::image::{document, layout};
use crate::resolve::Pipeline;
use crate::resolve::locate::Located;
use crate::source::below;
use crate::source::transfer::Transfer;
use crate::trust::policy::Demand;

/// A server cannot be asked which formats it has.
pub const SBOM_FORMATS: [&str; 3] = ["spdx", "cyclonedx", "syft"];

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
    located: Located,
    table: LookupTable,
    measurements: Vec<(Located, Measurements)>,
}

fn signature_files(located: &Located) -> Vec<SignatureFile> {
    located
        .signatures
        .iter()
        .map(|(suffix, file)| (*suffix, file.to_vec()))
        .collect()
}

impl Mirror<'_> {
    /// Returns whether the image had to be fetched.
    pub async fn image(&self, name: &ImageName) -> Result<bool, Failure> {
        let present = if self.refresh {
            None
        } else {
            self.verify(self.copy, name).await.ok()
        };
        let fetched = present.is_none();
        let image = match present {
            Some(image) => image,
            None => self.verify(self.from, name).await?,
        };
        self.refuse_changes(name, &image)?;
        for (located, _) in &image.measurements {
            self.writer.write_signed(
                &located.place,
                &located.document,
                &signature_files(located),
            )?;
        }
        if fetched {
            self.copy_extras(name, &image.table).await?;
        }
        let mut moved = Vec::new();
        for entry in image
            .table
            .entries
            .iter()
            .filter(|entry| self.raw_images.contains(&entry.platform.csp))
        {
            let digest = image
                .measurements
                .iter()
                .find_map(|(_, own)| own.entries.get(&entry.platform)?.disk_digest.as_ref());
            moved.extend(
                self.copy_raw(name, entry, digest)
                    .await?
                    .map(|path| (entry, path)),
            );
        }
        let table = self.repointed(&image.located, &moved)?;
        let table = table.as_deref().unwrap_or(&image.located.document);
        self.refuse_other_references(name, &LookupTable::parse(table)?)?;
        self.writer.write_signed(
            &image.located.place,
            table,
            &signature_files(&image.located),
        )?;
        if !name.is_uid() {
            self.writer
                .update_lists(&name.stream, |all| _ = all.insert(name.version.clone()))?;
        }
        Ok(fetched)
    }

    async fn verify(&self, pipeline: Pipeline<'_>, name: &ImageName) -> Result<Verified, Failure> {
        let located = pipeline.table(name, None, true).await?;
        let table = pipeline.verify_table(&located, name).await?.table().clone();
        let mut measurements = Vec::<(Located, Measurements)>::new();
        let mut missing = None;
        for csp in table
            .entries
            .iter()
            .map(|entry| entry.platform.csp)
            .collect::<BTreeSet<_>>()
        {
            match pipeline.measurements(name, csp).await {
                Ok(found)
                    if measurements
                        .iter()
                        .any(|(known, _)| known.place == found.place) => {}
                Ok(found) => {
                    let document = pipeline
                        .verify_measurements(&found, Some(name), self.demand)
                        .await?
                        .document()
                        .clone();
                    measurements.push((found, document));
                }
                Err(failure) if failure.reason == Reason::ImageNotFound => missing = Some(failure),
                Err(failure) => return Err(failure),
            }
        }
        if measurements.is_empty() {
            return Err(missing.unwrap_or_else(|| {
                Reason::TargetNotListed.because("its lookup table lists no known cloud")
            }));
        }
        missing.inspect(|failure| (self.warn)(&failure.message));
        // A signature that could not be fetched this time would be missing from the copy for good.
        let faults = measurements
            .iter()
            .map(|(located, _)| located)
            .chain([&located])
            .filter_map(|located| located.fault.clone());
        faults
            .into_iter()
            .find(|fault| fault.reason.is_passing())
            .map_or(Ok(()), Err)?;
        Ok(Verified {
            located,
            table,
            measurements,
        })
    }

    /// The copy's table may gain entries, and have its downloads pointed elsewhere. It never loses or changes another.
    fn refuse_other_references(&self, name: &ImageName, new: &LookupTable) -> Result<(), Failure> {
        let directory = &self.writer.directory;
        let old = directory
            .table_path(name)
            .map(|path| directory.read(&path))
            .transpose()?
            .flatten();
        let stays = |old: &Entry| {
            let mut same_target = new
                .entries
                .iter()
                .filter(|new| (new.platform, &new.region) == (old.platform, &old.region));
            same_target.any(|new| {
                new.reference == old.reference
                    || (self.base_url.is_some()
                        && old.download_url().and(new.download_url()).is_some())
            })
        };
        let mut entries = old
            .and_then(|old| LookupTable::parse(&old).ok())
            .into_iter()
            .flat_map(|old| old.entries);
        entries.find(|old| !stays(old)).map_or(Ok(()), |Entry { platform, reference, .. }| {
Err(Reason::AlreadyPublished.because(format!("the copy lists {reference} for {platform} and the source does not; to take the source's table, remove the copy's")))
})
    }

    fn refuse_changes(&self, name: &ImageName, image: &Verified) -> Result<(), Failure> {
        for located in image
            .measurements
            .iter()
            .map(|(located, _)| located)
            .chain([&image.located])
        {
            if located.signatures.is_empty()
                && !self.writer.directory.signatures(&located.place)?.is_empty()
            {
                return Err(Reason::SignatureMissing.because(format!(
                    "{} is signed in the copy, and not in the source",
                    located.place
                )));
            }
        }
        for (located, document) in &image.measurements {
            let paths: BTreeSet<_> = document
                .entries
                .keys()
                .flat_map(|platform| layout::measurements(name, platform.csp))
                .collect();
            for path in paths {
                if self
                    .writer
                    .directory
                    .read(&path)?
                    .is_some_and(|old| old != located.document)
                    && (path == located.place || !self.writer.directory.has(&located.place))
                {
                    return Err(Reason::AlreadyPublished.because(format!(
                        "the copy has other measurements at {path}, and published ones never change"
                    )));
                }
            }
        }
        Ok(())
    }

    async fn copy_extras(&self, name: &ImageName, table: &LookupTable) -> Result<(), Failure> {
        let sboms = SBOM_FORMATS.map(|format| layout::sboms(name, format));
        let computed = table
            .entries
            .iter()
            .map(|entry| layout::disk_files(name, entry.platform, layout::IMAGE_MEASUREMENTS));
        // An image with a uid is older than the folders that these files are in.
        let paths: BTreeSet<_> = if name.is_uid() {
            BTreeSet::new()
        } else {
            sboms.into_iter().chain(computed).flatten().collect()
        };
        let mut copies = futures::stream::iter(&paths)
            .map(|path| self.copy_file(path, None, None))
            .buffer_unordered(8);
        while let Some(copied) = copies.next().await {
            // With credentials, a bucket answers 403 for what it lacks, and most of these are not there.
            copied
                .err()
                .filter(|failure| failure.reason != Reason::Unauthorized)
                .map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    /// Copies from `url`, else from the same path in the source. Returns whether the file is in the copy now.
    async fn copy_file(
        &self,
        path: &str,
        url: Option<&Url>,
        digest: Option<&Digest>,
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
            disk: None,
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
        let Some(url) = entry.download_url() else {
            if OciUrl::is_meant(&entry.reference) {
                return Ok(None);
            }
            for path in &paths {
                if self.copy_file(path, None, digest).await? {
                    break;
                }
            }
            return Ok(None);
        };
        let path = paths
            .iter()
            .find(|path| url.path().ends_with(path.as_str()))
            .unwrap_or(&paths[0]);
        if self.copy_file(path, Some(&url), digest).await? {
            return Ok(Some(path.clone()));
        }
        Err(Reason::ImageNotFound.because(format!(
            "the raw image for {} is missing at its URL",
            entry.platform
        )))
    }

    /// The table with its references pointed at the copies, if that is asked for and no signature forbids it.
    fn repointed(
        &self,
        table: &Located,
        moved: &[(&Entry, String)],
    ) -> Result<Option<Vec<u8>>, Failure> {
        fn replace(value: &mut Value, old: &str, new: &Url) {
            match value {
                Value::String(text) if text.trim() == old => *text = new.to_string(),
                Value::Array(items) => items.iter_mut().for_each(|item| replace(item, old, new)),
                Value::Object(fields) => fields
                    .values_mut()
                    .for_each(|field| replace(field, old, new)),
                _ => {}
            }
        }
        let Some(base) = self.base_url else {
            return Ok(None);
        };
        if moved.is_empty() {
            return Ok(None);
        }
        if !table.signatures.is_empty() {
            (self.warn)(&format!(
                "{} is signed, so its references stay as they are",
                table.place
            ));
            return Ok(None);
        }
        let mut value = document::parse(&table.document)?;
        for (entry, path) in moved {
            replace(&mut value, &entry.reference, &below(base, path));
        }
        Ok(Some(pretty(&value)))
    }
}
