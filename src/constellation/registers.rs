//! Compares two sets of expected measurements.

use std::collections::BTreeSet;

use crate::api::RegisterChange;
use crate::image::measurements::Registers;

/// Every register that differs, including those that only one side has.
pub fn differences(from: &Registers, to: &Registers) -> Vec<RegisterChange> {
    let indexes: BTreeSet<_> = from.keys().chain(to.keys()).collect();
    let change = |index: &u32| RegisterChange {
        index: *index,
        from: from.get(index).cloned(),
        to: to.get(index).cloned(),
    };
    indexes
        .into_iter()
        .map(change)
        .filter(|change| change.from != change.to)
        .collect()
}

/// What merging `new` over `old` changes.
pub fn merge_changes(old: &Registers, new: &Registers) -> Vec<RegisterChange> {
    differences(old, new)
        .into_iter()
        .filter(|change| change.to.is_some())
        .collect()
}

pub fn no_longer_enforced(changes: &[RegisterChange]) -> Vec<u32> {
    let weakens = |change: &&RegisterChange| match (&change.from, &change.to) {
        (Some(from), Some(to)) => !from.warn_only && to.warn_only,
        _ => false,
    };
    changes
        .iter()
        .filter(weakens)
        .map(|change| change.index)
        .collect()
}

/// Enforced registers that a merge leaves as they are. A new image that changes one could never
/// join.
pub fn left_enforced(old: &Registers, new: &Registers) -> Vec<u32> {
    old.iter()
        .filter(|(index, value)| !value.warn_only && !new.contains_key(index))
        .map(|(index, _)| *index)
        .collect()
}

/// Signed registers that a cluster lacks, expects otherwise, or fails to enforce. To enforce more
/// is no drift.
pub fn drift(expected: &Registers, signed: &Registers) -> Vec<u32> {
    let drifts = |change: &RegisterChange| match (&change.from, &change.to) {
        (Some(cluster), Some(signed)) => cluster.expected != signed.expected || cluster.warn_only,
        _ => true,
    };
    merge_changes(expected, signed)
        .into_iter()
        .filter(drifts)
        .map(|change| change.index)
        .collect()
}

/// Registers in which the signed file enforces a value that is not expected yet.
pub fn newly_demanded(expected: &Registers, signed: &Registers) -> Vec<u32> {
    let is_expected =
        |index, value: &str| expected.get(index).is_some_and(|old| old.expected == value);
    let demanded = signed
        .iter()
        .filter(|(index, new)| !new.warn_only && !is_expected(*index, &new.expected));
    demanded.map(|(index, _)| *index).collect()
}

/// Those of them for which another value is enforced, so that no node can satisfy both.
pub fn contradicted(expected: &Registers, signed: &Registers) -> Vec<u32> {
    let mut indexes = newly_demanded(expected, signed);
    indexes.retain(|index| expected.get(index).is_some_and(|old| !old.warn_only));
    indexes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Measurement;

    fn registers(values: &[(u32, &str, bool)]) -> Registers {
        values
            .iter()
            .map(|&(index, expected, warn_only)| {
                (
                    index,
                    Measurement {
                        expected: expected.into(),
                        warn_only,
                    },
                )
            })
            .collect()
    }

    fn old() -> Registers {
        registers(&[
            (0, "a", false),
            (1, "a", true),
            (2, "a", false),
            (3, "a", true),
            (4, "a", false),
            (5, "a", false),
        ])
    }

    /// It lacks 0 and 1, stops enforcing 2, starts enforcing 3, changes 4, keeps 5 and adds 6.
    fn new() -> Registers {
        registers(&[
            (2, "a", true),
            (3, "a", false),
            (4, "b", false),
            (5, "a", false),
            (6, "a", false),
        ])
    }

    fn indexes(changes: &[RegisterChange]) -> Vec<u32> {
        changes.iter().map(|change| change.index).collect()
    }

    #[test]
    fn a_register_that_only_one_side_has_is_a_difference() {
        assert_eq!(indexes(&differences(&old(), &new())), [0, 1, 2, 3, 4, 6]);
    }

    #[test]
    fn a_merge_removes_no_register() {
        assert_eq!(indexes(&merge_changes(&old(), &new())), [2, 3, 4, 6]);
        assert_eq!(left_enforced(&old(), &new()), [0]);
    }

    #[test]
    fn a_register_that_becomes_a_warning_is_no_longer_enforced() {
        assert_eq!(no_longer_enforced(&merge_changes(&old(), &new())), [2]);
    }

    #[test]
    fn a_cluster_that_enforces_more_than_is_signed_has_not_drifted() {
        assert_eq!(drift(&old(), &new()), [3, 4, 6]);
    }

    #[test]
    fn only_a_new_value_for_an_enforced_register_contradicts_it() {
        assert_eq!(newly_demanded(&old(), &new()), [4, 6]);
        assert_eq!(contradicted(&old(), &new()), [4]);
    }
}
