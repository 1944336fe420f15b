//! Tells what a disk image really is from its first bytes.

use super::target::DiskFormat;
use super::{DocumentError, malformed};

/// Enough for every header that is looked at.
pub const HEAD_BYTES: usize = 512;

/// Formats that a hypervisor might take a "raw" file for, and archives and pages that are no disk
/// at all.
const OTHERS: [(usize, &[u8], &str); 13] = [
    (0, b"KDMV", "VMDK"),
    (0, b"# Disk Descriptor", "VMDK"),
    (0, b"vhdxfile", "VHDX"),
    (0, b"conectix", "VHD"),
    (0, b"QED\0", "QED"),
    (64, b"\x7f\x10\xda\xbe", "VDI"),
    (257, b"ustar", "tar"),
    (0, b"\xfd7zXZ\0", "xz"),
    (0, b"BZh9", "bzip2"),
    (0, b"\x28\xb5\x2f\xfd", "zstd"),
    (0, b"\x1f\x8b\x08", "gzip"),
    (0, b"<!DOCTYPE", "HTML"),
    (0, b"<html", "HTML"),
];

const QCOW2_MAGIC: &[u8] = b"QFI\xfb";
// Where a qcow2 header has its fields, which are big-endian.
const VERSION_AT: usize = 4;
const BACKING_FILE_OFFSET_AT: usize = 8;
const INCOMPATIBLE_FEATURES_AT: usize = 72;
/// One of the incompatible features.
const EXTERNAL_DATA_FILE: u64 = 1 << 2;

/// The format of an unpacked disk, unless it is not the promised one or would make a hypervisor
/// open other files.
pub fn check(head: &[u8], promised: Option<DiskFormat>) -> Result<DiskFormat, DocumentError> {
    for (offset, magic, other) in OTHERS {
        if head
            .get(offset..)
            .is_some_and(|rest| rest.starts_with(magic))
        {
            return Err(DocumentError::Mismatch(format!(
                "the download is {other}, not a qcow2 or raw disk"
            )));
        }
    }
    let found = if head.starts_with(QCOW2_MAGIC) {
        DiskFormat::Qcow2
    } else {
        DiskFormat::Raw
    };
    if let Some(promised) = promised
        && promised != found
    {
        return Err(DocumentError::Mismatch(format!(
            "the disk is {found}, but {promised} was promised"
        )));
    }
    if head.is_empty() {
        return Err(malformed("the disk is empty"));
    }
    if found == DiskFormat::Qcow2 {
        check_qcow2(head)?;
    }
    Ok(found)
}

fn check_qcow2(header: &[u8]) -> Result<(), DocumentError> {
    let unreadable = || malformed("the qcow2 header is cut short or of an unknown version");
    let backing_file_offset = field(header, BACKING_FILE_OFFSET_AT).ok_or_else(unreadable)?;
    if u64::from_be_bytes(backing_file_offset) != 0 {
        return Err(malformed(
            "the qcow2 has a backing file, which could be any file on the host",
        ));
    }
    let features = match field(header, VERSION_AT).map(u32::from_be_bytes) {
        // Version 2 has no features.
        Some(2) => return Ok(()),
        Some(3) => field(header, INCOMPATIBLE_FEATURES_AT).ok_or_else(unreadable)?,
        _ => return Err(unreadable()),
    };
    if u64::from_be_bytes(features) & EXTERNAL_DATA_FILE != 0 {
        return Err(malformed(
            "the qcow2 has an external data file, which could be any file on the host",
        ));
    }
    Ok(())
}

fn field<const BYTES: usize>(header: &[u8], offset: usize) -> Option<[u8; BYTES]> {
    header.get(offset..)?.first_chunk().copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A qcow2 header of version 3, with one byte set.
    fn qcow2_with(offset: usize, byte: u8) -> Vec<u8> {
        let mut head = [b"QFI\xfb\0\0\0\x03".as_slice(), &[0; 104]].concat();
        head[offset] = byte;
        head
    }

    #[test]
    fn a_qcow2_of_version_2_or_with_a_harmless_feature_passes() {
        for head in [qcow2_with(7, 2), qcow2_with(79, 1)] {
            assert_eq!(check(&head, Some(DiskFormat::Qcow2)), Ok(DiskFormat::Qcow2));
        }
    }

    #[test]
    fn a_qcow2_that_names_other_files_or_cannot_be_read_is_refused() {
        for (head, cause) in [
            (qcow2_with(15, 200), "backing file"),
            (qcow2_with(79, 4), "external data file"),
            (qcow2_with(7, 9), "unknown version"),
            (qcow2_with(79, 0)[..75].into(), "cut short"),
        ] {
            assert!(check(&head, None).unwrap_err().to_string().contains(cause));
        }
    }

    #[test]
    fn another_format_than_the_promised_one_is_refused() {
        assert!(check(&qcow2_with(79, 0), Some(DiskFormat::Raw)).is_err());
        assert!(check(&[0; 512], Some(DiskFormat::Qcow2)).is_err());
        assert!(check(b"KDMV", Some(DiskFormat::Raw)).is_err());
    }
}
