//! What the rollout does next, and what its status says. Nothing here calls the API.

use std::time::Instant;

use super::{Live, NAME};
use crate::api::{
    Failure, NodeImageRolloutSpec, NodeImageRolloutStatus, NodeImageSpec, Plan, Progress, Reason, Resolved, TargetSpec,
};
use crate::controller::image::{self, Asked};
use crate::controller::world::World;
use crate::image::text::quoted;
use crate::reconcile::conditions::State;
use crate::reconcile::object::Meta;
use crate::resolve::parents::Family;
use crate::upgrade::cluster::{JOIN_CONFIG, JOIN_SERVICE, JoinConfig, NODE_VERSION, registers_of};
use crate::upgrade::progress;
use crate::upgrade::record::Record;
use crate::upgrade::rollout::{self as checks, Cluster};

pub enum Action {
    /// The first write: the measurements, the backup and the note.
    Begin {
        record: Record,
        config: String,
        backup: String,
    },
    /// The second: `NodeVersion`.
    Finish(Record),
    /// Marks the step as whole.
    Settle(Record),
    /// Takes back the second write, so that the step can then be undone.
    Revert(Record),
    Undo {
        config: String,
        why: String,
    },
}

pub struct Decision {
    pub action: Option<Action>,
    /// The rollout that this was decided for, unless it has been deleted.
    pub object: Option<(Meta, NodeImageRolloutStatus)>,
    pub outcome: Result<String, Failure>,
    pub plan: Option<Plan>,
    pub progress: Option<Progress>,
    pub image_generation: Option<i64>,
    pub paused: bool,
}

impl Decision {
    pub fn failed(world: &World, failure: Failure) -> Self {
        let rollout = world.rollouts.mine(NAME);
        let image = rollout.and_then(|own| world.images.get(own.spec.as_ref().ok()?.node_image_ref.name()));
        Self {
            action: None,
            object: rollout.map(|own| (own.meta.clone(), own.status.clone())),
            outcome: Err(failure),
            plan: None,
            progress: None,
            image_generation: image.map(|image| image.meta.generation),
            paused: false,
        }
    }
}

pub(super) fn next(world: &World, flags: &TargetSpec, live: &Live) -> Decision {
    let mut decision = Decision::failed(world, Reason::RollingOut.because("the step is being written"));
    if let Err(failure) = decide(&mut decision, world, flags, live) {
        decision.outcome = Err(failure);
    }
    decision
}

fn decide(decision: &mut Decision, world: &World, flags: &TargetSpec, live: &Live) -> Result<(), Failure> {
    let Some((join, record)) = live.join.as_ref().and_then(|join| Some((join, join.in_flight.clone()?))) else {
        decision.action = judge(decision, world, flags, live, live.join.as_ref())?;
        return Ok(());
    };
    let record = record?;
    if live.node_version.as_ref().is_some_and(|own| own.is(&record.plan.to)) {
        decision.action = Some(if record.is_endless() { Action::Revert(record) } else { Action::Settle(record) });
        return Ok(());
    }
    // A half-written step is finished only if it is the very step that would be begun now, had it not been.
    let config = record.undone(join, live.node_version.as_ref())?;
    let before = JoinConfig { registers: registers_of(&config), config: config.clone(), ..join.clone() };
    let in_place = join
        .registers
        .as_ref()
        .is_ok_and(|own| record.plan.registers.iter().all(|change| own.get(&change.index) == change.to.as_ref()));
    decision.action = Some(match judge(decision, world, flags, live, Some(&before)) {
        Ok(Some(Action::Begin { record: again, .. })) if again.plan == record.plan && in_place => {
            Action::Finish(record)
        }
        Ok(_) => Action::Undo { config, why: "the step is no longer the one that is wanted".into() },
        Err(failure) => Action::Undo { config, why: failure.to_string() },
    });
    Ok(())
}

/// Runs every check, and returns the first write of a step if one is due.
fn judge(
    decision: &mut Decision,
    world: &World,
    flags: &TargetSpec,
    live: &Live,
    join: Option<&JoinConfig>,
) -> Result<Option<Action>, Failure> {
    let rollout = world.rollouts.mine(NAME).ok_or_else(|| Reason::InvalidSpec.because("the rollout was deleted"))?;
    let spec = rollout.spec.as_ref().map_err(Clone::clone)?;
    let (resolved, asked) = settled_result(world, flags, spec)?;
    let repository = world.spec(spec.node_image_ref.name()).map(NodeImageSpec::repository).unwrap_or_default();
    let trusted = checks::check_trust(spec, resolved, repository, &asked.repository.policy)?;

    let absent =
        |what: &str| Reason::InvalidCluster.because(format!("there is no {what}; is this a Constellation cluster?"));
    let node_version = live.node_version.as_ref().ok_or_else(|| absent(&format!("NodeVersion {NODE_VERSION}")))?;
    let join = join.ok_or_else(|| absent(&format!("ConfigMap kube-system/{JOIN_CONFIG}")))?;
    let (nodes, expected) = (world.nodes.images(), join.registers.as_ref().map_err(Clone::clone)?);
    let join_service = match &live.join_service {
        Ok(Some(service)) => Ok(service),
        Ok(None) => Err(absent(&format!("DaemonSet kube-system/{JOIN_SERVICE}"))),
        Err(error) => Err(error.clone().into()),
    };
    let cluster = Cluster { target: world.facts.target(), node_version, join, nodes: &nodes, join_service };
    let destination = trusted.check_target(&cluster)?;

    if node_version.is(&destination.endpoint) && destination.drift(expected).is_empty() {
        decision.plan = cluster.last_step().map(|record| record.plan.clone());
        decision.progress = Some(progress::count(node_version, &nodes));
        decision.outcome = progress::verdict(node_version, &nodes);
        return Ok(None);
    }
    let plan = decision.plan.insert(destination.plan(&node_version.image, expected)).clone();
    let uid = &rollout.meta.uid;
    destination.check_fit(spec, &cluster, expected)?;
    let force = destination.force(spec, uid, &cluster);
    if force.is_none() {
        destination.check_step(spec, uid, &cluster, expected)?;
    }
    if spec.suspend == Some(true) {
        return Err(Reason::Suspended.because(format!(
            "every check passes for {} to {}, and spec.suspend is set",
            plan.from.version, plan.to.version
        )));
    }
    if let Some(pause) = world.rollout_pause.as_ref().filter(|pause| Instant::now() < pause.until) {
        decision.paused = true;
        return Err(pause.failure.clone());
    }
    if !world.watches.are_current(|_| true) {
        return Err(Reason::ClusterUnavailable
            .because("a watch is not working, so a revoked key or an edit could have been missed"));
    }
    let config = join.with_changes(&plan.registers)?;
    let (config_before, config_after) = (Record::digest(&join.config), Record::digest(&config));
    let record = Record { config_before, config_after, ..cluster.record(plan, spec, uid, force) };
    Ok(Some(Action::Begin { record, config, backup: join.config.clone() }))
}

/// The image's result, if it and those of all its ancestors stand under the keys as they are now. Their statuses alone
/// would not do: after a restart, this may run before they have been judged.
fn settled_result<'a>(
    world: &'a World,
    flags: &TargetSpec,
    spec: &'a NodeImageRolloutSpec,
) -> Result<(&'a Resolved, Asked), Failure> {
    let settled = |name: &str| {
        let waiting = |why: &str| Reason::ImageNotReady.because(format!("the NodeImage {} {why}", quoted(name)));
        let image = world.images.get(name).ok_or_else(|| waiting("does not exist"))?;
        let Some(resolved) = image.status.current(image.meta.generation) else {
            return Err(match State::of(&image.status.conditions) {
                (State::Refused(reason), message) if image.status.observed_generation == image.meta.generation => {
                    Reason::ImageRefused
                        .because(format!("the NodeImage {} is refused: {reason}: {message}", quoted(name)))
                }
                _ => waiting("is not Ready for its current generation"),
            });
        };

        image::ask(world, name, image, flags)
            .ok()
            .filter(|asked| asked.upholds(resolved))
            .map(|asked| (resolved, asked))
            .ok_or_else(|| waiting("has a result that no longer stands"))
    };
    let name = spec.node_image_ref.name();
    let result = settled(name)?;
    image::ancestors(world, name).into_iter().try_for_each(|ancestor| settled(ancestor).map(drop))?;
    Ok(result)
}
