//! Makes of the flags and manifests what the controller makes of a cluster: a repository, and
//! requests to it.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::flags::ResolveFlags;
use super::{output, overrides, variables};
use crate::api::{
    DEFAULT_REPOSITORY, Failure, NodeImageRepositorySpec, NodeImageSpec, Preset, Reason, Resolved,
    TargetSpec,
};
use crate::format::text;
use crate::image::table::{download_url, format_at};
use crate::manifests::Manifests;
use crate::publish::store::{Gap, Store};
use crate::resolve::request::{Bounds, Context, Request};
use crate::resolve::{Pipeline, Repository};
use crate::source::bucket::{BucketUrl, Defaults};
use crate::source::registry::RegistryRules;
use crate::source::{Freshness, Retry};
use crate::trust::policy::RequiredIntent;

pub struct Session {
    pub flags: ResolveFlags,
    pub manifests: Manifests,
    pub rules: RegistryRules,
    pub target: TargetSpec,
    /// All of one command's look-ups share what they fetch.
    freshness: Freshness,
    /// They also share one identity, since its keys may take a prompt to get.
    buckets: OnceLock<Result<Defaults, Failure>>,
}

/// The directory that a location names, by a path or a `file:` URL.
fn directory_at(location: &str) -> Option<PathBuf> {
    if let Ok(url) = url::Url::parse(location)
        && url.scheme() == "file"
        && let Ok(path) = url.to_file_path()
    {
        return Some(path);
    }
    if location.contains("://") {
        None
    } else {
        Some(location.into())
    }
}

impl Session {
    pub fn new(flags: ResolveFlags) -> Result<Self, Failure> {
        let mut manifests =
            Manifests::read(&flags.filename, flags.namespace.as_deref(), output::warn)?;
        overrides::add_objects(&flags, &mut manifests.objects)?;
        Ok(Self {
            rules: flags.registries.rules_of_user(),
            target: flags.target.spec(),
            flags,
            manifests,
            freshness: Freshness::now(),
            buckets: OnceLock::new(),
        })
    }

    /// For a command that reads a repository. Variables stand in for absent flags, unless the manifests
    /// hold a repository.
    pub fn for_reading(flags: ResolveFlags) -> Result<Self, Failure> {
        let mut session = Self::new(flags)?;
        if session.manifests.repositories.is_empty() {
            variables::fill_repository(&mut session.flags);
        }
        variables::fill_target(&mut session.flags.target)?;
        session.target = session.flags.target.spec();
        Ok(session)
    }

    /// The repository for an image on the command line: the manifests' only one, else the one named
    /// `default`.
    pub fn repository(&self) -> Result<Repository, Failure> {
        if let Some(doubt) = &self.manifests.doubt {
            output::warn(&doubt.message);
        }
        self.repository_at(self.flags.repository.as_deref())
    }

    /// The same, with its trust but at another place.
    pub fn repository_at(&self, location: Option<&str>) -> Result<Repository, Failure> {
        let name = match self.manifests.repositories.keys().collect::<Vec<_>>()[..] {
            [only] => only,
            _ => DEFAULT_REPOSITORY,
        };
        self.named_repository(name, location)
    }

    /// A flag that is given replaces what the manifest says. With manifests, the preset fills in
    /// for nothing.
    pub fn named_repository(
        &self,
        name: &str,
        location: Option<&str>,
    ) -> Result<Repository, Failure> {
        let is_given_by_flags = self.flags.filename.is_empty()
            || (name == DEFAULT_REPOSITORY
                && location.is_some()
                && !overrides::signers(&self.flags.trust)?.is_empty());
        let mut spec = match self.manifests.repositories.get(name) {
            Some(spec) => spec.clone(),
            None if is_given_by_flags => NodeImageRepositorySpec {
                preset: Some(Preset::Constellation),
                ..NodeImageRepositorySpec::default()
            },
            None if self
                .flags
                .target
                .attestation_variant
                .is_some_and(|variant| !variant.is_general()) =>
            {
                return Err(Repository::not_found_for_constellation(name));
            }
            None => return Err(Repository::not_found(name)),
        };
        let objects = &self.manifests.objects;
        overrides::apply_trust(&self.flags, &mut spec)?;
        let location = location.map(text::trim);
        if let Some(location) = location {
            overrides::relocate(&mut spec, location);
        }
        let connection = &self.flags.connection;
        let buckets = self.bucket_defaults(&spec)?;
        overrides::apply_connection(connection, objects, &buckets, &mut spec)?;
        let directory = location.and_then(directory_at);
        let retry = Retry::WithNotice(output::say_that_it_waits);
        Repository::load(&spec, objects, directory, &buckets, retry).usable()
    }

    /// A profile does not take the place of a manifest's own Secret.
    fn bucket_defaults(&self, spec: &NodeImageRepositorySpec) -> Result<Defaults, Failure> {
        let workload_identity = self.flags.connection.workload_identity;
        let is_a_bucket = spec.url.as_deref().is_some_and(BucketUrl::is_meant);
        if !is_a_bucket || spec.secret_ref.is_some() {
            return Ok(Defaults::of_environment(workload_identity));
        }
        self.buckets
            .get_or_init(|| Defaults::of_the_user(workload_identity))
            .clone()
    }

    /// The repository at a location, as a publisher sees it.
    pub fn store(&self, location: &Path, gap: Gap) -> Result<Store, Failure> {
        let text = location.to_string_lossy();
        if BucketUrl::is_meant(&text)
            && let Some(objects) = self.repository_at(Some(&text))?.source()?.objects()
        {
            return Ok(Store::in_bucket(objects, gap));
        }
        Store::in_folder(location)
    }

    pub fn pipeline<'a>(&'a self, repository: &'a Repository) -> Result<Pipeline<'a>, Failure> {
        Pipeline::new(repository, &self.rules, self.freshness)
    }

    pub fn required_intent(&self, repository: &Repository) -> Result<RequiredIntent, Failure> {
        repository
            .policy
            .required_intent(None, self.flags.trust.signing_intent.as_deref(), &[])
    }

    pub fn request(
        &self,
        spec: &NodeImageSpec,
        repository: &Repository,
        parents: Vec<String>,
    ) -> Result<Request, Failure> {
        let intent = self.flags.trust.signing_intent.as_deref();
        Request::new(
            spec,
            repository,
            &Context {
                flags: self.target.clone(),
                parents,
                intent,
                ..Context::outside_a_cluster(&self.manifests.objects)
            },
        )
    }

    /// The request for an image on the command line.
    pub fn request_for(&self, image: &str, repository: &Repository) -> Result<Request, Failure> {
        let spec = NodeImageSpec {
            image: Some(image.into()),
            lookup_table_ref: overrides::lookup_table_ref(&self.flags),
            ..NodeImageSpec::default()
        };
        self.request(&spec, repository, Vec::new())
    }

    pub fn uses_vendors_keys(&self) -> bool {
        self.flags.filename.is_empty()
            && overrides::signers(&self.flags.trust).is_ok_and(|signers| signers.is_empty())
    }

    /// Names the flag that was most likely forgotten or mistaken.
    pub fn with_hint(&self, failure: Failure) -> Failure {
        let folder = self
            .flags
            .repository
            .as_deref()
            .map(Path::new)
            .filter(|path| path.is_dir());
        let hint = match failure.reason {
            Reason::SignatureInvalid if self.uses_vendors_keys() => {
                "without --key, only the built-in keys of Edgeless Systems count"
            }
            Reason::ImageNotFound
                if folder.is_some_and(|root| !root.join("constellation").is_dir()) =>
            {
                "--repository must be the folder that holds constellation/"
            }
            _ => return failure,
        };
        failure
            .reason
            .because(format!("{}; {hint}", failure.message))
    }

    /// Resolves, and warns of what the operator would send events for.
    pub async fn run(
        &self,
        request: &Request,
        repository: &Repository,
    ) -> Result<Resolved, Failure> {
        let candidates = self
            .pipeline(repository)?
            .run(request, &Bounds::default())
            .await
            .map_err(|failure| self.with_hint(failure))?;
        let resolved = std::sync::Arc::unwrap_or_clone(candidates.newest.resolved);
        for (version, failure) in &candidates.passed_over {
            output::warn(&format!(
                "{}: v{version} is passed over: {failure}",
                Reason::VersionPassedOver
            ));
        }
        if resolved.trust.deprecated_key {
            output::warn(&format!(
                "{}: {} is signed by a deprecated key",
                Reason::DeprecatedKey,
                resolved.title()
            ));
        }
        if let Some(wanted) = request.target.disk_format
            && download_url(&resolved.reference).is_some()
            && let Some(found) = format_at(&resolved.reference).filter(|found| *found != wanted)
        {
            output::warn(&format!(
                "the URL of {} names a {found} disk, and {wanted} is asked for",
                resolved.title()
            ));
        }
        if let Some(problems) = &candidates.newest.basis.metadata_problems {
            output::warn(&format!("{}: {problems}", Reason::InvalidMetadata));
        }
        Ok(resolved)
    }

    pub async fn resolve(&self, image: &str, repository: &Repository) -> Result<Resolved, Failure> {
        self.run(&self.request_for(image, repository)?, repository)
            .await
    }
}
