//! How far down a tracked range or an OCI tag may move.

use semver::Version;
use serde_json::json;

use crate::api::{NodeImageSpec, NodeImageStatus, Previous, Resolved};
use crate::image::digest::Digest;
use crate::image::name::{ImageName, parse_version};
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
    if request.minimum_age.is_zero() {
        return None;
    }
    let last: ImageName = last_result(status)?.image.parse().ok()?;
    if last.stream == *stream && range.admits(stream, &last.version) {
        Some(last.version)
    } else {
        None
    }
}
