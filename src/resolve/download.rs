//! Downloads the disk of a result, or another file that its repository has for it.

use super::Pipeline;
use super::measured::ExpectedBoot;
use super::request::Request;
use crate::api::{Disk, Failure, Reason, Resolved};
use crate::format::digest::Digest;
use crate::image::layout;
use crate::image::table::{download_url, format_at};
use crate::image::target::{DiskFormat, Platform};
use crate::oci::url::OciUrl;
use crate::source::transfer::{Content, Transfer, first_present};

/// A result, with the request and the repository that it came from. Each download returns the
/// digest of what it fetched, or `None` if there is no such file.
pub struct Downloads<'a> {
    pub pipeline: Pipeline<'a>,
    pub request: &'a Request,
    pub resolved: &'a Resolved,
}

impl Downloads<'_> {
    pub async fn sbom(
        &self,
        format: &str,
        transfer: &Transfer<'_>,
    ) -> Result<Option<Digest>, Failure> {
        let Some(name) = self.resolved.name() else {
            return Ok(None);
        };
        self.first_present(&layout::sboms(&name, format), transfer)
            .await
    }

    pub async fn image_measurements(
        &self,
        transfer: &Transfer<'_>,
    ) -> Result<Option<Digest>, Failure> {
        self.disk_file(layout::IMAGE_MEASUREMENTS, transfer).await
    }

    /// Holds the disk to the digest, the size and the format that are known of it.
    pub async fn disk(&self, transfer: Transfer<'_>) -> Result<Option<Digest>, Failure> {
        let disk = self.resolved.disk.clone().unwrap_or_default();
        let digest = match &self.resolved.disk {
            Some(disk) => Some(disk.digest.parse::<Digest>()?),
            None => None,
        };
        let asked = self.request.target.disk_format;
        let expecting = |format| Transfer {
            digest: digest.as_ref(),
            size: disk.size,
            content: Content::Disk(format),
            ..transfer
        };

        if let Some(digest) = &digest
            && OciUrl::is_meant(&disk.url)
        {
            let registry = self.pipeline.registry(&disk.url.parse()?, self.request)?;
            let transfer = expecting(stated_format(&disk).or(asked));
            return transfer
                .run(async |span| registry.open(digest, span).await)
                .await;
        }
        let Some(url) = download_url(&self.resolved.reference) else {
            let transfer = expecting(Some(asked.unwrap_or(DiskFormat::Raw)));
            return self.disk_file(layout::RAW_IMAGE, &transfer).await;
        };

        let transfer = expecting(asked.or(format_at(&self.resolved.reference)));
        // A mirror cannot point a signed table at its copy. With the digest known, that copy is as
        // good as the original.
        if digest.is_some() && !self.pipeline.source.is_at(&url) {
            match self.disk_file(layout::RAW_IMAGE, &transfer).await {
                Ok(Some(digest)) => return Ok(Some(digest)),
                // The copy had the right digest, so the original would be refused too.
                Err(failure) if is_from_measuring(&failure) => return Err(failure),
                Ok(None) | Err(_) => {}
            }
        }
        let source = self.pipeline.source;
        transfer
            .run(async |span| source.open_url(url.clone(), span).await)
            .await
    }

    /// What the disk must boot to. One that is known not to be measurable is refused here, before it
    /// is downloaded.
    pub fn expected_boot(&self) -> Result<ExpectedBoot, Failure> {
        let stated = self.resolved.disk.as_ref().and_then(stated_format);
        if stated.or(self.request.target.disk_format) == Some(DiskFormat::Qcow2) {
            return Err(Reason::UnmeasurableDisk.because(format!(
                "the disk of {} is qcow2, and only a raw one can be measured. Ask for that with --disk-format raw",
                self.resolved.title()
            )));
        }
        ExpectedBoot::of(self.resolved, self.platform())
    }

    /// Whether a signature covers the digest that the disk is held to.
    pub fn disk_is_signed(&self) -> bool {
        let Resolved {
            trust,
            reference,
            disk,
            ..
        } = self.resolved;
        if trust.reference_signed && OciUrl::is_meant(reference) {
            return true;
        }
        // A disk that has a digest and no size was not found in a registry, but named by the
        // measurements.
        trust.signer.is_some() && disk.as_ref().is_some_and(|disk| disk.size.is_none())
    }

    /// With the architecture that was picked.
    fn platform(&self) -> Platform {
        self.resolved
            .target
            .platform()
            .unwrap_or(self.request.target.platform)
    }

    async fn disk_file(
        &self,
        file: &str,
        transfer: &Transfer<'_>,
    ) -> Result<Option<Digest>, Failure> {
        let Some(name) = self.resolved.name() else {
            return Ok(None);
        };
        let paths = layout::disk_files(&name, self.platform(), file);
        self.first_present(&paths, transfer).await
    }

    async fn first_present(
        &self,
        paths: &[String],
        transfer: &Transfer<'_>,
    ) -> Result<Option<Digest>, Failure> {
        let source = self.pipeline.source;
        first_present(paths, async |path| {
            transfer
                .run(async |span| source.open(path, span).await)
                .await
        })
        .await
    }
}

fn stated_format(disk: &Disk) -> Option<DiskFormat> {
    disk.format.as_ref()?.parse().ok()
}

fn is_from_measuring(failure: &Failure) -> bool {
    matches!(
        failure.reason,
        Reason::MeasurementMismatch | Reason::UnmeasurableDisk | Reason::TargetMismatch
    )
}
