//! Locations in OCI registries.

use std::fmt;
use std::str::FromStr;

use crate::format::digest::Digest;
use crate::format::limits;
use crate::format::text::{self, quoted};
use crate::image::name::NameError;

/// `oci://host/repository`, with a tag, a digest or both. Every part is safe in a URL.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct OciUrl {
    /// With its port, if it has one.
    pub host: String,
    pub repository: String,
    pub tag: Option<String>,
    pub digest: Option<Digest>,
}

fn without_scheme(given: &str) -> Option<&str> {
    let (scheme, rest) = text::trim(given).split_once("://")?;
    match scheme.to_ascii_lowercase().as_str() {
        "oci" | "docker" => Some(rest),
        _ => None,
    }
}

/// The text before a separator, and that after it if there is one.
fn split_off(text: &str, separator: char) -> (&str, Option<&str>) {
    match text.split_once(separator) {
        Some((before, after)) => (before, Some(after)),
        None => (text, None),
    }
}

/// Whether a part has only letters, digits and these other characters, and starts with no dot or
/// dash.
fn is_made_of(part: &str, others: &[u8]) -> bool {
    part.starts_with(|c: char| c != '.' && c != '-')
        && part
            .bytes()
            .all(|c| c.is_ascii_alphanumeric() || others.contains(&c))
}

/// A registry's one name: Docker Hub has three.
pub fn canonical_host(host: &str) -> String {
    match host.to_ascii_lowercase() {
        hub if matches!(hub.as_str(), "index.docker.io" | "registry-1.docker.io") => {
            "docker.io".into()
        }
        other => other,
    }
}

impl OciUrl {
    /// Whether the text is meant as an OCI location, valid or not.
    pub fn is_meant(given: &str) -> bool {
        without_scheme(given).is_some()
    }

    /// What the registry is asked for. A digest wins over a tag.
    pub fn selector(&self) -> String {
        match (&self.digest, &self.tag) {
            (Some(digest), _) => digest.to_string(),
            (None, Some(tag)) => tag.clone(),
            (None, None) => "latest".into(),
        }
    }

    pub fn pinned(&self, digest: Digest) -> Self {
        Self {
            tag: None,
            digest: Some(digest),
            ..self.clone()
        }
    }
}

impl FromStr for OciUrl {
    type Err = NameError;

    fn from_str(given: &str) -> Result<Self, NameError> {
        let form = "oci://HOST/REPOSITORY[:TAG][@DIGEST]";
        let rest = without_scheme(given)
            .ok_or_else(|| NameError(format!("{} is not {form}", quoted(given))))?;
        // Checked before anything echoes the text, since what precedes such an @ is a password.
        if rest
            .rsplit_once('@')
            .is_some_and(|(front, back)| !front.contains('/') || back.contains('/'))
        {
            return Err(NameError(format!(
                "an OCI URL is {form} and holds no credentials; use a pull secret"
            )));
        }
        let wrong = |why: &str| NameError(format!("{} is not {form}: {why}", quoted(given)));
        let (rest, digest) = split_off(rest, '@');
        let (host, path) = rest
            .split_once('/')
            .ok_or_else(|| wrong("the host or the repository is missing"))?;
        let (repository, tag) = split_off(path, ':');
        if given.len() > limits::REFERENCE_BYTES / 2 {
            return Err(wrong("it is too long"));
        }
        if !is_made_of(host, b".-_:[]") || url::Url::parse(&format!("https://{host}")).is_err() {
            return Err(wrong("the host is not valid"));
        }
        if !repository.split('/').all(|part| is_made_of(part, b"._-")) {
            return Err(wrong("the repository is not valid"));
        }
        if tag.is_some_and(|tag| !is_made_of(tag, b"._-") || tag.len() > 128) {
            return Err(wrong("the tag is not valid"));
        }
        let host = canonical_host(host);
        let library = if host == "docker.io" && !repository.contains('/') {
            "library/"
        } else {
            ""
        };
        Ok(Self {
            host,
            repository: format!("{library}{}", repository.to_ascii_lowercase()),
            tag: tag.map(Into::into),
            digest: digest
                .map(str::parse)
                .transpose()
                .map_err(|_| wrong("the digest is not sha256 or sha512"))?,
        })
    }
}

/// `HOST[/PATH]`: a place in a registry below which repositories keep their names.
#[derive(Debug, Clone)]
pub struct Prefix(String);

impl Prefix {
    /// The same repository, tag and digest here.
    pub fn place_for(&self, url: &OciUrl) -> Result<OciUrl, NameError> {
        // Docker Hub has no level below a user's repositories.
        let name = if self.0.starts_with("docker.io/") {
            url.repository.replace('/', "-")
        } else {
            url.repository.clone()
        };
        let repository: OciUrl = format!("oci://{}/{name}", self.0).parse()?;
        Ok(OciUrl {
            tag: url.tag.clone(),
            digest: url.digest.clone(),
            ..repository
        })
    }

    pub fn holds(&self, url: &OciUrl) -> bool {
        format!("{}/{}", url.host, url.repository).starts_with(&format!("{}/", self.0))
    }
}

impl FromStr for Prefix {
    type Err = NameError;

    fn from_str(given: &str) -> Result<Self, NameError> {
        let prefix = without_scheme(given)
            .unwrap_or(text::trim(given))
            .trim_end_matches('/');
        // The text is not repeated, since it may hold a password.
        let wrong = || NameError("it is HOST[:PORT][/PATH], with no login, tag or digest".into());
        let below: OciUrl = format!("oci://{prefix}/a/b").parse().map_err(|_| wrong())?;
        let place = format!("{}/{}", below.host, below.repository);
        place
            .strip_suffix("/a/b")
            .map(|prefix| Self(prefix.into()))
            .ok_or_else(wrong)
    }
}

impl fmt::Display for OciUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "oci://{}/{}", self.host, self.repository)?;
        if let Some(tag) = &self.tag {
            write!(f, ":{tag}")?;
        }
        if let Some(digest) = &self.digest {
            write!(f, "@{digest}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn below_a_prefix_a_repository_keeps_its_name_and_its_tag() {
        let url = "oci://quay.io/team/os:1".parse().unwrap();
        for (prefix, place) in [
            ("registry.test:5000", "oci://registry.test:5000/team/os:1"),
            ("docker.io/me", "oci://docker.io/me/team-os:1"),
            (
                " OCI://Registry.test/Mirror/ ",
                "oci://registry.test/mirror/team/os:1",
            ),
        ] {
            let prefix: Prefix = prefix.parse().unwrap();
            let found = prefix.place_for(&url).unwrap();
            assert_eq!(found.to_string(), place);
            assert!(prefix.holds(&found) && !prefix.holds(&url));
        }
    }

    #[test]
    fn a_prefix_is_no_more_than_a_host_and_a_path() {
        for wrong in [
            "",
            "https://registry.test",
            "registry.test/os:1",
            "me:secret@registry.test",
            "host/../a",
        ] {
            let message = wrong.parse::<Prefix>().unwrap_err().to_string();
            assert!(!message.contains("secret"), "{message}");
        }
    }

    #[test]
    fn every_way_to_write_a_location_is_read() {
        let sha256 = format!("sha256:{}", "a".repeat(64));
        let sha512 = format!("sha512:{}", "a".repeat(128));
        for (given, host, repository, selector) in [
            ("oci://r.example/a/b".into(), "r.example", "a/b", "latest"),
            (
                " docker://R.example:5000/a:V1 ".into(),
                "r.example:5000",
                "a",
                "V1",
            ),
            (
                format!("oci://[::1]:5000/a@{sha512}"),
                "[::1]:5000",
                "a",
                &sha512,
            ),
            (
                format!("OCI://index.docker.io/a:1@{sha256}"),
                "docker.io",
                "library/a",
                &sha256,
            ),
        ] {
            let url: OciUrl = given.parse().unwrap();
            assert_eq!(
                (
                    url.host.as_str(),
                    url.repository.as_str(),
                    url.selector().as_str()
                ),
                (host, repository, selector)
            );
            assert_eq!(url.to_string().parse(), Ok(url));
        }
    }

    #[test]
    fn nothing_can_leave_its_place_in_the_url() {
        for given in [
            "oci://h",
            "oci:///a",
            "oci://h/../a",
            "oci://h/a?x",
            "oci://h/a:",
            "oci://h/a:b/c",
            "oci://h#/a",
        ] {
            assert!(given.parse::<OciUrl>().is_err(), "{given}");
        }
    }

    #[test]
    fn a_password_is_refused_and_not_repeated() {
        for given in ["oci://me:hunter2@h/a", "oci://me:hunter2/x@h/a"] {
            assert!(!given.parse::<OciUrl>().unwrap_err().0.contains("hunter2"));
        }
    }
}
