//! Copies a disk and all that is attached to it into another registry. No digest changes.

use std::collections::HashMap;
use std::pin::pin;

use futures::StreamExt;
use semver::Version;

use super::tree::Tree;
use crate::api::{Failure, Reason};
use crate::image::digest::Digest;
use crate::image::manifest::{Descriptor, StoredManifest};
use crate::image::oci::OciUrl;
use crate::image::{limits, tag};
use crate::resolve::Pipeline;
use crate::resolve::attachments::attachments;
use crate::resolve::locate::Located;
use crate::source::http::Body;
use crate::source::registry::Registry;
use crate::source::transfer::{Content, Transfer};
use crate::trust::policy::Demand;

/// What shows that a URL holds the right disk.
pub enum Evidence<'a> {
    /// The URL is the image, so its attached measurements must verify.
    Attachments,
    /// A lookup table names the URL. These are the digests that its measurements give, if any.
    Table(Vec<&'a Digest>),
}

#[derive(Clone, Copy)]
pub struct DiskMirror<'a> {
    pub pipeline: Pipeline<'a>,
    pub demand: Demand,
    /// Lets a tag such as `stable` move on to a newer image.
    pub refresh: bool,
    pub progress: &'a dyn Fn(u64, Option<u64>),
    pub warn: &'a dyn Fn(&str),
}

/// A copy that has passed every check.
pub struct DiskCopy<'a> {
    from: Registry<'a>,
    to: Registry<'a>,
    tree: Tree,
    /// The tag that is still to be set or moved.
    tag: Option<String>,
    progress: &'a dyn Fn(u64, Option<u64>),
}

impl<'a> DiskMirror<'a> {
    /// Reads from both registries, and writes to neither.
    pub async fn plan(
        self,
        source: &OciUrl,
        destination: &OciUrl,
        evidence: &Evidence<'_>,
    ) -> Result<DiskCopy<'a>, Failure> {
        let from = self.registry(source)?;
        let tree = Tree::read(&from, self.warn).await?;
        let version = match evidence {
            Evidence::Attachments => self.verify(&from, source, &tree).await?,
            Evidence::Table(digests) => {
                check_has_disks(&tree, digests)?;
                None
            }
        };

        // With a digest, the source has not said what its tag holds, so no tag is set.
        let tag = match source.digest {
            Some(_) => None,
            None => Some(source.selector()),
        };
        let to = self.registry(destination)?;
        for manifest in tree.manifests() {
            if !tree.referrers_of(manifest).is_empty() {
                to.check_can_list_referrers(&manifest.digest).await?;
            }
        }
        let tag = match to.manifest(None).await {
            Ok(held) if held.digest == tree.root().digest => None,
            Ok(_) => {
                self.check_may_move(&to, destination, evidence, version)
                    .await?;
                tag
            }
            Err(failure) if failure.reason == Reason::ImageNotFound => tag,
            Err(failure) => return Err(failure),
        };
        Ok(DiskCopy {
            from,
            to,
            tree,
            tag,
            progress: self.progress,
        })
    }

    fn registry(self, url: &OciUrl) -> Result<Registry<'a>, Failure> {
        let Pipeline {
            source,
            rules,
            freshness,
            ..
        } = self.pipeline;
        Registry::new(source, url, rules, None, freshness)
    }

    /// At least one disk must verify, unless the intent needs no signature. Returns the newest
    /// version among those that do.
    async fn verify(
        self,
        registry: &Registry<'_>,
        url: &OciUrl,
        tree: &Tree,
    ) -> Result<Option<Version>, Failure> {
        check_has_disks(tree, &[])?;
        let mut newest = None;
        let mut refusal = None;
        for (manifest, layer) in disks(tree) {
            let mut attached = pin!(attachments(registry, &manifest.digest).await?);
            while let Some(attachment) = attached.next().await {
                let outcome = match attachment {
                    Ok(located) => self.verify_attachment(&located, url, layer).await,
                    Err(failure) => Err(failure),
                };
                match outcome {
                    Ok(version) => newest = newest.max(Some(version)),
                    Err(failure) if failure.reason.is_passing() => return Err(failure),
                    Err(failure) => refusal = Some(failure),
                }
            }
        }
        if newest.is_some() {
            return Ok(newest);
        }
        if let Some(refusal) = refusal {
            return Err(refusal);
        }
        let unsigned = self.pipeline.repository.policy.judge(self.demand, None);
        unsigned.map_err(|failure| failure.within("no measurements are attached"))?;
        Ok(None)
    }

    /// Returns the signed version.
    async fn verify_attachment(
        self,
        located: &Located,
        url: &OciUrl,
        layer: &Descriptor,
    ) -> Result<Version, Failure> {
        let verified = self
            .pipeline
            .verify_measurements(located, None, self.demand)
            .await?;
        let document = verified.document();
        tag::check(url, &document.name)?;
        let disk = layer.digest()?;
        let mut entries = document.entries.values();
        if !entries.any(|entry| entry.disk_digest.as_ref() == Some(&disk)) {
            return Err(Reason::DigestMismatch.because(format!(
                "the attached measurements are not for the disk {disk}"
            )));
        }
        Ok(document.name.version.clone())
    }

    /// The destination's tag holds something else than the source's.
    async fn check_may_move(
        self,
        to: &Registry<'_>,
        destination: &OciUrl,
        evidence: &Evidence<'_>,
        offered: Option<Version>,
    ) -> Result<(), Failure> {
        let refusal = |why: &str| {
            Reason::AlreadyPublished.because(format!("{destination} holds another manifest, {why}"))
        };
        if matches!(evidence, Evidence::Table(_)) || tag::is_a_version(&destination.selector()) {
            return Err(refusal("and a tag that stands for one version never moves"));
        }
        if !self.refresh {
            return Err(refusal("which --refresh would replace"));
        }
        let held = Tree::read(to, self.warn).await?;
        match self.verify(to, destination, &held).await {
            Ok(Some(held)) if Some(&held) > offered.as_ref() => {
                Err(refusal(&format!("of v{held}, and a tag never moves back")))
            }
            Err(failure) if failure.reason.is_passing() => Err(failure),
            _ => Ok(()),
        }
    }
}

/// Each manifest that may be a disk, with its layer. An index may say that of what looks like a
/// container.
fn disks(tree: &Tree) -> Vec<(&StoredManifest, &Descriptor)> {
    let mut listed_formats = HashMap::new();
    for entry in tree
        .listed()
        .iter()
        .flat_map(|index| &index.content.manifests)
    {
        if let (Ok(digest), Some(format)) = (entry.digest(), entry.listed_format()) {
            listed_formats.insert(digest, format);
        }
    }
    let mut disks = Vec::new();
    for manifest in tree.listed() {
        if let Ok((layer, _)) = manifest
            .content
            .disk(listed_formats.get(&manifest.digest).copied())
        {
            disks.push((manifest, layer));
        }
    }
    disks
}

/// There must be a disk, and one for each of these digests.
fn check_has_disks(tree: &Tree, digests: &[&Digest]) -> Result<(), Failure> {
    let disks = disks(tree);
    if disks.is_empty() {
        return Err(Reason::TargetNotListed.because("it holds no usable disk"));
    }
    for &signed in digests {
        if !disks
            .iter()
            .any(|(_, layer)| layer.digest().as_ref() == Ok(signed))
        {
            return Err(Reason::DigestMismatch.because(format!(
                "it lacks the disk {signed}, which the measurements are for"
            )));
        }
    }
    Ok(())
}

impl DiskCopy<'_> {
    /// Returns whether the destination lacked anything. The tag comes last, so that whoever follows
    /// it finds the disk with its measurements.
    pub async fn carry_out(&self) -> Result<bool, Failure> {
        let mut receipts = HashMap::new();
        for manifest in self.tree.manifests() {
            if self.to.has_manifest(&manifest.digest).await? {
                continue;
            }
            for blob in manifest.content.blobs() {
                self.copy_blob(blob).await?;
            }
            let receipt = self
                .to
                .push_manifest(&manifest.digest.to_string(), manifest)
                .await?;
            receipts.insert(&manifest.digest, receipt);
        }
        let mut has_written = !receipts.is_empty();

        for subject in self.tree.manifests() {
            let mut unlisted = self.tree.referrers_of(subject);
            unlisted.retain(|referrer| {
                let receipt = receipts.get(&referrer.digest);
                !receipt.is_some_and(|receipt| receipt.is_listed_under(&subject.digest))
            });
            if !unlisted.is_empty() && self.to.list_referrers(&subject.digest, unlisted).await? {
                has_written = true;
            }
        }

        if let Some(tag) = &self.tag {
            self.to.push_manifest(tag, self.tree.root()).await?;
            has_written = true;
        }
        Ok(has_written)
    }

    /// A large one rests in a temporary file, so that its digest is checked before any of it is
    /// sent.
    async fn copy_blob(&self, blob: &Descriptor) -> Result<(), Failure> {
        let digest = blob.digest()?;
        if self.to.has_blob(&digest).await? {
            return Ok(());
        }
        if blob.size <= limits::SIGNATURE_BYTES as u64 {
            let bytes = self.from.blob(&digest, limits::SIGNATURE_BYTES).await?;
            return self.to.push_blob(&digest, bytes.into()).await;
        }

        let folder =
            tempfile::tempdir().map_err(|error| Failure::file(&std::env::temp_dir(), error))?;
        let path = folder.path().join("blob");
        let transfer = Transfer {
            output: &path,
            create_folders: false,
            digest: Some(&digest),
            size: Some(blob.size),
            content: Content::Blob,
            progress: self.progress,
        };
        let open = async |offset| self.from.open(&digest, offset).await;
        if transfer.run(open).await?.is_none() {
            return Err(Reason::ImageNotFound.because(format!("the source has no blob {digest}")));
        }
        let file = Body::of_file(path.clone()).map_err(|error| Failure::file(&path, error))?;
        self.to.push_blob(&digest, file).await
    }
}
