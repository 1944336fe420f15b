//! The watches that Constellation needs, and the objects that each change affects.

use crate::constellation::cluster::{JoinConfig, NodeVersion};
use crate::constellation::join_service::JoinService;
use crate::reconcile::schedule::Affected;
use crate::reconcile::state::{ClusterState, Delivery, Handlers, Settings};
use crate::reconcile::watch::Watch;

pub fn handlers(settings: &Settings) -> Handlers {
    let mut handlers = Handlers::new();
    handlers.insert(Watch::JOIN_SERVICE, put_join_service);
    handlers.insert(Watch::JOIN_CONFIG, put_join_config);
    handlers.insert(Watch::NODE_VERSION, put_node_version);
    if settings.rollout {
        handlers.insert(Watch::ROLLOUTS, put_rollout);
    }
    handlers
}

fn put_rollout(cluster: &mut ClusterState, delivery: Delivery) -> Affected {
    let rollouts = &mut cluster.constellation.rollouts;
    if delivery.is_outdated_by(rollouts.get(delivery.name)) {
        return Affected::default();
    }
    rollouts.put(
        delivery.name,
        delivery.undeleted(),
        &cluster.settings.selector,
    );
    cluster.the_rollout()
}

fn put_join_service(cluster: &mut ClusterState, delivery: Delivery) -> Affected {
    let new = delivery.raw.map(|raw| JoinService::read(&raw.to_value()));
    if replace(&mut cluster.constellation.join_service, new) {
        cluster.after_change_of_facts()
    } else {
        Affected::default()
    }
}

/// The images' `Deployed` conditions rest on its registers, and on whether a step is in flight.
fn put_join_config(cluster: &mut ClusterState, delivery: Delivery) -> Affected {
    let new = delivery.raw.map(|raw| JoinConfig::read(&raw.to_value()));
    let stored = &mut cluster.constellation.join;
    let for_images = |join: &JoinConfig| (join.registers.clone(), join.has_step_in_flight());
    let concerns_images = stored.as_ref().map(for_images) != new.as_ref().map(for_images);
    let changed = replace(stored, new);
    affected(cluster, changed, concerns_images)
}

/// The images' `Deployed` conditions rest on the image that it names.
fn put_node_version(cluster: &mut ClusterState, delivery: Delivery) -> Affected {
    let new = delivery.raw.map(|raw| NodeVersion::read(&raw.to_value()));
    let stored = &mut cluster.constellation.node_version;
    let concerns_images =
        stored.as_ref().map(|old| &old.image) != new.as_ref().map(|new| &new.image);
    let changed = replace(stored, new);
    affected(cluster, changed, concerns_images)
}

fn affected(cluster: &ClusterState, changed: bool, concerns_images: bool) -> Affected {
    if concerns_images {
        cluster.all_images()
    } else if changed {
        cluster.the_rollout()
    } else {
        Affected::default()
    }
}

/// Stores a value, and returns whether it differs from the old one.
fn replace<T: PartialEq>(slot: &mut T, new: T) -> bool {
    let changed = *slot != new;
    *slot = new;
    changed
}
