//! Turns what a reconcile has found into the pool's status.

use super::inventory::Inventory;
use super::objects::StoredPool;
use crate::api::{Condition, Failure, NodeImagePoolStatus, PoolImage, Reason};
use crate::format::text::listed;
use crate::reconcile::conditions::{Conditions, State};
use crate::reconcile::effects::{Effects, Status, StatusWrite};
use crate::reconcile::event::Event;
use crate::reconcile::time::Now;

/// Of the machines on one image, a message names so many.
const MOST_NAMED: usize = 5;

/// What the condition `ImagesApproved` says.
pub enum Approval {
    All,
    Refused(Failure),
    Unknown(Failure),
    /// The machines cannot be read, and were last seen on an image that is not approved.
    StillRefused,
}

impl Approval {
    /// `entries` has one for each image of the inventory, in its order.
    pub fn of(inventory: &Inventory, entries: &[PoolImage]) -> Self {
        let mut refusals = Vec::new();
        let mut doubts = Vec::new();
        for (usage, entry) in inventory.images.values().zip(entries) {
            let Some(reason) = entry.reason.as_deref().and_then(Reason::from_word) else {
                continue;
            };
            let found = (reason, describe(entry, &usage.machines));
            if entry.refusal().is_some() {
                refusals.push(found);
            } else {
                doubts.push(found);
            }
        }
        refusals.sort_by_key(|(reason, _)| *reason != Reason::ImageRevoked);
        match (joined(refusals), joined(doubts)) {
            (Some(refusal), _) => Self::Refused(refusal),
            (None, Some(doubt)) => Self::Unknown(doubt),
            (None, None) => Self::All,
        }
    }

    pub fn without_a_census(old: &NodeImagePoolStatus, cause: Failure) -> Self {
        if old.images.iter().any(|entry| entry.refusal().is_some()) {
            Self::StillRefused
        } else {
            Self::Unknown(cause)
        }
    }
}

fn describe(entry: &PoolImage, machines: &[&str]) -> String {
    let who = match machines.len() {
        0 => "a new machine may boot".into(),
        1 => format!("{} runs", machines[0]),
        2..=MOST_NAMED => format!("{} run", listed(machines)),
        all => format!(
            "{} and {} more run",
            listed(&machines[..MOST_NAMED]),
            all - MOST_NAMED
        ),
    };
    format!(
        "{who} {}: {}",
        entry.reference,
        entry.message.as_deref().unwrap_or_default()
    )
}

/// Under the first one's reason.
fn joined(findings: Vec<(Reason, String)>) -> Option<Failure> {
    let (reasons, messages): (Vec<_>, Vec<_>) = findings.into_iter().unzip();
    Some(reasons.first()?.because(messages.join("; ")))
}

/// All that a status is made of.
pub struct Report {
    /// With the message of Ready.
    pub ready: Result<String, Failure>,
    pub approval: Approval,
    /// Every field but the conditions.
    pub status: NodeImagePoolStatus,
}

impl Report {
    /// Adds the write of the status to the effects, if the status would change.
    pub fn write(self, pool: &StoredPool, effects: &mut Effects, now: Now) {
        let old = &pool.status.conditions;
        let ready = self
            .ready
            .as_ref()
            .map(|message| (Reason::Deployed, message.as_str()));
        let mut conditions = Conditions::new(old, pool.meta.generation, now.date, ready);
        let kind = Condition::IMAGES_APPROVED;
        match &self.approval {
            Approval::All => conditions.set(
                kind,
                Some(true),
                Reason::Approved,
                "every image that a machine runs or may boot is approved",
            ),
            Approval::Refused(failure) => {
                conditions.set(kind, Some(false), failure.reason, &failure.message);
            }
            Approval::Unknown(failure) => {
                conditions.set(kind, None, failure.reason, &failure.message);
            }
            Approval::StillRefused => conditions.keep(kind),
        }
        let new = NodeImagePoolStatus {
            observed_generation: pool.meta.generation,
            conditions: conditions.finish(),
            ..self.status
        };

        let mut events = Vec::from_iter(Event::of_transition(old, &new.conditions));
        if let Approval::Refused(failure) = self.approval
            && Condition::find(old, kind)
                .is_none_or(|before| before.reason != failure.reason.as_str())
        {
            events.push(Event::warning(failure.reason, failure.message));
        }
        effects.state = Some(State::of(&new.conditions).0);
        effects.write = StatusWrite::if_needed(pool, new, |new| Status::Pool(new.into()), events);
    }
}
