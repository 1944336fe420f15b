//! The objects that keep Constellation's node operator from finishing an upgrade.
//!
//! It launches one machine at a time and tracks that with a PendingNode. Once the machine has
//! joined, an outdated node is drained under a NodeMaintenance and deleted. Both objects have the
//! name of their node.

use std::fmt;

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
}

impl Holdup {
    pub fn all_in(status: &Value) -> Vec<Self> {
        let names = |group: &str| -> Vec<&str> {
            status[group]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(|node| node["name"].as_str())
                .collect()
        };
        let outdated = names("outdated");
        let mut holdups = Vec::new();
        for pending in names("pending") {
            if outdated.contains(&pending) {
                holdups.push(Self::StrandedPendingNode(pending.into()));
            } else {
                holdups.push(Self::PendingNode(pending.into()));
            }
        }
        for leaving in [names("donors"), names("obsolete")].concat() {
            holdups.push(Self::Draining(leaving.into()));
        }
        if holdups.is_empty() && !outdated.is_empty() {
            holdups.push(Self::NothingLaunched);
        }
        let invalid = names("invalid");
        if !invalid.is_empty() {
            holdups.push(Self::UnknownImage(listed(invalid)));
        }
        if status["activeclusterversionupgrade"] == true {
            holdups.push(Self::KubernetesUpgrade);
        }
        holdups
    }
}

impl fmt::Display for Holdup {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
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
            assert_eq!(Holdup::all_in(&status), holdups, "{status}");
        }
    }
}
