//! From the last record and the claims, which sets are gained and which are no longer needed.

use std::collections::{BTreeMap, BTreeSet};

use super::claims::{Claims, PoolClaim, RunningSets};
use super::record::Record;
use super::set::{MeasuredImage, Set};
use super::spec::Verifier;

pub struct Plan {
    joined_pools: BTreeMap<String, String>,
    /// Each with the claims that still hold.
    pub needed: Vec<Set>,
    /// Each with the claims that it had.
    pub unused: Vec<Set>,
    /// Whether something must be written even if no set is removed. A claim that has ended is not worth a restart of
    /// Trustee, and goes with the next write.
    has_news: bool,
}

impl Plan {
    /// `joining` has the pools that are ready to be joined.
    pub fn of(
        verifier: &Verifier,
        record: &Record,
        claims: &Claims,
        joining: &BTreeMap<String, RunningSets>,
    ) -> Self {
        let mut expanded = record.clone();
        for (name, claim) in &claims.pools {
            join(&mut expanded, name, claim, joining.get(*name));
        }
        add_wanted(&mut expanded, claims);
        merge_twins(&mut expanded, claims);
        claim_what_runs(&mut expanded, claims);
        expanded
            .joined_pools
            .retain(|pool, _| !(claims.is_missing(pool) && verifier.releases(pool)));

        let mut plan = Self {
            has_news: expanded != *record,
            joined_pools: expanded.joined_pools.clone(),
            needed: Vec::new(),
            unused: Vec::new(),
        };
        for set in expanded.sets.clone() {
            let claimed = with_present_claims(&set, &expanded, verifier, claims);
            let is_claimed = !claimed.pools.is_empty() || !claimed.node_images.is_empty();
            let is_of_use = claims
                .pools
                .values()
                .any(|claim| claim.wants(&set) || claim.runs(&set));
            if is_claimed || is_of_use || claims.has_a_blind_spot() {
                // The user takes a release out of the spec again, so it cannot wait for the next write.
                plan.has_news |= set
                    .pools
                    .difference(&claimed.pools)
                    .any(|pool| claims.is_missing(pool));
                plan.needed.push(claimed);
            } else {
                plan.unused.push(set);
            }
        }
        plan
    }

    pub fn is_worth_a_write(&self, removable: &BTreeSet<MeasuredImage>) -> bool {
        self.has_news
            || self
                .unused
                .iter()
                .any(|set| removable.contains(&set.measured))
    }

    /// The record to write, without a revision.
    pub fn record(&self, removable: &BTreeSet<MeasuredImage>) -> Record {
        let kept = self
            .unused
            .iter()
            .filter(|set| !removable.contains(&set.measured));
        let mut sets: Vec<_> = self.needed.iter().chain(kept).cloned().collect();
        sets.sort();
        Record {
            revision: 0,
            joined_pools: self.joined_pools.clone(),
            sets,
        }
    }
}

/// A pool is joined with all of its running images at once, since none can be added later.
fn join(record: &mut Record, name: &str, claim: &PoolClaim, running: Option<&RunningSets>) {
    let (Some(pool), Ok(_), Ok(machines), Some(running)) =
        (&claim.pool, &claim.wanted, &claim.machines, running)
    else {
        return;
    };
    let verdicts: Option<Vec<_>> = machines
        .inventory
        .images
        .keys()
        .map(|image| running.get(image))
        .collect();
    let Some(verdicts) = verdicts else {
        return;
    };
    if !record.has_joined(pool) && machines.fault().is_none() {
        record.join(pool);
        for set in verdicts.into_iter().flatten() {
            record.add(set).pools.insert(name.into());
        }
    }
}

fn add_wanted(record: &mut Record, claims: &Claims) {
    for (name, claim) in &claims.pools {
        if let Ok(wanted) = &claim.wanted
            && claim.is_joined_in(record)
        {
            record.add(&wanted.set).pools.insert((*name).into());
        }
    }
    for (name, wanted) in &claims.node_images {
        if let Ok(set) = wanted {
            record.add(set).node_images.insert((*name).into());
        }
    }
}

/// After a new signature, a new parent or a change of repository, the old set gives way to the new one at once, if all of
/// its claimants want that. Trustee admits the same machines as before.
fn merge_twins(record: &mut Record, claims: &Claims) {
    let is_wanted_by_all = |twin: &Set, old: &Set| {
        let is_twins = |wanted: &Set| wanted.measured == twin.measured;
        old.pools.iter().all(|name| {
            claims
                .pools
                .get(name.as_str())
                .is_some_and(|claim| claim.wants(twin))
        }) && old.node_images.iter().all(|name| {
            claims
                .node_images
                .get(name.as_str())
                .is_some_and(|wanted| wanted.as_ref().is_ok_and(is_twins))
        })
    };
    for old in record.sets.clone() {
        let mut twins = record.sets.iter_mut().filter(|other| {
            other.measured != old.measured && other.measured.is_twin_of(&old.measured)
        });
        if let Some(twin) = twins.find(|twin| is_wanted_by_all(twin, &old)) {
            twin.references.extend(old.references);
            twin.pools.extend(old.pools);
            twin.node_images.extend(old.node_images);
            record.sets.retain(|set| set.measured != old.measured);
        }
    }
}

/// A set that is there for another claimant must outlast this pool's deletion too. A pool that wants its twin needs no
/// second claim.
fn claim_what_runs(record: &mut Record, claims: &Claims) {
    let joined: Vec<_> = claims
        .pools
        .iter()
        .filter(|(_, claim)| claim.is_joined_in(record))
        .collect();
    for set in &mut record.sets {
        for &(name, claim) in &joined {
            let wants_a_twin = claim.wanted.as_ref().is_ok_and(|wanted| {
                wanted.set.measured.is_twin_of(&set.measured)
                    && wanted.set.references.is_superset(&set.references)
            });
            if claim.runs(set) && !wants_a_twin {
                set.pools.insert((*name).into());
            }
        }
    }
}

/// A claim ends only when that is known.
fn with_present_claims(set: &Set, record: &Record, verifier: &Verifier, claims: &Claims) -> Set {
    let mut claimed = set.clone();
    claimed
        .pools
        .retain(|name| match claims.pools.get(name.as_str()) {
            Some(claim) => !(claim.is_joined_in(record) && claim.is_done_with(set)),
            None => !(claims.is_missing(name) && verifier.releases(name)),
        });
    claimed
        .node_images
        .retain(|name| match claims.node_images.get(name.as_str()) {
            Some(Ok(wanted)) => wanted.measured == set.measured,
            Some(Err(_)) => true,
            None => false,
        });
    claimed
}
