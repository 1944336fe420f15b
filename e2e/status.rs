//! The status contract of a NodeImage.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use nodeimage_testkit::cluster::{
    CONFIG_MAPS, IMAGES, REPOSITORIES, SECRETS, condition, repository_spec,
};
use nodeimage_testkit::repository::{reference, registers, table, v2};
use nodeimage_testkit::{Key, Pki, Reply, Server, base64, until};
use serde_json::json;

use crate::stage::{EVENTS, RECONCILE_REQUEST, REPOSITORY, Stage, message};

#[test]
fn a_result_outlives_an_outage_and_a_restart_but_not_its_key() {
    let stage = Stage::aws(&["v2.24.0"]);
    let mut operator = stage.operator("");
    let path = stage.add_image("workers", json!({"image": "v2.24.0", "interval": "1s"}));
    let result = stage.resolved(&path);

    let forged = Reply::ok(Key::default().sign(b"other"));
    let bad_signature = || {
        let forged = forged.clone();
        stage
            .server
            .intercept(move |request| request.path.contains(".json.sig").then(|| forged.clone()));
    };
    let down = || stage.server.always(Reply::status(503));
    for (fault, reason) in [
        (&bad_signature as &dyn Fn(), "SignatureInvalid"),
        (&down, "RepositoryUnavailable"),
    ] {
        fault();
        assert_eq!(
            stage.shows(&path, "Fresh", reason)["status"]["resolved"],
            result
        );
        assert!(stage.event("workers", reason).starts_with("Warning"));
        drop(operator);
        operator = stage.operator("");
        assert_eq!(condition(&stage.recheck(&path), "Fresh")["reason"], reason);
    }
    assert!(
        stage
            .contract
            .history("workers")
            .iter()
            .skip(1)
            .all(|own| condition(own, "Ready")["reason"] == "Verified"
                || condition(own, "Ready")["reason"] == "Progressing")
    );

    stage.edit(
        REPOSITORY,
        repository_spec(&stage.server.url, &Key::default()),
    );
    let lost = stage.wait(&path, "no result", |own| {
        own["status"]["resolved"].is_null()
    });
    assert_eq!(
        lost["status"]["withdrawn"]["reference"],
        result["reference"]
    );
    assert!(
        stage
            .event("workers", "ResultWithdrawn")
            .contains("is no longer valid")
    );

    stage.edit(
        REPOSITORY,
        repository_spec(&stage.server.url, &stage.repo.key),
    );
    stage.says(&path, "RepositoryUnavailable");
    stage.server.behave();
    assert_eq!(stage.resolved(&path), result);
    assert!(stage.event("workers", "Verified").starts_with("Normal"));
    assert!(
        stage
            .plane
            .kubectl("events --namespace default --for nodeimage/workers")
            .ok()
            .contains("ResultWithdrawn")
    );

    // The same holds for a key that went while no operator ran.
    drop(operator);
    down();
    stage.edit(
        REPOSITORY,
        repository_spec(&stage.server.url, &Key::default()),
    );
    let _operator = stage.operator("");
    stage.wait(&path, "no result", |own| {
        own["status"]["resolved"].is_null()
    });
}

#[test]
fn at_rest_and_after_a_restart_nothing_is_written_and_rechecks_are_conditional() {
    let stage = Stage::aws(&["v2.24.0", "v2.24.1"]);
    stage.repo.list(&["v2.24.1", "v2.24.0"]);
    let mut operator = stage.operator("");
    let good = stage.add_image("good", json!({"image": "v2.24.0", "interval": "1s"}));
    let tracked = stage.add_image(
        "tracked",
        json!({"track": {"versions": "~2.24"}, "interval": "1s"}),
    );
    let absent = stage.add_image("absent", json!({"image": "v3.0.0", "interval": "1s"}));
    stage.wait(&good, "the patch on offer", |own| {
        own["status"]["available"]["patch"] == "v2.24.1"
    });
    stage.resolved(&tracked);
    stage.says(&absent, "ImageNotFound");
    stage.event("absent", "ImageNotFound");

    let versions = || {
        (
            [&good, &tracked, &absent, REPOSITORY].map(|path| stage.version_of(path)),
            stage.api.list(EVENTS),
        )
    };
    let (before, document) = (versions(), v2("v2.24.0", "measurements.json"));
    for _ in 0..2 {
        stage.server.take_requests();
        until("three re-checks", || stage.server.count(&document) >= 3);
        let last = stage
            .server
            .requests()
            .into_iter()
            .rfind(|request| request.path.ends_with(&document));
        assert!(last.unwrap().header("if-none-match").is_some());
        assert_eq!(versions(), before);
        drop(operator);
        operator = stage.operator("");
    }
}

#[test]
fn a_hundred_objects_cause_one_fetch_of_each_document_side_by_side() {
    let stage = Stage::aws(&["v2.24.0"]);
    // No document is served until all four have been asked for.
    let asked = Arc::new(AtomicUsize::new(0));
    stage.server.intercept(move |request| {
        if request.path.contains("/v2.24.0/") {
            asked.fetch_add(1, Ordering::SeqCst);
            until("the other requests", || asked.load(Ordering::SeqCst) >= 4);
        }
        None
    });
    let add = |index| drop(stage.add_image(&format!("n{index}"), json!({"image": "v2.24.0"})));
    (0..50).for_each(add);
    let operator = stage.operator("");
    (50..100).for_each(add);
    assert_eq!(stage.all("n", "Verified").len(), 100);
    assert_eq!(
        ["info.json", "measurements.json", "measurements.json.sig"]
            .map(|file| stage.server.count(file)),
        [1; 3]
    );
    assert!(operator.metric("cache_lookups_total") < 20.0);
}

#[test]
fn secrets_take_effect_at_once_and_are_shown_nowhere() {
    let (stage, pki) = (Stage::aws(&["v2.24.0"]), Pki::default());
    let server = Server::with_tls(&stage.repo.root(), &pki, true);
    let login = format!("Basic {}", base64("reader:hunter2"));
    server.intercept(move |request| {
        (request.header("authorization") != Some(&login)).then(|| Reply::status(401))
    });
    let operator = stage.operator("--log-level debug");
    let path = stage.add_image(
        "workers",
        json!({"image": "v2.24.0", "repositoryRef": {"name": "own"}}),
    );
    assert!(
        stage
            .says(&path, "RepositoryNotFound")
            .contains("NodeImageRepository")
    );

    let intents = json!([{"name": "release", "keys": [{"secretRef": {"name": "key"}}]}, {"name": "unsigned", "keys": []}]);
    stage.add_repository(
        "own",
        json!({"url": server.url, "secretRef": {"name": "login"}, "certSecretRef": {"name": "tls"},
        "signingIntents": intents, "defaultSigningIntent": "unsigned"}),
    );
    let create = |name: &str, data| {
        stage.api.create(
            SECRETS,
            &json!({"metadata": {"name": name}, "stringData": data}),
        )
    };
    let set = |name: &str, data| {
        stage
            .api
            .patch(&format!("{SECRETS}/{name}"), &json!({"stringData": data}))
    };
    create(
        "tls",
        ["ca.crt", "tls.crt", "tls.key"]
            .map(|name| (name, pki.text(name)))
            .into_iter()
            .collect(),
    );
    create(
        "login",
        json!({"username": "reader", "password": "hunter3"}),
    );
    let own = format!("{REPOSITORIES}/own");
    let faults = |text: &str| {
        for path in [&own, &path] {
            stage.wait(path, text, |own| {
                condition(own, "Ready")["reason"] == "InvalidRepository"
                    && message(own, "Ready").contains(text)
            });
        }
    };
    faults("\"key\"");
    create("key", json!({"cosign.pub": ""}));
    faults("empty");
    set("key", json!({"cosign.pub": pki.text("tls.key")}));
    faults("private key");
    set("key", json!({"cosign.pub": stage.repo.key.pem()}));
    stage.says(&path, "Unauthorized");
    set("login", json!({"password": "hunter2\n"}));
    assert_eq!(stage.resolved(&path)["trust"]["intent"], "release");
    let listed = stage.shows(&own, "Ready", "Usable");
    assert_eq!(
        listed["status"]["signingIntents"][0]["keys"],
        json!([stage.repo.key.fingerprint()])
    );

    // Losing a credential fails a check. Losing a key takes the result.
    stage.api.delete(&format!("{SECRETS}/login"));
    stage.shows(&path, "Fresh", "InvalidRepository");
    stage.api.delete(&format!("{SECRETS}/key"));
    stage.says(&path, "InvalidRepository");

    let shown = format!(
        "{}{:?}{:?}",
        operator.process.log(),
        stage.api.list(EVENTS),
        stage.contract.history("")
    );
    for secret in [
        "hunter",
        &base64("reader:hunter2"),
        pki.text("tls.key").lines().nth(2).unwrap(),
    ] {
        assert!(!shown.contains(secret), "{secret}");
    }
}

#[test]
fn a_lookup_table_in_a_config_map_takes_effect_at_once() {
    let stage = Stage::aws(&["v2.24.0"]);
    let _operator = stage.operator("");
    let path = stage.add_image("workers", json!({"image": "v2.24.0"}));
    stage.resolved(&path);

    stage.edit(&path, json!({"lookupTableRef": {"name": "table"}}));
    stage.says(&path, "InvalidSpec");
    let local = |ami: &str| json!({"info.json": table("v2.24.0").to_string().replace(&reference("v2.24.0", "aws"), ami)});
    stage.api.create(
        CONFIG_MAPS,
        &json!({"metadata": {"name": "table"}, "data": local("ami-1")}),
    );
    assert_eq!(stage.resolved(&path)["reference"], "ami-1");
    stage.api.patch(
        &format!("{CONFIG_MAPS}/table"),
        &json!({"data": local("ami-2")}),
    );
    let changed = stage.wait(&path, "the new table", |own| {
        own["status"]["resolved"]["reference"] == "ami-2"
    });
    assert_eq!(changed["status"]["previous"]["reference"], "ami-1");
    assert!(stage.event("workers", "ResultChanged").contains("ami-"));
}

#[test]
fn the_annotation_rechecks_past_the_cache_and_suspend_only_stops_fetching() {
    let stage = Stage::aws(&["v2.24.0", "v2.24.1"]);
    let _operator = stage.operator("");
    let path = stage.add_image("workers", json!({"image": "v2.24.0"}));
    stage.resolved(&path);
    stage.repo.edit_table("v2.24.0", |table| {
        table["list"][0]["reference"] = json!("ami-moved");
    });
    assert_eq!(
        stage.recheck(&path)["status"]["resolved"]["reference"],
        "ami-moved"
    );

    stage.edit(&path, json!({"suspend": true, "interval": "1s"}));
    stage.resolved(&path);
    stage.server.take_requests();
    stage.api.patch(
        &path,
        &json!({"metadata": {"annotations": {RECONCILE_REQUEST: "while suspended"}}}),
    );
    stage.edit(&path, json!({"image": "v2.24.1"}));
    assert_ne!(
        stage.shows(&path, "Ready", "Suspended")["status"]["lastHandledReconcileAt"],
        "while suspended"
    );
    assert!(
        stage
            .server
            .requests()
            .iter()
            .all(|request| request.path.contains("/versions/"))
    );

    stage.edit(&path, json!({"suspend": false}));
    assert_eq!(
        stage.resolved(&path)["measurements"],
        registers("v2.24.1", "aws-sev-snp")
    );
    stage.edit(
        &path,
        json!({"measurements": {"4": {"expected": "1".repeat(64)}}}),
    );
    assert!(
        stage
            .says(&path, "MeasurementMismatch")
            .contains("register 4")
    );
}

#[test]
fn one_undecodable_object_stops_no_other() {
    let stage = Stage::aws(&["v2.24.0"]);
    let field = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/suspend";
    let loosen = json!([{"op": "replace", "path": field, "value": {"type": "string"}}]).to_string();
    stage
        .plane
        .kubectl("patch crd nodeimages.nodeimage.dev --type json -p")
        .args([loosen])
        .ok();
    let odd = nodeimage_testkit::cluster::object(
        "NodeImage",
        "odd",
        json!({"image": "v2.24.0", "suspend": "perhaps"}),
    );
    nodeimage_testkit::eventually("the looser schema", || stage.api.try_create(IMAGES, &odd));
    let _operator = stage.operator("");
    assert!(
        stage
            .says(&crate::stage::image("odd"), "InvalidSpec")
            .contains("cannot be read")
    );
    stage.resolved(&stage.add_image("plain", json!({"image": "v2.24.0"})));
}
