//! What an image is picked for: cloud, attestation variant, region, architecture and disk format.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use crate::format::text::{self, listed, quoted};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum TargetError {
    #[error("{} is no {what}; there are {known}", quoted(given))]
    UnknownWord {
        given: String,
        what: &'static str,
        known: String,
    },
    #[error("{} is not a region such as eu-west-1", quoted(.0))]
    NotARegion(String),
}

/// Why no architecture is known, and how to give one.
#[derive(Debug, Clone, PartialEq, Eq, Hash, thiserror::Error)]
#[error("{0}")]
pub struct UnknownArchitecture(pub String);

/// Defines an enum of fixed words, read in any letter case. The first spelling of each is the one
/// written.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident, $what:literal { $($variant:ident = $word:literal $(| $alias:literal)*),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name { $($variant),* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];
            /// Every spelling that is read.
            pub const SPELLINGS: &[&str] = &[$($word $(, $alias)*),*];

            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word),* }
            }
        }

        impl FromStr for $name {
            type Err = TargetError;

            fn from_str(given: &str) -> Result<Self, TargetError> {
                match text::trim(given).to_ascii_lowercase().as_str() {
                    $($word $(| $alias)* => Ok(Self::$variant),)*
                    _ => Err(TargetError::UnknownWord {
                        given: given.into(),
                        what: $what,
                        known: listed(Self::ALL),
                    }),
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str(self.as_str())
            }
        }
    };
}

words!(
    /// A cloud.
    Csp, "cloud" {
        Aws = "aws",
        Azure = "azure",
        Gcp = "gcp",
        OpenStack = "openstack" | "stackit",
        Qemu = "qemu",
        Metal = "metal",
        Vsphere = "vsphere",
        Other = "other",
    }
);

words!(
    /// How a node proves what it booted. `tpm` is any TPM 2.0, and with `none` it proves nothing.
    Variant, "attestation variant" {
        AwsSevSnp = "aws-sev-snp",
        AwsNitroTpm = "aws-nitro-tpm",
        AzureSevSnp = "azure-sev-snp",
        AzureTdx = "azure-tdx",
        AzureTrustedLaunch = "azure-trustedlaunch",
        GcpSevSnp = "gcp-sev-snp",
        GcpSevEs = "gcp-sev-es",
        QemuVtpm = "qemu-vtpm",
        QemuTdx = "qemu-tdx",
        Tpm = "tpm",
        None = "none",
    }
);

words!(
    /// A processor architecture.
    Architecture, "architecture" {
        X86_64 = "x86_64" | "amd64",
        Aarch64 = "aarch64" | "arm64",
        Ppc64le = "ppc64le",
        S390x = "s390x",
        Riscv64 = "riscv64",
    }
);

words!(
    /// The format of a disk image, once unpacked.
    DiskFormat, "disk format" { Qcow2 = "qcow2", Raw = "raw" }
);

impl Variant {
    /// Those that every cloud has.
    pub const GENERAL: [Self; 2] = [Self::Tpm, Self::None];

    pub fn is_general(self) -> bool {
        Self::GENERAL.contains(&self)
    }
}

impl Csp {
    /// Only these are in the older layouts of a repository.
    pub const WITH_OWN_VARIANTS: [Self; 5] = [
        Self::Aws,
        Self::Azure,
        Self::Gcp,
        Self::OpenStack,
        Self::Qemu,
    ];

    pub fn has_own_variants(self) -> bool {
        Self::WITH_OWN_VARIANTS.contains(&self)
    }

    pub fn variants(self) -> Vec<Variant> {
        [self.own_variants(), &Variant::GENERAL].concat()
    }

    fn own_variants(self) -> &'static [Variant] {
        match self {
            Self::Aws => &[Variant::AwsSevSnp, Variant::AwsNitroTpm],
            Self::Azure => &[
                Variant::AzureSevSnp,
                Variant::AzureTdx,
                Variant::AzureTrustedLaunch,
            ],
            Self::Gcp => &[Variant::GcpSevSnp, Variant::GcpSevEs],
            Self::OpenStack => &[Variant::QemuVtpm],
            Self::Qemu => &[Variant::QemuVtpm, Variant::QemuTdx],
            Self::Metal | Self::Vsphere | Self::Other => &[],
        }
    }

    pub fn has_regions(self) -> bool {
        self == Self::Aws
    }

    /// The cloud that a Node's provider ID names.
    pub fn of_provider_id(id: &str) -> Option<Self> {
        match id.split_once("://")?.0 {
            "gce" => Some(Self::Gcp),
            "metal3" => Some(Self::Metal),
            scheme => scheme.parse().ok(),
        }
    }
}

/// A region's one spelling.
pub fn parse_region(given: &str) -> Result<String, TargetError> {
    let region = text::trim(given).to_ascii_lowercase();
    let valid = (1..=63).contains(&region.len())
        && region
            .bytes()
            .all(|c| c.is_ascii_alphanumeric() || b"-_.".contains(&c));
    if !valid {
        return Err(TargetError::NotARegion(given.into()));
    }
    Ok(region)
}

/// The region of an AWS zone: the name up to its first number, which also suits `us-west-2-lax-1a`.
pub fn region_of_zone(zone: &str) -> Option<&str> {
    let number = zone.find(|c: char| c.is_ascii_digit())?;
    let end = zone[number..]
        .find(|c: char| !c.is_ascii_digit())
        .map_or(zone.len(), |length| number + length);
    // A zone ID such as use1-az1 does not hold its region's name.
    if !zone[..number].ends_with('-') {
        return None;
    }
    Some(&zone[..end])
}

/// The part of a target that measurements depend on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Platform {
    pub csp: Csp,
    pub variant: Variant,
    /// Only with a general variant, and only where a document names one.
    pub architecture: Option<Architecture>,
}

impl Platform {
    pub const fn new(csp: Csp, variant: Variant) -> Self {
        Self {
            csp,
            variant,
            architecture: None,
        }
    }

    /// Any other variant has one image for each version, so it stays as it is.
    pub fn with_architecture(self, architecture: Option<Architecture>) -> Self {
        let architecture = if self.variant.is_general() {
            architecture
        } else {
            None
        };
        Self {
            architecture,
            ..self
        }
    }

    /// This cloud and variant, with the architecture under which a version lists the image for `wanted`. An
    /// entry that names none is for all. If none is wanted, there must be no choice.
    pub fn among(
        self,
        listed_platforms: impl IntoIterator<Item = Self>,
        wanted: &Result<Architecture, UnknownArchitecture>,
    ) -> Result<Self, UnknownArchitecture> {
        let offered: BTreeSet<_> = listed_platforms
            .into_iter()
            .filter(|other| (other.csp, other.variant) == (self.csp, self.variant))
            .map(|other| other.architecture)
            .collect();
        let architecture = match wanted {
            Ok(wanted) if offered.contains(&None) && !offered.contains(&Some(*wanted)) => None,
            Ok(wanted) => Some(*wanted),
            Err(_) if offered.len() <= 1 => offered.first().copied().flatten(),
            Err(why) => {
                let words = offered
                    .iter()
                    .map(|architecture| architecture.map_or("any", Architecture::as_str));
                return Err(UnknownArchitecture(format!(
                    "{why}; there are images for {}",
                    listed(words)
                )));
            }
        };
        Ok(self.with_architecture(architecture))
    }

    /// Reads a document's entry. Clouds and variants that are not known give `None`.
    pub fn known(csp: &str, variant: &str) -> Option<Self> {
        let platform = Self::new(csp.parse().ok()?, variant.parse().ok()?);
        if !platform.csp.has_own_variants() && !platform.variant.is_general() {
            return None;
        }
        Some(platform)
    }
}

impl fmt::Display for Platform {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            csp,
            variant,
            architecture,
        } = self;
        match architecture {
            Some(architecture) => write!(f, "{csp}/{variant}/{architecture}"),
            None if variant.is_general() => write!(f, "{csp}/{variant}"),
            None if *csp == Csp::OpenStack => write!(f, "{variant} on openstack"),
            None => variant.fmt(f),
        }
    }
}

/// A whole target.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Target {
    /// It has no architecture, since that depends on what an image lists.
    pub platform: Platform,
    /// Present just on clouds that have regions.
    pub region: Option<String>,
    pub marketplace: bool,
    /// Not every image needs one, so the reason that it is unknown is kept until then.
    pub architecture: Result<Architecture, UnknownArchitecture>,
    pub disk_format: Option<DiskFormat>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clouds_are_read_in_every_spelling() {
        assert_eq!(
            ["AWS", " OpenStack", "stackit"].map(str::parse),
            [Ok(Csp::Aws), Ok(Csp::OpenStack), Ok(Csp::OpenStack)]
        );
        assert_eq!(
            ["gce://p/z/i", "kind://x", ""].map(Csp::of_provider_id),
            [Some(Csp::Gcp), None, None]
        );
    }

    #[test]
    fn an_architecture_is_taken_as_wanted_and_guessed_only_where_there_is_no_choice() {
        const X86: Option<Architecture> = Some(Architecture::X86_64);
        const ARM: Option<Architecture> = Some(Architecture::Aarch64);
        let tpm = Platform::new(Csp::Metal, Variant::Tpm);
        for (offered, wanted, expected) in [
            (&[X86, ARM][..], ARM, Some(ARM)),
            (&[X86, ARM], None, None),
            (&[X86], None, Some(X86)),
            (&[X86], ARM, Some(ARM)),
            (&[None], ARM, Some(None)),
            (&[None, ARM], ARM, Some(ARM)),
            (&[None, ARM], X86, Some(None)),
            (&[None, ARM], None, None),
        ] {
            let elsewhere =
                Platform::new(Csp::Aws, Variant::Tpm).with_architecture(Some(Architecture::S390x));
            let listed = offered
                .iter()
                .map(|architecture| tpm.with_architecture(*architecture))
                .chain([elsewhere]);
            let found = tpm.among(listed, &wanted.ok_or(UnknownArchitecture(String::new())));
            assert_eq!(
                found.ok().map(|found| found.architecture),
                expected,
                "{offered:?} {wanted:?}"
            );
        }
    }

    #[test]
    fn a_zone_gives_its_region() {
        for (zone, region) in [
            ("eu-west-1a", Some("eu-west-1")),
            ("us-gov-east-1b", Some("us-gov-east-1")),
            ("us-west-2-lax-1a", Some("us-west-2")),
            ("use1-az1", None),
            ("", None),
        ] {
            assert_eq!(region_of_zone(zone), region);
        }
    }
}
