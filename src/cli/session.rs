//! Makes of the flags and manifests what the controller makes of a cluster: a repository, and requests to it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::flags::{ConnectionFlags, RegistryFlags, TargetFlags, TrustFlags};
use super::output;
use crate::api::{
    DEFAULT_REPOSITORY, Failure, Identity, Key, KeyRef, NameRef, NodeImageRepositorySpec,
    NodeImageSpec, Preset, Reason, Resolved, SigningIntent, TargetSpec,
};
use crate::image::layout::SIGNATURE_SUFFIXES;
use crate::image::{limits, text};
use crate::resolve::manifests::Manifests;
use crate::resolve::request::{Request, Surroundings};
use crate::resolve::{Pipeline, Repository};
use crate::source::registry::RegistryRules;
use crate::source::{Freshness, file};
use crate::trust::key::PublicKey;
use crate::trust::policy::Demand;

// The flags of every command that resolves.
#[derive(clap::Args, Default)]
pub struct ResolveFlags {
    /// The repository: a URL or a directory [default: the vendor's]
    #[arg(long, value_name = "URL|DIR")]
    pub repository: Option<String>,
    /// Manifests that supply the repository: a file, a folder or - for standard input; repeat for more
    #[arg(short, long = "filename", value_name = "PATH")]
    pub filename: Vec<PathBuf>,
    /// Take Secrets and ConfigMaps in the manifests only from this namespace
    #[arg(long, requires = "filename")]
    pub namespace: Option<String>,
    /// A lookup table that wins over the repository's
    #[arg(long, value_name = "FILE")]
    pub lookup_table: Option<PathBuf>,
    /// A public key that must have signed the lookup table; repeat for more
    #[arg(long, value_name = "PEM")]
    pub lookup_table_key: Vec<PathBuf>,
    #[command(flatten)]
    pub target: TargetFlags,
    #[command(flatten)]
    pub trust: TrustFlags,
    #[command(flatten)]
    pub connection: ConnectionFlags,
    #[command(flatten)]
    pub registries: RegistryFlags,
}

pub struct Session {
    pub flags: ResolveFlags,
    pub manifests: Manifests,
    pub rules: RegistryRules,
    pub target: TargetSpec,
    /// All of one command's look-ups share what they fetch.
    freshness: Freshness,
}

/// The names under which files from flags are kept beside the manifests' objects. No real object can have them.
const LOGIN: &str = "NODEIMAGE_USERNAME, NODEIMAGE_PASSWORD or NODEIMAGE_BEARER_TOKEN";
const CERTIFICATES: &str = "--ca-file, --client-cert or --client-key";
const ROOT: &str = "--trusted-root";
const TABLE: &str = "--lookup-table";

pub fn read_key(path: &Path) -> Result<Key, Failure> {
    let (pem, place) = match path.to_str() {
        Some(inline) if inline.contains("-----") => (inline.as_bytes().to_vec(), "--key".into()),
        _ => (
            file::read(path, limits::SIGNATURE_BYTES)?,
            path.display().to_string(),
        ),
    };
    PublicKey::parse_all(&pem)
        .map_err(|why| Reason::InvalidRepository.because(format!("{place}: {why}")))?;
    Ok(Key {
        pem: Some(text::decode(&pem)?),
        ..Key::default()
    })
}

fn read_keys(paths: &[PathBuf]) -> Result<Vec<Key>, Failure> {
    paths.iter().map(|path| read_key(path)).collect()
}

fn read_some(path: &Path) -> Result<Vec<u8>, Failure> {
    let content = file::read(path, limits::DOCUMENT_BYTES)?;
    if content.is_empty() {
        Err(Failure::file(path, "it is empty"))
    } else {
        Ok(content)
    }
}

/// The files that were given, each under its key in a Secret or ConfigMap.
fn data_of_files(files: &[(&str, Option<&PathBuf>)]) -> Result<BTreeMap<String, Vec<u8>>, Failure> {
    let mut data = BTreeMap::new();
    for (key, path) in files {
        if let Some(path) = path {
            data.insert((*key).into(), read_some(path)?);
        }
    }
    Ok(data)
}

fn login_from_environment() -> BTreeMap<String, Vec<u8>> {
    let variables = [
        ("username", "NODEIMAGE_USERNAME"),
        ("password", "NODEIMAGE_PASSWORD"),
        ("bearerToken", "NODEIMAGE_BEARER_TOKEN"),
    ];
    let mut data = BTreeMap::new();
    for (key, variable) in variables {
        if let Ok(value) = std::env::var(variable)
            && !value.is_empty()
        {
            data.insert(key.into(), value.into());
        }
    }
    data
}

fn table_with_signatures(path: &Path) -> Result<BTreeMap<String, Vec<u8>>, Failure> {
    let mut data = BTreeMap::from([("info.json".into(), read_some(path)?)]);
    for suffix in SIGNATURE_SUFFIXES {
        if let Some(signature) =
            file::read_if_present(&file::suffixed(path, suffix), limits::SIGNATURE_BYTES)?
        {
            data.insert(format!("info.json{suffix}"), signature);
        }
    }
    Ok(data)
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
        let certificates = data_of_files(&[
            ("ca.crt", flags.connection.ca_file.as_ref()),
            ("tls.crt", flags.connection.client_cert.as_ref()),
            ("tls.key", flags.connection.client_key.as_ref()),
        ])?;
        let root = data_of_files(&[("trusted_root.json", flags.trust.trusted_root.as_ref())])?;

        let objects = &mut manifests.objects;
        objects.insert_secret(CERTIFICATES, certificates);
        objects.insert_secret(LOGIN, login_from_environment());
        objects.insert_config_map(ROOT, root);
        if let Some(path) = &flags.lookup_table {
            objects.insert_config_map(TABLE, table_with_signatures(path)?);
        }
        Ok(Self {
            rules: flags.registries.rules_of_user(),
            target: flags.target.spec(),
            flags,
            manifests,
            freshness: Freshness::now(),
        })
    }

    /// The repository for an image on the command line: the manifests' only one, else the one named `default`.
    pub fn repository(&self) -> Result<Repository, Failure> {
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

    /// A flag that is given replaces what the manifest says. With manifests, the preset fills in for nothing.
    pub fn named_repository(
        &self,
        name: &str,
        location: Option<&str>,
    ) -> Result<Repository, Failure> {
        let by_flags = self.flags.filename.is_empty()
            || (name == DEFAULT_REPOSITORY && location.is_some() && !self.signers()?.is_empty());
        let mut spec = match self.manifests.repositories.get(name) {
            Some(spec) => spec.clone(),
            None if by_flags => NodeImageRepositorySpec {
                preset: Some(Preset::Constellation),
                ..NodeImageRepositorySpec::default()
            },
            None => return Err(Repository::not_found(name)),
        };
        self.apply_trust(&mut spec)?;
        self.apply_connection(&mut spec, location.is_some());

        let objects = &self.manifests.objects;
        if let Some(location) = location.map(text::trim) {
            if let Some(path) = directory_at(location) {
                return Repository::in_directory(path, &spec, objects);
            }
            spec.url = Some(location.into());
        }
        Repository::new(&spec, objects)
    }

    fn signers(&self) -> Result<Vec<Key>, Failure> {
        let trust = &self.flags.trust;
        let identity = Identity {
            issuer: trust.certificate_oidc_issuer.clone(),
            issuer_pattern: trust.certificate_oidc_issuer_regexp.clone(),
            subject: trust.certificate_identity.clone(),
            subject_pattern: trust.certificate_identity_regexp.clone(),
        };
        let mut keys = read_keys(&trust.key)?;
        if identity != Identity::default() {
            keys.push(Key {
                identity: Some(identity),
                ..Key::default()
            });
        }
        Ok(keys)
    }

    fn apply_trust(&self, spec: &mut NodeImageRepositorySpec) -> Result<(), Failure> {
        let keys = self.signers()?;
        if !keys.is_empty() {
            let intent = |name: &str, keys| SigningIntent {
                name: name.into(),
                keys,
                deprecated_keys: Vec::new(),
            };
            spec.signing_intents = Some(vec![
                intent("release", keys),
                intent("unsigned", Vec::new()),
            ]);
            spec.default_signing_intent = None;
        }
        if !self.flags.lookup_table_key.is_empty() {
            spec.lookup_table_keys = read_keys(&self.flags.lookup_table_key)?;
        }

        let trust = &self.flags.trust;
        let log = spec.transparency_log.get_or_insert_default();
        if trust.require_log {
            log.required = Some(true);
        }
        if let Some(url) = &trust.rekor_url {
            log.url = Some(url.clone());
        }
        if trust.trusted_root.is_some() {
            log.trusted_root_ref = Some(KeyRef {
                name: ROOT.into(),
                key: None,
            });
        }
        Ok(())
    }

    fn apply_connection(&self, spec: &mut NodeImageRepositorySpec, elsewhere: bool) {
        // A manifest's credentials are for the manifest's URL.
        if elsewhere {
            spec.secret_ref = None;
            spec.cert_secret_ref = None;
        }
        let is_given = |name: &str| {
            self.manifests
                .objects
                .secret(name)
                .is_ok_and(|data| !data.is_empty())
        };
        // A login in the environment is not for the vendor's server.
        let is_the_vendors = !elsewhere && spec.url.is_none();
        if is_given(LOGIN) && !is_the_vendors {
            spec.secret_ref = Some(NameRef::new(LOGIN));
        }
        if is_given(CERTIFICATES) {
            spec.cert_secret_ref = Some(NameRef::new(CERTIFICATES));
        }

        let connection = &self.flags.connection;
        if connection.insecure {
            spec.insecure = Some(true);
        }
        if let Some(timeout) = &connection.timeout {
            spec.timeout = Some(timeout.clone());
        }
    }

    pub fn pipeline<'a>(&'a self, repository: &'a Repository) -> Result<Pipeline<'a>, Failure> {
        Pipeline::new(repository, &self.rules, self.freshness)
    }

    pub fn demand(&self, repository: &Repository) -> Result<Demand, Failure> {
        repository
            .policy
            .demand(None, self.flags.trust.signing_intent.as_deref(), &[])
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
            &Surroundings {
                flags: self.target.clone(),
                parents,
                intent,
                ..Surroundings::outside_a_cluster(&self.manifests.objects)
            },
        )
    }

    /// The request for an image on the command line.
    pub fn request_for(&self, image: &str, repository: &Repository) -> Result<Request, Failure> {
        let lookup_table_ref = self.flags.lookup_table.as_ref().map(|_| KeyRef {
            name: TABLE.into(),
            key: None,
        });
        self.request(
            &NodeImageSpec {
                image: Some(image.into()),
                lookup_table_ref,
                ..NodeImageSpec::default()
            },
            repository,
            Vec::new(),
        )
    }

    pub fn uses_vendors_keys(&self) -> bool {
        self.flags.filename.is_empty() && self.signers().is_ok_and(|signers| signers.is_empty())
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
                "without --key, only the vendor's keys count"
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
            .run(request)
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
