//! The image that a pool should run.

use super::spec::Pool;
use crate::api::Failure;
use crate::approve::Approved;
use crate::reconcile::image::approval::{self, Statuses};
use crate::reconcile::state::ClusterState;

/// The result of the pool's NodeImage, if the gate approves it on the pool's terms.
pub fn wanted_by(pool: &Pool, cluster: &ClusterState) -> Result<Approved, Failure> {
    Ok(approval::of_stored(
        cluster,
        pool.node_image(),
        pool.terms(),
        Statuses::MustBeCurrent,
    )?)
}
