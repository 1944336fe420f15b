//! What must hold once the faults have stopped and all has come to rest.

use serde_json::Value;

use super::api_server::Id;
use super::repository::Repository;
use super::rules::{Checked, is_foreign, is_overdue, require, values_of};
use super::scene::{BASE, EDGE, ROLLOUT, VERSIONS, WORKERS, condition, output_of};
use super::view::View;
use crate::reconcile::time::Now;

pub fn check(truth: View, repository: &Repository, now: Now) -> Checked {
    require(
        !truth.is_in_flight(),
        "a step was neither finished nor undone",
    )?;
    for image in [BASE, WORKERS, EDGE] {
        if truth.has(image) {
            check_image(truth, image, repository)
                .map_err(|broken| format!("{}: {broken}", image.1))?;
        }
        check_output(truth, image).map_err(|broken| format!("{}: {broken}", image.1))?;
    }
    if truth.has(ROLLOUT) {
        check_rollout(truth, truth.get(ROLLOUT), now)?;
    }
    Ok(())
}

/// Why the repository gives no result that is not revoked, if it does not.
fn refusal(truth: View, repository: &Repository) -> Option<&'static str> {
    let Some(key) = truth.trusted_key() else {
        return Some("InvalidRepository");
    };
    if key.name != repository.signer.name
        || truth
            .table_key()
            .is_some_and(|key| key.name != repository.table_signer.name)
    {
        return Some("SignatureInvalid");
    }
    (truth.requires_the_log() && !repository.is_logged).then_some("NotLogged")
}

fn check_image(truth: View, image: Id, repository: &Repository) -> Checked {
    let refusal = refusal(truth, repository);
    let lacks_its_parent = image == WORKERS && truth.has_a_parent_without_a_result();
    let reason = settled_reason(truth.get(image))?;
    // A result outlives its signature in the repository, as long as the key is trusted.
    let expected = if truth.has_valid_result(image) {
        vec!["Verified"]
    } else if lacks_its_parent {
        vec!["ParentNotReady"]
    } else if truth.is_revoked(truth.spec(image)["image"].as_str().unwrap_or_default()) {
        vec!["ImageRevoked"]
    } else if truth.tracks_a_range(image)
        && VERSIONS.iter().any(|version| truth.is_revoked(version))
    {
        // Which it is depends on the versions that the range has held.
        vec!["ImageRevoked", refusal.unwrap_or("ImageRevoked")]
    } else {
        vec![refusal.unwrap_or("Verified")]
    };
    require(
        expected.contains(&reason),
        &format!("the image settled as {reason}, not as {expected:?}"),
    )?;

    if refusal.is_none() && !lacks_its_parent && truth.tracks_a_range(image) {
        let mut listed = VERSIONS
            .into_iter()
            .filter(|version| *version <= repository.newest_listed.as_str());
        let on_offer = listed.rfind(|version| !truth.is_revoked(version));
        require(
            truth.result_version(image) >= on_offer.unwrap_or_default(),
            "a range settled below the newest version",
        )?;
    }
    require(
        reason != "Verified" || truth.has_valid_result(image),
        "the image settled with a result that is not valid",
    )
}

fn check_output(truth: View, image: Id) -> Checked {
    let config_map = truth.get(output_of(image));
    let status = &truth.get(image)["status"];
    let is_due = truth.wants_an_output(image) && truth.has_valid_result(image);
    let is_taken = !config_map.is_null() && is_foreign(config_map);
    let says_written = condition(status, "OutputWritten")["status"] == "True";
    require(
        says_written == (is_due && !is_taken),
        "the output settled with a condition that is wrong",
    )?;

    // One that a restore has brought back stays until an image that names it has a verdict.
    let has_no_verdict = status["withdrawn"].is_null()
        && condition(status, "Reconciling").is_object()
        && !truth.has_a_parent_without_a_result();
    let is_waiting = config_map["metadata"]["ownerReferences"].is_null()
        && (!truth.wants_an_output(image) || has_no_verdict);
    if is_taken || is_waiting {
        return Ok(());
    }
    let expected = if is_due {
        values_of(truth.result_version(image))
    } else {
        Value::Null
    };
    require(
        config_map["data"] == expected,
        "the output settled on something other than the result",
    )
}

/// Once the operator has come to rest while no node moved.
pub fn check_standstill(truth: View, now: Now) -> Checked {
    let rollout = truth.get(ROLLOUT);
    if rollout.is_null() {
        return Ok(());
    }
    let is_waiting = ["RollingOut", "UpgradeInProgress"].contains(&settled_reason(rollout)?);
    let has_a_deadline = rollout["spec"]["progressDeadline"].is_string();
    let has_just_moved =
        rollout["status"]["lastProgress"].is_object() && !is_overdue(&rollout["status"], now);
    require(
        !(is_waiting && has_a_deadline) || has_just_moved,
        "an upgrade stands still, and the rollout does not say so",
    )
}

fn settled_reason(object: &Value) -> Result<&str, String> {
    let status = &object["status"];
    require(
        status["observedGeneration"] == object["metadata"]["generation"],
        "an edit never got a verdict",
    )?;
    Ok(condition(status, "Ready")["reason"].as_str().unwrap())
}

fn check_rollout(truth: View, rollout: &Value, now: Now) -> Checked {
    let runs_a_revoked_image = truth.is_revoked(truth.cluster_version());
    let expected: &[&str] = if truth.has_a_parent_without_a_result() {
        &["ImageNotReady"]
    } else if !truth.has_valid_result(WORKERS) {
        if runs_a_revoked_image {
            &["ImageRevoked"]
        } else {
            &["ImageRefused", "ImageNotReady"]
        }
    } else if truth.cluster_version() == truth.result_version(WORKERS) {
        &["Deployed"]
    } else if truth.cluster_version() > truth.result_version(WORKERS) {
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

fn was_taken_back_by_hand(truth: View, rollout: &Value) -> bool {
    let record = truth.applied();
    record["rolloutUid"] == rollout["metadata"]["uid"]
        && record["plan"]["to"]["version"] == truth.result_version(WORKERS)
}
