//! Decides what an output should hold, and the write that gets it there.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use super::values::{self, Values};
use super::write::{Change, Write};
use crate::approve::Refusal;
use crate::reconcile::api_error::ApiError;
use crate::reconcile::image::approval::{self, Statuses};
use crate::reconcile::image::restored;
use crate::reconcile::object::{Name, Raw};
use crate::reconcile::state::outputs::{ConfigMap, Owned, Owner};
use crate::reconcile::state::{ClusterState, Image, output_of};
use crate::reconcile::time::Now;
use crate::reconcile::timing;
use crate::resolve::validity::Invalidity;

#[derive(Default)]
pub struct Memory {
    /// When each output's result became invalid. The grace period counts from here.
    invalid_since: HashMap<Name, Instant>,
    /// Writes in flight whose response may be cached. A watch event removes the entry, because it may
    /// be newer.
    pending_writes: HashSet<Name>,
}

impl Memory {
    pub fn forget(&mut self, output: &str) {
        self.invalid_since.remove(output);
    }

    pub fn saw_watch_event(&mut self, output: &str) {
        self.pending_writes.remove(output);
    }

    /// Whether the answer to the write is the latest that is known of the ConfigMap.
    pub fn end_write(&mut self, output: &str) -> bool {
        self.pending_writes.remove(output)
    }
}

pub enum Step {
    Nothing,
    WaitUntil(Instant),
    Write(Write),
}

/// What an output should hold.
enum Wanted {
    Values {
        owner: Owner,
        values: Values,
    },
    /// Its image's result is no longer valid, and the status is about to get another or none.
    ResultIsInvalid {
        owner: Owner,
    },
    Nothing,
    /// It is for another shard to say, or something that it rests on cannot be read.
    AsItIs,
}

pub fn reconcile(cluster: &ClusterState, memory: &mut Memory, output: &Name, now: Now) -> Step {
    let invalid_since = memory.invalid_since.remove(output).unwrap_or(now.instant);
    let watch = cluster.settings.watch_of(output);
    if !watch.is_some_and(|watch| cluster.watches.is_listed(watch)) {
        return Step::Nothing;
    }
    let existing = match cluster.outputs.config_map(output) {
        Some(ConfigMap::Foreign) => return Step::Nothing,
        Some(ConfigMap::Ours(owned)) => Some(owned.as_ref()),
        None => None,
    };

    let wanted = wanted(cluster, output, existing);
    let holds = |values: &Values| cluster.outputs.holds(output, values);
    let remove = |existing: &Owned| removal(existing, holds(&Values::new()));
    let change = match (&wanted, existing) {
        (Wanted::Values { owner, values }, None) => Some(Change::create(output, owner, values)),
        (Wanted::Values { owner, values }, Some(existing)) => {
            if existing.is_owned_by(&owner.uid) && holds(values) {
                None
            } else if existing.is_immutable {
                // The next reconcile creates it anew.
                remove(existing)
            } else {
                Some(Change::patch(existing, Some(owner), values))
            }
        }
        (Wanted::ResultIsInvalid { owner }, Some(existing)) => {
            memory.invalid_since.insert(output.clone(), invalid_since);
            let deadline = invalid_since + timing::OUTPUT_GRACE_PERIOD;
            if existing.is_owned_by(&owner.uid) && now.instant < deadline {
                return Step::WaitUntil(deadline);
            }
            remove(existing)
        }
        (Wanted::Nothing, Some(existing)) => remove(existing),
        (Wanted::AsItIs, _) | (_, None) => None,
    };
    let Some(change) = change else {
        return Step::Nothing;
    };

    memory.pending_writes.insert(output.clone());
    let output = output.clone();
    if let Wanted::Values { values, .. } = wanted {
        return Step::Write(Write {
            output,
            change,
            values,
            image_to_read: None,
        });
    }
    let owner = existing.and_then(|existing| existing.owner.as_ref());
    let holder = cluster.holder(&output).map(|(name, _)| name);
    Step::Write(Write {
        image_to_read: owner.map(|owner| &owner.name).or(holder).cloned(),
        output,
        change,
        values: Values::new(),
    })
}

/// Whether a removal is still right, given its image as the API server has it. A watch may lag
/// without any sign, and the image may be a new one of another shard.
pub fn confirm_removal(
    cluster: &ClusterState,
    output: &Name,
    image: &str,
    live: Result<Option<Raw>, ApiError>,
) -> Result<bool, ApiError> {
    let claims_it = |image: &&Image| output_of(Some(image)).as_ref() == Some(output);
    let judged = cluster.images.in_shard(image).filter(claims_it);
    let live = match live {
        Ok(live) => live.map(|raw| Image::read(&raw, &cluster.settings.selector)),
        // The gate has refused this image, which no failing read may hold up.
        Err(_) if judged.is_some() => return Ok(true),
        Err(error) => return Err(error),
    };
    let Some(live) = live.as_ref().filter(claims_it) else {
        return Ok(true);
    };
    let Some(judged) = judged else {
        return Ok(false);
    };
    let has_another_result =
        live.status.resolved.is_some() && live.status.resolved != judged.status.resolved;
    Ok(live.meta.in_shard && !has_another_result)
}

/// A ConfigMap that a finalizer holds can still be read, so it is emptied.
fn removal(existing: &Owned, is_empty: bool) -> Option<Change> {
    if !existing.is_terminating {
        return Some(Change::delete(existing));
    }
    if is_empty {
        return None;
    }
    Some(Change::patch(existing, None, &Values::new()))
}

fn wanted(cluster: &ClusterState, output: &str, existing: Option<&Owned>) -> Wanted {
    let holder = cluster.holder(output);
    if let Some((name, image)) = holder
        && image.meta.in_shard
    {
        return wanted_by(cluster, name, image);
    }
    // One without an owner waits for its image, which a restore may bring back later.
    let Some(Owned {
        owner: Some(owner), ..
    }) = existing
    else {
        return Wanted::AsItIs;
    };
    let is_the_holders = holder.is_some_and(|(_, image)| image.meta.uid == owner.uid);
    if !is_the_holders && answers_for(cluster, owner) {
        Wanted::Nothing
    } else {
        Wanted::AsItIs
    }
}

/// Whether it falls to this operator to clear up after an image.
fn answers_for(cluster: &ClusterState, owner: &Owner) -> bool {
    match cluster.images.get(&owner.name) {
        Some(image) if image.meta.uid == owner.uid => image.meta.in_shard,
        // It seems to be deleted, which the read before the removal will tell.
        _ => true,
    }
}

fn wanted_by(cluster: &ClusterState, name: &Name, image: &Image) -> Wanted {
    let owner = Owner {
        name: name.clone(),
        uid: image.meta.uid.clone(),
    };
    let Some(output) = image
        .spec
        .as_ref()
        .ok()
        .and_then(|spec| spec.output.as_ref())
    else {
        return Wanted::Nothing;
    };
    if restored::output_awaits_a_verdict(cluster, name, image) {
        return Wanted::AsItIs;
    }
    match approval::of_stored(cluster, name, values::TERMS, Statuses::MayLag) {
        Ok(approved) => match values::of(output, &approved) {
            Ok(values) => Wanted::Values { owner, values },
            Err(_) => Wanted::Nothing,
        },
        Err(
            Refusal::NoResult(_)
            | Refusal::Unfit(_)
            | Refusal::Invalid {
                cause: Invalidity::Revoked(_),
                ..
            },
        ) => Wanted::Nothing,
        Err(Refusal::Invalid { .. }) => Wanted::ResultIsInvalid { owner },
        Err(Refusal::Unknown(_)) => Wanted::AsItIs,
    }
}
