//! The result of resolving an image.

use std::collections::BTreeMap;

use super::{Failure, Identity, Measurement, Reason, resource_part};
use crate::image::name::ImageName;
use crate::image::target::Platform;

resource_part! {
    /// A cloud reference with the measurements that belong to it.
    pub struct Resolved {
        /// The image's long name, or the OCI URL of a disk that has no measurements to name it.
        pub image: String,
        /// The image's version. A disk without measurements has none.
        #[serde(default, skip_serializing_if = "String::is_empty")]
        pub version: String,
        /// The cloud's reference for the image, or an OCI URL pinned by digest.
        pub reference: String,
        /// What the image was picked for.
        pub target: ResolvedTarget,
        /// Whether this is a debug image, which lets anyone in.
        pub debug: bool,
        /// The expected values by register index, as join-config takes them.
        #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
        #[schemars(with = "BTreeMap<String, Measurement>")]
        pub measurements: BTreeMap<u32, Measurement>,
        /// The SHA-256 of the measurements document, exactly as it was fetched.
        pub measurements_digest: Option<String>,
        /// Who signed the result, and what the signature covers.
        pub trust: Trust,
        /// The disk image, if it is in an OCI registry or the measurements give its digest.
        pub disk: Option<Disk>,
        /// The image's SCS properties. They are not verified.
        #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
        pub metadata: BTreeMap<String, String>,
    }
}

resource_part! {
    /// The target that a result is for.
    pub struct ResolvedTarget {
        /// The cloud.
        pub csp: String,
        /// The region, on AWS.
        pub region: Option<String>,
        /// The attestation variant.
        pub attestation_variant: String,
        /// True for a marketplace image.
        pub marketplace: Option<bool>,
        /// The architecture that the image was picked for, if it names one or is an OCI disk.
        pub architecture: Option<String>,
        /// The format that an OCI disk was asked to have.
        pub disk_format: Option<String>,
    }
}

resource_part! {
    /// What a result's signature proves.
    pub struct Trust {
        /// The least restrictive of the signer's intent and the parents'.
        pub intent: String,
        /// Whether intent differs from the spec's, or from the default where the spec has none.
        pub intent_overridden: bool,
        /// The SHA-256 of the signing key, or a keyless signer's subject and issuer. Absent if unsigned.
        pub signer: Option<String>,
        /// Whether a signature covers the reference too, by a signed lookup table or disk digest.
        pub reference_signed: bool,
        /// Whether the signature is proven to be in a transparency log.
        pub logged: bool,
        /// True if the signer is among the deprecated keys.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        pub deprecated_key: bool,
    }
}

resource_part! {
    /// A disk image.
    pub struct Disk {
        /// Where it is. An OCI URL is pinned to the digest of the disk's manifest.
        pub url: String,
        /// The digest of its bytes as stored, before unpacking.
        pub digest: String,
        /// Its size as stored, in bytes.
        #[schemars(with = "Option<i64>")]
        pub size: Option<u64>,
        /// qcow2 or raw, where that can be told without the disk.
        pub format: Option<String>,
        /// zstd, gzip or xz, where that can be told without the disk.
        pub compression: Option<String>,
    }
}

resource_part! {
    /// An earlier result, in short.
    pub struct Previous {
        /// Its image.
        pub image: String,
        /// Its reference.
        pub reference: String,
        /// The digest of its measurements document.
        pub measurements_digest: Option<String>,
    }
}

resource_part! {
    /// The inputs that a result rests on.
    pub struct Basis {
        /// A digest of what was asked for: image or range, target, repository, pinned values and local table.
        pub request: String,
        /// The keyless signer of the measurements.
        pub identity: Option<Identity>,
        /// The signer of the lookup table.
        pub table_signer: Option<String>,
        /// The keyless signer of the lookup table.
        pub table_identity: Option<Identity>,
        /// Whether the lookup table's signature is logged. Absent for an image that has no table.
        pub table_logged: Option<bool>,
        /// A digest of the trusted root, if a proof was checked against it.
        pub trusted_root: Option<String>,
        /// What was wrong with the image's metadata.
        pub metadata_problems: Option<String>,
        /// The other names that an OCI disk is signed with. Revoking any of them revokes the disk.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub other_names: Vec<String>,
        /// True if no architecture was asked for, and the image lists only the one that was taken.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        pub only_architecture: bool,
        /// The architecture that was asked for, if the entry for all was taken and the image also has others.
        pub asked_architecture: Option<String>,
    }
}

impl Resolved {
    pub(crate) fn name(&self) -> Option<ImageName> {
        if self.version.is_empty() {
            None
        } else {
            self.image.parse().ok()
        }
    }

    /// The name of a result that a cluster could be upgraded to.
    pub(crate) fn measured_name(&self) -> Result<ImageName, Failure> {
        if let Some(platform) = self.target.platform()
            && platform.variant.is_general()
        {
            return Err(Reason::TargetMismatch.because(format!("{} is an image for {platform}, and Constellation takes only those for its own attestation variants", self.title())));
        }
        match self.name() {
            Some(name) if !self.measurements.is_empty() => Ok(name),
            _ => Err(Reason::MeasurementsMissing
                .because(format!("{} has no measurements", self.title()))),
        }
    }

    /// The short name, for messages.
    pub(crate) fn title(&self) -> String {
        self.name()
            .map_or_else(|| self.image.clone(), |name| name.to_string())
    }

    pub(crate) fn summary(&self) -> Previous {
        let Self {
            image,
            reference,
            measurements_digest,
            ..
        } = self;
        Previous {
            image: image.clone(),
            reference: reference.clone(),
            measurements_digest: measurements_digest.clone(),
        }
    }
}

impl ResolvedTarget {
    pub(crate) fn platform(&self) -> Option<Platform> {
        let architecture = self
            .architecture
            .as_ref()
            .and_then(|word| word.parse().ok());
        Some(Platform::known(&self.csp, &self.attestation_variant)?.with_architecture(architecture))
    }

    pub(crate) fn is_for(&self, platform: Platform, region: Option<&str>) -> bool {
        self.platform() == Some(platform) && self.region.as_deref() == region
    }
}

impl std::fmt::Display for ResolvedTarget {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}, {}", self.csp, self.attestation_variant)?;
        let marketplace = (self.marketplace == Some(true)).then_some("marketplace");
        let details = [
            self.region.as_deref(),
            marketplace,
            self.architecture.as_deref(),
            self.disk_format.as_deref(),
        ];
        details
            .into_iter()
            .flatten()
            .try_for_each(|detail| write!(f, ", {detail}"))
    }
}
