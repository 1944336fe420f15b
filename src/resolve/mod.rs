//! The one pipeline from a spec to a verified result: locate, fetch, verify, bind, select.
//!
//! ```
//! use nodeimage_operator::api::{NodeImageRepositorySpec, NodeImageSpec};
//! use nodeimage_operator::resolve::{Objects, Repository, resolve};
//! use serde_json::{from_value, json};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let key = std::fs::read_to_string("examples/release.pub")?;
//! let trust: NodeImageRepositorySpec =
//!     from_value(json!({"signingIntents": [{"name": "release", "keys": [{"pem": key}]}]}))?;
//! let repository = Repository::in_directory("examples/repository", &trust, &Objects::default())?;
//! let image: NodeImageSpec =
//!     from_value(json!({"image": "v2.24.0", "target": {"csp": "gcp", "attestationVariant": "gcp-sev-snp"}}))?;
//!
//! let resolved = resolve(&repository, &image, &Objects::default()).await?;
//! assert_eq!(resolved.trust.intent, "release");
//! # Ok(()) }
//! ```

mod attached;
pub(crate) mod attachments;
mod bucket;
pub(crate) mod disk;
pub(crate) mod download;
pub(crate) mod identify;
mod lists;
mod loader;
pub(crate) mod locate;
pub(crate) mod measured;
mod named;
pub(crate) mod objects;
mod outcome;
pub(crate) mod parents;
pub(crate) mod preset;
mod repository;
pub(crate) mod request;
pub(crate) mod target;
mod tracked;
pub(crate) mod validity;
pub(crate) mod verify;

pub use self::objects::Objects;
pub(crate) use self::objects::{Data, DataKind, Unreadable};
pub(crate) use self::outcome::Resolution;
pub use self::repository::Repository;
use self::request::{Bounds, Context, Request, Wanted};
pub(crate) use self::tracked::Candidates;
use crate::api::{Failure, NodeImageSpec, Reason, Resolved};
use crate::source::registry::RegistryRules;
use crate::source::{Freshness, Source};

/// Resolves a spec whose target is given in full. `objects` holds its pull secret and local table,
/// if it names any.
///
/// # Errors
///
/// Any refusal or transient fault, with the reason that the operator would put into the status. A
/// spec with `parentRefs` gives `ParentNotReady`, since its parents are not known here.
pub async fn resolve(
    repository: &Repository,
    spec: &NodeImageSpec,
    objects: &Objects,
) -> Result<Resolved, Failure> {
    if !spec.parent_refs.is_empty() {
        return Err(Reason::ParentNotReady
            .because("parentRefs can only be followed in a cluster or a set of manifests"));
    }
    let request = Request::new(spec, repository, &Context::outside_a_cluster(objects))?;
    let rules = RegistryRules::default();
    let candidates = Pipeline::new(repository, &rules, Freshness::now())?
        .run(&request, &Bounds::default())
        .await?;
    Ok(std::sync::Arc::unwrap_or_clone(candidates.newest.resolved))
}

/// One look at a usable repository.
#[derive(Clone, Copy)]
pub(crate) struct Pipeline<'a> {
    pub repository: &'a Repository,
    pub source: &'a Source,
    pub rules: &'a RegistryRules,
    pub freshness: Freshness,
}

impl<'a> Pipeline<'a> {
    pub fn new(
        repository: &'a Repository,
        rules: &'a RegistryRules,
        freshness: Freshness,
    ) -> Result<Self, Failure> {
        Ok(Self {
            repository,
            source: repository.source()?,
            rules,
            freshness,
        })
    }

    pub async fn run(self, request: &Request, bounds: &Bounds) -> Result<Candidates, Failure> {
        if let Err(error) = &request.pull_secret {
            return Err(Reason::InvalidSpec.because(error.to_string()));
        }
        match &request.wanted {
            Wanted::Name(name) => Box::pin(self.named(name, request))
                .await
                .map(Candidates::of),
            Wanted::Oci(url) => Box::pin(self.attached(url, request, bounds))
                .await
                .map(Candidates::of),
            Wanted::Track { stream, range } => {
                Box::pin(self.tracked(stream, range, request, bounds)).await
            }
        }
    }
}
