//! The one place where an outcome becomes conditions, and where conditions are read back as a
//! state.

use jiff::Timestamp;

use crate::api::{Condition, Failure, Reason};

/// Builds an object's conditions. One whose status stays keeps its time, so an unchanged outcome
/// compares equal.
pub struct Conditions<'a> {
    old: &'a [Condition],
    generation: i64,
    now: Timestamp,
    new: Vec<Condition>,
}

impl<'a> Conditions<'a> {
    /// Starts with Ready and, after a failure, exactly one of Reconciling and Stalled.
    pub fn new(
        old: &'a [Condition],
        generation: i64,
        now: Timestamp,
        ready: Result<(Reason, &str), &Failure>,
    ) -> Self {
        let mut conditions = Self {
            old,
            generation,
            now,
            new: Vec::new(),
        };
        match ready {
            Ok((reason, message)) => conditions.set(Condition::READY, Some(true), reason, message),
            Err(Failure {
                reason, message, ..
            }) => {
                conditions.set(Condition::READY, Some(false), *reason, message);
                let kind = if reason.is_transient() {
                    Condition::RECONCILING
                } else {
                    Condition::STALLED
                };
                conditions.set(kind, Some(true), *reason, message);
            }
        }
        conditions
    }

    pub fn set(&mut self, kind: &str, status: Option<bool>, reason: Reason, message: &str) {
        let status = match status {
            Some(true) => "True",
            Some(false) => "False",
            None => "Unknown",
        };
        let last_transition_time = match Condition::find(self.old, kind) {
            Some(old) if old.status == status => old.last_transition_time.clone(),
            _ => format!("{:.0}", self.now),
        };
        self.new.push(Condition {
            kind: kind.into(),
            status: status.into(),
            reason: reason.to_string(),
            message: message.into(),
            observed_generation: self.generation,
            last_transition_time,
        });
    }

    /// Carries a condition over to this generation.
    pub fn keep(&mut self, kind: &str) {
        if let Some(old) = Condition::find(self.old, kind) {
            self.new.push(Condition {
                observed_generation: self.generation,
                ..old.clone()
            });
        }
    }

    pub fn finish(mut self) -> Vec<Condition> {
        self.new.shrink_to_fit();
        self.new
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum State {
    /// No verdict yet.
    Pending,
    Ready,
    Stale(Reason),
    Retrying(Reason),
    Refused(Reason),
}

impl State {
    /// The state, and the message that goes with it.
    pub fn of(conditions: &[Condition]) -> (Self, &str) {
        let Some(ready) = Condition::find(conditions, Condition::READY) else {
            return (Self::Pending, "");
        };
        let failed_check =
            Condition::find(conditions, Condition::FRESH).filter(|fresh| !fresh.is_true());
        let telling = failed_check.unwrap_or(ready);
        let state = match Reason::from_word(&telling.reason) {
            None | Some(Reason::Progressing | Reason::AwaitingOperator) => Self::Pending,
            Some(reason) if failed_check.is_some() => Self::Stale(reason),
            Some(_) if ready.is_true() => Self::Ready,
            Some(reason) if reason.is_transient() => Self::Retrying(reason),
            Some(reason) => Self::Refused(reason),
        };
        (state, &telling.message)
    }

    pub fn reason(self) -> Option<Reason> {
        match self {
            Self::Pending | Self::Ready => None,
            Self::Stale(reason) | Self::Retrying(reason) | Self::Refused(reason) => Some(reason),
        }
    }

    pub fn word(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Ready => "ready",
            Self::Stale(_) => "stale",
            Self::Retrying(_) => "retrying",
            Self::Refused(_) => "refused",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn state(ready: Result<(Reason, &str), &Failure>, failed_check: Option<Reason>) -> State {
        let mut conditions = Conditions::new(&[], 1, Timestamp::UNIX_EPOCH, ready);
        if let Some(reason) = failed_check {
            conditions.set(Condition::FRESH, Some(false), reason, "");
        }
        State::of(&conditions.finish()).0
    }

    #[test]
    fn each_outcome_is_read_back_as_its_state() {
        let verified = Ok((Reason::Verified, ""));
        let failed = |reason: Reason| state(Err(&reason.because("")), None);
        let outage = Reason::RepositoryUnavailable;
        for (found, expected, word) in [
            (failed(Reason::Progressing), State::Pending, "pending"),
            (state(verified, None), State::Ready, "ready"),
            (state(verified, Some(outage)), State::Stale(outage), "stale"),
            (failed(outage), State::Retrying(outage), "retrying"),
            (
                failed(Reason::InvalidSpec),
                State::Refused(Reason::InvalidSpec),
                "refused",
            ),
        ] {
            assert_eq!(found, expected);
            assert_eq!(found.word(), word);
        }
    }
}
