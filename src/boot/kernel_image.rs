//! A unified kernel image whose stub and sections have a known effect.

use std::ops::Range;

use super::command_line::CommandLine;
use super::error::{BootError, damaged, unsupported};
use super::pe::{Program, Section};
use super::reader::Content;
use super::stub::{MEASURED_SECTIONS, Stub};
use crate::format::text::quoted;
use crate::image::target::Architecture;

/// With these, what is measured depends on the machine, or on a choice at boot.
const UNPREDICTABLE_SECTIONS: [&str; 4] = [".profile", ".dtbauto", ".hwids", ".efifw"];
/// The sections that count without entering register 11.
const OTHER_KNOWN_SECTIONS: [&str; 2] = [".pcrsig", ".sdmagic"];
const MOST_TEXT_BYTES: usize = 64 << 10;
const MOST_CONSTANT_BYTES: usize = 1 << 20;
/// Without a limit, a small file could have gigabytes of zeros hashed.
const MOST_FILLED_BYTES: u64 = 256 << 20;
/// Earlier kernels do not measure their command line.
const OLDEST_LINUX: (u32, u32) = (6, 1);

/// Linux 6.1 has the same number as the releases that measure nothing.
const EFI_CODE_OF_LINUX_6_2: (u16, u16) = (1, 1);

pub struct KernelImage {
    pub program: Program,
    pub stub: Stub,
    pub command_line: CommandLine,
}

impl KernelImage {
    pub fn read(program: Program, file: &mut dyn Content) -> Result<Self, BootError> {
        let Some(mark) = program.section(".sdmagic") else {
            return Err(unsupported(
                "it is no unified kernel image, since it has no systemd-stub. It may be GRUB",
            ));
        };
        let stub = Stub::identify(&mark.content(file).head(MOST_TEXT_BYTES)?)?;
        check_section_names(&program)?;
        check_layout(&program)?;
        stub.check_is_as_its_version_says(&constants_of(&program, file)?)?;

        required(&program, ".linux")?;
        required(&program, ".initrd")?;
        let text = required(&program, ".cmdline")?;
        if text.length() > MOST_TEXT_BYTES as u64 {
            return Err(unsupported(format!(
                "its command line is longer than {MOST_TEXT_BYTES} bytes"
            )));
        }
        let command_line = CommandLine::read(&text.content(file).head(MOST_TEXT_BYTES)?, &stub)?;
        Ok(Self {
            program,
            stub,
            command_line,
        })
    }

    pub fn section(&self, name: &str) -> Option<&Section> {
        self.program.section(name)
    }

    pub fn initrd<'a>(&'a self, file: &'a mut dyn Content) -> Result<impl Content + 'a, BootError> {
        Ok(required(&self.program, ".initrd")?.content(file))
    }

    /// The kernel is an EFI program too. Returns it with its bytes, if it is one whose rules are known.
    pub fn kernel<'a>(
        &'a self,
        file: &'a mut dyn Content,
    ) -> Result<(Program, impl Content + 'a), BootError> {
        let mut kernel = required(&self.program, ".linux")?.content(file);
        let program = Program::read(&mut kernel)?;
        program.check_is_for(self.program.architecture)?;
        let head = kernel.head(MOST_TEXT_BYTES)?;
        match program.architecture {
            Architecture::Aarch64 => check_release_on_arm64(&program, &head)?,
            _ => check_release_on_x86(&head)?,
        }
        Ok((program, kernel))
    }
}

/// The sections in which the stub has its messages.
fn constants_of(program: &Program, file: &mut dyn Content) -> Result<Vec<u8>, BootError> {
    let mut constants = Vec::new();
    for section in [".rodata", ".data"]
        .iter()
        .filter_map(|name| program.section(name))
    {
        constants.extend(section.content(file).head(MOST_CONSTANT_BYTES)?);
    }
    Ok(constants)
}

fn required<'a>(program: &'a Program, name: &str) -> Result<&'a Section, BootError> {
    program
        .section(name)
        .ok_or_else(|| unsupported(format!("it has no section {name}")))
}

fn known_names() -> impl Iterator<Item = &'static str> {
    let measured = MEASURED_SECTIONS.into_iter().map(|(name, _)| name);
    measured.chain(OTHER_KNOWN_SECTIONS)
}

/// Stubs differ in which of two sections of one name they take, and older ones compare only the
/// start of a name.
fn check_section_names(program: &Program) -> Result<(), BootError> {
    let names = || program.sections.iter().map(|section| section.name.as_str());
    if let Some(name) = names().find(|name| UNPREDICTABLE_SECTIONS.contains(name)) {
        return Err(unsupported(format!(
            "it has a section {name}, so its registers depend on more than the disk"
        )));
    }
    for known in known_names() {
        if let Some(longer) = names().find(|name| *name != known && name.starts_with(known)) {
            return Err(unsupported(format!(
                "it has a section {}, which a stub may take for {known}",
                quoted(longer)
            )));
        }
        if names().filter(|name| *name == known).count() > 1 {
            return Err(unsupported(format!("its section {known} is repeated")));
        }
    }
    Ok(())
}

/// The stub measures sections in memory, where one that is loaded later overwrites another.
fn check_layout(program: &Program) -> Result<(), BootError> {
    let room = &program.room_in_memory;
    for known in known_names().filter_map(|name| program.section(name)) {
        let name = &known.name;
        if known.in_memory.start < room.start || known.in_memory.end > room.end {
            return Err(damaged(format!(
                "its section {name} lies outside the program's memory"
            )));
        }
        if known.length() > known.stored_length() + MOST_FILLED_BYTES {
            return Err(unsupported(format!(
                "its section {name} is over {} MiB longer in memory than in the file",
                MOST_FILLED_BYTES >> 20
            )));
        }
        for other in &program.sections {
            if other.name != *name && overlap(&known.in_memory, &written_by(other)) {
                return Err(damaged(format!(
                    "its sections {name} and {} overlap in memory",
                    quoted(&other.name)
                )));
            }
        }
    }
    Ok(())
}

/// Of a section that states no length, firmware loads all that the file has.
fn written_by(section: &Section) -> Range<u64> {
    if section.length() > 0 {
        return section.in_memory.clone();
    }
    section.in_memory.start..section.in_memory.start + section.stored_length()
}

fn overlap(first: &Range<u64>, second: &Range<u64>) -> bool {
    first.start.max(second.start) < first.end.min(second.end)
}

fn check_release_on_x86(kernel: &[u8]) -> Result<(), BootError> {
    let Some(release @ (major, minor)) = linux_release(kernel) else {
        return Err(unsupported(
            "it names no version of Linux, so what it puts into register 9 is not known",
        ));
    };
    if release < OLDEST_LINUX {
        return Err(unsupported(format!(
            "it is Linux {major}.{minor}, and register 9 is known only from {}.{} on",
            OLDEST_LINUX.0, OLDEST_LINUX.1
        )));
    }
    Ok(())
}

/// Such a kernel names only the version of its EFI code.
fn check_release_on_arm64(kernel: &Program, head: &[u8]) -> Result<(), BootError> {
    // Ubuntu wraps some kernels in a further stub, which measures by rules of its own.
    let is_plain = head.get(0x38..0x3c) == Some(b"ARM\x64");
    let is_packed = head.get(4..8) == Some(b"zimg");
    if !is_plain && !is_packed {
        return Err(unsupported(
            "it is not Linux itself, so what it measures is not known",
        ));
    }
    if kernel.version < EFI_CODE_OF_LINUX_6_2 {
        return Err(unsupported(
            "its header does not show Linux 6.2 or later, so what it puts into registers 4 and 9 is not known",
        ));
    }
    Ok(())
}

/// The major and minor number that the header of an x86 kernel points to, if it has that header.
fn linux_release(kernel: &[u8]) -> Option<(u32, u32)> {
    const HEADER_AT: usize = 0x200;
    let header = kernel.get(HEADER_AT..)?;
    if header.get(2..6)? != b"HdrS" {
        return None;
    }
    let version_at = u16::from_le_bytes(*header.get(0xe..)?.first_chunk()?);
    let mut numbers = header
        .get(usize::from(version_at)..)?
        .split(|byte| !byte.is_ascii_digit())
        .map(|digits| str::from_utf8(digits).ok()?.parse().ok());
    Some((numbers.next()??, numbers.next()??))
}
