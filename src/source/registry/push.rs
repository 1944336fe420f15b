//! Writes blobs and manifests into a registry.

use bytes::Bytes;
use reqwest::{Method, header};

use super::login::Action;
use super::referrers::fallback_tag;
use super::{Registry, is_denial};
use crate::api::{Failure, Reason};
use crate::format::digest::{Digest, Hasher};
use crate::format::limits;
use crate::format::text::quoted;
use crate::oci::manifest::{
    DOCKER_INDEX_TYPE, DOCKER_MANIFEST_TYPE, INDEX_TYPE, MANIFEST_TYPE, StoredManifest,
};
use crate::source::Span;
use crate::source::address::authority;
use crate::source::http::{Body, Call, Document, FetchError, Head};

pub const BYTES_TYPE: &str = "application/octet-stream";

/// Distribution rewrites its record of a blob in place, so the blob seems to be gone for a moment
/// while another client uploads it too. And a registry that restarts may forget an upload's session.
const TRANSIENT_CODES: [&str; 3] = [
    "MANIFEST_BLOB_UNKNOWN",
    "BLOB_UNKNOWN",
    "BLOB_UPLOAD_UNKNOWN",
];

/// What a registry says of a manifest that it has taken.
pub struct Receipt {
    /// The manifest among whose referrers the registry lists it by itself.
    listed_under: Option<Digest>,
}

impl Receipt {
    pub fn is_listed_under(&self, subject: &Digest) -> bool {
        self.listed_under.as_ref() == Some(subject)
    }
}

/// What became of an attempt to set a tag.
pub enum Tagging {
    Set,
    WasSet,
    /// The tag holds something else than was expected, and stays so.
    Taken,
}

impl Registry<'_> {
    pub async fn has_blob(&self, digest: &Digest) -> Result<bool, Failure> {
        self.has(&format!("blobs/{digest}")).await
    }

    pub async fn has_manifest(&self, digest: &Digest) -> Result<bool, Failure> {
        self.has(&format!("manifests/{digest}")).await
    }

    async fn has(&self, path: &str) -> Result<bool, Failure> {
        let reply = self.fetch(self.call(path)?.for_the_head(), 0).await?;
        // The answer to a HEAD has no body, so only a GET can tell why it was refused.
        if is_denial(Ok(&reply.head)) {
            let first_byte = self.call(path)?.for_span(Span {
                start: 0,
                end: Some(1),
            });
            if let Ok(explained) = self.fetch(first_byte, limits::DOCUMENT_BYTES).await {
                explained.head.missing()?;
            }
        }
        Ok(reply.head.missing()?.is_none())
    }

    pub async fn push_manifest(&self, manifest: &StoredManifest) -> Result<Receipt, Failure> {
        let put = self.manifest_call(&manifest.digest.to_string(), manifest)?;
        let attempt = || self.write(put.clone());
        let head = self.source.retry().run(attempt).await?;
        let subject = head.text(header::HeaderName::from_static("oci-subject"));
        Ok(Receipt {
            listed_under: subject.and_then(|digest| digest.parse().ok()),
        })
    }

    /// The digest of the manifest that the URL names now, if there is one.
    pub async fn held(&self) -> Result<Option<Digest>, Failure> {
        self.held_at(&self.url.selector(), self.url.digest.as_ref())
            .await
    }

    /// The digest has the algorithm of `like`.
    async fn held_at(
        &self,
        selector: &str,
        like: Option<&Digest>,
    ) -> Result<Option<Digest>, Failure> {
        let call = self.call(&format!("manifests/{selector}"))?;
        let reply = self.fetch(call, limits::DOCUMENT_BYTES).await?;
        let Document::Found { body, .. } = reply.into_document()? else {
            return Ok(None);
        };
        let mut hasher = Hasher::like(like);
        hasher.update(&body);
        Ok(Some(hasher.finish()))
    }

    /// Points the URL's tag at a manifest, if it still holds what is `expected`.
    pub async fn set_tag(
        &self,
        manifest: &StoredManifest,
        expected: Option<&Digest>,
    ) -> Result<Tagging, Failure> {
        self.tag(&self.url.selector(), manifest, expected).await
    }

    /// Gives a manifest a tag that is made of its digest. Quay removes one that has no tag after an
    /// hour.
    pub async fn hold(&self, manifest: &StoredManifest) -> Result<Tagging, Failure> {
        let tag = format!("keep-{}", fallback_tag(&manifest.digest));
        self.tag(&tag, manifest, None).await
    }

    /// Each attempt looks first, since somebody else may have set the tag during a wait.
    async fn tag(
        &self,
        tag: &str,
        manifest: &StoredManifest,
        expected: Option<&Digest>,
    ) -> Result<Tagging, Failure> {
        let put = self.manifest_call(tag, manifest)?;
        let attempt = || async {
            let held = self.held_at(tag, Some(&manifest.digest)).await?;
            if held.as_ref() == Some(&manifest.digest) {
                return Ok(Tagging::WasSet);
            }
            if held.as_ref() != expected {
                return Ok(Tagging::Taken);
            }
            self.write(put.clone()).await?;
            Ok(Tagging::Set)
        };
        self.source.retry().run(attempt).await
    }

    /// `selector` is a tag or the manifest's digest.
    fn manifest_call(&self, selector: &str, manifest: &StoredManifest) -> Result<Call, Failure> {
        let named = manifest.content.media_type();
        let known = [
            MANIFEST_TYPE,
            INDEX_TYPE,
            DOCKER_MANIFEST_TYPE,
            DOCKER_INDEX_TYPE,
        ];
        let Some(media_type) = known.into_iter().find(|known| *known == named) else {
            return Err(Reason::MalformedDocument.because(format!(
                "the manifest {} has the unknown type {}",
                manifest.digest,
                quoted(named)
            )));
        };
        let call = self.call(&format!("manifests/{selector}"))?;
        Ok(call.sending(Method::PUT, media_type, manifest.bytes.clone()))
    }

    /// Returns at once if the registry has the blob, which it may also have from an attempt whose
    /// answer was lost.
    pub async fn push_blob(&self, digest: &Digest, content: Body) -> Result<(), Failure> {
        let attempt = || async {
            if self.has_blob(digest).await? {
                return Ok(());
            }
            self.upload(digest, content.clone()).await
        };
        self.source.retry().run(attempt).await
    }

    /// In one piece, which is the only way that every registry offers. It opens a session of its own,
    /// since one that has failed may hold a part of the blob.
    async fn upload(&self, digest: &Digest, content: Body) -> Result<(), FetchError> {
        let start = self
            .call("blobs/uploads/")?
            .sending(Method::POST, BYTES_TYPE, Bytes::new());
        let started = self.write(start.clone()).await?;
        let location = started.text(header::LOCATION);
        let Some(mut url) = location.and_then(|location| start.url.join(location).ok()) else {
            let message = format!("{} named no place to upload to", self.url.host);
            return Err(Reason::RepositoryUnavailable.because(message).into());
        };
        url.query_pairs_mut()
            .append_pair("digest", &digest.to_string());

        let is_at_the_registry = authority(&url) == authority(&start.url);
        let upload = Call::get(url).sending(Method::PUT, BYTES_TYPE, content);
        if is_at_the_registry {
            self.write(upload).await?;
        } else {
            // The registry's login is for no other server.
            let reply = self
                .source
                .http
                .fetch(upload, limits::SIGNATURE_BYTES)
                .await?;
            accepted(reply.head)?;
        }
        Ok(())
    }

    /// One attempt.
    async fn write(&self, call: Call) -> Result<Head, FetchError> {
        accepted(
            self.ask(Action::Push, call, limits::SIGNATURE_BYTES)
                .await?
                .head,
        )
    }
}

pub(super) fn accepted(head: Head) -> Result<Head, FetchError> {
    if head.explanation.is_any_of(&TRANSIENT_CODES) {
        return Err(FetchError::Transient(head.refusal()));
    }
    match head.missing()? {
        None => Ok(head),
        Some(true) => Err(head.denial().into()),
        Some(false) => Err(head.refusal().into()),
    }
}
