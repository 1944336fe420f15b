//! What a run of `publish` will write, once all of it has been checked.

use std::fmt;

use super::artifact::Artifact;
use super::lists;
use super::store::{SignedDocument, Staged, Store, Writer, pretty};
use crate::api::Failure;
use crate::image::layout;
use crate::image::name::ImageName;

pub struct Plan<'a> {
    pub name: &'a ImageName,
    /// Both documents are as they will be published, which may be as they are already.
    pub measurements: SignedDocument,
    pub table: SignedDocument,
    /// Those that the store lacks.
    pub artifacts: Vec<&'a Artifact>,
    pub warnings: Vec<String>,
}

/// What a plan does to one file, by its path in the repository.
pub enum Change {
    Write(String),
    Remove(String),
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Write(path) => write!(f, "write {path}"),
            Self::Remove(path) => write!(f, "remove {path}"),
        }
    }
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
            (copy.commit)()?;
        }
        writer.write_signed(&table_path(self.name), &self.table)?;
        writer.add_to_lists(self.name)
    }

    /// What [`Self::carry_out`] would do, in its order.
    pub fn changes(&self, store: &Store) -> Result<Vec<Change>, Failure> {
        let mut changes = changes_for(store, &measurements_path(self.name), &self.measurements)?;
        for artifact in &self.artifacts {
            changes.push(Change::Write(artifact.path.clone()));
        }
        changes.extend(changes_for(store, &table_path(self.name), &self.table)?);

        let stream = &self.name.stream;
        let mut versions = store.listed(stream)?;
        versions.insert(self.name.version.clone());
        let lists = lists::documents(stream, &versions);
        for (path, list) in &lists {
            if !store.holds(path, &pretty(list))? {
                changes.push(Change::Write(path.clone()));
            }
        }
        changes.extend(
            store
                .lists_beside(stream, &lists)?
                .into_iter()
                .map(Change::Remove),
        );
        Ok(changes)
    }
}

fn changes_for(store: &Store, path: &str, new: &SignedDocument) -> Result<Vec<Change>, Failure> {
    let mut changes = Vec::new();
    for suffix in layout::SIGNATURE_SUFFIXES {
        let path = format!("{path}{suffix}");
        match new.signature(suffix) {
            Some(file) if !store.holds(&path, file)? => changes.push(Change::Write(path)),
            None if store.has(&path)? => changes.push(Change::Remove(path)),
            _ => {}
        }
    }
    if !store.holds(path, &new.document)? {
        changes.push(Change::Write(path.into()));
    }
    Ok(changes)
}

/// All are copied before anything is published, since a copy can fail.
fn stage<'a>(artifacts: &[&Artifact], writer: &'a Writer) -> Result<Vec<Staged<'a>>, Failure> {
    let staged: Result<_, _> = artifacts
        .iter()
        .map(|artifact| artifact.stage(writer))
        .collect();
    if staged.is_err() {
        for artifact in artifacts {
            writer.lock.remove_empty_folders(&artifact.path);
        }
    }
    staged
}
