//! What must hold of pools, judged by the API server's own objects.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::provisioners;
use super::world::{
    CANARY, CLASS, DEPLOYMENT, FOREIGN, MAIN, SETS, SOAK, Setup, TEMPLATES, USERS_TEMPLATE, World,
    template_of,
};
use crate::reconcile::tests::api_server::{Body, Request};
use crate::reconcile::tests::rules::{Checked, require};
use crate::reconcile::tests::scene::{self, KEYS, REPOSITORY, VERSIONS, WORKERS, condition};

/// The machines are known from watches, which lag by no more than this.
pub const LONGEST_LAG: Duration = Duration::from_secs(10);

/// For each reference, the last stretch in which all machines of the canary were Ready on it, and when one that
/// had lasted the soak was last seen.
#[derive(Default)]
pub struct Soaks {
    present: Option<(Value, Instant)>,
    soaked_at: BTreeMap<String, Instant>,
}

impl Soaks {
    pub fn observe(&mut self, world: &World) {
        let now = world.now.instant;
        // The machines' own times are in whole seconds, and a watch may not have brought their last change.
        if let Some((reference, since)) = &self.present
            && now + LONGEST_LAG >= *since + SOAK
        {
            self.soaked_at
                .insert(reference.as_str().unwrap().into(), now);
        }
        let machines = provisioners::of_karpenter(world);
        let reference = machines
            .first()
            .map(|(reference, _)| reference)
            .filter(|first| {
                machines
                    .iter()
                    .all(|(own, is_ready)| own == *first && *is_ready)
            });
        if self.present.as_ref().map(|(present, _)| present) != reference {
            self.present = reference.map(|reference| (reference.clone(), now));
        }
    }
}

fn is_revoked(world: &World, reference: &Value) -> bool {
    let revoked = world.get(REPOSITORY)["spec"]["revokedImages"][0]["image"].as_str();
    revoked.is_some_and(|version| *reference == scene::reference(version))
}

fn wanted(world: &World) -> Value {
    json!(scene::reference(
        world.get(WORKERS)["spec"]["image"].as_str().unwrap()
    ))
}

/// The moves that the objects allow at one moment, or why not. It is taken when the operator reads them.
pub struct Licence {
    reference: Value,
    pools: [Checked; 2],
}

impl Licence {
    pub fn of(world: &World, soaks: &Soaks) -> Self {
        let reference = wanted(world);
        let is_trusted =
            world.get(REPOSITORY)["spec"]["signingIntents"][0]["keys"][0]["pem"] == KEYS[0].pem;
        let has_soaked = soaks
            .soaked_at
            .get(reference.as_str().unwrap())
            .is_some_and(|time| world.now.since(*time) <= LONGEST_LAG);
        let pools = [CANARY, MAIN].map(|pool| {
            let spec = &world.get(pool)["spec"];
            let is_wanted = spec["mode"] == "Apply"
                && spec["suspend"] != true
                && is_trusted
                && !is_revoked(world, &reference);
            require(is_wanted, "a move that nobody wants")?;
            let is_admitted = world
                .trustee
                .admits
                .iter()
                .any(|version| reference == scene::reference(version));
            require(
                is_admitted || world.setup == Setup::PoolsAlone,
                "a move before Trustee admits the image",
            )?;
            let opening = spec["windows"][0]["startTime"].as_str().unwrap_or_default();
            require(
                *scene::time_of_day(world.now.date) >= *opening,
                "a move outside the window",
            )?;
            require(
                pool == CANARY || has_soaked,
                "a move before the canary had soaked",
            )
        });
        Self { reference, pools }
    }

    pub fn check(&self, request: &Request) -> Checked {
        let (pool, reference) = match &request.body {
            Body::Patch(patch) if request.id == CLASS => {
                (0, &patch["spec"]["amiSelectorTerms"][0]["id"])
            }
            Body::Create(template) => (1, &template["spec"]["template"]["spec"]["ami"]["id"]),
            Body::Patch(_) => (1, &self.reference),
            _ => return Ok(()),
        };
        require(*reference == self.reference, "a move that nobody wants")?;
        self.pools[pool].clone()
    }
}

pub fn check_templates(world: &World) -> Checked {
    require(
        !world.get(USERS_TEMPLATE).is_null(),
        "a person's template was removed",
    )?;
    for (_, object) in world.all(SETS).into_iter().chain(world.all(DEPLOYMENT.0)) {
        require(
            !world.get(template_of(&object)).is_null(),
            "an object names a template that is gone",
        )?;
    }
    Ok(())
}

pub fn check_settled(world: &World) -> Checked {
    let wanted = wanted(world);
    for (pool, machines) in [
        (CANARY, provisioners::of_karpenter(world)),
        (MAIN, provisioners::of_cluster_api(world)),
    ] {
        let status = &world.get(pool)["status"];
        let wrong = |what: &str| format!("{} settled with {what}: {status:#}", pool.1);
        let running = &machines[0].0;
        let version = VERSIONS
            .into_iter()
            .find(|version| *running == scene::reference(version));
        let approval = match version {
            _ if *running == FOREIGN => "ForeignImage",
            _ if is_revoked(world, running) => "ImageRevoked",
            _ => "Approved",
        };
        let [entry] = &status["images"].as_array().unwrap()[..] else {
            return Err(wrong("other images than the one that runs"));
        };
        require(
            entry["reference"] == *running && entry["machines"] == machines.len(),
            &wrong("a wrong count"),
        )?;
        require(
            entry["version"] == json!(version.filter(|_| approval == "Approved")),
            &wrong("a wrong version"),
        )?;
        require(
            condition(status, "ImagesApproved")["reason"] == approval,
            &wrong("a wrong approval"),
        )?;

        let is_refused = is_revoked(world, &wanted);
        require(
            is_refused || *running == wanted,
            &wrong("machines on another image"),
        )?;
        let ready = if is_refused {
            "ImageRefused"
        } else {
            "Deployed"
        };
        require(
            condition(status, "Ready")["reason"] == ready,
            &wrong("a wrong reason"),
        )?;
    }

    // A copy for the deployment's present version stays, since a late write may still name it.
    let deployment = world.get(DEPLOYMENT);
    let present_version = format!(
        r#""resourceVersion":{}"#,
        deployment["metadata"]["resourceVersion"]
    );
    for (id, template) in world.all(TEMPLATES) {
        let mark = template["metadata"]["annotations"]["nodeimage.dev/made-for"].as_str();
        require(
            id == template_of(deployment)
                || mark.is_none_or(|mark| mark.contains(&present_version)),
            "an unused template was left",
        )?;
    }
    Ok(())
}
