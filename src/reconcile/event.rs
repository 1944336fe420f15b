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
            Some(reason) if reason.is_warning() => Some(Self::warning(reason, message)),
            Some(reason) => Some(Self::normal(reason, message)),
            None if after == State::Ready && before.reason().is_some() => {
                let ready = Condition::find(new, Condition::READY)?;
                Some(Self::normal(Reason::from_word(&ready.reason)?, message))
            }
            None => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::reconcile::conditions::Conditions;

    #[test]
    fn a_refusal_or_an_outage_is_a_warning_and_an_ordinary_wait_is_not() {
        for (reason, is_a_warning) in [
            (Reason::ImageNotReady, false),
            (Reason::UpgradeInProgress, false),
            (Reason::ImageRefused, true),
            (Reason::RepositoryUnavailable, true),
        ] {
            let new =
                Conditions::new(&[], 1, Timestamp::UNIX_EPOCH, Err(&reason.because(""))).finish();
            assert_eq!(
                Event::of_transition(&[], &new).unwrap().warning,
                is_a_warning,
                "{reason}"
            );
        }
    }
}
