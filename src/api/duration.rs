//! Durations as specs and flags give them.

use std::time::Duration;

use jiff::{Span, SpanRelativeTo};

use crate::image::text::quoted;

const LONGEST: Duration = Duration::from_hours(10 * 366 * 24);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "{field}: {} is not a duration such as 30s, 1h or 3d, of at most ten years",
    quoted(given)
)]
pub struct NotADuration {
    field: &'static str,
    given: String,
}

/// Reads a duration such as `90s`, `1h30m` or `3d`.
pub fn parse_duration(field: &'static str, given: &str) -> Result<Duration, NotADuration> {
    match read(given) {
        Some(duration) if duration <= LONGEST => Ok(duration),
        _ => Err(NotADuration {
            field,
            given: given.into(),
        }),
    }
}

fn read(given: &str) -> Option<Duration> {
    let span: Span = given.trim().to_ascii_lowercase().parse().ok()?;
    let signed = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
    signed.try_into().ok()
}
