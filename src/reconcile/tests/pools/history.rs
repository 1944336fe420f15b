//! Runs the real `controller::worker` on the pools, one effect at a time and in any order.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::channel::oneshot::Sender;
use futures::future::LocalBoxFuture;

use super::defects::{Defect, as_read};
use super::provisioners;
use super::rules::{self, LONGEST_LAG, Licence, Soaks};
use super::trustee::{self, VALUES};
use super::verifier_rules;
use super::world::{self, DEPLOYMENT, Setup, World};
use crate::api::Failure;
use crate::controller::worker::Runtime;
use crate::reconcile::api_error::ApiError;
use crate::reconcile::checks::{CheckResult, Run};
use crate::reconcile::effects::{Check, CheckKey};
use crate::reconcile::tests::api_server::{Body, Id, Object, Request, error};
use crate::reconcile::tests::process::{Call, Process, Reply, Task, Turn};
use crate::reconcile::tests::rules::{Checked, require};
use crate::reconcile::tests::watches::Watches;
use crate::reconcile::watch::{Read, Watch, WatchEvent};

const DISTURBANCES: usize = 60;

struct Operator {
    process: Rc<Process>,
    watches: Watches,
    reconciles: Vec<LocalBoxFuture<'static, ()>>,
    tasks: Vec<Task>,
    last_status_writes: BTreeMap<(Id, String), Instant>,
}

impl Operator {
    fn start(world: &World) -> Self {
        let process = Rc::new(Process::new(world::settings(), world.now));
        let watches = Watches::new(
            process.reconciler.borrow().cluster.watched(),
            world.now.instant,
        );
        Self {
            process,
            watches,
            reconciles: Vec::new(),
            tasks: Vec::new(),
            last_status_writes: BTreeMap::new(),
        }
    }
}

struct History {
    world: World,
    operator: Operator,
    defect: Option<Defect>,
    /// How many of a hundred calls go wrong.
    fault_rate: u8,
    /// Writes that have failed and can still land.
    late_writes: Vec<Request>,
    soaks: Soaks,
    /// What each pool's last live read allowed.
    licences: Vec<Licence>,
}

pub fn run(seed: u64, setup: Setup, defect: Option<Defect>) -> Result<(), String> {
    let world = World::new(seed, setup);
    let mut history = History {
        operator: Operator::start(&world),
        world,
        defect,
        fault_rate: 0,
        late_writes: Vec::new(),
        soaks: Soaks::default(),
        licences: Vec::new(),
    };
    history.play().map_err(|broken| {
        format!(
            "{}\n\nNODEIMAGE_SEED={seed}: {broken}",
            history.world.story.join("\n")
        )
    })
}

impl History {
    fn play(&mut self) -> Checked {
        self.fault_rate = [0, 10, 40][self.world.rng.usize(..3)];
        for _ in 0..DISTURBANCES {
            self.disturb()?;
            let pause = [0, 0, 1, 2, 5, 30][self.world.rng.usize(..6)];
            self.live_for(pause)?;
        }

        self.world.tell("the faults end");
        self.fault_rate = 0;
        self.world.end_the_faults();
        self.live_for(240)?;
        while !self.late_writes.is_empty() {
            self.land_a_late_write()?;
        }
        self.live_for(120)?;
        rules::check_settled(&self.world)?;
        if self.world.setup == Setup::WithAVerifier {
            verifier_rules::check_settled(&self.world)?;
        }

        let changes = self.world.api.log.len();
        self.world.tell("the operator restarts");
        self.operator = Operator::start(&self.world);
        self.live_for(5)?;
        require(self.world.api.log.len() == changes, "a write at rest")
    }

    fn disturb(&mut self) -> Checked {
        let watches = self.operator.watches.started();
        let watch = watches[self.world.rng.usize(..watches.len())];
        let until = self.world.now.instant + LONGEST_LAG.mul_f32(self.world.rng.f32());
        match self.world.rng.u8(..16) {
            0..=6 => self.world.someone_acts(),
            7 | 8 => {
                // A revocation or an edit that the operator has not heard of is the likeliest cause of a wrong move.
                for watch in [Watch::POOLS, Watch::REPOSITORIES, watch] {
                    self.operator.watches.lag(watch, until);
                }
                self.world.tell(format!(
                    "the watches of the pools, the repositories and {watch} lag"
                ));
                self.world.someone_acts();
            }
            9 => {
                self.world.tell(format!("the watch of {watch} fails"));
                let event = self.operator.watches.fail(watch, until);
                self.observe(watch, event);
            }
            10 => {
                self.world.tell("the operator restarts");
                for task in
                    std::mem::replace(&mut self.operator, Operator::start(&self.world)).tasks
                {
                    if let Task::Call(Call::Write(request), _) = task {
                        self.late_writes.push(request);
                    }
                }
            }
            11 => provisioners::fail_a_node(&mut self.world),
            _ => self.land_a_late_write()?,
        }
        self.soaks.observe(&self.world);
        for _ in 0..self.world.rng.usize(..40) {
            self.advance()?;
        }
        Ok(())
    }

    /// Each provisioner takes a step in every second.
    fn live_for(&mut self, seconds: u32) -> Checked {
        for _ in 0..seconds {
            let end = self.world.now.instant + Duration::from_secs(1);
            while self.world.now.instant < end {
                let mut steps = 0;
                let next = loop {
                    steps += 1;
                    require(steps < 10_000, "the operator never rests")?;
                    if let Some(next) = self.advance()? {
                        break next;
                    }
                };
                self.world.pass_time_until(next.min(end));
            }
            if self.world.rng.u8(..4) == 0 {
                self.land_a_late_write()?;
            }
            self.soaks.observe(&self.world);
            provisioners::karpenter(&mut self.world);
            provisioners::cluster_api(&mut self.world);
            if self.world.setup == Setup::WithAVerifier {
                trustee::note_revocation(&mut self.world);
                trustee::step(&mut self.world);
            }
            self.soaks.observe(&self.world);
        }
        Ok(())
    }

    /// Does one of the things that could happen next. If there is none, it returns when there may be.
    fn advance(&mut self) -> Result<Option<Instant>, String> {
        let now = self.world.now;
        let process = self.operator.process.clone();
        process.now.set(now);
        let ready = self.operator.watches.ready(&self.world.api, now.instant);
        match process.next_turn(&ready, self.operator.tasks.len(), &mut self.world.rng) {
            Turn::Reconcile(key) => {
                self.operator.reconciles.push(process.reconcile(key));
                self.poll()?;
            }
            Turn::Deliver(watch) => {
                let watches = &mut self.operator.watches;
                for event in watches.advance(watch, &self.world.api, now.instant) {
                    self.observe(watch, event);
                }
            }
            Turn::Serve(position) => {
                let task = self.operator.tasks.remove(position);
                self.serve(task)?;
            }
            Turn::Idle(wake_at) => {
                let timer = self
                    .operator
                    .watches
                    .next_timer()
                    .unwrap_or(now.instant + LONGEST_LAG);
                return Ok(Some(wake_at.map_or(timer, |time| time.min(timer))));
            }
        }
        Ok(None)
    }

    /// Lets each reconcile go on until it waits again.
    fn poll(&mut self) -> Checked {
        self.operator
            .reconciles
            .retain_mut(|reconcile| reconcile.now_or_never().is_none());
        for watch in self.operator.process.new_watches.take() {
            if watch.name == "KubeadmControlPlane" {
                self.observe(watch, WatchEvent::Failed(error(404)));
            } else {
                self.operator.watches.start(watch, self.world.now.instant);
            }
        }
        for task in self.operator.process.outbox.take() {
            if let Task::Call(Call::Write(request), _) = &task {
                self.check_decision(request)?;
            }
            self.operator.tasks.push(task);
        }
        Ok(())
    }

    fn check_decision(&mut self, request: &Request) -> Checked {
        if let (VALUES, Body::Patch(patch)) = (request.id, &request.body) {
            return verifier_rules::check_write(&self.world, patch);
        }

        if request.id.0 != Watch::POOLS {
            let verdicts: Vec<_> = self
                .licences
                .iter()
                .map(|licence| licence.check(request))
                .collect();
            return if verdicts.iter().any(Result::is_ok) {
                Ok(())
            } else {
                verdicts.last().cloned().unwrap_or(Ok(()))
            };
        }
        // A pool that is restored is another object.
        let uid = self
            .operator
            .process
            .reconciler
            .borrow()
            .cluster
            .pools
            .objects
            .get(request.id.1)
            .map(|pool| pool.meta.uid.clone());
        let now = self.world.now;
        let last = self
            .operator
            .last_status_writes
            .insert((request.id, uid.unwrap_or_default()), now.instant);
        require(
            last.is_none_or(|last| now.since(last) >= Duration::from_secs(1)),
            "two statuses within a second",
        )
    }

    fn serve(&mut self, task: Task) -> Checked {
        let (reply, reply_to) = match task {
            Task::Check(check) => {
                self.answer(&check);
                return Ok(());
            }
            Task::Call(Call::Write(request), reply_to) => {
                let reply = self.send(request)?;
                self.operator.tasks.push(Task::Reply(reply, reply_to));
                return Ok(());
            }
            Task::Call(Call::List(read), reply_to) => return self.list(&read, reply_to),
            Task::Call(Call::Get(read), reply_to) => (self.read(&read), reply_to),
            Task::Reply(reply, reply_to) => (reply, reply_to),
        };
        reply_to.send(reply).ok();
        self.poll()
    }

    /// The lists before one write all see the same moment. No operator could heed a change that came between its
    /// read and its write, so a write may follow either of the last two, one for each pool.
    fn list(&mut self, first: &Read, reply_to: Sender<Reply>) -> Checked {
        // A verifier begins with other reads.
        if first.watch == Watch::POOLS {
            self.licences.push(Licence::of(&self.world, &self.soaks));
            self.licences.drain(..self.licences.len().saturating_sub(2));
        }
        let earlier_tasks = self.operator.tasks.len();
        reply_to.send(self.read(first)).ok();
        self.poll()?;
        while let [Task::Call(Call::List(_), _)] = self.operator.tasks[earlier_tasks..]
            && let Some(Task::Call(Call::List(read), reply_to)) = self.operator.tasks.pop()
        {
            reply_to.send(self.read(&read)).ok();
            self.poll()?;
        }
        Ok(())
    }

    fn read(&mut self, read: &Read) -> Reply {
        if self.world.rng.u8(..100) < self.fault_rate / 8 {
            return Err(error(503));
        }
        let objects = if self.defect == Some(Defect::NoLiveRead) {
            self.operator.watches.view().objects
        } else {
            &self.world.api.objects
        };
        let found = objects.iter().filter(|(id, _)| {
            id.0 == read.watch && read.name.as_deref().is_none_or(|name| name == id.1)
        });
        Ok(found
            .map(|(_, object)| {
                Rc::new(Object {
                    value: object.value.clone(),
                    raw: as_read(self.defect, read.watch, object.raw.clone()),
                })
            })
            .collect())
    }

    fn send(&mut self, request: Request) -> Result<Reply, String> {
        if self.world.rng.u8(..100) >= self.fault_rate {
            return self.land(&request);
        }
        match self.world.rng.u8(..4) {
            0 => Ok(Err(error(403))),
            1 => self.land(&request).map(|_| Err(ApiError::late())),
            _ => {
                // The copy that it names is then of no use, and the write may land all the same.
                if request.id == DEPLOYMENT
                    && matches!(request.body, Body::Patch(_))
                    && self.world.rng.bool()
                {
                    self.world.name_a_version();
                }
                self.late_writes.push(request);
                Ok(Err(error(500)))
            }
        }
    }

    fn land_a_late_write(&mut self) -> Checked {
        match self.late_writes.pop() {
            Some(request) => self.land(&request).map(drop),
            None => Ok(()),
        }
    }

    fn land(&mut self, request: &Request) -> Result<Reply, String> {
        let answer = self.world.api.apply(request);
        let what = match &request.body {
            Body::Status(status) => status["conditions"][0]["message"].to_string(),
            Body::Patch(patch) if request.id == VALUES => {
                patch["metadata"]["annotations"].to_string()
            }
            Body::Patch(patch) | Body::Create(patch) => patch["spec"].to_string(),
            Body::Delete => "deleted".into(),
            Body::DryRun => "dry run".into(),
        };
        if answer.is_ok() {
            self.world
                .tell(format!("  {} {}: {what}", request.id.0, request.id.1));
        }
        rules::check_templates(&self.world)?;
        Ok(answer.map(|object| vec![object]))
    }

    fn observe(&mut self, watch: Watch, event: WatchEvent) {
        let event = match event {
            WatchEvent::Listed(raw) => WatchEvent::Listed(as_read(self.defect, watch, raw)),
            WatchEvent::Applied(raw) => WatchEvent::Applied(as_read(self.defect, watch, raw)),
            other => other,
        };
        self.operator
            .process
            .change(|reconciler, _| reconciler.observe(watch, event, self.world.now));
    }

    fn answer(&self, check: &Check) {
        let (repository, policy) = (&self.world.repository, &check.repository.policy);
        self.operator
            .process
            .change(|reconciler, now| match &check.key {
                CheckKey::Result(key) => reconciler.result_checked(
                    key,
                    finished(
                        repository.resolve(&key.subject, policy),
                        check.run,
                        now.instant,
                    ),
                ),
                CheckKey::Upgrades(key) => {
                    reconciler.upgrades_checked(key, finished(Ok(None), check.run, now.instant))
                }
                CheckKey::Identity(key) => reconciler.identity_checked(
                    key,
                    finished(
                        repository.identify(&key.subject, policy),
                        check.run,
                        now.instant,
                    ),
                ),
            });
    }
}

fn finished<T>(outcome: Result<T, Failure>, run: Run, finished: Instant) -> CheckResult<T> {
    CheckResult {
        outcome,
        run,
        finished,
        jitter: 0.5,
    }
}
