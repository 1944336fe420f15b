//! What a cluster says of itself: through its join service, and through its Nodes.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Display;
use std::sync::Arc;

use serde_json::Value;

use super::object::{Name, Raw};
use crate::constellation::join_service::JoinService;
use crate::constellation::nodes::{NodeImages, NodeState};
use crate::image::target::{Architecture, Csp, Variant, parse_region, region_of_zone};
use crate::resolve::target::{Facts, UnknownFact};

const REGION: &str = "topology.kubernetes.io/region";
const ZONE: &str = "topology.kubernetes.io/zone";
const ARCHITECTURE: &str = "kubernetes.io/arch";

/// All that is kept of a Node. Heartbeats change none of it.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Profile {
    csp: Option<Csp>,
    region: Option<String>,
    architecture: Option<String>,
    state: NodeState,
}

impl Profile {
    fn read(node: &Raw) -> Self {
        let spec: Value = node
            .spec
            .as_ref()
            .and_then(|spec| serde_json::from_str(spec.get()).ok())
            .unwrap_or_default();
        let provider_id = spec["providerID"].as_str().unwrap_or_default();
        Self {
            csp: Csp::of_provider_id(provider_id),
            region: region_of(node, provider_id).and_then(|region| parse_region(region).ok()),
            architecture: node.label(ARCHITECTURE).map(Into::into),
            state: NodeState::read(&node.metadata, spec["unschedulable"] == true),
        }
    }
}

fn region_of<'a>(node: &'a Raw, provider_id: &'a str) -> Option<&'a str> {
    if let Some(region) = node.label(REGION) {
        return Some(region);
    }
    if let Some(region) = node.label(ZONE).and_then(region_of_zone) {
        return Some(region);
    }
    let zone = provider_id.strip_prefix("aws:///")?.split('/').next()?;
    region_of_zone(zone)
}

/// Nodes that are alike share one profile, so thousands of them cost little more than their names.
#[derive(Default)]
pub struct Nodes {
    by_name: HashMap<Name, Arc<Profile>>,
    counts: BTreeMap<Arc<Profile>, usize>,
}

impl Nodes {
    /// Stores or removes a Node, and says whether anything that is kept changed.
    pub fn put(&mut self, name: &Name, node: Option<&Raw>) -> bool {
        let profile = node.map(Profile::read);
        if self.by_name.get(name).map(AsRef::as_ref) == profile.as_ref() {
            return false;
        }
        if let Some(old) = self.by_name.remove(name) {
            self.counts.entry(old).and_modify(|count| *count -= 1);
            self.counts.retain(|_, count| *count > 0);
        }
        if let Some(profile) = profile {
            let entry = self.counts.entry(Arc::new(profile));
            self.by_name.insert(name.clone(), entry.key().clone());
            *entry.or_default() += 1;
        }
        true
    }

    pub fn images(&self) -> NodeImages {
        let nodes = self.by_name.iter();
        NodeImages::of(nodes.map(|(name, profile)| (&**name, &profile.state)))
    }

    /// The one value among the Nodes that have one. A Node that has only just joined has none yet.
    fn agreed<T: Ord + Display>(
        &self,
        value: impl Fn(&Profile) -> Option<T>,
    ) -> Result<Option<T>, UnknownFact> {
        let mut values: BTreeSet<T> = self
            .counts
            .keys()
            .filter(|profile| !profile.state.is_virtual)
            .filter_map(|profile| value(profile))
            .collect();
        if values.len() > 1 {
            Err(UnknownFact::NodesDisagree(
                values.iter().map(T::to_string).collect(),
            ))
        } else {
            Ok(values.pop_first())
        }
    }
}

/// Where the facts come from.
#[derive(Clone, Copy)]
pub struct Sources<'a> {
    pub join_service: Option<&'a JoinService>,
    pub nodes: &'a Nodes,
    /// Why the join service may not be read.
    pub join_service_denial: Option<&'a str>,
    pub nodes_denial: Option<&'a str>,
}

impl<'a> Sources<'a> {
    pub fn new(join_service: Option<&'a JoinService>, nodes: &'a Nodes) -> Self {
        Self {
            join_service,
            nodes,
            join_service_denial: None,
            nodes_denial: None,
        }
    }

    pub fn facts(self) -> Facts {
        Facts {
            csp: self.csp(),
            variant: self.variant(),
            region: self.label(REGION, |node| node.region.clone()),
            architecture: self.architecture(),
        }
    }

    fn variant(self) -> Result<Variant, UnknownFact> {
        match self
            .join_service
            .and_then(|service| service.variant.as_ref())
        {
            Some(variant) => Ok(variant.parse()?),
            None => Err(self.why_no_flag("attestation-variant")),
        }
    }

    fn architecture(self) -> Result<Architecture, UnknownFact> {
        let label = self.label(ARCHITECTURE, |node| node.architecture.clone())?;
        Ok(label.parse()?)
    }

    fn csp(self) -> Result<Csp, UnknownFact> {
        let of_nodes = self
            .nodes
            .agreed(|node| node.csp.filter(|csp| csp.has_own_variants()))?;
        let flag = self.join_service.and_then(|service| service.csp.as_ref());
        let of_join_service = flag.map(|csp| csp.parse::<Csp>()).transpose()?;
        match (of_join_service, of_nodes) {
            (Some(join_service), Some(nodes)) if join_service != nodes => {
                Err(UnknownFact::CloudsDisagree {
                    join_service,
                    nodes,
                })
            }
            (Some(csp), _) | (None, Some(csp)) => Ok(csp),
            // Machines on premises may have joined a cluster in a cloud, so they count last.
            (None, None) => self
                .nodes
                .agreed(|node| node.csp)?
                .ok_or_else(|| self.why_no_flag("cloud-provider")),
        }
    }

    fn label(
        self,
        name: &'static str,
        value: impl Fn(&Profile) -> Option<String>,
    ) -> Result<String, UnknownFact> {
        match (self.nodes.agreed(value)?, self.nodes_denial) {
            (Some(value), _) => Ok(value),
            (None, Some(denial)) => Err(UnknownFact::Denied(denial.into())),
            (None, None) => Err(UnknownFact::NoLabel(name)),
        }
    }

    fn why_no_flag(self, flag: &'static str) -> UnknownFact {
        match (self.join_service, self.join_service_denial) {
            (Some(_), _) => UnknownFact::NoFlag(flag),
            (None, Some(denial)) => UnknownFact::Denied(denial.into()),
            (None, None) => UnknownFact::NoJoinService,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn node(labels: &Value, provider_id: &str) -> Raw {
        serde_json::from_str(
            &json!({"metadata": {"labels": labels}, "spec": {"providerID": provider_id}})
                .to_string(),
        )
        .unwrap()
    }

    fn nodes(all: &[Raw]) -> Nodes {
        let mut nodes = Nodes::default();
        for (index, node) in all.iter().enumerate() {
            nodes.put(&index.to_string().into(), Some(node));
        }
        nodes
    }

    fn join_service(arguments: &[&str]) -> JoinService {
        JoinService::read(
            &json!({"spec": {"template": {"spec": {"containers": [{"args": arguments}]}}}}),
        )
    }

    fn facts_of(nodes: &Nodes) -> Facts {
        Sources::new(None, nodes).facts()
    }

    #[test]
    fn the_region_comes_from_the_label_the_zone_or_the_provider_id() {
        for node in [
            node(&json!({REGION: "eu-west-1"}), "aws:///us-east-2a/i-1"),
            node(&json!({ZONE: "eu-west-1c"}), "aws:///us-east-2a/i-1"),
            node(&json!({REGION: ""}), "aws:///eu-west-1b/i-2"),
        ] {
            assert_eq!(facts_of(&nodes(&[node])).region.unwrap(), "eu-west-1");
        }
    }

    #[test]
    fn a_node_that_has_only_just_joined_changes_no_fact() {
        let facts = facts_of(&nodes(&[
            node(&json!({ARCHITECTURE: "amd64"}), "gce://p/z/i"),
            node(&json!({}), ""),
        ]));
        assert_eq!(facts.architecture, Ok(Architecture::X86_64));
        assert_eq!(facts.csp, Ok(Csp::Gcp));
    }

    #[test]
    fn nodes_that_disagree_give_no_region_until_one_of_them_leaves() {
        let mut nodes = nodes(&[
            node(&json!({}), "aws:///eu-west-1b/i-1"),
            node(&json!({}), "aws:///us-east-2a/i-2"),
        ]);
        assert_eq!(
            facts_of(&nodes).region.unwrap_err().to_string(),
            "the Nodes disagree (eu-west-1, us-east-2)"
        );
        nodes.put(&"1".into(), None);
        assert_eq!(facts_of(&nodes).region.unwrap(), "eu-west-1");
    }

    #[test]
    fn a_join_service_and_nodes_of_two_clouds_give_none() {
        let nodes = nodes(&[node(&json!({}), "gce://p/z/i")]);
        let cloud = |flag| {
            Sources::new(Some(&join_service(&[flag])), &nodes)
                .facts()
                .csp
        };
        assert_eq!(cloud("--cloud-provider=GCP"), Ok(Csp::Gcp));
        assert_eq!(
            cloud("--cloud-provider=AWS"),
            Err(UnknownFact::CloudsDisagree {
                join_service: Csp::Aws,
                nodes: Csp::Gcp
            })
        );
    }

    #[test]
    fn machines_on_premises_name_the_cloud_only_if_no_node_is_in_a_public_one() {
        let cloud = |ids: &[&str]| {
            let all: Vec<_> = ids.iter().map(|id| node(&json!({}), id)).collect();
            facts_of(&nodes(&all)).csp
        };
        assert_eq!(cloud(&["metal3://default/a/b"]), Ok(Csp::Metal));
        assert_eq!(cloud(&["vsphere://4210", "gce://p/z/i"]), Ok(Csp::Gcp));
        assert_eq!(
            cloud(&["vsphere://4210", "metal3://default/a/b"])
                .unwrap_err()
                .to_string(),
            "the Nodes disagree (metal, vsphere)"
        );
    }

    #[test]
    fn a_missing_flag_is_told_from_a_missing_join_service() {
        let nodes = Nodes::default();
        let without_flags = Sources::new(Some(&join_service(&[])), &nodes).facts();
        assert_eq!(
            without_flags.variant,
            Err(UnknownFact::NoFlag("attestation-variant"))
        );
        assert_eq!(facts_of(&nodes).variant, Err(UnknownFact::NoJoinService));
    }

    #[test]
    fn only_a_cordoned_node_with_an_heir_is_being_replaced() {
        let node = |unschedulable: bool, heir: &str| {
            let annotations = json!({
                "constellation.edgeless.systems/node-image": "ami-1",
                "constellation.edgeless.systems/heir": heir,
            });
            let node = json!({"metadata": {"annotations": annotations}, "spec": {"unschedulable": unschedulable}});
            serde_json::from_str(&node.to_string()).unwrap()
        };
        let images = nodes(&[
            node(true, "new"),
            node(true, ""),
            node(false, "new"),
            node(false, ""),
        ])
        .images();
        assert_eq!(images.running("ami-1"), 4);
        assert_eq!(
            Vec::from_iter(images.cordoned),
            [("0".into(), "ami-1".into())]
        );
    }

    #[test]
    fn a_virtual_node_says_nothing_of_the_target_and_is_not_waited_for() {
        let real = node(&json!({REGION: "eu-west-1"}), "aws:///eu-west-1a/i-1");
        let nodes = nodes(&[
            real,
            node(&json!({REGION: "elsewhere", "type": "virtual-kubelet"}), ""),
        ]);
        assert_eq!(facts_of(&nodes).region.unwrap(), "eu-west-1");
        assert_eq!(nodes.images().total(), 1);
    }
}
