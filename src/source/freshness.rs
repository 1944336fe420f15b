//! How recent an answer must be.

use std::time::{Duration, Instant};

/// How recent an answer must be, and how the request may be treated.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Freshness {
    at: Instant,
    max_age: Duration,
    /// A person asked: the request is made even while a failing server is being left alone.
    pub urgent: bool,
    /// Nothing waits for it, so it must not hold up or count against other requests.
    pub advisory: bool,
}

impl Freshness {
    /// Accepts an answer to a request that began at most `max_age` before `at`.
    pub fn within(max_age: Duration, at: Instant) -> Self {
        Self {
            at,
            max_age,
            urgent: false,
            advisory: false,
        }
    }

    pub fn now() -> Self {
        Self::within(Duration::ZERO, Instant::now())
    }

    pub fn accepts(self, asked: Instant) -> bool {
        self.at.saturating_duration_since(asked) <= self.max_age
    }

    pub fn urgent(self, urgent: bool) -> Self {
        Self { urgent, ..self }
    }

    pub fn advisory(self) -> Self {
        Self {
            advisory: true,
            ..self
        }
    }
}
