//! Attaches signed measurements to a disk in a registry.

use std::pin::pin;

use futures::StreamExt;

use super::directory::SignedDocument;
use super::signing::Signing;
use crate::api::{Failure, Reason};
use crate::image::measurements::Measurements;
use crate::resolve::attachments::attachments;
use crate::resolve::disk::FoundDisk;
use crate::source::registry::Registry;

const TITLE: &str = "measurements.json";

/// Whether the measurements still need attaching. Other ones for the same image and platform are
/// refused.
pub async fn is_needed(
    registry: &Registry<'_>,
    disk: &FoundDisk,
    new: &Measurements,
    signing: &Signing,
) -> Result<bool, Failure> {
    if !new
        .entries
        .values()
        .any(|entry| entry.disk_digest.as_ref() == Some(&disk.digest))
    {
        return Err(Reason::DigestMismatch.because(format!(
            "no entry of the measurements is for the disk {}; a lookup table must name it by the \
             same URL, and a diskDigest must be its own",
            disk.digest
        )));
    }

    let mut needed = true;
    let mut attached = pin!(attachments(registry, &disk.manifest).await?);
    while let Some(attachment) = attached.next().await {
        let located = match attachment {
            Ok(located) => located,
            Err(failure) if failure.reason.is_passing() => return Err(failure),
            Err(_) => continue,
        };
        let old = match Measurements::parse(&located.document) {
            Ok(old) if old.name == new.name => old,
            _ => continue,
        };
        if disagree_on(disk, &old, new) {
            return Err(Reason::AlreadyPublished.because(format!(
                "{} has other measurements for {} attached",
                disk.url, new.name
            )));
        }
        if old == *new && signing.adds_nothing_to(&SignedDocument::from(&located)) {
            needed = false;
        }
    }
    Ok(needed)
}

fn disagree_on(disk: &FoundDisk, old: &Measurements, new: &Measurements) -> bool {
    old.entries.iter().any(|(platform, old)| {
        let is_for_the_disk = old.disk_digest.as_ref() == Some(&disk.digest);
        is_for_the_disk && new.entries.get(platform).is_some_and(|new| new != old)
    })
}

pub async fn attach(
    registry: &Registry<'_>,
    disk: &FoundDisk,
    measurements: SignedDocument,
) -> Result<(), Failure> {
    let mut files = vec![(TITLE.into(), measurements.document)];
    for (suffix, file) in measurements.signatures {
        files.push((format!("{TITLE}{suffix}"), file));
    }
    registry.attach(&disk.manifest, &files).await
}
