//! Lists the files of an initrd as the kernel unpacks it: cpio archives one after another, each of which may be packed.

use std::io::{self, BufRead, BufReader, Read};

use super::blocks::BlockReader;
use super::lz4::LegacyLz4;
use super::lzop::Lzop;
use crate::boot::error::{BootError, damaged, unsupported};
use crate::boot::reader::{Content, at_most};

const BUFFER_BYTES: usize = 256 << 10;
/// Enough for every magic number.
const HEAD_BYTES: usize = 2048;
const HEADER_BYTES: usize = 110;
const MOST_NAME_BYTES: u64 = 4096;
/// A unit or a link is far smaller.
const MOST_CONTENT_BYTES: u64 = 16 << 10;
/// Without a limit, a small initrd could keep a decoder busy for hours.
const MOST_UNPACKED_BYTES: u64 = 4 << 30;
/// Each packed member costs a new decoder, however little it holds.
const MOST_MEMBERS: usize = 1024;
const MOST_LZMA_MEMORY: u64 = 128 << 20;

/// What the kernel may start a system from, and that is not read here: by its name, place and magic number.
const FILE_SYSTEMS: [(&str, usize, &[u8]); 5] = [
    ("a SquashFS", 0, b"hsqs"),
    ("a cramfs", 0, &[0x45, 0x3d, 0xcd, 0x28]),
    ("a romfs", 0, b"-rom1fs-"),
    ("an EROFS", 1024, &[0xe2, 0xe1, 0xf5, 0xe0]),
    ("an ext file system", 1080, &[0x53, 0xef]),
];

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Entry {
    /// With the start of its content.
    File(Vec<u8>),
    /// With its target.
    Link(Vec<u8>),
    Other,
}

pub trait Visitor {
    /// Whether it wants to see the entry with this last part of a path.
    fn wants(&self, name: &[u8]) -> bool;

    /// A later entry replaces an earlier one with the same path.
    fn visit(&mut self, path: &str, entry: Entry);
}

pub fn list(initrd: &mut dyn Content, visitor: &mut dyn Visitor) -> Result<(), BootError> {
    let mut input = Input {
        content: initrd,
        position: 0,
        buffer: Vec::new(),
        buffered_from: 0,
        fault: None,
    };
    let outcome = list_members(&mut input, visitor);
    match (input.fault, outcome) {
        (Some(fault), _) => Err(fault),
        // The kernel may unpack it all the same, since it allows a decoder more memory.
        (None, Err(BootError::Read(error))) => {
            Err(unsupported(format!("it cannot be unpacked: {error}")))
        }
        (None, outcome) => outcome,
    }
}

fn list_members(input: &mut Input, visitor: &mut dyn Visitor) -> Result<(), BootError> {
    // A file system may begin with zeros, which would be skipped as padding.
    let start = input.peek(HEAD_BYTES)?;
    if start.starts_with(&[0]) {
        check_is_no_file_system(&start)?;
    }

    let mut budget = MOST_UNPACKED_BYTES;
    let mut follows_a_plain_archive = false;
    for _ in 0..MOST_MEMBERS {
        if skip_zeros(input)?.is_none() {
            return Ok(());
        }
        let offset = input.position;
        let head = input.peek(HEAD_BYTES)?;
        if head.starts_with(b"0") {
            check_is_aligned(offset)?;
            read_archive(input, visitor)?;
            follows_a_plain_archive = true;
            continue;
        }
        let Some(decoder) = decoder_for(&head, input)? else {
            // The kernel stops at anything else, and keeps what it has unpacked.
            return check_is_no_file_system(&head);
        };
        if follows_a_plain_archive {
            check_is_aligned(offset)?;
        }
        follows_a_plain_archive = false;

        let mut unpacked = BufReader::with_capacity(BUFFER_BYTES, decoder.take(budget));
        let outcome = read_archives(&mut unpacked, visitor);
        budget = unpacked.get_ref().limit();
        if budget == 0 {
            return Err(unsupported(format!(
                "it unpacks to more than {} GiB",
                MOST_UNPACKED_BYTES >> 30
            )));
        }
        outcome?;
    }
    Err(unsupported(format!(
        "it has more than {MOST_MEMBERS} archives"
    )))
}

/// Each decoder leaves the input at the end of its own stream.
fn decoder_for<'a>(head: &[u8], input: &'a mut Input) -> io::Result<Option<Box<dyn Read + 'a>>> {
    Ok(Some(match head {
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Box::new(zstd::Decoder::with_buffer(input)?.single_frame()),
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::GzDecoder::new(input)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            let stream = liblzma::stream::Stream::new_stream_decoder(MOST_LZMA_MEMORY, 0)?;
            Box::new(liblzma::bufread::XzDecoder::new_stream(input, stream))
        }
        [0x5d, 0, ..] => {
            let stream = liblzma::stream::Stream::new_lzma_decoder(MOST_LZMA_MEMORY)?;
            Box::new(liblzma::bufread::XzDecoder::new_stream(input, stream))
        }
        [b'B', b'Z', b'h', ..] => Box::new(bzip2::bufread::BzDecoder::new(input)),
        [0x89, b'L', b'Z', b'O', ..] => Box::new(BlockReader::new(Lzop::open(input)?)),
        [0x02, 0x21, 0x4c, 0x18, ..] => Box::new(BlockReader::new(LegacyLz4(input))),
        _ => return Ok(None),
    }))
}

fn check_is_no_file_system(head: &[u8]) -> Result<(), BootError> {
    for (file_system, at, magic) in FILE_SYSTEMS {
        if head.get(at..).is_some_and(|rest| rest.starts_with(magic)) {
            return Err(unsupported(format!(
                "it is {file_system}, so nothing shows whether it extends a register. Make it a cpio archive"
            )));
        }
    }
    Ok(())
}

/// The kernel stops at such an archive, so its files would be missing from the machine.
fn check_is_aligned(offset: u64) -> Result<(), BootError> {
    if offset.is_multiple_of(4) {
        return Ok(());
    }
    Err(unsupported(
        "one of its archives does not start at a multiple of 4 bytes, so the kernel would not unpack it. Pad the one before it with zeros",
    ))
}

/// Returns how many there were, or `None` if nothing follows them.
fn skip_zeros(input: &mut dyn BufRead) -> io::Result<Option<u64>> {
    let mut skipped = 0;
    loop {
        let buffer = input.fill_buf()?;
        if buffer.is_empty() {
            return Ok(None);
        }
        let zeros = buffer.iter().take_while(|byte| **byte == 0).count();
        if zeros == 0 {
            return Ok(Some(skipped));
        }
        input.consume(zeros);
        skipped += zeros as u64;
    }
}

fn read_archives(input: &mut dyn BufRead, visitor: &mut dyn Visitor) -> Result<(), BootError> {
    while let Some(padding) = skip_zeros(input)? {
        if !input.fill_buf()?.starts_with(b"0") {
            return Err(unsupported(
                "it is packed, and holds something else than cpio archives",
            ));
        }
        // Each archive ends at a multiple of 4 bytes.
        check_is_aligned(padding)?;
        read_archive(input, visitor)?;
    }
    Ok(())
}

/// Reads entries for as long as they follow each other. A trailer is one like any other.
fn read_archive(input: &mut dyn BufRead, visitor: &mut dyn Visitor) -> Result<(), BootError> {
    let mut path = Vec::new();
    while input.fill_buf()?.first() == Some(&b'0') {
        let header = Header::read(input)?;
        let padded_name =
            (HEADER_BYTES as u64 + header.name_length).next_multiple_of(4) - HEADER_BYTES as u64;
        read_start(input, padded_name, header.name_length, &mut path)?;
        let path = path.split(|byte| *byte == 0).next().unwrap_or_default();
        let name = path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();

        let is_wanted = visitor.wants(name);
        let kept = if is_wanted {
            header.length.min(MOST_CONTENT_BYTES)
        } else {
            0
        };
        let mut content = Vec::new();
        read_start(input, header.length.next_multiple_of(4), kept, &mut content)?;
        if is_wanted {
            let path = String::from_utf8_lossy(path);
            visitor.visit(
                path.trim_start_matches("./").trim_start_matches('/'),
                header.entry(content),
            );
        }
    }
    Ok(())
}

/// Reads `length` bytes, and keeps the first `kept` of them.
fn read_start(
    input: &mut dyn BufRead,
    length: u64,
    kept: u64,
    start: &mut Vec<u8>,
) -> io::Result<()> {
    start.resize(at_most(kept, usize::MAX), 0);
    input.read_exact(start)?;
    let mut left = length - kept;
    while left > 0 {
        let step = at_most(left, input.fill_buf()?.len());
        if step == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        input.consume(step);
        left -= step as u64;
    }
    Ok(())
}

struct Header {
    mode: u64,
    links: u64,
    length: u64,
    name_length: u64,
}

impl Header {
    fn read(input: &mut dyn BufRead) -> Result<Self, BootError> {
        let mut bytes = [0; HEADER_BYTES];
        input.read_exact(&mut bytes)?;
        let field = |index: usize| {
            u64::from_str_radix(str::from_utf8(&bytes[6 + 8 * index..][..8]).ok()?, 16).ok()
        };
        let is_newc = bytes.starts_with(b"070701") || bytes.starts_with(b"070702");
        match (field(1), field(4), field(6), field(11)) {
            (Some(mode), Some(links), Some(length), Some(name_length @ 1..=MOST_NAME_BYTES))
                if is_newc =>
            {
                Ok(Self {
                    mode,
                    links,
                    length,
                    name_length,
                })
            }
            _ => Err(damaged("it has an entry that is not in cpio's newc format")),
        }
    }

    fn entry(&self, content: Vec<u8>) -> Entry {
        match self.mode & 0o170_000 {
            // Of a file's hard links, only one has the content.
            0o100_000 if self.links > 1 && content.is_empty() => Entry::Other,
            0o100_000 => Entry::File(content),
            0o120_000 => Entry::Link(content),
            _ => Entry::Other,
        }
    }
}

/// The initrd's own bytes.
struct Input<'a> {
    content: &'a mut dyn Content,
    position: u64,
    buffer: Vec<u8>,
    buffered_from: u64,
    /// Why a read of the disk failed, which a decoder would pass on as a fault of the initrd.
    fault: Option<BootError>,
}

impl Input<'_> {
    /// The next `most` bytes, or all that are left. They stay unread.
    fn peek(&mut self, most: usize) -> io::Result<Vec<u8>> {
        if self.fill_buf()?.len() < most {
            self.refill()?;
        }
        Ok(self.fill_buf()?.iter().copied().take(most).collect())
    }

    fn refill(&mut self) -> io::Result<()> {
        self.buffered_from = self.position;
        self.buffer.resize(
            at_most(self.content.length() - self.position, BUFFER_BYTES),
            0,
        );
        self.content
            .read_at(self.position, &mut self.buffer)
            .map_err(|fault| {
                self.fault = Some(fault);
                io::ErrorKind::Other.into()
            })
    }
}

impl BufRead for Input<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.position == self.buffered_from + self.buffer.len() as u64 {
            self.refill()?;
        }
        Ok(&self.buffer[at_most(self.position - self.buffered_from, BUFFER_BYTES)..])
    }

    fn consume(&mut self, amount: usize) {
        self.position += amount as u64;
    }
}

impl Read for Input<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}
