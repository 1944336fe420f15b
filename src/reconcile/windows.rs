//! The times at which a step may begin.
//!
//! A window is open whenever the clocks of its zone show a time within it. So it is an hour shorter
//! or longer on a night when they are changed.

use jiff::civil::{Date, Time, Weekday};
use jiff::tz::{TimeZone, TimeZoneDatabase};
use jiff::{SignedDuration, Timestamp, ToSpan};

use crate::api::{self, Failure, Reason};
use crate::format::text::{quoted, trim};

/// A change of the clocks can swallow a weekly window, so the next one may be two weeks away.
const DAYS_AHEAD: u8 = 16;

const DAYS: [(&str, Weekday); 7] = [
    ("Monday", Weekday::Monday),
    ("Tuesday", Weekday::Tuesday),
    ("Wednesday", Weekday::Wednesday),
    ("Thursday", Weekday::Thursday),
    ("Friday", Weekday::Friday),
    ("Saturday", Weekday::Saturday),
    ("Sunday", Weekday::Sunday),
];

#[derive(Debug, thiserror::Error)]
enum WindowError {
    #[error("{} is not a day such as Sat or Saturday", quoted(.0))]
    NotADay(String),
    #[error("days is empty; leave it out for every day")]
    NoDays,
    #[error("{} is not a time such as \"22:00\"", quoted(.0))]
    NotATime(String),
    #[error("startTime and endTime are the same; for a whole day, write \"00:00\" and \"24:00\"")]
    NoLength,
    #[error("the time zone {} is unknown; give an IANA name such as Europe/Berlin", quoted(.0))]
    UnknownZone(String),
}

pub struct Windows(Vec<Window>);

impl Windows {
    pub fn read(given: &[api::Window]) -> Result<Self, Failure> {
        let mut windows = Vec::new();
        for (index, window) in given.iter().enumerate() {
            match Window::read(window) {
                Ok(window) => windows.push(window),
                Err(error) => {
                    return Err(Reason::InvalidSpec.because(format!("windows[{index}]: {error}")));
                }
            }
        }
        Ok(Self(windows))
    }

    /// Refuses a step at this time, unless a window is open or there are none.
    pub fn check_open(&self, now: Timestamp) -> Result<(), Failure> {
        if self.0.is_empty() || self.0.iter().any(|window| window.is_open(now)) {
            return Ok(());
        }
        Err(Reason::OutsideWindow.because(match self.next_opening(now) {
            Some(opening) => {
                format!("the step waits for the next window, which opens at {opening}")
            }
            None => "the step waits for a window to open".into(),
        }))
    }

    pub fn next_opening(&self, now: Timestamp) -> Option<Timestamp> {
        let openings = self.0.iter().flat_map(|window| window.openings(now));
        openings.filter(|opening| *opening > now).min()
    }
}

struct Window {
    days: Vec<Weekday>,
    start: Time,
    /// If it is not after `start`, it is on the next day.
    end: Time,
    zone: TimeZone,
}

impl Window {
    fn read(given: &api::Window) -> Result<Self, WindowError> {
        let days = match &given.days {
            None => DAYS.map(|(_, day)| day).into(),
            Some(days) if days.is_empty() => return Err(WindowError::NoDays),
            Some(days) => days
                .iter()
                .map(|day| parse_day(day))
                .collect::<Result<_, _>>()?,
        };
        let start = parse_time(&given.start_time)?;
        let end = if trim(&given.end_time) == "24:00" {
            Time::midnight()
        } else {
            let end = parse_time(&given.end_time)?;
            if end == start {
                return Err(WindowError::NoLength);
            }
            end
        };
        let zone = match &given.time_zone {
            Some(name) => find_zone(name)?,
            None => TimeZone::UTC,
        };
        Ok(Self {
            days,
            start,
            end,
            zone,
        })
    }

    fn is_open(&self, moment: Timestamp) -> bool {
        let local = self.zone.to_datetime(moment);
        let has_opened_today = self.days.contains(&local.weekday()) && local.time() >= self.start;
        if self.start < self.end {
            return has_opened_today && local.time() < self.end;
        }
        let has_opened_yesterday = self.days.contains(&local.weekday().previous());
        has_opened_today || (has_opened_yesterday && local.time() < self.end)
    }

    /// The moments at which it opens, from today for the next two weeks.
    fn openings(&self, now: Timestamp) -> Vec<Timestamp> {
        let mut openings = Vec::new();
        let today = self.zone.to_datetime(now).date();
        for date in today.series(1.day()).take(DAYS_AHEAD.into()) {
            if self.days.contains(&date.weekday()) {
                openings.extend(self.starts_on(date));
            }
        }

        // The clocks may also be changed from a time outside the window to one inside it.
        let horizon = SignedDuration::from_hours(24 * i64::from(DAYS_AHEAD));
        for change in self.zone.following(now) {
            let moment = change.timestamp();
            if moment.duration_since(now) > horizon {
                break;
            }
            let just_before = moment - SignedDuration::from_secs(1);
            if self.is_open(moment) && !self.is_open(just_before) {
                openings.push(moment);
            }
        }
        openings
    }

    /// The moments at which the clocks show the start on this date. A change of the clocks can make
    /// that none, or two.
    fn starts_on(&self, date: Date) -> Vec<Timestamp> {
        let start = date.to_datetime(self.start);
        let readings = self.zone.to_ambiguous_timestamp(start);
        [readings.earlier(), readings.later()]
            .into_iter()
            .flatten()
            .filter(|moment| self.zone.to_datetime(*moment) == start)
            .collect()
    }
}

fn parse_day(given: &str) -> Result<Weekday, WindowError> {
    let word = trim(given);
    for (name, day) in DAYS {
        if word.eq_ignore_ascii_case(name) || word.eq_ignore_ascii_case(&name[..3]) {
            return Ok(day);
        }
    }
    Err(WindowError::NotADay(given.into()))
}

fn parse_time(given: &str) -> Result<Time, WindowError> {
    Time::strptime("%H:%M", trim(given)).map_err(|_| WindowError::NotATime(given.into()))
}

/// The zones are those built into the binary, since the container image has no zone files.
fn find_zone(name: &str) -> Result<TimeZone, WindowError> {
    match TimeZoneDatabase::bundled().get(trim(name)) {
        // These two are placeholders that behave as UTC.
        Ok(zone) if !zone.is_unknown() && zone.iana_name() != Some("Factory") => Ok(zone),
        _ => Err(WindowError::UnknownZone(name.into())),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn read(window: &Value) -> Result<Windows, Failure> {
        Windows::read(&[serde_json::from_value(window.clone()).unwrap()])
    }

    fn berlin(day: &str, start: &str, end: &str) -> Windows {
        let window =
            json!({"days": [day], "startTime": start, "endTime": end, "timeZone": "Europe/Berlin"});
        read(&window).unwrap()
    }

    fn at(time: &str) -> Timestamp {
        time.parse().unwrap()
    }

    #[test]
    fn a_window_that_crosses_midnight_belongs_to_the_day_on_which_it_opens() {
        let windows = berlin("Sat", "22:00", "04:00");
        for (time, is_open) in [
            ("2026-12-26T03:00+01:00", false),
            ("2026-12-26T21:59:59+01:00", false),
            ("2026-12-26T22:00+01:00", true),
            ("2026-12-27T03:59:59+01:00", true),
            ("2026-12-27T04:00+01:00", false),
            ("2026-12-27T22:00+01:00", false),
        ] {
            assert_eq!(windows.check_open(at(time)).is_ok(), is_open, "{time}");
        }
    }

    #[test]
    fn a_whole_day_ends_at_its_midnight() {
        let windows = berlin(" SATURDAY ", "0:00", "24:00");
        assert!(windows.check_open(at("2026-12-26T00:00+01:00")).is_ok());
        assert!(windows.check_open(at("2026-12-26T23:59+01:00")).is_ok());
        assert!(windows.check_open(at("2026-12-27T00:00+01:00")).is_err());
    }

    /// Berlin skips from 02:00 to 03:00 on 28 March 2027, and repeats that hour on 31 October.
    #[test]
    fn the_next_opening_follows_the_clocks_when_they_are_changed() {
        for (start, end, now, expected) in [
            ("22:00", "23:00", "2027-03-27T00:00Z", "2027-03-28T20:00Z"),
            ("02:30", "04:00", "2027-03-27T00:00Z", "2027-03-28T01:00Z"),
            ("02:10", "02:50", "2027-03-21T02:00Z", "2027-04-04T00:10Z"),
            ("02:10", "02:50", "2027-10-30T00:00Z", "2027-10-31T00:10Z"),
            ("02:10", "02:50", "2027-10-31T00:55Z", "2027-10-31T01:10Z"),
            ("01:00", "02:30", "2027-10-31T00:45Z", "2027-10-31T01:00Z"),
        ] {
            let opening = berlin("Sun", start, end).next_opening(at(now));
            assert_eq!(opening, Some(at(expected)), "{start} to {end}, at {now}");
        }
    }

    #[test]
    fn a_closed_window_opens_exactly_when_it_says() {
        let mut rng = fastrand::Rng::with_seed(16);
        let quarter_hour = SignedDuration::from_mins(15);
        // Lord Howe changes by half an hour, Santiago at midnight, and Apia once skipped a day.
        let changes = [
            ("Europe/Berlin", "2027-03-28T01:00Z"),
            ("America/New_York", "2027-11-07T06:00Z"),
            ("Australia/Lord_Howe", "2027-04-03T15:00Z"),
            ("America/Santiago", "2027-04-04T03:00Z"),
            ("Pacific/Apia", "2011-12-30T10:00Z"),
        ];
        for _ in 0..500 {
            let (zone, change) = rng.choice(changes).unwrap();
            let mut time = || format!("{}:{:02}", (22 + rng.u8(..7)) % 24, 15 * rng.u8(..4));
            let (start, end) = (time(), time());
            let day = rng.choice(["Fri", "Sat", "Sun"]);
            let window =
                json!({"days": [day], "startTime": start, "endTime": end, "timeZone": zone});
            let now = at(change) + quarter_hour * rng.i32(-20..8);
            if start == end || read(&window).unwrap().check_open(now).is_ok() {
                continue;
            }
            let windows = read(&window).unwrap();
            let first_open = now
                .series(15.minutes())
                .find(|moment| windows.check_open(*moment).is_ok());
            assert_eq!(windows.next_opening(now), first_open, "{window} at {now}");
        }
    }

    #[test]
    fn a_window_that_cannot_be_read_is_refused_with_its_cause() {
        for (field, value, cause) in [
            ("timeZone", json!("Europe/Berlim"), "is unknown"),
            ("timeZone", json!("Etc/Unknown"), "is unknown"),
            ("timeZone", json!("Factory"), "is unknown"),
            ("timeZone", json!("Local"), "is unknown"),
            ("timeZone", json!(" "), "is unknown"),
            ("days", json!([]), "days is empty"),
            ("days", json!(["Sa"]), "is not a day"),
            ("startTime", json!("24:00"), "is not a time"),
            ("endTime", json!("4pm"), "is not a time"),
            ("endTime", json!("1:00"), "are the same"),
        ] {
            let mut window = json!({"startTime": "01:00", "endTime": "04:00"});
            window[field] = value;
            let message = read(&window).err().unwrap().message;
            assert!(message.starts_with("windows[0]: "), "{message}");
            assert!(message.contains(cause), "{message}");
        }
    }
}
