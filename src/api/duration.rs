//! Durations as specs and flags give them.

use std::time::Duration;

use jiff::{Span, SpanRelativeTo};

use super::reason::{Failure, Reason};
use crate::format::text::quoted;

const LONGEST: Duration = Duration::from_hours(10 * 366 * 24);
/// Each with its seconds. `ms` stands before `m`, which it starts with.
const UNITS: [(&str, f64); 5] = [
    ("ms", 0.001),
    ("s", 1.0),
    ("m", 60.0),
    ("h", 3600.0),
    ("d", 86_400.0),
];

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "{field}: {} is not a duration such as 30s, 1h or 3d, of at most ten years",
    quoted(given)
)]
pub struct NotADuration {
    field: &'static str,
    given: String,
}

/// Reads every duration that the CRDs accept, such as `90s`, `30m1h` or `1.5d`. Flags may also have
/// spellings such as `1w` or `2 days`.
pub fn parse_duration(field: &'static str, given: &str) -> Result<Duration, NotADuration> {
    let text = given.trim().to_ascii_lowercase();
    match read_as_the_crds_do(&text).or_else(|| read_spelled_out(&text)) {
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

/// Whether a duration has a capital `M`, which means minutes though it looks like months.
pub fn looks_like_months(given: &str) -> bool {
    given.replace("Ms", "").replace("MS", "").contains('M')
}

/// The CRDs set no upper limit, so a longer duration is cut to [`LONGEST`].
fn read_as_the_crds_do(text: &str) -> Option<Duration> {
    if text.is_empty() {
        return None;
    }
    let mut seconds = 0.0;
    let mut rest = text;
    while !rest.is_empty() {
        let (number, after) = rest.split_at(rest.find(|c: char| c.is_ascii_alphabetic())?);
        let (unit, unit_seconds) = UNITS.iter().find(|(unit, _)| after.starts_with(unit))?;
        if !number.bytes().all(|c| c.is_ascii_digit() || c == b'.') {
            return None;
        }
        seconds += number.parse::<f64>().ok()? * unit_seconds;
        rest = &after[unit.len()..];
    }
    let duration = Duration::from_secs_f64(seconds.min(LONGEST.as_secs_f64()));
    if seconds > 0.0 {
        return Some(duration.max(Duration::from_nanos(1)));
    }
    Some(duration)
}

fn read_spelled_out(text: &str) -> Option<Duration> {
    let span: Span = text.parse().ok()?;
    let signed = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
    signed.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_duration_of_the_crds_and_of_flags_is_read() {
        for (given, expected) in [
            ("1.5d", Duration::from_hours(36)),
            (" 30m1H ", Duration::from_mins(90)),
            ("1s1s100ms", Duration::from_millis(2100)),
            ("0s", Duration::ZERO),
            ("0.00000000001s", Duration::from_nanos(1)),
            ("99999999999999999999999d", LONGEST),
            ("1w", Duration::from_hours(168)),
            ("1h 30m", Duration::from_mins(90)),
            ("2 mins", Duration::from_mins(2)),
        ] {
            assert_eq!(parse_duration("it", given), Ok(expected), "{given}");
        }
        for wrong in ["", "5", "h", "-1h", "1mo", "1e3s", "1é"] {
            assert!(parse_duration("it", wrong).is_err(), "{wrong}");
        }
    }
}
