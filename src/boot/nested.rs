//! Recognises a disk within a partition. Firmware looks for one in every partition, before it looks
//! for a file system there, and starts the loader that it finds inside.

use super::error::{BootError, unsupported};
use super::partitions::{PROTECTIVE, Partition};
use super::reader::{Disk, at_most, read_disk};

const MBR_BYTES: usize = 512;
const MBR_RECORDS_AT: usize = 446;
const MBR_SIGNATURE: [u8; 2] = [0x55, 0xaa];
/// Where ISO 9660 and UDF have the name of their first volume descriptor.
const DESCRIPTOR_NAME_AT: usize = (32 << 10) + 1;
const DESCRIPTOR_NAMES: [&[u8; 5]; 2] = [b"CD001", b"BEA01"];
const HEAD_BYTES: usize = DESCRIPTOR_NAME_AT + DESCRIPTOR_NAMES[0].len();

pub fn check_holds_no_disk(disk: &mut dyn Disk, partition: &Partition) -> Result<(), BootError> {
    let length = partition.bytes.end - partition.bytes.start;
    let mut head = vec![0; at_most(length, HEAD_BYTES)];
    read_disk(disk, partition.bytes.start, &mut head)?;

    let found = if has_partitions(&head, length / MBR_BYTES as u64) {
        "a partition table of its own"
    } else if is_optical(&head) {
        "the image of an optical disc"
    } else {
        return Ok(());
    };
    Err(unsupported(format!(
        "it holds {found}, and firmware may start a loader in that"
    )))
}

/// A FAT boot sector has the signature of an MBR too. In place of the records it may have text, which
/// points far past the end, or a record of the file system itself, which starts at sector 0.
fn has_partitions(head: &[u8], sectors: u64) -> bool {
    let Some(mbr) = head.first_chunk::<MBR_BYTES>() else {
        return false;
    };
    let (records, signature) = mbr[MBR_RECORDS_AT..].as_chunks::<16>();
    records.iter().any(|record| {
        let kind = record[4];
        let start = u32::from_le_bytes([record[8], record[9], record[10], record[11]]);
        // Firmware follows this record without looking at the signature.
        let announces_a_gpt = kind == PROTECTIVE && start == 1;
        let points_inside = (1..sectors).contains(&start.into());
        announces_a_gpt || (signature == MBR_SIGNATURE && points_inside)
    })
}

fn is_optical(head: &[u8]) -> bool {
    let name = head.get(DESCRIPTOR_NAME_AT..).unwrap_or_default();
    DESCRIPTOR_NAMES.iter().any(|known| name == *known)
}
