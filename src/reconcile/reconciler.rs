//! The cluster's state together with what the operator remembers, and the way in for all that
//! changes either.

use std::collections::{BTreeSet, HashMap};
use std::time::Instant;

use super::api_error::ApiError;
use super::checks::{CheckResult, RunId};
use super::constellation::{self, rollout};
use super::effects::{AtSource, Effects, Query, Status, StatusWrite, Step};
use super::event::Event;
use super::object::{Key, Meta, Name, Raw};
use super::repeats::Repeats;
use super::schedule::Affected;
use super::state::outputs::{self, output_name};
use super::state::{ClusterState, Settings};
use super::time::Now;
use super::verifier::objects::TrusteeWatches;
use super::watch::{Watch, WatchEvent};
use super::watches::Fault;
use super::{image, output, pool, repository, verifier};
use crate::api::{Available, Failure, NodeImageStatus, Reason};
use crate::image::name::ImageName;
use crate::resolve::Candidates;
use crate::resolve::identify::{Identity, Search};

pub struct Reconciler {
    pub cluster: ClusterState,
    images: image::Memory,
    rollout: rollout::Memory,
    outputs: output::Memory,
    pools: pool::Memory,
    verifiers: verifier::Memory,
    /// The objects whose statuses are out of date because the last write failed.
    failing_writes: HashMap<Key, Fault>,
    repeats: Repeats,
}

impl Reconciler {
    pub fn new(settings: Settings) -> Self {
        let mut handlers = ClusterState::handlers(&settings);
        handlers.extend(constellation::watches::handlers(&settings));
        handlers.extend(pool::watches::handlers(&settings));
        handlers.extend(verifier::watches::handlers(&settings));
        Self {
            cluster: ClusterState::new(settings, handlers),
            images: image::Memory::default(),
            rollout: rollout::Memory::default(),
            outputs: output::Memory::default(),
            pools: pool::Memory::default(),
            verifiers: verifier::Memory::default(),
            failing_writes: HashMap::new(),
            repeats: Repeats::default(),
        }
    }

    pub fn image(&mut self, name: &Name, now: Now) -> Effects {
        image::reconcile(&self.cluster, &mut self.images, name, now)
    }

    pub fn repository(&self, name: &str, now: Now) -> Effects {
        repository::reconcile(&self.cluster, name, now)
    }

    /// The rollout needs several reads and writes for one reconcile, and is told the outcome of
    /// each.
    pub fn rollout(&mut self, now: Now) -> rollout::Reconcile<'_> {
        rollout::Reconcile {
            cluster: &self.cluster,
            memory: &mut self.rollout,
            now,
        }
    }

    /// The step keeps only the watches that do not run yet.
    pub fn pool(&mut self, name: &Name, now: Now) -> Step<pool::Change> {
        let mut step = pool::reconcile(
            &self.cluster,
            &mut self.pools,
            &mut self.images.runs,
            name,
            now,
        );
        self.keep_new(&mut step.watches);
        step
    }

    /// The step keeps only the watches that do not run yet.
    pub fn verifier(&mut self, name: &Name, now: Now) -> Step<verifier::Change> {
        let mut step = verifier::reconcile(
            &self.cluster,
            &mut self.verifiers,
            &mut self.pools.searches,
            &mut self.images.runs,
            name,
            now,
        );
        self.keep_new(&mut step.watches);
        step
    }

    /// Registers the watches that start on demand, and drops those that run already.
    fn keep_new(&mut self, watches: &mut BTreeSet<Watch>) {
        watches.retain(|watch| {
            let handler = if TrusteeWatches::include(*watch) {
                verifier::watches::put_trustees_object
            } else {
                pool::watches::put_provisioners_object
            };
            watch.is_on_demand && self.cluster.add_watch(*watch, handler)
        });
    }

    pub fn verifier_changed(
        &mut self,
        name: &str,
        change: &verifier::Change,
        outcome: verifier::Outcome,
        now: Now,
    ) -> Vec<Event> {
        self.verifiers.changed(name, change, outcome, now)
    }

    pub fn pool_changed(
        &mut self,
        name: &str,
        change: &pool::Change,
        outcome: pool::Outcome,
        now: Now,
    ) -> Option<Event> {
        self.pools.changed(name, change, outcome, now)
    }

    /// Also returns the images whose conditions this changes.
    pub fn output(&mut self, name: &Name, now: Now) -> (output::Step, Affected) {
        let step = output::reconcile(&self.cluster, &mut self.outputs, name, now);
        let output::Step::Write(write) = &step else {
            return (
                step,
                self.cluster.set_output_fault(name, self.unwatched(name)),
            );
        };
        let Some(until) =
            self.repeats
                .paused_until(&Key::Output(name.clone()), write.content(), now.instant)
        else {
            return (step, Affected::default());
        };

        self.outputs.end_write(name);
        let fault = Reason::OutputConflict.because(format!(
            "something keeps changing the ConfigMap {name} back, such as a webhook or another controller"
        ));
        (
            output::Step::WaitUntil(until),
            self.cluster.set_output_fault(name, Some(fault)),
        )
    }

    /// Whether a removal may go on. If not, the watch is behind, and will make the output due again.
    pub fn confirm_removal(
        &mut self,
        write: &output::Write,
        image: &str,
        live: Result<Option<Raw>, ApiError>,
    ) -> Result<bool, ApiError> {
        let is_confirmed = output::confirm_removal(&self.cluster, &write.output, image, live)?;
        if !is_confirmed {
            self.outputs.end_write(&write.output);
        }
        Ok(is_confirmed)
    }

    /// Without its watch, a ConfigMap may hold anything, however right it last looked.
    fn unwatched(&self, output: &str) -> Option<Failure> {
        if !self.cluster.outputs.is_of_interest(output) {
            return None;
        }
        let watch = self.cluster.settings.watch_of(output)?;
        let cause = self.cluster.watches.fault(watch)?;
        Some(Reason::ClusterUnavailable.because(format!(
            "the ConfigMap {output} cannot be watched, so it may be out of date: {cause}"
        )))
    }

    /// Stores the ConfigMap as the write has left it, so that it can be removed again even if its
    /// watch is down.
    pub fn output_written(
        &mut self,
        write: &output::Write,
        result: Option<&Raw>,
        now: Now,
    ) -> Affected {
        self.repeats.record(
            &Key::Output(write.output.clone()),
            write.content(),
            now.instant,
        );
        self.cluster
            .outputs
            .note_admission(&write.output, &write.values, result);
        self.cluster.outputs.set_fault(&write.output, None);
        let mut affected = self.cluster.claimants(&write.output);
        if self.outputs.end_write(&write.output)
            && let Some(watch) = self.cluster.settings.watch_of(&write.output)
        {
            let (_, name) = outputs::split(&write.output);
            affected.add(self.cluster.put(watch, &name.into(), result, now));
        }
        self.outputs.forget(&write.output);
        affected
    }

    pub fn output_write_failed(&mut self, write: &output::Write, error: &ApiError) -> Affected {
        let output = &write.output;
        self.outputs.end_write(output);
        // A create that finds nothing is in a namespace that does not exist.
        let is_race = match write.change {
            output::Change::Create(_) => error.code == Some(409),
            _ => error.is_race(),
        };
        let watch = self.cluster.settings.watch_of(output);
        if is_race && watch.is_some_and(|watch| self.cluster.watches.is_current(watch)) {
            return Affected::default();
        }
        let context = format!("the ConfigMap {output} cannot be {}", write.change.verb());
        let fault = Failure::from(error.clone()).within(context);
        self.cluster.set_output_fault(output, Some(fault))
    }

    pub fn observe(&mut self, watch: Watch, event: WatchEvent, now: Now) -> Affected {
        if let Some(namespace) = watch.output_namespace()
            && let WatchEvent::Listed(raw) | WatchEvent::Applied(raw) | WatchEvent::Deleted(raw) =
                &event
        {
            self.outputs
                .saw_watch_event(&output_name(namespace, raw.name()));
        }
        let affected = self.cluster.observe(watch, event, now);
        for key in &affected.gone {
            self.failing_writes.remove(key);
            match key {
                Key::Image(name) => {
                    self.images.forget(name);
                    self.repeats.forget(key);
                }
                Key::Repository(_) | Key::Rollout => self.repeats.forget(key),
                Key::Output(name) => self.outputs.forget(name),
                Key::Pool(name) => {
                    self.pools.forget(name, &mut self.images.runs);
                    self.repeats.forget(key);
                }
                Key::Verifier(name) => {
                    self.verifiers
                        .forget(name, &mut self.pools.searches, &mut self.images.runs);
                    self.repeats.forget(key);
                }
            }
        }
        affected
    }

    pub fn result_checked(
        &mut self,
        key: &AtSource<Query>,
        answer: CheckResult<Candidates>,
    ) -> Affected {
        Affected::due(
            self.images
                .results
                .finish(key, answer)
                .into_iter()
                .map(Key::Image),
        )
    }

    pub fn upgrades_checked(
        &mut self,
        key: &AtSource<ImageName>,
        answer: CheckResult<Option<Available>>,
    ) -> Affected {
        Affected::due(
            self.images
                .upgrades
                .finish(key, answer)
                .into_iter()
                .map(Key::Image),
        )
    }

    pub fn identity_checked(
        &mut self,
        key: &AtSource<Search>,
        answer: CheckResult<Identity>,
    ) -> Affected {
        Affected::due(self.pools.searched(key, answer))
    }

    /// Puts off the write of a status that another party keeps changing back.
    pub fn pace(&mut self, key: &Key, effects: &mut Effects, now: Now) {
        let Some(write) = &effects.write else { return };
        let Some(until) = self.repeats.paused_until(key, write.content, now.instant) else {
            return;
        };
        effects.write = None;
        effects.state = None;
        effects.wake_by(until);
        let cause = ApiError::without_status(
            "something keeps changing it back. Does a second operator have this object in its shard?",
        );
        self.status_write_failed(key, &cause, now.instant);
    }

    /// Stores a status that was written, so that the next reconcile need not wait for the watch to
    /// bring it.
    pub fn status_written(
        &mut self,
        key: &Key,
        write: StatusWrite,
        resource_version: String,
        now: Now,
    ) -> Affected {
        let precondition = &write.precondition;
        self.repeats.record(key, write.content, now.instant);
        self.status_is_current(key);
        let name = key.name();
        match write.status {
            Status::Image(status) => {
                return self.image_status_written(key, precondition, *status, resource_version);
            }
            Status::Repository(status) => {
                self.cluster
                    .repositories
                    .wrote(name, precondition, resource_version, status);
            }
            Status::Pool(status) => {
                let pools = &mut self.cluster.pools;
                pools
                    .objects
                    .wrote(name, precondition, resource_version, *status);
                return pools.affected(|other, _| other == name);
            }
            Status::Verifier(status) => {
                self.cluster
                    .verifiers
                    .objects
                    .wrote(name, precondition, resource_version, *status);
                return self
                    .cluster
                    .pools
                    .affected(|_, pool| pool.verifiers().any(|verifier| verifier == name));
            }
            Status::Rollout(status) => {
                self.cluster.constellation.rollouts.wrote(
                    name,
                    precondition,
                    resource_version,
                    *status,
                );
            }
        }
        Affected::default()
    }

    pub fn status_is_current(&mut self, key: &Key) {
        self.failing_writes.remove(key);
    }

    /// Only a conflict is routine. A 404 may also come of a CRD without its status, and a deletion
    /// clears the entry.
    pub fn status_write_failed(&mut self, key: &Key, error: &ApiError, began: Instant) {
        if error.code == Some(409) || self.cluster.meta(key).is_none() {
            return;
        }
        let since = self
            .failing_writes
            .get(key)
            .map_or(began, |known| known.since);
        let cause = Failure::from(error.clone()).message;
        let message = format!(
            "the status of the {} {} cannot be written: {cause}",
            key.kind().name(),
            key.name()
        );
        self.failing_writes
            .insert(key.clone(), Fault { since, message });
    }

    pub fn failing_writes(&self) -> impl Iterator<Item = &Fault> {
        let is_ours = |key: &Key| self.cluster.meta(key).is_some_and(|meta| meta.in_shard);
        self.failing_writes
            .iter()
            .filter(move |(key, _)| is_ours(key))
            .map(|(_, fault)| fault)
    }

    fn image_status_written(
        &mut self,
        key: &Key,
        precondition: &Meta,
        new: NodeImageStatus,
        version: String,
    ) -> Affected {
        let mut affected = self.cluster.dependents(key.name());
        // A new floor is a new check key, and a new candidate a new time to wake.
        if let Some(old) = self.cluster.images.get(key.name())
            && (old.status.highest_version != new.highest_version
                || old.status.candidate != new.candidate)
        {
            affected.due.push(key.clone());
        }
        self.cluster
            .images
            .wrote(key.name(), precondition, version, new);
        affected
    }

    /// For a replica that has just become the leader, or has stopped being it. Another may have
    /// acted in between.
    pub fn start_over(&mut self, now: Now) -> Affected {
        self.images.forget_all();
        self.pools.forget_all(&mut self.images.runs);
        self.verifiers = verifier::Memory::default();
        self.rollout.forget_writes();
        self.outputs = output::Memory::default();
        self.failing_writes.clear();
        self.cluster.start_over(now)
    }

    /// The runs that can be stopped, since nobody waits for their results any more.
    pub fn take_abandoned_runs(&mut self) -> Vec<RunId> {
        self.images.runs.take_abandoned()
    }

    /// When the image that has gone longest without a good check had its last.
    pub fn oldest_good_check(&self) -> Option<Instant> {
        self.images.oldest_good_check()
    }
}
