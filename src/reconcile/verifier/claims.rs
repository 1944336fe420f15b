//! What a verifier's pools and its own NodeImages ask of it.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

use super::record::Record;
use super::set::Set;
use super::spec::Verifier;
use crate::api::{Failure, Reason};
use crate::approve::Approved;
use crate::format::text::quoted;
use crate::reconcile::image::approval::{self, Statuses};
use crate::reconcile::pool::census::Census;
use crate::reconcile::pool::inventory::Inventory;
use crate::reconcile::pool::objects::StoredPool;
use crate::reconcile::pool::reader::{Halt, Reader};
use crate::reconcile::pool::spec::Pool;
use crate::reconcile::pool::wanted::wanted_by;
use crate::reconcile::state::ClusterState;
use crate::reconcile::watch::Watch;
use crate::resolve::identify::BootImage;

/// For a pool that is being joined, the set of each image that it runs or may boot. One that is not approved has none.
pub type RunningSets = BTreeMap<BootImage, Option<Set>>;

pub struct Wanted {
    pub approved: Approved,
    pub set: Set,
}

pub struct Machines<'a> {
    pub census: Census<'a>,
    pub inventory: Inventory<'a>,
}

impl Machines<'_> {
    /// Whether a machine runs the set's image, or may still boot it.
    pub fn need(&self, set: &Set) -> bool {
        self.inventory
            .images
            .keys()
            .any(|image| set.is_for(image, self.census.csp))
    }

    /// Why the objects that were read may not be all, as in the middle of a restore.
    pub fn fault(&self) -> Option<Failure> {
        match (&self.census.fault, &self.census.idle) {
            (Some(fault), _) => Some(fault.clone()),
            (None, Some(idle)) if self.census.lacks_machines => {
                Some(Reason::PoolNotFound.because(idle))
            }
            (None, _) => None,
        }
    }

    /// Whether the pool can have no other images than those of its inventory.
    fn are_all_known(&self) -> bool {
        self.fault().is_none()
            && self.inventory.undecided == 0
            && self.inventory.images.keys().all(|image| image.is_pinned)
    }
}

pub struct PoolClaim<'a> {
    /// Absent if the spec cannot be read.
    pub pool: Option<Pool<'a>>,
    pub wanted: Result<Wanted, Failure>,
    pub machines: Result<Machines<'a>, Failure>,
}

impl PoolClaim<'_> {
    pub fn is_joined_in(&self, record: &Record) -> bool {
        self.pool
            .as_ref()
            .is_some_and(|pool| record.has_joined(pool))
    }

    pub fn wants(&self, set: &Set) -> bool {
        self.wanted
            .as_ref()
            .is_ok_and(|wanted| wanted.set.measured == set.measured)
    }

    pub fn runs(&self, set: &Set) -> bool {
        self.machines
            .as_ref()
            .is_ok_and(|machines| machines.need(set))
    }

    /// Whether the pool wants the set, and has yet to be pointed at that image, by the operator or through Git.
    pub fn may_move_to(&self, set: &Set) -> bool {
        let Ok(machines) = &self.machines else {
            return false;
        };
        self.wants(set)
            && !machines
                .census
                .configured
                .iter()
                .any(|image| set.is_for(image, machines.census.csp))
    }

    pub fn fault_of_the_census(&self) -> Option<Failure> {
        match &self.machines {
            Ok(machines) => machines.fault(),
            Err(failure) => Some(failure.clone()),
        }
    }

    /// Whether it is known that the pool has no use for a set.
    pub fn is_done_with(&self, set: &Set) -> bool {
        self.wanted.is_ok()
            && !self.wants(set)
            && self.machines.as_ref().is_ok_and(Machines::are_all_known)
            && !self.runs(set)
    }
}

pub struct Claims<'a> {
    /// The pools that name the verifier. It is empty if they cannot be read.
    pub pools: BTreeMap<&'a str, PoolClaim<'a>>,
    /// Why they cannot be.
    pub unread_pools: Option<Failure>,
    pub node_images: BTreeMap<&'a str, Result<Set, Failure>>,
}

impl<'a> Claims<'a> {
    /// `None` while a watch is starting.
    pub fn of(
        verifier: &Verifier<'a>,
        record: &Record,
        cluster: &'a ClusterState,
        reader: &mut Reader,
        now: Timestamp,
    ) -> Option<Self> {
        let mut claims = Self {
            pools: BTreeMap::new(),
            unread_pools: unless_reading(reader.follow(Watch::POOLS))?.err(),
            node_images: BTreeMap::new(),
        };
        for name in verifier.node_images() {
            let approved =
                approval::of_stored(cluster, name, verifier.terms(), Statuses::MustBeCurrent)
                    .map_err(Failure::from);
            claims.node_images.insert(
                name,
                approved.and_then(|approved| Set::of_result(&approved, name, cluster)),
            );
        }
        if claims.unread_pools.is_some() {
            return Some(claims);
        }

        // Every pool is asked before any is waited for, so that their watches start together.
        let mut is_reading = false;
        for (name, stored) in cluster.pools.objects.iter() {
            let is_a_member = match stored.known_spec() {
                Some(spec) => spec.verifiers().any(|named| named == verifier.name),
                None => record.joined_pools.contains_key(&**name),
            };
            if !is_a_member {
                continue;
            }
            match claim_of(name, stored, cluster, reader, now) {
                Some(claim) => _ = claims.pools.insert(name, claim),
                None => is_reading = true,
            }
        }
        (!is_reading).then_some(claims)
    }

    /// The NodeImages that the claims rest on.
    pub fn followed_images(&self) -> BTreeSet<String> {
        let of_pools = self
            .pools
            .values()
            .filter_map(|claim| Some(claim.pool.as_ref()?.node_image()));
        of_pools
            .chain(self.node_images.keys().copied())
            .map(String::from)
            .collect()
    }

    /// Whether a set could be in use without that showing.
    pub fn has_a_blind_spot(&self) -> bool {
        self.unread_pools.is_some() || self.pools.values().any(|claim| claim.machines.is_err())
    }

    pub fn is_missing(&self, pool: &str) -> bool {
        self.unread_pools.is_none() && !self.pools.contains_key(pool)
    }

    /// Why something that is asked for cannot be added, or why nothing of a claimant's can be removed.
    pub fn faults(&self) -> Vec<Failure> {
        let mut faults = Vec::from_iter(self.unread_pools.clone());
        for (name, claim) in &self.pools {
            let fault = claim
                .wanted
                .as_ref()
                .err()
                .cloned()
                .or_else(|| claim.fault_of_the_census());
            faults.extend(fault.map(|fault| of_pool(name, fault)));
        }
        faults.extend(
            self.node_images
                .values()
                .filter_map(|wanted| Some(wanted.as_ref().err()?.clone().within("nodeImageRefs"))),
        );
        faults
    }
}

pub fn of_pool(name: &str, failure: Failure) -> Failure {
    failure.within(format!("the pool {}", quoted(name)))
}

fn claim_of<'a>(
    name: &'a str,
    stored: &'a StoredPool,
    cluster: &'a ClusterState,
    reader: &mut Reader,
    now: Timestamp,
) -> Option<PoolClaim<'a>> {
    let pool = match Pool::of_stored(name, stored) {
        Ok(pool) => pool,
        Err(invalid) => {
            return Some(PoolClaim {
                pool: None,
                wanted: Err(invalid.clone()),
                machines: Err(invalid),
            });
        }
    };

    let wanted = wanted_by(&pool, cluster).and_then(|approved| {
        let set = Set::of_result(&approved, pool.node_image(), cluster)?;
        Ok(Wanted { approved, set })
    });
    let census = unless_reading(cluster.pools.census(&pool.owner, reader))?;
    let machines = census.map(|census| Machines {
        inventory: Inventory::of(&census, &stored.status, now),
        census,
    });
    Some(PoolClaim {
        pool: Some(pool),
        wanted,
        machines,
    })
}

fn unless_reading<T>(outcome: Result<T, Halt>) -> Option<Result<T, Failure>> {
    match outcome {
        Ok(found) => Some(Ok(found)),
        Err(Halt::Failed(failure)) => Some(Err(failure)),
        Err(Halt::Reading) => None,
    }
}
