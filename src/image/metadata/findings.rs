//! What is wrong with an image's properties, or missing from them.

use std::fmt;

use jiff::Timestamp;

use super::properties::Properties;
use super::rules::{Kind, Need, PROPERTIES};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Error => "error",
            Self::Warning => "warning",
        })
    }
}

/// Something wrong with an image. Errors sort before warnings.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    pub severity: Severity,
    pub message: String,
}

impl Finding {
    pub fn error(message: impl Into<String>) -> Self {
        Self {
            severity: Severity::Error,
            message: message.into(),
        }
    }

    pub fn warning(message: impl Into<String>) -> Self {
        Self {
            severity: Severity::Warning,
            message: message.into(),
        }
    }
}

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
        let mut findings: Vec<_> = self.faults().into_iter().map(Finding::error).collect();
        if self.build_date().is_some_and(|built| built > now) {
            findings.push(Finding::error("image_build_date is in the future"));
        }
        for &(name, kind, need) in PROPERTIES {
            findings.extend(self.lack_of(name, kind, self.need_for(name, need)));
        }
        let tags = self.get("tags").unwrap_or_default();
        for prefix in ["os:", "managed_by_"] {
            if !tags.split(',').any(|tag| tag.trim().starts_with(prefix)) {
                findings.push(Finding::warning(format!(
                    "a tag {prefix}… is recommended and missing"
                )));
            }
        }
        findings
    }

    /// Some properties are recommended only beside another one.
    fn need_for(&self, name: &str, usual: Need) -> Need {
        let describes_scsi = name == "hw_scsi_model" && self.get("hw_disk_bus") == Some("scsi");
        let describes_a_signature =
            name.starts_with("img_signature_") && self.get("img_signature").is_some();
        if describes_scsi || describes_a_signature {
            Need::Recommended
        } else {
            usual
        }
    }

    fn lack_of(&self, name: &str, kind: Kind, need: Need) -> Option<Finding> {
        if need == Need::Mandatory && matches!(kind, Kind::Number) && self.get(name) == Some("0") {
            return Some(Finding::warning(format!(
                "{name} is 0, which is how Glance shows that it is not set"
            )));
        }
        if self.mentions(name) {
            return None;
        }
        match need {
            Need::Mandatory => Some(Finding::error(format!("{name} is mandatory and missing"))),
            Need::Recommended => Some(Finding::warning(format!(
                "{name} is recommended and missing"
            ))),
            Need::Optional => None,
        }
    }
}
