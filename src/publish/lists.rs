//! Keeps a stream's version lists in step with each other.

use std::collections::{BTreeMap, BTreeSet};

use semver::Version;

use super::store::{Store, Writer, pretty};
use crate::api::Failure;
use crate::image::layout;
use crate::image::name::{ImageName, Stream};
use crate::image::versions::{self, Range};

fn folder(stream: &Stream) -> String {
    format!("{}/versions", layout::v1_stream(stream))
}

impl Store {
    /// The stream's lists of images. Other kinds of list may lie beside them.
    pub fn list_paths(&self, stream: &Stream) -> Result<Vec<String>, Failure> {
        Ok(self
            .files(&folder(stream))?
            .into_iter()
            .filter(|path| path.ends_with("/image.json"))
            .collect())
    }

    /// The paths of the stream's lists that are not among the wanted ones.
    pub fn lists_beside(
        &self,
        stream: &Stream,
        wanted: &[(String, serde_json::Value)],
    ) -> Result<Vec<String>, Failure> {
        let mut paths = self.list_paths(stream)?;
        paths.retain(|path| wanted.iter().all(|(wanted, _)| wanted != path));
        Ok(paths)
    }

    /// The versions in the stream's minor lists.
    pub fn listed(&self, stream: &Stream) -> Result<BTreeSet<Version>, Failure> {
        let minors = format!("{}/minor/", folder(stream));
        let mut listed = BTreeSet::new();
        for path in self
            .list_paths(stream)?
            .iter()
            .filter(|path| path.starts_with(&minors))
        {
            let list = self.read(path)?.unwrap_or_default();
            listed.extend(versions::parse_list(&list, stream).map_err(|error| error.within(path))?);
        }
        Ok(listed)
    }
}

/// Every list that these versions call for, each before those that point to it.
pub fn documents(stream: &Stream, all: &BTreeSet<Version>) -> Vec<(String, serde_json::Value)> {
    let mut minors = BTreeMap::<_, Vec<_>>::new();
    for version in all {
        minors
            .entry((version.major, version.minor))
            .or_default()
            .push(format!("v{version}"));
    }
    let mut documents = Vec::new();
    let mut majors = BTreeMap::<_, Vec<_>>::new();
    for ((major, minor), versions) in minors {
        let base = format!("v{major}.{minor}");
        documents.push((
            layout::minor_list(stream, major, minor),
            versions::list_document(stream, "minor", &base, &versions),
        ));
        majors.entry(major).or_default().push(base);
    }
    for (major, minors) in majors {
        documents.push((
            layout::major_list(stream, major),
            versions::list_document(stream, "major", &format!("v{major}"), &minors),
        ));
    }
    let latest = all
        .iter()
        .rfind(|version| Range::any().admits(stream, version))
        .or(all.last());
    if let Some(latest) = latest {
        documents.push((
            layout::latest(stream),
            versions::latest_document(stream, latest),
        ));
    }
    documents
}

/// Both start from the lists, not from the images that are present, since a working copy of a
/// bucket may hold only the lists.
impl Writer<'_> {
    pub fn add_to_lists(&self, name: &ImageName) -> Result<(), Failure> {
        let mut all = self.store.listed(&name.stream)?;
        all.insert(name.version.clone());
        self.write_lists(&name.stream, &all)
    }

    pub fn remove_from_lists(&self, name: &ImageName) -> Result<(), Failure> {
        let mut all = self.store.listed(&name.stream)?;
        all.remove(&name.version);
        self.write_lists(&name.stream, &all)
    }

    fn write_lists(&self, stream: &Stream, all: &BTreeSet<Version>) -> Result<(), Failure> {
        let documents = documents(stream, all);
        for (path, document) in &documents {
            self.write(path, &pretty(document))?;
        }
        for path in self.store.lists_beside(stream, &documents)? {
            self.remove(&path)?;
        }
        Ok(())
    }
}
