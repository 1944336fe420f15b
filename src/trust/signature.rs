//! Checks a signature file of any form that cosign writes. Only this module can make a [`Proof`].

use serde_json::Value;
use sigstore_verify::types::{Bundle, SignatureContent};
use sigstore_verify::{PublicKeyVerificationPolicy, VerificationPolicy};

use super::key::PublicKey;
use super::root::Root;
use super::signer::{Signatory, Signer};
use super::{bundle, entry, pem};
use crate::format::text;

/// That an accepted signer signed some exact bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Proof {
    signatory: Signatory,
    logged: bool,
}

impl Proof {
    pub fn signatory(&self) -> &Signatory {
        &self.signatory
    }

    /// Keyless signatures are always logged.
    pub fn logged(&self) -> bool {
        self.logged
    }

    fn by(key: &PublicKey, logged: bool) -> Self {
        Self {
            signatory: Signatory::Key(key.fingerprint().into()),
            logged,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SignatureError {
    #[error("the signature cannot be read: {0}")]
    Unreadable(String),
    #[error("the signature is by no known key, or the document was changed after it was signed")]
    UnknownKey,
    #[error("the signature is by {0}, who is not a known signer")]
    UnknownIdentity(Signatory),
    /// It claims a known signer, with evidence that does not hold.
    #[error("the signature's proof does not verify: {0}")]
    WrongProof(String),
}

/// Verifies `document`, exactly as given, against the content of a signature file.
pub fn verify(
    document: &[u8],
    file: &[u8],
    signers: &[&Signer],
    root: &Root,
) -> Result<Proof, SignatureError> {
    let detached = |signature: &[u8]| {
        signing_key(signers, document, signature).map(|key| Proof::by(key, false))
    };
    // A raw signature may happen to look like text, so it is tried as it is before it is decoded.
    if let Ok(proof) = detached(file) {
        return Ok(proof);
    }
    let text = match (text::decode(file), file.trim_ascii()) {
        (Ok(text), _) => text,
        (Err(error), [b'{', .., b'}']) => {
            return Err(SignatureError::Unreadable(error.to_string()));
        }
        (Err(_), _) => return Err(SignatureError::UnknownKey),
    };
    let text = text::trim(&text);
    if text.is_empty() {
        return Err(SignatureError::Unreadable("it is empty".into()));
    }
    if !text.starts_with('{') {
        let Some(signature) = pem::base64(text) else {
            let why = "it is neither base64 nor a Sigstore bundle, as is usual for a debug image";
            return Err(SignatureError::Unreadable(why.into()));
        };
        return detached(&signature);
    }

    match bundle::read(text, document)
        .map_err(|error| SignatureError::Unreadable(error.to_string()))?
    {
        bundle::Read::Detached(signature) => detached(&signature),
        bundle::Read::Bundle(bundle) => verify_bundle(document, &bundle, signers, root),
        bundle::Read::Damaged { signature, error } => {
            match signing_key(signers, document, &signature) {
                Ok(_) => Err(SignatureError::WrongProof(error.to_string())),
                Err(_) => Err(SignatureError::Unreadable(error.to_string())),
            }
        }
    }
}

/// Verifies an entry as Rekor's REST API gives it. It counts only if it is for this document and
/// this key.
pub fn verify_log_entry(
    document: &[u8],
    entry: &Value,
    key: &PublicKey,
    root: &Root,
) -> Option<Proof> {
    let bundle = bundle::of_log_entry(entry).ok()?;
    verify_bundle(document, &bundle, &[&Signer::Key(key.clone())], root)
        .ok()
        .filter(Proof::logged)
}

fn signing_key<'a>(
    signers: &[&'a Signer],
    message: &[u8],
    signature: &[u8],
) -> Result<&'a PublicKey, SignatureError> {
    let mut keys = signers.iter().filter_map(|signer| signer.key());
    keys.find(|key| key.verifies(message, signature))
        .ok_or(SignatureError::UnknownKey)
}

fn verify_bundle(
    document: &[u8],
    bundle: &Bundle,
    signers: &[&Signer],
    root: &Root,
) -> Result<Proof, SignatureError> {
    let root = root
        .parsed()
        .map_err(|error| SignatureError::WrongProof(error.to_string()))?;
    let wrong = |error: sigstore_verify::Error| SignatureError::WrongProof(error.to_string());
    if !bundle::has_known_statement(bundle) {
        return Err(SignatureError::Unreadable(
            "its envelope holds no in-toto statement of a known version".into(),
        ));
    }
    if let Some(certificate) = bundle.signing_certificate() {
        let claimed = sigstore_verify::crypto::parse_certificate_info(certificate)
            .map_err(|error| SignatureError::Unreadable(error.to_string()))?;
        let (Some(issuer), Some(subject)) = (claimed.issuer, claimed.identity) else {
            return Err(SignatureError::Unreadable(
                "its certificate names no issuer or subject".into(),
            ));
        };
        let policy = VerificationPolicy::new(&subject, &issuer);
        let signatory = Signatory::Identity {
            issuer,
            subject: subject.as_str().into(),
        };
        if !signers.iter().any(|signer| signer.is(&signatory)) {
            return Err(SignatureError::UnknownIdentity(signatory));
        }
        root.verifier
            .verify(document, bundle, &policy)
            .map_err(wrong)?;
        return Ok(Proof {
            signatory,
            logged: true,
        });
    }

    let logged = !bundle.verification_material.tlog_entries.is_empty();
    let key = match &bundle.content {
        SignatureContent::MessageSignature(content) => {
            signing_key(signers, document, content.signature.as_bytes())?
        }
        SignatureContent::DsseEnvelope(content) => {
            signing_key(signers, &content.pae(), content.signature.sig.as_bytes())?
        }
        _ => {
            return Err(SignatureError::Unreadable(
                "the bundle holds no signature of a known kind".into(),
            ));
        }
    };
    let policy = PublicKeyVerificationPolicy::new(key.der().clone());
    // With no entry there is no log to check; the timestamps still are.
    let policy = if logged {
        policy
    } else {
        policy.skip_tlog_unsafe()
    };
    match root.verifier.verify(document, bundle, &policy) {
        Ok(_) => Ok(Proof::by(key, logged)),
        Err(_)
            if !key.has_common_schemes()
                && entry::proves(bundle, document, key, &root.log_keys) =>
        {
            Ok(Proof::by(key, true))
        }
        Err(error) => Err(wrong(error)),
    }
}
