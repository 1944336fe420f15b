//! One reconcile of the rollout: read Constellation's objects, make the write that is due, and read
//! them again, until there is only a status to report.

use std::time::Instant;

use serde_json::json;

use super::assess::{Assessment, Phase, assess, check_window, mention_revocation};
use super::confirm::{Confirmation, Precondition, check_still_due};
use super::late_write::LateWrite;
use super::memory::{Memory, Pause};
use super::write::{Action, LiveObjects, Object, Write};
use super::{inputs, status};
use crate::api::{Failure, Reason};
use crate::constellation::cluster::{InFlight, JoinConfig, unreadable_record};
use crate::constellation::record::Record;
use crate::constellation::recovery;
use crate::reconcile::api_error::ApiError;
use crate::reconcile::deadline::Upgrade;
use crate::reconcile::effects::Effects;
use crate::reconcile::event::Event;
use crate::reconcile::object::{Key, ROLLOUT_NAME};
use crate::reconcile::repeats::Content;
use crate::reconcile::state::ClusterState;
use crate::reconcile::time::Now;
use crate::reconcile::watch::Watch;
use crate::reconcile::{timing, watches};

/// Enough for an undo, a whole step, and a few lost races.
const MOST_READS: usize = 12;

/// What the controller does next. It hands the outcome to the method of [`Reconcile`] that is
/// named.
pub enum Next {
    /// For [`Reconcile::constellation_read`].
    ReadConstellation,
    /// For [`Reconcile::inputs_read`].
    ReadInputs(Box<Confirmation>),
    /// For [`Reconcile::written`].
    Write(Box<Write>),
    /// The reconcile ends with these effects. With an error, it is then tried again.
    End {
        effects: Box<Effects>,
        error: Option<ApiError>,
    },
}

pub struct Reconcile<'a> {
    pub cluster: &'a ClusterState,
    pub memory: &'a mut Memory,
    pub now: Now,
}

impl Reconcile<'_> {
    pub fn start(mut self) -> Next {
        self.memory.reads_so_far = 0;
        self.memory.just_begun = None;
        self.read_again()
    }

    pub fn constellation_read(mut self, read: Result<LiveObjects, ApiError>) -> Next {
        let live = match read {
            Ok(live) => live,
            Err(error) if error.is_denial() => return self.report_and_retry(error),
            Err(error) => return retry_without_a_status(error),
        };
        self.update_late_writes(&live);

        let Some(join) = &live.join else {
            return self.without_a_step_in_flight(live);
        };
        match &join.in_flight {
            InFlight::NoStep => self.without_a_step_in_flight(live),
            InFlight::UnreadableRecord => self.report(unreadable_record().into(), &live),
            InFlight::Step(record) => {
                match self.next_write_of_step_in_flight(Record::clone(record), join, &live) {
                    Ok(action) => self.continue_the_step(action, live),
                    Err(failure) => self.report(failure.into(), &live),
                }
            }
        }
    }

    fn update_late_writes(&mut self, live: &LiveObjects) {
        // NodeVersion is written only inside a step, and a step ends only once that write is void
        // or has landed.
        let is_in_flight = live
            .join
            .as_ref()
            .is_some_and(JoinConfig::has_step_in_flight);
        if !is_in_flight && self.memory.late_on_node_version == LateWrite::Unknown {
            self.memory.late_on_node_version = LateWrite::Impossible;
        }
        for object in [Object::JoinConfig, Object::NodeVersion] {
            self.memory
                .late_write(object)
                .observe(live.resource_version(object));
        }
    }

    fn without_a_step_in_flight(&self, live: LiveObjects) -> Next {
        // Someone has removed the record of a step whose second write may still land.
        if self.node_version_needs_a_fence(&live) {
            return write(Action::Fence(Object::NodeVersion), live);
        }
        let mut assessment = self.assess(live.join.as_ref(), &live);
        if let Phase::StepDue(step) = &assessment.phase
            && let Err(closed) = check_window(self.cluster, step, self.now.date)
        {
            assessment.phase = Phase::NotReady(closed);
        }
        match assessment.phase {
            Phase::StepDue(step) => write(Action::DryRun(*step), live),
            Phase::Deployed { .. } | Phase::NotReady(_) => self.report(assessment, &live),
        }
    }

    fn continue_the_step(&self, action: Action, live: LiveObjects) -> Next {
        let action = self.fence_before(action, &live);
        if self
            .cluster
            .constellation
            .rollouts
            .get(ROLLOUT_NAME)
            .is_none()
        {
            let confirmation = Confirmation::of_deletion(Write { action, on: live }, self.cluster);
            return Next::ReadInputs(confirmation.into());
        }
        match &action {
            Action::WriteNodeVersion(record) if self.memory.just_begun.as_ref() != Some(record) => {
                self.confirm(action, live)
            }
            _ => write(action, live),
        }
    }

    /// Voids an undo that could still land before a step is finished, and a write to `NodeVersion` that
    /// could before a step is undone. Either would leave the new image without its measurements.
    fn fence_before(&self, action: Action, live: &LiveObjects) -> Action {
        match action {
            Action::WriteNodeVersion(_) if self.memory.late_on_join_config.is_possible() => {
                Action::Fence(Object::JoinConfig)
            }
            Action::RestoreMeasurements { .. } if self.node_version_needs_a_fence(live) => {
                Action::Fence(Object::NodeVersion)
            }
            action => action,
        }
    }

    fn node_version_needs_a_fence(&self, live: &LiveObjects) -> bool {
        self.memory.late_on_node_version.is_possible() && live.node_version.is_some()
    }

    pub fn inputs_read(self, confirmation: Confirmation, outcome: Result<(), ApiError>) -> Next {
        match (confirmation.precondition, outcome) {
            (Precondition::StepIsDue, outcome) => self.step_confirmed_or_not(confirmation, outcome),
            (Precondition::RolloutIsDeleted, Err(error)) => retry_without_a_status(error),
            (Precondition::RolloutIsDeleted, Ok(()))
                if confirmation
                    .live
                    .state
                    .constellation
                    .rollouts
                    .get(ROLLOUT_NAME)
                    .is_some() =>
            {
                retry_without_a_status(ApiError::without_status(
                    "there is a rollout that no watch has brought yet",
                ))
            }
            (Precondition::RolloutIsDeleted, Ok(())) => Next::Write(confirmation.write.into()),
        }
    }

    fn step_confirmed_or_not(
        mut self,
        confirmation: Confirmation,
        outcome: Result<(), ApiError>,
    ) -> Next {
        if outcome.is_ok() && confirmation.is_overtaken() {
            return self.read_again();
        }
        let Confirmation { write, live, .. } = confirmation;
        match outcome
            .map_err(Failure::from)
            .and_then(|()| check_still_due(&write, &live.state, self.now))
        {
            Ok(()) => Next::Write(write.into()),
            Err(cause) => {
                self.pause(cause);
                self.read_again()
            }
        }
    }

    /// Also returns the event that the write calls for.
    pub fn written(self, made: Write, outcome: Result<(), ApiError>) -> (Next, Option<Event>) {
        match outcome {
            Ok(()) => {
                let event = made.event();
                (self.write_succeeded(made), event)
            }
            Err(error) => (self.write_failed(&made, error), None),
        }
    }

    fn write_succeeded(mut self, made: Write) -> Next {
        match made.action {
            Action::DryRun(step) => return self.confirm(Action::WriteMeasurements(step), made.on),
            Action::WriteMeasurements(step) => self.memory.just_begun = Some(step.record),
            Action::MarkApplied { record, .. } => {
                self.memory.pause = None;
                self.memory.steps.record(
                    &Key::Rollout,
                    Content::of(&json!(record.plan)),
                    self.now.instant,
                );
            }
            Action::WriteNodeVersion(_)
            | Action::RestoreNodeVersion(_)
            | Action::RestoreMeasurements { .. }
            | Action::Fence(_) => {}
        }
        self.read_again()
    }

    fn write_failed(mut self, made: &Write, error: ApiError) -> Next {
        if !made.is_dry_run() {
            let object = made.object();
            self.memory
                .late_write(object)
                .failed(made.on.resource_version(object), &error);
        }
        if error.is_race() {
            return self.read_again();
        }
        match made.action {
            // The step cannot go on. During the pause, what was written of it is taken back.
            Action::DryRun(_)
            | Action::WriteMeasurements(_)
            | Action::WriteNodeVersion(_)
            | Action::Fence(Object::JoinConfig) => {
                self.pause(error.into());
                self.read_again()
            }
            Action::Fence(Object::NodeVersion) => {
                let message = format!(
                    "a half-written step cannot be undone until NodeVersion has been changed, since a write to it may \
                     still land: {}",
                    error.message
                );
                self.report_and_retry(ApiError { message, ..error })
            }
            // These end a step, and there is no other way to end it.
            Action::MarkApplied { .. }
            | Action::RestoreNodeVersion(_)
            | Action::RestoreMeasurements { .. } => self.report_and_retry(error),
        }
    }

    fn confirm(&self, action: Action, on: LiveObjects) -> Next {
        Next::ReadInputs(Confirmation::of_step(Write { action, on }, self.cluster).into())
    }

    fn read_again(&mut self) -> Next {
        if !self.is_ours() {
            self.memory.forget_writes();
            return Next::End {
                effects: Box::default(),
                error: None,
            };
        }
        self.memory.reads_so_far += 1;
        if self.memory.reads_so_far > MOST_READS {
            let error = ApiError::without_status(
                "join-config and NodeVersion keep changing while they are written",
            );
            // During the pause, the next reconcile undoes a half-written step and says why.
            self.pause(error.clone().into());
            return retry_without_a_status(error);
        }
        Next::ReadConstellation
    }

    /// A step whose rollout was deleted is undone by whichever operator finds it.
    fn is_ours(&self) -> bool {
        match self.cluster.constellation.rollouts.get(ROLLOUT_NAME) {
            Some(rollout) => rollout.meta.in_shard,
            None => self
                .cluster
                .constellation
                .join
                .as_ref()
                .is_some_and(JoinConfig::has_step_in_flight),
        }
    }

    /// The assessment, in which a step is due only if this operator may write now.
    fn assess(&self, join: Option<&JoinConfig>, live: &LiveObjects) -> Assessment {
        let mut assessment = assess(self.cluster, join, live.node_version.as_ref());
        if !matches!(assessment.phase, Phase::StepDue(_)) {
            return assessment;
        }
        if let Some(pause) = self.running_pause() {
            assessment.phase = Phase::NotReady(pause.cause.clone());
        } else if self.repeat_waits_until(&assessment).is_some() {
            assessment.phase = Phase::NotReady(Reason::ClusterChanged.because("something keeps putting back NodeVersion and join-config, with its annotations. The step is repeated after a growing pause"));
        } else if !self
            .cluster
            .watches
            .are_current(inputs::watches(self.cluster))
        {
            assessment.phase = Phase::NotReady(watches::not_current());
        }
        assessment
    }

    /// A step that has not written NodeVersion yet goes on only if the same step would be due on a
    /// cluster where it had never been begun. Otherwise it is taken back.
    fn next_write_of_step_in_flight(
        &self,
        record: Record,
        join: &JoinConfig,
        live: &LiveObjects,
    ) -> Result<Action, Failure> {
        if live
            .node_version
            .as_ref()
            .is_some_and(|node_version| node_version.has_exactly(&record.plan.to))
        {
            if record.is_endless() {
                return Ok(Action::RestoreNodeVersion(record));
            }
            return Ok(Action::MarkApplied {
                config: recovery::completed(&record, join)?,
                record,
            });
        }
        let without_the_step = recovery::undone(&record, join, live.node_version.as_ref())?;
        let why = match self.assess(Some(&without_the_step), live).phase {
            Phase::StepDue(due)
                if due.is_recorded_in(&record) && recovery::is_in_place(&record, join) =>
            {
                return Ok(Action::WriteNodeVersion(record));
            }
            Phase::StepDue(_) | Phase::Deployed { .. } => {
                "the step is no longer the one that is wanted".into()
            }
            Phase::NotReady(failure) => failure.to_string(),
        };
        Ok(Action::RestoreMeasurements {
            config: without_the_step.config,
            why,
        })
    }

    fn repeat_waits_until(&self, assessment: &Assessment) -> Option<Instant> {
        let content = Content::of(&json!(assessment.plan.as_ref()?));
        self.memory
            .steps
            .paused_until(&Key::Rollout, content, self.now.instant)
    }

    fn running_pause(&self) -> Option<&Pause> {
        self.memory
            .pause
            .as_ref()
            .filter(|pause| self.now.instant < pause.until)
    }

    fn pause(&mut self, cause: Failure) {
        let failures = self
            .memory
            .pause
            .as_ref()
            .map_or(0, |earlier| earlier.failures)
            .saturating_add(1);
        let until = self.now.instant + timing::STEP_RETRY.after(failures);
        self.memory.pause = Some(Pause {
            until,
            failures,
            cause,
        });
    }

    fn report(&self, mut assessment: Assessment, live: &LiveObjects) -> Next {
        if let (Phase::NotReady(failure), Some(node_version)) =
            (&mut assessment.phase, &live.node_version)
        {
            mention_revocation(self.cluster, node_version, failure);
        }
        let upgrade = match &live.node_version {
            Some(node_version) if self.cluster.watches.is_current(Watch::NODES) => {
                status::upgrade(node_version, &self.cluster.nodes.images())
            }
            _ => Upgrade::Unknown,
        };
        Next::End {
            effects: self.status_effects(assessment, &upgrade).into(),
            error: None,
        }
    }

    fn report_and_retry(&self, error: ApiError) -> Next {
        Next::End {
            effects: self
                .status_effects(Failure::from(error.clone()).into(), &Upgrade::Unknown)
                .into(),
            error: Some(error),
        }
    }

    fn status_effects(&self, assessment: Assessment, upgrade: &Upgrade) -> Effects {
        let repeat_at = self.repeat_waits_until(&assessment);
        let mut effects = status::effects(self.cluster, assessment, upgrade, self.now);
        if let Some(time) = repeat_at {
            effects.wake_by(time);
        }
        if let Some(pause) = self.running_pause() {
            effects.wake_by(pause.until);
        }
        effects
    }
}

fn write(action: Action, on: LiveObjects) -> Next {
    Next::Write(Box::new(Write { action, on }))
}

fn retry_without_a_status(error: ApiError) -> Next {
    Next::End {
        effects: Box::default(),
        error: Some(error),
    }
}
