//! One history: people and faults disturb the cluster while the operator works, and then leave it in peace.

use std::fmt;
use std::time::Duration;

use serde_json::json;

use super::operator::{Operator, Progress};
use super::rules::{self, Verdict};
use super::scene::{self, KEYS, VERSIONS};
use super::world::{Defect, World};
use crate::reconcile::timing;
use crate::reconcile::watches::Watch;

const DISTURBANCES: usize = 8;
/// How long one effect takes.
const TICK: Duration = Duration::from_millis(10);
/// Longer than every backoff.
const TIME_TO_SETTLE: Duration = Duration::from_mins(6);
/// An operator that needs more effects than this to come to rest is going round in circles.
const MOST_EFFECTS: usize = 2000;

pub struct Report {
    pub broken: String,
    seed: u64,
    story: Vec<(Duration, String)>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for (time, what) in &self.story {
            writeln!(f, "{:8.2} s  {what}", time.as_secs_f32())?;
        }
        write!(f, "Broken: {}. To repeat it, set NODEIMAGE_SEED={}.", self.broken, self.seed)
    }
}

pub fn run(seed: u64, defect: Option<Defect>) -> Result<(), Report> {
    let world = World::new(seed, defect);
    let mut history = History { operator: Operator::start(&world), world };
    history.play().map_err(|broken| Report { broken, seed, story: history.world.story })
}

struct History {
    world: World,
    operator: Operator,
}

impl History {
    fn play(&mut self) -> Verdict {
        self.world.fault_rate = self.world.rng.choice([0, 15, 30, 45]).unwrap();
        self.edit_image();
        for _ in 0..DISTURBANCES {
            self.work_for_a_while()?;
            self.disturb()?;
        }
        self.work_for_a_while()?;

        self.world.tell("the faults stop");
        self.world.fault_rate = 0;
        self.world.repository.is_down = false;
        self.settle()?;
        while !self.world.late_writes.is_empty() {
            self.world.land_a_late_write()?;
        }
        self.settle()?;
        rules::check_settled(self.world.truth(), &self.world.repository)
    }

    /// Stops early at each turn of a step, where a disturbance can do the most harm.
    fn work_for_a_while(&mut self) -> Verdict {
        let deadline = self.world.now.instant + Duration::from_secs(self.world.rng.u64(..20));
        for _ in 0..self.world.rng.usize(..60) {
            let was_in_flight = self.world.truth().is_in_flight();
            match self.operator.advance(&mut self.world)? {
                Progress::Worked => self.world.pass_time_until(self.world.now.instant + TICK),
                Progress::IdleUntil(Some(time)) if time <= deadline => self.world.pass_time_until(time),
                Progress::IdleUntil(_) => break,
            }
            if self.world.rng.u8(..40) == 0 {
                self.world.land_a_late_write()?;
            }
            if (was_in_flight || self.world.truth().is_in_flight()) && self.world.rng.u8(..4) == 0 {
                break;
            }
        }
        Ok(())
    }

    fn settle(&mut self) -> Verdict {
        let deadline = self.world.now.instant + TIME_TO_SETTLE;
        for _ in 0..MOST_EFFECTS {
            match self.operator.advance(&mut self.world)? {
                Progress::Worked => self.world.pass_time_until(self.world.now.instant + TICK),
                Progress::IdleUntil(_) if self.replace_nodes() => {}
                Progress::IdleUntil(Some(time)) if time <= deadline => self.world.pass_time_until(time),
                Progress::IdleUntil(_) => return Ok(()),
            }
        }
        Err("the operator never comes to rest".into())
    }

    fn disturb(&mut self) -> Verdict {
        match self.world.rng.u8(..20) {
            0..=2 => self.edit_image(),
            3 => self.edit_repository(),
            4 => self.edit_secret(),
            5 => self.sign_anew(),
            6 => self.toggle_outage(),
            7 | 8 => self.toggle_suspension(),
            9 => self.delete_or_create_rollout(),
            10 | 11 => self.restart(),
            12 | 13 => self.fail_a_watch(),
            14 | 15 => self.silence_a_watch(),
            16 => self.apply_by_hand(),
            17 => self.edit_another_key_of_join_config(),
            18 => _ = self.replace_nodes(),
            _ => self.world.land_a_late_write()?,
        }
        Ok(())
    }

    fn any_version(&mut self) -> &'static str {
        self.world.rng.choice(VERSIONS).unwrap()
    }

    fn any_key(&mut self) -> &'static scene::Key {
        &KEYS[self.world.rng.usize(..KEYS.len())]
    }

    /// Mostly one whose objects people edit.
    fn any_watch(&mut self) -> Watch {
        let edited = [Watch::Images, Watch::Repositories, Watch::Rollouts, Watch::Secrets];
        let watches = [&edited[..], &edited, &Watch::all(true)].concat();
        self.world.rng.choice(watches).unwrap()
    }

    fn edit_image(&mut self) {
        let version = self.any_version();
        self.world.tell(format!("the image is set to {version}"));
        self.world.api.patch(Watch::Images, &json!({"spec": {"image": version}}));
    }

    fn edit_repository(&mut self) {
        let key = if self.world.rng.bool() { Some(self.any_key()) } else { None };
        self.world.tell(format!("the repository trusts {}", key.map_or("the Secret", |key| key.name)));
        self.world.api.patch(Watch::Repositories, &json!({"spec": scene::trusting(key)}));
    }

    fn edit_secret(&mut self) {
        if self.world.truth().present(Watch::Secrets).is_some() && self.world.rng.u8(..3) == 0 {
            self.delete(Watch::Secrets);
            return;
        }
        let key = self.any_key();
        self.world.tell(format!("the Secret is created anew with {}", key.name));
        self.world.api.delete(Watch::Secrets);
        self.world.api.create(Watch::Secrets, scene::secret(key));
    }

    fn delete(&mut self, watch: Watch) {
        if self.world.rng.bool() {
            self.world.tell(format!("the object of {watch:?} is deleted"));
            self.world.api.delete(watch);
        } else {
            self.world.tell(format!("the object of {watch:?} is deleted, and a finalizer holds it"));
            self.world.api.patch(watch, &json!({"metadata": {"deletionTimestamp": "2027-01-01T00:00:00Z"}}));
        }
    }

    fn sign_anew(&mut self) {
        let key = self.any_key();
        self.world.tell(format!("every image is signed with {} alone", key.name));
        for signer in self.world.repository.signers.values_mut() {
            *signer = key;
        }
    }

    fn toggle_outage(&mut self) {
        let is_down = !self.world.repository.is_down;
        self.world.tell(if is_down { "the repository goes down" } else { "the repository is back" });
        self.world.repository.is_down = is_down;
    }

    fn toggle_suspension(&mut self) {
        let suspend = self.world.truth().rollout_is_active();
        self.world.tell(if suspend { "the rollout is suspended" } else { "the rollout is resumed" });
        self.world.api.patch(Watch::Rollouts, &json!({"spec": {"suspend": suspend}}));
    }

    fn delete_or_create_rollout(&mut self) {
        if self.world.truth().present(Watch::Rollouts).is_some() {
            self.delete(Watch::Rollouts);
        } else {
            self.world.tell("the rollout is created anew");
            self.world.api.delete(Watch::Rollouts);
            self.world.api.create(Watch::Rollouts, scene::rollout());
        }
    }

    fn restart(&mut self) {
        self.world.tell("the operator is killed, and starts again");
        let unanswered = self.operator.take_writes_under_way();
        self.world.late_writes.extend(unanswered);
        self.operator = Operator::start(&self.world);
    }

    fn fail_a_watch(&mut self) {
        let watch = self.any_watch();
        let lasting = Duration::from_secs(self.world.rng.u64(1..60));
        self.world.tell(format!("the watch of {watch:?} is refused for {lasting:?}"));
        let event = self.operator.watches.fail(watch, self.world.now.instant + lasting);
        self.operator.observe(watch, event, &self.world);
    }

    fn silence_a_watch(&mut self) {
        let watch = self.any_watch();
        self.world.tell(format!("the watch of {watch:?} goes silent"));
        self.operator.watches.silence(watch, self.world.now.instant + timing::WATCH_DURATION + timing::WATCH_OVERRUN);
    }

    /// A whole upgrade by a person, or a repeat of the last one. Both objects change in one moment.
    fn apply_by_hand(&mut self) {
        let version = self.any_version();
        self.world.bootloader += 1;
        self.world.tell(format!("a person applies {version}"));
        self.world.api.patch(Watch::JoinConfig, &scene::expecting(version, self.world.bootloader));
        self.world.api.patch(Watch::NodeVersion, &scene::running(version));
    }

    fn edit_another_key_of_join_config(&mut self) {
        self.world.bootloader += 1;
        self.world.tell("a person edits another key of join-config");
        let mut config = self.world.truth().attestation_config();
        config["bootloaderVersion"] = json!(self.world.bootloader);
        self.world.api.patch(Watch::JoinConfig, &json!({"data": {"attestationConfig": config.to_string()}}));
    }

    /// What Constellation's node operator does. Returns whether there was anything to replace.
    fn replace_nodes(&mut self) -> bool {
        let changes = self.world.api.log.len();
        self.world.api.patch(Watch::Nodes, &scene::node_with(self.world.truth().cluster_version()));
        let has_replaced = self.world.api.log.len() > changes;
        if has_replaced {
            self.world.tell("the nodes are replaced");
        }
        has_replaced
    }
}
