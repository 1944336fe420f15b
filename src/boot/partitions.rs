//! Reads a disk's GUID partition table.

use std::io::Cursor;
use std::ops::Range;

use gpt::disk::LogicalBlockSize;
use gpt::header::Header;
use gpt::mbr::ProtectiveMBR;

use super::error::{BootError, damaged, unsupported};

/// How much of a disk's start is read. Every tool puts the table there.
pub const HEAD_BYTES: usize = 256 << 10;
const SIGNATURE: &[u8] = b"EFI PART";
const HEADER_BYTES: u32 = 92;
const ENTRY_BYTES: u32 = 128;
/// The type of the one MBR entry that tells the firmware to read the GPT.
pub const PROTECTIVE: u8 = 0xee;

pub struct Partition {
    /// As tools count them, from 1.
    pub number: u32,
    pub bytes: Range<u64>,
    pub is_esp: bool,
    /// Whether it is an XBOOTLDR partition, in which systemd-boot looks for further entries.
    pub has_boot_entries: bool,
}

pub struct Table {
    /// In ascending order. No two overlap.
    pub partitions: Vec<Partition>,
    /// The length that the disk had when it was partitioned.
    pub disk_length: u64,
}

/// The table is in the second sector, so its place tells how large sectors are.
pub fn sector_size(head: &[u8]) -> Option<LogicalBlockSize> {
    let sizes = [LogicalBlockSize::Lb512, LogicalBlockSize::Lb4096];
    sizes.into_iter().find(|size| {
        head.get(size.as_usize()..)
            .is_some_and(|rest| rest.starts_with(SIGNATURE))
    })
}

/// Firmware would fall back on the table's copy at the end of the disk. This does not.
pub fn read(head: &[u8], sector: LogicalBlockSize) -> Result<Table, BootError> {
    let unreadable =
        |error: &dyn std::error::Error| damaged(format!("its partition table is damaged: {error}"));
    if head.len() < 2 * sector.as_usize() {
        return Err(BootError::Truncated(2 * sector.as_u64()));
    }
    check_mbr_is_protective(head)?;
    let mut cursor = Cursor::new(head);
    let header = gpt::header::read_header_from_arbitrary_device(&mut cursor, sector)
        .map_err(|error| unreadable(&error))?;
    check_firmware_accepts(&header)?;
    check_entries_are_within(head, &header, sector)?;
    let entries = gpt::partition::file_read_partitions(&mut cursor, &header, sector)
        .map_err(|error| unreadable(&error))?;

    let bytes_of = |first: u64, last: u64| {
        let end = last.checked_add(1)?.checked_mul(sector.as_u64())?;
        (first <= last).then(|| first * sector.as_u64()..end)
    };
    let Some(disk) = bytes_of(0, header.backup_lba) else {
        return Err(damaged("its partition table gives an impossible length"));
    };
    let mut partitions = Vec::new();
    for (number, entry) in entries {
        if !entry.is_used() {
            continue;
        }
        match bytes_of(entry.first_lba, entry.last_lba) {
            Some(bytes) if entry.first_lba >= header.first_usable && bytes.end < disk.end => {
                partitions.push(Partition {
                    number,
                    bytes,
                    is_esp: entry.part_type_guid == gpt::partition_types::EFI,
                    has_boot_entries: entry.part_type_guid == gpt::partition_types::FREEDESK_BOOT,
                });
            }
            _ => return Err(damaged(format!("partition {number} lies outside the disk"))),
        }
    }
    partitions.sort_by_key(|partition| partition.bytes.start);
    for [earlier, later] in partitions.array_windows() {
        if earlier.bytes.end > later.bytes.start {
            return Err(damaged(format!(
                "partitions {} and {} overlap",
                earlier.number, later.number
            )));
        }
    }
    Ok(Table {
        partitions,
        disk_length: disk.end,
    })
}

/// With any other MBR, some firmware boots from that and ignores the GPT.
fn check_mbr_is_protective(head: &[u8]) -> Result<(), BootError> {
    let size = LogicalBlockSize::Lb512;
    let mbr = ProtectiveMBR::from_bytes(&head[..size.as_usize()], size)
        .map_err(|_| damaged("it has no protective MBR before its partition table"))?;
    let used: Vec<_> = (0..4)
        .filter_map(|index| mbr.partition(index))
        .filter(|record| record.os_type != 0)
        .collect();
    match used.as_slice() {
        [only] if only.os_type == PROTECTIVE && only.lb_start == 1 => Ok(()),
        _ => Err(unsupported(
            "its MBR is not a purely protective one, so the firmware might boot from that",
        )),
    }
}

/// The crate checks none of these. Firmware that finds fault with one reads the table's copy, which
/// may name other partitions.
fn check_firmware_accepts(header: &Header) -> Result<(), BootError> {
    let fault = if header.revision != (1, 0) {
        "has another revision than 1.0"
    } else if header.header_size_le != HEADER_BYTES {
        "states a wrong length"
    } else if header.current_lba != 1 {
        "states a wrong sector as its own"
    } else {
        return Ok(());
    };
    Err(damaged(format!(
        "its partition table is damaged: the header {fault}"
    )))
}

/// The crate takes both the size and the number of entries on trust.
fn check_entries_are_within(
    head: &[u8],
    header: &Header,
    sector: LogicalBlockSize,
) -> Result<(), BootError> {
    if header.part_size != ENTRY_BYTES {
        return Err(unsupported(format!(
            "its partition entries have {} bytes, not {ENTRY_BYTES}",
            header.part_size
        )));
    }
    let start = header.part_start.saturating_mul(sector.as_u64());
    let end = start.saturating_add(u64::from(header.num_parts) * u64::from(ENTRY_BYTES));
    if end > HEAD_BYTES as u64 {
        return Err(unsupported(format!(
            "its partition entries are not within its first {} KiB",
            HEAD_BYTES >> 10
        )));
    }
    if end > head.len() as u64 {
        return Err(BootError::Truncated(end));
    }
    Ok(())
}
