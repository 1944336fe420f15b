//! NodeImageVerifiers. The tests play trustee-operator and Karpenter, and ask the policy that is shipped.

mod boots;
mod config_map;
mod cycle;
mod page;
mod policy;

use std::time::Duration;

use nodeimage_testkit::cluster::{condition, object};
use nodeimage_testkit::eventually_within;
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::provisioners::karpenter::{self, NodeClass};
use nodeimage_testkit::repository::{reference, registers};
use nodeimage_testkit::trustee::{self, ReferenceValues, VALUES, VERIFIERS, allowed_versions};
use serde_json::{Value, json};

use crate::pools::add_pool;
use crate::stage::{REPOSITORY, Stage};

const OLDER: &str = "v2.23.9";
const OLD: &str = "v2.24.0";
const NEW: &str = "v2.24.1";
const WORKERS: &str = "/apis/nodeimage.dev/v1alpha1/nodeimages/workers";
const VERIFIER: &str = "/apis/nodeimage.dev/v1alpha1/nodeimageverifiers/trustee";
const CHART_VALUES: &str = "--set pools.karpenter=true --set pools.apply=true";
const FLAGS: &str = "--karpenter --verifier-namespaces trustee-operator-system --csp aws --region eu-west-1 --attestation-variant tpm";

/// Trustee and Karpenter, and a repository with these images.
fn stage_with(images: &[&str]) -> Stage {
    let stage = Stage::plain(CHART_VALUES, images);
    for image in images {
        stage.repo.add_for_a_tpm(image, &registers(image, "tpm"));
    }
    stage.edit(REPOSITORY, json!({"allowUnsignedOutputs": true}));
    trustee::install(&stage.plane, CHART_VALUES);
    karpenter::install(&stage.api);
    stage
}

/// With the NodeImage `workers` at the old version.
fn stage() -> Stage {
    let stage = stage_with(&[OLDER, OLD, NEW]);
    stage.repo.list(&[NEW, OLD, OLDER]);
    stage.add_image("workers", json!({"image": OLD}));
    stage
}

fn operator(stage: &Stage) -> Operator {
    stage.operator(FLAGS)
}

fn ami(version: &str) -> String {
    reference(version, "aws")
}

/// Returns the new verifier's path.
fn add_verifier(stage: &Stage, name: &str, mut spec: Value) -> String {
    if spec["trustee"].is_null() {
        spec["trustee"] = trustee::location();
    }
    stage
        .api
        .create(VERIFIERS, &object("NodeImageVerifier", name, spec));
    format!("{VERIFIERS}/{name}")
}

/// Adds the verifier `trustee`, which allows this NodeImage without a pool.
fn add_verifier_of(stage: &Stage, node_image: &str) {
    add_verifier(
        stage,
        "trustee",
        json!({"nodeImageRefs": [{"name": node_image}]}),
    );
}

/// A node class with one machine, which has the name of the class.
fn add_class(stage: &Stage, name: &str, version: &str) -> NodeClass {
    let class = NodeClass::create(&stage.api, name, &ami(version));
    class.launch(name);
    class
}

/// A pool in Apply for the class of this name. Returns its path.
fn join(stage: &Stage, name: &str) -> String {
    add_pool(
        stage,
        name,
        json!({"mode": "Apply", "karpenter": {"nodeClass": name}, "verifierRefs": [{"name": "trustee"}]}),
    )
}

/// Waits for the value to have a set for just these versions.
#[track_caller]
fn wait_for_value(stage: &Stage, versions: &[&str]) {
    // After a restart, an unused set stays for a minute and a half.
    eventually_within(
        Duration::from_mins(2),
        &format!("the value to allow {versions:?}"),
        || {
            let allowed = allowed_versions(&stage.api.get(VALUES));
            if allowed == versions {
                return Ok(());
            }
            Err(format!(
                "{allowed:?}, with {:#?}",
                stage.api.try_get(VERIFIER)
            ))
        },
    );
}

/// The same, and then restarts Trustee and waits for the verifier to see that.
#[track_caller]
fn bring_into_effect(stage: &Stage, versions: &[&str]) -> ReferenceValues {
    wait_for_value(stage, versions);
    let running = trustee::roll_out(&stage.api);
    let revision = revision(stage);
    stage.wait(VERIFIER, "the revision to be in effect", |verifier| {
        let written = &verifier["status"]["written"];
        written["revision"] == revision && written["inEffect"] == true
    });
    running
}

/// How often the value has been written.
fn revision(stage: &Stage) -> i64 {
    let config_map = stage.api.get(VALUES);
    let record = config_map["metadata"]["annotations"]["nodeimage.dev/record-nodeimage"].as_str();
    record.map_or(0, |record| {
        serde_json::from_str::<Value>(record).unwrap()["revision"]
            .as_i64()
            .unwrap()
    })
}

/// Waits for the status to show each version with just these pools, as `{"v1.0.0": ["a"]}`.
#[track_caller]
fn wait_for_claims(stage: &Stage, expected: &Value) -> Value {
    stage.wait(VERIFIER, &format!("the claims {expected}"), |verifier| {
        let allowed = verifier["status"]["allowed"]
            .as_array()
            .into_iter()
            .flatten();
        let claims: Value = allowed
            .map(|image| (image["version"].as_str().unwrap(), image["pools"].clone()))
            .collect();
        claims == *expected && condition(verifier, "Ready")["reason"] != "Progressing"
    })
}

fn revoke(stage: &Stage, versions: &[&str]) {
    let entries: Value = versions
        .iter()
        .map(|version| json!({"image": version}))
        .collect();
    stage.edit(REPOSITORY, json!({"revokedImages": entries}));
}
