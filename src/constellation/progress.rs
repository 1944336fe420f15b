//! How far Constellation's node operator is with the image that `NodeVersion` names.

use super::cluster::NodeVersion;
use super::nodes::NodeImages;
use crate::api::{Failure, Progress, Reason};
use crate::format::text::{listed, quoted};
use crate::image::marketplace::same_reference;
use crate::image::reference;
use crate::image::target::Csp;

/// What the node operator is doing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Activity {
    Idle,
    Upgrading {
        state: String,
    },
    /// It is moving the nodes to a reference that none of them will ever report.
    Endless {
        reference: String,
    },
}

impl Activity {
    /// The status of `NodeVersion` is stale just after a write, so the nodes are asked too.
    pub fn of(csp: Csp, node_version: &NodeVersion, nodes: &NodeImages) -> Self {
        let wanted = &node_version.image.reference;
        let up_to_date = nodes.running(wanted);
        let is_reported = up_to_date > 0
            || reference::as_reported(csp, wanted).is_ok_and(|spelled| spelled == *wanted);
        let upgrading = || Self::Upgrading {
            state: describe(node_version, nodes),
        };

        if node_version.upgrading_kubernetes {
            return upgrading();
        }
        if !is_reported {
            // The nodes say nothing then, since none of them can ever count as up to date.
            if node_version.outdated {
                return Self::Endless {
                    reference: quoted(wanted),
                };
            }
            return Self::Idle;
        }
        if node_version.outdated || up_to_date < nodes.annotated() {
            return upgrading();
        }
        Self::Idle
    }
}

pub fn count(node_version: &NodeVersion, nodes: &NodeImages) -> Progress {
    Progress {
        up_to_date: nodes.running(&node_version.image.reference),
        total: nodes.total(),
    }
}

/// `Ok` once every node runs the image and the node operator has finished.
pub fn check_finished(node_version: &NodeVersion, nodes: &NodeImages) -> Result<String, Failure> {
    let Progress { up_to_date, total } = count(node_version, nodes);
    if total == 0
        || up_to_date < total
        || node_version.outdated
        || node_version.upgrading_kubernetes
    {
        return Err(Reason::RollingOut.because(describe(node_version, nodes)));
    }
    let mut remarks = vec![format!(
        "all {total} nodes run {}",
        node_version.image.version
    )];
    remarks.extend(left_cordoned(node_version, nodes));
    if !nodes.virtual_nodes.is_empty() {
        remarks.push(format!(
            "the virtual Nodes {} have no image, and are not counted",
            listed(&nodes.virtual_nodes)
        ));
    }
    Ok(remarks.join("; "))
}

/// The state of an upgrade that has not finished, with the objects that hold it up.
fn describe(node_version: &NodeVersion, nodes: &NodeImages) -> String {
    let version = &node_version.image.version;
    let Progress { up_to_date, total } = count(node_version, nodes);
    let summary = if total > 0 && up_to_date == total {
        format!("all nodes run {version}, but NodeVersion still reports an upgrade under way")
    } else {
        format!("{up_to_date} of {total} nodes run {version}")
    };
    let mut remarks = vec![summary];
    remarks.extend(node_version.holdups.iter().map(ToString::to_string));
    remarks.extend(left_cordoned(node_version, nodes));
    remarks.join("; ")
}

/// A remark on each node that was being drained when its image became the wanted one again. The
/// node operator never deletes a NodeMaintenance.
fn left_cordoned(node_version: &NodeVersion, nodes: &NodeImages) -> Vec<String> {
    let staying = nodes
        .cordoned
        .iter()
        .filter(|(_, image)| same_reference(image, &node_version.image.reference));
    staying
        .map(|(name, _)| {
            format!("the NodeMaintenance {name} keeps its node cordoned (kubectl delete nodemaintenance {name})")
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn wanting(reference: &str, status: &Value) -> NodeVersion {
        NodeVersion::read(
            &json!({"spec": {"image": reference, "imageVersion": "v2.24.1"}, "status": status}),
        )
    }

    /// An empty image stands for a node that does not say which it runs.
    fn nodes(images: &[&str]) -> NodeImages {
        let mut nodes = NodeImages::default();
        for image in images {
            let image = Some(image.to_string()).filter(|image| !image.is_empty());
            *nodes.counts.entry(image).or_default() += 1;
        }
        nodes
    }

    fn outdated(status: &str) -> Value {
        json!({"conditions": [{"type": "Outdated", "status": status}, {"type": "Other", "status": "True"}]})
    }

    fn upgrading_kubernetes() -> Value {
        json!({"activeclusterversionupgrade": true})
    }

    #[test]
    fn the_activity_is_told_from_both_the_status_and_the_nodes() {
        for (wanted, status, images, expected) in [
            (
                "ami-1",
                outdated("False"),
                vec!["ami-1", "AMI-1", ""],
                "Idle",
            ),
            (
                "ami-1",
                outdated("False"),
                vec!["ami-1", "ami-0", ""],
                "Upgrading",
            ),
            ("ami-1", outdated("False"), vec!["ami-0"], "Upgrading"),
            ("ami-1", outdated("True"), vec!["ami-1"], "Upgrading"),
            ("ami-1", upgrading_kubernetes(), vec!["ami-1"], "Upgrading"),
            ("an-alias", outdated("True"), vec!["ami-0"], "Endless"),
            ("an-alias", outdated("False"), vec!["ami-0"], "Idle"),
            (
                "an-alias",
                outdated("True"),
                vec!["an-alias", "ami-0"],
                "Upgrading",
            ),
        ] {
            let activity = Activity::of(Csp::Aws, &wanting(wanted, &status), &nodes(&images));
            assert!(
                format!("{activity:?}").starts_with(expected),
                "{wanted}, {status}, {images:?}: {activity:?}"
            );
        }
    }

    #[test]
    fn an_upgrade_is_done_once_every_node_and_the_status_say_so() {
        let done = check_finished(
            &wanting("ami-1", &outdated("False")),
            &nodes(&["ami-1", "ami-1"]),
        );
        assert_eq!(done.unwrap(), "all 2 nodes run v2.24.1");
    }

    #[test]
    fn an_upgrade_that_is_not_done_says_how_far_it_is() {
        for (status, images, message) in [
            (json!({}), vec![], "0 of 0 nodes run v2.24.1"),
            (json!({}), vec!["ami-1", ""], "1 of 2 nodes run v2.24.1"),
            (
                outdated("True"),
                vec!["ami-1"],
                "all nodes run v2.24.1, but NodeVersion still reports",
            ),
            (
                upgrading_kubernetes(),
                vec!["ami-1"],
                "; Kubernetes itself is being upgraded",
            ),
        ] {
            let failure = check_finished(&wanting("ami-1", &status), &nodes(&images)).unwrap_err();
            assert!(failure.message.contains(message), "{failure}");
        }
    }

    #[test]
    fn a_node_that_stays_cordoned_with_the_wanted_image_is_named() {
        let mut nodes = nodes(&["ami-1"]);
        nodes.cordoned = [
            ("staying".into(), "ami-1".into()),
            ("leaving".into(), "ami-0".into()),
        ]
        .into();
        let message = check_finished(&wanting("ami-1", &json!({})), &nodes).unwrap();
        assert!(
            message.ends_with("(kubectl delete nodemaintenance staying)"),
            "{message}"
        );
        assert!(!message.contains("leaving"), "{message}");
    }
}
