//! Makes of the flags and manifests what the controller makes of a cluster: a repository, and requests to it.

use std::path::{Path, PathBuf};

use super::flags::{ConnectionFlags, RegistryFlags, TargetFlags, TrustFlags};
use super::manifests::Manifests;
use super::output;
use crate::api::{
    DEFAULT_REPOSITORY, Failure, Identity, Key, KeyRef, NameRef, NodeImageRepositorySpec,
    NodeImageSpec, Preset, Reason, Resolved, SigningIntent, TargetSpec,
};
use crate::image::layout::SIGNATURE_SUFFIXES;
use crate::image::{limits, text};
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
    let inline = path
        .to_str()
        .filter(|given| given.contains("-----"))
        .map(|pem| pem.as_bytes().to_vec());
    let place = if inline.is_some() {
        "--key".into()
    } else {
        path.display().to_string()
    };
    let pem = inline.map_or_else(|| file::read(path, limits::SIGNATURE_BYTES), Ok)?;
    PublicKey::parse_all(&pem)
        .map_err(|why| Reason::InvalidRepository.because(format!("{place}: {why}")))?;
    Ok(Key {
        pem: Some(text::decode(&pem)?),
        ..Key::default()
    })
}

fn read_some(path: &Path) -> Result<Vec<u8>, Failure> {
    let content = file::read(path, limits::DOCUMENT_BYTES)?;
    if content.is_empty() {
        Err(Failure::file(path, "it is empty"))
    } else {
        Ok(content)
    }
}

impl Session {
    pub fn new(flags: ResolveFlags) -> Result<Self, Failure> {
        let mut manifests = Manifests::read(&flags.filename, flags.namespace.as_deref())?;
        let read = |files: &[(&str, Option<&PathBuf>)]| -> Result<_, Failure> {
            let given = files
                .iter()
                .filter_map(|(key, path)| Some((*key, (*path)?)));
            given
                .map(|(key, path)| Ok((key.into(), read_some(path)?)))
                .collect()
        };
        let (
            objects,
            ConnectionFlags {
                ca_file,
                client_cert,
                client_key,
                ..
            },
        ) = (&mut manifests.objects, &flags.connection);
        objects.insert_secret(
            CERTIFICATES,
            read(&[
                ("ca.crt", ca_file.as_ref()),
                ("tls.crt", client_cert.as_ref()),
                ("tls.key", client_key.as_ref()),
            ])?,
        );
        objects.insert_config_map(
            ROOT,
            read(&[("trusted_root.json", flags.trust.trusted_root.as_ref())])?,
        );
        let variables = [
            ("username", "NODEIMAGE_USERNAME"),
            ("password", "NODEIMAGE_PASSWORD"),
            ("bearerToken", "NODEIMAGE_BEARER_TOKEN"),
        ];
        let login = variables.iter().filter_map(|(key, name)| {
            Some((
                (*key).into(),
                std::env::var(name)
                    .ok()
                    .filter(|value| !value.is_empty())?
                    .into(),
            ))
        });
        objects.insert_secret(LOGIN, login.collect());
        if let Some(path) = &flags.lookup_table {
            let mut table = read(&[("info.json", Some(path))])?;
            for suffix in SIGNATURE_SUFFIXES {
                table.extend(
                    file::read_if_present(&file::suffixed(path, suffix), limits::SIGNATURE_BYTES)?
                        .map(|file| (format!("info.json{suffix}"), file)),
                );
            }
            objects.insert_config_map(TABLE, table);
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
        let only = self
            .manifests
            .repositories
            .keys()
            .next()
            .filter(|_| self.manifests.repositories.len() == 1);
        self.named_repository(only.map_or(DEFAULT_REPOSITORY, String::as_str), location)
    }

    /// A flag that is given replaces what the manifest says. With manifests, the preset fills in for nothing.
    pub fn named_repository(
        &self,
        name: &str,
        location: Option<&str>,
    ) -> Result<Repository, Failure> {
        let by_flags = self.flags.filename.is_empty()
            || (name == DEFAULT_REPOSITORY && location.is_some() && !self.signers()?.is_empty());
        let preset = by_flags.then(|| NodeImageRepositorySpec {
            preset: Some(Preset::Constellation),
            ..NodeImageRepositorySpec::default()
        });
        let mut spec = self
            .manifests
            .repositories
            .get(name)
            .cloned()
            .or(preset)
            .ok_or_else(|| Repository::not_found(name))?;
        self.apply_trust(&mut spec)?;
        self.apply_connection(&mut spec, location.is_some());
        let (objects, location) = (&self.manifests.objects, location.map(text::trim));
        match location.map(|given| {
            url::Url::parse(given)
                .ok()
                .and_then(|url| url.to_file_path().ok().filter(|_| url.scheme() == "file"))
                .ok_or(given)
        }) {
            Some(Ok(path)) => Repository::in_directory(path, &spec, objects),
            Some(Err(path)) if !path.contains("://") => {
                Repository::in_directory(path, &spec, objects)
            }
            Some(Err(url)) => Repository::new(
                &NodeImageRepositorySpec {
                    url: Some(url.into()),
                    ..spec
                },
                objects,
            ),
            None => Repository::new(&spec, objects),
        }
    }

    fn signers(&self) -> Result<Vec<Key>, Failure> {
        let trust = &self.flags.trust;
        let identity = Identity {
            issuer: trust.certificate_oidc_issuer.clone(),
            issuer_pattern: trust.certificate_oidc_issuer_regexp.clone(),
            subject: trust.certificate_identity.clone(),
            subject_pattern: trust.certificate_identity_regexp.clone(),
        };
        let keyless = (identity != Identity::default()).then(|| {
            Ok(Key {
                identity: Some(identity),
                ..Key::default()
            })
        });
        trust
            .key
            .iter()
            .map(|path| read_key(path))
            .chain(keyless)
            .collect()
    }

    fn apply_trust(&self, spec: &mut NodeImageRepositorySpec) -> Result<(), Failure> {
        let (trust, keys) = (&self.flags.trust, self.signers()?);
        if !keys.is_empty() {
            let intent = |name: &str, keys| SigningIntent {
                name: name.into(),
                keys,
                deprecated_keys: Vec::new(),
            };
            (spec.signing_intents, spec.default_signing_intent) = (
                Some(vec![
                    intent("release", keys),
                    intent("unsigned", Vec::new()),
                ]),
                None,
            );
        }
        if !self.flags.lookup_table_key.is_empty() {
            spec.lookup_table_keys = self
                .flags
                .lookup_table_key
                .iter()
                .map(|path| read_key(path))
                .collect::<Result<_, _>>()?;
        }
        let log = spec.transparency_log.get_or_insert_default();
        log.required = trust.require_log.then_some(true).or(log.required);
        log.url = trust.rekor_url.clone().or(log.url.take());
        log.trusted_root_ref = trust
            .trusted_root
            .as_ref()
            .map(|_| KeyRef {
                name: ROOT.into(),
                key: None,
            })
            .or(log.trusted_root_ref.take());
        Ok(())
    }

    fn apply_connection(&self, spec: &mut NodeImageRepositorySpec, elsewhere: bool) {
        let given = |name: &str| {
            self.manifests
                .objects
                .secret(name)
                .is_ok_and(|data| !data.is_empty())
                .then(|| NameRef::new(name))
        };
        // A manifest's credentials are for the manifest's URL, and a login in the environment is not for the vendor's.
        let own_url = elsewhere || spec.url.is_some();
        spec.secret_ref = given(LOGIN)
            .filter(|_| own_url)
            .or(spec.secret_ref.take().filter(|_| !elsewhere));
        spec.cert_secret_ref =
            given(CERTIFICATES).or(spec.cert_secret_ref.take().filter(|_| !elsewhere));
        spec.insecure = self
            .flags
            .connection
            .insecure
            .then_some(true)
            .or(spec.insecure);
        spec.timeout = self
            .flags
            .connection
            .timeout
            .clone()
            .or(spec.timeout.take());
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
        self.flags.filename.is_empty() && self.signers().is_ok_and(|own| own.is_empty())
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
        let survey = self
            .pipeline(repository)?
            .run(request)
            .await
            .map_err(|failure| self.with_hint(failure))?;
        let resolved = std::sync::Arc::unwrap_or_clone(survey.newest.resolved);
        for (version, failure) in &survey.passed_over {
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
        survey
            .newest
            .basis
            .metadata_problems
            .inspect(|problems| output::warn(&format!("{}: {problems}", Reason::InvalidMetadata)));
        Ok(resolved)
    }

    pub async fn resolve(&self, image: &str, repository: &Repository) -> Result<Resolved, Failure> {
        self.run(&self.request_for(image, repository)?, repository)
            .await
    }
}
