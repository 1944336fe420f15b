//! One reconcile of a verifier: what must go at once, what the claims call for, whether Trustee runs with the value,
//! and the status.

use std::collections::{BTreeMap, BTreeSet};

use super::change::{Change, Purpose, Update};
use super::claims::{Claims, RunningSets, of_pool};
use super::effect;
use super::joining::Joining;
use super::memory::{Memory, VerifierMemory};
use super::objects::{StoredVerifier, TrusteeWatches};
use super::plan::Plan;
use super::record::Record;
use super::set::{MeasuredImage, Set};
use super::spec::{Effect, Location, Verifier};
use super::status::{Report, Survey, in_effect, summary};
use super::trustee::ReferenceValue;
use super::withdrawal::Withdrawal;
use crate::api::{Failure, NodeImageVerifierStatus, Reason, WrittenValue};
use crate::reconcile::checks::Runs;
use crate::reconcile::effects::{Effects, Step};
use crate::reconcile::object::Name;
use crate::reconcile::pool::memory::Searches;
use crate::reconcile::pool::reader::{Halt, Reader};
use crate::reconcile::state::ClusterState;
use crate::reconcile::time::Now;
use crate::reconcile::timing;

pub fn reconcile(
    cluster: &ClusterState,
    memory: &mut Memory,
    searches: &mut Searches,
    runs: &mut Runs,
    name: &Name,
    now: Now,
) -> Step<Change> {
    let Some(stored) = cluster.verifiers.objects.in_shard(name) else {
        return Step::nothing();
    };
    let mut pass = Pass {
        cluster,
        name,
        stored,
        memory: memory.of(name, stored),
        searches,
        runs,
        reader: Reader::new(&cluster.watches, now),
        effects: Effects::default(),
        change: None,
        now,
    };
    match pass.report() {
        Ok(report) => pass.write_status(report),
        Err(Halt::Failed(failure)) => pass.write_status(Report {
            ready: Err(failure),
            written: None,
            survey: None,
        }),
        Err(Halt::Reading) => pass.effects.wake_by(now.instant + timing::SURVEY_INTERVAL),
    }
    Step {
        effects: pass.effects,
        watches: pass.reader.needed,
        change: pass.change,
    }
}

struct Pass<'a> {
    cluster: &'a ClusterState,
    name: &'a str,
    stored: &'a StoredVerifier,
    memory: &'a mut VerifierMemory,
    searches: &'a mut Searches,
    runs: &'a mut Runs,
    reader: Reader<'a>,
    effects: Effects,
    change: Option<Change>,
    now: Now,
}

/// The value as this pass finds it.
struct Found<'a> {
    location: &'a Location,
    watches: TrusteeWatches,
    value: ReferenceValue<'a>,
    /// What the operator last wrote.
    record: Record,
    /// What Trustee is given, which differs from the record's after an edit.
    sets: Vec<Set>,
    /// Whether the watch has yet to bring the operator's last write.
    is_outdated: bool,
}

impl Pass<'_> {
    fn report(&mut self) -> Result<Report, Halt> {
        let cluster = self.cluster;
        let stored = self.stored;
        let spec = stored.spec.as_ref().map_err(Clone::clone);
        // A spec that is refused for an unknown field still says where a revoked image must be taken from.
        let location = Location::of(stored.known_spec().map_or(spec.clone(), Ok)?);
        let found = self.find(&location)?;
        self.withdraw(&found)?;

        self.reader.follow(found.watches.config_maps)?;
        let verifier = Verifier::read(self.name, spec?)?;
        self.check_survey_is_due(&found)?;

        let trusted = found
            .record
            .keeping(|image| image.check_trusted(cluster).is_ok());
        // The claims have a reader of their own, since a write reads live whatever they rest on.
        let mut reader = Reader::new(&cluster.watches, self.now);
        let claims = Claims::of(&verifier, &trusted, cluster, &mut reader, self.now.date);
        self.reader.needed.extend(&reader.needed);
        let claims = claims.ok_or(Halt::Reading)?;

        let mut faults = claims.faults();
        let joining = self.judge_new_pools(&trusted, &claims, &mut faults);
        let plan = Plan::of(&verifier, &trusted, &claims, &joining);
        faults.extend(
            plan.needed
                .iter()
                .filter_map(|set| set.measured.check_repository(cluster).err()),
        );
        faults.extend(verifier.check_releases(claims.pools.keys().copied()).err());

        self.memory
            .value
            .grace_periods
            .update(&plan, &claims, self.now.instant);
        let update = Update {
            resource_version: found.value.resource_version.into(),
            joining,
            removable: self.removable(),
            node_images: claims.followed_images(),
            watches: reader.working(),
        };
        let is_up_to_date = self.update(&found, &trusted, &plan, update, &faults);

        let mut written = effect::written(&found.value, &found.record, stored, self.now);
        let is_in_effect = self.await_effect(written.as_mut(), verifier.effect, &location);
        for outcome in [is_up_to_date, is_in_effect] {
            match outcome {
                Ok(()) => {}
                Err(Halt::Failed(failure)) => faults.push(failure),
                Err(Halt::Reading) => return Err(Halt::Reading),
            }
        }
        let ready = summary(faults).map(|()| in_effect(&found.sets));
        Ok(Report {
            ready,
            written,
            survey: Some(Survey::of(&found.sets, &plan, &claims)),
        })
    }

    fn check_survey_is_due(&mut self, found: &Found) -> Result<(), Halt> {
        let is_too_soon = self
            .memory
            .last_survey
            .is_some_and(|last| self.now.since(last) < timing::SURVEY_INTERVAL);
        if found.is_outdated || is_too_soon {
            return Err(Halt::Reading);
        }
        self.memory.last_survey = Some(self.now.instant);
        Ok(())
    }

    fn await_effect(
        &mut self,
        written: Option<&mut WrittenValue>,
        effect: Effect,
        location: &Location,
    ) -> Result<(), Halt> {
        let Some(written) = written else {
            return Ok(());
        };
        match effect {
            Effect::RolloutOf(name) => effect::await_rollout(
                written,
                name,
                location,
                &self.cluster.verifiers,
                &mut self.reader,
            ),
            Effect::After(settle) => Ok(effect::await_settling(
                written,
                settle,
                &mut self.effects,
                self.now,
            )?),
        }
    }

    fn find<'a>(&mut self, location: &'a Location) -> Result<Found<'a>, Halt>
    where
        Self: 'a,
    {
        let verifiers = &self.cluster.verifiers;
        let watches = verifiers.watches_of(location)?;
        if let Err(conflict) = verifiers.check_holder(self.name, location) {
            // The holder's writes would look like edits later.
            self.memory.value.record = None;
            return Err(conflict.into());
        }
        // While its watch is down, the ConfigMap as it was last seen still tells whether a revocation concerns it.
        let is_watched = self.reader.follow(watches.config_maps);
        let value = match verifiers.value(location) {
            Ok(value) => value,
            Err(failure) => return Err(is_watched.err().unwrap_or(failure.into())),
        };

        let reported_revision = self.revision_in_the_status();
        let memory = &mut self.memory.value;
        let mut record = value.last_record(memory.record.as_ref())?;
        // An older ConfigMap was put back while no operator ran. The pools may have taken up images that it lacks.
        if memory.record.is_none() && reported_revision > record.revision {
            record.joined_pools.clear();
        }
        if record.revision > 0 {
            memory.record = Some(record.clone());
        }
        let is_outdated = memory.is_ahead_of(value.resource_version, self.now);
        let sets = if is_outdated {
            record.sets.clone()
        } else {
            value.sets()
        };
        Ok(Found {
            location,
            watches,
            value,
            record,
            sets,
            is_outdated,
        })
    }

    /// Asks for the write that a revocation or a removed key calls for. Nothing else is done until that is made.
    fn withdraw(&mut self, found: &Found) -> Result<(), Halt> {
        let Some(withdrawal) = Withdrawal::due_among(&found.sets, self.cluster) else {
            return Ok(());
        };
        let pause = self
            .memory
            .fight
            .pause_before(&withdrawal.images, self.now.date);
        let last_write = self.memory.value.last_write.as_ref();
        let end_of_pause = pause
            .zip(last_write)
            .map(|(pause, write)| write.time + pause);
        match withdrawal.not_before.max(end_of_pause) {
            Some(time) if self.now.instant < time => self.effects.wake_by(time),
            _ => self.ask_for(found, withdrawal.purpose),
        }

        if let Some(fault) = self.fault_of_the_last_write() {
            return Err(fault
                .within(format!(
                    "{}, and is still allowed",
                    withdrawal.cause.message
                ))
                .into());
        }
        if end_of_pause.is_some_and(|end| self.now.instant < end) {
            return Err(self.stop(found));
        }
        Err(Halt::Reading)
    }

    /// The sets of the images that run in each pool which is not joined yet, once all of them are judged.
    fn judge_new_pools(
        &mut self,
        record: &Record,
        claims: &Claims,
        faults: &mut Vec<Failure>,
    ) -> BTreeMap<String, RunningSets> {
        let mut joining = Joining {
            verifier: self.name,
            cluster: self.cluster,
            findings: &mut self.memory.findings,
            searches: self.searches,
            runs: self.runs,
            effects: &mut self.effects,
            now: self.now,
        };
        let mut judged = BTreeMap::new();
        for (pool, outcome) in joining.judge(record, claims) {
            match outcome {
                Ok(running) => _ = judged.insert(pool, running),
                Err(open) => faults.push(of_pool(&pool, open)),
            }
        }
        judged
    }

    /// The unused sets whose grace periods have ended.
    fn removable(&mut self) -> BTreeSet<MeasuredImage> {
        let mut removable = BTreeSet::new();
        for (image, end) in self.memory.value.grace_periods.ends() {
            if self.now.instant < end {
                self.effects.wake_by(end);
            } else {
                removable.insert(image.clone());
            }
        }
        removable
    }

    /// Asks for a write if one is due, and fails unless the value is as it should be.
    fn update(
        &mut self,
        found: &Found,
        trusted: &Record,
        plan: &Plan,
        update: Update,
        faults: &[Failure],
    ) -> Result<(), Halt> {
        let is_intact = found.value.is_intact(trusted);
        if is_intact && !plan.is_worth_a_write(&update.removable) {
            self.memory.value.pending = None;
            self.memory.value.retry = None;
            return Ok(());
        }
        if !is_intact && let Some(end) = self.memory.fight.stopped_until(self.now.date) {
            self.effects.wake_by(self.now.wake_for(end));
            return Err(self.stop(found));
        }

        let is_more_coming = faults
            .iter()
            .any(|fault| matches!(fault.reason, Reason::Progressing | Reason::ImageNotReady));
        let next = plan.record(&update.removable);
        let due = self
            .memory
            .value
            .end_of_folding(next, is_more_coming, self.now.instant);
        if self.now.instant < due {
            self.effects.wake_by(due);
        } else {
            self.ask_for(found, Purpose::Update(update));
        }
        let wait =
            || Reason::Progressing.because(format!("{} is about to be written", found.location));
        Err(self.fault_of_the_last_write().unwrap_or_else(wait).into())
    }

    /// Says who the value is fought over with, once that is known.
    fn stop(&mut self, found: &Found) -> Halt {
        if let Some(conflict) = self.memory.fight.conflict(found.location) {
            return Halt::Failed(conflict);
        }
        self.ask_for(found, Purpose::NameRival);
        self.fault_of_the_last_write()
            .map_or(Halt::Reading, Halt::Failed)
    }

    fn ask_for(&mut self, found: &Found, purpose: Purpose) {
        let retry = self.memory.value.retry.as_ref();
        if let Some(time) = retry.and_then(|retry| retry.not_before(&purpose))
            && self.now.instant < time
        {
            self.effects.wake_by(time);
            return;
        }
        self.change = Some(Change {
            location: found.location.clone(),
            watch: found.watches.config_maps,
            last_record: found.record.clone(),
            reported_revision: self.revision_in_the_status(),
            purpose,
        });
    }

    fn revision_in_the_status(&self) -> i64 {
        self.stored
            .status
            .written
            .as_ref()
            .map_or(0, |written| written.revision)
    }

    fn fault_of_the_last_write(&self) -> Option<Failure> {
        self.memory.value.retry.as_ref()?.fault.clone()
    }

    fn write_status(&mut self, report: Report) {
        let remembered = NodeImageVerifierStatus {
            repairs: self.memory.fight.repairs.clone(),
            last_handled_reconcile_at: self.memory.handled_request.clone(),
            ..NodeImageVerifierStatus::default()
        };
        report.write(remembered, self.stored, &mut self.effects, self.now);
    }
}
