//! Which platforms a file of a release is meant for.

use std::str::FromStr;

use crate::image::layout;
use crate::image::name::ImageName;
use crate::image::target::{Architecture, Csp, Platform, TargetError, Variant};

/// What a raw image is for: a cloud, one variant of it, or one architecture of that. It is written
/// `CSP[/VARIANT[/ARCHITECTURE]]`.
#[derive(Clone, Copy)]
pub struct Scope {
    pub csp: Csp,
    pub variant: Option<Variant>,
    pub architecture: Option<Architecture>,
}

#[derive(Debug, thiserror::Error)]
pub enum ScopeError {
    #[error(transparent)]
    Word(#[from] TargetError),
    #[error("only the variants tpm and none have an image for each architecture")]
    OneArchitecture,
}

impl FromStr for Scope {
    type Err = ScopeError;

    fn from_str(given: &str) -> Result<Self, ScopeError> {
        let mut words = given.splitn(3, '/');
        let scope = Self {
            csp: words.next().unwrap_or_default().parse()?,
            variant: words.next().map(str::parse).transpose()?,
            architecture: words.next().map(str::parse).transpose()?,
        };
        if scope.architecture.is_some() && !scope.variant.is_some_and(Variant::is_general) {
            return Err(ScopeError::OneArchitecture);
        }
        Ok(scope)
    }
}

impl Scope {
    /// Where a file of this scope goes in the newest layout.
    pub(super) fn path(self, name: &ImageName, file: &str) -> String {
        let [folder, ..] = layout::csp_folders(name, self.csp);
        match (self.variant, self.architecture) {
            (Some(variant), Some(architecture)) => {
                format!("{folder}/{variant}/{architecture}/{file}")
            }
            (Some(variant), None) => format!("{folder}/{variant}/{file}"),
            (None, _) => format!("{folder}/{file}"),
        }
    }

    pub fn platforms(self) -> Platforms {
        Platforms {
            csp: Some(self.csp),
            variant: self.variant,
            architecture: self.architecture,
        }
    }
}

/// The platforms that a disk is meant for. What is absent does not narrow them.
#[derive(Clone, Copy)]
pub struct Platforms {
    pub csp: Option<Csp>,
    pub variant: Option<Variant>,
    pub architecture: Option<Architecture>,
}

impl Platforms {
    pub(super) fn contains(self, platform: Platform) -> bool {
        self.csp.is_none_or(|csp| csp == platform.csp)
            && self
                .variant
                .is_none_or(|variant| variant == platform.variant)
            && self
                .architecture
                .zip(platform.architecture)
                .is_none_or(|(own, its)| own == its)
    }
}
