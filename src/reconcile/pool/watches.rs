//! The watches that pools need, and the pools that each change affects.

use crate::reconcile::object::Key;
use crate::reconcile::schedule::Affected;
use crate::reconcile::state::{ClusterState, Delivery, Handlers, Settings};
use crate::reconcile::watch::Watch;

/// The watches of the provisioners' objects start later, as pools need them.
pub fn handlers(settings: &Settings) -> Handlers {
    let mut handlers = Handlers::new();
    // A verifier that could not see the pools would take them for deleted.
    if settings.provisioners.are_any() || settings.has_verifiers() {
        handlers.insert(Watch::POOLS, put_pool);
    }
    handlers
}

fn put_pool(cluster: &mut ClusterState, delivery: Delivery) -> Affected {
    let name = delivery.name;
    let pools = &mut cluster.pools;
    if delivery.is_outdated_by(pools.objects.get(name)) {
        return Affected::default();
    }
    let old = pools
        .objects
        .put(name, delivery.undeleted(), &cluster.settings.selector);
    let new = pools.objects.get(name);
    let same_object = old
        .as_ref()
        .zip(new)
        .filter(|(old, new)| old.meta.uid == new.meta.uid);

    // A spec can bring any other pool into a loop or a conflict.
    let mut affected = match same_object {
        Some((old, new)) if old.meta.generation == new.meta.generation => {
            pools.affected(|other, _| other == &**name)
        }
        _ => pools.all(),
    };
    if same_object.is_none_or(|(_, new)| !new.meta.in_shard) {
        affected.gone.push(Key::Pool(name.clone()));
    }
    affected.add(cluster.verifiers.all());
    affected
}

pub fn put_provisioners_object(cluster: &mut ClusterState, delivery: Delivery) -> Affected {
    let touched = cluster
        .pools
        .put(delivery.watch, delivery.name, delivery.raw);
    if touched.is_none() {
        return Affected::default();
    }
    let mut affected = cluster.pools.touched(touched);
    affected.add(cluster.verifiers.all());
    affected
}
