//! `nodeimage resolve -f`, which judges every object in some manifests.

mod consumers;
mod images;
mod rows;

use self::consumers::refused_outputs;
use self::images::Judged;
use self::rows::{Row, rows, table};
use super::output::{self, Output};
use super::session::Session;
use crate::api::duration::looks_like_months;
use crate::api::{Failure, Reason};
use crate::format::text::quoted;
use crate::manifests::Manifests;

pub async fn run(session: &Session, output: &Output) -> Result<(), Failure> {
    let Manifests {
        images,
        repositories,
        rollouts,
        pools,
        verifiers,
        ..
    } = &session.manifests;
    if let Some(doubt) = &session.manifests.doubt {
        return Err(doubt.clone());
    }
    let objects =
        images.len() + repositories.len() + rollouts.len() + pools.len() + verifiers.len();
    if objects == 0 {
        return Err(Reason::InvalidSpec
            .because("the manifests hold no NodeImage, NodeImageRepository, NodeImageRollout, NodeImagePool or NodeImageVerifier"));
    }
    if session.flags.lookup_table.is_some() {
        return Err(Reason::InvalidSpec.because(
            "--lookup-table needs an IMAGE; a manifest names its table with lookupTableRef",
        ));
    }

    if images.is_empty() {
        output::warn("no image was checked, since the manifests hold no NodeImage");
    }
    warn_of_months(&session.manifests);

    let mut judged = Judged::with_repositories(session);
    judged.resolve_images().await;
    judged.warn_of_idle_revocations().await;
    let rows = rows(&judged);
    let mut failures = Vec::new();
    for row in &rows {
        if let Err(failure) = &row.outcome {
            output::say(&format!(
                "{} {}: {failure}",
                row.kind.name(),
                quoted(row.name)
            ));
            failures.push(failure.clone());
        }
    }
    for (name, failure) in refused_outputs(session) {
        output::say(&format!("the output of {}: {failure}", quoted(name)));
        failures.push(failure);
    }
    // A child that only waits for its parent says nothing of whether another try may help.
    if failures.iter().any(|failure| failure.reason.is_outage()) {
        for failure in &mut failures {
            if failure.reason == Reason::ParentNotReady {
                failure.reason = Reason::RepositoryUnavailable;
            }
        }
    }

    let values: Vec<_> = rows.iter().map(Row::to_value).collect();
    output.show(&values, || table(&rows))?;
    output::summarize(&failures, objects, "objects")
}

fn warn_of_months(manifests: &Manifests) {
    let warn = |name: &str, field: &str, duration: Option<&String>| {
        if let Some(duration) = duration
            && looks_like_months(duration)
        {
            output::warn(&format!(
                "{field} of {} is {}, where M means minutes. For a month, write 30d",
                quoted(name),
                quoted(duration)
            ));
        }
    };
    for (name, image) in &manifests.images {
        warn(name, "interval", image.interval.as_ref());
        if let Some(track) = &image.track {
            warn(name, "minimumAge", track.minimum_age.as_ref());
        }
    }
    for (name, repository) in &manifests.repositories {
        warn(name, "timeout", repository.timeout.as_ref());
    }
    for (name, rollout) in &manifests.rollouts {
        warn(name, "progressDeadline", rollout.progress_deadline.as_ref());
    }
    for (name, verifier) in &manifests.verifiers {
        warn(name, "settle", verifier.trustee.settle.as_ref());
    }
    for (name, pool) in &manifests.pools {
        warn(name, "progressDeadline", pool.progress_deadline.as_ref());
        warn(
            name,
            "soak",
            pool.after.as_ref().and_then(|after| after.soak.as_ref()),
        );
    }
}
