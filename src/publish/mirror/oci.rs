//! Copies a disk and all that is attached to it into another registry. No digest changes.

use std::collections::HashMap;

use super::judged_disks::{JudgedDisks, check_has_disks};
use super::tree::Tree;
use super::verified::warn_if_revoked;
use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::format::limits;
use crate::oci::manifest::Descriptor;
use crate::oci::tag;
use crate::oci::url::OciUrl;
use crate::publish::provenance::Trusted;
use crate::publish::staging_folder::StagingFolder;
use crate::resolve::Pipeline;
use crate::source::http::Body;
use crate::source::registry::{Registry, Tagging};
use crate::source::transfer::{Content, Transfer};

/// What shows that a URL holds the right disk.
pub enum Evidence<'a> {
    /// The URL is the image, so its attached measurements must verify.
    Attachments,
    /// A lookup table names the URL. These are the digests that its measurements give, if any.
    Table(Vec<&'a Digest>),
}

#[derive(Clone, Copy)]
pub struct DiskMirror<'a> {
    pub trusted: Trusted<'a>,
    /// Lets a tag such as `stable` move on to a newer image.
    pub refresh: bool,
    pub progress: &'a dyn Fn(u64, Option<u64>),
    pub warn: &'a dyn Fn(&str),
}

/// A copy that has passed every check.
pub struct DiskCopy<'a> {
    mirror: DiskMirror<'a>,
    from: Registry<'a>,
    to: Registry<'a>,
    tree: Tree,
    destination: OciUrl,
    /// What the destination's tag held at the time of the checks.
    held: Option<Digest>,
}

impl<'a> DiskMirror<'a> {
    /// Reads from both registries, and writes to neither.
    pub async fn plan(
        self,
        source: &OciUrl,
        destination: &OciUrl,
        evidence: &Evidence<'_>,
    ) -> Result<DiskCopy<'a>, Failure> {
        let Pipeline {
            source: connections,
            rules,
            ..
        } = self.trusted.pipeline;
        let from = Registry::for_a_publisher(connections, source, rules)?;
        let tree = Tree::read(&from, self.warn).await?;
        let offered = match evidence {
            Evidence::Attachments => {
                check_has_disks(&tree, &[])?;
                let judged = JudgedDisks::read(&from, source, &tree, self.trusted).await?;
                judged.check_one_is_usable(self.trusted)?;
                for name in judged.names() {
                    warn_if_revoked(&self.trusted.pipeline.repository.policy, name, self.warn);
                }
                Some(judged)
            }
            Evidence::Table(digests) => {
                check_has_disks(&tree, digests)?;
                None
            }
        };

        let to = Registry::for_a_copy(connections, destination, rules)?;
        for manifest in tree.manifests() {
            if !tree.referrers_of(manifest).is_empty() {
                to.check_can_list_referrers(&manifest.digest).await?;
            }
        }
        let held = to.held().await?;
        if held
            .as_ref()
            .is_some_and(|held| *held != tree.root().digest)
        {
            self.check_may_move(&to, destination, offered.as_ref())
                .await?;
        }
        Ok(DiskCopy {
            mirror: self,
            from,
            to,
            tree,
            destination: destination.clone(),
            held,
        })
    }

    /// The destination's tag holds something else than the source's. `offered` is absent for the
    /// disk of a lookup table.
    async fn check_may_move(
        self,
        to: &Registry<'_>,
        destination: &OciUrl,
        offered: Option<&JudgedDisks>,
    ) -> Result<(), Failure> {
        let offered = match offered {
            Some(offered) if !tag::is_a_version(&destination.selector()) => offered,
            _ => {
                return Err(taken(
                    destination,
                    "and a tag that stands for one version never moves",
                ));
            }
        };
        if !self.refresh {
            return Err(taken(destination, "which --refresh would replace"));
        }
        let tree = Tree::read(to, self.warn).await?;
        let held = JudgedDisks::read(to, destination, &tree, self.trusted).await?;
        offered
            .check_may_replace(&held)
            .map_err(|regression| taken(destination, &regression.to_string()))
    }
}

fn taken(destination: &OciUrl, why: &str) -> Failure {
    Reason::AlreadyPublished.because(format!("{destination} holds another manifest, {why}"))
}

impl DiskCopy<'_> {
    /// Returns whether the destination lacked anything. The tag comes last, so that whoever follows
    /// it finds the disk with its measurements.
    pub async fn apply(&self) -> Result<bool, Failure> {
        // The blob that a killed run was sending may have arrived all the same.
        StagingFolder::clear_leftovers();
        let mut receipts = HashMap::new();
        for manifest in self.tree.manifests() {
            if self.to.has_manifest(&manifest.digest).await? {
                continue;
            }
            for blob in manifest.content.blobs() {
                self.copy_blob(blob).await?;
            }
            let receipt = self.to.push_manifest(manifest).await?;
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

        let has_tagged = self.set_tag().await?;
        Ok(has_written || has_tagged)
    }

    /// Returns whether it had to be set.
    async fn set_tag(&self) -> Result<bool, Failure> {
        let tagging = match &self.destination.digest {
            None => {
                self.to
                    .set_tag(self.tree.root(), self.held.as_ref())
                    .await?
            }
            // The source has not said what its own tag holds.
            Some(_) => self.to.hold(self.tree.root()).await?,
        };
        match tagging {
            Tagging::Set => Ok(true),
            Tagging::WasSet => Ok(false),
            Tagging::Taken => Err(taken(
                &self.destination,
                "which came there during the copy. Sources that share a repository and a tag need places of their own",
            )),
        }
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

        let folder = StagingFolder::new()?;
        let path = folder.path().join("blob");
        let transfer = Transfer {
            output: &path,
            create_folders: false,
            digest: Some(&digest),
            size: Some(blob.size),
            content: Content::Blob,
            inspect: None,
            retry: self.mirror.trusted.pipeline.source.retry(),
            progress: self.mirror.progress,
        };
        let open = async |span| self.from.open(&digest, span).await;
        if transfer.run(open).await?.is_none() {
            return Err(Reason::ImageNotFound.because(format!("the source has no blob {digest}")));
        }
        let file = Body::of_file(path.clone()).map_err(|error| Failure::file(&path, error))?;
        self.to.push_blob(&digest, file).await
    }
}
