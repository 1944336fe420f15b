//! Resolves an OCI URL, whose measurements are attached to the disk's manifest as a referrer.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::pin::pin;

use futures::StreamExt;
use semver::Version;

use super::attachments::attachments;
use super::disk::{FoundDisk, find_disk};
use super::locate::Located;
use super::outcome::Parts;
use super::request::{Bounds, Request};
use super::verify::VerifiedMeasurements;
use super::{Pipeline, Resolution};
use crate::api::{Failure, Reason};
use crate::image::metadata::Properties;
use crate::image::target::Platform;
use crate::oci::tag;
use crate::oci::url::OciUrl;
use crate::source::registry::Registry;
use crate::trust::policy::{Policy, Rank};

impl Pipeline<'_> {
    pub(super) async fn attached(
        self,
        url: &OciUrl,
        request: &Request,
        bounds: &Bounds,
    ) -> Result<Resolution, Failure> {
        if request.target.marketplace {
            return Err(Reason::InvalidSpec.because("an OCI disk has no marketplace image"));
        }
        let registry = self.registry(url, request)?;
        let disk = find_disk(&registry, url, (&request.target).into()).await?;
        self.judge_disk(&registry, url, &disk, request, bounds)
            .await
            .map_err(|failure| failure.within(url))
    }

    async fn judge_disk(
        self,
        registry: &Registry<'_>,
        url: &OciUrl,
        disk: &FoundDisk,
        request: &Request,
        bounds: &Bounds,
    ) -> Result<Resolution, Failure> {
        let mut outcomes = Vec::new();
        let mut attached = pin!(attachments(registry, &disk.manifest).await?);
        while let Some(attachment) = attached.next().await {
            outcomes.push(match attachment {
                Ok(located) => self.judge_attachment(&located, url, disk, request).await,
                Err(failure) => Err(failure),
            });
        }
        let resolution = if outcomes.is_empty() {
            self.conclude_disk(request, request.target.platform, None, disk)?
        } else {
            self.best(outcomes)?
        };

        if let (Some(version), Some(floor)) = (resolution.version(), &bounds.floor)
            && version < *floor
        {
            let current = bounds.current_version.as_ref().unwrap_or(floor);
            return Err(Reason::DocumentMismatch
                .because(format!("the tag moved back from v{current} to v{version}")));
        }
        Ok(resolution)
    }

    async fn judge_attachment(
        self,
        located: &Located,
        url: &OciUrl,
        disk: &FoundDisk,
        request: &Request,
    ) -> Result<Resolution, Failure> {
        let verified = self
            .verify_measurements(located, None, request.required_intent)
            .await?;
        tag::check(url, &verified.document().name)?;
        let target = &request.target;
        let platform = target
            .platform
            .among(verified.document().platforms(), &target.architecture)?;
        if verified.document().select(platform)?.disk_digest.is_none() {
            return Err(Reason::DocumentMismatch.because(
                "the attached measurements have no diskDigest, so nothing ties them to this disk",
            ));
        }
        self.conclude_disk(request, platform, Some(&verified), disk)
    }

    fn conclude_disk(
        self,
        request: &Request,
        platform: Platform,
        measurements: Option<&VerifiedMeasurements>,
        disk: &FoundDisk,
    ) -> Result<Resolution, Failure> {
        let parts = Parts {
            platform,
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
                Err(failure) if failure.reason.is_transient() => return Err(failure),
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

        // A disk that is signed under a revoked name is that image, whatever other names it has.
        let mut other_names = BTreeSet::new();
        for Resolution { resolved, .. } in &verified {
            let is_the_bests = resolved.image == best.resolved.image;
            if let Some(name) = resolved.name()
                && (is_the_bests || resolved.trust.signer.is_some())
            {
                policy.revocations.check(&name)?;
                other_names.insert(resolved.image.clone());
            }
        }
        other_names.remove(&best.resolved.image);

        let contradicts_the_best = |other: &Resolution| {
            Precedence::of(other, policy) == Precedence::of(best, policy)
                && other.resolved.measurements != best.resolved.measurements
        };
        if verified.iter().any(contradicts_the_best) {
            return Err(Reason::DocumentMismatch
                .because("two attachments of equal trust give different measurements"));
        }
        let mut best = best.clone();
        best.basis.other_names = other_names.into_iter().collect();
        Ok(best)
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
