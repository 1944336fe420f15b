//! Locations in OCI registries.

use std::fmt;
use std::str::FromStr;

use super::digest::Digest;
use super::limits;
use super::name::NameError;
use super::text::{self, quoted};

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
    ["oci", "docker"]
        .iter()
        .any(|known| scheme.eq_ignore_ascii_case(known))
        .then_some(rest)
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
        self.digest
            .as_ref()
            .map(ToString::to_string)
            .or_else(|| self.tag.clone())
            .unwrap_or_else(|| "latest".into())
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
        let made_of = |part: &str, extra: &[u8]| {
            part.starts_with(|c: char| c != '.' && c != '-')
                && part
                    .bytes()
                    .all(|c| c.is_ascii_alphanumeric() || extra.contains(&c))
        };
        let (rest, digest) = rest
            .split_once('@')
            .map_or((rest, None), |(rest, digest)| (rest, Some(digest)));
        let (host, path) = rest
            .split_once('/')
            .ok_or_else(|| wrong("the host or the repository is missing"))?;
        let (repository, tag) = path
            .split_once(':')
            .map_or((path, None), |(repository, tag)| (repository, Some(tag)));
        if given.len() > limits::REFERENCE_BYTES / 2 {
            return Err(wrong("it is too long"));
        }
        if !made_of(host, b".-_:[]") || url::Url::parse(&format!("https://{host}")).is_err() {
            return Err(wrong("the host is not valid"));
        }
        if !repository.split('/').all(|part| made_of(part, b"._-")) {
            return Err(wrong("the repository is not valid"));
        }
        if tag.is_some_and(|tag| !made_of(tag, b"._-") || tag.len() > 128) {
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

impl fmt::Display for OciUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "oci://{}/{}", self.host, self.repository)?;
        self.tag.iter().try_for_each(|tag| write!(f, ":{tag}"))?;
        self.digest
            .iter()
            .try_for_each(|digest| write!(f, "@{digest}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_write_a_location_is_read() {
        let (sha256, sha512) = (
            format!("sha256:{}", "a".repeat(64)),
            format!("sha512:{}", "a".repeat(128)),
        );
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
        for given in ["oci://me:hunter2@h/a", "oci://me:hunter2/x@h/a"] {
            assert!(!given.parse::<OciUrl>().unwrap_err().0.contains("hunter2"));
        }
    }
}
