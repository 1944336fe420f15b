//! The part of a file that a request asks for.

#[derive(Debug, Clone, Copy)]
pub struct Span {
    pub start: u64,
    /// The first byte that is not wanted. If absent, the rest of the file is.
    pub end: Option<u64>,
}

impl Span {
    pub const WHOLE: Self = Self::starting_at(0);

    pub const fn starting_at(start: u64) -> Self {
        Self { start, end: None }
    }

    /// The value of a `Range` header, if one is needed.
    pub(super) fn as_range(self) -> Option<String> {
        match (self.start, self.end) {
            (0, None) => None,
            (start, None) => Some(format!("bytes={start}-")),
            (start, Some(end)) => Some(format!("bytes={start}-{}", end - 1)),
        }
    }
}
