//! Whether an earlier write to one of Constellation's objects can still land.
//!
//! A write that timed out or got a server error may be committed later, and no wait is certain to
//! outlast it. But each write names a resource version, so it is void once the object has another
//! one.

use crate::reconcile::api_error::ApiError;

#[derive(Debug, Default, PartialEq, Eq)]
pub enum LateWrite {
    /// An earlier process, or another leader, may have sent one.
    #[default]
    Unknown,
    Possible {
        on_version: String,
    },
    Impossible,
}

impl LateWrite {
    pub fn is_possible(&self) -> bool {
        *self != Self::Impossible
    }

    /// Takes note of the version that the object has now.
    pub fn observe(&mut self, version: &str) {
        match self {
            Self::Unknown => {
                *self = Self::Possible {
                    on_version: version.into(),
                }
            }
            Self::Possible { on_version } if on_version != version => *self = Self::Impossible,
            Self::Possible { .. } | Self::Impossible => {}
        }
    }

    /// Takes note of a write that named this version and failed.
    pub fn failed(&mut self, version: &str, error: &ApiError) {
        if !error.is_rejection() {
            *self = Self::Possible {
                on_version: version.into(),
            };
        }
    }
}
