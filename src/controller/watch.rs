//! Follows one kind of object in the API server, and tells the reconciler what happens to them and
//! to the watch.

use std::sync::Arc;
use std::time::Instant;

use futures::StreamExt;
use kube::core::WatchEvent as Change;
use tokio::time::timeout;

use super::client::{self, Changes, Kube};
use super::scope::Scope;
use super::shared::Shared;
use crate::api::Failure;
use crate::reconcile::api_error::ApiError;
use crate::reconcile::object::Raw;
use crate::reconcile::timing;
use crate::reconcile::watch::{Watch, WatchEvent};

struct Watcher {
    kube: Kube,
    scope: Scope,
    watch: Watch,
    shared: Arc<Shared>,
    /// Every change up to this version has been delivered.
    resource_version: String,
    /// Whether a watch has lasted since the last list.
    has_lasted: bool,
    /// The fault that was last logged, while it lasts.
    logged_fault: Option<String>,
}

/// Every error starts a new list. That brings changes in even while the server accepts no watch.
pub async fn keep_watching(kube: Kube, watch: Watch, scope: Scope, shared: Arc<Shared>) {
    let mut watcher = Watcher {
        kube,
        scope,
        watch,
        shared,
        resource_version: String::new(),
        has_lasted: false,
        logged_fault: None,
    };
    let mut failures: u32 = 0;
    loop {
        let started = Instant::now();
        let Err(error) = watcher.list_and_follow().await;
        if started.elapsed() > timing::HEALTHY_WATCH {
            failures = 0;
        }
        failures = failures.saturating_add(1);
        watcher.report(&error);
        tokio::time::sleep(timing::WATCH_RETRY.after(failures)).await;
    }
}

impl Watcher {
    async fn list_and_follow(&mut self) -> Result<std::convert::Infallible, ApiError> {
        self.has_lasted = false;
        self.tell(WatchEvent::ListStarted);
        self.resource_version = self
            .kube
            .list_each(&self.scope, |raw| self.tell(WatchEvent::Listed(raw)))
            .await?;
        self.tell(WatchEvent::ListEnded);
        loop {
            self.follow().await?;
        }
    }

    /// Runs one watch until the server ends it. The server is asked to do so soon, because nothing
    /// else tells a quiet watch from a dead one.
    async fn follow(&mut self) -> Result<(), ApiError> {
        let mut changes = self.kube.watch(&self.scope, &self.resource_version).await?;

        // After a fault, a watch must first show that it lasts. Otherwise the operator would
        // flicker into readiness.
        if self.logged_fault.is_none() {
            self.accepted();
        }
        let opened = Instant::now();
        let opened_at_version = self.resource_version.clone();
        let early_end = timeout(timing::SHORTEST_WATCH, self.deliver(&mut changes)).await;
        // The clock decides, since a process that was paused finds the end and the timeout both
        // waiting.
        let has_lasted = early_end.is_err() || opened.elapsed() >= timing::SHORTEST_WATCH;
        self.has_lasted |= has_lasted;
        if let Ok(ended) = early_end {
            ended?;
            // A watch that fell behind ends early too. It has brought changes, and can go on from them.
            return if has_lasted || self.resource_version != opened_at_version {
                Ok(())
            } else {
                Err(self.fault("the Kubernetes API ended the watch at once"))
            };
        }
        self.accepted();

        match timeout(
            timing::WATCH_DURATION + timing::WATCH_OVERRUN,
            self.deliver(&mut changes),
        )
        .await
        {
            Ok(ended) => ended,
            Err(_) => {
                Err(self.fault("the watch did not end when it was due to, so it is taken for dead"))
            }
        }
    }

    async fn deliver(&mut self, changes: &mut Changes) -> Result<(), ApiError> {
        while let Some(change) = changes.next().await {
            match change? {
                Change::Added(raw) | Change::Modified(raw) => {
                    self.advance_to(&raw);
                    self.tell(WatchEvent::Applied(raw));
                }
                Change::Deleted(raw) => {
                    self.advance_to(&raw);
                    self.tell(WatchEvent::Deleted(raw));
                }
                Change::Bookmark(bookmark) => {
                    self.resource_version = bookmark.metadata.resource_version;
                }
                Change::Error(status) => {
                    return Err(client::explain(
                        &self.scope.place.resource,
                        &kube::Error::Api(status),
                    ));
                }
            }
        }
        Ok(())
    }

    fn advance_to(&mut self, object: &Raw) {
        self.resource_version = object.metadata.resource_version.clone().unwrap_or_default();
    }

    fn tell(&self, event: WatchEvent) {
        self.shared
            .change(|reconciler, now| reconciler.observe(self.watch, event, now));
    }

    fn accepted(&mut self) {
        self.tell(WatchEvent::Accepted);
        if self.logged_fault.take().is_some() {
            tracing::info!(watch = %self.watch, "watching again");
        }
    }

    fn fault(&self, what: &str) -> ApiError {
        ApiError::without_status(format!("{}: {what}", self.scope.place.resource.plural))
    }

    fn report(&mut self, error: &ApiError) {
        match error.code {
            // Without the NodeVersion CRD this is no Constellation cluster, and there is nothing to
            // miss.
            Some(404) if self.watch.is_optional => {
                self.tell(WatchEvent::ListStarted);
                self.tell(WatchEvent::ListEnded);
                self.accepted();
            }
            // Straight after a list, the same answer is a fault.
            Some(410) if self.has_lasted => {
                tracing::info!(watch = %self.watch, "the watch expired, which is routine; listing again");
                self.tell(WatchEvent::Expired);
            }
            _ => {
                let message = Failure::from(error.clone()).message;
                if self.logged_fault.as_ref() != Some(&message) {
                    // A kind is looked for in each version that it may have.
                    if error.code == Some(404) && self.watch.is_on_demand {
                        tracing::debug!(watch = %self.watch, "{} is not served", self.watch.api_version);
                    } else {
                        tracing::error!(watch = %self.watch, "{message}");
                    }
                }
                self.logged_fault = Some(message.clone());
                self.tell(WatchEvent::Failed(ApiError {
                    code: error.code,
                    message,
                }));
            }
        }
    }
}
