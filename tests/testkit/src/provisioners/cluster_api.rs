//! Cluster API's objects in the namespace `default`, in either of its versions.

use serde_json::{Value, json};

use super::{conditions, define, set_status};
use crate::cluster::Api;

pub const INFRASTRUCTURE: &str = "infrastructure.cluster.x-k8s.io";
pub const DEPLOYMENT_LABEL: &str = "cluster.x-k8s.io/deployment-name";

#[derive(Clone)]
pub struct Fleet {
    pub api: Api,
    /// That of Cluster API's own kinds.
    pub version: &'static str,
    /// The start of the provider's kinds, such as `AWS`.
    pub provider: &'static str,
    pub provider_version: &'static str,
}

impl Fleet {
    pub fn on_aws(api: &Api, version: &'static str) -> Self {
        Self {
            api: api.clone(),
            version,
            provider: "AWS",
            provider_version: "v1beta2",
        }
    }

    pub fn template_kind(&self) -> String {
        format!("{}MachineTemplate", self.provider)
    }

    pub fn clone_kind(&self) -> String {
        format!("{}Machine", self.provider)
    }

    fn api_version(&self, kind: &str) -> String {
        match kind {
            "KubeadmControlPlane" => format!("controlplane.cluster.x-k8s.io/{}", self.version),
            _ if kind.starts_with(self.provider) => {
                format!("{INFRASTRUCTURE}/{}", self.provider_version)
            }
            _ => format!("cluster.x-k8s.io/{}", self.version),
        }
    }

    pub fn define(&self, kinds: &[&str]) {
        for kind in kinds {
            define(&self.api, &self.api_version(kind), kind, "Namespaced");
        }
    }

    /// All kinds that a pool of a deployment needs.
    pub fn install(&self) {
        self.define(&[
            "Cluster",
            "MachineDeployment",
            "MachineSet",
            "Machine",
            &self.template_kind(),
            &self.clone_kind(),
        ]);
    }

    pub fn list_path(&self, kind: &str) -> String {
        format!(
            "/apis/{}/namespaces/default/{}s",
            self.api_version(kind),
            kind.to_lowercase()
        )
    }

    pub fn path(&self, kind: &str, name: &str) -> String {
        format!("{}/{name}", self.list_path(kind))
    }

    /// Returns the object's path.
    #[track_caller]
    pub fn create(&self, kind: &str, metadata: &Value, spec: &Value) -> String {
        let object = json!({"apiVersion": self.api_version(kind), "kind": kind, "metadata": metadata, "spec": spec});
        self.api.create(&self.list_path(kind), &object);
        self.path(kind, metadata["name"].as_str().unwrap())
    }

    pub fn reference(&self, kind: &str, name: &str) -> Value {
        if self.version == "v1beta1" {
            json!({"apiVersion": self.api_version(kind), "kind": kind, "name": name})
        } else {
            json!({"apiGroup": INFRASTRUCTURE, "kind": kind, "name": name})
        }
    }

    fn machine_spec(&self, kind: &str, name: &str) -> Value {
        json!({"clusterName": "fleet", "bootstrap": {"dataSecretName": "join"}, "infrastructureRef": self.reference(kind, name)})
    }

    pub fn add_template(&self, name: &str, spec: &Value) -> String {
        let labels = json!({"cluster.x-k8s.io/cluster-name": "fleet", "app.kubernetes.io/instance": "from-git"});
        self.create(
            &self.template_kind(),
            &json!({"name": name, "labels": labels}),
            &json!({"template": {"spec": spec}}),
        )
    }

    pub fn templates(&self) -> Vec<Value> {
        self.api.list(&self.list_path(&self.template_kind()))
    }

    /// The spec of a deployment, or of one of its sets.
    pub fn deployment_spec(&self, deployment: &str, template: &str) -> Value {
        let labels =
            json!({DEPLOYMENT_LABEL: deployment, "cluster.x-k8s.io/cluster-name": "fleet"});
        let spec = self.machine_spec(&self.template_kind(), template);
        json!({"clusterName": "fleet", "replicas": 2, "selector": {"matchLabels": labels}, "template": {"metadata": {"labels": labels}, "spec": spec}})
    }

    pub fn add_deployment(&self, name: &str, template: &str) -> String {
        self.create(
            "MachineDeployment",
            &json!({"name": name}),
            &self.deployment_spec(name, template),
        )
    }

    /// Clones a template for a machine that is Ready, and returns the machine's path. Its label names its pool.
    pub fn add_machine(&self, name: &str, label: (&str, &str), template: &str) -> String {
        let spec =
            self.api.get(&self.path(&self.template_kind(), template))["spec"]["template"]["spec"]
                .take();
        let metadata = json!({"name": name, "labels": {label.0: label.1}, "annotations": {"cluster.x-k8s.io/cloned-from-name": template}});
        self.create(&self.clone_kind(), &metadata, &spec);
        let mut machine = self.machine_spec(&self.clone_kind(), name);
        machine["providerID"] = json!(format!(
            "{}:///eu-west-1a/{name}",
            self.provider.to_lowercase()
        ));
        let path = self.create("Machine", &metadata, &machine);
        set_status(
            &self.api,
            &path,
            json!({"conditions": conditions(&["Ready", "NodeHealthy"], "True")}),
        );
        path
    }

    pub fn remove_machine(&self, name: &str) {
        self.api.delete(&self.path("Machine", name));
        self.api.delete(&self.path(&self.clone_kind(), name));
    }

    /// What an owner's controller does once it has seen the spec.
    pub fn observe(&self, path: &str) {
        set_status(
            &self.api,
            path,
            json!({"observedGeneration": self.api.get(path)["metadata"]["generation"]}),
        );
    }
}

pub fn aws_machine(ami: &str) -> Value {
    json!({"instanceType": "m6a.large", "ami": {"id": ami}})
}
