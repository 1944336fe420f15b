//! All that outlives the operator in a history, and the unreliable way from the operator to the API
//! server.

use std::rc::Rc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use jiff::Timestamp;
use serde_json::Value;

use super::api_server::{ApiServer, Body, Id, Object, Request, error};
use super::fight::Fight;
use super::repository::Repository;
use super::rules::{self, Checked, Past};
use super::scene::{self, IN_FLIGHT, OUTPUTS, WORKERS, condition};
use super::view::View;
use crate::reconcile::api_error::ApiError;
use crate::reconcile::time::Now;
use crate::reconcile::watch::Watch;

/// A mistake that is put in at the reconciler's edge, to show that the histories would notice it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Defect {
    RefusedWatchCountsAsCurrent,
    NoLiveRead,
    WithdrawalWaitsForWatches,
    FailedWriteCountsAsVoid,
    TerminatingCountsAsPresent,
    FloorIsForgotten,
    RevocationIsOverlooked,
    WindowIsOverlooked,
    RolloutNeverWakes,
    OutputIsNotWatched,
    TableKeysAreOverlooked,
    ParentIsOverlooked,
    UnknownFieldIsPassedOver,
    RestoredOutputIsForeign,
    UnlistedCountsAsEmpty,
}

/// What the operator gets for a write.
type Reply = Result<Rc<Object>, ApiError>;

pub struct Environment {
    pub rng: Rng,
    pub now: Now,
    pub api: ApiServer,
    pub repository: Repository,
    /// How many of a hundred calls go wrong.
    pub fault_rate: u8,
    /// Writes that have failed and can still land.
    pub late_writes: Vec<Request>,
    /// The value that a person last gave a key of `join-config` that is not the operator's.
    pub bootloader: u64,
    pub past: Past,
    pub fight: Option<Fight>,
    pub story: Vec<(Duration, String)>,
    started: Instant,
    defect: Option<Defect>,
}

impl Environment {
    pub fn new(seed: u64, defect: Option<Defect>) -> Self {
        let started = Instant::now();
        Self {
            rng: Rng::with_seed(seed),
            now: Now {
                instant: started,
                date: Timestamp::constant(1_800_000_000, 0),
            },
            api: scene::cluster(),
            repository: Repository::new(),
            fault_rate: 0,
            late_writes: Vec::new(),
            bootloader: 0,
            past: Past::default(),
            fight: None,
            story: Vec::new(),
            started,
            defect,
        }
    }

    pub fn has(&self, defect: Defect) -> bool {
        self.defect == Some(defect)
    }

    pub fn truth(&self) -> View<'_> {
        View::whole(&self.api.objects)
    }

    pub fn edit(&mut self, id: Id, spec: Value) {
        self.api.patch(id, &Value::from_iter([("spec", spec)]));
    }

    pub fn tell(&mut self, what: impl Into<String>) {
        self.story.push((self.now.since(self.started), what.into()));
    }

    pub fn pass_time_until(&mut self, time: Instant) {
        let wait = time.saturating_duration_since(self.now.instant);
        self.now = Now {
            instant: self.now.instant + wait,
            date: self.now.date + wait,
        };
    }

    pub fn try_to_read(&mut self) -> Result<(), ApiError> {
        if self.rng.u8(..100) >= self.fault_rate / 4 {
            return Ok(());
        }
        self.tell("a read fails");
        Err(error(503))
    }

    pub fn send(&mut self, request: Request) -> Result<Reply, String> {
        if self.rng.u8(..100) >= self.fault_rate {
            return self.land(&request, "");
        }
        match self.rng.u8(..4) {
            0 => {
                self.tell(format!("{}: denied", describe(&request)));
                Ok(Err(error(403)))
            }
            1 => {
                self.land(&request, ", and the answer is lost")?.ok();
                Ok(Err(ApiError::late()))
            }
            _ => {
                self.tell(format!("{}: fails, but can still land", describe(&request)));
                self.late_writes.push(request);
                Ok(Err(error(if self.has(Defect::FailedWriteCountsAsVoid) {
                    400
                } else {
                    500
                })))
            }
        }
    }

    pub fn land_a_late_write(&mut self) -> Checked {
        if self.late_writes.is_empty() {
            return Ok(());
        }
        let request = self
            .late_writes
            .remove(self.rng.usize(..self.late_writes.len()));
        self.land(&request, ", late").map(drop)
    }

    fn land(&mut self, request: &Request, remark: &str) -> Result<Reply, String> {
        let old = self.api.objects.get(&request.id).cloned();
        let answer = self.api.apply(request);
        self.tell(format!(
            "{}: {}{remark}",
            describe(request),
            if answer.is_ok() { "done" } else { "conflict" }
        ));
        match (&request.body, &answer, old) {
            (Body::Status(_), Ok(new), Some(old)) => {
                rules::check_status(request.id.0, &old, new, self.now)?;
                if request.id == WORKERS {
                    self.past.check_and_record(new)?;
                }
            }
            (_, Ok(_), old) if request.id.0 == OUTPUTS => {
                rules::check_output_write(old.as_deref(), self.truth().get(request.id))?;
            }
            (Body::Patch(_), Ok(_), _) => {
                rules::check_constellation(self.truth(), self.bootloader)?;
            }
            _ => {}
        }
        if answer.is_ok()
            && let Some(fight) = &mut self.fight
            && fight.id == request.id
        {
            fight.check_and_take_back(request, &mut self.api, self.now)?;
        }
        Ok(answer)
    }
}

fn describe(request: &Request) -> String {
    let (watch, name) = request.id;
    let patch = match &request.body {
        Body::Status(status) => {
            return format!(
                "  status of {name} to {}",
                condition(status, "Ready")["reason"]
            );
        }
        Body::DryRun => return "  dry run".into(),
        Body::Create(_) => return format!("  create the output {name}"),
        Body::Delete => return format!("  remove the output {name}"),
        Body::Patch(_) if watch == OUTPUTS => return format!("  update the output {name}"),
        Body::Patch(patch) => patch,
    };
    let annotations = &patch["metadata"]["annotations"];
    if annotations["nodeimage.dev/fence"].is_string() {
        format!("  fence on {name}")
    } else if watch == Watch::NODE_VERSION {
        format!("  NodeVersion to {}", patch["spec"]["imageVersion"])
    } else if let Some(record) = annotations[IN_FLIGHT].as_str() {
        let record: Value = serde_json::from_str(record).unwrap();
        format!("  begin a step with the force {}", record["force"])
    } else if annotations["nodeimage.dev/applied"].is_string() {
        "  mark the step as whole".into()
    } else {
        "  undo the step".into()
    }
}
