//! Follows one kind of object in the API server, and tells the reconciler what happens to them and to the watch.

use std::sync::Arc;
use std::time::Instant;

use futures::StreamExt;
use kube::Api;
use kube::runtime::watcher::{self, Event};

use super::client::{self, Kube, PAGE, Scope};
use super::shared::Shared;
use crate::api::Failure;
use crate::reconcile::api_error::ApiError;
use crate::reconcile::object::Raw;
use crate::reconcile::timing;
use crate::reconcile::watches::{Watch, WatchEvent};

struct Watcher {
    kube: Kube,
    scope: Scope,
    watch: Watch,
    shared: Arc<Shared>,
    /// The fault that was last logged, while it lasts.
    logged_fault: Option<String>,
}

/// Every error starts a new list. That brings changes in even while the server accepts no watch.
pub async fn keep_watching(kube: Kube, namespace: String, watch: Watch, shared: Arc<Shared>) {
    let mut watcher = Watcher { kube, scope: Scope::of(watch, &namespace), watch, shared, logged_fault: None };
    let mut failures = 0;
    loop {
        let started = Instant::now();
        let error = watcher.list_and_follow().await;
        failures = if started.elapsed() > timing::HEALTHY_WATCH { 1 } else { failures + 1 };
        watcher.report(&error);
        tokio::time::sleep(timing::WATCH_RETRY.after(failures)).await;
    }
}

impl Watcher {
    fn tell(&self, event: WatchEvent) {
        self.shared.change(|reconciler, now| reconciler.observe(self.watch, event, now));
    }

    fn accepted(&mut self) {
        self.tell(WatchEvent::Accepted);
        if self.logged_fault.take().is_some() {
            tracing::info!(watch = ?self.watch, "watching again");
        }
    }

    async fn list_and_follow(&mut self) -> ApiError {
        let resource = self.scope.place.resource.clone();
        let api: Api<Raw> = match &self.scope.place.namespace {
            Some(namespace) => Api::namespaced_with(self.kube.client.clone(), namespace, &resource),
            None => Api::all_with(self.kube.client.clone(), &resource),
        };
        let config =
            watcher::Config { field_selector: self.scope.fields.clone(), ..watcher::Config::default().page_size(PAGE) };
        let mut events = watcher::watcher(api, config).boxed();
        let mut listing = true;
        loop {
            let event = if listing {
                tokio::time::timeout(timing::LIST_PAGE_TIMEOUT, events.next()).await.ok().flatten()
            } else {
                events.next().await
            };
            match event {
                Some(Ok(Event::Init)) => self.tell(WatchEvent::ListStarted),
                Some(Ok(Event::InitApply(raw))) => self.tell(WatchEvent::Listed(raw)),
                Some(Ok(Event::InitDone)) => {
                    listing = false;
                    self.tell(WatchEvent::ListEnded);
                    self.accepted();
                }
                Some(Ok(Event::Apply(raw))) => self.tell(WatchEvent::Applied(raw)),
                Some(Ok(Event::Delete(raw))) => self.tell(WatchEvent::Deleted(raw)),
                Some(Err(
                    watcher::Error::InitialListFailed(error)
                    | watcher::Error::WatchStartFailed(error)
                    | watcher::Error::WatchFailed(error),
                )) => return client::explain(&resource, &error),
                Some(Err(watcher::Error::WatchError(status))) => {
                    return client::explain(&resource, &kube::Error::Api(status));
                }
                Some(Err(_)) | None => return ApiError::late(),
            }
        }
    }

    fn report(&mut self, error: &ApiError) {
        match error.code {
            // Without the NodeVersion CRD this is no Constellation cluster, and there is nothing to miss.
            Some(404) if self.watch.is_optional() => {
                self.tell(WatchEvent::ListStarted);
                self.tell(WatchEvent::ListEnded);
                self.accepted();
            }
            Some(410) => {
                tracing::info!(watch = ?self.watch, "the watch expired, which is routine; listing again");
                self.tell(WatchEvent::Expired);
            }
            _ => {
                let message = Failure::from(error.clone()).message;
                if self.logged_fault.as_ref() != Some(&message) {
                    tracing::error!(watch = ?self.watch, "{message}");
                }
                self.logged_fault = Some(message.clone());
                self.tell(WatchEvent::Failed(ApiError { code: error.code, message }));
            }
        }
    }
}
