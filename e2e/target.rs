//! Where an image's target comes from.

use std::fs;

use nodeimage_testkit::cluster::{NODES, node, object};
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::repository::{AWS, reference, v2};
use nodeimage_testkit::{Reply, corpus, text, until};
use serde_json::{Value, json};

use crate::stage::{Stage, image};

const JOIN_SERVICE: &str = "/apis/apps/v1/namespaces/kube-system/daemonsets/join-service";

#[test]
fn an_image_name_is_a_whole_resource_and_follows_what_the_cluster_says() {
    let stage = Stage::aws(&["v2.24.0"]);
    let _operator = stage.operator("");
    let manifest = object("NodeImage", "workers", json!({"image": " V2.24.0"})).to_string();
    stage.plane.kubectl("apply -f -").input(manifest).ok();
    stage
        .plane
        .kubectl("wait --for=condition=Ready ni/workers --timeout=60s")
        .ok();
    let workers = image("workers");
    assert_eq!(
        stage.resolved(&workers),
        stage.repo.resolve("v2.24.0", AWS).json()
    );

    let table = stage.plane.kubectl("get ni").ok();
    let table = table.split_whitespace().collect::<Vec<_>>().join(" ");
    let expected = format!(
        "NAME WANTED VERSION REFERENCE INTENT FRESH DEPLOYED READY REASON AGE \
         workers V2.24.0 v2.24.0 {} release True True Verified ",
        reference("v2.24.0", "aws")
    );
    assert!(table.starts_with(&expected), "{table}");

    stage.api.create(NODES, &node("stray", "us-east-2"));
    assert!(
        stage
            .says(&workers, "TargetUnknown")
            .contains("the Nodes disagree (eu-west-1, us-east-2)")
    );
    stage.api.delete(&format!("{NODES}/node-0"));
    assert!(
        stage
            .says(&workers, "TargetNotListed")
            .contains("it has eu-west-1")
    );

    stage.api.delete(JOIN_SERVICE);
    stage.plane.pose_as("GCP", "gcp-sev-snp");
    assert_eq!(
        stage.resolved(&workers)["target"],
        json!({"csp": "gcp", "attestationVariant": "gcp-sev-snp"})
    );
}

#[test]
fn on_any_other_cluster_the_target_comes_from_the_spec_and_then_the_flags() {
    let stage = Stage::plain("", &["v2.24.0"]);
    let operator = stage.operator("");
    let bare = stage.add_image("bare", json!({"image": "v2.24.0"}));
    let target = json!({"csp": "Azure", "attestationVariant": "azure-tdx"});
    let own = stage.add_image("own", json!({"image": "v2.24.0", "target": target}));
    assert!(
        stage
            .says(&bare, "TargetUnknown")
            .contains("the cluster does not say")
    );
    assert_eq!(
        stage.resolved(&own)["reference"],
        reference("v2.24.0", "azure")
    );

    drop(operator);
    let _operator = stage.operator(AWS);
    assert_eq!(
        stage.resolved(&bare)["reference"],
        reference("v2.24.0", "aws")
    );
    assert_eq!(
        stage.recheck(&own)["status"]["resolved"]["reference"],
        reference("v2.24.0", "azure")
    );
}

#[test]
#[ignore = "needs NODEIMAGE_CORPUS"]
fn each_real_join_service_gives_its_clouds_real_registers() {
    let stage = Stage::plain("", &["v2.24.0"]);
    let real = fs::read(corpus(
        "constellation/measurements/measurements-v2.24.0.json",
    ))
    .unwrap();
    stage
        .repo
        .write_signed(&v2("v2.24.0", "measurements.json"), &real, &stage.repo.key);
    let real: Value = serde_json::from_slice(&real).unwrap();
    stage.api.create(NODES, &node("node-0", "eu-west-1"));
    // Constellation up to 2.3 had a kind of the same name.
    stage
        .plane
        .kubectl("apply -f")
        .args([text(corpus("constellation/cluster/crd-nodeimages.yaml"))])
        .ok();
    let _operator = stage.operator("");

    for (cloud, variant) in [
        ("AWS", "aws-nitro-tpm"),
        ("Azure", "azure-sev-snp"),
        ("GCP", "gcp-sev-es"),
        ("OpenStack", "qemu-vtpm"),
        ("QEMU", "qemu-vtpm"),
    ] {
        let manifest = fs::read_to_string(corpus(&format!(
            "constellation/cluster/join-service-daemonset-{cloud}.yaml"
        )));
        stage
            .plane
            .kubectl("apply -f -")
            .input(manifest.unwrap().replace("testNamespace", "kube-system"))
            .ok();
        let csp = cloud.to_lowercase();
        let path = stage.add_image(&csp, json!({"image": "v2.24.0"}));
        stage
            .plane
            .kubectl(&format!(
                "wait --for=condition=Ready ni/{csp} --timeout=60s"
            ))
            .ok();
        let found = stage.wait(&path, "its cloud", |own| {
            own["status"]["resolved"]["target"]["csp"] == csp
        });

        let is_own = |own: &&Value| {
            own["csp"].as_str().unwrap().to_lowercase() == csp
                && own["attestationVariant"] == variant
        };
        let signed = real["list"]
            .as_array()
            .unwrap()
            .iter()
            .find(is_own)
            .unwrap();
        assert_eq!(
            found["status"]["resolved"]["measurements"], signed["measurements"],
            "{cloud}"
        );
        assert_eq!(
            found["status"]["resolved"]["reference"],
            reference("v2.24.0", &csp)
        );
    }
}

#[test]
fn a_brief_denial_takes_no_result_and_a_lasting_one_is_named() {
    let stage = Stage::aws(&["v2.24.0"]);
    let (operator, path) = (
        stage.operator(""),
        stage.add_image("workers", json!({"image": "v2.24.0"})),
    );
    let result = stage.resolved(&path);
    let start_denied = || {
        stage
            .plane
            .kubectl("delete rolebinding nodeimage-join -n kube-system")
            .ok();
        let operator = Operator::spawn(&stage.account, "");
        until("the denial", || {
            operator.process.log().contains("a permission is missing")
        });
        operator
    };
    drop(operator);
    stage.server.always(Reply::status(503));
    let operator = start_denied();
    let bind = "create rolebinding nodeimage-join -n kube-system --role nodeimage-join --serviceaccount nodeimage-system:nodeimage";
    stage.plane.kubectl(bind).ok();
    assert_eq!(stage.recheck(&path)["status"]["resolved"], result);

    drop(operator);
    let _operator = start_denied();
    assert!(
        stage
            .says(&path, "TargetUnknown")
            .contains("a permission is missing")
    );
}
