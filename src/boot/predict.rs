//! Follows a boot from the partition table to the kernel, and notes what each step measures.

use super::chain::firmware::Firmware;
use super::chain::follow;
use super::circumstances::Circumstances;
use super::error::{BootError, damaged, unsupported};

use super::partitions::{self, Partition, Table};
use super::prediction::Prediction;
use super::reader::{BareFile, Disk, at_most, check_reaches};

use super::{esp, nested, pe};

use crate::image::disk::format_by_head;

/// FAT holds no larger file.
const LARGEST_KERNEL_IMAGE: u64 = u32::MAX as u64;

/// What an input may be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Accept {
    OnlyADisk,
    DiskOrKernelImage,
}

pub fn predict(
    input: &mut dyn Disk,
    accept: Accept,
    circumstances: &Circumstances,
) -> Result<Prediction, BootError> {
    let head_length = input.length_up_to(partitions::HEAD_BYTES as u64)?;
    let mut head = vec![0; at_most(head_length, partitions::HEAD_BYTES)];
    input.read_at(0, &mut head)?;

    if let Some(sector_size) = partitions::sector_size(&head) {
        return of_disk(input, &partitions::read(&head, sector_size)?, circumstances);
    }
    if head.starts_with(pe::MAGIC) {
        if accept == Accept::OnlyADisk {
            return Err(unsupported("it is an EFI program, not a disk"));
        }
        let length = input.length_up_to(LARGEST_KERNEL_IMAGE + 1)?;
        if length > LARGEST_KERNEL_IMAGE {
            return Err(unsupported("it is too large for an EFI system partition"));
        }
        return follow::from_a_kernel_image(
            &mut BareFile {
                file: input,
                length,
            },
            circumstances,
        );
    }
    Err(match format_by_head(&head) {
        Some(format) => unsupported(format!("it is {format}, not a raw disk")),
        None if head.is_empty() => damaged("it is empty"),
        None => unsupported("it has no GUID partition table, and is no unified kernel image"),
    })
}

fn of_disk(
    disk: &mut dyn Disk,
    table: &Table,
    circumstances: &Circumstances,
) -> Result<Prediction, BootError> {
    let has_further_entries = table
        .partitions
        .iter()
        .any(|partition| partition.has_boot_entries);
    let mut prediction = None;
    for partition in &table.partitions {
        let place = format!("partition {}", partition.number);
        disk.forget_before(partition.bytes.start);
        nested::check_holds_no_disk(disk, partition).map_err(|error| error.within(&place))?;
        if !partition.is_esp {
            check_does_not_boot(disk, partition).map_err(|error| error.within(&place))?;
        } else if prediction.is_none() {
            let read = esp::open(disk, partition, |esp| {
                follow::from_the_esp(esp, has_further_entries, circumstances)
            });
            prediction = Some(read.map_err(|error| error.within(&place))?);
        } else {
            return Err(unsupported("it has more than one EFI system partition"));
        }
    }
    disk.forget_before(table.disk_length);
    check_reaches(disk, table.disk_length)?;
    prediction.ok_or_else(|| unsupported("it has no EFI system partition"))
}

/// Firmware looks for the loader in every FAT partition.
fn check_does_not_boot(disk: &mut dyn Disk, partition: &Partition) -> Result<(), BootError> {
    if esp::looks_like_fat(disk, partition)?
        && let Some(firmware) = esp::open(disk, partition, Firmware::booting)?
    {
        return Err(unsupported(format!(
            "it is no EFI system partition, but firmware may start its {}",
            firmware.loader()
        )));
    }
    Ok(())
}
