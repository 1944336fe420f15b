//! `NodeImageVerifier`: the images whose measurements Trustee accepts.

use super::schema;
use super::{Condition, NameRef, resource_part};

resource_part! {
    /// Where Trustee's reference values are, and which images it allows beside those of its pools.
    #[derive(kube::CustomResource)]
    #[kube(group = "nodeimage.dev", version = "v1alpha1", kind = "NodeImageVerifier", shortname = "niv")]
    #[kube(category = "nodeimage-all", status = "NodeImageVerifierStatus", derive = "PartialEq")]
    #[kube(doc = "Keeps one of Trustee's reference values in step with the images that machines run.")]
    pub struct NodeImageVerifierSpec {
        /// The installation of Trustee.
        pub trustee: Trustee,
        /// NodeImages whose results are allowed without a pool.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = 64))]
        pub node_image_refs: Vec<NameRef>,
        /// For nodeImageRefs: results from any other repository are refused. If absent, the one named default.
        pub repository_ref: Option<NameRef>,
        /// For nodeImageRefs: the least restrictive intent that is approved. If absent, the repository's first.
        #[schemars(length(min = 1, max = 63))]
        pub minimum_intent: Option<String>,
        /// Pools that are gone for good, so that their images need not stay allowed.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = 256))]
        pub released_pools: Vec<NameRef>,
    }
}

resource_part! {
    /// An installation of Trustee.
    pub struct Trustee {
        /// The namespace that it runs in.
        #[schemars(length(max = 63), regex(pattern = schema::OBJECT_NAME_PATTERN))]
        pub namespace: String,
        /// The ConfigMap that holds its reference values.
        #[schemars(length(max = 253), regex(pattern = schema::OBJECT_NAME_PATTERN))]
        pub config_map: String,
        /// The one reference value that the operator writes. If absent, nodeimage.
        #[schemars(length(max = 48), regex(pattern = schema::VALUE_NAME_PATTERN))]
        pub name: Option<String>,
        /// A change counts once this Deployment has rolled out with it.
        #[schemars(length(max = 253), regex(pattern = schema::OBJECT_NAME_PATTERN))]
        pub deployment: Option<String>,
        /// Without a deployment, a change counts after this long. If absent, 2m.
        #[schemars(transform = schema::duration)]
        pub settle: Option<String>,
    }
}

resource_part! {
    /// What the reference value allows.
    pub struct NodeImageVerifierStatus {
        /// The generation of the spec that this status is about.
        #[serde(default)]
        pub observed_generation: i64,
        /// Ready, with Reconciling or Stalled, MachinesAllowed and PoolsPresent.
        #[serde(default)]
        pub conditions: Vec<Condition>,
        /// An entry for each set of registers in the reference value.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub allowed: Vec<AllowedImage>,
        /// Pools that were deleted or no longer name this verifier. Their images stay until spec.releasedPools names them.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub missing_pools: Vec<String>,
        /// The present revision of the reference value.
        pub written: Option<WrittenValue>,
        /// How often the operator has lately had to undo another party's change of the value.
        pub repairs: Option<Repairs>,
        /// The last value of the annotation nodeimage.dev/reconcile-requested-at that was acted on.
        pub last_handled_reconcile_at: Option<String>,
    }
}

resource_part! {
    /// An image that Trustee accepts.
    pub struct AllowedImage {
        /// Its version.
        pub version: String,
        /// Its long name.
        pub image: String,
        /// The kind of evidence that it is accepted for.
        pub attestation_variant: String,
        /// The signer whose removal from the repository would take it away. Absent if it is unsigned.
        pub signer: Option<String>,
        /// The pools that it is allowed for.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub pools: Vec<String>,
        /// The entries of nodeImageRefs that it is allowed for.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub node_images: Vec<String>,
    }
}

resource_part! {
    /// One revision of the reference value.
    pub struct WrittenValue {
        /// It grows by one with each write.
        pub revision: i64,
        /// The first version of the ConfigMap in which it was seen.
        pub resource_version: String,
        /// When it was first seen.
        #[schemars(extend("format" = "date-time"))]
        pub time: String,
        /// Whether Trustee has begun to run with it.
        pub in_effect: bool,
    }
}

resource_part! {
    /// Repairs of the reference value.
    pub struct Repairs {
        /// Their number.
        #[schemars(with = "i64")]
        pub times: u32,
        /// When the last was made.
        #[schemars(extend("format" = "date-time"))]
        pub time: String,
    }
}
