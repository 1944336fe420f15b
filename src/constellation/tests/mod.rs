//! Tests that need a whole cluster and a whole result. Both are on AWS unless a test says
//! otherwise.

mod export;
mod rollout;
mod terraform;

use serde_json::{Value, json};

use crate::api::{Failure, Trust};
use crate::approve::approve_verified;
use crate::constellation::export::{Export, TERMS};
use crate::format::digest::Digest;
use crate::image::target::{Architecture, Csp, Platform, Target, Variant};
use crate::trust::policy::Policy;

fn reference(version: &str) -> String {
    format!("ami-{}", &Digest::sha256(version.as_bytes()).hex()[..17])
}

/// An enforced value that repeats one digit.
fn register(digit: &str) -> Value {
    json!({"expected": digit.repeat(64), "warnOnly": false})
}

/// A signed release, whose register 4 repeats the digit 2.
fn result(version: &str) -> Value {
    json!({
        "image": format!("ref/-/stream/stable/{version}"),
        "version": version,
        "reference": reference(version),
        "target": {"csp": "aws", "region": "eu-west-1", "attestationVariant": "aws-sev-snp"},
        "debug": false,
        "measurements": {"4": register("2")},
        "trust": Trust { intent: "release".into(), signer: Some("a key".into()), ..Trust::default() },
    })
}

fn target() -> Target {
    Target {
        platform: Platform::new(Csp::Aws, Variant::AwsSevSnp),
        region: Some("eu-west-1".into()),
        marketplace: false,
        architecture: Ok(Architecture::X86_64),
        disk_format: None,
    }
}

fn export_of(result: Value, intent: Option<&str>) -> Result<Export, Failure> {
    let resolved = serde_json::from_value(result).unwrap();
    Export::new(
        &approve_verified(&resolved, "default", &Policy::default(), TERMS)?,
        intent,
    )
}
