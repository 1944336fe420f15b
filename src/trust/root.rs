//! The Sigstore trusted root: the logs and authorities whose proofs count.

use std::sync::{Arc, LazyLock};

use sigstore_verify::Verifier;
use sigstore_verify::crypto::Keyring;
use sigstore_verify::trust_root::{SIGSTORE_PRODUCTION_TRUSTED_ROOT, TrustedRoot};

use crate::format::digest::Digest;
use crate::format::{DocumentError, text};

/// What a status records for the built-in root. It is no digest, so that an upgrade of nodeimage
/// revokes nothing.
const BUILT_IN: &str = "built-in";

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum RootError {
    #[error(transparent)]
    NotText(#[from] DocumentError),
    #[error("it is not a Sigstore trusted root: {0}")]
    Invalid(String),
}

/// The default is the public Sigstore root, which is parsed only once a proof needs it.
#[derive(Clone, Default)]
pub struct Root(Option<Arc<Parsed>>);

pub(super) struct Parsed {
    id: String,
    pub verifier: Verifier,
    pub log_keys: Keyring,
}

impl Parsed {
    fn new(id: String, json: &str) -> Result<Self, RootError> {
        let wrong = |error: &dyn std::error::Error| RootError::Invalid(error.to_string());
        let root = TrustedRoot::from_json(json).map_err(|error| wrong(&error))?;
        let log_keys = root.rekor_keys().map_err(|error| wrong(&error))?;
        Ok(Self {
            id,
            verifier: Verifier::new(&root).map_err(|error| wrong(&error))?,
            log_keys,
        })
    }
}

impl Root {
    pub fn parse(bytes: &[u8]) -> Result<Self, RootError> {
        let json = text::decode(bytes)?;
        let id = Digest::sha256(json.trim().as_bytes()).to_string();
        Ok(Self(Some(Arc::new(Parsed::new(id, &json)?))))
    }

    pub fn id(&self) -> &str {
        self.0.as_ref().map_or(BUILT_IN, |parsed| &parsed.id)
    }

    pub(super) fn parsed(&self) -> Result<&Parsed, RootError> {
        static PUBLIC: LazyLock<Result<Parsed, RootError>> =
            LazyLock::new(|| Parsed::new(BUILT_IN.into(), SIGSTORE_PRODUCTION_TRUSTED_ROOT));
        match &self.0 {
            Some(supplied) => Ok(supplied),
            None => PUBLIC.as_ref().map_err(Clone::clone),
        }
    }
}
