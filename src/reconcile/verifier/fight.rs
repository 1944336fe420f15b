//! Another party that keeps putting the value back. Each write restarts Trustee, so the operator stops repairing it.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;

use super::change::Write;
use super::set::MeasuredImage;
use super::spec::Location;
use crate::api::{Failure, Reason, Repairs};
use crate::reconcile::time::next_whole_second;
use crate::reconcile::timing;

/// A person may slip more than once.
const MOST_REPAIRS: u32 = 3;

#[derive(Default)]
pub struct Fight {
    pub repairs: Option<Repairs>,
    pub rival: Option<String>,
    /// The sets that were taken away at once, and that the rival may be putting back.
    pub withdrawn: BTreeSet<MeasuredImage>,
}

impl Fight {
    pub fn note(&mut self, write: &Write, now: Timestamp) {
        if write.is_a_repair {
            self.repairs = Some(Repairs {
                times: self.recent_repairs(now).saturating_add(1),
                time: next_whole_second(now).to_string(),
            });
        }
        self.withdrawn
            .extend(write.withdrawn.iter().map(|(image, _)| image.clone()));
    }

    /// What the verifier says when it has stopped. Absent until the rival is known.
    pub fn conflict(&self, location: &Location) -> Option<Failure> {
        let rival = self.rival.as_ref()?;
        Some(Reason::VerifierConflict.because(format!(
            "{rival} keeps changing {location}, so the operator writes only revocations. Make that party leave the value alone, and then \
             set the annotation nodeimage.dev/reconcile-requested-at on this verifier"
        )))
    }

    /// When the count of repairs starts anew, if that is still to come.
    fn forgotten_at(&self, now: Timestamp) -> Option<Timestamp> {
        let last: Timestamp = self.repairs.as_ref()?.time.parse().ok()?;
        last.checked_add(timing::REPAIRS_ARE_FORGOTTEN)
            .ok()
            .filter(|end| now < *end)
    }

    fn recent_repairs(&self, now: Timestamp) -> u32 {
        match (&self.repairs, self.forgotten_at(now)) {
            (Some(repairs), Some(_)) => repairs.times,
            _ => 0,
        }
    }

    /// Until when the operator makes no further repair, if it has stopped.
    pub fn stopped_until(&self, now: Timestamp) -> Option<Timestamp> {
        if self.recent_repairs(now) < MOST_REPAIRS {
            return None;
        }
        self.forgotten_at(now)
    }

    /// How long after the last write these sets may be taken away again.
    pub fn pause_before(&self, sets: &[MeasuredImage], now: Timestamp) -> Option<Duration> {
        let excess = self.recent_repairs(now).checked_sub(MOST_REPAIRS)?;
        let is_a_repeat = sets.iter().all(|set| self.withdrawn.contains(set));
        is_a_repeat.then(|| timing::REPEATED_WRITE.after(excess + 1))
    }
}
