//! Takes the result of a NodeImage in a cluster through the gate.

use std::time::{Duration, Instant};

use super::output;
use crate::api::{Condition, Failure, Reason};
use crate::approve::{Approved, Refusal, Terms};
use crate::controller::client::Kube;
use crate::controller::live_image;
use crate::format::text::quoted;
use crate::reconcile::image::approval::{self, Statuses};
use crate::reconcile::state::ClusterState;
use crate::resolve::validity::Invalidity;

const READY_POLL: Duration = Duration::from_millis(250);

/// Waits for as long as `wait` says for a result that the operator has yet to write.
pub async fn approve(
    kube: &Kube,
    name: &str,
    terms: Terms<'_>,
    wait: Option<Duration>,
) -> Result<Approved, Failure> {
    let deadline = Instant::now() + wait.unwrap_or_default();
    loop {
        let state = live_image::read(kube, name).await?;
        let not_ready = match approval::of_stored(&state, name, terms, Statuses::MustBeCurrent) {
            Ok(approved) => {
                warn_of_doubts(&state, name, &approved);
                return Ok(approved);
            }
            Err(
                Refusal::Unfit(failure)
                | Refusal::Invalid {
                    cause: Invalidity::Revoked(failure),
                    ..
                },
            ) => return Err(failure),
            Err(Refusal::Unknown(cause)) if cause.reason.is_outage() => Reason::ImageNotReady.because(format!(
                "no operator has seen the present spec of the repository, and its keys cannot be checked without one: {}",
                cause.message
            )),
            Err(refusal) => why_not_ready(&state, name, &refusal.into()),
        };
        if Instant::now() >= deadline {
            return Err(not_ready.within(kube.name()));
        }
        tokio::time::sleep(READY_POLL).await;
    }
}

/// The image's own words, if it has any.
fn why_not_ready(state: &ClusterState, name: &str, refusal: &Failure) -> Failure {
    let message = match unmet(state, name, Condition::READY) {
        Some(ready) => format!(
            "the NodeImage {} is not Ready: {}: {}",
            quoted(name),
            ready.reason,
            ready.message
        ),
        None => format!("{}; --wait waits for the operator", refusal.message),
    };
    Reason::ImageNotReady.because(message)
}

fn warn_of_doubts(state: &ClusterState, name: &str, approved: &Approved) {
    if let Some(check) = unmet(state, name, Condition::FRESH) {
        output::warn(&format!(
            "the last re-check failed: {}: {}",
            check.reason, check.message
        ));
    }
    if let Some(unread) = approved.unread() {
        output::warn(&format!(
            "a change that the operator has not seen, such as a removed key, would be missed, since {}",
            unread.message
        ));
    }
}

/// A condition that is not True, unless the status is about an earlier spec.
fn unmet<'a>(state: &'a ClusterState, name: &str, kind: &str) -> Option<&'a Condition> {
    let image = state.images.get(name)?;
    if image.status.observed_generation != image.meta.generation {
        return None;
    }
    Condition::find(&image.status.conditions, kind).filter(|condition| !condition.is_true())
}
