//! `NodeImagePool`: the machines of one Karpenter node class, or of one Cluster API deployment or control plane.

use super::schema::{self, rule};
use super::{Condition, ImageRef, LastProgress, NameRef, Reason, Window, resource_part};

resource_part! {
    /// Which machines are meant, and which image they should run.
    #[derive(kube::CustomResource)]
    #[kube(group = "nodeimage.dev", version = "v1alpha1", kind = "NodeImagePool", shortname = "nip")]
    #[kube(category = "nodeimage-all", status = "NodeImagePoolStatus", derive = "PartialEq")]
    #[kube(doc = "Shows which images a pool of Karpenter or Cluster API runs, and can point it at a NodeImage's result.")]
    #[schemars(extend("x-kubernetes-validations" = [
        rule("has(self.karpenter) != has(self.clusterAPI)", "set exactly one of karpenter and clusterAPI"),
    ]))]
    pub struct NodeImagePoolSpec {
        /// The NodeImage that the machines should run.
        pub node_image_ref: NameRef,
        /// Results from any other repository are refused. If absent, the one named default.
        pub repository_ref: Option<NameRef>,
        /// The least restrictive intent that is approved. If absent, the repository's first.
        #[schemars(length(min = 1, max = 63))]
        pub minimum_intent: Option<String>,
        /// Approves debug and console images.
        pub allow_debug: Option<bool>,
        /// The machines of a node class of Karpenter on AWS.
        pub karpenter: Option<KarpenterPool>,
        /// The machines of a MachineDeployment or a KubeadmControlPlane.
        #[serde(rename = "clusterAPI")]
        pub cluster_api: Option<ClusterApiPool>,
        /// Observe only reads, and Apply also changes the pool's image. If absent, Observe.
        pub mode: Option<PoolMode>,
        /// The NodeImageVerifiers that allow the pool's images. Apply changes the image only once each allows the new one.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = 8))]
        pub verifier_refs: Vec<NameRef>,
        /// Apply waits until another pool's machines have run the version for a while.
        pub after: Option<After>,
        /// Apply writes nothing.
        pub suspend: Option<bool>,
        /// Apply changes the pool's image only inside one of these. With none, it may at any time.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = 32))]
        pub windows: Vec<Window>,
        /// The pool is Stalled once no further machine has become Ready on the image for this long, such as 2h. Nothing is undone.
        #[schemars(transform = schema::positive_duration)]
        pub progress_deadline: Option<String>,
    }
}

resource_part! {
    /// A pool of Karpenter.
    pub struct KarpenterPool {
        /// The name of the EC2NodeClass.
        #[schemars(length(max = 253), regex(pattern = schema::OBJECT_NAME_PATTERN))]
        pub node_class: String,
    }
}

resource_part! {
    /// A pool of Cluster API.
    #[schemars(extend("x-kubernetes-validations" = [rule(
        "has(self.machineDeployment) != has(self.kubeadmControlPlane)",
        "set exactly one of machineDeployment and kubeadmControlPlane",
    )]))]
    pub struct ClusterApiPool {
        /// The namespace of the pool's objects.
        #[schemars(length(max = 63), regex(pattern = schema::OBJECT_NAME_PATTERN))]
        pub namespace: String,
        /// The name of a MachineDeployment.
        #[schemars(length(max = 63), regex(pattern = schema::OBJECT_NAME_PATTERN))]
        pub machine_deployment: Option<String>,
        /// The name of a KubeadmControlPlane.
        #[schemars(length(max = 63), regex(pattern = schema::OBJECT_NAME_PATTERN))]
        pub kubeadm_control_plane: Option<String>,
    }
}

/// What the operator does with a pool.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize, schemars::JsonSchema,
)]
#[non_exhaustive]
pub enum PoolMode {
    /// It only reads.
    Observe,
    /// It also points the pool at the approved image.
    Apply,
}

resource_part! {
    /// The stage that comes before a pool.
    pub struct After {
        /// The NodeImagePool that gets each version first.
        pub pool_ref: NameRef,
        /// How long all of its machines must have been Ready on the version, such as 24h. If absent, no time.
        #[schemars(transform = schema::duration)]
        pub soak: Option<String>,
    }
}

resource_part! {
    /// What the machines run.
    pub struct NodeImagePoolStatus {
        /// The generation of the spec that this status is about.
        #[serde(default)]
        pub observed_generation: i64,
        /// The generation of the NodeImage that this status is about.
        pub observed_image_generation: Option<i64>,
        /// Ready, with Reconciling or Stalled, and ImagesApproved.
        #[serde(default)]
        pub conditions: Vec<Condition>,
        /// The NodeImage's result, if it is approved.
        pub wanted: Option<ImageRef>,
        /// All machines, with those that are still launching.
        #[schemars(with = "Option<i64>")]
        pub machines: Option<usize>,
        /// Machines that run the wanted image.
        #[schemars(with = "Option<i64>")]
        pub updated_machines: Option<usize>,
        /// Each reference that a machine runs or may still boot.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub images: Vec<PoolImage>,
        /// What the pool launches new machines from. One that began to launch before this changed may boot an earlier image.
        pub offered: Option<Offered>,
        /// Since when all machines have been Ready on the wanted image. A later stage's soak counts from this.
        pub soaking: Option<Soaking>,
        /// The operator's changes of the pool to the wanted image.
        pub applied: Option<Applied>,
        /// When a machine last became Ready on the image. It is present while machines are replaced under a progressDeadline.
        pub last_progress: Option<LastProgress>,
        /// When the next of the windows opens.
        #[schemars(extend("format" = "date-time"))]
        pub next_window: Option<String>,
        /// The last value of the annotation nodeimage.dev/reconcile-requested-at that was acted on.
        pub last_handled_reconcile_at: Option<String>,
    }
}

resource_part! {
    /// One image of a pool.
    pub struct PoolImage {
        /// The cloud's reference, or how the pool names an image that has none.
        pub reference: String,
        /// Its version, if it is an approved image.
        pub version: Option<String>,
        /// Its long name, if a lookup table lists the reference. That does not mean that it is approved.
        pub image: Option<String>,
        /// How many machines run it.
        #[schemars(with = "i64")]
        pub machines: usize,
        /// Whether a further machine may boot it.
        pub bootable: bool,
        /// Why it is not approved, or not judged yet.
        pub reason: Option<String>,
        /// The same for people.
        pub message: Option<String>,
    }
}

resource_part! {
    /// The images that a pool launches new machines from.
    pub struct Offered {
        /// Their references.
        pub references: Vec<String>,
        /// When the operator first saw that it is these.
        #[schemars(extend("format" = "date-time"))]
        pub time: String,
    }
}

resource_part! {
    /// The start of a soak.
    pub struct Soaking {
        /// The image that the machines run.
        pub reference: String,
        /// When the last of them was seen to be Ready on it.
        #[schemars(extend("format" = "date-time"))]
        pub time: String,
    }
}

resource_part! {
    /// How often a pool was pointed at one image. More than once means that another party has put the old one back.
    pub struct Applied {
        /// The image.
        pub reference: String,
        /// The generation of the spec that it was done for.
        pub generation: i64,
        /// The number of times.
        #[schemars(with = "i64")]
        pub times: u32,
    }
}

impl NodeImagePoolSpec {
    pub(crate) fn applies(&self) -> bool {
        self.mode == Some(PoolMode::Apply)
    }

    pub(crate) fn verifiers(&self) -> impl Iterator<Item = &str> {
        self.verifier_refs.iter().map(NameRef::name)
    }

    /// The pool of the stage before.
    pub(crate) fn earlier_pool(&self) -> Option<&str> {
        Some(self.after.as_ref()?.pool_ref.name())
    }
}

impl PoolImage {
    /// The reason for which it is known not to be approved.
    pub(crate) fn refusal(&self) -> Option<Reason> {
        Reason::from_word(self.reason.as_deref()?).filter(|reason| {
            matches!(
                reason,
                Reason::ImageRevoked | Reason::ForeignImage | Reason::UnverifiableImage
            )
        })
    }
}
