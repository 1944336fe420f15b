//! Watches that fail, go silent or never last, through a relay before the real API server.

use nodeimage_testkit::cluster::{SECRETS, repository_spec};
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::relay::{Fault, Relay};
use nodeimage_testkit::{Key, until};
use serde_json::json;

use crate::constellation::{Constellation, NODE_VERSION, WORKERS};
use crate::stage::{REPOSITORY, ROLLOUT, Stage};

const REPOSITORIES: &str = "nodeimagerepositories";

/// A rollout to v2.24.1 that only its suspension holds back.
fn suspended_rollout() -> (Constellation, Relay, Operator) {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    cluster.edit(ROLLOUT, json!({"suspend": true}));
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    let (relay, operator) = cluster.relayed_operator("--rollout");
    cluster.says(ROLLOUT, "Suspended");
    (cluster, relay, operator)
}

fn revoke_the_key(stage: &Stage) {
    stage.edit(
        REPOSITORY,
        repository_spec(&stage.server.url, &Key::default()),
    );
}

#[test]
fn a_watch_that_the_server_does_not_accept_lets_no_step_begin() {
    let (cluster, relay, operator) = suspended_rollout();
    let before = cluster.both();
    relay.inject(|request| request.reads(REPOSITORIES).then_some(Fault::Refuse(429)));
    relay.end_watches(REPOSITORIES);
    operator.wait_until_unready("nodeimagerepositories");

    revoke_the_key(&cluster);
    cluster.edit(ROLLOUT, json!({"suspend": false}));
    assert!(
        cluster
            .says(ROLLOUT, "ClusterUnavailable")
            .contains("a watch is not working")
    );

    relay.behave();
    cluster.says(ROLLOUT, "ImageRefused");
    assert_eq!(cluster.both(), before);
}

#[test]
fn a_revocation_that_a_silent_watch_hides_stops_the_step_and_the_watch_is_replaced() {
    let (cluster, relay, operator) = suspended_rollout();
    let before = cluster.both();
    relay.silence_watches(REPOSITORIES);
    revoke_the_key(&cluster);
    cluster.edit(ROLLOUT, json!({"suspend": false}));
    assert!(
        cluster
            .says(ROLLOUT, "ClusterUnavailable")
            .contains("is no longer valid")
    );

    cluster.says(WORKERS, "SignatureInvalid");
    assert!(operator.process.log().contains("taken for dead"));
    assert_eq!(cluster.both(), before);
}

#[test]
fn a_suspension_that_a_silent_watch_hides_stops_the_step() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    let (relay, _operator) = cluster.relayed_operator("--rollout");
    cluster.says(ROLLOUT, "Deployed");
    let before = cluster.both();

    relay.silence_watches("nodeimagerollouts");
    cluster.edit(ROLLOUT, json!({"suspend": true}));
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    cluster.says(ROLLOUT, "Suspended");
    assert_eq!(cluster.both(), before);
}

#[test]
fn while_a_watch_fails_a_revoked_result_goes_and_only_its_successor_waits() {
    let stage = Stage::aws(&["v2.24.0"]);
    let (relay, operator) = stage.relayed_operator("");
    let login = json!({".dockerconfigjson": r#"{"auths": {}}"#});
    stage.api.create(
        SECRETS,
        &json!({"metadata": {"name": "login"}, "stringData": login}),
    );
    let path = stage.add_image(
        "workers",
        json!({"image": "v2.24.0", "pullSecretRef": {"name": "login"}}),
    );
    let without_secrets = stage.add_image("other", json!({"image": "v2.24.0"}));
    stage.resolved(&path);
    relay.inject(|request| request.watches("secrets").then_some(Fault::Refuse(429)));
    relay.end_watches("secrets");
    operator.wait_until_unready("secrets");

    let key = Key::default();
    stage.repo.add_signed_by("v2.24.0", &key);
    stage.edit(REPOSITORY, repository_spec(&stage.server.url, &key));
    let waiting = stage.shows(&path, "Ready", "ClusterUnavailable");
    assert!(waiting["status"]["resolved"].is_null());
    stage.wait(&without_secrets, "the new signer", |image| {
        image["status"]["resolved"]["trust"]["signer"] == key.fingerprint()
    });

    relay.behave();
    assert_eq!(stage.resolved(&path)["trust"]["signer"], key.fingerprint());
}

#[test]
fn watches_that_end_at_once_are_a_fault_and_are_retried_with_pauses() {
    let stage = Stage::aws(&["v2.24.0"]);
    let (relay, operator) = stage.relayed_operator("");
    relay.inject(|request| request.watches(REPOSITORIES).then_some(Fault::EndAtOnce));
    relay.end_watches(REPOSITORIES);
    operator.wait_until_unready("ended the watch at once");

    // Lists still bring changes. Without pauses, there would be hundreds of watches meanwhile.
    for timeout in ["10s", "11s", "12s", "13s"] {
        stage.edit(REPOSITORY, json!({"timeout": timeout}));
        stage.says(REPOSITORY, "Usable");
    }
    assert!(relay.count(|request| request.watches(REPOSITORIES)) < 20);
    assert!(operator.probe("/readyz").is_err());

    relay.behave();
    operator.wait_until_ready();
}

#[test]
fn watches_that_keep_expiring_are_a_fault() {
    let stage = Stage::aws(&[]);
    let (relay, operator) = stage.relayed_operator("");
    relay.inject(|request| request.watches(REPOSITORIES).then_some(Fault::Refuse(410)));
    relay.end_watches(REPOSITORIES);
    operator.wait_until_unready("(410)");
}

#[test]
fn a_replica_that_cannot_read_the_cluster_leaves_the_lease_to_one_that_can() {
    let stage = Stage::aws(&["v2.24.0"]);
    let relay = Relay::start(&stage.api, &stage.account);
    relay.inject(|request| request.reads(REPOSITORIES).then_some(Fault::Refuse(403)));
    let blind = Operator::spawn(&relay.kubeconfig, "--leader-elect");
    until("its second look at the Lease", || {
        relay.count(|request| request.path.contains("/leases/")) > 1
    });

    let _healthy = stage.operator("--leader-elect");
    stage.resolved(&stage.add_image("workers", json!({"image": "v2.24.0"})));
    assert!(blind.metric("leader") < 1.0);
}

#[test]
fn a_leader_that_cannot_watch_hands_over_to_a_healthy_replica_that_starts_later() {
    let stage = Stage::aws(&["v2.24.0"]);
    let relay = Relay::start(&stage.api, &stage.account);
    relay.inject(|request| request.watches(REPOSITORIES).then_some(Fault::Refuse(403)));
    let impaired = Operator::spawn(&relay.kubeconfig, "--leader-elect");
    let path = stage.add_image("workers", json!({"image": "v2.24.0"}));
    stage.says(&path, "ClusterUnavailable");

    let _healthy = stage.operator("--leader-elect");
    stage.resolved(&path);
    assert!(impaired.metric("leader") < 1.0);
}

#[test]
fn a_lone_leader_whose_watch_fails_still_takes_results_away() {
    let stage = Stage::aws(&["v2.24.0"]);
    let (relay, operator) = stage.relayed_operator("--leader-elect");
    let path = stage.add_image("workers", json!({"image": "v2.24.0"}));
    stage.resolved(&path);
    relay.inject(|request| request.reads("secrets").then_some(Fault::Refuse(403)));
    relay.end_watches("secrets");
    operator.wait_until_unready("a permission is missing");

    revoke_the_key(&stage);
    stage.says(&path, "SignatureInvalid");
}

#[test]
fn a_key_in_a_secret_that_only_waits_for_a_finalizer_is_revoked() {
    let stage = Stage::aws(&["v2.24.0"]);
    let metadata = json!({"name": "key", "finalizers": ["example.com/hold"]});
    stage.api.create(
        SECRETS,
        &json!({"metadata": metadata, "stringData": {"cosign.pub": stage.repo.key.pem()}}),
    );
    let intent = json!({"name": "release", "keys": [{"secretRef": {"name": "key"}}]});
    stage.edit(REPOSITORY, json!({"signingIntents": [intent]}));
    let _operator = stage.operator("");
    let path = stage.add_image("workers", json!({"image": "v2.24.0"}));
    stage.resolved(&path);

    stage.api.delete(&format!("{SECRETS}/key"));
    stage.says(&path, "InvalidRepository");
}

#[test]
fn a_rollout_or_an_image_that_only_waits_for_a_finalizer_starts_no_step() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    let _operator = cluster.operator("--rollout");
    cluster.says(ROLLOUT, "Deployed");
    let before = cluster.both();
    let hold_and_delete = |path: &str| {
        cluster.api.patch(
            path,
            &json!({"metadata": {"finalizers": ["example.com/hold"]}}),
        );
        cluster.api.delete(path);
    };

    hold_and_delete(ROLLOUT);
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    cluster.resolved(WORKERS);
    cluster.recheck(WORKERS);

    hold_and_delete(WORKERS);
    cluster
        .api
        .patch(ROLLOUT, &json!({"metadata": {"finalizers": null}}));
    cluster.add_rollout();
    cluster.resolved(WORKERS);
    cluster.wait(ROLLOUT, "the deletion", |rollout| {
        rollout["status"].to_string().contains("is being deleted")
    });
    assert_eq!(cluster.both(), before);
}

#[test]
fn a_shard_that_has_missed_the_rollout_leaves_its_step_alone() {
    let cluster = Constellation::new("--set rollout.enabled=true", &["v2.24.1"]);
    let (bystander_relay, bystander) = cluster.relayed_operator("--rollout --selector shard");
    bystander_relay.silence_watches("nodeimagerollouts");
    cluster.add_rollout();

    let (relay, _owner) = cluster.relayed_operator("--rollout --selector !shard");
    relay.inject(|request| request.writes(NODE_VERSION).then_some(Fault::HoldBack));
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    until("the bystander to see the step", || {
        bystander
            .process
            .log()
            .contains("a rollout that no watch has brought")
    });
    assert_eq!(
        bystander_relay.count(|request| request.method == "PATCH"),
        0
    );

    relay.behave();
    cluster.arrives_at("v2.24.1");
}

#[test]
fn a_rollout_follows_an_image_whose_shard_has_another_region_flag() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    cluster.api.patch(
        ROLLOUT,
        &json!({"metadata": {"labels": {"shard": "rollout"}}}),
    );
    let _images = cluster.operator("--selector !shard --region eu-west-1");
    let _rollout = cluster.operator("--selector shard --region us-east-2 --rollout");
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    cluster.arrives_at("v2.24.1");
}

#[test]
fn many_writes_at_once_cost_no_watch() {
    let stage = Stage::aws(&["v2.24.0"]);
    std::thread::scope(|scope| {
        for thread in 0..8 {
            let stage = &stage;
            scope.spawn(move || {
                for index in 0..100 {
                    stage.add_image(&format!("n{thread}-{index}"), json!({"image": "v2.24.0"}));
                }
            });
        }
    });
    let operator = stage.operator("--concurrency 64");
    stage.all("n", "Verified");
    let log = operator.process.log();
    assert!(!log.contains("watch"), "{log}");
}
