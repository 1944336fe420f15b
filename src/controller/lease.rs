//! Leader election on a Lease. Whether this replica may write is a matter of its own clock, checked
//! before each write, so one that was frozen or cut off has stopped before another takes over.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::Lease;
use serde_json::{Value, json};

use super::client::Kube;
use super::scope::Place;
use super::shared::{Shared, lock};
use crate::api::Failure;
use crate::reconcile::api_error::ApiError;
use crate::reconcile::election::{self, Sighting};
use crate::reconcile::watches::Fault;
use crate::reconcile::{Reconciler, timing};

pub struct Leadership {
    pub identity: String,
    /// Without an election, this replica always leads.
    is_elected: bool,
    valid_until: Mutex<Option<Instant>>,
    fault: Mutex<Option<Fault>>,
}

impl Leadership {
    pub fn new(is_elected: bool) -> Self {
        let host: String = std::env::var("HOSTNAME")
            .unwrap_or_else(|_| "nodeimage".into())
            .chars()
            .take(100)
            .collect();
        let identity = format!("{host}_{:012x}", fastrand::u64(..1 << 48));
        Self {
            identity,
            is_elected,
            valid_until: Mutex::default(),
            fault: Mutex::default(),
        }
    }

    /// How much longer this replica may write, if at all.
    pub fn remaining(&self) -> Option<Duration> {
        if !self.is_elected {
            return Some(Duration::MAX);
        }
        lock(&self.valid_until).and_then(|until| until.checked_duration_since(Instant::now()))
    }

    pub fn is_held(&self) -> bool {
        self.remaining().is_some()
    }

    /// Why this replica cannot take part in the election.
    pub fn fault(&self) -> Option<Fault> {
        lock(&self.fault).clone()
    }
}

fn seen_now(spec: &Value) -> Sighting {
    Sighting {
        spec: spec.clone(),
        changed_at: Instant::now(),
    }
}

async fn until_started(shared: &Shared) {
    while !shared.has_started() {
        tokio::time::sleep(timing::START_POLL).await;
    }
}

#[derive(Clone)]
pub struct Election {
    kube: Kube,
    place: Place,
    name: String,
    leadership: Arc<Leadership>,
}

impl Election {
    pub fn new(kube: &Kube, namespace: &str, name: String, leadership: Arc<Leadership>) -> Self {
        Self {
            kube: kube.within(timing::LEASE_CALL_TIMEOUT),
            place: Place::of::<Lease>(Some(namespace)),
            name,
            leadership,
        }
    }

    pub async fn contend(self, shared: Arc<Shared>) {
        let leadership = &self.leadership;
        let mut seen = seen_now(&Value::Null);
        let mut was_leading = false;
        let mut last_stepped_aside = None;
        loop {
            let began = Instant::now();
            let had_lapsed = was_leading && !leadership.is_held();
            let had_started = shared.has_started();
            let wait = shared.read(election::wait_before_taking);
            match self.try_to_hold(&mut seen, wait).await {
                Ok(is_held) => {
                    let valid_until = began + timing::LEASE_VALIDITY;
                    *lock(&leadership.valid_until) = if is_held { Some(valid_until) } else { None };
                    *lock(&leadership.fault) = None;
                }
                // Another replica was quicker. A 404 is no such race: it is also what a missing
                // namespace gives.
                Err(ApiError {
                    code: Some(409), ..
                }) => {}
                Err(error) => self.record_fault(error, began),
            }

            let steps_aside = leadership.is_held()
                && shared.read(|reconciler, now| {
                    election::should_step_aside(reconciler, last_stepped_aside, now)
                });
            if steps_aside {
                tracing::warn!(
                    lease = self.name,
                    "leaving the Lease to a replica that may work better"
                );
                self.release().await;
                last_stepped_aside = Some(began);
            }

            // After a lapse, another replica may have led in between.
            let is_leading = leadership.is_held();
            if is_leading != was_leading || had_lapsed {
                let news = if is_leading {
                    "leading"
                } else {
                    "no longer leading"
                };
                tracing::info!(lease = self.name, identity = leadership.identity, "{news}");
                shared.change(Reconciler::start_over);
            }
            was_leading = is_leading;

            let pause = if steps_aside {
                timing::LEASE_HANDICAP
            } else if is_leading {
                timing::LEASE_RENEWAL
            } else {
                timing::LEASE_POLL
            };
            if had_started {
                tokio::time::sleep(pause).await;
            } else {
                // The lists may be all that keeps this replica from a free Lease.
                tokio::time::timeout(pause, until_started(&shared))
                    .await
                    .ok();
            }
        }
    }

    fn record_fault(&self, error: ApiError, at: Instant) {
        let message = format!(
            "the Lease {} cannot be used: {}",
            self.name,
            Failure::from(error).message
        );
        let mut fault = lock(&self.leadership.fault);
        if fault.as_ref().is_none_or(|known| known.message != message) {
            tracing::error!("{message}");
        }
        let since = fault.as_ref().map_or(at, |known| known.since);
        *fault = Some(Fault { since, message });
    }

    /// Takes or renews the Lease, unless another replica holds it. Returns whether this one holds
    /// it now.
    async fn try_to_hold(&self, seen: &mut Sighting, wait: Duration) -> Result<bool, ApiError> {
        let identity = &self.leadership.identity;
        let now = format!("{:.6}", jiff::Timestamp::now());
        let found = self.kube.get(&self.place, &self.name).await?;
        let exists = found.is_some();
        let mut lease = found.unwrap_or_else(|| json!({"metadata": {"name": self.name}}));
        let spec = &mut lease["spec"];
        // A Lease that was deleted under its holder is still that holder's, until it would have run
        // out.
        if exists && *spec != seen.spec {
            *seen = seen_now(spec);
        }
        if seen.holder() != identity {
            if !seen.has_been_free_for(wait, Instant::now()) {
                return Ok(false);
            }
            spec["leaseTransitions"] = json!(
                spec["leaseTransitions"]
                    .as_i64()
                    .map_or(0, |count| count + 1)
            );
            spec["acquireTime"] = json!(now);
        }
        spec["holderIdentity"] = json!(identity);
        spec["leaseDurationSeconds"] = json!(timing::LEASE_DURATION.as_secs());
        spec["renewTime"] = json!(now);
        let written = if exists {
            self.kube.replace(&self.place, &self.name, &lease).await?
        } else {
            self.kube.create(&self.place, &lease).await?
        };
        *seen = seen_now(&written["spec"]);
        Ok(true)
    }

    /// Stops writing, and then lets another replica take over at once.
    pub async fn release(&self) {
        *lock(&self.leadership.valid_until) = None;
        let kube = self.kube.within(timing::LEASE_RELEASE_TIMEOUT);
        // A renewal that was under way may land in between, and cost one try.
        for _ in 0..2 {
            if let Ok(Some(mut lease)) = kube.get(&self.place, &self.name).await
                && lease["spec"]["holderIdentity"] == self.leadership.identity
            {
                lease["spec"]["holderIdentity"] = Value::Null;
                kube.replace(&self.place, &self.name, &lease).await.ok();
            }
        }
    }
}
