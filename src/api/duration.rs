//! Durations as specs and flags give them.

use std::time::Duration;

use jiff::{Span, SpanRelativeTo};

use super::reason::{Failure, Reason};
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

/// The same for a duration that must not be zero.
pub fn parse_positive_duration(field: &'static str, given: &str) -> Result<Duration, Failure> {
    match parse_duration(field, given) {
        Ok(Duration::ZERO) => {
            Err(Reason::InvalidSpec.because(format!("{field} must be more than zero")))
        }
        Ok(duration) => Ok(duration),
        Err(error) => Err(Reason::InvalidSpec.because(error.to_string())),
    }
}

fn read(given: &str) -> Option<Duration> {
    let span: Span = given.trim().to_ascii_lowercase().parse().ok()?;
    let signed = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
    signed.try_into().ok()
}
