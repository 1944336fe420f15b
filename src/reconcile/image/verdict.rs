//! What a reconcile of a NodeImage has found, before it becomes a status.

use semver::Version;

use super::inputs::Inputs;
use crate::api::{Available, Candidate, Failure, Reason};
use crate::resolve::Resolution;

pub enum Outcome {
    Verified(Resolution),
    /// The stored result is valid. The last check failed, or there has been none since.
    Kept {
        resolution: Resolution,
        failure: Option<Failure>,
    },
    Failed(Failure),
}

impl Outcome {
    /// The stored result if it is valid, since a failed check takes none away.
    pub fn of_failure(inputs: &Inputs, failure: Failure) -> Self {
        match inputs.stored.valid() {
            Some(resolution) => Self::Kept {
                resolution: resolution.clone(),
                failure: Some(failure),
            },
            None => Self::without_a_result(inputs, failure),
        }
    }

    /// The stored result if it is valid. `otherwise` says why there is no other.
    pub fn unchecked(inputs: &Inputs, otherwise: Failure) -> Self {
        match inputs.stored.valid() {
            Some(resolution) => Self::Kept {
                resolution: resolution.clone(),
                failure: None,
            },
            None => Self::without_a_result(inputs, otherwise),
        }
    }

    pub fn resolution(&self) -> Option<&Resolution> {
        match self {
            Self::Verified(resolution) | Self::Kept { resolution, .. } => Some(resolution),
            Self::Failed(_) => None,
        }
    }

    /// A revocation is the reason for having no result, until the repository has refused every other
    /// version too.
    fn without_a_result(inputs: &Inputs, failure: Failure) -> Self {
        let Some(revocation) = &inputs.revocation else {
            return Self::Failed(failure);
        };
        if inputs.names_a_revoked_image() {
            return Self::Failed(revocation.clone());
        }
        let is_undecided = failure.reason.is_transient()
            || matches!(
                failure.reason,
                Reason::Suspended | Reason::InvalidRepository
            );
        if !is_undecided {
            return Self::Failed(failure);
        }
        Self::Failed(Reason::ImageRevoked.because(format!(
            "{}, and no other version replaces it yet: {failure}",
            revocation.message
        )))
    }
}

pub struct Verdict {
    pub outcome: Outcome,
    /// The versions that wait for their minimum age.
    pub candidate: Option<Candidate>,
    pub available: Option<Available>,
    pub passed_over: Vec<(Version, Failure)>,
    /// Whether this handles the annotation that asks for a re-check, if the image has one.
    pub handles_the_annotation: bool,
}
