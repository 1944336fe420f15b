//! Keys and intents that change under a running operator.

use nodeimage_testkit::cluster::{SECRETS, condition};
use nodeimage_testkit::repository::{reference, table, v2};
use nodeimage_testkit::{Key, Reply};
use serde_json::{Value, json};

use crate::stage::{REPOSITORY, Stage, image};

fn pems(keys: &[&Key]) -> Value {
    keys.iter().map(|key| json!({"pem": key.pem()})).collect()
}

#[test]
fn a_key_rotates_with_no_outage_and_no_verdict_survives_its_revocation() {
    let (stage, new) = (Stage::aws(&["v2.24.0", "v2.24.1"]), Key::of_cosign());
    let (_operator, old) = (stage.operator(""), &stage.repo.key);
    let [rotated, left] = [("rotated", "v2.24.0"), ("left", "v2.24.1")]
        .map(|(name, own)| stage.add_image(name, json!({"image": own})));
    stage.all("", "Verified");
    let trust = |keys: &[&Key], deprecated: &[&Key]| {
        let intent =
            json!({"name": "release", "keys": pems(keys), "deprecatedKeys": pems(deprecated)});
        stage.edit(REPOSITORY, json!({"signingIntents": [intent]}));
    };

    trust(&[&new], &[old]);
    stage.wait(&rotated, "the warning", |own| {
        own["status"]["resolved"]["trust"]["deprecatedKey"] == true
    });
    assert!(
        stage
            .event("rotated", "DeprecatedKey")
            .contains(&old.fingerprint())
    );

    stage.wait(&left, "the warning", |own| {
        own["status"]["resolved"]["trust"]["deprecatedKey"] == true
    });
    let status = stage
        .plane
        .admin(nodeimage_testkit::nodeimage(["status"]))
        .ok();
    assert!(
        status.contains("Signed by a deprecated key: left, rotated"),
        "{status}"
    );

    // The new signature is a cosign bundle, beside the old detached one.
    let path = v2("v2.24.0", "measurements.json");
    stage.repo.write(
        &format!("{path}.sigstore.json"),
        new.cosign_sign(&stage.repo.read(&path), "--bundle"),
    );
    assert_eq!(
        stage.recheck(&rotated)["status"]["resolved"]["trust"]["signer"],
        new.fingerprint()
    );

    // The interval is an hour and the documents are cached, so only the change itself can bring
    // these about.
    trust(&[&new], &[]);
    stage.says(&left, "SignatureInvalid");
    stage.says(
        &stage.add_image("later", json!({"image": "v2.24.1"})),
        "SignatureInvalid",
    );
    stage.recheck(&rotated);
    let history = stage.contract.history("rotated");
    let mut since_ready = history
        .iter()
        .skip_while(|own| own["status"]["resolved"].is_null());
    assert!(since_ready.all(|own| condition(own, "Ready")["status"] == "True"));
    assert!(
        stage
            .contract
            .history("later")
            .iter()
            .all(|own| own["status"]["resolved"].is_null())
    );

    stage.edit(
        REPOSITORY,
        json!({"transparencyLog": {"required": true, "url": stage.server.url}}),
    );
    stage.wait(&rotated, "no result", |own| {
        own["status"]["resolved"].is_null()
    });
}

#[test]
fn children_fall_and_rise_with_their_top_ancestor() {
    let (stage, beta) = (Stage::aws(&["v2.24.0", "v2.24.1"]), Key::of_cosign());
    let trust = |release: &[&Key], lesser: &[&Key]| {
        let intents = json!([{"name": "release", "keys": pems(release)}, {"name": "beta", "keys": pems(lesser)}]);
        stage.edit(REPOSITORY, json!({"signingIntents": intents}));
    };
    stage.repo.add_signed_by("v2.23.0", &beta);
    trust(&[&stage.repo.key], &[&beta]);
    let _operator = stage.operator("");

    let under = |parent: &str| json!({"image": "v2.24.1", "parentRefs": [{"name": parent}]});
    let (leaf, middle) = (
        stage.add_image("leaf", under("middle")),
        stage.add_image("middle", under("base")),
    );
    assert!(stage.says(&middle, "ParentNotReady").contains("base"));
    let base = stage.add_image("base", json!({"image": "v2.23.0"}));
    assert!(stage.says(&base, "IntentNotMet").contains("beta"));
    stage.edit(&base, json!({"signingIntent": "beta"}));
    let has = |intent: &str, overridden: bool| {
        let found = stage.wait(&leaf, intent, |own| {
            own["status"]["resolved"]["trust"]["intent"] == intent
        });
        assert_eq!(
            found["status"]["resolved"]["trust"]["intentOverridden"],
            overridden
        );
    };
    has("beta", true);

    // Both ways, this needs no repository.
    stage.server.always(Reply::status(503));
    trust(&[&stage.repo.key, &beta], &[&Key::default()]);
    has("release", false);
    trust(&[&stage.repo.key], &[&beta]);
    has("beta", true);

    // The children's own key falls too, which only their ancestor's fall makes acceptable.
    for _ in 0..3 {
        trust(&[&stage.repo.key, &beta], &[&Key::default()]);
        has("release", false);
        trust(&[&Key::default()], &[&stage.repo.key, &beta]);
        has("beta", true);
    }

    stage.edit(&base, json!({"parentRefs": [{"name": "leaf"}]}));
    for name in ["base", "middle", "leaf"] {
        let cycle = stage.says(&image(name), "ParentCycle");
        assert!(
            ["base", "middle", "leaf"]
                .iter()
                .all(|own| cycle.contains(own)),
            "{cycle}"
        );
    }
    stage.server.behave();
    stage.edit(&base, json!({"parentRefs": null}));
    has("beta", true);
}

#[test]
fn table_keys_take_away_a_result_whose_table_they_did_not_sign() {
    let (stage, key) = (Stage::aws(&["v2.24.0"]), Key::of_cosign());
    let _operator = stage.operator("");
    let path = stage.add_image("workers", json!({"image": "v2.24.0"}));
    assert_eq!(stage.resolved(&path)["trust"]["referenceSigned"], false);
    stage.edit(REPOSITORY, json!({"lookupTableKeys": pems(&[&key])}));
    stage.says(&path, "SignatureMissing");

    stage.repo.write_signed(
        &v2("v2.24.0", "info.json"),
        table("v2.24.0").to_string(),
        &key,
    );
    assert_eq!(
        stage.recheck(&path)["status"]["resolved"]["trust"]["referenceSigned"],
        true
    );
    stage.repo.edit_table("v2.24.0", |table| {
        table["list"][0]["reference"] = json!("ami-forged");
    });
    let kept = stage.recheck(&path);
    assert_eq!(condition(&kept, "Fresh")["reason"], "SignatureInvalid");
    assert_eq!(
        kept["status"]["resolved"]["reference"],
        reference("v2.24.0", "aws")
    );
}

#[test]
fn a_key_moves_into_a_secret_that_is_applied_just_after_with_no_outage() {
    let stage = Stage::aws(&["v2.24.0"]);
    let _operator = stage.operator("");
    let path = stage.add_image("workers", json!({"image": "v2.24.0"}));
    let result = stage.resolved(&path);
    stage.server.always(Reply::status(503));
    stage.edit(
        REPOSITORY,
        json!({"signingIntents": [{"name": "release", "keys": [{"secretRef": {"name": "key"}}]}]}),
    );
    stage.api.create(
        SECRETS,
        &json!({"metadata": {"name": "key"}, "stringData": {"cosign.pub": stage.repo.key.pem()}}),
    );
    assert_eq!(
        stage.shows(&path, "Fresh", "RepositoryUnavailable")["status"]["resolved"],
        result
    );
}
