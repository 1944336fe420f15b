//! The checks that NodeImages are waiting on, and the little else that is not kept in their statuses.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use jiff::Timestamp;
use semver::Version;
use tokio::sync::Semaphore;
use tokio::task::AbortHandle;

use super::Asked;
use crate::api::{Available, Failure, Reason};
use crate::controller::Operator;
use crate::controller::checks::{Checks, Finding, Need, Polled, Run};
use crate::controller::events::Event;
use crate::controller::queue::Key;
use crate::controller::world::Image;
use crate::image::name::ImageName;
use crate::reconcile::object::Name;
use crate::resolve::request::{Request, Wanted};
use crate::resolve::{Pipeline, Repository, Survey};
use crate::source::Source;

/// Checks at once for one repository or registry. Each has its own share, so a dead one holds up no other.
const CHECKS_AT_ONCE: usize = 32;
/// How old an answer may be for a new object: a name's documents hardly change, while lists and tags are meant to.
const SHELF_LIFE: Duration = Duration::from_mins(5);
const SHELF_LIFE_OF_MOVING: Duration = Duration::from_secs(5);
const MOST_NOTICES: usize = 8;

/// A question to the repository with this source.
type Question<T> = (u64, T);

impl Finding for Survey {
    fn fault(&self) -> Option<&Failure> {
        self.shortfall.as_ref()
    }
}

impl Finding for Option<Available> {}

#[derive(Default)]
pub struct Memory {
    checks: Checks<Question<Request>, Survey>,
    lists: Checks<Question<ImageName>, Option<Available>>,
    lanes: HashMap<Question<String>, Weak<Semaphore>>,
    /// The annotation's value that is being acted on, and when it was first seen.
    nudges: HashMap<Name, (String, Timestamp)>,
    /// A hash of the passed-over versions that events were last sent for.
    announced: HashMap<Name, u64>,
    /// When each object that is being checked last got a good answer, or else began to ask.
    pub last_good: HashMap<Name, Instant>,
}

impl Memory {
    pub fn forget(&mut self, name: &str) {
        self.rest(name);
        self.announced.remove(name);
    }

    /// The object asks nothing for now.
    pub(super) fn rest(&mut self, name: &str) {
        self.checks.leave(name);
        self.lists.leave(name);
        self.nudges.remove(name);
        self.last_good.remove(name);
    }

    /// When a re-check was asked for that the status has not echoed yet.
    pub(super) fn nudged_at(&mut self, name: &Name, image: &Image, now: Timestamp) -> Option<Timestamp> {
        let old = self.nudges.remove(name);
        let value =
            image.meta.nudge.clone().filter(|value| Some(value) != image.status.last_handled_reconcile_at.as_ref())?;
        let at = old.filter(|(old, _)| *old == value).map_or(now, |(_, at)| at);
        self.nudges.insert(name.clone(), (value, at));
        Some(at)
    }

    pub(super) fn poll(
        &mut self,
        operator: &Arc<Operator>,
        name: &Name,
        asked: &Asked,
        after: Option<Timestamp>,
    ) -> Polled<Survey> {
        let Asked { repository, request, .. } = asked;
        let (shelf_life, lane) = match &request.wanted {
            Wanted::Name(_) => (SHELF_LIFE, ""),
            Wanted::Oci(url) => {
                (if url.digest.is_some() { SHELF_LIFE } else { SHELF_LIFE_OF_MOVING }, url.host.as_str())
            }
            Wanted::Track { .. } => (SHELF_LIFE_OF_MOVING, ""),
        };
        let need = Need { interval: request.interval, shelf_life, after, eager: matches!(asked.held, Some(Ok(_))) };
        let (source, lanes) = (source_id(repository), &mut self.lanes);
        let polled = self.checks.poll(name, (source, request.clone()), &need, Instant::now(), |question, run| {
            let job = Job {
                operator: operator.clone(),
                repository: repository.clone(),
                lane: lane_for(lanes, (source, lane.into())),
                run,
            };
            job.start(question, |pipeline, request| Box::pin(pipeline.run(request)), |memory| &mut memory.checks)
        });
        let good = polled.answer.as_ref().filter(|answer| answer.is_good()).map(|answer| answer.finished);
        let last_good = self.last_good.entry(name.clone()).or_insert(polled.since);
        *last_good = good.unwrap_or(*last_good);
        polled
    }

    /// The upgrades on offer, for a pinned image. They are asked for apart, so that they never delay its result.
    pub(super) fn poll_lists(
        &mut self,
        operator: &Arc<Operator>,
        name: &Name,
        asked: &Asked,
        after: Option<Timestamp>,
    ) -> Option<Polled<Option<Available>>> {
        let (Wanted::Name(image), repository) = (&asked.request.wanted, &asked.repository) else {
            self.lists.leave(name);
            return None;
        };
        let need = Need { interval: asked.request.interval, shelf_life: SHELF_LIFE, after, eager: false };
        let (source, lanes) = (source_id(repository), &mut self.lanes);
        Some(self.lists.poll(name, (source, image.clone()), &need, Instant::now(), |question, mut run| {
            (run.freshness, run.to_fail) = (run.freshness.advisory(), run.to_fail.advisory());
            let job = Job {
                operator: operator.clone(),
                repository: repository.clone(),
                lane: lane_for(lanes, (source, "/lists".into())),
                run,
            };
            job.start(question, |pipeline, image| Box::pin(pipeline.available(image)), |memory| &mut memory.lists)
        }))
    }

    /// Events for the versions that were passed over, unless they are the ones from last time.
    pub(super) fn news(&mut self, name: &Name, passed_over: &[(Version, Failure)]) -> Vec<Event> {
        let mut hasher = DefaultHasher::new();
        for (version, failure) in passed_over {
            (version, failure.reason).hash(&mut hasher);
        }
        if passed_over.is_empty() || self.announced.insert(name.clone(), hasher.finish()) == Some(hasher.finish()) {
            return Vec::new();
        }
        let event = |(version, failure): &(Version, Failure)| {
            Event::warning(Reason::VersionPassedOver, format!("v{version} is passed over: {failure}"))
        };
        passed_over.iter().take(MOST_NOTICES).map(event).collect()
    }
}

fn source_id(repository: &Repository) -> u64 {
    repository.source().map_or(u64::MAX, Source::id)
}

fn lane_for(lanes: &mut HashMap<Question<String>, Weak<Semaphore>>, key: Question<String>) -> Arc<Semaphore> {
    lanes.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
        let lane = Arc::new(Semaphore::new(CHECKS_AT_ONCE));
        lanes.retain(|_, lane| lane.strong_count() > 0);
        lanes.insert(key, Arc::downgrade(&lane));
        lane
    })
}

struct Job {
    operator: Arc<Operator>,
    repository: Arc<Repository>,
    lane: Arc<Semaphore>,
    run: Run,
}

type Look<Q, A> = for<'a> fn(Pipeline<'a>, &'a Q) -> BoxFuture<'a, Result<A, Failure>>;

impl Job {
    fn start<Q, A>(
        self,
        question: Arc<Question<Q>>,
        look: Look<Q, A>,
        checks: fn(&mut Memory) -> &mut Checks<Question<Q>, A>,
    ) -> AbortHandle
    where
        Q: Eq + Hash + Send + Sync + 'static,
        A: Finding + Send + 'static,
    {
        let Self { operator, repository, lane, run } = self;
        let task = tokio::spawn(async move {
            let _turn = lane.acquire().await;
            let attempt = async |freshness| {
                look(Pipeline::new(&repository, &operator.options.registries, freshness)?, &question.1).await
            };
            let outcome = match attempt(run.freshness).await {
                Err(_) if run.to_fail != run.freshness => attempt(run.to_fail).await,
                outcome => outcome,
            };
            let askers = checks(&mut operator.world().memory).finish(&question, run, outcome);
            operator.queue.add(askers.into_iter().map(Key::Image));
        });
        task.abort_handle()
    }
}
