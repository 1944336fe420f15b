//! What one reconcile asks the controller to do.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use serde_json::json;

use super::checks::Run;
use super::conditions::State;
use super::event::Event;
use super::object::{Meta, Stored};
use super::repeats::Content;
use super::watch::Watch;
use crate::api::{
    NodeImagePoolStatus, NodeImageRepositoryStatus, NodeImageRolloutStatus, NodeImageStatus,
    NodeImageVerifierStatus, Reason,
};
use crate::image::name::ImageName;
use crate::resolve::Repository;
use crate::resolve::identify::Search;
use crate::resolve::request::{Bounds, Request};

/// The field manager of the operator's writes.
pub const MANAGER: &str = "nodeimage";

#[derive(Default)]
pub struct Effects {
    /// Only if the status differs from the stored one.
    pub write: Option<StatusWrite>,
    /// Events that go with no change of the status.
    pub events: Vec<Event>,
    /// Fetches to start. Their results come back through the reconciler.
    pub checks: Vec<Check>,
    /// When to reconcile again if nothing changes before.
    pub wake_at: Option<Instant>,
    /// The object's state, if the reconcile came to a verdict.
    pub state: Option<State>,
}

impl Effects {
    /// Asks to be woken at this time, unless an earlier one is asked for already.
    pub fn wake_by(&mut self, time: Instant) {
        self.wake_at = Some(self.wake_at.map_or(time, |earlier| earlier.min(time)));
    }
}

/// What the reconcile of a pool or a verifier asks for. `Change` is a write to another party's object.
pub struct Step<Change> {
    pub effects: Effects,
    /// The watches that must run.
    pub watches: BTreeSet<Watch>,
    pub change: Option<Change>,
}

impl<Change> Step<Change> {
    pub fn nothing() -> Self {
        Self {
            effects: Effects::default(),
            watches: BTreeSet::new(),
            change: None,
        }
    }
}

pub struct StatusWrite {
    /// The version of the object that the status was decided for. The write must fail on any other.
    pub precondition: Meta,
    pub status: Status,
    pub content: Content,
    /// To be sent once the write has succeeded.
    pub events: Vec<Event>,
}

impl StatusWrite {
    /// The write that gives an object this status, unless it has that already.
    pub fn if_needed<Spec, S: PartialEq>(
        stored: &Stored<Spec, S>,
        new: S,
        as_status: fn(S) -> Status,
        mut events: Vec<Event>,
    ) -> Option<Self> {
        if new == stored.status && stored.unreadable_status.is_empty() {
            return None;
        }
        for field in &stored.unreadable_status {
            events.push(Event::warning(Reason::UnreadableStatus, field.to_string()));
        }
        let status = as_status(new);
        Some(Self {
            precondition: stored.meta.clone(),
            content: Content::of(&json!([stored.meta.uid, status])),
            status,
            events,
        })
    }
}

#[derive(serde::Serialize)]
#[serde(untagged)]
pub enum Status {
    Image(Box<NodeImageStatus>),
    Repository(NodeImageRepositoryStatus),
    Rollout(Box<NodeImageRolloutStatus>),
    Pool(Box<NodeImagePoolStatus>),
    Verifier(Box<NodeImageVerifierStatus>),
}

/// A look at a repository, on behalf of all objects that ask the same of it.
pub struct Check {
    pub repository: Arc<Repository>,
    pub key: CheckKey,
    pub run: Run,
}

pub enum CheckKey {
    /// What a request resolves to.
    Result(Arc<AtSource<Query>>),
    /// The upgrades from an image that are on offer.
    Upgrades(Arc<AtSource<ImageName>>),
    /// Which image a machine boots.
    Identity(Arc<AtSource<Search>>),
}

/// A request, with the bounds that its object's history sets.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Query {
    pub request: Request,
    pub bounds: Bounds,
}

/// Ties a check to one state of its repository. Each change of the spec or the keys gives the repository
/// a new source, so no check from before the change is used after it.
#[derive(PartialEq, Eq, Hash)]
pub struct AtSource<T> {
    /// Absent for a repository that cannot be used.
    pub source_id: Option<u64>,
    pub subject: T,
}
