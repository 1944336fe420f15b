//! An EFI program in the PE format: its sections, and the digest by which firmware measures it.

use std::ops::Range;

use object::LittleEndian as LE;
use object::pe::{self, ImageDataDirectory, ImageDosHeader, ImageNtHeaders64, ImageSectionHeader};
use object::read::pe::{ImageNtHeaders, optional_header_magic};

use super::error::{BootError, damaged, unsupported};
use super::reader::{Content, Hasher, Sha256, at_most};
use crate::image::target::Architecture;

pub const MAGIC: &[u8] = b"MZ";
/// Enough for more than a thousand sections.
const MOST_HEADER_BYTES: usize = 64 << 10;
const CHECKSUM_AT: usize = std::mem::offset_of!(ImageNtHeaders64, optional_header.check_sum);
const CERTIFICATE_ENTRY_AT: usize = size_of::<ImageNtHeaders64>()
    + pe::IMAGE_DIRECTORY_ENTRY_SECURITY * size_of::<ImageDataDirectory>();

#[derive(Clone)]
pub struct Section {
    pub name: String,
    pub in_file: Range<u64>,
    pub in_memory: Range<u64>,
    /// Whether it is flagged as readable, and as code or data.
    pub is_readable_content: bool,
}

impl Section {
    fn of(header: &ImageSectionHeader) -> Self {
        let range = |start: u32, size: u32| u64::from(start)..u64::from(start) + u64::from(size);
        let flags = header.characteristics.get(LE);
        Self {
            is_readable_content: flags & pe::IMAGE_SCN_MEM_READ != 0
                && flags & (pe::IMAGE_SCN_CNT_CODE | pe::IMAGE_SCN_CNT_INITIALIZED_DATA) != 0,
            name: String::from_utf8_lossy(header.raw_name()).into(),
            in_file: range(
                header.pointer_to_raw_data.get(LE),
                header.size_of_raw_data.get(LE),
            ),
            in_memory: range(header.virtual_address.get(LE), header.virtual_size.get(LE)),
        }
    }

    pub fn length(&self) -> u64 {
        self.in_memory.end - self.in_memory.start
    }

    pub fn stored_length(&self) -> u64 {
        self.in_file.end - self.in_file.start
    }

    /// The section as it is in memory: cut to its length, or filled up to that with zeros.
    pub fn content<'a>(&'a self, file: &'a mut dyn Content) -> impl Content + 'a {
        LoadedSection {
            section: self,
            file,
        }
    }
}

struct LoadedSection<'a> {
    section: &'a Section,
    file: &'a mut dyn Content,
}

impl Content for LoadedSection<'_> {
    fn length(&self) -> u64 {
        self.section.length()
    }

    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), BootError> {
        let left_in_file = self.section.stored_length().saturating_sub(offset);
        let (stored, zeros) = buffer.split_at_mut(at_most(left_in_file, buffer.len()));
        zeros.fill(0);
        if stored.is_empty() {
            return Ok(());
        }
        self.file
            .read_at(self.section.in_file.start + offset, stored)
    }
}

pub struct Program {
    pub architecture: Architecture,
    /// The major and minor number that its header gives it.
    pub version: (u16, u16),
    pub sections: Vec<Section>,
    /// Where sections may be in memory: after the headers, and within the size that those state.
    pub room_in_memory: Range<u64>,
    /// The parts of the file that its Authenticode digest covers, in order.
    digested: Vec<Range<u64>>,
}

impl Program {
    pub fn read(file: &mut dyn Content) -> Result<Self, BootError> {
        let head = file.head(MOST_HEADER_BYTES)?;
        let head = head.as_slice();
        if !head.starts_with(MAGIC) {
            return Err(unsupported("it is no EFI program"));
        }
        let unreadable =
            |error: object::Error| damaged(format!("its headers are damaged: {error}"));
        let unknown_processor =
            || unsupported("it is a program for another processor than x86-64 or arm64");
        if optional_header_magic(head).map_err(unreadable)? != pe::IMAGE_NT_OPTIONAL_HDR64_MAGIC {
            return Err(unknown_processor());
        }
        let dos_header = ImageDosHeader::parse(head).map_err(unreadable)?;
        let nt_headers_at = u64::from(dos_header.nt_headers_offset());
        let mut table_at = nt_headers_at;
        let (headers, directories) =
            ImageNtHeaders64::parse(head, &mut table_at).map_err(unreadable)?;
        let architecture = match headers.file_header.machine.get(LE) {
            pe::IMAGE_FILE_MACHINE_AMD64 => Architecture::X86_64,
            pe::IMAGE_FILE_MACHINE_ARM64 => Architecture::Aarch64,
            _ => return Err(unknown_processor()),
        };
        let table = headers.sections(head, table_at).map_err(unreadable)?;
        let sections: Vec<_> = table.iter().map(Section::of).collect();

        let headers_end = u64::from(headers.optional_header.size_of_headers.get(LE));
        if table_at + (table.len() * size_of::<ImageSectionHeader>()) as u64 > headers_end {
            return Err(damaged("its table of sections reaches past its headers"));
        }
        let certificates = directories.iter().nth(pe::IMAGE_DIRECTORY_ENTRY_SECURITY);
        let certificate_bytes = certificates.map_or(0, |entry| u64::from(entry.size.get(LE)));
        let mut digested = digested_headers(nt_headers_at, headers_end, certificates.is_some());
        digested.extend(digested_body(
            &sections,
            headers_end,
            certificate_bytes,
            file.length(),
        )?);
        Ok(Self {
            architecture,
            version: (
                headers.optional_header.major_image_version.get(LE),
                headers.optional_header.minor_image_version.get(LE),
            ),
            sections,
            room_in_memory: headers_end..headers.optional_header.size_of_image.get(LE).into(),
            digested,
        })
    }

    /// To the stub, an empty section is an absent one.
    pub fn section(&self, name: &str) -> Option<&Section> {
        let mut sections = self.sections.iter();
        sections.find(|section| section.name == name && section.length() > 0)
    }

    pub fn check_is_for(&self, architecture: Architecture) -> Result<(), BootError> {
        if self.architecture == architecture {
            return Ok(());
        }
        Err(unsupported(format!(
            "it is a program for another processor than {architecture}"
        )))
    }

    pub fn authenticode_digest(&self, file: &mut dyn Content) -> Result<Sha256, BootError> {
        let mut hasher = Hasher::default();
        for range in &self.digested {
            file.hash_range(range.clone(), &mut hasher)?;
        }
        Ok(hasher.finish())
    }
}

/// The headers, without the two fields that change when the program is signed.
fn digested_headers(nt_headers_at: u64, end: u64, has_certificate_entry: bool) -> Vec<Range<u64>> {
    let checksum_at = nt_headers_at + CHECKSUM_AT as u64;
    let after_checksum = checksum_at + size_of::<u32>() as u64;
    if !has_certificate_entry {
        return vec![0..checksum_at, after_checksum..end];
    }
    let entry_at = nt_headers_at + CERTIFICATE_ENTRY_AT as u64;
    let after_entry = entry_at + size_of::<ImageDataDirectory>() as u64;
    vec![0..checksum_at, after_checksum..entry_at, after_entry..end]
}

/// The sections in the order of the file, and then all the rest but the certificates. Firmware takes
/// the rest to start after as many bytes as it has hashed, even if there were gaps between them.
fn digested_body(
    sections: &[Section],
    headers_end: u64,
    certificate_bytes: u64,
    file_length: u64,
) -> Result<Vec<Range<u64>>, BootError> {
    let mut ranges = Vec::new();
    for section in sections {
        if section.in_file.is_empty() {
            continue;
        }
        if section.in_file.end > file_length {
            return Err(damaged(format!(
                "it is cut short: its section {} reaches past its end",
                section.name
            )));
        }
        ranges.push(section.in_file.clone());
    }
    ranges.sort_by_key(|range| range.start);

    let rest_at = headers_end + sections.iter().map(Section::stored_length).sum::<u64>();
    if rest_at + certificate_bytes > file_length {
        return Err(damaged(
            "it is shorter than its headers, sections and certificates together",
        ));
    }
    ranges.push(rest_at..file_length - certificate_bytes);
    Ok(ranges)
}
