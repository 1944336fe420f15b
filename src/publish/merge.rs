//! Adds items to a lookup table. A published reference never changes: clusters have already trusted
//! it.

use std::collections::HashMap;

use serde_json::Value;

use super::metadata;
use crate::api::{Failure, Reason};
use crate::image::reference::canonical;
use crate::image::table::Entry;
use crate::image::target::Platform;

/// What makes two items the same one.
#[derive(PartialEq, Eq, Hash)]
enum Identity {
    Target(Platform, Option<String>),
    /// An item that readers skip has no target, so it is known by all but its metadata.
    Content(Value),
}

impl Identity {
    fn of(item: &Value, entry: Option<&Entry>) -> Self {
        match entry {
            Some(entry) => Self::Target(entry.platform, entry.region.clone()),
            None => Self::Content(metadata::without(item)),
        }
    }
}

/// An item that the table has.
struct Known {
    index: usize,
    entry: Option<Entry>,
}

/// Appends the new items. Of one that is there already, only the metadata is taken.
pub fn merge_items(items: &mut Vec<Value>, new: Vec<Value>) -> Result<(), Failure> {
    let mut known = HashMap::new();
    for (index, item) in items.iter().enumerate() {
        let entry = Entry::from_v2(item)?;
        // Readers take the first entry for a target.
        known
            .entry(Identity::of(item, entry.as_ref()))
            .or_insert(Known { index, entry });
    }

    for item in new {
        let entry = Entry::from_v2(&item)?;
        let identity = Identity::of(&item, entry.as_ref());
        if let Some(old) = known.get(&identity) {
            if let (Some(old), Some(new)) = (&old.entry, &entry) {
                check_same_reference(old, new)?;
            }
            metadata::overlay(&mut items[old.index], metadata::of(&item));
        } else {
            let index = items.len();
            known.insert(identity, Known { index, entry });
            items.push(item);
        }
    }
    Ok(())
}

fn check_same_reference(old: &Entry, new: &Entry) -> Result<(), Failure> {
    let csp = old.platform.csp;
    if canonical(csp, &old.reference) == canonical(csp, &new.reference) {
        return Ok(());
    }
    Err(Reason::AlreadyPublished.because(format!(
        "{} is {} already, and cannot become {}",
        old.target(),
        old.reference,
        new.reference
    )))
}
