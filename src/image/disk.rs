//! Tells what a disk image really is from its first bytes.

use super::target::DiskFormat;
use super::{DocumentError, malformed};

/// Enough for every header that is looked at.
pub const HEAD_BYTES: usize = 512;

/// Formats that a hypervisor might take a "raw" file for, and archives and pages that are no disk at all.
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

/// The format of an unpacked disk, unless it is not the promised one or would make a hypervisor open other files.
pub fn check(head: &[u8], promised: Option<DiskFormat>) -> Result<DiskFormat, DocumentError> {
    let at = |offset: usize, magic: &[u8]| {
        head.get(offset..)
            .is_some_and(|rest| rest.starts_with(magic))
    };
    if let Some((.., other)) = OTHERS.iter().find(|(offset, magic, _)| at(*offset, magic)) {
        return Err(DocumentError::Mismatch(format!(
            "the download is {other}, not a qcow2 or raw disk"
        )));
    }
    let found = if at(0, b"QFI\xfb") {
        DiskFormat::Qcow2
    } else {
        DiskFormat::Raw
    };
    if let Some(promised) = promised.filter(|promised| *promised != found) {
        return Err(DocumentError::Mismatch(format!(
            "the disk is {found}, but {promised} was promised"
        )));
    }
    let field = |offset: usize| {
        head.get(offset..)
            .and_then(<[u8]>::first_chunk)
            .map(|bytes| u64::from_be_bytes(*bytes))
    };
    // Version 3 added the incompatible features, of which bit 2 is the external data file.
    let features = if at(4, b"\0\0\0\x02") {
        Some(0)
    } else if at(4, b"\0\0\0\x03") {
        field(72)
    } else {
        None
    };
    match (found, field(8), features) {
        _ if head.is_empty() => Err(malformed("the disk is empty")),
        (DiskFormat::Raw, ..) => Ok(found),
        (_, Some(1..), _) => Err(malformed(
            "the qcow2 has a backing file, which could be any file on the host",
        )),
        (_, _, Some(features)) if features & 0b100 != 0 => Err(malformed(
            "the qcow2 has an external data file, which could be any file on the host",
        )),
        (_, Some(0), Some(_)) => Ok(found),
        _ => Err(malformed(
            "the qcow2 header is cut short or of an unknown version",
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_qcow2_that_names_other_files_is_refused_whatever_was_promised() {
        let with = |offset: usize, byte| {
            let mut head = [b"QFI\xfb\0\0\0\x03".as_slice(), &[0; 104]].concat();
            head[offset] = byte;
            head
        };
        assert_eq!(
            check(&with(79, 1), Some(DiskFormat::Qcow2)),
            Ok(DiskFormat::Qcow2)
        );
        for (head, cause) in [
            (with(15, 200), "backing file"),
            (with(79, 4), "external data file"),
            (with(7, 9), "unknown version"),
        ] {
            assert!(check(&head, None).unwrap_err().to_string().contains(cause));
        }
        assert!(
            check(&with(79, 0), Some(DiskFormat::Raw)).is_err()
                && check(&[0; 512], Some(DiskFormat::Qcow2)).is_err()
        );
        assert!(check(b"KDMV", Some(DiskFormat::Raw)).is_err());
    }
}
