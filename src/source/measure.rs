//! Gives `boot` a local file to measure, which may be packed or come through a pipe.

use std::fs::File;
use std::io::{self, BufReader, Cursor, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::unpack::{Compression, SparseWriter};
use crate::api::{Failure, Reason};
use crate::boot::circumstances::Circumstances;
use crate::boot::error::BootError;
use crate::boot::predict::{Accept, predict};
use crate::boot::prediction::Prediction;
use crate::boot::reader::Disk;

const CHUNK_BYTES: usize = 256 << 10;

impl From<BootError> for Failure {
    fn from(error: BootError) -> Self {
        match error {
            BootError::Read(_) => Reason::FileError.because(error.to_string()),
            _ => Reason::UnmeasurableDisk.because(error.to_string()),
        }
    }
}

/// Measures a file that the user named. `-` is standard input.
pub fn path(
    path: &Path,
    accept: Accept,
    circumstances: &Circumstances,
) -> Result<Prediction, Failure> {
    let prediction = if path == Path::new("-") {
        stream(io::stdin(), accept, circumstances)
    } else {
        let opened = File::open(path).map_err(|error| Failure::file(path, error))?;
        file(&opened, accept, circumstances)
    };
    prediction.map_err(|error| Failure::from(error).within(path.display()))
}

pub fn file(
    mut file: &File,
    accept: Accept,
    circumstances: &Circumstances,
) -> Result<Prediction, BootError> {
    let metadata = file.metadata()?;
    if !metadata.is_file() {
        return stream(file, accept, circumstances);
    }
    file.rewind()?;
    if Compression::of(&magic_of(&mut file)?).is_some() {
        file.rewind()?;
        return stream(file, accept, circumstances);
    }
    let length = metadata.len();
    predict(&mut RegularFile { file, length }, accept, circumstances)
}

fn magic_of(input: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut magic = Vec::new();
    input
        .take(Compression::MAGIC_BYTES as u64)
        .read_to_end(&mut magic)?;
    Ok(magic)
}

fn stream(
    mut input: impl Read,
    accept: Accept,
    circumstances: &Circumstances,
) -> Result<Prediction, BootError> {
    let magic = magic_of(&mut input)?;
    let compression = Compression::of(&magic);
    let input = BufReader::with_capacity(CHUNK_BYTES, Cursor::new(magic).chain(input));
    let mut stream = Stream::new(match compression {
        Some(compression) => compression.decoder(input)?,
        None => Box::new(input),
    })?;

    let outcome = predict(&mut stream, accept, circumstances).and_then(|prediction| {
        // The checksum of a packed file is at its end.
        stream.forget_before(u64::MAX);
        stream.length_up_to(u64::MAX)?;
        Ok(prediction)
    });
    match outcome {
        Err(BootError::Read(error)) if stream.input_has_failed && compression.is_some() => Err(
            BootError::Damaged(format!("it cannot be unpacked: {error}")),
        ),
        outcome => outcome,
    }
}

struct RegularFile<'a> {
    file: &'a File,
    length: u64,
}

impl Disk for RegularFile<'_> {
    fn length_up_to(&mut self, most: u64) -> io::Result<u64> {
        Ok(self.length.min(most))
    }

    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }
}

/// A disk that can be read only once. What may be asked for again is kept in a temporary file, at
/// its own offset, with holes in place of all else.
struct Stream<'a> {
    input: Box<dyn Read + 'a>,
    input_has_failed: bool,
    /// Its length is the position in the input.
    kept: SparseWriter,
    needed_from: u64,
    buffer: Vec<u8>,
}

impl<'a> Stream<'a> {
    fn new(input: Box<dyn Read + 'a>) -> io::Result<Self> {
        let file = tempfile::tempfile().map_err(in_temporary_file)?;
        Ok(Self {
            input,
            input_has_failed: false,
            kept: SparseWriter { file, length: 0 },
            needed_from: 0,
            buffer: vec![0; CHUNK_BYTES],
        })
    }
}

impl Disk for Stream<'_> {
    fn length_up_to(&mut self, most: u64) -> io::Result<u64> {
        while self.kept.length < most {
            let length = match self.input.read(&mut self.buffer) {
                Ok(0) => break,
                Ok(length) => length,
                Err(error) => {
                    self.input_has_failed = true;
                    return Err(error);
                }
            };
            if self.kept.length + length as u64 <= self.needed_from {
                self.kept.length += length as u64;
            } else {
                self.kept
                    .write(&self.buffer[..length])
                    .and_then(|()| self.kept.finish())
                    .map_err(in_temporary_file)?;
            }
        }
        Ok(self.kept.length.min(most))
    }

    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.kept.file.read_exact_at(buffer, offset)
    }

    fn forget_before(&mut self, offset: u64) {
        self.needed_from = offset;
    }
}

#[expect(clippy::needless_pass_by_value, reason = "it is given to map_err")]
fn in_temporary_file(error: io::Error) -> io::Error {
    io::Error::other(format!(
        "a part of it cannot be kept in {}: {error}; set TMPDIR to another folder",
        std::env::temp_dir().display()
    ))
}
