//! A verifier that both pools name: its objects, what people do to them, and a model of trustee-operator.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use base64::prelude::{BASE64_URL_SAFE, Engine};
use nodeimage_testkit::trustee::members;
use serde_json::{Value, json};

use super::world::{CANARY, CLASS, MAIN, World};
use crate::reconcile::tests::api_server::{Id, merge};
use crate::reconcile::tests::scene::{self, REPOSITORY, VERSIONS, WORKERS};
use crate::reconcile::verifier::objects::TrusteeWatches;
use crate::reconcile::watch::Watch;

pub const NAMESPACE: &str = "trustee";
pub const VERIFIER: Id = (Watch::VERIFIERS, "trustee");
pub const VALUES: Id = (TrusteeWatches::within(NAMESPACE).config_maps, "values");
const DEPLOYMENT: Id = (TrusteeWatches::within(NAMESPACE).deployments, "trustee");
const VERSIONS_ANNOTATION: &str = "kbs.confidentialcontainers.org/configmap-versions";

#[derive(Default)]
pub struct Trustee {
    /// The versions that its pods admit.
    pub admits: BTreeSet<String>,
    /// The objects that are gone for now, as a backup has them.
    away: BTreeMap<Id, Value>,
    /// When each version was last seen to be revoked.
    pub revoked_at: BTreeMap<String, Instant>,
}

/// The sets in the operator's value.
pub fn sets(config_map: &Value) -> Vec<Value> {
    let members = members(config_map);
    let bytes = BASE64_URL_SAFE
        .decode(members["nodeimage"].as_str().unwrap_or_default())
        .unwrap_or_default();
    let content: Value = serde_json::from_slice(&bytes).unwrap_or_default();
    content["value"].as_array().cloned().unwrap_or_default()
}

pub fn version_of(set: &Value) -> String {
    set["image"]
        .as_str()
        .unwrap()
        .rsplit('/')
        .next()
        .unwrap()
        .into()
}

pub fn install(world: &mut World) {
    world.api.create(
        VALUES,
        json!({"data": {"reference_value": json!({"svn": "AAAA"}).to_string()}}),
    );
    world.api.create(DEPLOYMENT, json!({"spec": {}}));
    let trustee = json!({"namespace": NAMESPACE, "configMap": VALUES.1, "deployment": DEPLOYMENT.1, "settle": "0s"});
    world.api.create(
        VERIFIER,
        Value::from_iter([("spec", json!({"trustee": trustee}))]),
    );
    world.edit(WORKERS, json!({"target": {"attestationVariant": "tpm"}}));
    for pool in [CANARY, MAIN] {
        world.edit(pool, json!({"verifierRefs": [{"name": VERIFIER.1}]}));
    }
}

/// trustee-operator replaces the pods after each write, and they read the ConfigMap when they start.
pub fn step(world: &mut World) {
    let deployment = world.get(DEPLOYMENT).clone();
    let generation = &deployment["metadata"]["generation"];
    let versions = format!(
        "other:1,{}:{}",
        VALUES.1,
        world.get(VALUES)["metadata"]["resourceVersion"]
            .as_str()
            .unwrap()
    );
    let status = |replicas| json!({"status": {"observedGeneration": generation, "replicas": replicas, "updatedReplicas": 1, "availableReplicas": 1}});

    if deployment["spec"]["template"]["metadata"]["annotations"][VERSIONS_ANNOTATION] != versions {
        let template = json!({"metadata": {"annotations": {VERSIONS_ANNOTATION: versions}}});
        world
            .api
            .patch(DEPLOYMENT, &json!({"spec": {"template": template}}));
    } else if deployment["status"]["observedGeneration"] != *generation {
        world.api.patch(DEPLOYMENT, &status(2));
    } else if deployment["status"]["replicas"] == 2 && world.rng.bool() {
        world.api.patch(DEPLOYMENT, &status(1));
        world.trustee.admits = sets(world.get(VALUES)).iter().map(version_of).collect();
        world.tell(format!("Trustee admits {:?}", world.trustee.admits));
    }
}

pub fn note_revocation(world: &mut World) {
    if let Some(version) = world.get(REPOSITORY)["spec"]["revokedImages"][0]["image"].as_str() {
        world
            .trustee
            .revoked_at
            .insert(version.into(), world.now.instant);
    }
}

pub fn someone_acts(world: &mut World) {
    let pool = [CANARY, MAIN][world.rng.usize(..2)];
    let object = [pool, pool, VERIFIER, REPOSITORY][world.rng.usize(..4)];
    match world.rng.u8(..14) {
        0 | 1 => take_away(world, object),
        2..=5 => bring_back(world),
        6 => {
            take_away(world, WORKERS);
            bring_back(world);
        }
        7 => {
            let released = world.rng.bool().then(|| json!([{"name": pool.1}]));
            world.edit(VERIFIER, json!({"releasedPools": released}));
        }
        8 => {
            let key = json!({"secretRef": {"name": "missing"}});
            world.edit(
                REPOSITORY,
                json!({"signingIntents": [{"name": "release", "keys": [key]}]}),
            );
        }
        9 => set_member(world, "nodeimage", &Value::Null),
        10 | 11 => {
            let any_image = scene::reference(VERSIONS[world.rng.usize(..VERSIONS.len())]);
            world.edit(CLASS, json!({"amiSelectorTerms": [{"id": any_image}]}));
        }
        _ => set_member(
            world,
            "trusted_aks",
            &json!(format!("AAA{}", world.api.log.len())),
        ),
    }
}

fn set_member(world: &mut World, name: &str, value: &Value) {
    world.tell(format!("the reference value {name} is set to {value}"));
    let mut members = members(world.get(VALUES));
    merge(&mut members, &json!({name: value}));
    world.api.patch(
        VALUES,
        &json!({"data": {"reference_value": members.to_string()}}),
    );
}

fn take_away(world: &mut World, id: Id) {
    if let Some(object) = world.api.get(id) {
        world.trustee.away.insert(id, scene::as_restored(object));
        world.tell(format!("{} {} is deleted", id.0, id.1));
        world.api.delete(id);
    }
}

pub fn bring_back(world: &mut World) {
    for (id, object) in std::mem::take(&mut world.trustee.away) {
        world.tell(format!("{} {} is restored without its status", id.0, id.1));
        world.api.create(id, object);
    }
}
