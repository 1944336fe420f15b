//! Keeps the world in step with the API server, and tracks whether each watch works.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::core::v1::{ConfigMap, Node, Secret};
use kube::Api;
use kube::runtime::watcher::{self, Event};
use tokio::task::JoinSet;

use super::Operator;
use super::client::{ApiError, Place};
use super::queue::backoff;
use crate::api::Failure;
use crate::reconcile::object::{Kind, Name, Raw};
use crate::upgrade::cluster::{JOIN_CONFIG, JOIN_SERVICE, NODE_VERSION, NodeVersion, SYSTEM_NAMESPACE};

/// Small pages keep the peak of memory low; a Node can take 20 KiB.
pub const PAGE: u32 = 100;
/// A page of a list that takes longer than this is given up on.
const LIST_DEADLINE: Duration = Duration::from_secs(30);
/// An API server that has just started denies everything until it has loaded its roles.
const LASTING_DENIAL: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Watch {
    Images,
    Repositories,
    Rollouts,
    Secrets,
    ConfigMaps,
    Nodes,
    JoinService,
    JoinConfig,
    NodeVersion,
}

impl Watch {
    fn all(rollout: bool) -> impl Iterator<Item = Self> {
        let always = [
            Self::Images,
            Self::Repositories,
            Self::Secrets,
            Self::ConfigMaps,
            Self::Nodes,
            Self::JoinService,
            Self::JoinConfig,
            Self::NodeVersion,
        ];
        always.into_iter().chain(rollout.then_some(Self::Rollouts))
    }

    /// Facts of the cluster are optional: with the target given, the operator runs without them.
    pub fn is_optional(self) -> bool {
        matches!(self, Self::Nodes | Self::JoinService | Self::JoinConfig | Self::NodeVersion)
    }

    fn scope(self, namespace: &str) -> (Place, Option<String>) {
        let named = |name: &str| Some(format!("metadata.name={name}"));
        match self {
            Self::Images => (Place::cluster(Kind::Image.resource()), None),
            Self::Repositories => (Place::cluster(Kind::Repository.resource()), None),
            Self::Rollouts => (Place::cluster(Kind::Rollout.resource()), None),
            // Helm keeps each revision of a release in a large Secret.
            Self::Secrets => (Place::of::<Secret>(Some(namespace)), Some("type!=helm.sh/release.v1".into())),
            Self::ConfigMaps => (Place::of::<ConfigMap>(Some(namespace)), None),
            Self::Nodes => (Place::of::<Node>(None), None),
            Self::JoinService => (Place::of::<DaemonSet>(Some(SYSTEM_NAMESPACE)), named(JOIN_SERVICE)),
            Self::JoinConfig => (Place::of::<ConfigMap>(Some(SYSTEM_NAMESPACE)), named(JOIN_CONFIG)),
            Self::NodeVersion => (Place::cluster(NodeVersion::resource()), named(NODE_VERSION)),
        }
    }
}

#[derive(Default)]
struct Health {
    listed: bool,
    /// Whether nothing can have been missed since.
    current: bool,
    /// Since when it fails, and why.
    fault: Option<(Instant, String)>,
    denied: bool,
}

pub struct Watches(BTreeMap<Watch, Health>);

impl Watches {
    pub fn new(rollout: bool) -> Self {
        Self(Watch::all(rollout).map(|watch| (watch, Health::default())).collect())
    }

    pub fn all_listed(&self) -> bool {
        self.0.values().all(|health| health.listed)
    }

    pub fn are_current(&self, among: impl Fn(Watch) -> bool) -> bool {
        self.0.iter().all(|(watch, health)| health.current || !among(*watch))
    }

    /// Why an optional watch has nothing, if it is for want of a permission.
    pub fn denial(&self, watch: Watch) -> Option<&str> {
        self.0.get(&watch).filter(|health| health.denied)?.fault.as_ref().map(|(_, why)| why.as_str())
    }

    /// What keeps the picture of the cluster from being whole and current, and since when.
    pub fn trouble(&self) -> Option<(Duration, String)> {
        let faults = self.0.values().filter(|health| !health.denied).filter_map(|health| health.fault.as_ref());
        let oldest = faults.min().map(|(since, why)| (since.elapsed(), why.clone()));
        oldest.or_else(|| (!self.all_listed()).then(|| (Duration::ZERO, "still reading the cluster".into())))
    }
}

pub(super) fn start_all(operator: &Arc<Operator>, tasks: &mut JoinSet<()>) {
    for watch in Watch::all(operator.options.rollout) {
        tasks.spawn(keep_watching(operator.clone(), watch));
    }
}

/// Every error starts a new list: a watch that merely resumes would give no sign that it works again.
async fn keep_watching(operator: Arc<Operator>, watch: Watch) {
    let mut failures = 0;
    loop {
        let started = Instant::now();
        let error = follow(&operator, watch).await;
        failures = if started.elapsed() > Duration::from_mins(1) { 1 } else { failures + 1 };
        report(&operator, watch, error);
        tokio::time::sleep(backoff(Duration::from_millis(100), failures, Duration::from_secs(5))).await;
    }
}

async fn follow(operator: &Operator, watch: Watch) -> ApiError {
    let (Place { resource, namespace }, fields) = watch.scope(&operator.options.namespace);
    let client = operator.kube.client.clone();
    let api: Api<Raw> = match namespace {
        Some(namespace) => Api::namespaced_with(client, &namespace, &resource),
        None => Api::all_with(client, &resource),
    };
    let config = watcher::Config { field_selector: fields, ..watcher::Config::default().page_size(PAGE) };
    let mut events = watcher::watcher(api, config).boxed();
    let mut listing: Option<HashSet<Name>> = Some(HashSet::new());
    loop {
        let event = match listing {
            Some(_) => tokio::time::timeout(LIST_DEADLINE, events.next()).await.ok().flatten(),
            None => events.next().await,
        };
        let selector = &operator.options.selector;
        match event {
            Some(Ok(Event::Init)) => listing = Some(HashSet::new()),
            Some(Ok(Event::InitApply(raw))) => {
                let name = Name::from(raw.name());
                operator.world().put(watch, &name, Some(&raw), selector);
                listing.get_or_insert_default().insert(name);
            }
            Some(Ok(Event::InitDone)) => finish_list(operator, watch, &listing.take().unwrap_or_default()),
            Some(Ok(Event::Apply(raw))) => {
                let mut world = operator.world();
                if !world.has_seen(watch, &raw) {
                    world.put(watch, &raw.name().into(), Some(&raw), selector);
                }
            }
            Some(Ok(Event::Delete(raw))) => operator.world().put(watch, &raw.name().into(), None, selector),
            Some(Err(
                watcher::Error::InitialListFailed(error)
                | watcher::Error::WatchStartFailed(error)
                | watcher::Error::WatchFailed(error),
            )) => {
                return ApiError::new(&resource, &error);
            }
            Some(Err(watcher::Error::WatchError(status))) => {
                return ApiError::new(&resource, &kube::Error::Api(status));
            }
            Some(Err(_)) | None => return ApiError::late(),
        }
    }
}

/// Drops what the list did not bring, as deleted while the watch was down.
fn finish_list(operator: &Operator, watch: Watch, listed: &HashSet<Name>) {
    let mut world = operator.world();
    for gone in world.names(watch).iter().filter(|name| !listed.contains(*name)) {
        world.put(watch, gone, None, &operator.options.selector);
    }
    let old =
        world.watches.0.insert(watch, Health { listed: true, current: true, ..Health::default() }).unwrap_or_default();
    if old.fault.is_some() {
        tracing::info!(?watch, "watching again");
    }
    if !old.current {
        world.wake_images(|_| !watch.is_optional());
    }
    world.review_facts();
}

fn report(operator: &Operator, watch: Watch, error: ApiError) {
    // No NodeVersion CRD: not a Constellation cluster.
    if watch.is_optional() && error.code == Some(404) {
        return finish_list(operator, watch, &HashSet::new());
    }
    let mut world = operator.world();
    let health = world.watches.0.entry(watch).or_default();
    health.current = false;
    if error.code == Some(410) {
        tracing::info!(?watch, "the watch expired, which is routine; listing again");
        return;
    }
    let (forbidden, message) = (watch.is_optional() && error.code == Some(403), Failure::from(error).message);
    if health.fault.as_ref().is_none_or(|(_, old)| *old != message) {
        tracing::error!(?watch, "{message}");
    }
    let since = health.fault.as_ref().map_or_else(Instant::now, |(since, _)| *since);
    let denied = forbidden && since.elapsed() > LASTING_DENIAL;
    *health = Health { listed: health.listed || denied, current: false, fault: Some((since, message)), denied };
    world.review_facts();
}
