//! Image names: `v2.3.0`, `stream/debug/v2.3.0`, `ref/main/stream/nightly/v2.4.0-pre…` and early
//! version uids.

use std::fmt;
use std::str::FromStr;

use semver::Version;

use crate::format::document::Fields;
use crate::format::text::{self, quoted};
use crate::format::{DocumentError, malformed};

/// The ref of releases.
pub const RELEASE_REF: &str = "-";
const LONGEST: usize = 512;

/// Text that is no image name, with the reason.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct NameError(pub String);

/// A ref and one of its streams: a line of versions.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stream {
    git_ref: String,
    name: &'static str,
}

impl Stream {
    /// An absent ref is that of releases; an absent stream is the ref's ordinary one.
    pub fn new(git_ref: Option<&str>, stream: Option<&str>) -> Result<Self, NameError> {
        let git_ref = canonical_ref(git_ref.unwrap_or(RELEASE_REF))?;
        let ordinary = if git_ref == RELEASE_REF {
            "stable"
        } else {
            "nightly"
        };
        let streams = [ordinary, "console", "debug"];
        let wanted = stream.map_or(ordinary, text::trim);
        let name = streams
            .into_iter()
            .find(|name| name.eq_ignore_ascii_case(wanted))
            .ok_or_else(|| {
                NameError(format!(
                    "ref {git_ref} has no stream {}; it has {}",
                    quoted(wanted),
                    streams.join(", ")
                ))
            })?;
        Ok(Self { git_ref, name })
    }

    pub fn git_ref(&self) -> &str {
        &self.git_ref
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    pub fn image(&self, version: Version) -> ImageName {
        ImageName {
            stream: self.clone(),
            version,
            uid: false,
        }
    }
}

impl fmt::Display for Stream {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "ref/{}/stream/{}", self.git_ref, self.name)
    }
}

fn canonical_ref(given: &str) -> Result<String, NameError> {
    let given = text::trim(given);
    let canonical: String = given
        .chars()
        .map(|c| if c.is_ascii_alphanumeric() { c } else { '-' })
        .collect();
    // As in Git, no part of a branch name is empty or only dots.
    let odd_part = given
        .split('/')
        .any(|part| part.trim_matches('.').is_empty());
    if odd_part || given.len() > LONGEST || given.contains(text::is_unprintable) {
        Err(NameError(format!("{} is not a branch name", quoted(given))))
    } else if canonical == RELEASE_REF && given != RELEASE_REF {
        Err(NameError(format!(
            "the ref {} would turn into -, which is kept for releases",
            quoted(given)
        )))
    } else if canonical.starts_with("refs-heads") {
        Err(NameError(format!(
            "the ref {} must not start with refs/heads; give the branch name alone",
            quoted(given)
        )))
    } else {
        Ok(canonical)
    }
}

/// Reads a full version, with or without its `v`.
pub fn parse_version(given: &str) -> Result<Version, NameError> {
    let given = text::trim(given);
    let bare = given.strip_prefix(['v', 'V']).unwrap_or(given);
    match Version::parse(bare) {
        Ok(version) if version.build.is_empty() => Ok(version),
        Ok(_) => Err(NameError(format!(
            "{} has build metadata after the +, which no image has",
            quoted(given)
        ))),
        Err(_) if Version::parse(&format!("{bare}.0")).is_ok() && !bare.contains(['-', '+']) => {
            Err(NameError(format!(
                "{} lacks a patch number: write v{bare}.0, or follow the newest patch with track: {{versions: \"~{bare}\"}}",
                quoted(given)
            )))
        }
        Err(_) => Err(NameError(format!(
            "{} is not a full version such as v2.24.0",
            quoted(given)
        ))),
    }
}

/// The version of a build from a branch: `<base>-pre.0.<commit time>-<12 digits of the commit>`.
pub fn pseudo_version(
    base: &Version,
    commit: &str,
    time: jiff::Timestamp,
) -> Result<Version, NameError> {
    let commit = text::trim(commit).to_ascii_lowercase();
    if commit.len() < 12 || !commit.bytes().all(|c| c.is_ascii_hexdigit()) {
        return Err(NameError(format!(
            "{} is not a commit of at least 12 hex digits",
            quoted(&commit)
        )));
    }
    let short = &commit[..12];
    if !matches!(base.pre.as_str(), "" | "pre") {
        return Err(NameError(format!(
            "v{base} is a pre-release already; give the version that the branch leads to"
        )));
    }
    parse_version(&format!(
        "{}.{}.{}-pre.0.{}-{short}",
        base.major,
        base.minor,
        base.patch,
        time.strftime("%Y%m%d%H%M%S")
    ))
}

/// One image. It displays in its short form.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ImageName {
    pub stream: Stream,
    pub version: Version,
    /// An early `<branch>-v…` name, whose branch is kept as the ref.
    uid: bool,
}

impl ImageName {
    pub fn is_uid(&self) -> bool {
        self.uid
    }

    pub fn is_debug(&self) -> bool {
        self.stream.name == "debug"
    }

    /// Whether the image lets someone in: by the debug daemon or the serial console.
    pub fn is_open(&self) -> bool {
        matches!(self.stream.name, "debug" | "console")
    }

    pub fn is_release(&self) -> bool {
        self.stream.name == "stable" && self.version.pre.is_empty()
    }

    /// The version with its `v`.
    pub fn tag(&self) -> String {
        format!("v{}", self.version)
    }

    pub fn long(&self) -> String {
        if self.uid {
            self.to_string()
        } else {
            format!("{}/{}", self.stream, self.tag())
        }
    }

    /// The name that a document gives itself in `ref`, `stream` and `version`.
    pub fn of_document(fields: Fields) -> Result<Self, DocumentError> {
        let version = fields.required("version")?;
        let git_ref = fields.text("ref")?;
        let stream = fields.text("stream")?;
        // The oldest tables have only `version`, which is then a whole name.
        let name = match version.parse::<Self>() {
            Ok(name) if name.uid || (git_ref.is_none() && stream.is_none()) => Ok(name),
            _ => Stream::new(git_ref, stream)
                .and_then(|stream| Ok(stream.image(parse_version(version)?))),
        };
        name.map_err(|error| malformed(format!("it names no image: {error}")))
    }

    /// The fields by which a v2 document names this image.
    pub fn fields(&self) -> [(&'static str, String); 3] {
        let version = if self.uid {
            self.to_string()
        } else {
            self.tag()
        };
        [
            ("ref", self.stream.git_ref.clone()),
            ("stream", self.stream.name.into()),
            ("version", version),
        ]
    }

    /// A v2 document of this image.
    pub fn to_document(&self, list: Vec<serde_json::Value>) -> serde_json::Value {
        let mut document: serde_json::Value = self.fields().into_iter().collect();
        document["list"] = list.into();
        document
    }

    /// Refuses a document that calls itself `self` where `asked` was asked for.
    pub fn must_be(&self, asked: &Self) -> Result<(), DocumentError> {
        if self == asked {
            Ok(())
        } else {
            Err(DocumentError::Mismatch(format!(
                "it is for {self}, not for {asked}"
            )))
        }
    }

    fn from_uid(given: &str) -> Option<Self> {
        let (branch, version) = given.match_indices("-v").find_map(|(at, _)| {
            let version = parse_version(&given[at + 1..]).ok()?;
            Some((&given[..at], version))
        })?;
        let stream_name = if branch.eq_ignore_ascii_case("debug") {
            Some("debug")
        } else {
            None
        };
        let stream = Stream::new(Some(branch), stream_name).ok()?;
        if stream.git_ref != branch || branch == RELEASE_REF {
            return None;
        }
        Some(Self {
            stream,
            version,
            uid: true,
        })
    }
}

impl FromStr for ImageName {
    type Err = NameError;

    fn from_str(given: &str) -> Result<Self, NameError> {
        let given = text::trim(given);
        if given.len() > LONGEST {
            return Err(NameError(format!(
                "an image name has at most {LONGEST} characters"
            )));
        }
        let is = |part: &str, word: &str| part.eq_ignore_ascii_case(word);
        let parts: Vec<&str> = given.split('/').map(text::trim).collect();
        let stream = match parts.as_slice() {
            [only] => {
                return match parse_version(only) {
                    Ok(version) => Ok(Stream::new(None, None)?.image(version)),
                    Err(error) => Self::from_uid(only).ok_or(error),
                };
            }
            [word, stream, _] if is(word, "stream") => Stream::new(None, Some(stream))?,
            [first, git_ref @ .., word, stream, _] if is(first, "ref") && is(word, "stream") => {
                Stream::new(Some(&git_ref.join("/")), Some(stream))?
            }
            _ => {
                let forms = "v2.24.0, stream/STREAM/v2.24.0 or ref/REF/stream/STREAM/v2.24.0";
                return Err(NameError(format!(
                    "{} is not an image name; write {forms}",
                    quoted(given)
                )));
            }
        };
        let version = given.rsplit('/').next().unwrap_or_default();
        Ok(stream.image(parse_version(version)?))
    }
}

impl fmt::Display for ImageName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            stream,
            version,
            uid,
        } = self;
        match (stream.git_ref.as_str(), stream.name) {
            (branch, _) if *uid => write!(f, "{branch}-v{version}"),
            (RELEASE_REF, "stable") => write!(f, "v{version}"),
            (RELEASE_REF, name) => write!(f, "stream/{name}/v{version}"),
            _ => write!(f, "{stream}/v{version}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_has_one_long_and_one_short_spelling() {
        let uid = "debug-v2.3.0-pre.0.20221115082220-cc0de5c68d41f31dd0b284d574f137e0b0ad106b";
        for (given, long, short) in [
            ("v2.3.0", "ref/-/stream/stable/v2.3.0", "v2.3.0"),
            (" 2.3.0\u{a0}", "ref/-/stream/stable/v2.3.0", "v2.3.0"),
            ("V2.3.0", "ref/-/stream/stable/v2.3.0", "v2.3.0"),
            (
                "ref/-/stream/stable/v2.3.0",
                "ref/-/stream/stable/v2.3.0",
                "v2.3.0",
            ),
            (
                "Stream/Debug/2.3.0",
                "ref/-/stream/debug/v2.3.0",
                "stream/debug/v2.3.0",
            ),
            (
                "ref/a/b_c/stream/debug/v1.0.0-x",
                "ref/a-b-c/stream/debug/v1.0.0-x",
                "ref/a-b-c/stream/debug/v1.0.0-x",
            ),
            (uid, uid, uid),
            (
                "my-very-own-v1.0.0",
                "my-very-own-v1.0.0",
                "my-very-own-v1.0.0",
            ),
        ] {
            let name: ImageName = given.parse().unwrap();
            assert_eq!(
                (name.long().as_str(), name.to_string().as_str()),
                (long, short)
            );
        }
        assert!(uid.parse::<ImageName>().unwrap().is_debug());
    }

    #[test]
    fn wrong_names_are_refused_with_the_cause() {
        for (given, cause) in [
            ("v2.24", "write v2.24.0"),
            ("", "not a full version"),
            ("latest", "not a full version"),
            ("v2.03.0", "not a full version"),
            ("v2.3.0+build", "build metadata"),
            ("stream/nightly/v2.3.0", "it has stable, console, debug"),
            (
                "ref/main/stream/stable/v2.3.0",
                "it has nightly, console, debug",
            ),
            ("ref/_/stream/stable/v2.3.0", "kept for releases"),
            ("ref/refs/heads/main/stream/debug/v2.3.0", "refs/heads"),
            ("ref/../stream/debug/v2.3.0", "not a branch name"),
            ("ref/stream/debug/v2.3.0", "not a branch name"),
            ("../v2.3.0", "not an image name"),
        ] {
            let error = given.parse::<ImageName>().unwrap_err().0;
            assert!(error.contains(cause), "{given}: {error}");
        }
    }

    #[test]
    fn whatever_parses_is_safe_in_a_path_and_parses_back() {
        let pieces = [
            "ref/",
            "stream/",
            "/",
            "debug",
            "-",
            "v",
            "1.2.3",
            "..",
            "%2f",
            " ",
            "é",
            "a",
            "/stream/debug/",
            "?",
        ];
        let mut random = fastrand::Rng::with_seed(1);
        let mut parsed = 0;
        for _ in 0..30_000 {
            let front: String = (0..random.usize(..5))
                .map(|_| pieces[random.usize(..pieces.len())])
                .collect();
            let Ok(name) = format!("{front}v1.2.3").parse::<ImageName>() else {
                continue;
            };
            parsed += 1;
            assert!(
                name.long()
                    .bytes()
                    .all(|c| c.is_ascii_alphanumeric() || b"/.-".contains(&c))
            );
            assert!(!name.long().contains(".."));
            assert_eq!(
                (name.long().parse(), name.to_string().parse()),
                (Ok(name.clone()), Ok(name))
            );
        }
        assert!(parsed > 1000);
    }
}
