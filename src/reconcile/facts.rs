//! What a cluster says of itself: through its join service, and through its Nodes.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Display;
use std::sync::Arc;

use serde_json::Value;

use super::object::{Name, Raw};
use crate::image::target::{Architecture, Csp, Variant, parse_region, region_of_zone};
use crate::image::text::printable;
use crate::resolve::target::{Facts, UnknownFact};
use crate::upgrade::cluster::NodeImages;
use crate::upgrade::join_service::JoinService;

const REGION: &str = "topology.kubernetes.io/region";
const ZONE: &str = "topology.kubernetes.io/zone";
const ARCHITECTURE: &str = "kubernetes.io/arch";
const NODE_IMAGE: &str = "constellation.edgeless.systems/node-image";
/// Names the node that is to replace this one.
const HEIR: &str = "constellation.edgeless.systems/heir";

/// All that is kept of a Node. Heartbeats change none of it.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Profile {
    csp: Option<Csp>,
    region: Option<String>,
    architecture: Option<String>,
    image: Option<String>,
    cordoned_for_replacement: bool,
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
            image: node
                .annotation(NODE_IMAGE)
                .map(|image| printable(image, crate::image::limits::REFERENCE_BYTES)),
            cordoned_for_replacement: spec["unschedulable"] == true
                && node.annotation(HEIR).is_some(),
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
    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.by_name.keys()
    }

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
        let mut images = NodeImages::default();
        for (profile, count) in &self.counts {
            *images.counts.entry(profile.image.clone()).or_default() += count;
        }
        for (name, profile) in self
            .by_name
            .iter()
            .filter(|(_, profile)| profile.cordoned_for_replacement)
        {
            images
                .cordoned
                .insert(name.to_string(), profile.image.clone().unwrap_or_default());
        }
        images
    }

    /// The one value among the Nodes that have one. A Node that has only just joined has none yet.
    fn agreed<T: Ord + Display>(
        &self,
        value: impl Fn(&Profile) -> Option<T>,
    ) -> Result<Option<T>, UnknownFact> {
        let mut values: BTreeSet<T> = self
            .counts
            .keys()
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
        let of_nodes = self.nodes.agreed(|node| node.csp)?;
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
            (None, None) => Err(self.why_no_flag("cloud-provider")),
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

    #[test]
    fn the_region_comes_from_the_label_the_zone_or_the_provider_id() {
        let mut nodes = Nodes::default();
        nodes.put(
            &"a".into(),
            Some(&node(
                &json!({"topology.kubernetes.io/region": "eu-west-1"}),
                "aws:///us-east-2a/i-1",
            )),
        );
        nodes.put(
            &"b".into(),
            Some(&node(
                &json!({"topology.kubernetes.io/zone": "eu-west-1c"}),
                "",
            )),
        );
        nodes.put(
            &"c".into(),
            Some(&node(&json!({}), "aws:///eu-west-1b/i-2")),
        );
        nodes.put(&"new".into(), Some(&node(&json!({}), "")));
        assert_eq!(
            Sources::new(None, &nodes).facts().region.unwrap(),
            "eu-west-1"
        );

        assert!(!nodes.put(&"new".into(), Some(&node(&json!({"other": "label"}), ""))));
        assert!(nodes.put(
            &"new".into(),
            Some(&node(&json!({}), "aws:///us-east-2a/i-3"))
        ));
        assert_eq!(
            Sources::new(None, &nodes)
                .facts()
                .region
                .unwrap_err()
                .to_string(),
            "the Nodes disagree (eu-west-1, us-east-2)"
        );
        nodes.put(&"new".into(), None);
        assert!(Sources::new(None, &nodes).facts().region.is_ok());
    }

    #[test]
    fn the_join_service_is_read_in_every_way_to_write_a_flag() {
        let container = json!({"image": "r.example:5000/join:v2.24.1@sha256:0", "args": ["-cloud-provider", "GCP", "--attestation-variant=gcp-sev-es"]});
        let service = JoinService::read(
            &json!({"spec": {"template": {"spec": {"containers": [container]}}}}),
        );
        assert_eq!(
            Sources::new(Some(&service), &Nodes::default())
                .facts()
                .target()
                .unwrap()
                .platform
                .to_string(),
            "gcp-sev-es"
        );
        assert_eq!(service.version, Some(semver::Version::new(2, 24, 1)));
    }
}
