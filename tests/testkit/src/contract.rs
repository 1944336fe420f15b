//! Watches our three kinds, and holds every version of every object against the status contract.

use std::collections::HashMap;

use serde_json::Value;

use crate::cluster::{Api, IMAGES, REPOSITORIES, ROLLOUTS, condition};
use crate::history::{History, Version};

const PASSING: &[&str] = &[
    "Progressing",
    "RepositoryNotFound",
    "RepositoryUnavailable",
    "ParentNotReady",
    "ImageNotReady",
    "UpgradeInProgress",
    "JoinServiceOutdated",
    "ClusterUnavailable",
    "RollingOut",
    "OutsideWindow",
];

/// Fails the test when it is dropped, if any version broke the contract.
pub struct Contract(History);

impl Contract {
    pub fn watch(api: &Api) -> Self {
        Self(History::watch(api, &[IMAGES, REPOSITORIES, ROLLOUTS]))
    }

    /// Every version that was seen of the objects whose names start like this.
    pub fn history(&self, name: &str) -> Vec<Value> {
        let objects = self.0.all().into_iter().map(|version| version.object);
        objects
            .filter(|object| {
                object["metadata"]["name"]
                    .as_str()
                    .unwrap()
                    .starts_with(name)
            })
            .collect()
    }
}

/// `asked` is the spec that the object had at the generation that its status is about, if that was
/// seen.
fn breach(object: &Value, asked: Option<&Value>) -> Option<&'static str> {
    let status = &object["status"];
    let Some(conditions) = status["conditions"]
        .as_array()
        .filter(|all| !all.is_empty())
    else {
        return (status["observedGeneration"] != -1)
            .then_some("a new object has not observed generation -1");
    };
    // This is the default of a rollout's status, which no operator wrote.
    if let [only] = &conditions[..]
        && only["reason"] == "AwaitingOperator"
    {
        return (status["observedGeneration"] != -1)
            .then_some("a written status awaits the operator");
    }
    let is_true = |kind| condition(object, kind)["status"] == "True";
    let ready = is_true("Ready");
    let passing = PASSING
        .iter()
        .any(|reason| condition(object, "Ready")["reason"] == *reason);
    let image = object["kind"] == "NodeImage";
    let resolved = &status["resolved"];
    let pinned = asked
        .and_then(|spec| spec["image"].as_str())
        .filter(|image| ready && image.starts_with('v'));
    let rules = [
        (
            conditions
                .iter()
                .all(|entry| entry["observedGeneration"] == status["observedGeneration"]),
            "a condition lags its status",
        ),
        (
            status["observedGeneration"].as_i64() <= object["metadata"]["generation"].as_i64(),
            "the status is ahead of the spec",
        ),
        (
            is_true("Reconciling") == (!ready && passing),
            "Reconciling does not go with the reason",
        ),
        (
            is_true("Stalled") == (!ready && !passing),
            "Stalled does not go with the reason",
        ),
        (
            !image || resolved.is_object() == ready,
            "resolved is not present exactly when Ready",
        ),
        (
            !image
                || (status["basis"].is_object() == ready
                    && condition(object, "Fresh").is_object() == ready),
            "basis or Fresh is out of step",
        ),
        (
            pinned.is_none_or(|image| resolved["version"] == image),
            "the result was made for another generation",
        ),
    ];
    rules
        .into_iter()
        .find(|(holds, _)| !holds)
        .map(|(_, breach)| breach)
}

/// Compares a status with the last one that was seen before it.
fn breach_in_time(old: &Value, new: &Version) -> Option<&'static str> {
    let status = &new.object["status"];
    if status["observedGeneration"].as_i64() < old["status"]["observedGeneration"].as_i64() {
        return Some("observedGeneration went back");
    }
    // In a gap, a condition may have changed and changed back.
    if new.gap.is_some() {
        return None;
    }
    let restamped = |entry: &Value| {
        let before = condition(old, entry["type"].as_str().unwrap());
        before["status"] == entry["status"]
            && before["lastTransitionTime"] != entry["lastTransitionTime"]
    };
    if status["conditions"].as_array()?.iter().any(restamped) {
        return Some("a condition has a new time but no transition");
    }
    None
}

impl Drop for Contract {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        let versions = self.0.all();
        let mut specs = HashMap::new();
        let mut last = HashMap::new();
        for version in &versions {
            let object = &version.object;
            let uid = &object["metadata"]["uid"];
            specs.insert((uid, &object["metadata"]["generation"]), &object["spec"]);
            let asked = specs.get(&(uid, &object["status"]["observedGeneration"]));
            let old = last.insert(uid, object);
            let breach = breach(object, asked.copied()).or_else(|| breach_in_time(old?, version));
            // The cause comes last, because a log that is cut keeps its end.
            if let Some(breach) = breach {
                panic!("{object:#}\nThis version breaks the status contract: {breach}");
            }
        }
    }
}
