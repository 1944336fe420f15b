//! What the operator watches, and whether each watch can be relied on.

use std::collections::{BTreeMap, HashSet};
use std::time::Instant;

use super::api_error::ApiError;
use super::object::{Name, Raw};
use super::time::Now;
use super::timing;
use crate::api::{Failure, Reason};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Watch {
    Images,
    Repositories,
    Rollouts,
    Secrets,
    ConfigMaps,
    Nodes,
    JoinService,
    JoinConfig,
    NodeVersion,
    /// The ConfigMaps in the output namespace with this index.
    Outputs(usize),
}

impl Watch {
    pub fn all(rollout: bool, output_namespaces: usize) -> Vec<Self> {
        let mut watches = vec![
            Self::Images,
            Self::Repositories,
            Self::Secrets,
            Self::ConfigMaps,
            Self::Nodes,
            Self::JoinService,
            Self::JoinConfig,
            Self::NodeVersion,
        ];
        if rollout {
            watches.push(Self::Rollouts);
        }
        watches.extend((0..output_namespaces).map(Self::Outputs));
        watches
    }

    /// No result rests on the outputs. Nor does one rest on the facts of the cluster, if the target
    /// is given.
    pub fn is_optional(self) -> bool {
        matches!(
            self,
            Self::Nodes
                | Self::JoinService
                | Self::JoinConfig
                | Self::NodeVersion
                | Self::Outputs(_)
        )
    }
}

/// What a watch reports. It lists its objects, and then follows their changes until it fails and
/// lists again.
pub enum WatchEvent {
    ListStarted,
    Listed(Raw),
    ListEnded,
    /// The server has accepted the watch, so every change since the list will be delivered.
    Accepted,
    Applied(Raw),
    Deleted(Raw),
    /// The server no longer has the changes since the list, which is routine.
    Expired,
    Failed(ApiError),
}

/// Why a new result or a step has to wait.
pub fn not_current() -> Failure {
    Reason::ClusterUnavailable
        .because("a watch is not working, so a revoked key or an edit could have been missed")
}

/// Why the operator is not ready, and since when.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fault {
    pub since: Instant,
    pub message: String,
}

#[derive(Default)]
enum Health {
    /// It is starting, or starting again after it expired.
    #[default]
    Starting,
    Current,
    Failing(Fault),
    /// An optional watch that the operator has no permission for, and does without.
    Denied(Fault),
}

#[derive(Default)]
struct Progress {
    health: Health,
    /// Whether its objects have been known whole at some time.
    listed: bool,
    /// Since when every answer has been a denial.
    denied_since: Option<Instant>,
    /// The last fault's HTTP status, if the server answered.
    last_status: Option<u16>,
    /// The names that the list in progress has brought so far.
    listing: HashSet<Name>,
}

pub struct Watches(BTreeMap<Watch, Progress>);

impl Watches {
    pub fn new(watches: Vec<Watch>) -> Self {
        Self(
            watches
                .into_iter()
                .map(|watch| (watch, Progress::default()))
                .collect(),
        )
    }

    /// Judging an object by half of the cluster would take good results away, so nothing is
    /// reconciled before this.
    pub fn all_listed(&self) -> bool {
        self.0.values().all(|progress| progress.listed)
    }

    pub fn is_current(&self, watch: Watch) -> bool {
        self.0
            .get(&watch)
            .is_some_and(|progress| matches!(progress.health, Health::Current))
    }

    /// Whether every change to what a step rests on reaches the operator.
    pub fn are_current_for_a_step(&self) -> bool {
        self.0
            .keys()
            .all(|watch| matches!(watch, Watch::Outputs(_)) || self.is_current(*watch))
    }

    /// Whether every change to specs and keys reaches the operator.
    pub fn required_are_current(&self) -> bool {
        self.0
            .keys()
            .all(|watch| watch.is_optional() || self.is_current(*watch))
    }

    /// Why an optional watch has nothing, if it is for want of a permission.
    pub fn denial(&self, watch: Watch) -> Option<&str> {
        match &self.0.get(&watch)?.health {
            Health::Denied(fault) => Some(&fault.message),
            _ => None,
        }
    }

    /// Why a watch is not working, unless it is only starting.
    pub fn fault(&self, watch: Watch) -> Option<&str> {
        match &self.0.get(&watch)?.health {
            Health::Failing(fault) | Health::Denied(fault) => Some(&fault.message),
            Health::Starting | Health::Current => None,
        }
    }

    /// The oldest fault that keeps the state from being whole and current.
    pub fn oldest_fault(&self, now: Now) -> Option<Fault> {
        let faults = self
            .0
            .values()
            .filter_map(|progress| match &progress.health {
                Health::Failing(fault) => Some(fault),
                _ => None,
            });
        match faults.min() {
            Some(oldest) => Some(oldest.clone()),
            None if self.all_listed() => None,
            None => Some(Fault {
                since: now.instant,
                message: "still reading the cluster".into(),
            }),
        }
    }

    /// The oldest fault that a restart may repair: no answer, or credentials that have expired. A
    /// restart after any other fault would come back with no objects, and so could no longer take a
    /// result away.
    pub fn fault_for_a_restart(&self) -> Option<&Fault> {
        let faults =
            self.0
                .values()
                .filter_map(|progress| match (&progress.health, progress.last_status) {
                    (Health::Failing(fault), None | Some(401)) => Some(fault),
                    _ => None,
                });
        faults.min()
    }

    pub(super) fn start_list(&mut self, watch: Watch) {
        self.progress(watch).listing.clear();
    }

    pub(super) fn add_to_list(&mut self, watch: Watch, name: Name) {
        self.progress(watch).listing.insert(name);
    }

    /// Returns the names that the list brought.
    pub(super) fn end_list(&mut self, watch: Watch) -> HashSet<Name> {
        let progress = self.progress(watch);
        progress.listed = true;
        std::mem::take(&mut progress.listing)
    }

    pub(super) fn accept(&mut self, watch: Watch) {
        let progress = self.progress(watch);
        progress.health = Health::Current;
        progress.denied_since = None;
    }

    pub(super) fn expire(&mut self, watch: Watch) {
        if self.is_current(watch) {
            self.progress(watch).health = Health::Starting;
        }
    }

    pub(super) fn fail(&mut self, watch: Watch, error: ApiError, now: Now) {
        let progress = self.progress(watch);
        let since = match &progress.health {
            Health::Failing(fault) => fault.since,
            Health::Denied(fault) if error.is_denial() => fault.since,
            // The time for which a denial was tolerated does not count towards another fault.
            Health::Denied(_) | Health::Starting | Health::Current => now.instant,
        };
        progress.last_status = error.code;
        progress.denied_since = if error.is_denial() {
            progress.denied_since.or(Some(now.instant))
        } else {
            None
        };
        let is_lasting_denial = progress
            .denied_since
            .is_some_and(|since| now.since(since) > timing::LASTING_DENIAL);
        let is_tolerated = watch.is_optional() && is_lasting_denial;
        let fault = Fault {
            since,
            message: error.message,
        };
        if is_tolerated {
            progress.listed = true;
            progress.health = Health::Denied(fault);
        } else {
            progress.health = Health::Failing(fault);
        }
    }

    fn progress(&mut self, watch: Watch) -> &mut Progress {
        self.0.entry(watch).or_default()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn listed() -> Watches {
        let mut watches = Watches::new(Watch::all(false, 0));
        for watch in Watch::all(false, 0) {
            watches.end_list(watch);
        }
        watches
    }

    fn error(code: u16) -> ApiError {
        ApiError {
            code: Some(code),
            message: code.to_string(),
        }
    }

    fn after(start: Now, seconds: u64) -> Now {
        Now {
            instant: start.instant + Duration::from_secs(seconds),
            ..start
        }
    }

    fn start() -> Now {
        Now {
            instant: Instant::now(),
            date: jiff::Timestamp::UNIX_EPOCH,
        }
    }

    #[test]
    fn a_watch_that_is_still_being_listed_is_trouble() {
        let mut watches = Watches::new(Watch::all(false, 0));
        watches.end_list(Watch::Secrets);
        let fault = watches.oldest_fault(start()).unwrap();
        assert_eq!(fault.message, "still reading the cluster");
    }

    #[test]
    fn a_list_alone_does_not_make_a_watch_current() {
        let mut watches = listed();
        assert!(!watches.is_current(Watch::Secrets));
        watches.accept(Watch::Secrets);
        assert!(watches.is_current(Watch::Secrets));
        watches.expire(Watch::Secrets);
        assert!(!watches.is_current(Watch::Secrets));
    }

    #[test]
    fn only_a_lasting_denial_of_an_optional_watch_is_tolerated() {
        let start = start();
        for (watch, code, seconds, is_tolerated) in [
            (Watch::Nodes, 403, 11, true),
            (Watch::Nodes, 403, 10, false),
            (Watch::Nodes, 500, 11, false),
            (Watch::Secrets, 403, 11, false),
        ] {
            let mut watches = listed();
            watches.fail(watch, error(code), start);
            watches.fail(watch, error(code), after(start, seconds));
            assert_eq!(
                watches.oldest_fault(start).is_none(),
                is_tolerated,
                "{watch:?}, {code} for {seconds} s"
            );
        }
    }

    #[test]
    fn only_silence_or_bad_credentials_call_for_a_restart() {
        for (error, calls_for_it) in [
            (ApiError::late(), true),
            (error(401), true),
            (error(403), false),
            (error(500), false),
        ] {
            let mut watches = listed();
            watches.fail(Watch::Secrets, error.clone(), start());
            assert_eq!(
                watches.fault_for_a_restart().is_some(),
                calls_for_it,
                "{error:?}"
            );
        }
    }

    #[test]
    fn the_time_of_an_outage_does_not_make_a_denial_a_lasting_one() {
        let start = start();
        let mut watches = Watches::new(Watch::all(false, 0));
        watches.fail(Watch::Nodes, ApiError::late(), start);
        watches.fail(Watch::Nodes, error(403), after(start, 60));
        assert_eq!(watches.denial(Watch::Nodes), None);
        watches.fail(Watch::Nodes, error(403), after(start, 71));
        assert_eq!(watches.denial(Watch::Nodes), Some("403"));
    }

    #[test]
    fn the_time_of_a_tolerated_denial_does_not_count_towards_another_fault() {
        let start = start();
        let mut watches = listed();
        watches.fail(Watch::Nodes, error(403), start);
        watches.fail(Watch::Nodes, error(403), after(start, 1000));

        let later = after(start, 1005);
        watches.fail(Watch::Nodes, error(500), later);
        assert_eq!(
            watches.oldest_fault(later),
            Some(Fault {
                since: later.instant,
                message: "500".into()
            })
        );
    }
}
