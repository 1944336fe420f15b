//! What to do next.

use super::summary::{Image, Problem, Rollout};
use crate::api::{Condition, Reason};
use crate::reconcile::object::Kind;

pub fn is_a_wait(problem: &Problem) -> bool {
    Reason::from_word(&problem.reason).is_some_and(Reason::is_wait)
}

/// From the most urgent down.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    NodesMayBeLockedOut,
    MachinesAreNotApproved,
    BlocksTheRollout,
    BlocksAnother,
    OnlyInforms,
    Wait,
}

fn urgency(problem: &Problem, rollout: Option<&Rollout>) -> Urgency {
    let is_a_side_image = problem.kind == Kind::Image.name()
        && rollout.is_none_or(|rollout| rollout.image != problem.name);
    if problem.reason == Reason::MeasurementDrift.as_str() {
        Urgency::NodesMayBeLockedOut
    } else if problem.condition == Condition::IMAGES_APPROVED {
        Urgency::MachinesAreNotApproved
    } else if is_a_wait(problem) {
        Urgency::Wait
    } else if problem.condition != Condition::READY {
        Urgency::OnlyInforms
    } else if is_a_side_image || [Kind::Pool.name(), Kind::Verifier.name()].contains(&problem.kind)
    {
        Urgency::BlocksAnother
    } else {
        Urgency::BlocksTheRollout
    }
}

/// The problems come with their causes first, so among equally urgent ones the first is taken.
pub fn next_step(problems: &[Problem], images: &[Image], rollout: Option<&Rollout>) -> String {
    if let Some(problem) = problems
        .iter()
        .min_by_key(|problem| urgency(problem, rollout))
    {
        return remedy(problem, rollout);
    }
    if images.is_empty() {
        return "Apply a NodeImageRepository and a NodeImage.".into();
    }
    if let Some(Image { name, .. }) = images.iter().find(|image| image.deprecated_key) {
        return format!(
            "To finish the rotation of the key, have the image of {name} signed with the new one. Then run: nodeimage reconcile {name}"
        );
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
    match rollout {
        Some(Rollout {
            image,
            plan: Some(_),
            ..
        }) => format!(
            "If you have not done so since the last upgrade, run nodeimage export {image} before the next \
             constellation apply or Terraform update."
        ),
        _ => "There is nothing to do.".into(),
    }
}

fn remedy(problem: &Problem, rollout: Option<&Rollout>) -> String {
    let Problem { kind, name, .. } = problem;
    let recheck = format!("nodeimage reconcile {name}");
    let Some(reason) = Reason::from_word(&problem.reason) else {
        return format!("Read the conditions: kubectl describe {kind} {name}");
    };
    let can_be_forced = [
        Reason::ClusterAhead,
        Reason::ClusterChanged,
        Reason::ImageRevoked,
    ]
    .contains(&reason);
    if *kind == Kind::Rollout.name()
        && can_be_forced
        && let Some(Rollout {
            plan: Some(plan), ..
        }) = rollout
    {
        return format!(
            "To take this step, set spec.force to {{from: {}, to: {}}} in the {kind} {name}. If it has a force \
             already, remove that first.",
            plan.from.version, plan.to.version
        );
    }
    match reason {
        Reason::AwaitingOperator if *kind == Kind::Rollout.name() => {
            "Check that the operator runs with --rollout, which is the chart's rollout.enabled."
                .into()
        }
        Reason::AwaitingOperator if *kind == Kind::Pool.name() => {
            "Check that the operator runs with the chart's pools.karpenter or pools.clusterAPI.namespaces."
                .into()
        }
        Reason::AwaitingOperator if *kind == Kind::Verifier.name() => {
            "Check that the operator runs with the chart's verifiers.namespaces.".into()
        }
        _ if problem.condition == Condition::IMAGES_APPROVED => format!(
            "Move the {kind} {name} to an approved image, and have the machines that are named above replaced."
        ),
        _ if problem.condition == Condition::POOLS_PRESENT => format!(
            "Restore the pools that are named above, or list them in spec.releasedPools of the {kind} {name}."
        ),
        Reason::ProgressDeadlineExceeded | Reason::Suspended if *kind == Kind::Pool.name() => {
            format!("Find out what holds the machines up: kubectl describe {kind} {name}")
        }
        Reason::AwaitingOperator => {
            "Check that the operator runs, and that its --selector matches.".into()
        }
        _ if is_a_wait(problem) => "Wait. The operator goes on by itself.".into(),
        Reason::UnreadableStatus => {
            "Use the nodeimage command of the release that the operator runs.".into()
        }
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
            "Restore the file, or have it signed by a key that the repository trusts. Then run: {recheck}"
        ),
        Reason::ImageRevoked
        | Reason::EndOfLife
        | Reason::ReplacementOverdue
        | Reason::ReferenceExpired => {
            "Set another image in the NodeImage that the nodes follow.".into()
        }
        Reason::MeasurementDrift => {
            "Find out who changed kube-system/join-config, since new nodes may be unable to join."
                .into()
        }
        Reason::ProgressDeadlineExceeded => {
            "Find out why new nodes do not join: kubectl -n kube-system logs daemonset/join-service"
                .into()
        }
        _ => format!("Fix the problem that is shown above for the {kind} {name}."),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Plan;

    fn problem(kind: Kind, name: &str, condition: &str, reason: Reason) -> Problem {
        Problem {
            kind: kind.name(),
            name: name.into(),
            condition: condition.into(),
            reason: reason.to_string(),
            message: String::new(),
        }
    }

    #[test]
    fn the_advice_is_for_the_most_urgent_problem() {
        let mut plan = Plan::default();
        plan.to.version = "v2.24.0".into();
        let rollout = Rollout {
            image: "workers".into(),
            ready: false,
            reason: String::new(),
            plan: Some(plan),
            next_window: None,
            problems: Vec::new(),
        };
        let mut problems = Vec::new();
        for (more_urgent, advice) in [
            (
                problem(Kind::Image, "new", "Ready", Reason::Progressing),
                "Wait",
            ),
            (
                problem(Kind::Image, "workers", "Deployed", Reason::ImageRevoked),
                "another image",
            ),
            (
                problem(Kind::Image, "canary", "Ready", Reason::ImageNotFound),
                "image of canary",
            ),
            (
                problem(Kind::Rollout, "cluster", "Ready", Reason::ImageRevoked),
                "to: v2.24.0}",
            ),
            (
                problem(Kind::Image, "workers", "Deployed", Reason::MeasurementDrift),
                "join-config",
            ),
        ] {
            problems.push(more_urgent);
            let next = next_step(&problems, &[], Some(&rollout));
            assert!(next.contains(advice), "{next}");
        }
    }
}
