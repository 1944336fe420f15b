//! The commands that talk to a cluster: how they find it, and what they say of it.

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
