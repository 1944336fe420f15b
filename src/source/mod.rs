//! Bytes from a directory, an HTTP server, a bucket or an OCI registry, within limits and through a cache.

mod address;
pub mod auth;
pub mod bucket;
mod cache;
mod connections;
pub mod disk_file;
pub mod download;
pub mod environment;
mod fetched;
pub mod file;
mod freshness;
pub mod http;
pub mod measure;
pub mod meters;
mod parts;
mod ranges;
mod receiver;
pub mod registry;
pub mod rekor;
mod retry;
mod sessions;
mod span;
pub mod transfer;
mod unpack;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use reqwest::header::HeaderValue;
use url::Url;

pub use self::address::{UrlError, below, is_loopback, parse_url};
use self::auth::{AuthError, Credentials};
use self::bucket::Bucket;
use self::bucket::objects::Objects;
pub use self::cache::empty_the_cache;
use self::download::Download;
pub use self::fetched::Fetched;
pub use self::freshness::Freshness;
use self::http::{Call, Document, Http, Settings};
pub use self::parts::is_resumable_download;
pub use self::retry::Retry;
use self::sessions::Sessions;
pub use self::span::Span;
use crate::api::{Failure, Reason};

/// The root that holds `constellation/`.
pub enum Location {
    Directory(PathBuf),
    Server(Url),
    Bucket(Box<bucket::Access>),
}

/// The same, ready for requests.
enum Root {
    Directory(PathBuf),
    Server(Url),
    Bucket(Arc<Bucket>),
}

/// A repository's way to the outside. Each has its own part of the cache, so new settings start
/// with nothing cached.
pub struct Source {
    id: u64,
    root: Root,
    credentials: Credentials,
    /// For the repository's own origin.
    authorization: Option<HeaderValue>,
    http: Arc<Http>,
    sessions: Sessions,
}

impl Source {
    pub fn new(
        location: Location,
        credentials: Credentials,
        settings: Settings,
    ) -> Result<Self, Failure> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let home = match &location {
            Location::Directory(path) if !path.is_dir() => {
                let message = format!(
                    "{} is neither a directory nor an http(s) or s3 URL",
                    path.display()
                );
                return Err(Reason::RepositoryNotFound.because(message));
            }
            Location::Directory(_) => None,
            Location::Server(url) => Some(url.clone()),
            Location::Bucket(access) => Some(access.address.root.clone()),
        };
        let authorization = match &location {
            Location::Server(home) => credentials
                .header(home)
                .map_err(|error| unusable_secret(&error))?,
            Location::Directory(_) | Location::Bucket(_) => None,
        };
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let http = Arc::new(Http::new(home, settings)?);
        let root = match location {
            Location::Directory(path) => Root::Directory(path),
            Location::Server(url) => Root::Server(url),
            Location::Bucket(access) => Root::Bucket(Bucket::new(*access, http.clone()).into()),
        };
        Ok(Self {
            id,
            root,
            credentials,
            authorization,
            http,
            sessions: Sessions::default(),
        })
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn retry(&self) -> Retry {
        self.http.retry()
    }

    /// A publisher's way to the repository, if that is in a bucket.
    pub fn objects(&self) -> Option<Objects> {
        match &self.root {
            Root::Bucket(bucket) => Some(Objects::new(bucket.clone())),
            Root::Directory(_) | Root::Server(_) => None,
        }
    }

    /// The document at a path from `image::layout`.
    pub async fn get(
        &self,
        path: &str,
        limit: usize,
        freshness: Freshness,
    ) -> Result<Fetched, Failure> {
        match &self.root {
            Root::Directory(root) => file::fetch(root.join(path), limit).await,
            Root::Server(root) => {
                let fetch = async |etag| {
                    let call = self
                        .call(address::below(root, path))
                        .conditional(etag)
                        .paced(freshness);
                    self.fetch_document(call, limit).await
                };
                cache::get((self.id, path.into()), freshness, fetch).await
            }
            Root::Bucket(bucket) => {
                let fetch = |etag| bucket.document(path, etag, freshness, limit);
                cache::get((self.id, path.into()), freshness, fetch).await
            }
        }
    }

    async fn fetch_document(&self, call: Call, limit: usize) -> Result<Document, Failure> {
        let attempt = || self.http.fetch(call.clone(), limit);
        self.retry().run(attempt).await?.into_document()
    }

    /// Starts to read a file of any size, if it is there.
    pub async fn open(&self, path: &str, span: Span) -> Result<Option<Download>, Failure> {
        match &self.root {
            Root::Directory(root) => Download::of_file(&root.join(path), span.start).await,
            Root::Server(root) => self.open_url(address::below(root, path), span).await,
            Root::Bucket(bucket) => bucket.open(path, span).await,
        }
    }

    /// The same for a URL from a lookup table.
    pub async fn open_url(&self, url: Url, span: Span) -> Result<Option<Download>, Failure> {
        Download::of_answer(
            self.http.send(self.call(url).for_span(span)).await?,
            span.start,
        )
    }

    /// A request that carries the repository's credentials, if it goes to the repository's own
    /// origin.
    fn call(&self, url: Url) -> Call {
        if self.is_at(&url) {
            return Call::get(url).authorized(self.authorization.clone());
        }
        Call::get(url)
    }

    /// Whether the repository is on the server of this URL.
    pub fn is_at(&self, url: &Url) -> bool {
        self.home()
            .is_some_and(|home| home.origin() == url.origin())
    }

    fn home(&self) -> Option<&Url> {
        match &self.root {
            Root::Server(url) => Some(url),
            Root::Directory(_) | Root::Bucket(_) => None,
        }
    }
}

fn unusable_secret(error: &AuthError) -> Failure {
    Reason::InvalidRepository.because(format!("secretRef: {error}"))
}
