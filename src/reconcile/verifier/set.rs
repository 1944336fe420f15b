//! One entry of the reference value: a whole set of registers, with all that is needed to judge it again without a
//! status or the network.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::api::{Basis, Failure, Reason, Resolved};
use crate::approve::Approved;
use crate::format::text::{listed, quoted};
use crate::image::name::ImageName;
use crate::image::target::{Csp, Variant};
use crate::reconcile::state::ClusterState;
use crate::resolve::identify::BootImage;
use crate::resolve::parents::Family;
use crate::trust::policy::Policy;
use crate::trust::signer::Signatory;

/// Those whose evidence Trustee can check. On AWS and GCP, nothing in it binds the TPM to the hardware's report.
const VARIANTS: [Variant; 4] = [
    Variant::Tpm,
    Variant::QemuVtpm,
    Variant::AzureSevSnp,
    Variant::AzureTdx,
];

/// The firmware measures the kernel into register 4, and systemd's stub into register 11.
const KERNEL_REGISTERS: [&str; 2] = ["pcr04", "pcr11"];
const LAST_REGISTER: u32 = 23;

/// What a register holds if no program was measured into it.
const VALUES_OF_ANY_MACHINE: [&str; 4] = [
    "0000000000000000000000000000000000000000000000000000000000000000",
    "ffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff",
    // The firmware's separator alone.
    "3d458cfe55cc03ea1f443f1562beec8df51c75e14a9fcf9a7234a13f198e7969",
    // The firmware's announcement of a boot option, and the separator.
    "7a94ffe8a7729a566d3d3c577fcb4b6b1e671f31540375f80eae6382ab785e35",
];

/// Values in hex, by the names under which a policy reads them.
pub type Pcrs = BTreeMap<String, String>;

/// The enforced registers of an image, if Trustee can tell its machines from others by them.
pub fn pcrs_of(image: &Resolved) -> Result<Pcrs, Failure> {
    let refuse = |why: String| Reason::UnsupportedImage.because(format!("{} {why}", image.title()));
    if !image
        .target
        .platform()
        .is_some_and(|platform| VARIANTS.contains(&platform.variant))
    {
        return Err(refuse(format!(
            "has the attestation variant {}, and Trustee can judge only {}",
            image.target.attestation_variant,
            listed(VARIANTS)
        )));
    }

    let mut pcrs = Pcrs::new();
    for (index, measurement) in &image.measurements {
        if measurement.warn_only {
            continue;
        }
        if *index > LAST_REGISTER || measurement.expected.len() != 64 {
            return Err(refuse(format!(
                "enforces register {index} with a value that is not in a TPM's bank of SHA-256, which is all that Trustee reads"
            )));
        }
        pcrs.insert(format!("pcr{index:02}"), measurement.expected.clone());
    }
    let covers_the_kernel = KERNEL_REGISTERS
        .iter()
        .filter_map(|register| pcrs.get(*register))
        .any(|value| !VALUES_OF_ANY_MACHINE.contains(&value.as_str()));
    if !covers_the_kernel {
        return Err(refuse("enforces no value of register 4 or 11 that covers a kernel, so any machine could pass for it".into()));
    }
    Ok(pcrs)
}

/// What an image can be revoked by.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SignedImage {
    /// The long name.
    pub image: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    other_names: Vec<String>,
    /// Absent if it is unsigned.
    signer: Option<Signatory>,
}

impl SignedImage {
    fn of(resolved: &Resolved, basis: &Basis) -> Self {
        Self {
            image: resolved.image.clone(),
            other_names: basis.other_names.clone(),
            signer: Signatory::recorded(resolved.trust.signer.as_ref(), basis.identity.as_ref()),
        }
    }

    pub fn name(&self) -> Option<ImageName> {
        self.image.parse().ok()
    }

    /// The short name, for messages.
    pub fn title(&self) -> String {
        self.name()
            .map_or_else(|| quoted(&self.image), |name| name.to_string())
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

/// A set without its users. Two sets are the same one if they agree in this.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct MeasuredImage {
    #[serde(flatten)]
    pub signed: SignedImage,
    pub attestation_variant: String,
    pub pcrs: Pcrs,
    /// The digest of the disk, which tells two versions apart that were served at one URL.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    disk: Option<String>,
    pub repository: String,
    ancestors: Vec<SignedImage>,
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

    /// Whether the two differ only in how they came to be trusted.
    pub fn is_twin_of(&self, other: &Self) -> bool {
        self.signed.image == other.signed.image
            && self.attestation_variant == other.attestation_variant
            && self.pcrs == other.pcrs
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Set {
    #[serde(flatten)]
    pub measured: MeasuredImage,
    /// How the provisioners name the image.
    pub references: BTreeSet<String>,
    pub pools: BTreeSet<String>,
    /// The entries of `nodeImageRefs` that claim it.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub node_images: BTreeSet<String>,
}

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

    /// Whether this is the set of an image that a provisioner names.
    pub fn is_for(&self, image: &BootImage, csp: Option<Csp>) -> bool {
        let mut references = self.references.iter();
        references.any(|reference| image.has_reference(csp.unwrap_or(Csp::Other), reference))
            && !image.has_another_disk(self.measured.disk.as_deref())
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
