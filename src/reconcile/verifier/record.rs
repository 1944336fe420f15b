//! What the operator has written. A copy goes into an annotation with the value itself, so that any later
//! process can tell an edit from a write of ours, and undo it.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::set::{MeasuredImage, Set};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    /// It is 0 before the first write.
    pub revision: i64,
    /// The pools whose running images have been taken in. That happens once, so that an old image cannot come back by
    /// being booted.
    pub joined_pools: BTreeSet<String>,
    pub sets: Vec<Set>,
}

impl Record {
    /// For a value that has lost its annotation.
    pub fn of_sets(sets: Vec<Set>) -> Self {
        Self {
            revision: 0,
            joined_pools: sets.iter().flat_map(|set| set.pools.clone()).collect(),
            sets,
        }
    }

    /// Adds a set, or its references to the same set if that is there. Returns it, to be claimed.
    pub fn add(&mut self, set: &Set) -> &mut Set {
        let known = self
            .sets
            .iter()
            .position(|known| known.measured == set.measured);
        let index = known.unwrap_or_else(|| {
            self.sets.push(set.clone());
            self.sets.len() - 1
        });
        self.sets[index].references.extend(set.references.clone());
        &mut self.sets[index]
    }

    pub fn keeping(&self, test: impl Fn(&MeasuredImage) -> bool) -> Self {
        let mut kept = self.clone();
        kept.sets.retain(|set| test(&set.measured));
        kept
    }
}
