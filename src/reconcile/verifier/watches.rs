//! The watches that verifiers need, and the objects that each change affects.

use crate::reconcile::object::Key;
use crate::reconcile::schedule::Affected;
use crate::reconcile::state::{ClusterState, Delivery, Handlers, Settings};
use crate::reconcile::watch::Watch;

/// The watches of Trustee's objects start later, as verifiers and pools need them.
pub fn handlers(settings: &Settings) -> Handlers {
    let mut handlers = Handlers::new();
    if settings.has_verifiers() {
        handlers.insert(Watch::VERIFIERS, put_verifier);
    }
    handlers
}

fn put_verifier(cluster: &mut ClusterState, delivery: Delivery) -> Affected {
    let name = delivery.name;
    let verifiers = &mut cluster.verifiers.objects;
    if delivery.is_outdated_by(verifiers.get(name)) {
        return Affected::default();
    }
    let old = verifiers.put(name, delivery.undeleted(), &cluster.settings.selector);
    let is_the_same_object = old
        .zip(verifiers.in_shard(name))
        .is_some_and(|(old, new)| old.meta.uid == new.meta.uid);

    let mut affected = cluster.verifiers_and_their_pools();
    if !is_the_same_object {
        affected.gone.push(Key::Verifier(name.clone()));
    }
    affected
}

pub fn put_trustees_object(cluster: &mut ClusterState, delivery: Delivery) -> Affected {
    cluster
        .verifiers
        .put(delivery.watch, delivery.name, delivery.raw);
    cluster.verifiers_and_their_pools()
}
