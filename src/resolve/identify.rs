//! Finds out which image a machine boots, by looking its reference up in the lookup tables.

use std::sync::Arc;

use futures::{StreamExt, stream};

use super::request::{LocalTable, Request, Wanted};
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
        has_its_reference
            && !self.has_another_disk(resolved.disk.as_ref().map(|disk| disk.digest.as_str()))
    }

    pub fn has_another_disk(&self, digest: Option<&str>) -> bool {
        match (&self.checksum, digest) {
            (Some(checksum), Some(digest)) => digest.strip_prefix("sha256:") != Some(checksum),
            _ => false,
        }
    }

    pub fn has_reference(&self, csp: Csp, other: &str) -> bool {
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
    /// No table lists it, apart from one that cannot be read.
    Unreadable(Failure),
    Unlisted,
}

impl Identity {
    /// The one that says more, or else the first.
    fn or(self, other: Self) -> Self {
        let weight = |identity: &Self| match identity {
            Self::Unlisted => 0,
            Self::Unreadable(_) => 1,
            Self::Refused(..) => 2,
            Self::Verified(_) => 3,
        };
        if weight(&other) > weight(&self) {
            other
        } else {
            self
        }
    }
}

impl Pipeline<'_> {
    /// Fails if the repository cannot be asked, so that no outage makes an image look foreign.
    pub async fn identify(self, search: &Search) -> Result<Identity, Failure> {
        let local = search.request.table.as_ref();
        let in_local_table = local
            .and_then(|table| LookupTable::parse(&table.document).ok())
            .map(|table| (table.name, local));
        let mut best = Identity::Unlisted;
        for (name, table) in in_local_table
            .into_iter()
            .chain(search.likely.clone().map(|name| (name, None)))
        {
            best = best.or(self.hold_against(name, table, search).await?);
            if matches!(best, Identity::Verified(_)) {
                return Ok(best);
            }
        }

        let candidates = self.candidates(&search.request).await?;
        let mut outcomes = stream::iter(candidates)
            .map(|name| self.hold_against(name, None, search))
            .buffered(TABLES_AT_ONCE);
        while !matches!(best, Identity::Verified(_))
            && let Some(outcome) = outcomes.next().await
        {
            best = best.or(outcome?);
        }
        Ok(best)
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
    async fn hold_against(
        self,
        name: ImageName,
        local: Option<&LocalTable>,
        search: &Search,
    ) -> Result<Identity, Failure> {
        let located = self.table(&name, local, false).await;
        let table = match located.and_then(|located| Ok(LookupTable::parse(&located.document)?)) {
            Ok(table) => table,
            Err(failure) if leaves_it_open(&failure) => return Err(failure),
            Err(failure) if failure.reason == Reason::ImageNotFound => {
                return Ok(Identity::Unlisted);
            }
            Err(failure) => {
                return Ok(Identity::Unreadable(
                    failure.within(format!("the lookup table of {name}")),
                ));
            }
        };
        let mut entries = table.entries.iter();
        let Some(entry) =
            entries.find(|entry| lists(&name, entry, &search.request.target, &search.image))
        else {
            return Ok(Identity::Unlisted);
        };

        let mut request = search.request.clone();
        request.table = local.cloned();
        // A pool may have machines of another architecture than its NodeImage.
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
