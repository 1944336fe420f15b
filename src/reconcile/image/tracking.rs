//! How a tracked range or an OCI tag moves: never below its floor, and up only after the minimum
//! age.

use std::time::Duration;

use jiff::Timestamp;
use semver::Version;
use serde_json::json;

use crate::api::{
    Candidate, Failure, NodeImageSpec, NodeImageStatus, Previous, Reason, Resolved, Sighting,
};
use crate::image::digest::Digest;
use crate::image::name::{ImageName, parse_version};
use crate::reconcile::time::next_whole_second;
use crate::resolve::request::{Request, Wanted};
use crate::resolve::{Candidates, Resolution};

/// A digest of what the spec asks for, if that can move. How often to look, or with which login, is
/// no part of it: such an edit must not open the way back. Statuses store it, so its recipe must
/// not change.
pub fn floor_scope(spec: &NodeImageSpec, request: &Request) -> Option<String> {
    let moving = match &request.wanted {
        Wanted::Name(_) => return None,
        Wanted::Oci(url) => url.to_string(),
        Wanted::Track { stream, range } => format!("{stream} {range}"),
    };
    let asked = json!([
        moving,
        spec.repository(),
        spec.target,
        spec.measurements,
        spec.signing_intent,
        spec.parent_refs
    ]);
    Some(Digest::sha256(asked.to_string().as_bytes()).to_string())
}

/// The highest version that the object has had under this spec.
pub fn floor(
    status: &NodeImageStatus,
    scope: &str,
    stored: Option<&Resolution>,
) -> Option<Version> {
    let mut recorded = None;
    if status.highest_version_for.as_deref() == Some(scope) {
        recorded = status
            .highest_version
            .as_deref()
            .and_then(|version| parse_version(version).ok());
    }
    recorded.max(stored.and_then(Resolution::version))
}

/// The result that the next one would replace.
pub fn last_result(status: &NodeImageStatus) -> Option<Previous> {
    status
        .resolved
        .as_deref()
        .map(Resolved::summary)
        .or_else(|| status.withdrawn.clone())
}

/// The version that an edited object had, if it is in the range that is tracked now. The edit
/// lifted the floor, but newer versions must still wait for their minimum age.
pub fn version_before_edit(status: &NodeImageStatus, request: &Request) -> Option<Version> {
    let Wanted::Track { stream, range } = &request.wanted else {
        return None;
    };
    if request.floor.is_some() || request.minimum_age.is_zero() {
        return None;
    }
    let last: ImageName = last_result(status)?.image.parse().ok()?;
    if last.stream == *stream && range.admits(stream, &last.version) {
        Some(last.version)
    } else {
        None
    }
}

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
