//! Writes files with holes in place of zeros, and unpacks zstd, gzip or xz into one on a thread of its
//! own.

use std::fs::File;
use std::io::{self, BufRead, Read};
use std::os::unix::fs::FileExt;
use std::thread::JoinHandle;

use bytes::{Buf, Bytes};
use tokio::sync::mpsc;

const BLOCK: usize = 4096;
/// Pieces in flight to the unpacking thread. With their size, this is what bounds the memory of a
/// download.
const PIECES: usize = 64;
/// That of `zstd --long=31`. Only a file that was packed with a large window takes the memory for
/// one.
const LARGEST_WINDOW_LOG: u32 = 31;
/// The same for xz, whose largest dictionary has 1.5 GiB.
const MOST_XZ_MEMORY: u64 = 1 << LARGEST_WINDOW_LOG;
const FLUSH_EVERY: u64 = 16 << 20;

pub struct SparseWriter {
    pub file: File,
    pub length: u64,
}

impl SparseWriter {
    pub fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let is_zero = |block: &[u8]| block == &[0; BLOCK][..block.len()];
        while !bytes.is_empty() {
            // Blocks are counted from the start of the file, since only whole ones can be holes.
            let first =
                (BLOCK - usize::try_from(self.length % BLOCK as u64).unwrap_or(0)).min(bytes.len());
            let zero = is_zero(&bytes[..first]);
            let run = first
                + bytes[first..]
                    .chunks(BLOCK)
                    .take_while(|block| is_zero(block) == zero)
                    .map(<[u8]>::len)
                    .sum::<usize>();
            if !zero {
                self.file.write_all_at(&bytes[..run], self.length)?;
            }
            self.length += run as u64;
            bytes = &bytes[run..];
        }
        Ok(())
    }

    /// Makes a hole at the end part of the file.
    pub fn finish(&self) -> io::Result<()> {
        self.file.set_len(self.length)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Compression {
    Zstd,
    Gzip,
    Xz,
}

impl Compression {
    pub const MAGIC_BYTES: usize = 6;

    pub fn of(head: &[u8]) -> Option<Self> {
        match head {
            // The second is a skippable frame, with which parallel zstd starts.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [0x1f, 0x8b, 0x08, ..] => Some(Self::Gzip),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            _ => None,
        }
    }

    pub fn decoder<'a>(self, packed: impl BufRead + 'a) -> io::Result<Box<dyn Read + 'a>> {
        match self {
            Self::Gzip => Ok(Box::new(flate2::bufread::MultiGzDecoder::new(packed))),
            Self::Xz => {
                let stream = liblzma::stream::Stream::new_stream_decoder(
                    MOST_XZ_MEMORY,
                    liblzma::stream::CONCATENATED,
                )?;
                Ok(Box::new(liblzma::bufread::XzDecoder::new_stream(
                    packed, stream,
                )))
            }
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(packed)?;
                decoder.window_log_max(LARGEST_WINDOW_LOG)?;
                Ok(Box::new(decoder))
            }
        }
    }
}

pub enum UnpackError {
    TooLarge,
    Damaged(io::Error),
    Write(io::Error),
}

pub struct Unpacker {
    pieces: mpsc::Sender<Bytes>,
    thread: JoinHandle<Result<(), UnpackError>>,
}

impl Unpacker {
    pub fn start(compression: Compression, file: File, most_bytes: u64) -> Self {
        let (pieces, waiting) = mpsc::channel(PIECES);
        let thread = std::thread::spawn(move || {
            let input = Pieces {
                waiting,
                current: Bytes::new(),
            };
            let mut reader = compression.decoder(input).map_err(UnpackError::Damaged)?;
            let mut writer = SparseWriter { file, length: 0 };
            let mut buffer = vec![0; 1 << 20];
            let mut flushed = 0;
            loop {
                match reader.read(&mut buffer).map_err(UnpackError::Damaged)? {
                    0 => return writer.finish().map_err(UnpackError::Write),
                    read => writer.write(&buffer[..read]).map_err(UnpackError::Write)?,
                }
                if writer.length > most_bytes {
                    return Err(UnpackError::TooLarge);
                }
                if writer.length - flushed >= FLUSH_EVERY {
                    start_flushing(&writer.file);
                    flushed = writer.length;
                }
            }
        });
        Self { pieces, thread }
    }

    /// A failure shows only in `finish`: bytes that will not unpack are better explained by their
    /// digest.
    pub async fn feed(&self, piece: Bytes) {
        self.pieces.send(piece).await.ok();
    }

    pub fn finish(self) -> Result<(), UnpackError> {
        drop(self.pieces);
        self.thread.join().unwrap_or_else(|_| {
            Err(UnpackError::Damaged(io::Error::other(
                "the decoder gave up",
            )))
        })
    }
}

/// Has the disk write while the rest is unpacked, so that the final sync finds little left to do.
/// What is on the disk by now leaves the page cache, whose pages then serve for the next bytes.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
fn start_flushing(file: &File) {
    #[cfg(target_os = "linux")]
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).ok();
}

struct Pieces {
    waiting: mpsc::Receiver<Bytes>,
    current: Bytes,
}

impl BufRead for Pieces {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.current.is_empty() {
            let Some(next) = self.waiting.blocking_recv() else {
                break;
            };
            self.current = next;
        }
        Ok(&self.current)
    }

    fn consume(&mut self, amount: usize) {
        self.current.advance(amount);
    }
}

impl Read for Pieces {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.fill_buf()?.read(buffer)?;
        self.consume(read);
        Ok(read)
    }
}
