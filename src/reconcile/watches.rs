//! Whether each watch can be relied on.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::api_error::ApiError;
use super::object::Name;
use super::time::Now;
use super::timing;
use super::watch::Watch;
use crate::api::{Failure, Reason};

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
    /// The names of its objects that are stored.
    names: BTreeSet<Name>,
    /// Those of them that the list in progress has not brought yet.
    not_listed_yet: BTreeSet<Name>,
}

pub struct Watches(BTreeMap<Watch, Progress>);

impl Watches {
    pub fn new(watches: impl IntoIterator<Item = Watch>) -> Self {
        Self(
            watches
                .into_iter()
                .map(|watch| (watch, Progress::default()))
                .collect(),
        )
    }

    /// Takes note of a watch that starts on demand, and returns whether it is new.
    pub(super) fn add(&mut self, watch: Watch) -> bool {
        let is_new = !self.0.contains_key(&watch);
        self.progress(watch);
        is_new
    }

    /// Those that the operator as a whole depends on.
    fn standing(&self) -> impl Iterator<Item = &Progress> {
        self.0
            .iter()
            .filter(|(watch, _)| !watch.is_on_demand)
            .map(|(_, progress)| progress)
    }

    /// Whether the operator may begin to reconcile. Without the images and the repositories it could
    /// do nothing, and every other watch gets one try, so that an ordinary start rewrites no status.
    pub fn have_started(&self) -> bool {
        let has_been_tried =
            |progress: &Progress| progress.listed || matches!(progress.health, Health::Failing(_));
        self.is_listed(Watch::IMAGES)
            && self.is_listed(Watch::REPOSITORIES)
            && self.standing().all(has_been_tried)
    }

    /// Whether an object that this watch has not brought can be taken not to exist.
    pub fn is_listed(&self, watch: Watch) -> bool {
        self.0.get(&watch).is_some_and(|progress| progress.listed)
    }

    /// Fails if the objects of one of these watches have never been known whole.
    pub fn check_listed(&self, watches: impl IntoIterator<Item = Watch>) -> Result<(), Failure> {
        match watches.into_iter().find(|watch| !self.is_listed(*watch)) {
            Some(unlisted) => Err(self.cannot_be_read(unlisted)),
            None => Ok(()),
        }
    }

    /// The same, and also if the operator does without one of them because it is denied.
    pub fn check_read(&self, watches: impl IntoIterator<Item = Watch>) -> Result<(), Failure> {
        match watches
            .into_iter()
            .find(|watch| !self.is_listed(*watch) || self.denial(*watch).is_some())
        {
            Some(unread) => Err(self.cannot_be_read(unread)),
            None => Ok(()),
        }
    }

    fn cannot_be_read(&self, watch: Watch) -> Failure {
        let cause = self.fault(watch).unwrap_or("no list has come yet");
        Reason::ClusterUnavailable.because(format!("the {} cannot be read: {cause}", watch.plural))
    }

    pub fn is_current(&self, watch: Watch) -> bool {
        self.0
            .get(&watch)
            .is_some_and(|progress| matches!(progress.health, Health::Current))
    }

    /// Whether every change to the objects of these watches reaches the operator.
    pub fn are_current(&self, watches: impl IntoIterator<Item = Watch>) -> bool {
        watches.into_iter().all(|watch| self.is_current(watch))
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

    /// The same as [`Self::fault`], once it has lasted.
    pub fn lasting_fault(&self, watch: Watch, now: Now) -> Option<&str> {
        match &self.0.get(&watch)?.health {
            Health::Failing(fault) | Health::Denied(fault)
                if now.since(fault.since) > timing::LASTING_FAILURE =>
            {
                Some(&fault.message)
            }
            _ => None,
        }
    }

    /// Whether the server has no such kind, in the watch's version.
    pub fn is_not_served(&self, watch: Watch) -> bool {
        self.0.get(&watch).is_some_and(|progress| {
            matches!(progress.health, Health::Failing(_)) && progress.last_status == Some(404)
        })
    }

    /// The oldest fault that keeps the state from being whole and current.
    pub fn oldest_fault(&self, now: Now) -> Option<Fault> {
        let faults = self
            .standing()
            .filter_map(|progress| match &progress.health {
                Health::Failing(fault) => Some(fault),
                _ => None,
            });
        match faults.min() {
            Some(oldest) => Some(oldest.clone()),
            None if self.standing().all(|progress| progress.listed) => None,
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
            self.standing()
                .filter_map(|progress| match (&progress.health, progress.last_status) {
                    (Health::Failing(fault), None | Some(401)) => Some(fault),
                    _ => None,
                });
        faults.min()
    }

    pub(super) fn start_list(&mut self, watch: Watch) {
        let progress = self.progress(watch);
        progress.not_listed_yet = progress.names.clone();
    }

    /// Takes note that an object is stored, or is no longer.
    pub(super) fn note(&mut self, watch: Watch, name: &Name, exists: bool) {
        let progress = self.progress(watch);
        progress.not_listed_yet.remove(name);
        if exists {
            progress.names.insert(name.clone());
        } else {
            progress.names.remove(name);
        }
    }

    /// Returns the names of the stored objects that the list did not bring.
    pub(super) fn end_list(&mut self, watch: Watch) -> BTreeSet<Name> {
        let progress = self.progress(watch);
        progress.listed = true;
        std::mem::take(&mut progress.not_listed_yet)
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
        let is_tolerated = watch.is_optional && is_lasting_denial;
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
        let mut watches = Watches::new([Watch::SECRETS, Watch::NODES]);
        for watch in [Watch::SECRETS, Watch::NODES] {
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
        let mut watches = Watches::new([Watch::SECRETS, Watch::NODES]);
        watches.end_list(Watch::SECRETS);
        let fault = watches.oldest_fault(start()).unwrap();
        assert_eq!(fault.message, "still reading the cluster");
    }

    #[test]
    fn a_list_alone_does_not_make_a_watch_current() {
        let mut watches = listed();
        assert!(!watches.is_current(Watch::SECRETS));
        watches.accept(Watch::SECRETS);
        assert!(watches.is_current(Watch::SECRETS));
        watches.expire(Watch::SECRETS);
        assert!(!watches.is_current(Watch::SECRETS));
    }

    #[test]
    fn only_a_lasting_denial_of_an_optional_watch_is_tolerated() {
        let start = start();
        for (watch, code, seconds, is_tolerated) in [
            (Watch::NODES, 403, 11, true),
            (Watch::NODES, 403, 10, false),
            (Watch::NODES, 500, 11, false),
            (Watch::SECRETS, 403, 11, false),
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
            watches.fail(Watch::SECRETS, error.clone(), start());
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
        let mut watches = Watches::new([Watch::SECRETS, Watch::NODES]);
        watches.fail(Watch::NODES, ApiError::late(), start);
        watches.fail(Watch::NODES, error(403), after(start, 60));
        assert_eq!(watches.denial(Watch::NODES), None);
        watches.fail(Watch::NODES, error(403), after(start, 71));
        assert_eq!(watches.denial(Watch::NODES), Some("403"));
    }

    #[test]
    fn the_time_of_a_tolerated_denial_does_not_count_towards_another_fault() {
        let start = start();
        let mut watches = listed();
        watches.fail(Watch::NODES, error(403), start);
        watches.fail(Watch::NODES, error(403), after(start, 1000));

        let later = after(start, 1005);
        watches.fail(Watch::NODES, error(500), later);
        assert_eq!(
            watches.oldest_fault(later),
            Some(Fault {
                since: later.instant,
                message: "500".into()
            })
        );
    }
}
