//! Finds out whether a kustomization deploys our objects as their files have them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::object_meta;
use crate::api::{Failure, Reason};
use crate::format::text::quoted;
use crate::format::{document, limits};
use crate::source::file;

const FILE_NAMES: [&str; 3] = ["kustomization.yaml", "kustomization.yml", "Kustomization"];
/// These change no part of our objects that is checked, and the data of no Secret.
const HARMLESS_FIELDS: [&str; 9] = [
    "apiVersion",
    "kind",
    "metadata",
    "namespace",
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
    /// The first reason that it may deploy something else than those files say.
    change: Option<String>,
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
            if field == "resources" || field == "bases" {
                for entry in items(value).iter().filter_map(Value::as_str) {
                    self.include_resource(entry, path)?;
                }
            } else if !is_harmless(field, value) {
                let change = format!(
                    "{} has {}, which is not applied here",
                    path.display(),
                    quoted(field)
                );
                self.change.get_or_insert(change);
            }
        }
        Ok(())
    }

    fn include_resource(&mut self, entry: &str, listed_in: &Path) -> Result<(), Failure> {
        let resource = file::folder_of(listed_in).join(entry);
        if resource.is_file() {
            self.files.insert(real(&resource));
            return Ok(());
        }
        let mut candidates = FILE_NAMES.iter().map(|name| resource.join(name));
        if let Some(inner) = candidates.find(|path| path.is_file()) {
            return self.include(&inner);
        }
        // What is remote is not fetched.
        if !entry.contains([':', '?']) && !entry.starts_with("github.com/") {
            let change = format!(
                "{} lists {}, which is neither a file nor a kustomization",
                listed_in.display(),
                quoted(entry)
            );
            self.change.get_or_insert(change);
        }
        Ok(())
    }

    pub fn lists(&self, path: &Path) -> bool {
        self.files.contains(&real(path))
    }

    /// Refuses if it may deploy something else than these files say. They hold objects of ours.
    pub fn check_deploys(&self, ours: &[PathBuf]) -> Result<(), Failure> {
        let left_out = ours
            .iter()
            .find(|path| file::folder_of(path) == self.folder && !self.lists(path));
        let why = match (&self.change, left_out) {
            (Some(change), _) => change.clone(),
            (None, Some(path)) => format!(
                "the kustomization beside {} does not list it",
                path.display()
            ),
            (None, None) => return Ok(()),
        };
        Err(Reason::InvalidSpec.because(format!(
            "{why}. So the files may not be what is deployed. Give the output of kubectl kustomize {} to -f - instead",
            self.folder.display()
        )))
    }
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn is_harmless(field: &str, value: &Value) -> bool {
    let is_valid_as = |part: &str, entries: &Value| {
        object_meta::problems(&json!({"name": "a", part: entries})).is_empty()
    };
    match field {
        _ if value.is_null() || value == &json!([]) => true,
        "commonLabels" => is_valid_as("labels", value),
        "commonAnnotations" => is_valid_as("annotations", value),
        "labels" => items(value)
            .iter()
            .all(|labels| is_valid_as("labels", &labels["pairs"])),
        "patches" | "patchesJson6902" => items(value).iter().all(targets_another_kind),
        // What is only generated is missing here, and that is refused where it is needed.
        "configMapGenerator" | "secretGenerator" => items(value).iter().all(|generator| {
            generator
                .get("behavior")
                .is_none_or(|behavior| behavior == "create")
        }),
        _ => HARMLESS_FIELDS.contains(&field),
    }
}

/// A target's kind is a regular expression, so only a plain word is trusted to be another one.
fn targets_another_kind(patch: &Value) -> bool {
    let kind = patch["target"]["kind"].as_str().unwrap_or_default();
    !kind.is_empty()
        && kind.chars().all(|c| c.is_ascii_alphanumeric())
        && !["NodeImage", "Secret", "ConfigMap"]
            .iter()
            .any(|ours| kind.starts_with(ours))
}

fn real(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}
