//! Attaches signed measurements to a disk in a registry.

use super::directory::SignatureFile;
use super::release::Signing;
use crate::api::{Failure, Reason};
use crate::image::measurements::Measurements;
use crate::resolve::attached::attachments;
use crate::resolve::disk::FoundDisk;
use crate::source::registry::Registry;

const TITLE: &str = "measurements.json";

/// Whether the measurements still need attaching. Other ones for the same image and platform are refused.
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
        return Err(
            Reason::DigestMismatch.because(format!("no entry of the measurements is for the disk {}; a lookup table must name it by the same URL, and a diskDigest must be its own", disk.digest))
        );
    }
    let mut needed = true;
    for attachment in attachments(registry, disk).await? {
        let located = match attachment {
            Ok(located) => located,
            Err(failure) if failure.reason.is_passing() => return Err(failure),
            Err(_) => continue,
        };
        let Some(old) = Measurements::parse(&located.document)
            .ok()
            .filter(|old| old.name == new.name)
        else {
            continue;
        };
        let for_this_disk = old
            .entries
            .iter()
            .filter(|(_, entry)| entry.disk_digest.as_ref() == Some(&disk.digest));
        if for_this_disk
            .into_iter()
            .any(|(platform, entry)| new.entries.get(platform).is_some_and(|new| new != entry))
        {
            return Err(Reason::AlreadyPublished.because(format!(
                "{} has other measurements for {} attached",
                disk.url, new.name
            )));
        }
        needed &= !(old == *new
            && signing.is_among(
                &located.document,
                located.signatures.iter().map(|(_, file)| file.as_ref()),
            ));
    }
    Ok(needed)
}

pub async fn attach(
    registry: &Registry<'_>,
    disk: &FoundDisk,
    document: Vec<u8>,
    signatures: Vec<SignatureFile>,
) -> Result<(), Failure> {
    let signatures = signatures
        .into_iter()
        .map(|(suffix, file)| (format!("{TITLE}{suffix}"), file));
    registry
        .attach(
            &disk.manifest,
            &std::iter::once((TITLE.into(), document))
                .chain(signatures)
                .collect::<Vec<_>>(),
        )
        .await
}
