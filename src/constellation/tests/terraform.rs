//! The variables that are written for Terraform.

use serde_json::{Value, json};

use super::{reference, register, result};
use crate::api::Failure;
use crate::constellation::cluster::JoinConfig;
use crate::constellation::terraform::{Variables, check_variant};
use crate::image::target::Variant;

/// The variables for a result, in a cluster with this attestation config.
fn variables(result: Value, config: &Value) -> Result<Value, Failure> {
    let export = super::export_of(result, None).unwrap();
    let join = JoinConfig::read(&json!({"data": {"attestationConfig": config.to_string()}}));
    let mut variables = Variables::default();
    variables.set_image(&export, &join)?;
    Ok(serde_json::from_str(&variables.to_string()).unwrap())
}

#[test]
fn the_image_has_its_reference_name_and_version() {
    let written = variables(result("v2.24.2"), &json!({"amdRootKey": "PEM"})).unwrap();
    assert_eq!(
        written["constellation_image"],
        json!({"reference": reference("v2.24.2"), "short_path": "v2.24.2", "version": "v2.24.2"})
    );
}

#[test]
fn the_attestation_keeps_all_that_the_cluster_demands_besides_the_signed_registers() {
    let config = json!({
        "measurements": {"4": register("1"), "9": register("9")},
        "snpVersion": 8,
        "amdRootKey": "PEM\n",
        "firmwareSignerConfig": {"acceptedKeyDigests": ["ab"], "enforcementPolicy": "Equal"},
    });
    let attestation = &variables(result("v2.24.2"), &config).unwrap()["constellation_attestation"];
    assert_eq!(
        attestation["measurements"]["4"],
        json!({"expected": "2".repeat(64), "warn_only": false})
    );
    assert_eq!(attestation["measurements"]["9"]["expected"], "9".repeat(64));
    assert_eq!(attestation["snp_version"], 8);
    assert_eq!(attestation["tee_version"], 0);
    assert_eq!(attestation["amd_root_key"], r#""PEM\n""#);
    assert_eq!(
        attestation["azure_firmware_signer_config"],
        json!({"accepted_key_digests": ["ab"], "enforcement_policy": "Equal", "maa_url": ""})
    );
}

#[test]
fn a_tdx_cluster_has_the_root_key_of_intel_and_not_that_of_amd() {
    let mut result = result("v2.24.2");
    result["target"] = json!({"csp": "azure", "attestationVariant": "azure-tdx"});
    let config = json!({"xfam": "e718", "intelRootKey": "PEM"});
    let attestation = &variables(result, &config).unwrap()["constellation_attestation"];
    assert_eq!(attestation["tdx"]["xfam"], "e718");
    assert_eq!(attestation["tdx"]["intel_root_key"], r#""PEM""#);
    assert_eq!(attestation["amd_root_key"], "");
}

#[test]
fn a_cluster_without_a_root_key_or_with_a_floating_version_is_refused() {
    for (config, cause) in [
        (json!({"amdRootKey": ""}), "no amdRootKey"),
        (
            json!({"amdRootKey": "PEM", "teeVersion": "latest"}),
            "teeVersion is \"latest\"",
        ),
    ] {
        let refusal = variables(result("v2.24.2"), &config).unwrap_err();
        assert!(refusal.message.contains(cause), "{refusal}");
    }
}

#[test]
fn other_variables_keep_their_text() {
    let file = "{\n  \"account\": 12345678901234567890123\n}\n";
    assert_eq!(Variables::parse(file.as_bytes()).unwrap().to_string(), file);
}

#[test]
fn a_file_may_be_blank_but_not_other_than_an_object_of_variables() {
    assert!(Variables::parse(b" \n").is_ok());
    for file in ["name = \"hcl\"", "[]", r#"{"a": 1, "a": 2}"#] {
        assert!(Variables::parse(file.as_bytes()).is_err(), "{file}");
    }
}

#[test]
fn a_variant_that_the_provider_cannot_apply_is_refused() {
    assert!(check_variant(Variant::AwsNitroTpm).is_err());
    assert!(check_variant(Variant::AwsSevSnp).is_ok());
}
