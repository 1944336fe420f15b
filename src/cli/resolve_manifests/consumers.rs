//! The checks of what uses an image in some manifests: outputs, rollouts, pools and verifiers.

use std::collections::BTreeMap;

use super::images::Judged;
use crate::api::{Failure, NodeImagePoolSpec, NodeImageRolloutSpec, NodeImageVerifierSpec, Reason};
use crate::approve::{Approved, MinimumIntent, Terms, approve_verified};
use crate::cli::output;
use crate::cli::session::Session;
use crate::constellation::rollout::{check_names, terms};
use crate::format::text::{listed, quoted};
use crate::reconcile::constellation::rollout::check_times;
use crate::reconcile::object::{Kind, ROLLOUT_NAME};
use crate::reconcile::output::values;
use crate::reconcile::pool::spec::{Neighbours, Pool};
use crate::reconcile::state::outputs;
use crate::reconcile::verifier::set::pcrs_of;
use crate::reconcile::verifier::spec::{Location, Verifier};
use crate::resolve::parents::Family;

/// Those that no setting of the operator would let it write, by their images.
pub fn refused_outputs(session: &Session) -> Vec<(&str, Failure)> {
    let mut holders = BTreeMap::new();
    let mut refused = Vec::new();
    for (name, image) in &session.manifests.images {
        let Some(output) = &image.output else {
            continue;
        };
        let config_map = outputs::name_of(output);
        let holder = *holders.entry(config_map.clone()).or_insert(name);
        if let Err(failure) =
            values::check_namespace(&output.namespace, session.flags.namespace.as_deref())
        {
            refused.push((name.as_str(), failure));
        } else if holder != name {
            let message = format!(
                "the NodeImage {} names the ConfigMap {config_map} too. Give one of them another name",
                quoted(holder)
            );
            refused.push((name.as_str(), Reason::OutputConflict.because(message)));
        }
    }
    refused
}

/// A rollout's checks of trust. Those of fit and step need the cluster.
pub fn check_rollout(judged: &Judged, rollout: &NodeImageRolloutSpec) -> Result<(), Failure> {
    judged
        .session
        .manifests
        .check_admitted(Kind::Rollout.name(), ROLLOUT_NAME)?;
    check_names(rollout)?;
    check_times(rollout)?;
    if let Some(approved) = approve(judged, rollout.node_image_ref.name(), terms(rollout))? {
        approved.resolved().measured_name()?;
    }
    Ok(())
}

/// A pool's checks of trust, and those among the pools. The others need the provisioner's objects.
pub fn check_pool(judged: &Judged, name: &str, spec: &NodeImagePoolSpec) -> Result<(), Failure> {
    let manifests = &judged.session.manifests;
    manifests.check_admitted(Kind::Pool.name(), name)?;
    let pool = Pool::read(name, spec)?;
    let pools: Neighbours = manifests
        .pools
        .iter()
        .map(|(name, spec)| (name.as_str(), spec))
        .collect();
    pool.check_among(&pools)?;
    if let Some(earlier) = spec.earlier_pool()
        && !pools.contains_key(earlier)
    {
        output::warn(&format!(
            "the pool {} comes after {}, which the manifests lack",
            quoted(name),
            quoted(earlier)
        ));
    }
    for verifier in spec
        .verifiers()
        .filter(|verifier| !manifests.verifiers.contains_key(*verifier))
    {
        output::warn(&format!(
            "the pool {} names the verifier {}, which the manifests lack",
            quoted(name),
            quoted(verifier)
        ));
    }
    match approve(judged, pool.node_image(), pool.terms())? {
        Some(approved) if !spec.verifier_refs.is_empty() => pcrs_of(approved.resolved()).map(drop),
        Some(_) | None => Ok(()),
    }
}

/// A verifier's checks of its own images, and those among the objects. The others need Trustee's ConfigMap.
pub fn check_verifier(
    judged: &Judged,
    name: &str,
    spec: &NodeImageVerifierSpec,
) -> Result<(), Failure> {
    let manifests = &judged.session.manifests;
    manifests.check_admitted(Kind::Verifier.name(), name)?;
    let verifier = Verifier::read(name, spec)?;
    let location = Location::of(spec);
    let mut others = manifests
        .verifiers
        .iter()
        .filter(|(other, _)| *other != name);
    if let Some((other, _)) = others.find(|(_, other)| Location::of(other) == location) {
        return Err(location.is_taken_by(other));
    }
    let members = manifests
        .pools
        .iter()
        .filter(|(_, pool)| pool.verifiers().any(|named| named == name));
    verifier.check_releases(members.map(|(pool, _)| pool.as_str()))?;
    for image in verifier.node_images() {
        if let Some(approved) = approve(judged, image, verifier.terms())? {
            pcrs_of(approved.resolved())?;
        }
    }
    Ok(())
}

/// Asks the gate for a consumer. `None` if the image cannot be checked, or fails and so has a row of its own.
fn approve(judged: &Judged, name: &str, terms: Terms) -> Result<Option<Approved>, Failure> {
    if let (Some(Ok(repository)), MinimumIntent::Setting(intent)) = (
        terms.repository.map(|name| judged.repository(name)),
        terms.minimum_intent,
    ) {
        repository
            .policy
            .rank_or_first(intent)
            .map_err(|failure| failure.within("minimumIntent"))?;
    }
    let Some(image) = judged.spec(name) else {
        if !judged.images.is_empty() {
            return Err(Reason::ImageNotReady.because(format!(
                "it follows the NodeImage {}, and the manifests hold only {}",
                quoted(name),
                listed(judged.images.keys())
            )));
        }
        output::warn(&format!(
            "{} is not checked: the manifests lack its NodeImage {}",
            terms.consumer,
            quoted(name)
        ));
        return Ok(None);
    };
    let Some(Ok(resolved)) = judged.images.get(name) else {
        return Ok(None);
    };
    let repository = judged.repository(image.repository())?;
    approve_verified(resolved, image.repository(), &repository.policy, terms).map(Some)
}
