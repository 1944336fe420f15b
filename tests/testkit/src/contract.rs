//! Watches our three kinds, and holds every version of every object against the status contract.

use std::collections::HashMap;

use serde_json::Value;

use crate::cluster::{Api, IMAGES, REPOSITORIES, ROLLOUTS, condition};
use crate::history::History;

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
        let mut versions = self.0.all();
        versions.retain(|object| {
            object["metadata"]["name"]
                .as_str()
                .unwrap()
                .starts_with(name)
        });
        versions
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
    let (ready, passing) = (
        is_true("Ready"),
        PASSING
            .iter()
            .any(|reason| condition(object, "Ready")["reason"] == *reason),
    );
    let (image, resolved) = (object["kind"] == "NodeImage", &status["resolved"]);
    let pinned = asked
        .and_then(|spec| spec["image"].as_str())
        .filter(|image| ready && image.starts_with('v'));
    let rules = [
        (
            conditions
                .iter()
                .all(|own| own["observedGeneration"] == status["observedGeneration"]),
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

/// Compares a status with the one that it replaced.
fn breach_in_time(old: &Value, new: &Value) -> Option<&'static str> {
    let restamped = |own: &Value| {
        let before = condition(old, own["type"].as_str().unwrap());
        before["status"] == own["status"]
            && before["lastTransitionTime"] != own["lastTransitionTime"]
    };
    if new["status"]["observedGeneration"].as_i64() < old["status"]["observedGeneration"].as_i64() {
        return Some("observedGeneration went back");
    }
    new["status"]["conditions"]
        .as_array()?
        .iter()
        .any(restamped)
        .then_some("a condition has a new time but no transition")
}

impl Drop for Contract {
    fn drop(&mut self) {
        let (mut specs, mut last) = (HashMap::new(), HashMap::new());
        for object in self
            .history("")
            .iter()
            .filter(|_| !std::thread::panicking())
        {
            let key =
                |generation: &Value| (object["metadata"]["uid"].to_string(), generation.as_i64());
            specs.insert(
                key(&object["metadata"]["generation"]),
                object["spec"].clone(),
            );
            let old = last.insert(object["metadata"]["uid"].to_string(), object.clone());
            let breach = breach(
                object,
                specs.get(&key(&object["status"]["observedGeneration"])),
            )
            .or_else(|| breach_in_time(&old?, object));
            assert!(
                breach.is_none(),
                "{}: {object:#}",
                breach.unwrap_or_default()
            );
        }
    }
}
