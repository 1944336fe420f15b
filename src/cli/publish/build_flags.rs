//! The flags of `nodeimage publish` that say what was built: its references and its measurements.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::api::Failure;
use crate::cli::output;
use crate::format::{DocumentError, limits};
use crate::image::measurements::Measurements;
use crate::image::name::ImageName;
use crate::publish::{build, losses};
use crate::source::file;

#[derive(clap::Args)]
pub struct BuildFlags {
    /// A lookup table with the image's reference in each cloud. On a later run, the regions to add
    #[arg(long, value_name = "FILE", requires = "repository")]
    lookup_table: Option<PathBuf>,
    /// A file of measurements, for one cloud or for several; repeat to merge several
    #[arg(long, value_name = "FILE")]
    measurements: Vec<PathBuf>,
}

impl BuildFlags {
    pub fn table_items(&self, name: &ImageName) -> Result<Vec<Value>, Failure> {
        let Some(path) = &self.lookup_table else {
            return Ok(Vec::new());
        };
        let file = file::read(path, limits::DOCUMENT_BYTES)?;
        let items =
            build::table_items(&file, name).map_err(|error| error.within(path.display()))?;
        warn_of(path, losses::in_table(&file, &items))?;
        Ok(items)
    }

    /// Merged, and the files as they are.
    pub fn measurements(
        &self,
        name: &ImageName,
        is_signed_elsewhere: bool,
    ) -> Result<(Measurements, Vec<Vec<u8>>), Failure> {
        let mut merged = Measurements::new(name.clone());
        let mut files = Vec::new();
        for path in &self.measurements {
            let file = file::read(path, limits::DOCUMENT_BYTES)?;
            build::add_measurements(&mut merged, &file)
                .map_err(|error| error.within(path.display()))?;
            // A document that was signed elsewhere is published with every byte.
            if !is_signed_elsewhere {
                warn_of(path, losses::in_measurements(&file))?;
            }
            files.push(file);
        }
        Ok((merged, files))
    }
}

fn warn_of(path: &Path, losses: Result<Vec<String>, DocumentError>) -> Result<(), Failure> {
    for loss in losses.map_err(|error| error.within(path.display()))? {
        output::warn(&format!("{}: {loss}", path.display()));
    }
    Ok(())
}
