//! No disk or kernel image makes `measure` panic, hang or hold much memory.
#![no_main]

use nodeimage_fuzz::boot::circumstances::Circumstances;
use nodeimage_fuzz::boot::predict::{Accept, predict};

const SECTOR: usize = 512;
const FIRST_USABLE: usize = 3;

libfuzzer_sys::fuzz_target!(|given: &[u8]| {
    predict(
        &mut &*given,
        Accept::DiskOrKernelImage,
        &Circumstances::default(),
    )
    .ok();
    // Checksums guard the partition table, so hardly any input gets past it by itself.
    let disk = with_a_partition_table(given);
    let circumstances = Circumstances {
        secure_boot: given.len() % 2 == 1,
        phases: None,
    };
    predict(&mut disk.as_slice(), Accept::OnlyADisk, &circumstances).ok();
});

/// A disk whose one partition is an EFI system partition with this content.
fn with_a_partition_table(content: &[u8]) -> Vec<u8> {
    let sectors = content.len().div_ceil(SECTOR).max(1);
    let last = (FIRST_USABLE + sectors - 1) as u64;
    let mut disk = vec![0; (FIRST_USABLE + sectors + 2) * SECTOR];
    let mut put = |offset: usize, field: &[u8]| {
        disk[offset..][..field.len()].copy_from_slice(field);
    };
    put(0, &gpt::mbr::ProtectiveMBR::new().to_bytes());
    put(FIRST_USABLE * SECTOR, content);

    let mut entry = [0; 128];
    entry[..16].copy_from_slice(&gpt::partition_types::EFI.guid.to_bytes_le());
    entry[32..40].copy_from_slice(&(FIRST_USABLE as u64).to_le_bytes());
    entry[40..48].copy_from_slice(&last.to_le_bytes());
    put(2 * SECTOR, &entry);

    let mut header = [0; 92];
    header[..8].copy_from_slice(b"EFI PART");
    let major_revision = 1;
    header[10] = major_revision;
    header[12] = header.len() as u8;
    let own_sector = 1;
    header[24] = own_sector;
    header[32..40].copy_from_slice(&(last + 2).to_le_bytes());
    let entries_at_sector = 2;
    header[72] = entries_at_sector;
    let entries = 1;
    header[80] = entries;
    header[84] = entry.len() as u8;
    header[88..].copy_from_slice(&crc32fast::hash(&entry).to_le_bytes());
    let checksum = crc32fast::hash(&header);
    header[16..20].copy_from_slice(&checksum.to_le_bytes());
    put(SECTOR, &header);
    disk
}
