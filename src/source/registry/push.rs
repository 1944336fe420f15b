//! Writes blobs and manifests into a registry.

use bytes::Bytes;
use reqwest::{Method, header};

use super::login::Action;
use super::{MOST_REPEATS, PAUSE_BEFORE_A_REPEAT, Registry};
use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::format::limits;
use crate::format::text::quoted;
use crate::oci::manifest::{
    DOCKER_INDEX_TYPE, DOCKER_MANIFEST_TYPE, INDEX_TYPE, MANIFEST_TYPE, StoredManifest,
};
use crate::source::address::authority;
use crate::source::http::{Body, Call, Head};

pub const BYTES_TYPE: &str = "application/octet-stream";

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

impl Registry<'_> {
    pub async fn has_blob(&self, digest: &Digest) -> Result<bool, Failure> {
        self.has(&format!("blobs/{digest}")).await
    }

    pub async fn has_manifest(&self, digest: &Digest) -> Result<bool, Failure> {
        self.has(&format!("manifests/{digest}")).await
    }

    async fn has(&self, path: &str) -> Result<bool, Failure> {
        let reply = self.fetch(self.call(path)?.for_the_head(), 0).await?;
        Ok(reply.head.missing()?.is_none())
    }

    /// `selector` is a tag or the manifest's digest.
    pub async fn push_manifest(
        &self,
        selector: &str,
        manifest: &StoredManifest,
    ) -> Result<Receipt, Failure> {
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
        let put = call.sending(Method::PUT, media_type, manifest.bytes.clone());
        let head = accepted(self.write_manifest(put).await?)?;
        let subject = head.text(header::HeaderName::from_static("oci-subject"));
        Ok(Receipt {
            listed_under: subject.and_then(|digest| digest.parse().ok()),
        })
    }

    /// In one piece, which is the only way that every registry offers.
    pub async fn push_blob(&self, digest: &Digest, content: Body) -> Result<(), Failure> {
        let start = self
            .call("blobs/uploads/")?
            .sending(Method::POST, BYTES_TYPE, Bytes::new());
        let started = accepted(self.write(start.clone()).await?)?;
        let location = started.text(header::LOCATION);
        let Some(mut url) = location.and_then(|location| start.url.join(location).ok()) else {
            return Err(Reason::RepositoryUnavailable
                .because(format!("{} named no place to upload to", self.url.host)));
        };
        url.query_pairs_mut()
            .append_pair("digest", &digest.to_string());

        let is_at_the_registry = authority(&url) == authority(&start.url);
        let upload = Call::get(url).sending(Method::PUT, BYTES_TYPE, content);
        let head = if is_at_the_registry {
            self.write(upload).await?
        } else {
            // The registry's login is for no other server.
            let http = &self.source.http;
            http.fetch(upload, limits::SIGNATURE_BYTES).await?.head
        };
        accepted(head)?;
        Ok(())
    }

    /// Distribution rewrites its record of a blob in place. While another client uploads the same
    /// blob, it therefore seems to be gone for a moment.
    pub(super) async fn write_manifest(&self, put: Call) -> Result<Head, Failure> {
        for _ in 0..MOST_REPEATS {
            let head = self.write(put.clone()).await?;
            if !head
                .explanation
                .is_any_of(&["MANIFEST_BLOB_UNKNOWN", "BLOB_UNKNOWN"])
            {
                return Ok(head);
            }
            tokio::time::sleep(PAUSE_BEFORE_A_REPEAT).await;
        }
        self.write(put).await
    }

    async fn write(&self, call: Call) -> Result<Head, Failure> {
        let pusher = self.authenticator(Action::Push);
        Ok(pusher.fetch(call, limits::SIGNATURE_BYTES).await?.head)
    }
}

pub(super) fn accepted(head: Head) -> Result<Head, Failure> {
    match head.missing()? {
        None => Ok(head),
        Some(true) => Err(head.denial()),
        Some(false) => Err(head.refusal()),
    }
}
