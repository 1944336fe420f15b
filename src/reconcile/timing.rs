//! Every waiting time of the operator, each with its reason.

use std::time::Duration;

/// A wait that doubles with each failure.
#[derive(Debug, Clone, Copy)]
pub struct Backoff {
    pub first: Duration,
    pub longest: Duration,
}

impl Backoff {
    pub fn after(self, failures: u32) -> Duration {
        self.first
            .saturating_mul(1 << failures.saturating_sub(1).min(20))
            .min(self.longest)
    }
}

/// The wall clock may be set, or the machine paused, so a far date is approached in steps.
pub const LONGEST_WAIT_FOR_A_DATE: Duration = Duration::from_hours(1);

// Statuses.

/// How long a status waits for a check, so that a quick one costs one write and not two.
pub const FIRST_CHECK_TIMEOUT: Duration = Duration::from_secs(3);
/// The same while the status still shows a result that is no longer valid.
pub const WITHDRAWAL_TIMEOUT: Duration = Duration::from_millis(250);
/// A repository and the Secret that it names are applied together, and arrive on two watches in
/// either order.
pub const SECRET_GRACE_PERIOD: Duration = Duration::from_secs(1);
/// How long an image waits for its ancestors to be revalidated under new keys. One of them may be in a
/// shard that is down.
pub const ANCESTOR_GRACE_PERIOD: Duration = Duration::from_secs(5);
/// How long an output outlasts a result that is invalid but is still in the status. An edit of the
/// image then usually replaces the values, and leaves no moment without them.
pub const OUTPUT_GRACE_PERIOD: Duration = Duration::from_secs(2);
/// Nothing announces the end of a grace period's cause, so the image is looked at this often.
pub const GRACE_PERIOD_POLL: Duration = Duration::from_millis(100);
/// After an API call failed. A conflict usually needs no more than the first wait, in which the
/// watch catches up.
pub const RECONCILE_RETRY: Backoff = Backoff {
    first: Duration::from_millis(250),
    longest: Duration::from_secs(15),
};
/// Before a write is repeated that another party keeps taking back. That party may act at once, so
/// only this pause limits the fight.
pub const REPEATED_WRITE: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_mins(5),
};
/// A write that has lasted this long was not fought over. It is more than the longest pause.
pub const REPEATS_ARE_FORGOTTEN: Duration = Duration::from_mins(10);
/// How long each event waits while many objects are due. An event costs the API server as much as a
/// status, and a key that was removed must lose its results first.
pub const EVENT_DELAY_WHEN_BUSY: Duration = Duration::from_millis(250);

// Checks against a repository.

/// How old a check of a name or a digest may be for a new object. Those documents hardly
/// change.
pub const CHECK_TTL: Duration = Duration::from_mins(5);
/// The same for a range or a tag, which are meant to move.
pub const MOVING_CHECK_TTL: Duration = Duration::from_secs(5);
/// The same for a failure: whoever repairs a repository and then applies expects it to be looked at.
pub const FAILED_CHECK_TTL: Duration = Duration::from_secs(2);
/// After an outage, or any failure beside a valid result. Both are likely to pass soon.
pub const OUTAGE_RETRY: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_mins(5),
};
/// After a refusal, which takes a person to repair.
pub const REFUSAL_RETRY: Backoff = Backoff {
    first: Duration::from_secs(30),
    longest: Duration::from_mins(5),
};

// The rollout.

/// After a step failed. Each try leaves new measurements in place for a moment, so tries must
/// become rare.
pub const STEP_RETRY: Backoff = Backoff {
    first: Duration::from_secs(2),
    longest: Duration::from_mins(5),
};

// Pools.

/// The least time between two statuses of one pool, however fast its machines change.
pub const POOL_STATUS_INTERVAL: Duration = Duration::from_secs(1);
/// A deployment and its new template arrive on two watches in either order.
pub const TEMPLATE_GRACE_PERIOD: Duration = Duration::from_secs(1);

// Verifiers.

/// How long Trustee is given to restart, if no Deployment tells.
pub const DEFAULT_SETTLE: Duration = Duration::from_mins(2);
/// The least time between two counts of all of a verifier's machines. A revocation does not wait for it.
pub const SURVEY_INTERVAL: Duration = Duration::from_millis(500);
/// A write waits until its content has stayed the same for this long, so that the objects of one commit restart
/// Trustee once.
pub const FOLD_QUIET_TIME: Duration = Duration::from_secs(2);
/// It waits no longer than this, however much keeps changing.
pub const LONGEST_FOLD: Duration = Duration::from_secs(10);
/// A provisioner may launch from its own cache for a moment after its objects have changed.
pub const UNUSED_SET_GRACE_PERIOD: Duration = Duration::from_secs(5);
/// A move that timed out may still be committed, and this outlasts the minute that an API server gives a request. It also
/// gives a restore time to bring the machines after their pool.
pub const LATE_MOVE_GRACE_PERIOD: Duration = Duration::from_secs(90);
/// A GitOps tool may put a ConfigMap back only once in several hours, and that is a fight too.
pub const REPAIRS_ARE_FORGOTTEN: Duration = Duration::from_hours(24);

// The API server.

/// For any one call, so that no reconcile hangs.
pub const API_CALL_TIMEOUT: Duration = Duration::from_secs(15);
/// For a page of a list, which a busy server may be slow to start.
pub const LIST_PAGE_TIMEOUT: Duration = Duration::from_secs(30);
/// After a watch failed. It stays short, since a revocation goes unseen meanwhile.
pub const WATCH_RETRY: Backoff = Backoff {
    first: Duration::from_millis(100),
    longest: Duration::from_secs(5),
};
/// How long the server is asked to keep a watch open. With the overrun, this bounds how long a dead
/// one goes unnoticed.
pub const WATCH_DURATION: Duration = Duration::from_secs(30);
/// How late the server may be in accepting a watch, or in ending it.
pub const WATCH_OVERRUN: Duration = Duration::from_secs(5);
/// A watch that ends sooner has failed. Asking again at once would flood the server.
pub const SHORTEST_WATCH: Duration = Duration::from_secs(1);
/// A watch that has worked for this long starts its backoff anew.
pub const HEALTHY_WATCH: Duration = Duration::from_mins(1);
/// An API server that has just started denies everything until it has loaded its roles.
pub const LASTING_DENIAL: Duration = Duration::from_secs(10);

// The Lease.

/// How long others wait after the last renewal that they saw.
pub const LEASE_DURATION: Duration = Duration::from_secs(15);
/// How long the holder acts after it began a renewal that succeeded. The rest is the margin for
/// clocks that drift.
pub const LEASE_VALIDITY: Duration = Duration::from_secs(10);
/// Several renewals in a row may fail before the validity ends.
pub const LEASE_RENEWAL: Duration = Duration::from_secs(2);
/// How soon a standby notices that the Lease was given up.
pub const LEASE_POLL: Duration = Duration::from_secs(1);
/// How long a replica with a failing watch leaves a free Lease to others. It is several of their
/// polls.
pub const LEASE_HANDICAP: Duration = Duration::from_secs(5);
/// How long a leader's watch or write must fail before it offers the Lease to the others.
pub const STEP_ASIDE_AFTER: Duration = Duration::from_secs(30);
/// How often it does so at most. If there is no other replica, each offer leaves a few seconds
/// without a leader.
pub const STEP_ASIDE_INTERVAL: Duration = Duration::from_mins(5);
/// A call that hangs must leave time for another within the validity.
pub const LEASE_CALL_TIMEOUT: Duration = Duration::from_secs(4);
/// Giving the Lease up only saves the successor some waiting, so it must not hold up the exit.
pub const LEASE_RELEASE_TIMEOUT: Duration = Duration::from_secs(1);

// The process.

/// How soon work begins once this replica leads and has read the cluster.
pub const START_POLL: Duration = Duration::from_millis(10);
/// How long running reconciles may take to end after SIGTERM, before the Lease is handed over.
pub const DRAIN_TIMEOUT: Duration = Duration::from_millis(1500);
/// How long queued events may take to be sent after that.
pub const EVENT_DRAIN_TIMEOUT: Duration = Duration::from_secs(3);
/// How long one kind of call must keep failing for the operator to be unready. A single failure is
/// routine.
pub const LASTING_FAILURE: Duration = Duration::from_secs(5);
/// Every call has a deadline, so a reconcile that takes this long is stuck.
pub const STUCK_RECONCILE: Duration = Duration::from_mins(10);
/// A restart seldom repairs a watch, so it is the last resort.
pub const STUCK_WATCH: Duration = Duration::from_mins(15);
