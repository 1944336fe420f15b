//! An OCI registry: manifests and blobs checked against their digests, and referrers.

mod access;
mod listing;
mod login;
mod push;
mod referrers;
mod rules;

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use bytes::Bytes;
use reqwest::header::{self, HeaderValue};
use url::Url;

use self::access::Access;
use self::login::{Action, Authenticator};
use super::auth::AuthFile;
use super::download::Download;
use super::http::{Call, FetchError, Head, Reply};
use super::{Fetched, Freshness, Source, Span, address, cache};
use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::format::limits;
use crate::oci::manifest::{self, Manifest, StoredManifest};
use crate::oci::url::OciUrl;

pub use self::push::{BYTES_TYPE, Tagging};
pub use self::rules::RegistryRules;

/// One repository of one registry, as one user.
pub struct Registry<'a> {
    source: &'a Source,
    url: OciUrl,
    access: Access,
    /// Names the repository and the user in caches, so that nobody is served what another's login
    /// fetched.
    scope: String,
    freshness: Freshness,
    /// Whether the repository is about to be pushed to, and may not exist until then.
    may_be_new: bool,
}

impl<'a> Registry<'a> {
    pub fn new(
        source: &'a Source,
        url: &OciUrl,
        rules: &RegistryRules,
        pull_secret: Option<&AuthFile>,
        freshness: Freshness,
    ) -> Result<Self, Failure> {
        rules.permit(url)?;
        let access = Access::find(url, pull_secret, source, rules)?;
        let scope = scope_of(url, &access);
        Ok(Self {
            source,
            url: url.clone(),
            access,
            scope,
            freshness,
            may_be_new: false,
        })
    }

    /// A publisher is served nothing from the cache, since it may itself have written since.
    pub fn for_a_publisher(
        source: &'a Source,
        url: &OciUrl,
        rules: &RegistryRules,
    ) -> Result<Self, Failure> {
        Self::new(source, url, rules, None, Freshness::now())
    }

    pub fn for_a_copy(
        source: &'a Source,
        url: &OciUrl,
        rules: &RegistryRules,
    ) -> Result<Self, Failure> {
        Ok(Self {
            may_be_new: true,
            ..Self::for_a_publisher(source, url, rules)?
        })
    }

    /// A request for a path below the repository. Its scheme is settled when it is sent.
    fn call(&self, path: &str) -> Result<Call, Failure> {
        let host = if self.url.host == "docker.io" {
            "registry-1.docker.io"
        } else {
            &self.url.host
        };
        let root = Url::parse(&format!("https://{host}"))
            .map_err(|error| Reason::InvalidImageName.because(error.to_string()))?;
        let types = [
            manifest::INDEX_TYPE,
            manifest::MANIFEST_TYPE,
            manifest::DOCKER_INDEX_TYPE,
            manifest::DOCKER_MANIFEST_TYPE,
            "*/*",
        ];
        let call = Call::get(address::below(
            &root,
            &format!("v2/{}/{path}", self.url.repository),
        ));
        Ok(call
            .with(
                header::ACCEPT,
                HeaderValue::from_str(&types.join(", ")).ok(),
            )
            .paced(self.freshness))
    }

    fn authenticator<'b>(&'b self, access: &'b Access, action: Action) -> Authenticator<'b> {
        Authenticator {
            source: self.source,
            url: &self.url,
            login: access.login.as_ref(),
            why_no_login: access.remark.as_deref(),
            session: format!("{} {action:?}", scope_of(&self.url, access)),
            action,
            freshness: self.freshness,
        }
    }

    async fn fetch(&self, call: Call, limit: usize) -> Result<Reply, Failure> {
        let attempt = || async {
            let pulled = self.ask(Action::Pull, call.clone(), limit).await;
            // Quay gives no right to pull a repository that does not exist. A token that may push
            // creates it.
            if self.may_be_new && is_denial(pulled.as_ref().map(|reply| &reply.head)) {
                return self.ask(Action::Push, call.clone(), limit).await;
            }
            pulled
        };
        self.source.retry().run(attempt).await
    }

    /// One attempt.
    async fn ask(&self, action: Action, call: Call, limit: usize) -> Result<Reply, FetchError> {
        let fetch = |access: Access| {
            let call = call.clone();
            Box::pin(async move { self.authenticator(&access, action).fetch(call, limit).await })
        };
        self.with_a_current_login(fetch, |reply| &reply.head).await
    }

    /// A long job can outlast the password that a credential helper gave for it.
    async fn with_a_current_login<T, F>(
        &self,
        request: impl Fn(Access) -> F,
        head_of: fn(&T) -> &Head,
    ) -> Result<T, FetchError>
    where
        F: Future<Output = Result<T, FetchError>>,
    {
        let access = self.access.latest();
        let outcome = request(access.clone()).await;
        if is_denial(outcome.as_ref().map(head_of))
            && let Some(renewed) = access.renewed()
        {
            return request(renewed).await;
        }
        outcome
    }

    /// Bytes that have the `expected` digest are no proxy's page, whatever they look like.
    async fn get(
        &self,
        path: &str,
        expected: Option<&Digest>,
        limit: usize,
    ) -> Result<Fetched, Failure> {
        let fetch = async |etag| {
            let reply = self
                .fetch(self.call(path)?.conditional(etag), limit)
                .await?;
            if reply.head.status.is_success()
                && expected.is_some_and(|digest| digest.matches(&reply.body))
            {
                return Ok(reply.into_found());
            }
            reply.into_document()
        };
        cache::get(
            (self.source.id, format!("{} {path}", self.scope)),
            self.freshness,
            fetch,
        )
        .await
    }

    async fn require(
        &self,
        kind: &str,
        selector: &str,
        expected: Option<&Digest>,
        limit: usize,
    ) -> Result<Bytes, Failure> {
        let place = format!("{}/{}", self.url.host, self.url.repository);
        match self
            .get(&format!("{kind}s/{selector}"), expected, limit)
            .await?
        {
            Fetched::Found(bytes) if expected.is_none_or(|digest| digest.matches(&bytes)) => {
                Ok(bytes)
            }
            Fetched::Found(_) => Err(Reason::DigestMismatch.because(format!(
                "{place} served other bytes for the {kind} {selector}"
            ))),
            Fetched::Missing { denied } => {
                let hint = if denied { ", or access is denied" } else { "" };
                Err(Reason::ImageNotFound
                    .because(format!("{place} has no {kind} {selector}{hint}")))
            }
        }
    }

    /// The manifest at a digest, else the one that the URL names. Its digest is computed here,
    /// never taken from a header.
    pub async fn manifest(&self, digest: Option<&Digest>) -> Result<StoredManifest, Failure> {
        let digest = digest.or(self.url.digest.as_ref());
        let selector = digest.map_or_else(|| self.url.selector(), ToString::to_string);
        let bytes = self
            .require("manifest", &selector, digest, limits::DOCUMENT_BYTES)
            .await?;
        let digest = digest.cloned().unwrap_or_else(|| Digest::sha256(&bytes));
        Ok(StoredManifest::new(digest, bytes)?)
    }

    pub async fn read_manifest(
        &self,
        digest: Option<&Digest>,
    ) -> Result<(Digest, Manifest), Failure> {
        let stored = self.manifest(digest).await?;
        Ok((stored.digest, stored.content))
    }

    pub async fn blob(&self, digest: &Digest, limit: usize) -> Result<Bytes, Failure> {
        self.require("blob", &digest.to_string(), Some(digest), limit)
            .await
    }

    /// Starts to read a blob of any size. The caller checks its digest.
    pub async fn open(&self, digest: &Digest, span: Span) -> Result<Option<Download>, Failure> {
        let call = self.call(&format!("blobs/{digest}"))?.for_span(span);
        let send = |access: Access| {
            let call = call.clone();
            async move { self.authenticator(&access, Action::Pull).send(call).await }
        };
        let answer = self
            .with_a_current_login(send, |answer| &answer.head)
            .await?;
        Download::of_answer(answer, span.start)
    }
}

fn scope_of(url: &OciUrl, access: &Access) -> String {
    static KEYED: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    let user = KEYED.hash_one(&access.login);
    format!("{}/{} {user:x}", url.host, url.repository)
}

/// Whether the registry or its token service has turned the login away.
fn is_denial(outcome: Result<&Head, &FetchError>) -> bool {
    match outcome {
        Ok(head) => head.had_credentials && matches!(head.status.as_u16(), 401 | 403),
        Err(error) => error.failure().reason == Reason::Unauthorized,
    }
}
