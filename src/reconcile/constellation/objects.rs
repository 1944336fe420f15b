//! The objects that are watched for Constellation's sake.

use crate::api::{NodeImageRolloutSpec, NodeImageRolloutStatus};
use crate::constellation::cluster::{JoinConfig, NodeVersion, SYSTEM_NAMESPACE};
use crate::constellation::join_service::JoinService;
use crate::reconcile::object::{ROLLOUT_NAME, Store, Stored};
use crate::reconcile::watch::{Namespace, OUR_API_VERSION, Watch};

impl Watch {
    pub const ROLLOUTS: Self = Self {
        name: "Rollouts",
        api_version: OUR_API_VERSION,
        plural: "nodeimagerollouts",
        namespace: Namespace::None,
        fields: None,
        is_optional: false,
    };

    pub const JOIN_SERVICE: Self = Self {
        name: "JoinService",
        api_version: "apps/v1",
        plural: "daemonsets",
        namespace: Namespace::Named(SYSTEM_NAMESPACE),
        fields: Some("metadata.name=join-service"),
        is_optional: true,
    };

    pub const JOIN_CONFIG: Self = Self {
        name: "JoinConfig",
        api_version: "v1",
        plural: "configmaps",
        namespace: Namespace::Named(SYSTEM_NAMESPACE),
        fields: Some("metadata.name=join-config"),
        is_optional: true,
    };

    pub const NODE_VERSION: Self = Self {
        name: "NodeVersion",
        api_version: "update.edgeless.systems/v1alpha1",
        plural: "nodeversions",
        namespace: Namespace::None,
        fields: Some("metadata.name=constellation-version"),
        is_optional: true,
    };
}

pub type StoredRollout = Stored<NodeImageRolloutSpec, NodeImageRolloutStatus>;

#[derive(Default)]
pub struct ConstellationObjects {
    pub rollouts: Store<NodeImageRolloutSpec, NodeImageRolloutStatus>,
    pub join_service: Option<JoinService>,
    pub join: Option<JoinConfig>,
    pub node_version: Option<NodeVersion>,
}

impl ConstellationObjects {
    /// The name of the NodeImage that the rollout follows.
    pub fn followed_image(&self) -> Option<&str> {
        let spec = self.rollouts.get(ROLLOUT_NAME)?.known_spec()?;
        Some(spec.node_image_ref.name())
    }
}
