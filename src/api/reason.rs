//! Reason words, and the failure that carries one.

use std::fmt;
use std::time::Duration;

use crate::format::{DocumentError, text};
use crate::image::name::NameError;

macro_rules! reasons {
    ($($(#[$doc:meta])* $reason:ident,)*) => {
        /// The word that says why, in conditions, events, metrics and on the command line.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Reason { $($(#[$doc])* $reason,)* }

        impl Reason {
            pub(crate) const ALL: &[Self] = &[$(Self::$reason),*];

            /// The word itself.
            #[must_use]
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$reason => stringify!($reason),)* }
            }
        }
    };
}

reasons! {
    /// The image is resolved and meets its intent.
    Verified,
    /// The repository's spec, Secrets and keys are usable.
    Usable,
    /// The first check of this request is still running.
    Progressing,
    /// The object is suspended and has nothing to show.
    Suspended,
    /// The image name cannot be read.
    InvalidImageName,
    /// The spec is wrong, or names something that is missing.
    InvalidSpec,
    /// The repository's spec, or a Secret or ConfigMap that it names, is wrong.
    InvalidRepository,
    /// The cloud, variant, region or architecture is not known.
    TargetUnknown,
    /// There is no such NodeImageRepository.
    RepositoryNotFound,
    /// The server did not answer usefully.
    RepositoryUnavailable,
    /// The server refused the credentials, or wants some.
    Unauthorized,
    /// The server refused a request, with a status from 400 to 499.
    RequestRefused,
    /// There is no such image.
    ImageNotFound,
    /// The image has no entry for the target.
    TargetNotListed,
    /// A document cannot be read.
    MalformedDocument,
    /// An input is past one of the limits.
    LimitExceeded,
    /// There is no signature.
    SignatureMissing,
    /// No known signer made the signature, or its proof is wrong.
    SignatureInvalid,
    /// The signature is not in the transparency log.
    NotLogged,
    /// The image is signed, but below the intent asked for.
    IntentNotMet,
    /// The repository has no such intent.
    UnknownIntent,
    /// A document is for another image.
    DocumentMismatch,
    /// `spec.measurements`, or a disk that was measured, disagrees with the signed file.
    MeasurementMismatch,
    /// A parent is missing or not Ready.
    ParentNotReady,
    /// The object is its own ancestor.
    ParentCycle,
    /// The address is one that may not be used.
    SourceDisabled,
    /// Bytes do not have the digest that was promised.
    DigestMismatch,
    /// An event: the result is another one than before.
    ResultChanged,
    /// An event: a change in the cluster took the result away.
    ResultWithdrawn,
    /// An event: the signer is a deprecated key.
    DeprecatedKey,
    /// An event: a tracked version was not taken.
    VersionPassedOver,
    /// The cluster runs the image.
    Deployed,
    /// The cluster runs another image.
    NotDeployed,
    /// The cluster runs the image, but expects other measurements than the signed ones.
    MeasurementDrift,
    /// No promise in the image's metadata has run out.
    WithinPolicy,
    /// The image's metadata cannot be read, or contradicts itself.
    InvalidMetadata,
    /// The image should have been replaced by now.
    ReplacementOverdue,
    /// The image is no longer provided or maintained.
    EndOfLife,
    /// The cloud reference is no longer promised to work.
    ReferenceExpired,
    /// The NodeImage is missing, or has no result for its current generation yet.
    ImageNotReady,
    /// The NodeImage was refused.
    ImageRefused,
    /// The NodeImage uses another repository than the rollout.
    RepositoryMismatch,
    /// The result has no measurements.
    MeasurementsMissing,
    /// The image is a debug or console image.
    DebugImage,
    /// The result is for another target.
    TargetMismatch,
    /// Constellation cannot replace nodes on this cloud.
    UnsupportedCloud,
    /// The reference is not of the kind that the cluster can use.
    ReferenceMismatch,
    /// The cluster enforces a register that the signed file lacks.
    LeftoverRegisters,
    /// Constellation would refuse this step.
    InvalidUpgrade,
    /// The step is larger than the rollout allows.
    UpgradeNotAllowed,
    /// Another upgrade is under way.
    UpgradeInProgress,
    /// A minor step waits for the join service to be upgraded.
    JoinServiceOutdated,
    /// The cluster is at a newer version.
    ClusterAhead,
    /// Someone moved the cluster away from a step that the rollout had made.
    ClusterChanged,
    /// Constellation's own objects are missing or cannot be read.
    InvalidCluster,
    /// The Kubernetes API did not answer usefully.
    ClusterUnavailable,
    /// The step is written, and nodes are being replaced.
    RollingOut,
    /// An event: a half-written step was taken back.
    StepUndone,
    /// A local file cannot be read or written.
    FileError,
    /// Something else is already published under this name.
    AlreadyPublished,
    /// An image that was to be withdrawn is still needed.
    ImageInUse,
    /// `lint` found errors.
    LintFailed,
    /// The registers that a disk would boot to cannot be predicted.
    UnmeasurableDisk,
    /// A step is due, and waits for a window to open.
    OutsideWindow,
    /// No further node has got the image for longer than the rollout allows.
    ProgressDeadlineExceeded,
    /// The repository lists the image as revoked.
    ImageRevoked,
    /// The output's ConfigMap holds the result.
    Written,
    /// The operator may write no output into this namespace.
    NamespaceNotAllowed,
    /// The output's ConfigMap is an older image's, or the operator did not make it.
    OutputConflict,
    /// No signature covers the reference, so it is not written into an output.
    ReferenceUnsigned,
    /// The reference has characters that could change the YAML that it is put into.
    ReferenceUnsafe,
    /// No operator has answered yet.
    AwaitingOperator,
}

impl Reason {
    /// Whether this passes by itself in a cluster, so that it is retried. Any other failure is a refusal.
    #[must_use]
    pub fn is_passing(self) -> bool {
        matches!(
            self,
            Self::Progressing
                | Self::RepositoryNotFound
                | Self::RepositoryUnavailable
                | Self::ParentNotReady
                | Self::ImageNotReady
                | Self::UpgradeInProgress
                | Self::JoinServiceOutdated
                | Self::ClusterUnavailable
                | Self::RollingOut
                | Self::OutsideWindow
                | Self::AwaitingOperator
        )
    }

    pub(crate) fn from_word(word: &str) -> Option<Self> {
        Self::ALL
            .iter()
            .copied()
            .find(|reason| reason.as_str() == word)
    }

    pub(crate) fn because(self, message: impl AsRef<str>) -> Failure {
        Failure {
            reason: self,
            message: text::printable(message.as_ref(), 4096),
            retry_after: None,
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// Why there is no result.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{reason}: {message}")]
#[non_exhaustive]
pub struct Failure {
    /// The reason word.
    pub reason: Reason,
    /// One printable line: what was asked, what was found and what to do.
    pub message: String,
    /// How long the server asked to be left alone.
    pub retry_after: Option<Duration>,
}

impl Failure {
    /// Puts the place of the failure in front of its message.
    pub(crate) fn within(self, place: impl fmt::Display) -> Self {
        Self {
            retry_after: self.retry_after,
            ..self.reason.because(format!("{place}: {}", self.message))
        }
    }

    pub(crate) fn file(path: &std::path::Path, error: impl fmt::Display) -> Self {
        Reason::FileError.because(format!("{}: {error}", path.display()))
    }
}

impl From<DocumentError> for Failure {
    fn from(error: DocumentError) -> Self {
        match error {
            DocumentError::Malformed(message) => Reason::MalformedDocument.because(message),
            DocumentError::Limit(message) => Reason::LimitExceeded.because(message),
            DocumentError::Mismatch(message) => Reason::DocumentMismatch.because(message),
            DocumentError::NotListed(message) => Reason::TargetNotListed.because(message),
        }
    }
}

impl From<NameError> for Failure {
    fn from(error: NameError) -> Self {
        Reason::InvalidImageName.because(error.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reason_is_documented() {
        let page = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reasons.md"))
            .unwrap();
        let missing: Vec<_> = Reason::ALL
            .iter()
            .filter(|reason| !page.contains(&format!("`{reason}`")))
            .collect();
        assert!(missing.is_empty(), "{missing:?}");
    }

    #[test]
    fn every_released_reason_is_still_known() {
        for release in nodeimage_testkit::released::ALL {
            for word in release.read("reasons.txt").lines() {
                assert!(Reason::from_word(word).is_some(), "{word}");
            }
        }
    }
}
