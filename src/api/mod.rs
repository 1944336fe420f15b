//! The custom resources of `nodeimage.dev/v1alpha1`, with their conditions and reasons.
//!
//! Structs may gain fields: start from `Default::default()` or deserialize them.

mod condition;
pub(crate) mod crds;
pub(crate) mod duration;
mod image;
mod pool;
mod reason;
mod repository;
mod resolved;
mod rollout;
mod schema;
mod verifier;

pub use self::condition::Condition;
pub(crate) use self::duration::parse_duration;
pub use self::image::{
    Available, Candidate, NodeImage, NodeImageSpec, NodeImageStatus, Output, Pin, Sighting,
    TargetSpec, Track,
};
pub use self::pool::{
    After, Applied, ClusterApiPool, KarpenterPool, NodeImagePool, NodeImagePoolSpec,
    NodeImagePoolStatus, Offered, PoolImage, PoolMode, Soaking,
};
pub use self::reason::{Failure, Reason};
pub use self::repository::{
    Identity, IntentStatus, Key, NodeImageRepository, NodeImageRepositorySpec,
    NodeImageRepositoryStatus, Preset, RevokedImage, SigningIntent, TransparencyLog,
};
pub use self::resolved::{Basis, Disk, Previous, Resolved, ResolvedTarget, Trust};
pub use self::rollout::{
    Allow, Endpoint, Force, ImageRef, LastProgress, NodeImageRollout, NodeImageRolloutSpec,
    NodeImageRolloutStatus, Plan, Progress, RegisterChange, Window,
};
pub use self::verifier::{
    AllowedImage, NodeImageVerifier, NodeImageVerifierSpec, NodeImageVerifierStatus, Repairs,
    Trustee, WrittenValue,
};
pub use crate::image::measurements::Measurement;

/// The annotation that asks for a re-check now. The status echoes its value once that is done.
pub const RECONCILE_ANNOTATION: &str = "nodeimage.dev/reconcile-requested-at";

/// The repository that is meant where none is named.
pub(crate) const DEFAULT_REPOSITORY: &str = "default";

/// Declares a part of a resource: camel-cased, extensible, and written without its absent fields.
macro_rules! resource_part {
    ($(#[$meta:meta])* pub struct $name:ident { $($body:tt)* }) => {
        resource_part!(@fields [$(#[$meta])*] $name [] $($body)*);
    };
    (@fields $meta:tt $name:ident [$($done:tt)*] $(#[$attr:meta])* pub $field:ident: Option<$type:ty>, $($rest:tt)*) => {
        resource_part!(@fields $meta $name [$($done)*
            $(#[$attr])* #[serde(default, skip_serializing_if = "Option::is_none")] pub $field: Option<$type>,
        ] $($rest)*);
    };
    (@fields $meta:tt $name:ident [$($done:tt)*] $(#[$attr:meta])* pub $field:ident: $type:ty, $($rest:tt)*) => {
        resource_part!(@fields $meta $name [$($done)* $(#[$attr])* pub $field: $type,] $($rest)*);
    };
    (@fields [$($meta:tt)*] $name:ident [$($done:tt)*]) => {
        #[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        $($meta)*
        #[serde(rename_all = "camelCase")]
        #[non_exhaustive]
        pub struct $name { $($done)* }
    };
}
use resource_part;

resource_part! {
    /// Names another object.
    pub struct NameRef {
        /// The object's name.
        #[schemars(length(min = 1, max = 253))]
        pub name: String,
    }
}

resource_part! {
    /// Names one key of a Secret or ConfigMap in the operator's namespace.
    pub struct KeyRef {
        /// The object's name.
        #[schemars(length(min = 1, max = 253))]
        pub name: String,
        /// The key in its data.
        #[schemars(length(min = 1, max = 253))]
        pub key: Option<String>,
    }
}

impl NameRef {
    /// A reference to the object of this name.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into() }
    }

    pub(crate) fn name(&self) -> &str {
        self.name.trim()
    }

    pub(crate) fn repository(reference: Option<&Self>) -> &str {
        reference.map_or(DEFAULT_REPOSITORY, Self::name)
    }
}
