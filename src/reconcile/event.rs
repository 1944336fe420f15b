//! What is worth a Kubernetes Event.

use super::conditions::State;
use crate::api::{Condition, Reason};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Event {
    pub warning: bool,
    pub reason: Reason,
    pub note: String,
}

impl Event {
    pub fn normal(reason: Reason, note: impl Into<String>) -> Self {
        Self {
            warning: false,
            reason,
            note: note.into(),
        }
    }

    pub fn warning(reason: Reason, note: impl Into<String>) -> Self {
        Self {
            warning: true,
            reason,
            note: note.into(),
        }
    }

    /// A new failure, or a recovery. A first success is no news.
    pub fn of_transition(old: &[Condition], new: &[Condition]) -> Option<Self> {
        let (before, _) = State::of(old);
        let (after, message) = State::of(new);
        if before == after {
            return None;
        }
        match after.reason() {
            Some(reason @ (Reason::Suspended | Reason::RollingOut | Reason::OutsideWindow)) => {
                Some(Self::normal(reason, message))
            }
            Some(reason) => Some(Self::warning(reason, message)),
            None if after == State::Ready && before.reason().is_some() => {
                let ready = Condition::find(new, Condition::READY)?;
                Some(Self::normal(Reason::from_word(&ready.reason)?, message))
            }
            None => None,
        }
    }
}
