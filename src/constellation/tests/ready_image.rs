//! How `export` reads a NodeImage.

use serde_json::{Value, json};

use super::result;
use crate::api::Failure;
use crate::constellation::ready_image::{ReadyImage, decode};

fn read(object: Option<Value>) -> Result<ReadyImage, Failure> {
    ReadyImage::of("workers", decode("workers", object)?)
}

/// Its status is about generation 1, and has the conditions Ready and Fresh with these statuses.
fn image(generation: u32, ready: &str, fresh: &str) -> Value {
    let condition = |kind, status| json!({"type": kind, "status": status, "reason": "Why", "message": "because", "observedGeneration": 1, "lastTransitionTime": ""});
    json!({
        "apiVersion": "nodeimage.dev/v1alpha1",
        "kind": "NodeImage",
        "metadata": {"name": "workers", "generation": generation},
        "spec": {"image": "v2.24.1"},
        "status": {
            "observedGeneration": 1,
            "conditions": [condition("Ready", ready), condition("Fresh", fresh)],
            "resolved": result("v2.24.1"),
        },
    })
}

#[test]
fn a_result_counts_also_after_a_failed_check() {
    for (fresh, has_failed) in [("True", false), ("False", true)] {
        let read = read(Some(image(1, "True", fresh))).unwrap();
        assert_eq!(read.resolved.version, "v2.24.1");
        assert_eq!(read.failed_check.is_some(), has_failed);
    }
}

#[test]
fn an_image_that_is_not_ready_for_its_spec_is_refused_with_the_cause() {
    for (object, cause) in [
        (None, "does not exist"),
        (Some(json!({"spec": 7})), "cannot be read"),
        (
            Some(image(1, "False", "True")),
            "is not Ready: Why: because",
        ),
        (
            Some(image(2, "False", "True")),
            "for its current generation",
        ),
        (Some(image(2, "True", "True")), "for its current generation"),
    ] {
        let refusal = read(object).err().unwrap();
        assert!(refusal.message.contains(cause), "{refusal}");
    }
}
