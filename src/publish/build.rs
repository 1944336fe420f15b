//! Reads what an image build yields, and makes one lookup table and one measurements document of it.

use serde_json::{Value, json};

use super::metadata;
use crate::api::{Failure, Reason};
use crate::image::document::{self, Fields};
use crate::image::measurements::Measurements;
use crate::image::name::ImageName;
use crate::image::reference::canonical;
use crate::image::table::{Entry, LookupTable};
use crate::image::{DocumentError, malformed};

/// A build cannot always know its own name, so its files may leave it out. One that they do give must be right.
fn with_name(bytes: &[u8], name: &ImageName) -> Result<Value, DocumentError> {
    let mut file = document::parse(bytes)?;
    let fields = Fields::of(&file)?;
    let per_cloud = fields.get("measurements")?.is_some();
    if fields
        .get(if per_cloud { "image" } else { "version" })?
        .is_none()
    {
        let naming = if per_cloud {
            json!({"image": name.to_string()})
        } else {
            name.to_document(Vec::new())
        };
        let absent = |(key, _): &(&String, &Value)| {
            *key != "list" && fields.get(key).is_ok_and(|given| given.is_none())
        };
        let missing: Vec<_> = Fields::of(&naming)?.0.iter().filter(absent).collect();
        for (key, value) in missing {
            file[key] = value.clone();
        }
    }
    Ok(file)
}

pub fn add_measurements(merged: &mut Measurements, bytes: &[u8]) -> Result<(), DocumentError> {
    let part = Measurements::parse(with_name(bytes, &merged.name)?.to_string().as_bytes())?;
    part.name.must_be(&merged.name)?;
    if part.entries.is_empty() {
        return Err(malformed(
            "it has measurements for no known cloud and variant",
        ));
    }
    part.entries
        .into_iter()
        .try_for_each(|(platform, entry)| merged.add(platform, entry))
}

/// The items of a table in the v2 shape, with every field that they came with.
pub fn table_items(bytes: &[u8], name: &ImageName) -> Result<Vec<Value>, DocumentError> {
    let file = with_name(bytes, name)?;
    let table = LookupTable::from_value(&file)?;
    table.name.must_be(name)?;
    if table.debug && !name.is_debug() {
        return Err(malformed(format!(
            "it marks a debug image, and {name} is not in a debug stream"
        )));
    }
    if let Some(why) = unreachable(&table) {
        return Err(malformed(why));
    }
    Ok(Fields::of(&file)?.list("list")?.map_or_else(
        || table.entries.iter().map(Entry::to_value).collect(),
        <[Value]>::to_vec,
    ))
}

/// What keeps every reader from using a table, or one of its entries.
pub fn unreachable(table: &LookupTable) -> Option<String> {
    let no_region = table
        .entries
        .iter()
        .find(|entry| entry.platform.csp.has_regions() && entry.region.is_none());
    let no_entry = table
        .entries
        .is_empty()
        .then(|| "it has no entry with a known csp and attestationVariant".into());
    no_entry.or_else(|| {
        Some(format!(
            "the entry for {} has no region",
            no_region?.reference
        ))
    })
}

/// A remark on each item that readers skip, which is more often a misspelling than a new cloud.
pub fn skipped(items: &[Value]) -> impl Iterator<Item = String> {
    let unknown = items
        .iter()
        .enumerate()
        .filter(|(_, item)| matches!(Entry::from_v2(item), Ok(None)));
    unknown.map(|(index, _)| {
        format!("readers skip list[{index}] of the lookup table: its csp or attestationVariant is unknown")
    })
}

/// Adds new items, and new metadata, to the published ones. A published reference never changes: clusters have already
/// trusted it.
pub fn merge_items(published: &mut Vec<Value>, new: Vec<Value>) -> Result<(), Failure> {
    for item in new {
        match position(published, &item)? {
            Some(index) => metadata::overlay(&mut published[index], metadata::of(&item)),
            None => published.push(item),
        }
    }
    Ok(())
}

/// Where an item is published already.
fn position(published: &[Value], item: &Value) -> Result<Option<usize>, Failure> {
    // An item that readers skip has no target to be known by.
    let Some(new) = Entry::from_v2(item)? else {
        let bare = metadata::without(item);
        return Ok(published
            .iter()
            .position(|old| metadata::without(old) == bare));
    };
    let mut entries = published
        .iter()
        .enumerate()
        .filter_map(|(index, old)| Some((index, Entry::from_v2(old).ok()??)));
    match entries.find(|(_, old)| old.platform == new.platform && old.region == new.region) {
        Some((_, old))
            if canonical(old.platform.csp, &old.reference)
                != canonical(new.platform.csp, &new.reference) =>
        {
            let region = old
                .region
                .map(|region| format!(" in {region}"))
                .unwrap_or_default();
            Err(Reason::AlreadyPublished.because(format!(
                "{}{region} is {} already, and cannot become {}",
                old.platform, old.reference, new.reference
            )))
        }
        found => Ok(found.map(|(index, _)| index)),
    }
}
