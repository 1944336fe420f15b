//! Cluster API's objects, in both of its versions, cut down to what a pool needs.

use serde::Deserialize;

use super::providers::{self, Provider, Spec};
use crate::image::target::{Architecture, region_of_zone};
use crate::reconcile::object::Raw;
use crate::reconcile::pool::index::{Decoded, ForeignCondition, true_since};
use crate::reconcile::pool::reader::ForeignKind;
use crate::reconcile::pool::spec::{Owner, OwnerKind};
use crate::resolve::identify::BootImage;

const CORE: &[&str] = &["cluster.x-k8s.io/v1beta2", "cluster.x-k8s.io/v1beta1"];

pub const CLUSTERS: ForeignKind = ForeignKind {
    name: "Cluster",
    plural: "clusters",
    api_versions: CORE,
};
pub const DEPLOYMENTS: ForeignKind = ForeignKind {
    name: "MachineDeployment",
    plural: "machinedeployments",
    api_versions: CORE,
};
pub const SETS: ForeignKind = ForeignKind {
    name: "MachineSet",
    plural: "machinesets",
    api_versions: CORE,
};
pub const MACHINES: ForeignKind = ForeignKind {
    name: "Machine",
    plural: "machines",
    api_versions: CORE,
};
pub const CONTROL_PLANES: ForeignKind = ForeignKind {
    name: "KubeadmControlPlane",
    plural: "kubeadmcontrolplanes",
    api_versions: &[
        "controlplane.cluster.x-k8s.io/v1beta2",
        "controlplane.cluster.x-k8s.io/v1beta1",
    ],
};

const PAUSED: &str = "cluster.x-k8s.io/paused";
const UPDATING: &str = "in-place-updates.internal.cluster.x-k8s.io/update-in-progress";

fn has_annotation(raw: &Raw, key: &str) -> bool {
    raw.metadata
        .annotations
        .as_ref()
        .is_some_and(|annotations| annotations.contains_key(key))
}

/// The pool that a set, a machine or its clone belongs to.
fn owner_of(raw: &Raw, namespace: &str) -> Option<Owner> {
    let labelled = |kind, label| Some(Owner::new(kind, namespace, raw.label(label)?));
    labelled(
        OwnerKind::MachineDeployment,
        "cluster.x-k8s.io/deployment-name",
    )
    .or_else(|| {
        labelled(
            OwnerKind::ControlPlane,
            "cluster.x-k8s.io/control-plane-name",
        )
    })
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RawRef {
    /// Version v1beta1 has the other of these two.
    api_group: Option<String>,
    api_version: Option<String>,
    kind: String,
    name: String,
}

#[derive(Deserialize, PartialEq)]
#[serde(from = "RawRef")]
pub struct InfrastructureRef {
    /// With its group, unless that is the usual one. So a namesake of a known kind is not taken for it.
    pub kind: Box<str>,
    pub name: Box<str>,
}

impl From<RawRef> for InfrastructureRef {
    fn from(raw: RawRef) -> Self {
        let group = raw.api_group.or(raw.api_version).unwrap_or_default();
        let kind = match group.split('/').next().unwrap_or_default() {
            providers::GROUP => raw.kind,
            other => format!("{}.{other}", raw.kind),
        };
        Self {
            kind: kind.into(),
            name: raw.name.into(),
        }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct MachineSpec {
    infrastructure_ref: InfrastructureRef,
    #[serde(rename = "providerID", default)]
    provider_id: String,
}

#[derive(Deserialize)]
struct Nested<T> {
    spec: T,
}

/// A MachineSet's spec has these fields too.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct DeploymentSpec {
    cluster_name: String,
    replicas: Option<u32>,
    #[serde(default)]
    paused: bool,
    template: Nested<MachineSpec>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ControlPlaneSpec {
    replicas: Option<u32>,
    machine_template: ControlPlaneTemplate,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum ControlPlaneTemplate {
    V1beta2(Nested<MachineSpec>),
    V1beta1(MachineSpec),
}

#[derive(Deserialize, Default)]
#[serde(default, rename_all = "camelCase")]
struct OwnerStatus {
    observed_generation: i64,
}

/// A MachineDeployment or a KubeadmControlPlane.
#[derive(PartialEq)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent facts")]
pub struct Deployment {
    pub uid: String,
    pub resource_version: String,
    pub cluster: Option<String>,
    pub template: InfrastructureRef,
    /// Where it names the template.
    pub field: &'static [&'static str],
    pub is_paused: bool,
    pub wants_machines: bool,
    pub belongs_to_a_class: bool,
    /// Whether its controller has seen its present spec, and so makes nothing more from an earlier one.
    pub is_observed: bool,
}

impl Deployment {
    pub fn decode(raw: &Raw, kind: OwnerKind, namespace: &str) -> Decoded<Self> {
        let mut cluster = raw.label("cluster.x-k8s.io/cluster-name").map(String::from);
        let mut is_paused = has_annotation(raw, PAUSED);
        let replicas;
        let (machine, field): (_, &[_]) = if kind == OwnerKind::ControlPlane {
            let spec: ControlPlaneSpec = raw.decode_spec()?;
            replicas = spec.replicas;
            match spec.machine_template {
                ControlPlaneTemplate::V1beta2(template) => (
                    template.spec,
                    &["spec", "machineTemplate", "spec", "infrastructureRef"],
                ),
                ControlPlaneTemplate::V1beta1(machine) => {
                    (machine, &["spec", "machineTemplate", "infrastructureRef"])
                }
            }
        } else {
            let spec: DeploymentSpec = raw.decode_spec()?;
            cluster = Some(spec.cluster_name);
            is_paused |= spec.paused;
            replicas = spec.replicas;
            (
                spec.template.spec,
                &["spec", "template", "spec", "infrastructureRef"],
            )
        };
        let observed = raw.decode_status::<OwnerStatus>()?.observed_generation;
        let deployment = Self {
            uid: raw.metadata.uid.clone().unwrap_or_default(),
            resource_version: raw.resource_version().into(),
            cluster,
            template: machine.infrastructure_ref,
            field,
            is_paused,
            wants_machines: replicas != Some(0),
            belongs_to_a_class: raw
                .metadata
                .labels
                .as_ref()
                .is_some_and(|labels| labels.contains_key("topology.cluster.x-k8s.io/owned")),
            is_observed: Some(observed) == raw.metadata.generation,
        };
        Ok((Some(Owner::new(kind, namespace, raw.name())), deployment))
    }
}

#[derive(PartialEq)]
pub struct MachineSet {
    pub template: InfrastructureRef,
    /// It then replaces a lost machine from its own template.
    pub has_replicas: bool,
}

impl MachineSet {
    pub fn decode(raw: &Raw, namespace: &str) -> Decoded<Self> {
        let spec: DeploymentSpec = raw.decode_spec()?;
        let set = Self {
            template: spec.template.spec.infrastructure_ref,
            has_replicas: spec.replicas != Some(0),
        };
        Ok((owner_of(raw, namespace), set))
    }
}

#[derive(Deserialize, Default)]
#[serde(default, rename_all = "camelCase")]
struct MachineStatus {
    conditions: Vec<ForeignCondition>,
    node_info: NodeInfo,
}

#[derive(Deserialize, Default)]
#[serde(default)]
struct NodeInfo {
    architecture: String,
}

#[derive(PartialEq)]
pub enum Lifecycle {
    Launching,
    Updating,
    Running { ready_since: Option<i64> },
    Leaving,
}

#[derive(PartialEq)]
pub struct Machine {
    pub created: i64,
    pub clone: InfrastructureRef,
    pub lifecycle: Lifecycle,
    pub region: Option<Box<str>>,
    pub architecture: Option<Architecture>,
}

impl Machine {
    pub fn decode(raw: &Raw, namespace: &str) -> Decoded<Self> {
        let spec: MachineSpec = raw.decode_spec()?;
        let status: MachineStatus = raw.decode_status()?;
        let lifecycle = if raw.is_terminating() {
            Lifecycle::Leaving
        } else if spec.provider_id.is_empty() {
            Lifecycle::Launching
        } else if has_annotation(raw, UPDATING) {
            Lifecycle::Updating
        } else {
            // In v1beta1, Ready says nothing of the Node.
            let times = true_since(&status.conditions, "Ready")
                .zip(true_since(&status.conditions, "NodeHealthy"));
            Lifecycle::Running {
                ready_since: times.map(|(machine, node)| machine.max(node)),
            }
        };
        let zone = spec
            .provider_id
            .strip_prefix("aws:///")
            .and_then(|path| path.split_once('/'));
        let machine = Self {
            created: raw.created(),
            region: zone
                .and_then(|(zone, _)| region_of_zone(zone))
                .map(Into::into),
            clone: spec.infrastructure_ref,
            lifecycle,
            architecture: status.node_info.architecture.parse().ok(),
        };
        Ok((owner_of(raw, namespace), machine))
    }
}

/// The provider's object for one machine.
#[derive(PartialEq)]
pub struct InfraMachine {
    pub image: BootImage,
    pub cloned_from: Option<Box<str>>,
}

impl InfraMachine {
    pub fn decode(raw: &Raw, provider: &Provider, namespace: &str) -> Decoded<Self> {
        let machine = Self {
            image: provider.image_in(&raw.decode_spec::<Spec>()?),
            cloned_from: raw
                .annotation("cluster.x-k8s.io/cloned-from-name")
                .map(Into::into),
        };
        Ok((owner_of(raw, namespace), machine))
    }
}

#[derive(Deserialize)]
struct ClusterSpec {
    #[serde(default)]
    paused: bool,
}

/// All that is kept of a Cluster is whether it is paused.
pub fn decode_cluster(raw: &Raw) -> Decoded<bool> {
    Ok((
        None,
        raw.decode_spec::<ClusterSpec>()?.paused || has_annotation(raw, PAUSED),
    ))
}
