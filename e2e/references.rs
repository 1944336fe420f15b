//! Rollouts to references that nodes report in another spelling, or never.

use nodeimage_testkit::constellation::Turn;
use nodeimage_testkit::repository::{marketplace_reference, reference};
use serde_json::{Value, json};

use crate::constellation::{Constellation, NODE_VERSION, WORKERS, alias};
use crate::rollout::refuses;
use crate::stage::{ROLLOUT, message};

pub const SELF_LINK: &str = "https://www.googleapis.com/compute/v1/";

/// Gives every entry of an image's lookup table this reference.
pub fn publish_reference(cluster: &Constellation, image: &str, reference: &str) {
    cluster.repo.edit_table(image, |table| {
        for entry in table["list"].as_array_mut().unwrap() {
            entry["reference"] = json!(reference);
        }
    });
}

/// Waits for the step to v2.24.1, lets the node operator finish it, and returns the reference that
/// was written.
#[track_caller]
fn upgraded_reference(cluster: &Constellation) -> Value {
    cluster.wait(ROLLOUT, "the step", |rollout| {
        message(rollout, "Ready").starts_with("0 of 3 nodes run v2.24.1")
    });
    cluster.replace_all_nodes();
    cluster.says(ROLLOUT, "Deployed");
    cluster.shows(WORKERS, "Deployed", "Deployed");
    cluster.api.get(NODE_VERSION)["spec"]["image"].take()
}

#[test]
fn a_reference_is_written_as_nodes_report_it() {
    let cluster = Constellation::new("--set rollout.enabled=true", &["v2.24.1"]);
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    let [gcp, azure] = ["gcp", "azure"].map(|csp| reference("v2.24.1", csp));
    for (csp, variant, listed, written) in [
        ("gcp", "gcp-sev-es", format!("{SELF_LINK}{gcp}"), &gcp),
        (
            "azure",
            "azure-sev-snp",
            azure.trim_start_matches('/').into(),
            &azure,
        ),
    ] {
        cluster.recreate_on(csp, variant);
        publish_reference(&cluster, "v2.24.1", &listed);
        cluster.add_rollout();
        let _operator = cluster.operator("--rollout");
        assert_eq!(upgraded_reference(&cluster), *written);
        cluster.api.delete(ROLLOUT);
    }
}

#[test]
fn the_marketplaces_of_azure_and_gcp_are_upgraded_within() {
    let cluster = Constellation::new("--set rollout.enabled=true", &["v2.24.1"]);
    cluster.edit(
        WORKERS,
        json!({"image": "v2.24.1", "target": {"marketplace": true}}),
    );
    for (csp, variant) in [("gcp", "gcp-sev-es"), ("azure", "azure-tdx")] {
        let marketplace = |image| marketplace_reference(image, csp, &reference(image, csp));
        cluster.recreate_on(csp, variant);
        cluster.add_rollout();
        let operator = cluster.operator("--rollout");
        assert!(
            cluster
                .says(ROLLOUT, "ReferenceMismatch")
                .contains("marketplace: false")
        );
        drop(operator);

        cluster.edit(NODE_VERSION, json!({"image": marketplace("v2.24.0")}));
        cluster.replace_all_nodes();
        let _operator = cluster.operator("--rollout");
        assert_eq!(upgraded_reference(&cluster), marketplace("v2.24.1"));
        cluster.api.delete(ROLLOUT);
    }
}

#[test]
fn a_shared_gallery_is_refused_even_with_force() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    cluster.recreate_on("azure", "azure-sev-snp");
    publish_reference(
        &cluster,
        "v2.24.1",
        "/sharedGalleries/g/images/i/versions/2.24.1",
    );
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    cluster.edit(
        ROLLOUT,
        json!({"force": {"from": "v2.24.0", "to": "v2.24.1"}}),
    );
    let before = cluster.both();
    let _operator = cluster.operator("--rollout");
    assert!(
        message(&refuses(&cluster, &before, "ReferenceMismatch"), "Ready")
            .contains("/communityGalleries/G/")
    );
}

#[test]
fn an_alias_is_refused_even_with_force_and_a_cluster_on_one_may_step_to_an_ami() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    cluster.edit(NODE_VERSION, json!({"image": alias("v2.24.0")}));
    cluster.stand_in.reconcile_until(Turn::Stuck);
    let before = cluster.both();
    let _operator = cluster.operator("--rollout");
    for image in ["v2.24.0", "v2.24.1"] {
        cluster.edit(
            WORKERS,
            json!({"image": image, "target": {"marketplace": true}}),
        );
        cluster.edit(ROLLOUT, json!({"force": {"from": "v2.24.0", "to": image}}));
        assert!(
            message(&refuses(&cluster, &before, "ReferenceMismatch"), "Ready")
                .contains("marketplace alias")
        );
    }

    cluster.edit(ROLLOUT, json!({"force": null}));
    refuses(&cluster, &before, "ReferenceMismatch");
    cluster.edit(WORKERS, json!({"image": "v2.24.0", "target": null}));
    assert!(
        message(&refuses(&cluster, &before, "InvalidUpgrade"), "Ready")
            .contains("{from: v2.24.0, to: v2.24.0}")
    );

    // NodeVersion reports an upgrade for ever, which the step does not wait for.
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    cluster.arrives_at("v2.24.1");
    cluster.plane.kubectl("delete pendingnode node-3").ok();
    cluster.replace_all_nodes();
    assert_eq!(cluster.says(ROLLOUT, "Deployed"), "all 4 nodes run v2.24.1");
}

#[test]
fn force_moves_a_cluster_to_another_reference_of_its_version() {
    let cluster = Constellation::with_rollout(&[]);
    cluster.stand_in.cloud.upload(
        "aws-sev-snp",
        "ami-c0b1ed",
        &cluster.expected()["measurements"],
    );
    publish_reference(&cluster, "v2.24.0", "ami-c0b1ed");
    let before = cluster.both();
    let _operator = cluster.operator("--rollout");
    refuses(&cluster, &before, "InvalidUpgrade");
    cluster.edit(
        ROLLOUT,
        json!({"force": {"from": "v2.24.0", "to": "v2.24.0"}}),
    );
    assert_eq!(
        cluster.says(ROLLOUT, "RollingOut"),
        "0 of 3 nodes run v2.24.0"
    );
    cluster.replace_all_nodes();
    cluster.says(ROLLOUT, "Deployed");
    assert_eq!(cluster.api.get(NODE_VERSION)["spec"]["image"], "ami-c0b1ed");
}
