//! Lists referrers under the fallback tag, for a registry that does not list them by itself.
//!
//! Every client reads the index under that tag, adds to it and writes it back, so two of them can
//! undo each other's work (Distribution, "Referrers Tag Schema"). A write is therefore conditional.
//! Many registries ignore the condition, so it is also read back after a pause.

use std::collections::HashSet;
use std::time::Duration;

use reqwest::header::{self, HeaderValue};
use reqwest::{Method, StatusCode};
use serde_json::{Value, json};

use super::Registry;
use super::login::Action;
use super::push::accepted;
use super::referrers::fallback_tag;
use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::format::{document, limits};
use crate::oci::manifest::{INDEX_TYPE, Manifest, StoredManifest};
use crate::source::http::{Call, Document, FetchError};

const MOST_WRITES: usize = 10;
/// Longer than another client takes between reading the index and writing it back.
const PAUSE_AFTER_A_WRITE: Duration = Duration::from_millis(1500);
/// Up to this is added by chance, so that two clients do not meet again.
const LONGEST_JITTER_MILLIS: u64 = 300;

/// The index under a fallback tag.
struct Listing {
    index: Value,
    state: State,
}

enum State {
    Absent,
    Present { etag: Option<HeaderValue> },
}

enum Addition {
    NotNeeded,
    Written,
    ConditionFailed,
}

impl Listing {
    fn empty() -> Self {
        Self {
            index: json!({"schemaVersion": 2, "mediaType": INDEX_TYPE, "manifests": []}),
            state: State::Absent,
        }
    }

    /// Returns whether it lacked any of them. Everything else in the index stays.
    fn add(&mut self, referrers: &[&StoredManifest]) -> bool {
        let mut entries = self.index["manifests"]
            .as_array()
            .cloned()
            .unwrap_or_default();
        let listed: HashSet<_> = entries
            .iter()
            .map(|entry| entry["digest"].clone())
            .collect();
        let before = entries.len();
        for referrer in referrers {
            if !listed.contains(&json!(referrer.digest)) {
                entries.push(referrer.as_referrer());
            }
        }
        let has_grown = entries.len() > before;
        self.index["manifests"] = entries.into();
        has_grown
    }

    /// A request that writes it, if nobody else has since it was read.
    fn write_back(self, call: Call) -> Call {
        let put = call.sending(Method::PUT, INDEX_TYPE, self.index.to_string());
        match self.state {
            State::Absent => put.conditional(Some(HeaderValue::from_static("*"))),
            // A weak ETag, as a compressing proxy makes them, never matches (RFC 9110, 13.1.1).
            State::Present { etag } => put.with(
                header::IF_MATCH,
                etag.filter(|etag| !etag.as_bytes().starts_with(b"W/")),
            ),
        }
    }
}

impl Registry<'_> {
    /// Finds out, before anything is pushed, whether a new referrer could be listed.
    pub async fn check_can_list_referrers(&self, subject: &Digest) -> Result<(), Failure> {
        if self.referrers_by_api(subject).await?.is_none() {
            self.read_listing(subject).await?;
        }
        Ok(())
    }

    /// Makes readers find these referrers, which the registry has already. Returns whether that
    /// took a write.
    pub async fn list_referrers(
        &self,
        subject: &Digest,
        mut referrers: Vec<&StoredManifest>,
    ) -> Result<bool, Failure> {
        let by_api = self.referrers_by_api(subject).await?.unwrap_or_default();
        let listed: HashSet<_> = by_api
            .iter()
            .filter_map(|entry| entry.digest().ok())
            .collect();
        referrers.retain(|referrer| !listed.contains(&referrer.digest));
        if referrers.is_empty() {
            return Ok(false);
        }

        for writes in 0..MOST_WRITES {
            let attempt = || self.add_to_listing(subject, &referrers);
            let pause = match self.source.retry().run(attempt).await? {
                Addition::NotNeeded => return Ok(writes > 0),
                Addition::Written => PAUSE_AFTER_A_WRITE,
                Addition::ConditionFailed => Duration::ZERO,
            };
            let jitter = Duration::from_millis(fastrand::u64(..LONGEST_JITTER_MILLIS));
            tokio::time::sleep(pause + jitter).await;
        }
        Err(Reason::RepositoryUnavailable.because(format!(
            "{} keeps losing the update of its referrers tag",
            self.url.host
        )))
    }

    /// One attempt. Each reads the index anew, since an old one would undo what others have added.
    async fn add_to_listing(
        &self,
        subject: &Digest,
        referrers: &[&StoredManifest],
    ) -> Result<Addition, FetchError> {
        let mut listing = self.read_listing(subject).await?;
        if !listing.add(referrers) {
            return Ok(Addition::NotNeeded);
        }
        let put = listing.write_back(self.listing_call(subject)?);
        let head = self
            .ask(Action::Push, put, limits::SIGNATURE_BYTES)
            .await?
            .head;
        if head.status == StatusCode::PRECONDITION_FAILED {
            return Ok(Addition::ConditionFailed);
        }
        accepted(head)?;
        Ok(Addition::Written)
    }

    fn listing_call(&self, subject: &Digest) -> Result<Call, Failure> {
        self.call(&format!("manifests/{}", fallback_tag(subject)))
    }

    /// Never from the cache.
    async fn read_listing(&self, subject: &Digest) -> Result<Listing, Failure> {
        let reply = self
            .fetch(self.listing_call(subject)?, limits::DOCUMENT_BYTES)
            .await?;
        let Document::Found { body, etag } = reply.into_document()? else {
            return Ok(Listing::empty());
        };
        let is_an_index = |manifest: Manifest| manifest.media_type() == INDEX_TYPE;
        match document::parse(&body) {
            Ok(index) if index.is_object() && Manifest::parse(&body).is_ok_and(is_an_index) => {
                Ok(Listing {
                    index,
                    state: State::Present { etag },
                })
            }
            _ => Err(Reason::AlreadyPublished.because(format!(
                "the tag {} of {}/{} holds something that is no OCI index, and listing an attachment there would \
                 replace it. Move that to another tag, and remove this one",
                fallback_tag(subject),
                self.url.host,
                self.url.repository
            ))),
        }
    }
}
