//! How long a set stays after its last use was seen.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::claims::Claims;
use super::plan::Plan;
use super::set::{MeasuredImage, Set};
use crate::reconcile::timing;

struct Grace {
    is_needed: bool,
    /// The pools that may come to run the image without notice: they want it, or are gone or half restored.
    unsettled_pools: BTreeSet<String>,
    end: Instant,
}

#[derive(Default)]
pub struct GracePeriods(BTreeMap<MeasuredImage, Grace>);

impl GracePeriods {
    pub fn update(&mut self, plan: &Plan, claims: &Claims, now: Instant) {
        let mut before = std::mem::take(&mut self.0);
        for (sets, is_needed) in [(&plan.needed, true), (&plan.unused, false)] {
            for set in sets {
                let mut grace = Grace {
                    is_needed,
                    unsettled_pools: unsettled_pools(set, claims),
                    end: now,
                };
                grace.end = end_of(&grace, before.remove(&set.measured), set, claims, now);
                self.0.insert(set.measured.clone(), grace);
            }
        }
    }

    /// The sets that are not needed, each with the time from which it may be removed.
    pub fn ends(&self) -> impl Iterator<Item = (&MeasuredImage, Instant)> {
        self.0
            .iter()
            .filter(|(_, grace)| !grace.is_needed)
            .map(|(image, grace)| (image, grace.end))
    }
}

fn unsettled_pools(set: &Set, claims: &Claims) -> BTreeSet<String> {
    let moving = claims
        .pools
        .iter()
        .filter(|(_, claim)| claim.may_move_to(set));
    let absent = set.pools.iter().filter(|pool| {
        claims
            .pools
            .get(pool.as_str())
            .is_none_or(|claim| claim.fault_of_the_census().is_some())
    });
    moving
        .map(|(name, _)| (*name).into())
        .chain(absent.cloned())
        .collect()
}

fn end_of(
    present: &Grace,
    before: Option<Grace>,
    set: &Set,
    claims: &Claims,
    now: Instant,
) -> Instant {
    let Some(before) = before else {
        // An earlier process may have sent a move to it.
        return if present.is_needed {
            now
        } else {
            now + timing::LATE_MOVE_GRACE_PERIOD
        };
    };
    // A pool that is still missing has been released, or keeps the set needed anyway.
    let is_settled = |pool: &String| {
        claims
            .pools
            .get(pool.as_str())
            .is_none_or(|claim| claim.runs(set))
    };
    if !before
        .unsettled_pools
        .difference(&present.unsettled_pools)
        .all(is_settled)
    {
        return now + timing::LATE_MOVE_GRACE_PERIOD;
    }
    if before.is_needed && !present.is_needed {
        return before.end.max(now + timing::UNUSED_SET_GRACE_PERIOD);
    }
    before.end
}
