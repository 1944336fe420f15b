//! The whole cycle, with disks that are built, published and booted.

use nodeimage_testkit::keys::PASSWORD;
use nodeimage_testkit::provisioners::karpenter::NodeClass;
use nodeimage_testkit::trustee::ReferenceValues;
use nodeimage_testkit::{nodeimage, until};
use serde_json::{Value, json};

use super::policy::{admits, of_a_tpm};
use super::{
    NEW, OLD, WORKERS, add_class, add_verifier, ami, bring_into_effect, join, operator, revoke,
    stage_with,
};
use crate::boot::Workshop;
use crate::stage::Stage;

/// Builds a disk for a version and publishes it. Returns the evidence of a machine that has booted it.
fn publish_and_boot(stage: &Stage, version: &str) -> Value {
    let workshop = Workshop::new();
    workshop.build(
        &workshop.initrd(),
        &[(".osrel", &format!("IMAGE_VERSION={version}\n"))],
    );
    nodeimage([
        "publish",
        version,
        "--repository",
        &stage.repo.root(),
        "--signing-key",
        &stage.repo.key.private(),
    ])
    .words("--csp aws --region eu-west-1 --attestation-variant tpm")
    .args([
        "--reference",
        &ami(version),
        "--raw-image",
        &format!("aws={}", workshop.disk()),
    ])
    .env("COSIGN_PASSWORD", PASSWORD)
    .ok();
    of_a_tpm(&workshop.booted())
}

fn replace_machines(class: &NodeClass) {
    until("the move", || class.terms() == json!([{"id": ami(NEW)}]));
    class.resolve();
    class.replace_drifted();
}

#[test]
fn trustees_policy_admits_the_old_disk_then_both_then_the_new_one_and_after_a_revocation_neither() {
    let stage = stage_with(&[]);
    let machines = [OLD, NEW].map(|version| publish_and_boot(&stage, version));
    let admitted = |values: ReferenceValues| {
        machines
            .each_ref()
            .map(|evidence| admits(&values, evidence))
    };
    stage.add_image("workers", json!({"image": OLD}));
    let class = add_class(&stage, "workers", OLD);
    join(&stage, "workers");
    add_verifier(&stage, "trustee", json!({}));
    let _operator = operator(&stage);
    assert_eq!(admitted(bring_into_effect(&stage, &[OLD])), [true, false]);

    stage.edit(WORKERS, json!({"image": NEW}));
    assert_eq!(
        admitted(bring_into_effect(&stage, &[OLD, NEW])),
        [true, true]
    );

    replace_machines(&class);
    assert_eq!(admitted(bring_into_effect(&stage, &[NEW])), [false, true]);

    revoke(&stage, &[NEW]);
    assert_eq!(admitted(bring_into_effect(&stage, &[])), [false, false]);
}
