//! Reads all that a step rests on from the API server, just before it is written. A watch can be
//! silent for a while before that is noticed, and a step cannot be taken back once nodes are being
//! replaced.

use super::assess::{Phase, assess, check_window};
use super::inputs;
use super::write::{Action, Write};
use crate::api::{Failure, Reason};
use crate::constellation::recovery;
use crate::reconcile::object::{ROLLOUT_NAME, Raw};
use crate::reconcile::state::ClusterState;
use crate::reconcile::time::Now;
use crate::reconcile::watch::{Read, Watch};

/// What must be true for the write to be made.
#[derive(Clone, Copy)]
pub(super) enum Precondition {
    StepIsDue,
    /// Otherwise the step may be one that another shard is in the middle of.
    RolloutIsDeleted,
}

/// A write that waits for its inputs to be read.
pub struct Confirmation {
    pub(super) write: Write,
    pub(super) precondition: Precondition,
    /// Holds nothing but what the reads have brought.
    pub(super) fresh: ClusterState,
    reads: Vec<Read>,
}

impl Confirmation {
    pub(super) fn of_step(write: Write, cached: &ClusterState) -> Self {
        let reads = inputs::reads(cached);
        Self {
            write,
            precondition: Precondition::StepIsDue,
            fresh: cached.without_objects(),
            reads,
        }
    }

    pub(super) fn of_deletion(write: Write, cached: &ClusterState) -> Self {
        let reads = vec![Read::one(Watch::ROLLOUTS, ROLLOUT_NAME)];
        Self {
            write,
            precondition: Precondition::RolloutIsDeleted,
            fresh: cached.without_objects(),
            reads,
        }
    }

    pub fn reads(&self) -> Vec<Read> {
        self.reads.clone()
    }

    /// Whether Constellation's objects have changed since the write was decided on.
    pub(super) fn is_overtaken(&self) -> bool {
        self.fresh.constellation.join != self.write.on.join
            || self.fresh.constellation.node_version != self.write.on.node_version
    }

    /// Takes an object that one of the reads brought.
    pub fn add(&mut self, watch: Watch, raw: &Raw, now: Now) {
        self.fresh.put(watch, &raw.name().into(), Some(raw), now);
    }
}

/// Whether the live state calls for the very step that the write begins or finishes.
pub(super) fn check_still_due(
    write: &Write,
    fresh: &ClusterState,
    now: Now,
) -> Result<(), Failure> {
    let node_version = write.on.node_version.as_ref();
    let join = match (&write.action, &write.on.join) {
        (Action::WriteNodeVersion(record), Some(join)) => {
            Some(recovery::undone(record, join, node_version)?)
        }
        (_, join) => join.clone(),
    };
    let why = match (
        assess(fresh, join.as_ref(), node_version).phase,
        &write.action,
    ) {
        (Phase::StepDue(due), Action::WriteMeasurements(step)) if *due == *step => {
            return check_window(fresh, step, now.date);
        }
        (Phase::StepDue(due), Action::WriteNodeVersion(record)) if due.is_recorded_in(record) => {
            return Ok(());
        }
        (Phase::StepDue(_) | Phase::Deployed { .. }, _) => "another step is wanted".into(),
        (Phase::NotReady(failure), _) => failure.to_string(),
    };
    Err(Reason::ClusterUnavailable.because(format!(
        "the API server has changes that no watch has brought yet: {why}"
    )))
}
