//! The commands that talk to a cluster: how they find it, and what they say of it.

use nodeimage_testkit::cluster::{ROLLOUTS, object};
use nodeimage_testkit::{Reply, Scratch, nodeimage};
use serde_json::{Value, json};

use crate::constellation::{Constellation, WORKERS};
use crate::stage::{REPOSITORY, ROLLOUT, Stage};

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

#[test]
fn reconcile_waits_for_a_new_check_and_exits_as_that_went() {
    let stage = Stage::aws(&[]);
    let run = |words: &str| stage.plane.admin(nodeimage(["reconcile"]).words(words));
    stage.add_image("workers", json!({"image": "v2.24.0"}));
    run("wokers").fails("ImageNotFound");
    let unanswered = run("workers --timeout 1s").finish();
    assert_eq!(unanswered.code, Some(3), "{unanswered}");

    let _operator = stage.operator("");
    run("workers").fails("ImageNotFound");
    stage.repo.add_signed_by("v2.24.0", &stage.repo.key);
    assert_eq!(run("workers").json()["version"], "v2.24.0");

    stage.server.always(Reply::status(503));
    let outage = run("workers -o json").finish();
    assert_eq!(outage.code, Some(3), "{outage}");
    let image: Value = serde_json::from_str(&outage.stdout).unwrap();
    assert_eq!([&image["ready"], &image["fresh"]], [true, false]);

    stage.edit(&crate::stage::image("workers"), json!({"suspend": true}));
    run("workers").fails("Suspended");
}

#[test]
fn status_tells_a_viewer_what_runs_what_is_in_the_way_and_what_to_do() {
    let cluster = Constellation::new("--set rollout.enabled=true", &["v2.24.1"]);
    let viewer = cluster.plane.account_with_role("nodeimage-viewer");
    let status = || nodeimage(["status"]).env("KUBECONFIG", &viewer);
    let next = || status().json()["next"].as_str().unwrap().to_owned();
    assert_eq!(status().json()["runs"]["version"], "v2.24.0");
    assert!(next().contains("that the operator runs"));

    let _operator = cluster.operator("--rollout");
    cluster.edit(WORKERS, json!({"image": "v2.99.0"}));
    cluster.says(WORKERS, "ImageNotFound");
    cluster.says(REPOSITORY, "Usable");
    let text = status().ok();
    assert!(
        text.contains("NodeImage workers: ImageNotFound: "),
        "{text}"
    );

    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    cluster.resolved(WORKERS);
    assert!(next().contains("nodeimage export workers"), "{}", next());

    cluster.add_rollout();
    cluster.says(ROLLOUT, "RollingOut");
    let rolling = status().json();
    assert_eq!(rolling["rollout"]["plan"]["to"]["version"], "v2.24.1");
    assert_eq!(
        [&rolling["runs"]["upToDate"], &rolling["runs"]["nodes"]],
        [0, 3]
    );
    assert!(next().starts_with("Wait"));
}
