//! The DaemonSet of Constellation's join service, which admits new nodes.

use semver::Version;
use serde_json::Value;

use super::cluster::JOIN_SERVICE;
use crate::image::name::parse_version;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct JoinService {
    pub csp: Option<String>,
    pub variant: Option<String>,
    /// From its image's tag, if that is a version.
    pub version: Option<Version>,
}

impl JoinService {
    pub fn read(daemon_set: &Value) -> Self {
        let containers =
            daemon_set["spec"]["template"]["spec"]["containers"].as_array().map(Vec::as_slice).unwrap_or_default();
        let Some(container) = containers.iter().find(|own| own["name"] == JOIN_SERVICE).or(containers.first()) else {
            return Self::default();
        };
        let words =
            ["command", "args"].iter().filter_map(|key| container[key].as_array()).flatten().filter_map(Value::as_str);
        let words: Vec<_> = words.flat_map(|word| word.splitn(2, '=')).collect();
        // As in Go's flag package, one dash is as good as two, and the last mention wins.
        let flag = |name: &str| {
            words
                .windows(2)
                .rfind(|pair| pair[0].starts_with('-') && pair[0].trim_start_matches('-') == name)
                .map(|pair| pair[1].into())
        };
        let tag = container["image"].as_str().and_then(|image| image.split('@').next()?.rsplit_once(':'));
        Self {
            csp: flag("cloud-provider"),
            variant: flag("attestation-variant"),
            version: tag.and_then(|(_, tag)| parse_version(tag).ok()),
        }
    }
}
