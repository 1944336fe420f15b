//! What a later release has stored, as an operator finds it after a rollback.

use nodeimage_testkit::{eventually, nodeimage};
use serde_json::{Value, json};

use crate::constellation::{Constellation, WORKERS};
use crate::stage::{ROLLOUT, Stage};

/// Adds a field that may hold any object to a part of a CRD's schema.
fn add_to_schema(stage: &Stage, plural: &str, path: &str) {
    let path = format!("/spec/versions/0/schema/openAPIV3Schema/properties/{path}");
    let any = json!({"type": "object", "x-kubernetes-preserve-unknown-fields": true});
    let change = json!([{"op": "add", "path": path, "value": any}]);
    stage
        .plane
        .kubectl(&format!("patch crd {plural}.nodeimage.dev --type json -p"))
        .args([change.to_string()])
        .ok();
}

/// Patches until the API server has the new schema, and keeps the field.
fn store(stage: &Stage, path: &str, change: &Value, field: &str) {
    eventually("the later schema", || {
        let stored = stage.api.try_patch(path, change)?;
        stored
            .pointer(field)
            .map(drop)
            .ok_or("it was pruned".into())
    });
}

#[test]
fn a_rollout_with_a_field_of_a_later_release_takes_no_step() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    add_to_schema(
        &cluster,
        "nodeimagerollouts",
        "spec/properties/laterCondition",
    );
    store(
        &cluster,
        ROLLOUT,
        &json!({"spec": {"laterCondition": {"approvals": 2}}}),
        "/spec/laterCondition",
    );
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    let before = cluster.both();

    let _operator = cluster.operator("--rollout");
    cluster.resolved(WORKERS);
    assert!(
        cluster
            .says(ROLLOUT, "InvalidSpec")
            .contains("laterCondition")
    );
    assert_eq!(cluster.both(), before);
}

#[test]
fn a_result_of_a_later_release_is_named_by_status_and_does_not_let_a_range_fall() {
    let stage = Stage::aws(&["v2.20.0", "v2.20.1"]);
    stage.repo.list(&["v2.20.1", "v2.20.0"]);
    let operator = stage.operator("");
    let path = stage.add_image("workers", json!({"track": {"versions": "~2.20"}}));
    stage.resolved(&stage.add_image("plain", json!({"image": "v2.20.0"})));
    assert_eq!(stage.resolved(&path)["version"], "v2.20.1");
    drop(operator);

    let register = json!({"rtmr1": {"expected": "00", "warnOnly": false}});
    stage.api.patch(
        &format!("{path}/status"),
        &json!({"status": {"resolved": {"measurements": register}}}),
    );
    let shown = stage.plane.admin(nodeimage(["status"])).ok();
    assert!(shown.contains("plain"), "{shown}");
    assert!(
        shown.contains("NodeImage workers: UnreadableStatus: status.resolved"),
        "{shown}"
    );

    stage.repo.list(&["v2.20.0"]);
    let operator = stage.operator("");
    stage.event("workers", "UnreadableStatus");
    assert_eq!(stage.resolved(&path)["version"], "v2.20.1");
    assert!(
        operator
            .process
            .log()
            .contains("status.resolved cannot be read")
    );
}
