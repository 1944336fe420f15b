//! The one policy by which a command repeats a request, whether to a server, a registry or a bucket.
//!
//! A request that got no answer may still have taken effect. So an attempt at a write must either be
//! harmless to repeat, or begin by looking at what the one before it left.

use std::time::Duration;

use super::http::FetchError;
use crate::api::Failure;

const MOST_ATTEMPTS: u32 = 5;
/// It doubles with each attempt. Together the waits outlast a second, since some stores take only one
/// write a second to a key.
const FIRST_WAIT: Duration = Duration::from_millis(250);
/// A server that asks for a longer wait is not asked again.
const LONGEST_WAIT: Duration = Duration::from_mins(1);

#[derive(Clone, Copy)]
pub enum Retry {
    /// The operator has a back-off of its own, and shows each failure in a status meanwhile.
    Never,
    /// The function is told of each wait and its cause.
    WithNotice(fn(&Failure, Duration)),
}

impl Retry {
    pub async fn run<T, F>(self, attempt: impl Fn() -> F) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, FetchError>>,
    {
        let mut attempts = self.attempts();
        loop {
            match attempt().await {
                Ok(outcome) => return Ok(outcome),
                Err(FetchError::Other(failure)) => return Err(failure),
                Err(FetchError::NoAnswer(failure) | FetchError::Transient(failure)) => {
                    attempts.wait_after(failure).await?;
                }
            }
        }
    }

    pub fn attempts(self) -> Attempts {
        Attempts {
            retry: self,
            failed: 0,
        }
    }
}

/// The attempts at one piece of work.
pub struct Attempts {
    retry: Retry,
    failed: u32,
}

impl Attempts {
    /// Returns when the next attempt is due, or gives the failure back if there is to be none.
    pub async fn wait_after(&mut self, failure: Failure) -> Result<(), Failure> {
        let Retry::WithNotice(notify) = self.retry else {
            return Err(failure);
        };
        self.failed += 1;
        let asked = failure.retry_after.unwrap_or_default();
        if asked > LONGEST_WAIT {
            let message = format!(
                "{}, and asks for a wait of {} s",
                failure.message,
                asked.as_secs()
            );
            return Err(Failure { message, ..failure });
        }
        if self.failed >= MOST_ATTEMPTS {
            return Err(failure);
        }
        // Clients that failed together should not come back together.
        let backoff = (FIRST_WAIT * (1 << (self.failed - 1))).mul_f64(1.0 + fastrand::f64() / 4.0);
        let wait = backoff.max(asked);
        notify(&failure, wait);
        tokio::time::sleep(wait).await;
        Ok(())
    }

    /// For work that has come further since its last failure.
    pub fn start_over(&mut self) {
        self.failed = 0;
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use tokio::time::Instant;

    use super::*;
    use crate::api::Reason;

    const COMMAND: Retry = Retry::WithNotice(|_, _| {});

    /// How many attempts are made if each ends so, and the whole seconds that pass.
    async fn attempts_and_seconds(retry: Retry, error: FetchError) -> (u32, u64) {
        let attempts = Cell::new(0);
        let started = Instant::now();
        let attempt = || async {
            attempts.set(attempts.get() + 1);
            Err::<(), _>(error.clone())
        };
        retry.run(attempt).await.unwrap_err();
        (attempts.get(), started.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_command_repeats_and_only_what_may_pass_and_within_bounds() {
        let down = Reason::RepositoryUnavailable.because("down");
        let transient = FetchError::Transient(down.clone());
        let asking_for = |seconds| {
            transient
                .clone()
                .with_retry_after(Duration::from_secs(seconds))
        };

        let backed_off = attempts_and_seconds(COMMAND, transient.clone()).await;
        assert!(matches!(backed_off, (5, 3 | 4)), "{backed_off:?}");
        for (retry, error, expected) in [
            (COMMAND, asking_for(60), (5, 240)),
            (COMMAND, asking_for(61), (1, 0)),
            (COMMAND, FetchError::Other(down), (1, 0)),
            (Retry::Never, transient.clone(), (1, 0)),
        ] {
            assert_eq!(attempts_and_seconds(retry, error).await, expected);
        }
    }
}
