//! What the operator watches, and whether each watch can be relied on.

use std::collections::{BTreeMap, HashSet};
use std::time::Instant;

use super::api_error::ApiError;
use super::object::{Name, Raw};
use super::time::Now;
use super::timing;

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
}

impl Watch {
    pub fn all(rollout: bool) -> Vec<Self> {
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
        watches
    }

    /// Facts of the cluster are optional: with the target given, the operator runs without them.
    pub fn is_optional(self) -> bool {
        matches!(self, Self::Nodes | Self::JoinService | Self::JoinConfig | Self::NodeVersion)
    }
}

/// What a watch reports. It lists its objects, and then follows their changes until it fails and lists again.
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

/// Why the operator is not ready, and since when.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Trouble {
    pub since: Instant,
    pub message: String,
}

#[derive(Default)]
enum Health {
    /// It is starting, or starting again after it expired.
    #[default]
    Starting,
    Current,
    Failing(Trouble),
    /// An optional watch that the operator has no permission for, and does without.
    Denied(Trouble),
}

#[derive(Default)]
struct Progress {
    health: Health,
    /// Whether its objects have been known whole at some time.
    listed: bool,
    /// The names that the list in progress has brought so far.
    listing: HashSet<Name>,
}

pub struct Watches(BTreeMap<Watch, Progress>);

impl Watches {
    pub fn new(rollout: bool) -> Self {
        Self(Watch::all(rollout).into_iter().map(|watch| (watch, Progress::default())).collect())
    }

    /// Judging an object by half of the cluster would take good results away, so nothing is reconciled before this.
    pub fn all_listed(&self) -> bool {
        self.0.values().all(|progress| progress.listed)
    }

    pub fn is_current(&self, watch: Watch) -> bool {
        self.0.get(&watch).is_some_and(|progress| matches!(progress.health, Health::Current))
    }

    pub fn all_current(&self) -> bool {
        self.0.keys().all(|watch| self.is_current(*watch))
    }

    /// Whether every change to specs and keys reaches the operator.
    pub fn required_are_current(&self) -> bool {
        self.0.keys().all(|watch| watch.is_optional() || self.is_current(*watch))
    }

    /// Why an optional watch has nothing, if it is for want of a permission.
    pub fn denial(&self, watch: Watch) -> Option<&str> {
        match &self.0.get(&watch)?.health {
            Health::Denied(trouble) => Some(&trouble.message),
            _ => None,
        }
    }

    /// The oldest fault that keeps the state from being whole and current.
    pub fn trouble(&self, now: Now) -> Option<Trouble> {
        let faults = self.0.values().filter_map(|progress| match &progress.health {
            Health::Failing(trouble) => Some(trouble),
            _ => None,
        });
        match faults.min() {
            Some(oldest) => Some(oldest.clone()),
            None if self.all_listed() => None,
            None => Some(Trouble { since: now.instant, message: "still reading the cluster".into() }),
        }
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
        self.progress(watch).health = Health::Current;
    }

    pub(super) fn expire(&mut self, watch: Watch) {
        if self.is_current(watch) {
            self.progress(watch).health = Health::Starting;
        }
    }

    pub(super) fn fail(&mut self, watch: Watch, error: ApiError, now: Now) {
        let progress = self.progress(watch);
        let since = match &progress.health {
            Health::Failing(trouble) | Health::Denied(trouble) => trouble.since,
            Health::Starting | Health::Current => now.instant,
        };
        let is_tolerated = watch.is_optional() && error.is_denial() && now.since(since) > timing::LASTING_DENIAL;
        let trouble = Trouble { since, message: error.message };
        if is_tolerated {
            progress.listed = true;
            progress.health = Health::Denied(trouble);
        } else {
            progress.health = Health::Failing(trouble);
        }
    }

    fn progress(&mut self, watch: Watch) -> &mut Progress {
        self.0.entry(watch).or_default()
    }
}
