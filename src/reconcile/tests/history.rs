//! One history: people and faults disturb the cluster while the operators work, and then leave it
//! in peace.

use std::fmt;
use std::time::Duration;

use super::environment::{Defect, Environment};
use super::fight::Fight;
use super::operator::{Operator, Progress};
use super::rules::Checked;
use super::scene::{WORKERS, output_of};
use super::{basis, edits, mishaps, policies, settled, shards};
use crate::reconcile::timing;
use crate::reconcile::watch::Watch;

const DISTURBANCES: usize = 8;
/// How long one effect takes.
const TICK: Duration = Duration::from_millis(10);
/// Longer than every backoff.
const TIME_TO_SETTLE: Duration = Duration::from_mins(6);
/// An operator that needs more effects than this to come to rest is going round in circles.
const MOST_EFFECTS: usize = 3000;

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
        write!(
            f,
            "Broken: {}. To repeat it, set NODEIMAGE_SEED={}.",
            self.broken, self.seed
        )
    }
}

/// Returns what happened in it.
pub fn run(seed: u64, defect: Option<Defect>) -> Result<Vec<(Duration, String)>, Report> {
    let env = Environment::new(seed, defect);
    let mut history = History {
        operators: vec![Operator::start(0, &env)],
        env,
    };
    let outcome = history.play();
    let story = history.env.story;
    match outcome {
        Ok(()) => Ok(story),
        Err(broken) => Err(Report {
            broken,
            seed,
            story,
        }),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Nodes {
    StandStill,
    AreReplaced,
}

struct History {
    env: Environment,
    /// One for each shard.
    operators: Vec<Operator>,
}

impl History {
    fn play(&mut self) -> Checked {
        self.env.fault_rate = self.env.rng.choice([0, 15, 30, 45]).unwrap();
        if self.env.rng.u8(..5) == 0 {
            edits::track_a_range(&mut self.env);
        }
        // Each of these comes on top of the disturbances that every history has.
        let has_policies = self.env.rng.bool();
        let has_shards = self.env.rng.u8(..4) == 0;
        let has_a_changing_basis = self.env.rng.u8(..4) == 0;
        let has_mishaps = self.env.rng.u8(..4) == 0;
        if has_policies {
            policies::begin(&mut self.env);
        }
        if has_shards {
            shards::begin(&mut self.env);
            self.operators.push(Operator::start(1, &self.env));
        }
        if has_a_changing_basis {
            basis::begin(&mut self.env);
        }

        if has_policies && self.env.rng.u8(..4) == 0 {
            policies::force_a_rollback(&mut self.env);
        } else {
            edits::edit_image(&mut self.env);
        }
        for _ in 0..DISTURBANCES {
            self.work_for_a_while()?;
            self.disturb()?;
            if has_policies && self.env.rng.bool() {
                policies::disturb(&mut self.env);
            }
            if has_shards && self.env.rng.bool() {
                self.disturb_shards();
            }
            if has_a_changing_basis && self.env.rng.bool() {
                basis::disturb(&mut self.env);
            }
            if has_mishaps && self.env.rng.u8(..3) == 0 {
                self.have_a_mishap()?;
            }
        }
        self.work_for_a_while()?;

        self.env.tell("the faults stop");
        self.env.fault_rate = 0;
        self.env.repository.is_down = false;
        policies::end(&mut self.env);
        mishaps::end(&mut self.env);
        if has_policies {
            self.settle(Nodes::StandStill)?;
            settled::check_standstill(self.env.truth(), self.env.now)?;
        }
        self.settle(Nodes::AreReplaced)?;
        while !self.env.late_writes.is_empty() {
            self.env.land_a_late_write()?;
        }
        self.settle(Nodes::AreReplaced)?;
        settled::check(self.env.truth(), &self.env.repository, self.env.now)
    }

    /// Lets one of the operators do one thing.
    fn advance(&mut self) -> Result<Progress, String> {
        let first = self.env.rng.usize(..self.operators.len());
        let mut timers = Vec::new();
        for turn in 0..self.operators.len() {
            let shard = (first + turn) % self.operators.len();
            match self.operators[shard].advance(&mut self.env)? {
                Progress::Worked => return Ok(Progress::Worked),
                Progress::IdleUntil(timer) => timers.extend(timer),
            }
        }
        Ok(Progress::IdleUntil(timers.into_iter().min()))
    }

    fn any_shard(&mut self) -> usize {
        self.env.rng.usize(..self.operators.len())
    }

    fn disturb_shards(&mut self) {
        match self.env.rng.u8(..4) {
            0 => {
                self.env.tell("the second shard is down for a minute");
                self.restart(1);
                self.operators[1].starts_at = self.env.now.instant + Duration::from_mins(1);
            }
            1 => {
                self.lag_a_watch(0, Watch::IMAGES);
                shards::create_or_delete_edge(&mut self.env);
            }
            _ => shards::create_or_delete_edge(&mut self.env),
        }
    }

    fn have_a_mishap(&mut self) -> Checked {
        match self.env.rng.u8(..5) {
            0 => mishaps::restore(&mut self.env),
            1 | 2 => mishaps::roll_the_operator_back(&mut self.env),
            3 => return self.fight(),
            _ => {
                self.restart(0);
                self.fail_a_watch(0);
                return Ok(());
            }
        }
        for shard in 0..self.operators.len() {
            self.restart(shard);
        }
        Ok(())
    }

    fn fight(&mut self) -> Checked {
        let id = self.env.rng.choice([WORKERS, output_of(WORKERS)]).unwrap();
        self.env.tell(format!(
            "a party keeps taking back the writes to {} of {}",
            id.1, id.0
        ));
        self.env.fight = Some(Fight::begin(id, &mut self.env.api));
        for _ in 0..3 {
            self.work_for_a_while()?;
        }
        self.env.fight = None;
        Ok(())
    }

    /// Stops early at each turn of a step, where a disturbance can do the most harm.
    fn work_for_a_while(&mut self) -> Checked {
        let deadline = self.env.now.instant + Duration::from_secs(self.env.rng.u64(..20));
        for _ in 0..self.env.rng.usize(..90) {
            let was_in_flight = self.env.truth().is_in_flight();
            match self.advance()? {
                Progress::Worked => self.env.pass_time_until(self.env.now.instant + TICK),
                Progress::IdleUntil(Some(time)) if time <= deadline => {
                    self.env.pass_time_until(time);
                }
                Progress::IdleUntil(_) => break,
            }
            if self.env.rng.u8(..40) == 0 {
                self.env.land_a_late_write()?;
            }
            let is_about_to_begin = self.operators[0].is_reading_inputs();
            if (is_about_to_begin || was_in_flight || self.env.truth().is_in_flight())
                && self.env.rng.u8(..4) == 0
            {
                break;
            }
        }
        Ok(())
    }

    fn settle(&mut self, nodes: Nodes) -> Checked {
        let deadline = self.env.now.instant + TIME_TO_SETTLE;
        for _ in 0..MOST_EFFECTS {
            match self.advance()? {
                Progress::Worked => self.env.pass_time_until(self.env.now.instant + TICK),
                Progress::IdleUntil(_)
                    if nodes == Nodes::AreReplaced && edits::replace_nodes(&mut self.env) => {}
                Progress::IdleUntil(Some(time)) if time <= deadline => {
                    self.env.pass_time_until(time);
                }
                Progress::IdleUntil(_) => return Ok(()),
            }
        }
        Err("the operator never comes to rest".into())
    }

    fn disturb(&mut self) -> Checked {
        let shard = self.any_shard();
        match self.env.rng.u8(..22) {
            0..=2 => edits::edit_image(&mut self.env),
            3 => edits::edit_repository(&mut self.env),
            4 => edits::edit_secret(&mut self.env),
            5 => edits::sign_anew(&mut self.env),
            6 => edits::toggle_outage(&mut self.env),
            7 | 8 => edits::toggle_suspension(&mut self.env),
            9 => edits::delete_or_create_rollout(&mut self.env),
            10 | 11 => self.restart(shard),
            21 => {
                let watch = self.any_watch();
                self.lag_a_watch(shard, watch);
            }
            20 => self.lose_and_regain_the_lease(),
            12 | 13 => self.fail_a_watch(shard),
            14 | 15 => self.silence_a_watch(shard),
            16 => edits::apply_by_hand(&mut self.env),
            17 => edits::edit_another_key_of_join_config(&mut self.env),
            18 => _ = edits::replace_nodes(&mut self.env),
            _ => self.env.land_a_late_write()?,
        }
        Ok(())
    }

    /// Mostly one whose objects people edit.
    fn any_watch(&mut self) -> Watch {
        let edited = [
            Watch::IMAGES,
            Watch::REPOSITORIES,
            Watch::ROLLOUTS,
            Watch::SECRETS,
        ];
        let watches = [&edited[..], &edited, &super::scene::watches()].concat();
        self.env.rng.choice(watches).unwrap()
    }

    fn restart(&mut self, shard: usize) {
        self.env
            .tell(format!("operator {shard} is killed, and starts again"));
        let unanswered = self.operators[shard].take_writes_under_way();
        self.env.late_writes.extend(unanswered);
        self.operators[shard] = Operator::start(shard, &self.env);
    }

    fn lag_a_watch(&mut self, shard: usize, watch: Watch) {
        let lasting = Duration::from_secs(self.env.rng.u64(1..30));
        self.env.tell(format!(
            "operator {shard}'s watch of {watch} lags for {lasting:?}"
        ));
        self.operators[shard]
            .watches
            .lag(watch, self.env.now.instant + lasting);
    }

    fn lose_and_regain_the_lease(&mut self) {
        self.env.tell("the Lease lapses, and is taken again");
        self.operators[0].start_over(&self.env);
    }

    fn fail_a_watch(&mut self, shard: usize) {
        let watch = self.any_watch();
        let lasting = Duration::from_secs(self.env.rng.u64(1..60));
        let now = self.env.now.instant;
        let event = if self.env.rng.bool() {
            self.env.tell(format!(
                "lists and watches of {watch} are refused for {lasting:?}"
            ));
            self.operators[shard].watches.fail(watch, now + lasting)
        } else {
            self.env.tell(format!(
                "the watch of {watch} expires, and only lists work for {lasting:?}"
            ));
            self.operators[shard]
                .watches
                .refuse_only_watching(watch, now, now + lasting)
        };
        self.operators[shard].observe(watch, event, &self.env);
    }

    fn silence_a_watch(&mut self, shard: usize) {
        let watch = self.any_watch();
        self.env.tell(format!("the watch of {watch} goes silent"));
        self.operators[shard].watches.silence(
            watch,
            self.env.now.instant + timing::WATCH_DURATION + timing::WATCH_OVERRUN,
        );
    }
}
