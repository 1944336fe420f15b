//! Proofs of logging. Each case runs for a scheme that the Sigstore library checks, and for the two
//! that `entry` does.

use aws_lc_rs::digest::{SHA512, digest};
use aws_lc_rs::signature::ECDSA_P521_SHA256_ASN1_SIGNING;
use nodeimage_testkit::log::{Log, legacy_bundle};
use nodeimage_testkit::{Key, base64, saved_forms, sha256};
use serde_json::{Value, json};

use super::{DOCUMENT, Signed};
use crate::trust::key::PublicKey;
use crate::trust::root::{Root, RootError};
use crate::trust::signature::{self, SignatureError};
use crate::trust::signer::Signer;

fn root_of(log: &Log) -> Root {
    Root::parse(&std::fs::read(log.root()).unwrap()).unwrap()
}

struct Case {
    signed: Signed,
    hash_name: &'static str,
    log: Log,
}

impl Case {
    fn all() -> [Self; 3] {
        let case = |signed, hash_name| Self {
            signed,
            hash_name,
            log: Log::default(),
        };
        [
            case(Signed::with_p256(), "sha256"),
            case(Signed::with(&ECDSA_P521_SHA256_ASN1_SIGNING), "sha256"),
            case(Signed::with_prehashed_ed25519(), "sha512"),
        ]
    }

    fn hash(&self, document: &[u8]) -> (&str, String) {
        match self.hash_name {
            "sha256" => ("sha256", sha256(document)),
            name => (name, hex::encode(digest(&SHA512, document))),
        }
    }

    fn entry(&self) -> Value {
        self.log.entry(
            self.hash(DOCUMENT),
            &self.signed.pem,
            &self.signed.signature,
        )
    }

    fn is_proven_by(&self, entry: &Value) -> bool {
        signature::verify_log_entry(DOCUMENT, entry, &self.signed.key, &root_of(&self.log))
            .is_some()
    }
}

#[track_caller]
fn assert_never_proven(entry_for: impl Fn(&Case) -> Value) {
    for (index, case) in Case::all().iter().enumerate() {
        assert!(!case.is_proven_by(&entry_for(case)), "case {index}");
    }
}

#[track_caller]
fn assert_never_proven_after(edit: impl Fn(&mut Value)) {
    assert_never_proven(|case| {
        let mut entry = case.entry();
        edit(&mut entry);
        entry
    });
}

#[test]
fn an_entry_proves_the_logging_alone_or_in_a_legacy_bundle() {
    for case in Case::all() {
        assert!(case.is_proven_by(&case.entry()));
        let proof = case.signed.verify(
            legacy_bundle(&case.entry()).to_string(),
            &root_of(&case.log),
        );
        assert!(proof.unwrap().logged());
    }
}

#[test]
fn an_entry_of_another_log_proves_nothing() {
    assert_never_proven(|case| {
        Log::default().entry(
            case.hash(DOCUMENT),
            &case.signed.pem,
            &case.signed.signature,
        )
    });
}

#[test]
fn an_entry_for_another_document_proves_nothing() {
    assert_never_proven(|case| {
        case.log.entry(
            case.hash(b"other"),
            &case.signed.pem,
            &case.signed.signature,
        )
    });
}

#[test]
fn an_entry_for_another_key_proves_nothing() {
    assert_never_proven(|case| {
        case.log.entry(
            case.hash(DOCUMENT),
            &Key::default().pem(),
            &case.signed.signature,
        )
    });
}

#[test]
fn an_entry_that_the_log_did_not_promise_proves_nothing() {
    assert_never_proven_after(|entry| entry["logIndex"] = json!(7001));
}

#[test]
fn an_entry_whose_inclusion_proof_fails_proves_nothing() {
    assert_never_proven_after(|entry| {
        entry["verification"]["inclusionProof"]["rootHash"] = json!(sha256("other"));
    });
}

#[test]
fn an_entry_whose_checkpoint_the_log_did_not_sign_proves_nothing() {
    assert_never_proven_after(|entry| {
        let checkpoint = &mut entry["verification"]["inclusionProof"]["checkpoint"];
        *checkpoint = json!(checkpoint.as_str().unwrap().replace("- 1", "- 2"));
    });
}

#[test]
fn an_entry_under_the_checkpoint_of_another_tree_proves_nothing() {
    assert_never_proven(|case| {
        let other = case.log.entry_by(&Key::default(), b"other");
        let mut entry = case.entry();
        entry["verification"]["inclusionProof"]["checkpoint"] =
            other["verification"]["inclusionProof"]["checkpoint"].clone();
        entry
    });
}

#[test]
fn a_good_signature_beside_an_entry_for_another_is_a_wrong_proof() {
    for case in Case::all() {
        let mut bundle = legacy_bundle(&case.log.entry(
            case.hash(DOCUMENT),
            &case.signed.pem,
            b"another signature",
        ));
        bundle["base64Signature"] = json!(base64(&case.signed.signature));
        let verified = case.signed.verify(bundle.to_string(), &root_of(&case.log));
        assert!(
            matches!(verified, Err(SignatureError::WrongProof(_))),
            "{verified:?}"
        );
    }
}

#[test]
fn an_envelope_counts_only_with_a_statement_of_a_known_type() {
    let key = Key::default();
    let log = Log::default();
    let signer = Signer::Key(PublicKey::from_der(key.der()).unwrap());
    for (version, counts) in [("v1", true), ("v0.1", true), ("v2", false)] {
        let statement = json!({
            "_type": format!("https://in-toto.io/Statement/{version}"),
            "subject": [{"digest": {"sha256": sha256(DOCUMENT)}}],
            "predicateType": "p",
            "predicate": {},
        });
        let bundle = log.envelope_by(&key, &statement.to_string()).to_string();
        let verified = signature::verify(DOCUMENT, bundle.as_bytes(), &[&signer], &root_of(&log));
        assert_eq!(verified.is_ok(), counts, "{version}: {verified:?}");
    }
}

#[test]
fn a_root_has_one_id_however_it_was_saved() {
    let json = std::fs::read_to_string(Log::default().root()).unwrap();
    for (form, file) in saved_forms(&format!("{json}\n")) {
        assert_eq!(
            Root::parse(&file).unwrap().id(),
            format!("sha256:{}", sha256(&json)),
            "{form}"
        );
    }
    assert_eq!(Root::default().id(), "built-in");
}

#[test]
fn what_is_no_trusted_root_is_refused() {
    assert!(matches!(Root::parse(b"[]"), Err(RootError::Invalid(_))));
}
