//! Public keys, and detached signatures under them.

use aws_lc_rs::signature as schemes;
use nodeimage_testkit::keys::pem;
use nodeimage_testkit::{Key, base64, saved_forms};

use super::{DOCUMENT, Signed};
use crate::trust::key::{KeyError, PublicKey};
use crate::trust::root::Root;
use crate::trust::signature::SignatureError;
use crate::trust::signer::Signatory;

fn fingerprints(file: &[u8]) -> Vec<String> {
    let keys = PublicKey::parse_all(file).unwrap();
    keys.iter().map(|key| key.fingerprint().into()).collect()
}

#[test]
fn a_key_is_read_however_it_was_saved_or_pasted() {
    let key = Key::default();
    let pasted = [" ", "\\n", "\n    "]
        .map(|line_end| (line_end, key.pem().replace('\n', line_end).into_bytes()));
    for (form, file) in saved_forms(&key.pem()).into_iter().chain(pasted) {
        assert_eq!(fingerprints(&file), [key.fingerprint()], "{form:?}");
    }
}

#[test]
fn one_file_may_hold_several_keys() {
    let [first, second] = [Key::default(), Key::default()];
    let file = first.pem() + &second.pem();
    assert_eq!(
        fingerprints(file.as_bytes()),
        [first.fingerprint(), second.fingerprint()]
    );
}

#[test]
fn what_is_no_public_key_is_refused_with_the_cause() {
    let key = Key::default();
    for (file, cause) in [
        (b"\xe9\xe9".to_vec(), KeyError::NotText),
        (b"ssh-ed25519 AAAA".to_vec(), KeyError::NoBlock),
        (std::fs::read(key.private()).unwrap(), KeyError::Private),
        (pem("CERTIFICATE", &key.der()).into(), KeyError::OtherBlock),
        (key.pem()[..60].into(), KeyError::DamagedBlock),
    ] {
        assert_eq!(PublicKey::parse_all(&file), Err(cause));
    }
    assert!(matches!(
        PublicKey::parse_all(pem("PUBLIC KEY", b"text").as_bytes()),
        Err(KeyError::Unusable(_))
    ));
}

#[test]
fn each_scheme_of_cosign_verifies_and_only_its_older_ones_do_in_constellation() {
    for (name, signed, in_constellation) in [
        ("P-256", Signed::with_p256(), true),
        (
            "P-384",
            Signed::with(&schemes::ECDSA_P384_SHA384_ASN1_SIGNING),
            false,
        ),
        (
            "P-521, SHA-256",
            Signed::with(&schemes::ECDSA_P521_SHA256_ASN1_SIGNING),
            true,
        ),
        (
            "P-521",
            Signed::with(&schemes::ECDSA_P521_SHA512_ASN1_SIGNING),
            false,
        ),
        ("Ed25519ph", Signed::with_prehashed_ed25519(), false),
    ] {
        let Signed { key, signature, .. } = signed;
        assert!(key.verifies(DOCUMENT, &signature), "{name}");
        assert!(!key.verifies(b"abd", &signature), "{name}");
        assert_eq!(
            key.verifies_as_constellation_does(DOCUMENT, &signature),
            in_constellation,
            "{name}"
        );
    }
}

#[test]
fn a_log_is_searched_under_each_hash_that_the_key_may_have_signed() {
    for (signed, expected) in [
        (Signed::with_p256(), vec!["sha256:ba78"]),
        (
            Signed::with(&schemes::ECDSA_P384_SHA384_ASN1_SIGNING),
            vec!["sha256:ba78", "sha384:cb00"],
        ),
        (
            Signed::with_prehashed_ed25519(),
            vec!["sha256:ba78", "sha512:ddaf"],
        ),
    ] {
        let hashes = signed.key.log_hashes(DOCUMENT);
        let beginnings: Vec<_> = hashes.iter().map(|hash| &hash[..11]).collect();
        assert_eq!(beginnings, expected);
    }
}

#[test]
fn a_detached_signature_verifies_raw_or_as_base64_in_any_encoding() {
    let signed = Signed::with_p256();
    let mut files = saved_forms(&(base64(&signed.signature) + "\n"));
    files.push(("raw", signed.signature.clone()));
    for (form, file) in files {
        let proof = signed.verify(file, &Root::default()).unwrap();
        assert_eq!(
            *proof.signatory(),
            Signatory::Key(signed.key.fingerprint().into()),
            "{form}"
        );
        assert!(!proof.logged(), "{form}");
    }
}

#[test]
fn the_signature_of_another_key_is_told_from_a_file_that_is_none() {
    let signed = Signed::with_p256();
    let foreign = Signed::with_p256().signature;
    for file in [base64(&foreign).into_bytes(), foreign] {
        assert_eq!(
            signed.verify(file, &Root::default()),
            Err(SignatureError::UnknownKey)
        );
    }
    for file in [&b" \n"[..], b"not signed!", b"{\xe9}", b"{}", b"{"] {
        let verified = signed.verify(file, &Root::default());
        assert!(
            matches!(verified, Err(SignatureError::Unreadable(_))),
            "{file:?}: {verified:?}"
        );
    }
}
