//! The `image` and `attestation` arguments of the Terraform resource `constellation_cluster`, as
//! variables.
//!
//! That resource never reads the cluster, and each update writes `join-config` anew from its
//! arguments. So they carry all that the cluster demands today, with the new measurements.

use std::collections::BTreeMap;
use std::fmt;

use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::cluster::{JoinConfig, unreadable};
use super::export::Export;
use super::step;
use crate::api::{Failure, Reason};
use crate::format::document::{self, Fields};
use crate::format::{DocumentError, malformed, text};
use crate::image::firmware::{self, Fixed};
use crate::image::measurements::Registers;
use crate::image::target::Variant;

pub fn check_variant(variant: Variant) -> Result<(), Failure> {
    if matches!(
        variant,
        Variant::AwsNitroTpm | Variant::AzureTrustedLaunch | Variant::QemuTdx
    ) {
        return Err(Reason::TargetMismatch.because(format!(
            "Terraform's constellation_cluster cannot apply {variant}; export into a config for the Constellation CLI"
        )));
    }
    Ok(())
}

/// The variables of a `.tfvars.json` file. Each keeps its text, so that those that are not ours
/// lose nothing, not even the digits of a long number.
#[derive(Clone, Default)]
pub struct Variables(BTreeMap<String, String>);

impl Variables {
    /// The file may be empty.
    pub fn parse(bytes: &[u8]) -> Result<Self, DocumentError> {
        let text = text::decode(bytes)?;
        if text::trim(&text).is_empty() {
            return Ok(Self::default());
        }
        let advise = |why: &dyn fmt::Display| {
            malformed(format!("{why}; name a .tfvars.json file, or a new one"))
        };
        // This refuses a repeated key, which the map below would drop.
        document::parse_json(&text).map_err(|error| advise(&error))?;
        let variables: BTreeMap<String, &RawValue> = serde_json::from_str(&text)
            .map_err(|_| advise(&"it is not a JSON object of variables"))?;
        Ok(Self(
            variables
                .into_iter()
                .map(|(name, value)| (name, value.get().into()))
                .collect(),
        ))
    }

    /// Sets the two variables that `constellation_cluster` takes.
    pub fn set_image(&mut self, export: &Export, join: &JoinConfig) -> Result<(), Failure> {
        let mut image = json!({"reference": export.reference, "short_path": export.name.to_string(), "version": export.name.tag()});
        if export.is_marketplace() {
            image["marketplace_image"] = json!(true);
        }
        let registers =
            step::merge_registers(&join.registers.clone()?, &export.resolved.measurements)?;
        let attestation = attestation(export.platform.variant, &registers, join)?;
        for (name, value) in [
            ("constellation_image", image),
            ("constellation_attestation", attestation),
        ] {
            self.0
                .insert(name.into(), format!("{value:#}").replace('\n', "\n  "));
        }
        Ok(())
    }
}

impl fmt::Display for Variables {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let lines: Vec<_> = self
            .0
            .iter()
            .map(|(name, value)| format!("  {}: {value}", json!(name)))
            .collect();
        writeln!(f, "{{\n{}\n}}", lines.join(",\n"))
    }
}

/// The resource wants every member, also those that the variant has no use for.
fn attestation(
    variant: Variant,
    registers: &Registers,
    join: &JoinConfig,
) -> Result<Value, Failure> {
    let config = join.parsed()?;
    let config = Fields::of(&config).map_err(unreadable)?;
    let has = |keys: &[firmware::Key]| firmware::keys(variant) == keys;
    // Constellation reads an absent version as zero, too.
    let number = |key| Ok::<_, Failure>(join.firmware_version(key)?.unwrap_or(Fixed::Number(0)));
    let bytes = |key| {
        Ok::<_, Failure>(
            join.firmware_version(key)?
                .unwrap_or(Fixed::Hex(String::new())),
        )
    };
    let [bootloader, tee, snp, microcode] = &firmware::SEV_SNP;
    let [qe_svn, pce_svn, tee_tcb_svn, qe_vendor_id, xfam] = &firmware::TDX;

    let measurements: Map<_, _> = registers
        .iter()
        .map(|(index, value)| {
            (
                index.to_string(),
                json!({"expected": value.expected, "warn_only": value.warn_only}),
            )
        })
        .collect();
    Ok(json!({
        "variant": variant.as_str(),
        "measurements": measurements,
        "bootloader_version": number(bootloader)?,
        "tee_version": number(tee)?,
        "snp_version": number(snp)?,
        "microcode_version": number(microcode)?,
        "amd_root_key": if has(&firmware::SEV_SNP) { root_key(config, "amdRootKey", variant)? } else { String::new() },
        "azure_firmware_signer_config": firmware_signer(config).map_err(unreadable)?,
        "tdx": {
            "qe_svn": number(qe_svn)?,
            "pce_svn": number(pce_svn)?,
            "tee_tcb_svn": bytes(tee_tcb_svn)?,
            "qe_vendor_id": bytes(qe_vendor_id)?,
            "mr_seam": config.text("mrSeam").map_err(unreadable)?.unwrap_or_default(),
            "xfam": bytes(xfam)?,
            "intel_root_key": if has(&firmware::TDX) { root_key(config, "intelRootKey", variant)? } else { String::new() },
        },
    }))
}

/// The resource decodes a root key as JSON, so its PEM text is quoted once more.
fn root_key(config: Fields, name: &str, variant: Variant) -> Result<String, Failure> {
    match config.get(name).map_err(unreadable)? {
        Some(pem) if pem.as_str().is_some_and(|text| !text.is_empty()) => Ok(pem.to_string()),
        _ => Err(unreadable(format!(
            "it has no {name}, which {variant} needs; is this the result's cluster?"
        ))),
    }
}

fn firmware_signer(config: Fields) -> Result<Value, DocumentError> {
    let absent = json!({});
    let signer = Fields::of(config.get("firmwareSignerConfig")?.unwrap_or(&absent))?;
    Ok(json!({
        "accepted_key_digests": signer.list("acceptedKeyDigests")?.unwrap_or_default(),
        "enforcement_policy": signer.text("enforcementPolicy")?.unwrap_or_default(),
        "maa_url": signer.text("maaURL")?.unwrap_or_default(),
    }))
}
