//! One reconcile of a pool: the census, the verdict on each image, the phase, and the status.

use super::assess::{Assessment, Phase, check_finished};
use super::census::Census;
use super::change::{Change, Move, Removal};
use super::inventory::Inventory;
use super::judge::Judge;
use super::memory::{Memory, PoolMemory, Searches};
use super::objects::StoredPool;
use super::reader::{Halt, Reader};
use super::spec::Pool;
use super::stages;
use super::status::{Approval, Report};
use super::wanted::wanted_by;
use crate::api::{Failure, ImageRef, LastProgress, NodeImagePoolStatus, Reason, Resolved};
use crate::reconcile::checks::Runs;
use crate::reconcile::conditions::State;
use crate::reconcile::deadline::{Deadline, Upgrade};
use crate::reconcile::effects::{Effects, Step};
use crate::reconcile::object::Name;
use crate::reconcile::state::ClusterState;
use crate::reconcile::time::Now;
use crate::reconcile::timing;
use crate::reconcile::verifier::gate::{self, Admission};

pub fn reconcile(
    cluster: &ClusterState,
    memory: &mut Memory,
    runs: &mut Runs,
    name: &Name,
    now: Now,
) -> Step<Change> {
    let Some(stored) = cluster.pools.objects.in_shard(name) else {
        return Step::nothing();
    };
    let (memory, searches) = memory.of(name, stored, now);
    let mut pass = Pass {
        cluster,
        stored,
        memory,
        searches,
        runs,
        reader: Reader::new(&cluster.watches, now),
        effects: Effects::default(),
        change: None,
        now,
    };
    match pass.report(name) {
        Some(report) => pass.write_status(report),
        // Nothing announces that a watch's fault has come to last.
        None => pass
            .effects
            .wake_by(now.instant + timing::POOL_STATUS_INTERVAL),
    }
    Step {
        effects: pass.effects,
        watches: pass.reader.needed,
        change: pass.change,
    }
}

struct Pass<'a> {
    cluster: &'a ClusterState,
    stored: &'a StoredPool,
    memory: &'a mut PoolMemory,
    searches: &'a mut Searches,
    runs: &'a mut Runs,
    reader: Reader<'a>,
    effects: Effects,
    change: Option<Change>,
    now: Now,
}

fn image_ref(image: &Resolved) -> ImageRef {
    ImageRef {
        version: image.version.clone(),
        reference: image.reference.clone(),
    }
}

impl Pass<'_> {
    /// `None` while a watch is starting.
    fn report(&mut self, name: &str) -> Option<Report> {
        let cluster = self.cluster;
        let stored = self.stored;
        let now = self.now;
        let old = &stored.status;
        let pool = match Pool::of_stored(name, stored) {
            Ok(pool) => pool,
            Err(invalid) => return Some(self.without_a_census(invalid)),
        };
        let census = match cluster.pools.census(&pool.owner, &mut self.reader) {
            Ok(census) => census,
            Err(Halt::Failed(failure)) => return Some(self.without_a_census(failure)),
            Err(Halt::Reading) => return None,
        };
        let inventory = Inventory::of(&census, old, now.date);

        let wanted = wanted_by(&pool, cluster);
        let image = wanted.as_ref().ok().map(|approved| &**approved.resolved());
        let judge = Judge {
            cluster,
            pool: &pool,
            subscriber: name,
            wanted: wanted.as_ref().ok(),
            recorded: &old.images,
            findings: &mut self.memory.findings,
            searches: self.searches,
            runs: self.runs,
            effects: &mut self.effects,
            now,
        };
        let images = judge.entries(&census, &inventory);

        let assessment = Assessment {
            trusted: cluster,
            cached: cluster,
            pool: &pool,
            census: &census,
            now: now.date,
        };
        let phase = match assessment.phase(wanted.as_ref().map_err(Clone::clone), &mut self.reader)
        {
            Ok(phase) => Ok(phase),
            Err(Halt::Failed(failure)) => Err(failure),
            Err(Halt::Reading) => return None,
        };
        let is_pointed = matches!(phase, Ok(Phase::Pointed(_)));
        let mut ready = self.act_on(phase, &pool, &census, &inventory);
        let upgrade = match image {
            None => Upgrade::Unknown,
            Some(image) if is_pointed && ready.is_err() => Upgrade::UnderWay {
                image: image_ref(image),
                up_to_date: census.ready_on(image),
            },
            Some(_) => Upgrade::Finished,
        };
        let last_progress = self.apply_deadline(&pool, &upgrade, &mut ready);
        if let Some(image) = image
            && is_pointed
        {
            match gate::check(&pool, image, Admission::Written, cluster, &mut self.reader) {
                Ok(()) => {}
                // A missed deadline is the graver news.
                Err(Halt::Failed(_))
                    if ready
                        .as_ref()
                        .is_err_and(|failure| !failure.reason.is_transient()) => {}
                Err(Halt::Failed(failure)) => ready = Err(failure),
                Err(Halt::Reading) => return None,
            }
        }

        Some(Report {
            ready,
            approval: Approval::of(&inventory, &images),
            status: NodeImagePoolStatus {
                observed_image_generation: cluster
                    .images
                    .get(pool.node_image())
                    .map(|image| image.meta.generation),
                wanted: image.map(image_ref),
                machines: Some(census.machines.len()),
                updated_machines: image.map(|image| inventory.machines_on(image)),
                images,
                soaking: image.map_or(old.soaking.clone(), |image| {
                    stages::soaking(old.soaking.as_ref(), &census, image, now.date)
                }),
                offered: Some(inventory.offered),
                last_progress,
                next_window: self.next_window(&pool),
                ..NodeImagePoolStatus::default()
            },
        })
    }

    /// What cannot be read is not taken for absent, so the machines stay as they were last seen.
    fn without_a_census(&self, cause: Failure) -> Report {
        let old = &self.stored.status;
        Report {
            approval: Approval::without_a_census(old, cause.clone()),
            ready: Err(cause),
            status: old.clone(),
        }
    }

    /// Asks for the change that the phase calls for, and returns what Ready says.
    fn act_on(
        &mut self,
        phase: Result<Phase, Failure>,
        pool: &Pool,
        census: &Census,
        inventory: &Inventory,
    ) -> Result<String, Failure> {
        let outcome = match phase {
            Ok(Phase::MoveDue(planned)) => return Err(self.make_move(*planned)),
            Ok(Phase::Pointed(image)) => {
                check_finished(census, inventory, &image, self.had_finished(&image))
            }
            Ok(Phase::Soaking(wait, end)) => {
                self.effects.wake_by(self.now.wake_for(end));
                Err(wait)
            }
            Err(failure) => Err(failure),
        };

        let unused = self.unused_template(pool, census);
        let Some(removal) = unused else {
            self.memory.writes.note_that_none_is_due();
            return outcome;
        };
        self.ask_for(Change::Remove(removal));
        match &self.memory.writes.fault {
            Some(fault) if outcome.is_ok() => Err(fault.clone()),
            _ => outcome,
        }
    }

    fn unused_template(&mut self, pool: &Pool, census: &Census) -> Option<Removal> {
        if !pool.may_write() || census.pause.is_some() {
            return None;
        }
        // A watch that only this needs must not hold the status up.
        self.cluster
            .pools
            .unused_template(&pool.owner, &mut self.reader)
            .unwrap_or_default()
    }

    /// A pool that had no machines has shown nothing of the image yet.
    fn had_finished(&self, image: &Resolved) -> bool {
        let old = &self.stored.status;
        State::of(&old.conditions).0 == State::Ready
            && old.wanted == Some(image_ref(image))
            && old.machines > Some(0)
    }

    /// Returns why the pool is not Ready meanwhile.
    fn make_move(&mut self, planned: Move) -> Failure {
        let writes = &self.memory.writes;
        let under_way = Reason::RollingOut.because(format!(
            "{} is being pointed at {}",
            planned.owner,
            planned.image.title()
        ));
        let why = writes.fault.clone().unwrap_or(under_way);
        if !writes.are_undone(&planned.image.reference) {
            self.ask_for(Change::Move(planned));
        } else if let Some(rival) = &writes.rival {
            return rival.clone();
        } else {
            self.ask_for(Change::NameRival(planned));
            // After a restart, the status knows the rival already.
            if let (State::Refused(Reason::PoolConflict), message) =
                State::of(&self.stored.status.conditions)
            {
                return Reason::PoolConflict.because(message);
            }
        }
        why
    }

    fn ask_for(&mut self, change: Change) {
        match self.memory.writes.not_before {
            Some(time) if self.now.instant < time => self.effects.wake_by(time),
            _ => self.change = Some(change),
        }
    }

    fn apply_deadline(
        &mut self,
        pool: &Pool,
        upgrade: &Upgrade,
        ready: &mut Result<String, Failure>,
    ) -> Option<LastProgress> {
        let old = &self.stored.status;
        let deadline = Deadline {
            length: pool.deadline?,
            recorded: old.last_progress.as_ref(),
            conditions: &old.conditions,
        };
        deadline.apply(upgrade, ready.as_mut().err(), &mut self.effects, self.now)
    }

    fn next_window(&mut self, pool: &Pool) -> Option<String> {
        let opening = pool.windows.next_opening(self.now.date)?;
        self.effects.wake_by(self.now.wake_for(opening));
        Some(opening.to_string())
    }

    /// A pool that churns is written once in each interval, and one whose object has just gone missing not yet.
    fn write_status(&mut self, mut report: Report) {
        let now = self.now.instant;
        let is_missing = report
            .ready
            .as_ref()
            .is_err_and(|failure| failure.reason == Reason::PoolNotFound);
        let memory = &mut *self.memory;
        memory.missing_since = is_missing.then(|| memory.missing_since.unwrap_or(now));
        report.status.applied.clone_from(&memory.writes.applied);
        report
            .status
            .last_handled_reconcile_at
            .clone_from(&memory.handled_request);
        report.write(self.stored, &mut self.effects, self.now);
        if self.effects.write.is_none() {
            return;
        }

        let after_grace = memory
            .missing_since
            .map(|since| since + timing::TEMPLATE_GRACE_PERIOD);
        let after_interval = memory
            .last_status_write
            .map(|last| last + timing::POOL_STATUS_INTERVAL);
        match after_grace.max(after_interval) {
            Some(time) if now < time => {
                self.effects.write = None;
                self.effects.state = None;
                self.effects.wake_by(time);
            }
            _ => memory.last_status_write = Some(now),
        }
    }
}
