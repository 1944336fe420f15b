//! When a replica takes the Lease, and when it leaves it to another.

use std::time::{Duration, Instant};

use serde_json::Value;

use super::time::Now;
use super::{Reconciler, timing};

/// The Lease's spec, and when it last changed by this replica's clock. Other machines' clocks are
/// not trusted.
pub struct Sighting {
    pub spec: Value,
    pub changed_at: Instant,
}

impl Sighting {
    pub fn holder(&self) -> &str {
        self.spec["holderIdentity"].as_str().unwrap_or_default()
    }

    /// Whether the Lease was given up, or has run out, at least this long ago.
    pub fn has_been_free_for(&self, wait: Duration, now: Instant) -> bool {
        let held_for = match self.spec["leaseDurationSeconds"].as_u64() {
            _ if self.holder().is_empty() => Duration::ZERO,
            Some(seconds) => Duration::from_secs(seconds),
            None => timing::LEASE_DURATION,
        };
        now.saturating_duration_since(self.changed_at) >= held_for.saturating_add(wait)
    }
}

/// How long this replica leaves a free Lease to others, which may work better.
pub fn wait_before_taking(reconciler: &Reconciler, now: Now) -> Duration {
    let watches = &reconciler.cluster.watches;
    if !watches.have_started() {
        // It would reconcile nothing.
        Duration::MAX
    } else if watches.oldest_fault(now).is_some() {
        // It could still take results away, which is better than having no leader.
        timing::LEASE_HANDICAP
    } else {
        Duration::ZERO
    }
}

/// Whether a leader should give the Lease up, since its watches or writes keep failing and
/// another's may not.
pub fn should_step_aside(reconciler: &Reconciler, last_did: Option<Instant>, now: Now) -> bool {
    if last_did.is_some_and(|time| now.since(time) < timing::STEP_ASIDE_INTERVAL) {
        return false;
    }
    let watch = reconciler.cluster.watches.oldest_fault(now);
    let mut faults = watch.iter().chain(reconciler.failing_writes());
    faults.any(|fault| now.since(fault.since) > timing::STEP_ASIDE_AFTER)
}
