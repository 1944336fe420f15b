//! What an image's update policy promises, and when each promise runs out.

use jiff::Timestamp;

use super::lifecycle::{Frequency, UuidValidity, end_of, parse_date, parse_time};
use super::properties::Properties;

/// A way to go out of date, the gravest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lapse {
    ReferenceExpired,
    EndOfLife,
    ReplacementOverdue,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Deadline {
    pub lapse: Lapse,
    /// The first instant at which the promise is over.
    pub at: Timestamp,
    /// The property that set it.
    pub cause: String,
}

impl Properties {
    pub fn build_date(&self) -> Option<Timestamp> {
        parse_time(self.get("image_build_date")?)
    }

    pub fn frequency(&self) -> Option<Frequency> {
        Frequency::parse(self.get("replace_frequency")?)
    }

    /// Every dated promise, the gravest first.
    pub fn deadlines(&self) -> Vec<Deadline> {
        let all = [
            self.deadline_in("uuid_validity", Lapse::ReferenceExpired),
            self.deadline_in("provided_until", Lapse::EndOfLife),
            self.deadline_in("maintained_until", Lapse::EndOfLife),
            self.replacement_deadline(),
        ];
        all.into_iter().flatten().collect()
    }

    /// Why the image must not be deleted yet, given how many newer ones its stream has.
    pub fn promise(&self, newer: usize, now: Timestamp) -> Option<String> {
        for name in ["uuid_validity", "provided_until"] {
            if self.problems.contains_key(name) {
                return Some(format!("{name} cannot be read"));
            }
        }
        let is_no_longer_provided = self
            .end_of_day_in("provided_until")
            .is_some_and(|end| now >= end);

        let reference_is_promised = match self.get("uuid_validity").and_then(UuidValidity::parse) {
            None | Some(UuidValidity::None) => false,
            Some(UuidValidity::Last(count)) => newer < count && !is_no_longer_provided,
            Some(UuidValidity::Until(day)) => end_of(day).is_none_or(|end| now < end),
            Some(UuidValidity::Notice | UuidValidity::Forever) => true,
        };
        if reference_is_promised {
            return self.describe("uuid_validity");
        }

        // Each version is a name of its own here, so the promise to provide the name holds for
        // each.
        if is_no_longer_provided || self.get("provided_until") == Some("none") {
            return None;
        }
        self.describe("provided_until")
    }

    fn describe(&self, name: &str) -> Option<String> {
        Some(format!("{name} is {}", self.get(name)?))
    }

    fn end_of_day_in(&self, name: &str) -> Option<Timestamp> {
        end_of(parse_date(self.get(name)?)?)
    }

    fn deadline_in(&self, name: &str, lapse: Lapse) -> Option<Deadline> {
        Some(Deadline {
            lapse,
            at: self.end_of_day_in(name)?,
            cause: self.describe(name)?,
        })
    }

    fn replacement_deadline(&self) -> Option<Deadline> {
        let at = self.frequency()?.overdue_at(self.build_date()?)?;
        let built = self.get("image_build_date")?;
        let frequency = self.get("replace_frequency")?;
        Some(Deadline {
            lapse: Lapse::ReplacementOverdue,
            at,
            cause: format!("built {built}, to be replaced {frequency}"),
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn at(time: &str) -> Timestamp {
        parse_time(time).unwrap()
    }

    #[test]
    fn the_worked_example_of_the_standard_holds_through_its_last_days() {
        let properties = Properties::from_value(
            &json!({"replace_frequency": "monthly", "provided_until": "2022-09-30",
            "uuid_validity": "2022-12-31", "hotfix_hours": 0}),
        );
        let deadlines: Vec<_> = properties
            .deadlines()
            .into_iter()
            .map(|deadline| (deadline.lapse, deadline.at))
            .collect();
        assert_eq!(
            deadlines,
            [
                (Lapse::ReferenceExpired, at("2023-01-01")),
                (Lapse::EndOfLife, at("2022-10-01"))
            ]
        );
        assert!(properties.promise(9, at("2022-12-31 23:59:59")).is_some());
        assert_eq!(properties.promise(0, at("2023-01-01")), None);
    }

    #[test]
    fn last_n_counts_newer_images_and_ends_with_provided_until() {
        let with = |until| {
            Properties::from_value(&json!({"uuid_validity": "last-3", "provided_until": until}))
        };
        let now = at("2024-01-01");
        assert!(with("none").promise(2, now).is_some() && with("none").promise(3, now).is_none());
        assert!(with("2023-12-31").promise(0, now).is_none());
        assert!(with("notice").promise(9, now).is_some() && with("soon").promise(9, now).is_some());
    }
}
