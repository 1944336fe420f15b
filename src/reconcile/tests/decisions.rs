//! What must hold at the moment when an operator decides on a write.

use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::Value;

use super::api_server::Id;
use super::environment::Environment;
use super::rules::{Checked, require};
use super::scene::{REPOSITORY, ROLLOUT, WORKERS, condition, output_of};
use super::view::{Validity, View};
use crate::api::NodeImageStatus;
use crate::reconcile::time::Now;
use crate::reconcile::watch::Watch;

/// Each of a few edits in a row may start a grace period anew.
const LONGEST_WITHDRAWAL: Duration = Duration::from_secs(15);

/// What an operator knows of one of its images.
pub struct Knowledge<'a> {
    pub image: Id,
    pub delivered: View<'a>,
    /// As it was last delivered or written.
    pub status: NodeImageStatus,
    pub a_required_watch_is_down: bool,
    pub now: Now,
}

impl Knowledge<'_> {
    /// Of the stored result, if there is one.
    fn validity(&self) -> Option<Validity> {
        self.status.resolved.as_ref()?;
        Some(self.delivered.validity(self.image, &self.status))
    }

    /// Invariant 9. What has not been listed speaks against no result. An edit that cannot be held
    /// against it does, and so do the keys in the repository's status.
    fn must_keep_the_result(&self) -> bool {
        let is_edited = self.delivered.get(self.image)["metadata"]["generation"]
            != self.status.observed_generation;
        match self.validity() {
            Some(Validity::Valid) => true,
            Some(Validity::Unknown) => !is_edited && !self.recorded_keys_may_refuse_it(),
            Some(Validity::Invalid) | None => false,
        }
    }

    fn recorded_keys_may_refuse_it(&self) -> bool {
        let delivered = self.delivered;
        if !delivered.names_the_secret() || !delivered.unlisted.contains(&Watch::SECRETS) {
            return false;
        }
        let recorded = &delivered.get(REPOSITORY)["status"]["signingIntents"][0]["keys"][0];
        let signer = self
            .status
            .resolved
            .as_ref()
            .and_then(|result| result.trust.signer.as_deref());
        let has_other_terms = delivered.requires_the_log()
            || delivered.table_key().is_some()
            || self
                .status
                .basis
                .as_ref()
                .is_some_and(|basis| basis.table_signer.is_some())
            || !delivered.spec(self.image)["parentRefs"].is_null();
        recorded.as_str() != signer || has_other_terms
    }
}

/// After each reconcile of an image. `waiting_since` carries over from one to the next.
pub fn check_withdrawal(
    writes: bool,
    wakes_at: Option<Instant>,
    known: &Knowledge,
    waiting_since: &mut Option<Instant>,
) -> Checked {
    if writes || known.validity() != Some(Validity::Invalid) {
        *waiting_since = None;
        return Ok(());
    }
    let deadline = *waiting_since.get_or_insert(known.now.instant) + LONGEST_WITHDRAWAL;
    require(
        wakes_at.is_some_and(|time| time <= deadline),
        "a result that is no longer valid was left in place",
    )
}

pub fn check_image_status(status: &Value, known: &Knowledge) -> Checked {
    let new = NodeImageStatus::deserialize(status).unwrap();
    if new.resolved.is_none() {
        return require(
            !known.must_keep_the_result(),
            "a result was taken away that nothing speaks against",
        );
    }
    let validity = known.delivered.validity(known.image, &new);
    require(
        validity != Validity::Invalid,
        "a result was written that the spec and the keys do not uphold",
    )?;
    let is_new = known.status.resolved != new.resolved;
    require(
        !is_new || (validity == Validity::Valid && !known.a_required_watch_is_down),
        "a new result was given while a watch was down",
    )
}

pub fn check_output_values(values: &Value, known: &Knowledge) -> Checked {
    let is_the_result = known
        .status
        .resolved
        .as_ref()
        .is_some_and(|result| values["VERSION"] == result.version);
    require(
        is_the_result
            && known.validity() == Some(Validity::Valid)
            && known.delivered.wants_an_output(known.image),
        "the output was given a result that is not valid",
    )
}

/// Invariant 9, for the operator whose image has the output.
pub fn check_removal(known: &Knowledge) -> Checked {
    let delivered = known.delivered;
    let image = delivered.get(known.image);
    let output = delivered.get(output_of(known.image));
    let is_refused = known
        .status
        .conditions
        .iter()
        .any(|condition| condition.kind == "Stalled");
    let is_revoked = |version: &Value| {
        version
            .as_str()
            .is_some_and(|version| delivered.is_revoked(version))
    };
    if !delivered.wants_an_output(known.image)
        || delivered.has_a_later_field(known.image)
        || is_refused
    {
        return Ok(());
    }

    let has_a_parent = !image["spec"]["parentRefs"].is_null();
    require(
        has_a_parent || !known.must_keep_the_result(),
        "an output was removed that nothing speaks against",
    )?;
    let is_restored = !output.is_null()
        && output["metadata"]["ownerReferences"].is_null()
        && known.status.resolved.is_none()
        && known.status.withdrawn.is_none();
    require(
        !is_restored || has_a_parent || is_revoked(&output["data"]["VERSION"]),
        "a restored output was removed before its image had a verdict",
    )?;
    let is_unreadable = image["status"]["resolved"]["measurements"]["rtmr1"].is_object()
        && condition(&image["status"], "Ready")["status"] == "True"
        && known
            .status
            .conditions
            .first()
            .is_some_and(|ready| ready.status == "True")
        && known.status.resolved.is_none();
    require(
        !is_unreadable || is_revoked(&image["status"]["resolved"]["version"]),
        "the output of a result that cannot be read was removed",
    )
}

/// For a step that begins, or one that the operator has found and goes on with.
pub fn check_step_is_wanted(env: &Environment, to: &str) -> Checked {
    let truth = env.truth();
    let is_wanted = truth.rollout_is_active()
        && !truth.has_a_later_field(ROLLOUT)
        && truth.has_valid_result(WORKERS)
        && truth.result_version(WORKERS) == to;
    require(is_wanted, "the operator went for a step that nobody wants")?;
    require(
        truth.attestation_config()["measurements"]["9"].is_null(),
        "the operator went for an image that does not fit the cluster",
    )?;

    let applied = truth.applied();
    require(
        !applied["configBefore"].is_object(),
        "the operator went for a step without knowing the last one",
    )?;
    if truth.cluster_version() < to {
        return Ok(());
    }
    require(
        truth.forces(to),
        "the operator went for a step that is no upgrade",
    )?;
    let is_spent = applied["rolloutUid"] == truth.get(ROLLOUT)["metadata"]["uid"]
        && applied["force"] == truth.spec(ROLLOUT)["force"]
        && applied["forceGeneration"].as_u64() >= Some(env.past.force_set_in);
    require(!is_spent, "a force was used twice")
}

/// One that has begun may go on outside the windows.
pub fn check_step_may_begin(env: &Environment, to: &str) -> Checked {
    let truth = env.truth();
    require(
        truth.window_is_open(env.now.date) || truth.forces(to),
        "a step began outside every window",
    )?;
    check_step_is_wanted(env, to)
}
