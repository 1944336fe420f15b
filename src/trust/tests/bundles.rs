//! Bundles that hold no log entry.

use nodeimage_testkit::{base64, sha256};
use serde_json::{Value, json};

use super::{DOCUMENT, Signed};
use crate::trust::bundle::is_hash_of;
use crate::trust::root::Root;
use crate::trust::signature::SignatureError;

fn digest_of(document: &[u8]) -> String {
    base64(hex::decode(sha256(document)).unwrap())
}

/// As cosign writes it when it is told not to upload.
fn bundle(signed: &Signed) -> Value {
    json!({
        "mediaType": "application/vnd.dev.sigstore.bundle.v0.3+json",
        "verificationMaterial": {"publicKey": {"hint": ""}},
        "messageSignature": {
            "messageDigest": {"algorithm": "SHA2_256", "digest": digest_of(DOCUMENT)},
            "signature": base64(&signed.signature),
        },
    })
}

/// Why a good bundle is refused after this edit.
#[track_caller]
fn refusal(edit: impl FnOnce(&mut Value)) -> SignatureError {
    let signed = Signed::with_p256();
    let mut bundle = bundle(&signed);
    edit(&mut bundle);
    signed
        .verify(bundle.to_string(), &Root::default())
        .unwrap_err()
}

#[test]
fn a_bundle_without_evidence_counts_as_a_detached_signature() {
    for signed in [Signed::with_p256(), Signed::with_prehashed_ed25519()] {
        let mut with_empty_parts = bundle(&signed);
        with_empty_parts["verificationMaterial"]["tlogEntries"] = json!([]);
        with_empty_parts["messageSignature"]["messageDigest"]["digest"] = json!("");
        let mut without_a_digest = bundle(&signed);
        without_a_digest["messageSignature"]["messageDigest"] = Value::Null;
        let legacy = json!({"base64Signature": base64(&signed.signature)});
        for file in [bundle(&signed), with_empty_parts, without_a_digest, legacy] {
            let proof = signed.verify(file.to_string(), &Root::default());
            assert_eq!(proof.map(|proof| proof.logged()), Ok(false), "{file}");
        }
    }
}

#[test]
fn a_bundle_of_another_key_is_refused() {
    let foreign = base64(Signed::with_p256().signature);
    assert_eq!(
        refusal(|bundle| bundle["messageSignature"]["signature"] = json!(foreign)),
        SignatureError::UnknownKey
    );
}

#[test]
fn a_bundle_that_names_another_document_is_refused() {
    let refusal = refusal(|bundle| {
        bundle["messageSignature"]["messageDigest"]["digest"] = json!(digest_of(b"other"));
    });
    assert!(
        refusal.to_string().contains("for another document"),
        "{refusal}"
    );
}

#[test]
fn an_unknown_media_type_is_refused() {
    let refusal = refusal(|bundle| bundle["mediaType"] = json!("text/plain"));
    assert!(refusal.to_string().contains("media type"), "{refusal}");
}

#[test]
fn evidence_that_cannot_be_read_is_a_wrong_proof_and_is_not_passed_over() {
    let edits: [fn(&mut Value); 5] = [
        |bundle| bundle["verificationMaterial"]["tlog_entries"] = json!([]),
        |bundle| bundle["verificationMaterial"]["tlogEntries"] = json!([{}]),
        |bundle| {
            bundle["verificationMaterial"]["timestampVerificationData"] =
                json!({"rfc3161Timestamps": [{"signedTimestamp": "AAAA"}]});
        },
        |bundle| bundle["dsseEnvelope"] = json!({}),
        |bundle| bundle["messageSignature"]["messageDigest"]["digest"] = json!("?"),
    ];
    for (index, edit) in edits.into_iter().enumerate() {
        let refusal = refusal(edit);
        assert!(
            matches!(refusal, SignatureError::WrongProof(_)),
            "edit {index}: {refusal}"
        );
    }
}

#[test]
fn a_claimed_digest_may_be_absent_any_hash_of_cosign_or_the_document() {
    use aws_lc_rs::digest::{SHA256, SHA384, SHA512, digest};
    for hash in [&SHA256, &SHA384, &SHA512] {
        assert!(is_hash_of(digest(hash, DOCUMENT).as_ref(), DOCUMENT));
        assert!(!is_hash_of(digest(hash, b"other").as_ref(), DOCUMENT));
    }
    assert!(is_hash_of(b"", DOCUMENT));
    assert!(is_hash_of(DOCUMENT, DOCUMENT));
}
