//! Carries out what `reconcile` decides: watches, fetches, writes, the Lease, probes and metrics.
//!
//! This file only starts the parts and gives each what it needs.

mod checks;
pub mod client;
mod events;
mod kubeconfig;
mod lease;
pub mod live_cluster;
pub mod live_image;
mod metrics;
mod process;
pub mod scope;
mod server;
mod shared;
mod slots;
mod watch;
pub mod worker;

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use self::checks::Checker;
use self::client::Kube;
use self::events::Events;
use self::lease::{Election, Leadership};
use self::metrics::Metrics;
use self::process::Process;
use self::scope::Scope;
use self::server::Probes;
use self::shared::Shared;
use self::slots::Slots;
use crate::api::{Failure, Reason};
use crate::reconcile::schedule::Schedule;
use crate::reconcile::state::Settings;
use crate::reconcile::timing;
use crate::source::registry::RegistryRules;

pub struct Options {
    pub settings: Settings,

    pub listen: SocketAddr,
    /// The Lease to hold, if replicas elect a leader.
    pub lease: Option<String>,
    pub concurrency: u16,
    pub registries: RegistryRules,
}

/// Runs until SIGTERM or SIGINT.
pub async fn run(kube: Kube, options: Options) -> Result<(), Failure> {
    let Options {
        settings,
        listen,
        lease,
        concurrency,
        registries,
    } = options;
    let namespace = settings.namespace.clone();
    let cannot = |what: &str, error| Reason::FileError.because(format!("cannot {what}: {error}"));
    let mut terminate =
        signal(SignalKind::terminate()).map_err(|error| cannot("handle signals", error))?;
    let mut interrupt =
        signal(SignalKind::interrupt()).map_err(|error| cannot("handle signals", error))?;
    let listener = TcpListener::bind(listen)
        .await
        .map_err(|error| cannot(&format!("listen on {listen}"), error))?;
    let address = listener.local_addr().unwrap_or(listen);
    tracing::info!(version = env!("CARGO_PKG_VERSION"), namespace, listen = %address, "starting");

    let shared = Arc::new(Shared::new(settings));
    let leadership = Arc::new(Leadership::new(lease.is_some()));
    let metrics = Arc::new(Metrics::default());
    let objects_waiting = {
        let shared = shared.clone();
        move || shared.objects_waiting()
    };
    let (events, event_sender) = Events::new(&kube, &leadership.identity, objects_waiting);
    let election = lease.map(|name| Election::new(&kube, &namespace, name, leadership.clone()));
    let slots = Arc::new(Semaphore::new(concurrency.into()));

    let mut tasks = JoinSet::new();
    let probes = Probes {
        shared: shared.clone(),
        leadership: leadership.clone(),
        metrics: metrics.clone(),
    };
    tasks.spawn(probes.serve(listener));
    let event_sender = tokio::spawn(event_sender);
    for watch in shared.read(|reconciler, _| reconciler.cluster.watched()) {
        let scope = Scope::of(watch, &namespace);
        tasks.spawn(watch::keep_watching(
            kube.clone(),
            watch,
            scope,
            shared.clone(),
        ));
    }
    if let Some(election) = &election {
        tasks.spawn(election.clone().contend(shared.clone()));
    }
    let checker = Checker::new(shared.clone(), registries);
    tasks.spawn(
        Arc::new(Process {
            kube,
            namespace,
            shared: shared.clone(),
            leadership,
            checker,
            events,
            metrics,
            slots: Slots::new(slots.clone(), concurrency),
        })
        .run(),
    );

    let outcome = tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        ended = tasks.join_next() => {
            Err(Reason::ClusterUnavailable.because(format!("a task that must not end did: {ended:?}")))
        }
    };
    tracing::info!("stopping");
    tasks.shutdown().await;
    // What is still due is left to the next leader, so the events need not give way to it.
    shared.schedule(Schedule::abandon_waiting);
    tokio::time::timeout(
        timing::DRAIN_TIMEOUT,
        slots.acquire_many(concurrency.into()),
    )
    .await
    .ok();
    if let Some(election) = election {
        election.release().await;
    }
    // The worker is gone, so the sender ends once its backlog is empty.
    if tokio::time::timeout(timing::EVENT_DRAIN_TIMEOUT, event_sender)
        .await
        .is_err()
    {
        tracing::warn!("some events could not be sent in time; the log has them all");
    }
    outcome
}
