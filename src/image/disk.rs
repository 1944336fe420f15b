//! Tells what a disk image really is from its first and last bytes.

use super::target::DiskFormat;
use crate::format::{DocumentError, malformed, text};

/// How much of each end of a disk is looked at. It holds every header and footer that is known
/// here.
pub const END_BYTES: usize = 512;

/// The first and the last bytes of an unpacked disk.
#[derive(Default)]
pub struct Ends {
    pub head: Vec<u8>,
    pub tail: Vec<u8>,
}

/// Formats that a hypervisor might take a "raw" file for, and files that are no disk at all. Each
/// has these bytes at this offset.
const OTHER_HEADS: &[(usize, &[u8], &str)] = &[
    (0, b"KDMV", "VMDK"),
    (0, b"COWD", "VMDK"),
    (0, b"# Disk Descriptor", "VMDK"),
    (0, b"vhdxfile", "VHDX"),
    (0, b"conectix", "VHD"),
    (0, b"QED\0", "QED"),
    (64, b"\x7f\x10\xda\xbe", "VDI"),
    (0, b"WithoutFreeSpace", "a Parallels disk"),
    (0, b"WithouFreSpacExt", "a Parallels disk"),
    (0, b"Bochs Virtual HD Image", "a Bochs disk"),
    (0, b"LUKS\xba\xbe", "LUKS"),
    (257, b"ustar", "tar"),
    (0, b"PK\x03\x04", "zip"),
    (0, b"PK\x05\x06", "zip"),
    (0, b"PK\x07\x08", "zip"),
    (0, b"7z\xbc\xaf\x27\x1c", "7z"),
    (0, b"Rar!\x1a\x07", "RAR"),
    (0, b"07070", "cpio"),
    (0, b"\xfd7zXZ\0", "xz"),
    (0, b"\x5d\0\0", "lzma"),
    (0, b"LZIP", "lzip"),
    (0, b"\x89LZO", "lzop"),
    (0, b"\x04\x22\x4d\x18", "lz4"),
    (0, b"\x02\x21\x4c\x18", "lz4"),
    (0, b"BZh", "bzip2"),
    (0, b"\x28\xb5\x2f\xfd", "zstd"),
    (0, b"\x1f\x8b\x08", "gzip"),
    (0, b"\x7fELF", "a program"),
    (0, b"version https://git-lfs", "a Git LFS pointer"),
];

/// Formats that start as a raw disk does, and have these bytes at the start of their last sector.
const OTHER_FOOTERS: &[(&[u8], &str)] = &[(b"conectix", "VHD"), (b"koly\0\0\0\x04", "DMG")];

const QCOW2_MAGIC: &[u8] = b"QFI\xfb";
// Where a qcow2 header has its fields, which are big-endian.
const VERSION_AT: usize = 4;
const BACKING_FILE_OFFSET_AT: usize = 8;
const INCOMPATIBLE_FEATURES_AT: usize = 72;
/// One of the incompatible features.
const EXTERNAL_DATA_FILE: u64 = 1 << 2;

/// The format of an unpacked disk, unless it is not the promised one or would make a hypervisor
/// open other files.
pub fn check(ends: &Ends, promised: Option<DiskFormat>) -> Result<DiskFormat, DocumentError> {
    let head = ends.head.as_slice();
    if let Some(other) = other_format(ends) {
        return Err(DocumentError::Mismatch(format!(
            "it is {other}, not a qcow2 or raw disk"
        )));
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

/// For a raw disk that no digest vouches for. Nearly anything can be such a disk, but a server's
/// message cannot: it is shorter than a sector, or all text.
pub fn check_is_no_message(head: &[u8]) -> Result<(), DocumentError> {
    let is_text_byte = |byte: &u8| !byte.is_ascii_control() || byte.is_ascii_whitespace();
    let is_marked_as_utf16 = matches!(head, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
    if head.len() < END_BYTES || is_marked_as_utf16 || head.iter().all(is_text_byte) {
        return Err(DocumentError::Mismatch(
            "it is text, or shorter than a sector, and so no disk".into(),
        ));
    }
    Ok(())
}

/// What a file is, if its first bytes show that it is no raw disk.
pub fn format_by_head(head: &[u8]) -> Option<&'static str> {
    if head.starts_with(QCOW2_MAGIC) {
        return Some("qcow2");
    }
    for &(offset, magic, format) in OTHER_HEADS {
        if head
            .get(offset..)
            .is_some_and(|rest| rest.starts_with(magic))
        {
            return Some(format);
        }
    }
    if text::is_web_page(head) {
        return Some("a web page");
    }
    if head.starts_with(b"{") && std::str::from_utf8(head).is_ok_and(|text| text.contains("\":")) {
        return Some("JSON");
    }
    None
}

fn other_format(Ends { head, tail }: &Ends) -> Option<&'static str> {
    // The last sector of a qcow2 may be any of the guest's data.
    if head.starts_with(QCOW2_MAGIC) {
        return None;
    }
    if let Some(format) = format_by_head(head) {
        return Some(format);
    }
    let footer = OTHER_FOOTERS
        .iter()
        .find(|(magic, _)| tail.starts_with(magic));
    footer.map(|(_, format)| *format)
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

    fn check(head: &[u8], promised: Option<DiskFormat>) -> Result<DiskFormat, DocumentError> {
        super::check(
            &Ends {
                head: head.into(),
                tail: Vec::new(),
            },
            promised,
        )
    }

    #[test]
    fn archives_pages_and_other_formats_are_refused_by_name() {
        for (head, name) in [
            (&b"PK\x03\x04"[..], "zip"),
            (b"BZh11AY&SY", "bzip2"),
            (b"\xef\xbb\xbf\n<!doctype html>", "a web page"),
            (br#"{"errors": []}"#, "JSON"),
        ] {
            let refusal = check(head, None).unwrap_err().to_string();
            assert_eq!(refusal, format!("it is {name}, not a qcow2 or raw disk"));
        }
    }

    #[test]
    fn the_footer_of_a_fixed_vhd_counts_only_outside_a_qcow2() {
        let with_the_footer = |head| {
            super::check(
                &Ends {
                    head,
                    tail: b"conectix".into(),
                },
                None,
            )
        };
        assert!(with_the_footer(vec![0; 512]).is_err());
        assert!(with_the_footer(qcow2_with(79, 0)).is_ok());
    }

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
