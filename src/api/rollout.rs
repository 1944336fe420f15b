//! `NodeImageRollout`: hands a verified image to Constellation's node operator.

use super::{Condition, Measurement, NameRef, resource_part, schema};
use crate::format::limits;

resource_part! {
    /// Which image the cluster is upgraded to, and within which bounds.
    #[derive(kube::CustomResource)]
    #[kube(group = "nodeimage.dev", version = "v1alpha1", kind = "NodeImageRollout", shortname = "niro")]
    #[kube(category = "nodeimage-all", status = "NodeImageRolloutStatus", derive = "PartialEq")]
    #[kube(doc = "Upgrades the cluster's nodes to a NodeImage's result. It needs an operator run with --rollout.")]
    #[kube(validation = Rule::new("self.metadata.name == 'cluster'").message("the only name allowed is cluster"))]
    pub struct NodeImageRolloutSpec {
        /// The NodeImage to follow.
        pub node_image_ref: NameRef,
        /// Results from any other repository are refused. If absent, the one named default.
        pub repository_ref: Option<NameRef>,
        /// The least restrictive intent that is rolled out. If absent, the repository's first.
        #[schemars(length(min = 1, max = 63))]
        pub minimum_intent: Option<String>,
        /// The largest step: Patch or Minor. If absent, Patch.
        pub allow: Option<Allow>,
        /// Allows debug and console images.
        pub allow_debug: Option<bool>,
        /// Registers that the cluster enforces, that the signed file lacks, and that are meant to stay.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        #[schemars(with = "Vec<i64>", length(max = limits::REGISTERS), inner(range(min = 0, max = limits::REGISTER_INDEX)))]
        pub keep_registers: Vec<u32>,
        /// Lifts the rules on versions, drift and waiting for this one step, such as a rollback. It works once.
        pub force: Option<Force>,
        /// Plans, but writes nothing.
        pub suspend: Option<bool>,
        /// A step begins only inside one of these. With none, it may begin at any time.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = 32))]
        pub windows: Vec<Window>,
        /// The rollout is Stalled once no further node has got the image for this long, such as 2h. Nothing is undone.
        #[schemars(transform = schema::positive_duration)]
        pub progress_deadline: Option<String>,
    }
}

resource_part! {
    /// A time of the week in which a step may begin.
    pub struct Window {
        /// The days on which it opens, such as Sat or Saturday. If absent, every day.
        #[schemars(length(min = 1, max = 7), transform = schema::days)]
        pub days: Option<Vec<String>>,
        /// When it opens, such as "22:00".
        #[schemars(regex(pattern = r"^\s*([01]?[0-9]|2[0-3]):[0-5][0-9]\s*$"))]
        pub start_time: String,
        /// When it closes, such as "04:00" or "24:00". A time before startTime is on the next day.
        #[schemars(regex(pattern = r"^\s*(([01]?[0-9]|2[0-3]):[0-5][0-9]|24:00)\s*$"))]
        pub end_time: String,
        /// The IANA name of the zone that the days and times are in, such as Europe/Berlin. If absent, UTC.
        #[schemars(length(min = 1, max = 64))]
        pub time_zone: Option<String>,
    }
}

/// The largest step that a rollout takes.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize, schemars::JsonSchema,
)]
#[non_exhaustive]
pub enum Allow {
    /// Within one minor version.
    Patch,
    /// Also to the next minor version.
    Minor,
}

resource_part! {
    /// One step, named by both of its ends.
    pub struct Force {
        /// The version in the cluster's NodeVersion.
        #[schemars(regex(pattern = schema::VERSION_PATTERN))]
        pub from: String,
        /// The NodeImage's version.
        #[schemars(regex(pattern = schema::VERSION_PATTERN))]
        pub to: String,
    }
}

resource_part! {
    /// The plan and its progress.
    pub struct NodeImageRolloutStatus {
        /// The generation of the spec that this status is about.
        #[serde(default)]
        pub observed_generation: i64,
        /// The generation of the NodeImage that this status is about.
        pub observed_image_generation: Option<i64>,
        /// Ready, with Reconciling or Stalled.
        #[serde(default)]
        pub conditions: Vec<Condition>,
        /// The step that is next, or that the nodes are taking or last took.
        pub plan: Option<Plan>,
        /// How many nodes run the image, once the step is written.
        pub progress: Option<Progress>,
        /// When a node last got the image. It is present while nodes are replaced under a progressDeadline.
        pub last_progress: Option<LastProgress>,
        /// The last generation whose spec no longer had the force that a step used up. A force that is set after that works again.
        pub force_removed_in: Option<i64>,
        /// When the next of the windows opens.
        #[schemars(extend("format" = "date-time"))]
        pub next_window: Option<String>,
        /// The last value of the annotation nodeimage.dev/reconcile-requested-at that was acted on.
        pub last_handled_reconcile_at: Option<String>,
    }
}

resource_part! {
    /// What a step changes.
    pub struct Plan {
        /// The image before.
        pub from: ImageRef,
        /// The image after.
        pub to: ImageRef,
        /// The registers that change.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub registers: Vec<RegisterChange>,
        /// Registers that are enforced before the step and only warned of after it.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        #[schemars(with = "Vec<i64>")]
        pub no_longer_enforced: Vec<u32>,
    }
}

resource_part! {
    /// One end of a step.
    pub struct ImageRef {
        /// The image's version.
        pub version: String,
        /// The cloud's reference for it.
        pub reference: String,
    }
}

/// Another name for [`ImageRef`].
pub type Endpoint = ImageRef;

resource_part! {
    /// A register that differs.
    pub struct RegisterChange {
        /// The register's index.
        #[schemars(with = "i64")]
        pub index: u32,
        /// Its value before, if it had one.
        pub from: Option<Measurement>,
        /// Its value after, if it has one.
        pub to: Option<Measurement>,
    }
}

resource_part! {
    /// Nodes up to date, out of all.
    pub struct Progress {
        /// Nodes that run the image.
        #[schemars(with = "i64")]
        pub up_to_date: usize,
        /// All nodes.
        #[schemars(with = "i64")]
        pub total: usize,
    }
}

resource_part! {
    /// The moment from which progressDeadline counts.
    pub struct LastProgress {
        /// When the upgrade was first seen, or a further node last got the image.
        #[schemars(extend("format" = "date-time"))]
        pub time: String,
        /// The image that the nodes are being moved to.
        pub image: ImageRef,
        /// Nodes that run it.
        #[schemars(with = "i64")]
        pub up_to_date: usize,
    }
}
