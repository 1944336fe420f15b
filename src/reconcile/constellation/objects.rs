//! The objects that are watched for Constellation's sake.

use crate::api::{NodeImageRolloutSpec, NodeImageRolloutStatus};
use crate::constellation::cluster::{JoinConfig, NodeVersion};
use crate::constellation::join_service::JoinService;
use crate::reconcile::object::{ROLLOUT_NAME, Store, Stored};

pub type Rollout = Stored<NodeImageRolloutSpec, NodeImageRolloutStatus>;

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
        let spec = self.rollouts.get(ROLLOUT_NAME)?.spec.as_ref().ok()?;
        Some(spec.node_image_ref.name())
    }
}
