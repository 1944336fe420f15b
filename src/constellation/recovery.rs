//! What becomes of `join-config` when a step that is in flight is finished or undone. People may
//! have edited it since.

use super::cluster::{JoinConfig, NodeVersion, registers_of};
use super::record::Record;
use crate::api::{Failure, Plan, RegisterChange};

/// Whether every register that the step changes has its new value.
pub fn is_in_place(record: &Record, join: &JoinConfig) -> bool {
    let Ok(registers) = &join.registers else {
        return false;
    };
    record
        .plan
        .registers
        .iter()
        .all(|change| registers.get(&change.index) == change.to.as_ref())
}

/// The attestation config for a step whose second write has landed. Someone may have put old values
/// back just before that, for example by applying an old config. Those would lock the new image
/// out.
pub fn completed(record: &Record, join: &JoinConfig) -> Result<String, Failure> {
    let Ok(current) = &join.registers else {
        return Ok(join.config.clone());
    };
    let mut lost = record.plan.registers.clone();
    lost.retain(|change| current.get(&change.index) == change.from.as_ref());
    if lost.is_empty() {
        Ok(join.config.clone())
    } else {
        join.with_changes(&lost)
    }
}

/// `join-config` as it would be without the step. Edits that others made since are kept.
pub fn undone(
    record: &Record,
    join: &JoinConfig,
    node_version: Option<&NodeVersion>,
) -> Result<JoinConfig, Failure> {
    let config = config_without(record, join, node_version)?;
    Ok(JoinConfig {
        registers: registers_of(&config),
        config,
        ..join.clone()
    })
}

fn config_without(
    record: &Record,
    join: &JoinConfig,
    node_version: Option<&NodeVersion>,
) -> Result<String, Failure> {
    let Plan {
        from,
        to,
        registers: changes,
        ..
    } = &record.plan;

    // Someone finished the step with a reference of their own, so the new measurements are the
    // right ones.
    if node_version
        .is_some_and(|now| now.has_version(&to.version) && !now.has_version(&from.version))
    {
        return Ok(join.config.clone());
    }

    let is_untouched = Record::digest(&join.config) == record.config_after;
    if is_untouched
        && let Some(backup) = &join.backup
        && Record::digest(backup) == record.config_before
    {
        return Ok(backup.clone());
    }

    let current = registers_of(&join.config)?;
    let still_ours: Vec<_> = changes
        .iter()
        .filter(|change| current.get(&change.index) == change.to.as_ref())
        .collect();
    // Someone who moved both the image and the measurements made a whole upgrade, which may share
    // values with ours.
    let was_upgraded_by_hand =
        still_ours.len() < changes.len() && node_version.is_some_and(|now| !now.has_exactly(from));
    if still_ours.is_empty() || was_upgraded_by_hand {
        return Ok(join.config.clone());
    }
    let reversals: Vec<_> = still_ours.into_iter().map(reversed).collect();
    join.with_changes(&reversals)
}

fn reversed(change: &RegisterChange) -> RegisterChange {
    RegisterChange {
        index: change.index,
        from: change.to.clone(),
        to: change.from.clone(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::api::ImageRef;
    use crate::constellation::registers::merge_changes;

    /// A config whose registers 4 and 9 repeat these two digits.
    fn config(digits: &str) -> String {
        let register = |digit: &str| json!({"expected": digit.repeat(64), "warnOnly": false});
        json!({"measurements": {"4": register(&digits[..1]), "9": register(&digits[1..])}})
            .to_string()
    }

    /// A step from v1.0.0 with the digits 00 to v1.0.1 with 11.
    fn record() -> Record {
        let end = |version: &str| ImageRef {
            version: version.into(),
            reference: format!("ami-{version}"),
        };
        let registers = merge_changes(
            &registers_of(&config("00")).unwrap(),
            &registers_of(&config("11")).unwrap(),
        );
        Record {
            plan: Plan {
                from: end("v1.0.0"),
                to: end("v1.0.1"),
                registers,
                ..Plan::default()
            },
            config_before: Record::digest(&config("00")),
            config_after: Record::digest(&config("11")),
            ..Record::default()
        }
    }

    fn join(digits: &str) -> JoinConfig {
        JoinConfig::read(
            &json!({"data": {"attestationConfig": config(digits), "attestationConfig_backup": config("00")}}),
        )
    }

    #[test]
    fn an_undo_takes_back_only_what_no_person_has_built_on() {
        for (found, version, reference, left) in [
            ("11", "v1.0.0", "ami-v1.0.0", "00"),
            ("17", "v1.0.0", "ami-v1.0.0", "07"),
            ("11", "v1.0.1", "ami-copied", "11"),
            ("12", "v1.0.2", "ami-v1.0.2", "12"),
        ] {
            let node_version =
                NodeVersion::read(&json!({"spec": {"imageVersion": version, "image": reference}}));
            let undone = undone(&record(), &join(found), Some(&node_version)).unwrap();
            assert_eq!(undone.config, config(left), "{found} at {version}");
        }
    }

    #[test]
    fn completing_a_step_replaces_old_values_and_no_others() {
        for (found, left) in [("11", "11"), ("00", "11"), ("07", "17"), ("77", "77")] {
            assert_eq!(
                completed(&record(), &join(found)).unwrap(),
                config(left),
                "{found}"
            );
        }
    }

    #[test]
    fn a_step_is_in_place_only_with_all_of_its_values() {
        assert!(is_in_place(&record(), &join("11")));
        assert!(!is_in_place(&record(), &join("10")));
    }
}
