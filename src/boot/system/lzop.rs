//! The files of lzop, as the kernel reads them: it expects one checksum for each block, and checks none.

use std::io::{self, Read};

use super::blocks::Blocks;

const MAGIC: [u8; 9] = *b"\x89LZO\0\r\n\x1a\n";
/// From this version on, the header also has the level and the high half of the time.
const LONGER_HEADER: u16 = 0x0940;
const FLAG_OF_A_FILTER: u32 = 0x800;
const CHECKSUM_BYTES: usize = 4;

pub struct Lzop<R>(R);

impl<R: Read> Lzop<R> {
    /// Reads the header, of which nothing matters but its length.
    pub fn open(input: R) -> io::Result<Self> {
        let mut file = Self(input);
        if file.array()? != MAGIC {
            return Err(io::Error::other("the header of lzop is damaged"));
        }
        let is_longer = u16::from_be_bytes(file.array()?) >= LONGER_HEADER;
        // The library's version, the version that is needed, the method, and the level.
        file.bytes(if is_longer { 6 } else { 5 })?;
        if u32::from_be_bytes(file.array()?) & FLAG_OF_A_FILTER != 0 {
            file.bytes(4)?;
        }
        // The file's mode and time.
        file.bytes(if is_longer { 12 } else { 8 })?;
        let [name_length] = file.array()?;
        file.bytes(usize::from(name_length) + CHECKSUM_BYTES)?;
        Ok(file)
    }

    fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut array = [0; N];
        self.0.read_exact(&mut array)?;
        Ok(array)
    }

    fn bytes(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes)?;
        Ok(bytes)
    }
}

impl<R: Read> Blocks for Lzop<R> {
    const MOST_BYTES: usize = 256 << 10;

    fn unpack_next(&mut self, block: &mut [u8]) -> io::Result<Option<usize>> {
        let length = u32::from_be_bytes(self.array()?) as usize;
        if length == 0 {
            return Ok(None);
        }
        let packed_length = u32::from_be_bytes(self.array()?) as usize;
        if length > Self::MOST_BYTES || packed_length > length {
            return Err(io::Error::other("a block of lzop is too long"));
        }
        self.bytes(CHECKSUM_BYTES)?;
        let packed = self.bytes(packed_length)?;

        let block = &mut block[..length];
        // A block that cannot be made smaller is stored as it is.
        if packed_length == length {
            block.copy_from_slice(&packed);
        } else if lzokay::decompress::decompress(&packed, block) != Ok(length) {
            return Err(io::Error::other("a block of lzop is damaged"));
        }
        Ok(Some(length))
    }
}
