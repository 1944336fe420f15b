//! Whether a step is still due by what the API server holds now.

use super::assess::{Phase, assess, check_window};
use super::inputs;
use super::write::{Action, Write};
use crate::api::{Failure, Reason};
use crate::constellation::recovery;
use crate::reconcile::live_reads::LiveReads;
use crate::reconcile::object::ROLLOUT_NAME;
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
    pub live: LiveReads,
}

impl Confirmation {
    pub(super) fn of_step(write: Write, cached: &ClusterState) -> Self {
        let reads = inputs::reads(cached);
        Self {
            write,
            precondition: Precondition::StepIsDue,
            live: LiveReads::new(reads, cached.without_objects()),
        }
    }

    pub(super) fn of_deletion(write: Write, cached: &ClusterState) -> Self {
        let reads = vec![Read::one(Watch::ROLLOUTS, ROLLOUT_NAME)];
        Self {
            write,
            precondition: Precondition::RolloutIsDeleted,
            live: LiveReads::new(reads, cached.without_objects()),
        }
    }

    /// Whether Constellation's objects have changed since the write was decided on.
    pub(super) fn is_overtaken(&self) -> bool {
        self.live.state.constellation.join != self.write.on.join
            || self.live.state.constellation.node_version != self.write.on.node_version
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
