//! Reason words, and the failure that carries one.

use std::fmt;
use std::time::Duration;

use crate::format::{DocumentError, text};
use crate::image::name::NameError;
use crate::image::target::UnknownArchitecture;

/// What follows from a reason. Each reason in the table below names its class.
///
/// | Class | Condition | Event | Exit code | Heading in `nodeimage status` |
/// |---|---|---|---|---|
/// | `Wait` | Reconciling | Normal | 1 | In progress |
/// | `Blocked` | Reconciling | Normal | 1 | In the way |
/// | `Missing` | Reconciling | Warning | 1 | In the way |
/// | `Outage` | Reconciling | Warning | 3 | In the way |
/// | `Paused` | Stalled | Normal | 1 | In the way |
/// | `Refusal` | Stalled | Warning | 1 | In the way |
#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    /// The operator is at work, and ends this by itself.
    Wait,
    /// Another object is not ready, and has a warning of its own if something is wrong with it.
    Blocked,
    /// An object is missing that may still be applied.
    Missing,
    /// Something did not answer. The same command may succeed if it is run again.
    Outage,
    /// A person has asked for this.
    Paused,
    /// A person must change something.
    Refusal,
    /// It describes a success, an event or a condition that only informs, and is never a failure.
    Remark,
}

macro_rules! reasons {
    ($($(#[$doc:meta])* $reason:ident: $class:ident,)*) => {
        /// The word that says why, in conditions, events, metrics and on the command line.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Reason { $($(#[$doc])* $reason,)* }

        impl Reason {
            pub(crate) const ALL: &[Self] = &[$(Self::$reason),*];

            fn class(self) -> Class {
                match self { $(Self::$reason => Class::$class,)* }
            }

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
    Verified: Remark,
    /// The repository's spec, Secrets and keys are usable.
    Usable: Remark,
    /// The first check of this request is still running.
    Progressing: Wait,
    /// The object is suspended and has nothing to show.
    Suspended: Paused,
    /// The image name cannot be read.
    InvalidImageName: Refusal,
    /// The spec is wrong, or names something that is missing.
    InvalidSpec: Refusal,
    /// The repository's spec, or a Secret or ConfigMap that it names, is wrong.
    InvalidRepository: Refusal,
    /// The cloud, variant, region or architecture is not known.
    TargetUnknown: Refusal,
    /// There is no such NodeImageRepository.
    RepositoryNotFound: Missing,
    /// The server did not answer usefully.
    RepositoryUnavailable: Outage,
    /// The server refused the credentials, or wants some.
    Unauthorized: Refusal,
    /// The server refused a request, with a status from 400 to 499.
    RequestRefused: Refusal,
    /// There is no such image.
    ImageNotFound: Refusal,
    /// The image has no entry for the target.
    TargetNotListed: Refusal,
    /// A document cannot be read.
    MalformedDocument: Refusal,
    /// An input is past one of the limits.
    LimitExceeded: Refusal,
    /// There is no signature.
    SignatureMissing: Refusal,
    /// No known signer made the signature, or its proof is wrong.
    SignatureInvalid: Refusal,
    /// The signature is not in the transparency log.
    NotLogged: Refusal,
    /// The image is signed, but below the intent asked for.
    IntentNotMet: Refusal,
    /// The repository has no such intent.
    UnknownIntent: Refusal,
    /// A document is for another image.
    DocumentMismatch: Refusal,
    /// `spec.measurements`, or a disk that was measured, disagrees with the signed file.
    MeasurementMismatch: Refusal,
    /// A parent is missing or not Ready.
    ParentNotReady: Blocked,
    /// The object is its own ancestor.
    ParentCycle: Refusal,
    /// The address is one that may not be used.
    SourceDisabled: Refusal,
    /// Bytes do not have the digest that was promised.
    DigestMismatch: Refusal,
    /// An event: the result is another one than before.
    ResultChanged: Remark,
    /// An event: a change in the cluster took the result away.
    ResultWithdrawn: Remark,
    /// An event: the signer is a deprecated key.
    DeprecatedKey: Remark,
    /// An event: a tracked version was not taken.
    VersionPassedOver: Remark,
    /// The cluster runs the image.
    Deployed: Remark,
    /// The cluster runs another image.
    NotDeployed: Remark,
    /// The cluster runs the image, but expects other measurements than the signed ones.
    MeasurementDrift: Refusal,
    /// No promise in the image's metadata has run out.
    WithinPolicy: Remark,
    /// The image's metadata cannot be read, or contradicts itself.
    InvalidMetadata: Refusal,
    /// The image should have been replaced by now.
    ReplacementOverdue: Remark,
    /// The image is no longer provided or maintained.
    EndOfLife: Remark,
    /// The cloud reference is no longer promised to work.
    ReferenceExpired: Remark,
    /// The NodeImage is missing, or has no result for its current generation yet.
    ImageNotReady: Blocked,
    /// The NodeImage was refused.
    ImageRefused: Refusal,
    /// The NodeImage uses another repository than the rollout.
    RepositoryMismatch: Refusal,
    /// The result has no measurements.
    MeasurementsMissing: Refusal,
    /// The image is a debug or console image.
    DebugImage: Refusal,
    /// The result is for another target.
    TargetMismatch: Refusal,
    /// Constellation cannot replace nodes on this cloud.
    UnsupportedCloud: Refusal,
    /// The reference is not of the kind that the cluster can use.
    ReferenceMismatch: Refusal,
    /// The cluster enforces a register that the signed file lacks.
    LeftoverRegisters: Refusal,
    /// Constellation would refuse this step.
    InvalidUpgrade: Refusal,
    /// The step is larger than the rollout allows.
    UpgradeNotAllowed: Refusal,
    /// Another upgrade is under way.
    UpgradeInProgress: Wait,
    /// A minor step waits for the join service to be upgraded.
    JoinServiceOutdated: Blocked,
    /// The cluster is at a newer version.
    ClusterAhead: Refusal,
    /// Someone moved the cluster away from a step that the rollout had made.
    ClusterChanged: Refusal,
    /// Constellation's own objects are missing or cannot be read.
    InvalidCluster: Refusal,
    /// The Kubernetes API did not answer usefully.
    ClusterUnavailable: Outage,
    /// The step is written, and nodes are being replaced.
    RollingOut: Wait,
    /// An event: a half-written step was taken back.
    StepUndone: Remark,
    /// A local file cannot be read or written.
    FileError: Refusal,
    /// Something else is already published under this name.
    AlreadyPublished: Refusal,
    /// An image that was to be withdrawn is still needed.
    ImageInUse: Refusal,
    /// `lint` found errors.
    LintFailed: Refusal,
    /// The registers that a disk would boot to cannot be predicted.
    UnmeasurableDisk: Refusal,
    /// A step is due, and waits for a window to open.
    OutsideWindow: Wait,
    /// No further node has got the image for longer than the rollout allows.
    ProgressDeadlineExceeded: Refusal,
    /// The repository lists the image as revoked.
    ImageRevoked: Refusal,
    /// The output's ConfigMap holds the result.
    Written: Remark,
    /// The operator may write no output or reference value into this namespace.
    NamespaceNotAllowed: Refusal,
    /// The output's ConfigMap is an older image's, or the operator did not make it.
    OutputConflict: Refusal,
    /// No signature covers the reference, so it is not written into an output.
    ReferenceUnsigned: Refusal,
    /// The reference has characters that could change the YAML that it is put into.
    ReferenceUnsafe: Refusal,
    /// No operator has answered yet.
    AwaitingOperator: Outage,
    /// A part of an object's status cannot be read, as after a rollback of the operator.
    UnreadableStatus: Remark,
    /// Every image that a pool runs or may boot is approved.
    Approved: Remark,
    /// No lookup table of the repository lists a reference that a pool runs.
    ForeignImage: Refusal,
    /// A pool runs an image that is not pinned, or that the gate refuses.
    UnverifiableImage: Refusal,
    /// A pool's node class, deployment, template or CRD does not exist.
    PoolNotFound: Missing,
    /// The operator's flags do not let it read a pool.
    PoolNotAllowed: Refusal,
    /// Something else also decides a pool's image.
    PoolConflict: Refusal,
    /// Pools wait for each other.
    PoolCycle: Refusal,
    /// A pool is of a kind, or has settings, under which its image cannot be changed safely.
    UnsupportedPool: Refusal,
    /// An observed pool launches another image than the wanted one.
    AwaitingChange: Blocked,
    /// A pool waits for the stage before it.
    AwaitingStage: Wait,
    /// An event: a pool was pointed at an image.
    PoolChanged: Remark,
    /// A verifier, or Trustee's ConfigMap or Deployment, does not exist.
    VerifierNotFound: Missing,
    /// Something else also decides a verifier's reference value.
    VerifierConflict: Refusal,
    /// Trustee's ConfigMap is in another format, or cannot be read.
    UnreadableValues: Refusal,
    /// Trustee cannot judge the image's variant, or could not tell its machines from others.
    UnsupportedImage: Refusal,
    /// A pool has an image that its verifier does not allow.
    ImageNotAllowed: Refusal,
    /// The reference value is written, and Trustee does not run with it yet.
    AwaitingTrustee: Wait,
    /// A pool waits for a verifier to allow its image.
    AwaitingVerifier: Blocked,
}

impl Reason {
    /// Whether this passes by itself in a cluster, so that it is retried. Any other failure is a refusal.
    #[must_use]
    pub fn is_transient(self) -> bool {
        match self.class() {
            Class::Wait | Class::Blocked | Class::Missing | Class::Outage => true,
            Class::Paused | Class::Refusal | Class::Remark => false,
        }
    }

    /// Another name for [`Self::is_transient`].
    #[must_use]
    pub fn is_passing(self) -> bool {
        self.is_transient()
    }

    /// Whether a command may succeed if it is run again unchanged.
    pub(crate) fn is_outage(self) -> bool {
        self.class() == Class::Outage
    }

    /// Whether the operator ends this by itself.
    pub(crate) fn is_wait(self) -> bool {
        self.class() == Class::Wait
    }

    /// Whether a change to this reason is worth a Warning event, and not a Normal one.
    pub(crate) fn is_warning(self) -> bool {
        match self.class() {
            Class::Missing | Class::Outage | Class::Refusal | Class::Remark => true,
            Class::Wait | Class::Blocked | Class::Paused => false,
        }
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

impl From<UnknownArchitecture> for Failure {
    fn from(error: UnknownArchitecture) -> Self {
        Reason::TargetUnknown.because(error.0)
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
