//! Finds the one disk that an OCI URL means for a target.

use std::collections::VecDeque;

use futures::future::try_join_all;
use serde_json::json;

use super::Pipeline;
use super::request::Request;
use crate::api::{Disk, Failure, Reason};
use crate::format::digest::Digest;
use crate::format::limits;
use crate::format::text::{listed, quoted};
use crate::image::metadata::Properties;
use crate::image::target::{Architecture, DiskFormat, Target, UnknownArchitecture};
use crate::oci::manifest::{self, Manifest, Offer};
use crate::oci::url::OciUrl;
use crate::source::registry::Registry;

/// Depth alone is no bound: each index may list thousands of others.
const MOST_INDEXES: usize = 32;
const MOST_OFFERS: usize = 4096;
/// Of the entries that do not say what they are.
const MOST_MANIFESTS_READ: usize = 64;

pub struct FoundDisk {
    /// Pinned to `manifest`.
    pub url: OciUrl,
    pub manifest: Digest,
    /// Of the layer's bytes.
    pub digest: Digest,
    pub asked_by_digest: bool,
    pub metadata: Properties,
    size: u64,
    format: Option<DiskFormat>,
    compression: Option<&'static str>,
}

impl FoundDisk {
    pub fn status(&self) -> Disk {
        Disk {
            url: self.url.to_string(),
            digest: self.digest.to_string(),
            size: Some(self.size),
            format: self.format.map(|format| format.to_string()),
            compression: self.compression.map(Into::into),
        }
    }
}

impl<'a> Pipeline<'a> {
    pub fn registry(self, url: &OciUrl, request: &Request) -> Result<Registry<'a>, Failure> {
        let pull_secret = request.pull_secret.as_ref().ok().and_then(Option::as_ref);
        Registry::new(self.source, url, self.rules, pull_secret, self.freshness)
    }
}

/// What picks among a URL's disks.
pub struct Choice<'a> {
    pub architecture: &'a Result<Architecture, UnknownArchitecture>,
    pub disk_format: Option<DiskFormat>,
}

impl<'a> From<&'a Target> for Choice<'a> {
    fn from(target: &'a Target) -> Self {
        Self {
            architecture: &target.architecture,
            disk_format: target.disk_format,
        }
    }
}

pub async fn find_disk(
    registry: &Registry<'_>,
    url: &OciUrl,
    choice: Choice<'_>,
) -> Result<FoundDisk, Failure> {
    find(registry, url, &choice)
        .await
        .map_err(|failure| failure.within(url))
}

async fn find(
    registry: &Registry<'_>,
    url: &OciUrl,
    choice: &Choice<'_>,
) -> Result<FoundDisk, Failure> {
    let (mut digest, mut manifest) = registry.read_manifest(None).await?;
    let index_annotations = manifest.annotations.clone();
    let mut offer = None;
    if manifest.is_index() {
        let mut offers = offers(registry, manifest).await?;
        if choose(&offers, choice).is_err_and(|failure| failure.reason == Reason::TargetNotListed) {
            read_unmarked(registry, &mut offers, choice).await?;
        }
        let picked = choose(&offers, choice)?.clone();
        (digest, manifest) = registry
            .read_manifest(Some(&picked.entry.digest()?))
            .await?;
        offer = Some(picked);
    }

    let (layer, format) = manifest.disk(offer.as_ref().and_then(Offer::format))?;
    if let (Some(found), Some(wanted)) = (format, choice.disk_format)
        && found != wanted
    {
        return Err(Reason::TargetNotListed.because(format!("it is a {found} disk, not {wanted}")));
    }
    if let Ok(wanted) = choice.architecture
        && let Some(found) = architecture_of(registry, &manifest).await?
        && found.parse() != Ok(*wanted)
    {
        return Err(Reason::TargetNotListed.because(format!(
            "it is a disk for {}, not for {wanted}",
            quoted(&found)
        )));
    }
    if i64::try_from(layer.size).is_err() {
        return Err(Reason::MalformedDocument.because("its layer has an impossible size"));
    }

    // The annotation that is nearest to the disk wins.
    let mut metadata = Properties::default();
    let listing = offer.as_ref().map(|offer| &offer.entry.annotations);
    for annotations in [&manifest.annotations, &layer.annotations]
        .into_iter()
        .chain(listing)
        .chain([&index_annotations])
    {
        metadata.fill_from(&Properties::from_value(&json!(annotations)));
    }
    Ok(FoundDisk {
        url: url.pinned(digest.clone()),
        manifest: digest,
        digest: layer.digest()?,
        asked_by_digest: url.digest.is_some(),
        metadata,
        size: layer.size,
        format,
        compression: layer.compression(),
    })
}

/// The architecture that a manifest's config names, if it names one.
async fn architecture_of(
    registry: &Registry<'_>,
    manifest: &Manifest,
) -> Result<Option<String>, Failure> {
    let Some(config) = &manifest.config else {
        return Ok(None);
    };
    if let Some(architecture) = config.architecture() {
        return Ok(Some(architecture.into()));
    }
    if config.size <= "{}".len() as u64 {
        return Ok(None);
    }
    let blob = registry
        .blob(&config.digest()?, limits::DOCUMENT_BYTES)
        .await?;
    Ok(manifest::architecture_in_config(&blob))
}

/// `oras manifest index create` copies no annotation into the entries, so only their manifests can
/// say that they are disks.
async fn read_unmarked(
    registry: &Registry<'_>,
    offers: &mut [Offer],
    choice: &Choice<'_>,
) -> Result<(), Failure> {
    let may_fit = |offer: &&mut Offer| match choice.architecture {
        Ok(wanted) => offer.runs_on(Some(*wanted)),
        Err(_) => true,
    };
    let unmarked: Vec<_> = offers
        .iter_mut()
        .filter(|offer| offer.disk_type.is_none())
        .filter(may_fit)
        .collect();
    if unmarked.len() > MOST_MANIFESTS_READ {
        return Err(Reason::LimitExceeded.because(format!(
            "it has more than {MOST_MANIFESTS_READ} entries without the annotation disktype"
        )));
    }
    try_join_all(
        unmarked
            .into_iter()
            .map(|offer| complete_from_manifest(registry, offer)),
    )
    .await?;
    Ok(())
}

async fn complete_from_manifest(registry: &Registry<'_>, offer: &mut Offer) -> Result<(), Failure> {
    let manifest = match registry.read_manifest(Some(&offer.entry.digest()?)).await {
        Ok((_, manifest)) => manifest,
        // A partial copy of an index lacks the manifests that nobody wanted.
        Err(failure) if failure.reason == Reason::ImageNotFound => return Ok(()),
        Err(failure) => return Err(failure),
    };
    let Ok((_, Some(format))) = manifest.disk(None) else {
        offer.disk_type = manifest
            .disk_type()
            .filter(|kind| manifest::format_of(kind).is_none())
            .map(Into::into);
        return Ok(());
    };
    offer.disk_type = Some(format.to_string());
    if offer.architecture.is_none() {
        offer.architecture = architecture_of(registry, &manifest).await?;
    }
    Ok(())
}

/// An index that another one lists.
struct NestedIndex {
    digest: Digest,
    depth: usize,
    /// Its entries have this one unless they name their own.
    architecture: Option<String>,
}

/// The manifests of an index and of those nested in it.
async fn offers(registry: &Registry<'_>, mut index: Manifest) -> Result<Vec<Offer>, Failure> {
    let mut offers = Vec::new();
    let mut nested = VecDeque::new();
    let mut depth = 1;
    let mut inherited = None;
    for _ in 0..MOST_INDEXES {
        for entry in index.manifests {
            let architecture = entry
                .architecture()
                .map(String::from)
                .or_else(|| inherited.clone());
            if entry.is_index() {
                nested.push_back(NestedIndex {
                    digest: entry.digest()?,
                    depth: depth + 1,
                    architecture,
                });
            } else {
                offers.push(Offer::new(entry, architecture));
            }
        }
        if offers.len() + nested.len() > MOST_OFFERS {
            break;
        }
        let Some(next) = nested.pop_front() else {
            return Ok(offers);
        };
        if next.depth > limits::INDEX_DEPTH {
            return Err(Reason::LimitExceeded.because(format!(
                "its indexes are nested more than {} deep",
                limits::INDEX_DEPTH
            )));
        }
        (_, index) = registry.read_manifest(Some(&next.digest)).await?;
        depth = next.depth;
        inherited = next.architecture;
    }
    Err(Reason::LimitExceeded.because(format!(
        "it has more than {MOST_INDEXES} indexes or {MOST_OFFERS} entries"
    )))
}

fn choose<'a>(offers: &'a [Offer], choice: &Choice) -> Result<&'a Offer, Failure> {
    let holds = format!("it holds {}", listed(offers.iter().map(Offer::describe)));
    if let Err(why) = choice.architecture
        && offers
            .iter()
            .any(|offer| offer.format().is_some() && offer.architecture.is_some())
    {
        return Err(Reason::TargetUnknown.because(format!("{why}; {holds}")));
    }
    let architecture = choice.architecture.as_ref().ok().copied();
    manifest::pick(offers, architecture, choice.disk_format).ok_or_else(|| {
        let format = choice
            .disk_format
            .map_or("qcow2 or raw", DiskFormat::as_str);
        let architecture = architecture
            .map(|wanted| format!(" for {wanted}"))
            .unwrap_or_default();
        Reason::TargetNotListed.because(format!("it has no {format} disk{architecture}; {holds}"))
    })
}
