//! Works a write of the reference value out again, from what the API server holds now.

use std::collections::BTreeSet;

use super::change::{Change, Purpose, Update, Write, failing};
use super::claims::Claims;
use super::plan::Plan;
use super::record::Record;
use super::set::MeasuredImage;
use super::spec::{Location, Verifier};
use super::trustee::ReferenceValue;
use crate::api::Failure;
use crate::reconcile::image::approval;
use crate::reconcile::live_reads::LiveReads;
use crate::reconcile::object::Name;
use crate::reconcile::pool::reader::{Reader, in_order_of_launch};
use crate::reconcile::state::ClusterState;
use crate::reconcile::time::Now;
use crate::reconcile::watch::{Read, Watch};
use crate::resolve::objects::named_by_repository;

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
        let withdrawn = failing(&value.sets(), |image| self.check(cached, image));
        let trusted = self.still_trusted(cached, &last);
        let next = match &change.purpose {
            Purpose::Update(update) => {
                self.due_update(cached, change, update, &value, &trusted, now)
            }
            Purpose::Revoke | Purpose::DropSigner if !withdrawn.is_empty() => Some(trusted),
            Purpose::Revoke | Purpose::DropSigner | Purpose::NameRival => None,
        };
        Ok(next.map(|next| change.write(&value, &last, next, withdrawn)))
    }

    /// A revocation counts as soon as either a watch or a read has brought it.
    fn check(&self, cached: &ClusterState, image: &MeasuredImage) -> Result<(), Failure> {
        image.check_not_revoked(cached)?;
        image.check_trusted(&self.live.state)
    }

    fn still_trusted(&self, cached: &ClusterState, record: &Record) -> Record {
        record.keeping(|image| self.check(cached, image).is_ok())
    }

    fn due_update(
        &self,
        cached: &ClusterState,
        change: &Change,
        update: &Update,
        value: &ReferenceValue,
        trusted: &Record,
        now: Now,
    ) -> Option<Record> {
        if update.resource_version != value.resource_version {
            return None;
        }
        let plan = self.plan(cached, change, update, trusted, now)?;
        if value.is_intact(trusted) && !plan.is_worth_a_write(&update.removable) {
            return None;
        }
        // A revocation may have come since the reads.
        Some(self.still_trusted(cached, &plan.record(&update.removable)))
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
