//! Reads the measurements that are attached to a disk in a registry. Nothing here verifies them.

use futures::future::{ready, try_join, try_join_all};
use futures::{Stream, StreamExt};

use super::locate::Located;
use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::format::limits;
use crate::image::layout::SIGNATURE_SUFFIXES;
use crate::oci::manifest::{
    Descriptor, EMPTY_TYPE, MEASUREMENTS_TYPE, Manifest, UNKNOWN_CONFIG_TYPE,
};
use crate::source::registry::Registry;

/// Anyone who may push can attach, so the bound is far above what a publisher needs.
const MOST_ATTACHMENTS: usize = 256;
/// Each may take a few MiB, so they are not all held at once.
const AT_ONCE: usize = 8;
const MOST_SIGNATURES: usize = 4;

/// Each attachment of the manifest `disk`, or why it cannot be read.
pub async fn attachments<'a>(
    registry: &'a Registry<'a>,
    disk: &Digest,
) -> Result<impl Stream<Item = Result<Located, Failure>> + use<'a>, Failure> {
    let mut entries = registry.referrers(disk).await?;
    entries.retain(may_be_measurements);
    if entries.len() > MOST_ATTACHMENTS {
        return Err(Reason::LimitExceeded.because(format!(
            "more than {MOST_ATTACHMENTS} measurements are attached"
        )));
    }
    let reads =
        futures::stream::iter(entries).map(move |entry| read_if_measurements(registry, entry));
    Ok(reads
        .buffered(AT_ONCE)
        .filter_map(|read| ready(read.transpose())))
}

/// Some lists name no type, and some registries put that of the config there. The manifest then
/// decides.
fn may_be_measurements(entry: &Descriptor) -> bool {
    matches!(
        entry.artifact_type.as_deref(),
        None | Some("" | MEASUREMENTS_TYPE | EMPTY_TYPE | UNKNOWN_CONFIG_TYPE)
    )
}

async fn read_if_measurements(
    registry: &Registry<'_>,
    entry: Descriptor,
) -> Result<Option<Located>, Failure> {
    let is_listed_as_ours = entry.artifact_type.as_deref() == Some(MEASUREMENTS_TYPE);
    let manifest = match registry.read_manifest(Some(&entry.digest()?)).await {
        Ok((_, manifest)) => manifest,
        Err(failure) if is_listed_as_ours || failure.reason.is_transient() => return Err(failure),
        Err(_) => return Ok(None),
    };
    if !is_listed_as_ours && manifest.artifact_type() != Some(MEASUREMENTS_TYPE) {
        return Ok(None);
    }
    read_files(registry, &manifest).await.map(Some)
}

/// The document and the signatures that the manifest of an attachment holds.
async fn read_files(registry: &Registry<'_>, manifest: &Manifest) -> Result<Located, Failure> {
    let is_signature = |layer: &&Descriptor| {
        SIGNATURE_SUFFIXES
            .iter()
            .any(|suffix| layer.title().ends_with(suffix))
    };
    let (signatures, documents): (Vec<_>, Vec<_>) = manifest.layers.iter().partition(is_signature);
    if documents.len() != 1 || signatures.len() > MOST_SIGNATURES {
        let message = "an attachment must hold one document, and its .sig or .sigstore.json";
        return Err(Reason::MalformedDocument.because(message));
    }

    let blob = async |layer: &Descriptor, limit| registry.blob(&layer.digest()?, limit).await;
    let signatures = try_join_all(
        signatures
            .into_iter()
            .map(|layer| blob(layer, limits::SIGNATURE_BYTES)),
    );
    let (document, signatures) =
        try_join(blob(documents[0], limits::DOCUMENT_BYTES), signatures).await?;
    Ok(Located::new(
        "the attached measurements",
        document,
        signatures,
    ))
}
