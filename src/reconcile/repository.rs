//! A repository's status: whether it is usable, and who its signers are.

use super::conditions::{Conditions, State};
use super::effects::{Effects, Status, StatusWrite};
use super::event::Event;
use super::state::ClusterState;
use super::time::Now;
use super::watch::Watch;
use crate::api::{IntentStatus, NodeImageRepositoryStatus, Reason};
use crate::resolve::{Repository, objects};
use crate::trust::signer::Signer;

pub fn reconcile(cluster: &ClusterState, name: &str, now: Now) -> Effects {
    let Some(stored) = cluster.repositories.in_shard(name) else {
        return Effects::default();
    };
    // Until they are read, the status is the only record of the keys in its Secrets.
    let named = stored
        .spec
        .as_ref()
        .map(objects::named_by_repository)
        .unwrap_or_default();
    if cluster
        .watches
        .check_listed(named.iter().copied().map(Watch::of_named))
        .is_err()
    {
        return Effects::default();
    }

    let old = &stored.status;
    let generation = stored.meta.generation;
    let loaded = cluster.repository(name);

    let usable = loaded.clone().and_then(|repository| repository.source());
    let ready = usable.as_ref().map(|_| {
        (
            Reason::Usable,
            "the spec, its Secrets and its keys are usable",
        )
    });
    // It tells `export` where to find them.
    let has_a_local_table = cluster.images.iter().any(|(_, image)| {
        image
            .known_spec()
            .is_some_and(|spec| spec.lookup_table_ref.is_some() && spec.repository() == name)
    });
    let namespace = if named.is_empty() && !has_a_local_table {
        None
    } else {
        Some(cluster.settings.namespace.clone())
    };
    let mut new = NodeImageRepositoryStatus {
        observed_generation: generation,
        conditions: Conditions::new(&old.conditions, generation, now.date, ready).finish(),
        last_handled_reconcile_at: stored
            .meta
            .reconcile_request
            .clone()
            .or(old.last_handled_reconcile_at.clone()),
        namespace,
        ..NodeImageRepositoryStatus::default()
    };
    if let Ok(repository) = loaded {
        describe(repository, &mut new);
    }

    let mut effects = Effects {
        state: Some(State::of(&new.conditions).0),
        ..Effects::default()
    };
    let events = Vec::from_iter(Event::of_transition(&old.conditions, &new.conditions));
    effects.write = StatusWrite::if_needed(stored, new, Status::Repository, events);
    effects
}

/// Adds the URL and the signers, as far as they could be read.
fn describe(repository: &Repository, status: &mut NodeImageRepositoryStatus) {
    let names = |signers: &[Signer]| signers.iter().map(ToString::to_string).collect();
    status.url = repository
        .url
        .as_ref()
        .map(|url| url.as_str().trim_end_matches('/').into());
    for intent in &repository.policy.intents {
        status.signing_intents.push(IntentStatus {
            name: intent.name.clone(),
            keys: names(&intent.keys),
            deprecated_keys: names(&intent.deprecated),
        });
    }
    status.lookup_table_keys = names(
        repository
            .policy
            .table_signers
            .as_deref()
            .unwrap_or_default(),
    );
}
