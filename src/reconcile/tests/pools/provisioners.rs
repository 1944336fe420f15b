//! Models of Karpenter and Cluster API, each of which takes one small step at a time.

use serde_json::{Value, json};

use super::world::{CLAIMS, CLASS, CLONES, DEPLOYMENT, MACHINES, SETS, World, template_of, using};
use crate::reconcile::tests::api_server::Id;
use crate::reconcile::tests::scene;
use crate::reconcile::watch::Watch;

const SIZE: usize = 2;

fn conditions(world: &World, is_ready: bool) -> Value {
    let status = if is_ready { "True" } else { "False" };
    json!(["Ready", "NodeHealthy"].map(|kind| json!({"type": kind, "status": status, "lastTransitionTime": format!("{:.0}", world.now.date)})))
}

fn is_ready(object: &Value) -> bool {
    scene::condition(&object["status"], "Ready")["status"] == "True"
}

fn new_id(world: &World, watch: Watch) -> Id {
    scene::id(watch, &format!("m{}", world.api.log.len()))
}

/// Each machine's image, and whether it is Ready.
pub fn of_karpenter(world: &World) -> Vec<(Value, bool)> {
    let machine = |(id, claim): (Id, Value)| {
        (
            claim["status"]["imageID"].clone(),
            is_ready(world.get((Watch::NODES, id.1))),
        )
    };
    world.all(CLAIMS).into_iter().map(machine).collect()
}

pub fn of_cluster_api(world: &World) -> Vec<(Value, bool)> {
    let machine = |(id, machine): (Id, Value)| {
        (
            world.get((CLONES, id.1))["spec"]["ami"]["id"].clone(),
            is_ready(&machine),
        )
    };
    world.all(MACHINES).into_iter().map(machine).collect()
}

pub fn fail_a_node(world: &mut World) {
    if let Some((node, _)) = world.all(Watch::NODES).pop() {
        world.tell("a Node of the canary fails");
        world.api.patch(
            node,
            &json!({"status": {"conditions": conditions(world, false)}}),
        );
    }
}

/// It launches from the class's status, with the image that this had when the claim was made.
pub fn karpenter(world: &mut World) {
    let class = world.get(CLASS).clone();
    let offered = &class["status"]["amis"][0]["id"];
    let claims = world.all(CLAIMS);
    let ready = json!({"status": {"conditions": conditions(world, true)}});

    if class["status"]["amis"] != class["spec"]["amiSelectorTerms"] {
        world.api.patch(
            CLASS,
            &json!({"status": {"amis": class["spec"]["amiSelectorTerms"]}}),
        );
    } else if let Some((id, claim)) = claims.iter().find(|(_, claim)| claim["status"].is_null()) {
        world.api.patch(
            *id,
            &json!({"status": {"imageID": claim["spec"]["chosen"], "nodeName": id.1}}),
        );
        world.api.create((Watch::NODES, id.1), json!({}));
    } else if let Some((id, _)) = claims
        .iter()
        .find(|(id, _)| !is_ready(world.get((Watch::NODES, id.1))))
    {
        world.api.patch((Watch::NODES, id.1), &ready);
        world.api.patch(*id, &ready);
    } else {
        let drifted = claims
            .iter()
            .find(|(_, claim)| claim["status"]["imageID"] != *offered);
        if let Some((id, _)) = drifted
            && claims.len() > SIZE
        {
            world.api.delete(*id);
            world.api.delete((Watch::NODES, id.1));
        } else if drifted.is_some() || claims.len() < SIZE {
            let spec = json!({"nodeClassRef": {"kind": "EC2NodeClass", "name": CLASS.1}, "chosen": offered});
            let metadata = json!({"creationTimestamp": format!("{:.0}", world.now.date)});
            world.api.create(
                new_id(world, CLAIMS),
                json!({"metadata": metadata, "spec": spec}),
            );
        }
    }
}

/// Each set has the name of its template.
pub fn cluster_api(world: &mut World) {
    let deployment = world.get(DEPLOYMENT).clone();
    let template = template_of(&deployment);
    let labels = json!({"cluster.x-k8s.io/deployment-name": DEPLOYMENT.1});
    let machines = world.all(MACHINES);
    let of_set = |name: &str| {
        machines
            .iter()
            .filter(|(_, machine)| machine["spec"]["set"] == name)
            .count()
    };

    if world.get((SETS, template.1)).is_null() {
        world.api.create(
            (SETS, template.1),
            json!({"metadata": {"labels": labels}, "spec": using(template.1)}),
        );
    } else if deployment["status"]["observedGeneration"] != deployment["metadata"]["generation"] {
        world.api.patch(
            DEPLOYMENT,
            &json!({"status": {"observedGeneration": deployment["metadata"]["generation"]}}),
        );
    } else if let Some((id, _)) = machines.iter().find(|(_, machine)| !is_ready(machine)) {
        world.api.patch(*id, &json!({"spec": {"providerID": "aws:///eu-west-1a/i-1"}, "status": {"conditions": conditions(world, true)}}));
    } else if of_set(template.1) < SIZE {
        let id = new_id(world, MACHINES);
        let metadata = json!({"labels": labels, "annotations": {"cluster.x-k8s.io/cloned-from-name": template.1}});
        world.api.create(
            (CLONES, id.1),
            json!({"metadata": metadata, "spec": world.get(template)["spec"]["template"]["spec"]}),
        );
        let clone = json!({"apiGroup": "infrastructure.cluster.x-k8s.io", "kind": "AWSMachine", "name": id.1});
        world.api.create(id, json!({"metadata": {"labels": labels}, "spec": {"infrastructureRef": clone, "set": template.1}}));
    } else if let Some((id, _)) = machines
        .iter()
        .find(|(_, machine)| machine["spec"]["set"] != template.1)
    {
        world.api.delete(*id);
        world.api.delete((CLONES, id.1));
    } else if let Some((id, _)) = world
        .all(SETS)
        .into_iter()
        .find(|(id, _)| id.1 != template.1)
    {
        world.api.delete(id);
    }
}
