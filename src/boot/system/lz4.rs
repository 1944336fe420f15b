//! The legacy frames of LZ4, which are the only ones that the kernel reads.

use std::io::{self, BufRead, Read};
use std::ops::Range;

const MAGIC: u32 = 0x184c_2102;
const BLOCK_BYTES: usize = 8 << 20;
/// What a block that cannot be made smaller grows to.
const MOST_PACKED_BYTES: usize = BLOCK_BYTES + BLOCK_BYTES / 255 + 16;

pub struct LegacyLz4<R> {
    input: R,
    block: Vec<u8>,
    unread: Range<usize>,
    has_ended: bool,
}

impl<R: BufRead> LegacyLz4<R> {
    pub fn new(input: R) -> Self {
        Self {
            input,
            block: vec![0; BLOCK_BYTES],
            unread: 0..0,
            has_ended: false,
        }
    }

    /// A frame has no mark at its end. It ends with the input, or where zeros pad it.
    fn next_block(&mut self) -> io::Result<()> {
        let mut word = Vec::new();
        self.input.by_ref().take(4).read_to_end(&mut word)?;
        let length = match word.try_into().map_or(0, u32::from_le_bytes) {
            0 => {
                self.has_ended = true;
                return Ok(());
            }
            MAGIC => return Ok(()),
            length => length as usize,
        };
        if length > MOST_PACKED_BYTES {
            return Err(io::Error::other("a block of LZ4 is too long"));
        }
        let mut packed = vec![0; length];
        self.input.read_exact(&mut packed)?;
        self.unread = 0..lz4_flex::block::decompress_into(&packed, &mut self.block)
            .map_err(io::Error::other)?;
        Ok(())
    }
}

impl<R: BufRead> Read for LegacyLz4<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() && !self.has_ended {
            self.next_block()?;
        }
        let length = (&self.block[self.unread.clone()]).read(buffer)?;
        self.unread.start += length;
        Ok(length)
    }
}
