//! Follows a boot from the partition table to the kernel, and notes what each step measures.

use std::collections::BTreeMap;

use super::error::{BootError, damaged, unsupported};
use super::kernel_image::KernelImage;
use super::partitions::{self, Partition, Table};
use super::prediction::{Event, KERNEL_INPUTS, PROGRAMS, Prediction, SECTIONS, UNTOUCHED};
use super::reader::{BareFile, Content, Disk, Sha256, at_most, check_reaches, sha256};
use super::{esp, initrd, nested, pe};
use crate::format::text::listed;
use crate::image::disk::format_by_head;

const BOOT_ACTION: &str = "Calling EFI Application from Boot Option";
/// FAT holds no larger file.
const LARGEST_KERNEL_IMAGE: u64 = u32::MAX as u64;

/// What an input may be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Accept {
    OnlyADisk,
    DiskOrKernelImage,
}

pub fn predict(input: &mut dyn Disk, accept: Accept) -> Result<Prediction, BootError> {
    let head_length = input.length_up_to(partitions::HEAD_BYTES as u64)?;
    let mut head = vec![0; at_most(head_length, partitions::HEAD_BYTES)];
    input.read_at(0, &mut head)?;

    if let Some(sector_size) = partitions::sector_size(&head) {
        return of_disk(input, &partitions::read(&head, sector_size)?);
    }
    if head.starts_with(pe::MAGIC) {
        if accept == Accept::OnlyADisk {
            return Err(unsupported("it is an EFI program, not a disk"));
        }
        let length = input.length_up_to(LARGEST_KERNEL_IMAGE + 1)?;
        if length > LARGEST_KERNEL_IMAGE {
            return Err(unsupported("it is too large for an EFI system partition"));
        }
        return of_kernel_image(&mut BareFile {
            file: input,
            length,
        });
    }
    Err(match format_by_head(&head) {
        Some(format) => unsupported(format!("it is {format}, not a raw disk")),
        None if head.is_empty() => damaged("it is empty"),
        None => unsupported("it has no GUID partition table, and is no unified kernel image"),
    })
}

fn of_disk(disk: &mut dyn Disk, table: &Table) -> Result<Prediction, BootError> {
    let mut prediction = None;
    for partition in &table.partitions {
        let place = format!("partition {}", partition.number);
        disk.forget_before(partition.bytes.start);
        nested::check_holds_no_disk(disk, partition).map_err(|error| error.within(&place))?;
        if !partition.is_esp {
            check_does_not_boot(disk, partition).map_err(|error| error.within(&place))?;
        } else if prediction.is_none() {
            let read = esp::read_loader(disk, partition, of_kernel_image);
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
    if esp::looks_like_fat(disk, partition)? && esp::has_loader(disk, partition)? {
        return Err(unsupported(format!(
            "it is no EFI system partition, but firmware may start its {}",
            esp::LOADER
        )));
    }
    Ok(())
}

fn of_kernel_image(file: &mut dyn Content) -> Result<Prediction, BootError> {
    let image = KernelImage::read(file)?;
    let programs = program_events(&image, file)?;
    let digests = section_digests(&image, file)?;
    let mut events = BTreeMap::from([
        (PROGRAMS, programs),
        (KERNEL_INPUTS, kernel_events(&image, &digests, file)?),
        (SECTIONS, section_events(&digests)),
    ]);
    events.extend(UNTOUCHED.map(|index| (index, Vec::new())));
    Ok(Prediction {
        stub: image.stub.to_string(),
        command_line: image.command_line,
        events,
    })
}

fn program_events(image: &KernelImage, file: &mut dyn Content) -> Result<Vec<Event>, BootError> {
    let kernel = image
        .kernel_digest(file)
        .map_err(|error| error.within("section .linux"))?;
    let whole = image.program.authenticode_digest(file)?;
    Ok(vec![
        Event::new(sha256(BOOT_ACTION.as_bytes()), format!("\"{BOOT_ACTION}\"")),
        Event::separator(),
        Event::new(
            whole,
            "the unified kernel image, by its Authenticode digest",
        ),
        Event::new(kernel, "the kernel in .linux, by its Authenticode digest"),
    ])
}

pub(super) struct SectionDigest {
    name: &'static str,
    content: Sha256,
}

/// Of the sections that the stub measures, in its order.
pub(super) fn section_digests(
    image: &KernelImage,
    file: &mut dyn Content,
) -> Result<Vec<SectionDigest>, BootError> {
    let mut digests = Vec::new();
    for name in image.stub.measured_sections() {
        if let Some(section) = image.section(name) {
            let content = section.content(file).digest()?;
            digests.push(SectionDigest { name, content });
        }
    }
    Ok(digests)
}

pub(super) fn section_events(digests: &[SectionDigest]) -> Vec<Event> {
    let mut events = Vec::new();
    for SectionDigest { name, content } in digests {
        let of_name = sha256(format!("{name}\0").as_bytes());
        events.push(Event::new(of_name, format!("the name {name}")));
        events.push(Event::new(*content, format!("the content of {name}")));
    }
    events
}

pub(super) fn kernel_events(
    image: &KernelImage,
    digests: &[SectionDigest],
    file: &mut dyn Content,
) -> Result<Vec<Event>, BootError> {
    let pieces = initrd::pieces(image);
    let section = digests.iter().find(|digest| digest.name == ".initrd");
    let initrd = match section {
        Some(section) if pieces.len() == 1 => section.content,
        _ => initrd::digest_of_joined(&pieces, file)?,
    };
    let names = listed(pieces.iter().map(|piece| &piece.section.name));
    Ok(vec![
        Event::new(image.command_line.digest(), "the command line, in UTF-16"),
        Event::new(initrd, format!("the initrd, made of {names}")),
    ])
}
