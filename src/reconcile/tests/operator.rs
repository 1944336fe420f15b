//! One operator in a history. It runs the real `controller::worker`, one effect at a time and in any
//! order, and holds each write against the rules at the moment that it is decided.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Instant;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use serde_json::{Value, json};

use super::api_server::{Body, Id, Object, Objects, Request, error, merge};
use super::decisions::{self, Knowledge};
use super::environment::{Defect, Environment};
use super::process::{Call, Process, Task, Turn};
use super::rules::{Checked, require};
use super::scene::{self, IN_FLIGHT, OUTPUTS, WORKERS};
use super::shards;
use super::view::LATER_FIELD;
use super::watches::Watches;
use crate::controller::worker::Runtime;
use crate::reconcile::checks::{CheckResult, Run};
use crate::reconcile::effects::{Check, CheckKey};
use crate::reconcile::object::{Key, Raw};
use crate::reconcile::state::{Settings, outputs};
use crate::reconcile::watch::{Read, Watch, WatchEvent};
use crate::resolve::request::Bounds;

pub struct Operator {
    shard: usize,
    /// It does nothing before this.
    pub starts_at: Instant,
    pub watches: Watches,
    process: Rc<Process>,
    reconciles: BTreeMap<Key, LocalBoxFuture<'static, ()>>,
    tasks: Vec<Task>,
    /// Whether the rollout's present reconcile has begun a step.
    has_begun_a_step: bool,
    /// Since when reconciles of each image have left an invalid result in place.
    waiting_since: BTreeMap<Id, Option<Instant>>,
}

pub enum Progress {
    Worked,
    IdleUntil(Option<Instant>),
}

impl Operator {
    pub fn start(shard: usize, env: &Environment) -> Self {
        let settings = Settings {
            selector: shards::SELECTORS[shard].parse().unwrap(),
            ..scene::settings()
        };
        Self {
            shard,
            starts_at: env.now.instant,
            watches: Watches::new(scene::watches(), env.now.instant),
            process: Rc::new(Process::new(settings, env.now)),
            reconciles: BTreeMap::new(),
            tasks: Vec::new(),
            has_begun_a_step: false,
            waiting_since: BTreeMap::new(),
        }
    }

    /// Does one of the things that could happen next.
    pub fn advance(&mut self, env: &mut Environment) -> Result<Progress, String> {
        if env.now.instant < self.starts_at {
            return Ok(Progress::IdleUntil(Some(self.starts_at)));
        }
        self.process.now.set(env.now);
        self.process.jitter.set(env.rng.f32());
        let ready = self.watches.ready(&env.api, env.now.instant);
        match self
            .process
            .next_turn(&ready, self.tasks.len(), &mut env.rng)
        {
            Turn::Reconcile(key) => self.begin(&key, env)?,
            Turn::Deliver(watch) => {
                for event in self.watches.advance(watch, &env.api, env.now.instant) {
                    self.observe(watch, event, env);
                }
            }
            Turn::Serve(position) => {
                let task = self.tasks.remove(position);
                self.run(task, env)?;
            }
            Turn::Idle(wake_at) => {
                let timers = wake_at.into_iter().chain(self.watches.next_timer());
                return Ok(Progress::IdleUntil(timers.min()));
            }
        }
        Ok(Progress::Worked)
    }

    /// The writes that have been sent and have not arrived.
    pub fn take_writes_under_way(&mut self) -> Vec<Request> {
        let writes = self.tasks.drain(..).filter_map(|task| match task {
            Task::Call(Call::Write(request), _) => Some(request),
            _ => None,
        });
        writes.collect()
    }

    pub fn is_reading_inputs(&self) -> bool {
        self.tasks.iter().any(is_a_list)
    }

    pub fn start_over(&mut self, env: &Environment) {
        self.process
            .change(|reconciler, _| reconciler.start_over(env.now));
    }

    pub fn observe(&mut self, watch: Watch, event: WatchEvent, env: &Environment) {
        let event = match event {
            WatchEvent::Failed(_) if env.has(Defect::RefusedWatchCountsAsCurrent) => return,
            WatchEvent::Applied(_) if watch == OUTPUTS && env.has(Defect::OutputIsNotWatched) => {
                return;
            }
            WatchEvent::Failed(error) if env.has(Defect::UnlistedCountsAsEmpty) => {
                self.process.change(|reconciler, _| {
                    reconciler.observe(watch, WatchEvent::ListEnded, env.now)
                });
                WatchEvent::Failed(error)
            }
            WatchEvent::Listed(raw) => WatchEvent::Listed(as_read(raw, env)),
            WatchEvent::Applied(raw) => WatchEvent::Applied(as_read(raw, env)),
            other => other,
        };
        self.process
            .change(|reconciler, _| reconciler.observe(watch, event, env.now));
    }

    fn begin(&mut self, key: &Key, env: &mut Environment) -> Checked {
        if *key == Key::Rollout {
            self.has_begun_a_step = false;
        }
        let reconcile = self.process.clone().reconcile(key.clone());
        self.reconciles.insert(key.clone(), reconcile);

        let earlier_tasks = self.tasks.len();
        self.poll(env)?;
        let new_tasks = &self.tasks[earlier_tasks..];
        match key {
            Key::Image(name) => {
                let image = scene::id(Watch::IMAGES, name);
                let Some(known) = self.knowledge(image, env) else {
                    return Ok(());
                };
                let writes = new_tasks
                    .iter()
                    .any(|task| matches!(task, Task::Call(Call::Write(_), _)));
                let wakes_at = self.process.schedule.borrow().timer(key);
                let mut waiting_since = self.waiting_since.get(&image).copied().flatten();
                decisions::check_withdrawal(writes, wakes_at, &known, &mut waiting_since)?;
                self.waiting_since.insert(image, waiting_since);
                Ok(())
            }
            // It reads the image because it means to remove the output.
            Key::Output(output) if new_tasks.iter().any(is_a_list) => {
                let image = scene::id(Watch::IMAGES, outputs::split(output).1);
                self.knowledge(image, env)
                    .map_or(Ok(()), |known| decisions::check_removal(&known))
            }
            _ => Ok(()),
        }
    }

    fn run(&mut self, task: Task, env: &mut Environment) -> Checked {
        match task {
            Task::Check(check) => self.answer(&check, env),
            Task::Call(Call::Get(read), reply_to) => {
                let reply = env
                    .try_to_read()
                    .map(|()| Self::read(&read, &env.api.objects, env));
                reply_to.send(reply).ok();
                self.poll(env)?;
            }
            Task::Call(Call::List(read), reply_to) => {
                let objects = if env.has(Defect::NoLiveRead) {
                    self.watches.view().objects
                } else {
                    &env.api.objects
                };
                let found = Self::read(&read, objects, env);
                reply_to.send(env.try_to_read().map(|()| found)).ok();
                self.continue_listing(env)?;
            }
            Task::Call(Call::Write(request), reply_to) => {
                let reply = env.send(request)?.map(|object| vec![object]);
                self.tasks.push(Task::Reply(reply, reply_to));
            }
            Task::Reply(reply, reply_to) => {
                reply_to.send(reply).ok();
                self.poll(env)?;
            }
        }
        Ok(())
    }

    /// The lists before one write all see the same moment. No operator could heed a change that
    /// came between its read and its write, so no rule may demand that.
    fn continue_listing(&mut self, env: &mut Environment) -> Checked {
        let earlier_tasks = self.tasks.len();
        self.poll(env)?;
        match self.tasks[earlier_tasks..] {
            [ref task] if is_a_list(task) => {
                let task = self.tasks.remove(earlier_tasks);
                self.run(task, env)
            }
            _ => Ok(()),
        }
    }

    fn read(read: &Read, objects: &Objects, env: &Environment) -> Vec<Rc<Object>> {
        let mut found = Vec::new();
        for ((watch, name), object) in objects {
            if *watch == read.watch && read.name.as_deref().is_none_or(|wanted| wanted == *name) {
                found.push(Rc::new(Object {
                    value: object.value.clone(),
                    raw: as_read(object.raw.clone(), env),
                }));
            }
        }
        found
    }

    /// Lets each reconcile go on until it waits again.
    fn poll(&mut self, env: &Environment) -> Checked {
        self.reconciles
            .retain(|_, reconcile| reconcile.now_or_never().is_none());
        if env.has(Defect::RolloutNeverWakes) {
            self.process
                .schedule(|schedule| schedule.wake_at(&Key::Rollout, None));
        }
        let holds_images_back =
            env.has(Defect::WithdrawalWaitsForWatches) && self.watches.one_is_down_for(WORKERS);
        for task in self.process.outbox.take() {
            match task {
                Task::Call(Call::Write(request), reply_to)
                    if holds_images_back && request.id == WORKERS =>
                {
                    self.tasks.push(Task::Reply(Err(error(503)), reply_to));
                }
                Task::Call(Call::Write(ref request), _) => {
                    self.check_decision(request, env)?;
                    self.tasks.push(task);
                }
                _ => self.tasks.push(task),
            }
        }
        Ok(())
    }

    /// `None` unless it is an image of this shard that has been delivered.
    fn knowledge(&self, image: Id, env: &Environment) -> Option<Knowledge<'_>> {
        let reconciler = self.process.reconciler.borrow();
        Some(Knowledge {
            image,
            delivered: self.watches.view(),
            status: reconciler.cluster.images.in_shard(image.1)?.status.clone(),
            a_required_watch_is_down: self.watches.one_is_down_for(image),
            now: env.now,
        })
    }

    fn check_decision(&mut self, request: &Request, env: &Environment) -> Checked {
        let (watch, name) = request.id;
        let image = (Watch::IMAGES, name);
        match &request.body {
            Body::Status(status) if watch == Watch::IMAGES => {
                decisions::check_image_status(status, &self.knowledge(image, env).unwrap())
            }
            Body::Create(body) | Body::Patch(body) if watch == OUTPUTS => {
                decisions::check_output_values(&body["data"], &self.knowledge(image, env).unwrap())
            }
            Body::Delete => require(
                shards::of(image) == self.shard || !env.truth().wants_an_output(image),
                "the output of another shard was removed",
            ),
            Body::Patch(patch) => self.check_write_of_a_step(patch, env),
            _ => Ok(()),
        }
    }

    fn check_write_of_a_step(&mut self, patch: &Value, env: &Environment) -> Checked {
        if let Some(record) = patch["metadata"]["annotations"][IN_FLIGHT].as_str() {
            self.has_begun_a_step = true;

            let record: Value = serde_json::from_str(record).unwrap();
            let version = record["plan"]["to"]["version"].as_str().unwrap();
            return decisions::check_step_may_begin(env, version);
        }
        match patch["spec"]["imageVersion"].as_str() {
            Some(version) if !self.has_begun_a_step => {
                decisions::check_step_is_wanted(env, version)
            }
            _ => Ok(()),
        }
    }

    /// Abandoned checks are answered too, as when one ends just before it is stopped.
    fn answer(&mut self, check: &Check, env: &mut Environment) {
        self.process.change(|reconciler, _| match &check.key {
            CheckKey::Result(key) => {
                let mut query = key.subject.clone();
                if env.has(Defect::FloorIsForgotten) {
                    query.bounds = Bounds::default();
                }
                let outcome = env.repository.resolve(&query, &check.repository.policy);
                reconciler.result_checked(key, finished(outcome, check.run, env))
            }
            CheckKey::Identity(_) => panic!("this scene has no pool"),
            CheckKey::Upgrades(key) => {
                reconciler.upgrades_checked(key, finished(Ok(None), check.run, env))
            }
        });
    }
}

fn is_a_list(task: &Task) -> bool {
    matches!(task, Task::Call(Call::List(_), _))
}

fn as_read(mut raw: Raw, env: &Environment) -> Raw {
    if env.has(Defect::TerminatingCountsAsPresent) && raw.name() == "cluster" {
        raw.metadata.deletion_timestamp = None;
    }
    if env.has(Defect::RestoredOutputIsForeign) && raw.data.is_some() {
        raw.metadata.labels = None;
    }
    for (defect, field) in [
        (Defect::RevocationIsOverlooked, "revokedImages"),
        (Defect::WindowIsOverlooked, "windows"),
        (Defect::ParentIsOverlooked, "parentRefs"),
        (Defect::UnknownFieldIsPassedOver, LATER_FIELD),
        (Defect::TableKeysAreOverlooked, "lookupTableKeys"),
    ] {
        if env.has(defect)
            && let Some(spec) = &raw.spec
        {
            let mut spec: Value = serde_json::from_str(spec.get()).unwrap();
            merge(&mut spec, &json!({field: null}));
            raw.spec = Some(serde_json::value::to_raw_value(&spec).unwrap());
        }
    }
    raw
}

fn finished<A>(
    outcome: Result<A, crate::api::Failure>,
    run: Run,
    env: &mut Environment,
) -> CheckResult<A> {
    CheckResult {
        outcome,
        run,
        finished: env.now.instant,
        jitter: env.rng.f32(),
    }
}
