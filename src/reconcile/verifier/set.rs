//! One entry of the reference value: a whole set of registers, with all that is needed to judge it again without a
//! status or the network.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::api::{Failure, Reason, Resolved};

use crate::format::text::{listed, quoted};
use crate::image::name::ImageName;
use crate::image::target::{Csp, Variant};

use crate::resolve::identify::BootImage;

use crate::trust::signer::Signatory;

/// Those whose evidence Trustee can check. On AWS and GCP, nothing in it binds the TPM to the hardware's report.
const VARIANTS: [Variant; 4] = [
    Variant::Tpm,
    Variant::QemuVtpm,
    Variant::AzureSevSnp,
    Variant::AzureTdx,
];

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
    // The firmware measures the kernel into register 4. Any kernel that boots could fill register 11 by itself, so that
    // counts only with register 7, which has the keys of Secure Boot.
    let is_telling = |register: &str| {
        pcrs.get(register)
            .is_some_and(|value| !VALUES_OF_ANY_MACHINE.contains(&value.as_str()))
    };
    let covers_the_kernel = is_telling("pcr04") || (is_telling("pcr07") && is_telling("pcr11"));
    if !covers_the_kernel {
        return Err(refuse("enforces nothing that covers a kernel, so any machine could pass for it. It needs register 4, or else 7 and 11".into()));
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
    pub other_names: Vec<String>,
    /// Absent if it is unsigned.
    pub signer: Option<Signatory>,
}

impl SignedImage {
    pub fn name(&self) -> Option<ImageName> {
        self.image.parse().ok()
    }

    /// The short name, for messages.
    pub fn title(&self) -> String {
        self.name()
            .map_or_else(|| quoted(&self.image), |name| name.to_string())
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
    pub disk: Option<String>,
    pub repository: String,
    pub ancestors: Vec<SignedImage>,
}

impl MeasuredImage {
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
    /// Whether this is the set of an image that a provisioner names.
    pub fn is_for(&self, image: &BootImage, csp: Option<Csp>) -> bool {
        let mut references = self.references.iter();
        references.any(|reference| image.has_reference(csp.unwrap_or(Csp::Other), reference))
            && !image.has_another_disk(self.measured.disk.as_deref())
    }
}
