//! Conditions, in the shape that kubectl, kstatus and Argo CD read.

use super::resource_part;

resource_part! {
    /// One aspect of an object's state.
    pub struct Condition {
        /// Ready, Fresh, Reconciling, Stalled, Deployed, Maintained, OutputWritten, ImagesApproved, MachinesAllowed or PoolsPresent.
        #[serde(rename = "type")]
        pub kind: String,
        /// True, False or Unknown.
        pub status: String,
        /// One word that says why.
        pub reason: String,
        /// The same for people.
        pub message: String,
        /// The generation of the spec that this is about.
        pub observed_generation: i64,
        /// When the status last changed.
        #[schemars(extend("format" = "date-time"))]
        pub last_transition_time: String,
    }
}

impl Condition {
    /// Whether there is a result to use.
    pub const READY: &str = "Ready";
    /// Whether the last check confirmed the result.
    pub const FRESH: &str = "Fresh";
    /// Present while a transient fault is retried.
    pub const RECONCILING: &str = "Reconciling";
    /// Present after a refusal.
    pub const STALLED: &str = "Stalled";
    /// Whether the cluster runs the image and expects its measurements.
    pub const DEPLOYED: &str = "Deployed";
    /// Whether the promises in the image's metadata still hold.
    pub const MAINTAINED: &str = "Maintained";
    /// Whether the ConfigMap that `spec.output` names holds the result.
    pub const OUTPUT_WRITTEN: &str = "OutputWritten";
    /// Whether every image that a pool runs or may boot is approved.
    pub const IMAGES_APPROVED: &str = "ImagesApproved";
    /// Whether a verifier allows every image that its pools run or may boot.
    pub const MACHINES_ALLOWED: &str = "MachinesAllowed";
    /// Whether every pool is still there that a verifier allows an image for.
    pub const POOLS_PRESENT: &str = "PoolsPresent";

    /// The condition of this type.
    #[must_use]
    pub fn find<'a>(conditions: &'a [Self], kind: &str) -> Option<&'a Self> {
        conditions.iter().find(|condition| condition.kind == kind)
    }

    /// Whether the status is True.
    #[must_use]
    pub fn is_true(&self) -> bool {
        self.status == "True"
    }
}
