//! Replaces a document and its signatures at one instant.
//!
//! Two files cannot be renamed at once, but two folders can be swapped: a copy made of hard links
//! takes the place of the document's folder.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{CWD, RenameFlags};

use crate::api::Failure;
use crate::image::layout::SIGNATURE_SUFFIXES;
use crate::source::file;

/// Everything else in the folder stays, whatever it is.
pub fn replace_signed(
    target: &Path,
    document: &[u8],
    signatures: &[(&str, Vec<u8>)],
) -> Result<(), Failure> {
    let folder = file::behind_links(file::folder_of(target));
    let staging = file::folder_of(&folder).join(format!("{}folder", file::TEMPORARY));
    let staged = staging.join(target.file_name().unwrap_or_default());
    let cannot = |error: io::Error| Failure::file(&folder, error);
    let swap = || {
        link_all(&folder, &staging).map_err(cannot)?;
        replace_copy(&staged, Some(document))?;
        for suffix in SIGNATURE_SUFFIXES {
            let new = signatures.iter().find(|(named, _)| *named == suffix);
            replace_copy(
                &file::suffixed(&staged, suffix),
                new.map(|(_, file)| file.as_slice()),
            )?;
        }
        rustix::fs::renameat_with(CWD, &staging, CWD, &folder, RenameFlags::EXCHANGE)
            .map_err(|error| cannot(error.into()))
    };

    // A command that was killed may have left one behind.
    fs::remove_dir_all(&staging).ok();
    let swapped = swap();
    let cleaned = fs::remove_dir_all(&staging).map_err(cannot);
    swapped.and(cleaned)
}

/// Makes a second folder with the same files and links, hidden ones too, less what a killed command
/// left.
fn link_all(folder: &Path, copy: &Path) -> io::Result<()> {
    fs::create_dir(copy)?;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if file::is_temporary(&entry.path()) {
            continue;
        }
        let copied = copy.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            link_all(&entry.path(), &copied)?;
        } else {
            // This names a symbolic link again, and does not follow it.
            fs::hard_link(entry.path(), copied)?;
        }
    }
    let original = fs::metadata(folder)?;
    // Only root may give a folder away; anyone else keeps what they make.
    std::os::unix::fs::chown(copy, Some(original.uid()), Some(original.gid())).ok();
    fs::set_permissions(copy, original.permissions())
}

/// A symbolic link is not followed here, since readers would see that write before the swap.
fn replace_copy(path: &Path, content: Option<&[u8]>) -> Result<(), Failure> {
    if (path.is_symlink() || content.is_none())
        && let Err(error) = fs::remove_file(path)
        && !file::is_absent(&error)
    {
        return Err(Failure::file(path, error));
    }
    match content {
        Some(bytes) => file::replace(path, bytes),
        None => Ok(()),
    }
}
