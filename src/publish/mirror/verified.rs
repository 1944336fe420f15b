//! Fetches and verifies all of an image's documents, for every cloud.

use std::collections::BTreeSet;

use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::image::measurements::Measurements;
use crate::image::name::ImageName;
use crate::image::table::LookupTable;
use crate::image::target::Platform;
use crate::resolve::Pipeline;
use crate::resolve::locate::Located;
use crate::trust::policy::{Policy, RequiredIntent};

/// An image's documents, all verified.
pub struct Verified {
    pub table_file: Located,
    pub table: LookupTable,
    /// One document in the newest layout, and one for each cloud in the older ones.
    pub measurements: Vec<MeasurementsFile>,
}

pub struct MeasurementsFile {
    pub located: Located,
    pub content: Measurements,
}

impl Verified {
    pub fn files(&self) -> impl Iterator<Item = &Located> {
        let measurements = self.measurements.iter().map(|file| &file.located);
        measurements.chain([&self.table_file])
    }

    pub fn disk_digest(&self, platform: Platform) -> Option<&Digest> {
        self.measurements
            .iter()
            .find_map(|file| file.content.entries.get(&platform)?.disk_digest.as_ref())
    }
}

pub async fn fetch(
    pipeline: Pipeline<'_>,
    name: &ImageName,
    required_intent: RequiredIntent,
    warn: &dyn Fn(&str),
) -> Result<Verified, Failure> {
    let table_file = pipeline.table(name, None, true).await?;
    let table = pipeline
        .verify_table(&table_file, name)
        .await?
        .table()
        .clone();
    let measurements = verify_measurements(pipeline, name, &table, required_intent, warn).await?;
    let image = Verified {
        table_file,
        table,
        measurements,
    };
    // A signature that could not be fetched this time would be missing from the copy for good.
    for file in image.files() {
        if let Some(fault) = &file.fault
            && fault.reason.is_transient()
        {
            return Err(fault.clone());
        }
    }
    Ok(image)
}

/// Those of each cloud in the table. Some clouds may lack theirs, but not all.
async fn verify_measurements(
    pipeline: Pipeline<'_>,
    name: &ImageName,
    table: &LookupTable,
    required_intent: RequiredIntent,
    warn: &dyn Fn(&str),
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
            .verify_measurements(&located, Some(name), required_intent)
            .await?;
        files.push(MeasurementsFile {
            content: verified.document().clone(),
            located,
        });
    }

    match missing {
        Some(failure) if files.is_empty() => return Err(failure),
        Some(failure) => warn(&failure.message),
        None if files.is_empty() => {
            return Err(Reason::TargetNotListed.because("its lookup table lists no known cloud"));
        }
        None => {}
    }
    Ok(files)
}

/// A revoked image is copied like any other, since nodes may still run it.
pub fn warn_if_revoked(policy: &Policy, name: &ImageName, warn: &dyn Fn(&str)) {
    if let Err(revocation) = policy.revocations.check(name) {
        warn(&format!(
            "{}, and is mirrored all the same",
            revocation.message
        ));
    }
}
