//! What to do next.

use super::summary::{Image, Problem, Rollout};
use crate::api::Reason;
use crate::reconcile::object::Kind;

/// The problems come with their causes first, so the first of them is the one to begin with.
pub fn next_step(problems: &[Problem], images: &[Image], rollout: Option<&Rollout>) -> String {
    if let Some(problem) = problems.first() {
        return remedy(problem);
    }
    if images.is_empty() {
        return "Apply a NodeImageRepository and a NodeImage.".into();
    }
    let is = |image: &Image, reason: Reason| image.deployed.as_deref() == Some(reason.as_str());
    let followed = match rollout {
        Some(rollout) => images.iter().find(|image| image.name == rollout.image),
        None => images.iter().find(|image| is(image, Reason::Deployed)),
    };
    if let Some(Image {
        name,
        available: Some(newer),
        ..
    }) = followed
    {
        return format!(
            "The repository lists {newer}. To verify it, set it as the image of {name}."
        );
    }
    if followed.is_none()
        && let Some(Image { name, .. }) = images.iter().find(|image| is(image, Reason::NotDeployed))
    {
        return format!(
            "To move the nodes to {name}, apply a NodeImageRollout, or run: nodeimage export {name}"
        );
    }
    "There is nothing to do.".into()
}

fn remedy(problem: &Problem) -> String {
    let Problem { kind, name, .. } = problem;
    let recheck = format!("nodeimage reconcile {name}");
    let Some(reason) = Reason::from_word(&problem.reason) else {
        return format!("Read the conditions: kubectl describe {kind} {name}");
    };
    match reason {
        Reason::AwaitingOperator if *kind == Kind::Rollout.name() => {
            "Check that the operator runs with --rollout, which is the chart's rollout.enabled."
                .into()
        }
        Reason::AwaitingOperator => {
            "Check that the operator runs, and that its --selector matches.".into()
        }
        Reason::Progressing
        | Reason::RollingOut
        | Reason::UpgradeInProgress
        | Reason::OutsideWindow => "Wait. The operator goes on by itself.".into(),
        Reason::Suspended => format!("To go on, remove spec.suspend from the {kind} {name}."),
        Reason::RepositoryUnavailable => {
            format!(
                "The operator keeps trying. Once the repository is back, this asks at once: {recheck}"
            )
        }
        Reason::Unauthorized => {
            format!("Correct the repository's credentials, and then run: {recheck}")
        }
        Reason::ImageNotFound | Reason::TargetNotListed => {
            format!(
                "Correct the image of {name}. If you publish that image instead, run: {recheck}"
            )
        }
        Reason::SignatureInvalid
        | Reason::SignatureMissing
        | Reason::DocumentMismatch
        | Reason::DigestMismatch
        | Reason::MeasurementMismatch => format!(
            "Find out whether the files or the trusted keys have changed. Once that is mended, run: {recheck}"
        ),
        Reason::ImageRevoked
        | Reason::EndOfLife
        | Reason::ReplacementOverdue
        | Reason::ReferenceExpired => {
            "Move to another image. nodeimage versions lists them.".into()
        }
        Reason::MeasurementDrift => {
            "Find out who changed kube-system/join-config, since new nodes may be unable to join."
                .into()
        }
        Reason::ProgressDeadlineExceeded => {
            "Find out why new nodes do not join: kubectl -n kube-system logs daemonset/join-service"
                .into()
        }
        _ => format!("Correct what the message of the {kind} {name} names."),
    }
}
