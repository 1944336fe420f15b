//! The last program of every chain: a unified kernel image, whose stub starts the kernel.

use crate::boot::error::BootError;
use crate::boot::esp::FileSystem;
use crate::boot::initrd;
use crate::boot::kernel_image::KernelImage;
use crate::boot::prediction::{Event, EventLog, KERNEL_INPUTS, PROGRAMS, SECTIONS};
use crate::boot::reader::{Content, Sha256, sha256};
use crate::boot::stub::Stub;
use crate::format::text::listed;

/// The stub measures the files in these folders, and hands them to the kernel. `own_folders` are those beside the image.
pub fn check_has_no_extras(
    esp: &FileSystem,
    stub: &Stub,
    own_folders: &[String],
) -> Result<(), BootError> {
    let mut folders = vec!["loader/credentials", "loader/addons"];
    if stub.reads_global_extensions() {
        folders.push("loader/extensions");
    }
    folders.extend(own_folders.iter().map(String::as_str));
    folders
        .into_iter()
        .try_for_each(|folder| esp.check_is_empty(folder, "can change registers 9, 12 and 13"))
}

pub fn start(
    image: &KernelImage,
    file: &mut dyn Content,
    secure_boot: bool,
    log: &mut EventLog,
) -> Result<(), BootError> {
    let kernel =
        kernel_event(image, file, secure_boot).map_err(|error| error.within("section .linux"))?;
    let whole = image.program.authenticode_digest(file)?;
    log.extend(
        PROGRAMS,
        [Event::of_program(whole, "the unified kernel image")],
    );

    let digests = section_digests(image, file)?;
    log.extend(SECTIONS, section_events(&digests));
    log.extend(PROGRAMS, kernel);
    match image.stub.changes_the_kernels_inputs() {
        None => log.extend(KERNEL_INPUTS, kernel_events(image, &digests, file)?),
        Some(why) => {
            log.leave_out(KERNEL_INPUTS, why);
            // From 261 on, the stub also measures the machine's SMBIOS tables into register 1. No boot has shown that
            // 258 to 260 do not.
            log.leave_out_the_firmwares_registers();
        }
    }
    Ok(())
}

/// Checks the kernel, which the firmware measures only if it is asked to start it.
fn kernel_event(
    image: &KernelImage,
    file: &mut dyn Content,
    secure_boot: bool,
) -> Result<Option<Event>, BootError> {
    let (program, mut content) = image.kernel(file)?;
    // With Secure Boot, the stub vouches for its kernel in the place of the firmware, which then does not measure it.
    if image.stub.starts_the_kernel_itself() || secure_boot {
        return Ok(None);
    }
    let digest = program.authenticode_digest(&mut content)?;
    Ok(Some(Event::of_program(digest, "the kernel in .linux")))
}

pub struct SectionDigest {
    name: &'static str,
    content: Sha256,
}

/// Of the sections that the stub measures, in its order.
pub fn section_digests(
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

pub fn section_events(digests: &[SectionDigest]) -> Vec<Event> {
    let mut events = Vec::new();
    for SectionDigest { name, content } in digests {
        let of_name = sha256(format!("{name}\0").as_bytes());
        events.push(Event::new(of_name, format!("the name {name}")));
        events.push(Event::new(*content, format!("the content of {name}")));
    }
    events
}

pub fn kernel_events(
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
