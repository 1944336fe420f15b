//! Fetches several ranges of a file at once, and hands their bytes out in order.
//!
//! Buckets and CDNs limit the speed of each connection. The ranges wait in memory, so that the file
//! can still be hashed and unpacked as it comes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::task::Poll;

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use super::Span;
use super::download::Download;
use crate::api::{Failure, Reason};

/// Less than this is not worth more than one connection.
pub const LARGE_FILE_BYTES: u64 = 64 << 20;
pub const RANGE_BYTES: u64 = 3 << 20;
/// A range is handed out in copies of this size, so that whoever keeps one does not keep the range.
const PIECE_BYTES: usize = 64 << 10;

pub enum RangeError {
    /// The server did not give the range as it was asked to. It may allow fewer connections.
    Declined(Failure),
    Broken(Failure),
}

type Outcome = Result<Bytes, RangeError>;

pub struct Ranges<'a, F> {
    /// Starts a download, or fails if it is not of the same file.
    open: &'a F,
    at_once: usize,
    /// What has not been asked for yet.
    left: Range<u64>,
    running: FuturesUnordered<LocalBoxFuture<'a, (u64, Outcome)>>,
    /// By where they start.
    arrived: BTreeMap<u64, Outcome>,
    /// What is left of the range that is being handed out.
    current: Bytes,
    next_start: u64,
}

impl<'a, F: AsyncFn(Span) -> Result<Download, Failure>> Ranges<'a, F> {
    pub fn new(open: &'a F, wanted: Range<u64>, at_once: usize) -> Self {
        Self {
            open,
            at_once,
            next_start: wanted.start,
            left: wanted,
            running: FuturesUnordered::new(),
            arrived: BTreeMap::new(),
            current: Bytes::new(),
        }
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, RangeError> {
        loop {
            self.start_more();
            if !self.current.is_empty() {
                let length = self.current.len().min(PIECE_BYTES);
                let piece = Bytes::copy_from_slice(&self.current.split_to(length));
                self.let_the_others_move().await;
                return Ok(Some(piece));
            }
            if let Some(outcome) = self.arrived.remove(&self.next_start) {
                self.current = outcome?;
                self.next_start += RANGE_BYTES;
                continue;
            }
            let Some((start, outcome)) = self.running.next().await else {
                return Ok(None);
            };
            self.arrived.insert(start, outcome);
        }
    }

    fn start_more(&mut self) {
        while !self.left.is_empty() && self.running.len() + self.arrived.len() < self.at_once {
            let start = self.left.start;
            let end = self.left.end.min(start.saturating_add(RANGE_BYTES));
            self.left.start = end;
            let range = fetch(self.open, start..end).map(move |outcome| (start, outcome));
            self.running.push(range.boxed_local());
        }
    }

    /// Everything runs on one thread, so the requests would stand still while a range is written.
    async fn let_the_others_move(&mut self) {
        tokio::task::yield_now().await;
        while let Poll::Ready(Some((start, outcome))) = futures::poll!(self.running.next()) {
            self.arrived.insert(start, outcome);
        }
    }
}

async fn fetch(
    open: &impl AsyncFn(Span) -> Result<Download, Failure>,
    range: Range<u64>,
) -> Outcome {
    let span = Span {
        start: range.start,
        end: Some(range.end),
    };
    let other_range = || {
        RangeError::Declined(
            Reason::RepositoryUnavailable
                .because("the server sent another range than was asked for"),
        )
    };
    let mut download = open(span).await.map_err(RangeError::Declined)?;
    if download.offset != range.start {
        return Err(other_range());
    }

    // A piece as it arrives keeps a far larger buffer of the connection's alive, so each is copied.
    let mut bytes = Vec::with_capacity(usize::try_from(RANGE_BYTES).unwrap_or_default());
    let mut position = range.start;
    while let Some(piece) = download.next().await.map_err(RangeError::Broken)? {
        position += piece.len() as u64;
        if position > range.end {
            return Err(other_range());
        }
        bytes.extend_from_slice(&piece);
    }
    if position < range.end {
        return Err(other_range());
    }
    Ok(bytes.into())
}
