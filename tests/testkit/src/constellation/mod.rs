//! A stand-in for Constellation on a real control plane: its objects, a cloud, the join service,
//! the node operator and the CLI's `apply`. Each part does what Constellation 2.24 does, also where
//! that is unkind.

pub mod apply;
pub mod cloud;
mod join_service;
mod lock_out;
mod node_operator;

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::{Value, json};

pub use self::apply::Applied;
use self::cloud::{Cloud, Machine, UNSUPPORTED};
pub use self::lock_out::LockOutWatch;
pub use self::node_operator::Turn;
use crate::cluster::{Api, ControlPlane, NODES, node};
use crate::{base64, corpus};

pub const JOIN: &str = "/api/v1/namespaces/kube-system/configmaps/join-config";
pub const JOIN_SERVICE: &str = "/apis/apps/v1/namespaces/kube-system/daemonsets/join-service";
pub const NODE_VERSION: &str =
    "/apis/update.edgeless.systems/v1alpha1/nodeversions/constellation-version";
pub const IN_FLIGHT: &str = "nodeimage.dev/in-flight";
const PENDING_NODES: &str = "/apis/update.edgeless.systems/v1alpha1/pendingnodes";
const MAINTENANCES: &str = "/apis/nodemaintenance.medik8s.io/v1beta1/nodemaintenances";
const NODE_IMAGE: &str = "constellation.edgeless.systems/node-image";

/// What a cluster is created with.
pub struct Setup {
    pub csp: String,
    pub variant: String,
    pub version: String,
    /// An image that the cloud has.
    pub reference: String,
    pub attestation_config: Value,
}

/// A cluster of three nodes in eu-west-1.
pub struct StandIn {
    pub cloud: Cloud,
    api: Api,
    /// Machines that are launched and have not joined, by the names that their nodes will have.
    booting: Mutex<BTreeMap<String, Machine>>,
    nodes_named: AtomicUsize,
}

/// A definition that takes any fields.
fn open_definition(group: &str, version: &str, kind: &str) -> Vec<u8> {
    let plural = format!("{}s", kind.to_lowercase());
    let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
    let version = json!({"name": version, "served": true, "storage": true, "schema": schema, "subresources": {"status": {}}});
    let spec = json!({"group": group, "scope": "Cluster", "versions": [version], "names": {"kind": kind, "plural": plural}});
    let definition = json!({"apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition",
        "metadata": {"name": format!("{plural}.{group}")}, "spec": spec});
    definition.to_string().into()
}

fn install_definitions(plane: &ControlPlane) {
    let node_version = match std::env::var_os("NODEIMAGE_CORPUS") {
        Some(_) => std::fs::read(corpus("constellation/cluster/crd-nodeversions.yaml")).unwrap(),
        None => open_definition("update.edgeless.systems", "v1alpha1", "NodeVersion"),
    };
    let pending_node = open_definition("update.edgeless.systems", "v1alpha1", "PendingNode");
    let maintenance = open_definition("nodemaintenance.medik8s.io", "v1beta1", "NodeMaintenance");
    for definition in [node_version, pending_node, maintenance] {
        plane.kubectl("create -f -").input(definition).ok();
    }
    for path in [folder(NODE_VERSION), PENDING_NODES, MAINTENANCES] {
        crate::eventually("Constellation's CRDs", || plane.api.try_get(path));
    }
}

fn folder(path: &str) -> &str {
    path.rsplit_once('/').unwrap().0
}

impl StandIn {
    pub fn install(plane: &ControlPlane, cloud: Cloud, setup: &Setup) -> Self {
        install_definitions(plane);
        plane.pose_as(&setup.csp, &setup.variant);
        let api = plane.api.clone();
        let node_version = json!({"apiVersion": "update.edgeless.systems/v1alpha1", "kind": "NodeVersion",
            "metadata": {"name": "constellation-version"}, "spec": {"kubernetesClusterVersion": "v1.30.0"}});
        api.create(folder(NODE_VERSION), &node_version);
        let join_config = json!({"metadata": {"name": "join-config"}, "data": {"other": "kept"},
            "binaryData": {"measurementSalt": base64("salt")}});
        api.create(folder(JOIN), &join_config);

        let cluster = Self {
            cloud,
            api,
            booting: Mutex::default(),
            nodes_named: AtomicUsize::new(0),
        };
        cluster.recreate(setup);
        cluster
    }

    /// Makes this a newly created cluster, which is quicker than starting another control plane. No
    /// operator may be acting on a rollout meanwhile.
    pub fn recreate(&self, setup: &Setup) {
        let Setup {
            csp,
            variant,
            version,
            reference,
            attestation_config,
        } = setup;
        for path in [NODES, PENDING_NODES, MAINTENANCES] {
            self.api.delete(path);
        }
        self.booting.lock().unwrap().clear();
        self.nodes_named.store(0, Ordering::Relaxed);

        let args = [
            format!("--cloud-provider={csp}"),
            format!("--attestation-variant={variant}"),
        ];
        let containers = json!([{"name": "join-service", "image": "join-service", "args": args}]);
        self.api.patch(
            JOIN_SERVICE,
            &json!({"spec": {"template": {"spec": {"containers": containers}}}}),
        );
        self.upgrade_join_service(version);
        let data = json!({"attestationConfig": attestation_config.to_string(), "attestationConfig_backup": null});
        self.api.patch(
            JOIN,
            &json!({"metadata": {"annotations": null}, "data": data}),
        );

        let mut wanted = reference.as_str();
        if !self.replaces_nodes() {
            wanted = UNSUPPORTED;
            self.cloud.add_alias(variant, UNSUPPORTED, reference);
            self.api
                .patch(&format!("{NODE_VERSION}/status"), &json!({"status": null}));
        }
        self.api.patch(
            NODE_VERSION,
            &json!({"spec": {"image": wanted, "imageVersion": version}}),
        );
        let machine = self.cloud.launch(variant, reference).unwrap();
        for _ in 0..3 {
            self.add_node(&self.new_node_name(), &machine.image);
        }
        self.reconcile();
    }

    /// Whether a new node of the image that NodeVersion names could join now.
    pub fn admit_new_node(&self) -> Result<(), String> {
        let [daemon_set, node_version, join_config] =
            [JOIN_SERVICE, NODE_VERSION, JOIN].map(|path| self.api.get(path));
        join_service::admit_new_node(&self.cloud, &daemon_set, &node_version, &join_config)
    }

    pub fn attestation_config(&self) -> Value {
        join_service::attestation_config(&self.api.get(JOIN))
    }

    fn csp(&self) -> String {
        join_service::flag(&self.api.get(JOIN_SERVICE), "cloud-provider")
    }

    fn variant(&self) -> String {
        join_service::flag(&self.api.get(JOIN_SERVICE), "attestation-variant")
    }

    fn replaces_nodes(&self) -> bool {
        ["aws", "azure", "gcp"].contains(&self.csp().as_str())
    }

    fn new_node_name(&self) -> String {
        format!("node-{}", self.nodes_named.fetch_add(1, Ordering::Relaxed))
    }

    /// Only the node operator annotates a Node with its image, so on OpenStack and QEMU none has
    /// that annotation.
    fn add_node(&self, name: &str, image: &str) {
        let mut node = node(name, "eu-west-1");
        if self.replaces_nodes() {
            node["metadata"]["annotations"] = json!({NODE_IMAGE: image});
        }
        self.api.create(NODES, &node);
    }
}
