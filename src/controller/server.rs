//! `/healthz`, `/readyz` and `/metrics`.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::routing::get;
use tokio::net::TcpListener;

use super::lease::Leadership;
use super::metrics::Metrics;
use super::shared::Shared;
use crate::reconcile::health::{self, Role};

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

    fn why_unhealthy(&self) -> Option<String> {
        let longest_reconcile = self.shared.longest_reconcile();
        self.shared
            .read(|reconciler, now| health::why_unhealthy(reconciler, longest_reconcile, now))
    }

    fn why_unready(&self) -> Option<String> {
        let role = Role {
            is_leading: self.leadership.is_held(),
            lease_fault: self.leadership.fault(),
        };
        self.shared
            .read(|reconciler, now| health::why_unready(reconciler, &role, now))
    }
}

fn answer(fault: Option<String>) -> (StatusCode, String) {
    match fault {
        None => (StatusCode::OK, "ok\n".into()),
        Some(why) => (StatusCode::SERVICE_UNAVAILABLE, why + "\n"),
    }
}
