//! The dates and periods in an image's update policy. All dates are in UTC.

use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp, ToSpan};

/// How late a replacement may be.
const GRACE_DAYS: i64 = 3;

/// Reads `YYYY-MM-DD`, with an optional time and offset.
pub fn parse_time(given: &str) -> Option<Timestamp> {
    let given = given.trim().trim_end_matches(" UTC");
    // jiff also reads 20240102, which nothing here writes and which may be a version.
    if given.as_bytes().get(4) != Some(&b'-') {
        return None;
    }
    if let Ok(with_offset) = given.parse() {
        return Some(with_offset);
    }
    TimeZone::UTC
        .to_timestamp(given.parse::<DateTime>().ok()?)
        .ok()
}

pub fn parse_date(given: &str) -> Option<Date> {
    parse_time(given).map(date_of)
}

fn date_of(time: Timestamp) -> Date {
    TimeZone::UTC.to_datetime(time).date()
}

/// The first instant at which a day is over.
pub fn end_of(day: Date) -> Option<Timestamp> {
    TimeZone::UTC.to_timestamp(day.tomorrow().ok()?.into()).ok()
}

/// A `replace_frequency`: a calendar period, or none for `critical_bug` and `never`.
#[derive(Debug, Clone, Copy)]
pub struct Frequency(Option<Span>);

impl Frequency {
    pub fn parse(word: &str) -> Option<Self> {
        Some(Self(match word {
            "yearly" => Some(1.year()),
            "quarterly" => Some(3.months()),
            "monthly" => Some(1.month()),
            "weekly" => Some(1.week()),
            "daily" => Some(1.day()),
            "critical_bug" | "never" => None,
            _ => return None,
        }))
    }

    /// The first instant at which a replacement for a build is late.
    pub fn overdue_at(self, built: Timestamp) -> Option<Timestamp> {
        let due = date_of(built).checked_add(self.0?).ok()?;
        end_of(due.checked_add(GRACE_DAYS.days()).ok()?)
    }
}

/// How long an image stays reachable by its reference.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum UuidValidity {
    None,
    Last(usize),
    Until(Date),
    Notice,
    Forever,
}

impl UuidValidity {
    pub fn parse(word: &str) -> Option<Self> {
        match word {
            "none" => Some(Self::None),
            "notice" => Some(Self::Notice),
            "forever" => Some(Self::Forever),
            _ => match word.strip_prefix("last-") {
                Some(count) => count.parse().ok().map(Self::Last),
                None => parse_date(word).map(Self::Until),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(time: &str) -> Timestamp {
        parse_time(time).unwrap()
    }

    #[test]
    fn a_replacement_is_late_after_its_calendar_period_and_three_days() {
        for (frequency, built, overdue) in [
            ("monthly", "2021-04-14", "2021-05-18"),
            ("monthly", "2021-04-14 23:59", "2021-05-18"),
            ("monthly", "2021-04-15T01:00:00+02:00", "2021-05-18"),
            ("monthly", "2023-01-31", "2023-03-04"),
            ("monthly", "2024-01-31", "2024-03-04"),
            ("monthly", "2024-01-26", "2024-03-01"),
            ("quarterly", "2023-11-30", "2024-03-04"),
            ("yearly", "2024-02-29", "2025-03-04"),
            ("weekly", "2024-12-28", "2025-01-08"),
            ("daily", "2024-02-25", "2024-03-01"),
        ] {
            assert_eq!(
                Frequency::parse(frequency).unwrap().overdue_at(at(built)),
                Some(at(overdue)),
                "{frequency} {built}"
            );
        }
        assert_eq!(
            Frequency::parse("never")
                .unwrap()
                .overdue_at(at("2021-04-14")),
            None
        );
        assert_eq!(
            Frequency::parse("yearly")
                .unwrap()
                .overdue_at(at("9999-06-01")),
            None
        );
    }

    #[test]
    fn the_monthly_sequence_of_the_standard_is_never_late() {
        let builds = [
            "2021-04-14",
            "2021-05-14",
            "2021-06-15",
            "2021-07-14",
            "2021-07-27",
            "2021-08-13",
        ]
        .map(at);
        let monthly = Frequency::parse("monthly").unwrap();
        assert!(
            builds
                .windows(2)
                .all(|pair| pair[1] < monthly.overdue_at(pair[0]).unwrap())
        );
    }
}
