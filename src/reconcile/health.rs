//! What the probes answer.

use std::time::Duration;

use super::time::Now;
use super::watches::Trouble;
use super::{Reconciler, timing};

/// Why the process should be restarted, if it should.
pub fn why_unhealthy(
    reconciler: &Reconciler,
    longest_reconcile: Duration,
    now: Now,
) -> Option<String> {
    if longest_reconcile > timing::STUCK_RECONCILE {
        return Some("a reconcile is stuck".into());
    }
    match reconciler.cluster.watches.trouble_for_a_restart() {
        Some(trouble) if now.since(trouble.since) > timing::STUCK_WATCH => {
            Some(trouble.message.clone())
        }
        _ => None,
    }
}

/// This replica's part in the election.
pub struct Standing {
    pub is_leading: bool,
    /// Why it cannot use the Lease.
    pub lease_trouble: Option<Trouble>,
}

/// Why this replica cannot do its job, if it cannot. A failing watch counts at once, and a failing
/// call once it lasts.
pub fn why_unready(reconciler: &Reconciler, standing: &Standing, now: Now) -> Option<String> {
    if let Some(trouble) = reconciler.cluster.watches.trouble(now) {
        return Some(trouble.message);
    }
    let mut failing_calls = Vec::from_iter(&standing.lease_trouble);
    if standing.is_leading {
        failing_calls.extend(reconciler.failing_writes().min());
    }
    let lasting = failing_calls
        .into_iter()
        .find(|trouble| now.since(trouble.since) > timing::LASTING_FAILURE);
    lasting.map(|trouble| trouble.message.clone())
}
