//! The operator's own [`Runtime`], and the loop that hands out the objects that are due.

use std::sync::Arc;
use std::time::Instant;

use serde_json::Value;

use super::checks::Checker;
use super::client::Kube;
use super::events::Events;
use super::lease::Leadership;
use super::metrics::Metrics;
use super::scope::Scope;
use super::shared::{self, Shared};
use super::slots::Slots;
use super::watch::keep_watching;
use super::worker::{self, Runtime};
use crate::reconcile::api_error::ApiError;
use crate::reconcile::effects::{Check, StatusWrite};
use crate::reconcile::event::Event;
use crate::reconcile::object::{Key, Raw};
use crate::reconcile::schedule::Schedule;
use crate::reconcile::time::Now;
use crate::reconcile::watch::{Read, Watch};
use crate::reconcile::{Reconciler, output, timing};

pub struct Process {
    pub kube: Kube,
    /// The operator's own.
    pub namespace: String,
    pub shared: Arc<Shared>,
    pub leadership: Arc<Leadership>,
    pub checker: Checker,
    pub events: Events,
    pub metrics: Arc<Metrics>,
    pub slots: Slots,
}

impl Process {
    /// Each reconcile holds one of the slots.
    pub async fn run(self: Arc<Self>) {
        while let Ok(slot) = self.slots.take().await {
            while !self.may_reconcile() {
                tokio::time::sleep(timing::START_POLL).await;
            }
            let guard = self.shared.next_due().await;
            let process = self.clone();
            tokio::spawn(async move {
                let started = Instant::now();
                let outcome = worker::reconcile(&*process, &guard.key).await;
                process
                    .metrics
                    .reconciled(guard.key.kind(), &outcome, started.elapsed());
                drop(guard);
                process.slots.give_back(slot);
            });
        }
    }

    fn may_reconcile(&self) -> bool {
        self.leadership.is_held() && self.shared.has_started()
    }

    /// A client whose calls end before the Lease does.
    fn writer(&self) -> Result<Kube, ApiError> {
        match self.leadership.remaining() {
            Some(time) => Ok(self.kube.within(time)),
            None => Err(ApiError::without_status(
                "this replica no longer holds the lease",
            )),
        }
    }
}

impl Runtime for Process {
    fn with<T>(&self, use_it: impl FnOnce(&mut Reconciler, Now) -> T) -> T {
        self.shared.with(use_it)
    }

    fn schedule(&self, change: impl FnOnce(&mut Schedule)) {
        self.shared.schedule(change);
    }

    fn now(&self) -> Now {
        shared::now()
    }

    fn jitter(&self) -> f32 {
        fastrand::f32()
    }

    fn start_check(&self, check: Check) {
        self.checker.start(check);
    }

    fn start_watch(&self, watch: Watch) {
        let scope = Scope::of(watch, &self.namespace);
        tokio::spawn(keep_watching(
            self.kube.clone(),
            watch,
            scope,
            self.shared.clone(),
        ));
    }

    fn publish(&self, key: &Key, uid: &str, events: Vec<Event>) {
        self.events.publish(key, uid, events);
    }

    async fn get(&self, watch: Watch, name: &str) -> Result<Option<Value>, ApiError> {
        self.kube
            .get(&Scope::of(watch, &self.namespace).place, name)
            .await
    }

    async fn list(&self, read: &Read, take: impl FnMut(Raw)) -> Result<(), ApiError> {
        let mut scope = Scope::of(read.watch, &self.namespace);
        if let Some(name) = &read.name {
            scope = scope.named(name);
        }
        self.kube.list_each(&scope, take).await?;
        Ok(())
    }

    async fn write_status(&self, key: &Key, write: &StatusWrite) -> Result<String, ApiError> {
        let began = Instant::now();
        let version = self
            .writer()?
            .write_status(key, &write.precondition, &write.status)
            .await?;
        self.slots.observe(began.elapsed());
        self.metrics.status_writes.inc();
        Ok(version)
    }

    async fn write_output(&self, write: &output::Write) -> Result<Option<Raw>, ApiError> {
        self.writer()?.write_output(write).await
    }

    async fn create(&self, watch: Watch, object: Value) -> Result<(), ApiError> {
        let place = Scope::of(watch, &self.namespace).place;
        self.writer()?.create(&place, &object).await.map(drop)
    }

    async fn delete(&self, watch: Watch, name: &str, uid: &str) -> Result<(), ApiError> {
        let place = Scope::of(watch, &self.namespace).place;
        self.writer()?.delete(&place, name, uid).await
    }

    async fn patch(
        &self,
        watch: Watch,
        name: &str,
        patch: Value,
        dry_run: bool,
    ) -> Result<(), ApiError> {
        let place = Scope::of(watch, &self.namespace).place;
        self.writer()?.patch(&place, name, patch, dry_run).await
    }
}
