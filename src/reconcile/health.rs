//! What the probes answer.

use std::time::Duration;

use super::time::Now;
use super::watches::Fault;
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
    match reconciler.cluster.watches.fault_for_a_restart() {
        Some(fault) if now.since(fault.since) > timing::STUCK_WATCH => Some(fault.message.clone()),
        _ => None,
    }
}

/// This replica's part in the election.
pub struct Role {
    pub is_leading: bool,
    /// Why it cannot use the Lease.
    pub lease_fault: Option<Fault>,
}

/// Why this replica cannot do its job, if it cannot. A failing watch counts at once, and a failing
/// call once it lasts.
pub fn why_unready(reconciler: &Reconciler, role: &Role, now: Now) -> Option<String> {
    if let Some(fault) = reconciler.cluster.watches.oldest_fault(now) {
        return Some(fault.message);
    }
    let mut failing_calls = Vec::from_iter(&role.lease_fault);
    if role.is_leading {
        failing_calls.extend(reconciler.failing_writes().min());
    }
    let lasting = failing_calls
        .into_iter()
        .find(|fault| now.since(fault.since) > timing::LASTING_FAILURE);
    lasting.map(|fault| fault.message.clone())
}
