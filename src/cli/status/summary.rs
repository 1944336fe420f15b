//! Our objects in a cluster, cut down to what a person asks first.

use serde::Serialize;

use crate::api::{Condition, NodeImage, NodeImageRepository, NodeImageRollout, Plan, Reason};
use crate::reconcile::object::Kind;

/// A condition that is not as it should be.
#[derive(Clone, Serialize)]
pub struct Problem {
    pub kind: &'static str,
    pub name: String,
    pub condition: String,
    pub reason: String,
    pub message: String,
}

/// An object's conditions, which are none while its status is about an earlier spec.
struct Observed<'a> {
    kind: Kind,
    name: &'a str,
    conditions: &'a [Condition],
}

impl<'a> Observed<'a> {
    fn new(
        kind: Kind,
        meta: &'a kube::api::ObjectMeta,
        status: Option<(i64, &'a [Condition])>,
    ) -> Self {
        let conditions = match status {
            Some((generation, conditions)) if meta.generation == Some(generation) => conditions,
            _ => &[],
        };
        let name = meta.name.as_deref().unwrap_or_default();
        Self {
            kind,
            name,
            conditions,
        }
    }

    fn holds(&self, kind: &str) -> Option<bool> {
        Condition::find(self.conditions, kind).map(Condition::is_true)
    }

    fn reason(&self, kind: &str) -> Option<String> {
        Condition::find(self.conditions, kind).map(|condition| condition.reason.clone())
    }

    fn is_ready(&self) -> bool {
        self.holds(Condition::READY) == Some(true)
    }

    fn reason_of_ready(&self) -> String {
        self.reason(Condition::READY)
            .unwrap_or(Reason::AwaitingOperator.to_string())
    }

    fn problems(&self) -> Vec<Problem> {
        let problem = |condition: &str, reason: &str, message: &str| Problem {
            kind: self.kind.name(),
            name: self.name.into(),
            condition: condition.into(),
            reason: reason.into(),
            message: message.into(),
        };
        if self.conditions.is_empty() {
            let message = "no operator has seen its present spec";
            return vec![problem(
                Condition::READY,
                Reason::AwaitingOperator.as_str(),
                message,
            )];
        }
        let mut problems = Vec::new();
        for condition in self.conditions {
            // Most images are not the one that the cluster runs, and an output follows its image.
            let is_no_news = condition.reason == Reason::NotDeployed.as_str()
                || (condition.kind == Condition::OUTPUT_WRITTEN && !self.is_ready());
            if condition.status == "False" && !is_no_news {
                problems.push(problem(
                    &condition.kind,
                    &condition.reason,
                    &condition.message,
                ));
            }
        }
        problems
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Image {
    pub name: String,
    /// The image or the range in its spec.
    pub wanted: String,
    pub version: Option<String>,
    pub reference: Option<String>,
    pub ready: bool,
    pub reason: String,
    pub fresh: Option<bool>,
    /// The reason of the condition Deployed.
    pub deployed: Option<String>,
    /// A newer version that the repository lists.
    pub available: Option<String>,
    #[serde(skip)]
    pub problems: Vec<Problem>,
}

impl Image {
    pub fn of(image: &NodeImage) -> Self {
        let status = image.status.as_ref();
        let written =
            status.map(|status| (status.observed_generation, status.conditions.as_slice()));
        let observed = Observed::new(Kind::Image, &image.metadata, written);
        let range = image.spec.track.as_ref().map(|track| &track.versions);
        let available = status
            .and_then(|status| status.available.clone())
            .unwrap_or_default();
        Self {
            name: observed.name.into(),
            wanted: image
                .spec
                .image
                .as_ref()
                .or(range)
                .cloned()
                .unwrap_or_default(),
            version: image.current().map(|resolved| resolved.version.clone()),
            reference: image.current().map(|resolved| resolved.reference.clone()),
            ready: observed.is_ready(),
            reason: observed.reason_of_ready(),
            fresh: observed.holds(Condition::FRESH),
            deployed: observed.reason(Condition::DEPLOYED),
            available: available.patch.or(available.minor),
            problems: observed.problems(),
        }
    }
}

#[derive(Serialize)]
pub struct Repository {
    pub name: String,
    pub url: Option<String>,
    pub ready: bool,
    pub reason: String,
    #[serde(skip)]
    pub problems: Vec<Problem>,
}

impl Repository {
    pub fn of(repository: &NodeImageRepository) -> Self {
        let status = repository.status.as_ref();
        let written =
            status.map(|status| (status.observed_generation, status.conditions.as_slice()));
        let observed = Observed::new(Kind::Repository, &repository.metadata, written);
        Self {
            name: observed.name.into(),
            url: status.and_then(|status| status.url.clone()),
            ready: observed.is_ready(),
            reason: observed.reason_of_ready(),
            problems: observed.problems(),
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Rollout {
    /// The NodeImage that it follows.
    pub image: String,
    pub ready: bool,
    pub reason: String,
    pub plan: Option<Plan>,
    pub next_window: Option<String>,
    #[serde(skip)]
    pub problems: Vec<Problem>,
}

impl Rollout {
    pub fn of(rollout: &NodeImageRollout) -> Self {
        let status = rollout.status.as_ref();
        let written =
            status.map(|status| (status.observed_generation, status.conditions.as_slice()));
        let observed = Observed::new(Kind::Rollout, &rollout.metadata, written);
        Self {
            image: rollout.spec.node_image_ref.name().into(),
            ready: observed.is_ready(),
            reason: observed.reason_of_ready(),
            plan: status.and_then(|status| status.plan.clone()),
            next_window: status.and_then(|status| status.next_window.clone()),
            problems: observed.problems(),
        }
    }
}
