//! Points a lookup table at the copies of its disks.

use std::collections::HashMap;

use serde_json::Value;
use url::Url;

use crate::api::Failure;
use crate::format::document;
use crate::image::table::download_url;
use crate::oci::url::OciUrl;
use crate::publish::store::pretty;
use crate::source::below;

/// Where the disks of a table are copied to, by their references in that table.
#[derive(Default)]
pub struct Moves(HashMap<String, Place>);

enum Place {
    /// A file at this path of the repository, which is served at `base`.
    File {
        base: Url,
        path: String,
        is_copied_already: bool,
    },
    Registry(OciUrl),
}

impl Place {
    fn reference(&self) -> String {
        match self {
            Self::File { base, path, .. } => below(base, path).into(),
            Self::Registry(url) => url.to_string(),
        }
    }

    /// A repository may have been served at another URL before. But a URL with the same ending may
    /// also be a stranger's, so it counts only for a file that will not be downloaded again.
    fn is_named_by(&self, reference: &str) -> bool {
        match self {
            Self::File {
                path,
                is_copied_already,
                ..
            } => {
                *is_copied_already
                    && download_url(reference).is_some_and(|url| url.path().ends_with(path))
            }
            Self::Registry(url) => reference.parse().as_ref() == Ok(url),
        }
    }
}

impl Moves {
    pub fn add_file(&mut self, reference: &str, base: &Url, path: &str, is_copied_already: bool) {
        self.0
            .entry(reference.into())
            .or_insert_with(|| Place::File {
                base: base.clone(),
                path: path.into(),
                is_copied_already,
            });
    }

    pub fn add_disk_in_registry(&mut self, reference: &str, copy: &OciUrl) {
        self.0
            .insert(reference.into(), Place::Registry(copy.clone()));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a reference in the copy's table names the same image as one in the source's.
    pub fn name_one_image(&self, in_copy: &str, in_source: &str) -> bool {
        in_copy == in_source
            || self
                .0
                .get(in_source)
                .is_some_and(|place| place.is_named_by(in_copy))
    }

    /// Works on a table of any layout, and keeps the fields that are unknown here.
    pub fn apply(&self, table: &[u8]) -> Result<Vec<u8>, Failure> {
        if self.is_empty() {
            return Ok(table.into());
        }
        let mut value = document::parse(table)?;
        self.replace_in(&mut value);
        Ok(pretty(&value))
    }

    fn replace_in(&self, value: &mut Value) {
        match value {
            Value::String(text) => {
                if let Some(place) = self.0.get(text.trim()) {
                    *text = place.reference();
                }
            }
            Value::Array(items) => {
                for item in items {
                    self.replace_in(item);
                }
            }
            Value::Object(fields) => {
                for field in fields.values_mut() {
                    self.replace_in(field);
                }
            }
            _ => {}
        }
    }
}
