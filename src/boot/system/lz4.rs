//! The legacy frames of LZ4, which are the only ones that the kernel reads.

use std::io::{self, Read};

use super::blocks::Blocks;

const MAGIC: u32 = 0x184c_2102;
const BLOCK_BYTES: usize = 8 << 20;
/// What a block that cannot be made smaller grows to.
const MOST_PACKED_BYTES: usize = BLOCK_BYTES + BLOCK_BYTES / 255 + 16;

pub struct LegacyLz4<R>(pub R);

impl<R: Read> Blocks for LegacyLz4<R> {
    const MOST_BYTES: usize = BLOCK_BYTES;

    /// A frame has no mark at its end. It ends with the input, or where zeros pad it.
    fn unpack_next(&mut self, block: &mut [u8]) -> io::Result<Option<usize>> {
        let mut word = Vec::new();
        self.0.by_ref().take(4).read_to_end(&mut word)?;
        let length = match word.try_into().map_or(0, u32::from_le_bytes) {
            0 => return Ok(None),
            MAGIC => return Ok(Some(0)),
            length => length as usize,
        };
        if length > MOST_PACKED_BYTES {
            return Err(io::Error::other("a block of LZ4 is too long"));
        }
        let mut packed = vec![0; length];
        self.0.read_exact(&mut packed)?;
        let length = lz4_flex::block::decompress_into(&packed, block).map_err(io::Error::other)?;
        Ok(Some(length))
    }
}
