//! The flags of `nodeimage publish` that say what was built: its references and its measurements.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::api::{Failure, Reason};
use crate::cli::flags::TargetFlags;
use crate::cli::output;
use crate::format::text::listed;
use crate::format::{DocumentError, limits, text};
use crate::image::measurements::{Measurements, parse_index};
use crate::image::name::ImageName;
use crate::image::table::{Entry, item_for};
use crate::image::target::Csp;
use crate::publish::pcrread::{self, Readout};
use crate::publish::{build, losses, packer};
use crate::resolve::target;
use crate::source::file;

#[derive(clap::Args)]
pub struct BuildFlags {
    /// A lookup table with the image's reference in each cloud. On a later run, the regions to add
    #[arg(long, value_name = "FILE", requires = "repository")]
    lookup_table: Option<PathBuf>,
    /// The reference of one image, in place of a lookup table. The target's flags say what it is for
    #[arg(
        long,
        value_name = "REF",
        requires = "repository",
        conflicts_with = "lookup_table"
    )]
    reference: Option<String>,
    /// The file of Packer's manifest post-processor, in place of a lookup table. It gives the AMIs of the last run
    #[arg(long, value_name = "FILE", requires = "repository", conflicts_with_all = ["lookup_table", "reference", "region"])]
    packer_manifest: Option<PathBuf>,
    /// A file of measurements for one cloud or for several, or the output of tpm2_pcrread; repeat to merge several
    #[arg(long, value_name = "FILE")]
    measurements: Vec<PathBuf>,
    /// The registers to take from the output of tpm2_pcrread, joined by commas [default: those that measure predicts]
    #[arg(long, value_name = "LIST", requires = "measurements", value_delimiter = ',', value_parser = |given: &str| parse_index(given).map_err(|error| error.to_string()))]
    registers: Vec<u32>,
}

impl BuildFlags {
    /// Packer's AMIs need no --csp.
    pub fn complete(&self, target: &mut TargetFlags) -> Result<(), Failure> {
        if self.packer_manifest.is_some() && *target.csp.get_or_insert(Csp::Aws) != Csp::Aws {
            return Err(
                Reason::InvalidSpec.because("--packer-manifest gives images only for --csp aws")
            );
        }
        Ok(())
    }

    pub fn table_items(
        &self,
        name: &ImageName,
        target: &TargetFlags,
    ) -> Result<Vec<Value>, Failure> {
        if let Some(reference) = &self.reference {
            return Ok(vec![item_of(reference, target)?]);
        }
        if let Some(path) = &self.packer_manifest {
            let platform =
                target::complete_platform(&target.spec())?.with_architecture(target.architecture);
            let items = packer::table_items(&file::read(path, limits::DOCUMENT_BYTES)?, platform);
            return Ok(items.map_err(|error| error.within(path.display()))?);
        }
        if target.region.is_some() {
            output::warn("--region has no effect without --reference");
        }
        let Some(path) = &self.lookup_table else {
            return Ok(Vec::new());
        };
        let file = file::read(path, limits::DOCUMENT_BYTES)?;
        let mut items =
            build::table_items(&file, name).map_err(|error| error.within(path.display()))?;
        warn_of(path, losses::in_table(&file, &items))?;
        build::add_architecture(&mut items, target.architecture)?;
        Ok(items)
    }

    /// Merged, and the files as they are.
    pub fn measurements(
        &self,
        name: &ImageName,
        target: &TargetFlags,
        is_signed_elsewhere: bool,
    ) -> Result<(Measurements, Vec<Vec<u8>>), Failure> {
        let mut merged = Measurements::new(name.clone());
        let mut files = Vec::new();
        let mut has_a_readout = false;
        for path in &self.measurements {
            let file = file::read(path, limits::DOCUMENT_BYTES)?;
            let within = |error: DocumentError| error.within(path.display());
            // A document that was signed elsewhere is published with every byte.
            if is_signed_elsewhere {
                build::add_measurements(&mut merged, &file).map_err(within)?;
            } else {
                let document = match Readout::parse(&file).map_err(within)? {
                    Some(readout) => {
                        has_a_readout = true;
                        self.take_from(&readout, path).map_err(within)?
                    }
                    None => file.clone(),
                };
                let completed =
                    build::with_target(&document, target.platforms()).map_err(within)?;
                warn_of(path, losses::in_measurements(&completed))?;
                build::add_measurements(&mut merged, &completed).map_err(within)?;
            }
            files.push(file);
        }
        if !self.registers.is_empty() && !has_a_readout {
            return Err(Reason::InvalidSpec.because("--registers chooses from the output of tpm2_pcrread, and no file of --measurements is that"));
        }
        Ok((merged, files))
    }

    fn take_from(&self, readout: &Readout, path: &Path) -> Result<Vec<u8>, DocumentError> {
        let wanted = if self.registers.is_empty() {
            pcrread::default_registers()
        } else {
            self.registers.clone()
        };
        let selection = readout.select(&wanted)?;
        if self.registers.is_empty() {
            output::say(&format!(
                "{}: taking the registers {} of the bank sha256, since others may differ between machines. --registers chooses others",
                path.display(),
                listed(&wanted)
            ));
        }
        if let Some(warning) = selection.warning {
            output::warn(&format!("{}: {warning}", path.display()));
        }
        Ok(selection.document.to_string().into())
    }
}

fn item_of(reference: &str, flags: &TargetFlags) -> Result<Value, Failure> {
    let target = target::complete_outside_a_cluster(&flags.spec())?;
    let mut item = item_for(target.platform.with_architecture(flags.architecture));
    item["reference"] = json!(text::trim(reference));
    match target.region {
        Some(region) => item["region"] = json!(region),
        None if flags.region.is_some() => {
            output::warn("--region has no effect, since only aws has an image for each");
        }
        None => {}
    }
    Entry::from_v2(&item).map_err(|error| error.within("--reference"))?;
    Ok(item)
}

fn warn_of(path: &Path, losses: Result<Vec<String>, DocumentError>) -> Result<(), Failure> {
    for loss in losses.map_err(|error| error.within(path.display()))? {
        output::warn(&format!("{}: {loss}", path.display()));
    }
    Ok(())
}
