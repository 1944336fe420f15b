//! Writes that are denied, slow or late, through a relay before the real API server.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use nodeimage_testkit::cluster::{object, repository_spec};
use nodeimage_testkit::command::Signal;
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::relay::{Fault, Relay};
use nodeimage_testkit::{Key, free_port, nodeimage, until};
use serde_json::json;

use crate::constellation::{Constellation, IN_FLIGHT, JOIN, NODE_VERSION, WORKERS, config};
use crate::stage::{EVENTS, REPOSITORY, ROLLOUT, Stage, image};

#[test]
fn a_label_that_is_dropped_from_a_manifest_goes_also_after_a_status_write() {
    let stage = Stage::aws(&["v2.24.0"]);
    let _operator = stage.operator("");
    let plain = object("NodeImage", "workers", json!({"image": "v2.24.0"}));
    let mut labelled = plain.clone();
    labelled["metadata"]["labels"] = json!({"team": "a"});

    for manifest in [labelled, plain] {
        stage
            .plane
            .kubectl("apply --server-side -f -")
            .input(manifest.to_string())
            .ok();
        stage.resolved(&image("workers"));
    }
    assert_eq!(
        stage.api.get(&image("workers"))["metadata"]["labels"],
        json!(null)
    );
}

#[test]
fn a_role_that_grants_only_the_update_of_statuses_is_enough() {
    let stage = Stage::aws(&["v2.24.0"]);
    let patch = json!([{"op": "replace", "path": "/rules/1/verbs", "value": ["update"]}]);
    stage
        .plane
        .kubectl("patch clusterrole nodeimage --type json -p")
        .args([patch.to_string()])
        .ok();
    let (relay, _operator) = stage.relayed_operator("");
    stage.resolved(&stage.add_image("workers", json!({"image": "v2.24.0"})));
    assert!(relay.count(|request| request.method == "PUT") > 0);
}

#[test]
fn a_revocation_that_cannot_be_written_fails_readiness_until_it_can() {
    let stage = Stage::aws(&["v2.24.0"]);
    let (relay, operator) = stage.relayed_operator("");
    let path = stage.add_image("workers", json!({"image": "v2.24.0"}));
    stage.resolved(&path);

    relay.inject(|request| request.writes("/nodeimages/").then_some(Fault::Refuse(403)));
    stage.edit(
        REPOSITORY,
        repository_spec(&stage.server.url, &Key::default()),
    );
    operator.wait_until_unready(
        "the status of the NodeImage workers cannot be written: a permission is missing",
    );
    assert!(operator.metric("unwritten_statuses") > 0.0);
    relay.inject(|request| request.writes("/nodeimages/").then_some(Fault::Refuse(404)));
    operator.wait_until_unready("cannot be written: the CRD");

    relay.behave();
    stage.says(&path, "SignatureInvalid");
    operator.wait_until_ready();
    assert!(operator.metric("unwritten_statuses") < 1.0);
}

#[test]
fn a_lease_in_a_namespace_that_does_not_exist_fails_readiness_until_it_does() {
    let stage = Stage::aws(&[]);
    let address = format!("127.0.0.1:{}", free_port());
    let command = nodeimage([
        "run",
        "--leader-elect",
        "--namespace",
        "absent",
        "--listen",
        &address,
    ]);
    let operator = Operator::of(command, &stage.plane.kubeconfig(), &address);
    operator.wait_until_unready(r#"namespaces "absent" not found"#);
    assert!(operator.process.log().contains("cannot be used"));

    stage.plane.kubectl("create namespace absent").ok();
    operator.wait_until_ready();
}

#[test]
fn events_that_are_queued_at_sigterm_are_sent() {
    let stage = Stage::aws(&[]);
    let paths: Vec<_> = (0..8)
        .map(|index| stage.add_image(&format!("n{index}"), json!({"image": "v1.0.0"})))
        .collect();
    let relay = Relay::start(&stage.api, &stage.account);
    relay.inject(|request| {
        request
            .writes("/events")
            .then_some(Fault::Delay(Duration::from_millis(300)))
    });
    let mut operator = Operator::start(&relay.kubeconfig, "");
    stage.all("n", "ImageNotFound");

    operator.process.signal(Signal::TERM);
    assert!(operator.process.wait().success());
    let events = stage.api.list(EVENTS);
    assert_eq!(
        events
            .iter()
            .filter(|event| event["reason"] == "ImageNotFound")
            .count(),
        paths.len()
    );
}

#[test]
fn events_that_gave_way_to_statuses_are_sent_at_sigterm_too() {
    let stage = Stage::aws(&[]);
    for index in 0..250 {
        stage.add_image(
            &format!("n{index}"),
            json!({"image": "v2.24.0", "repositoryRef": {"name": "absent"}}),
        );
    }
    // The first sixty statuses are written at once, and the others wait.
    let relay = Relay::start(&stage.api, &stage.account);
    let writes = std::sync::atomic::AtomicUsize::new(0);
    relay.inject(move |request| {
        let is_held_up = request.writes("/status") && writes.fetch_add(1, SeqCst) >= 60;
        is_held_up.then_some(Fault::Delay(Duration::from_secs(1)))
    });
    let mut operator = Operator::start(&relay.kubeconfig, "--concurrency 1");
    let logged = |operator: &Operator| {
        operator
            .process
            .log()
            .matches("reason=RepositoryNotFound")
            .count()
    };
    nodeimage_testkit::until("fifty-five events", || logged(&operator) >= 55);

    operator.process.signal(Signal::TERM);
    assert!(operator.process.wait().success());
    assert_eq!(
        stage
            .api
            .list(EVENTS)
            .iter()
            .filter(|event| event["reason"] == "RepositoryNotFound")
            .count(),
        logged(&operator)
    );
}

/// A step to v2.24.1 whose second write has got a 500, and can still land.
fn step_with_a_held_write(refuse_later_writes: bool) -> (Constellation, Relay, Operator) {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    let (relay, operator) = cluster.relayed_operator("--rollout");
    let is_first = AtomicBool::new(true);
    relay.inject(move |request| {
        if !request.writes(NODE_VERSION) {
            return None;
        }
        if is_first.swap(false, SeqCst) {
            return Some(Fault::HoldBack);
        }
        let is_fence = String::from_utf8_lossy(&request.body).contains("nodeimage.dev/fence");
        if is_fence && !refuse_later_writes {
            None
        } else {
            Some(Fault::Refuse(403))
        }
    });
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    until("the second write", || {
        relay.count(|request| request.writes(NODE_VERSION)) > 0
    });
    (cluster, relay, operator)
}

#[test]
fn a_step_is_undone_only_once_its_late_write_is_void() {
    let (cluster, relay, _operator) = step_with_a_held_write(false);
    cluster.event("cluster", "StepUndone");
    cluster.edit(ROLLOUT, json!({"suspend": true}));
    cluster.says(ROLLOUT, "Suspended");

    assert_eq!(relay.land_held_write(), 409);
    cluster.arrives_at("v2.24.0");
}

#[test]
fn a_step_whose_late_write_cannot_be_voided_stays_in_flight_and_is_whole_once_that_lands() {
    let (cluster, relay, _operator) = step_with_a_held_write(true);
    assert!(
        cluster
            .says(ROLLOUT, "ClusterUnavailable")
            .contains("may still land")
    );
    assert!(cluster.api.get(JOIN)["metadata"]["annotations"][IN_FLIGHT].is_string());
    assert_eq!(cluster.expected(), config("v2.24.1"));

    assert_eq!(relay.land_held_write(), 200);
    cluster.arrives_at("v2.24.1");
}

#[test]
fn a_late_write_is_voided_also_after_a_person_has_removed_its_step() {
    let (cluster, relay, _operator) = step_with_a_held_write(true);
    cluster.says(ROLLOUT, "ClusterUnavailable");
    cluster.edit(ROLLOUT, json!({"suspend": true}));
    let old = json!({"attestationConfig": config("v2.24.0").to_string()});
    cluster.api.patch(
        JOIN,
        &json!({"metadata": {"annotations": {IN_FLIGHT: null}}, "data": old}),
    );

    relay.behave();
    cluster.says(ROLLOUT, "Suspended");
    assert_eq!(relay.land_held_write(), 409);
}

#[test]
fn old_measurements_that_come_back_before_a_late_write_do_not_stay() {
    let (cluster, relay, _operator) = step_with_a_held_write(true);
    cluster.says(ROLLOUT, "ClusterUnavailable");
    cluster.expect(&config("v2.24.0"));

    assert_eq!(relay.land_held_write(), 200);
    cluster.arrives_at("v2.24.1");
}
