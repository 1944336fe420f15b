//! Carries out one reconcile: asks `reconcile` what to do, does it, and reports the outcome back.
//!
//! The operator and the simulation both run this code, each with a [`Runtime`] of its own.

use serde_json::Value;

use crate::api::Failure;
use crate::constellation::cluster::{JOIN_CONFIG, JoinConfig, NODE_VERSION, NodeVersion};
use crate::reconcile::api_error::ApiError;
use crate::reconcile::conditions::State;
use crate::reconcile::constellation::rollout::{LiveObjects, Next, Object, Write};
use crate::reconcile::effects::{Check, Effects, StatusWrite};
use crate::reconcile::event::Event;
use crate::reconcile::live_reads::LiveReads;
use crate::reconcile::object::{Key, Name, Raw};
use crate::reconcile::schedule::{Affected, Schedule};
use crate::reconcile::time::Now;
use crate::reconcile::watch::{Read, Watch};
use crate::reconcile::{Reconciler, output, pool, verifier};

/// The shared state, the clock and the API server, as a reconcile sees them.
pub trait Runtime {
    /// Gives the reconciler to one caller at a time.
    fn with<T>(&self, use_it: impl FnOnce(&mut Reconciler, Now) -> T) -> T;

    fn schedule(&self, change: impl FnOnce(&mut Schedule));

    /// Changes the state, and schedules the objects that this affects.
    fn change(&self, change: impl FnOnce(&mut Reconciler, Now) -> Affected) {
        self.with(|reconciler, now| {
            let affected = change(reconciler, now);
            self.schedule(|schedule| schedule.add(affected));
        });
    }

    fn now(&self) -> Now;

    /// A random number between 0 and 1.
    fn jitter(&self) -> f32;

    /// Runs a check in the background. Its result goes to the reconciler.
    fn start_check(&self, check: Check);

    /// Keeps a further watch running in the background. Its events go to the reconciler.
    fn start_watch(&self, watch: Watch);

    fn publish(&self, key: &Key, uid: &str, events: Vec<Event>);

    /// The object as it is now, or `None` if it or its kind does not exist.
    async fn get(&self, watch: Watch, name: &str) -> Result<Option<Value>, ApiError>;

    /// Hands each object of a consistent list to `take`.
    async fn list(&self, read: &Read, take: impl FnMut(Raw)) -> Result<(), ApiError>;

    /// Returns the object's new resource version.
    async fn write_status(&self, key: &Key, write: &StatusWrite) -> Result<String, ApiError>;

    /// Returns the ConfigMap as it is afterwards, unless it was deleted.
    async fn write_output(&self, write: &output::Write) -> Result<Option<Raw>, ApiError>;

    async fn create(&self, watch: Watch, object: Value) -> Result<(), ApiError>;

    /// Deletes the object of this name, unless it has another UID.
    async fn delete(&self, watch: Watch, name: &str, uid: &str) -> Result<(), ApiError>;

    async fn patch(
        &self,
        watch: Watch,
        name: &str,
        patch: Value,
        dry_run: bool,
    ) -> Result<(), ApiError>;
}

/// Reconciles an object that is due, and schedules another try if that fails. Returns the object's
/// state, if the reconcile came to one.
pub async fn reconcile(runtime: &impl Runtime, key: &Key) -> Result<Option<State>, ApiError> {
    let outcome = match key {
        Key::Image(name) => {
            let effects = runtime.with(|reconciler, now| reconciler.image(name, now));
            apply(runtime, key, effects).await
        }
        Key::Repository(name) => {
            let effects = runtime.with(|reconciler, now| reconciler.repository(name, now));
            apply(runtime, key, effects).await
        }
        Key::Rollout => Box::pin(reconcile_rollout(runtime)).await,
        Key::Pool(name) => Box::pin(reconcile_pool(runtime, name)).await,
        Key::Verifier(name) => Box::pin(reconcile_verifier(runtime, name)).await,
        Key::Output(name) => Box::pin(reconcile_output(runtime, name))
            .await
            .map(|()| None),
    };

    match &outcome {
        Ok(_) => runtime.schedule(|schedule| schedule.succeeded(key)),
        Err(error) => {
            // After a race the watch brings the newer object. The retry only covers a watch that is
            // slow to.
            if !error.is_race() {
                let message = Failure::from(error.clone()).message;
                tracing::warn!(kind = key.kind().name(), object = key.name(), "{message}");
            }
            let now = runtime.now().instant;
            runtime.schedule(|schedule| schedule.failed(key, now, runtime.jitter()));
        }
    }
    outcome
}

async fn apply(
    runtime: &impl Runtime,
    key: &Key,
    mut effects: Effects,
) -> Result<Option<State>, ApiError> {
    runtime.with(|reconciler, now| reconciler.pace(key, &mut effects, now));
    for check in effects.checks {
        runtime.start_check(check);
    }
    runtime.schedule(|schedule| schedule.wake_at(key, effects.wake_at));
    publish(runtime, key, effects.events);
    match effects.write {
        Some(write) => write_status(runtime, key, write).await?,
        None if effects.state.is_some() => {
            runtime.with(|reconciler, _| reconciler.status_is_current(key));
        }
        None => {}
    }
    Ok(effects.state)
}

async fn write_status(
    runtime: &impl Runtime,
    key: &Key,
    mut write: StatusWrite,
) -> Result<(), ApiError> {
    let began = runtime.now().instant;
    match runtime.write_status(key, &write).await {
        Ok(version) => {
            runtime.publish(
                key,
                &write.precondition.uid,
                std::mem::take(&mut write.events),
            );
            runtime.change(|reconciler, now| reconciler.status_written(key, write, version, now));
            Ok(())
        }
        Err(error) => {
            runtime.with(|reconciler, _| reconciler.status_write_failed(key, &error, began));
            Err(error)
        }
    }
}

fn publish(runtime: &impl Runtime, key: &Key, events: Vec<Event>) {
    if events.is_empty() {
        return;
    }
    let uid =
        runtime.with(|reconciler, _| reconciler.cluster.meta(key).map(|meta| meta.uid.clone()));
    runtime.publish(key, &uid.unwrap_or_default(), events);
}

async fn read_live(runtime: &impl Runtime, live: &mut LiveReads) -> Result<(), ApiError> {
    let now = runtime.now();
    for read in live.reads() {
        runtime
            .list(&read, |raw| live.add(read.watch, &raw, now))
            .await?;
    }
    Ok(())
}

async fn reconcile_output(runtime: &impl Runtime, name: &Name) -> Result<(), ApiError> {
    let (step, affected) = runtime.with(|reconciler, now| reconciler.output(name, now));
    runtime.schedule(|schedule| schedule.add(affected));
    let write = match step {
        output::Step::Nothing => return Ok(()),
        output::Step::WaitUntil(time) => {
            runtime.schedule(|schedule| schedule.wake_at(&Key::Output(name.clone()), Some(time)));
            return Ok(());
        }
        output::Step::Write(write) => write,
    };

    let outcome = write_output(runtime, &write).await;
    if let Err(error) = &outcome {
        runtime.change(|reconciler, _| reconciler.output_write_failed(&write, error));
    }
    outcome
}

async fn write_output(runtime: &impl Runtime, write: &output::Write) -> Result<(), ApiError> {
    if let Some(image) = &write.image_to_read {
        let mut live = None;
        let read = runtime
            .list(&Read::one(Watch::IMAGES, image), |raw| live = Some(raw))
            .await;
        if !runtime
            .with(|reconciler, _| reconciler.confirm_removal(write, image, read.map(|()| live)))?
        {
            return Ok(());
        }
    }
    let result = runtime.write_output(write).await?;
    tracing::info!(
        output = &*write.output,
        "the ConfigMap is {}",
        write.change.verb()
    );
    runtime.change(|reconciler, now| reconciler.output_written(write, result.as_ref(), now));
    Ok(())
}

async fn reconcile_rollout(runtime: &impl Runtime) -> Result<Option<State>, ApiError> {
    let mut next = runtime.with(|reconciler, now| reconciler.rollout(now).start());
    loop {
        next = match next {
            Next::ReadConstellation => {
                let read = read_constellation(runtime).await;
                runtime.with(|reconciler, now| reconciler.rollout(now).constellation_read(read))
            }
            Next::ReadInputs(mut confirmation) => {
                let outcome = read_live(runtime, &mut confirmation.live).await;
                runtime.with(|reconciler, now| {
                    reconciler.rollout(now).inputs_read(*confirmation, outcome)
                })
            }
            Next::Write(write) => {
                let outcome = write_constellation(runtime, &write).await;
                let (next, event) = runtime
                    .with(|reconciler, now| reconciler.rollout(now).written(*write, outcome));
                publish(runtime, &Key::Rollout, Vec::from_iter(event));
                next
            }
            Next::End { effects, error } => {
                let state = apply(runtime, &Key::Rollout, *effects).await?;
                return error.map_or(Ok(state), Err);
            }
        };
    }
}

async fn read_constellation(runtime: &impl Runtime) -> Result<LiveObjects, ApiError> {
    let join = runtime.get(Watch::JOIN_CONFIG, JOIN_CONFIG).await?;
    let node_version = runtime.get(Watch::NODE_VERSION, NODE_VERSION).await?;
    Ok(LiveObjects {
        join: join.as_ref().map(JoinConfig::read),
        node_version: node_version.as_ref().map(NodeVersion::read),
    })
}

async fn write_constellation(runtime: &impl Runtime, write: &Write) -> Result<(), ApiError> {
    let (watch, name) = match write.object() {
        Object::JoinConfig => (Watch::JOIN_CONFIG, JOIN_CONFIG),
        Object::NodeVersion => (Watch::NODE_VERSION, NODE_VERSION),
    };
    runtime
        .patch(watch, name, write.patch(), write.is_dry_run())
        .await
}

async fn reconcile_pool(runtime: &impl Runtime, name: &Name) -> Result<Option<State>, ApiError> {
    let key = Key::Pool(name.clone());
    let step = runtime.with(|reconciler, now| reconciler.pool(name, now));
    for watch in step.watches {
        runtime.start_watch(watch);
    }
    let state = apply(runtime, &key, step.effects).await?;
    let Some(change) = step.change else {
        return Ok(state);
    };

    let outcome = change_pool(runtime, name, &change)
        .await
        .unwrap_or_else(|error| change.failed(&error));
    let event =
        runtime.with(|reconciler, now| reconciler.pool_changed(name, &change, outcome, now));
    publish(runtime, &key, Vec::from_iter(event));
    runtime.schedule(|schedule| schedule.add(Affected::due([key])));
    Ok(state)
}

async fn change_pool(
    runtime: &impl Runtime,
    name: &Name,
    change: &pool::Change,
) -> Result<pool::Outcome, ApiError> {
    let mut confirmation =
        runtime.with(|reconciler, _| pool::Confirmation::of(&reconciler.cluster, name, change));
    read_live(runtime, &mut confirmation.live).await?;
    if !runtime.with(|reconciler, now| confirmation.holds(&reconciler.cluster, change, now)) {
        return Ok(pool::Outcome::Overtaken);
    }

    match change {
        pool::Change::Move(planned) => move_pool(runtime, planned).await,
        pool::Change::NameRival(planned) => {
            let owner = runtime.get(planned.watch, &planned.owner.name).await?;
            Ok(planned.rival_in(owner.as_ref()))
        }
        pool::Change::Remove(removal) => {
            runtime
                .delete(removal.watch, &removal.name, &removal.uid)
                .await?;
            tracing::info!(
                pool = &**name,
                "the unused {} {} is removed",
                removal.watch.name,
                removal.name
            );
            Ok(pool::Outcome::Made)
        }
    }
}

async fn move_pool(
    runtime: &impl Runtime,
    planned: &pool::Move,
) -> Result<pool::Outcome, ApiError> {
    if let Some(copy) = &planned.copy {
        // A write that is denied would otherwise leave a copy behind at each try.
        runtime
            .patch(planned.watch, &planned.owner.name, planned.patch(), true)
            .await?;
        let original = runtime.get(copy.watch, &copy.original).await?;
        match copy.make(original.as_ref()) {
            Ok(Some(template)) => runtime.create(copy.watch, template).await?,
            Ok(None) => return Ok(pool::Outcome::Overtaken),
            Err(failure) => return Ok(pool::Outcome::Failed(failure)),
        }
    }
    runtime
        .patch(planned.watch, &planned.owner.name, planned.patch(), false)
        .await?;
    Ok(pool::Outcome::Made)
}

async fn reconcile_verifier(
    runtime: &impl Runtime,
    name: &Name,
) -> Result<Option<State>, ApiError> {
    let key = Key::Verifier(name.clone());
    let step = runtime.with(|reconciler, now| reconciler.verifier(name, now));
    for watch in step.watches {
        runtime.start_watch(watch);
    }
    // The change comes before the status, so that no status holds a revocation up.
    if let Some(change) = step.change {
        let outcome = change_value(runtime, name, &change)
            .await
            .unwrap_or_else(|error| change.failed(&error));
        let events = runtime
            .with(|reconciler, now| reconciler.verifier_changed(name, &change, outcome, now));
        publish(runtime, &key, events);
        runtime.schedule(|schedule| schedule.add(Affected::due([key.clone()])));
    }
    apply(runtime, &key, step.effects).await
}

async fn change_value(
    runtime: &impl Runtime,
    name: &Name,
    change: &verifier::Change,
) -> Result<verifier::Outcome, ApiError> {
    let config_map = &change.location.config_map;
    if matches!(change.purpose, verifier::Purpose::NameRival) {
        let live = runtime.get(change.watch, config_map).await?;
        return Ok(verifier::Change::rival_in(live.as_ref()));
    }

    let mut confirmation =
        runtime.with(|reconciler, _| verifier::Confirmation::of(&reconciler.cluster, name, change));
    read_live(runtime, &mut confirmation.live).await?;
    let write = match runtime
        .with(|reconciler, now| confirmation.write(&reconciler.cluster, change, now))
    {
        Ok(Some(write)) => write,
        Ok(None) => return Ok(verifier::Outcome::Overtaken),
        Err(failure) => return Ok(verifier::Outcome::Failed(failure)),
    };
    runtime
        .patch(change.watch, config_map, write.patch.clone(), false)
        .await?;
    tracing::info!(verifier = &**name, "{} is written", change.location);
    Ok(verifier::Outcome::Written(write.into()))
}
