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
use super::download::{Download, Edition};
use crate::api::{Failure, Reason};

/// Less than this is not worth more than one connection.
pub const LARGE_FILE_BYTES: u64 = 64 << 20;
pub const RANGE_BYTES: u64 = 3 << 20;
/// A range is handed out in copies of this size, so that whoever keeps one does not keep the range.
const PIECE_BYTES: usize = 64 << 10;

type Outcome = Result<Bytes, Failure>;

pub struct Ranges<'a, F> {
    /// Starts the download of a span, or gives `None` if there is no such file.
    open: &'a F,
    edition: Option<&'a Edition>,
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

impl<'a, F: AsyncFn(Span) -> Result<Option<Download>, Failure>> Ranges<'a, F> {
    /// Fetches the first ranges of the rest of a file. Gives `None` unless the server sends them all.
    pub async fn start(
        open: &'a F,
        edition: Option<&'a Edition>,
        rest: Range<u64>,
        at_once: usize,
    ) -> Option<Self> {
        let mut ranges = Self {
            open,
            edition,
            at_once,
            next_start: rest.start,
            left: rest,
            running: FuturesUnordered::new(),
            arrived: BTreeMap::new(),
            current: Bytes::new(),
        };
        ranges.start_more();
        while let Some((start, outcome)) = ranges.running.next().await {
            if outcome.is_err() {
                return None;
            }
            ranges.arrived.insert(start, outcome);
        }
        Some(ranges)
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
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
            let range = fetch(self.open, self.edition, start..end, self.left.end)
                .map(move |outcome| (start, outcome));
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
    open: &impl AsyncFn(Span) -> Result<Option<Download>, Failure>,
    edition: Option<&Edition>,
    range: Range<u64>,
    file_size: u64,
) -> Outcome {
    let span = Span {
        start: range.start,
        end: Some(range.end),
    };
    let other_range = || {
        Reason::RepositoryUnavailable
            .because("the server did not send the range that was asked for")
    };
    let mut download = open(span).await?.ok_or_else(other_range)?;
    let is_the_same_file = download.size == Some(file_size)
        && edition.is_none_or(|edition| edition.is_continued_by(&download));
    if !is_the_same_file || download.offset != range.start {
        return Err(other_range());
    }

    // A piece as it arrives keeps a far larger buffer of the connection's alive, so each is copied.
    let mut bytes = Vec::with_capacity(usize::try_from(RANGE_BYTES).unwrap_or_default());
    let mut position = range.start;
    while let Some(piece) = download.next().await? {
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
