//! Finds out whether a kustomization deploys our objects as their files have them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::api::{Failure, Reason};
use crate::image::text::quoted;
use crate::image::{document, limits};
use crate::source::file;

const FILE_NAMES: [&str; 3] = ["kustomization.yaml", "kustomization.yml", "Kustomization"];
const LISTS_OF_RESOURCES: [&str; 2] = ["resources", "bases"];
/// These leave the name and the spec of each of our objects, and the data of each Secret, as they are.
const HARMLESS_FIELDS: [&str; 12] = [
    "apiVersion",
    "kind",
    "metadata",
    "namespace",
    "labels",
    "commonLabels",
    "commonAnnotations",
    "images",
    "replicas",
    "sortOptions",
    "buildMetadata",
    "generatorOptions",
];

pub fn is_one(path: &Path) -> bool {
    FILE_NAMES.iter().any(|name| path.ends_with(name))
}

/// A kustomization, with all that it includes from the local disk.
pub struct Kustomization {
    folder: PathBuf,
    /// The files of its resources, with links and `..` resolved.
    pub files: BTreeSet<PathBuf>,
    /// The first field that may change an object, and the file that has it.
    change: Option<(String, PathBuf)>,
    visited: BTreeSet<PathBuf>,
}

impl Kustomization {
    pub fn read(path: &Path) -> Result<Self, Failure> {
        let mut kustomization = Self {
            folder: file::folder_of(path).into(),
            files: BTreeSet::new(),
            change: None,
            visited: BTreeSet::new(),
        };
        kustomization.include(path)?;
        Ok(kustomization)
    }

    fn include(&mut self, path: &Path) -> Result<(), Failure> {
        if !self.visited.insert(real(path)) {
            return Ok(());
        }
        let content = document::parse(&file::read(path, limits::DOCUMENT_BYTES)?)
            .map_err(|error| error.within(path.display()))?;
        for (field, value) in content.as_object().into_iter().flatten() {
            let is_empty = value.is_null() || value.as_array().is_some_and(Vec::is_empty);
            if LISTS_OF_RESOURCES.contains(&field.as_str()) {
                for entry in value
                    .as_array()
                    .into_iter()
                    .flatten()
                    .filter_map(Value::as_str)
                {
                    self.include_resource(&file::folder_of(path).join(entry))?;
                }
            } else if !is_empty && !HARMLESS_FIELDS.contains(&field.as_str()) {
                self.change.get_or_insert((field.clone(), path.into()));
            }
        }
        Ok(())
    }

    /// A resource that is not on the disk is a URL, and is not fetched.
    fn include_resource(&mut self, resource: &Path) -> Result<(), Failure> {
        if resource.is_file() {
            self.files.insert(real(resource));
        }
        let mut candidates = FILE_NAMES.iter().map(|name| resource.join(name));
        match candidates.find(|path| path.is_file()) {
            Some(inner) => self.include(&inner),
            None => Ok(()),
        }
    }

    /// Refuses if it may deploy something else than these files say. They hold objects of ours, and are
    /// among its resources or in its folder.
    pub fn check_deploys(&self, ours: &[PathBuf]) -> Result<(), Failure> {
        let refuse = |why: String| {
            Err(Reason::InvalidSpec.because(format!(
                "{why}, so the files are not what is deployed. Check what is: \
                 kubectl kustomize {} | nodeimage resolve -f -",
                self.folder.display()
            )))
        };
        if let Some((field, path)) = &self.change {
            return refuse(format!("{} has {}", path.display(), quoted(field)));
        }
        for path in ours {
            if file::folder_of(path) == self.folder && !self.files.contains(&real(path)) {
                return refuse(format!(
                    "the kustomization beside {} does not list it",
                    path.display()
                ));
            }
        }
        Ok(())
    }
}

fn real(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}
