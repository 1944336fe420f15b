//! Follows a boot from the partition table to the kernel, and notes what each step measures.

use super::error::{BootError, damaged, unsupported};
use super::kernel_image::KernelImage;
use super::partitions::{self, Partition, Table};
use super::prediction::{EventLog, Prediction};
use super::reader::{BareFile, Content, Disk, at_most, check_reaches};
use super::system::phases::Phases;
use super::{chain, esp, nested, pe, system};

use crate::image::disk::format_by_head;

/// What x86-64 firmware starts on a disk for which it has no boot entry.
const LOADER: &str = "EFI/BOOT/BOOTX64.EFI";
/// FAT holds no larger file.
const LARGEST_KERNEL_IMAGE: u64 = u32::MAX as u64;

/// What an input may be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Accept {
    OnlyADisk,
    DiskOrKernelImage,
}

/// What decides the registers, and is not on the disk.
#[derive(Debug, Clone, Default)]
pub struct Circumstances {
    /// Absent if the caller does not say.
    pub phases: Option<Phases>,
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
        return of_kernel_image(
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
    let mut prediction = None;
    for partition in &table.partitions {
        let place = format!("partition {}", partition.number);
        disk.forget_before(partition.bytes.start);
        nested::check_holds_no_disk(disk, partition).map_err(|error| error.within(&place))?;
        if !partition.is_esp {
            check_does_not_boot(disk, partition).map_err(|error| error.within(&place))?;
        } else if prediction.is_none() {
            let read = esp::open(disk, partition, |esp| {
                let stub = esp.read(LOADER, |file| Ok(KernelImage::read(file)?.stub))?;
                chain::stub::check_has_no_extras(esp, &stub, &[format!("{LOADER}.extra.d")])?;
                esp.read(LOADER, |file| of_kernel_image(file, circumstances))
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
        && esp::open(disk, partition, |other| other.has(LOADER))?
    {
        return Err(unsupported(format!(
            "it is no EFI system partition, but firmware may start its {}",
            LOADER
        )));
    }
    Ok(())
}

fn of_kernel_image(
    file: &mut dyn Content,
    circumstances: &Circumstances,
) -> Result<Prediction, BootError> {
    let image = KernelImage::read(file)?;
    let mut log = EventLog::of_the_firmware();
    chain::stub::start(&image, file, &mut log)?;
    system::start(&image, file, circumstances.phases.as_ref(), &mut log)?;
    log.check_covers_the_boot()?;
    Ok(Prediction {
        stub: image.stub.to_string(),
        command_line: image.command_line,
        log,
    })
}
