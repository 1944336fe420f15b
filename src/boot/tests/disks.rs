//! Partition tables and file systems, as the usual tools write them and as they may be damaged.

use std::io;

use nodeimage_testkit::disk::{self, LOADER, MIB, Partition};

use super::support::{assert_refused, image, measure};
use crate::boot::circumstances::Circumstances;
use crate::boot::predict::{Accept, predict};
use crate::boot::reader::Disk;

const ESP_AT: usize = 1 << 20;
const HEADER_AT: usize = 512;
const ENTRIES_AT: usize = 1024;

/// It takes several clusters.
fn loader() -> Vec<u8> {
    image("255").with(".initrd", vec![7; 20_000]).bytes()
}

fn esp() -> Partition {
    Partition::esp(&loader())
}

#[track_caller]
fn assert_boots_the_loader(disk: &[u8]) {
    assert_eq!(
        measure(disk).unwrap().registers(),
        measure(&loader()).unwrap().registers()
    );
}

fn number(bytes: &[u8], offset: usize) -> usize {
    u16::from_le_bytes([bytes[offset], bytes[offset + 1]]).into()
}

fn put(bytes: &mut [u8], offset: usize, field: &[u8]) {
    bytes[offset..][..field.len()].copy_from_slice(field);
}

fn crc32(bytes: &[u8]) -> [u8; 4] {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum().to_le_bytes()
}

/// Makes the checksums of an edited partition table right again.
fn mend_checksums(disk: &mut [u8], header_at: usize, entries_at: usize) {
    let of_entries = crc32(&disk[entries_at..][..128 * 128]);
    put(disk, header_at + 88, &of_entries);
    put(disk, header_at + 16, &[0; 4]);
    let of_header = crc32(&disk[header_at..][..92]);
    put(disk, header_at + 16, &of_header);
}

/// A disk whose first partition is FAT16, with clusters of one sector.
struct Fat16(Vec<u8>);

impl Fat16 {
    fn new(partition: Partition) -> Self {
        Self(disk::bytes(&[Partition {
            mebibytes: 4,
            format: Some("-F 16 -s 1"),
            ..partition
        }]))
    }

    fn entry_at(&self, short_name: &[u8; 11]) -> usize {
        let mut entries = self.0.chunks(32);
        32 * entries
            .position(|entry| entry.starts_with(short_name))
            .unwrap()
    }

    fn first_cluster(&self, short_name: &[u8; 11]) -> usize {
        number(&self.0, self.entry_at(short_name) + 26)
    }

    fn link(&mut self, cluster: usize, next: usize) {
        let table_at = ESP_AT + 512 * number(&self.0, ESP_AT + 14);
        let next = u16::try_from(next).unwrap();
        put(&mut self.0, table_at + 2 * cluster, &next.to_le_bytes());
    }
}

#[test]
fn each_kind_of_fat_is_read() {
    for (flags, mebibytes) in [("-F 12", 2), ("-F 16", 16), ("-F 32", 36)] {
        assert_boots_the_loader(&disk::bytes(&[Partition {
            format: Some(flags),
            mebibytes,
            ..esp()
        }]));
    }
}

#[test]
fn the_esp_may_be_any_partition_and_names_may_have_any_case() {
    let esp = Partition {
        files: vec![("efi/Boot/bootX64.efi".into(), loader())],
        ..esp()
    };
    let other = Partition::unformatted(1);
    assert_boots_the_loader(&disk::bytes(&[other.clone(), esp, other]));
}

#[test]
fn sectors_may_have_4096_bytes() {
    let mut disk = disk::bytes(&[esp()]);
    disk.copy_within(ENTRIES_AT..ENTRIES_AT + 128 * 128, 8192);
    disk.copy_within(HEADER_AT..HEADER_AT + 92, 4096);
    disk[HEADER_AT..4096].fill(0);
    for (field, sector) in [
        (4096 + 32, 1023_u64),
        (4096 + 40, 6),
        (8192 + 32, 256),
        (8192 + 40, 767),
    ] {
        put(&mut disk, field, &sector.to_le_bytes());
    }
    mend_checksums(&mut disk, 4096, 8192);
    assert_boots_the_loader(&disk);
}

#[test]
fn a_loader_in_scattered_clusters_is_read_in_the_order_of_its_chain() {
    let mut disk = Fat16::new(esp());
    let first = disk.first_cluster(b"BOOTX64 EFI");
    let mut sectors = disk.0.chunks(512);
    let start = 512
        * sectors
            .position(|sector| sector.starts_with(b"MZ"))
            .unwrap();
    disk.0[start + 512..start + 3 * 512].rotate_left(512);
    disk.link(first, first + 2);
    disk.link(first + 2, first + 1);
    disk.link(first + 1, first + 3);
    assert_boots_the_loader(&disk.0);
}

#[test]
fn a_disk_that_has_grown_since_it_was_partitioned_is_read() {
    assert_boots_the_loader(&[disk::bytes(&[esp()]), vec![0; 4096]].concat());
}

#[test]
fn files_that_the_stub_ignores_change_nothing() {
    let esp = esp()
        .with("loader/random-seed", "x")
        .with("loader/credentials/", "")
        .with("EFI/Linux/other.efi", "x");
    assert_boots_the_loader(&disk::bytes(&[esp]));
}

#[test]
fn files_that_the_stub_would_measure_are_refused_by_name() {
    for folder in [
        "loader/credentials",
        "LOADER/Addons",
        "EFI/BOOT/bootx64.efi.extra.d",
    ] {
        let esp = esp().with(&format!("{folder}/a.cred"), "x");
        assert_refused(&disk::bytes(&[esp]), "holds \"a.cred\"");
    }
}

#[test]
fn a_disk_must_have_one_esp_with_a_loader() {
    let empty = Partition {
        files: Vec::new(),
        ..esp()
    };
    let unformatted = Partition {
        format: None,
        ..esp()
    };
    for (partitions, cause) in [
        (vec![Partition::unformatted(1)], "no EFI system partition"),
        (vec![esp(), esp()], "more than one EFI system partition"),
        (vec![empty], &format!("partition 1: it has no {LOADER}")),
        (vec![unformatted], "FAT file system cannot be read"),
    ] {
        assert_refused(&disk::bytes(&partitions), cause);
    }
}

#[test]
fn another_fat_partition_is_refused_only_if_it_has_a_loader() {
    let with_a_loader = Partition {
        kind: "linux",
        ..esp()
    };
    let with_data = Partition {
        files: vec![("user-data".into(), Vec::new())],
        ..with_a_loader.clone()
    };
    assert_boots_the_loader(&disk::bytes(&[with_data, esp()]));
    assert_refused(
        &disk::bytes(&[esp(), with_a_loader]),
        "partition 2: it is no EFI system partition, but firmware may start",
    );
}

#[test]
fn a_whole_disk_within_a_partition_is_refused() {
    let mut disk = disk::bytes(&[Partition::unformatted(4), esp()]);
    put(&mut disk, 1 << 20, &disk::bytes(&[esp()]));
    assert_refused(&disk, "partition 1: it holds a partition table of its own");
}

#[test]
fn the_mark_of_an_inner_disk_is_refused_in_any_partition() {
    let original = disk::bytes(&[esp(), Partition::unformatted(1)]);
    let mut mbr = [0; 66];
    mbr[8] = 63;
    put(&mut mbr, 64, &[0x55, 0xaa]);
    let mut protective_without_signature = [0; 66];
    put(&mut protective_without_signature, 4, &[0xee, 0, 0, 0, 1]);

    for (number, start) in [(1, ESP_AT), (2, ESP_AT + (2 << 20))] {
        for (offset, mark, found) in [
            (446, &mbr[..], "a partition table"),
            (446, &protective_without_signature, "a partition table"),
            (32_769, b"CD001", "the image of an optical disc"),
            (32_769, b"BEA01", "the image of an optical disc"),
        ] {
            let mut disk = original.clone();
            put(&mut disk, start + offset, mark);
            assert_refused(&disk, &format!("partition {number}: it holds {found}"));
        }
    }
}

#[test]
fn what_formatting_tools_leave_in_a_boot_sector_is_no_partition_table() {
    let record_of_itself = [0x80, 0, 1, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 16, 0, 0];
    let message = b"This is not a bootable disk. Please take it out and press a key.";
    for leftover in [&record_of_itself[..], message] {
        let mut disk = disk::bytes(&[esp()]);
        put(&mut disk, ESP_AT + 446, leftover);
        assert_boots_the_loader(&disk);
    }
}

#[test]
fn a_disk_that_is_cut_short_anywhere_is_refused() {
    let disk = disk::bytes(&[esp(), Partition::unformatted(1)]);
    for length in [600, 2000, ESP_AT + 100, ESP_AT + 30_000, disk.len() - 1] {
        assert_refused(&disk[..length], "it is cut short");
    }
}

#[test]
fn a_wrong_checksum_or_mbr_is_refused() {
    let original = disk::bytes(&[esp()]);
    for (offset, cause) in [
        (HEADER_AT + 60, "partition table is damaged"),
        (ENTRIES_AT + 60, "partition table is damaged"),
        (510, "no protective MBR"),
        (446 + 4, "not a purely protective one"),
        (446 + 8, "not a purely protective one"),
        (446 + 16 + 4, "not a purely protective one"),
    ] {
        let mut disk = original.clone();
        disk[offset] ^= 1;
        assert_refused(&disk, cause);
    }
}

#[test]
fn a_partition_table_that_contradicts_itself_is_refused() {
    let original = disk::bytes(&[esp(), Partition::unformatted(1)]);
    let most = u64::MAX.to_le_bytes();
    for (offset, field, cause) in [
        (HEADER_AT + 10, &[2][..], "another revision"),
        (HEADER_AT + 12, &[96], "a wrong length"),
        (HEADER_AT + 24, &[2], "a wrong sector"),
        (HEADER_AT + 32, &most, "impossible length"),
        (HEADER_AT + 72, &most, "not within its first 256 KiB"),
        (HEADER_AT + 80, &most[..4], "not within its first 256 KiB"),
        (HEADER_AT + 84, &[0, 1], "have 256 bytes"),
        (ENTRIES_AT + 32, &most, "partition 1 lies outside"),
        (ENTRIES_AT + 32, &[1, 0], "partition 1 lies outside"),
        (ENTRIES_AT + 40, &most, "partition 1 lies outside"),
        (ENTRIES_AT + 40, &most[..3], "partition 1 lies outside"),
        (ENTRIES_AT + 128 + 32, &[0, 16], "1 and 2 overlap"),
        (ENTRIES_AT + 40, &[16, 8], "past the partition's end"),
    ] {
        let mut disk = original.clone();
        put(&mut disk, offset, field);
        mend_checksums(&mut disk, HEADER_AT, ENTRIES_AT);
        assert_refused(&disk, cause);
    }
}

#[test]
fn a_loader_whose_chain_loops_or_breaks_is_refused() {
    let original = Fat16::new(esp());
    let first = original.first_cluster(b"BOOTX64 EFI");
    for (next, cause) in [
        (first, "loop"),
        (0xffff, "chain of clusters ends before"),
        (0xff00, "out of bounds"),
    ] {
        let mut disk = Fat16(original.0.clone());
        disk.link(first + 5, next);
        assert_refused(&disk.0, cause);
    }
}

#[test]
fn a_folder_that_loops_is_refused() {
    let mut disk = Fat16::new(esp());
    let folder = disk.first_cluster(b"BOOT       ");
    let cluster_at = disk.entry_at(b"BOOTX64 EFI") / 512 * 512;
    let deleted = 0xe5;
    disk.0[cluster_at..][..512].fill(deleted);
    disk.link(folder, folder);
    assert_refused(&disk.0, "a folder loops");
}

#[test]
fn two_loaders_of_one_name_are_refused() {
    let mut disk = Fat16::new(esp().with("EFI/BOOT/OTHER.EFI", "x"));
    let other = disk.entry_at(b"OTHER   EFI");
    put(&mut disk.0, other, b"BOOTX64 EFI");
    assert_refused(&disk.0, "two entries named BOOTX64.EFI");
}

#[test]
fn what_is_no_raw_disk_is_refused_by_name() {
    for (bytes, cause) in [
        (&b"QFI\xfb\0\0\0\x03"[..], "it is qcow2, not a raw disk"),
        (b"\xfd7zXZ\0", "it is xz, not a raw disk"),
        (b"", "it is empty"),
        (&[0; 8192], "no GUID partition table"),
    ] {
        assert_refused(bytes, cause);
    }
}

#[test]
fn a_bare_kernel_image_does_not_pass_for_a_disk() {
    let refusal = predict(
        &mut loader().as_slice(),
        Accept::OnlyADisk,
        &Circumstances::default(),
    )
    .unwrap_err();
    assert_eq!(refusal.to_string(), "it is an EFI program, not a disk");
}

/// Counts what is read, and holds the reader to its promises.
struct Watched<'a> {
    bytes: &'a [u8],
    read: u64,
    forgotten: u64,
}

impl Disk for Watched<'_> {
    fn length_up_to(&mut self, most: u64) -> io::Result<u64> {
        self.bytes.length_up_to(most)
    }

    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        assert!(offset >= self.forgotten);
        self.read += buffer.len() as u64;
        self.bytes.read_at(offset, buffer)
    }

    fn forget_before(&mut self, offset: u64) {
        self.forgotten = offset;
    }
}

#[test]
fn little_more_than_the_loader_is_read_and_nothing_that_was_forgotten() {
    let other = Partition::unformatted(8);
    let mut disk = Watched {
        bytes: &disk::bytes(&[other.clone(), esp(), other]),
        read: 0,
        forgotten: 0,
    };
    predict(&mut disk, Accept::OnlyADisk, &Circumstances::default()).unwrap();
    assert!(disk.read < MIB / 2, "{}", disk.read);
}

#[test]
fn damage_to_the_file_system_never_panics_and_is_often_refused() {
    let mut disk = Fat16::new(esp());
    let places = [
        ESP_AT + 11,
        ESP_AT + 512,
        disk.entry_at(b"EFI        "),
        disk.entry_at(b"BOOT       "),
        disk.entry_at(b"BOOTX64 EFI"),
    ];
    let mut rng = fastrand::Rng::with_seed(1);
    let mut refused = 0;
    for _ in 0..1000 {
        let offset = rng.choice(places).unwrap() + rng.usize(..32);
        let original = std::mem::replace(&mut disk.0[offset], rng.u8(..));
        refused += usize::from(measure(&disk.0).is_err());
        disk.0[offset] = original;
    }
    assert!((300..900).contains(&refused), "{refused}");
}
