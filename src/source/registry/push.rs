//! Attaches small files to a manifest in a registry.

use reqwest::Method;
use reqwest::header;
use serde_json::{Value, json};

use super::Registry;
use super::login::Action;
use super::referrers::fallback_tag;
use crate::api::{Failure, Reason};
use crate::image::digest::Digest;
use crate::image::manifest::{INDEX_TYPE, MANIFEST_TYPE, MEASUREMENTS_TYPE, Manifest, TITLE};
use crate::image::{document, limits};
use crate::source::http::{Call, Document, Head};

const BYTES: &str = "application/octet-stream";
const INDEX_ATTEMPTS: usize = 5;

fn describe(media_type: &str, bytes: &[u8]) -> Value {
    json!({"mediaType": media_type, "digest": Digest::sha256(bytes), "size": bytes.len()})
}

impl Registry<'_> {
    /// Pushes the files as one measurements artifact that refers to `subject`. Readers see it only
    /// once it is whole.
    pub async fn attach(
        &self,
        subject: &Digest,
        files: &[(String, Vec<u8>)],
    ) -> Result<(), Failure> {
        let (_, disk) = self.manifest(Some(subject)).await?;
        let mut layers = Vec::new();
        for (title, bytes) in files {
            let mut layer = self.push_blob(BYTES, bytes).await?;
            layer["annotations"] = json!({TITLE: title});
            layers.push(layer);
        }
        let manifest = json!({
            "schemaVersion": 2,
            "mediaType": MANIFEST_TYPE,
            "artifactType": MEASUREMENTS_TYPE,
            "config": self.push_blob("application/vnd.oci.empty.v1+json", b"{}").await?,
            "layers": layers,
            "subject": {"mediaType": Manifest::parse(&disk)?.media_type(), "digest": subject, "size": disk.len()},
        })
        .to_string();
        let mut entry = describe(MANIFEST_TYPE, manifest.as_bytes());
        entry["artifactType"] = json!(MEASUREMENTS_TYPE);
        let call = self.call(&format!(
            "manifests/{}",
            Digest::sha256(manifest.as_bytes())
        ))?;
        let head = self
            .write(call.sending(Method::PUT, MANIFEST_TYPE, manifest))
            .await?;
        if head.headers.contains_key("oci-subject") {
            Ok(())
        } else {
            self.list_under_tag(subject, entry).await
        }
    }

    /// A registry without the referrers API cannot update an index conditionally, so the write is
    /// read back.
    async fn list_under_tag(&self, subject: &Digest, entry: Value) -> Result<(), Failure> {
        let call = self.call(&format!("manifests/{}", fallback_tag(subject)))?;
        for _ in 0..INDEX_ATTEMPTS {
            let mut entries = match self
                .fetch(call.clone(), limits::DOCUMENT_BYTES)
                .await?
                .into_document()?
            {
                Document::Found { body, .. } => document::parse(&body)?["manifests"]
                    .as_array()
                    .cloned()
                    .unwrap_or_default(),
                _ => Vec::new(),
            };
            if entries
                .iter()
                .any(|listed| listed["digest"] == entry["digest"])
            {
                return Ok(());
            }
            entries.push(entry.clone());
            let index = json!({"schemaVersion": 2, "mediaType": INDEX_TYPE, "manifests": entries});
            self.write(
                call.clone()
                    .sending(Method::PUT, INDEX_TYPE, index.to_string()),
            )
            .await?;
        }
        Err(Reason::RepositoryUnavailable.because(format!(
            "{} keeps losing the update of its referrers tag",
            self.url.host
        )))
    }

    async fn push_blob(&self, media_type: &str, bytes: &[u8]) -> Result<Value, Failure> {
        let start = self
            .call("blobs/uploads/")?
            .sending(Method::POST, BYTES, Vec::new());
        let head = self.write(start.clone()).await?;
        let url = head
            .text(header::LOCATION)
            .and_then(|location| start.url.join(location).ok());
        let lost = || {
            Reason::RepositoryUnavailable
                .because(format!("{} named no place to upload to", self.url.host))
        };
        let mut upload =
            Call::get(url.ok_or_else(lost)?).sending(Method::PUT, BYTES, bytes.to_vec());
        upload
            .url
            .query_pairs_mut()
            .append_pair("digest", &Digest::sha256(bytes).to_string());
        if (upload.url.host(), upload.url.port()) == (start.url.host(), start.url.port()) {
            self.write(upload).await?;
        } else {
            accepted(
                self.source
                    .http
                    .fetch(upload, limits::SIGNATURE_BYTES)
                    .await?
                    .head,
            )?;
        }
        Ok(describe(media_type, bytes))
    }

    async fn write(&self, call: Call) -> Result<Head, Failure> {
        let pusher = self.authenticator(Action::Push);
        accepted(pusher.fetch(call, limits::SIGNATURE_BYTES).await?.head)
    }
}

fn accepted(head: Head) -> Result<Head, Failure> {
    match head.missing()? {
        None => Ok(head),
        Some(_) => Err(Reason::Unauthorized.because(format!(
            "{} refused the upload ({})",
            head.server, head.status
        ))),
    }
}
