//! What the attached measurements say of each disk of an OCI URL, for any target.

use std::collections::{BTreeSet, HashMap};
use std::pin::pin;

use futures::StreamExt;
use semver::Version;

use super::tree::Tree;
use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::image::name::ImageName;
use crate::oci::manifest::{Descriptor, StoredManifest};
use crate::oci::tag;
use crate::oci::url::OciUrl;
use crate::publish::provenance::Trusted;
use crate::resolve::attachments::attachments;
use crate::resolve::locate::Located;
use crate::source::registry::Registry;

/// What an attachment that meets the intent says. The greater is the one that readers take.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Accepted {
    is_signed: bool,
    version: Version,
    name: ImageName,
}

enum Judgement {
    NothingAttached,
    Refused(Failure),
    Accepted(Accepted),
}

/// By the digest of each disk's manifest.
pub struct JudgedDisks(Vec<(Digest, Judgement)>);

/// Why a tag must stay as it is.
#[derive(Debug, thiserror::Error)]
pub enum Regression {
    #[error("whose version is not known, since it does not verify; name its signer too")]
    HeldIsUnverified,
    #[error(
        "of v{held}, and a tag never moves back. The source's disk {disk} is older or not as well signed"
    )]
    Lesser { held: Version, disk: Digest },
}

impl JudgedDisks {
    pub async fn read(
        registry: &Registry<'_>,
        url: &OciUrl,
        tree: &Tree,
        trusted: Trusted<'_>,
    ) -> Result<Self, Failure> {
        let mut judged = Vec::new();
        for (manifest, layer) in disks(tree) {
            let mut best = None;
            let mut refusal = None;
            let mut attached = pin!(attachments(registry, &manifest.digest).await?);
            while let Some(attachment) = attached.next().await {
                let outcome = match attachment {
                    Ok(located) => verify(&located, url, layer, trusted).await,
                    Err(failure) => Err(failure),
                };
                match outcome {
                    Ok(accepted) => best = best.max(Some(accepted)),
                    Err(failure) if failure.reason.is_transient() => return Err(failure),
                    Err(failure) => refusal = Some(failure),
                }
            }
            let judgement = match (best, refusal) {
                (Some(accepted), _) => Judgement::Accepted(accepted),
                (None, Some(failure)) => Judgement::Refused(failure),
                (None, None) => Judgement::NothingAttached,
            };
            judged.push((manifest.digest.clone(), judgement));
        }
        Ok(Self(judged))
    }

    /// One disk is enough, since each reader verifies its own. An intent with no keys also takes
    /// disks that have nothing attached.
    pub fn check_one_is_usable(&self, trusted: Trusted<'_>) -> Result<(), Failure> {
        if self.best().is_some() {
            return Ok(());
        }
        if let Some(refusal) = self.first_refusal() {
            return Err(refusal.clone());
        }
        let unsigned = trusted
            .pipeline
            .repository
            .policy
            .judge(trusted.required_intent, None);
        unsigned.map_err(|failure| failure.within("no measurements are attached"))?;
        Ok(())
    }

    /// An index says without a signature which disk is for whom. So each disk that is new must be
    /// as good as the best one that the tag holds.
    pub fn check_may_replace(&self, held: &Self) -> Result<(), Regression> {
        let Some(best) = held.best() else {
            return match held.first_refusal() {
                Some(_) => Err(Regression::HeldIsUnverified),
                None => Ok(()),
            };
        };
        for (disk, judgement) in &self.0 {
            let is_held = held.0.iter().any(|(held, _)| held == disk);
            let is_as_good = match judgement {
                Judgement::Accepted(new) => {
                    new.is_signed >= best.is_signed && new.version >= best.version
                }
                Judgement::NothingAttached | Judgement::Refused(_) => false,
            };
            if !is_held && !is_as_good {
                return Err(Regression::Lesser {
                    held: best.version.clone(),
                    disk: disk.clone(),
                });
            }
        }
        Ok(())
    }

    /// The images that the disks are signed as.
    pub fn names(&self) -> BTreeSet<&ImageName> {
        self.accepted().map(|accepted| &accepted.name).collect()
    }

    fn best(&self) -> Option<&Accepted> {
        self.accepted().max()
    }

    fn accepted(&self) -> impl Iterator<Item = &Accepted> {
        self.0.iter().filter_map(|(_, judgement)| match judgement {
            Judgement::Accepted(accepted) => Some(accepted),
            _ => None,
        })
    }

    fn first_refusal(&self) -> Option<&Failure> {
        self.0.iter().find_map(|(_, judgement)| match judgement {
            Judgement::Refused(failure) => Some(failure),
            _ => None,
        })
    }
}

async fn verify(
    located: &Located,
    url: &OciUrl,
    layer: &Descriptor,
    trusted: Trusted<'_>,
) -> Result<Accepted, Failure> {
    let verified = trusted
        .pipeline
        .verify_measurements(located, None, trusted.required_intent)
        .await?;
    let document = verified.document();
    tag::check(url, &document.name)?;
    let disk = layer.digest()?;
    if !document.names_disk(&disk) {
        return Err(Reason::DigestMismatch.because(format!(
            "the attached measurements are not for the disk {disk}"
        )));
    }
    Ok(Accepted {
        is_signed: verified.proof().is_some(),
        version: document.name.version.clone(),
        name: document.name.clone(),
    })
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
pub fn check_has_disks(tree: &Tree, digests: &[&Digest]) -> Result<(), Failure> {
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
