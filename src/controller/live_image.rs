//! Reads a NodeImage and all that its result rests on, for a command that runs outside the operator.

use std::collections::BTreeSet;

use super::client::Kube;
use super::scope::Scope;
use super::shared::now;
use crate::api::Failure;
use crate::format::text::is_object_name;
use crate::reconcile::api_error::ApiError;
use crate::reconcile::selector::Selector;
use crate::reconcile::state::{ClusterState, Settings};
use crate::reconcile::watch::{Watch, WatchEvent};
use crate::resolve::objects::{self, Named};
use crate::resolve::parents::Family;

/// The state that an operator would have of this image. What the user may not read, apart from the
/// images, is unknown in it, as it is to an operator whose watch fails.
pub async fn read(kube: &Kube, name: &str) -> Result<ClusterState, Failure> {
    // Every image then counts as another shard's, whose flags are known only by its result.
    let settings = Settings {
        selector: Selector::nothing(),
        ..Settings::default()
    };
    let handlers = ClusterState::handlers(&settings);
    let mut state = ClusterState::new(settings, handlers);
    let explain = |error| kube.failure(&error);

    read_lineage(kube, &mut state, name)
        .await
        .map_err(explain)?;
    let Some(repository) = state.spec(name).map(|spec| spec.repository().to_owned()) else {
        return Ok(state);
    };
    let read = read_one(kube, &mut state, Watch::REPOSITORIES, "", &repository).await;
    state.observe(
        Watch::REPOSITORIES,
        as_a_watch_would_end(read).map_err(explain)?,
        now(),
    );

    let namespace = state
        .repositories
        .get(&repository)
        .and_then(|stored| stored.status.namespace.clone());
    for watch in [Watch::SECRETS, Watch::CONFIG_MAPS] {
        let names = named_for_trust(&state, &repository, watch);
        let event = match namespace.as_deref() {
            _ if names.is_empty() => WatchEvent::ListEnded,
            Some(namespace) if is_object_name(namespace) => {
                let read = read_each(kube, &mut state, watch, namespace, &names).await;
                as_a_watch_would_end(read).map_err(explain)?
            }
            _ => WatchEvent::Failed(ApiError::without_status(
                "the repository's status does not say which namespace they are in",
            )),
        };
        state.observe(watch, event, now());
    }
    Ok(state)
}

fn as_a_watch_would_end(read: Result<(), ApiError>) -> Result<WatchEvent, ApiError> {
    match read {
        Ok(()) => Ok(WatchEvent::ListEnded),
        Err(denial) if denial.is_denial() => Ok(WatchEvent::Failed(denial)),
        Err(error) => Err(error),
    }
}

/// Reads an image and its ancestors.
async fn read_lineage(kube: &Kube, state: &mut ClusterState, name: &str) -> Result<(), ApiError> {
    let mut seen = BTreeSet::new();
    let mut unread = vec![name.to_owned()];
    while let Some(name) = unread.pop() {
        if seen.insert(name.clone()) {
            read_one(kube, state, Watch::IMAGES, "", &name).await?;
            if let Some(spec) = state.spec(&name) {
                unread.extend(spec.parents().map(String::from));
            }
        }
    }
    state.observe(Watch::IMAGES, WatchEvent::ListEnded, now());
    Ok(())
}

/// The keys, the trusted root and the local tables that a watch would bring. Credentials are left
/// out, since no result rests on them.
fn named_for_trust(state: &ClusterState, repository: &str, watch: Watch) -> BTreeSet<String> {
    let mut named: Vec<Named> = Vec::new();
    if let Some(spec) = state.repository_spec(repository) {
        named.extend(objects::key_secrets(spec));
        named.extend(objects::trusted_root(spec));
    }
    for (_, image) in state.images.iter() {
        named.extend(image.spec.as_ref().ok().and_then(objects::local_table));
    }
    named.retain(|named| Watch::of_named(*named) == watch);
    named.into_iter().map(|(_, name)| name.into()).collect()
}

async fn read_each(
    kube: &Kube,
    state: &mut ClusterState,
    watch: Watch,
    namespace: &str,
    names: &BTreeSet<String>,
) -> Result<(), ApiError> {
    for name in names {
        read_one(kube, state, watch, namespace, name).await?;
    }
    Ok(())
}

async fn read_one(
    kube: &Kube,
    state: &mut ClusterState,
    watch: Watch,
    namespace: &str,
    name: &str,
) -> Result<(), ApiError> {
    let raw = kube
        .get_as(&Scope::of(watch, namespace).place, name)
        .await?;
    state.put(watch, &name.into(), raw.as_ref(), now());
    Ok(())
}
