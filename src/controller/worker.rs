//! Reconciles the objects that are due, and carries out what is decided.

use std::sync::Arc;
use std::time::Instant;

use k8s_openapi::api::core::v1::ConfigMap;
use tokio::sync::Semaphore;

use super::checks::Checker;
use super::client::Kube;
use super::events::Events;
use super::lease::Leadership;
use super::metrics::Metrics;
use super::scope::{Place, Scope};
use super::shared::{self, Shared};
use crate::api::Failure;
use crate::constellation::cluster::{JOIN_CONFIG, NODE_VERSION, NodeVersion, SYSTEM_NAMESPACE};
use crate::reconcile::api_error::ApiError;
use crate::reconcile::conditions::State;
use crate::reconcile::constellation::rollout::{Confirmation, Constellation, Next, Object, Write};
use crate::reconcile::effects::{Effects, StatusWrite};
use crate::reconcile::event::Event;
use crate::reconcile::object::{Key, Name};
use crate::reconcile::{output, timing};

pub struct Worker {
    pub kube: Kube,
    /// The operator's own.
    pub namespace: String,
    pub shared: Arc<Shared>,
    pub leadership: Arc<Leadership>,
    pub checker: Checker,
    pub events: Events,
    pub metrics: Arc<Metrics>,
}

impl Worker {
    /// Each reconcile holds one of the slots.
    pub async fn run(self: Arc<Self>, slots: Arc<Semaphore>) {
        while let Ok(slot) = slots.clone().acquire_owned().await {
            while !self.may_reconcile() {
                tokio::time::sleep(timing::START_POLL).await;
            }
            let guard = self.shared.next_due().await;
            let worker = self.clone();
            tokio::spawn(async move {
                worker.reconcile(&guard.key).await;
                drop((guard, slot));
            });
        }
    }

    fn may_reconcile(&self) -> bool {
        self.leadership.is_held() && self.shared.has_listed_all()
    }

    async fn reconcile(&self, key: &Key) {
        let started = Instant::now();
        let outcome = match key {
            Key::Image(name) => {
                self.apply(
                    key,
                    self.shared
                        .with(|reconciler, now| reconciler.image(name, now)),
                )
                .await
            }
            Key::Repository(name) => {
                self.apply(
                    key,
                    self.shared
                        .with(|reconciler, now| reconciler.repository(name, now)),
                )
                .await
            }
            Key::Rollout => Box::pin(self.reconcile_rollout()).await,
            Key::Output(name) => Box::pin(self.reconcile_output(key, name))
                .await
                .map(|()| None),
        };
        self.metrics
            .reconciled(key.kind(), &outcome, started.elapsed());
        match outcome {
            Ok(_) => self.shared.schedule(|schedule| schedule.succeeded(key)),
            Err(error) => {
                // After a race the watch brings the newer object. The retry only covers a watch
                // that is slow to.
                if !error.is_race() {
                    tracing::warn!(
                        kind = key.kind().name(),
                        object = key.name(),
                        "{}",
                        Failure::from(error).message
                    );
                }
                self.shared
                    .schedule(|schedule| schedule.failed(key, Instant::now(), fastrand::f32()));
            }
        }
    }

    async fn apply(&self, key: &Key, effects: Effects) -> Result<Option<State>, ApiError> {
        for check in effects.checks {
            self.checker.start(check);
        }
        self.shared
            .schedule(|schedule| schedule.wake_at(key, effects.wake_at));
        self.publish(key, effects.events);
        match effects.write {
            Some(write) => self.write_status(key, write).await?,
            None if effects.state.is_some() => self
                .shared
                .with(|reconciler, _| reconciler.status_is_current(key)),
            None => {}
        }
        Ok(effects.state)
    }

    async fn write_status(&self, key: &Key, write: StatusWrite) -> Result<(), ApiError> {
        let StatusWrite {
            precondition,
            status,
            events,
        } = write;
        let began = Instant::now();
        match self
            .writer()?
            .write_status(key, &precondition, &status)
            .await
        {
            Ok(resource_version) => {
                self.metrics.status_writes.inc();
                self.events.publish(key, &precondition.uid, events);
                self.shared.change(|reconciler, _| {
                    reconciler.status_written(key, &precondition, status, resource_version)
                });
                Ok(())
            }
            Err(error) => {
                self.shared
                    .with(|reconciler, _| reconciler.status_write_failed(key, &error, began));
                Err(error)
            }
        }
    }

    async fn reconcile_output(&self, key: &Key, name: &Name) -> Result<(), ApiError> {
        let (step, affected) = self
            .shared
            .with(|reconciler, now| reconciler.output(name, now));
        self.shared.schedule(|schedule| schedule.add(affected));
        let write = match step {
            output::Step::Nothing => return Ok(()),
            output::Step::WaitUntil(time) => {
                self.shared
                    .schedule(|schedule| schedule.wake_at(key, Some(time)));
                return Ok(());
            }
            output::Step::Write(write) => write,
        };
        match self.writer()?.write_output(&write).await {
            Ok(result) => {
                tracing::info!(output = &**name, "the ConfigMap is {}", write.change.verb());
                self.shared.change(|reconciler, now| {
                    reconciler.output_written(&write, result.as_ref(), now)
                });
                Ok(())
            }
            Err(error) => {
                self.shared
                    .change(|reconciler, _| reconciler.output_write_failed(&write, &error));
                Err(error)
            }
        }
    }

    async fn reconcile_rollout(&self) -> Result<Option<State>, ApiError> {
        let mut next = self
            .shared
            .with(|reconciler, now| reconciler.rollout(now).start());
        loop {
            next = match next {
                Next::ReadConstellation => {
                    let read = self.read_constellation().await;
                    self.shared
                        .with(|reconciler, now| reconciler.rollout(now).constellation_read(read))
                }
                Next::ReadInputs(mut confirmation) => {
                    let outcome = self.read_inputs(&mut confirmation).await;
                    self.shared.with(|reconciler, now| {
                        reconciler.rollout(now).inputs_read(*confirmation, outcome)
                    })
                }
                Next::Write(write) => {
                    let outcome = self.write_constellation(&write).await;
                    let (next, event) = self
                        .shared
                        .with(|reconciler, now| reconciler.rollout(now).written(*write, outcome));
                    self.publish(&Key::Rollout, Vec::from_iter(event));
                    next
                }
                Next::End { effects, error } => {
                    let state = self.apply(&Key::Rollout, *effects).await?;
                    return error.map_or(Ok(state), Err);
                }
            };
        }
    }

    async fn read_constellation(&self) -> Result<Constellation, ApiError> {
        let join = self.kube.join_config().await?;
        let node_version = self.kube.node_version().await?;
        Ok(Constellation { join, node_version })
    }

    async fn read_inputs(&self, confirmation: &mut Confirmation) -> Result<(), ApiError> {
        for read in confirmation.reads() {
            let mut scope = Scope::of(read.watch, &self.namespace);
            if let Some(name) = &read.name {
                scope = scope.named(name);
            }
            self.kube
                .list_each(&scope, |raw| {
                    confirmation.add(read.watch, &raw, shared::now());
                })
                .await?;
        }
        Ok(())
    }

    async fn write_constellation(&self, write: &Write) -> Result<(), ApiError> {
        let (place, name) = match write.object() {
            Object::JoinConfig => (Place::of::<ConfigMap>(Some(SYSTEM_NAMESPACE)), JOIN_CONFIG),
            Object::NodeVersion => (Place::cluster(NodeVersion::resource()), NODE_VERSION),
        };
        self.writer()?
            .patch(&place, name, write.patch(), write.is_dry_run())
            .await
    }

    fn publish(&self, key: &Key, events: Vec<Event>) {
        if events.is_empty() {
            return;
        }
        let uid = self
            .shared
            .with(|reconciler, _| reconciler.cluster.meta(key).map(|meta| meta.uid.clone()));
        self.events.publish(key, &uid.unwrap_or_default(), events);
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
