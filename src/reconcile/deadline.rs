//! The progress deadline: how long an upgrade may stand still before a rollout or a pool says so.
//!
//! The moment from which it counts is kept in the status, so it survives a restart.

use std::time::Duration;

use jiff::Timestamp;

use super::conditions::State;
use super::effects::Effects;
use super::time::{Now, next_whole_second};
use crate::api::duration::parse_positive_duration;
use crate::api::{Condition, Failure, ImageRef, LastProgress, Reason};

/// How far the nodes are with the image that they are pointed at, whoever did that.
pub enum Upgrade {
    /// The nodes, or what they are pointed at, could not be read.
    Unknown,
    Finished,
    UnderWay {
        image: ImageRef,
        up_to_date: usize,
    },
}

/// The deadline of one object, with what its status has recorded.
pub struct Deadline<'a> {
    pub length: Duration,
    pub recorded: Option<&'a LastProgress>,
    pub conditions: &'a [Condition],
}

impl Deadline<'_> {
    /// Turns a wait for nodes into a refusal once the deadline has run out, or else asks to be woken then.
    /// Returns the record that the deadline counts from.
    pub fn apply(
        &self,
        upgrade: &Upgrade,
        why_not_ready: Option<&mut Failure>,
        effects: &mut Effects,
        now: Now,
    ) -> Option<LastProgress> {
        let last = last_progress(self.recorded, upgrade, now.date)?;
        let Some(end) = runs_out_at(&last, self.length) else {
            return Some(last);
        };
        if now.date < end {
            effects.wake_by(now.wake_for(end));
            return Some(last);
        }

        // Nodes may be moving unseen, and an outage is never reported as a refusal.
        let was_exceeded =
            State::of(self.conditions).0.reason() == Some(Reason::ProgressDeadlineExceeded);
        let is_known = was_exceeded || !matches!(upgrade, Upgrade::Unknown);
        if let Some(waiting) = why_not_ready
            && applies_to(waiting.reason)
            && is_known
        {
            *waiting = exceeded(&last, waiting);
        }
        Some(last)
    }
}

pub fn read(given: Option<&str>) -> Result<Option<Duration>, Failure> {
    given
        .map(|given| parse_positive_duration("progressDeadline", given))
        .transpose()
}

/// Brings the record of the last progress up to date. A node that leaves is no progress, but the
/// next that arrives after it is.
fn last_progress(
    recorded: Option<&LastProgress>,
    upgrade: &Upgrade,
    now: Timestamp,
) -> Option<LastProgress> {
    match upgrade {
        Upgrade::Unknown => recorded.cloned(),
        Upgrade::Finished => None,
        Upgrade::UnderWay { image, up_to_date } => {
            let time = match recorded {
                Some(last) if last.image == *image && last.up_to_date >= *up_to_date => {
                    last.time.clone()
                }
                _ => next_whole_second(now).to_string(),
            };
            Some(LastProgress {
                time,
                image: image.clone(),
                up_to_date: *up_to_date,
            })
        }
    }
}

fn runs_out_at(last: &LastProgress, deadline: Duration) -> Option<Timestamp> {
    last.time
        .parse::<Timestamp>()
        .ok()?
        .checked_add(deadline)
        .ok()
}

/// Whether an object with this reason is waiting for nodes, in its own step or behind another.
fn applies_to(reason: Reason) -> bool {
    matches!(reason, Reason::RollingOut | Reason::UpgradeInProgress)
}

fn exceeded(last: &LastProgress, waiting: &Failure) -> Failure {
    Reason::ProgressDeadlineExceeded.because(format!(
        "no further node has got {} since {}, which is longer than progressDeadline: {}",
        last.image.version, last.time, waiting.message
    ))
}
