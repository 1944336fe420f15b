//! Several operators: replicas with one writer, and shards.

use jiff::Timestamp;
use nodeimage_testkit::cluster::{IMAGES, NAMESPACE, object};
use nodeimage_testkit::command::Signal;
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::{Reply, until};
use serde_json::json;

use crate::stage::{REPOSITORY, Stage, image};

fn leads(operator: &Operator) -> bool {
    operator.metric("leader") > 0.0
}

fn writes(operator: &Operator) -> bool {
    operator.metric("status_writes_total") > 0.0
}

#[test]
fn one_replica_writes_and_another_takes_over_after_a_kill_or_a_sigterm() {
    let stage = Stage::aws(&["v2.24.0"]);
    let lease = format!("/apis/coordination.k8s.io/v1/namespaces/{NAMESPACE}/leases/nodeimage");
    let first = stage.operator("--leader-elect");
    until("a leader", || leads(&first));
    let mut second = stage.operator("--leader-elect");
    stage.resolved(&stage.add_image("a", json!({"image": "v2.24.0"})));
    assert!(!leads(&second) && !writes(&second));

    // The bounds are those of the Lease's timers, read from the Lease.
    let taken_over_after = |signalled: Timestamp| {
        let acquired: Timestamp = stage.api.get(&lease)["spec"]["acquireTime"]
            .as_str()
            .unwrap()
            .parse()
            .unwrap();
        acquired.duration_since(signalled).as_secs()
    };
    drop(first);
    let killed = Timestamp::now();
    stage.resolved(&stage.add_image("b", json!({"image": "v2.24.0"})));
    assert!(leads(&second));
    assert!((10..20).contains(&taken_over_after(killed)));

    // With the Lease given up, the next replica has nothing to wait for.
    let (_third, terminated) = (stage.operator("--leader-elect"), Timestamp::now());
    second.process.signal(Signal::TERM);
    assert!(second.process.wait().success());
    stage.resolved(&stage.add_image("c", json!({"image": "v2.24.0"})));
    assert!((0..3).contains(&taken_over_after(terminated)));
}

#[test]
fn a_frozen_leader_overwrites_nothing_when_it_wakes() {
    let stage = Stage::aws(&["v2.24.0", "v2.24.1"]);
    // The two disagree on the target, so any write of the old leader would show.
    let frozen = stage.operator("--leader-elect --attestation-variant aws-nitro-tpm");
    let path = stage.add_image("workers", json!({"image": "v2.24.0", "interval": "1s"}));
    stage.resolved(&path);
    let successor = stage.operator("--leader-elect");
    frozen.process.signal(Signal::STOP);

    stage.edit(&path, json!({"image": "v2.24.1"}));
    assert_eq!(
        stage.resolved(&path)["target"]["attestationVariant"],
        "aws-sev-snp"
    );
    let before = stage.version_of(&path);
    frozen.process.signal(Signal::CONT);
    until("it to notice", || {
        frozen.process.log().contains("no longer leading")
    });
    stage.server.take_requests();
    until("two re-checks", || stage.server.count("info.json") >= 2);
    assert_eq!(stage.version_of(&path), before);
    assert!(leads(&successor) && !leads(&frozen));
}

#[test]
fn a_leader_that_cannot_renew_stops_writing() {
    let stage = Stage::aws(&["v2.24.0"]);
    let operator = stage.operator("--leader-elect");
    let path = stage.add_image("workers", json!({"image": "v2.24.0", "interval": "1s"}));
    stage.resolved(&path);
    let allow = |verbs: &[&str]| {
        let change =
            json!([{"op": "replace", "path": "/rules/2/verbs", "value": verbs}]).to_string();
        stage
            .plane
            .kubectl(&format!(
                "patch role nodeimage -n {NAMESPACE} --type json -p"
            ))
            .args([change])
            .ok();
    };
    allow(&["get"]);
    until("it to step down", || !leads(&operator));
    assert!(
        operator
            .probe("/readyz")
            .unwrap_err()
            .contains("a permission is missing")
    );
    stage.server.always(Reply::status(503));
    let before = stage.version_of(&path);
    until("it to say so", || {
        operator.process.log().contains("no longer leading")
    });
    assert_eq!(stage.version_of(&path), before);

    allow(&["get", "update"]);
    stage.shows(&path, "Fresh", "RepositoryUnavailable");
}

#[test]
fn shards_write_only_their_own_objects_and_read_each_others() {
    let stage = Stage::plain("--set selector=shard=a", &["v2.24.0"]);
    stage.plane.pose_as("AWS", "aws-sev-snp");
    let chart = stage.plane.helm(
        "install nodeimage-b --set image.repository=a,selector=shard!=a,crds.enabled=false,userRoles.enabled=false",
    );
    chart
        .args([nodeimage_testkit::project("charts/nodeimage-operator")])
        .ok();
    let add = |name: &str, shard: &str, parents| {
        let mut new = object(
            "NodeImage",
            name,
            json!({"image": "v2.24.0", "parentRefs": parents}),
        );
        new["metadata"]["labels"] = json!({"shard": shard});
        stage.api.create(IMAGES, &new);
    };
    add("child", "a", json!([{"name": "parent"}]));
    add("parent", "b", json!([]));
    add("alone", "a", json!([]));

    let a = stage.operator("--leader-elect --selector shard=a --lease-name nodeimage");
    stage.resolved(&image("alone"));
    stage.says(&image("child"), "ParentNotReady");
    for path in [&image("parent"), REPOSITORY] {
        assert_eq!(stage.api.get(path)["status"]["observedGeneration"], -1);
    }
    let b = Operator::start(
        &stage.plane.account("nodeimage-b"),
        "--leader-elect --selector shard!=a --lease-name nodeimage-b",
    );
    stage.resolved(&image("child"));
    stage.says(REPOSITORY, "Usable");
    assert!(leads(&a) && leads(&b));

    drop(a);
    stage.api.patch(
        &image("alone"),
        &json!({"metadata": {"labels": {"shard": "b"}}}),
    );
    stage.recheck(&image("alone"));
}
