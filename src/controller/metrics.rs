//! Prometheus metrics. Every label but `pool` and `verifier` has a fixed set of values; gauges are counted from the state at
//! each scrape.

use std::time::Duration;

use jiff::Timestamp;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::shared::Shared;
use crate::api::{Condition, NodeImageStatus, Reason};
use crate::reconcile::api_error::ApiError;
use crate::reconcile::conditions::State;
use crate::reconcile::image::maintained;
use crate::reconcile::object::{Kind, Meta};
use crate::reconcile::state::ClusterState;
use crate::source::meters;

type Labels<const N: usize> = [(&'static str, &'static str); N];

pub struct Metrics {
    reconciles: Family<Labels<3>, Counter>,
    seconds: Family<Labels<1>, Histogram, fn() -> Histogram>,
    pub status_writes: Counter,
}

impl Default for Metrics {
    fn default() -> Self {
        let histogram = || Histogram::new(exponential_buckets(0.001, 4.0, 8));
        Self {
            reconciles: Family::default(),
            seconds: Family::new_with_constructor(histogram),
            status_writes: Counter::default(),
        }
    }
}

fn reason_label(kind: Kind, state: State) -> &'static str {
    let reason = state.reason().unwrap_or(match (state, kind) {
        (State::Pending, _) => Reason::Progressing,
        (_, Kind::Image) => Reason::Verified,
        (_, Kind::Repository) => Reason::Usable,
        (_, Kind::Rollout | Kind::Pool | Kind::Verifier) => Reason::Deployed,
        (_, Kind::Output) => Reason::Written,
    });
    reason.as_str()
}

impl Metrics {
    /// A reconcile that came to no verdict is not counted.
    pub fn reconciled(
        &self,
        kind: Kind,
        outcome: &Result<Option<State>, ApiError>,
        took: Duration,
    ) {
        let (outcome, reason) = match outcome {
            Ok(None | Some(State::Pending)) => return,
            Ok(Some(state)) => (state.word(), reason_label(kind, *state)),
            Err(error) if error.is_race() => ("error", "Conflict"),
            Err(_) => ("error", Reason::ClusterUnavailable.as_str()),
        };
        self.reconciles
            .get_or_create(&[
                ("kind", kind.name()),
                ("outcome", outcome),
                ("reason", reason),
            ])
            .inc();
        self.seconds
            .get_or_create(&[("kind", kind.name())])
            .observe(took.as_secs_f64());
    }

    /// Only the leader counts objects, so that replicas do not count them twice.
    pub fn render(&self, shared: &Shared, leading: bool) -> String {
        let mut registry = Registry::with_prefix("nodeimage");
        registry.register(
            "reconciles",
            "Reconciles of an object, by outcome and reason",
            self.reconciles.clone(),
        );
        registry.register(
            "reconcile_duration_seconds",
            "Time of a reconcile, with its write",
            self.seconds.clone(),
        );
        registry.register(
            "status_writes",
            "Statuses written",
            self.status_writes.clone(),
        );
        registry.register(
            "repository_requests",
            "Requests to repositories, registries and logs",
            meters::REQUESTS.clone(),
        );
        registry.register(
            "repository_request_duration_seconds",
            "Time of such a request",
            meters::REQUEST_SECONDS.clone(),
        );
        registry.register(
            "cache_lookups",
            "Documents asked of the cache",
            meters::CACHE_LOOKUPS.clone(),
        );
        registry.register(
            "leader",
            "Whether this replica is the one that writes",
            ConstGauge::new(i64::from(leading)),
        );
        let build = Family::<Labels<1>, Gauge>::default();
        build
            .get_or_create(&[("version", env!("CARGO_PKG_VERSION"))])
            .set(1);
        registry.register("build_info", "The running version", build);
        if leading {
            shared.read(|reconciler, now| {
                count_objects(&mut registry, &reconciler.cluster);
                let age = reconciler
                    .oldest_good_check()
                    .map_or(0.0, |time| now.since(time).as_secs_f64());
                let help = "The longest that any image has gone without a good check";
                registry.register("oldest_good_check_age_seconds", help, ConstGauge::new(age));
                let failing =
                    i64::try_from(reconciler.failing_writes().count()).unwrap_or(i64::MAX);
                let help = "Objects whose status is out of date because it cannot be written";
                registry.register("unwritten_statuses", help, ConstGauge::new(failing));
                let failing =
                    i64::try_from(reconciler.cluster.outputs.faults()).unwrap_or(i64::MAX);
                let help = "Outputs that are out of date because they cannot be written or removed";
                registry.register("unwritten_outputs", help, ConstGauge::new(failing));
                count_images(&mut registry, &reconciler.cluster, now.date);
                count_machines(&mut registry, &reconciler.cluster);
                count_verifiers(&mut registry, &reconciler.cluster);
            });
        }
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &registry).ok();
        text
    }
}

fn count_objects(registry: &mut Registry, cluster: &ClusterState) {
    let objects = Family::<Labels<3>, Gauge>::default();
    let count = |kind: Kind, meta: &Meta, observed_generation: i64, state: State| {
        if !meta.in_shard {
            return;
        }
        let state = if observed_generation == meta.generation {
            state
        } else {
            State::Pending
        };
        let labels = [
            ("kind", kind.name()),
            ("state", state.word()),
            ("reason", reason_label(kind, state)),
        ];
        objects.get_or_create(&labels).inc();
    };
    for (_, image) in cluster.images.iter() {
        let is_suspended = image
            .spec
            .as_ref()
            .is_ok_and(|spec| spec.suspend == Some(true));
        let state = match State::of(&image.status.conditions).0 {
            // It keeps the reason of its last check, which nothing will repair while it is suspended.
            State::Stale(_) if is_suspended => State::Stale(Reason::Suspended),
            state => state,
        };
        count(
            Kind::Image,
            &image.meta,
            image.status.observed_generation,
            state,
        );
    }
    for (_, repository) in cluster.repositories.iter() {
        let status = &repository.status;
        count(
            Kind::Repository,
            &repository.meta,
            status.observed_generation,
            State::of(&status.conditions).0,
        );
    }
    for (_, rollout) in cluster.constellation.rollouts.iter() {
        let status = &rollout.status;
        count(
            Kind::Rollout,
            &rollout.meta,
            status.observed_generation,
            State::of(&status.conditions).0,
        );
    }
    for (_, pool) in cluster.pools.objects.iter() {
        let status = &pool.status;
        count(
            Kind::Pool,
            &pool.meta,
            status.observed_generation,
            State::of(&status.conditions).0,
        );
    }
    for (_, verifier) in cluster.verifiers.objects.iter() {
        let status = &verifier.status;
        count(
            Kind::Verifier,
            &verifier.meta,
            status.observed_generation,
            State::of(&status.conditions).0,
        );
    }
    registry.register("objects", "Objects by state", objects);
}

fn count_machines(registry: &mut Registry, cluster: &ClusterState) {
    let unapproved = Family::<[(&'static str, String); 2], Gauge>::default();
    for (name, pool) in cluster
        .pools
        .objects
        .iter()
        .filter(|(_, pool)| pool.meta.in_shard)
    {
        for image in &pool.status.images {
            if let Some(reason) = image.refusal() {
                let labels = [("pool", name.to_string()), ("reason", reason.to_string())];
                unapproved
                    .get_or_create(&labels)
                    .inc_by(i64::try_from(image.machines).unwrap_or(i64::MAX));
            }
        }
    }
    registry.register(
        "unapproved_machines",
        "Machines of a pool that run a revoked, foreign or unverifiable image",
        unapproved,
    );
}

fn count_verifiers(registry: &mut Registry, cluster: &ClusterState) {
    let missing = Family::<[(&'static str, String); 2], Gauge>::default();
    let shut_out = Family::<[(&'static str, String); 1], Gauge>::default();
    let verifiers = cluster.verifiers.objects.iter();
    for (name, verifier) in verifiers.filter(|(_, verifier)| verifier.meta.in_shard) {
        let allowed = Condition::find(&verifier.status.conditions, Condition::MACHINES_ALLOWED);
        shut_out
            .get_or_create(&[("verifier", name.to_string())])
            .set(i64::from(
                allowed.is_some_and(|allowed| allowed.status == "False"),
            ));
        for pool in &verifier.status.missing_pools {
            missing
                .get_or_create(&[("verifier", name.to_string()), ("pool", pool.clone())])
                .set(1);
        }
    }
    registry.register(
        "shuts_machines_out",
        "Whether a pool has an image that its verifier does not allow",
        shut_out,
    );
    registry.register(
        "missing_pools",
        "Pools that are gone, and whose images a verifier still allows",
        missing,
    );
}

/// The reason for which a condition is False, if it is.
fn why_false(status: &NodeImageStatus, kind: &str) -> Option<Reason> {
    let condition = Condition::find(&status.conditions, kind)?;
    if condition.status == "False" {
        Reason::from_word(&condition.reason)
    } else {
        None
    }
}

fn count_images(registry: &mut Registry, cluster: &ClusterState, now: Timestamp) {
    let drifted = Gauge::<i64>::default();
    let on_revoked = Gauge::<i64>::default();
    let unmaintained = Family::<Labels<1>, Gauge>::default();
    let refused_outputs = Family::<Labels<1>, Gauge>::default();
    let due = Family::<Labels<1>, Gauge>::default();
    for (_, image) in cluster
        .images
        .iter()
        .filter(|(_, image)| image.meta.in_shard)
    {
        match why_false(&image.status, Condition::DEPLOYED) {
            Some(Reason::MeasurementDrift) => _ = drifted.inc(),
            Some(Reason::ImageRevoked) => _ = on_revoked.set(1),
            _ => {}
        }
        if let Some(reason) = why_false(&image.status, Condition::MAINTAINED) {
            unmaintained
                .get_or_create(&[("reason", reason.as_str())])
                .inc();
        }
        // An image that is not Ready is counted already.
        if let Some(reason) = why_false(&image.status, Condition::OUTPUT_WRITTEN)
            && ![Reason::ImageNotReady, Reason::Progressing].contains(&reason)
        {
            refused_outputs
                .get_or_create(&[("reason", reason.as_str())])
                .inc();
        }
        let deadlines = image
            .status
            .resolved
            .as_deref()
            .map(maintained::deadlines)
            .unwrap_or_default();
        for (reason, deadline) in deadlines
            .into_iter()
            .filter(|(_, deadline)| deadline.at > now)
        {
            let earliest = due.get_or_create(&[("reason", reason.as_str())]);
            if earliest.get() == 0 || deadline.at.as_second() < earliest.get() {
                earliest.set(deadline.at.as_second());
            }
        }
    }
    registry.register(
        "drifted_images",
        "Images that the cluster runs with other measurements than the signed ones",
        drifted,
    );
    registry.register(
        "refused_outputs",
        "Images whose OutputWritten condition is False for a cause of its own",
        refused_outputs,
    );
    registry.register(
        "runs_revoked_image",
        "Whether the cluster runs a revoked image",
        on_revoked,
    );
    registry.register(
        "unmaintained_images",
        "Images whose Maintained condition is False",
        unmaintained,
    );
    registry.register(
        "maintenance_due_timestamp_seconds",
        "When the next promise of an image runs out",
        due,
    );
}
