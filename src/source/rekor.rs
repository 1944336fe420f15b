//! Rekor's v1 REST API. What it returns is unverified, and it is sent none of the repository's
//! credentials.

use reqwest::Method;
use serde_json::{Value, json};
use url::Url;

use super::http::Call;
use super::{Freshness, Source, address, cache};
use crate::api::{Failure, Reason};
use crate::format::{document, limits};

pub const PUBLIC_LOG: &str = "https://rekor.sigstore.dev";

impl Source {
    /// The IDs of the entries for a hash. They may be anyone's.
    pub async fn log_index(
        &self,
        log: &Url,
        hash: &str,
        freshness: Freshness,
    ) -> Result<Vec<String>, Failure> {
        let query = json!({"hash": hash}).to_string();
        let call = Call::get(address::below(log, "api/v1/index/retrieve")).sending(
            Method::POST,
            "application/json",
            query,
        );
        let ids = self.ask_log(hash, call, freshness).await?.ok_or_else(|| {
            Reason::RepositoryUnavailable.because(format!(
                "{} has no Rekor search index",
                log.origin().ascii_serialization()
            ))
        })?;
        let ids = ids
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(Value::as_str);
        Ok(ids
            .filter(|id| (1..=128).contains(&id.len()) && id.bytes().all(|c| c.is_ascii_hexdigit()))
            .map(Into::into)
            .collect())
    }

    pub async fn log_entry(
        &self,
        log: &Url,
        id: &str,
        freshness: Freshness,
    ) -> Result<Option<Value>, Failure> {
        let call = Call::get(address::below(log, &format!("api/v1/log/entries/{id}")));
        Ok(self
            .ask_log(id, call, freshness)
            .await?
            .and_then(|reply| reply.as_object()?.values().next().cloned()))
    }

    async fn ask_log(
        &self,
        name: &str,
        call: Call,
        freshness: Freshness,
    ) -> Result<Option<Value>, Failure> {
        let key = (self.id, format!("{} {name}", call.url));
        let fetch = |_| self.fetch_document(call.paced(freshness), limits::SIGNATURE_BYTES);
        let fetched = cache::get(key, freshness, fetch)
            .await
            .map_err(|failure| failure.within("the transparency log"))?;
        let Some(body) = fetched.found() else {
            return Ok(None);
        };
        let answer = document::parse(&body)
            .map_err(|error| error.within("the transparency log's answer"))?;
        Ok(Some(answer))
    }
}
