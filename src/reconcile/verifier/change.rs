//! A write of the reference value: why it is asked for, and how it ends.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::claims::RunningSets;
use super::record::Record;
use super::set::{MeasuredImage, Set};
use super::spec::Location;
use super::trustee::{DATA_KEY, ReferenceValue};
use crate::api::Failure;
use crate::reconcile::api_error::ApiError;
use crate::reconcile::rival;
use crate::reconcile::watch::Watch;

pub struct Change {
    pub location: Location,
    /// That of the ConfigMap.
    pub watch: Watch,
    pub(super) last_record: Record,
    /// The revision in the status. No new one may repeat it, even if the ConfigMap was made anew.
    pub(super) reported_revision: i64,
    pub purpose: Purpose,
}

pub enum Purpose {
    /// It waits for no read but that of the ConfigMap.
    Revoke,
    /// A signer has left a repository. That cannot be undone for an old image, so the keys are read first.
    DropSigner,
    Update(Update),
    /// The value was repaired too often. The ConfigMap is read to see who changes it.
    NameRival,
}

/// Follows the claims, and repairs the value if it was edited.
pub struct Update {
    /// The version of the ConfigMap that it was decided for.
    pub(super) resource_version: String,
    pub(super) joining: BTreeMap<String, RunningSets>,
    pub(super) removable: BTreeSet<MeasuredImage>,
    pub(super) node_images: BTreeSet<String>,
    /// The watches of the pools and their machines, as far as they work.
    pub(super) watches: BTreeSet<Watch>,
}

pub struct Write {
    pub patch: Value,
    pub(super) record: Record,
    /// The version of the ConfigMap that it replaces.
    pub(super) overwritten: String,
    pub(super) is_a_repair: bool,
    /// The sets that it takes away at once, each with the cause.
    pub(super) withdrawn: Vec<(MeasuredImage, Failure)>,
}

pub enum Outcome {
    Written(Box<Write>),
    /// The API server has changes that no watch has brought yet.
    Overtaken,
    Rival(String),
    Failed(Failure),
}

impl Change {
    pub fn failed(&self, error: &ApiError) -> Outcome {
        if error.code == Some(409) {
            return Outcome::Overtaken;
        }
        Outcome::Failed(
            Failure::from(error.clone()).within(format!("{} cannot be written", self.location)),
        )
    }

    /// Names the party that last set the reference values, from the ConfigMap as it is now.
    pub fn rival_in(live: Option<&Value>) -> Outcome {
        match live {
            Some(config_map) => {
                Outcome::Rival(rival::last_to_set(DATA_KEY, &config_map["metadata"]))
            }
            None => Outcome::Overtaken,
        }
    }

    pub(super) fn write(
        &self,
        value: &ReferenceValue,
        last: &Record,
        next: Record,
        withdrawn: Vec<(MeasuredImage, Failure)>,
    ) -> Write {
        let record = Record {
            revision: last.revision.max(self.reported_revision).saturating_add(1),
            ..next
        };
        Write {
            patch: value.patch(&record),
            record,
            overwritten: value.resource_version.into(),
            is_a_repair: last.revision > 0 && !value.is_intact(last),
            withdrawn,
        }
    }
}

/// The sets that fail a check, each with its failure.
pub(super) fn failing(
    sets: &[Set],
    check: impl Fn(&MeasuredImage) -> Result<(), Failure>,
) -> Vec<(MeasuredImage, Failure)> {
    sets.iter()
        .filter_map(|set| Some((set.measured.clone(), check(&set.measured).err()?)))
        .collect()
}
