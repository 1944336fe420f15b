//! The objects that keep Constellation's node operator from finishing an upgrade.
//!
//! It launches one machine at a time and tracks that with a PendingNode. Once the machine has
//! joined, an outdated node is drained under a NodeMaintenance and deleted. Both objects have the
//! name of their node.

use std::fmt;

use serde::Deserialize;
use serde_json::Value;

use crate::format::text::listed;

/// What the status of `NodeVersion` says that the node operator is waiting for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Holdup {
    KubernetesUpgrade,
    /// A machine that is on its way in or out.
    PendingNode(String),
    /// A machine that joined with another image than the wanted one. The node operator never clears
    /// its PendingNode.
    StrandedPendingNode(String),
    Draining(String),
    /// Nodes whose image the cloud did not tell.
    UnknownImage(String),
    /// Nodes are outdated, and none is being replaced.
    NothingLaunched,
    UnreadableStatus,
}

/// The status of `NodeVersion`, as far as it is read.
#[derive(Deserialize, Default)]
#[serde(default)]
pub struct NodeVersionStatus {
    #[serde(rename = "activeclusterversionupgrade")]
    pub is_upgrading_kubernetes: bool,
    conditions: Vec<Condition>,
    outdated: Vec<ObjectRef>,
    pending: Vec<ObjectRef>,
    donors: Vec<ObjectRef>,
    obsolete: Vec<ObjectRef>,
    invalid: Vec<ObjectRef>,
}

#[derive(Deserialize)]
struct Condition {
    #[serde(rename = "type")]
    kind: String,
    status: String,
}

#[derive(Deserialize, Default, PartialEq)]
#[serde(default)]
struct ObjectRef {
    name: String,
}

impl NodeVersionStatus {
    /// `None` if it cannot be read. One that is absent is empty.
    pub fn read(status: &Value) -> Option<Self> {
        if status.is_null() {
            return Some(Self::default());
        }
        Self::deserialize(status).ok()
    }

    pub fn is_outdated(&self) -> bool {
        self.conditions
            .iter()
            .any(|condition| condition.kind == "Outdated" && condition.status == "True")
    }

    pub fn holdups(&self) -> Vec<Holdup> {
        let mut holdups = Vec::new();
        for pending in &self.pending {
            if self.outdated.contains(pending) {
                holdups.push(Holdup::StrandedPendingNode(pending.name.clone()));
            } else {
                holdups.push(Holdup::PendingNode(pending.name.clone()));
            }
        }
        for leaving in self.donors.iter().chain(&self.obsolete) {
            holdups.push(Holdup::Draining(leaving.name.clone()));
        }
        if holdups.is_empty() && !self.outdated.is_empty() {
            holdups.push(Holdup::NothingLaunched);
        }
        if !self.invalid.is_empty() {
            let names = self.invalid.iter().map(|node| &node.name);
            holdups.push(Holdup::UnknownImage(listed(names)));
        }
        if self.is_upgrading_kubernetes {
            holdups.push(Holdup::KubernetesUpgrade);
        }
        holdups
    }
}

impl fmt::Display for Holdup {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::UnreadableStatus => write!(f, "the status of NodeVersion cannot be read"),
            Self::KubernetesUpgrade => write!(f, "Kubernetes itself is being upgraded"),
            Self::PendingNode(name) => write!(
                f,
                "the PendingNode {name} is waiting for its machine to join or leave"
            ),
            Self::StrandedPendingNode(name) => write!(
                f,
                "the PendingNode {name} blocks every replacement, since its node joined with another image \
                 (kubectl delete pendingnode {name})"
            ),
            Self::Draining(name) => write!(
                f,
                "the Node {name} is to be drained under the NodeMaintenance {name}"
            ),
            Self::UnknownImage(names) => write!(
                f,
                "the node operator cannot tell the image of the Nodes {names}"
            ),
            Self::NothingLaunched => write!(
                f,
                "no new machine is launched yet (kubectl describe scalinggroups)"
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_list_of_the_status_gives_its_holdup() {
        let named = |name: &str| json!([{"name": name}]);
        for (status, holdups) in [
            (json!(null), vec![]),
            (json!({"upToDate": named("a")}), vec![]),
            (
                json!({"outdated": named("a")}),
                vec![Holdup::NothingLaunched],
            ),
            (
                json!({"outdated": named("a"), "pending": named("b")}),
                vec![Holdup::PendingNode("b".into())],
            ),
            (
                json!({"outdated": named("a"), "pending": named("a")}),
                vec![Holdup::StrandedPendingNode("a".into())],
            ),
            (
                json!({"obsolete": named("a")}),
                vec![Holdup::Draining("a".into())],
            ),
            (
                json!({"invalid": named("a")}),
                vec![Holdup::UnknownImage("a".into())],
            ),
            (
                json!({"activeclusterversionupgrade": true}),
                vec![Holdup::KubernetesUpgrade],
            ),
        ] {
            assert_eq!(
                NodeVersionStatus::read(&status).unwrap().holdups(),
                holdups,
                "{status}"
            );
        }
    }
}
