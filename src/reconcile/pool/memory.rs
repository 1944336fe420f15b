//! What the operator remembers of its pools beside their statuses.

use std::collections::{BTreeSet, HashMap};

use std::time::Instant;

use super::change::{Change, Outcome};
use super::objects::StoredPool;
use crate::api::{Applied, Failure, Reason};
use crate::image::target::Target;
use crate::reconcile::checks::{CheckOutput, CheckResult, Checks, Runs};
use crate::reconcile::effects::AtSource;
use crate::reconcile::event::Event;
use crate::reconcile::object::{Key, Name};
use crate::reconcile::time::Now;
use crate::reconcile::timing;
use crate::resolve::identify::{BootImage, Identity, Search};

/// One write that is undone may be a person's slip. Each further one would replace machines again.
const MOST_MOVES_TO_ONE_IMAGE: u32 = 2;

impl CheckOutput for Identity {}

pub type Searches = Checks<AtSource<Search>, Identity>;

/// What searches have found for one pool.
#[derive(Default)]
pub struct Findings {
    /// The repository and the target that they hold for.
    pub scope: Option<(String, Target)>,
    pub identities: HashMap<BootImage, Identity>,
    /// The names under which the pool subscribes to searches, one for each image.
    pub subscriptions: BTreeSet<Name>,
    /// When a new search was last asked for.
    pub requested_at: Option<jiff::Timestamp>,
}

impl Findings {
    /// Ends the subscriptions.
    pub fn leave(&self, searches: &mut Searches, runs: &mut Runs) {
        for subscription in &self.subscriptions {
            searches.leave(subscription, runs);
        }
    }
}

/// The state of a pool's writes to its provisioner.
#[derive(Default)]
pub struct Writes {
    pub applied: Option<Applied>,
    /// Who keeps undoing them, once that is known.
    pub rival: Option<Failure>,
    /// Why the last one failed.
    pub fault: Option<Failure>,
    /// How many in a row were not made.
    failures: u32,
    pub not_before: Option<Instant>,
}

impl Writes {
    pub fn are_undone(&self, reference: &str) -> bool {
        self.applied.as_ref().is_some_and(|applied| {
            applied.reference == reference && applied.times >= MOST_MOVES_TO_ONE_IMAGE
        })
    }

    pub fn note_that_none_is_due(&mut self) {
        self.rival = None;
        self.fault = None;
        self.failures = 0;
    }
}

#[derive(Default)]
pub struct PoolMemory {
    pub findings: Findings,
    pub writes: Writes,
    pub last_status_write: Option<Instant>,
    /// Since when one of the pool's objects has been missing.
    pub missing_since: Option<Instant>,
    generation: i64,
    /// The value of the last reconcile request that was acted on.
    pub handled_request: Option<String>,
}

impl PoolMemory {
    fn restored_from(pool: &StoredPool) -> Self {
        let applied = pool
            .status
            .applied
            .clone()
            .filter(|applied| applied.generation == pool.meta.generation);
        Self {
            writes: Writes {
                applied,
                ..Writes::default()
            },
            generation: pool.meta.generation,
            handled_request: pool.status.last_handled_reconcile_at.clone(),
            ..Self::default()
        }
    }

    /// An edit or a reconcile request lets a pool that has stopped try again.
    fn heed(&mut self, pool: &StoredPool, now: Now) {
        if pool.meta.reconcile_request.is_some()
            && pool.meta.reconcile_request != self.handled_request
        {
            self.handled_request
                .clone_from(&pool.meta.reconcile_request);
            self.findings.requested_at = Some(now.date);
            self.writes = Writes::default();
        }
        if pool.meta.generation != self.generation {
            self.generation = pool.meta.generation;
            self.writes = Writes::default();
        }
    }
}

#[derive(Default)]
pub struct Memory {
    pools: HashMap<Name, PoolMemory>,
    /// Verifiers share them.
    pub searches: Searches,
}

/// The subscriber of a verifier's searches for a pool's images. A pool's own have its name. No name of an object has a
/// colon or a slash in it.
pub fn on_behalf_of(verifier: &str, pool: &str) -> String {
    format!("{verifier}:{pool}")
}

fn waiting_object(subscription: &str) -> Option<Key> {
    let (subscriber, _) = subscription.split_once('/')?;
    Some(match subscriber.split_once(':') {
        Some((verifier, _)) => Key::Verifier(verifier.into()),
        None => Key::Pool(subscriber.into()),
    })
}

pub fn subscription(subscriber: &str, image: &BootImage) -> Name {
    format!(
        "{subscriber}/{}/{}",
        image.reference,
        image.checksum.as_deref().unwrap_or_default()
    )
    .into()
}

impl Memory {
    pub(super) fn of(
        &mut self,
        name: &Name,
        pool: &StoredPool,
        now: Now,
    ) -> (&mut PoolMemory, &mut Searches) {
        let memory = self
            .pools
            .entry(name.clone())
            .or_insert_with(|| PoolMemory::restored_from(pool));
        memory.heed(pool, now);
        (memory, &mut self.searches)
    }

    pub fn forget(&mut self, name: &str, runs: &mut Runs) {
        if let Some(pool) = self.pools.remove(name) {
            pool.findings.leave(&mut self.searches, runs);
        }
    }

    pub fn forget_all(&mut self, runs: &mut Runs) {
        self.pools.clear();
        self.searches.clear(runs);
    }

    /// Records the result of a search, and returns the objects that wait for it.
    pub fn searched(&mut self, key: &AtSource<Search>, result: CheckResult<Identity>) -> Vec<Key> {
        let subscribers = self.searches.finish(key, result);
        subscribers
            .iter()
            .filter_map(|name| waiting_object(name))
            .collect()
    }

    /// Records how a change ended, and returns the event that this is worth.
    pub fn changed(
        &mut self,
        name: &str,
        change: &Change,
        outcome: Outcome,
        now: Now,
    ) -> Option<Event> {
        let pool = self.pools.get_mut(name)?;
        let writes = &mut pool.writes;
        match outcome {
            Outcome::Made => writes.note_that_none_is_due(),
            Outcome::Rival(rival) => writes.rival = Some(rival),
            Outcome::Overtaken => writes.failures = writes.failures.saturating_add(1),
            Outcome::Failed(fault) => {
                writes.failures = writes.failures.saturating_add(1);
                writes.fault = Some(fault);
            }
        }
        // Also after a success, the watch needs a moment to bring it.
        writes.not_before = Some(now.instant + timing::RECONCILE_RETRY.after(writes.failures));

        let Change::Move(made) = change else {
            return None;
        };
        if writes.failures > 0 {
            return None;
        }
        let reference = made.image.reference.clone();
        let before = writes
            .applied
            .take()
            .filter(|applied| applied.reference == reference);
        writes.applied = Some(Applied {
            reference,
            generation: pool.generation,
            times: before.map_or(1, |applied| applied.times.saturating_add(1)),
        });
        Some(Event::normal(
            Reason::PoolChanged,
            format!("{} is pointed at {}", made.owner, made.image.title()),
        ))
    }
}
