//! Decides which of a store's images are old or withdrawn, and removes them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::Path;

use jiff::Timestamp;
use percent_encoding::percent_decode_str;
use serde_json::Value;
use url::Url;

use super::in_use::InUse;
use super::store::{Store, Writer};
use crate::api::{Failure, Reason};
use crate::format::document;
use crate::image::layout::{self, SIGNATURE_SUFFIXES};
use crate::image::name::{ImageName, Stream};
use crate::image::table::{self, Entry, LookupTable};
use crate::image::target::Architecture;
use crate::image::versions::Range;

#[derive(serde::Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Judged {
    #[serde(skip)]
    name: ImageName,
    #[serde(skip)]
    files: Vec<String>,
    /// The images that its symbolic links lead into.
    #[serde(skip)]
    links_into: Vec<ImageName>,
    /// Of every entry, also those for clouds and variants that only a later release knows.
    #[serde(skip)]
    all_references: BTreeSet<String>,
    /// It may then name any disk.
    #[serde(skip)]
    has_unreadable_table: bool,
    pub image: String,
    /// Why it stays. An old image has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kept_because: Option<String>,
    /// The cloud images of an old image, less any that a kept one lists too.
    pub references: Vec<CloudImage>,
}

#[derive(serde::Serialize)]
#[serde(rename_all = "camelCase")]
pub struct CloudImage {
    pub csp: &'static str,
    pub attestation_variant: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub architecture: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
    pub reference: String,
}

impl Judged {
    fn new(
        store: &Store,
        name: ImageName,
        files: Vec<String>,
        table: &Table,
        kept_because: Option<String>,
    ) -> Self {
        let entries = table.entries();
        Self {
            image: name.to_string(),
            links_into: files
                .iter()
                .flat_map(|path| store.images_behind(path))
                .collect(),
            all_references: table.all_references(),
            has_unreadable_table: matches!(table, Table::Unreadable(_)),
            references: entries.iter().map(CloudImage::of).collect(),
            name,
            files,
            kept_because,
        }
    }

    pub fn is_kept(&self) -> bool {
        self.kept_because.is_some()
    }

    fn holds_a_disk(&self) -> bool {
        self.files
            .iter()
            .any(|path| path.ends_with(layout::RAW_IMAGE))
    }

    /// Why it keeps another image, as the start of a sentence.
    fn need(&self) -> String {
        if self.has_unreadable_table {
            format!(
                "{}, whose lookup table cannot be read, may refer to a file of",
                self.image
            )
        } else {
            format!("{} refers to a file of", self.image)
        }
    }
}

impl CloudImage {
    fn of(entry: &Entry) -> Self {
        Self {
            csp: entry.platform.csp.as_str(),
            attestation_variant: entry.platform.variant.as_str(),
            architecture: entry.platform.architecture.map(Architecture::as_str),
            region: entry.region.clone(),
            reference: entry.reference.clone(),
        }
    }
}

/// Every image, newest first within its stream.
pub async fn judge(
    store: &Store,
    keep: usize,
    in_use: &[InUse],
    now: Timestamp,
) -> Result<Vec<Judged>, Failure> {
    let mut judged = Vec::new();
    let mut newer_by_stream = BTreeMap::<Stream, NewerImages>::new();
    for (name, files) in store.images_with_leftovers().await?.into_iter().rev() {
        let table = read_table(store, &name).await?;
        let newer_images = newer_by_stream.entry(name.stream.clone()).or_default();
        let newer = newer_images.count_against(&name);
        // An image without a table is half published or half pruned, and must push no other out.
        if matches!(table, Table::Readable { .. }) {
            newer_images.add(&name);
        }

        let kept_because = if newer < keep {
            Some(format!("it is among the newest {keep}"))
        } else if let Some(InUse { user, .. }) = in_use.iter().find(|used| used.covers(&name)) {
            Some(format!("{user} names it"))
        } else if let Table::Unreadable(failure) = &table {
            Some(format!(
                "its lookup table cannot be read: {}",
                failure.message
            ))
        } else {
            table
                .entries()
                .iter()
                .find_map(|entry| entry.metadata.promise(newer, now))
        };
        judged.push(Judged::new(store, name, files, &table, kept_because));
    }

    for (position, user) in still_needed(&judged) {
        judged[position].kept_because = Some(format!("{} it", judged[user].need()));
    }
    leave_only_unused_references(&mut judged);
    Ok(judged)
}

/// Every image, of which only the named ones are not kept. A promise in the metadata holds none of
/// them back: an image that is withdrawn is wrong, not old.
pub async fn judge_named(
    store: &Store,
    withdrawn: &[ImageName],
    in_use: &[InUse],
) -> Result<Vec<Judged>, Failure> {
    let mut images = store.images_with_leftovers().await?;
    for name in withdrawn {
        // A working copy of a bucket may hold only the lists.
        if !images.contains_key(name) && !store.listed(&name.stream).await?.contains(&name.version)
        {
            return Err(Reason::ImageNotFound.because(format!("the repository has no {name}")));
        }
        if let Some(InUse { user, .. }) = in_use.iter().find(|used| used.covers(name)) {
            return Err(Reason::ImageInUse.because(format!("{user} names {name}")));
        }
        let files = images.entry(name.clone()).or_default();
        // Such a link may give the same files a second name, so it is not followed.
        if let Some(table) = store.table_path(name).await?
            && !files.iter().any(|file| Path::new(&table).starts_with(file))
        {
            return Err(Reason::FileError.because(format!(
                "{}: it lies behind a link to a folder of several images; prune the directory that really holds it",
                store.place(&table)
            )));
        }
    }

    let mut judged = Vec::new();
    for (name, files) in images.into_iter().rev() {
        let table = read_table(store, &name).await?;
        let kept_because = if withdrawn.contains(&name) {
            None
        } else {
            Some("--image does not name it".into())
        };
        judged.push(Judged::new(store, name, files, &table, kept_because));
    }
    if let Some(&(position, user)) = still_needed(&judged).first() {
        let user = &judged[user];
        return Err(Reason::ImageInUse.because(format!(
            "{} {}; withdraw both, or give {} a file of its own",
            user.need(),
            judged[position].image,
            user.image
        )));
    }
    leave_only_unused_references(&mut judged);
    Ok(judged)
}

/// How many images of a stream have been seen so far, going from the newest down.
#[derive(Default)]
struct NewerImages {
    all: usize,
    releases: usize,
}

impl NewerImages {
    fn add(&mut self, name: &ImageName) {
        self.all += 1;
        if is_release(name) {
            self.releases += 1;
        }
    }

    /// A release candidate must not push a release out.
    fn count_against(&self, name: &ImageName) -> usize {
        if is_release(name) {
            self.releases
        } else {
            self.all
        }
    }
}

fn is_release(name: &ImageName) -> bool {
    Range::any().admits(&name.stream, &name.version)
}

enum Table {
    Absent,
    Readable { table: LookupTable, document: Value },
    Unreadable(Failure),
}

impl Table {
    fn entries(&self) -> &[Entry] {
        match self {
            Self::Readable { table, .. } => &table.entries,
            Self::Absent | Self::Unreadable(_) => &[],
        }
    }

    fn all_references(&self) -> BTreeSet<String> {
        let Self::Readable { table, document } = self else {
            return BTreeSet::new();
        };
        let known = table.entries.iter().map(|entry| entry.reference.clone());
        known.chain(table::references_in(document)).collect()
    }
}

/// An outage says nothing of the table, and so ends the run.
async fn read_table(store: &Store, name: &ImageName) -> Result<Table, Failure> {
    let Some(path) = store.table_path(name).await? else {
        return Ok(Table::Absent);
    };
    let parsed = store.read(&path).await.and_then(|bytes| {
        let bytes = bytes.unwrap_or_default();
        Ok(Table::Readable {
            table: LookupTable::parse(&bytes)?,
            document: document::parse(&bytes)?,
        })
    });
    match parsed {
        Ok(table) => Ok(table),
        Err(failure) if failure.reason.is_transient() => Err(failure),
        Err(failure) => Ok(Table::Unreadable(failure)),
    }
}

/// The old images of which a kept one needs a file, through a link or the URL of a disk, and those that
/// they need in turn. Each comes with the image that needs it, both by their positions.
fn still_needed(judged: &[Judged]) -> Vec<(usize, usize)> {
    let mut by_name = BTreeMap::new();
    let mut by_file = BTreeMap::new();
    let mut users = VecDeque::new();
    for (position, image) in judged.iter().enumerate() {
        by_name.insert(&image.name, position);
        by_file.extend(image.files.iter().map(|path| (path.as_str(), position)));
        if image.is_kept() {
            users.push_back(position);
        }
    }

    let mut staying = BTreeSet::from_iter(users.clone());
    let mut needed = Vec::new();
    while let Some(user) = users.pop_front() {
        let linked = judged[user]
            .links_into
            .iter()
            .filter_map(|name| by_name.get(name));
        let mut used: Vec<_> = linked.copied().collect();
        for url_path in judged[user]
            .all_references
            .iter()
            .filter_map(|reference| path_of_a_url(reference))
        {
            // The repository may be served below any part of the URL.
            let endings = url_path
                .match_indices('/')
                .map(|(slash, _)| &url_path[slash + 1..]);
            used.extend(endings.filter_map(|path| by_file.get(path)));
        }
        if judged[user].has_unreadable_table {
            used.extend((0..judged.len()).filter(|position| judged[*position].holds_a_disk()));
        }
        for position in used {
            if staying.insert(position) {
                needed.push((position, user));
                users.push_back(position);
            }
        }
    }
    needed
}

/// As a web server reads it, without escapes or doubled slashes.
fn path_of_a_url(reference: &str) -> Option<String> {
    let url = Url::parse(reference).ok()?;
    let decoded = percent_decode_str(url.path()).decode_utf8_lossy();
    let parts: Vec<_> = decoded.split('/').filter(|part| !part.is_empty()).collect();
    Some(format!("/{}", parts.join("/")))
}

/// The user deletes the cloud images that are listed, so none of a kept image may be.
fn leave_only_unused_references(judged: &mut [Judged]) {
    let mut used = BTreeSet::new();
    for kept in judged.iter().filter(|image| image.is_kept()) {
        used.extend(
            kept.all_references
                .iter()
                .map(|reference| reference.to_ascii_lowercase()),
        );
    }
    for image in judged {
        image
            .references
            .retain(|listed| !used.contains(&listed.reference.to_ascii_lowercase()));
    }
}

pub async fn remove(writer: &Writer<'_>, judged: &[Judged]) -> Result<(), Failure> {
    let old: Vec<_> = judged.iter().filter(|image| !image.is_kept()).collect();
    let names: Vec<_> = old.iter().map(|image| &image.name).collect();
    writer
        .apply(&writer.store.operations_to_unlist(&names).await?)
        .await?;
    for Judged { name, files, .. } in old {
        for path in in_order_of_removal(name, files) {
            writer.lock.remove(path).await?;
        }
    }
    Ok(())
}

/// Tables go first, the oldest layout leading so that none is uncovered. Signatures outlive their
/// documents.
fn in_order_of_removal<'a>(name: &ImageName, files: &'a [String]) -> Vec<&'a String> {
    let tables = layout::tables(name);
    let mut files = Vec::from_iter(files);
    files.sort_by_key(|path| {
        let place_among_tables = tables.iter().rev().position(|table| table == *path);
        let is_signature = SIGNATURE_SUFFIXES
            .iter()
            .any(|suffix| path.ends_with(suffix));
        (place_among_tables.unwrap_or(usize::MAX), is_signature)
    });
    files
}
