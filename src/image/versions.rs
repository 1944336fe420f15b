//! Version lists, version ranges, and which step between two versions is a valid upgrade.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use semver::{Comparator, Op, Version, VersionReq};
use serde_json::{Value, json};

use super::name::{RELEASE_REF, Stream, parse_version};
use crate::format::document::{self, Fields};
use crate::format::text::{self, quoted};
use crate::format::{DocumentError, malformed};

/// The fields of a list, unless it is of another stream or lists something other than images.
fn fields_of_list<'a>(list: &'a Value, stream: &Stream) -> Result<Fields<'a>, DocumentError> {
    let fields = Fields::of(list)?;
    let named = Stream::new(fields.text("ref")?, fields.text("stream")?)
        .map_err(|error| malformed(error.0))?;
    if named != *stream
        || fields
            .text("kind")?
            .is_some_and(|kind| !kind.eq_ignore_ascii_case("image"))
    {
        return Err(DocumentError::Mismatch(format!(
            "it is not a list of the images in {stream}"
        )));
    }
    Ok(fields)
}

pub fn parse_latest(bytes: &[u8], stream: &Stream) -> Result<Version, DocumentError> {
    parse_version(fields_of_list(&document::parse(bytes)?, stream)?.required("version")?)
        .map_err(|error| malformed(error.0))
}

/// The versions in a list, ascending. A minor such as `v2.3` comes as `2.3.0`; what is no version
/// is left out.
pub fn parse_list(bytes: &[u8], stream: &Stream) -> Result<Vec<Version>, DocumentError> {
    parse_items(bytes, stream, |item| {
        parse_version(item)
            .or_else(|_| parse_version(&format!("{item}.0")))
            .ok()
    })
}

/// The same for a list of majors, in which `v2` comes as `2.0.0`.
pub fn parse_majors(bytes: &[u8], stream: &Stream) -> Result<Vec<Version>, DocumentError> {
    parse_items(bytes, stream, |item| {
        parse_version(&format!("{item}.0.0")).ok()
    })
}

fn parse_items(
    bytes: &[u8],
    stream: &Stream,
    read: fn(&str) -> Option<Version>,
) -> Result<Vec<Version>, DocumentError> {
    let list = document::parse(bytes)?;
    let items = fields_of_list(&list, stream)?
        .list("versions")?
        .ok_or_else(|| malformed("\"versions\" is missing"))?;
    let mut versions: Vec<_> = items
        .iter()
        .filter_map(Value::as_str)
        .map(text::trim)
        .filter_map(read)
        .collect();
    versions.sort_unstable();
    versions.dedup();
    Ok(versions)
}

pub fn latest_document(stream: &Stream, version: &Version) -> Value {
    json!({"ref": stream.git_ref(), "stream": stream.name(), "kind": "image", "version": format!("v{version}")})
}

pub fn list_document(stream: &Stream, granularity: &str, base: &str, versions: &[String]) -> Value {
    json!({"ref": stream.git_ref(), "stream": stream.name(), "granularity": granularity, "base": base,
        "kind": "image", "versions": versions})
}

pub fn majors_document(stream: &Stream, majors: &BTreeSet<u64>) -> Value {
    let majors: Vec<_> = majors.iter().map(|major| format!("v{major}")).collect();
    json!({"ref": stream.git_ref(), "stream": stream.name(), "kind": "image", "versions": majors})
}

/// The majors that a reader asks for where no list names them. `highest` is the highest that it knows of.
pub fn guessed_majors(highest: u64) -> RangeInclusive<u64> {
    const MOST_BELOW: u64 = 8;
    // Constellation's images began at v2, so that major is worth asking for even when nothing points
    // to it.
    let highest = highest.max(2);
    highest.saturating_sub(MOST_BELOW)..=highest
}

/// A semver range: comparators joined by commas or spaces, and alternatives joined by `||`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Range(Vec<Alternative>);

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
struct Alternative {
    /// All must hold.
    comparators: Vec<Comparator>,
    /// None may hold. They are what follows a `!=`.
    excluded: Vec<Comparator>,
}

impl Range {
    pub fn any() -> Self {
        Self(vec![Alternative::default()])
    }

    /// On the release ref, a pre-release counts only if the range names one.
    pub fn admits(&self, stream: &Stream, version: &Version) -> bool {
        let is_unasked_pre_release = |alternative: &Alternative| {
            let names_one = alternative
                .comparators
                .iter()
                .any(|comparator| !comparator.pre.is_empty());
            stream.git_ref() == RELEASE_REF && !version.pre.is_empty() && !names_one
        };
        self.0.iter().any(|alternative| {
            !is_unasked_pre_release(alternative)
                && !alternative
                    .excluded
                    .iter()
                    .any(|excluded| holds(excluded, version))
                && alternative
                    .comparators
                    .iter()
                    .all(|comparator| holds(comparator, version))
        })
    }

    /// Whether a major, or one minor of it, could hold a version in range, so that its list is
    /// worth fetching.
    pub fn touches(&self, major: u64, minor: Option<u64>) -> bool {
        let lowest = Version::new(major, minor.unwrap_or(0), 0);
        let highest = Version::new(major, minor.unwrap_or(u64::MAX), u64::MAX);
        // A comparator that admits neither end can admit something between them only by naming it.
        let may_hold = |comparator: &Comparator| {
            let names_another_minor =
                minor.is_some() && comparator.minor.is_some() && comparator.minor != minor;
            let names_it = comparator.major == major && !names_another_minor;
            names_it || comparator.matches(&lowest) || comparator.matches(&highest)
        };
        self.0
            .iter()
            .any(|alternative| alternative.comparators.iter().all(may_hold))
    }

    /// The majors and minors that the range names.
    pub fn bases(&self) -> impl Iterator<Item = (u64, Option<u64>)> {
        self.0
            .iter()
            .flat_map(|range| &range.comparators)
            .map(|comparator| (comparator.major, comparator.minor))
    }
}

/// A pre-release is judged as the release that it leads to, unless the comparator names a
/// pre-release of that one.
fn holds(comparator: &Comparator, version: &Version) -> bool {
    let Version {
        major,
        minor,
        patch,
        ..
    } = *version;
    let same =
        (comparator.major, comparator.minor, comparator.patch) == (major, Some(minor), Some(patch));
    if same && !comparator.pre.is_empty() {
        comparator.matches(version)
    } else {
        comparator.matches(&Version::new(major, minor, patch))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{} is not a version range such as ~2.24: {cause}", quoted(given))]
pub struct RangeError {
    given: String,
    cause: RangeFault,
}

#[derive(Debug, thiserror::Error)]
enum RangeFault {
    #[error("a version is missing")]
    NoVersion,
    #[error(transparent)]
    Comparator(#[from] semver::Error),
}

impl FromStr for Range {
    type Err = RangeError;

    fn from_str(given: &str) -> Result<Self, RangeError> {
        match given.split("||").map(parse_alternative).collect() {
            Ok(alternatives) => Ok(Self(alternatives)),
            Err(cause) => Err(RangeError {
                given: given.into(),
                cause,
            }),
        }
    }
}

/// Reads comparators that must all hold, in the spellings that Flux takes. An operator may stand apart
/// from its version, as in `>= 2.23`.
fn parse_alternative(text: &str) -> Result<Alternative, RangeFault> {
    let mut terms: Vec<(String, &str)> = Vec::new();
    let mut operator = String::new();
    for word in text::trim(text).split([',', ' ', '\t']) {
        if word == "-"
            && operator.is_empty()
            && let Some((of_lower_end, _)) = terms.last_mut()
            && of_lower_end.is_empty()
        {
            *of_lower_end = ">=".into();
            operator = "<=".into();
            continue;
        }
        let version = word.trim_start_matches(['<', '>', '=', '~', '^', '!']);
        operator += &word[..word.len() - version.len()];
        if !version.is_empty() {
            terms.push((std::mem::take(&mut operator), version));
        }
    }
    if terms.is_empty() || !operator.is_empty() {
        return Err(RangeFault::NoVersion);
    }

    let mut alternative = Alternative::default();
    for (operator, version) in terms {
        if operator == "!=" {
            let excluded = parse_comparator("=", version)?.ok_or(RangeFault::NoVersion)?;
            alternative.excluded.push(excluded);
            continue;
        }
        let operator = match operator.as_str() {
            "=>" => ">=",
            "=<" => "<=",
            "~>" => "~",
            other => other,
        };
        alternative
            .comparators
            .extend(parse_comparator(operator, version)?);
    }
    Ok(alternative)
}

/// `*` gives none, since every version meets it.
fn parse_comparator(operator: &str, version: &str) -> Result<Option<Comparator>, semver::Error> {
    let version = version.strip_prefix(['v', 'V']).unwrap_or(version);
    let Some(mut comparator) = VersionReq::parse(&format!("{operator}{version}"))?
        .comparators
        .pop()
    else {
        return Ok(None);
    };
    // Cargo would read a bare 2.24 as any later 2.x, which nobody pinning an OS image means.
    if operator.is_empty() && comparator.op == Op::Caret {
        comparator.op = Op::Exact;
    }
    Ok(Some(comparator))
}

/// Statuses store a digest of this text, so it must not change for a range that a release could read.
impl fmt::Display for Alternative {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let comparators = self.comparators.clone();
        VersionReq { comparators }.fmt(f)?;
        for excluded in &self.excluded {
            write!(f, ", !={}", excluded.to_string().trim_start_matches('='))?;
        }
        Ok(())
    }
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let alternatives: Vec<_> = self.0.iter().map(ToString::to_string).collect();
        f.write_str(&alternatives.join(" || "))
    }
}

/// The kind of a step from one version to another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
pub enum VersionJump {
    Same,
    Patch,
    Minor,
    Downgrade,
    SkipsMinor,
    Major,
}

impl VersionJump {
    pub fn between(from: &Version, to: &Version) -> Self {
        if to == from {
            Self::Same
        } else if to < from {
            Self::Downgrade
        } else if to.major != from.major {
            Self::Major
        } else if to.minor == from.minor {
            Self::Patch
        } else if to.minor == from.minor + 1 {
            Self::Minor
        } else {
            Self::SkipsMinor
        }
    }

    /// Why Constellation would refuse the step, if it would.
    pub fn objection(self) -> Option<&'static str> {
        match self {
            Self::Patch | Self::Minor => None,
            Self::Same => Some("it is the same version"),
            Self::Downgrade => Some("it is a downgrade"),
            Self::SkipsMinor => Some("it skips a minor version"),
            Self::Major => Some("it changes the major version"),
        }
    }
}

/// The fewest valid upgrades that lead from a version towards the newest.
pub fn upgrade_chain(from: &Version, versions: &[Version]) -> Vec<Version> {
    let next = |at: &Version| {
        versions
            .iter()
            .filter(|to| VersionJump::between(at, to).objection().is_none())
            .max()
            .cloned()
    };
    std::iter::successors(next(from), next).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn version(text: &str) -> Version {
        parse_version(text).unwrap()
    }

    #[test]
    fn ranges_admit_what_people_mean() {
        for (range, git_ref, candidate, admitted) in [
            ("~2.24", "-", "2.24.10", true),
            ("~v2.24", "-", "2.25.0", false),
            ("2.24", "-", "2.25.0", false),
            ("2.24.x", "-", "2.24.3", true),
            (">= 2.23 <2.25", "-", "2.24.0", true),
            ("~2.22 || ^2.24", "-", "2.30.0", true),
            ("*", "-", "2.24.1-rc.1", false),
            (
                "~2.24",
                "main",
                "2.24.1-pre.0.20260101000000-0744d001aa84",
                true,
            ),
            ("~2.20, !=2.20.2", "-", "2.20.1", true),
            ("~2.20, != v2.20.2", "-", "2.20.2", false),
            ("!=2.20.x", "-", "2.20.2", false),
            ("!=2.20", "-", "2.21.0", true),
            ("2.20.0 - 2.20.1", "-", "2.20.1", true),
            ("2.20.0 - 2.20.1", "-", "2.20.2", false),
            ("2.19 - 2.20", "-", "2.20.9", true),
            ("=>2.20 =<2.21", "-", "2.21.3", true),
            ("~>2.20.1", "-", "2.21.0", false),
            ("<2.25", "main", "2.25.0-pre.1", false),
            (">=2.24.1-rc.2", "-", "2.24.1-rc.1", false),
            (">=2.24.1-rc.2", "-", "2.24.1-rc.10", true),
        ] {
            let parsed: Range = range.parse().unwrap();
            let candidate = version(candidate);
            assert_eq!(
                parsed.admits(&Stream::new(Some(git_ref), None).unwrap(), &candidate),
                admitted,
                "{range} {candidate}"
            );
            assert!(
                !admitted
                    || (parsed.touches(candidate.major, Some(candidate.minor))
                        && parsed.touches(candidate.major, None))
            );
        }
    }

    #[test]
    fn a_minor_outside_the_range_is_not_worth_fetching() {
        assert!(!"~2.24".parse::<Range>().unwrap().touches(2, Some(23)));
    }

    #[test]
    fn a_range_without_a_version_is_refused() {
        for wrong in [
            "", "latest", ">=", "2.24 ||", "2.20 -", "- 2.20", "!=*", "!2.20",
        ] {
            assert!(wrong.parse::<Range>().is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_list_is_ordered_by_semver() {
        let stable = Stream::new(None, None).unwrap();
        let list = list_document(
            &stable,
            "minor",
            "v2.9",
            &["v2.9.10", "junk", "v2.9.2", "v2.10"].map(Into::into),
        )
        .to_string();
        assert_eq!(
            parse_list(list.as_bytes(), &stable).unwrap(),
            ["2.9.2", "2.9.10", "2.10.0"].map(version)
        );
    }

    #[test]
    fn the_list_of_another_stream_is_refused() {
        let list =
            list_document(&Stream::new(None, None).unwrap(), "minor", "v2.9", &[]).to_string();
        assert!(parse_list(list.as_bytes(), &Stream::new(None, Some("debug")).unwrap()).is_err());
    }

    #[test]
    fn a_chain_takes_one_minor_at_a_time_and_stops_at_a_gap() {
        let versions = ["2.22.1", "2.23.0", "2.23.4", "2.24.0", "2.26.0", "3.0.0"].map(version);
        assert_eq!(
            upgrade_chain(&version("2.22.0"), &versions),
            ["2.23.4", "2.24.0"].map(version)
        );
    }
}
