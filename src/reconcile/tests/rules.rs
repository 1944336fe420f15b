//! What must always hold. Each check returns the rule that is broken, in words.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde_json::{Value, json};

use super::api_server::Object;
use super::repository::Repository;
use super::scene::{self, OUTPUTS, Scene, VERSIONS, condition};
use crate::api::{NodeImageStatus, Resolved};
use crate::reconcile::time::Now;
use crate::reconcile::watch::Watch;

pub type Checked = Result<(), String>;

fn require(holds: bool, otherwise: &str) -> Checked {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

/// For each status that is stored.
pub fn check_status(watch: Watch, old: &Object, new: &Object, now: Now) -> Checked {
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
    match watch {
        Watch::IMAGES => check_image_status(&new.value),
        Watch::ROLLOUTS => check_deadline(&old.value["status"], status, now),
        _ => Ok(()),
    }
}

fn check_image_status(image: &Value) -> Checked {
    let status = &image["status"];
    let result = &status["resolved"];
    require(
        result.is_object() == (condition(status, "Ready")["status"] == "True"),
        "Ready and the result disagree",
    )?;
    let Some(version) = result["version"].as_str() else {
        return Ok(());
    };
    require(
        image["spec"]["track"].is_object() || image["spec"]["image"] == version,
        "the result is for another image than the spec names",
    )?;
    let is_whole = result["reference"] == scene::reference(version)
        && result["measurements"] == scene::registers(version);
    require(is_whole, "the result mixes two images")
}

fn check_deadline(old: &Value, new: &Value, now: Now) -> Checked {
    let before = &old["lastProgress"];
    let after = &new["lastProgress"];
    if before["image"] == after["image"] && before["upToDate"] == after["upToDate"] {
        require(
            before["time"] == after["time"],
            "the deadline began anew though no node moved",
        )?;
    }
    require(
        condition(new, "Ready")["reason"] != "ProgressDeadlineExceeded" || is_overdue(new, now),
        "the deadline was reported before it ran out",
    )
}

fn is_overdue(status: &Value, now: Now) -> bool {
    let Some(last_progress) = status["lastProgress"]["time"].as_str() else {
        return false;
    };
    last_progress.parse::<Timestamp>().unwrap() + scene::PROGRESS_DEADLINE <= now.date
}

/// Once the operator has come to rest while no node moved.
pub fn check_standstill(truth: Scene, now: Now) -> Checked {
    let Some(rollout) = truth.present(Watch::ROLLOUTS) else {
        return Ok(());
    };
    let is_waiting = ["RollingOut", "UpgradeInProgress"].contains(&settled_reason(rollout)?);
    let has_a_deadline = rollout["spec"]["progressDeadline"].is_string();
    let has_just_moved =
        rollout["status"]["lastProgress"].is_object() && !is_overdue(&rollout["status"], now);
    require(
        !(is_waiting && has_a_deadline) || has_just_moved,
        "an upgrade stands still, and the rollout does not say so",
    )
}

/// What a history has held and revoked so far.
#[derive(Default)]
pub struct Past {
    pub ever_revoked: BTreeSet<&'static str>,
    held: BTreeSet<String>,
}

impl Past {
    /// For each status that is stored.
    pub fn check_and_record(&mut self, object: &Object) -> Checked {
        let Some(version) = object.value["status"]["resolved"]["version"].as_str() else {
            return Ok(());
        };
        if object.value["spec"]["track"].is_object() {
            let mut above = self.held.iter().filter(|held| held.as_str() > version);
            require(
                above.all(|held| self.ever_revoked.contains(held.as_str())),
                "a range fell back to an older version",
            )?;
        }
        self.held.insert(version.into());
        Ok(())
    }
}

fn is_foreign(config_map: &Value) -> bool {
    config_map["metadata"]["ownerReferences"].is_null()
}

fn output_of(version: &str) -> Value {
    json!({
        "IMAGE": format!("ref/-/stream/stable/{version}"),
        "MEASUREMENTS": scene::registers(version).to_string(),
        "REFERENCE": scene::reference(version),
        "VERSION": version,
    })
}

/// After each write to the output. `old` is the ConfigMap as it was before.
pub fn check_output_write(old: Option<&Object>, truth: Scene) -> Checked {
    require(
        !old.is_some_and(|old| is_foreign(&old.value)),
        "somebody else's ConfigMap was touched",
    )?;
    let Some(new) = truth.present(OUTPUTS) else {
        return Ok(());
    };
    require(
        VERSIONS
            .iter()
            .any(|version| new["data"] == output_of(version)),
        "the output was not written whole",
    )
}

/// For the moment at which the operator resolves to put a version into the output.
pub fn check_output_is_upheld(delivered: Scene, version: &str) -> Checked {
    require(
        delivered.wants_an_output()
            && delivered.asks_for(version)
            && !delivered.is_revoked(version),
        "the output was given a result that is invalid",
    )
}

/// What the operator knew when it reconciled the image.
pub struct Knowledge<'a> {
    pub delivered: Scene<'a>,
    pub stored_result: Option<Arc<Resolved>>,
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
    writes: bool,
    wakes_at: Option<Instant>,
    known: &Knowledge,
    waiting_since: &mut Option<Instant>,
) -> Checked {
    let is_invalid = known
        .stored_result
        .as_deref()
        .is_some_and(|result| !known.upholds(result));
    if !is_invalid || writes {
        *waiting_since = None;
        return Ok(());
    }
    let deadline = *waiting_since.get_or_insert(known.now.instant) + LONGEST_WITHDRAWAL;
    require(
        wakes_at.is_some_and(|time| time <= deadline),
        "a result that is no longer valid was left in place",
    )
}

pub fn check_image_decision(status: &Value, known: &Knowledge) -> Checked {
    let is_valid = |result: &Resolved| known.upholds(result);
    let status: NodeImageStatus = serde_json::from_value(status.clone()).unwrap();
    let Some(result) = status.resolved.as_deref() else {
        return require(
            !known.stored_result.as_deref().is_some_and(is_valid),
            "a result that is still valid was taken away",
        );
    };
    require(
        is_valid(result),
        "a result was written that the spec and the keys do not uphold",
    )?;
    let is_new = known.stored_result.as_deref() != Some(result);
    require(
        !(is_new && known.a_required_watch_is_down),
        "a new result was given while a watch was down",
    )
}

/// For the moment at which the operator resolves to begin a step, or to finish one that it has
/// found.
pub fn check_step_is_wanted(truth: Scene, to_version: &str) -> Checked {
    let is_wanted = truth.rollout_is_active()
        && truth.has_valid_result()
        && truth.result_version() == to_version;
    require(is_wanted, "the operator went for a step that nobody wants")?;
    require(
        truth.cluster_version() < to_version,
        "the operator went for a step that is no upgrade",
    )
}

/// For the moment at which the operator resolves to begin a step. One that has begun may go on.
pub fn check_step_may_begin(truth: Scene, now: Now) -> Checked {
    require(
        truth.window_is_open(now.date),
        "a step began outside every window",
    )
}

/// After each write to Constellation's objects. `bootloader` is the value that a person last gave
/// that key.
pub fn check_constellation(truth: Scene, bootloader: u64) -> Checked {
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
pub fn check_settled(truth: Scene, repository: &Repository, now: Now) -> Checked {
    require(
        !truth.is_in_flight(),
        "a step was neither finished nor undone",
    )?;
    check_settled_image(truth, repository)?;
    check_settled_output(truth)?;
    match truth.present(Watch::ROLLOUTS) {
        Some(rollout) => check_settled_rollout(truth, rollout, now),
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

fn check_settled_image(truth: Scene, repository: &Repository) -> Checked {
    let can_be_verified = truth
        .trusted_key()
        .is_some_and(|key| key.name == repository.signer.name);
    let mut listed = VERSIONS
        .into_iter()
        .filter(|version| *version <= repository.newest_listed.as_str());
    let on_offer = listed.rfind(|version| truth.asks_for(version) && !truth.is_revoked(version));
    let reason = settled_reason(truth.image())?;

    // A result outlives its signature in the repository, as long as the key is trusted.
    let expected: &[&str] = if truth.has_valid_result() {
        &["Verified"]
    } else if truth.is_revoked(truth.image()["spec"]["image"].as_str().unwrap_or_default()) {
        &["ImageRevoked"]
    } else if truth.tracks_a_range() && VERSIONS.iter().any(|version| truth.is_revoked(version)) {
        // Which it is depends on the versions that the range has held.
        &["ImageRevoked", "SignatureInvalid", "InvalidRepository"]
    } else if truth.trusted_key().is_none() {
        &["InvalidRepository"]
    } else if can_be_verified {
        &["Verified"]
    } else {
        &["SignatureInvalid"]
    };
    require(
        expected.contains(&reason),
        &format!("the image settled as {reason}, not as {expected:?}"),
    )?;
    if can_be_verified && truth.tracks_a_range() {
        require(
            truth.result_version() >= on_offer.unwrap_or_default(),
            "a range settled below the newest version",
        )?;
    }
    require(
        reason != "Verified" || truth.has_valid_result(),
        "the image settled with a result that is invalid",
    )
}

fn check_settled_output(truth: Scene) -> Checked {
    let config_map = truth.present(OUTPUTS);
    let is_due = truth.wants_an_output() && truth.has_valid_result();
    let is_taken = config_map.is_some_and(is_foreign);
    let says_written = condition(&truth.image()["status"], "OutputWritten")["status"] == "True";
    require(
        says_written == (is_due && !is_taken),
        "the output settled with a condition that is wrong",
    )?;
    if is_taken {
        return Ok(());
    }
    let expected = is_due.then(|| output_of(truth.result_version()));
    require(
        config_map.map(|config_map| &config_map["data"]) == expected.as_ref(),
        "the output settled on something other than the result",
    )
}

fn check_settled_rollout(truth: Scene, rollout: &Value, now: Now) -> Checked {
    let runs_a_revoked_image = truth.is_revoked(truth.cluster_version());
    let expected: &[&str] = if !truth.has_valid_result() {
        if runs_a_revoked_image {
            &["ImageRevoked"]
        } else {
            &["ImageRefused", "ImageNotReady"]
        }
    } else if truth.cluster_version() == truth.result_version() {
        &["Deployed"]
    } else if truth.cluster_version() > truth.result_version() {
        if runs_a_revoked_image {
            &["ImageRevoked"]
        } else {
            &["ClusterAhead"]
        }
    } else if was_taken_back_by_hand(truth, rollout) {
        &["ClusterChanged"]
    } else if !truth.rollout_is_active() {
        &["Suspended"]
    } else if !truth.window_is_open(now.date) {
        &["OutsideWindow"]
    } else {
        return Err("a step that is due was never taken".into());
    };
    let reason = settled_reason(rollout)?;
    require(
        expected.contains(&reason),
        &format!("the rollout settled as {reason}, not as {expected:?}"),
    )
}

fn was_taken_back_by_hand(truth: Scene, rollout: &Value) -> bool {
    let annotations = &truth.0[&Watch::JOIN_CONFIG].value["metadata"]["annotations"];
    let Some(record) = annotations["nodeimage.dev/applied"].as_str() else {
        return false;
    };
    let record: Value = serde_json::from_str(record).unwrap();
    record["rolloutUid"] == rollout["metadata"]["uid"]
        && record["plan"]["to"]["version"] == truth.result_version()
}
