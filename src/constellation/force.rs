//! When a rollout's `force` is spent.
//!
//! A force names one step. It lifts the rules on versions, on drift and on other upgrades (see
//! `check_what_a_force_lifts`), and the windows. It never lifts the gate, whether the image fits the
//! cluster, or `suspend`.
//!
//! A force works once. Otherwise one that stayed in Git would repeat its step whenever a person had
//! moved the cluster back. Its life is this:
//!
//! 1. The step that it names copies it into its record on `join-config`. It is spent
//!    once that record is marked as applied. A step that is undone spends nothing.
//! 2. While it stays in the spec, each later step copies it into its own record, so it stays spent.
//! 3. When the operator sees the spec without any force, it notes that generation in
//!    `status.forceRemovedIn`. A force that is set after that is unspent, even if it is the same.
//!
//! A force with other versions is another force, and so is that of a rollout that was created anew.

use super::record::Record;
use crate::api::{Force, NodeImageRolloutSpec};
use crate::image::name::parse_version;

/// A rollout, with what it remembers of its `force`.
#[derive(Clone, Copy)]
pub struct Rollout<'a> {
    pub spec: &'a NodeImageRolloutSpec,
    pub uid: &'a str,
    pub generation: i64,
    /// From its status.
    pub force_removed_in: Option<i64>,
    /// The record of the last step that any rollout has applied.
    pub applied: Option<&'a Record>,
}

pub enum ForceState<'a> {
    Absent,
    Unspent(&'a Force),
    Spent(&'a Force),
}

impl<'a> Rollout<'a> {
    /// The last step that was applied, if it was this rollout's.
    pub fn own_applied_step(self) -> Option<&'a Record> {
        self.applied.filter(|record| record.rollout_uid == self.uid)
    }

    /// The state of the force in the spec.
    pub fn force(self) -> ForceState<'a> {
        match &self.spec.force {
            None => ForceState::Absent,
            Some(force)
                if self
                    .spent_force()
                    .is_some_and(|spent| is_the_same(spent, force)) =>
            {
                ForceState::Spent(force)
            }
            Some(force) => ForceState::Unspent(force),
        }
    }

    /// The force that would not work again, whether or not the spec still has it.
    pub fn spent_force(self) -> Option<&'a Force> {
        let last_step = self.own_applied_step()?;
        let was_removed_since = match (self.force_removed_in, last_step.force_generation) {
            (None, _) => false,
            (Some(removed_in), Some(spent_in)) => removed_in > spent_in,
            // Older releases of nodeimage stored no generation, so any removal came after it.
            (Some(_), None) => true,
        };
        if was_removed_since {
            return None;
        }
        last_step.force.as_ref()
    }

    /// The value for `status.forceRemovedIn`, now that the operator has seen this spec.
    pub fn next_force_removed_in(self) -> Option<i64> {
        let has_spent_a_force = self.applied.is_some_and(|record| record.force.is_some());
        if has_spent_a_force && self.spec.force.is_none() {
            return Some(self.generation);
        }
        self.force_removed_in
    }

    /// The force that the record of a new step must hold.
    pub fn force_to_record(self, is_forced: bool) -> Option<&'a Force> {
        match self.force() {
            ForceState::Spent(force) => Some(force),
            ForceState::Unspent(force) if is_forced => Some(force),
            ForceState::Unspent(_) | ForceState::Absent => None,
        }
    }
}

/// However its versions are spelled.
fn is_the_same(one: &Force, other: &Force) -> bool {
    let versions =
        |force: &Force| [&force.from, &force.to].map(|version| parse_version(version).ok());
    versions(one) == versions(other)
}
