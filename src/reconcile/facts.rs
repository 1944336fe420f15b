//! What a cluster says of itself: through its join service, and through its Nodes.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Display;
use std::sync::Arc;

use serde_json::Value;

use super::object::{Name, Raw};
use crate::image::target::{Csp, parse_region, region_of_zone};
use crate::image::text::{listed, printable};
use crate::resolve::target::Facts;
use crate::upgrade::cluster::{JOIN_SERVICE, NodeImages};
use crate::upgrade::join_service::JoinService;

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
        let spec: Value = node.spec.as_ref().and_then(|spec| serde_json::from_str(spec.get()).ok()).unwrap_or_default();
        let provider_id = spec["providerID"].as_str().unwrap_or_default();
        let region = (node.label("topology.kubernetes.io/region"))
            .or_else(|| region_of_zone(node.label("topology.kubernetes.io/zone")?))
            .or_else(|| region_of_zone(provider_id.strip_prefix("aws:///")?.split('/').next()?));
        Self {
            csp: Csp::of_provider_id(provider_id),
            region: region.and_then(|region| parse_region(region).ok()),
            architecture: node.label("kubernetes.io/arch").map(Into::into),
            image: node.annotation(NODE_IMAGE).map(|image| printable(image, crate::image::limits::REFERENCE_BYTES)),
            cordoned_for_replacement: spec["unschedulable"] == true && node.annotation(HEIR).is_some(),
        }
    }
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
        for (name, profile) in self.by_name.iter().filter(|(_, profile)| profile.cordoned_for_replacement) {
            images.cordoned.insert(name.to_string(), profile.image.clone().unwrap_or_default());
        }
        images
    }

    /// The one value among the Nodes that have one. A Node that has only just joined has none yet.
    fn agreed<T: Ord + Display>(&self, value: impl Fn(&Profile) -> Option<T>) -> Result<Option<T>, String> {
        let mut values: BTreeSet<T> = self.counts.keys().filter_map(|profile| value(profile)).collect();
        if values.len() > 1 { Err(format!("the Nodes disagree ({})", listed(values))) } else { Ok(values.pop_first()) }
    }
}

/// `denials` says why the join service and the Nodes cannot be read, if they cannot.
pub fn gather(join_service: Option<&JoinService>, nodes: &Nodes, denials: [Option<&str>; 2]) -> Facts {
    let no_flag = |flag: &str| match (join_service, denials[0]) {
        (Some(_), _) => format!("the DaemonSet kube-system/{JOIN_SERVICE} has no --{flag}"),
        (None, Some(denial)) => denial.into(),
        (None, None) => format!("there is no DaemonSet kube-system/{JOIN_SERVICE}"),
    };
    let no_label = |label: &str| denials[1].map_or_else(|| format!("no Node has the label {label}"), Into::into);
    let told = join_service.and_then(|service| service.csp.as_ref()).map(|csp| csp.parse::<Csp>());
    let csp = nodes.agreed(|node| node.csp).and_then(|of_nodes| match (told.transpose()?, of_nodes) {
        (Some(told), Some(of_nodes)) if told != of_nodes => {
            Err(format!("the join service says {told}, and the Nodes say {of_nodes}"))
        }
        (told, of_nodes) => told.or(of_nodes).ok_or_else(|| no_flag("cloud-provider")),
    });
    let variant =
        join_service.and_then(|service| service.variant.as_ref()).ok_or_else(|| no_flag("attestation-variant"));
    let architecture = nodes
        .agreed(|node| node.architecture.clone())
        .and_then(|own| own.ok_or_else(|| no_label("kubernetes.io/arch")));
    Facts {
        csp,
        variant: variant.and_then(|variant| variant.parse()),
        region: nodes
            .agreed(|node| node.region.clone())
            .and_then(|own| own.ok_or_else(|| no_label("topology.kubernetes.io/region"))),
        architecture: architecture.and_then(|own| own.parse()),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn node(labels: &Value, provider_id: &str) -> Raw {
        serde_json::from_str(&json!({"metadata": {"labels": labels}, "spec": {"providerID": provider_id}}).to_string())
            .unwrap()
    }

    #[test]
    fn the_region_comes_from_the_label_the_zone_or_the_provider_id() {
        let mut nodes = Nodes::default();
        nodes.put(
            &"a".into(),
            Some(&node(&json!({"topology.kubernetes.io/region": "eu-west-1"}), "aws:///us-east-2a/i-1")),
        );
        nodes.put(&"b".into(), Some(&node(&json!({"topology.kubernetes.io/zone": "eu-west-1c"}), "")));
        nodes.put(&"c".into(), Some(&node(&json!({}), "aws:///eu-west-1b/i-2")));
        nodes.put(&"new".into(), Some(&node(&json!({}), "")));
        assert_eq!(gather(None, &nodes, [None; 2]).region.unwrap(), "eu-west-1");

        assert!(!nodes.put(&"new".into(), Some(&node(&json!({"other": "label"}), ""))));
        assert!(nodes.put(&"new".into(), Some(&node(&json!({}), "aws:///us-east-2a/i-3"))));
        assert_eq!(gather(None, &nodes, [None; 2]).region.unwrap_err(), "the Nodes disagree (eu-west-1, us-east-2)");
        nodes.put(&"new".into(), None);
        assert!(gather(None, &nodes, [None; 2]).region.is_ok());
    }

    #[test]
    fn the_join_service_is_read_in_every_way_to_write_a_flag() {
        let container = json!({"image": "r.example:5000/join:v2.24.1@sha256:0", "args": ["-cloud-provider", "GCP", "--attestation-variant=gcp-sev-es"]});
        let service = JoinService::read(&json!({"spec": {"template": {"spec": {"containers": [container]}}}}));
        assert_eq!(
            gather(Some(&service), &Nodes::default(), [None; 2]).target().unwrap().platform.to_string(),
            "gcp-sev-es"
        );
        assert_eq!(service.version, Some(semver::Version::new(2, 24, 1)));
    }
}
