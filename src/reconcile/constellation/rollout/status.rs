//! Turns an assessment into the rollout's status.

use jiff::Timestamp;

use super::assess::{Assessment, Phase, rollout_in, stored_force_removal};
use crate::api::{LastProgress, NodeImageRolloutStatus, Reason};
use crate::constellation::cluster::NodeVersion;
use crate::constellation::nodes::NodeImages;
use crate::constellation::progress;
use crate::reconcile::conditions::{Conditions, State};
use crate::reconcile::constellation::objects::StoredRollout;
use crate::reconcile::deadline::{self, Deadline, Upgrade};
use crate::reconcile::effects::{Effects, Status, StatusWrite};
use crate::reconcile::event::Event;
use crate::reconcile::object::ROLLOUT_NAME;
use crate::reconcile::state::ClusterState;
use crate::reconcile::time::Now;
use crate::reconcile::windows::Windows;

/// A write of the status, if there is a rollout and its status would change.
pub fn effects(
    cluster: &ClusterState,
    mut assessment: Assessment,
    upgrade: &Upgrade,
    now: Now,
) -> Effects {
    let mut effects = Effects::default();
    let Some(rollout) = cluster.constellation.rollouts.in_shard(ROLLOUT_NAME) else {
        return effects;
    };
    let old = &rollout.status;
    let last_progress = apply_deadline(rollout, upgrade, &mut assessment.phase, &mut effects, now);
    let mut new = render(cluster, rollout, assessment, now);
    new.last_progress = last_progress;
    if let Some(opening) = next_window(rollout, now) {
        new.next_window = Some(opening.to_string());
        effects.wake_by(now.wake_for(opening));
    }
    effects.state = Some(State::of(&new.conditions).0);
    let events = Vec::from_iter(Event::of_transition(&old.conditions, &new.conditions));
    effects.write = StatusWrite::if_needed(rollout, new, |new| Status::Rollout(new.into()), events);
    effects
}

/// How far the nodes are with the image that `NodeVersion` names.
pub fn upgrade(node_version: &NodeVersion, nodes: &NodeImages) -> Upgrade {
    if progress::check_finished(node_version, nodes).is_ok() {
        return Upgrade::Finished;
    }
    Upgrade::UnderWay {
        image: node_version.image.clone(),
        up_to_date: progress::count(node_version, nodes).up_to_date,
    }
}

fn apply_deadline(
    rollout: &StoredRollout,
    upgrade: &Upgrade,
    phase: &mut Phase,
    effects: &mut Effects,
    now: Now,
) -> Option<LastProgress> {
    let spec = rollout.spec.as_ref().ok()?;
    let deadline = Deadline {
        length: deadline::read(spec.progress_deadline.as_deref()).ok()??,
        recorded: rollout.status.last_progress.as_ref(),
        conditions: &rollout.status.conditions,
    };
    let why_not_ready = match phase {
        Phase::NotReady(failure) => Some(failure),
        Phase::Deployed { .. } | Phase::StepDue(_) => None,
    };
    deadline.apply(upgrade, why_not_ready, effects, now)
}

fn next_window(rollout: &StoredRollout, now: Now) -> Option<Timestamp> {
    let spec = rollout.spec.as_ref().ok()?;
    Windows::read(&spec.windows).ok()?.next_opening(now.date)
}

fn force_removed_in(cluster: &ClusterState, stored: &StoredRollout) -> Option<i64> {
    match rollout_in(cluster, cluster.constellation.join.as_ref()) {
        Ok(rollout) => rollout.next_force_removed_in(),
        Err(_) => stored_force_removal(stored),
    }
}

fn render(
    cluster: &ClusterState,
    rollout: &StoredRollout,
    assessment: Assessment,
    now: Now,
) -> NodeImageRolloutStatus {
    let old = &rollout.status;
    let generation = rollout.meta.generation;
    let being_written = Reason::RollingOut.because("the step is being written");
    let ready = match &assessment.phase {
        Phase::Deployed { message } => Ok((Reason::Deployed, message.as_str())),
        Phase::StepDue(_) => Err(&being_written),
        Phase::NotReady(failure) => Err(failure),
    };
    let image = match &rollout.spec {
        Ok(spec) => cluster.images.get(spec.node_image_ref.name()),
        Err(_) => None,
    };
    NodeImageRolloutStatus {
        observed_generation: generation,
        observed_image_generation: image.map(|image| image.meta.generation),
        conditions: Conditions::new(&old.conditions, generation, now.date, ready).finish(),
        plan: assessment.plan,
        progress: assessment.progress,
        last_progress: None,
        force_removed_in: force_removed_in(cluster, rollout),
        next_window: None,
        last_handled_reconcile_at: rollout
            .meta
            .reconcile_request
            .clone()
            .or(old.last_handled_reconcile_at.clone()),
    }
}
