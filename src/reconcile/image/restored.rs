//! What the cluster still knows of an image whose status is lost, as it is after a restore from a
//! backup.

use super::tracking;
use crate::reconcile::state::outputs::{ConfigMap, Owned};
use crate::reconcile::state::{ClusterState, Image, output_of};

/// The image's output, if that is there though the status tells of no result, past or present.
pub fn output<'a>(cluster: &'a ClusterState, image: &Image) -> Option<&'a Owned> {
    if tracking::last_result(&image.status).is_some() {
        return None;
    }
    match cluster.outputs.config_map(&output_of(Some(image))?)? {
        ConfigMap::Ours(owned) if owned.owner.is_none() || owned.is_owned_by(&image.meta.uid) => {
            Some(owned)
        }
        ConfigMap::Ours(_) | ConfigMap::Foreign => None,
    }
}
