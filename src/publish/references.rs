//! Holds each reference of a lookup table against the forms of its cloud.

use crate::api::{Failure, Reason};
use crate::image::measurements::Measurements;
use crate::image::reference::{as_reported, check_launchable, is_floating};
use crate::image::table::Entry;
use crate::image::target::Variant;
use crate::oci::url::OciUrl;

/// Refuses a reference that is of no use on its cloud. The URL of a disk is of use on any.
pub fn check(entry: &Entry) -> Result<(), Failure> {
    let checked = if OciUrl::is_meant(&entry.reference) {
        let parsed = entry.reference.parse::<OciUrl>();
        parsed.map(drop).map_err(|error| error.to_string())
    } else if entry.download_url().is_some() {
        Ok(())
    } else {
        check_launchable(entry.platform.csp, &entry.reference).map_err(|error| error.to_string())
    };
    checked.map_err(|why| {
        Reason::ReferenceMismatch.because(format!("the entry for {}: {why}", entry.target()))
    })
}

/// For a cloud image that a new cluster can be made from, but that no upgrade can go to.
pub fn warning(entry: &Entry) -> Option<String> {
    if OciUrl::is_meant(&entry.reference) || entry.download_url().is_some() {
        return None;
    }
    if entry.platform.variant.is_general() {
        return is_floating(entry.platform.csp, &entry.reference).then(|| format!(
        "the entry for {} stands for whichever image is the newest, so machines may boot other measurements than the signed ones",
        entry.target()
    ));
    }
    let unreachable = as_reported(entry.platform.csp, &entry.reference).err()?;
    Some(format!("the entry for {}: {unreachable}", entry.target()))
}

/// Refuses an entry of the variant `none` that no reader would take.
pub fn check_is_signed(
    entry: &Entry,
    table_is_signed: bool,
    signed: &Measurements,
) -> Result<(), Failure> {
    if entry.platform.variant != Variant::None {
        return Ok(());
    }
    let disk = entry
        .reference
        .parse::<OciUrl>()
        .ok()
        .filter(|_| OciUrl::is_meant(&entry.reference));
    let has_a_signed_digest = signed
        .select(entry.platform)
        .is_ok_and(|entry| entry.disk_digest.is_some());
    let remedy = match disk {
        None if is_floating(entry.platform.csp, &entry.reference) => {
            "This one stands for whichever image is the newest, so name one version"
        }
        Some(_) if has_a_signed_digest => return Ok(()),
        Some(url) if url.digest.is_none() => {
            "Name the disk by its digest, or add --attach with the same URL"
        }
        _ if table_is_signed => return Ok(()),
        _ => {
            "Sign the lookup table with --table-signing-key, which must be another key than --signing-key"
        }
    };
    Err(Reason::ReferenceUnsigned.because(format!(
        "the image for {} has no measurements, so it needs a signature that covers its reference. {remedy}",
        entry.target()
    )))
}
