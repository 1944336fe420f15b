//! The objects that are watched for Constellation's sake.

use crate::api::{NodeImageRolloutSpec, NodeImageRolloutStatus};
use crate::constellation::cluster::{JoinConfig, NodeVersion, SYSTEM_NAMESPACE};
use crate::constellation::join_service::JoinService;
use crate::reconcile::object::{ROLLOUT_NAME, Store, Stored};
use crate::reconcile::watch::{Namespace, OUR_API_VERSION, Watch};

impl Watch {
    pub const ROLLOUTS: Self = Self::of("Rollouts", OUR_API_VERSION, "nodeimagerollouts");
    pub const JOIN_SERVICE: Self = Self::of("JoinService", "apps/v1", "daemonsets")
        .within(Namespace::Named(SYSTEM_NAMESPACE))
        .only("metadata.name=join-service")
        .optional();
    pub const JOIN_CONFIG: Self = Self::of("JoinConfig", "v1", "configmaps")
        .within(Namespace::Named(SYSTEM_NAMESPACE))
        .only("metadata.name=join-config")
        .optional();
    pub const NODE_VERSION: Self = Self::of(
        "NodeVersion",
        "update.edgeless.systems/v1alpha1",
        "nodeversions",
    )
    .only("metadata.name=constellation-version")
    .optional();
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
