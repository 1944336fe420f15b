//! What is wrong with an image's properties, or missing from them.

use jiff::Timestamp;

use super::properties::Properties;
use super::rules::{Kind, Need, PROPERTIES};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

/// Something wrong with an image's properties.
pub type Finding = (Severity, String);

impl Properties {
    /// What is unreadable or contradicts itself.
    pub fn faults(&self) -> Vec<String> {
        let mut faults: Vec<_> = self
            .problems
            .iter()
            .map(|(name, why)| format!("{name}: {why}"))
            .collect();
        if self.get("license_included") == Some("true")
            && self.get("license_required") == Some("true")
        {
            faults.push("license_included and license_required cannot both be true".into());
        }
        if let (Some(algorithm), Some(hash)) = (self.get("os_hash_algo"), self.get("os_hash_value"))
            && algorithm != format!("sha{}", hash.len() * 4)
        {
            faults.push(format!(
                "os_hash_value is not as long as a {algorithm} hash"
            ));
        }
        faults
    }

    /// The faults, and all that the standard asks for and is missing.
    pub fn findings(&self, now: Timestamp) -> Vec<Finding> {
        let mut findings: Vec<Finding> = self
            .faults()
            .into_iter()
            .map(|fault| (Severity::Error, fault))
            .collect();
        if self.build_date().is_some_and(|built| built > now) {
            findings.push((Severity::Error, "image_build_date is in the future".into()));
        }
        for &(name, kind, need) in PROPERTIES {
            let need = match name {
                "hw_scsi_model" if self.get("hw_disk_bus") == Some("scsi") => Need::Recommended,
                _ if name.starts_with("img_signature_") && self.get("img_signature").is_some() => {
                    Need::Recommended
                }
                _ => need,
            };
            match need {
                Need::Mandatory if matches!((kind, self.get(name)), (Kind::Number, Some("0"))) => {
                    findings.push((
                        Severity::Warning,
                        format!("{name} is 0, which is how Glance shows that it is not set"),
                    ));
                }
                _ if self.mentions(name) => {}
                Need::Mandatory => {
                    findings.push((Severity::Error, format!("{name} is mandatory and missing")));
                }
                Need::Recommended => findings.push((
                    Severity::Warning,
                    format!("{name} is recommended and missing"),
                )),
                Need::Optional => {}
            }
        }
        for prefix in ["os:", "managed_by_"] {
            if !self
                .get("tags")
                .unwrap_or_default()
                .split(',')
                .any(|tag| tag.trim().starts_with(prefix))
            {
                findings.push((
                    Severity::Warning,
                    format!("a tag {prefix}… is recommended and missing"),
                ));
            }
        }
        findings
    }
}
