//! How a tracked range moves up: each newer version first waits for its minimum age.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use jiff::Timestamp;
use semver::Version;

use crate::api::{Candidate, Failure, Reason, Sighting};
use crate::image::name::parse_version;
use crate::reconcile::time::next_whole_second;
use crate::resolve::request::Bounds;
use crate::resolve::{Candidates, Resolution};

/// A status lists at most this many of the newest waiting versions, and about as many older ones.
const MOST_SIGHTINGS: u32 = 64;

/// Each waiting version, with when it was first seen.
type Sightings = BTreeMap<Version, Timestamp>;

fn sightings(candidate: Option<&Candidate>) -> Sightings {
    let newest = candidate.map(|newest| (&newest.version, &newest.first_seen));
    let earlier = candidate.into_iter().flat_map(|newest| &newest.earlier);
    let all = newest
        .into_iter()
        .chain(earlier.map(|sighting| (&sighting.version, &sighting.first_seen)));
    all.filter_map(|(version, seen)| Some((parse_version(version).ok()?, seen.parse().ok()?)))
        .collect()
}

fn eligible_at(first_seen: Timestamp, age: Duration) -> Timestamp {
    first_seen.checked_add(age).unwrap_or(Timestamp::MAX)
}

/// When the first of the waiting versions comes of age.
pub fn next_adoption(candidate: Option<&Candidate>, age: Duration) -> Option<Timestamp> {
    let first_seen = sightings(candidate).into_values().min()?;
    Some(eligible_at(first_seen, age))
}

/// The waiting versions that have come of age.
pub fn of_age(candidate: Option<&Candidate>, age: Duration, now: Timestamp) -> Vec<Version> {
    let mut waiting = sightings(candidate);
    waiting.retain(|_, first_seen| eligible_at(*first_seen, age) <= now);
    waiting.into_keys().collect()
}

/// What the minimum age makes of the versions that a check found.
pub struct Adoption {
    /// The newest version that has come of age.
    pub result: Result<Resolution, Failure>,
    /// The newer ones.
    pub waiting: Option<Candidate>,
}

/// Age counts as of when the documents were fetched, so a version that was pulled back while it
/// waited is not adopted.
pub fn adopt(
    found: &Candidates,
    age: Duration,
    bounds: &Bounds,
    were_waiting: Option<&Candidate>,
    as_of: Timestamp,
    now: Timestamp,
) -> Adoption {
    let current = match bounds.current_version.as_ref() {
        Some(current) if !age.is_zero() => current,
        _ => {
            return Adoption {
                result: Ok(found.newest.clone()),
                waiting: None,
            };
        }
    };

    let were_waiting = sightings(were_waiting);
    let mut waiting = Sightings::new();
    let mut adopted = None;
    for resolution in std::iter::once(&found.newest).chain(&found.older) {
        let version = resolution.version().unwrap_or_else(|| current.clone());
        let first_seen = match were_waiting.get(&version) {
            Some(first_seen) => *first_seen,
            None => next_whole_second(now),
        };
        if version <= *current || eligible_at(first_seen, age) <= as_of {
            adopted = Some(resolution);
            break;
        }
        waiting.insert(version, first_seen);
    }

    // A version that many newer ones have overtaken is not verified again until it is of age.
    let adopted_version = adopted.and_then(Resolution::version);
    for (version, first_seen) in were_waiting {
        if found.untried.contains(&version) && Some(&version) > adopted_version.as_ref() {
            waiting.insert(version, first_seen);
        }
    }

    let result = match (adopted, &found.shortfall) {
        (Some(resolution), _) => Ok(resolution.clone()),
        (None, Some(failure)) => Err(failure.clone()),
        (None, None) => Err(Reason::ImageNotFound.because(format!("v{current} is gone"))),
    };
    Adoption {
        result,
        waiting: candidate(waiting, age),
    }
}

/// The waiting versions as the status shows them. Past the newest, only one is kept for each 64th
/// of the minimum age. That bounds the status, and delays a move by no more than that much.
fn candidate(waiting: Sightings, age: Duration) -> Option<Candidate> {
    let slot_seconds = i64::try_from(age.as_secs().div_ceil(MOST_SIGHTINGS.into()).max(1)).ok()?;
    let mut newest_first = waiting.into_iter().rev();
    let (newest, newest_seen) = newest_first.next()?;

    let mut earlier = Vec::new();
    let mut taken_slots = HashSet::new();
    for (rank, (version, first_seen)) in (1..).zip(newest_first) {
        if rank < MOST_SIGHTINGS || taken_slots.insert(first_seen.as_second() / slot_seconds) {
            earlier.push(Sighting {
                version: format!("v{version}"),
                first_seen: first_seen.to_string(),
            });
        }
    }
    Some(Candidate {
        version: format!("v{newest}"),
        first_seen: newest_seen.to_string(),
        eligible_at: eligible_at(newest_seen, age).to_string(),
        earlier,
    })
}
