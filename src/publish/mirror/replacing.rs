//! What the source may not change in a copy.

use std::collections::BTreeSet;

use super::verified::{MeasurementsFile, Verified};
use crate::api::{Failure, Reason};
use crate::image::layout;
use crate::image::name::ImageName;
use crate::image::table::{Entry, LookupTable};
use crate::publish::directory::Directory;
use crate::resolve::locate::Located;

pub fn refuse_lost_signatures(directory: &Directory, image: &Verified) -> Result<(), Failure> {
    for Located {
        place, signatures, ..
    } in image.files()
    {
        if signatures.is_empty() && !directory.signatures(place)?.is_empty() {
            return Err(Reason::SignatureMissing.because(format!(
                "{place} is signed in the copy, and not in the source"
            )));
        }
    }
    Ok(())
}

pub fn refuse_other_measurements(
    directory: &Directory,
    name: &ImageName,
    image: &Verified,
) -> Result<(), Failure> {
    for MeasurementsFile { located, content } in &image.measurements {
        let platforms = content.entries.keys();
        let paths: BTreeSet<_> = platforms
            .flat_map(|platform| layout::measurements(name, platform.csp))
            .collect();
        for path in paths {
            let differs = directory
                .read(&path)?
                .is_some_and(|copied| copied != located.document);
            // A file in another layout matters only until this one has been copied.
            let would_be_replaced = path == located.place || !directory.has(&located.place);
            if differs && would_be_replaced {
                return Err(Reason::AlreadyPublished.because(format!(
                    "the copy has other measurements at {path}, and published ones never change"
                )));
            }
        }
    }
    Ok(())
}

/// The copy's table may gain entries, and have its downloads pointed elsewhere. It never loses
/// or changes another.
pub fn refuse_other_references(
    directory: &Directory,
    name: &ImageName,
    new: &LookupTable,
    is_repointed: bool,
) -> Result<(), Failure> {
    let Some(path) = directory.table_path(name) else {
        return Ok(());
    };
    let Ok(copied) = LookupTable::parse(&directory.read(&path)?.unwrap_or_default()) else {
        return Ok(());
    };
    for old in &copied.entries {
        if !new
            .entries
            .iter()
            .any(|new| may_replace(old, new, is_repointed))
        {
            return Err(Reason::AlreadyPublished.because(format!(
                    "the copy lists {} for {} and the source does not; to take the source's table, remove the copy's",
                    old.reference, old.platform
                )));
        }
    }
    Ok(())
}

fn may_replace(old: &Entry, new: &Entry, is_repointed: bool) -> bool {
    if new.platform != old.platform || new.region != old.region {
        return false;
    }
    let are_downloads = old.download_url().is_some() && new.download_url().is_some();
    new.reference == old.reference || (is_repointed && are_downloads)
}
