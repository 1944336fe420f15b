//! Whether a change of a pool is still due by what the API server holds now.
//!
//! The owner needs no such read before a move, since the write names its version.

use super::assess::{Assessment, Phase};
use super::change::{Change, Move};
use super::reader::Reader;
use super::spec::Pool;
use super::wanted::wanted_by;
use crate::reconcile::image::approval;
use crate::reconcile::live_reads::LiveReads;
use crate::reconcile::object::Name;
use crate::reconcile::state::ClusterState;
use crate::reconcile::time::Now;
use crate::reconcile::verifier::gate;
use crate::reconcile::watch::{Read, Watch};

pub struct Confirmation {
    pool: Name,
    pub live: LiveReads,
}

impl Confirmation {
    pub fn of(cached: &ClusterState, name: &Name, change: &Change) -> Self {
        let mut reads = vec![Read::all(Watch::POOLS)];
        if let Change::Remove(removal) = change {
            reads.extend(removal.referrers.iter().copied().map(Read::all));
        } else {
            let spec_of = |name: &str| cached.pools.objects.get(name)?.known_spec();
            let this_pool = spec_of(name);
            let earlier = this_pool.and_then(|spec| spec_of(spec.earlier_pool()?));
            let images: Vec<_> = this_pool
                .into_iter()
                .chain(earlier)
                .map(|spec| spec.node_image_ref.name())
                .collect();
            reads.extend(approval::reads(cached, &images));
            reads.extend(
                this_pool
                    .into_iter()
                    .flat_map(|spec| gate::reads(spec, cached)),
            );
        }
        // The census holds the target against the pool.
        let live = LiveReads::new(reads, cached.for_live_reads());
        Self {
            pool: name.clone(),
            live,
        }
    }

    /// Whether the live state calls for this very change.
    pub fn holds(&self, cached: &ClusterState, change: &Change, now: Now) -> bool {
        let Some(stored) = self.live.state.pools.objects.in_shard(&self.pool) else {
            return false;
        };
        let Ok(pool) = Pool::of_stored(&self.pool, stored) else {
            return false;
        };
        match change {
            Change::Move(planned) | Change::NameRival(planned) => self
                .due_move(cached, &pool, now)
                .is_some_and(|due| due.owner == planned.owner && due.patch() == planned.patch()),
            Change::Remove(removal) => {
                pool.may_write()
                    && pool.owner == removal.owner
                    && self.live.state.pools.allow(removal)
            }
        }
    }

    fn due_move(&self, cached: &ClusterState, pool: &Pool, now: Now) -> Option<Box<Move>> {
        let mut reader = Reader::new(&cached.watches, now);
        let census = cached.pools.census(&pool.owner, &mut reader).ok()?;
        let wanted = wanted_by(pool, &self.live.state).ok()?;
        let assessment = Assessment {
            trusted: &self.live.state,
            cached,
            pool,
            census: &census,
            now: now.date,
        };
        match assessment.phase(Ok(&wanted), &mut reader).ok()? {
            Phase::MoveDue(due) => Some(due),
            Phase::Pointed(_) | Phase::Soaking(..) => None,
        }
    }
}
