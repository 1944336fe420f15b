//! The commands that talk to a cluster: how they find it, and what they say of it.

use nodeimage_testkit::cluster::{ROLLOUTS, object};
use nodeimage_testkit::{Scratch, nodeimage};
use serde_json::json;

use crate::stage::Stage;

#[test]
fn a_cluster_error_names_the_cluster_and_only_an_outage_invites_a_retry() {
    let mut stage = Stage::aws(&["v2.24.0"]);
    let _operator = stage.operator("");
    stage.resolved(&stage.add_image("workers", json!({"image": "v2.24.0"})));
    let workspace = Scratch::default();
    let config = "provider:\n  aws: {region: eu-west-1}\nattestation:\n  awsSEVSNP: {}\n";
    workspace.write("constellation-conf.yaml", config);
    let export = |kubeconfig: &str| {
        nodeimage(["export", "workers"])
            .env("KUBECONFIG", kubeconfig)
            .within(workspace.path(""))
    };
    let good = stage.plane.kubeconfig();
    export(&format!("{}:{good}", workspace.path("removed"))).ok();

    let expired = stage
        .plane
        .write_kubeconfig("expired", "a-token-of-yesterday");
    let message = export(&expired).fails("Unauthorized");
    assert!(
        message.contains("Log in again") && message.contains("context \"local\""),
        "{message}"
    );

    let server = stage.api.url.replace("https://", "");
    stage.plane.restart(|| {
        let message = export(&good).fails("ClusterUnavailable");
        assert!(message.contains(&server), "{message}");
    });
}

#[test]
fn a_rollout_that_no_operator_acts_on_names_the_flag() {
    let stage = Stage::aws(&[]);
    let _operator = stage.operator("");
    let rollout = object(
        "NodeImageRollout",
        "cluster",
        json!({"nodeImageRef": {"name": "workers"}}),
    );
    stage.api.create(ROLLOUTS, &rollout);
    let table = stage.plane.kubectl("get niro -o wide").ok();
    assert!(
        table.contains("AwaitingOperator") && table.contains("--rollout"),
        "{table}"
    );
}

#[test]
fn kubectl_get_shows_what_is_wanted_also_without_a_result() {
    let stage = Stage::aws(&[]);
    stage.add_image("pinned", json!({"image": "v2.99.0"}));
    stage.add_image("tracking", json!({"track": {"versions": "~2.24"}}));
    let table = stage.plane.kubectl("get ni").ok();
    assert!(
        table.contains("v2.99.0") && table.contains("~2.24"),
        "{table}"
    );
}
