//! How a tracked range moves up: each newer version first waits for its minimum age.

use std::time::Duration;

use jiff::Timestamp;

use crate::api::{Candidate, Failure, Reason, Sighting};
use crate::reconcile::time::next_whole_second;
use crate::resolve::request::Request;
use crate::resolve::{Candidates, Resolution};

/// Each waiting version, with when it was first seen.
fn sightings(candidate: Option<&Candidate>) -> impl Iterator<Item = (&str, Timestamp)> {
    let newest = candidate.map(|newest| (&newest.version, &newest.first_seen));
    let earlier = candidate.into_iter().flat_map(|newest| &newest.earlier);
    let all = newest
        .into_iter()
        .chain(earlier.map(|sighting| (&sighting.version, &sighting.first_seen)));
    all.filter_map(|(version, first_seen)| Some((version.as_str(), first_seen.parse().ok()?)))
}

fn eligible_at(first_seen: Timestamp, age: Duration) -> Timestamp {
    first_seen.checked_add(age).unwrap_or(Timestamp::MAX)
}

/// When the first of the waiting versions comes of age.
pub fn next_adoption(candidate: Option<&Candidate>, age: Duration) -> Option<Timestamp> {
    sightings(candidate)
        .map(|(_, seen)| eligible_at(seen, age))
        .min()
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
    request: &Request,
    were_waiting: Option<&Candidate>,
    as_of: Timestamp,
    now: Timestamp,
) -> Adoption {
    let age = request.minimum_age;
    let current = match request.current_version() {
        Some(current) if !age.is_zero() => current,
        _ => {
            return Adoption {
                result: Ok(found.newest.clone()),
                waiting: None,
            };
        }
    };

    let mut waiting: Option<Candidate> = None;
    for resolution in std::iter::once(&found.newest).chain(&found.older) {
        let version = resolution.resolved.version.clone();
        let first_seen = match sightings(were_waiting).find(|(sighted, _)| *sighted == version) {
            Some((_, first_seen)) => first_seen,
            None => next_whole_second(now),
        };
        let of_age = eligible_at(first_seen, age);
        let is_newer = resolution
            .version()
            .is_some_and(|version| version > *current);
        if !is_newer || of_age <= as_of {
            return Adoption {
                result: Ok(resolution.clone()),
                waiting,
            };
        }
        let first_seen = first_seen.to_string();
        match &mut waiting {
            Some(newest) => newest.earlier.push(Sighting {
                version,
                first_seen,
            }),
            None => {
                waiting = Some(Candidate {
                    version,
                    first_seen,
                    eligible_at: of_age.to_string(),
                    earlier: Vec::new(),
                });
            }
        }
    }
    let failure = match &found.shortfall {
        Some(failure) => failure.clone(),
        None => Reason::ImageNotFound.because(format!("v{current} is gone")),
    };
    Adoption {
        result: Err(failure),
        waiting,
    }
}
