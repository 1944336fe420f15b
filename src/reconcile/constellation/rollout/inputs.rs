//! All that a step rests on.

use crate::reconcile::image::approval;
use crate::reconcile::object::ROLLOUT_NAME;
use crate::reconcile::state::ClusterState;
use crate::reconcile::watch::{Read, Watch};

/// The reads that confirm a step. The long lists come first, so that the keys and the specs are the
/// freshest.
pub fn reads(cached: &ClusterState) -> Vec<Read> {
    let mut reads = Vec::from(ClusterState::TARGET_WATCHES.map(Read::all));
    if let Some(image) = cached.constellation.followed_image() {
        reads.extend(approval::reads(cached, &[image]));
    }
    reads.extend([
        Read::one(Watch::ROLLOUTS, ROLLOUT_NAME),
        Read::all(Watch::JOIN_CONFIG),
        Read::all(Watch::NODE_VERSION),
    ]);
    reads
}

/// The watches that bring the same objects.
pub fn watches(cached: &ClusterState) -> impl Iterator<Item = Watch> {
    reads(cached).into_iter().map(|read| read.watch)
}
