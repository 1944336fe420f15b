//! `export` and outputs hold a stored result against the present trust, as the rollout does.

use nodeimage_testkit::Key;
use nodeimage_testkit::cluster::{IMAGES, SECRETS, object, repository_spec};
use serde_json::json;

use crate::constellation::{Constellation, WORKERS};
use crate::export::{Workspace, config_file};
use crate::outputs::{self, wait_for_no_output, wait_for_output, with_output};
use crate::revoking::revoke;
use crate::stage::{REPOSITORY, Stage};

/// `workers` is Ready as v2.24.1, after `prepare`, and no operator runs.
fn left_by_the_operator(prepare: impl FnOnce(&Constellation)) -> Constellation {
    let cluster = Constellation::new("", &["v2.24.1", "v2.23.0"]);
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    prepare(&cluster);
    let _operator = cluster.operator("");
    cluster.says(REPOSITORY, "Usable");
    cluster.resolved(WORKERS);
    cluster
}

fn workspace(cluster: &Constellation) -> Workspace<'_> {
    Workspace::with(cluster, &config_file("v2.24.0", "aws", "aws-sev-snp"))
}

#[test]
fn export_refuses_an_image_whose_key_was_replaced_while_no_operator_ran() {
    let cluster = left_by_the_operator(|_| {});
    let workspace = workspace(&cluster);
    workspace.export("workers --dry-run").ok();

    cluster.edit(
        REPOSITORY,
        repository_spec(&cluster.server.url, &Key::default()),
    );
    let refusal = workspace.refused("workers --force", "ImageNotReady");
    assert!(
        refusal.contains("is not among the repository's keys"),
        "{refusal}"
    );

    cluster.api.delete(REPOSITORY);
    workspace.refused("workers --force", "ImageNotReady");
}

#[test]
fn export_reads_a_key_from_its_secret_or_else_takes_the_word_of_the_status() {
    let in_secret = |name: &str| json!({"signingIntents": [{"name": "release", "keys": [{"secretRef": {"name": name}}]}]});
    let holding =
        |key: &Key| json!({"metadata": {"name": "key"}, "stringData": {"cosign.pub": key.pem()}});
    let cluster = left_by_the_operator(|cluster| {
        cluster.api.create(SECRETS, &holding(&cluster.repo.key));
        cluster.edit(REPOSITORY, in_secret("key"));
    });
    let workspace = workspace(&cluster);
    let viewer = cluster.plane.account_with_role("nodeimage-viewer");
    let as_a_viewer = || {
        workspace
            .export("workers --dry-run")
            .env("KUBECONFIG", &viewer)
    };
    let warning = "would be missed";
    assert!(
        !workspace
            .export("workers --dry-run")
            .succeeds()
            .stderr
            .contains(warning)
    );
    assert!(as_a_viewer().succeeds().stderr.contains(warning));

    cluster
        .api
        .patch(&format!("{SECRETS}/key"), &holding(&Key::default()));
    workspace.refused("workers", "ImageNotReady");

    cluster.edit(REPOSITORY, in_secret("another"));
    assert!(
        as_a_viewer()
            .fails("ImageNotReady")
            .contains("no operator has seen")
    );
}

#[test]
fn export_refuses_an_image_whose_grandparent_was_revoked_while_no_operator_ran() {
    let cluster = left_by_the_operator(|cluster| {
        cluster.add_image("base", json!({"image": "v2.23.0"}));
        cluster.add_image(
            "middle",
            json!({"image": "v2.24.1", "parentRefs": [{"name": "base"}]}),
        );
        cluster.edit(WORKERS, json!({"parentRefs": [{"name": "middle"}]}));
    });
    let workspace = workspace(&cluster);
    workspace.export("workers --dry-run").ok();

    revoke(&cluster, &["v2.23.0"]);
    assert!(
        workspace
            .refused("workers --force", "ImageRevoked")
            .contains("v2.23.0")
    );
}

#[test]
fn an_output_and_its_result_go_with_a_revoked_parent_whose_shard_is_down() {
    let stage = outputs::stage();
    stage.edit(REPOSITORY, json!({"allowUnsignedOutputs": true}));
    let mut base = object("NodeImage", "base", json!({"image": "v2.24.0"}));
    base["metadata"]["labels"] = json!({"shard": "b"});
    stage.api.create(IMAGES, &base);
    let mut spec = with_output("v2.24.1");
    spec["parentRefs"] = json!([{"name": "base"}]);
    let child = stage.add_image("child", spec);

    let shard = |stage: &Stage, selector: &str| {
        stage.operator(&format!("{} --selector {selector}", outputs::FLAGS))
    };
    let of_the_parent = shard(&stage, "shard");
    let _of_the_child = shard(&stage, "!shard");
    wait_for_output(&stage, "v2.24.1");
    drop(of_the_parent);

    revoke(&stage, &["v2.24.0"]);
    wait_for_no_output(&stage);
    assert!(
        stage
            .says(&child, "ParentNotReady")
            .contains("v2.24.0 is revoked")
    );
}
