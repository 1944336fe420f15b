//! `nodeimage reconcile`.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde_json::json;

use super::flags::ClusterFlags;
use super::output::Output;
use super::status::{self, summary};
use crate::api::{Condition, Failure, NodeImage, RECONCILE_ANNOTATION, Reason, parse_duration};
use crate::controller::client::Kube;
use crate::controller::scope::Place;
use crate::format::text::{is_object_name, quoted};
use crate::reconcile::selector::Selector;
use crate::reconcile::state::Image;

const POLL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    /// The NodeImage to check again
    name: String,
    /// How long to wait for the operator's answer
    #[arg(long, default_value = "2m", value_name = "DURATION")]
    #[arg(value_parser = |given: &str| parse_duration("it", given))]
    timeout: Duration,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    cluster: ClusterFlags,
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let name = args.name.trim();
    if !is_object_name(name) {
        return Err(
            Reason::InvalidSpec.because(format!("no NodeImage can be named {}", quoted(name)))
        );
    }
    let kube = args.cluster.connect().await?;
    let image = read(&kube, name).await?;
    if image
        .known_spec()
        .is_some_and(|spec| spec.suspend == Some(true))
    {
        return Err(Reason::Suspended.because(format!(
            "the NodeImage {} has spec.suspend, so the operator fetches nothing for it",
            quoted(name)
        )));
    }
    let request = json!({"metadata": {"annotations": {RECONCILE_ANNOTATION: Timestamp::now()}}});
    let patched = kube
        .patch(&Place::of::<NodeImage>(None), name, request, false)
        .await;
    patched.map_err(|error| kube.failure(&error))?;

    let image = summary::Image::of(name, &wait_for_the_answer(&kube, name, args.timeout).await?);
    let mut result = json!(image);
    result["problems"] = json!(image.problems);
    args.output
        .show(&result, || status::table(std::slice::from_ref(&image)))?;

    // The other conditions only inform, and say nothing of this check.
    let mut problems = image.problems.iter();
    match problems
        .find(|problem| [Condition::READY, Condition::FRESH].contains(&problem.condition.as_str()))
    {
        Some(failed) => {
            let reason = Reason::from_word(&failed.reason).unwrap_or(Reason::ImageNotReady);
            Err(reason.because(&failed.message))
        }
        None => Ok(()),
    }
}

async fn read(kube: &Kube, name: &str) -> Result<Image, Failure> {
    let object = kube.get_as(&Place::of::<NodeImage>(None), name).await;
    let object = object.map_err(|error| kube.failure(&error))?;
    let Some(object) = object else {
        return Err(Reason::ImageNotFound.because(format!(
            "{} has no NodeImage {}",
            kube.name(),
            quoted(name)
        )));
    };
    Ok(Image::read(&object, &Selector::default()))
}

async fn wait_for_the_answer(kube: &Kube, name: &str, timeout: Duration) -> Result<Image, Failure> {
    let deadline = Instant::now() + timeout;
    loop {
        let image = read(kube, name).await?;
        if is_answered(&image) {
            return Ok(image);
        }
        if Instant::now() >= deadline {
            return Err(Reason::AwaitingOperator.because(format!(
                "no operator in {} has answered within {timeout:?}. Is it running? The request stays in place",
                kube.name()
            )));
        }
        tokio::time::sleep(POLL).await;
    }
}

/// Somebody else's request may have replaced ours. It came later, so its answer serves as well.
fn is_answered(image: &Image) -> bool {
    image.meta.reconcile_request.is_some()
        && image.status.last_handled_reconcile_at == image.meta.reconcile_request
        && image.status.observed_generation == image.meta.generation
}
