//! Paces the requests to one server: only so many at once, and next to none while it keeps failing.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use crate::api::{Failure, Reason};

const AT_ONCE: usize = 32;
/// More than the requests for one image and its retry, so that one broken image does not close the
/// gate on the others.
const FAILURES_TO_CLOSE: u32 = 12;
const LONGEST_PAUSE: Duration = Duration::from_mins(1);

pub struct Gate {
    permits: Semaphore,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    failures: u32,
    pause: Duration,
    closed: Option<(Instant, Failure)>,
}

impl Default for Gate {
    fn default() -> Self {
        Self {
            permits: Semaphore::new(AT_ONCE),
            state: Mutex::default(),
        }
    }
}

impl Gate {
    /// Runs a request, or repeats the failure that closed the gate. An urgent one yields only to
    /// `Retry-After`.
    pub async fn pass<T>(
        &self,
        urgent: bool,
        request: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let _permit = self.permits.acquire().await;
        self.state().admit(urgent, Instant::now())?;
        let outcome = request.await;
        self.state().record(outcome.as_ref().err(), Instant::now());
        outcome
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn admit(&mut self, urgent: bool, now: Instant) -> Result<(), Failure> {
        match &mut self.closed {
            Some((until, failure))
                if now < *until && (!urgent || failure.retry_after.is_some()) =>
            {
                Err(Failure {
                    retry_after: Some(*until - now),
                    ..failure.clone()
                })
            }
            _ => Ok(()),
        }
    }

    fn record(&mut self, failure: Option<&Failure>, now: Instant) {
        let closed = self.closed.as_ref().filter(|(until, _)| now < *until);
        let Some(failure) =
            failure.filter(|failure| failure.reason == Reason::RepositoryUnavailable)
        else {
            let asked_to_wait = closed
                .filter(|(_, failure)| failure.retry_after.is_some())
                .cloned();
            *self = Self {
                closed: asked_to_wait,
                ..Self::default()
            };
            return;
        };
        self.failures = self.failures.saturating_add(1);
        if let Some(wait) = failure.retry_after {
            self.closed = Some((now + wait, failure.clone()));
        } else if closed.is_none() && self.failures >= FAILURES_TO_CLOSE {
            self.pause = (self.pause * 2).clamp(Duration::from_secs(1), LONGEST_PAUSE);
            self.closed = Some((now + self.pause, failure.clone()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failing_server_is_left_alone_for_longer_each_time() {
        let (mut state, mut now, down) = (
            State::default(),
            Instant::now(),
            Reason::RepositoryUnavailable.because("down"),
        );
        (1..FAILURES_TO_CLOSE).for_each(|_| state.record(Some(&down), now));
        for seconds in [1, 2, 4, 8, 16, 32, 60, 60] {
            assert!(state.admit(false, now).is_ok());
            state.record(Some(&down), now);
            assert_eq!(
                state.admit(false, now).unwrap_err().retry_after,
                Some(Duration::from_secs(seconds))
            );
            assert!(state.admit(true, now).is_ok());
            now += Duration::from_secs(seconds);
        }
    }

    #[test]
    fn retry_after_binds_even_an_urgent_request_and_outlasts_a_success() {
        let (mut state, now, wait) = (State::default(), Instant::now(), Duration::from_secs(7));
        state.record(
            Some(&Failure {
                retry_after: Some(wait),
                ..Reason::RepositoryUnavailable.because("429")
            }),
            now,
        );
        state.record(None, now);
        assert!(state.admit(true, now).is_err() && state.admit(false, now + wait).is_ok());
    }
}
