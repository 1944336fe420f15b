//! The least firmware versions that a cluster demands of SEV-SNP and TDX machines, and the signed
//! documents that say which are the latest.
//!
//! A config may give a version as `latest`. The Constellation CLI then fetches these documents
//! whenever it loads that config.

use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use super::target::{TargetError, Variant};
use crate::format::document::{self, Fields};
use crate::format::text::{self, listed, quoted};
use crate::format::{DocumentError, malformed};

/// A list is copied whole, so its length must have an end. The vendor added a few entries a year.
const MOST_ENTRIES: usize = 1000;

/// One firmware version, by its name in each place.
#[derive(Debug, PartialEq, Eq)]
pub struct Key {
    /// In `constellation-conf.yaml` and in `join-config`.
    pub name: &'static str,
    /// In a version document.
    published_as: &'static str,
    kind: Kind,
}

#[derive(Debug, PartialEq, Eq)]
enum Kind {
    Number { greatest: u16 },
    Bytes,
}

const BYTE: Kind = Kind::Number {
    greatest: u8::MAX as u16,
};
const TWO_BYTES: Kind = Kind::Number { greatest: u16::MAX };

pub const SEV_SNP: [Key; 4] = [
    Key {
        name: "bootloaderVersion",
        published_as: "bootloader",
        kind: BYTE,
    },
    Key {
        name: "teeVersion",
        published_as: "tee",
        kind: BYTE,
    },
    Key {
        name: "snpVersion",
        published_as: "snp",
        kind: BYTE,
    },
    Key {
        name: "microcodeVersion",
        published_as: "microcode",
        kind: BYTE,
    },
];

pub const TDX: [Key; 5] = [
    Key {
        name: "qeSVN",
        published_as: "qeSVN",
        kind: TWO_BYTES,
    },
    Key {
        name: "pceSVN",
        published_as: "pceSVN",
        kind: TWO_BYTES,
    },
    Key {
        name: "teeTCBSVN",
        published_as: "teeTCBSVN",
        kind: Kind::Bytes,
    },
    Key {
        name: "qeVendorID",
        published_as: "qeVendorID",
        kind: Kind::Bytes,
    },
    Key {
        name: "xfam",
        published_as: "xfam",
        kind: Kind::Bytes,
    },
];

pub fn keys(variant: Variant) -> &'static [Key] {
    match variant {
        Variant::AwsSevSnp | Variant::AzureSevSnp | Variant::GcpSevSnp => &SEV_SNP,
        Variant::AzureTdx => &TDX,
        _ => &[],
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum VariantError {
    #[error(transparent)]
    Unknown(#[from] TargetError),
    #[error("{} has no firmware versions; these have: {}", .0, listed(variants_with_firmware()))]
    NoFirmware(Variant),
}

fn variants_with_firmware() -> impl Iterator<Item = &'static Variant> {
    Variant::ALL
        .iter()
        .filter(|variant| !keys(**variant).is_empty())
}

/// Reads the name of a variant that has firmware versions.
pub fn parse_variant(given: &str) -> Result<Variant, VariantError> {
    let variant = given.parse()?;
    if keys(variant).is_empty() {
        return Err(VariantError::NoFirmware(variant));
    }
    Ok(variant)
}

/// A firmware version that is not `latest`.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
#[serde(untagged)]
pub enum Fixed {
    Number(u16),
    Hex(String),
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name)
    }
}

impl Key {
    pub fn is_latest_in(&self, attestation: Fields) -> bool {
        attestation
            .text(self.name)
            .is_ok_and(|value| value.is_some_and(|word| word.eq_ignore_ascii_case("latest")))
    }

    /// Its value in an attestation config, if it has one.
    pub fn fixed_in(&self, attestation: Fields) -> Result<Option<Fixed>, DocumentError> {
        let Some(value) = attestation.get(self.name)? else {
            return Ok(None);
        };
        let fixed = match self.kind {
            Kind::Number { greatest } => number(value, greatest).map(Fixed::Number),
            Kind::Bytes => value
                .as_str()
                .filter(|text| hex::decode(text).is_ok())
                .map(|text| Fixed::Hex(text.into())),
        };
        fixed.map(Some).ok_or_else(|| {
            malformed(format!(
                "{self} is {}, which is no such version",
                quoted(&value.to_string())
            ))
        })
    }

    /// Its numbers in a version document, where bytes are a list of numbers.
    fn published_in(&self, entry: Fields) -> Result<Vec<u16>, DocumentError> {
        let Some(value) = entry.get(self.published_as)? else {
            return Ok(Vec::new());
        };
        let numbers = match (&self.kind, value) {
            (Kind::Number { greatest }, _) => number(value, *greatest).map(|one| vec![one]),
            (Kind::Bytes, Value::Array(bytes)) => bytes
                .iter()
                .map(|byte| number(byte, u8::MAX.into()))
                .collect(),
            (Kind::Bytes, _) => None,
        };
        numbers.ok_or_else(|| malformed(format!("\"{}\" is no such version", self.published_as)))
    }
}

fn number(value: &Value, greatest: u16) -> Option<u16> {
    u16::try_from(value.as_u64()?)
        .ok()
        .filter(|number| *number <= greatest)
}

/// The names of a variant's entries, newest first. Each is safe as the last part of a path.
pub fn parse_list(bytes: &[u8]) -> Result<Vec<String>, DocumentError> {
    let names: Vec<String> = serde_json::from_value(document::parse(bytes)?)
        .map_err(|_| malformed("it is not a list of names"))?;
    if names.is_empty() {
        return Err(malformed("its list is empty"));
    }
    if names.len() > MOST_ENTRIES {
        return Err(DocumentError::Limit(format!(
            "it lists more than {MOST_ENTRIES} entries"
        )));
    }
    for name in &names {
        let stem = name.strip_suffix(".json").unwrap_or_default();
        if stem.is_empty()
            || stem.len() > 64
            || !stem
                .bytes()
                .all(|c| c.is_ascii_alphanumeric() || b"-_".contains(&c))
        {
            return Err(malformed(format!(
                "{} is not a name such as 2025-01-18-02-15.json",
                quoted(name)
            )));
        }
    }
    Ok(names)
}

/// An entry does not name its variant, and its key signs other things too. Read as this variant's,
/// any of those would demand version 0 throughout, and so admit every firmware.
pub fn check_entry(bytes: &[u8], variant: Variant) -> Result<(), DocumentError> {
    let entry = document::parse(bytes)?;
    let mut numbers = Vec::new();
    for key in keys(variant) {
        numbers.extend(key.published_in(Fields::of(&entry)?)?);
    }
    if numbers.iter().all(|number| *number == 0) {
        return Err(DocumentError::Mismatch(format!(
            "it holds no firmware versions of {variant}"
        )));
    }
    Ok(())
}

/// The base64 signature inside the signature file of the document at `path`. That file is JSON,
/// unlike an image's.
pub fn unwrap_signature(file: &[u8], path: &str) -> Result<Vec<u8>, DocumentError> {
    let envelope = document::parse_json(&text::decode(file)?)?;
    let fields = Fields::of(&envelope)?;
    let signed = fields.required("signed")?;
    if signed.trim_start_matches('/') != path {
        return Err(DocumentError::Mismatch(format!(
            "it is the signature of {}",
            quoted(signed)
        )));
    }
    BASE64_STANDARD
        .decode(fields.required("signature")?)
        .map_err(|_| malformed("\"signature\" is not base64"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_version_is_latest_fixed_absent_or_wrong() {
        let config = json!({"bootloaderVersion": "Latest", "teeVersion": 0, "microcodeVersion": 256,
            "qeSVN": 256, "teeTCBSVN": "0201", "xfam": "0x1"});
        let config = Fields::of(&config).unwrap();
        assert_eq!(
            SEV_SNP.map(|key| key.is_latest_in(config)),
            [true, false, false, false]
        );
        assert_eq!(
            SEV_SNP.map(|key| key.fixed_in(config).ok()),
            [None, Some(Some(Fixed::Number(0))), Some(None), None]
        );
        let [qe_svn, _, tee_tcb_svn, _, xfam] = TDX.map(|key| key.fixed_in(config));
        assert_eq!(qe_svn, Ok(Some(Fixed::Number(256))));
        assert_eq!(tee_tcb_svn, Ok(Some(Fixed::Hex("0201".into()))));
        assert!(xfam.is_err());
    }

    #[test]
    fn a_list_names_only_files_of_its_own_folder() {
        assert_eq!(
            parse_list(br#"["2025-01-18-02-15.json"]"#).unwrap(),
            ["2025-01-18-02-15.json"]
        );
        for name in [
            "../a.json",
            "a/b.json",
            ".json",
            "list",
            "a.json.sig",
            "list.sigstore.json",
            "a%2f.json",
        ] {
            assert!(
                parse_list(json!([name]).to_string().as_bytes()).is_err(),
                "{name}"
            );
        }
        for list in ["[]", "[1]", r#"{"list": []}"#] {
            assert!(parse_list(list.as_bytes()).is_err(), "{list}");
        }
    }

    #[test]
    fn an_entry_must_hold_versions_of_its_variant() {
        let snp = json!({"bootloader": 3, "tee": 0, "snp": 8, "microcode": 209, "qeSVN": 0, "xfam": [0, 0]});
        let tdx = json!({"bootloader": 0, "qeSVN": 0, "xfam": [231, 24]});
        for (entry, as_snp, as_tdx) in [
            (snp, true, false),
            (tdx, false, true),
            (json!({"ref": "-", "list": []}), false, false),
            (json!({"snp": 256, "xfam": "e718"}), false, false),
        ] {
            let passes = |variant| check_entry(entry.to_string().as_bytes(), variant).is_ok();
            assert_eq!(
                [Variant::AwsSevSnp, Variant::AzureTdx].map(passes),
                [as_snp, as_tdx],
                "{entry}"
            );
        }
    }
}
