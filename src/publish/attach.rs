//! Attaches signed measurements to a disk in a registry.

use std::pin::pin;

use futures::StreamExt;
use serde_json::{Value, json};

use super::provenance::Trusted;
use super::signing::Signing;
use super::store::SignedDocument;
use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::image::measurements::Measurements;
use crate::image::name::ImageName;
use crate::oci::manifest::{EMPTY_TYPE, MANIFEST_TYPE, MEASUREMENTS_TYPE, StoredManifest, TITLE};
use crate::resolve::attachments::attachments;
use crate::resolve::disk::FoundDisk;
use crate::source::http::Body;
use crate::source::registry::{BYTES_TYPE, Registry};

const FILE_NAME: &str = "measurements.json";

/// Whether the measurements still need attaching. Other ones for the same image and platform are
/// refused.
pub async fn is_needed(
    registry: &Registry<'_>,
    disk: &FoundDisk,
    new: &Measurements,
    signing: &Signing,
) -> Result<bool, Failure> {
    if !new.names_disk(&disk.digest) {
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
            Err(failure) if failure.reason.is_transient() => return Err(failure),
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

/// Whoever may push could have moved the tag since the disk was first signed. So it is signed anew
/// only if an attachment that verifies says that it is this image's.
pub async fn check_was_signed_before(
    registry: &Registry<'_>,
    disk: &FoundDisk,
    name: &ImageName,
    trusted: Trusted<'_>,
) -> Result<(), Failure> {
    let mut attached = pin!(attachments(registry, &disk.manifest).await?);
    while let Some(attachment) = attached.next().await {
        let verified = match attachment {
            Ok(located) => trusted.verify_measurements(&located, name).await,
            Err(failure) => Err(failure),
        };
        match verified {
            Ok(old) if old.document().names_disk(&disk.digest) => return Ok(()),
            Err(failure) if failure.reason.is_transient() => return Err(failure),
            Ok(_) | Err(_) => {}
        }
    }
    Err(Reason::SignatureInvalid.because(format!(
        "the tag holds {}, and no attachment that verifies says that this is the disk of {name}. Name the old public \
         key with --key. If it is lost, supply the documents again, and name the disk by the digest from your build",
        disk.url
    )))
}

fn disagree_on(disk: &FoundDisk, old: &Measurements, new: &Measurements) -> bool {
    old.entries.iter().any(|(platform, old)| {
        let is_for_the_disk = old.disk_digest.as_ref() == Some(&disk.digest);
        is_for_the_disk && new.entries.get(platform).is_some_and(|new| new != old)
    })
}

/// Pushes the files as one artifact that refers to the disk. Readers see it only once it is whole.
pub async fn attach(
    registry: &Registry<'_>,
    disk: &FoundDisk,
    measurements: SignedDocument,
) -> Result<(), Failure> {
    let subject = registry.manifest(Some(&disk.manifest)).await?;
    let mut layers = vec![push_file(registry, FILE_NAME, measurements.document).await?];
    for (suffix, file) in measurements.signatures {
        layers.push(push_file(registry, &format!("{FILE_NAME}{suffix}"), file).await?);
    }
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": MANIFEST_TYPE,
        "artifactType": MEASUREMENTS_TYPE,
        "config": push_blob(registry, EMPTY_TYPE, b"{}".into()).await?,
        "layers": layers,
        "subject": subject.descriptor(),
    })
    .to_string();
    let manifest = StoredManifest::new(Digest::sha256(manifest.as_bytes()), manifest.into())?;

    let receipt = registry.push_manifest(&manifest).await?;
    if !receipt.is_listed_under(&subject.digest) {
        registry
            .list_referrers(&subject.digest, vec![&manifest])
            .await?;
    }
    Ok(())
}

/// Returns the layer that names it.
async fn push_file(registry: &Registry<'_>, name: &str, bytes: Vec<u8>) -> Result<Value, Failure> {
    let mut layer = push_blob(registry, BYTES_TYPE, bytes).await?;
    layer["annotations"] = json!({TITLE: name});
    Ok(layer)
}

/// Returns its descriptor.
async fn push_blob(
    registry: &Registry<'_>,
    media_type: &str,
    bytes: Vec<u8>,
) -> Result<Value, Failure> {
    let digest = Digest::sha256(&bytes);
    let descriptor = json!({"mediaType": media_type, "digest": digest, "size": bytes.len()});
    registry
        .push_blob(&digest, Body::Memory(bytes.into()))
        .await?;
    Ok(descriptor)
}
