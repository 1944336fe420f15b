//! How a set is made of an approved image, and judged again by the repository that it came from.

use std::collections::BTreeSet;

use super::set::{MeasuredImage, Set, SignedImage, pcrs_of};
use crate::api::{Basis, Failure, Reason, Resolved};
use crate::approve::Approved;
use crate::format::text::quoted;
use crate::reconcile::state::ClusterState;
use crate::resolve::parents::Family;
use crate::trust::policy::Policy;
use crate::trust::signer::Signatory;

impl Set {
    /// An unclaimed set for the result of a NodeImage.
    pub fn of_result(
        approved: &Approved,
        node_image: &str,
        cluster: &ClusterState,
    ) -> Result<Self, Failure> {
        let (_, basis) = stored_result(node_image, cluster)?;
        Self::new(approved, basis, node_image, cluster)
    }

    /// The same for any version that was judged with this NodeImage's repository and ancestors.
    pub fn new(
        approved: &Approved,
        basis: &Basis,
        node_image: &str,
        cluster: &ClusterState,
    ) -> Result<Self, Failure> {
        let resolved = approved.resolved();
        let mut ancestors = Vec::new();
        for ancestor in cluster.ancestors(node_image) {
            let (resolved, basis) = stored_result(ancestor, cluster)?;
            ancestors.push(SignedImage::of(resolved, basis));
        }
        ancestors.sort();
        let spec = cluster
            .spec(node_image)
            .ok_or_else(|| not_ready(node_image))?;
        Ok(Self {
            measured: MeasuredImage {
                signed: SignedImage::of(resolved, basis),
                attestation_variant: resolved.target.attestation_variant.clone(),
                pcrs: pcrs_of(resolved)?,
                disk: resolved.disk.as_ref().map(|disk| disk.digest.clone()),
                repository: spec.repository().into(),
                ancestors,
            },
            references: BTreeSet::from([resolved.reference.clone()]),
            pools: BTreeSet::new(),
            node_images: BTreeSet::new(),
        })
    }
}

fn stored_result<'a>(
    name: &str,
    cluster: &'a ClusterState,
) -> Result<(&'a Resolved, &'a Basis), Failure> {
    let status = cluster.images.get(name).map(|image| &image.status);
    status
        .and_then(|status| status.resolved.as_deref().zip(status.basis.as_ref()))
        .ok_or_else(|| not_ready(name))
}

fn not_ready(name: &str) -> Failure {
    Reason::ImageNotReady.because(format!("the NodeImage {} is not Ready", quoted(name)))
}

impl MeasuredImage {
    fn lineage(&self) -> impl Iterator<Item = &SignedImage> {
        [&self.signed].into_iter().chain(&self.ancestors)
    }

    /// A revocation counts whatever else is wrong with the repository.
    pub fn check_not_revoked(&self, cluster: &ClusterState) -> Result<(), Failure> {
        let Ok(repository) = cluster.repository(&self.repository) else {
            return Ok(());
        };
        self.lineage()
            .try_for_each(|image| image.check_not_revoked(&repository.policy))
    }

    /// A repository that is missing or invalid may lack a key only for that reason, so it fails nothing.
    pub fn check_signers(&self, cluster: &ClusterState) -> Result<(), Failure> {
        match cluster.repository(&self.repository) {
            Ok(repository) if repository.source().is_ok() => self
                .lineage()
                .try_for_each(|image| image.check_signer(&repository.policy)),
            Ok(_) | Err(_) => Ok(()),
        }
    }

    pub fn check_trusted(&self, cluster: &ClusterState) -> Result<(), Failure> {
        self.check_not_revoked(cluster)?;
        self.check_signers(cluster)
    }

    /// Fails if a revocation or a removed key could go unnoticed.
    pub fn check_repository(&self, cluster: &ClusterState) -> Result<(), Failure> {
        let usable = cluster
            .repository(&self.repository)
            .and_then(|repository| repository.source().map(drop));
        usable
            .map_err(|failure| failure.within(format!("{} cannot be judged", self.signed.title())))
    }
}

impl SignedImage {
    fn of(resolved: &Resolved, basis: &Basis) -> Self {
        Self {
            image: resolved.image.clone(),
            other_names: basis.other_names.clone(),
            signer: Signatory::recorded(resolved.trust.signer.as_ref(), basis.identity.as_ref()),
        }
    }

    fn check_not_revoked(&self, policy: &Policy) -> Result<(), Failure> {
        let other_names = self.other_names.iter().filter_map(|name| name.parse().ok());
        self.name()
            .into_iter()
            .chain(other_names)
            .try_for_each(|name| policy.revocations.check(&name))
    }

    fn check_signer(&self, policy: &Policy) -> Result<(), Failure> {
        let why = match &self.signer {
            Some(signer) if policy.listing(signer).is_none() => format!("its signer {signer}"),
            None if !policy.intents.iter().any(|intent| intent.unsigned) => {
                "an intent for unsigned images".into()
            }
            Some(_) | None => return Ok(()),
        };
        Err(Reason::SignatureInvalid.because(format!(
            "{} is not trusted, since the repository no longer has {why}",
            self.title()
        )))
    }
}
