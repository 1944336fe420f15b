//! Copies an image from one repository into a directory, verified and with its signed bytes
//! unchanged.

mod files;
mod replacing;
mod verified;

use serde_json::Value;
use url::Url;

pub use self::files::SBOM_FORMATS;
use self::files::{CopiedDisk, Files};
use self::verified::MeasurementsFile;
use super::directory::{SignedDocument, Writer, pretty};
use crate::api::Failure;
use crate::image::document;
use crate::image::name::ImageName;
use crate::image::table::LookupTable;
use crate::image::target::Csp;
use crate::resolve::Pipeline;
use crate::resolve::locate::Located;
use crate::source::below;
use crate::trust::policy::Demand;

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

impl Mirror<'_> {
    /// Returns whether the image had to be fetched.
    pub async fn image(&self, name: &ImageName) -> Result<bool, Failure> {
        let present = if self.refresh {
            None
        } else {
            verified::fetch(self.copy, name, self.demand, self.warn)
                .await
                .ok()
        };
        let is_fetched = present.is_none();
        let image = match present {
            Some(image) => image,
            None => verified::fetch(self.from, name, self.demand, self.warn).await?,
        };
        let directory = &self.writer.directory;
        replacing::refuse_lost_signatures(directory, &image)?;
        replacing::refuse_other_measurements(directory, name, &image)?;

        for MeasurementsFile { located, .. } in &image.measurements {
            self.writer.write_signed(&located.place, &located.into())?;
        }
        let files = Files {
            source: self.from.source,
            writer: self.writer,
            raw_images: self.raw_images,
            progress: self.progress,
        };
        if is_fetched {
            files.copy_extras(name, &image.table).await?;
        }
        let disks = files.copy_raw_images(name, &image).await?;
        let table = self.pointed_at_copies(&image.table_file, &disks)?;
        let entries = LookupTable::parse(&table.document)?;
        replacing::refuse_other_references(directory, name, &entries, self.base_url.is_some())?;
        self.writer.write_signed(&image.table_file.place, &table)?;
        if !name.is_uid() {
            self.writer.add_to_lists(name)?;
        }
        Ok(is_fetched)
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
