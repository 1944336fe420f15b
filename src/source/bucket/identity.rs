//! An AWS identity whose keys are fetched on first use, and again shortly before they expire.

use std::time::Instant;

use jiff::{SignedDuration, Timestamp};
use tokio::sync::Mutex;

use super::issuers::program::Program;
use super::issuers::sts::Role;
use super::issuers::{Issued, metadata};
use super::keys::AccessKeys;
use crate::api::Reason;
use crate::source::environment::variable;
use crate::source::http::FetchError;

/// Keys must outlast the request that they sign, and a clock may be wrong.
const MARGIN: SignedDuration = SignedDuration::from_mins(5);
/// An issuer may give the same keys again until just before they expire.
const LEAST_PAUSE: SignedDuration = SignedDuration::from_secs(10);

const WEB_IDENTITY_TOKEN: &str = "AWS_WEB_IDENTITY_TOKEN_FILE";
const ROLE_ARN: &str = "AWS_ROLE_ARN";

/// Where keys come from.
pub(super) enum Issuer {
    /// The first that the environment of the process names.
    Workload,
    Container,
    Machine,
    Keys(AccessKeys),
    Program(Program),
    Role {
        role: Role,
        source: Box<Self>,
    },
    WebIdentity {
        role: Role,
        token_file: String,
    },
}

pub struct Identity {
    /// For messages.
    name: String,
    issuer: Issuer,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    issued: Option<Issued>,
    fetched_at: Timestamp,
    /// The last failure and when it came. Those who were waiting then share it.
    failed: Option<(Instant, FetchError)>,
}

impl Identity {
    /// That of this pod or machine. It may contact a metadata service, so a flag must ask for it.
    pub fn of_the_workload() -> Self {
        Self::new("the workload identity".into(), Issuer::Workload)
    }

    pub(super) fn new(name: String, issuer: Issuer) -> Self {
        Self {
            name,
            issuer,
            state: Mutex::default(),
        }
    }

    /// One attempt, if the keys are due.
    pub(super) async fn keys(&self) -> Result<AccessKeys, FetchError> {
        let asked_at = Instant::now();
        let mut state = self.state.lock().await;
        if let Some(keys) = state.keys_that_need_no_renewal(Timestamp::now()) {
            return Ok(keys);
        }
        if let Some((failed_at, error)) = &state.failed
            && *failed_at >= asked_at
        {
            return Err(error.clone());
        }

        let fetched = Box::pin(self.issuer.issue()).await;
        state.fetched_at = Timestamp::now();
        match fetched {
            Ok(issued) => Ok(state.issued.insert(issued).keys.clone()),
            Err(error) => {
                let error = error.within(&self.name);
                state.failed = Some((Instant::now(), error.clone()));
                // Keys that have not expired yet serve until the next attempt.
                state
                    .keys_that_need_no_renewal(Timestamp::now())
                    .ok_or(error)
            }
        }
    }
}

impl State {
    fn keys_that_need_no_renewal(&self, now: Timestamp) -> Option<AccessKeys> {
        let Issued { keys, expires } = self.issued.as_ref()?;
        let left = expires.map_or(SignedDuration::MAX, |expires| expires.duration_since(now));
        let was_just_asked = now.duration_since(self.fetched_at) < LEAST_PAUSE;
        if left > MARGIN || (left.is_positive() && was_just_asked) {
            return Some(keys.clone());
        }
        None
    }
}

impl Issuer {
    async fn issue(&self) -> Result<Issued, FetchError> {
        match self {
            Self::Workload => issue_to_the_workload().await,
            Self::Container => metadata::of_the_container().await,
            Self::Machine => metadata::of_the_machine().await,
            Self::Keys(keys) => Ok(Issued {
                keys: keys.clone(),
                expires: None,
            }),
            Self::Program(program) => Ok(program.run().await?),
            Self::Role { role, source } => {
                let source = Box::pin(source.issue()).await?;
                role.assume_with_keys(&source.keys).await
            }
            Self::WebIdentity { role, token_file } => role.assume_with_token(token_file).await,
        }
    }
}

/// A web identity that is named in part is refused, so that the machine's identity does not take the
/// place of the pod's.
async fn issue_to_the_workload() -> Result<Issued, FetchError> {
    let unset = |name| {
        Reason::Unauthorized
            .because(format!("{name} is not set"))
            .into()
    };
    match (variable(WEB_IDENTITY_TOKEN), variable(ROLE_ARN)) {
        (Some(token_file), Some(arn)) => {
            Role::of_environment(arn)
                .assume_with_token(&token_file)
                .await
        }
        (Some(_), None) => Err(unset(ROLE_ARN)),
        (None, Some(_)) => Err(unset(WEB_IDENTITY_TOKEN)),
        (None, None) if metadata::is_in_a_container() => metadata::of_the_container().await,
        (None, None) => metadata::of_the_machine().await,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_renewed_before_they_expire_but_not_for_every_request() {
        let now = Timestamp::now();
        for (seconds_left, seconds_since_the_fetch, is_due) in [
            (None, 9000, false),
            (Some(301), 9000, false),
            (Some(299), 9000, true),
            (Some(299), 9, false),
            (Some(0), 0, true),
        ] {
            let state = State {
                issued: Some(Issued {
                    keys: AccessKeys::new("id", "secret", None).unwrap(),
                    expires: seconds_left.map(|left| now + SignedDuration::from_secs(left)),
                }),
                fetched_at: now - SignedDuration::from_secs(seconds_since_the_fetch),
                failed: None,
            };
            assert_eq!(
                state.keys_that_need_no_renewal(now).is_none(),
                is_due,
                "{seconds_left:?}"
            );
        }
    }
}
