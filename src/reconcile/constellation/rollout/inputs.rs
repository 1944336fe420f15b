//! All that a step rests on.

use std::collections::BTreeSet;

use crate::reconcile::object::ROLLOUT_NAME;
use crate::reconcile::state::ClusterState;
use crate::reconcile::watch::{Read, Watch};
use crate::resolve::parents::Family;

/// The reads that confirm a step. The long lists come first, so that the keys and the specs are the
/// freshest.
///
/// The cached state only says which objects to read. If they have come to name others, those are
/// missing from the live state, and the step is not confirmed.
pub fn reads(cached: &ClusterState) -> Vec<Read> {
    let mut reads = Vec::from(ClusterState::TARGET_WATCHES.map(Read::all));
    if let Some(image) = cached.constellation.followed_image() {
        let mut lineage = cached.ancestors(image);
        lineage.push(image);

        let specs = lineage.iter().filter_map(|name| cached.spec(name));
        let watches: BTreeSet<_> = specs.flat_map(|spec| cached.watches_of(spec)).collect();
        for watch in [Watch::CONFIG_MAPS, Watch::SECRETS] {
            if watches.contains(&watch) {
                reads.push(Read::all(watch));
            }
        }
        reads.extend(lineage.iter().map(|name| Read::one(Watch::IMAGES, name)));
        if let Some(spec) = cached.spec(image) {
            reads.push(Read::one(Watch::REPOSITORIES, spec.repository()));
        }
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
