//! A repository's spec, with the Secrets that it names, made into a source and a policy.

use std::hash::{Hash, Hasher};
use std::path::PathBuf;

use url::Url;

use super::Objects;
use super::loader::Loader;
use super::objects::named_by_repository;
use crate::api::{Failure, NodeImageRepositorySpec, Reason};
use crate::format::text::{self, quoted};
use crate::source::bucket::Defaults;
use crate::source::{Location, Retry, Source};
use crate::trust::policy::Policy;

/// Where images come from, and whose signatures count.
pub struct Repository {
    /// Whatever could be read, also of an unusable repository: a result outlives faults that it
    /// does not rest on.
    pub(crate) policy: Policy,
    pub(crate) url: Option<Url>,
    access: Result<Access, Failure>,
}

struct Access {
    source: Source,
    log: Url,
}

impl Repository {
    /// The repository at the spec's URL.
    ///
    /// # Errors
    ///
    /// `InvalidRepository` if the spec, or an object that it names, is wrong.
    pub fn new(spec: &NodeImageRepositorySpec, objects: &Objects) -> Result<Self, Failure> {
        Self::load(spec, objects, None, &Defaults::default(), Retry::Never).usable()
    }

    /// The repository in a local directory, which stands in for the spec's URL.
    ///
    /// # Errors
    ///
    /// As for [`Repository::new`], and `RepositoryNotFound` if there is no such directory.
    pub fn in_directory(
        path: impl Into<PathBuf>,
        spec: &NodeImageRepositorySpec,
        objects: &Objects,
    ) -> Result<Self, Failure> {
        Self::load(
            spec,
            objects,
            Some(path.into()),
            &Defaults::default(),
            Retry::Never,
        )
        .usable()
    }

    pub(crate) fn usable(self) -> Result<Self, Failure> {
        self.source()?;
        Ok(self)
    }

    pub(crate) fn load(
        spec: &NodeImageRepositorySpec,
        objects: &Objects,
        directory: Option<PathBuf>,
        buckets: &Defaults,
        retry: Retry,
    ) -> Self {
        let mut loader = Loader::new(spec, objects);
        let policy = loader.policy();
        let mut url = None;
        let location = if let Some(path) = directory {
            Some(Location::Directory(path))
        } else if loader.names_a_bucket() {
            let bucket = loader.bucket_url();
            url = bucket
                .as_ref()
                .and_then(|bucket| bucket.to_string().parse().ok());
            bucket.and_then(|bucket| loader.bucket(bucket, buckets))
        } else {
            url = loader.server_url();
            url.clone().map(Location::Server)
        };
        let log = loader.log_url();
        let credentials = loader.credentials();
        let settings = loader.settings(retry);

        let access = match (location, log) {
            (Some(location), Some(log)) if loader.faults.is_empty() => {
                Source::new(location, credentials, settings).map(|source| Access { source, log })
            }
            _ => Err(Reason::InvalidRepository.because(loader.faults.join("; "))),
        };
        Self {
            policy,
            url,
            access,
        }
    }

    pub(crate) fn source(&self) -> Result<&Source, Failure> {
        self.access
            .as_ref()
            .map(|access| &access.source)
            .map_err(Clone::clone)
    }

    pub(super) fn log_url(&self) -> Result<&Url, Failure> {
        self.access
            .as_ref()
            .map(|access| &access.log)
            .map_err(Clone::clone)
    }

    /// Says that the repository lacks something, and why if its URL looks wrong.
    pub(super) fn lacks(&self, message: &str) -> Failure {
        let path = self
            .url
            .as_ref()
            .map(|url| url.path().trim_end_matches('/'));
        let endings = ["/constellation", "/constellation/v1", "/constellation/v2"];
        if path.is_some_and(|path| endings.iter().any(|ending| path.ends_with(ending))) {
            return Reason::ImageNotFound.because(format!(
                "{message}. Its URL must name the place that holds constellation/, so drop that ending"
            ));
        }
        Reason::ImageNotFound.because(message)
    }

    pub(crate) fn not_found(name: &str) -> Failure {
        Reason::RepositoryNotFound.because(format!(
            "there is no NodeImageRepository {}. Apply one with the url and the signingIntents of your images",
            quoted(name)
        ))
    }

    /// The same for a user who may want the preset.
    pub(crate) fn not_found_for_constellation(name: &str) -> Failure {
        Reason::RepositoryNotFound.because(format!(
            "there is no NodeImageRepository {}. For the images of Edgeless Systems, apply: {{apiVersion: nodeimage.dev/v1alpha1, \
             kind: NodeImageRepository, metadata: {{name: {}}}, spec: {{preset: Constellation}}}}",
            quoted(name),
            text::printable(name, 253)
        ))
    }

    /// Feeds a hasher with all that `load` would read.
    pub(crate) fn hash_inputs(
        spec: &NodeImageRepositorySpec,
        objects: &Objects,
        hasher: &mut impl Hasher,
    ) {
        serde_json::json!(spec).to_string().hash(hasher);
        for (kind, name) in named_by_repository(spec) {
            objects.of_kind(kind).get(name).hash(hasher);
        }
    }
}
