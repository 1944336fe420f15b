//! What Constellation's node operator has noted on the Nodes.

use std::collections::{BTreeMap, BTreeSet};

use kube::api::ObjectMeta;

use crate::format::limits;
use crate::format::text::printable;
use crate::image::marketplace::same_reference;

const NODE_IMAGE: &str = "constellation.edgeless.systems/node-image";
/// Names the node that is to replace this one.
const HEIR: &str = "constellation.edgeless.systems/heir";

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeState {
    reference: Option<String>,
    is_cordoned_for_replacement: bool,
    /// It stands for no machine, so no upgrade will touch it.
    pub is_virtual: bool,
}

impl NodeState {
    pub fn read(node: &ObjectMeta, is_unschedulable: bool) -> Self {
        let annotation = |key: &str| {
            let value = node.annotations.as_ref()?.get(key);
            value.filter(|value| !value.is_empty())
        };
        let kind = node.labels.as_ref().and_then(|labels| labels.get("type"));
        Self {
            // The node operator's list of invalid Nodes would not do: a real one is in it for a while too.
            is_virtual: kind.is_some_and(|kind| kind == "virtual-kubelet")
                && annotation(NODE_IMAGE).is_none(),
            reference: annotation(NODE_IMAGE)
                .map(|image| printable(image, limits::REFERENCE_BYTES)),
            is_cordoned_for_replacement: is_unschedulable && annotation(HEIR).is_some(),
        }
    }
}

/// What the Nodes say of their images.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct NodeImages {
    /// How many nodes run each image. The key is `None` for nodes that do not say.
    pub counts: BTreeMap<Option<String>, usize>,
    /// The image of each node that the node operator has cordoned in order to replace it, by the
    /// node's name.
    pub cordoned: BTreeMap<String, String>,
    /// The names of the Nodes of virtual kubelets, which are not counted.
    pub virtual_nodes: BTreeSet<String>,
}

impl NodeImages {
    /// Counts the Nodes, each given with its name.
    pub fn of<'a>(nodes: impl Iterator<Item = (&'a str, &'a NodeState)>) -> Self {
        let mut counts = BTreeMap::<_, usize>::new();
        let mut cordoned = BTreeMap::new();
        let mut virtual_nodes = BTreeSet::new();
        for (name, node) in nodes {
            if node.is_virtual {
                virtual_nodes.insert(name.into());
                continue;
            }

            *counts.entry(&node.reference).or_default() += 1;
            if node.is_cordoned_for_replacement {
                cordoned.insert(name.into(), node.reference.clone().unwrap_or_default());
            }
        }
        let counts = counts
            .into_iter()
            .map(|(reference, count)| (reference.clone(), count))
            .collect();
        Self {
            counts,
            cordoned,
            virtual_nodes,
        }
    }

    pub fn total(&self) -> usize {
        self.counts.values().sum()
    }

    /// How many nodes say which image they run.
    pub fn annotated(&self) -> usize {
        self.total() - self.counts.get(&None).unwrap_or(&0)
    }

    pub fn running(&self, reference: &str) -> usize {
        let is_wanted = |image: &Option<String>| {
            image
                .as_ref()
                .is_some_and(|image| same_reference(image, reference))
        };
        self.counts
            .iter()
            .filter(|(image, _)| is_wanted(image))
            .map(|(_, count)| count)
            .sum()
    }
}
