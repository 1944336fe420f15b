//! Finds the sets of the images that a pool runs when it first names a verifier.
//!
//! The verifier searches for itself, since the pool may be in another shard. In the same one, the two share each search.

use std::collections::BTreeMap;

use super::claims::{Claims, Machines, RunningSets, Wanted};
use super::record::Record;
use super::set::Set;
use crate::api::Failure;
use crate::reconcile::checks::Runs;
use crate::reconcile::effects::Effects;
use crate::reconcile::pool::judge::Judge;
use crate::reconcile::pool::memory::{Findings, Searches, on_behalf_of};
use crate::reconcile::pool::spec::Pool;
use crate::reconcile::state::ClusterState;
use crate::reconcile::time::Now;

pub struct Joining<'a> {
    pub verifier: &'a str,
    pub cluster: &'a ClusterState,
    /// By pool.
    pub findings: &'a mut BTreeMap<String, Findings>,
    pub searches: &'a mut Searches,
    pub runs: &'a mut Runs,
    pub effects: &'a mut Effects,
    pub now: Now,
}

impl Joining<'_> {
    /// An outcome for each new pool that can be read and has an approved image. With any other, a fault of the moment
    /// could keep a running image out for good.
    pub fn judge(
        &mut self,
        record: &Record,
        claims: &Claims,
    ) -> BTreeMap<String, Result<RunningSets, Failure>> {
        let mut outcomes = BTreeMap::new();
        for (name, claim) in &claims.pools {
            if let (Some(pool), Ok(wanted), Ok(machines)) =
                (&claim.pool, &claim.wanted, &claim.machines)
                && machines.fault().is_none()
                && !record.has_joined(pool)
            {
                outcomes.insert(
                    (*name).to_owned(),
                    self.running_sets(pool, wanted, machines),
                );
            }
        }
        for (_, findings) in self
            .findings
            .extract_if(.., |pool, _| !outcomes.contains_key(pool))
        {
            findings.leave(self.searches, self.runs);
        }
        outcomes
    }

    fn running_sets(
        &mut self,
        pool: &Pool,
        wanted: &Wanted,
        machines: &Machines,
    ) -> Result<RunningSets, Failure> {
        let Machines { census, inventory } = machines;
        let judge = Judge {
            cluster: self.cluster,
            pool,
            subscriber: &on_behalf_of(self.verifier, pool.name),
            wanted: Some(&wanted.approved),
            recorded: &[],
            findings: self.findings.entry(pool.name.into()).or_default(),
            searches: self.searches,
            runs: self.runs,
            effects: self.effects,
            now: self.now,
        };
        let approved = judge
            .approved(census, inventory)
            .map_err(|open| open.within("an image that it runs is not judged yet"))?;

        let mut running = RunningSets::new();
        for image in inventory.images.keys() {
            // An old image whose registers Trustee cannot use stays out, as one that is not approved does.
            let set = approved.get(image).and_then(|(approved, basis)| {
                Set::new(approved, basis, pool.node_image(), self.cluster).ok()
            });
            running.insert(image.clone(), set);
        }
        Ok(running)
    }
}
