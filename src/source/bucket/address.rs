//! Where a bucket is: its `s3://` URL, its region, and the server that holds it.

use std::fmt;
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use regex_lite::Regex;
use url::Url;

use crate::format::text::{self, is_unprintable, quoted};
use crate::source::address::below;

const SCHEME: &str = "s3://";
pub const DEFAULT_REGION: &str = "us-east-1";

/// How the names of their regions start, and their domains.
const OTHER_PARTITIONS: [(&str, &str); 6] = [
    ("cn-", "amazonaws.com.cn"),
    ("eusc-", "amazonaws.eu"),
    ("eu-isoe-", "cloud.adc-e.uk"),
    ("us-iso-", "c2s.ic.gov"),
    ("us-isob-", "sc2s.sgov.gov"),
    ("us-isof-", "csp.hci.ic.gov"),
];

/// What a signature expects to be escaped in a path.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'/');

pub(super) fn escape_for_a_query(value: &str) -> String {
    const ESCAPED_IN_A_QUERY: &AsciiSet = &ESCAPED.add(b'/');
    utf8_percent_encode(value, ESCAPED_IN_A_QUERY).to_string()
}

/// No error repeats the URL, since it may hold a key.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    #[error(
        "the URL must not hold credentials; put them in a Secret, or in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
    )]
    Credentials,
    #[error(
        "s3:// must be followed by a bucket's name of letters, digits, dots and hyphens. The server is named by endpoint, or by AWS_ENDPOINT_URL"
    )]
    NotABucket,
    #[error(
        "the prefix must have no query, fragment or control character, and no part of it may be empty, . or .."
    )]
    NotAPrefix,
    #[error("{} is not a region such as eu-west-1", quoted(.0))]
    NotARegion(String),
    #[error(
        "the bucket's name must be fit for a host name, and the endpoint must have a name and not an IP address"
    )]
    NotAHostName,
}

/// A store other than AWS.
#[derive(Clone, Copy)]
pub struct Endpoint<'a> {
    pub url: &'a Url,
    /// Whether a bucket is at `BUCKET.HOST`, and not at `HOST/BUCKET`.
    pub is_virtual_hosted: bool,
}

impl Endpoint<'_> {
    fn root_of(self, bucket: &str) -> Result<Url, AddressError> {
        if !self.is_virtual_hosted {
            return Ok(below(self.url, bucket));
        }
        let domain = self.url.domain().ok_or(AddressError::NotAHostName)?;
        let mut root = self.url.clone();
        let host = format!("{bucket}.{domain}");
        // A host name has no capital letters, so it would name another bucket.
        if root.set_host(Some(&host)).is_err() || root.host_str() != Some(&host) {
            return Err(AddressError::NotAHostName);
        }
        Ok(root)
    }
}

/// `s3://bucket/prefix`. As for the AWS CLI, the prefix is literal text with no escapes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BucketUrl {
    pub bucket: String,
    /// Empty, or with a slash at its end.
    prefix: String,
}

impl BucketUrl {
    pub fn is_meant(given: &str) -> bool {
        let start = text::trim(given).get(..SCHEME.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(SCHEME))
    }

    /// The key of a path in the repository.
    pub fn key(&self, path: &str) -> String {
        format!("{}{path}", self.prefix)
    }

    pub fn path_of<'a>(&self, key: &'a str) -> Option<&'a str> {
        key.strip_prefix(&self.prefix)
    }
}

impl FromStr for BucketUrl {
    type Err = AddressError;

    fn from_str(given: &str) -> Result<Self, AddressError> {
        let rest = text::trim(given).get(SCHEME.len()..).unwrap_or_default();
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        // A secret key may hold a slash.
        if bucket.contains('@') || (bucket.contains(':') && prefix.contains('@')) {
            return Err(AddressError::Credentials);
        }
        let is_in_a_name = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
        if !bucket.starts_with(|c: char| c.is_ascii_alphanumeric())
            || !bucket.chars().all(is_in_a_name)
        {
            return Err(AddressError::NotABucket);
        }

        let mut url = Self {
            bucket: bucket.into(),
            prefix: String::new(),
        };
        for part in prefix.trim_end_matches('/').split_terminator('/') {
            if ["", ".", ".."].contains(&part)
                || part.contains(|c| c == '?' || c == '#' || is_unprintable(c))
            {
                return Err(AddressError::NotAPrefix);
            }
            url.prefix.extend([part, "/"]);
        }
        Ok(url)
    }
}

impl fmt::Display for BucketUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let place = format!("{}/{}", self.bucket, self.prefix);
        write!(f, "{SCHEME}{}", place.trim_end_matches('/'))
    }
}

#[derive(Clone)]
pub struct Address {
    pub url: BucketUrl,
    pub region: String,
    /// Where the bucket's keys begin, over HTTP.
    pub root: Url,
    /// Whether the bucket is in the path, at a store that may want it in the host name.
    pub may_need_virtual_hosting: bool,
}

impl Address {
    /// Without an endpoint, the bucket is on AWS.
    pub fn new(
        url: BucketUrl,
        endpoint: Option<Endpoint>,
        region: &str,
    ) -> Result<Self, AddressError> {
        let not_a_region = || AddressError::NotARegion(region.into());
        let region = text::trim(region);
        let (region, root) = if let Some(endpoint) = endpoint {
            let is_in_a_name = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
            if region.is_empty() || !region.chars().all(is_in_a_name) {
                return Err(not_a_region());
            }
            (region.to_owned(), endpoint.root_of(&url.bucket)?)
        } else {
            let region = region.to_ascii_lowercase();
            let root = root_on_aws(&url.bucket, &region).ok_or_else(not_a_region)?;
            (region, root)
        };
        Ok(Self {
            url,
            region,
            root,
            may_need_virtual_hosting: endpoint.is_some_and(|endpoint| !endpoint.is_virtual_hosted),
        })
    }

    /// The HTTP URL of a path in the repository.
    pub fn of(&self, path: &str) -> Url {
        let key = self.url.key(path);
        let mut url = self.root.clone();
        let root = self.root.path().trim_end_matches('/');
        url.set_path(&format!("{root}/{}", utf8_percent_encode(&key, ESCAPED)));
        url
    }
}

/// The end of the host names of AWS's services in a region. Anything but a region's form could lead the
/// pod's identity to another server.
pub(super) fn domain_of(region: &str) -> Option<String> {
    if !Regex::new("^[a-z]{2,4}(-[a-z]+){1,2}-[0-9]+$")
        .ok()?
        .is_match(region)
    {
        return None;
    }
    let partition = OTHER_PARTITIONS
        .iter()
        .find(|(start, _)| region.starts_with(start));
    let domain = partition.map_or("amazonaws.com", |(_, domain)| domain);
    Some(format!("{region}.{domain}"))
}

fn root_on_aws(bucket: &str, region: &str) -> Option<Url> {
    let domain = domain_of(region)?;
    // AWS's certificate covers no name with a dot, and old names may be unfit for a host.
    let fits_a_host = bucket
        .chars()
        .all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-');
    let root = if fits_a_host {
        format!("https://{bucket}.s3.{domain}")
    } else {
        format!("https://s3.{domain}/{bucket}")
    };
    root.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url_of_a_file(
        url: &str,
        endpoint: Option<&str>,
        region: &str,
    ) -> Result<String, AddressError> {
        let endpoint = endpoint.map(|endpoint| endpoint.parse().unwrap());
        let endpoint = endpoint.as_ref().map(|url| Endpoint {
            url,
            is_virtual_hosted: false,
        });
        Ok(Address::new(url.parse()?, endpoint, region)?
            .of("a/b.json")
            .into())
    }

    #[test]
    fn a_bucket_is_found_on_aws_or_below_its_endpoint() {
        for (url, endpoint, region, expected) in [
            (
                " S3://images/ ",
                None,
                "EU-West-1",
                "https://images.s3.eu-west-1.amazonaws.com/a/b.json",
            ),
            (
                "s3://a.b/os/",
                None,
                "us-gov-west-1",
                "https://s3.us-gov-west-1.amazonaws.com/a.b/os/a/b.json",
            ),
            (
                "s3://images",
                None,
                "cn-north-1",
                "https://images.s3.cn-north-1.amazonaws.com.cn/a/b.json",
            ),
            (
                "s3://images",
                None,
                "eusc-de-east-1",
                "https://images.s3.eusc-de-east-1.amazonaws.eu/a/b.json",
            ),
            (
                "s3://images/a b+%é",
                Some("https://s.example/s3/"),
                "auto",
                "https://s.example/s3/images/a%20b%2B%25%C3%A9/a/b.json",
            ),
        ] {
            assert_eq!(url_of_a_file(url, endpoint, region).unwrap(), expected);
        }
    }

    #[test]
    fn a_bucket_in_the_host_name_stays_below_its_endpoint() {
        for (bucket, url, expected) in [
            (
                "images",
                "https://s.example:9000/s3",
                Some("https://images.s.example:9000/s3"),
            ),
            (
                "evil.test",
                "https://s.example",
                Some("https://evil.test.s.example/"),
            ),
            ("Images", "https://s.example", None),
            ("images", "https://192.0.2.1", None),
        ] {
            let url = &url.parse().unwrap();
            let root = Endpoint {
                url,
                is_virtual_hosted: true,
            }
            .root_of(bucket);
            assert_eq!(root.ok().as_ref().map(Url::as_str), expected);
        }
    }

    /// Each request to a bucket passes this check before it is sent.
    #[test]
    fn a_link_local_endpoint_is_refused() {
        let url = url_of_a_file("s3://images", Some("https://169.254.0.1"), "a").unwrap();
        let refusal = crate::source::address::check(&url.parse().unwrap(), None, true).unwrap_err();
        assert!(refusal.message.contains("link-local"), "{refusal}");
    }

    #[test]
    fn neither_a_region_nor_a_name_can_lead_to_another_server() {
        for region in [
            "",
            "s3",
            "evil.example/",
            "eu-west-1.evil.example#",
            "eu-west-1\nx",
            "x@evil",
        ] {
            let refusal = url_of_a_file("s3://images", None, region).unwrap_err();
            assert_eq!(refusal, AddressError::NotARegion(region.into()));
        }
        for (url, refusal) in [
            ("s3://", AddressError::NotABucket),
            ("s3://..", AddressError::NotABucket),
            ("s3://evil.example#", AddressError::NotABucket),
            ("s3://host:9000/images", AddressError::NotABucket),
            ("s3://key:se/cret@images", AddressError::Credentials),
            ("s3://images/../other", AddressError::NotAPrefix),
            ("s3://images//os", AddressError::NotAPrefix),
            ("s3://images/os?region=a", AddressError::NotAPrefix),
        ] {
            assert_eq!(
                url_of_a_file(url, None, "eu-west-1").unwrap_err(),
                refusal,
                "{url}"
            );
        }
    }
}
