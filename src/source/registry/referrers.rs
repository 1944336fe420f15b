//! Finds what refers to a manifest, by the referrers API and by its fallback tag.

use std::collections::HashSet;

use reqwest::header;
use url::Url;

use super::Registry;
use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::format::limits;
use crate::oci::manifest::{Descriptor, Manifest};
use crate::source::address::authority;
use crate::source::http::{Head, Reply, refuse_web_page};

const MOST_PAGES: usize = 256;
const MOST_REFERRERS: usize = 4096;

impl Registry<'_> {
    /// Each once, in an order that does not depend on the registry.
    ///
    /// The tag is read even where there is an API. A client that was not told of the API has
    /// written there, and so has any client before the registry got it.
    pub async fn referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>, Failure> {
        let mut referrers = match self.referrers_by_api(subject).await? {
            None => self.referrers_by_tag(subject).await?,
            Some(mut listed) => {
                match self.referrers_by_tag(subject).await {
                    Ok(tagged) => listed.extend(tagged),
                    Err(failure) if failure.reason.is_transient() => return Err(failure),
                    // The API has answered, and a registry may deny a tag that it lacks.
                    Err(_) => {}
                }
                listed
            }
        };
        let mut seen = HashSet::new();
        referrers.retain(|entry| entry.digest().is_ok_and(|digest| seen.insert(digest)));
        referrers.sort_by_cached_key(|entry| entry.digest().map(|digest| digest.to_string()).ok());
        Ok(referrers)
    }

    async fn referrers_by_tag(&self, subject: &Digest) -> Result<Vec<Descriptor>, Failure> {
        let path = format!("manifests/{}", fallback_tag(subject));
        match self.get(&path, None, limits::DOCUMENT_BYTES).await?.found() {
            Some(index) => Ok(Manifest::parse(&index)?.manifests),
            None => Ok(Vec::new()),
        }
    }

    /// `None` if the registry has no such API. No filter is asked for, since some registries apply
    /// it to the type of the config.
    pub(super) async fn referrers_by_api(
        &self,
        subject: &Digest,
    ) -> Result<Option<Vec<Descriptor>>, Failure> {
        // GHCR has no such API, and sends its clients to a web page.
        let mut call = self
            .call(&format!("referrers/{subject}"))?
            .without_see_other();
        let mut referrers = Vec::new();
        for page in 0..MOST_PAGES {
            let reply = self.fetch(call.clone(), limits::DOCUMENT_BYTES).await?;
            match read_page(&reply)? {
                Some(entries) => referrers.extend(entries),
                None if page == 0 => return Ok(None),
                None => {
                    return Err(Reason::RepositoryUnavailable.because(format!(
                        "{} lacks a page of referrers that it has linked to",
                        self.url.host
                    )));
                }
            }
            if referrers.len() > MOST_REFERRERS {
                break;
            }
            match next_page(&call.url, &reply.head)? {
                Some(next) => call.url = next,
                None => return Ok(Some(referrers)),
            }
        }
        Err(Reason::LimitExceeded.because(format!(
            "the disk has more than {MOST_REFERRERS} referrers, or {MOST_PAGES} pages of them"
        )))
    }
}

/// `None` for each of the ways in which registries say that they do not know the request.
fn read_page(Reply { head, body }: &Reply) -> Result<Option<Vec<Descriptor>>, Failure> {
    if matches!(head.status.as_u16(), 303 | 400 | 405 | 406)
        || head.missing()?.is_some()
        || body.trim_ascii().is_empty()
    {
        return Ok(None);
    }
    refuse_web_page(&head.server, body)?;
    Ok(Some(Manifest::parse(body)?.manifests))
}

fn next_page(asked: &Url, head: &Head) -> Result<Option<Url>, Failure> {
    let mut headers = head.headers.get_all(header::LINK).iter();
    let Some(target) = headers.find_map(|links| next_link(links.to_str().ok()?)) else {
        return Ok(None);
    };
    match asked.join(target) {
        // Only the host and port are compared, since the scheme is settled when a request is sent.
        Ok(next) if authority(&next) == authority(asked) => Ok(Some(next)),
        _ => Err(Reason::MalformedDocument.because(format!(
            "{} links to another server for its next page of referrers",
            head.server
        ))),
    }
}

/// The target of the link whose relation is `next`, in a header such as
/// `<a>; rel="prev", <b>; rel="next"` (RFC 8288).
fn next_link(header: &str) -> Option<&str> {
    let is_next = |parameter: &str| {
        let (name, value) = parameter.split_once('=').unwrap_or_default();
        let mut relations = value.split([' ', '"', ',']);
        name.trim().eq_ignore_ascii_case("rel")
            && relations.any(|relation| relation.eq_ignore_ascii_case("next"))
    };
    let mut links = header.split('<').filter_map(|link| link.split_once('>'));
    let (target, _) = links.find(|(_, parameters)| parameters.split(';').any(is_next))?;
    Some(target)
}

/// The tag under which clients list the referrers of a manifest, where the registry does not.
pub(super) fn fallback_tag(subject: &Digest) -> String {
    let spelled = subject.to_string().replace(':', "-");
    spelled.chars().take("sha256-".len() + 64).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_relation_says_which_link_is_the_next() {
        for (header, next) in [
            (
                r#"</a?page=1>; rel="prev", </b?n=1,2>; rel="next""#,
                Some("/b?n=1,2"),
            ),
            ("</b>;REL=next, </a>; rel=prev", Some("/b")),
            (r#"</b>; title="x"; rel="last next""#, Some("/b")),
            (r#"</next>; rel="prev"; title="next""#, None),
        ] {
            assert_eq!(next_link(header), next, "{header}");
        }
    }
}
