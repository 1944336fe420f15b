//! How far down a tracked range or an OCI tag may move.

use semver::{Prerelease, Version};
use serde_json::json;

use crate::api::{NodeImageSpec, NodeImageStatus, Previous, Resolved};
use crate::format::digest::Digest;
use crate::image::name::{ImageName, Stream, parse_version};
use crate::resolve::Resolution;
use crate::resolve::request::{Request, Wanted};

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

/// A status remembers this many versions before the highest.
const MOST_EARLIER_VERSIONS: usize = 32;

/// How far down an object may move, and above which version it must wait.
pub struct Limits {
    pub floor: Version,
    pub current_version: Version,
}

/// The versions that an object has held under its present spec.
#[derive(Clone)]
pub struct History {
    highest: Version,
    /// Newest first.
    earlier: Vec<Version>,
}

impl History {
    pub fn read(
        status: &NodeImageStatus,
        scope: &str,
        wanted: &Wanted,
        stored: Option<&Resolution>,
    ) -> Option<Self> {
        let mut recorded = None;
        let mut earlier = Vec::new();
        if status.highest_version_for.as_deref() == Some(scope) {
            let parse = |version: &String| parse_version(version).ok();
            // If that field cannot be read, the last result is the highest that is known.
            recorded = status
                .highest_version
                .as_ref()
                .and_then(parse)
                .or_else(|| last_name(status).map(|name| name.version));
            earlier.extend(status.earlier_versions.iter().filter_map(parse));
        }
        let highest = recorded.max(stored.and_then(Resolution::version))?;
        // After an edit, or in a status from an earlier release, only this tells of the past.
        if earlier.is_empty() {
            earlier.extend(previous_version(status, wanted, &highest));
        }
        earlier.retain(|version| *version < highest);
        Some(Self { highest, earlier })
    }

    pub fn starting_at(highest: Version) -> Self {
        Self {
            highest,
            earlier: Vec::new(),
        }
    }

    pub fn highest(&self) -> &Version {
        &self.highest
    }

    /// An object stays at or above its highest version. If that is revoked, it may fall. But version
    /// lists and tags are unsigned, so they must not decide how far.
    pub fn limits(&self, is_revoked: impl Fn(&Version) -> bool) -> Limits {
        if let Some(last_good) = self.newest_first().find(|version| !is_revoked(version)) {
            return Limits {
                floor: last_good.clone(),
                current_version: last_good.clone(),
            };
        }
        let mut floor = Version {
            patch: 0,
            // The least of all pre-releases.
            pre: Prerelease::new("0").unwrap_or_default(),
            ..self.highest.clone()
        };
        // The last unrevoked version may be one that the status had no more room for.
        if let Some(oldest) = self.earlier.get(MOST_EARLIER_VERSIONS - 1) {
            floor = floor.max(oldest.clone());
        }
        Limits {
            floor,
            current_version: self.highest.clone(),
        }
    }

    /// `status.earlierVersions` for an object that moves to this version.
    fn before(&self, new: &Version) -> Vec<String> {
        let older = self.newest_first().filter(|version| *version < new);
        older
            .take(MOST_EARLIER_VERSIONS)
            .map(|version| format!("v{version}"))
            .collect()
    }

    fn newest_first(&self) -> impl Iterator<Item = &Version> {
        std::iter::once(&self.highest).chain(&self.earlier)
    }
}

/// The three fields of a status that keep a range or a tag from moving down.
#[derive(Default)]
pub struct Floor {
    pub highest_version: Option<String>,
    pub earlier_versions: Vec<String>,
    pub scope: Option<String>,
}

impl Floor {
    /// For an image whose spec or repository cannot be used. It must not forget how far it had come.
    pub fn carried_over(old: &NodeImageStatus) -> Self {
        Self {
            highest_version: old.highest_version.clone(),
            earlier_versions: old.earlier_versions.clone(),
            scope: old.highest_version_for.clone(),
        }
    }

    /// For an image with this scope and history, whose result is now at `held`, if it has one.
    pub fn next(
        old: &NodeImageStatus,
        scope: Option<&str>,
        history: Option<&History>,
        held: Option<&Version>,
    ) -> Self {
        let (Some(scope), Some(highest)) = (scope, held.or(history.map(History::highest))) else {
            return Self::default();
        };
        let earlier_versions = match history {
            Some(history) if history.highest() != highest => history.before(highest),
            _ if old.highest_version_for.as_deref() == Some(scope) => old.earlier_versions.clone(),
            _ => Vec::new(),
        };
        Self {
            highest_version: Some(format!("v{highest}")),
            earlier_versions,
            scope: Some(scope.into()),
        }
    }
}

/// The version in `status.previous`, if the object could go back to it under its present spec.
fn previous_version(
    status: &NodeImageStatus,
    wanted: &Wanted,
    highest: &Version,
) -> Option<Version> {
    let previous: ImageName = status.previous.as_ref()?.image.parse().ok()?;
    let version = previous.version;
    let is_wanted = match wanted {
        Wanted::Name(_) => false,
        Wanted::Track { stream, range } => {
            previous.stream == *stream && range.admits(stream, &version)
        }
        // It may be from another URL, which must not widen the fall.
        Wanted::Oci(_) => (version.major, version.minor) == (highest.major, highest.minor),
    };
    is_wanted.then_some(version)
}

/// The stream that an object's images are from. That of an OCI URL is known only from a result.
pub fn stream(status: &NodeImageStatus, wanted: &Wanted) -> Option<Stream> {
    match wanted {
        Wanted::Name(name) => Some(name.stream.clone()),
        Wanted::Track { stream, .. } => Some(stream.clone()),
        Wanted::Oci(_) => Some(last_name(status)?.stream),
    }
}

/// The result that the next one would replace.
pub fn last_result(status: &NodeImageStatus) -> Option<Previous> {
    status
        .resolved
        .as_deref()
        .map(Resolved::summary)
        .or_else(|| status.withdrawn.clone())
}

pub fn last_name(status: &NodeImageStatus) -> Option<ImageName> {
    last_result(status)?.image.parse().ok()
}

/// The version that an edited object had, if it is in the range that is tracked now. The edit
/// lifted the floor, but newer versions must still wait for their minimum age.
pub fn version_before_edit(status: &NodeImageStatus, request: &Request) -> Option<Version> {
    let Wanted::Track { stream, range } = &request.wanted else {
        return None;
    };
    if request.minimum_age.is_zero() {
        return None;
    }
    let last = last_name(status)?;
    if last.stream == *stream && range.admits(stream, &last.version) {
        Some(last.version)
    } else {
        None
    }
}
