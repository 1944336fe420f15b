//! Which properties there are, what their values look like, and which of them an image must have.

use std::fmt;

use super::lifecycle::{Frequency, UuidValidity, parse_date, parse_time};
use crate::format::text;

#[derive(Debug, Clone, Copy)]
pub enum Kind {
    Text,
    Number,
    Boolean,
    OneOf(&'static [&'static str]),
    Date,
    Time,
    Frequency,
    ProvidedUntil,
    UuidValidity,
    Source,
    Uri,
    Hash,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Mandatory,
    Recommended,
    Optional,
}

const PURPOSES: &[&str] = &[
    "generic",
    "oldgeneric",
    "minimal",
    "k8snode",
    "gpu",
    "network",
    "custom",
];

/// Properties that are recommended only where the feature exists count as optional: nothing here
/// says whether it does.
pub const PROPERTIES: &[(&str, Kind, Need)] = &[
    ("architecture", Kind::Text, Need::Mandatory),
    ("min_disk", Kind::Number, Need::Mandatory),
    ("min_ram", Kind::Number, Need::Mandatory),
    ("os_distro", Kind::Text, Need::Mandatory),
    ("os_version", Kind::Text, Need::Mandatory),
    ("hw_disk_bus", Kind::Text, Need::Mandatory),
    ("hypervisor_type", Kind::Text, Need::Recommended),
    ("hw_rng_model", Kind::Text, Need::Recommended),
    ("os_purpose", Kind::OneOf(PURPOSES), Need::Recommended),
    ("hw_scsi_model", Kind::Text, Need::Optional),
    ("os_secure_boot", Kind::Text, Need::Optional),
    ("hw_firmware_type", Kind::Text, Need::Optional),
    ("hw_watchdog_action", Kind::Text, Need::Optional),
    ("hw_mem_encryption", Kind::Boolean, Need::Optional),
    ("hw_pmu", Kind::Boolean, Need::Optional),
    ("hw_video_ram", Kind::Number, Need::Optional),
    ("hw_vif_multiqueue_enabled", Kind::Boolean, Need::Optional),
    ("replace_frequency", Kind::Frequency, Need::Mandatory),
    ("provided_until", Kind::ProvidedUntil, Need::Mandatory),
    ("uuid_validity", Kind::UuidValidity, Need::Mandatory),
    ("hotfix_hours", Kind::Number, Need::Optional),
    ("os_hidden", Kind::Boolean, Need::Optional),
    ("image_source", Kind::Source, Need::Mandatory),
    ("image_description", Kind::Text, Need::Mandatory),
    ("image_build_date", Kind::Time, Need::Mandatory),
    ("image_original_user", Kind::Text, Need::Mandatory),
    ("patchlevel", Kind::Text, Need::Optional),
    (
        "os_hash_algo",
        Kind::OneOf(&["sha256", "sha512"]),
        Need::Recommended,
    ),
    ("os_hash_value", Kind::Hash, Need::Recommended),
    ("img_signature", Kind::Text, Need::Recommended),
    ("img_signature_hash_method", Kind::Text, Need::Optional),
    ("img_signature_key_type", Kind::Text, Need::Optional),
    ("img_signature_certificate_uuid", Kind::Text, Need::Optional),
    ("license_included", Kind::Boolean, Need::Optional),
    ("license_required", Kind::Boolean, Need::Optional),
    ("subscription_included", Kind::Boolean, Need::Optional),
    ("subscription_required", Kind::Boolean, Need::Optional),
    ("maintained_until", Kind::Date, Need::Optional),
    ("l1_support_contact", Kind::Uri, Need::Optional),
    ("tags", Kind::Text, Need::Optional),
];

pub fn standard_name(key: &str) -> String {
    let key = text::trim(key);
    match key.to_ascii_lowercase().as_str() {
        "min_disk_size" => "min_disk".into(),
        "update_frequency" => "replace_frequency".into(),
        "provided_till" => "provided_until".into(),
        "hotfix_policy" => "hotfix_hours".into(),
        lower => lower.strip_prefix("trait:").map_or(lower.into(), |name| {
            format!("trait:{}", name.to_ascii_uppercase())
        }),
    }
}

pub fn kind_of(name: &str) -> Option<Kind> {
    let is_trait = |name: &str| {
        name.len() < 128 && name.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'_')
    };
    if name.strip_prefix("trait:").is_some_and(is_trait) {
        return Some(Kind::OneOf(&["required", "forbidden"]));
    }
    PROPERTIES
        .iter()
        .find(|(known, ..)| *known == name)
        .map(|(_, kind, _)| *kind)
}

/// Text goes into statuses, so what could drive a terminal is escaped. Line ends, tabs and joiners
/// are part of it.
fn prose(given: &str) -> String {
    let kept =
        |c: char| matches!(c, '\n' | '\t' | '\u{200c}' | '\u{200d}') || !text::is_unprintable(c);
    let spelled = |c: char| {
        if kept(c) {
            c.to_string()
        } else {
            c.escape_default().to_string()
        }
    };
    given.replace("\r\n", "\n").chars().map(spelled).collect()
}

fn parse_boolean(word: &str) -> Option<bool> {
    match word {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}

impl Kind {
    /// The value's one spelling, if it is of this kind.
    pub fn read(self, given: &str) -> Option<String> {
        let word = given.to_ascii_lowercase();
        match self {
            Self::Text => Some(prose(given)),
            Self::Number => whole_number(given),
            Self::Boolean => parse_boolean(&word).map(|value| value.to_string()),
            Self::OneOf(words) => one_of(words, word),
            Self::Date => date(given),
            Self::Time => time(given),
            Self::Frequency => Frequency::parse(&word).and(Some(word)),
            Self::ProvidedUntil => one_of(&["none", "notice"], word).or_else(|| date(given)),
            Self::UuidValidity => {
                date(given).or_else(|| UuidValidity::parse(&word).and(Some(word)))
            }
            Self::Source => one_of(&["private"], word).or_else(|| uri(given)),
            Self::Uri => uri(given),
            Self::Hash => hex::decode(given).ok().map(hex::encode),
        }
    }
}

/// What a value of this kind looks like, for a message.
impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Text => "text",
            Self::Number => "a whole number",
            Self::Boolean => "true or false",
            Self::OneOf(words) => return write!(f, "one of {}", words.join(", ")),
            Self::Date => "a date (YYYY-MM-DD)",
            Self::Time => "a date (YYYY-MM-DD), with or without hh:mm[:ss]",
            Self::Frequency => "yearly, quarterly, monthly, weekly, daily, critical_bug or never",
            Self::ProvidedUntil => "a date (YYYY-MM-DD), none or notice",
            Self::UuidValidity => "none, last-N, a date (YYYY-MM-DD), notice or forever",
            Self::Source => "a URL or private",
            Self::Uri => "a URI",
            Self::Hash => "a hash in hex",
        })
    }
}

fn one_of(words: &[&str], word: String) -> Option<String> {
    if words.contains(&word.as_str()) {
        Some(word)
    } else {
        None
    }
}

/// Also reads `80.00`.
fn whole_number(given: &str) -> Option<String> {
    let digits = given
        .trim_end_matches('0')
        .strip_suffix('.')
        .unwrap_or(given);
    Some(digits.parse::<u64>().ok()?.to_string())
}

fn date(given: &str) -> Option<String> {
    Some(parse_date(given)?.to_string())
}

/// Midnight is spelled as the date alone.
fn time(given: &str) -> Option<String> {
    let spelled = parse_time(given)?.strftime("%F %T").to_string();
    Some(spelled.replace(" 00:00:00", ""))
}

fn uri(given: &str) -> Option<String> {
    // The URL parser skips tabs and line ends, and so would pass what is no URL as it stands.
    if given.contains(text::is_unprintable) || url::Url::parse(given).is_err() {
        return None;
    }
    Some(given.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_purpose_that_version_2_of_the_standard_adds_is_known() {
        let purpose = kind_of("os_purpose").unwrap();
        assert_eq!(purpose.read("OldGeneric").as_deref(), Some("oldgeneric"));
    }
}
