//! Which properties there are, what their values look like, and which of them an image must have.

use jiff::Timestamp;

use super::lifecycle::{Frequency, UuidValidity, parse_date, parse_time};
use crate::image::text;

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

const PURPOSES: &[&str] = &["generic", "minimal", "k8snode", "gpu", "network", "custom"];

/// Properties that are recommended only where the feature exists count as optional: that cannot be told from here.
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

/// Text goes into statuses, so what could drive a terminal is escaped. Line ends, tabs and joiners are part of it.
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
    /// The value's one spelling, or what was expected in its place.
    pub fn read(self, given: &str) -> Result<String, String> {
        let lower = given.to_ascii_lowercase();
        let word = |words: &[&str]| words.contains(&lower.as_str()).then(|| lower.clone());
        let date = || parse_date(given).map(|date| date.to_string());
        // The URL parser skips tabs and line ends, and so would pass what is no URL as it stands.
        let uri = || {
            (url::Url::parse(given).is_ok() && !given.contains(text::is_unprintable))
                .then(|| given.into())
        };
        let (read, expected) = match self {
            Self::Text => return Ok(prose(given)),
            Self::OneOf(words) => {
                return word(words).ok_or_else(|| format!("one of {}", words.join(", ")));
            }
            Self::Number => {
                let whole = given
                    .trim_end_matches('0')
                    .strip_suffix('.')
                    .unwrap_or(given);
                (
                    whole.parse::<u64>().ok().map(|number| number.to_string()),
                    "a whole number",
                )
            }
            Self::Boolean => (
                parse_boolean(&lower).map(|value| value.to_string()),
                "true or false",
            ),
            Self::Date => (date(), "a date (YYYY-MM-DD)"),
            Self::Time => {
                let spelled =
                    |time: Timestamp| time.strftime("%F %T").to_string().replace(" 00:00:00", "");
                (
                    parse_time(given).map(spelled),
                    "a date (YYYY-MM-DD), with or without hh:mm[:ss]",
                )
            }
            Self::Frequency => (
                Frequency::parse(&lower).map(|_| lower.clone()),
                "yearly, quarterly, monthly, weekly, daily, critical_bug or never",
            ),
            Self::ProvidedUntil => (
                word(&["none", "notice"]).or_else(date),
                "a date (YYYY-MM-DD), none or notice",
            ),
            Self::UuidValidity => (
                date().or_else(|| UuidValidity::parse(&lower).map(|_| lower.clone())),
                "none, last-N, a date (YYYY-MM-DD), notice or forever",
            ),
            Self::Source => (word(&["private"]).or_else(uri), "a URL or private"),
            Self::Uri => (uri(), "a URI"),
            Self::Hash => (
                hex::decode(given).ok().map(|_| lower.clone()),
                "a hash in hex",
            ),
        };
        read.ok_or_else(|| expected.into())
    }
}
