//! A reconciler whose watches deliver each change at once, and whose clock moves only when it is
//! told to.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::api::{Failure, Reason};
use crate::constellation::cluster::{JOIN_CONFIG, JoinConfig, NODE_VERSION, NodeVersion};
use crate::reconcile::Reconciler;
use crate::reconcile::api_error::ApiError;
use crate::reconcile::checks::{CheckResult, Run};
use crate::reconcile::constellation::rollout::{Action, LiveObjects, Next, Object, Write};
use crate::reconcile::effects::{Check, CheckKey, Effects};
use crate::reconcile::event::Event;
use crate::reconcile::object::{Key, Raw};
use crate::reconcile::output::{self, Change};
use crate::reconcile::schedule::Affected;
use crate::reconcile::state::Settings;
use crate::reconcile::state::outputs::output_name;
use crate::reconcile::tests::api_server::{error, merge};
use crate::reconcile::tests::repository::Repository;
use crate::reconcile::tests::scene::{self, OUTPUTS, condition};
use crate::reconcile::time::Now;
use crate::reconcile::watch::{Watch, WatchEvent};
use crate::resolve::Candidates;

/// The image that the rollout follows.
pub const WORKERS: &str = "workers";

pub fn image_key(name: &str) -> Key {
    Key::Image(name.into())
}

pub fn raw(object: &Value) -> Raw {
    serde_json::from_str(&object.to_string()).unwrap()
}

pub struct Script {
    pub reconciler: Reconciler,
    pub repository: Repository,
    pub now: Now,
    objects: BTreeMap<(Watch, String), Value>,
    changes: u64,
}

/// What one reconcile did.
#[derive(Default)]
pub struct Done {
    pub has_written: bool,
    pub events: Vec<Event>,
    pub checks: Vec<Check>,
    pub wakes_after: Option<Duration>,
    /// The rollout's writes to Constellation's objects, as in "WriteMeasurements".
    pub actions: Vec<String>,
    pub error: Option<ApiError>,
}

impl Done {
    pub fn event_reasons(&self) -> Vec<Reason> {
        self.events.iter().map(|event| event.reason).collect()
    }

    /// The check of the image's result, if the reconcile began one.
    pub fn result_check(&self) -> Option<&Check> {
        self.checks
            .iter()
            .find(|check| matches!(check.key, CheckKey::Result(_)))
    }

    pub fn upgrades_check(&self) -> Option<&Check> {
        self.checks
            .iter()
            .find(|check| matches!(check.key, CheckKey::Upgrades(_)))
    }
}

impl Script {
    /// The scene's cluster, with nothing reconciled yet.
    pub fn new() -> Self {
        Self::with(Settings {
            rollout: true,
            ..Settings::default()
        })
    }

    /// The same once the image is Ready.
    pub fn ready() -> Self {
        let mut script = Self::new();
        script.settle(WORKERS);
        script
    }

    pub fn with(settings: Settings) -> Self {
        let mut script = Self {
            reconciler: Reconciler::new(settings),
            repository: Repository::new(),
            now: Now {
                instant: Instant::now(),
                date: Timestamp::constant(1_800_000_000, 0),
            },
            objects: BTreeMap::new(),
            changes: 0,
        };
        let cluster = scene::cluster();
        for watch in script.reconciler.cluster.watched() {
            script.observe(watch, WatchEvent::ListEnded);
            script.observe(watch, WatchEvent::Accepted);
            for ((its_watch, name), object) in &cluster.objects {
                if *its_watch == watch {
                    script.apply(watch, name, &object.value);
                }
            }
        }
        script
    }

    /// A new process, whose list of one watch fails.
    pub fn restart_without(&mut self, failing: Watch) {
        self.reconciler = Reconciler::new(self.reconciler.cluster.settings.clone());
        for watch in self.reconciler.cluster.watched() {
            if watch == failing {
                self.observe(watch, WatchEvent::Failed(error(500)));
            } else {
                self.list(watch);
            }
        }
    }

    pub fn list(&mut self, watch: Watch) -> Affected {
        self.observe(watch, WatchEvent::ListStarted);
        for ((its_watch, _), object) in self.objects.clone() {
            if its_watch == watch {
                self.observe(watch, WatchEvent::Listed(raw(&object)));
            }
        }
        let mut affected = self.observe(watch, WatchEvent::ListEnded);
        affected.add(self.observe(watch, WatchEvent::Accepted));
        affected
    }

    pub fn pass(&mut self, time: Duration) {
        self.now = Now {
            instant: self.now.instant + time,
            date: self.now.date + time,
        };
    }

    pub fn observe(&mut self, watch: Watch, event: WatchEvent) -> Affected {
        self.reconciler.observe(watch, event, self.now)
    }

    pub fn get(&self, watch: Watch, name: &str) -> &Value {
        &self.objects[&(watch, name.into())]
    }

    /// Creates an object, or merges a patch into it.
    pub fn apply(&mut self, watch: Watch, name: &str, patch: &Value) -> Affected {
        self.changes += 1;
        let new = json!({"metadata": {"name": name, "uid": format!("uid-{}", self.changes), "generation": 0}});
        let object = self.objects.entry((watch, name.into())).or_insert(new);
        let old_spec = object["spec"].clone();
        let mut generation = object["metadata"]["generation"].as_u64().unwrap();
        merge(object, patch);
        if object["spec"] != old_spec {
            generation += 1;
        }
        object["metadata"]["generation"] = json!(generation);
        object["metadata"]["resourceVersion"] = json!(self.changes.to_string());
        let event = WatchEvent::Applied(raw(object));
        self.observe(watch, event)
    }

    pub fn delete(&mut self, watch: Watch, name: &str) -> Affected {
        let object = self.objects.remove(&(watch, name.into())).unwrap();
        self.observe(watch, WatchEvent::Deleted(raw(&object)))
    }

    pub fn edit_image(&mut self, name: &str, spec: &Value) -> Affected {
        self.apply(Watch::IMAGES, name, &json!({"spec": spec}))
    }

    pub fn edit_repository(&mut self, spec: &Value) -> Affected {
        self.apply(Watch::REPOSITORIES, "default", &json!({"spec": spec}))
    }

    pub fn edit_rollout(&mut self, spec: &Value) -> Affected {
        self.apply(Watch::ROLLOUTS, "cluster", &json!({"spec": spec}))
    }

    pub fn ask_for_a_check(&mut self, name: &str, token: &str) {
        let annotations = json!({crate::api::RECONCILE_ANNOTATION: token});
        self.apply(
            Watch::IMAGES,
            name,
            &json!({"metadata": {"annotations": annotations}}),
        );
    }

    pub fn status(&self, image: &str) -> &Value {
        &self.get(Watch::IMAGES, image)["status"]
    }

    /// An image's condition as "True Verified", or empty if it has none of this kind.
    pub fn condition(&self, image: &str, kind: &str) -> String {
        summary(condition(self.status(image), kind))
    }

    pub fn message(&self, image: &str, kind: &str) -> &str {
        condition(self.status(image), kind)["message"]
            .as_str()
            .unwrap()
    }

    pub fn rollout_status(&self) -> &Value {
        &self.get(Watch::ROLLOUTS, "cluster")["status"]
    }

    pub fn rollout_ready(&self) -> String {
        summary(condition(self.rollout_status(), "Ready"))
    }

    pub fn rollout_message(&self) -> &str {
        condition(self.rollout_status(), "Ready")["message"]
            .as_str()
            .unwrap()
    }

    pub fn reconcile(&mut self, image: &str) -> Done {
        let effects = self.reconciler.image(&image.into(), self.now);
        self.apply_effects(Watch::IMAGES, image, effects)
    }

    pub fn reconcile_repository(&mut self) -> Done {
        let effects = self.reconciler.repository("default", self.now);
        self.apply_effects(Watch::REPOSITORIES, "default", effects)
    }

    /// Reconciles, lets the repository answer, and reconciles again. The events are those of both
    /// reconciles.
    pub fn settle(&mut self, image: &str) -> Done {
        self.settle_with(image, |_| {})
    }

    /// The same, with the repository's answer altered.
    pub fn settle_with(&mut self, image: &str, alter: impl Fn(&mut Candidates)) -> Done {
        let mut first = self.reconcile(image);
        if let Some(check) = first.result_check() {
            let mut outcome = self.look_up(check);
            if let Ok(candidates) = &mut outcome {
                alter(candidates);
            }
            self.answer(check, outcome);
        }
        let second = self.reconcile(image);
        first.events.extend(second.events);
        Done {
            has_written: first.has_written || second.has_written,
            events: first.events,
            ..second
        }
    }

    pub fn look_up(&self, check: &Check) -> Result<Candidates, Failure> {
        let CheckKey::Result(key) = &check.key else {
            panic!("it asks for upgrades")
        };
        self.repository
            .resolve(&key.subject, &check.repository.policy)
    }

    pub fn answer(&mut self, check: &Check, outcome: Result<Candidates, Failure>) -> Affected {
        let CheckKey::Result(key) = &check.key else {
            panic!("it asks for upgrades")
        };
        self.reconciler
            .result_checked(key, self.finished(check.run, outcome))
    }

    /// The jitter is the one that changes no wait.
    pub fn finished<A>(&self, run: Run, outcome: Result<A, Failure>) -> CheckResult<A> {
        CheckResult {
            outcome,
            run,
            finished: self.now.instant,
            jitter: 0.5,
        }
    }

    pub fn find(&self, watch: Watch, name: &str) -> Option<&Value> {
        self.objects.get(&(watch, name.into()))
    }

    /// Reconciles a ConfigMap in the first output namespace. The write, if any, is the one action.
    pub fn reconcile_output(&mut self, name: &str, outcome: Result<(), ApiError>) -> Done {
        let output = output_name(scene::OUTPUT_NAMESPACE, name);
        let mut done = Done::default();
        let write = match self.reconciler.output(&output, self.now).0 {
            output::Step::Nothing => return done,
            output::Step::WaitUntil(time) => {
                done.wakes_after = Some(time - self.now.instant);
                return done;
            }
            output::Step::Write(write) => write,
        };
        if let Some(image) = &write.image_to_read {
            let live = self.find(Watch::IMAGES, image).map(raw);
            if !self
                .reconciler
                .confirm_removal(&write, image, Ok(live))
                .unwrap()
            {
                return done;
            }
        }
        done.actions.push(write.change.verb().into());
        if let Err(error) = outcome {
            self.reconciler.output_write_failed(&write, &error);
            return done;
        }
        match &write.change {
            Change::Create(body) | Change::Patch(body) => self.apply(OUTPUTS, name, body),
            Change::Delete { .. } => self.delete(OUTPUTS, name),
        };
        let result = self.find(OUTPUTS, name).map(raw);
        self.reconciler
            .output_written(&write, result.as_ref(), self.now);
        done
    }

    pub fn reconcile_rollout(&mut self) -> Done {
        self.reconcile_rollout_with(|_, _| Ok(()))
    }

    /// `admit` runs before each write, and may change the cluster or refuse the write.
    pub fn reconcile_rollout_with(
        &mut self,
        mut admit: impl FnMut(&mut Self, &Action) -> Result<(), ApiError>,
    ) -> Done {
        let mut actions = Vec::new();
        let mut events = Vec::new();
        let mut next = self.reconciler.rollout(self.now).start();
        loop {
            next = match next {
                Next::ReadConstellation => {
                    let live = self.constellation();
                    self.reconciler
                        .rollout(self.now)
                        .constellation_read(Ok(live))
                }
                Next::ReadInputs(mut confirmation) => {
                    for read in confirmation.live.reads() {
                        for ((watch, name), object) in &self.objects {
                            if *watch == read.watch
                                && read.name.as_deref().is_none_or(|wanted| wanted == name)
                            {
                                confirmation.live.add(*watch, &raw(object), self.now);
                            }
                        }
                    }
                    self.reconciler
                        .rollout(self.now)
                        .inputs_read(*confirmation, Ok(()))
                }
                Next::Write(write) => {
                    actions.push(name_of(&write.action));
                    let outcome = admit(self, &write.action);
                    if outcome.is_ok() && !write.is_dry_run() {
                        self.land(&write);
                    }
                    let (next, event) = self.reconciler.rollout(self.now).written(*write, outcome);
                    events.extend(event);
                    next
                }
                Next::End { effects, error } => {
                    let done = self.apply_effects(Watch::ROLLOUTS, "cluster", *effects);
                    events.extend(done.events);
                    return Done {
                        events,
                        actions,
                        error,
                        ..done
                    };
                }
            };
        }
    }

    pub fn constellation(&self) -> LiveObjects {
        LiveObjects {
            join: self
                .find(Watch::JOIN_CONFIG, JOIN_CONFIG)
                .map(JoinConfig::read),
            node_version: self
                .find(Watch::NODE_VERSION, NODE_VERSION)
                .map(NodeVersion::read),
        }
    }

    fn land(&mut self, write: &Write) {
        match write.object() {
            Object::JoinConfig => self.apply(Watch::JOIN_CONFIG, JOIN_CONFIG, &write.patch()),
            Object::NodeVersion => self.apply(Watch::NODE_VERSION, NODE_VERSION, &write.patch()),
        };
    }

    fn apply_effects(&mut self, watch: Watch, name: &str, effects: Effects) -> Done {
        let mut done = Done {
            events: effects.events,
            checks: effects.checks,
            wakes_after: effects.wake_at.map(|time| time - self.now.instant),
            ..Done::default()
        };
        if let Some(write) = effects.write {
            self.objects.get_mut(&(watch, name.into())).unwrap()["status"] = Value::Null;
            self.apply(watch, name, &json!({"status": write.status}));
            done.has_written = true;
            done.events.extend(write.events);
        }
        done
    }
}

fn summary(condition: &Value) -> String {
    match (condition["status"].as_str(), condition["reason"].as_str()) {
        (Some(status), Some(reason)) => format!("{status} {reason}"),
        _ => String::new(),
    }
}

fn name_of(action: &Action) -> String {
    format!("{action:?}")
        .chars()
        .take_while(char::is_ascii_alphabetic)
        .collect()
}
