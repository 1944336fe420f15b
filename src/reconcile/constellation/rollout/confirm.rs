//! Reads all that a step rests on from the API server, just before it is written. A watch can be
//! silent for a while before that is noticed, and a step cannot be taken back once nodes are being
//! replaced.

use super::assess::{Phase, assess, check_window};
use super::write::{Action, Write};
use crate::api::{Failure, NodeImageSpec, Reason};
use crate::constellation::recovery;
use crate::reconcile::object::{ROLLOUT_NAME, Raw};
use crate::reconcile::state::ClusterState;
use crate::reconcile::time::Now;
use crate::reconcile::watch::{Read, Watch};
use crate::resolve::parents::Family;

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
    pub(super) live: ClusterState,
    reads: Vec<Read>,
}

impl Confirmation {
    pub(super) fn of_step(write: Write, cached: &ClusterState) -> Self {
        let reads = inputs_of_a_step(cached);
        Self {
            write,
            precondition: Precondition::StepIsDue,
            live: cached.without_objects(),
            reads,
        }
    }

    pub(super) fn of_deletion(write: Write, cached: &ClusterState) -> Self {
        let reads = vec![Read::one(Watch::ROLLOUTS, ROLLOUT_NAME)];
        Self {
            write,
            precondition: Precondition::RolloutIsDeleted,
            live: cached.without_objects(),
            reads,
        }
    }

    pub fn reads(&self) -> Vec<Read> {
        self.reads.clone()
    }

    /// Whether Constellation's objects have changed since the write was decided on.
    pub(super) fn is_overtaken(&self) -> bool {
        self.live.constellation.join != self.write.on.join
            || self.live.constellation.node_version != self.write.on.node_version
    }

    /// Takes an object that one of the reads brought.
    pub fn add(&mut self, watch: Watch, raw: &Raw, now: Now) {
        self.live.put(watch, &raw.name().into(), Some(raw), now);
    }
}

/// All that a step rests on.
///
/// The cached state only says which objects to read. If they have come to name others, those
/// are missing from the live state, and the step is not confirmed.
pub(super) fn inputs_of_a_step(cached: &ClusterState) -> Vec<Read> {
    // The long lists come first, so that the keys and the specs are the freshest.
    let mut reads = vec![
        Read::all(Watch::NODES),
        Read::all(Watch::JOIN_SERVICE),
        Read::all(Watch::CONFIG_MAPS),
        Read::all(Watch::SECRETS),
    ];
    if let Some(Ok(rollout)) = cached
        .constellation
        .rollouts
        .get(ROLLOUT_NAME)
        .map(|rollout| &rollout.spec)
    {
        let image = rollout.node_image_ref.name();
        let repository = cached.spec(image).map(NodeImageSpec::repository);
        reads.extend(
            cached
                .ancestors(image)
                .into_iter()
                .map(|ancestor| Read::one(Watch::IMAGES, ancestor)),
        );
        reads.push(Read::one(Watch::IMAGES, image));
        reads.extend(repository.map(|name| Read::one(Watch::REPOSITORIES, name)));
    }
    reads.extend([
        Read::one(Watch::ROLLOUTS, ROLLOUT_NAME),
        Read::all(Watch::JOIN_CONFIG),
        Read::all(Watch::NODE_VERSION),
    ]);
    reads
}

/// Whether the live state calls for the very step that the write begins or finishes.
pub(super) fn check_still_due(write: &Write, live: &ClusterState, now: Now) -> Result<(), Failure> {
    let node_version = write.on.node_version.as_ref();
    let join = match (&write.action, &write.on.join) {
        (Action::WriteNodeVersion(record), Some(join)) => {
            Some(recovery::undone(record, join, node_version)?)
        }
        (_, join) => join.clone(),
    };
    let why = match (
        assess(live, join.as_ref(), node_version).phase,
        &write.action,
    ) {
        (Phase::StepDue(due), Action::WriteMeasurements(step)) if *due == *step => {
            return check_window(live, step, now.date);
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
