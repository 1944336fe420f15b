//! What a run of `publish` will write, once all of it has been checked.

use super::artifact::Artifact;
use super::directory::{SignedDocument, Writer};
use crate::api::Failure;
use crate::image::layout;
use crate::image::name::ImageName;
use crate::source::file::Replacement;

pub struct Plan<'a> {
    pub name: &'a ImageName,
    /// Both documents are as they will be published, which may be as they are already.
    pub measurements: SignedDocument,
    pub table: SignedDocument,
    /// Those that the directory lacks.
    pub artifacts: Vec<&'a Artifact>,
    pub warnings: Vec<String>,
}

pub fn measurements_path(name: &ImageName) -> String {
    format!("{}/measurements.json", layout::v2_folder(name))
}

pub fn table_path(name: &ImageName) -> String {
    format!("{}/info.json", layout::v2_folder(name))
}

impl Plan<'_> {
    /// The writer's lock must have been held since the plan was made.
    pub fn carry_out(&self, writer: &Writer) -> Result<(), Failure> {
        let staged = stage(&self.artifacts, writer)?;
        writer.write_signed(&measurements_path(self.name), &self.measurements)?;
        for copy in staged {
            copy.commit()?;
        }
        writer.write_signed(&table_path(self.name), &self.table)?;
        writer.add_to_lists(self.name)
    }
}

/// All are copied before anything is published, since a copy can fail.
fn stage(artifacts: &[&Artifact], writer: &Writer) -> Result<Vec<Replacement>, Failure> {
    let staged: Result<_, _> = artifacts
        .iter()
        .map(|artifact| artifact.stage(writer))
        .collect();
    if staged.is_err() {
        for artifact in artifacts {
            writer.remove_empty_folders(&artifact.path);
        }
    }
    staged
}
