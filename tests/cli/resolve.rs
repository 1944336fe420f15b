//! `resolve` and `diff` on a directory: layouts, binding and refusals.

use nodeimage_testkit::repository::{
    AWS, GCP, PLATFORMS, document, measurements, reference, registers, table, v2,
};
use nodeimage_testkit::{Key, Repo, Scratch, nodeimage, saved_forms, sha256};
use serde_json::json;

const IMAGE: &str = "v2.24.0";
const V1: &str = "constellation/v1/ref/-/stream/stable";

#[test]
fn the_result_is_exactly_the_status_field() {
    let repo = Repo::with(&[IMAGE]);
    let expected = json!({
        "image": "ref/-/stream/stable/v2.24.0",
        "version": IMAGE,
        "reference": reference(IMAGE, "aws"),
        "target": {"csp": "aws", "region": "eu-west-1", "attestationVariant": "aws-sev-snp"},
        "debug": false,
        "measurements": registers(IMAGE, "aws-sev-snp"),
        "measurementsDigest": format!("sha256:{}", sha256(repo.read(&v2(IMAGE, "measurements.json")))),
        "trust": {"intent": "release", "intentOverridden": false, "signer": repo.key.fingerprint(), "referenceSigned": false, "logged": false},
    });
    for spelling in [IMAGE, "2.24.0", " V2.24.0 ", "ref/-/stream/stable/v2.24.0"] {
        assert_eq!(repo.resolve(spelling, AWS).json(), expected);
    }
    assert!(
        repo.resolve(IMAGE, AWS)
            .ok()
            .contains(&format!("Reference     {}", reference(IMAGE, "aws")))
    );
    assert!(
        repo.resolve(IMAGE, AWS)
            .words("-o yaml")
            .ok()
            .contains(&format!("expected: \"{}\"", "0".repeat(64)))
    );
}

#[test]
fn every_platform_and_stream_resolves() {
    let nightly = "ref/feat-xyz/stream/nightly/v2.4.0-pre.0.20230922011244-0744d001aa84";
    let repo = Repo::with(&[IMAGE, "stream/debug/v2.24.0", nightly]);
    for (csp, variant, _) in PLATFORMS {
        let resolved = repo
            .resolve(
                IMAGE,
                &format!("--csp {csp} --attestation-variant {variant} --region eu-west-1"),
            )
            .json();
        assert_eq!(
            (&resolved["reference"], &resolved["measurements"]),
            (&json!(reference(IMAGE, csp)), &registers(IMAGE, variant))
        );
    }
    assert_eq!(
        repo.resolve("stream/debug/v2.24.0", GCP).json()["debug"],
        true
    );
    assert_eq!(
        repo.resolve(&nightly.replace("feat-", "feat/"), GCP).json()["image"],
        nightly
    );
}

fn v1_table(version: &str) -> String {
    json!({"version": version, "gcp": {"sev-es": "old-image"}}).to_string()
}

fn v1_measurements(csp: &str, image: &str) -> String {
    format!(
        "csp: {csp}\nimage: {image}\nmeasurements:\n  4: {}\n",
        "1".repeat(64)
    )
}

#[test]
fn every_older_layout_is_found() {
    let uid = "debug-v2.3.0-pre.0.20221115082220-cc0de5c68d41";
    for (image, table, measured) in [
        (
            "v2.4.0",
            format!("{V1}/v2.4.0/image/info.json"),
            format!("{V1}/v2.4.0/image/csp/gcp/measurements.json"),
        ),
        (
            "v2.3.0",
            format!("{V1}/image/v2.3.0/info.json"),
            format!("{V1}/image/v2.3.0/csp/gcp/measurements.json"),
        ),
        (
            "v2.3.0",
            format!("{V1}/image/v2.3.0/info.json"),
            format!("{V1}/v2.3.0/csp/gcp/measurements.json"),
        ),
        (
            "v2.2.0",
            "constellation/v1/images/v2.2.0.json".into(),
            "gcp/v2.2.0/measurements.yaml".into(),
        ),
        (
            uid,
            format!("constellation/v1/images/{uid}.json"),
            format!("gcp/{uid}/measurements.yaml"),
        ),
    ] {
        let repo = Repo::default();
        repo.write(&table, v1_table(image));
        repo.write_signed(&measured, v1_measurements("GCP", image), &repo.key);
        let resolved = repo.resolve(image, GCP).json();
        assert_eq!(
            (&resolved["reference"], &resolved["debug"]),
            (&json!("old-image"), &json!(image == uid))
        );
        assert_eq!(
            resolved["measurements"],
            json!({"4": {"expected": "1".repeat(64), "warnOnly": false}})
        );
        assert!(
            repo.resolve(image, AWS)
                .fails("TargetNotListed")
                .contains("it has gcp-sev-es")
        );

        repo.write_signed(&measured, v1_measurements("azure", image), &repo.key);
        repo.resolve(image, GCP).fails("DocumentMismatch");
    }
}

#[test]
fn an_older_layout_never_stands_in_for_a_refused_document() {
    let repo = Repo::with(&[IMAGE]);
    repo.write(&format!("{V1}/{IMAGE}/image/info.json"), v1_table(IMAGE));
    repo.write_signed(
        &format!("{V1}/{IMAGE}/image/csp/gcp/measurements.json"),
        v1_measurements("gcp", IMAGE),
        &repo.key,
    );
    repo.remove(&v2(IMAGE, "measurements.json.sig"));
    repo.resolve(IMAGE, GCP).fails("SignatureMissing");
    repo.remove(&v2(IMAGE, "measurements.json"));
    assert_eq!(
        repo.resolve(IMAGE, GCP).json()["measurements"]
            .as_object()
            .unwrap()
            .len(),
        1
    );
    repo.write(&v2(IMAGE, "info.json"), "{");
    repo.resolve(IMAGE, GCP).fails("MalformedDocument");
}

#[test]
fn each_wrong_document_has_its_reason() {
    let (path, good) = (
        v2(IMAGE, "measurements.json"),
        measurements(IMAGE).to_string(),
    );
    let empty = document(
        IMAGE,
        [json!({"csp": "gcp", "attestationVariant": "gcp-sev-es", "measurements": {}})],
    );
    for (signed, reason) in [
        (measurements("v2.23.0").to_string(), "DocumentMismatch"),
        (
            measurements("stream/debug/v2.24.0").to_string(),
            "DocumentMismatch",
        ),
        (good.replace("gcp-sev-es", "gcp-other"), "TargetNotListed"),
        (empty.to_string(), "MalformedDocument"),
        (
            good.replacen('{', "{\"version\":\"v2.24.0\",", 1),
            "MalformedDocument",
        ),
        (good.replace("\"15\":", "\"4\":"), "MalformedDocument"),
        (good.replace("\"15\":", "\"04\":"), "MalformedDocument"),
        (format!("{good}{}", " ".repeat(4 << 20)), "LimitExceeded"),
    ] {
        let repo = Repo::with(&[IMAGE]);
        repo.write_signed(&path, signed, &repo.key);
        repo.resolve(IMAGE, GCP).fails(reason);
    }
    let repo = Repo::with(&[IMAGE]);
    repo.write(&path, format!("{good}\n"));
    repo.resolve(IMAGE, GCP).fails("SignatureInvalid");
    repo.write_signed(&path, &good, &Key::default());
    repo.resolve(IMAGE, GCP).fails("SignatureInvalid");
    repo.add(IMAGE);
    repo.write(&v2(IMAGE, "info.json"), table("v2.23.0").to_string());
    assert!(
        repo.resolve(IMAGE, GCP)
            .fails("DocumentMismatch")
            .contains("it is for v2.23.0, not for v2.24.0")
    );
}

#[test]
fn a_wrong_request_is_refused_with_what_to_do() {
    let repo = Repo::with(&[IMAGE]);
    for (image, flags, reason, advice) in [
        ("v2.24", GCP, "InvalidImageName", "write v2.24.0"),
        (
            IMAGE,
            "--csp aws --attestation-variant aws-sev-snp",
            "TargetUnknown",
            "--region",
        ),
        (
            IMAGE,
            &AWS.replace("west", "north"),
            "TargetNotListed",
            "it has eu-west-1",
        ),
        ("v2.25.0", GCP, "ImageNotFound", "lacks a lookup table"),
        (
            IMAGE,
            &format!("{GCP} --signing-intent gold"),
            "UnknownIntent",
            "it has release, unsigned",
        ),
    ] {
        let message = repo.resolve(image, flags).fails(reason);
        assert!(message.contains(advice), "{message}");
    }
}

#[test]
fn a_folder_that_does_not_exist_is_no_repository() {
    let repo = Repo::default();
    repo.run_at(&repo.path("nowhere"), "resolve v2.24.0")
        .words(GCP)
        .fails("RepositoryNotFound");
}

#[test]
fn an_unknown_cloud_is_wrong_usage() {
    assert_eq!(
        Repo::default().resolve(IMAGE, "--csp oracle").finish().code,
        Some(2)
    );
}

#[test]
fn a_name_cannot_drive_the_terminal() {
    let message = Repo::default()
        .resolve("\x1b[2Jv1", GCP)
        .fails("InvalidImageName");
    assert!(!message.contains('\x1b'));
}

#[test]
fn without_a_key_only_the_vendors_count() {
    let repo = Repo::with(&[IMAGE]);
    let preset = || nodeimage(["resolve", IMAGE, "--repository", &repo.root()]).words(GCP);
    preset().fails("SignatureInvalid");
    let trust = json!({"intent": "unsigned", "intentOverridden": true, "referenceSigned": false, "logged": false});
    assert_eq!(
        preset().words("--signing-intent unsigned").json()["trust"],
        trust
    );
}

#[test]
fn a_local_table_wins_however_it_was_saved() {
    let (repo, files) = (Repo::with(&[IMAGE]), Scratch::default());
    let own = document(
        IMAGE,
        [json!({"csp": " GCP", "attestationVariant": "GCP-SEV-ES", "Reference": "mine "})],
    );
    for (form, bytes) in saved_forms(&format!("{own:#}\n")) {
        assert_eq!(
            repo.resolve(IMAGE, GCP)
                .args(["--lookup-table", &files.write("t", bytes)])
                .json()["reference"],
            "mine",
            "{form}"
        );
    }
    repo.resolve(IMAGE, GCP)
        .args([
            "--lookup-table",
            &files.write("t", table("v2.23.0").to_string()),
        ])
        .fails("DocumentMismatch");
}

#[test]
fn keys_signatures_and_signed_documents_are_read_however_they_were_saved() {
    let (repo, path) = (Repo::with(&[IMAGE]), v2(IMAGE, "measurements.json"));
    for (index, (form, document)) in saved_forms(&format!("{:#}\n", measurements(IMAGE)))
        .into_iter()
        .enumerate()
    {
        let signature = format!(
            " {}\n",
            String::from_utf8(repo.key.sign(&document)).unwrap()
        );
        repo.write(&path, &document);
        repo.write(&format!("{path}.sig"), &saved_forms(&signature)[index].1);
        let key = repo.write("key", &saved_forms(&repo.key.pem())[index].1);
        let resolved = nodeimage([
            "resolve",
            IMAGE,
            "--repository",
            &repo.root(),
            "--key",
            &key,
        ])
        .words(GCP)
        .json();
        assert_eq!(
            resolved["measurementsDigest"],
            format!("sha256:{}", sha256(&document)),
            "{form}"
        );
    }
}

#[test]
fn diff_names_the_registers_and_judges_the_step() {
    let repo = Repo::with(&["v2.22.0", "v2.23.0", IMAGE]);
    let diff = repo.run("diff v2.23.0 v2.24.0").words(GCP).json();
    let indexes: Vec<_> = diff["registers"]
        .as_array()
        .unwrap()
        .iter()
        .map(|change| change["index"].as_u64().unwrap())
        .collect();
    assert_eq!(
        (indexes, &diff["step"], &diff["validUpgrade"]),
        (vec![4, 9, 11], &json!("Minor"), &json!(true))
    );
    assert_eq!(
        diff["registers"][0]["to"],
        registers(IMAGE, "gcp-sev-es")["4"]
    );
    let text = repo.run("diff v2.22.0 v2.24.0").words(GCP).ok();
    assert!(
        text.contains(&reference(IMAGE, "gcp"))
            && text.ends_with("Not a valid upgrade: it skips a minor version.\n"),
        "{text}"
    );
}
