//! A pass over the rollout: read Constellation's objects, take the next action, and read them again.
//!
//! Nothing carries over from one action to the next but what is in `join-config`, so a restart is no special case.

mod decide;

use std::time::{Duration, Instant};

use jiff::Timestamp;
use k8s_openapi::api::core::v1::ConfigMap;
use serde_json::{Value, json};

use self::decide::{Action, Decision};
use super::Operator;
use super::client::{ApiError, Kube, Place};
use super::events::Event;
use super::queue::{Key, backoff};
use crate::api::{Endpoint, Failure, NodeImageRolloutStatus, Reason};
use crate::reconcile::conditions::{Conditions, State};
use crate::reconcile::object::{Kind, Meta};
use crate::upgrade::cluster::{
    BACKUP_KEY, CONFIG_KEY, JOIN_CONFIG, JoinConfig, NODE_VERSION, NodeVersion, SYSTEM_NAMESPACE,
};
use crate::upgrade::join_service::JoinService;
use crate::upgrade::record::{APPLIED, IN_FLIGHT, Record};

pub const NAME: &str = "cluster";
/// Enough for an undo, a whole step, and a few lost races.
const MOST_ACTIONS: usize = 12;
/// The API server drops a request whose client has gone, but one that had reached etcd may still land. This is waited
/// out before the objects are read again and the step perhaps undone.
const LATE_WRITE: Duration = Duration::from_secs(2);

/// After a write failed, no step is begun for a while: each try leaves new measurements in place for a moment.
pub struct Pause {
    until: Instant,
    failures: u32,
    failure: Failure,
}

/// Constellation's objects as they are now. A write that rests on a cached copy could undo what a person just did.
struct Live {
    join: Option<JoinConfig>,
    node_version: Option<NodeVersion>,
    /// A failure to read it must not keep a half-written step from being undone.
    join_service: Result<Option<JoinService>, ApiError>,
}

fn join_place() -> Place {
    Place::of::<ConfigMap>(Some(SYSTEM_NAMESPACE))
}

impl Live {
    async fn read(operator: &Operator) -> Result<Self, ApiError> {
        let join_service = operator.kube.join_service().await;
        // In this order: a note on join-config is then never newer than the NodeVersion that it is compared with.
        let join = operator.kube.join_config().await?;
        let node_version = operator.kube.node_version().await?;
        Ok(Self { join, node_version, join_service })
    }
}

pub(super) async fn pass(operator: &Operator) -> Result<Option<State>, ApiError> {
    let is_ours = || {
        let world = operator.world();
        world
            .rollouts
            .get(NAME)
            .map_or_else(|| world.join.as_ref().is_some_and(|join| join.in_flight.is_some()), |own| own.meta.mine)
    };
    for _ in 0..MOST_ACTIONS {
        if !is_ours() {
            return Ok(None);
        }
        let live = match Live::read(operator).await {
            Ok(live) => live,
            Err(error) => {
                if error.code == Some(403) {
                    let decision = Decision::failed(&operator.world(), error.clone().into());
                    report(operator, decision).await?;
                }
                return Err(error);
            }
        };
        let mut decision = decide::next(&operator.world(), &operator.options.target, &live);
        let Some(action) = decision.action.take() else {
            let state = report(operator, decision).await?;
            // No watch event follows a read that failed, so the pass must fail to be tried again.
            live.join_service?;
            return Ok(state);
        };
        match perform(operator, &action, &live).await {
            Ok(event) => {
                let uid = decision.object.map(|(meta, _)| meta.uid).unwrap_or_default();
                operator.events.publish(Kind::Rollout, NAME, &uid, Vec::from_iter(event));
            }
            Err(error) if error.is_race() => {}
            Err(error) if matches!(action, Action::Begin { .. } | Action::Finish(_)) => {
                if matches!(error.code, None | Some(504)) {
                    tokio::time::sleep(LATE_WRITE).await;
                }
                pause(operator, error.into());
            }
            Err(error) => {
                report(operator, Decision { outcome: Err(error.clone().into()), ..decision }).await?;
                return Err(error);
            }
        }
    }
    Err(ApiError::late())
}

fn pause(operator: &Operator, failure: Failure) {
    let mut world = operator.world();
    let failures = world.rollout_pause.as_ref().map_or(0, |old| old.failures) + 1;
    let until = Instant::now() + backoff(Duration::from_secs(2), failures, Duration::from_mins(5));
    world.rollout_pause = Some(Pause { until, failures, failure });
}

async fn perform(operator: &Operator, action: &Action, live: &Live) -> Result<Option<Event>, ApiError> {
    let note = |record: &Record| json!(record).to_string();
    let patch_join = async |annotations: Value, data: Value| {
        let version = live.join.as_ref().map_or("0", |join| &join.resource_version);
        let patch = json!({"metadata": {"annotations": annotations}, "data": data});
        operator.writer()?.patch(&join_place(), JOIN_CONFIG, version, patch).await
    };
    let patch_node_version = async |kube: &Kube, to: &Endpoint| {
        let version = live.node_version.as_ref().map_or("0", |own| &own.resource_version);
        let patch = json!({"spec": {"image": to.reference, "imageVersion": to.version}});
        kube.patch(&Place::cluster(NodeVersion::resource()), NODE_VERSION, version, patch).await
    };
    match action {
        Action::Begin { record, config, backup } => {
            // A missing permission or a webhook shows here, before there is anything to undo.
            patch_node_version(&operator.writer()?.dry_run(), &record.plan.to).await?;
            patch_join(json!({IN_FLIGHT: note(record)}), json!({CONFIG_KEY: config, BACKUP_KEY: backup})).await?;
            Ok(None)
        }
        Action::Finish(record) => patch_node_version(&operator.writer()?, &record.plan.to).await.map(|_| None),
        Action::Revert(record) => patch_node_version(&operator.writer()?, &record.plan.from).await.map(|_| None),
        Action::Settle(record) => {
            patch_join(json!({IN_FLIGHT: null, APPLIED: note(record)}), json!({})).await?;
            operator.world().rollout_pause = None;
            let (from, to) = (&record.plan.from.version, &record.plan.to.version);
            Ok(Some(Event::normal(
                Reason::RollingOut,
                format!("join-config and NodeVersion were moved from {from} to {to}"),
            )))
        }
        Action::Undo { config, why } => {
            patch_join(json!({IN_FLIGHT: null}), json!({CONFIG_KEY: config})).await?;
            let same = live.join.as_ref().is_some_and(|join| join.config == *config);
            let done =
                if same { "the step was left to whoever took it over" } else { "the old measurements were put back" };
            Ok(Some(Event::warning(Reason::StepUndone, format!("{done}: {why}"))))
        }
    }
}

async fn report(operator: &Operator, decision: Decision) -> Result<Option<State>, ApiError> {
    let resume = operator.world().rollout_pause.as_ref().map(|pause| pause.until).filter(|_| decision.paused);
    operator.queue.add_at(&Key::Rollout, resume);
    let Decision { object: Some((meta, old)), outcome, plan, progress, image_generation, .. } = decision else {
        return Ok(None);
    };
    let Meta { generation, nudge, .. } = meta.clone();
    let ready = outcome.as_ref().map(|message| (Reason::Deployed, message.as_str()));
    let new = NodeImageRolloutStatus {
        observed_generation: generation,
        observed_image_generation: image_generation,
        conditions: Conditions::new(&old.conditions, generation, Timestamp::now(), ready).finish(),
        plan,
        progress,
        last_handled_reconcile_at: nudge.or_else(|| old.last_handled_reconcile_at.clone()),
    };
    let (state, _) = State::of(&new.conditions);
    if new != old {
        let events = Vec::from_iter(Event::of_transition(&old.conditions, &new.conditions));
        let written = operator.write_status(Kind::Rollout, NAME, &meta, &new, events).await?;
        operator.world().rollouts.wrote(NAME, &meta, written, new);
    }
    Ok(Some(state))
}
