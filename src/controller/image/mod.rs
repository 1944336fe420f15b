//! A pass over a NodeImage: what is asked, whether the old result stands, what the checks say, and the status.

mod inform;
mod memory;
mod settling;
mod status;
mod tracking;

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;

pub use self::inform::deadlines;
pub use self::memory::Memory;
pub use self::settling::ancestors;
use self::status::{Outcome, Verdict};
use super::Operator;
use super::client::ApiError;
use super::events::Event;
use super::queue::Key;
use super::world::{Image, World};
use crate::api::{Failure, NodeImageStatus, Reason, TargetSpec};
use crate::reconcile::conditions::State;
use crate::reconcile::object::{Kind, Meta, Name};
use crate::resolve::request::{Request, Surroundings};
use crate::resolve::{Repository, Resolution, parents, standing};

/// How long a status waits for a check, so that a quick answer costs one write and not two.
const PATIENCE: Duration = Duration::from_secs(3);
/// The same while the status still shows a result that no longer stands.
const PATIENCE_TO_WITHDRAW: Duration = Duration::from_millis(250);

/// All that can be told of an object without the network.
pub struct Asked {
    pub repository: Arc<Repository>,
    request: Request,
    /// The result in the status, or why it no longer stands.
    pub held: Option<Result<Resolution, String>>,
    /// A digest of the parts of the spec that `highestVersion` depends on.
    floor_scope: Option<String>,
    suspended: bool,
}

pub fn ask(world: &World, name: &str, image: &Image, flags: &TargetSpec) -> Result<Asked, Failure> {
    let spec = image.spec.as_ref().map_err(Clone::clone)?;
    let repository = world.repository(spec.repository())?.clone();
    let parents = parents::intents(world, name, spec)?;
    let around = Surroundings {
        objects: &world.objects,
        flags: flags.clone(),
        facts: world.facts.clone(),
        parents,
        intent: None,
    };
    let mut request = Request::new(spec, &repository, &around)?;
    let status = &image.status;
    let held = status.resolved.as_ref().map(|resolved| {
        let basis = status.basis.as_ref().ok_or("nothing says what it rests on")?;
        standing::judge(resolved, basis, &request, &repository.policy)
    });
    let (floor_scope, standing) =
        (tracking::floor_scope(spec, &request), held.as_ref().and_then(|held| held.as_ref().ok()));
    request.floor = floor_scope.as_ref().and_then(|scope| tracking::floor(status, scope, standing));
    request.incumbent = tracking::incumbent(status, &request);
    Ok(Asked { repository, request, held, floor_scope, suspended: spec.suspend == Some(true) })
}

struct Write {
    meta: Meta,
    status: NodeImageStatus,
    events: Vec<Event>,
}

pub(super) async fn pass(operator: &Arc<Operator>, name: &Name) -> Result<Option<State>, ApiError> {
    let (state, write) = decide(operator, name);
    if let Some(Write { meta, status, events }) = write {
        let written = operator.write_status(Kind::Image, name, &meta, &status, events).await?;
        let mut world = operator.world();
        let moved = world.images.get(name).is_some_and(|old| {
            (&old.status.highest_version, &old.status.candidate) != (&status.highest_version, &status.candidate)
        });
        world.images.wrote(name, &meta, written, status);
        world.wake_dependents(name);
        // A new floor is a new question, and a new candidate a new time to wake.
        operator.queue.add(moved.then(|| Key::Image(name.clone())));
    }
    Ok(state)
}

fn decide(operator: &Arc<Operator>, name: &Name) -> (Option<State>, Option<Write>) {
    let mut world = operator.world();
    let (world, now) = (&mut *world, Timestamp::now());
    let Some(asked) = world.images.mine(name).map(|image| ask(world, name, image, &operator.options.target)) else {
        return (None, None);
    };
    let Some(image) = world.images.get(name) else { return (None, None) };

    if let Some(later) =
        asked.as_ref().ok().and_then(|own| settling::reprieve(world, name, own, &operator.options.target))
    {
        operator.queue.add_at(&Key::Image(name.clone()), Some(later));
        return (None, None);
    }

    let mut wake = Wake::default();
    let verdict = consult(operator, &mut world.memory, name, image, asked, now, &mut wake);
    let status = verdict.as_ref().map(|verdict| status::render(world, image, verdict, now));
    wake.on(status.as_ref().and_then(|status| inform::next_deadline(status.resolved.as_ref()?, now)), now);
    operator.queue.add_at(&Key::Image(name.clone()), wake.0);

    let Some((verdict, status)) = verdict.zip(status) else { return (None, None) };
    // While a key's removal could go unseen, results may be taken away but none given. The watch's return wakes all.
    let gives = status.resolved.is_some()
        && (status.resolved != image.status.resolved || status.observed_generation != image.status.observed_generation);
    if gives && !world.watches.are_current(|watch| !watch.is_optional()) {
        return (None, None);
    }
    let (state, _) = State::of(&status.conditions);
    operator.events.publish(Kind::Image, name, &image.meta.uid, world.memory.news(name, &verdict.passed_over));
    if status != image.status {
        let events = status::events(image, &status, &verdict);
        return (Some(state), Some(Write { meta: image.meta.clone(), status, events }));
    }
    // The equal result from the check is shared between objects, and the one that was decoded from the watch is not.
    if let Some(image) = world.images.0.get_mut(name) {
        image.status = status;
    }
    (Some(state), None)
}

/// The verdict, or `None` while it is better to wait for a check than to write.
fn consult(
    operator: &Arc<Operator>,
    memory: &mut Memory,
    name: &Name,
    image: &Image,
    asked: Result<Asked, Failure>,
    now: Timestamp,
    wake: &mut Wake,
) -> Option<Verdict> {
    let mut verdict = Verdict::carried_over(image, asked.as_ref().ok());
    let asked = match asked {
        Ok(asked) if !asked.suspended && asked.repository.source().is_ok() => asked,
        idle => {
            memory.rest(name);
            return Some(verdict.without_a_check(image, idle));
        }
    };
    let held = asked.held.clone().and_then(Result::ok);
    let nudged = memory.nudged_at(name, image, now);
    let matures = tracking::next_adoption(verdict.candidate.as_ref(), asked.request.minimum_age);
    wake.on(matures.filter(|at| *at > now), now);

    if let Some(lists) = memory.poll_lists(operator, name, &asked, nudged) {
        wake.at(lists.due);
        lists
            .answer
            .and_then(|answer| answer.outcome.clone().ok())
            .inspect(|available| verdict.available.clone_from(available));
    }
    let polled = memory.poll(operator, name, &asked, nudged.max(matures.filter(|at| *at <= now)));
    wake.at(polled.due);

    let Some(answer) = polled.answer else {
        if let Some(held) = held {
            return Some(Verdict { outcome: Outcome::Kept(held, None), ..verdict });
        }
        let limit = polled.since + if image.status.resolved.is_some() { PATIENCE_TO_WITHDRAW } else { PATIENCE };
        let patient = Instant::now() < limit;
        wake.at(patient.then_some(limit));
        return (!patient && !status::shows_a_failed_check(image)).then_some(verdict);
    };
    if nudged.is_some_and(|at| answer.run.as_of >= at) {
        verdict.handled.clone_from(&image.meta.nudge);
    }
    let found = answer.outcome.as_ref().map_err(Clone::clone).and_then(|survey| {
        verdict.passed_over.clone_from(&survey.passed_over);
        tracking::adopt(survey, &asked.request, &mut verdict.candidate, answer.run.as_of, now)
    });
    verdict.outcome = match (found, held) {
        (Ok(resolution), _) => Outcome::Verified(resolution),
        (Err(failure), Some(held)) => Outcome::Kept(held, Some(failure)),
        (Err(failure), None) => Outcome::Failed(failure),
    };
    Some(verdict)
}

impl Verdict {
    fn without_a_check(self, image: &Image, asked: Result<Asked, Failure>) -> Self {
        let suspended = asked.as_ref().is_ok_and(|asked| asked.suspended);
        let outcome = match asked.map(|asked| (asked.repository.source().err(), asked.held.and_then(Result::ok))) {
            Ok((fault, Some(held))) => Outcome::Kept(held, fault),
            Err(failure) | Ok((Some(failure), None)) => Outcome::Failed(failure),
            Ok((None, None)) => Outcome::Failed(
                Reason::Suspended.because("spec.suspend is set, and there is no result for what is asked"),
            ),
        };
        let handled = image.meta.nudge.clone().filter(|_| !suspended).or(self.handled.clone());
        Self { outcome, handled, ..self }
    }
}

/// The earliest time at which something falls due.
#[derive(Default)]
struct Wake(Option<Instant>);

impl Wake {
    fn at(&mut self, time: Option<Instant>) {
        self.0 = self.0.into_iter().chain(time).min();
    }

    /// The wall clock may be set, or the machine paused, so a far date is approached in steps.
    fn on(&mut self, time: Option<Timestamp>, now: Timestamp) {
        let wait = time
            .map(|time| Duration::try_from(time.duration_since(now)).unwrap_or_default().min(Duration::from_hours(1)));
        self.at(wait.map(|wait| Instant::now() + wait));
    }
}
