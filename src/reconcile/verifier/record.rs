//! What the operator has written. A copy goes into an annotation with the value itself, so that any later
//! process can tell an edit from a write of ours, and undo it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::set::{MeasuredImage, Set};
use crate::reconcile::pool::spec::{Owner, Pool};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    /// It is 0 before the first write.
    pub revision: i64,
    /// The pools whose running images have been taken in, each with the owner of its machines. That happens once, so
    /// that an old image cannot come back by being booted.
    pub joined_pools: BTreeMap<String, String>,
    pub sets: Vec<Set>,
}

impl Record {
    /// For a value that has lost its annotation. Its pools are joined anew.
    pub fn of_sets(sets: Vec<Set>) -> Self {
        Self {
            revision: 0,
            joined_pools: BTreeMap::new(),
            sets,
        }
    }

    /// A pool that names another owner than it was joined with has other machines.
    pub fn has_joined(&self, pool: &Pool) -> bool {
        self.joined_pools.get(pool.name) == Some(&owner_of(pool))
    }

    /// The machines of an earlier owner may still run, so their claims stay as those of a pool that is gone.
    pub fn join(&mut self, pool: &Pool) {
        let Some(earlier_owner) = self.joined_pools.insert(pool.name.into(), owner_of(pool)) else {
            return;
        };
        let former = format!("{}@{earlier_owner}", pool.name);
        for set in &mut self.sets {
            if set.pools.remove(pool.name) {
                set.pools.insert(former.clone());
            }
        }
        self.joined_pools.insert(former, earlier_owner);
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

fn owner_of(pool: &Pool) -> String {
    let Owner {
        kind,
        namespace,
        name,
    } = &pool.owner;
    [kind.name(), namespace, name]
        .into_iter()
        .filter(|part| !part.is_empty())
        .collect::<Vec<_>>()
        .join("/")
}
