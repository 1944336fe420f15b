//! One bounded cache of answers. Callers that want one document at once share one request.

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use bytes::Bytes;
use moka::future::Cache;
use moka::ops::compute::Op;
use moka::policy::EvictionPolicy;
use reqwest::header::HeaderValue;

use super::fetched::Fetched;
use super::freshness::Freshness;
use super::http::Document;
use super::meters;
use crate::api::{Failure, Reason};

const CAPACITY_BYTES: u64 = 16 << 20;

struct Slot {
    asked: Instant,
    answer: Result<Fetched, Failure>,
    /// The last body that came with an ETag. It outlives failures, so that the next request is
    /// conditional too.
    tagged: Option<Tagged>,
}

#[derive(Clone)]
struct Tagged {
    etag: HeaderValue,
    body: Bytes,
}

impl Slot {
    fn after(asked: Instant, outcome: Result<Document, Failure>, old: Option<Tagged>) -> Self {
        let slot = |answer, tagged| Self {
            asked,
            answer,
            tagged,
        };
        match (outcome, old) {
            (Ok(Document::Found { body, etag }), _) => slot(
                Ok(Fetched::Found(body.clone())),
                etag.map(|etag| Tagged { etag, body }),
            ),
            (Ok(Document::Missing { denied }), _) => slot(Ok(Fetched::Missing { denied }), None),
            (Ok(Document::Unchanged), Some(old)) => {
                slot(Ok(Fetched::Found(old.body.clone())), Some(old))
            }
            (Ok(Document::Unchanged), None) => slot(
                Err(Reason::RepositoryUnavailable.because("the server answered 304 unasked")),
                None,
            ),
            (Err(failure), old) => slot(Err(failure), old),
        }
    }
}

/// The source's id, and the document's name there.
type Key = (u64, String);

static CACHE: LazyLock<Cache<Key, Arc<Slot>>> = LazyLock::new(|| {
    let weigh = |key: &Key, slot: &Arc<Slot>| {
        let body = match (&slot.answer, &slot.tagged) {
            (Ok(Fetched::Found(body)), _) | (_, Some(Tagged { body, .. })) => body.len(),
            _ => 0,
        };
        u32::try_from(1024 + key.1.len() + body).unwrap_or(u32::MAX)
    };
    Cache::builder()
        .max_capacity(CAPACITY_BYTES)
        .weigher(weigh)
        .eviction_policy(EvictionPolicy::lru())
        .build()
});

pub fn empty_the_cache() {
    CACHE.invalidate_all();
}

/// `fetch` is given the ETag to ask with.
pub async fn get<F>(
    key: Key,
    freshness: Freshness,
    fetch: impl FnOnce(Option<HeaderValue>) -> F,
) -> Result<Fetched, Failure>
where
    F: Future<Output = Result<Document, Failure>>,
{
    let refresh = |cached: Option<moka::Entry<Key, Arc<Slot>>>| async move {
        let cached = cached.map(moka::Entry::into_value);
        if cached
            .as_ref()
            .is_some_and(|slot| freshness.accepts(slot.asked))
        {
            meters::count(&meters::CACHE_LOOKUPS, "hit");
            return Op::Nop;
        }
        meters::count(&meters::CACHE_LOOKUPS, "miss");
        let asked = Instant::now();
        let old = cached.and_then(|slot| slot.tagged.clone());
        let etag = if freshness.urgent {
            None
        } else {
            old.as_ref().map(|old| old.etag.clone())
        };
        let outcome = Box::pin(fetch(etag)).await;
        Op::Put(Arc::new(Slot::after(asked, outcome, old)))
    };
    match CACHE
        .entry(key)
        .and_compute_with(refresh)
        .await
        .into_entry()
    {
        Some(slot) => slot.value().answer.clone(),
        None => Err(Reason::RepositoryUnavailable.because("the cache lost an answer")),
    }
}
