//! Keeps a stream's version lists in step with each other.

use std::collections::{BTreeMap, BTreeSet};

use semver::Version;

use super::operation::Operation;
use super::store::{Store, pretty};
use crate::api::Failure;
use crate::image::layout;
use crate::image::name::{ImageName, Stream};
use crate::image::versions::{self, Range};

fn folder(stream: &Stream) -> String {
    format!("{}/versions", layout::v1_stream(stream))
}

impl Store {
    /// The stream's lists of images. Other kinds of list may lie beside them.
    pub async fn list_paths(&self, stream: &Stream) -> Result<Vec<String>, Failure> {
        Ok(self
            .files(&folder(stream))
            .await?
            .into_iter()
            .filter(|path| path.ends_with("/image.json"))
            .collect())
    }

    /// Every stream that has lists, with their paths.
    pub async fn streams_with_lists(&self) -> Result<BTreeMap<Stream, Vec<String>>, Failure> {
        let mut streams = BTreeMap::<_, Vec<_>>::new();
        for path in self.files("constellation/v1/ref").await? {
            if let [_, _, _, git_ref, "stream", stream, "versions", ..] =
                path.split('/').collect::<Vec<_>>()[..]
                && let Ok(stream) = Stream::new(Some(git_ref), Some(stream))
            {
                streams.entry(stream).or_default().push(path);
            }
        }
        Ok(streams)
    }

    /// The versions in the stream's minor lists.
    pub async fn listed(&self, stream: &Stream) -> Result<BTreeSet<Version>, Failure> {
        let minors = format!("{}/minor/", folder(stream));
        let mut listed = BTreeSet::new();
        for path in self
            .list_paths(stream)
            .await?
            .iter()
            .filter(|path| path.starts_with(&minors))
        {
            let list = self.read(path).await?.unwrap_or_default();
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
    for (major, minors) in &majors {
        documents.push((
            layout::major_list(stream, *major),
            versions::list_document(stream, "major", &format!("v{major}"), minors),
        ));
    }
    if !majors.is_empty() {
        documents.push((
            layout::list_of_majors(stream),
            versions::majors_document(stream, &majors.into_keys().collect()),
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

/// An image with a uid is older than the lists, and is in none.
fn by_stream<'a>(names: &[&'a ImageName]) -> BTreeMap<&'a Stream, Vec<&'a Version>> {
    let mut streams = BTreeMap::<_, Vec<_>>::new();
    for name in names.iter().filter(|name| !name.is_uid()) {
        streams.entry(&name.stream).or_default().push(&name.version);
    }
    streams
}

/// These start from the lists, not from the images that are present, since a working copy of a
/// bucket may hold only the lists.
impl Store {
    /// The lists are written last, so one that cannot be read must be found before.
    pub async fn check_can_list(&self, names: &[&ImageName]) -> Result<(), Failure> {
        for stream in by_stream(names).into_keys() {
            self.listed(stream).await?;
        }
        Ok(())
    }

    pub async fn operations_to_list<'a>(
        &self,
        names: &[&ImageName],
    ) -> Result<Vec<Operation<'a>>, Failure> {
        let mut operations = Vec::new();
        for (stream, versions) in by_stream(names) {
            let mut all = self.listed(stream).await?;
            all.extend(versions.into_iter().cloned());
            operations.extend(self.operations_to_list_exactly(stream, &all).await?);
        }
        operations.extend(self.operations_for_other_streams(names).await?);
        Ok(operations)
    }

    pub async fn operations_to_unlist<'a>(
        &self,
        names: &[&ImageName],
    ) -> Result<Vec<Operation<'a>>, Failure> {
        let mut operations = Vec::new();
        for (stream, versions) in by_stream(names) {
            let mut all = self.listed(stream).await?;
            for version in versions {
                all.remove(version);
            }
            operations.extend(self.operations_to_list_exactly(stream, &all).await?);
        }
        operations.extend(self.operations_for_other_streams(names).await?);
        Ok(operations)
    }

    /// Adds the list of majors to each stream that an earlier release has left without one.
    async fn operations_for_other_streams<'a>(
        &self,
        names: &[&ImageName],
    ) -> Result<Vec<Operation<'a>>, Failure> {
        let mut operations = Vec::new();
        let handled = by_stream(names);
        for (stream, paths) in self.streams_with_lists().await? {
            let path = layout::list_of_majors(&stream);
            let majors: BTreeSet<_> = paths
                .iter()
                .filter_map(|path| layout::major_of(&stream, path))
                .collect();
            if !handled.contains_key(&stream) && !paths.contains(&path) && !majors.is_empty() {
                let bytes = pretty(&versions::majors_document(&stream, &majors));
                operations.push(Operation::Write { path, bytes });
            }
        }
        Ok(operations)
    }

    async fn operations_to_list_exactly<'a>(
        &self,
        stream: &Stream,
        all: &BTreeSet<Version>,
    ) -> Result<Vec<Operation<'a>>, Failure> {
        let documents = documents(stream, all);
        let mut operations = Vec::new();
        for (path, document) in &documents {
            operations.extend(self.operation_to_write(path, &pretty(document)).await?);
        }
        let wanted: BTreeSet<_> = documents.iter().map(|(path, _)| path).collect();
        for path in self.list_paths(stream).await? {
            if !wanted.contains(&path) {
                operations.push(Operation::Remove { path });
            }
        }
        Ok(operations)
    }
}
