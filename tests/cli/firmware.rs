//! `mirror --attestation`: the documents that `latest` firmware versions are read from.

use nodeimage_testkit::constellation::apply::read;
use nodeimage_testkit::repository::measurements;
use nodeimage_testkit::{Key, Reply, Repo, Run, Scratch, Server, base64, nodeimage};
use serde_json::{Value, json};

use crate::publish::killer;

const FOLDER: &str = "constellation/v1/attestation/aws-sev-snp";
const OLD: &str = "2024-06-01-10-00.json";
const NEW: &str = "2025-01-18-02-15.json";

fn write_signed(repo: &Repo, path: &str, document: &Value, key: &Key) {
    let bytes = format!("{document}\r\n");
    let envelope = json!({"signed": path, "signature": base64(key.sign(bytes.as_bytes()))});
    repo.write(&format!("{path}.sig"), envelope.to_string());
    repo.write(path, bytes);
}

fn write(repo: &Repo, name: &str, document: &Value) {
    write_signed(repo, &format!("{FOLDER}/{name}"), document, &repo.key);
}

fn entry(microcode: u8) -> Value {
    json!({"bootloader": 3, "tee": 0, "snp": 8, "microcode": microcode, "qeSVN": 0, "xfam": [0, 0, 0, 0, 0, 0, 0, 0]})
}

/// A repository with two entries, of which the list names these.
fn source(key: Key, listed: &[&str]) -> Repo {
    let repo = Repo::signed_by(key, &["v2.24.0"]);
    write(&repo, OLD, &entry(115));
    write(&repo, NEW, &entry(209));
    write(&repo, "list", &json!(listed));
    repo
}

fn mirror(source: &Repo, copy: &Scratch) -> Run {
    source
        .run("mirror --attestation aws-sev-snp --to")
        .args([copy.location()])
}

/// What the Constellation CLI would take for the latest microcode version.
fn latest_microcode(source: &Repo, copy: &Scratch) -> Value {
    read(&["firmware", &copy.path(FOLDER), &source.key.public()]).unwrap()["microcode"].take()
}

fn the_list_and_every_entry_are_copied_unchanged_and_constellation_reads_the_copy() {
    let (source, copy) = (source(Key::of_cosign(), &[OLD]), Scratch::default());
    let server = Server::of(&source.root());
    let mirror = || {
        source
            .run_at(&server.url, "mirror --attestation AWS-SEV-SNP --to")
            .args([copy.location()])
    };
    assert_eq!(mirror().ok(), "aws-sev-snp copied\n");
    assert_eq!(latest_microcode(&source, &copy), 115);
    assert_eq!(mirror().ok(), "aws-sev-snp present\n");

    write(&source, "list", &json!([NEW, OLD]));
    let tdx = "constellation/v1/attestation/azure-tdx";
    write_signed(&source, &format!("{tdx}/list"), &json!([NEW]), &source.key);
    write_signed(
        &source,
        &format!("{tdx}/{NEW}"),
        &json!({"qeSVN": 0, "xfam": [231, 24, 6, 0, 0, 0, 0, 0]}),
        &source.key,
    );
    let copied = mirror()
        .words("--attestation azure-tdx v2.24.0 --allow-gap")
        .ok();
    assert_eq!(
        copied,
        "v2.24.0 copied\naws-sev-snp copied\nazure-tdx copied\n"
    );
    assert_eq!(
        copy.snapshot("constellation/v1/attestation"),
        source.snapshot("constellation/v1/attestation")
    );
    assert_eq!(latest_microcode(&source, &copy), 209);
    nodeimage(["lint", &copy.location(), "--key", &source.key.public()]).ok();

    server.always(Reply::status(503));
    mirror().fails("RepositoryUnavailable");
    assert_eq!(
        mirror().words("--attestation gcp-sev-es").finish().code,
        Some(2)
    );
}

fn one_bad_document_fails_the_run_and_nothing_is_written() {
    type Spoil<'a> = &'a dyn Fn(&Repo);
    let [list, old] = ["list", OLD].map(|name| format!("{FOLDER}/{name}"));
    let signature = format!("{old}.sig");
    let faults: [(Spoil, &str); 9] = [
        (
            &|repo| write_signed(repo, &list, &json!([NEW]), &Key::default()),
            "SignatureInvalid",
        ),
        (
            &|repo| write_signed(repo, &old, &entry(115), &Key::default()),
            "SignatureInvalid",
        ),
        (
            &|repo| drop(repo.write(&old, entry(1).to_string())),
            "SignatureInvalid",
        ),
        (
            &|repo| drop(repo.write(&signature, repo.key.sign(&repo.read(&old)))),
            "SignatureInvalid",
        ),
        (
            &|repo| drop(repo.write(&signature, repo.read(&format!("{list}.sig")))),
            "SignatureInvalid",
        ),
        (&|repo| repo.remove(&signature), "SignatureMissing"),
        (&|repo| repo.remove(&old), "ImageNotFound"),
        (
            &|repo| write(repo, OLD, &measurements("v2.24.0")),
            "DocumentMismatch",
        ),
        (
            &|repo| write(repo, "list", &json!([NEW, "../../../../outside.json"])),
            "MalformedDocument",
        ),
    ];
    for (spoil, reason) in faults {
        let (source, copy) = (source(Key::default(), &[NEW, OLD]), Scratch::default());
        spoil(&source);
        mirror(&source, &copy)
            .words("--signing-intent unsigned")
            .fails(reason);
        assert!(copy.snapshot("constellation").is_empty(), "{reason}");
    }
}

fn well_signed_old_documents_cannot_lower_the_versions_of_a_copy() {
    let (source, copy) = (source(Key::default(), &[NEW, OLD]), Scratch::default());
    mirror(&source, &copy).ok();
    write(&source, NEW, &entry(115));
    assert!(
        mirror(&source, &copy)
            .fails("AlreadyPublished")
            .contains(NEW)
    );
    write(&source, "list", &json!([OLD]));
    assert!(
        mirror(&source, &copy)
            .fails("AlreadyPublished")
            .contains("newest entry")
    );
    assert_eq!(latest_microcode(&source, &copy), 209);
}

#[test]
fn a_kill_at_any_write_leaves_a_list_that_constellation_reads() {
    let source = source(Key::default(), &[]);
    for calls in ["rename,renameat", "renameat2"] {
        for step in 1.. {
            let copy = Scratch::default();
            write(&source, "list", &json!([OLD]));
            mirror(&source, &copy).ok();
            write(&source, "list", &json!([NEW, OLD]));
            let attempt = mirror(&source, &copy).under(killer(calls, step)).finish();
            assert!([json!(115), json!(209)].contains(&latest_microcode(&source, &copy)));
            mirror(&source, &copy).ok();
            assert_eq!(copy.snapshot(FOLDER), source.snapshot(FOLDER));
            if attempt.code == Some(0) {
                assert!(step > 1, "nothing was killed");
                break;
            }
            assert!(step < 20, "{attempt}");
        }
    }
}

in_a_folder_and_a_bucket!(
    the_list_and_every_entry_are_copied_unchanged_and_constellation_reads_the_copy,
    one_bad_document_fails_the_run_and_nothing_is_written,
    well_signed_old_documents_cannot_lower_the_versions_of_a_copy,
);
