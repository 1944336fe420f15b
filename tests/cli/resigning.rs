//! `publish` signs nothing that it has neither verified nor been given.

use nodeimage_testkit::repository::{AWS, measurements, table, v2};
use nodeimage_testkit::{Key, Repo, Run, Scratch};
use serde_json::json;

use crate::publish::{bare, publish, published, raw_image, region};

const IMAGE: &str = "v2.24.0";

fn resign(repo: &Repo, new: &Key) -> Run {
    bare(repo, IMAGE).args(["--resign", "--signing-key", &new.private()])
}

/// Changes the published measurements, and leaves their signature as it is.
fn tamper(repo: &Repo, edit: impl FnOnce(&mut serde_json::Value)) {
    let path = v2(IMAGE, "measurements.json");
    let mut document = repo.json(&path);
    edit(&mut document);
    repo.write(&path, format!("{document:#}\n"));
}

fn change_a_register(document: &mut serde_json::Value) {
    document["list"][0]["measurements"]["4"]["expected"] = json!("b".repeat(64));
}

#[track_caller]
fn assert_is_refused(repo: &Repo, run: Run, reason: &str) -> String {
    let before = repo.snapshot("");
    let message = run.fails(reason);
    assert_eq!(repo.snapshot(""), before);
    message
}

#[track_caller]
fn assert_is_signed_by(repo: &Repo, key: &Key) {
    let resolved = repo
        .resolve(IMAGE, AWS)
        .args(["--key", &key.public()])
        .json();
    assert_eq!(resolved["trust"]["signer"], key.fingerprint());
}

fn a_new_key_signs_the_same_bytes_once_the_old_one_has_verified_them() {
    let (repo, _) = published();
    let before = repo.read(&v2(IMAGE, "measurements.json"));
    let new = Key::default();
    resign(&repo, &new).args(["--key", &repo.key.public()]).ok();
    assert_is_signed_by(&repo, &new);
    assert_eq!(repo.read(&v2(IMAGE, "measurements.json")), before);
}

fn without_the_old_key_the_refusal_names_both_ways_on() {
    let (repo, _) = published();
    let message = assert_is_refused(&repo, resign(&repo, &Key::default()), "SignatureInvalid");
    for way in ["--key", "supply the documents again"] {
        assert!(message.contains(way), "{message}");
    }
}

fn edited_measurements_are_not_signed_under_any_intent() {
    let (repo, _) = published();
    tamper(&repo, change_a_register);
    for flags in ["", "--signing-intent unsigned"] {
        for signer in [&repo.key, &Key::default()] {
            let run = resign(&repo, signer)
                .args(["--key", &repo.key.public()])
                .words(flags);
            assert_is_refused(&repo, run, "SignatureInvalid");
        }
    }
}

fn edited_measurements_whose_signature_is_gone_are_not_signed() {
    let (repo, files) = published();
    tamper(&repo, change_a_register);
    repo.remove(&v2(IMAGE, "measurements.json.sig"));
    let sign = bare(&repo, IMAGE).args(["--signing-key", &repo.key.private()]);
    assert_is_refused(&repo, sign, "SignatureMissing");
    assert_is_refused(&repo, publish(&repo, &files, IMAGE), "AlreadyPublished");
}

fn what_was_added_to_the_measurements_is_not_signed_with_the_rest() {
    let edits: [fn(&mut serde_json::Value); 3] = [
        |document| document["list"][0]["diskDigest"] = json!(format!("sha256:{}", "b".repeat(64))),
        |document| document["extra"] = json!("field"),
        |document| {
            let unknown =
                json!({"csp": "aws", "attestationVariant": "aws-future", "measurements": {}});
            document["list"].as_array_mut().unwrap().push(unknown);
        },
    ];
    for edit in edits {
        let (repo, files) = published();
        tamper(&repo, edit);
        repo.remove(&v2(IMAGE, "measurements.json.sig"));
        assert_is_refused(&repo, publish(&repo, &files, IMAGE), "SignatureMissing");
    }
}

fn the_signed_measurements_of_another_image_are_not_signed_under_this_name() {
    let (repo, _) = published();
    let other = measurements("v2.23.0").to_string();
    repo.write_signed(&v2(IMAGE, "measurements.json"), other, &repo.key);
    let new = Key::default();
    let run = resign(&repo, &new).args(["--key", &repo.key.public()]);
    assert_is_refused(&repo, run, "DocumentMismatch");
}

fn whoever_has_lost_the_old_key_supplies_all_the_documents_again() {
    let (repo, files) = (Repo::default(), Scratch::default());
    let disk = raw_image(&files, "qemu", "disk");
    publish(&repo, &files, IMAGE).args(&disk).ok();
    let new = Key::default();
    let measured = files.write("again", measurements(IMAGE).to_string());
    let again = || resign(&repo, &new).args(["--measurements", &measured]);
    assert_is_refused(&repo, again(), "SignatureInvalid");
    again().args(&disk).ok();
    assert_is_signed_by(&repo, &new);
}

fn an_unchecked_signature_replaces_no_published_one() {
    let (repo, files) = published();
    let document = repo.path(&v2(IMAGE, "measurements.json"));
    let run = || {
        bare(&repo, IMAGE)
            .args(["--resign", "--measurements", &document])
            .args([
                "--signature",
                &files.write("junk", Key::default().sign(b"other")),
            ])
    };
    assert_is_refused(&repo, run(), "SignatureInvalid");
    let lenient = run().args(["--key", &repo.key.public(), "--signing-intent", "unsigned"]);
    assert_is_refused(&repo, lenient, "SignatureInvalid");
}

fn sign_table(repo: &Repo, key: &Key) -> Run {
    bare(repo, IMAGE).args(["--table-signing-key", &key.private()])
}

fn with_a_signed_table(key: &Key) -> (Repo, Scratch) {
    let (repo, files) = (Repo::default(), Scratch::default());
    publish(&repo, &files, IMAGE)
        .args(["--table-signing-key", &key.private()])
        .ok();
    (repo, files)
}

fn a_new_table_key_signs_what_the_old_one_verifies() {
    for flag in ["--lookup-table-key", "--key"] {
        let (old, new) = (Key::default(), Key::default());
        let (repo, _) = with_a_signed_table(&old);
        let rotate = || sign_table(&repo, &new).words("--resign");
        assert_is_refused(&repo, rotate(), "SignatureInvalid");
        rotate().args([flag, &old.public()]).ok();
        repo.resolve(IMAGE, AWS)
            .args(["--lookup-table-key", &new.public()])
            .ok();
    }
}

fn an_edited_table_is_not_signed_along_with_a_new_region() {
    let key = Key::default();
    let (repo, files) = with_a_signed_table(&key);
    repo.edit_table(IMAGE, |table| {
        table["list"][0]["reference"] = json!("ami-bad");
    });
    let extend = || sign_table(&repo, &key).args(region(&files, "us-east-2", "ami-2"));
    assert_is_refused(&repo, extend(), "AlreadyPublished");
    let forced = extend().args(["--resign", "--lookup-table-key", &key.public()]);
    assert_is_refused(&repo, forced, "SignatureInvalid");
    repo.remove(&v2(IMAGE, "info.json.sig"));
    assert_is_refused(&repo, extend(), "SignatureMissing");
}

fn an_unsigned_table_is_signed_only_with_what_this_run_supplies() {
    let (repo, files) = published();
    let key = Key::default();
    let whole = files.write("whole", table(IMAGE).to_string());
    let sign = || sign_table(&repo, &key).args(["--lookup-table", &whole]);

    repo.edit_table(IMAGE, |table| {
        table["list"][0]["metadata"] = json!({"os_distro": "planted"});
    });
    assert_is_refused(&repo, sign(), "SignatureMissing");

    repo.write(&v2(IMAGE, "info.json"), table(IMAGE).to_string());
    repo.edit_table(IMAGE, |table| table["planted"] = json!(true));
    sign().ok();
    repo.resolve(IMAGE, AWS)
        .args(["--lookup-table-key", &key.public()])
        .ok();
    assert!(repo.json(&v2(IMAGE, "info.json")).get("planted").is_none());
}

fn a_table_in_an_older_layout_keeps_its_references() {
    let (repo, files) = published();
    let older = "constellation/v1/ref/-/stream/stable/v2.24.0/image/info.json";
    repo.write(older, repo.read(&v2(IMAGE, "info.json")));
    repo.remove(&v2(IMAGE, "info.json"));
    let run = bare(&repo, IMAGE).args(region(&files, "eu-west-1", "ami-2"));
    assert_is_refused(&repo, run, "AlreadyPublished");
}

#[test]
fn everything_beside_a_signed_table_stays_when_it_gains_a_region() {
    let key = Key::default();
    let (repo, files) = with_a_signed_table(&key);
    let beside = |name| std::path::PathBuf::from(repo.path(&v2(IMAGE, name)));
    repo.write(&v2(IMAGE, ".htaccess"), "Require all granted");
    repo.write(&v2(IMAGE, ".well-known/notes"), "notes");
    std::fs::create_dir(beside("empty")).unwrap();
    let links = [("to-a-folder", ".well-known"), ("to-nothing", "gone")];
    for (name, target) in links {
        std::os::unix::fs::symlink(target, beside(name)).unwrap();
    }

    sign_table(&repo, &key)
        .args(region(&files, "us-east-2", "ami-2"))
        .ok();
    assert_eq!(repo.read(&v2(IMAGE, ".htaccess")), b"Require all granted");
    assert_eq!(repo.read(&v2(IMAGE, ".well-known/notes")), b"notes");
    assert!(beside("empty").is_dir());
    for (name, target) in links {
        assert_eq!(beside(name).read_link().unwrap().to_str(), Some(target));
    }
}

in_a_folder_and_a_bucket!(
    a_new_key_signs_the_same_bytes_once_the_old_one_has_verified_them,
    without_the_old_key_the_refusal_names_both_ways_on,
    edited_measurements_are_not_signed_under_any_intent,
    edited_measurements_whose_signature_is_gone_are_not_signed,
    what_was_added_to_the_measurements_is_not_signed_with_the_rest,
    the_signed_measurements_of_another_image_are_not_signed_under_this_name,
    whoever_has_lost_the_old_key_supplies_all_the_documents_again,
    an_unchecked_signature_replaces_no_published_one,
    a_new_table_key_signs_what_the_old_one_verifies,
    an_edited_table_is_not_signed_along_with_a_new_region,
    an_unsigned_table_is_signed_only_with_what_this_run_supplies,
    a_table_in_an_older_layout_keeps_its_references,
);
