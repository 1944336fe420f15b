//! Decides which of a directory's images are old, and removes them.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

use super::directory::{Directory, Writer};
use crate::api::Failure;
use crate::image::layout::{self, SIGNATURE_SUFFIXES};
use crate::image::name::{ImageName, Stream};
use crate::image::table::{LookupTable, download_url};
use crate::image::versions::Range;
use crate::resolve::request::Wanted;

#[derive(serde::Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Judged {
    #[serde(skip)]
    name: ImageName,
    #[serde(skip)]
    files: Vec<String>,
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
    pub region: Option<String>,
    pub reference: String,
}

fn is_wanted(wanted: &Wanted, name: &ImageName) -> bool {
    match wanted {
        Wanted::Name(own) => own == name,
        // With a minimum age, or a version passed over, a cluster may be on any version in its range.
        Wanted::Track { stream, range } => {
            *stream == name.stream && range.admits(stream, &name.version)
        }
        Wanted::Oci(_) => false,
    }
}

/// Every image, newest first within its stream. `in_use` pairs what is named with who names it.
pub fn judge(
    directory: &Directory,
    keep: usize,
    in_use: &[(Wanted, String)],
    now: Timestamp,
) -> Result<Vec<Judged>, Failure> {
    let (mut judged, mut counts) = (Vec::new(), BTreeMap::<Stream, [usize; 2]>::new());
    for (name, files) in directory.images()?.into_iter().rev() {
        let table = directory.table_path(&name).map(|path| {
            Ok(LookupTable::parse(
                &directory.read(&path)?.unwrap_or_default(),
            )?)
        });
        let [all, releases] = counts.entry(name.stream.clone()).or_default();
        // A release candidate must not push a release out. Nor must what has no table, being half published or pruned.
        let (is_release, usable) = (
            Range::any().admits(&name.stream, &name.version),
            matches!(table, Some(Ok(_))),
        );
        let newer = if is_release { *releases } else { *all };
        *all += usize::from(usable);
        *releases += usize::from(usable && is_release);
        let (entries, unreadable) = match table.transpose() {
            Ok(table) => (table.map(|table| table.entries).unwrap_or_default(), None),
            Err(Failure { message, .. }) => (
                Vec::new(),
                Some(format!("its lookup table cannot be read: {message}")),
            ),
        };
        let kept_because = (newer < keep)
            .then(|| format!("it is among the newest {keep}"))
            .or_else(|| {
                in_use
                    .iter()
                    .find(|(wanted, _)| is_wanted(wanted, &name))
                    .map(|(_, user)| format!("{user} names it"))
            })
            .or_else(|| {
                entries
                    .iter()
                    .find_map(|entry| entry.metadata.promise(newer, now))
            })
            .or(unreadable);
        let references = entries.into_iter().map(|entry| CloudImage {
            csp: entry.platform.csp.as_str(),
            attestation_variant: entry.platform.variant.as_str(),
            region: entry.region,
            reference: entry.reference,
        });
        judged.push(Judged {
            image: name.to_string(),
            name,
            files,
            kept_because,
            references: references.collect(),
        });
    }
    while let Some((index, user)) = first_still_used(&judged) {
        judged[index].kept_because = Some(format!("{user} refers to a file of it"));
    }
    let kept = judged
        .iter_mut()
        .filter(|image| image.kept_because.is_some())
        .flat_map(|image| std::mem::take(&mut image.references));
    let kept: BTreeSet<_> = kept.map(|own| own.reference.to_ascii_lowercase()).collect();
    for image in &mut judged {
        image
            .references
            .retain(|own| !kept.contains(&own.reference.to_ascii_lowercase()));
    }
    Ok(judged)
}

/// An old image that holds the disk of a kept one, with the name of that.
fn first_still_used(judged: &[Judged]) -> Option<(usize, String)> {
    let kept = judged.iter().filter(|image| image.kept_because.is_some());
    let mut urls = kept.flat_map(|user| {
        user.references
            .iter()
            .filter_map(move |own| Some((user, download_url(&own.reference)?)))
    });
    urls.find_map(|(user, url)| {
        let holds = |old: &Judged| {
            old.kept_because.is_none() && old.files.iter().any(|path| url.path().ends_with(path))
        };
        Some((judged.iter().position(holds)?, user.image.clone()))
    })
}

pub fn remove(writer: &Writer, judged: &[Judged]) -> Result<(), Failure> {
    for Judged { name, files, .. } in judged.iter().filter(|image| image.kept_because.is_none()) {
        if !name.is_uid() && !writer.directory.list_paths(&name.stream)?.is_empty() {
            writer.update_lists(&name.stream, |all| _ = all.remove(&name.version))?;
        }
        // Tables go first, the oldest layout leading so that none is uncovered; signatures outlive their documents.
        let (tables, mut files) = (layout::tables(name), files.clone());
        files.sort_by_key(|path| {
            let table = tables.iter().rev().position(|table| table == path);
            (
                table.unwrap_or(usize::MAX),
                SIGNATURE_SUFFIXES
                    .iter()
                    .any(|suffix| path.ends_with(suffix)),
            )
        });
        files.iter().try_for_each(|path| writer.remove(path))?;
    }
    Ok(())
}
