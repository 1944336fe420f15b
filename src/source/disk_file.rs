//! Checks that a local file is a disk.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::os::unix::fs::FileExt;

use super::unpack::Compression;
use crate::api::{Failure, Reason};
use crate::image::disk::{self, END_BYTES, Ends};
use crate::image::target::DiskFormat;

/// The file may be packed, and is then read to its end.
pub fn check_stored(file: &File, promised: Option<DiskFormat>) -> Result<(), Failure> {
    disk::check(&ends_when_unpacked(file)?, promised)?;
    Ok(())
}

pub(super) fn ends_when_unpacked(mut file: &File) -> Result<Ends, Failure> {
    let ends = ends_of(file).map_err(unreadable)?;
    let Some(compression) = Compression::of(&ends.head) else {
        return Ok(ends);
    };
    file.rewind().map_err(unreadable)?;
    let unpacked = compression.decoder(BufReader::new(file));
    unpacked
        .and_then(ends_of_stream)
        .map_err(|error| damaged(&error))
}

pub(super) fn damaged(error: &io::Error) -> Failure {
    Reason::MalformedDocument.because(format!("it cannot be unpacked: {error}"))
}

#[expect(clippy::needless_pass_by_value, reason = "it is given to map_err")]
pub(super) fn unreadable(error: io::Error) -> Failure {
    Reason::FileError.because(format!("the disk cannot be read: {error}"))
}

pub(super) fn ends_of(file: &File) -> io::Result<Ends> {
    let length = file.metadata()?.len();
    let end_bytes = usize::try_from(length).map_or(END_BYTES, |length| length.min(END_BYTES));
    let mut ends = Ends {
        head: vec![0; end_bytes],
        tail: vec![0; end_bytes],
    };
    file.read_exact_at(&mut ends.head, 0)?;
    file.read_exact_at(&mut ends.tail, length - end_bytes as u64)?;
    Ok(ends)
}

fn ends_of_stream(mut stream: impl Read) -> io::Result<Ends> {
    let mut ends = Ends::default();
    stream
        .by_ref()
        .take(END_BYTES as u64)
        .read_to_end(&mut ends.head)?;
    ends.tail.clone_from(&ends.head);
    let mut buffer = vec![0; 1 << 20];
    loop {
        let length = stream.read(&mut buffer)?;
        if length == 0 {
            return Ok(ends);
        }
        ends.tail
            .extend(&buffer[length.saturating_sub(END_BYTES)..length]);
        ends.tail.drain(..ends.tail.len().saturating_sub(END_BYTES));
    }
}
