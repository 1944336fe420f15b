//! Brings cosign's legacy bundles, Sigstore bundles and Rekor's REST entries into one shape. It
//! verifies nothing.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use sigstore_verify::types::{Bundle, MediaType, SignatureContent};

use super::pem;
use crate::format::{DocumentError, document};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum BundleError {
    #[error(transparent)]
    NotJson(#[from] DocumentError),
    #[error("not a Sigstore bundle: {0}")]
    NotABundle(String),
    #[error("its media type is unknown")]
    UnknownMediaType,
    #[error("its fields are not spelled in camel case")]
    NotCamelCase,
    #[error("it holds both a message signature and an envelope")]
    TwoContents,
    #[error("base64Signature is not base64")]
    SignatureNotBase64,
    #[error("its digest is not base64")]
    DigestNotBase64,
    #[error("the bundle is for another document")]
    OtherDocument,
    #[error("the log entry has no body")]
    NoBody,
}

pub enum Read {
    /// A wrapper around a signature, with no log entry, timestamp or certificate.
    Detached(Vec<u8>),
    Bundle(Box<Bundle>),
    /// A signature whose evidence cannot be read.
    Damaged {
        signature: Vec<u8>,
        error: BundleError,
    },
}

fn bytes(value: &Value) -> Option<Vec<u8>> {
    pem::base64(value.as_str()?)
}

fn is_empty(value: &Value) -> bool {
    value.is_null() || value.as_array().is_some_and(Vec::is_empty)
}

pub fn read(json: &str, document: &[u8]) -> Result<Read, BundleError> {
    let value = document::parse_json(json)?;
    if value.get("base64Signature").is_some() {
        read_legacy(&value)
    } else {
        read_sigstore(&value, document)
    }
}

fn read_legacy(legacy: &Value) -> Result<Read, BundleError> {
    let signature = bytes(&legacy["base64Signature"]).ok_or(BundleError::SignatureNotBase64)?;
    if legacy["rekorBundle"].is_null() {
        return Ok(Read::Detached(signature));
    }
    match of_legacy(legacy) {
        Ok(bundle) => Ok(Read::Bundle(bundle.into())),
        Err(error) => Ok(Read::Damaged { signature, error }),
    }
}

fn read_sigstore(bundle: &Value, document: &[u8]) -> Result<Read, BundleError> {
    let signature = bytes(&bundle["messageSignature"]["signature"]);
    let parsed = match (flaw(bundle), &signature) {
        (Some(flaw), _) => Err(flaw),
        (None, Some(signature)) if has_no_evidence(bundle) => {
            check_wrapper(bundle, document)?;
            return Ok(Read::Detached(signature.clone()));
        }
        (None, _) => parse(bundle),
    };
    match (parsed, signature) {
        (Ok(bundle), _) => Ok(Read::Bundle(bundle.into())),
        (Err(error), Some(signature)) => Ok(Read::Damaged { signature, error }),
        (Err(error), None) => Err(error),
    }
}

/// Whether it names a key, and has neither a log entry nor a timestamp.
fn has_no_evidence(bundle: &Value) -> bool {
    let material = &bundle["verificationMaterial"];
    material["publicKey"].is_object()
        && is_empty(&material["tlogEntries"])
        && is_empty(&material["timestampVerificationData"]["rfc3161Timestamps"])
}

/// The Sigstore library never sees a bundle without evidence, so its claims are checked here.
fn check_wrapper(bundle: &Value, document: &[u8]) -> Result<(), BundleError> {
    if serde_json::from_value::<MediaType>(bundle["mediaType"].clone()).is_err() {
        return Err(BundleError::UnknownMediaType);
    }
    let claimed = bytes(&bundle["messageSignature"]["messageDigest"]["digest"]);
    if claimed.is_some_and(|digest| !is_hash_of(&digest, document)) {
        return Err(BundleError::OtherDocument);
    }
    Ok(())
}

/// What would otherwise be passed over in silence, though it may hide evidence that is wrong.
fn flaw(bundle: &Value) -> Option<BundleError> {
    let material = &bundle["verificationMaterial"];
    let objects = [
        bundle,
        material,
        &material["timestampVerificationData"],
        &bundle["messageSignature"],
    ];
    let mut keys = objects
        .into_iter()
        .filter_map(Value::as_object)
        .flat_map(serde_json::Map::keys);
    if keys.any(|key| key.contains('_')) {
        return Some(BundleError::NotCamelCase);
    }
    if !bundle["messageSignature"].is_null() && !bundle["dsseEnvelope"].is_null() {
        return Some(BundleError::TwoContents);
    }
    let digest = &bundle["messageSignature"]["messageDigest"]["digest"];
    if !digest.is_null() && digest != "" && bytes(digest).is_none() {
        return Some(BundleError::DigestNotBase64);
    }
    None
}

/// The Sigstore library reads a statement of any type as one of version 1, though its subjects may
/// mean something else.
pub fn has_known_statement(bundle: &Bundle) -> bool {
    let SignatureContent::DsseEnvelope(envelope) = &bundle.content else {
        return true;
    };
    let statement: Value = serde_json::from_slice(envelope.payload.as_bytes()).unwrap_or_default();
    ["v1", "v0.1"]
        .iter()
        .any(|version| statement["_type"] == format!("https://in-toto.io/Statement/{version}"))
}

/// Whether `digest` is the document's under any hash that cosign uses, or, as for pure Ed25519, the
/// document itself.
pub fn is_hash_of(digest: &[u8], document: &[u8]) -> bool {
    use aws_lc_rs::digest::{self, SHA256, SHA384, SHA512};
    let mut hashes = [&SHA256, &SHA384, &SHA512]
        .into_iter()
        .filter(|hash| hash.output_len() == digest.len());
    digest.is_empty()
        || digest == document
        || hashes.any(|hash| digest::digest(hash, document).as_ref() == digest)
}

fn parse(bundle: &Value) -> Result<Bundle, BundleError> {
    Bundle::from_json(&bundle.to_string())
        .map_err(|error| BundleError::NotABundle(error.to_string()))
}

fn of_legacy(legacy: &Value) -> Result<Bundle, BundleError> {
    // A bare public key in `cert` is only the signer's claim, so nothing but a certificate is taken
    // from it.
    let pem_text = bytes(&legacy["cert"])
        .map(|pem| String::from_utf8_lossy(&pem).into_owned())
        .unwrap_or_default();
    let certificate = pem::blocks(&pem_text)
        .into_iter()
        .find(|block| block.label == "CERTIFICATE")
        .and_then(|block| block.der);
    let material = match certificate {
        Some(der) => {
            json!({"x509CertificateChain": {"certificates": [{"rawBytes": BASE64_STANDARD.encode(der)}]}})
        }
        None => json!({"publicKey": {"hint": ""}}),
    };
    let rekor = &legacy["rekorBundle"];
    assemble(
        material,
        &rekor["Payload"],
        &rekor["SignedEntryTimestamp"],
        &Value::Null,
        Some(&legacy["base64Signature"]),
    )
}

/// The bundle that a log entry amounts to, with the signature that the entry itself holds.
pub fn of_log_entry(entry: &Value) -> Result<Bundle, BundleError> {
    let verification = &entry["verification"];
    assemble(
        json!({"publicKey": {"hint": ""}}),
        entry,
        &verification["signedEntryTimestamp"],
        &verification["inclusionProof"],
        None,
    )
}

/// A v0.1 bundle, the version that accepts the log's signed promise alone.
fn assemble(
    mut material: Value,
    entry: &Value,
    promise: &Value,
    proof: &Value,
    signature: Option<&Value>,
) -> Result<Bundle, BundleError> {
    let body: Value = bytes(&entry["body"])
        .and_then(|body| serde_json::from_slice(&body).ok())
        .ok_or(BundleError::NoBody)?;
    let from_hex = |value: &Value| {
        value
            .as_str()
            .and_then(|text| hex::decode(text).ok())
            .map(|bytes| BASE64_STANDARD.encode(bytes))
    };
    let hash = &body["spec"]["data"]["hash"];
    let mut logged = json!({
        "logIndex": entry["logIndex"].to_string(),
        "logId": {"keyId": from_hex(&entry["logID"])},
        "kindVersion": {"kind": body["kind"], "version": body["apiVersion"]},
        "integratedTime": entry["integratedTime"].to_string(),
        "inclusionPromise": {"signedEntryTimestamp": promise},
        "canonicalizedBody": entry["body"],
    });
    if !proof.is_null() {
        logged["inclusionProof"] = json!({
            "logIndex": proof["logIndex"].to_string(),
            "treeSize": proof["treeSize"].to_string(),
            "rootHash": from_hex(&proof["rootHash"]),
            "hashes": proof["hashes"].as_array().into_iter().flatten().map(from_hex).collect::<Vec<_>>(),
            "checkpoint": {"envelope": proof["checkpoint"]},
        });
    }
    material["tlogEntries"] = json!([logged]);
    parse(&json!({
        "mediaType": "application/vnd.dev.sigstore.bundle+json;version=0.1",
        "verificationMaterial": material,
        "messageSignature": {
            "messageDigest": {
                "algorithm": hash["algorithm"].as_str().map(|name| name.replace("sha", "SHA2_")),
                "digest": from_hex(&hash["value"]),
            },
            "signature": signature.unwrap_or(&body["spec"]["signature"]["content"]),
        },
    }))
}
