//! `/healthz`, `/readyz` and `/metrics`.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::routing::get;
use tokio::net::TcpListener;

use super::lease::Leadership;
use super::metrics::Metrics;
use super::shared::Shared;
use crate::reconcile::timing;
use crate::reconcile::watches::Trouble;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(Clone)]
pub struct Probes {
    pub shared: Arc<Shared>,
    pub leadership: Arc<Leadership>,
    pub metrics: Arc<Metrics>,
}

impl Probes {
    pub async fn serve(self, listener: TcpListener) {
        let health = async |State(probes): State<Self>| answer(probes.why_unhealthy());
        let readiness = async |State(probes): State<Self>| answer(probes.why_unready());
        let scrape = async |State(probes): State<Self>| {
            (
                [(header::CONTENT_TYPE, OPEN_METRICS)],
                probes
                    .metrics
                    .render(&probes.shared, probes.leadership.is_held()),
            )
        };
        let routes = Router::new()
            .route("/healthz", get(health))
            .route("/readyz", get(readiness))
            .route("/metrics", get(scrape));
        axum::serve(listener, routes.with_state(self)).await.ok();
    }

    fn watch_trouble(&self) -> Option<Trouble> {
        self.shared
            .with(|reconciler, now| reconciler.cluster.watches.trouble(now))
    }

    fn why_unhealthy(&self) -> Option<String> {
        let trouble = self
            .shared
            .with(|reconciler, _| reconciler.cluster.watches.trouble_for_a_restart().cloned());
        let watch = trouble.map(|trouble| (trouble.since.elapsed(), trouble.message));
        why_stuck(self.shared.longest_reconcile(), watch)
    }

    fn why_unready(&self) -> Option<String> {
        if let Some(trouble) = self.watch_trouble() {
            return Some(trouble.message);
        }
        let mut oldest_failing_write = None;
        if self.leadership.is_held() {
            oldest_failing_write = self
                .shared
                .with(|reconciler, _| reconciler.failing_writes().min().cloned());
        }
        let mut failing_calls = self
            .leadership
            .fault()
            .into_iter()
            .chain(oldest_failing_write);
        failing_calls
            .find(|trouble| trouble.since.elapsed() > timing::LASTING_FAILURE)
            .map(|trouble| trouble.message)
    }
}

fn answer(trouble: Option<String>) -> (StatusCode, String) {
    match trouble {
        None => (StatusCode::OK, "ok\n".into()),
        Some(why) => (StatusCode::SERVICE_UNAVAILABLE, why + "\n"),
    }
}

/// `failing_watch` is how long one has been failing, and why.
fn why_stuck(
    longest_reconcile: Duration,
    failing_watch: Option<(Duration, String)>,
) -> Option<String> {
    if longest_reconcile > timing::STUCK_RECONCILE {
        return Some("a reconcile is stuck".into());
    }
    match failing_watch {
        Some((lasted, why)) if lasted > timing::STUCK_WATCH => Some(why),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn health_fails_only_once_trouble_has_lasted() {
        let brief = Duration::from_secs(30);
        let long = Duration::from_hours(1);
        assert_eq!(why_stuck(brief, Some((brief, "down".into()))), None);
        assert_eq!(
            why_stuck(brief, Some((long, "down".into()))).as_deref(),
            Some("down")
        );
        assert_eq!(
            answer(why_stuck(long, None)).0,
            StatusCode::SERVICE_UNAVAILABLE
        );
    }
}
