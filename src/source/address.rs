//! Which addresses may be contacted, and how.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use url::{Host, Url};

use crate::api::{Failure, Reason};

/// No error repeats the URL, since it may hold a password.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum UrlError {
    #[error("the URL is not valid: {0}")]
    Invalid(#[from] url::ParseError),
    #[error("the URL must start with https:// or http://")]
    OtherScheme,
    #[error(
        "the URL must not hold credentials; put them in a Secret, or in NODEIMAGE_USERNAME and NODEIMAGE_PASSWORD"
    )]
    Credentials,
    #[error("the URL must have no query or fragment")]
    QueryOrFragment,
    #[error("plain HTTP needs insecure: true (or --insecure), except on loopback")]
    PlainHttp,
}

/// Reads a server's URL.
pub fn parse_url(given: &str, insecure: bool) -> Result<Url, UrlError> {
    let url = Url::parse(crate::format::text::trim(given))?;
    if !matches!(url.scheme(), "http" | "https") {
        Err(UrlError::OtherScheme)
    } else if !url.username().is_empty() || url.password().is_some() {
        Err(UrlError::Credentials)
    } else if url.query().is_some() || url.fragment().is_some() {
        Err(UrlError::QueryOrFragment)
    } else if url.scheme() == "http" && !insecure && !is_loopback(&url) {
        Err(UrlError::PlainHttp)
    } else {
        Ok(url)
    }
}

/// The URL of a path below a root. Each segment stays text.
pub fn below(root: &Url, path: &str) -> Url {
    let mut url = root.clone();
    if let Ok(mut segments) = url.path_segments_mut() {
        segments.pop_if_empty().extend(path.split('/'));
    }
    url
}

/// The host with its port, unless that is the scheme's own.
pub fn authority(url: &Url) -> &str {
    &url[url::Position::BeforeHost..url::Position::AfterPort]
}

fn literal(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.to_canonical()),
        Host::Domain(_) => None,
    }
}

pub fn is_loopback(url: &Url) -> bool {
    match literal(url) {
        Some(address) => address.is_loopback(),
        None => url
            .host_str()
            .is_some_and(|name| name == "localhost" || is_below_localhost(name)),
    }
}

/// Such a name is loopback (RFC 6761, 6.3). Not every system knows that, so no name server is asked.
fn is_below_localhost(name: &str) -> bool {
    name.ends_with(".localhost")
}

/// Where clouds serve instance credentials: the link-local ranges, and AWS's and Google's IPv6
/// addresses for the same.
fn is_link_local(address: IpAddr) -> bool {
    const METADATA: [Ipv6Addr; 2] = [
        Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254),
        Ipv6Addr::new(0xfd20, 0xce, 0, 0, 0, 0, 0, 0x254),
    ];
    match address.to_canonical() {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local() || METADATA.contains(&address),
    }
}

/// Judges the next request of a chain. `after` is the URL that redirected to it.
pub fn check(url: &Url, after: Option<&Url>, insecure: bool) -> Result<(), Failure> {
    let host = authority(url);
    if literal(url).is_some_and(is_link_local) {
        return Err(Reason::SourceDisabled.because(format!("{host}: {LinkLocal}")));
    }
    let unusable = |why: &str| {
        Err(Reason::RepositoryUnavailable.because(format!("{host} is not contacted: {why}")))
    };
    match url.scheme() {
        _ if !url.username().is_empty() || url.password().is_some() => {
            unusable("its URL holds credentials")
        }
        "https" => Ok(()),
        "http" if after.is_some_and(|after| after.scheme() == "https") => {
            unusable("HTTPS must not redirect to plain HTTP")
        }
        "http" if insecure || is_loopback(url) => Ok(()),
        "http" => unusable("plain HTTP needs insecure: true (or --insecure)"),
        _ => unusable("its URL is neither https nor http"),
    }
}

#[derive(Debug, thiserror::Error)]
#[error("link-local addresses are never contacted")]
pub struct LinkLocal;

/// Checks a name's addresses as they are about to be used, so that it cannot resolve differently in
/// between.
pub struct GuardedResolver;

impl Resolve for GuardedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let name = match name.as_str() {
                name if is_below_localhost(name) => "localhost",
                name => name,
            };
            let addresses = permitted(tokio::net::lookup_host((name, 0)).await?)?;
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}

fn permitted(addresses: impl Iterator<Item = SocketAddr>) -> Result<Vec<SocketAddr>, LinkLocal> {
    let permitted: Vec<_> = addresses
        .filter(|address| !is_link_local(address.ip()))
        .collect();
    if permitted.is_empty() {
        Err(LinkLocal)
    } else {
        Ok(permitted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(text: &str) -> Url {
        text.parse().unwrap()
    }

    #[test]
    fn link_local_addresses_are_refused_in_every_spelling() {
        for host in [
            "169.254.0.7",
            "0xa9fe0007",
            "2851995655",
            "[fe80::1]",
            "[::ffff:169.254.0.7]",
            "[fd00:ec2::254]",
        ] {
            let refusal = check(&url(&format!("https://{host}/")), None, true).unwrap_err();
            assert_eq!(refusal.reason, Reason::SourceDisabled, "{host}");
        }
        let [local, other]: [SocketAddr; 2] =
            ["169.254.0.7:0", "192.0.2.1:0"].map(|address| address.parse().unwrap());
        assert!(permitted([local].into_iter()).is_err());
        assert_eq!(permitted([local, other].into_iter()).unwrap(), [other]);
    }

    #[test]
    fn plain_http_is_for_loopback_or_on_request_and_never_after_https() {
        assert!(check(&url("http://localhost:1/"), None, false).is_ok());
        assert!(check(&url("http://localhost.example/"), None, false).is_err());
        assert!(check(&url("http://a.example/"), None, true).is_ok());
        assert!(
            check(
                &url("http://127.0.0.1/"),
                Some(&url("https://a.example/")),
                true
            )
            .is_err()
        );
    }

    #[test]
    fn a_path_stays_below_its_root() {
        assert_eq!(
            below(&url("https://a.example/mirror/"), "a/b?#%2f/../c").as_str(),
            "https://a.example/mirror/a/b%3F%23%252f/c"
        );
    }
}
