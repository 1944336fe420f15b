//! Turns what a reconcile has found into the verifier's status.

use std::collections::BTreeSet;

use super::claims::Claims;
use super::objects::StoredVerifier;
use super::plan::Plan;
use super::set::Set;
use crate::api::{AllowedImage, Condition, Failure, NodeImageVerifierStatus, Reason, WrittenValue};
use crate::format::text::{listed, quoted};
use crate::reconcile::conditions::{Conditions, State};
use crate::reconcile::effects::{Effects, Status, StatusWrite};
use crate::reconcile::event::Event;
use crate::reconcile::time::Now;

/// What the claims say of the sets that are in the value.
pub struct Survey {
    allowed: Vec<AllowedImage>,
    /// Absent if the pools cannot be read.
    missing_pools: Option<Vec<String>>,
    /// Each image that a pool has and the value lacks. Absent if that is not known.
    shut_out: Option<Vec<String>>,
}

impl Survey {
    pub fn of(sets: &[Set], plan: &Plan, claims: &Claims) -> Self {
        let claimants: BTreeSet<_> = plan.needed.iter().flat_map(|set| &set.pools).collect();
        let missing_pools = claimants
            .into_iter()
            .filter(|pool| claims.is_missing(pool))
            .cloned()
            .collect();
        let shut_out = shut_out(sets, claims);
        Self {
            allowed: sets.iter().map(|set| entry(set, plan)).collect(),
            missing_pools: claims.unread_pools.is_none().then_some(missing_pools),
            shut_out: (!shut_out.is_empty() || !claims.has_a_blind_spot()).then_some(shut_out),
        }
    }
}

/// The value may still record claims that have ended, and the status shows those that hold.
fn entry(set: &Set, plan: &Plan) -> AllowedImage {
    let signed = &set.measured.signed;
    let needed = plan
        .needed
        .iter()
        .find(|needed| needed.measured == set.measured);
    AllowedImage {
        version: signed.name().map(|name| name.tag()).unwrap_or_default(),
        image: signed.image.clone(),
        signer: signed.signer.as_ref().map(ToString::to_string),
        attestation_variant: set.measured.attestation_variant.clone(),
        pools: needed.iter().flat_map(|set| set.pools.clone()).collect(),
        node_images: needed
            .iter()
            .flat_map(|set| set.node_images.clone())
            .collect(),
    }
}

fn shut_out(sets: &[Set], claims: &Claims) -> Vec<String> {
    let mut found = Vec::new();
    for (name, claim) in &claims.pools {
        let Ok(machines) = &claim.machines else {
            continue;
        };
        for image in machines.inventory.images.keys() {
            if !sets
                .iter()
                .any(|set| set.is_for(image, machines.census.csp))
            {
                found.push(format!("{} in the pool {}", image.reference, quoted(name)));
            }
        }
    }
    found
}

/// All that a status is made of.
pub struct Report {
    /// With the message of Ready.
    pub ready: Result<String, Failure>,
    pub written: Option<WrittenValue>,
    /// Absent if the value or the spec cannot be read. The status then keeps what was last seen.
    pub survey: Option<Survey>,
}

impl Report {
    /// Adds the write of the status to the effects, if the status would change. `remembered` has the fields that come
    /// from the operator's memory.
    pub fn write(
        self,
        remembered: NodeImageVerifierStatus,
        verifier: &StoredVerifier,
        effects: &mut Effects,
        now: Now,
    ) {
        let old = &verifier.status;
        let ready = self
            .ready
            .as_ref()
            .map(|message| (Reason::Deployed, message.as_str()));
        let mut conditions =
            Conditions::new(&old.conditions, verifier.meta.generation, now.date, ready);
        let (allowed, missing_pools, shut_out) = match self.survey {
            Some(survey) => (survey.allowed, survey.missing_pools, survey.shut_out),
            None => (old.allowed.clone(), None, None),
        };
        set_machines_allowed(&mut conditions, shut_out.as_deref());
        set_pools_present(&mut conditions, missing_pools.as_deref());

        let new = NodeImageVerifierStatus {
            observed_generation: verifier.meta.generation,
            conditions: conditions.finish(),
            allowed,
            missing_pools: missing_pools.unwrap_or_else(|| old.missing_pools.clone()),
            written: self.written,
            ..remembered
        };
        let mut events = Vec::from_iter(Event::of_transition(&old.conditions, &new.conditions));
        if let Some(condition) = Condition::find(&new.conditions, Condition::POOLS_PRESENT)
            && new
                .missing_pools
                .iter()
                .any(|pool| !old.missing_pools.contains(pool))
        {
            events.push(Event::warning(Reason::PoolNotFound, &condition.message));
        }
        effects.state = Some(State::of(&new.conditions).0);
        effects.write =
            StatusWrite::if_needed(verifier, new, |new| Status::Verifier(new.into()), events);
    }
}

fn set_machines_allowed(conditions: &mut Conditions, shut_out: Option<&[String]>) {
    let kind = Condition::MACHINES_ALLOWED;
    match shut_out {
        None => conditions.set(
            kind,
            None,
            Reason::Progressing,
            "Ready says what cannot be read",
        ),
        Some([]) => conditions.set(
            kind,
            Some(true),
            Reason::Approved,
            "the value has a set for every image that a pool runs or may boot",
        ),
        Some(images) => {
            let failure = Reason::ImageNotAllowed.because(format!(
                "the value has no set for {}, so a machine on that gets no secrets",
                listed(images)
            ));
            conditions.set(kind, Some(false), failure.reason, &failure.message);
        }
    }
}

fn set_pools_present(conditions: &mut Conditions, missing: Option<&[String]>) {
    let kind = Condition::POOLS_PRESENT;
    match missing {
        None => conditions.keep(kind),
        Some([]) => conditions.set(
            kind,
            Some(true),
            Reason::Usable,
            "no image is kept for a pool that is gone",
        ),
        Some(pools) => {
            let failure = Reason::PoolNotFound.because(format!(
                "images stay allowed for pools that are gone or no longer name this verifier: {}. Once their machines are gone too, list them in spec.releasedPools",
                listed(pools)
            ));
            conditions.set(kind, Some(false), failure.reason, &failure.message);
        }
    }
}

/// What a person must see to comes first, and waits last. A restart of Trustee is always mentioned, since a revoked
/// image is admitted until that is done.
pub fn summary(mut faults: Vec<Failure>) -> Result<(), Failure> {
    faults.sort_by_key(|fault| {
        (
            fault.reason != Reason::VerifierConflict,
            fault.reason.is_transient(),
            fault.reason.is_wait(),
        )
    });
    let Some((first, others)) = faults.split_first() else {
        return Ok(());
    };
    let (restart, others): (Vec<_>, Vec<_>) = others
        .iter()
        .partition(|fault| fault.reason == Reason::AwaitingTrustee);
    let mut parts = vec![first.message.clone()];
    if !others.is_empty() {
        parts.push(format!("there are {} further causes", others.len()));
    }
    parts.extend(restart.into_iter().map(|wait| wait.message.clone()));
    Err(first.reason.because(parts.join("; ")))
}

pub fn in_effect(sets: &[Set]) -> String {
    let titles: BTreeSet<_> = sets.iter().map(|set| set.measured.signed.title()).collect();
    if titles.is_empty() {
        return "no pool and no entry of nodeImageRefs asks for an image".into();
    }
    format!("Trustee runs with {}", listed(titles))
}
