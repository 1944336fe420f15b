//! Finds out which image a machine boots, by looking its reference up in the lookup tables.

use std::sync::Arc;

use futures::{StreamExt, stream};

use super::request::{Request, Wanted};
use super::{Pipeline, Resolution};
use crate::api::{Failure, Reason, Resolved};
use crate::image::marketplace;
use crate::image::name::{ImageName, Stream};
use crate::image::reference::{canonical, same_image};
use crate::image::table::{Entry, LookupTable};
use crate::image::target::{Csp, Target};
use crate::image::versions::Range;

/// Of each stream, from the newest down. A reference that is in no table costs a request for each.
const MOST_SEARCHED: usize = 1000;
const TABLES_AT_ONCE: usize = 16;

/// An image as a provisioner names it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BootImage {
    pub reference: Arc<str>,
    /// What the provisioner holds the disk against, if it downloads one. A SHA-256 is in bare hex.
    pub checksum: Option<Arc<str>>,
    /// False if the reference only describes how an image is looked for.
    pub is_pinned: bool,
}

impl BootImage {
    pub fn pinned(reference: &str) -> Self {
        Self {
            reference: reference.into(),
            checksum: None,
            is_pinned: true,
        }
    }

    pub fn unpinned(description: &str) -> Self {
        Self {
            is_pinned: false,
            ..Self::pinned(description)
        }
    }

    pub fn is(&self, resolved: &Resolved) -> bool {
        let has_its_reference = resolved
            .target
            .platform()
            .is_some_and(|platform| self.has_reference(platform.csp, &resolved.reference));
        let has_another_disk = match (&self.checksum, &resolved.disk) {
            (Some(checksum), Some(disk)) => disk.digest.strip_prefix("sha256:") != Some(checksum),
            _ => false,
        };
        has_its_reference && !has_another_disk
    }

    fn has_reference(&self, csp: Csp, other: &str) -> bool {
        self.is_pinned
            && match csp {
                Csp::Azure => same_image(csp, &self.reference, other),
                Csp::Gcp => canonical(csp, &self.reference) == canonical(csp, other),
                _ => *self.reference == *other,
            }
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Search {
    pub image: BootImage,
    /// The request of the NodeImage that the machine should run, for any version.
    pub request: Request,
    /// The image that it was last found to be, which is tried first. The lists may have lost it.
    pub likely: Option<ImageName>,
}

/// What a search has found.
#[derive(Debug, Clone)]
pub enum Identity {
    Verified(Box<Resolution>),
    /// This image's table lists the reference, and the image does not resolve.
    Refused(ImageName, Failure),
    Unlisted,
}

impl Pipeline<'_> {
    /// Fails if the repository cannot be asked, so that no outage makes an image look foreign.
    pub async fn identify(self, search: &Search) -> Result<Identity, Failure> {
        let mut refusal = Identity::Unlisted;
        if let Some(likely) = &search.likely {
            match self.hold_against(likely.clone(), search).await? {
                verified @ Identity::Verified(_) => return Ok(verified),
                other => refusal = other,
            }
        }

        let candidates = self.candidates(&search.request).await?;
        let mut outcomes = stream::iter(candidates)
            .map(|name| self.hold_against(name, search))
            .buffered(TABLES_AT_ONCE);
        while let Some(outcome) = outcomes.next().await {
            match outcome? {
                verified @ Identity::Verified(_) => return Ok(verified),
                other if matches!(refusal, Identity::Unlisted) => refusal = other,
                _ => {}
            }
        }
        Ok(refusal)
    }

    /// The images of the request's stream, the stable releases, and those that are revoked.
    async fn candidates(self, request: &Request) -> Result<Vec<ImageName>, Failure> {
        let mut streams = vec![Stream::new(None, None)?];
        if let Wanted::Track { stream, .. } = &request.wanted
            && !streams.contains(stream)
        {
            streams.insert(0, stream.clone());
        }
        let mut names = Vec::new();
        for stream in streams {
            let versions = match self
                .newest_versions(&stream, &Range::any(), |listed| {
                    listed.len() >= MOST_SEARCHED
                })
                .await
            {
                Err(failure) if failure.reason == Reason::ImageNotFound => continue,
                outcome => outcome?,
            };
            names.extend(
                versions
                    .into_iter()
                    .rev()
                    .take(MOST_SEARCHED)
                    .map(|version| stream.image(version)),
            );
        }
        names.extend_from_slice(self.repository.policy.revocations.names());
        Ok(names)
    }

    /// The table is first read unverified, only to see whether the image is worth resolving.
    async fn hold_against(self, name: ImageName, search: &Search) -> Result<Identity, Failure> {
        let table = match self.table(&name, None, false).await {
            Ok(located) => LookupTable::parse(&located.document).ok(),
            Err(failure) if leaves_it_open(&failure) => return Err(failure),
            Err(_) => None,
        };
        let mut entries = table.iter().flat_map(|table| &table.entries);
        let Some(entry) =
            entries.find(|entry| lists(&name, entry, &search.request.target, &search.image))
        else {
            return Ok(Identity::Unlisted);
        };

        // A pool may have machines of another architecture than its NodeImage.
        let mut request = search.request.clone();
        if let Some(architecture) = entry.platform.architecture {
            request.target.architecture = Ok(architecture);
        }
        match Box::pin(self.named(&name, &request)).await {
            Ok(resolution) if search.image.is(&resolution.resolved) => {
                Ok(Identity::Verified(resolution.into()))
            }
            Ok(_) => Ok(Identity::Refused(
                name,
                Reason::DigestMismatch
                    .because("the machine's checksum or reference is not the signed one"),
            )),
            Err(failure) if leaves_it_open(&failure) => Err(failure),
            Err(failure) => Ok(Identity::Refused(name, failure)),
        }
    }
}

/// Whether a failure says nothing of the image that was asked for.
fn leaves_it_open(failure: &Failure) -> bool {
    failure.reason.is_transient()
        || matches!(
            failure.reason,
            Reason::Unauthorized | Reason::RequestRefused
        )
}

fn lists(name: &ImageName, entry: &Entry, target: &Target, image: &BootImage) -> bool {
    if entry.platform.with_architecture(None) != target.platform || entry.region != target.region {
        return false;
    }
    let csp = target.platform.csp;
    if target.marketplace {
        return marketplace::reference(name, csp, &entry.reference)
            .is_ok_and(|offer| image.has_reference(csp, &offer));
    }
    image.has_reference(csp, &entry.reference)
}
