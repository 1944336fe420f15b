//! How bytes are read: from the disk that is given, and from the files and sections on it.

use std::io;
use std::ops::Range;

use aws_lc_rs::digest::{Context, SHA256};

use super::error::BootError;

/// Small enough to stay in the processor's cache between being read and being hashed.
const CHUNK_BYTES: usize = 256 << 10;

/// An unpacked disk. The parts of one are read in ascending order, so that it can be a stream.
pub trait Disk {
    /// Its length, or `most` if it is longer.
    fn length_up_to(&mut self, most: u64) -> io::Result<u64>;

    /// Is called only for bytes that `length_up_to` has shown to be there.
    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Promises that nothing before this offset will be read again.
    fn forget_before(&mut self, _offset: u64) {}
}

impl Disk for &[u8] {
    fn length_up_to(&mut self, most: u64) -> io::Result<u64> {
        Ok(most.min(self.len() as u64))
    }

    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut cursor = io::Cursor::new(*self);
        cursor.set_position(offset);
        io::Read::read_exact(&mut cursor, buffer)
    }
}

pub(super) fn check_reaches(disk: &mut dyn Disk, end: u64) -> Result<(), BootError> {
    if disk.length_up_to(end)? < end {
        return Err(BootError::Truncated(end));
    }
    Ok(())
}

pub(super) fn read_disk(
    disk: &mut dyn Disk,
    offset: u64,
    buffer: &mut [u8],
) -> Result<(), BootError> {
    check_reaches(disk, offset.saturating_add(buffer.len() as u64))?;
    Ok(disk.read_at(offset, buffer)?)
}

/// A file, or a section of one.
pub(super) trait Content {
    fn length(&self) -> u64;

    /// The caller keeps within the length.
    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), BootError>;

    /// The first `most` bytes, or all of them if there are fewer.
    fn head(&mut self, most: usize) -> Result<Vec<u8>, BootError> {
        let mut bytes = vec![0; at_most(self.length(), most)];
        self.read_at(0, &mut bytes)?;
        Ok(bytes)
    }

    fn hash_range(&mut self, range: Range<u64>, hasher: &mut Hasher) -> Result<(), BootError> {
        let mut buffer = vec![0; at_most(range.end - range.start, CHUNK_BYTES)];
        for offset in range.clone().step_by(CHUNK_BYTES) {
            let chunk = &mut buffer[..at_most(range.end - offset, CHUNK_BYTES)];
            self.read_at(offset, chunk)?;
            hasher.update(chunk);
        }
        Ok(())
    }

    fn digest(&mut self) -> Result<Sha256, BootError> {
        let mut hasher = Hasher::default();
        self.hash_range(0..self.length(), &mut hasher)?;
        Ok(hasher.finish())
    }
}

pub(super) fn at_most(length: u64, most: usize) -> usize {
    usize::try_from(length).map_or(most, |length| length.min(most))
}

/// All that was given, where that is one file and no disk.
pub(super) struct BareFile<'a> {
    pub file: &'a mut dyn Disk,
    pub length: u64,
}

impl Content for BareFile<'_> {
    fn length(&self) -> u64 {
        self.length
    }

    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), BootError> {
        read_disk(self.file, offset, buffer)
    }
}

pub type Sha256 = [u8; 32];

pub(super) struct Hasher(Context);

impl Default for Hasher {
    fn default() -> Self {
        Self(Context::new(&SHA256))
    }
}

impl Hasher {
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(self) -> Sha256 {
        let mut digest = Sha256::default();
        digest.copy_from_slice(self.0.finish().as_ref());
        digest
    }
}

pub(super) fn sha256(bytes: &[u8]) -> Sha256 {
    let mut hasher = Hasher::default();
    hasher.update(bytes);
    hasher.finish()
}
