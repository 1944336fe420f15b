//! Karpenter on AWS, one step at a time. As the real one, it launches from a class's status and not from its spec,
//! gives a claim its image only after the launch, and leaves a claim Ready when its Node fails.

use serde_json::{Value, json};

use super::{conditions, define, name_of, set_status};
use crate::cluster::{Api, NODES, node};

pub const CLASSES: &str = "/apis/karpenter.k8s.aws/v1/ec2nodeclasses";
pub const CLAIMS: &str = "/apis/karpenter.sh/v1/nodeclaims";

pub fn install(api: &Api) {
    define(api, "karpenter.k8s.aws/v1", "EC2NodeClass", "Cluster");
    define(api, "karpenter.sh/v1", "NodeClaim", "Cluster");
}

pub struct NodeClass {
    api: Api,
    name: String,
    pub path: String,
}

/// A claim whose instance has been asked for.
pub struct Launch {
    claim: String,
    ami: Value,
}

impl NodeClass {
    pub fn create(api: &Api, name: &str, ami: &str) -> Self {
        let by_tag = json!([{"tags": {"cluster": "test"}}]);
        let spec = json!({
            "amiFamily": "Custom", "amiSelectorTerms": [{"id": ami}], "role": "nodes",
            "subnetSelectorTerms": by_tag, "securityGroupSelectorTerms": by_tag,
        });
        api.create(CLASSES, &json!({"apiVersion": "karpenter.k8s.aws/v1", "kind": "EC2NodeClass", "metadata": {"name": name}, "spec": spec}));
        let class = Self {
            api: api.clone(),
            name: name.into(),
            path: format!("{CLASSES}/{name}"),
        };
        class.resolve();
        class
    }

    pub fn terms(&self) -> Value {
        self.api.get(&self.path)["spec"]["amiSelectorTerms"].take()
    }

    /// Finds an AMI for amd64 for each term.
    pub fn resolve(&self) {
        let terms = self.terms();
        let found = terms
            .as_array()
            .unwrap()
            .iter()
            .map(|term| (term["id"].as_str().unwrap(), "amd64"));
        self.resolve_to(&found.collect::<Vec<_>>());
    }

    /// Each AMI comes with its architecture.
    pub fn resolve_to(&self, amis: &[(&str, &str)]) {
        let ami = |(id, architecture): &(&str, &str)| json!({"id": id, "requirements": [{"key": "kubernetes.io/arch", "operator": "In", "values": [architecture]}]});
        let amis: Value = amis.iter().map(ami).collect();
        let mut found = conditions(&["AMIsReady"], "True");
        found[0]["observedGeneration"] = self.api.get(&self.path)["metadata"]["generation"].take();
        set_status(
            &self.api,
            &self.path,
            json!({"amis": amis, "conditions": found, "subnets": [{"id": "subnet-1", "zone": "eu-west-1a"}]}),
        );
    }

    pub fn request(&self, claim: &str) -> Launch {
        let spec = json!({"nodeClassRef": {"group": "karpenter.k8s.aws", "kind": "EC2NodeClass", "name": self.name}, "requirements": []});
        self.api.create(CLAIMS, &json!({"apiVersion": "karpenter.sh/v1", "kind": "NodeClaim", "metadata": {"name": claim}, "spec": spec}));
        Launch {
            claim: claim.into(),
            ami: self.api.get(&self.path)["status"]["amis"][0]["id"].take(),
        }
    }

    /// The Node has the name of its claim.
    pub fn finish(&self, launch: Launch) {
        let Launch { claim, ami } = launch;
        let ready = conditions(&["Ready"], "True");
        let mut node = node(&claim, "eu-west-1");
        node["metadata"]["labels"]["karpenter.k8s.aws/ec2nodeclass"] = json!(self.name);
        node["status"] = json!({"conditions": ready});
        self.api.create(NODES, &node);
        set_status(
            &self.api,
            &format!("{CLAIMS}/{claim}"),
            json!({"imageID": ami, "nodeName": claim, "conditions": ready}),
        );
    }

    pub fn launch(&self, claim: &str) {
        self.finish(self.request(claim));
    }

    /// Replaces each claim whose image is not in the class's status, by one whose name is longer.
    pub fn replace_drifted(&self) {
        let offered = self.api.get(&self.path)["status"]["amis"].take();
        for claim in self.api.list(CLAIMS) {
            let is_offered = offered
                .as_array()
                .unwrap()
                .iter()
                .any(|ami| ami["id"] == claim["status"]["imageID"]);
            if claim["spec"]["nodeClassRef"]["name"] == self.name && !is_offered {
                let name = name_of(&claim);
                self.launch(&format!("{name}x"));
                self.api.delete(&format!("{CLAIMS}/{name}"));
                self.api.delete(&format!("{NODES}/{name}"));
            }
        }
    }
}
