//! How far Constellation's node operator is with the image that `NodeVersion` names.

use super::cluster::{NodeImages, NodeVersion};
use crate::api::{Failure, Progress, Reason};
use crate::image::marketplace::same_reference;
use crate::image::reference;
use crate::image::target::Csp;
use crate::image::text::quoted;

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
        let nodes_lag = is_reported && up_to_date < nodes.annotated();

        if node_version.upgrading_kubernetes || nodes_lag || (node_version.outdated && is_reported)
        {
            Self::Upgrading {
                state: describe(node_version, nodes),
            }
        } else if node_version.outdated {
            Self::Endless {
                reference: quoted(wanted),
            }
        } else {
            Self::Idle
        }
    }
}

pub fn count(node_version: &NodeVersion, nodes: &NodeImages) -> Progress {
    Progress {
        up_to_date: nodes.running(&node_version.image.reference),
        total: nodes.total(),
    }
}

/// `Ok` once every node runs the image and the node operator has finished.
pub fn verdict(node_version: &NodeVersion, nodes: &NodeImages) -> Result<String, Failure> {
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

/// A remark on each node that was being drained when its image became the wanted one again. The node operator never
/// deletes a NodeMaintenance.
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
