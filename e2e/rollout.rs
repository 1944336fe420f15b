//! Upgrades from Git alone, their refusals, and drift.

use nodeimage_testkit::cluster::{condition, repository_spec};
use nodeimage_testkit::constellation::Turn;
use nodeimage_testkit::repository::{PLATFORMS, reference};
use nodeimage_testkit::{Key, Reply, Server};
use serde_json::{Value, json};

use crate::constellation::{
    Constellation, JOIN, NODE_VERSION, WORKERS, config, config_for, upload,
};
use crate::stage::{REPOSITORY, ROLLOUT, message};

#[test]
fn one_edited_image_upgrades_the_cluster_and_force_rolls_it_back() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    let _operator = cluster.operator("--rollout");
    assert_eq!(cluster.says(ROLLOUT, "Deployed"), "all 3 nodes run v2.24.0");
    cluster.shows(WORKERS, "Deployed", "Deployed");
    let [join, version] = cluster.both();

    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    cluster.arrives_at("v2.24.1");
    let [new_join, mut new_version] = cluster.both();
    assert_eq!(
        cluster.expected().to_string(),
        config("v2.24.1").to_string()
    );
    assert_eq!(
        new_join["data"]["attestationConfig_backup"],
        join["data"]["attestationConfig"]
    );
    assert_eq!(
        (&new_join["data"]["other"], &new_join["binaryData"]),
        (&json!("kept"), &join["binaryData"])
    );
    assert_eq!(new_version["spec"]["image"], reference("v2.24.1", "aws"));
    for ours in ["image", "imageVersion"] {
        new_version["spec"][ours] = version["spec"][ours].clone();
    }
    assert_eq!(
        (&new_version["spec"], &new_version["status"]),
        (&version["spec"], &version["status"])
    );

    // NodeVersion's status still says that all is up to date.
    for done in 0..3 {
        let progress = json!({"upToDate": done, "total": 3});
        let rollout = cluster.wait(ROLLOUT, "progress", |own| {
            own["status"]["progress"] == progress
        });
        assert_eq!(condition(&rollout, "Ready")["reason"], "RollingOut");
        cluster.stand_in.reconcile_until(Turn::DeletedNode);
    }
    cluster.replace_all_nodes();
    let status = cluster.shows(ROLLOUT, "Ready", "Deployed")["status"].take();
    let changed: Vec<_> = status["plan"]["registers"]
        .as_array()
        .unwrap()
        .iter()
        .map(|own| &own["index"])
        .collect();
    assert_eq!(changed, [4, 9, 11]);
    assert_eq!(
        (
            &status["plan"]["from"]["version"],
            &status["observedImageGeneration"]
        ),
        (&json!("v2.24.0"), &json!(2))
    );
    cluster.shows(WORKERS, "Deployed", "Deployed");
    assert!(
        cluster
            .contract
            .history("workers")
            .iter()
            .all(|own| condition(own, "Deployed")["reason"] != "MeasurementDrift")
    );

    cluster.set_upgrading_kubernetes(true);
    cluster.edit(WORKERS, json!({"image": "v2.24.0"}));
    assert!(
        cluster
            .says(ROLLOUT, "ClusterAhead")
            .contains("force: {from: v2.24.1, to: v2.24.0}")
    );
    cluster.edit(
        ROLLOUT,
        json!({"force": {"from": "v2.24.1", "to": "v2.24.0"}}),
    );
    cluster.arrives_at("v2.24.0");

    // Left in the spec, it does not let whoever edits the image take a later step back.
    cluster.replace_all_nodes();
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    cluster.arrives_at("v2.24.1");
    let before = cluster.both();
    cluster.edit(WORKERS, json!({"image": "v2.24.0"}));
    assert!(
        message(&refuses(&cluster, &before, "ClusterAhead"), "Ready")
            .contains("its force has been used")
    );

    // Once it has been removed, the advice to set it works.
    cluster.edit(ROLLOUT, json!({"force": null}));
    assert!(cluster.says(ROLLOUT, "ClusterAhead").contains("set force"));
    cluster.edit(
        ROLLOUT,
        json!({"force": {"from": "v2.24.1", "to": "v2.24.0"}}),
    );
    cluster.arrives_at("v2.24.0");
    let before = cluster.both();

    cluster.api.delete(ROLLOUT);
    cluster.recheck(WORKERS);
    assert_eq!(cluster.both(), before);
}

#[test]
fn every_variant_of_the_three_clouds_is_upgraded() {
    let cluster = Constellation::new("--set rollout.enabled=true", &["v2.24.1"]);
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    for (csp, variant, _) in PLATFORMS
        .into_iter()
        .filter(|(csp, ..)| ["aws", "azure", "gcp"].contains(csp))
    {
        cluster.recreate_on(csp, variant);
        cluster.add_rollout();
        let _operator = cluster.operator("--rollout");
        assert_eq!(
            cluster.says(ROLLOUT, "RollingOut"),
            "0 of 3 nodes run v2.24.1",
            "{variant}"
        );
        assert_eq!(cluster.expected(), config_for("v2.24.1", variant));
        assert_eq!(
            cluster.api.get(NODE_VERSION)["spec"]["image"],
            reference("v2.24.1", csp)
        );
        cluster.replace_all_nodes();
        cluster.says(ROLLOUT, "Deployed");
        cluster.api.delete(ROLLOUT);
    }
}

/// Waits for the rollout to refuse the image's current generation, and holds that nothing was
/// written.
#[track_caller]
pub fn refuses(cluster: &Constellation, before: &[Value; 2], reason: &str) -> Value {
    let generation = cluster.api.get(WORKERS)["metadata"]["generation"].take();
    let rollout = cluster.wait(ROLLOUT, reason, |own| {
        condition(own, "Ready")["reason"] == reason
            && own["status"]["observedImageGeneration"] == generation
    });
    assert_eq!(cluster.both(), *before, "{reason}");
    rollout
}

#[test]
fn a_result_that_is_not_trusted_enough_writes_nothing_even_with_force() {
    let cluster =
        Constellation::with_rollout(&["v2.24.1", "stream/debug/v2.24.1", "stream/console/v2.24.1"]);
    let (dev, before) = (Key::default(), cluster.both());
    let intent = |name: &str, key: &Key| json!({"name": name, "keys": [{"pem": key.pem()}]});
    cluster.edit(REPOSITORY, json!({"signingIntents": [intent("release", &cluster.repo.key), intent("dev", &dev), {"name": "unsigned", "keys": []}]}));
    cluster.add_repository(
        "other",
        repository_spec(&cluster.server.url, &cluster.repo.key),
    );
    cluster.edit(
        ROLLOUT,
        json!({"force": {"from": "v2.24.0", "to": "v2.24.1"}}),
    );
    let _operator = cluster.operator("--rollout");

    for (spec, reason) in [
        (json!({"image": "v2.24.9"}), "ImageRefused"),
        (json!({"image": "stream/debug/v2.24.1"}), "DebugImage"),
        (json!({"image": "stream/console/v2.24.1"}), "DebugImage"),
        (
            json!({"image": "v2.24.1", "repositoryRef": {"name": "absent"}}),
            "ImageNotReady",
        ),
        (
            json!({"repositoryRef": {"name": "other"}}),
            "RepositoryMismatch",
        ),
    ] {
        cluster.edit(WORKERS, spec);
        refuses(&cluster, &before, reason);
    }
    let registry = Server::answering(|request| {
        let layer = json!({"mediaType": "application/octet-stream", "digest": format!("sha256:{}", "0".repeat(64)), "size": 1, "annotations": {"org.opencontainers.image.title": "os.raw"}});
        let manifest = json!({"schemaVersion": 2, "layers": [layer]}).to_string();
        if request.path.ends_with("/manifests/1") {
            Reply::ok(manifest)
        } else {
            Reply::status(404)
        }
    });
    cluster.edit(ROLLOUT, json!({"minimumIntent": "unsigned"}));
    cluster.edit(WORKERS, json!({"image": format!("oci://127.0.0.1:{}/os:1", registry.port), "repositoryRef": null, "signingIntent": "unsigned"}));
    refuses(&cluster, &before, "MeasurementsMissing");
    cluster.edit(ROLLOUT, json!({"minimumIntent": null}));

    cluster.repo.add_signed_by("v2.24.2", &dev);
    upload(&cluster.stand_in.cloud, "v2.24.2");
    cluster.edit(
        WORKERS,
        json!({"image": "v2.24.2", "repositoryRef": null, "signingIntent": "dev"}),
    );
    refuses(&cluster, &before, "IntentNotMet");
    cluster.edit(ROLLOUT, json!({"minimumIntent": "dev", "force": null}));
    cluster.arrives_at("v2.24.2");
}

#[test]
fn a_result_that_does_not_fit_the_cluster_writes_nothing() {
    let cluster = Constellation::with_rollout(&["v2.24.1", "v2.24.2", "v2.24.3"]);
    cluster.repo.edit_table("v2.24.2", |table| {
        table["list"][0]["reference"] = json!("projects/p/global/images/i");
    });
    cluster.repo.edit_measurements("v2.24.3", |document| {
        let registers = document["list"][0]["measurements"].as_object_mut().unwrap();
        registers.retain(|index, _| index != "0" && index != "15");
        registers["8"]["warnOnly"] = json!(true);
    });
    let before = cluster.both();
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    let operator = cluster.operator("--rollout --attestation-variant aws-nitro-tpm");
    refuses(&cluster, &before, "TargetMismatch");
    drop(operator);

    cluster.edit(WORKERS, json!({"target": {"marketplace": true}}));
    let operator = cluster.operator("--rollout");
    assert!(
        message(&refuses(&cluster, &before, "ReferenceMismatch"), "Ready")
            .contains("marketplace alias")
    );
    cluster.edit(WORKERS, json!({"image": "v2.24.2", "target": null}));
    assert!(
        message(&refuses(&cluster, &before, "ReferenceMismatch"), "Ready")
            .contains("not an image reference of aws")
    );
    cluster.edit(WORKERS, json!({"image": "v2.24.3"}));
    assert!(
        message(&refuses(&cluster, &before, "LeftoverRegisters"), "Ready").contains("lacks: 15.")
    );
    cluster.edit(ROLLOUT, json!({"keepRegisters": [15], "suspend": true}));
    assert_eq!(
        refuses(&cluster, &before, "Suspended")["status"]["plan"]["noLongerEnforced"],
        json!([8])
    );

    cluster.recreate_on("qemu", "qemu-vtpm");
    let before = cluster.both();
    refuses(&cluster, &before, "UnsupportedCloud");
    cluster.edit(ROLLOUT, json!({"suspend": false}));
    refuses(&cluster, &before, "UnsupportedCloud");

    drop(operator);
    cluster.recreate_on("aws", "aws-sev-snp");
    let _operator = cluster.operator("--rollout");
    cluster.says(ROLLOUT, "RollingOut");
    let (kept, old) = (
        cluster.expected()["measurements"].take(),
        config("v2.24.0")["measurements"].take(),
    );
    assert_eq!(
        (&kept["0"], &kept["15"], &kept["8"]["warnOnly"]),
        (&old["0"], &old["15"], &json!(true))
    );
}

#[test]
fn a_step_must_be_valid_allowed_and_waited_for() {
    let cluster = Constellation::with_rollout(&["v2.23.0", "v2.25.0", "v2.26.0", "v3.0.0"]);
    cluster.set_upgrading_kubernetes(true);
    let (_operator, before) = (cluster.operator("--rollout"), cluster.both());
    for (image, reason) in [
        ("v2.23.0", "ClusterAhead"),
        ("v2.26.0", "InvalidUpgrade"),
        ("v3.0.0", "InvalidUpgrade"),
        ("v2.25.0", "UpgradeNotAllowed"),
    ] {
        cluster.edit(WORKERS, json!({"image": image}));
        refuses(&cluster, &before, reason);
    }
    cluster.edit(
        ROLLOUT,
        json!({"allow": "Minor", "force": {"from": "v2.24.0", "to": "v2.26.0"}}),
    );
    refuses(&cluster, &before, "UpgradeInProgress");
    cluster.set_upgrading_kubernetes(false);
    let before = [before[0].clone(), cluster.api.get(NODE_VERSION)];
    let waits_for = |cause: &str| {
        cluster.wait(ROLLOUT, cause, |rollout| {
            message(rollout, "Ready").contains(cause)
        });
        refuses(&cluster, &before, "JoinServiceOutdated");
    };
    waits_for("is at v2.24.0");
    cluster.stand_in.set_join_service_image("v2.25.0");
    waits_for("not yet about its present template");
    cluster.stand_in.update_join_service_pods(1, 3);
    waits_for("1 of 3 pods are updated");
    cluster.stand_in.update_join_service_pods(3, 2);
    waits_for("2 are available");
    cluster.stand_in.update_join_service_pods(3, 3);
    cluster.arrives_at("v2.25.0");
}

#[test]
fn it_never_fights_a_person() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    let _operator = cluster.operator("--rollout");
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    cluster.arrives_at("v2.24.1");
    for (by_hand, reason) in [("v2.24.5", "ClusterAhead"), ("v2.24.0", "ClusterChanged")] {
        cluster.move_by_hand(by_hand);
        cluster.replace_all_nodes();
        let before = cluster.both();
        cluster.edit(ROLLOUT, json!({"allowDebug": by_hand == "v2.24.0"}));
        refuses(&cluster, &before, reason);
        cluster.arrives_at(by_hand);
    }

    // A force works once, whatever else is edited later.
    cluster.edit(
        ROLLOUT,
        json!({"force": {"from": "v2.24.0", "to": "v2.24.1"}}),
    );
    cluster.arrives_at("v2.24.1");
    cluster.move_by_hand("v2.24.0");
    let before = cluster.both();
    cluster.edit(ROLLOUT, json!({"allow": "Minor"}));
    assert!(
        message(&refuses(&cluster, &before, "ClusterChanged"), "Ready")
            .contains("its force has been used")
    );
}

#[test]
fn drift_is_rewritten_only_by_a_force_which_then_lets_no_new_reference_through() {
    let cluster = Constellation::with_rollout(&[]);
    cluster.expect(&config("v2.23.0"));
    let (_operator, before) = (cluster.operator("--rollout"), cluster.both());
    refuses(&cluster, &before, "MeasurementDrift");
    cluster.edit(
        ROLLOUT,
        json!({"force": {"from": "v2.24.0", "to": "v2.24.0"}}),
    );
    cluster.says(ROLLOUT, "Deployed");
    cluster.arrives_at("v2.24.0");

    let before = cluster.both();
    cluster.repo.edit_table("v2.24.0", |table| {
        table["list"][0]["reference"] = json!(reference("forged", "aws"));
    });
    cluster.recheck(WORKERS);
    refuses(&cluster, &before, "InvalidUpgrade");
}

#[test]
fn drift_is_reported_with_read_access_alone_and_a_rollout_is_off_by_default() {
    let cluster = Constellation::new("", &["v2.24.1"]);
    cluster.add_rollout();
    let operator = cluster.operator("");
    let next = cluster.add_image("next", json!({"image": "v2.24.1"}));
    let foreign = cluster.add_image(
        "foreign",
        json!({"image": "v2.24.0", "target": {"attestationVariant": "aws-nitro-tpm"}}),
    );
    cluster.shows(WORKERS, "Deployed", "Deployed");
    cluster.shows(&next, "Deployed", "NotDeployed");
    assert!(condition(&cluster.shows(&foreign, "Ready", "Verified"), "Deployed").is_null());

    let mut drifted = config("v2.24.0");
    drifted["measurements"]["4"]["expected"] = json!("f".repeat(64));
    drifted["measurements"]["9"]["warnOnly"] = json!(true);
    cluster.expect(&drifted);
    assert_eq!(
        condition(
            &cluster.shows(WORKERS, "Deployed", "MeasurementDrift"),
            "Ready"
        )["status"],
        "True"
    );
    let event = cluster.event("workers", "MeasurementDrift");
    assert!(
        event.starts_with("Warning") && event.ends_with("4, 9"),
        "{event}"
    );
    nodeimage_testkit::until("the metric", || operator.metric("drifted_images") > 0.0);

    let before = cluster.version_of(JOIN);
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    cluster.shows(WORKERS, "Deployed", "NotDeployed");
    assert_eq!(
        (
            cluster.version_of(JOIN),
            &cluster.api.get(ROLLOUT)["status"]["observedGeneration"]
        ),
        (before, &json!(-1))
    );
}

#[test]
fn where_no_nodes_are_replaced_the_version_and_join_config_decide_what_is_deployed() {
    let cluster = Constellation::new("", &["v2.24.1"]);
    let next = cluster.add_image("next", json!({"image": "v2.24.1"}));
    let _operator = cluster.operator("");
    for (csp, variant) in [
        ("openstack", "qemu-vtpm"),
        ("qemu", "qemu-vtpm"),
        ("qemu", "qemu-tdx"),
    ] {
        cluster.recreate_on(csp, variant);
        for path in [WORKERS, &next] {
            let target = json!({"csp": csp, "attestationVariant": variant});
            cluster.wait(path, "the new target", |image| {
                image["status"]["resolved"]["target"] == target
            });
        }
        cluster.shows(WORKERS, "Deployed", "Deployed");
        cluster.shows(&next, "Deployed", "NotDeployed");
        cluster.expect(&config_for("v2.24.1", variant));
        assert!(
            message(
                &cluster.shows(WORKERS, "Deployed", "MeasurementDrift"),
                "Deployed"
            )
            .ends_with("4, 9, 11")
        );
        cluster.shows(&next, "Deployed", "NotDeployed");
    }

    cluster.recreate_on("openstack", "qemu-vtpm");
    let stackit = cluster.add_image(
        "stackit",
        json!({"image": "v2.24.0", "target": {"csp": "stackit", "marketplace": true}}),
    );
    cluster.shows(&stackit, "Deployed", "Deployed");
}

#[test]
#[should_panic(expected = "is locked out by register")]
fn a_write_that_locks_nodes_out_fails_a_test_even_if_it_is_mended_later() {
    let cluster = Constellation::new("", &[]);
    // Only patches through `cluster.api` count as the test's own.
    let patch = json!({"data": {"attestationConfig": config("v2.24.1").to_string()}}).to_string();
    cluster
        .plane
        .kubectl("patch configmap join-config -n kube-system -p")
        .args([patch])
        .ok();
    cluster.expect(&config("v2.24.0"));
}
