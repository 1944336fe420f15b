//! What must hold for each write that lands. Each check returns the rule that is broken, in words.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::api_server::Object;
use super::scene::{self, VERSIONS, condition};
use super::view::View;
use crate::reconcile::time::Now;
use crate::reconcile::watch::Watch;

pub type Checked = Result<(), String>;

pub fn require(holds: bool, otherwise: &str) -> Checked {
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

pub fn is_overdue(status: &Value, now: Now) -> bool {
    let Some(last_progress) = status["lastProgress"]["time"].as_str() else {
        return false;
    };
    last_progress.parse::<Timestamp>().unwrap() + scene::PROGRESS_DEADLINE <= now.date
}

/// What a history has held and revoked so far.
#[derive(Default)]
pub struct Past {
    pub ever_revoked: BTreeSet<&'static str>,
    held: BTreeSet<String>,
    /// The generation of the rollout in which its force was last edited.
    pub force_set_in: u64,
}

impl Past {
    /// A restore loses the floor, and begins the generations anew.
    pub fn forget_the_image(&mut self) {
        self.held.clear();
        self.force_set_in = 0;
    }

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

pub fn is_foreign(config_map: &Value) -> bool {
    config_map["metadata"]["labels"]["app.kubernetes.io/managed-by"].is_null()
}

pub fn values_of(version: &str) -> Value {
    json!({
        "IMAGE": format!("ref/-/stream/stable/{version}"),
        "MEASUREMENTS": scene::registers(version).to_string(),
        "REFERENCE": scene::reference(version),
        "VERSION": version,
    })
}

/// After each write to the output. `old` is the ConfigMap as it was before.
pub fn check_output_write(old: Option<&Object>, new: &Value) -> Checked {
    require(
        !old.is_some_and(|old| is_foreign(&old.value)),
        "somebody else's ConfigMap was touched",
    )?;
    if new.is_null() {
        return Ok(());
    }
    require(
        VERSIONS
            .iter()
            .any(|version| new["data"] == values_of(version)),
        "the output was not written whole",
    )
}

/// After each write to Constellation's objects. `bootloader` is the value that a person last gave
/// that key.
pub fn check_constellation(truth: View, bootloader: u64) -> Checked {
    let config = truth.attestation_config();
    require(
        config["bootloaderVersion"] == bootloader,
        "a person's edit of join-config was lost",
    )?;
    let admits_new_nodes =
        config["measurements"]["4"] == scene::registers(truth.cluster_version())["4"];
    require(
        admits_new_nodes || truth.is_in_flight(),
        "new nodes are locked out, and no step is in flight",
    )
}
