//! Following versions, and promises that run out.

use jiff::{SignedDuration, Timestamp};
use nodeimage_testkit::cluster::{condition, repository_spec};
use nodeimage_testkit::repository::v2;
use nodeimage_testkit::server::Manner;
use nodeimage_testkit::{Key, Reply};
use serde_json::json;

use crate::constellation::{Constellation, WORKERS};
use crate::stage::{REPOSITORY, ROLLOUT, Stage, message};

#[test]
fn a_new_patch_waits_for_its_age_is_rolled_out_and_a_list_cannot_take_it_back() {
    let cluster = Constellation::with_rollout(&["v2.24.1", "v2.24.2", "v2.25.0"]);
    cluster.repo.write(
        &v2("v2.24.2", "measurements.json.sig"),
        Key::default().sign(b"other"),
    );
    cluster.repo.list(&["v2.24.0"]);
    cluster.edit(
        WORKERS,
        json!({"image": null, "track": {"versions": "~2.24", "minimumAge": "1h"}}),
    );
    let operator = cluster.operator("--rollout");
    assert_eq!(cluster.resolved(WORKERS)["version"], "v2.24.0");

    cluster
        .repo
        .list(&["v2.25.0", "v2.24.0", "v2.24.2", "v2.24.1"]);
    let waiting = cluster.recheck(WORKERS)["status"].take();
    assert_eq!(
        (
            &waiting["resolved"]["version"],
            &waiting["candidate"]["version"]
        ),
        (&json!("v2.24.0"), &json!("v2.24.1"))
    );
    assert!(
        cluster
            .event("workers", "VersionPassedOver")
            .contains("v2.24.2 is passed over: SignatureInvalid")
    );
    drop(operator);
    let _operator = cluster.operator("--rollout");
    assert_eq!(
        cluster.recheck(WORKERS)["status"]["candidate"],
        waiting["candidate"]
    );

    // With an interval of an hour, only the age running out can cause the adoption.
    let seen: Timestamp = waiting["candidate"]["firstSeen"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    let age = Timestamp::now().duration_since(seen).as_secs() + 4;
    cluster.edit(WORKERS, json!({"track": {"minimumAge": format!("{age}s")}}));
    cluster.arrives_at("v2.24.1");
    assert!(Timestamp::now() >= seen + SignedDuration::from_secs(age));
    cluster.replace_all_nodes();
    assert_eq!(cluster.says(ROLLOUT, "Deployed"), "all 3 nodes run v2.24.1");

    cluster.repo.list(&["v2.24.0"]);
    assert_eq!(
        cluster.recheck(WORKERS)["status"]["resolved"]["version"],
        "v2.24.1"
    );
    // The floor outlives the result.
    cluster.repo.remove(&v2("v2.24.1", "measurements.json"));
    cluster.edit(
        REPOSITORY,
        repository_spec(&cluster.server.url, &Key::default()),
    );
    cluster.wait(WORKERS, "no result", |own| {
        own["status"]["resolved"].is_null()
    });
    cluster.edit(
        REPOSITORY,
        repository_spec(&cluster.server.url, &cluster.repo.key),
    );
    let stuck = cluster.recheck(WORKERS)["status"].take();
    assert!(
        stuck["resolved"].is_null() && stuck["highestVersion"] == "v2.24.1",
        "{stuck}"
    );

    cluster.edit(WORKERS, json!({"track": {"versions": ">=2.23, <2.25"}}));
    assert_eq!(cluster.resolved(WORKERS)["version"], "v2.24.0");
}

#[test]
fn an_edit_lets_no_new_version_in_early_while_the_present_one_is_in_range() {
    let stage = Stage::aws(&["v2.24.0", "v2.24.1", "v2.25.0", "v2.25.1"]);
    stage.repo.list(&["v2.25.1", "v2.25.0", "v2.24.1"]);
    let _operator = stage.operator("");
    let path = stage.add_image("workers", json!({"image": "v2.24.0"}));
    stage.resolved(&path);
    let track = |versions| {
        stage.edit(
            &path,
            json!({"image": null, "track": {"versions": versions, "minimumAge": "1h"}}),
        );
    };
    let candidate = || stage.recheck(&path)["status"]["candidate"].take();

    // The lists have lost v2.24.0, which must not decide it.
    track("~2.24");
    assert_eq!(stage.resolved(&path)["version"], "v2.24.0");
    let first = candidate();
    assert_eq!(first["version"], "v2.24.1");

    // Nor must a fault, which is retried long before the interval is over.
    let signature = v2("v2.24.0", "measurements.json.sig");
    let signed = stage.repo.read(&signature);
    stage.repo.remove(&signature);
    assert_eq!(
        condition(&stage.recheck(&path), "Fresh")["reason"],
        "SignatureMissing"
    );
    stage.repo.write(&signature, &signed);
    stage.resolved(&path);
    stage.repo.remove(&signature);
    stage.recheck(&path);
    track("^2.24");
    assert!(
        stage
            .says(&path, "SignatureMissing")
            .contains("v2.24.0 cannot be used")
    );
    stage.repo.write(&signature, &signed);
    let waiting = candidate();
    assert_eq!(stage.resolved(&path)["version"], "v2.24.0");
    assert_eq!(waiting["version"], "v2.25.1");
    assert_eq!(
        waiting["earlier"][1],
        json!({"version": "v2.24.1", "firstSeen": first["firstSeen"]})
    );

    track("~2.25");
    assert_eq!(stage.resolved(&path)["version"], "v2.25.1");
    assert!(candidate().is_null());
}

#[test]
fn a_pinned_image_shows_what_is_on_offer_and_never_waits_for_the_lists() {
    let stage = Stage::aws(&["v2.24.0"]);
    stage.repo.list(&[
        "v2.26.0", "v2.25.1", "v2.25.0", "v2.24.10", "v2.24.9", "v2.24.0",
    ]);
    stage.edit(REPOSITORY, json!({"timeout": "1h"}));
    stage.server.intercept(|request| {
        request
            .path
            .contains("/versions/")
            .then(|| Reply::ok("").manner(Manner::Hang))
    });
    let _operator = stage.operator("");
    let path = stage.add_image("workers", json!({"image": "v2.24.0"}));
    stage.resolved(&path);

    stage.server.behave();
    stage.edit(REPOSITORY, json!({"timeout": "30s"}));
    stage.wait(&path, "the offers", |own| {
        own["status"]["available"] == json!({"patch": "v2.24.10", "minor": "v2.25.1"})
    });
}

#[test]
fn maintained_turns_false_when_it_falls_due_and_never_affects_ready() {
    let stage = Stage::aws(&["v2.24.0", "v2.24.1"]);
    // Promises end with their day, so the operator's wall clock is set to just before midnight.
    let _operator = stage.operator_at("2024-03-03T23:59:50Z", "");
    let policy = json!({"replace_frequency": "monthly", "image_build_date": "2024-01-31"});
    stage.repo.edit_table("v2.24.0", |table| {
        table["list"][0]["metadata"] = policy.clone();
    });
    stage.repo.edit_table("v2.24.1", |table| {
        table["list"][0]["metadata"] = json!({"uuid_validity": "long"});
    });

    let path = stage.add_image("workers", json!({"image": "v2.24.0"}));
    let overdue = stage.shows(&path, "Maintained", "ReplacementOverdue");
    assert_eq!(
        (
            &condition(&overdue, "Ready")["status"],
            &overdue["status"]["resolved"]["metadata"]
        ),
        (&json!("True"), &policy)
    );
    assert!(
        stage
            .event("workers", "ReplacementOverdue")
            .starts_with("Warning")
    );
    assert!(
        stage
            .contract
            .history("workers")
            .iter()
            .any(|own| condition(own, "Maintained")["status"] == "True")
    );
    assert!(
        condition(&overdue, "Maintained")["lastTransitionTime"]
            .as_str()
            .unwrap()
            .starts_with("2024-03-04T00:0")
    );
    assert_eq!(stage.server.count("info.json"), 1);

    let odd = stage.shows(
        &stage.add_image("odd", json!({"image": "v2.24.1"})),
        "Maintained",
        "InvalidMetadata",
    );
    assert!(
        message(&odd, "Maintained").contains("uuid_validity")
            && odd["status"]["resolved"].is_object()
    );
}
