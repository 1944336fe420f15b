//! Paces the requests to one server: only so many at once, and next to none while it keeps failing.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use super::error::FetchError;
use crate::api::Reason;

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
    closed: Option<(Instant, FetchError)>,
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
        request: impl Future<Output = Result<T, FetchError>>,
    ) -> Result<T, FetchError> {
        let _permit = self.permits.acquire().await;
        self.state().admit(urgent, Instant::now())?;
        let outcome = request.await;
        match &outcome {
            Err(error) if error.failure().reason == Reason::RepositoryUnavailable => {
                self.state().record_outage(error, Instant::now());
            }
            _ => self.state().record_answer(Instant::now()),
        }
        outcome
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn admit(&mut self, urgent: bool, now: Instant) -> Result<(), FetchError> {
        match &mut self.closed {
            Some((until, error))
                if now < *until && (!urgent || error.failure().retry_after.is_some()) =>
            {
                Err(error.clone().with_retry_after(*until - now))
            }
            _ => Ok(()),
        }
    }

    /// Any answer ends the backoff, but not a wait that the server has asked for.
    fn record_answer(&mut self, now: Instant) {
        self.failures = 0;
        self.pause = Duration::ZERO;
        let is_asked_to_wait = self
            .closed
            .as_ref()
            .is_some_and(|(until, error)| now < *until && error.failure().retry_after.is_some());
        if !is_asked_to_wait {
            self.closed = None;
        }
    }

    fn record_outage(&mut self, error: &FetchError, now: Instant) {
        self.failures = self.failures.saturating_add(1);
        let is_closed = self.closed.as_ref().is_some_and(|(until, _)| now < *until);
        if let Some(wait) = error.failure().retry_after {
            self.closed = Some((now + wait, error.clone()));
        } else if !is_closed && self.failures >= FAILURES_TO_CLOSE {
            self.pause = (self.pause * 2).clamp(Duration::from_secs(1), LONGEST_PAUSE);
            self.closed = Some((now + self.pause, error.clone()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failing_server_is_left_alone_for_longer_each_time() {
        let mut state = State::default();
        let mut now = Instant::now();
        let down = FetchError::NoAnswer(Reason::RepositoryUnavailable.because("down"));
        for _ in 1..FAILURES_TO_CLOSE {
            state.record_outage(&down, now);
        }
        for seconds in [1, 2, 4, 8, 16, 32, 60, 60] {
            assert!(state.admit(false, now).is_ok());
            state.record_outage(&down, now);
            assert_eq!(
                state.admit(false, now).unwrap_err().failure().retry_after,
                Some(Duration::from_secs(seconds))
            );
            assert!(state.admit(true, now).is_ok());
            now += Duration::from_secs(seconds);
        }
    }

    #[test]
    fn retry_after_binds_even_an_urgent_request_and_outlasts_a_success() {
        let mut state = State::default();
        let now = Instant::now();
        let wait = Duration::from_secs(7);
        let busy = FetchError::Transient(Reason::RepositoryUnavailable.because("429"))
            .with_retry_after(wait);
        state.record_outage(&busy, now);
        state.record_answer(now);
        assert!(state.admit(true, now).is_err() && state.admit(false, now + wait).is_ok());
    }
}
