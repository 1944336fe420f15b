//! Prometheus metrics. Every label has a fixed set of values; gauges are counted from the world at each scrape.

use std::time::Duration;

use jiff::Timestamp;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::client::ApiError;
use super::world::World;
use super::{Operator, image};
use crate::api::{Condition, Reason};
use crate::reconcile::conditions::State;
use crate::reconcile::object::{Kind, Meta};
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
        (_, Kind::Rollout) => Reason::Deployed,
    });
    reason.as_str()
}

impl Metrics {
    /// A pass that came to no verdict is not counted.
    pub fn reconciled(&self, kind: Kind, outcome: &Result<Option<State>, ApiError>, took: Duration) {
        let (outcome, reason) = match outcome {
            Ok(None | Some(State::Pending)) => return,
            Ok(Some(state)) => (state.word(), reason_label(kind, *state)),
            Err(error) if error.is_race() => ("error", "Conflict"),
            Err(_) => ("error", Reason::ClusterUnavailable.as_str()),
        };
        self.reconciles.get_or_create(&[("kind", kind.name()), ("outcome", outcome), ("reason", reason)]).inc();
        self.seconds.get_or_create(&[("kind", kind.name())]).observe(took.as_secs_f64());
    }
}

pub(super) fn render(operator: &Operator) -> String {
    let (mut registry, own, leading) =
        (Registry::with_prefix("nodeimage"), &operator.metrics, operator.leadership.is_held());
    registry.register("reconciles", "Passes over an object, by outcome and reason", own.reconciles.clone());
    registry.register("reconcile_duration_seconds", "Time of a pass, with its write", own.seconds.clone());
    registry.register("status_writes", "Statuses written", own.status_writes.clone());
    registry.register("repository_requests", "Requests to repositories, registries and logs", meters::REQUESTS.clone());
    registry.register("repository_request_duration_seconds", "Time of such a request", meters::REQUEST_SECONDS.clone());
    registry.register("cache_lookups", "Documents asked of the cache", meters::CACHE_LOOKUPS.clone());
    registry.register("leader", "Whether this replica is the one that writes", ConstGauge::new(i64::from(leading)));
    let build = Family::<Labels<1>, Gauge>::default();
    build.get_or_create(&[("version", env!("CARGO_PKG_VERSION"))]).set(1);
    registry.register("build_info", "The running version", build);
    if leading {
        let world = operator.world();
        count_objects(&mut registry, &world);
        count_images(&mut registry, &world, Timestamp::now());
    }
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).ok();
    text
}

fn count_objects(registry: &mut Registry, world: &World) {
    let objects = Family::<Labels<3>, Gauge>::default();
    let count = |kind: Kind, meta: &Meta, observed: i64, state: State| {
        let state = if observed == meta.generation { state } else { State::Pending };
        if meta.mine {
            objects
                .get_or_create(&[("kind", kind.name()), ("state", state.word()), ("reason", reason_label(kind, state))])
                .inc();
        }
    };
    for own in world.images.0.values() {
        let state = match State::of(&own.status.conditions).0 {
            // It keeps the reason of its last check, which nothing will mend while it is suspended.
            State::Stale(_) if own.spec.as_ref().is_ok_and(|spec| spec.suspend == Some(true)) => {
                State::Stale(Reason::Suspended)
            }
            state => state,
        };
        count(Kind::Image, &own.meta, own.status.observed_generation, state);
    }
    for own in world.repositories.0.values() {
        count(Kind::Repository, &own.meta, own.status.observed_generation, State::of(&own.status.conditions).0);
    }
    for own in world.rollouts.0.values() {
        count(Kind::Rollout, &own.meta, own.status.observed_generation, State::of(&own.status.conditions).0);
    }
    registry.register("objects", "Objects by state", objects);
}

fn count_images(registry: &mut Registry, world: &World, now: Timestamp) {
    let (drifted, unmaintained, due) =
        (Gauge::<i64>::default(), Family::<Labels<1>, Gauge>::default(), Family::<Labels<1>, Gauge>::default());
    for status in world.images.0.values().filter(|own| own.meta.mine).map(|own| &own.status) {
        let failing = |kind| {
            Condition::find(&status.conditions, kind)
                .filter(|own| own.status == "False")
                .and_then(|own| Reason::from_word(&own.reason))
        };
        drifted.inc_by((failing(Condition::DEPLOYED) == Some(Reason::MeasurementDrift)).into());
        failing(Condition::MAINTAINED)
            .inspect(|reason| _ = unmaintained.get_or_create(&[("reason", reason.as_str())]).inc());
        for (reason, deadline) in
            status.resolved.iter().flat_map(|resolved| image::deadlines(resolved)).filter(|(_, own)| own.at > now)
        {
            let (earliest, at) = (due.get_or_create(&[("reason", reason.as_str())]), deadline.at.as_second());
            earliest.set(if earliest.get() == 0 { at } else { earliest.get().min(at) });
        }
    }
    let oldest = world.memory.last_good.values().min().map_or(0.0, |time| time.elapsed().as_secs_f64());
    registry.register(
        "oldest_good_check_age_seconds",
        "The longest that any image has gone without a good check",
        ConstGauge::new(oldest),
    );
    registry.register(
        "drifted_images",
        "Images that the cluster runs with other measurements than the signed ones",
        drifted,
    );
    registry.register("unmaintained_images", "Images whose Maintained condition is False", unmaintained);
    registry.register("maintenance_due_timestamp_seconds", "When the next promise of an image runs out", due);
}
