//! Resolves an OCI URL, whose measurements are attached to the disk's manifest as a referrer.

use std::cmp::Reverse;

use futures::future::{join_all, try_join, try_join_all};
use semver::Version;

use super::disk::{FoundDisk, find_disk};
use super::locate::Located;
use super::outcome::Parts;
use super::request::Request;
use super::verify::VerifiedMeasurements;
use super::{Pipeline, Resolution};
use crate::api::{Failure, Reason};
use crate::image::layout::SIGNATURE_SUFFIXES;
use crate::image::limits;
use crate::image::manifest::{Descriptor, MEASUREMENTS_TYPE, Manifest};
use crate::image::metadata::Properties;
use crate::image::oci::OciUrl;
use crate::source::registry::Registry;
use crate::trust::policy::{Policy, Rank};

const MOST_ATTACHMENTS: usize = 16;
const MOST_SIGNATURES: usize = 4;

impl Pipeline<'_> {
    pub(super) async fn attached(
        self,
        url: &OciUrl,
        request: &Request,
    ) -> Result<Resolution, Failure> {
        if request.target.marketplace {
            return Err(Reason::InvalidSpec.because("an OCI disk has no marketplace image"));
        }
        let registry = self.registry(url, request)?;
        let disk = find_disk(&registry, url, (&request.target).into()).await?;
        self.judge_disk(&registry, &disk, request)
            .await
            .map_err(|failure| failure.within(url))
    }

    async fn judge_disk(
        self,
        registry: &Registry<'_>,
        disk: &FoundDisk,
        request: &Request,
    ) -> Result<Resolution, Failure> {
        let mut outcomes = Vec::new();
        for attachment in attachments(registry, disk).await? {
            outcomes.push(match attachment {
                Ok(located) => self.judge_attachment(&located, disk, request).await,
                Err(failure) => Err(failure),
            });
        }
        let resolution = if outcomes.is_empty() {
            self.conclude_disk(request, None, disk)?
        } else {
            self.best(outcomes)?
        };

        if let (Some(version), Some(floor)) = (resolution.version(), &request.floor)
            && version < *floor
        {
            return Err(Reason::DocumentMismatch
                .because(format!("the tag moved back from v{floor} to v{version}")));
        }
        Ok(resolution)
    }

    async fn judge_attachment(
        self,
        located: &Located,
        disk: &FoundDisk,
        request: &Request,
    ) -> Result<Resolution, Failure> {
        let verified = self
            .verify_measurements(located, None, request.demand)
            .await?;
        if verified
            .document()
            .select(request.target.platform)?
            .disk_digest
            .is_none()
        {
            return Err(Reason::DocumentMismatch.because(
                "the attached measurements have no diskDigest, so nothing ties them to this disk",
            ));
        }
        self.conclude_disk(request, Some(&verified), disk)
    }

    fn conclude_disk(
        self,
        request: &Request,
        measurements: Option<&VerifiedMeasurements>,
        disk: &FoundDisk,
    ) -> Result<Resolution, Failure> {
        let parts = Parts {
            measurements,
            table: None,
            reference: disk.url.to_string(),
            disk: Some(disk),
            metadata: Properties::default(),
        };
        self.conclude(request, parts)
            .map_err(|failure| match measurements {
                None => failure.within("no measurements are attached"),
                Some(_) => failure,
            })
    }

    /// Anyone who may push can attach, so one that is refused does not spoil one that verifies.
    fn best(self, outcomes: Vec<Result<Resolution, Failure>>) -> Result<Resolution, Failure> {
        let mut verified = Vec::new();
        let mut refusals = Vec::new();
        for outcome in outcomes {
            match outcome {
                Ok(resolution) => verified.push(resolution),
                Err(failure) if failure.reason.is_passing() => return Err(failure),
                Err(failure) => refusals.push(failure),
            }
        }
        let policy = &self.repository.policy;
        verified.sort_by_key(|resolution| {
            let trust = &resolution.resolved.trust;
            (
                Precedence::of(resolution, policy),
                trust.deprecated_key,
                !trust.logged,
            )
        });
        let Some(best) = verified.first() else {
            return Err(most_telling(refusals));
        };

        let contradicts_the_best = |other: &Resolution| {
            Precedence::of(other, policy) == Precedence::of(best, policy)
                && other.resolved.measurements != best.resolved.measurements
        };
        if verified.iter().any(contradicts_the_best) {
            return Err(Reason::DocumentMismatch
                .because("two attachments of equal trust give different measurements"));
        }
        Ok(best.clone())
    }
}

/// The smallest wins, field by field.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Precedence {
    is_unsigned: bool,
    intent: Option<Rank>,
    version: Reverse<Option<Version>>,
}

impl Precedence {
    fn of(resolution: &Resolution, policy: &Policy) -> Self {
        let trust = &resolution.resolved.trust;
        Self {
            is_unsigned: trust.signer.is_none(),
            intent: policy.rank(&trust.intent).ok(),
            version: Reverse(resolution.version()),
        }
    }
}

/// What a known signer attached says more than a stranger's.
fn most_telling(refusals: Vec<Failure>) -> Failure {
    let is_a_strangers = |refusal: &Failure| {
        matches!(
            refusal.reason,
            Reason::SignatureInvalid | Reason::SignatureMissing
        )
    };
    let telling = refusals.into_iter().min_by_key(is_a_strangers);
    telling.unwrap_or_else(|| Reason::SignatureMissing.because("no measurements are attached"))
}

/// The measurements that refer to a disk, unverified, in an order that does not depend on the
/// registry.
pub async fn attachments(
    registry: &Registry<'_>,
    disk: &FoundDisk,
) -> Result<Vec<Result<Located, Failure>>, Failure> {
    let referrers = registry.referrers(&disk.manifest).await?;
    let mut ours: Vec<_> = referrers
        .iter()
        .filter(|entry| entry.artifact_type.as_deref() == Some(MEASUREMENTS_TYPE))
        .collect();
    if ours.len() > MOST_ATTACHMENTS {
        return Err(Reason::LimitExceeded.because(format!(
            "more than {MOST_ATTACHMENTS} measurements are attached"
        )));
    }
    ours.sort_by_key(|entry| entry.digest().map(|digest| digest.to_string()).ok());
    Ok(join_all(
        ours.into_iter()
            .map(|entry| read_attachment(registry, entry)),
    )
    .await)
}

async fn read_attachment(registry: &Registry<'_>, entry: &Descriptor) -> Result<Located, Failure> {
    let (_, bytes) = registry.manifest(Some(&entry.digest()?)).await?;
    let manifest = Manifest::parse(&bytes)?;
    let is_signature = |layer: &&Descriptor| {
        SIGNATURE_SUFFIXES
            .iter()
            .any(|suffix| layer.title().ends_with(suffix))
    };
    let (signatures, documents): (Vec<_>, Vec<_>) = manifest.layers.iter().partition(is_signature);
    if documents.len() != 1 || signatures.len() > MOST_SIGNATURES {
        let message = "an attachment must hold one document, and its .sig or .sigstore.json";
        return Err(Reason::MalformedDocument.because(message));
    }

    let blob = async |layer: &Descriptor, limit| registry.blob(&layer.digest()?, limit).await;
    let signatures = try_join_all(
        signatures
            .into_iter()
            .map(|layer| blob(layer, limits::SIGNATURE_BYTES)),
    );
    let (document, signatures) =
        try_join(blob(documents[0], limits::DOCUMENT_BYTES), signatures).await?;
    Ok(Located::new(
        "the attached measurements",
        document,
        signatures,
    ))
}
