//! Results in ConfigMaps, in a cluster without Constellation.

use nodeimage_testkit::cluster::{NAMESPACE, condition};
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::repository::{reference, registers, table, v2};
use nodeimage_testkit::{Key, eventually, nodeimage, until};
use serde_json::{Value, json};

use crate::revoking::revoke;
use crate::stage::{REPOSITORY, Stage, message};

pub const CONFIG_MAPS: &str = "/api/v1/namespaces/default/configmaps";
pub const OUTPUT: &str = "/api/v1/namespaces/default/configmaps/image";

pub const FLAGS: &str = "--output-namespaces default --csp gcp --attestation-variant gcp-sev-es";

pub fn stage() -> Stage {
    Stage::plain("--set output.namespaces={default}", &["v2.24.0", "v2.24.1"])
}

fn start() -> (Stage, Operator) {
    let stage = stage();
    let operator = stage.operator(FLAGS);
    (stage, operator)
}

pub fn with_output(image: &str) -> Value {
    json!({"image": image, "output": {"namespace": "default", "name": "image", "prefix": "WORKERS_"}})
}

#[track_caller]
pub fn wait_for_output(stage: &Stage, image: &str) {
    let expected = json!({
        "WORKERS_IMAGE": format!("ref/-/stream/stable/{image}"),
        "WORKERS_VERSION": image,
        "WORKERS_REFERENCE": reference(image, "gcp"),
        "WORKERS_MEASUREMENTS": registers(image, "gcp-sev-es"),
    });
    eventually("the output", || {
        let mut data = stage.api.try_get(OUTPUT)?["data"].take();
        let line = data["WORKERS_MEASUREMENTS"].as_str().unwrap_or_default();
        assert!(!line.contains('\n'));
        data["WORKERS_MEASUREMENTS"] = line.parse().unwrap_or_default();
        if data == expected {
            Ok(())
        } else {
            Err(data.to_string())
        }
    });
}

#[track_caller]
pub fn wait_for_no_output(stage: &Stage) {
    until("the output to go", || {
        stage
            .api
            .try_get(OUTPUT)
            .is_err_and(|error| error.contains("NotFound"))
    });
}

#[test]
fn an_output_needs_a_signed_reference_and_is_mended_replaced_and_removed() {
    let (stage, operator) = start();
    let path = stage.add_image("workers", with_output("v2.24.0"));
    let unsigned = stage.shows(&path, "OutputWritten", "ReferenceUnsigned");
    assert_eq!(condition(&unsigned, "Ready")["status"], "True");
    wait_for_no_output(&stage);
    let refused = || operator.metric("refused_outputs{reason=\"ReferenceUnsigned\"}");
    until("the refusal to be counted", || refused() > 0.0);

    let table_key = Key::default();
    for image in ["v2.24.0", "v2.24.1"] {
        stage.repo.write_signed(
            &v2(image, "info.json"),
            table(image).to_string(),
            &table_key,
        );
    }
    stage.edit(
        REPOSITORY,
        json!({"lookupTableKeys": [{"pem": table_key.pem()}]}),
    );
    stage.shows(&path, "OutputWritten", "Written");
    wait_for_output(&stage, "v2.24.0");
    until("the refusal not to be counted", || refused() < 1.0);

    let forged = json!({"WORKERS_REFERENCE": "forged", "MORE": "x"});
    stage.api.patch(OUTPUT, &json!({"data": forged}));
    wait_for_output(&stage, "v2.24.0");
    stage
        .api
        .patch(OUTPUT, &json!({"data": forged, "immutable": true}));
    wait_for_output(&stage, "v2.24.0");
    stage.api.delete(OUTPUT);
    wait_for_output(&stage, "v2.24.0");

    stage.edit(&path, json!({"image": "v2.24.1"}));
    wait_for_output(&stage, "v2.24.1");
    revoke(&stage, &["v2.24.1"]);
    wait_for_no_output(&stage);
    stage.shows(&path, "OutputWritten", "ImageNotReady");

    stage.edit(&path, json!({"image": "v2.24.0"}));
    wait_for_output(&stage, "v2.24.0");
    stage.edit(&path, json!({"output": {"name": "other"}}));
    wait_for_no_output(&stage);
    stage.edit(&path, json!({"output": {"name": "image"}}));
    wait_for_output(&stage, "v2.24.0");

    // This control plane collects no garbage, so it is the operator that removes it.
    stage.api.delete(&path);
    until("no output to be left", || {
        stage.api.list(CONFIG_MAPS).is_empty()
    });
}

#[test]
fn the_operator_leaves_other_config_maps_alone_and_the_oldest_image_has_the_name() {
    let (stage, _operator) = start();
    stage.edit(REPOSITORY, json!({"allowUnsignedOutputs": true}));
    let theirs = json!({"metadata": {"name": "image"}, "data": {"theirs": "kept"}});
    let theirs = stage.api.create(CONFIG_MAPS, &theirs);
    let older = stage.add_image("a", with_output("v2.24.0"));
    let younger = stage.add_image("b", with_output("v2.24.1"));
    let blocked = stage.shows(&older, "OutputWritten", "OutputConflict");
    assert!(message(&blocked, "OutputWritten").contains("did not make it"));
    assert_eq!(stage.api.get(OUTPUT), theirs);

    stage.api.delete(OUTPUT);
    wait_for_output(&stage, "v2.24.0");
    stage.edit(&older, json!({"image": "v2.99.0"}));
    wait_for_no_output(&stage);
    stage.shows(&younger, "OutputWritten", "OutputConflict");
    stage.api.delete(&older);
    wait_for_output(&stage, "v2.24.1");

    stage.edit(&younger, json!({"output": {"namespace": "kube-public"}}));
    stage.shows(&younger, "OutputWritten", "NamespaceNotAllowed");
    wait_for_no_output(&stage);

    stage.edit(&younger, json!({"output": {"namespace": "kube-system"}}));
    until("advice that can be followed", || {
        message(&stage.api.get(&younger), "OutputWritten").contains("cannot be allowed")
    });
}

#[test]
fn only_the_allowed_namespaces_are_granted_and_two_can_never_be_allowed() {
    let stage = Stage::plain("--set output.namespaces={default}", &[]);
    let create_in = |namespace: &str| {
        let create = stage
            .plane
            .kubectl(&format!("create configmap a -n {namespace}"));
        create.env("KUBECONFIG", &stage.account).finish()
    };
    until("the right to create", || {
        create_in("default").code == Some(0)
    });
    for namespace in ["kube-public", "kube-system", NAMESPACE] {
        assert!(
            create_in(namespace).stderr.contains("forbidden"),
            "{namespace}"
        );
    }

    for namespace in ["kube-system", NAMESPACE] {
        let values = format!("--reuse-values --set output.namespaces={{{namespace}}}");
        let upgrade = stage.plane.helm(&format!("upgrade nodeimage {values}"));
        let refused = upgrade
            .args([nodeimage_testkit::project("charts/nodeimage-operator")])
            .finish();
        assert!(refused.stderr.contains("output.namespaces"), "{refused}");

        let run = nodeimage([
            "run",
            "--namespace",
            NAMESPACE,
            "--output-namespaces",
            namespace,
        ]);
        assert!(
            stage
                .plane
                .admin(run)
                .fails("InvalidSpec")
                .contains("no output may go there")
        );
    }
}
