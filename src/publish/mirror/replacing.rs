//! What the source may not change in a copy.

use std::collections::{BTreeMap, BTreeSet};

use super::moves::Moves;
use super::verified::{MeasurementsFile, Verified};
use crate::api::{Failure, Reason};
use crate::image::layout;
use crate::image::name::ImageName;
use crate::image::table::{Entry, LookupTable};
use crate::image::target::Platform;
use crate::publish::store::Store;
use crate::resolve::locate::Located;

pub async fn refuse_lost_signature(store: &Store, source: &Located) -> Result<(), Failure> {
    let place = &source.place;
    if source.signatures.is_empty() && !store.signatures(place).await?.is_empty() {
        return Err(Reason::SignatureMissing.because(format!(
            "{place} is signed in the copy, and not in the source"
        )));
    }
    Ok(())
}

pub async fn refuse_other_measurements(
    store: &Store,
    name: &ImageName,
    image: &Verified,
) -> Result<(), Failure> {
    for MeasurementsFile { located, content } in &image.measurements {
        let platforms = content.entries.keys();
        let paths: BTreeSet<_> = platforms
            .flat_map(|platform| layout::measurements(name, platform.csp))
            .collect();
        for path in paths {
            let differs = store
                .read(&path)
                .await?
                .is_some_and(|copied| copied != located.document);
            // A file in another layout matters only until this one has been copied.
            let would_be_replaced = path == located.place || !store.has(&located.place).await?;
            if differs && would_be_replaced {
                return Err(Reason::AlreadyPublished.because(format!(
                    "the copy has other measurements at {path}, and published ones never change"
                )));
            }
        }
    }
    Ok(())
}

/// The copy's table may gain targets, and have its disks pointed at their copies. Every target that
/// it knows keeps its reference. `new` is the table as the source has it.
pub async fn refuse_other_references(
    store: &Store,
    name: &ImageName,
    new: &LookupTable,
    moves: &Moves,
) -> Result<(), Failure> {
    let Some(path) = store.table_path(name).await? else {
        return Ok(());
    };
    let Ok(copied) = LookupTable::parse(&store.read(&path).await?.unwrap_or_default()) else {
        return Ok(());
    };
    let refusal = |difference: String| {
        Reason::AlreadyPublished.because(format!(
            "{difference}. If the copy was made with --base-url or --to-registry, give that again. To take the source's table, remove the copy's {path}"
        ))
    };
    if copied.debug && !new.debug {
        return Err(refusal(
            "the copy marks a debug image, and the source does not".into(),
        ));
    }

    let offered = entries_by_target(new);
    for (target, known) in entries_by_target(&copied) {
        let old = known[0];
        let listed = format!("the copy lists {} for {}", old.reference, old.target());
        let Some(offered) = offered.get(&target) else {
            return Err(refusal(format!("{listed}, and the source nothing")));
        };
        // We take the first entry for a target, and Constellation the first that is spelled as it
        // expects. So not even a later one may be new.
        for (position, new) in offered.iter().enumerate() {
            let allowed = if position == 0 {
                &known[..1]
            } else {
                &known[..]
            };
            let is_the_same = |old: &&Entry| moves.name_one_image(&old.reference, &new.reference);
            if !allowed.iter().any(is_the_same) {
                return Err(refusal(format!(
                    "{listed}, and the source {}",
                    new.reference
                )));
            }
        }
    }
    Ok(())
}

/// In the table's order, and none is empty.
fn entries_by_target(table: &LookupTable) -> BTreeMap<(Platform, Option<&str>), Vec<&Entry>> {
    let mut by_target = BTreeMap::<_, Vec<_>>::new();
    for entry in &table.entries {
        let target = (entry.platform, entry.region.as_deref());
        by_target.entry(target).or_default().push(entry);
    }
    by_target
}
