//! Constellation's own objects, as far as an upgrade reads and writes them.

use semver::Version;
use serde_json::{Value, json};

use super::holdups::{Holdup, NodeVersionStatus};
use super::record::{APPLIED, IN_FLIGHT, Record};
use crate::api::{Failure, ImageRef, Reason, RegisterChange};
use crate::format::DocumentError;
use crate::format::document::{self, Fields};
use crate::format::text::{quoted, trim};
use crate::image::firmware::{self, Fixed};
use crate::image::marketplace::same_reference;
use crate::image::measurements::{Registers, parse_index, parse_registers};
use crate::image::name::parse_version;
use crate::image::reference::same_image;
use crate::image::target::Csp;

pub const SYSTEM_NAMESPACE: &str = "kube-system";
pub const JOIN_CONFIG: &str = "join-config";
pub const JOIN_SERVICE: &str = "join-service";
pub const NODE_VERSION: &str = "constellation-version";
pub const CONFIG_KEY: &str = "attestationConfig";
pub const BACKUP_KEY: &str = "attestationConfig_backup";

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().into()
}

/// The image that Constellation's node operator is told to run.
#[derive(Debug, Clone, PartialEq)]
pub struct NodeVersion {
    pub resource_version: String,
    pub image: ImageRef,
    /// Whether its status says that nodes are being replaced. The status is stale just after a
    /// write.
    pub outdated: bool,
    pub upgrading_kubernetes: bool,
    pub holdups: Vec<Holdup>,
}

impl NodeVersion {
    pub fn read(object: &Value) -> Self {
        let spec = &object["spec"];
        let status = NodeVersionStatus::read(&object["status"]);
        Self {
            resource_version: text(&object["metadata"]["resourceVersion"]),
            image: ImageRef {
                version: text(&spec["imageVersion"]),
                reference: text(&spec["image"]),
            },
            // While its status cannot be read, an upgrade may be under way.
            outdated: status.as_ref().is_none_or(NodeVersionStatus::is_outdated),
            upgrading_kubernetes: status
                .as_ref()
                .is_some_and(|status| status.is_upgrading_kubernetes),
            holdups: status.map_or(vec![Holdup::UnreadableStatus], |status| status.holdups()),
        }
    }

    pub fn version(&self) -> Result<Version, Failure> {
        parse_version(&self.image.version).map_err(|_| {
            Reason::InvalidCluster.because(format!(
                "the cluster's imageVersion {} is no version",
                quoted(&self.image.version)
            ))
        })
    }

    pub fn has_version(&self, version: &str) -> bool {
        self.image.version == version
            || self
                .version()
                .is_ok_and(|present| parse_version(version) == Ok(present))
    }

    /// Whether it names this image, in whichever spelling. Where Constellation replaces no nodes it
    /// holds a placeholder for the reference, so only the version can be compared.
    pub fn names_in_any_spelling(&self, csp: Csp, version: &str, reference: &str) -> bool {
        self.has_version(version)
            && (!replaces_nodes(csp) || same_image(csp, &self.image.reference, reference))
    }

    /// Whether its spec needs no write to name this image. Only letter case may differ.
    pub fn has_exactly(&self, image: &ImageRef) -> bool {
        same_reference(&self.image.reference, &image.reference) && self.has_version(&image.version)
    }
}

/// The measurements that joining nodes must have.
#[derive(Debug, Clone, PartialEq)]
pub struct JoinConfig {
    pub resource_version: String,
    pub config: String,
    pub backup: Option<String>,
    pub registers: Result<Registers, Failure>,
    pub in_flight: InFlight,
    /// The last step that was written whole.
    pub applied: Result<Option<Record>, Failure>,
}

/// Whether a step's first write has been made, and its second perhaps not.
#[derive(Debug, Clone, PartialEq)]
pub enum InFlight {
    NoStep,
    Step(Box<Record>),
    /// There is a record, so the measurements may be half of a step, but nothing says of which.
    UnreadableRecord,
}

impl InFlight {
    fn read(annotation: &Value) -> Self {
        match annotation.as_str().map(serde_json::from_str) {
            None => Self::NoStep,
            Some(Ok(record)) => Self::Step(record),
            Some(Err(_)) => Self::UnreadableRecord,
        }
    }
}

fn read_applied(annotation: &Value) -> Result<Option<Record>, Failure> {
    let record = annotation.as_str().map(serde_json::from_str).transpose();
    record.map_err(|_| unreadable(format!("the annotation {APPLIED} cannot be read, so a step might repeat one that a person has taken back. Upgrade nodeimage, or remove the annotation")))
}

pub fn unreadable_record() -> Failure {
    unreadable(format!(
        "the annotation {IN_FLIGHT} cannot be read; check the measurements and remove it"
    ))
}

pub fn unreadable(why: impl std::fmt::Display) -> Failure {
    Reason::InvalidCluster.because(format!("{JOIN_CONFIG}: {why}"))
}

pub fn registers_of(config: &str) -> Result<Registers, Failure> {
    read_registers(config).map_err(|error| unreadable(error.within(CONFIG_KEY)))
}

fn read_registers(config: &str) -> Result<Registers, DocumentError> {
    let config = document::parse(config.as_bytes())?;
    match Fields::of(&config)?.get("measurements")? {
        Some(measurements) => parse_registers(measurements),
        None => Ok(Registers::new()),
    }
}

impl JoinConfig {
    pub fn read(object: &Value) -> Self {
        let annotations = &object["metadata"]["annotations"];
        let config = text(&object["data"][CONFIG_KEY]);
        Self {
            resource_version: text(&object["metadata"]["resourceVersion"]),
            registers: registers_of(&config),
            config,
            backup: object["data"][BACKUP_KEY].as_str().map(Into::into),
            in_flight: InFlight::read(&annotations[IN_FLIGHT]),
            applied: read_applied(&annotations[APPLIED]),
        }
    }

    pub fn applied_step(&self) -> Option<&Record> {
        self.applied.as_ref().ok()?.as_ref()
    }

    pub fn has_step_in_flight(&self) -> bool {
        self.in_flight != InFlight::NoStep
    }

    /// The firmware version that the cluster demands, if it names one.
    pub fn firmware_version(&self, key: &firmware::Key) -> Result<Option<Fixed>, Failure> {
        let config = self.parsed()?;
        let fields = Fields::of(&config).map_err(unreadable)?;
        if key.is_latest_in(fields) {
            return Err(unreadable(format!(
                "{key} is \"latest\", as is usual on GCP, so there is no number to take. Write the numbers into \
                 constellation-conf.yaml and apply it; nodeimage mirror --attestation fetches the latest ones"
            )));
        }
        key.fixed_in(fields).map_err(unreadable)
    }

    pub fn parsed(&self) -> Result<Value, Failure> {
        document::parse_json(trim(&self.config)).map_err(unreadable)
    }

    /// The attestation config with these registers changed, and every other key as it was.
    pub fn with_changes(&self, changes: &[RegisterChange]) -> Result<String, Failure> {
        let mut config = self.parsed()?;
        let fields = config
            .as_object_mut()
            .ok_or_else(|| unreadable("it is not an object"))?;
        let key = fields
            .keys()
            .find(|key| key.trim().eq_ignore_ascii_case("measurements"))
            .cloned()
            .unwrap_or_else(|| "measurements".into());
        let mut registers = fields
            .get(&key)
            .and_then(Value::as_object)
            .cloned()
            .unwrap_or_default();
        for change in changes {
            let key = registers
                .keys()
                .find(|key| parse_index(key) == Ok(change.index))
                .cloned()
                .unwrap_or_else(|| change.index.to_string());
            match &change.to {
                Some(value) => registers.insert(key, json!(value)),
                None => registers.shift_remove(&key),
            };
        }
        fields.insert(key, registers.into());
        Ok(config.to_string())
    }
}

/// Whether Constellation's node operator works here. Elsewhere a cluster keeps the image that
/// it was created with.
pub fn replaces_nodes(csp: Csp) -> bool {
    matches!(csp, Csp::Aws | Csp::Azure | Csp::Gcp)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::image::measurements::Measurement;

    fn node_version(version: &str) -> NodeVersion {
        NodeVersion::read(&json!({"spec": {"imageVersion": version, "image": "ami-1"}}))
    }

    fn changed(config: &Value, index: u32, to: Option<&str>) -> Value {
        let join = JoinConfig::read(&json!({"data": {CONFIG_KEY: config.to_string()}}));
        let to = to.map(|value| Measurement {
            expected: value.into(),
            warn_only: false,
        });
        let change = RegisterChange {
            index,
            from: None,
            to,
        };
        serde_json::from_str(&join.with_changes(&[change]).unwrap()).unwrap()
    }

    #[test]
    fn a_version_is_the_same_with_or_without_its_v() {
        assert!(node_version("2.24.1").has_version("v2.24.1"));
        assert!(!node_version("2.24.1").has_version("v2.24.2"));
    }

    #[test]
    fn what_is_no_version_equals_only_itself() {
        assert!(node_version("custom").version().is_err());
        assert!(node_version("custom").has_version("custom"));
        assert!(!node_version("custom").has_version("other"));
    }

    #[test]
    fn an_image_is_told_by_its_reference_only_where_nodes_are_replaced() {
        let running = node_version("v2.24.1");
        assert!(running.names_in_any_spelling(Csp::Aws, "v2.24.1", "ami-1"));
        assert!(!running.names_in_any_spelling(Csp::Aws, "v2.24.1", "ami-2"));
        assert!(running.names_in_any_spelling(Csp::Qemu, "v2.24.1", "ami-2"));
        assert!(!running.names_in_any_spelling(Csp::Qemu, "v2.24.2", "ami-1"));
    }

    #[test]
    fn a_change_keeps_the_spelling_of_keys_and_every_other_value() {
        let config = json!({"teeVersion": 3, "Measurements": {"3": "a", "04": "b"}});
        assert_eq!(
            changed(&config, 4, Some("c")),
            json!({"teeVersion": 3, "Measurements": {"3": "a", "04": {"expected": "c", "warnOnly": false}}})
        );
    }

    #[test]
    fn a_change_to_nothing_removes_the_register() {
        let config = json!({"measurements": {"3": "a", "4": "b"}});
        assert_eq!(
            changed(&config, 4, None),
            json!({"measurements": {"3": "a"}})
        );
    }
}
