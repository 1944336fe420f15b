//! The simulation's [`Runtime`]. Each call waits in an outbox until the history serves it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Instant;

use fastrand::Rng;
use futures::channel::oneshot;
use futures::future::LocalBoxFuture;
use serde_json::{Value, json};

use super::api_server::{Body, Object, Request};
use super::scene::OUTPUTS;
use crate::controller::worker::{self, Runtime};
use crate::reconcile::Reconciler;
use crate::reconcile::api_error::ApiError;
use crate::reconcile::effects::{Check, StatusWrite};
use crate::reconcile::event::Event;
use crate::reconcile::object::{Key, Raw};
use crate::reconcile::output::{self, Change};
use crate::reconcile::schedule::{Next, Schedule};
use crate::reconcile::state::Settings;
use crate::reconcile::time::Now;
use crate::reconcile::watch::{Read, Watch};

pub enum Call {
    Get(Read),
    List(Read),
    Write(Request),
}

/// The objects that were read, or the one that was written.
pub type Reply = Result<Vec<Rc<Object>>, ApiError>;

/// An effect that is under way.
pub enum Task {
    Check(Check),
    /// It is on its way to the API server.
    Call(Call, oneshot::Sender<Reply>),
    /// It is on its way back, and a watch may overtake it.
    Reply(Reply, oneshot::Sender<Reply>),
}

/// One of the things that could happen next.
pub enum Turn {
    Reconcile(Key),
    /// A watch brings what it has.
    Deliver(Watch),
    /// The task at this position takes its next step.
    Serve(usize),
    /// With the time at which a reconcile falls due.
    Idle(Option<Instant>),
}

pub struct Process {
    pub reconciler: RefCell<Reconciler>,
    pub schedule: RefCell<Schedule>,
    pub now: Cell<Now>,
    pub jitter: Cell<f32>,
    pub outbox: RefCell<Vec<Task>>,
    /// Watches that were asked for, and that the history has yet to start.
    pub new_watches: RefCell<Vec<Watch>>,
}

impl Process {
    pub fn new(settings: Settings, now: Now) -> Self {
        Self {
            reconciler: RefCell::new(Reconciler::new(settings)),
            schedule: RefCell::default(),
            now: Cell::new(now),
            jitter: Cell::default(),
            outbox: RefCell::default(),
            new_watches: RefCell::default(),
        }
    }

    /// Chooses among a reconcile that is due, the watches that are ready, and so many tasks.
    pub fn next_turn(&self, ready: &[Watch], tasks: usize, rng: &mut Rng) -> Turn {
        let choices = ready.len() + tasks;
        let has_started = self.reconciler.borrow().cluster.watches.have_started();
        let mut wake_at = None;
        if (choices == 0 || rng.u8(..3) == 0) && has_started {
            match self.schedule.borrow_mut().take(self.now().instant) {
                Next::Due(key) => return Turn::Reconcile(key),
                Next::NothingUntil(time) => wake_at = Some(time),
                Next::Nothing => {}
            }
        }
        if choices == 0 {
            return Turn::Idle(wake_at);
        }
        let choice = rng.usize(..choices);
        match ready.get(choice) {
            Some(&watch) => Turn::Deliver(watch),
            None => Turn::Serve(choice - ready.len()),
        }
    }

    pub fn reconcile(self: Rc<Self>, key: Key) -> LocalBoxFuture<'static, ()> {
        Box::pin(async move {
            worker::reconcile(&*self, &key).await.ok();
            self.schedule(|schedule| schedule.finish(&key));
        })
    }

    async fn call(&self, call: Call) -> Reply {
        let (reply_to, reply) = oneshot::channel();
        self.outbox.borrow_mut().push(Task::Call(call, reply_to));
        reply.await.unwrap()
    }

    async fn write(
        &self,
        watch: Watch,
        name: &str,
        on_version: &str,
        body: Body,
    ) -> Result<Raw, ApiError> {
        let request = Request {
            id: super::scene::id(watch, name),
            on_version: on_version.into(),
            body,
        };
        Ok(self.call(Call::Write(request)).await?[0].raw.clone())
    }
}

fn version_in(patch: &Value) -> &str {
    patch["metadata"]["resourceVersion"].as_str().unwrap()
}

impl Runtime for Process {
    fn with<T>(&self, use_it: impl FnOnce(&mut Reconciler, Now) -> T) -> T {
        use_it(&mut self.reconciler.borrow_mut(), self.now())
    }

    fn schedule(&self, change: impl FnOnce(&mut Schedule)) {
        change(&mut self.schedule.borrow_mut());
    }

    fn now(&self) -> Now {
        self.now.get()
    }

    fn jitter(&self) -> f32 {
        self.jitter.get()
    }

    fn start_check(&self, check: Check) {
        self.outbox.borrow_mut().push(Task::Check(check));
    }

    fn start_watch(&self, watch: Watch) {
        self.new_watches.borrow_mut().push(watch);
    }

    /// No rule is about events.
    fn publish(&self, _key: &Key, _uid: &str, _events: Vec<Event>) {}

    async fn get(&self, watch: Watch, name: &str) -> Result<Option<Value>, ApiError> {
        let found = self.call(Call::Get(Read::one(watch, name))).await?;
        Ok(found.first().map(|object| object.value.clone()))
    }

    async fn list(&self, read: &Read, mut take: impl FnMut(Raw)) -> Result<(), ApiError> {
        for object in self.call(Call::List(read.clone())).await? {
            take(object.raw.clone());
        }
        Ok(())
    }

    async fn write_status(&self, key: &Key, write: &StatusWrite) -> Result<String, ApiError> {
        let watch = match key {
            Key::Image(_) => Watch::IMAGES,
            Key::Repository(_) => Watch::REPOSITORIES,
            Key::Rollout => Watch::ROLLOUTS,
            Key::Pool(_) => Watch::POOLS,
            Key::Verifier(_) => Watch::VERIFIERS,
            Key::Output(_) => panic!("an output has no status"),
        };
        let on_version = &write.precondition.resource_version;
        let body = Body::Status(json!(write.status));
        let written = self.write(watch, key.name(), on_version, body).await?;
        Ok(written.metadata.resource_version.unwrap())
    }

    async fn write_output(&self, write: &output::Write) -> Result<Option<Raw>, ApiError> {
        let (on_version, body) = match &write.change {
            Change::Create(object) => ("", Body::Create(object.clone())),
            Change::Patch(patch) => (version_in(patch), Body::Patch(patch.clone())),
            Change::Delete {
                resource_version, ..
            } => (resource_version.as_str(), Body::Delete),
        };
        let (_, name) = crate::reconcile::state::outputs::split(&write.output);
        let written = self.write(OUTPUTS, name, on_version, body).await?;
        match write.change {
            Change::Delete { .. } => Ok(None),
            Change::Create(_) | Change::Patch(_) => Ok(Some(written)),
        }
    }

    async fn create(&self, watch: Watch, object: Value) -> Result<(), ApiError> {
        let name = object["metadata"]["name"].as_str().unwrap().to_owned();
        self.write(watch, &name, "", Body::Create(object))
            .await
            .map(drop)
    }

    async fn delete(&self, watch: Watch, name: &str, uid: &str) -> Result<(), ApiError> {
        self.write(watch, name, uid, Body::Delete).await.map(drop)
    }

    async fn patch(
        &self,
        watch: Watch,
        name: &str,
        patch: Value,
        dry_run: bool,
    ) -> Result<(), ApiError> {
        let body = if dry_run {
            Body::DryRun
        } else {
            Body::Patch(patch.clone())
        };
        self.write(watch, name, version_in(&patch), body).await?;
        Ok(())
    }
}
