//! What a request sends: bytes from memory, or a file of any size.

use std::io;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::{TryFutureExt, stream};
use tokio::io::AsyncReadExt;

const PIECE_BYTES: usize = 64 << 10;

/// It can be sent more than once, as a login or a redirect needs.
#[derive(Clone)]
pub enum Body {
    Memory(Bytes),
    /// From memory too, but so large that its progress counts.
    Pieces {
        bytes: Bytes,
        sent: Arc<AtomicU64>,
    },
    File {
        path: PathBuf,
        size: u64,
        /// Grows as the connection takes the file's bytes.
        sent: Arc<AtomicU64>,
    },
}

impl Body {
    pub fn of_file(path: PathBuf) -> io::Result<Self> {
        Ok(Self::File {
            size: path.metadata()?.len(),
            path,
            sent: Arc::default(),
        })
    }

    pub fn in_pieces(bytes: Bytes) -> Self {
        Self::Pieces {
            bytes,
            sent: Arc::default(),
        }
    }

    pub(super) fn size(&self) -> u64 {
        match self {
            Self::Memory(bytes) | Self::Pieces { bytes, .. } => bytes.len() as u64,
            Self::File { size, .. } => *size,
        }
    }

    pub(super) fn for_one_request(&self) -> reqwest::Body {
        match self.clone() {
            Self::Memory(bytes) => bytes.into(),
            Self::Pieces { bytes, sent } => {
                let pieces = (0..bytes.len()).step_by(PIECE_BYTES).map(move |start| {
                    let piece = bytes.slice(start..bytes.len().min(start + PIECE_BYTES));
                    sent.fetch_add(piece.len() as u64, Ordering::Relaxed);
                    io::Result::Ok(piece)
                });
                reqwest::Body::wrap_stream(stream::iter(pieces))
            }
            Self::File { path, sent, .. } => {
                let pieces = tokio::fs::File::open(path)
                    .map_ok(|file| stream::try_unfold((file, sent), next_piece))
                    .try_flatten_stream();
                reqwest::Body::wrap_stream(pieces)
            }
        }
    }

    fn sent(&self) -> u64 {
        match self {
            Self::Memory(_) => 0,
            Self::Pieces { sent, .. } | Self::File { sent, .. } => sent.load(Ordering::Relaxed),
        }
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self::Memory(bytes)
    }
}

impl From<String> for Body {
    fn from(text: String) -> Self {
        Self::Memory(text.into())
    }
}

type Reading = (tokio::fs::File, Arc<AtomicU64>);

async fn next_piece((mut file, sent): Reading) -> io::Result<Option<(Bytes, Reading)>> {
    let mut piece = BytesMut::with_capacity(PIECE_BYTES);
    let length = file.read_buf(&mut piece).await?;
    if length == 0 {
        return Ok(None);
    }
    sent.fetch_add(length as u64, Ordering::Relaxed);
    Ok(Some((piece.freeze(), (file, sent))))
}

/// `None` once the timeout has passed. It starts anew for as long as a file is moving, since a disk
/// takes longer to send than any answer may.
pub(super) async fn unless_stalled<T>(
    body: Option<Body>,
    timeout: Duration,
    request: impl Future<Output = T>,
) -> Option<T> {
    let sent = || body.as_ref().map_or(0, Body::sent);
    let mut request = pin!(request);
    loop {
        let sent_before = sent();
        match tokio::time::timeout(timeout, &mut request).await {
            Ok(outcome) => return Some(outcome),
            Err(_) if sent() > sent_before => {}
            Err(_) => return None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(30);

    /// A request that sends a piece every 20 seconds, and is answered after this much more time.
    async fn upload(answer_after: Duration) -> Option<()> {
        let sent = Arc::<AtomicU64>::default();
        let body = Body::File {
            path: PathBuf::new(),
            size: 10,
            sent: sent.clone(),
        };
        let request = async {
            for _ in 0..10 {
                tokio::time::sleep(Duration::from_secs(20)).await;
                sent.fetch_add(1, Ordering::Relaxed);
            }
            tokio::time::sleep(answer_after).await;
        };
        unless_stalled(Some(body), TIMEOUT, request).await
    }

    #[tokio::test(start_paused = true)]
    async fn an_upload_times_out_only_once_it_stops_moving() {
        assert_eq!(upload(TIMEOUT).await, Some(()));
        assert_eq!(upload(TIMEOUT * 3).await, None);
    }
}
