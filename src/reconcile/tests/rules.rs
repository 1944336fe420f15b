//! What must always hold. Each check returns the rule that is broken, in words.

use std::time::{Duration, Instant};

use serde_json::Value;

use super::api_server::Object;
use super::repository::Repository;
use super::scene::{self, Scene, condition};
use crate::api::Resolved;
use crate::reconcile::effects::{Effects, Status};
use crate::reconcile::time::Now;
use crate::reconcile::watches::Watch;

pub type Verdict = Result<(), String>;

fn require(holds: bool, otherwise: &str) -> Verdict {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

/// For each status that is stored.
pub fn check_status(watch: Watch, old: &Object, new: &Object) -> Verdict {
    let status = &new.value["status"];
    require(
        *status != old.value["status"],
        "a status was written that says nothing new",
    )?;
    require(
        status["observedGeneration"] == new.value["metadata"]["generation"],
        "observedGeneration stayed behind",
    )?;
    let stalled = &condition(status, "Stalled")["reason"];
    require(
        stalled != "RepositoryUnavailable" && stalled != "ClusterUnavailable",
        "an outage is shown as a refusal",
    )?;
    if watch != Watch::Images {
        return Ok(());
    }

    let result = &status["resolved"];
    require(
        result.is_object() == (condition(status, "Ready")["status"] == "True"),
        "Ready and the result disagree",
    )?;
    let Some(version) = result["version"].as_str() else {
        return Ok(());
    };
    if new.value["spec"]["track"].is_object() {
        require(
            last_version(&old.value["status"]) <= version,
            "a range fell back to an older version",
        )?;
    } else {
        require(
            new.value["spec"]["image"] == version,
            "the result is for another image than the spec names",
        )?;
    }
    let is_whole = result["reference"] == scene::reference(version)
        && result["measurements"] == scene::registers(version);
    require(is_whole, "the result mixes two images")
}

/// The version of the result, or of the one that was last withdrawn. Empty if there never was one.
fn last_version(status: &Value) -> &str {
    let image = status["resolved"]["image"]
        .as_str()
        .or(status["withdrawn"]["image"].as_str());
    image.unwrap_or_default().rsplit('/').next().unwrap()
}

/// What the operator knew when it reconciled the image.
pub struct Knowledge<'a> {
    pub delivered: Scene<'a>,
    pub stored_result: Option<&'a Resolved>,
    pub a_required_watch_is_down: bool,
    pub now: Now,
}

impl Knowledge<'_> {
    fn upholds(&self, result: &Resolved) -> bool {
        self.delivered
            .upholds(&result.version, result.trust.signer.as_ref().unwrap())
    }
}

/// Each of a few edits in a row may start a grace period anew.
const LONGEST_WITHDRAWAL: Duration = Duration::from_secs(5);

/// `waiting_since` carries over from one reconcile of the image to the next.
pub fn check_withdrawal(
    effects: &Effects,
    known: &Knowledge,
    waiting_since: &mut Option<Instant>,
) -> Verdict {
    let has_fallen = known
        .stored_result
        .is_some_and(|result| !known.upholds(result));
    if !has_fallen || effects.write.is_some() {
        *waiting_since = None;
        return Ok(());
    }
    let deadline = *waiting_since.get_or_insert(known.now.instant) + LONGEST_WITHDRAWAL;
    require(
        effects.wake_at.is_some_and(|time| time <= deadline),
        "a result that no longer stands was left in place",
    )
}

pub fn check_image_effects(effects: &Effects, known: &Knowledge) -> Verdict {
    let stands = |result: &Resolved| known.upholds(result);
    let Some(write) = &effects.write else {
        return Ok(());
    };
    let Status::Image(status) = &write.status else {
        return Err("an image was given another kind's status".into());
    };
    let Some(result) = status.resolved.as_deref() else {
        return require(
            !known.stored_result.is_some_and(stands),
            "a result that still stands was taken away",
        );
    };
    require(
        stands(result),
        "a result was written that the spec and the keys do not uphold",
    )?;
    let is_new = known.stored_result != Some(result);
    require(
        !(is_new && known.a_required_watch_is_down),
        "a new result was given while a watch was down",
    )
}

/// For the moment at which the operator resolves to begin a step, or to finish one that it has
/// found.
pub fn check_step_is_wanted(truth: Scene, to_version: &str) -> Verdict {
    let is_wanted = truth.rollout_is_active()
        && truth.has_valid_result()
        && truth.result_version() == to_version;
    require(is_wanted, "the operator went for a step that nobody wants")?;
    require(
        truth.cluster_version() < to_version,
        "the operator went for a step that is no upgrade",
    )
}

/// After each write to Constellation's objects. `bootloader` is the value that a person last gave
/// that key.
pub fn check_constellation(truth: Scene, bootloader: u64) -> Verdict {
    let config = truth.attestation_config();
    require(
        config["bootloaderVersion"] == bootloader,
        "a person's edit of join-config was lost",
    )?;
    let admits_new_nodes = config["measurements"] == scene::registers(truth.cluster_version());
    require(
        admits_new_nodes || truth.is_in_flight(),
        "new nodes are locked out, and no step is in flight",
    )
}

/// Once the faults have stopped and all has come to rest.
pub fn check_settled(truth: Scene, repository: &Repository) -> Verdict {
    require(
        !truth.is_in_flight(),
        "a step was neither finished nor undone",
    )?;
    check_settled_image(truth, repository)?;
    match truth.present(Watch::Rollouts) {
        Some(rollout) => check_settled_rollout(truth, rollout),
        None => Ok(()),
    }
}

fn settled_reason(object: &Value) -> Result<&str, String> {
    let status = &object["status"];
    require(
        status["observedGeneration"] == object["metadata"]["generation"],
        "an edit never got a verdict",
    )?;
    Ok(condition(status, "Ready")["reason"].as_str().unwrap())
}

fn check_settled_image(truth: Scene, repository: &Repository) -> Verdict {
    let can_be_verified = truth
        .trusted_key()
        .is_some_and(|key| key.name == repository.signer.name);
    if can_be_verified && truth.tracks_a_range() {
        require(
            truth.result_version() >= repository.newest_listed.as_str(),
            "a range settled below the newest version",
        )?;
    }
    // A result outlives its signature in the repository, as long as the key is trusted.
    let expected = if can_be_verified || truth.has_valid_result() {
        "Verified"
    } else if truth.trusted_key().is_none() {
        "InvalidRepository"
    } else {
        "SignatureInvalid"
    };
    let reason = settled_reason(truth.image())?;
    require(
        reason == expected,
        &format!("the image settled as {reason}, not as {expected}"),
    )?;
    require(
        reason != "Verified" || truth.has_valid_result(),
        "the image settled with a result that has fallen",
    )
}

fn check_settled_rollout(truth: Scene, rollout: &Value) -> Verdict {
    let expected: &[&str] = if !truth.has_valid_result() {
        &["ImageRefused", "ImageNotReady"]
    } else if truth.cluster_version() == truth.result_version() {
        &["Deployed"]
    } else if truth.cluster_version() > truth.result_version() {
        &["ClusterAhead"]
    } else if was_taken_back_by_hand(truth, rollout) {
        &["ClusterChanged"]
    } else if truth.rollout_is_active() {
        return Err("a step that is due was never taken".into());
    } else {
        &["Suspended"]
    };
    let reason = settled_reason(rollout)?;
    require(
        expected.contains(&reason),
        &format!("the rollout settled as {reason}, not as {expected:?}"),
    )
}

fn was_taken_back_by_hand(truth: Scene, rollout: &Value) -> bool {
    let annotations = &truth.0[&Watch::JoinConfig].value["metadata"]["annotations"];
    let Some(record) = annotations["nodeimage.dev/applied"].as_str() else {
        return false;
    };
    let record: Value = serde_json::from_str(record).unwrap();
    record["rolloutUid"] == rollout["metadata"]["uid"]
        && record["plan"]["to"]["version"] == truth.result_version()
}
