//! Makes the writers of a bucket take turns.
//!
//! The lock file is empty while it is free. Its holder keeps changing it, each time on the condition
//! that nobody else has. One that has not changed for a while belongs to a command that was killed.
//! No two clocks are compared.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::Mutex;

use super::storage::LOCK_FILE;
use crate::api::{Failure, Reason};
use crate::source::bucket::objects::{Expected, Objects, Put};

const RENEW_EVERY: Duration = Duration::from_secs(5);
/// So several renewals in a row may fail.
const ABANDONED_AFTER: Duration = Duration::from_secs(30);
const LONGEST_POLL_MILLIS: u64 = 600;
/// Far more than writers that run at once can cause.
const MOST_LOST_RACES: usize = 100;

pub struct Lease {
    objects: Arc<Objects>,
    /// How the lock file starts while it is ours.
    mark: String,
    state: Mutex<State>,
}

enum State {
    Held {
        etag: String,
        renewals: u64,
        /// When the last write that succeeded was sent.
        renewed_at: Instant,
    },
    Ended,
}

/// What became of one attempt to take the lease.
pub enum Attempt {
    Taken(Arc<Lease>),
    /// Another writer has it, or was faster.
    Wait(Duration),
}

/// A writer that does not have the lease yet.
pub struct Claimant {
    objects: Arc<Objects>,
    mark: String,
    /// The ETag of another writer's lock file, and since when that is unchanged.
    seen: Option<(String, Instant)>,
    lost_races: usize,
}

impl Claimant {
    pub fn new(objects: Arc<Objects>) -> Self {
        Self {
            objects,
            mark: format!("nodeimage {:032x}", fastrand::u128(..)),
            seen: None,
            lost_races: 0,
        }
    }

    pub async fn try_to_take(&mut self) -> Result<Attempt, Failure> {
        let wait = Attempt::Wait(Duration::from_millis(fastrand::u64(
            100..LONGEST_POLL_MILLIS,
        )));
        let expected = match self.objects.read(LOCK_FILE).await? {
            None => Expected::Nothing,
            Some(lock) if lock.body.is_empty() || self.is_abandoned(&lock.etag) => {
                Expected::Etag(lock.etag)
            }
            Some(_) => return Ok(wait),
        };
        let renewed_at = Instant::now();
        let put = self
            .objects
            .put(LOCK_FILE, self.mark.clone().into(), expected)
            .await;
        if put.is_err() {
            // The write may have landed all the same.
            replace_if_marked(&self.objects, &self.mark, Bytes::new())
                .await
                .ok();
        }
        let Put::Written { etag } = put? else {
            self.lost_races += 1;
            if self.lost_races > MOST_LOST_RACES {
                return Err(Reason::RepositoryUnavailable.because(format!(
                    "{} keeps refusing the conditional write of {LOCK_FILE}",
                    self.objects.url()
                )));
            }
            return Ok(wait);
        };

        let lease = Arc::new(Lease {
            objects: self.objects.clone(),
            mark: self.mark.clone(),
            state: Mutex::new(State::Held {
                etag,
                renewals: 0,
                renewed_at,
            }),
        });
        if let Err(failure) = lease.check_conditions_are_obeyed().await {
            lease.release().await;
            return Err(failure);
        }
        tokio::spawn(lease.clone().keep_renewing());
        Ok(Attempt::Taken(lease))
    }

    fn is_abandoned(&mut self, etag: &str) -> bool {
        match &self.seen {
            Some((seen, since)) if seen == etag => since.elapsed() >= ABANDONED_AFTER,
            _ => {
                self.seen = Some((etag.into(), Instant::now()));
                false
            }
        }
    }
}

impl Lease {
    /// Makes two writes that a store must refuse.
    async fn check_conditions_are_obeyed(&self) -> Result<(), Failure> {
        let another_etag = Expected::Etag(format!("\"{}\"", "0".repeat(32)));
        for (header, expected) in [
            ("If-None-Match", Expected::Nothing),
            ("If-Match", another_etag),
        ] {
            let body = format!("{} {header}", self.mark);
            if let Put::Written { .. } = self.objects.put(LOCK_FILE, body.into(), expected).await? {
                return Err(Reason::InvalidRepository.because(format!(
                    "the store of {} ignores {header} on a write, so publishers could undo each other's work. \
                     Publish into a directory, and sync that",
                    self.objects.url()
                )));
            }
        }
        Ok(())
    }

    async fn keep_renewing(self: Arc<Self>) {
        while matches!(*self.state.lock().await, State::Held { .. }) {
            tokio::time::sleep(RENEW_EVERY).await;
            // If it is lost, the next write finds that out. One request that hangs must not use up the
            // whole lease.
            tokio::time::timeout(RENEW_EVERY, self.renew()).await.ok();
        }
    }

    /// Succeeds only if nobody else has had the lease since it was taken. A recent lease is only read,
    /// since some stores take no more than one write a second to a key.
    pub async fn confirm(&self) -> Result<(), Failure> {
        let is_recent = match &*self.state.lock().await {
            State::Held { renewed_at, .. } => renewed_at.elapsed() < 2 * RENEW_EVERY,
            State::Ended => false,
        };
        if !is_recent {
            return self.renew().await;
        }
        match self.objects.read(LOCK_FILE).await? {
            Some(lock) if lock.body.starts_with(self.mark.as_bytes()) => Ok(()),
            _ => Err(self.taken_over()),
        }
    }

    async fn renew(&self) -> Result<(), Failure> {
        let mut state = self.state.lock().await;
        if let State::Held {
            etag,
            renewals,
            renewed_at,
        } = &mut *state
        {
            *renewals += 1;
            let body = format!("{} {renewals}", self.mark);
            let sent_at = Instant::now();
            if let Put::Written { etag: new } = self.write_if_ours(body.into(), etag).await? {
                *etag = new;
                *renewed_at = sent_at;
                return Ok(());
            }
        }
        *state = State::Ended;
        Err(self.taken_over())
    }

    fn taken_over(&self) -> Failure {
        Reason::RepositoryUnavailable.because(format!(
            "another command has taken the lock of {} over; run this one again",
            self.objects.url()
        ))
    }

    /// If this fails, the next writer has to wait until the lease counts as abandoned.
    pub async fn release(&self) {
        let mut state = self.state.lock().await;
        if let State::Held { etag, .. } = std::mem::replace(&mut *state, State::Ended) {
            self.write_if_ours(Bytes::new(), &etag).await.ok();
        }
    }

    async fn write_if_ours(&self, body: Bytes, etag: &str) -> Result<Put, Failure> {
        let put = self
            .objects
            .put(LOCK_FILE, body.clone(), Expected::Etag(etag.into()))
            .await?;
        match put {
            Put::Written { .. } => Ok(put),
            // An earlier write of ours may have landed though its answer was lost.
            Put::ConditionFailed => replace_if_marked(&self.objects, &self.mark, body).await,
        }
    }
}

/// Writes the lock file if it has this writer's mark, whatever its ETag.
async fn replace_if_marked(objects: &Objects, mark: &str, body: Bytes) -> Result<Put, Failure> {
    match objects.read(LOCK_FILE).await? {
        Some(lock) if lock.body.starts_with(mark.as_bytes()) => {
            objects
                .put(LOCK_FILE, body, Expected::Etag(lock.etag))
                .await
        }
        _ => Ok(Put::ConditionFailed),
    }
}
