//! Reads each field of a repository's spec, with the Secrets and ConfigMaps that it names.

use std::fmt::Display;
use std::time::Duration;

use url::Url;

use super::objects::{Data, Missing};
use super::{Objects, bucket, preset};
use crate::api::duration::NotADuration;
use crate::api::{Key, KeyRef, NodeImageRepositorySpec, parse_duration};
use crate::format::text::{self, quoted};
use crate::source::auth::{AuthError, Credentials};
use crate::source::bucket::{BucketUrl, Defaults};
use crate::source::http::{DEFAULT_TIMEOUT, Settings};
use crate::source::{Location, Retry, parse_url, rekor};
use crate::trust::key::{KeyError, PublicKey};
use crate::trust::policy::{Intent, Policy};
use crate::trust::revocations::Revocations;
use crate::trust::root::{Root, RootError};
use crate::trust::signer::{IdentityError, Signer};

pub const TRUSTED_ROOT_KEY: &str = "trusted_root.json";

/// What is wrong with one field of a repository's spec.
#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error(transparent)]
    Missing(#[from] Missing),
    #[error("{missing}. The public key can also be given with {flag}")]
    KeyNotAtHand {
        missing: Missing,
        flag: &'static str,
    },
    #[error("set exactly one of pem, secretRef and identity")]
    NotExactlyOneSigner,
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error("the Secret {}: {cause}", quoted(secret))]
    KeyInSecret { secret: String, cause: KeyError },
    #[error(transparent)]
    Identity(#[from] IdentityError),
    #[error(transparent)]
    Root(#[from] RootError),
    #[error(transparent)]
    Credentials(#[from] AuthError),
    #[error("the Secret must hold ca.crt, or tls.crt and tls.key, or all three")]
    IncompleteCertificates,
    #[error("its {0} is not PEM text")]
    NotPem(&'static str),
    #[error(transparent)]
    Timeout(#[from] NotADuration),
    #[error("it is zero")]
    ZeroTimeout,
}

/// Reads on past a fault, and keeps a list of them.
pub struct Loader<'a> {
    spec: &'a NodeImageRepositorySpec,
    objects: &'a Objects,
    pub faults: Vec<String>,
}

impl<'a> Loader<'a> {
    pub fn new(spec: &'a NodeImageRepositorySpec, objects: &'a Objects) -> Self {
        Self {
            spec,
            objects,
            faults: Vec::new(),
        }
    }

    fn note<T>(&mut self, place: &str, outcome: Result<T, impl Display>) -> Option<T> {
        match outcome {
            Ok(value) => Some(value),
            Err(fault) => {
                self.faults.push(format!("{place}: {fault}"));
                None
            }
        }
    }

    pub fn names_a_bucket(&self) -> bool {
        self.spec.url.as_deref().is_some_and(BucketUrl::is_meant)
    }

    pub fn bucket_url(&mut self) -> Option<BucketUrl> {
        let given = self.spec.url.as_deref()?;
        self.note("url", given.parse())
    }

    pub fn bucket(&mut self, url: BucketUrl, defaults: &Defaults) -> Option<Location> {
        match bucket::access(url, self.spec, self.objects, defaults) {
            Ok(access) => Some(Location::Bucket(access.into())),
            Err(fault) => {
                self.faults.push(fault.to_string());
                None
            }
        }
    }

    pub fn server_url(&mut self) -> Option<Url> {
        let spec = self.spec;
        if spec.endpoint.is_some() || spec.region.is_some() || spec.workload_identity == Some(true)
        {
            self.faults
                .push("endpoint, region and workloadIdentity need an s3:// url".into());
        }
        if spec.virtual_hosted_style == Some(true) {
            self.faults
                .push("virtualHostedStyle needs an s3:// url".into());
        }
        let insecure = self.spec.insecure == Some(true);
        let url = match (&self.spec.url, self.spec.preset) {
            (Some(given), _) => parse_url(given, insecure),
            (None, Some(_)) => parse_url(preset::URL, insecure),
            (None, None) => {
                self.faults.push("url: set it, or a preset".into());
                return None;
            }
        };
        self.note("url", url)
    }

    pub fn log_url(&mut self) -> Option<Url> {
        let given = self
            .spec
            .transparency_log
            .as_ref()
            .and_then(|log| log.url.as_deref());
        let url = parse_url(
            given.unwrap_or(rekor::PUBLIC_LOG),
            self.spec.insecure == Some(true),
        );
        self.note("transparencyLog.url", url)
    }

    pub fn policy(&mut self) -> Policy {
        let spec = self.spec;
        let declared = match (&spec.signing_intents, spec.preset) {
            (Some(intents), _) => intents.clone(),
            (None, Some(_)) => preset::intents(),
            (None, None) => Vec::new(),
        };
        if declared.is_empty() {
            self.faults
                .push("signingIntents: set them, or a preset".into());
        }
        let mut policy = Policy {
            default: spec.default_signing_intent.clone(),
            revocations: Revocations::read(&spec.revoked_images),
            allows_unsigned_outputs: spec.allow_unsigned_outputs == Some(true),
            ..Policy::default()
        };
        self.faults
            .extend(policy.revocations.fault().map(String::from));
        for (index, intent) in declared.iter().enumerate() {
            let name = intent.name.trim();
            let is_last = index + 1 == declared.len();
            let place = format!("intent {}", quoted(name));
            if name.is_empty() || policy.rank(name).is_ok() {
                self.faults
                    .push(format!("{place}: each intent needs a name of its own"));
            }
            if intent.keys.is_empty() && !is_last {
                self.faults
                    .push(format!("{place}: only the last intent may have no keys"));
            }
            policy.intents.push(Intent {
                name: name.into(),
                keys: self.signers(&format!("{place}, keys"), &intent.keys, "--key"),
                deprecated: self.signers(
                    &format!("{place}, deprecatedKeys"),
                    &intent.deprecated_keys,
                    "--key",
                ),
                unsigned: intent.keys.is_empty() && is_last,
            });
        }
        if let Some(default) = &spec.default_signing_intent {
            self.note(
                "defaultSigningIntent",
                policy.rank(default).map_err(|failure| failure.message),
            );
        }

        let table_signers = self.signers(
            "lookupTableKeys",
            &spec.lookup_table_keys,
            "--lookup-table-key",
        );
        let in_intents: Vec<_> = policy.signers().iter().map(ToString::to_string).collect();
        if let Some(both) = table_signers
            .iter()
            .find(|signer| in_intents.contains(&signer.to_string()))
        {
            self.faults.push(format!(
                "lookupTableKeys: {both} is in an intent too; sign tables with a key of their own"
            ));
        }
        if !spec.lookup_table_keys.is_empty() {
            policy.table_signers = Some(table_signers);
        }

        let log = spec.transparency_log.clone().unwrap_or_default();
        let root = match &log.trusted_root_ref {
            Some(reference) => read_root(reference, self.objects),
            None => Ok(Root::default()),
        };
        policy.root = self.note("trusted root", root);
        policy.log_required = log.required == Some(true);
        policy
    }

    /// `flag` stands in for the keys on the command line.
    fn signers(&mut self, place: &str, keys: &[Key], flag: &'static str) -> Vec<Signer> {
        let mut signers = Vec::new();
        for (index, key) in keys.iter().enumerate() {
            let read = read_signers(key, self.objects).map_err(|fault| match fault {
                Fault::Missing(missing) if missing.is_only_in_the_cluster() => {
                    Fault::KeyNotAtHand { missing, flag }
                }
                other => other,
            });
            signers.extend(
                self.note(&format!("{place}[{index}]"), read)
                    .unwrap_or_default(),
            );
        }
        signers
    }

    pub fn credentials(&mut self) -> Credentials {
        let Some(secret) = &self.spec.secret_ref else {
            return Credentials::None;
        };
        // A bucket's Secret holds its keys, and perhaps the logins for registries beside them.
        let has_logins = |data: &Data| data.contains_key(".dockerconfigjson");
        if self.names_a_bucket() && !self.objects.secret(&secret.name).is_ok_and(has_logins) {
            return Credentials::None;
        }
        let read = read_credentials(&secret.name, self.objects);
        self.note("secretRef", read).unwrap_or_default()
    }

    pub fn settings(&mut self, retry: Retry) -> Settings {
        let timeout = self
            .spec
            .timeout
            .as_deref()
            .and_then(|given| self.note("timeout", parse_timeout(given)));
        let certificates = self
            .note("certSecretRef", self.certificates())
            .unwrap_or_default();
        Settings {
            timeout: timeout.unwrap_or(DEFAULT_TIMEOUT),
            retry,
            insecure: self.spec.insecure == Some(true),
            ca: certificates.ca,
            identity: certificates.identity,
        }
    }

    fn certificates(&self) -> Result<Certificates, Fault> {
        let Some(secret) = &self.spec.cert_secret_ref else {
            return Ok(Certificates::default());
        };
        let data = self.objects.secret(&secret.name)?;
        match (
            pem_in(data, "ca.crt")?,
            pem_in(data, "tls.crt")?,
            pem_in(data, "tls.key")?,
        ) {
            (ca, Some(certificate), Some(key)) => Ok(Certificates {
                ca,
                identity: Some(certificate + &key),
            }),
            (ca @ Some(_), None, None) => Ok(Certificates { ca, identity: None }),
            _ => Err(Fault::IncompleteCertificates),
        }
    }
}

#[derive(Default)]
struct Certificates {
    ca: Option<String>,
    /// The client's certificate, followed by its key.
    identity: Option<String>,
}

/// A value of a Secret as clean PEM text, however it was saved.
fn pem_in(data: &Data, key: &'static str) -> Result<Option<String>, Fault> {
    let Some(bytes) = data.get(key).filter(|bytes| !bytes.is_empty()) else {
        return Ok(None);
    };
    let text = text::decode(bytes).map_err(|_| Fault::NotPem(key))?;
    let lines: Vec<_> = text.lines().map(str::trim).collect();
    Ok(Some(lines.join("\n") + "\n"))
}

fn parse_timeout(given: &str) -> Result<Duration, Fault> {
    let timeout = parse_duration("it", given)?;
    if timeout.is_zero() {
        Err(Fault::ZeroTimeout)
    } else {
        Ok(timeout)
    }
}

fn read_root(reference: &KeyRef, objects: &Objects) -> Result<Root, Fault> {
    Ok(Root::parse(
        objects.config_value(reference, TRUSTED_ROOT_KEY)?,
    )?)
}

fn read_credentials(secret: &str, objects: &Objects) -> Result<Credentials, Fault> {
    let data = objects.secret(secret)?;
    Ok(Credentials::read(|key| data.get(key).cloned())?)
}

/// One PEM text may hold several keys.
fn read_signers(key: &Key, objects: &Objects) -> Result<Vec<Signer>, Fault> {
    let public_keys = match (&key.pem, &key.secret_ref, &key.identity) {
        (Some(pem), None, None) => PublicKey::parse_all(pem.as_bytes())?,
        (None, Some(secret), None) => {
            let pem = objects.secret_value(secret, "cosign.pub")?;
            PublicKey::parse_all(pem).map_err(|cause| Fault::KeyInSecret {
                secret: secret.name.clone(),
                cause,
            })?
        }
        (None, None, Some(identity)) => return Ok(vec![Signer::identity(identity)?]),
        _ => return Err(Fault::NotExactlyOneSigner),
    };
    Ok(public_keys.into_iter().map(Signer::Key).collect())
}
