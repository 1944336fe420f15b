//! Other projects' real data, read in place from `NODEIMAGE_CORPUS`.

use std::fs;

use nodeimage_testkit::repository::{GCP, document, v2};
use nodeimage_testkit::{Reply, Repo, Run, Scratch, Server, corpus, nodeimage, text};
use serde_json::{Value, json};

fn read(path: &str) -> Vec<u8> {
    fs::read(corpus(path)).unwrap()
}

fn names(folder: &str) -> Vec<String> {
    fs::read_dir(corpus(folder))
        .unwrap()
        .map(|entry| text(entry.unwrap().file_name()))
        .collect()
}

/// Serves a signed corpus file as an image's measurements, and resolves that image under a corpus
/// key.
fn resolve_as(repo: &Repo, file: &str, image: &str, key: &str, target: &str) -> Run {
    repo.add(image);
    for suffix in ["", ".sig"] {
        repo.write(
            &v2(image, &format!("measurements.json{suffix}")),
            read(&format!("constellation/signed/{file}{suffix}")),
        );
    }
    let key = text(corpus(&format!("constellation/keys/{key}.pub")));
    nodeimage([
        "resolve",
        image,
        "--repository",
        &repo.root(),
        "--key",
        &key,
    ])
    .words(target)
}

#[test]
#[ignore = "needs NODEIMAGE_CORPUS"]
fn signed_measurements_resolve_and_everything_else_that_is_signed_is_refused() {
    let (repo, mut seen) = (Repo::default(), 0);
    for key in names("constellation/signed") {
        for name in names(&format!("constellation/signed/{key}"))
            .iter()
            .filter(|name| !name.contains(".sig"))
        {
            let file = format!("{key}/{name}");
            let content: Value =
                serde_json::from_slice(&read(&format!("constellation/signed/{file}")))
                    .unwrap_or_default();
            let named = content["image"]
                .as_str()
                .or(content["version"].as_str())
                .filter(|image| image.starts_with('v'));
            let target = if name.contains("azure") {
                "--csp azure --attestation-variant azure-sev-snp"
            } else {
                GCP
            };
            let run = resolve_as(&repo, &file, named.unwrap_or("v1.0.0"), &key, target);
            match name.as_str() {
                "v1-test.json" | "v1-test.yaml" => drop(run.fails("DocumentMismatch")),
                "v2-unknown-dummy.json" => drop(run.fails("TargetNotListed")),
                _ if named.is_some() => {
                    assert_eq!(
                        run.json()["measurements"]["0"],
                        json!({"expected": "0".repeat(64), "warnOnly": false})
                    );
                }
                _ => drop(run.fails("MalformedDocument")),
            }
            seen += 1;
        }
    }
    assert_eq!(seen, 20);
}

#[test]
#[ignore = "needs NODEIMAGE_CORPUS"]
fn a_real_signature_is_refused_once_anything_about_it_is_wrong() {
    let (repo, file, image) = (Repo::default(), "test-a/v2-gcp-v999.json", "v999.999.999");
    resolve_as(&repo, file, image, "test-b", GCP).fails("SignatureInvalid");
    resolve_as(&repo, "test-a/v1-gcp-v1.0.0.json", "v1.0.1", "test-a", GCP)
        .fails("DocumentMismatch");

    let (run, path) = (
        resolve_as(&repo, file, image, "test-a", GCP),
        v2(image, "measurements.json"),
    );
    repo.write(
        &path,
        String::from_utf8(repo.read(&path))
            .unwrap()
            .replacen("1111", "1110", 1),
    );
    run.fails("SignatureInvalid");

    let run = resolve_as(&repo, file, image, "test-a", GCP);
    repo.write(
        &format!("{path}.sig"),
        read("constellation/debug-stream.measurements.json.sig"),
    );
    assert!(run.fails("SignatureInvalid").contains("debug image"));
}

#[test]
#[ignore = "needs NODEIMAGE_CORPUS"]
fn the_preset_holds_the_vendors_keys() {
    let verify = |key: &str| {
        nodeimage([
            "verify",
            &text(corpus(&format!(
                "constellation/signed/{key}/azure-snp-version.json"
            ))),
        ])
    };
    assert_eq!(verify("release").json()["intent"], "release");
    assert!(
        verify("dev")
            .fails("IntentNotMet")
            .contains("meets the intent dev")
    );
    assert_eq!(
        verify("dev").words("--signing-intent dev").json()["intent"],
        "dev"
    );
}

#[test]
#[ignore = "needs NODEIMAGE_CORPUS"]
fn real_marketplace_references_are_derived() {
    let references = String::from_utf8(read("constellation/references.tsv")).unwrap();
    let rows: Vec<Vec<_>> = references
        .lines()
        .map(|line| line.split('\t').collect())
        .collect();
    let marketplace: Vec<_> = rows.iter().filter(|row| row[4] == "true").collect();
    assert_eq!(marketplace.len(), 3);
    for row in marketplace {
        let (repo, plain) = (
            Repo::with(&[row[1]]),
            rows.iter()
                .find(|plain| plain[..4] == row[..4] && plain[4] == "false")
                .unwrap(),
        );
        let entry = json!({"csp": row[0], "attestationVariant": row[2], "region": row[3], "reference": plain[5]});
        repo.write(
            &v2(row[1], "info.json"),
            document(row[1], [entry]).to_string(),
        );
        let target = format!(
            "--csp {} --attestation-variant {} --region eu-west-1",
            row[0], row[2]
        );
        assert_eq!(repo.resolve(row[1], &target).json()["reference"], plain[5]);
        assert_eq!(
            repo.resolve(row[1], &target).words("--marketplace").json()["reference"],
            row[5]
        );
    }
}

const ISSUER: &str = "https://token.actions.githubusercontent.com";
const SUBJECT: &str = "https://github.com/sigstore-conformance/extremely-dangerous-public-oidc-beacon/.github/workflows/extremely-dangerous-oidc-beacon.yml@refs/heads/main";

#[test]
#[ignore = "needs NODEIMAGE_CORPUS"]
fn every_sigstore_case_has_its_expected_result() {
    let cases: Vec<_> = names("sigstore/bundles")
        .into_iter()
        .filter(|name| name != "a.txt")
        .collect();
    assert!(cases.len() >= 12);
    for case in cases {
        let own = |file: &str| {
            Some(corpus(&format!("sigstore/bundles/{case}/{file}")))
                .filter(|path| path.exists())
                .map(text)
        };
        let line = |file, default: &str| {
            own(file).map_or(default.into(), |path| {
                fs::read_to_string(path).unwrap().trim().to_owned()
            })
        };
        let run = nodeimage([
            "verify",
            &own("artifact").or_else(|| own("../a.txt")).unwrap(),
            "--bundle",
            &own("bundle.sigstore.json").unwrap(),
        ]);
        let run = run.args([
            "--trusted-root",
            &own("trusted_root.json")
                .or_else(|| own("../../trusted_root.json"))
                .unwrap(),
        ]);
        let run = match own("key.pub") {
            Some(key) => run.args(["--key", &key]),
            None => run.args([
                "--certificate-identity",
                &line("identity", SUBJECT),
                "--certificate-oidc-issuer",
                &line("issuer", ISSUER),
            ]),
        };
        if case == "managed-key-wrong-key_fail" {
            // Its key file is damaged, so it is refused before any signature is looked at.
            run.fails("InvalidRepository");
        } else if case.ends_with("_fail") {
            run.fails("SignatureInvalid");
        } else {
            assert_eq!(run.json()["logged"], true, "{case}");
        }
    }
}

#[test]
#[ignore = "needs NODEIMAGE_CORPUS"]
fn a_keyless_signer_matches_exactly_or_by_a_whole_pattern_under_the_built_in_root() {
    let (artifact, bundle) = (
        text(corpus("sigstore/bundles/a.txt")),
        "sigstore/bundles/happy-path-v0.1/bundle.sigstore.json",
    );
    let own: Value = serde_json::from_slice(&read(bundle)).unwrap();
    let (material, files) = (&own["verificationMaterial"], Scratch::default());
    let (entry, decode) = (&material["tlogEntries"][0], |value: &Value| {
        base64::Engine::decode(&base64::prelude::BASE64_STANDARD, value.as_str().unwrap()).unwrap()
    });
    let number = |name: &str| entry[name].as_str().unwrap().parse::<i64>().unwrap();
    let certificate = nodeimage_testkit::keys::pem(
        "CERTIFICATE",
        &decode(&material["x509CertificateChain"]["certificates"][0]["rawBytes"]),
    );
    let payload = json!({"body": entry["canonicalizedBody"], "integratedTime": number("integratedTime"), "logIndex": number("logIndex"), "logID": hex::encode(decode(&entry["logId"]["keyId"]))});
    let legacy = json!({"base64Signature": own["messageSignature"]["signature"], "cert": nodeimage_testkit::base64(certificate),
        "rekorBundle": {"SignedEntryTimestamp": entry["inclusionPromise"]["signedEntryTimestamp"], "Payload": payload}});

    for bundle in [
        text(corpus(bundle)),
        files.write("legacy.json", legacy.to_string()),
    ] {
        let verify = |issuer, pattern| {
            nodeimage([
                "verify",
                &artifact,
                "--bundle",
                &bundle,
                "--certificate-oidc-issuer",
                issuer,
                "--certificate-identity-regexp",
                pattern,
            ])
        };
        assert_eq!(
            verify(ISSUER, "https://github.com/sigstore-conformance/.*").json()["signer"],
            format!("{SUBJECT} ({ISSUER})")
        );
        verify(ISSUER, "sigstore-conformance").fails("SignatureInvalid");
        verify("https://issuer.test", ".*").fails("SignatureInvalid");
    }
}

#[test]
#[ignore = "needs NODEIMAGE_CORPUS"]
fn a_production_rekor_entry_proves_a_detached_signature() {
    let reply: Value =
        serde_json::from_slice(&read("sigstore/rekor-rest/entry.rest.json")).unwrap();
    let server = crate::log::rekor(reply.as_object().unwrap().values().cloned().collect());
    let [artifact, key] =
        ["a.txt", "key.pub"].map(|file| text(corpus(&format!("sigstore/rekor-rest/{file}"))));
    assert_eq!(
        nodeimage([
            "verify",
            &artifact,
            "--key",
            &key,
            "--require-log",
            "--rekor-url",
            &server.url
        ])
        .json()["logged"],
        true
    );
}

#[test]
#[ignore = "needs NODEIMAGE_CORPUS"]
fn real_indexes_give_the_disks_that_ironic_picks() {
    let server = Server::answering(|request| {
        let file = match request.path.rsplit('/').next().unwrap() {
            "5.3" => "machine-os-5.3/index.json".into(),
            "cirros" => "oras-single-manifest-cirros.json".into(),
            digest if request.path.contains("/manifests/sha256:") => {
                format!("machine-os-5.3/manifests/{}.json", digest.replace(':', "-"))
            }
            _ => return Reply::status(404),
        };
        Reply::ok(read(&format!("oci/{file}")))
    });
    let resolve = |tag: &str| {
        nodeimage([
            "resolve",
            &format!("oci://127.0.0.1:{}/os:{tag}", server.port),
            "--signing-intent",
            "unsigned",
        ])
        .words(GCP)
    };
    for case in serde_json::from_slice::<Vec<Value>>(&read("oci/selection-cases.json")).unwrap() {
        // Ironic takes the first architecture where it is given none; here that must be said.
        let run = resolve("5.3").args([
            "--architecture",
            case["cpu_arch"].as_str().unwrap_or("x86_64"),
        ]);
        let (disk, expect) = (
            run.words(if case["image_download_source"] == "local" {
                ""
            } else {
                "--disk-format raw"
            })
            .json()["disk"]
                .take(),
            &case["expect"],
        );
        let url = format!(
            "oci://127.0.0.1:{}/os@{}",
            server.port,
            expect["manifest"].as_str().unwrap()
        );
        assert_eq!(
            disk,
            json!({"url": url, "digest": expect["blob"], "size": expect["size"], "format": expect["disk_format"], "compression": expect["compression"]})
        );
    }
    assert_eq!(resolve("cirros").json()["disk"]["size"], 21_692_416);
}

#[test]
#[ignore = "needs NODEIMAGE_CORPUS"]
fn real_image_properties_pass_lint_and_lapse_on_time() {
    for file in names("scs") {
        assert_eq!(
            nodeimage(["lint", &text(corpus(&format!("scs/{file}")))]).json()["errors"],
            0,
            "{file}"
        );
    }
    let debian = |at| {
        nodeimage([
            "lint",
            &text(corpus("scs/image-show-debian-10.json")),
            "--at",
            at,
        ])
        .ok()
    };
    assert!(
        !debian("2024-08-06").contains("ReplacementOverdue")
            && debian("2024-08-07").contains("ReplacementOverdue")
    );
}
