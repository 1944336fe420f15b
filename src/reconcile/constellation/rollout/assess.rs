//! Runs every check of a rollout, and says whether a step is due.

use jiff::Timestamp;

use super::inputs;
use super::write::DueStep;
use crate::api::{Failure, NodeImageRolloutSpec, Plan, Progress, Reason};
use crate::constellation::cluster::{
    JOIN_CONFIG, JOIN_SERVICE, JoinConfig, NODE_VERSION, NodeVersion,
};
use crate::constellation::force::Rollout;
use crate::constellation::progress;
use crate::constellation::record::Record;
use crate::constellation::rollout::{self, Clearance, ClusterView, Destination};
use crate::reconcile::constellation::objects::StoredRollout;
use crate::reconcile::constellation::running;
use crate::reconcile::deadline;
use crate::reconcile::image::approval::{self, Statuses};
use crate::reconcile::image::stored::request_of;
use crate::reconcile::object::ROLLOUT_NAME;
use crate::reconcile::state::ClusterState;
use crate::reconcile::windows::Windows;

pub enum Phase {
    /// Every node runs the image.
    Deployed {
        message: String,
    },
    StepDue(Box<DueStep>),
    /// The rollout is refused, or waits for something.
    NotReady(Failure),
}

pub struct Assessment {
    pub phase: Phase,
    pub plan: Option<Plan>,
    pub progress: Option<Progress>,
}

impl From<Failure> for Assessment {
    fn from(failure: Failure) -> Self {
        Self {
            phase: Phase::NotReady(failure),
            plan: None,
            progress: None,
        }
    }
}

pub fn assess(
    cluster: &ClusterState,
    join: Option<&JoinConfig>,
    node_version: Option<&NodeVersion>,
) -> Assessment {
    try_assess(cluster, join, node_version).unwrap_or_else(Assessment::from)
}

/// Puts in front of why the rollout is not Ready that the cluster runs a revoked image, if it does.
/// Where the rollout has no way off that image, this becomes the reason.
pub fn mention_revocation(
    cluster: &ClusterState,
    node_version: &NodeVersion,
    failure: &mut Failure,
) {
    let Some(revoked) = revoked_in_cluster(cluster, node_version) else {
        return;
    };
    *failure = match failure.reason {
        Reason::ImageRefused => Reason::ImageRevoked.because(format!(
            "{}. Give the NodeImage another image; an older one also needs force",
            revoked.message
        )),
        Reason::ClusterAhead => {
            Reason::ImageRevoked.because(format!("{}; {}", revoked.message, failure.message))
        }
        other => other.because(format!("{}; {}", revoked.message, failure.message)),
    };
}

fn revoked_in_cluster(cluster: &ClusterState, node_version: &NodeVersion) -> Option<Failure> {
    let spec = rollout_in(cluster, None).ok()?.spec;
    let name = spec.node_image_ref.name();
    let image = cluster.images.get(name)?;
    let (repository, request) = request_of(cluster, name, image).ok()?;
    running::revocation(
        cluster,
        node_version,
        &image.status,
        &request,
        &repository.policy,
    )
}

/// A mistake in these fields must show when it is made, and not only once they are needed.
pub fn check_times(spec: &NodeImageRolloutSpec) -> Result<(), Failure> {
    Windows::read(&spec.windows)?;
    deadline::read(spec.progress_deadline.as_deref())?;
    Ok(())
}

/// Whether a step that is due may begin at this time. One that has begun is not asked again.
pub fn check_window(cluster: &ClusterState, step: &DueStep, now: Timestamp) -> Result<(), Failure> {
    if step.is_forced {
        return Ok(());
    }
    let spec = rollout_in(cluster, None)?.spec;
    Windows::read(&spec.windows)?.check_open(now)
}

/// A status that was restored from a backup counts the generations of another object.
pub fn stored_force_removal(rollout: &StoredRollout) -> Option<i64> {
    let stored = rollout.status.force_removed_in;
    stored.filter(|generation| *generation <= rollout.meta.generation)
}

/// The rollout as the rules take it, if its spec can be read.
pub fn rollout_in<'a>(
    cluster: &'a ClusterState,
    join: Option<&'a JoinConfig>,
) -> Result<Rollout<'a>, Failure> {
    let Some(stored) = cluster.constellation.rollouts.in_shard(ROLLOUT_NAME) else {
        return Err(Reason::InvalidSpec.because("the rollout was deleted"));
    };
    Ok(Rollout {
        spec: stored.spec.as_ref().map_err(Clone::clone)?,
        uid: &stored.meta.uid,
        generation: stored.meta.generation,
        force_removed_in: stored_force_removal(stored),
        applied: join.and_then(JoinConfig::applied_step),
    })
}

/// Fails where there is not even a plan to show.
fn try_assess(
    cluster: &ClusterState,
    join: Option<&JoinConfig>,
    node_version: Option<&NodeVersion>,
) -> Result<Assessment, Failure> {
    let rollout = rollout_in(cluster, join)?;
    let spec = rollout.spec;
    check_times(spec)?;
    cluster.watches.check_listed(inputs::watches(cluster))?;
    let approved = approval::of_stored(
        cluster,
        spec.node_image_ref.name(),
        rollout::terms(spec),
        Statuses::MustBeCurrent,
    )?;

    let absent = |what: String| {
        Reason::InvalidCluster.because(format!(
            "there is no {what}; is this a Constellation cluster?"
        ))
    };
    let node_version = node_version.ok_or_else(|| absent(format!("NodeVersion {NODE_VERSION}")))?;
    let join = join.ok_or_else(|| absent(format!("ConfigMap kube-system/{JOIN_CONFIG}")))?;
    let expected = join.registers.as_ref().map_err(Clone::clone)?;
    let nodes = cluster.nodes.images();
    let join_service = cluster
        .constellation
        .join_service
        .as_ref()
        .ok_or_else(|| absent(format!("DaemonSet kube-system/{JOIN_SERVICE}")));
    let view = ClusterView {
        target: cluster.facts.target(),
        node_version,
        join,
        nodes: &nodes,
        join_service,
    };
    let destination = Destination::new(&approved, &view)?;

    if node_version.has_exactly(&destination.image) && destination.drift(expected).is_empty() {
        let phase = match progress::check_finished(node_version, &nodes) {
            Ok(message) => Phase::Deployed { message },
            Err(rolling_out) => Phase::NotReady(rolling_out),
        };
        let plan = view
            .step_to_current_image()
            .map(|record| record.plan.clone());
        return Ok(Assessment {
            phase,
            plan,
            progress: Some(progress::count(node_version, &nodes)),
        });
    }

    let plan = destination.plan(&node_version.image, expected);
    let phase = match due_step(rollout, &view, &destination, &plan) {
        Ok(step) => Phase::StepDue(step.into()),
        Err(failure) => Phase::NotReady(failure),
    };
    Ok(Assessment {
        phase,
        plan: Some(plan),
        progress: None,
    })
}

/// The step that carries the plan out, unless a rule forbids it or the rollout is suspended.
fn due_step(
    rollout: Rollout,
    view: &ClusterView,
    destination: &Destination,
    plan: &Plan,
) -> Result<DueStep, Failure> {
    let is_forced = destination.check_step(rollout, view)? == Clearance::Forced;
    if rollout.spec.suspend == Some(true) {
        return Err(Reason::Suspended.because(format!(
            "every check passes for {} to {}, and spec.suspend is set",
            plan.from.version, plan.to.version
        )));
    }
    let join = view.join;
    let config = join.with_changes(&plan.registers)?;
    let force = rollout.force_to_record(is_forced);
    let record = Record {
        plan: plan.clone(),
        rollout_uid: rollout.uid.into(),
        force: force.cloned(),
        force_generation: force.and(Some(rollout.generation)),
        config_before: Record::digest(&join.config),
        config_after: Record::digest(&config),
    };
    Ok(DueStep {
        record,
        config,
        backup: join.config.clone(),
        is_forced,
    })
}
