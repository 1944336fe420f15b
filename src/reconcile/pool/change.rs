//! The writes that a pool makes to its provisioner's objects.

use std::sync::Arc;

use serde_json::{Value, json};

use super::cluster_api::templates::TemplateCopy;
use super::spec::Owner;
use crate::api::{Failure, Reason, Resolved};

use crate::reconcile::api_error::ApiError;
use crate::reconcile::object::Name;
use crate::reconcile::rival;
use crate::reconcile::watch::Watch;

pub enum Change {
    Move(Move),
    /// The same move was made before, and undone. The owner is read to see by whom.
    NameRival(Move),
    Remove(Removal),
}

/// Points a pool at an image.
pub struct Move {
    pub owner: Owner,
    pub watch: Watch,
    /// The version of the owner that this was decided for. The write fails on any other.
    pub resource_version: String,
    /// The path of the field that names the image or its template.
    pub field: &'static [&'static str],
    pub value: Value,
    /// A template that must be created first.
    pub copy: Option<TemplateCopy>,
    pub image: Arc<Resolved>,
}

/// Deletes a template that the operator made.
pub struct Removal {
    pub owner: Owner,
    pub watch: Watch,
    pub name: Name,
    pub uid: String,
    /// The version of the owner that it was made for.
    pub made_on: String,
    /// The watches of all that may refer to it. The owner's comes first.
    pub referrers: Vec<Watch>,
}

/// How a change ended, if the API server answered.
pub enum Outcome {
    Made,
    /// The API server has changes that no watch has brought yet.
    Overtaken,
    Rival(Failure),
    Failed(Failure),
}

impl Change {
    pub fn failed(&self, error: &ApiError) -> Outcome {
        let (what, is_race) = match self {
            Self::Move(change) | Self::NameRival(change) => (
                format!("{} cannot be changed", change.owner),
                error.code == Some(409),
            ),
            Self::Remove(removal) => (
                format!(
                    "the unused {} {} cannot be removed",
                    removal.watch.name, removal.name
                ),
                error.is_race(),
            ),
        };
        if is_race {
            return Outcome::Overtaken;
        }
        let hint = if error.is_denial() {
            ". The chart's pools.apply grants the rights of mode Apply"
        } else {
            ""
        };
        Outcome::Failed(
            Reason::ClusterUnavailable.because(format!("{what}: {}{hint}", error.message)),
        )
    }
}

impl Move {
    pub fn patch(&self) -> Value {
        let mut patch = json!({"metadata": {"resourceVersion": self.resource_version}});
        *self
            .field
            .iter()
            .fold(&mut patch, |outer, key| &mut outer[key]) = self.value.clone();
        patch
    }

    /// Names the party that last set the field, from the owner as it is now.
    pub fn rival_in(&self, live: Option<&Value>) -> Outcome {
        let Some(metadata) = live
            .map(|owner| &owner["metadata"])
            .filter(|metadata| metadata["resourceVersion"] == *self.resource_version)
        else {
            return Outcome::Overtaken;
        };
        let rival = rival::last_to_set(self.field.last().unwrap_or(&""), metadata);
        Outcome::Rival(Reason::PoolConflict.because(format!(
            "{rival} keeps putting {} of {} back, so the operator has stopped. Use mode Observe, or make that party leave the \
             field alone and then set the annotation nodeimage.dev/reconcile-requested-at on this pool",
            self.field.join("."),
            self.owner
        )))
    }
}
