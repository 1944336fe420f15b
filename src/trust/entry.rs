//! Rekor v1 entries for the two schemes that the Sigstore library cannot check: prehashed Ed25519,
//! and P-521 with SHA-256.

use jiff::Timestamp;
use serde_json::{Value, json};
use sigstore_verify::crypto::{Keyring, VerificationKey};
use sigstore_verify::types::{
    Bundle, KindVersion, Sha256Hash, SignatureBytes, SignatureContent, TransparencyLogEntry,
};

use super::bundle::is_hash_of;
use super::key::PublicKey;
use super::pem;

/// Whether every entry of a bundle is in a trusted log, and is of this document, key and signature.
/// The caller has verified the signature itself.
pub fn proves(bundle: &Bundle, document: &[u8], key: &PublicKey, logs: &Keyring) -> bool {
    let material = &bundle.verification_material;
    let SignatureContent::MessageSignature(content) = &bundle.content else {
        return false;
    };
    if sigstore_verify::bundle::validate_bundle(bundle).is_err() {
        return false;
    }
    if content
        .message_digest
        .as_ref()
        .is_some_and(|claimed| !is_hash_of(claimed.digest.as_bytes(), document))
    {
        return false;
    }
    // Timestamps are not checked here, and evidence that goes unchecked must not pass.
    if !material
        .timestamp_verification_data
        .rfc3161_timestamps
        .is_empty()
    {
        return false;
    }
    let holds = |entry| {
        describes(entry, document, key, content.signature.as_bytes()) && is_logged(entry, logs)
    };
    !material.tlog_entries.is_empty() && material.tlog_entries.iter().all(holds)
}

/// What an entry of the kind `hashedrekord` says.
struct HashedRekord {
    /// With its algorithm, as in `sha256:…`.
    hash: String,
    keys: Vec<PublicKey>,
    signature: Vec<u8>,
}

impl HashedRekord {
    fn read(entry: &TransparencyLogEntry) -> Option<Self> {
        let body: Value = serde_json::from_slice(entry.canonicalized_body.as_bytes()).ok()?;
        if entry.kind_version != KindVersion::HashedRekordV001 || body["kind"] != "hashedrekord" {
            return None;
        }
        let hash = &body["spec"]["data"]["hash"];
        let signature = &body["spec"]["signature"];
        Some(Self {
            hash: format!(
                "{}:{}",
                hash["algorithm"].as_str()?,
                hash["value"].as_str()?
            ),
            keys: PublicKey::parse_all(&pem::base64(signature["publicKey"]["content"].as_str()?)?)
                .ok()?,
            signature: pem::base64(signature["content"].as_str()?)?,
        })
    }
}

fn describes(
    entry: &TransparencyLogEntry,
    document: &[u8],
    key: &PublicKey,
    signature: &[u8],
) -> bool {
    let Some(logged) = HashedRekord::read(entry) else {
        return false;
    };
    key.log_hashes(document).contains(&logged.hash)
        && logged.keys == std::slice::from_ref(key)
        && logged.signature == signature
}

fn is_logged(entry: &TransparencyLogEntry, logs: &Keyring) -> bool {
    let Some(time) = entry.integrated_time else {
        return false;
    };
    if time > Timestamp::now() {
        return false;
    }
    let Ok(log_id) = Sha256Hash::try_from(entry.log_id.key_id.as_bytes()) else {
        return false;
    };
    let Some(log) = logs.key_at(&log_id, time) else {
        return false;
    };
    promise_holds(entry, time, log) && inclusion_proof_holds(entry, log)
}

/// Whether the log has signed that it would include the entry.
fn promise_holds(entry: &TransparencyLogEntry, time: Timestamp, log: &VerificationKey) -> bool {
    let Some(promise) = &entry.inclusion_promise else {
        return false;
    };
    // The keys are in the order of canonical JSON, which is what the log signed.
    let promised = json!({
        "body": entry.canonicalized_body.to_base64(),
        "integratedTime": time.as_second(),
        "logID": hex::encode(entry.log_id.key_id.as_bytes()),
        "logIndex": entry.log_index.get(),
    });
    let signature = SignatureBytes::from_bytes(promise.signed_entry_timestamp.as_bytes());
    log.verify(promised.to_string(), &signature).is_ok()
}

/// The promise is enough, but a proof that is there must hold.
fn inclusion_proof_holds(entry: &TransparencyLogEntry, log: &VerificationKey) -> bool {
    let Some(proof) = &entry.inclusion_proof else {
        return true;
    };
    let leaf = sigstore_merkle::hash_leaf(entry.canonicalized_body.as_bytes());
    let index = proof.log_index.get();
    if sigstore_merkle::verify_inclusion_proof(
        &leaf,
        index,
        proof.tree_size,
        &proof.hashes,
        &proof.root_hash,
    )
    .is_err()
    {
        return false;
    }
    let Some(checkpoint) = proof.checkpoint.checkpoint() else {
        return false;
    };
    *checkpoint.root_hash() == proof.root_hash
        && checkpoint.signatures().iter().any(|line| {
            log.verify(checkpoint.signed_data(), &line.signature)
                .is_ok()
        })
}
