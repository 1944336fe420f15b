//! Reads a stream whose blocks are each unpacked whole.

use std::io::{self, Read};
use std::ops::Range;

pub trait Blocks {
    /// How long an unpacked block may be.
    const MOST_BYTES: usize;

    /// Unpacks the next block and returns its length, or `None` at the end of the stream.
    fn unpack_next(&mut self, block: &mut [u8]) -> io::Result<Option<usize>>;
}

pub struct BlockReader<B> {
    blocks: B,
    block: Vec<u8>,
    unread: Range<usize>,
    has_ended: bool,
}

impl<B: Blocks> BlockReader<B> {
    pub fn new(blocks: B) -> Self {
        Self {
            blocks,
            block: vec![0; B::MOST_BYTES],
            unread: 0..0,
            has_ended: false,
        }
    }
}

impl<B: Blocks> Read for BlockReader<B> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() && !self.has_ended {
            match self.blocks.unpack_next(&mut self.block)? {
                Some(length) => self.unread = 0..length,
                None => self.has_ended = true,
            }
        }
        let length = (&self.block[self.unread.clone()]).read(buffer)?;
        self.unread.start += length;
        Ok(length)
    }
}
