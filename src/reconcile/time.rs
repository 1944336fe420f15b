//! The time, as decisions are told it.

use std::time::{Duration, Instant};

use jiff::{RoundMode, Timestamp, TimestampRound, Unit};

use super::timing;

/// One moment on both clocks. Waiting is measured on the monotonic one, and statuses hold dates.
#[derive(Debug, Clone, Copy)]
pub struct Now {
    pub instant: Instant,
    pub date: Timestamp,
}

impl Now {
    pub fn since(self, earlier: Instant) -> Duration {
        self.instant.saturating_duration_since(earlier)
    }

    /// When to look again for a date to have come. That is before it, if it is far away.
    pub fn wake_for(self, date: Timestamp) -> Instant {
        let wait = Duration::try_from(date.duration_since(self.date)).unwrap_or_default();
        self.instant + wait.min(timing::LONGEST_WAIT_FOR_A_DATE)
    }
}

/// A status holds whole seconds, and rounding down would cut a wait short.
pub fn next_whole_second(time: Timestamp) -> Timestamp {
    let upwards = TimestampRound::new()
        .smallest(Unit::Second)
        .mode(RoundMode::Ceil);
    time.round(upwards).unwrap_or(time)
}
