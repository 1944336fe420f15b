//! Stands in for `controller`: carries out what the real reconciler decides, one effect at a time
//! and in any order.

use std::time::Instant;

use serde_json::{Value, json};

use super::api_server::{Body, Request, merge};
use super::environment::{Defect, Environment};
use super::rules::{self, Checked, Knowledge};
use super::scene::{IN_FLIGHT, OUTPUTS, Scene};
use super::watches::Watches;
use crate::constellation::cluster::{JoinConfig, NodeVersion};
use crate::reconcile::Reconciler;
use crate::reconcile::checks::{CheckResult, Run};
use crate::reconcile::constellation::rollout::{Confirmation, Constellation, Next, Object, Write};
use crate::reconcile::effects::{Check, CheckKey, Effects, StatusWrite};
use crate::reconcile::object::{Key, Name, Raw};
use crate::reconcile::output::{self, Change};
use crate::reconcile::schedule::{self, Schedule};
use crate::reconcile::watch::{Watch, WatchEvent};

/// An effect that is under way.
enum Task {
    Check(Check),
    WriteStatus {
        key: Key,
        write: StatusWrite,
        will_be_retried: bool,
    },
    Rollout(Next),
    WriteOutput(output::Write),
}

pub struct Operator {
    pub watches: Watches,
    reconciler: Reconciler,
    schedule: Schedule,
    tasks: Vec<Task>,
    /// Whether the rollout's present reconcile has begun a step.
    has_begun_a_step: bool,
    /// Since when reconciles of the image have left a fallen result in place.
    waiting_since: Option<Instant>,
}

pub enum Progress {
    Worked,
    IdleUntil(Option<Instant>),
}

impl Operator {
    pub fn start(env: &Environment) -> Self {
        Self {
            watches: Watches::new(env.now.instant),
            reconciler: Reconciler::new(super::scene::settings()),
            schedule: Schedule::default(),
            tasks: Vec::new(),
            has_begun_a_step: false,
            waiting_since: None,
        }
    }

    /// Does one of the things that could happen next.
    pub fn advance(&mut self, env: &mut Environment) -> Result<Progress, String> {
        let ready = self.watches.ready(&env.api, env.now.instant);
        let choices = ready.len() + self.tasks.len();
        let mut wake_at = None;
        if (choices == 0 || env.rng.u8(..3) == 0) && self.reconciler.cluster.watches.all_listed() {
            match self.schedule.take(env.now.instant) {
                schedule::Next::Due(key) => {
                    return self.reconcile(key, env).map(|()| Progress::Worked);
                }
                schedule::Next::NothingUntil(time) => wake_at = Some(time),
                schedule::Next::Nothing => {}
            }
        }
        if choices == 0 {
            return Ok(Progress::IdleUntil(
                wake_at.into_iter().chain(self.watches.next_timer()).min(),
            ));
        }

        let choice = env.rng.usize(..choices);
        if let Some(&watch) = ready.get(choice) {
            for event in self.watches.advance(watch, &env.api, env.now.instant) {
                self.observe(watch, event, env);
            }
            return Ok(Progress::Worked);
        }
        match self.tasks.remove(choice - ready.len()) {
            Task::Check(check) => self.answer(&check, env),
            Task::WriteStatus {
                key,
                write,
                will_be_retried,
            } => {
                let is_written = self.write_status(&key, write, env)?;
                self.end_reconcile(&key, will_be_retried || !is_written, env);
            }
            Task::Rollout(next) => self.continue_rollout(next, env)?,
            Task::WriteOutput(write) => self.write_output(&write, env)?,
        }
        Ok(Progress::Worked)
    }

    /// The writes that have been sent and not answered.
    pub fn take_writes_under_way(&mut self) -> Vec<Request> {
        let writes = self.tasks.drain(..).filter_map(|task| match task {
            Task::Rollout(Next::Write(write)) => Some(request_for(&write)),
            Task::WriteStatus { key, write, .. } => Some(request_for_status(&key, &write)),
            Task::WriteOutput(write) => Some(request_for_output(&write)),
            _ => None,
        });
        writes.collect()
    }

    pub fn is_reading_inputs(&self) -> bool {
        self.tasks
            .iter()
            .any(|task| matches!(task, Task::Rollout(Next::ReadInputs(_))))
    }

    pub fn start_over(&mut self, env: &Environment) {
        self.schedule.add(self.reconciler.start_over(env.now));
    }

    pub fn observe(&mut self, watch: Watch, event: WatchEvent, env: &Environment) {
        let event = match event {
            WatchEvent::Failed(_) if env.has(Defect::RefusedWatchCountsAsCurrent) => return,
            WatchEvent::Applied(_) if watch == OUTPUTS && env.has(Defect::OutputIsNotWatched) => {
                return;
            }
            WatchEvent::Listed(raw) => WatchEvent::Listed(as_read(raw, env)),
            WatchEvent::Applied(raw) => WatchEvent::Applied(as_read(raw, env)),
            other => other,
        };
        self.schedule
            .add(self.reconciler.observe(watch, event, env.now));
    }

    fn reconcile(&mut self, key: Key, env: &mut Environment) -> Checked {
        let effects = match &key {
            Key::Image(name) => {
                let mut effects = self.reconciler.image(name, env.now);
                if env.has(Defect::WithdrawalWaitsForWatches)
                    && self.watches.a_required_one_is_down()
                {
                    effects.write = None;
                }
                let known = Knowledge {
                    delivered: Scene(&self.watches.delivered),
                    stored_result: self
                        .reconciler
                        .cluster
                        .images
                        .get(name)
                        .unwrap()
                        .status
                        .resolved
                        .as_deref(),
                    a_required_watch_is_down: self.watches.a_required_one_is_down(),
                    now: env.now,
                };
                rules::check_image_effects(&effects, &known)?;
                rules::check_withdrawal(&effects, &known, &mut self.waiting_since)?;
                effects
            }
            Key::Repository(name) => self.reconciler.repository(name, env.now),
            Key::Output(name) => return self.reconcile_output(name, env),
            Key::Rollout => {
                self.has_begun_a_step = false;
                self.tasks
                    .push(Task::Rollout(self.reconciler.rollout(env.now).start()));
                return Ok(());
            }
        };
        self.apply(key, effects, false, env);
        Ok(())
    }

    fn reconcile_output(&mut self, name: &Name, env: &mut Environment) -> Checked {
        let key = Key::Output(name.clone());
        let (step, affected) = self.reconciler.output(name, env.now);
        self.schedule.add(affected);
        match step {
            output::Step::Nothing => self.end_reconcile(&key, false, env),
            output::Step::WaitUntil(time) => {
                self.schedule.wake_at(&key, Some(time));
                self.end_reconcile(&key, false, env);
            }
            output::Step::Write(write) => {
                if let Change::Create(body) | Change::Patch(body) = &write.change {
                    let version = body["data"]["VERSION"].as_str().unwrap();
                    rules::check_output_is_upheld(Scene(&self.watches.delivered), version)?;
                }
                self.tasks.push(Task::WriteOutput(write));
            }
        }
        Ok(())
    }

    fn write_output(&mut self, write: &output::Write, env: &mut Environment) -> Checked {
        let reply = env.send(request_for_output(write))?;
        let affected = match (&reply, &write.change) {
            (Ok(_), Change::Delete { .. }) => self.reconciler.output_written(write, None, env.now),
            (Ok(object), _) => self
                .reconciler
                .output_written(write, Some(&object.raw), env.now),
            (Err(error), _) => self.reconciler.output_write_failed(write, error),
        };
        self.schedule.add(affected);
        self.end_reconcile(&Key::Output(write.output.clone()), reply.is_err(), env);
        Ok(())
    }

    fn apply(&mut self, key: Key, effects: Effects, will_be_retried: bool, env: &mut Environment) {
        self.tasks
            .extend(effects.checks.into_iter().map(Task::Check));
        if !(key == Key::Rollout && env.has(Defect::RolloutNeverWakes)) {
            self.schedule.wake_at(&key, effects.wake_at);
        }
        match effects.write {
            Some(write) => self.tasks.push(Task::WriteStatus {
                key,
                write,
                will_be_retried,
            }),
            None => self.end_reconcile(&key, will_be_retried, env),
        }
    }

    fn end_reconcile(&mut self, key: &Key, has_failed: bool, env: &mut Environment) {
        if has_failed {
            self.schedule.failed(key, env.now.instant, env.rng.f32());
        } else {
            self.schedule.succeeded(key);
        }
        self.schedule.finish(key);
    }

    /// Abandoned checks are answered too, as when one ends just before it is stopped.
    fn answer(&mut self, check: &Check, env: &mut Environment) {
        let affected = match &check.key {
            CheckKey::Result(key) => {
                let mut request = key.subject.clone();
                if env.has(Defect::FloorIsForgotten) {
                    request.floor = None;
                    request.current_version = None;
                }
                let outcome = env.repository.resolve(&request, &check.repository.policy);
                self.reconciler
                    .result_checked(key, finished(outcome, check.run, env))
            }
            CheckKey::Upgrades(key) => self
                .reconciler
                .upgrades_checked(key, finished(Ok(None), check.run, env)),
        };
        self.schedule.add(affected);
    }

    fn write_status(
        &mut self,
        key: &Key,
        write: StatusWrite,
        env: &mut Environment,
    ) -> Result<bool, String> {
        let Ok(object) = env.send(request_for_status(key, &write))? else {
            return Ok(false);
        };
        let version = object.raw.metadata.resource_version.clone().unwrap();
        self.schedule.add(self.reconciler.status_written(
            key,
            &write.precondition,
            write.status,
            version,
        ));
        Ok(true)
    }

    fn continue_rollout(&mut self, next: Next, env: &mut Environment) -> Checked {
        let next = match next {
            Next::ReadConstellation => {
                let read = env.try_to_read().map(|()| Constellation {
                    join: env.api.get(Watch::JOIN_CONFIG).map(JoinConfig::read),
                    node_version: env.api.get(Watch::NODE_VERSION).map(NodeVersion::read),
                });
                self.reconciler.rollout(env.now).constellation_read(read)
            }
            Next::ReadInputs(mut confirmation) => {
                let outcome = env.try_to_read();
                self.read_inputs(&mut confirmation, env);
                self.reconciler
                    .rollout(env.now)
                    .inputs_read(*confirmation, outcome)
            }
            Next::Write(write) => {
                let outcome = env.send(request_for(&write))?.map(drop);
                self.reconciler.rollout(env.now).written(*write, outcome).0
            }
            Next::End { effects, error } => {
                self.apply(Key::Rollout, *effects, error.is_some(), env);
                return Ok(());
            }
        };
        if let Next::Write(write) = &next {
            self.check_resolve_to(write, env)?;
        }
        self.tasks.push(Task::Rollout(next));
        Ok(())
    }

    fn read_inputs(&self, confirmation: &mut Confirmation, env: &Environment) {
        let objects = if env.has(Defect::NoLiveRead) {
            &self.watches.delivered
        } else {
            &env.api.objects
        };
        for read in confirmation.reads() {
            if let Some(object) = objects.get(&read.watch)
                && read.name.is_none_or(|name| *name == *object.raw.name())
            {
                confirmation.add(read.watch, &as_read(object.raw.clone(), env), env.now);
            }
        }
    }

    fn check_resolve_to(&mut self, write: &Write, env: &Environment) -> Checked {
        let patch = write.patch();
        if let Some(record) = patch["metadata"]["annotations"][IN_FLIGHT].as_str() {
            self.has_begun_a_step = true;
            rules::check_step_may_begin(env.truth(), env.now)?;
            let record: Value = serde_json::from_str(record).unwrap();
            return rules::check_step_is_wanted(
                env.truth(),
                record["plan"]["to"]["version"].as_str().unwrap(),
            );
        }
        match patch["spec"]["imageVersion"].as_str() {
            Some(version) if !write.is_dry_run() && !self.has_begun_a_step => {
                rules::check_step_is_wanted(env.truth(), version)
            }
            _ => Ok(()),
        }
    }
}

fn as_read(mut raw: Raw, env: &Environment) -> Raw {
    if env.has(Defect::TerminatingCountsAsPresent) && raw.name() == "cluster" {
        raw.metadata.deletion_timestamp = None;
    }
    for (defect, field) in [
        (Defect::RevocationIsOverlooked, "revokedImages"),
        (Defect::WindowIsOverlooked, "windows"),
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

fn request_for_status(key: &Key, write: &StatusWrite) -> Request {
    Request {
        watch: match key {
            Key::Image(_) => Watch::IMAGES,
            Key::Repository(_) => Watch::REPOSITORIES,
            Key::Rollout => Watch::ROLLOUTS,
            Key::Output(_) => panic!("an output has no status"),
        },
        on_version: write.precondition.resource_version.clone(),
        body: Body::Status(json!(write.status)),
    }
}

fn request_for(write: &Write) -> Request {
    let patch = write.patch();
    Request {
        watch: match write.object() {
            Object::JoinConfig => Watch::JOIN_CONFIG,
            Object::NodeVersion => Watch::NODE_VERSION,
        },
        on_version: patch["metadata"]["resourceVersion"]
            .as_str()
            .unwrap()
            .into(),
        body: if write.is_dry_run() {
            Body::DryRun
        } else {
            Body::Patch(patch)
        },
    }
}

fn request_for_output(write: &output::Write) -> Request {
    let (on_version, body) = match &write.change {
        Change::Create(object) => ("", Body::Create(object.clone())),
        Change::Patch(patch) => (
            patch["metadata"]["resourceVersion"].as_str().unwrap(),
            Body::Patch(patch.clone()),
        ),
        Change::Delete {
            resource_version, ..
        } => (resource_version.as_str(), Body::Delete),
    };
    Request {
        watch: OUTPUTS,
        on_version: on_version.into(),
        body,
    }
}
