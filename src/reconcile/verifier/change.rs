//! A write of the reference value. What it rests on is read from the API server just before, and the write is
//! worked out again from that, since a watch can be silent for a while before that is noticed.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::claims::{Claims, RunningSets};
use super::plan::Plan;
use super::record::Record;
use super::set::{MeasuredImage, Set};
use super::spec::{Location, Verifier};
use super::trustee::{DATA_KEY, ReferenceValue};
use crate::api::Failure;
use crate::reconcile::api_error::ApiError;
use crate::reconcile::image::approval;
use crate::reconcile::live_reads::LiveReads;
use crate::reconcile::object::Name;
use crate::reconcile::pool::reader::{Reader, in_order_of_launch};
use crate::reconcile::rival;
use crate::reconcile::state::ClusterState;
use crate::reconcile::time::Now;
use crate::reconcile::watch::{Read, Watch};
use crate::resolve::objects::named_by_repository;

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

    fn write(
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

pub struct Confirmation {
    verifier: Name,
    pub live: LiveReads,
}

impl Confirmation {
    pub fn of(cached: &ClusterState, name: &Name, change: &Change) -> Self {
        let mut reads = Vec::new();
        match &change.purpose {
            Purpose::Revoke | Purpose::NameRival => {}
            Purpose::DropSigner => reads.extend(reads_of_keys(cached, &change.last_record)),
            // What is wanted is read before the machines, since it is what a pool will be pointed at.
            Purpose::Update(update) => {
                reads.push(Read::all(Watch::VERIFIERS));
                reads.extend(reads_of_keys(cached, &change.last_record));
                let images: Vec<_> = update.node_images.iter().map(String::as_str).collect();
                for read in approval::reads(cached, &images) {
                    if !reads.contains(&read) {
                        reads.push(read);
                    }
                }
                reads.extend(
                    in_order_of_launch(&update.watches)
                        .into_iter()
                        .map(Read::all),
                );
            }
        }
        reads.push(Read::one(change.watch, &change.location.config_map));
        Self {
            verifier: name.clone(),
            live: LiveReads::new(reads, cached.for_live_reads()),
        }
    }

    /// The write that the live state calls for, if it calls for one.
    pub fn write(
        &self,
        cached: &ClusterState,
        change: &Change,
        now: Now,
    ) -> Result<Option<Write>, Failure> {
        let value = self.live.state.verifiers.value(&change.location)?;
        let last = value.last_record(Some(&change.last_record))?;
        let check = |image: &MeasuredImage| {
            image.check_not_revoked(cached)?;
            image.check_trusted(&self.live.state)
        };
        let trusted = last.keeping(|image| check(image).is_ok());
        let withdrawn = failing(&value.sets(), check);

        let next = match &change.purpose {
            Purpose::Update(update) if update.resource_version == value.resource_version => {
                self.plan(cached, change, update, &trusted, now)
                    .and_then(|plan| {
                        let is_due =
                            plan.is_worth_a_write(&update.removable) || !value.is_intact(&trusted);
                        // A revocation may have come since the reads.
                        is_due.then(|| {
                            plan.record(&update.removable)
                                .keeping(|image| check(image).is_ok())
                        })
                    })
            }
            Purpose::Revoke | Purpose::DropSigner if !withdrawn.is_empty() => Some(trusted),
            _ => None,
        };
        Ok(next.map(|next| change.write(&value, &last, next, withdrawn)))
    }

    fn plan(
        &self,
        cached: &ClusterState,
        change: &Change,
        update: &Update,
        record: &Record,
        now: Now,
    ) -> Option<Plan> {
        let verifiers = &self.live.state.verifiers;
        let spec = verifiers
            .objects
            .in_shard(&self.verifier)?
            .spec
            .as_ref()
            .ok()?;
        if Location::of(spec) != change.location {
            return None;
        }
        verifiers
            .check_holder(&self.verifier, &change.location)
            .ok()?;
        let verifier = Verifier::read(&self.verifier, spec).ok()?;

        let mut reader = Reader::new(&cached.watches, now);
        let claims = Claims::of(&verifier, record, &self.live.state, &mut reader, now.date)?;
        // What was not read would look as if it did not exist.
        if !reader.working().is_subset(&update.watches) {
            return None;
        }
        Some(Plan::of(&verifier, record, &claims, &update.joining))
    }
}

/// The reads that bring the repositories of a record's sets, with their keys.
fn reads_of_keys(cached: &ClusterState, record: &Record) -> Vec<Read> {
    let repositories: BTreeSet<_> = record
        .sets
        .iter()
        .map(|set| set.measured.repository.as_str())
        .collect();
    let specs = repositories
        .iter()
        .filter_map(|name| cached.repository_spec(name));
    let watches: BTreeSet<_> = specs
        .flat_map(named_by_repository)
        .map(Watch::of_named)
        .collect();

    let mut reads: Vec<_> = watches.into_iter().map(Read::all).collect();
    reads.extend(
        repositories
            .into_iter()
            .map(|name| Read::one(Watch::REPOSITORIES, name)),
    );
    reads
}
