//! What `publish` writes, read as Constellation's own fetchers read it.

use nodeimage_testkit::constellation::apply::read;
use nodeimage_testkit::repository::{
    GCP, PLATFORMS, measurements, reference, registers, table, v2,
};
use nodeimage_testkit::{Key, Repo, Run, Scratch, base64, nodeimage, saved_forms};
use serde_json::{Value, json};

use crate::publish::{bare, publish};
use crate::signatures::{P384, P521, generate, openssl};

const IMAGE: &str = "v2.24.0";

fn fetch_reference(repo: &Repo, csp: &str, variant: &str) -> Result<Value, String> {
    read(&[
        "reference",
        &repo.path(&v2(IMAGE, "info.json")),
        csp,
        variant,
        "eu-west-1",
    ])
}

fn fetch_measurements(repo: &Repo, key: &str, csp: &str, variant: &str) -> Result<Value, String> {
    read(&[
        "measurements",
        &repo.path(&v2(IMAGE, "measurements.json")),
        key,
        IMAGE,
        csp,
        variant,
    ])
}

/// A document as a careless script might write it.
fn misspelled(mut document: Value) -> Value {
    document["version"] = json!("2.24.0");
    document["stream"] = json!("Stable");
    for entry in document["list"].as_array_mut().unwrap() {
        let fields = entry.as_object_mut().unwrap();
        for (key, value) in std::mem::take(fields) {
            let value = match (key.as_str(), value.as_str()) {
                ("csp", Some("openstack" | "OPENSTACK")) => json!("STACKIT"),
                ("reference", Some(text)) => json!(format!(" {text} ")),
                (_, Some(text)) => json!(format!(" {}", text.to_uppercase())),
                (_, None) => value,
            };
            fields.insert(format!("{} ", key.to_uppercase()), value);
        }
    }
    document
}

fn lint(repo: &Repo, key: &str) -> String {
    nodeimage(["lint", &repo.root(), "--key", key]).ok()
}

#[test]
fn however_the_inputs_are_spelled_and_saved_the_fetchers_find_every_entry() {
    let [tables, measured] = [table(IMAGE), measurements(IMAGE)]
        .map(|file| saved_forms(&format!("{:#}", misspelled(file))));
    for ((form, table), (_, measured)) in tables.into_iter().zip(measured) {
        let (repo, files) = (Repo::default(), Scratch::default());
        let inputs = [
            "--lookup-table",
            &files.write("table", table),
            "--measurements",
            &files.write("measured", measured),
        ];
        let run = bare(&repo, IMAGE)
            .args(inputs)
            .args(["--signing-key", &repo.key.private()])
            .succeeds();
        assert_eq!(run.stderr, "", "{form}");
        for (csp, variant, _) in PLATFORMS {
            assert_eq!(
                fetch_reference(&repo, csp, variant),
                Ok(json!(reference(IMAGE, csp))),
                "{form}"
            );
            assert_eq!(
                fetch_measurements(&repo, &repo.key.public(), csp, variant),
                Ok(registers(IMAGE, variant))
            );
        }
    }
}

#[test]
fn a_new_reference_is_spelled_as_nodes_report_it_and_a_published_one_stays() {
    let url = "https://www.googleapis.com/compute/v1/projects/p/global/images/i";
    let mut given = table(IMAGE);
    given["list"][6]["reference"] = json!(url);
    let (new, old, files) = (Repo::default(), Repo::with(&[IMAGE]), Scratch::default());
    new.write(
        &v2(IMAGE, "measurements.json"),
        measurements(IMAGE).to_string(),
    );
    old.write(&v2(IMAGE, "info.json"), given.to_string());
    for (repo, published) in [(&new, "projects/p/global/images/i"), (&old, url)] {
        for _ in 0..2 {
            bare(repo, IMAGE)
                .args(["--lookup-table", &files.write("table", given.to_string())])
                .ok();
            assert_eq!(
                fetch_reference(repo, "gcp", "gcp-sev-es"),
                Ok(json!(published))
            );
        }
    }
}

#[test]
fn a_table_that_they_cannot_read_is_reported_and_mended_by_publishing_again() {
    let (repo, table_key) = (Repo::with(&[IMAGE]), Key::default());
    let path = v2(IMAGE, "info.json");
    let mut shouting = table(IMAGE);
    shouting["list"][0]["attestationVariant"] = json!("AWS-SEV-SNP");
    for (published, cause) in [
        (shouting.to_string(), "list[0].attestationVariant"),
        (format!("\u{feff}{}", table(IMAGE)), "byte-order"),
    ] {
        repo.write(&path, &published);
        fetch_reference(&repo, "aws", "aws-sev-snp").unwrap_err();
        assert!(lint(&repo, &repo.key.public()).contains(cause));
        assert_eq!(bare(&repo, IMAGE).succeeds().stderr, "");
        fetch_reference(&repo, "aws", "aws-sev-snp").unwrap();
    }

    repo.write_signed(&path, shouting.to_string(), &table_key);
    assert!(
        bare(&repo, IMAGE)
            .succeeds()
            .stderr
            .contains("Constellation cannot read the lookup table")
    );
    assert_eq!(repo.read(&path), shouting.to_string().as_bytes());
    bare(&repo, IMAGE)
        .args(["--table-signing-key", &table_key.private()])
        .ok();
    fetch_reference(&repo, "aws", "aws-sev-snp").unwrap();
    repo.resolve(IMAGE, GCP)
        .args(["--lookup-table-key", &table_key.public()])
        .ok();
}

#[test]
fn an_entry_that_would_spoil_the_table_for_them_is_refused() {
    let (repo, files) = (Repo::with(&[IMAGE]), Scratch::default());
    let before = repo.snapshot("constellation");
    let mut given = table(IMAGE);
    given["list"][9] =
        json!({"csp": "newcloud", "attestationVariant": "new", "reference": {"id": 1}});
    let run = bare(&repo, IMAGE).args(["--lookup-table", &files.write("table", given.to_string())]);
    assert!(
        run.fails("MalformedDocument")
            .contains("list[10].reference is not text")
    );
    assert_eq!(repo.snapshot("constellation"), before);
}

#[test]
fn a_key_is_warned_of_exactly_if_they_cannot_verify_its_signature() {
    for (kind, verifiable) in [
        ("EC -pkeyopt ec_paramgen_curve:P-256", true),
        ("RSA", true),
        ("ED25519", true),
        (P384, false),
        (P521, false),
    ] {
        let (repo, files) = (Repo::default(), Scratch::default());
        let private = generate(&files, kind);
        let public = files.write(
            "key.pub",
            openssl().args(["pkey", "-pubout", "-in", &private]).ok(),
        );
        publish(&repo, &files, IMAGE).ok();
        let warnings = bare(&repo, IMAGE)
            .args([
                "--resign",
                "--signing-key",
                &private,
                "--key",
                &repo.key.public(),
            ])
            .succeeds()
            .stderr;
        assert_eq!(
            fetch_measurements(&repo, &public, "gcp", "gcp-sev-es").is_ok(),
            verifiable,
            "{kind}"
        );
        for report in [warnings, lint(&repo, &public)] {
            assert_eq!(
                report.contains("Constellation cannot verify"),
                !verifiable,
                "{kind}: {report}"
            );
        }
    }
}

fn publish_signed(
    repo: &Repo,
    files: &Scratch,
    document: &[u8],
    signature: &[u8],
    key: &str,
) -> Run {
    let table = files.write("table", table(IMAGE).to_string());
    let signed = [
        "--measurements",
        &files.write("signed", document),
        "--signature",
        &files.write("signature", signature),
    ];
    bare(repo, IMAGE)
        .args(["--lookup-table", &table, "--key", key])
        .args(signed)
}

#[test]
fn a_detached_signature_from_elsewhere_is_published_as_plain_base64() {
    let files = Scratch::default();
    let document = measurements(IMAGE).to_string();
    let private = generate(&files, P384);
    let public = files.write(
        "key.pub",
        openssl().args(["pkey", "-pubout", "-in", &private]).ok(),
    );
    openssl()
        .args([
            "dgst",
            "-sha256",
            "-sign",
            &private,
            "-out",
            &files.path("raw"),
            &files.write("document", &document),
        ])
        .ok();
    let mut forms = saved_forms(&format!(" {}\n", base64(files.read("raw"))));
    forms.push(("raw", files.read("raw")));
    for (form, signature) in forms {
        let repo = Repo::default();
        for _ in 0..2 {
            assert_eq!(
                publish_signed(&repo, &files, document.as_bytes(), &signature, &public)
                    .succeeds()
                    .stderr,
                ""
            );
        }
        assert!(
            fetch_measurements(&repo, &public, "gcp", "gcp-sev-es").is_ok(),
            "{form}"
        );
    }
}

#[test]
fn signed_bytes_that_they_cannot_use_are_published_with_a_warning() {
    let (key, files) = (Key::of_cosign(), Scratch::default());
    let clean = measurements(IMAGE).to_string();
    for (document, form, cause) in [
        (
            format!("\u{feff}{clean}"),
            "--new-bundle-format=false --output-signature",
            "byte-order mark",
        ),
        (
            clean.replace("gcp-sev-es", "GCP-SEV-ES"),
            "--new-bundle-format=false --output-signature",
            "attestationVariant",
        ),
        (
            clean.replace("true", "\"true\""),
            "--new-bundle-format=false --output-signature",
            "warnOnly",
        ),
        (clean.clone(), "--bundle", "no Sigstore bundle"),
    ] {
        let repo = Repo::default();
        let signature = key.cosign_sign(document.as_bytes(), form);
        let run = publish_signed(
            &repo,
            &files,
            document.as_bytes(),
            &signature,
            &key.public(),
        )
        .succeeds();
        assert!(
            run.stderr.contains("warning: Constellation cannot") && run.stderr.contains(cause),
            "{run}"
        );
        fetch_measurements(&repo, &key.public(), "gcp", "gcp-sev-es").unwrap_err();
    }
}
