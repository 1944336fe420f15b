//! Trustee's ConfigMap belongs to others too.

use nodeimage_testkit::cluster::condition;
use nodeimage_testkit::repository::registers;
use nodeimage_testkit::trustee::{
    self, CONFIG_MAPS, NAMESPACE, VALUES, allowed_versions, member, members, reference_values,
};
use nodeimage_testkit::{corpus, text, until};
use serde_json::{Value, json};

use super::{
    NEW, OLD, VERIFIER, WORKERS, add_class, add_verifier, bring_into_effect, join, operator,
    revision, revoke, stage, stage_with, wait_for_value,
};
use crate::stage::{Stage, message};

fn of_workers() -> Value {
    json!({"nodeImageRefs": [{"name": "workers"}]})
}

/// Applies the reference values as a GitOps tool does.
fn apply(stage: &Stage, members: &Value) {
    let mut config_map = trustee::first_config_map();
    config_map["apiVersion"] = json!("v1");
    config_map["kind"] = json!("ConfigMap");
    config_map["data"]["reference_value"] = json!(members.to_string());
    let command = format!(
        "apply --namespace {NAMESPACE} --server-side --force-conflicts --field-manager kustomize-controller -f -"
    );
    stage
        .plane
        .kubectl(&command)
        .input(config_map.to_string())
        .ok();
}

#[test]
fn a_config_map_that_cannot_be_used_is_a_condition_and_is_never_overwritten() {
    let stage = stage();
    stage.api.delete(VALUES);
    let mut elsewhere = of_workers();
    elsewhere["trustee"] = json!({"namespace": "default", "configMap": "a"});
    let _operator = operator(&stage);
    assert!(
        stage
            .says(
                &add_verifier(&stage, "elsewhere", elsewhere),
                "NamespaceNotAllowed"
            )
            .contains("verifiers.namespaces")
    );
    add_verifier(&stage, "trustee", of_workers());
    stage.says(VERIFIER, "VerifierNotFound");

    let foreign = json!({"nodeimage": member("nodeimage", &json!(["a"]))}).to_string();
    for (data, reason, words) in [
        (
            json!({"reference-values.json": "[]"}),
            "UnreadableValues",
            "trustee-operator 0.18",
        ),
        (json!({}), "UnreadableValues", "no key reference_value"),
        (
            json!({"reference_value": "{"}),
            "UnreadableValues",
            "no JSON object",
        ),
        (
            json!({"reference_value": "\u{feff}{}"}),
            "UnreadableValues",
            "byte order mark",
        ),
        (
            json!({"reference_value": r#"{"svn": {"value": 1}}"#}),
            "UnreadableValues",
            "another form than base64",
        ),
        (
            json!({"reference_value": foreign}),
            "VerifierConflict",
            "not one that the operator wrote",
        ),
    ] {
        let created = stage.api.create(
            CONFIG_MAPS,
            &json!({"metadata": {"name": "rvps-reference-values"}, "data": data}),
        );
        let verifier = stage.wait(VERIFIER, words, |verifier| {
            message(verifier, "Ready").contains(words)
        });
        assert_eq!(condition(&verifier, "Stalled")["reason"], reason);
        assert_eq!(stage.api.get(VALUES), created);
        stage.api.delete(VALUES);
    }

    let as_saved_on_windows = " {\r\n  \"a\": \"not even base64\"\r\n}\r\n";
    stage.api.create(CONFIG_MAPS, &json!({"metadata": {"name": "rvps-reference-values"}, "data": {"reference_value": as_saved_on_windows}}));
    until("the write", || revision(&stage) == 1);
    assert_eq!(members(&stage.api.get(VALUES))["a"], "not even base64");
}

#[test]
#[ignore = "needs NODEIMAGE_CORPUS"]
fn of_trustee_operators_own_config_maps_only_the_one_that_works_is_written() {
    let stage = stage();
    add_verifier(&stage, "trustee", of_workers());
    stage.api.delete(VALUES);
    let _operator = operator(&stage);
    let create = |name: &str| {
        stage.says(VERIFIER, "VerifierNotFound");
        stage
            .plane
            .kubectl("create -f")
            .args([text(corpus(&format!(
                "pools/trustee-operator/configmap-{name}.yaml"
            )))])
            .ok();
    };
    for name in ["v0.18", "v0.21-sample-unreadable"] {
        create(name);
        stage.says(VERIFIER, "UnreadableValues");
        stage.api.delete(VALUES);
    }
    create("v0.21-working");
    let running = bring_into_effect(&stage, &[OLD]);
    assert_eq!(
        [
            &running["svn"],
            &running["major_version"],
            &running["minimum_minor_version"]
        ],
        [1, 1, 4]
    );
}

#[test]
fn an_edit_is_undone_even_by_a_later_process_and_a_fight_is_given_up_but_for_revocations() {
    let stage = stage();
    add_verifier(&stage, "trustee", of_workers());
    let first = operator(&stage);
    let intact = bring_into_effect(&stage, &[OLD]);
    let in_git = members(&stage.api.get(VALUES));

    drop(first);
    let mut forged = intact["nodeimage"].clone();
    forged[0]["pcrs"]["pcr11"] = json!("1".repeat(64));
    let mut edited = in_git.clone();
    edited["nodeimage"] = json!(member("nodeimage", &forged));
    apply(&stage, &edited);
    let _operator = operator(&stage);
    until("the repair", || {
        reference_values(&stage.api.get(VALUES)) == intact
    });

    stage.edit(WORKERS, json!({"image": NEW}));
    wait_for_value(&stage, &[NEW]);
    for _ in 0..2 {
        apply(&stage, &in_git);
        wait_for_value(&stage, &[NEW]);
    }
    apply(&stage, &in_git);
    assert!(
        stage
            .says(VERIFIER, "VerifierConflict")
            .starts_with(r#"the field manager "kustomize-controller" keeps changing"#)
    );
    assert_eq!(allowed_versions(&stage.api.get(VALUES)), [OLD]);

    revoke(&stage, &[OLD]);
    for _ in 0..2 {
        wait_for_value(&stage, &[NEW]);
        apply(&stage, &in_git);
    }
    wait_for_value(&stage, &[NEW]);
    apply(&stage, &members(&trustee::first_config_map()));
    stage.says(VERIFIER, "VerifierConflict");
    stage.recheck(VERIFIER);
    bring_into_effect(&stage, &[NEW]);
    stage.says(VERIFIER, "Deployed");
}

#[test]
fn the_older_of_two_verifiers_has_the_value_and_deleting_it_leaves_that() {
    let stage = stage();
    add_verifier(&stage, "trustee", of_workers());
    let _operator = operator(&stage);
    bring_into_effect(&stage, &[OLD]);
    stage.add_image("next", json!({"image": NEW}));
    let younger = add_verifier(
        &stage,
        "a-younger",
        json!({"nodeImageRefs": [{"name": "next"}]}),
    );
    assert!(
        stage
            .says(&younger, "VerifierConflict")
            .contains("trustee has the value nodeimage")
    );

    stage.edit(&younger, json!({"trustee": {"name": "second"}}));
    until("the second value", || {
        reference_values(&stage.api.get(VALUES)).contains_key("second")
    });
    stage.api.delete(VERIFIER);
    assert!(stage.api.try_get(VERIFIER).is_err());
    trustee::roll_out(&stage.api);
    stage.says(&younger, "Deployed");
    assert_eq!(allowed_versions(&stage.api.get(VALUES)), [OLD]);
}

#[test]
fn an_image_that_trustee_could_not_tell_from_others_is_never_written() {
    let stage = stage_with(&[]);
    let with = |changes: Value| {
        let mut all = registers(OLD, "tpm");
        for (index, register) in changes.as_object().unwrap() {
            all[index] = register.clone();
        }
        all
    };
    let warning = json!({"expected": "1".repeat(64), "warnOnly": true});
    let images = [
        ("v1.0.0", with(json!({"4": warning})), "covers a kernel"),
        (
            "v1.0.1",
            with(json!({"4": {"expected": "0".repeat(64)}})),
            "covers a kernel",
        ),
        (
            "v1.0.2",
            json!({"4": {"expected": "1".repeat(96)}}),
            "bank of SHA-256",
        ),
    ];
    for (image, registers, _) in &images {
        stage.repo.add(image);
        stage.repo.add_for_a_tpm(image, registers);
    }
    stage.add_image("workers", json!({"image": "v1.0.0"}));
    add_class(&stage, "a", OLD);
    let pool = join(&stage, "a");
    add_verifier(&stage, "trustee", json!({}));
    let _operator = operator(&stage);
    let is_refused = |image: &str, words: &str| {
        for object in [VERIFIER, &pool] {
            let refused = stage.wait(object, words, |object| {
                message(object, "Ready").contains(image) && message(object, "Ready").contains(words)
            });
            assert_eq!(condition(&refused, "Stalled")["reason"], "UnsupportedImage");
        }
    };
    for (image, _, words) in &images {
        stage.edit(WORKERS, json!({"image": image}));
        is_refused(image, words);
    }
    stage.edit(
        WORKERS,
        json!({"target": {"attestationVariant": "aws-sev-snp"}}),
    );
    is_refused("v1.0.2", "can judge only");
    assert_eq!(revision(&stage), 0);
}
