//! What must hold of a verifier, judged by the API server's own objects at the moment when the operator has read them.

use std::collections::BTreeSet;
use std::time::Duration;

use nodeimage_testkit::trustee::members;
use serde_json::{Value, json};

use super::trustee::{self, VALUES, VERIFIER, version_of};
use super::world::{CANARY, CLAIMS, CLASS, CLONES, DEPLOYMENT, MAIN, SETS, World, template_of};
use crate::reconcile::tests::api_server::Id;
use crate::reconcile::tests::rules::{Checked, require};
use crate::reconcile::tests::scene::{self, KEYS, REPOSITORY, WORKERS, condition};

/// A revocation is acted on as the watch has it, and that may lag several times in a row.
const OLDEST_REVOCATION: Duration = Duration::from_mins(1);

fn record(config_map: &Value) -> Value {
    let annotation =
        config_map["metadata"]["annotations"]["nodeimage.dev/record-nodeimage"].as_str();
    serde_json::from_str(annotation.unwrap_or(r#"{"sets": [], "joinedPools": {}}"#)).unwrap()
}

fn has(list: &Value, item: impl Into<Value>) -> bool {
    list.as_array()
        .is_some_and(|items| items.contains(&item.into()))
}

/// Whether a machine of the pool runs a version, or may come to.
fn needs(world: &World, pool: Id, version: &str) -> bool {
    let mut images = Vec::new();
    if pool == CANARY {
        let class = world.get(CLASS);
        images.extend([
            class["spec"]["amiSelectorTerms"][0]["id"].clone(),
            class["status"]["amis"][0]["id"].clone(),
        ]);
        images.extend(
            world
                .all(CLAIMS)
                .iter()
                .map(|(_, claim)| claim["spec"]["chosen"].clone()),
        );
    } else {
        images.extend(
            world
                .all(CLONES)
                .iter()
                .map(|(_, clone)| clone["spec"]["ami"]["id"].clone()),
        );
        for (_, user) in world.all(SETS).into_iter().chain(world.all(DEPLOYMENT.0)) {
            images.push(
                world.get(template_of(&user))["spec"]["template"]["spec"]["ami"]["id"].clone(),
            );
        }
    }
    images.contains(&json!(scene::reference(version)))
}

fn is_wanted(world: &World, version: &str) -> bool {
    let image = world.get(WORKERS);
    image["spec"]["image"] == version
        && image["status"]["resolved"]["version"] == version
        && [CANARY, MAIN]
            .iter()
            .any(|pool| !world.get(*pool).is_null())
}

fn key(world: &World) -> &Value {
    &world.get(REPOSITORY)["spec"]["signingIntents"][0]["keys"][0]["pem"]
}

fn is_revoked(world: &World, version: &str) -> bool {
    world.get(REPOSITORY)["spec"]["revokedImages"][0]["image"] == version
}

pub fn check_write(world: &World, patch: &Value) -> Checked {
    let mut others = [members(world.get(VALUES)), members(patch)];
    for members in &mut others {
        members["nodeimage"] = Value::Null;
    }
    require(others[0] == others[1], "another party's value was changed")?;

    let (before, after) = (record(world.get(VALUES)), record(patch));
    let (old_sets, new_sets) = (before["sets"].as_array().unwrap(), trustee::sets(patch));
    let is_among =
        |set: &Value, sets: &[Value]| sets.iter().any(|other| other["image"] == set["image"]);
    for lost in old_sets.iter().filter(|set| !is_among(set, &new_sets)) {
        check_loss(world, lost)?;
    }
    for gained in new_sets.iter().filter(|set| !is_among(set, old_sets)) {
        let joins = |pool: &Id| after["joinedPools"][pool.1] != before["joinedPools"][pool.1];
        check_gain(world, gained, [CANARY, MAIN].into_iter().filter(joins))?;
    }
    Ok(())
}

fn check_loss(world: &World, set: &Value) -> Checked {
    let version = version_of(set);
    let revoked_at = world.trustee.revoked_at.get(&version);
    if revoked_at.is_some_and(|time| world.now.since(*time) < OLDEST_REVOCATION)
        || *key(world) == KEYS[1].pem
    {
        return Ok(());
    }
    require(
        !is_wanted(world, &version),
        "the verifier lost an image that is wanted",
    )?;
    for pool in [CANARY, MAIN] {
        if world.get(pool).is_null() {
            let is_released = has(
                &world.get(VERIFIER)["spec"]["releasedPools"],
                json!({"name": pool.1}),
            );
            require(
                is_released || !has(&set["pools"], pool.1),
                "the verifier lost an image of a deleted pool",
            )?;
        } else {
            require(
                !needs(world, pool, &version),
                "the verifier lost an image that a machine needs",
            )?;
        }
    }
    Ok(())
}

fn check_gain(world: &World, set: &Value, mut joining: impl Iterator<Item = Id>) -> Checked {
    let version = version_of(set);
    require(
        *key(world) == KEYS[0].pem && !is_revoked(world, &version),
        "the verifier gained an image that is not approved",
    )?;
    let registers = scene::registers(&version);
    let enforced = registers
        .as_object()
        .unwrap()
        .iter()
        .filter(|(_, register)| register["warnOnly"] != true);
    let whole: Value = enforced
        .map(|(index, register)| (format!("pcr{index:0>2}"), register["expected"].clone()))
        .collect();
    require(set["pcrs"] == whole, "the verifier gained a part of a set")?;
    require(
        is_wanted(world, &version) || joining.any(|pool| needs(world, pool, &version)),
        "the verifier gained an image that nobody wants",
    )
}

pub fn check_settled(world: &World) -> Checked {
    let status = &world.get(VERIFIER)["status"];
    let wrong = |what: &str| format!("the verifier settled with {what}: {status:#}");
    let wanted = world.get(WORKERS)["spec"]["image"].as_str().unwrap();
    let admitted = &world.trustee.admits;
    let shown: BTreeSet<_> = status["allowed"]
        .as_array()
        .into_iter()
        .flatten()
        .map(version_of)
        .collect();
    require(
        shown == *admitted,
        &wrong("another status than what Trustee admits"),
    )?;
    require(
        !admitted.iter().any(|version| is_revoked(world, version)),
        &wrong("a revoked image"),
    )?;
    require(
        condition(status, "PoolsPresent")["status"] == "True",
        &wrong("a missing pool"),
    )?;

    let reason = &condition(status, "Ready")["reason"];
    if is_revoked(world, wanted) {
        return require(*reason == "ImageRefused", &wrong("a wrong reason"));
    }
    require(
        admitted.iter().eq([wanted]),
        &wrong("other images than the one that runs"),
    )?;
    require(*reason == "Deployed", &wrong("a wrong reason"))
}
