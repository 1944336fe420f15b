//! What a pool asks of its verifiers before it is pointed at an image, and before it is Ready.

use super::objects::StoredVerifier;
use super::set::pcrs_of;
use super::spec::Location;
use crate::api::{Failure, NodeImagePoolSpec, Reason, Resolved};
use crate::format::text::quoted;
use crate::reconcile::conditions::State;
use crate::reconcile::pool::reader::{Halt, Reader};
use crate::reconcile::pool::spec::Pool;
use crate::reconcile::state::ClusterState;
use crate::reconcile::watch::{Read, Watch};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    /// The reference value has the image's set. That is enough for a pool which launches the image already, so that a
    /// restart of Trustee for another pool takes no Ready away.
    Written,
    /// Trustee also runs with that value.
    InEffect,
}

/// The ConfigMap is read as well as the verifier's status, since the verifier's operator may be down.
pub fn check(
    pool: &Pool,
    image: &Resolved,
    admission: Admission,
    cluster: &ClusterState,
    reader: &mut Reader,
) -> Result<(), Halt> {
    for name in pool.spec.verifiers() {
        let pcrs = pcrs_of(image)?;
        let (verifier, location) = find(name, cluster, reader)?;
        let waits = |why: &str| {
            Reason::AwaitingVerifier.because(format!(
                "the verifier {} does not allow {} yet: {why}",
                quoted(name),
                image.title()
            ))
        };
        let value = cluster
            .verifiers
            .value(&location)
            .map_err(|failure| waits(&failure.message))?;

        let with_the_set = value.intact_record().filter(|record| {
            record.sets.iter().any(|set| {
                set.measured.signed.image == image.image
                    && set.measured.attestation_variant == image.target.attestation_variant
                    && set.measured.pcrs == pcrs
                    && set.references.contains(&image.reference)
                    && set.pools.contains(pool.name)
            })
        });
        let Some(record) = with_the_set else {
            return Err(waits(&obstacle(verifier, "its reference value lacks it")).into());
        };
        if admission == Admission::InEffect && revision_in_effect(verifier) != Some(record.revision)
        {
            return Err(waits(&obstacle(
                verifier,
                "Trustee does not run with the new value",
            ))
            .into());
        }
    }
    Ok(())
}

/// The live reads that bring all that [`check`] judges by.
pub fn reads(pool: &NodeImagePoolSpec, cached: &ClusterState) -> Vec<Read> {
    let mut reads = Vec::new();
    for name in pool.verifiers() {
        reads.push(Read::one(Watch::VERIFIERS, name));
        let spec = cached
            .verifiers
            .objects
            .get(name)
            .and_then(StoredVerifier::known_spec);
        if let Some(location) = spec.map(Location::of)
            && let Ok(watches) = cached.verifiers.watches_of(&location)
        {
            reads.push(Read::one(watches.config_maps, &location.config_map));
        }
    }
    reads
}

fn find<'a>(
    name: &str,
    cluster: &'a ClusterState,
    reader: &mut Reader,
) -> Result<(&'a StoredVerifier, Location), Halt> {
    let of_verifier = |failure: Failure| failure.within(format!("the verifier {}", quoted(name)));
    if !cluster.settings.has_verifiers() {
        return Err(of_verifier(Reason::NamespaceNotAllowed.because(
            "the operator may not read it. Add Trustee's namespace to the chart's verifiers.namespaces, which is the flag --verifier-namespaces",
        )).into());
    }
    reader.follow(Watch::VERIFIERS)?;
    let Some(verifier) = cluster.verifiers.objects.get(name) else {
        return Err(Reason::VerifierNotFound
            .because(format!(
                "verifierRefs names the NodeImageVerifier {}, which does not exist",
                quoted(name)
            ))
            .into());
    };
    let location = Location::of(
        verifier
            .spec
            .as_ref()
            .map_err(|invalid| of_verifier(invalid.clone()))?,
    );
    reader.follow(
        cluster
            .verifiers
            .watches_of(&location)
            .map_err(of_verifier)?
            .config_maps,
    )?;
    Ok((verifier, location))
}

fn revision_in_effect(verifier: &StoredVerifier) -> Option<i64> {
    let written = verifier.status.written.as_ref()?;
    let is_current = verifier.status.observed_generation == verifier.meta.generation;
    (is_current && written.in_effect).then_some(written.revision)
}

/// A wait of the verifier's is left out, or each of them would rewrite the status of every pool.
fn obstacle(verifier: &StoredVerifier, otherwise: &str) -> String {
    match State::of(&verifier.status.conditions).0 {
        State::Refused(reason) => format!("{otherwise}, and its Ready says {reason}"),
        _ => otherwise.into(),
    }
}
