//! The note that a rollout keeps on `join-config`, so that any later process can finish or undo its step.
//! Clusters store it, so its fields must stay readable. Stored notes may have further fields, which are passed over.

use super::cluster::{JoinConfig, NodeVersion, registers_of};
use crate::api::{Endpoint, Failure, Force, Plan, RegisterChange};
use crate::image::digest::Digest;
use crate::image::marketplace::same_reference;
use crate::image::reference;
use crate::image::target::Csp;

/// Written with the measurements, and removed once `NodeVersion` agrees with them.
pub const IN_FLIGHT: &str = "nodeimage.dev/in-flight";
/// The same note, after that.
pub const APPLIED: &str = "nodeimage.dev/applied";

#[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    pub plan: Plan,
    pub rollout_uid: String,
    /// The `force` that this step used up, or that an earlier one did and that has stayed in the spec.
    pub force: Option<Force>,
    /// Digests of the attestation config.
    pub config_before: String,
    pub config_after: String,
}

impl Record {
    pub fn digest(config: &str) -> String {
        Digest::sha256(config.as_bytes()).to_string()
    }

    /// Whether the step leads to a reference that Constellation can never finish an upgrade to. Only a release that
    /// did not refuse those can have begun one.
    pub fn is_endless(&self) -> bool {
        let Plan { from, to, .. } = &self.plan;
        let is_reported = |csp| reference::as_reported(csp, &to.reference).is_ok_and(|spelled| spelled == to.reference);
        !same_reference(&from.reference, &to.reference)
            && ![Csp::Aws, Csp::Azure, Csp::Gcp].into_iter().any(is_reported)
    }

    /// Whether every register that the step changes has its new value.
    pub fn is_in_place(&self, join: &JoinConfig) -> bool {
        let Ok(registers) = &join.registers else { return false };
        self.plan.registers.iter().all(|change| registers.get(&change.index) == change.to.as_ref())
    }

    /// The attestation config for a step whose second write has landed. Someone may have put old values back just
    /// before that, for example by applying an old config. Those would lock the new image out.
    pub fn completed(&self, join: &JoinConfig) -> Result<String, Failure> {
        let Ok(current) = &join.registers else { return Ok(join.config.clone()) };
        let mut lost = self.plan.registers.clone();
        lost.retain(|change| current.get(&change.index) == change.from.as_ref());
        if lost.is_empty() { Ok(join.config.clone()) } else { join.with_changes(&lost) }
    }

    pub fn join_without(&self, join: &JoinConfig, node_version: Option<&NodeVersion>) -> Result<JoinConfig, Failure> {
        let config = self.undone(join, node_version)?;
        Ok(JoinConfig { registers: registers_of(&config), config, ..join.clone() })
    }

    /// The attestation config as it would be without this step. Edits that others made since are kept.
    fn undone(&self, join: &JoinConfig, node_version: Option<&NodeVersion>) -> Result<String, Failure> {
        let Plan { from, to, registers, .. } = &self.plan;
        let is_at = |end: &Endpoint| node_version.is_some_and(|own| own.has_version(&end.version));
        // Someone finished the step with a reference of their own, so the new measurements are the right ones.
        if is_at(to) && !is_at(from) {
            return Ok(join.config.clone());
        }
        let untouched = Self::digest(&join.config) == self.config_after;
        if let Some(backup) =
            join.backup.as_ref().filter(|backup| untouched && Self::digest(backup) == self.config_before)
        {
            return Ok(backup.clone());
        }
        let current = registers_of(&join.config)?;
        let (ours, theirs): (Vec<_>, Vec<_>) =
            registers.iter().partition(|change| current.get(&change.index) == change.to.as_ref());
        // Someone who moved both the image and the measurements made a whole upgrade, which may share values with ours.
        let upgraded_by_hand = !theirs.is_empty() && node_version.is_some_and(|own| !own.is(from));
        if ours.is_empty() || upgraded_by_hand {
            return Ok(join.config.clone());
        }
        let reverse = |change: &RegisterChange| RegisterChange {
            index: change.index,
            from: change.to.clone(),
            to: change.from.clone(),
        };
        join.with_changes(&ours.into_iter().map(reverse).collect::<Vec<_>>())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::upgrade::registers::merge_changes;

    /// A config whose registers 4 and 9 repeat these two digits.
    fn config(digits: &str) -> String {
        let register = |digit: &str| json!({"expected": digit.repeat(64), "warnOnly": false});
        json!({"measurements": {"4": register(&digits[..1]), "9": register(&digits[1..])}}).to_string()
    }

    #[test]
    fn an_undo_takes_back_only_what_no_person_has_built_on() {
        let (old, new) = (config("00"), config("11"));
        let end = |version: &str| Endpoint { version: version.into(), reference: format!("ami-{version}") };
        let registers = merge_changes(&registers_of(&old).unwrap(), &registers_of(&new).unwrap());
        let record = Record {
            plan: Plan { from: end("v1.0.0"), to: end("v1.0.1"), registers, ..Plan::default() },
            config_before: Record::digest(&old),
            config_after: Record::digest(&new),
            ..Record::default()
        };
        for (found, version, reference, left) in [
            ("11", "v1.0.0", "ami-v1.0.0", "00"),
            ("17", "v1.0.0", "ami-v1.0.0", "07"),
            ("11", "v1.0.1", "ami-copied", "11"),
            ("12", "v1.0.2", "ami-v1.0.2", "12"),
        ] {
            let data = json!({"attestationConfig": config(found), "attestationConfig_backup": old});
            let node_version = NodeVersion::read(&json!({"spec": {"imageVersion": version, "image": reference}}));
            let undone = record.undone(&JoinConfig::read(&json!({"data": data})), Some(&node_version));
            assert_eq!(undone.unwrap(), config(left), "{found} at {version}");
        }
    }
}
