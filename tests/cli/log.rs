//! Proofs of logging, in bundles and from a log's REST API.

use nodeimage_testkit::log::{Log, legacy_bundle};
use nodeimage_testkit::repository::{GCP, v2};
use nodeimage_testkit::{Key, Reply, Repo, Run, Scratch, Server, nodeimage, sha256};
use serde_json::{Value, json};

use crate::signatures::{P384, P521, generate, openssl};

const IMAGE: &str = "v2.24.0";

pub fn rekor(entries: Vec<Value>) -> Server {
    Server::answering(
        move |request| match request.path.strip_prefix("/api/v1/log/entries/") {
            Some(id) => Reply::ok(json!({id: entries[id.parse::<usize>().unwrap()]}).to_string()),
            None => Reply::ok(
                (0..entries.len())
                    .map(|index| format!("{index:080}"))
                    .collect::<Value>()
                    .to_string(),
            ),
        },
    )
}

#[test]
fn a_proof_is_checked_offline_and_a_wrong_one_is_refused_under_any_intent() {
    let (repo, log, path) = (
        Repo::with(&[IMAGE]),
        Log::default(),
        v2(IMAGE, "measurements.json"),
    );
    let mut bundle = legacy_bundle(&log.entry_by(&repo.key, &repo.read(&path)));
    repo.write(&format!("{path}.sigstore.json"), bundle.to_string());
    let under = |log: &Log| {
        repo.resolve(IMAGE, GCP)
            .args(["--trusted-root", &log.root()])
            .env("HOME", "/nonexistent")
    };
    assert_eq!(under(&log).json()["trust"]["logged"], true);
    under(&Log::default()).fails("SignatureInvalid");

    bundle["rekorBundle"]["Payload"]["logIndex"] = json!(7001);
    repo.write(&format!("{path}.sigstore.json"), bundle.to_string());
    under(&log)
        .words("--signing-intent unsigned")
        .fails("SignatureInvalid");

    let mut borrowed = legacy_bundle(&log.entry_by(&repo.key, b"another document"));
    borrowed["base64Signature"] = bundle["base64Signature"].take();
    repo.write(&format!("{path}.sigstore.json"), borrowed.to_string());
    under(&log).fails("SignatureInvalid");
}

#[test]
fn a_detached_signature_counts_only_through_an_entry_for_this_digest_and_key() {
    let (repo, log) = (Repo::with(&[IMAGE]), Log::default());
    let document = repo.read(&v2(IMAGE, "measurements.json"));
    let required = |server: &Server| -> Run {
        repo.resolve(IMAGE, GCP).args([
            "--require-log",
            "--trusted-root",
            &log.root(),
            "--rekor-url",
            &server.url,
        ])
    };
    let mut wrong_proof = log.entry_by(&repo.key, &document);
    wrong_proof["verification"]["inclusionProof"]["rootHash"] = json!(sha256("other"));
    let mut entries = vec![
        log.entry_by(&Key::default(), &document),
        log.entry_by(&repo.key, b"another document"),
        log.entry(
            ("sha256", sha256(&document)),
            &Key::default().pem(),
            &repo.key.sign_raw(&document),
        ),
        Log::default().entry_by(&repo.key, &document),
        wrong_proof,
        json!({"body": "?"}),
    ];
    entries.extend(entries.clone());
    required(&rekor(entries.clone())).fails("NotLogged");
    entries.push(log.entry_by(&repo.key, &document));
    let server = rekor(entries);
    assert_eq!(required(&server).json()["trust"]["logged"], true);
    assert_eq!(
        server.requests()[0].body,
        json!({"hash": format!("sha256:{}", sha256(&document))})
            .to_string()
            .as_bytes()
    );
    server.always(Reply::status(503));
    required(&server).fails("RepositoryUnavailable");
}

#[test]
fn an_envelope_counts_only_with_a_statement_of_a_known_type_about_this_document() {
    let (key, log, files) = (Key::default(), Log::default(), Scratch::default());
    let verify = |version: Option<&str>, subject: &str| {
        let mut statement = json!({"subject": [{"digest": {"sha256": sha256(subject)}}], "predicateType": "p", "predicate": {}});
        version.inspect(|version| {
            statement["_type"] = json!(format!("https://in-toto.io/Statement/{version}"));
        });
        let bundle = files.write(
            "bundle",
            log.envelope_by(&key, &statement.to_string()).to_string(),
        );
        let flags = [
            "--bundle",
            &bundle,
            "--key",
            &key.public(),
            "--trusted-root",
            &log.root(),
        ];
        nodeimage(["verify", &files.write("document", "text")]).args(flags)
    };
    for known in ["v1", "v0.1"] {
        assert_eq!(verify(Some(known), "text").json()["logged"], true);
        verify(Some(known), "other").fails("SignatureInvalid");
    }
    for unknown in [Some("v2"), None] {
        assert!(
            verify(unknown, "text")
                .fails("SignatureInvalid")
                .contains("statement of a known version")
        );
    }
}

#[test]
fn p521_with_sha256_is_proven_in_the_log_too() {
    let (files, log) = (Scratch::default(), Log::default());
    let (key, document) = (generate(&files, P521), files.write("document", "text"));
    let pem = openssl().args(["pkey", "-pubout", "-in", &key]).ok();
    openssl()
        .args([
            "dgst",
            "-sha256",
            "-sign",
            &key,
            "-out",
            &files.path("raw"),
            &document,
        ])
        .ok();
    let verify = |entry: Value| {
        let flags = [
            "--signature",
            &files.path("raw"),
            "--key",
            &files.write("key.pub", &pem),
            "--trusted-root",
            &log.root(),
        ];
        let server = rekor(vec![entry]);
        nodeimage([
            "verify",
            &document,
            "--require-log",
            "--rekor-url",
            &server.url,
        ])
        .args(flags)
        .finish()
        .code
    };
    let entry = |log: &Log, text: &str, pem: &str| {
        log.entry(("sha256", sha256(text)), pem, &files.read("raw"))
    };
    assert_eq!(verify(entry(&log, "text", &pem)), Some(0));
    let mut unsigned_checkpoint = entry(&log, "text", &pem);
    let checkpoint = &mut unsigned_checkpoint["verification"]["inclusionProof"]["checkpoint"];
    *checkpoint = json!(checkpoint.as_str().unwrap().replace("- 1", "- 2"));
    for wrong in [
        entry(&log, "other", &pem),
        entry(&log, "text", &Key::default().pem()),
        entry(&Log::default(), "text", &pem),
        unsigned_checkpoint,
    ] {
        assert_eq!(verify(wrong), Some(1));
    }
}

#[test]
fn prehashed_ed25519_is_proven_in_the_log() {
    // RFC 8032, section 7.3: the message "abc" under Ed25519ph.
    let key =
        "302a300506032b6570032100ec172b93ad5e563bf4932c70e1245034c35467ef2efd4d64ebf819683467e2bf";
    let signature = "98a70222f0b8121aa9d30f813d683f809e462b469c7ff87639499bb94e6dae41\
                     31f85042463c2a355a2003d062adf5aaa10b8c61e636062aaad11c2a26083406";
    let (files, log, pem) = (
        Scratch::default(),
        Log::default(),
        nodeimage_testkit::keys::pem("PUBLIC KEY", &hex::decode(key).unwrap()),
    );
    let hash = hex::encode(aws_lc_rs::digest::digest(
        &aws_lc_rs::digest::SHA512,
        b"abc",
    ));
    let bundle =
        legacy_bundle(&log.entry(("sha512", hash), &pem, &hex::decode(signature).unwrap()));
    let flags = [
        "--bundle",
        &files.write("bundle", bundle.to_string()),
        "--key",
        &files.write("key", pem),
        "--trusted-root",
        &log.root(),
    ];
    assert_eq!(
        nodeimage(["verify", &files.write("abc", "abc")])
            .args(flags)
            .json()["logged"],
        true
    );
}

#[test]
fn a_hash_that_the_log_cannot_search_by_is_no_outage() {
    let files = Scratch::default();
    let key = generate(&files, P384);
    let document = files.write("document", "text");
    let public = files.write(
        "key.pub",
        openssl().args(["pkey", "-pubout", "-in", &key]).ok(),
    );
    openssl()
        .args([
            "dgst",
            "-sha384",
            "-sign",
            &key,
            "-out",
            &files.path("document.sig"),
            &document,
        ])
        .ok();
    let log = Server::answering(|request| {
        if String::from_utf8_lossy(&request.body).contains("sha384:") {
            Reply::status(422)
        } else {
            Reply::ok("[]")
        }
    });
    let verify = nodeimage([
        "verify",
        &document,
        "--key",
        &public,
        "--require-log",
        "--rekor-url",
        &log.url,
    ]);
    assert!(verify.fails("NotLogged").contains("bundle"));
}
