//! Our objects in a cluster, cut down to what a person asks first.

use serde::Serialize;

use crate::api::{
    Condition, Failure, NodeImageRepositorySpec, NodeImageRepositoryStatus, Plan, Reason,
};
use crate::reconcile::constellation::objects::StoredRollout;
use crate::reconcile::object::{Kind, Stored};
use crate::reconcile::pool::objects::StoredPool;
use crate::reconcile::state;
use crate::reconcile::verifier::objects::StoredVerifier;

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
    /// What this release cannot read of the object.
    unreadable: Option<Failure>,
}

impl<'a> Observed<'a> {
    fn new<Spec, Status>(
        kind: Kind,
        name: &'a str,
        object: &Stored<Spec, Status>,
        observed_generation: i64,
        conditions: &'a [Condition],
    ) -> Self {
        let unreadable = match (&object.spec, object.unreadable_status.first()) {
            (Err(failure), _) => Some(failure.clone()),
            (Ok(_), Some(field)) => Some(Reason::UnreadableStatus.because(field.to_string())),
            (Ok(_), None) => None,
        };
        let is_current = observed_generation == object.meta.generation;
        Self {
            kind,
            name,
            conditions: if is_current { conditions } else { &[] },
            unreadable,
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
        // Its conditions may be among what cannot be read, or may only repeat that.
        if let Some(unreadable) = &self.unreadable {
            return vec![problem(
                Condition::READY,
                unreadable.reason.as_str(),
                &unreadable.message,
            )];
        }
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
    /// Whether its result rests on a key that is being rotated out.
    pub deprecated_key: bool,
    #[serde(skip)]
    pub problems: Vec<Problem>,
}

impl Image {
    pub fn of(name: &str, image: &state::Image) -> Self {
        let status = &image.status;
        let observed = Observed::new(
            Kind::Image,
            name,
            image,
            status.observed_generation,
            &status.conditions,
        );
        let wanted = image.known_spec().and_then(|spec| {
            let range = spec.track.as_ref().map(|track| &track.versions);
            spec.image.as_ref().or(range)
        });
        let current = status.current(image.meta.generation);
        let available = status.available.clone().unwrap_or_default();
        Self {
            name: name.into(),
            wanted: wanted.cloned().unwrap_or_default(),
            version: current.map(|resolved| resolved.version.clone()),
            reference: current.map(|resolved| resolved.reference.clone()),
            ready: observed.is_ready(),
            reason: observed.reason_of_ready(),
            fresh: observed.holds(Condition::FRESH),
            deployed: observed.reason(Condition::DEPLOYED),
            deprecated_key: current.is_some_and(|resolved| resolved.trust.deprecated_key),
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
    pub fn of(
        name: &str,
        repository: &Stored<NodeImageRepositorySpec, NodeImageRepositoryStatus>,
    ) -> Self {
        let status = &repository.status;
        let observed = Observed::new(
            Kind::Repository,
            name,
            repository,
            status.observed_generation,
            &status.conditions,
        );
        Self {
            name: name.into(),
            url: status.url.clone(),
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
    pub fn of(name: &str, rollout: &StoredRollout) -> Self {
        let status = &rollout.status;
        let observed = Observed::new(
            Kind::Rollout,
            name,
            rollout,
            status.observed_generation,
            &status.conditions,
        );
        Self {
            image: rollout
                .known_spec()
                .map_or("", |spec| spec.node_image_ref.name())
                .into(),
            ready: observed.is_ready(),
            reason: observed.reason_of_ready(),
            plan: status.plan.clone(),
            next_window: status.next_window.clone(),
            problems: observed.problems(),
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Pool {
    pub name: String,
    /// The NodeImage that it follows.
    pub image: String,
    pub version: Option<String>,
    pub machines: Option<usize>,
    pub updated_machines: Option<usize>,
    pub ready: bool,
    pub reason: String,
    #[serde(skip)]
    pub problems: Vec<Problem>,
}

impl Pool {
    pub fn of(name: &str, pool: &StoredPool) -> Self {
        let status = &pool.status;
        let observed = Observed::new(
            Kind::Pool,
            name,
            pool,
            status.observed_generation,
            &status.conditions,
        );
        Self {
            name: name.into(),
            image: pool
                .known_spec()
                .map_or("", |spec| spec.node_image_ref.name())
                .into(),
            version: status.wanted.as_ref().map(|wanted| wanted.version.clone()),
            machines: status.machines,
            updated_machines: status.updated_machines,
            ready: observed.is_ready(),
            reason: observed.reason_of_ready(),
            problems: observed.problems(),
        }
    }
}

#[derive(Serialize)]
pub struct Verifier {
    pub name: String,
    /// The versions in its reference value.
    pub allowed: Vec<String>,
    pub ready: bool,
    pub reason: String,
    #[serde(skip)]
    pub problems: Vec<Problem>,
}

impl Verifier {
    pub fn of(name: &str, verifier: &StoredVerifier) -> Self {
        let status = &verifier.status;
        let observed = Observed::new(
            Kind::Verifier,
            name,
            verifier,
            status.observed_generation,
            &status.conditions,
        );
        let mut allowed: Vec<_> = status
            .allowed
            .iter()
            .map(|image| image.version.clone())
            .collect();
        allowed.dedup();
        Self {
            name: name.into(),
            allowed,
            ready: observed.is_ready(),
            reason: observed.reason_of_ready(),
            problems: observed.problems(),
        }
    }
}
