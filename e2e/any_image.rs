//! Images of the variants `tpm` and `none`, in a cluster without Constellation.

use nodeimage_testkit::cluster::node;
use nodeimage_testkit::repository::{document, v2};
use nodeimage_testkit::{Key, eventually, sha256, until};
use serde_json::{Value, json};

use crate::outputs::{OUTPUT, stage, wait_for_no_output};
use crate::stage::{REPOSITORY, Stage};

const NODES: &str = "/api/v1/nodes";

/// Publishes an image for bare metal with no measurements, whose references are its architectures. The
/// entry `any` names none.
fn publish(stage: &Stage, image: &str, architectures: &[&str], table_key: &Key) {
    let entries = |field: &'static str, value: fn(&str) -> String| {
        let entry = move |word: &&str| json!({"csp": "metal", "attestationVariant": "none", "architecture": (*word != "any").then_some(word), field: value(word)});
        document(image, architectures.iter().map(entry)).to_string()
    };
    let repo = &stage.repo;
    repo.write_signed(
        &v2(image, "measurements.json"),
        entries("diskDigest", digest_of),
        &repo.key,
    );
    repo.write_signed(
        &v2(image, "info.json"),
        entries("reference", str::to_owned),
        table_key,
    );
}

fn digest_of(architecture: &str) -> String {
    format!("sha256:{}", sha256(architecture))
}

fn add_node(stage: &Stage, architecture: &str) {
    let mut node = node(architecture, "rack-1");
    node["metadata"]["labels"]["kubernetes.io/arch"] = json!(architecture);
    node["spec"] = json!({"providerID": format!("metal3://fleet/{architecture}")});
    stage.api.create(NODES, &node);
}

fn unmeasured(image: &str) -> Value {
    json!({"image": image, "target": {"attestationVariant": "none"}})
}

#[test]
fn an_image_without_measurements_is_ready_only_while_its_table_key_is_trusted() {
    let (stage, table_key) = (stage(), Key::default());
    publish(&stage, "v1.4.0", &["amd64"], &table_key);
    add_node(&stage, "amd64");
    let _operator = stage.operator("--output-namespaces default");
    let mut spec = unmeasured("v1.4.0");
    spec["output"] = json!({"namespace": "default", "name": "image"});
    let path = stage.add_image("workers", spec);
    stage.edit(REPOSITORY, json!({"allowUnsignedOutputs": true}));
    assert!(
        stage
            .says(&path, "ReferenceUnsigned")
            .contains("lookupTableKeys")
    );

    stage.edit(
        REPOSITORY,
        json!({"lookupTableKeys": [{"pem": table_key.pem()}]}),
    );
    assert_eq!(stage.resolved(&path)["target"]["csp"], "metal");
    let data = eventually("the output", || stage.api.try_get(OUTPUT))["data"].take();
    assert_eq!(data["REFERENCE"], "amd64");
    assert_eq!(data["DISK_DIGEST"], digest_of("amd64"));

    stage.edit(REPOSITORY, json!({"lookupTableKeys": null}));
    stage.says(&path, "ReferenceUnsigned");
    wait_for_no_output(&stage);
}

#[test]
fn the_architecture_is_that_of_the_nodes_and_is_not_guessed_once_they_differ() {
    let (stage, table_key) = (stage(), Key::default());
    publish(&stage, "v1.4.0", &["amd64", "arm64"], &table_key);
    publish(&stage, "v1.5.0", &["arm64"], &table_key);
    stage.edit(
        REPOSITORY,
        json!({"lookupTableKeys": [{"pem": table_key.pem()}]}),
    );
    add_node(&stage, "arm64");
    let operator = stage.operator("");
    let both = stage.add_image("both", unmeasured("v1.4.0"));
    let one = stage.add_image("one", unmeasured("v1.5.0"));
    assert_eq!(stage.resolved(&both)["reference"], "arm64");

    add_node(&stage, "amd64");
    assert!(
        stage
            .says(&both, "TargetUnknown")
            .contains("x86_64, aarch64")
    );
    until("the only architecture", || {
        stage.api.get(&one)["status"]["basis"]["onlyArchitecture"] == true
    });

    // Such a result stands without the repository, and only until another architecture is asked for.
    drop(operator);
    stage.server.always(nodeimage_testkit::Reply::status(503));
    let _operator = stage.operator("");
    assert_eq!(
        stage.recheck(&one)["status"]["resolved"]["reference"],
        "arm64"
    );
    stage.edit(&one, json!({"target": {"architecture": "amd64"}}));
    stage.says(&one, "RepositoryUnavailable");
}

#[test]
fn the_image_for_all_architectures_goes_once_one_with_its_own_is_asked_for() {
    let (stage, table_key) = (stage(), Key::default());
    publish(&stage, "v1.4.0", &["any", "arm64"], &table_key);
    stage.edit(
        REPOSITORY,
        json!({"lookupTableKeys": [{"pem": table_key.pem()}]}),
    );
    add_node(&stage, "amd64");
    let operator = stage.operator("");
    let path = stage.add_image("workers", unmeasured("v1.4.0"));
    assert_eq!(stage.resolved(&path)["reference"], "any");

    drop(operator);
    stage.server.always(nodeimage_testkit::Reply::status(503));
    stage.edit(&path, json!({"target": {"architecture": "arm64"}}));
    let _operator = stage.operator("");
    stage.says(&path, "RepositoryUnavailable");
    assert!(stage.api.get(&path)["status"]["resolved"].is_null());
}
