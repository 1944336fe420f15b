//! A repository's status: whether it is usable, and who its signers are.

use jiff::Timestamp;

use super::Operator;
use super::client::ApiError;
use super::events::Event;
use crate::api::{Failure, IntentStatus, NodeImageRepositoryStatus, Reason};
use crate::reconcile::conditions::{Conditions, State};
use crate::reconcile::object::{Kind, Meta};
use crate::resolve::Repository;
use crate::trust::signer::Signer;

pub(super) async fn pass(operator: &Operator, name: &str) -> Result<Option<State>, ApiError> {
    let (meta, old, new) = {
        let world = operator.world();
        let Some(object) = world.repositories.mine(name) else { return Ok(None) };
        let new = status(&object.meta, &object.status, world.repository(name).map(AsRef::as_ref), Timestamp::now());
        (object.meta.clone(), object.status.clone(), new)
    };
    let (state, _) = State::of(&new.conditions);
    if new != old {
        let events = Vec::from_iter(Event::of_transition(&old.conditions, &new.conditions));
        let written = operator.write_status(Kind::Repository, name, &meta, &new, events).await?;
        operator.world().repositories.wrote(name, &meta, written, new);
    }
    Ok(Some(state))
}

fn status(
    meta: &Meta,
    old: &NodeImageRepositoryStatus,
    loaded: Result<&Repository, Failure>,
    now: Timestamp,
) -> NodeImageRepositoryStatus {
    let usable = loaded.clone().and_then(Repository::source);
    let ready = usable.as_ref().map(|_| (Reason::Usable, "the spec, its Secrets and its keys are usable"));
    let names = |signers: &[Signer]| signers.iter().map(ToString::to_string).collect();
    let policy = loaded.as_ref().ok().map(|repository| &repository.policy);
    let intents = policy.into_iter().flat_map(|policy| &policy.intents);
    NodeImageRepositoryStatus {
        observed_generation: meta.generation,
        conditions: Conditions::new(&old.conditions, meta.generation, now, ready).finish(),
        url: loaded
            .ok()
            .and_then(|repository| repository.url.as_ref())
            .map(|url| url.as_str().trim_end_matches('/').into()),
        signing_intents: intents
            .map(|own| IntentStatus {
                name: own.name.clone(),
                keys: names(&own.keys),
                deprecated_keys: names(&own.deprecated),
            })
            .collect(),
        lookup_table_keys: policy.and_then(|policy| policy.table_signers.as_deref()).map(names).unwrap_or_default(),
        last_handled_reconcile_at: meta.nudge.clone().or_else(|| old.last_handled_reconcile_at.clone()),
    }
}
