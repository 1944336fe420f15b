//! The operator: watches feed one picture of the cluster, and passes over that picture write statuses.
//!
//! A pass never waits for a repository. It asks `checks` for the latest answer and is run again when there is a new one,
//! so a revoked key takes effect at once and a dead server holds up nothing else.

mod checks;
pub mod client;
mod events;
mod image;
mod lease;
pub mod live_cluster;
mod metrics;
mod queue;
mod repository;
mod rollout;
mod server;
mod watch;
mod world;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use self::client::{ApiError, Kube};
use self::events::{Event, Events};
use self::lease::Leadership;
use self::metrics::Metrics;
use self::queue::{Key, Queue};
use self::world::World;
use crate::api::{Failure, Reason, TargetSpec};
use crate::reconcile::object::{Kind, Meta};
use crate::reconcile::selector::Selector;
use crate::source::registry::RegistryRules;

/// How long running passes may take to end after SIGTERM, before the lease is handed over.
const DRAIN: Duration = Duration::from_millis(1500);

pub struct Options {
    pub namespace: String,
    pub target: TargetSpec,
    pub listen: SocketAddr,
    pub selector: Selector,
    pub rollout: bool,
    /// The Lease to hold, if replicas elect a leader.
    pub lease: Option<String>,
    pub concurrency: u16,
    pub registries: RegistryRules,
}

struct Operator {
    options: Options,
    kube: Kube,
    world: Mutex<World>,
    queue: Arc<Queue>,
    leadership: Leadership,
    events: Events,
    metrics: Metrics,
}

/// Runs until SIGTERM or SIGINT.
pub async fn run(kube: Kube, options: Options) -> Result<(), Failure> {
    let cannot = |what: &str, error| Reason::FileError.because(format!("cannot {what}: {error}"));
    let mut terminate = signal(SignalKind::terminate()).map_err(|error| cannot("handle signals", error))?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(|error| cannot("handle signals", error))?;
    let listener = tokio::net::TcpListener::bind(options.listen)
        .await
        .map_err(|error| cannot(&format!("listen on {}", options.listen), error))?;
    let address = listener.local_addr().unwrap_or(options.listen);
    tracing::info!(version = env!("CARGO_PKG_VERSION"), namespace = options.namespace, listen = %address, "starting");

    let queue = Arc::new(Queue::default());
    let leadership = Leadership::new(options.lease.is_some());
    let (events, event_sender) = Events::new(&kube, &leadership.identity);
    let world = Mutex::new(World::new(queue.clone(), options.rollout));
    let operator = Arc::new(Operator { options, kube, world, queue, leadership, events, metrics: Metrics::default() });

    let slots = Arc::new(Semaphore::new(operator.options.concurrency.into()));
    let mut tasks = JoinSet::new();
    tasks.spawn(server::serve(operator.clone(), listener));
    tasks.spawn(event_sender);
    tasks.spawn(operator.clone().dispatch(slots.clone()));
    watch::start_all(&operator, &mut tasks);
    if let Some(name) = operator.options.lease.clone() {
        tasks.spawn(lease::contend(operator.clone(), name));
    }

    let outcome = tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        ended = tasks.join_next() => Err(Reason::ClusterUnavailable.because(format!("a task that must not end did: {ended:?}"))),
    };
    tracing::info!("stopping");
    tasks.shutdown().await;
    tokio::time::timeout(DRAIN, slots.acquire_many(operator.options.concurrency.into())).await.ok();
    lease::release(&operator).await;
    outcome
}

impl Operator {
    fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Judging an object by half a picture would take good results away, so nothing runs until every watch has listed.
    async fn dispatch(self: Arc<Self>, slots: Arc<Semaphore>) {
        while let Ok(slot) = slots.clone().acquire_owned().await {
            while !(self.leadership.is_held() && self.world().watches.all_listed()) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            let (running, operator) = (self.queue.next().await, self.clone());
            tokio::spawn(async move {
                operator.pass(&running.key).await;
                drop((running, slot));
            });
        }
    }

    async fn pass(self: &Arc<Self>, key: &Key) {
        let started = Instant::now();
        let (kind, outcome) = match key {
            Key::Image(name) => (Kind::Image, image::pass(self, name).await),
            Key::Repository(name) => (Kind::Repository, repository::pass(self, name).await),
            Key::Rollout => (Kind::Rollout, Box::pin(rollout::pass(self)).await),
        };
        self.metrics.reconciled(kind, &outcome, started.elapsed());
        match outcome {
            Ok(_) => self.queue.succeeded(key),
            Err(error) => {
                // The watch brings the newer object; the retry only covers a watch that is slow to.
                if !error.is_race() {
                    tracing::warn!(kind = kind.name(), object = key.name(), "{}", Failure::from(error).message);
                }
                self.queue.retry(key);
            }
        }
    }

    /// Replaces a status, unless the object has changed since it was read. Returns the new resource version.
    async fn write_status(
        &self,
        kind: Kind,
        name: &str,
        meta: &Meta,
        status: &impl serde::Serialize,
        events: Vec<Event>,
    ) -> Result<String, ApiError> {
        let written =
            self.writer()?.put_status(&kind.resource(), name, &meta.uid, &meta.resource_version, status).await?;
        self.metrics.status_writes.inc();
        self.events.publish(kind, name, &meta.uid, events);
        Ok(written)
    }

    /// A client whose calls end before the lease does.
    fn writer(&self) -> Result<Kube, ApiError> {
        self.leadership.remaining().map(|time| self.kube.within(time)).ok_or_else(ApiError::not_leader)
    }
}
