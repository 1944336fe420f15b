//! What flags and variables change in a repository's spec.
//!
//! A spec names Secrets and ConfigMaps, so the files that flags name become such objects.

use std::path::{Path, PathBuf};

use super::flags::{ConnectionFlags, ResolveFlags, TrustFlags};
use crate::api::{
    Failure, Identity, Key, KeyRef, NameRef, NodeImageRepositorySpec, Reason, SigningIntent,
};
use crate::format::{limits, text};
use crate::image::layout::SIGNATURE_SUFFIXES;
use crate::resolve::{Data, Objects};
use crate::source::bucket::{AccessKeys, BucketUrl, Defaults, KeysError};
use crate::source::{file, parse_url};
use crate::trust::key::PublicKey;

/// The names under which files from flags are kept beside the manifests' objects. No real object
/// can have them.
const LOGIN: &str = "NODEIMAGE_USERNAME, NODEIMAGE_PASSWORD or NODEIMAGE_BEARER_TOKEN";
const KEYS: &str = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY";
const CERTIFICATES: &str = "--ca-file, --client-cert or --client-key";
const ROOT: &str = "--trusted-root";
const TABLE: &str = "--lookup-table";

/// Adds the objects that the other functions here name.
pub fn add_objects(flags: &ResolveFlags, objects: &mut Objects) -> Result<(), Failure> {
    let certificates = data_of_files(&[
        ("ca.crt", flags.connection.ca_file.as_ref()),
        ("tls.crt", flags.connection.client_cert.as_ref()),
        ("tls.key", flags.connection.client_key.as_ref()),
    ])?;
    let root = data_of_files(&[("trusted_root.json", flags.trust.trusted_root.as_ref())])?;
    objects.insert_secret(CERTIFICATES, certificates);
    let login = data_of_variables(&[
        ("username", "NODEIMAGE_USERNAME"),
        ("password", "NODEIMAGE_PASSWORD"),
        ("bearerToken", "NODEIMAGE_BEARER_TOKEN"),
    ]);
    objects.insert_secret(LOGIN, login);
    let keys = data_of_variables(&[
        ("accesskey", "AWS_ACCESS_KEY_ID"),
        ("secretkey", "AWS_SECRET_ACCESS_KEY"),
        ("sessiontoken", "AWS_SESSION_TOKEN"),
    ]);
    objects.insert_secret(KEYS, keys);
    objects.insert_config_map(ROOT, root);
    if let Some(path) = &flags.lookup_table {
        objects.insert_config_map(TABLE, table_with_signatures(path)?);
    }
    Ok(())
}

pub fn lookup_table_ref(flags: &ResolveFlags) -> Option<KeyRef> {
    flags.lookup_table.as_ref()?;
    Some(KeyRef {
        name: TABLE.into(),
        key: None,
    })
}

/// The keys and the keyless signer that the flags name.
pub fn signers(trust: &TrustFlags) -> Result<Vec<Key>, Failure> {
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

pub fn apply_trust(
    flags: &ResolveFlags,
    spec: &mut NodeImageRepositorySpec,
) -> Result<(), Failure> {
    let keys = signers(&flags.trust)?;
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
    if !flags.lookup_table_key.is_empty() {
        spec.lookup_table_keys = read_keys(&flags.lookup_table_key)?;
    }

    let trust = &flags.trust;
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

/// Gives the spec another location than its own. Its credentials and its bucket's settings are for
/// its own, and go.
pub fn relocate(spec: &mut NodeImageRepositorySpec, location: &str) {
    spec.url = Some(location.into());
    spec.secret_ref = None;
    spec.cert_secret_ref = None;
    spec.endpoint = None;
    spec.region = None;
    spec.virtual_hosted_style = None;
    spec.workload_identity = None;
}

pub fn apply_connection(
    connection: &ConnectionFlags,
    objects: &Objects,
    buckets: &Defaults,
    spec: &mut NodeImageRepositorySpec,
) -> Result<(), Failure> {
    // Anyone who can propose a manifest could have the user's own credentials sent to their server.
    if let Some(secret) = &spec.secret_ref
        && [LOGIN, KEYS, CERTIFICATES].contains(&secret.name())
    {
        return Err(Reason::InvalidRepository.because(format!(
            "secretRef: no Secret can be named {}",
            text::quoted(&secret.name)
        )));
    }

    let is_given = |name: &str| objects.secret(name).is_ok_and(|data| !data.is_empty());
    match &spec.url {
        Some(url) if BucketUrl::is_meant(url) => {
            if connection.virtual_hosted_style {
                spec.virtual_hosted_style = Some(true);
            }
            log_in_to_bucket(objects, buckets, spec)?;
        }
        Some(_) if is_given(LOGIN) => spec.secret_ref = Some(NameRef::new(LOGIN)),
        // Without a URL it is the vendor's server, and a login in the environment is not for that.
        _ => {}
    }
    if is_given(CERTIFICATES) {
        spec.cert_secret_ref = Some(NameRef::new(CERTIFICATES));
    }

    if connection.insecure {
        spec.insecure = Some(true);
    }
    if let Some(timeout) = &connection.timeout {
        spec.timeout = Some(timeout.clone());
    }
    Ok(())
}

/// The user's keys and identity go only to AWS, or to the endpoint that their own environment names.
/// Anyone who can propose a manifest can name another.
fn log_in_to_bucket(
    objects: &Objects,
    buckets: &Defaults,
    spec: &mut NodeImageRepositorySpec,
) -> Result<(), Failure> {
    // The operator refuses these, and so must a check before a merge.
    if spec.workload_identity == Some(true)
        && (spec.endpoint.is_some() || spec.secret_ref.is_some())
    {
        return Ok(());
    }
    let as_url = |given: &String| parse_url(given, true).ok();
    if let Some(endpoint) = &spec.endpoint
        && as_url(endpoint) != buckets.endpoint.as_ref().and_then(as_url)
    {
        return Ok(());
    }

    let keys = objects.secret(KEYS).cloned().unwrap_or_default();
    if keys.contains_key("accesskey") || keys.contains_key("secretkey") {
        if let Err(fault) = AccessKeys::read(|key| keys.get(key).cloned()) {
            return Err(Reason::InvalidRepository.because(match fault {
                KeysError::Incomplete => format!("set both {KEYS}, or neither"),
                KeysError::Unsendable(_) => {
                    format!("{KEYS} or AWS_SESSION_TOKEN hold characters that no key has")
                }
            }));
        }
        spec.secret_ref = Some(NameRef::new(KEYS));
        spec.workload_identity = None;
    } else if buckets.identity.is_some() {
        spec.endpoint = None;
        spec.secret_ref = None;
        spec.workload_identity = Some(true);
    }
    Ok(())
}

fn read_key(path: &Path) -> Result<Key, Failure> {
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

fn read_non_empty(path: &Path) -> Result<Vec<u8>, Failure> {
    let content = file::read(path, limits::DOCUMENT_BYTES)?;
    if content.is_empty() {
        Err(Failure::file(path, "it is empty"))
    } else {
        Ok(content)
    }
}

/// The files that were given, each under its key in a Secret or ConfigMap.
fn data_of_files(files: &[(&str, Option<&PathBuf>)]) -> Result<Data, Failure> {
    let mut data = Data::new();
    for (key, path) in files {
        if let Some(path) = path {
            data.insert((*key).into(), read_non_empty(path)?);
        }
    }
    Ok(data)
}

/// The variables that are set, each under its key in a Secret.
fn data_of_variables(variables: &[(&str, &str)]) -> Data {
    let mut data = Data::new();
    for &(key, variable) in variables {
        if let Ok(value) = std::env::var(variable)
            && !value.is_empty()
        {
            data.insert(key.into(), value.into());
        }
    }
    data
}

fn table_with_signatures(path: &Path) -> Result<Data, Failure> {
    let mut data = Data::from([("info.json".into(), read_non_empty(path)?)]);
    for suffix in SIGNATURE_SUFFIXES {
        if let Some(signature) =
            file::read_if_present(&file::suffixed(path, suffix), limits::SIGNATURE_BYTES)?
        {
            data.insert(format!("info.json{suffix}"), signature);
        }
    }
    Ok(data)
}
