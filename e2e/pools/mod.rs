//! NodeImagePools, in a cluster without Constellation.

mod cluster_api;
mod karpenter;
mod pages;
mod providers;
mod stages;

use nodeimage_testkit::cluster::object;
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::provisioners::POOLS;
use nodeimage_testkit::repository::{reference, table, v2};
use nodeimage_testkit::{Key, corpus, text};
use serde_json::{Value, json};

use crate::stage::{REPOSITORY, Stage};

const OLD: &str = "v2.24.0";
const NEW: &str = "v2.24.1";
const WORKERS: &str = "/apis/nodeimage.dev/v1alpha1/nodeimages/workers";
const READS: &str = "--set pools.karpenter=true --set pools.clusterAPI.namespaces={default}";
const FLAGS: &str = "--karpenter --cluster-api-namespaces default --csp aws --region eu-west-1 --attestation-variant aws-sev-snp";

fn ami(version: &str) -> String {
    reference(version, "aws")
}

/// A repository with signed tables, and the NodeImage `workers` at the newer version.
fn stage_with(values: &str) -> Stage {
    let stage = Stage::plain(values, &[OLD, NEW]);
    let table_key = Key::default();
    for image in [OLD, NEW] {
        stage.repo.write_signed(
            &v2(image, "info.json"),
            table(image).to_string(),
            &table_key,
        );
    }
    stage.repo.list(&[NEW, OLD]);
    stage.edit(
        REPOSITORY,
        json!({"lookupTableKeys": [{"pem": table_key.pem()}]}),
    );
    stage.add_image("workers", json!({"image": NEW}));
    stage
}

fn stage() -> Stage {
    stage_with(&format!("{READS} --set pools.apply=true"))
}

fn operator(stage: &Stage) -> Operator {
    stage.operator(FLAGS)
}

/// Returns the new pool's path. It follows `workers`, unless the spec names another image.
pub fn add_pool(stage: &Stage, name: &str, mut spec: Value) -> String {
    if spec["nodeImageRef"].is_null() {
        spec["nodeImageRef"] = json!({"name": "workers"});
    }
    stage
        .api
        .create(POOLS, &object("NodeImagePool", name, spec));
    format!("{POOLS}/{name}")
}

/// Waits for the status to list just these, each as `[reference, version, machines, bootable]`.
#[track_caller]
fn wait_for_images(stage: &Stage, pool: &str, expected: &[Value]) -> Value {
    stage.wait(pool, &format!("the images {expected:?}"), |object| {
        let images = object["status"]["images"]
            .as_array()
            .cloned()
            .unwrap_or_default();
        let row = |image: &Value| {
            json!([
                image["reference"],
                image["version"],
                image["machines"],
                image["bootable"]
            ])
        };
        images.len() == expected.len() && images.iter().all(|image| expected.contains(&row(image)))
    })
}

/// Installs other projects' own CRDs.
fn install_from_the_corpus(stage: &Stage, folder: &str) {
    let folder = text(corpus(&format!("pools/{folder}")));
    stage.plane.kubectl("create -f").args([&folder]).ok();
    stage
        .plane
        .kubectl("wait --for condition=Established crd --all")
        .ok();
}
