//! Every form of signature that real cosign writes, signed tables, and the promise that only signed
//! values resolve.

use nodeimage_operator::api::{NodeImageRepositorySpec, NodeImageSpec};
use nodeimage_operator::resolve::{Objects, Repository, resolve};
use nodeimage_testkit::keys::{PASSWORD, cosign};
use nodeimage_testkit::repository::{GCP, PLATFORMS, measurements, registers, table, v2};
use nodeimage_testkit::{Key, Repo, Run, Scratch, base64, nodeimage, package};
use serde_json::{from_value, json};

const IMAGE: &str = "v2.24.0";

pub fn openssl() -> Run {
    package("openssl", "openssl")
}

/// A private key in PEM, of a kind as `openssl genpkey` names it.
pub fn generate(files: &Scratch, kind: &str) -> String {
    files.write(
        "key.pem",
        openssl().words("genpkey -algorithm").words(kind).ok(),
    )
}

pub const P384: &str = "EC -pkeyopt ec_paramgen_curve:P-384";
pub const P521: &str = "EC -pkeyopt ec_paramgen_curve:P-521";

#[test]
fn every_key_type_verifies_in_every_form_that_cosign_writes() {
    let (files, document, path) = (
        Scratch::default(),
        measurements(IMAGE).to_string(),
        v2(IMAGE, "measurements.json"),
    );
    for kind in [
        "EC -pkeyopt ec_paramgen_curve:P-256",
        P384,
        P521,
        "RSA",
        "ED25519",
    ] {
        let repo = Repo::signed_by(Key::imported(&generate(&files, kind)), &[IMAGE]);
        assert_eq!(
            repo.resolve(IMAGE, GCP).json()["trust"]["signer"],
            repo.key.fingerprint(),
            "{kind}"
        );
        repo.remove(&format!("{path}.sig"));
        for form in ["--bundle", "--new-bundle-format=false --bundle"] {
            let bundle = repo.key.cosign_sign(document.as_bytes(), form);
            for suffix in [".sig", ".sigstore.json"] {
                let file = repo.write(&format!("{path}{suffix}"), &bundle);
                assert_eq!(
                    repo.resolve(IMAGE, GCP).json()["trust"]["logged"],
                    false,
                    "{kind} {form}"
                );
                let verify = |signed: &str, key: &Key| {
                    nodeimage(["verify", signed, "--bundle", &file, "--key", &key.public()])
                };
                verify(&repo.path(&path), &repo.key).ok();
                verify(&repo.path(&v2(IMAGE, "info.json")), &repo.key).fails("SignatureInvalid");
                // A legacy bundle carries the signer's key, which must count for nothing.
                verify(&repo.path(&path), &Key::default()).fails("SignatureInvalid");
                repo.remove(&format!("{path}{suffix}"));
            }
        }

        // And the other way round: what publish signs with cosign's encrypted key, cosign accepts.
        let out = Scratch::default();
        let inputs = [
            "--measurements",
            &repo.path(&path),
            "--lookup-table",
            &repo.path(&v2(IMAGE, "info.json")),
        ];
        let publish = nodeimage([
            "publish",
            IMAGE,
            "--repository",
            &out.path(""),
            "--signing-key",
            &repo.key.private(),
        ]);
        publish.args(inputs).env("COSIGN_PASSWORD", PASSWORD).ok();
        let signed = [
            "--key",
            &repo.key.public(),
            "--signature",
            &out.path(&format!("{path}.sig")),
            &out.path(&path),
        ];
        let hash = [(P384, "sha384"), (P521, "sha512")]
            .iter()
            .find(|(own, _)| *own == kind)
            .map_or("sha256", |(_, hash)| hash);
        cosign()
            .words("verify-blob --insecure-ignore-tlog --signature-digest-algorithm")
            .args([hash])
            .args(signed)
            .ok();
    }
}

#[test]
fn large_curves_verify_with_the_hash_of_older_cosign_raw_or_in_base64() {
    let files = Scratch::default();
    let document = files.write("document", "text");
    for kind in [P384, P521] {
        let key = generate(&files, kind);
        let public = files.write(
            "key.pub",
            openssl().args(["pkey", "-pubout", "-in", &key]).ok(),
        );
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
        for signature in [
            files.path("raw"),
            files.write("text", base64(files.read("raw")) + "\r\n"),
        ] {
            nodeimage([
                "verify",
                &document,
                "--signature",
                &signature,
                "--key",
                &public,
            ])
            .ok();
        }
    }
}

#[test]
fn a_private_key_in_place_of_a_public_one_is_refused_and_not_echoed() {
    let repo = Repo::with(&[IMAGE]);
    let private = std::fs::read_to_string(repo.key.private()).unwrap();
    let spec = json!({"url": "https://127.0.0.1:1", "signingIntents": [{"name": "release", "keys": [{"pem": private}]}]});
    let manifest =
        nodeimage_testkit::cluster::object("NodeImageRepository", "default", spec).to_string();
    for run in [
        nodeimage([
            "verify",
            &repo.path(&v2(IMAGE, "measurements.json")),
            "--key",
            &repo.key.private(),
        ]),
        nodeimage([
            "resolve",
            IMAGE,
            "--repository",
            &repo.root(),
            &format!("--key={private}"),
        ]),
        nodeimage(["resolve", "-f", "-"]).input(manifest),
    ] {
        let message = run.fails("InvalidRepository");
        assert!(
            message.contains("it is a private key")
                && !message.contains(private.lines().nth(1).unwrap()),
            "{message}"
        );
    }
}

#[test]
fn table_keys_and_measurement_keys_cannot_stand_in_for_each_other() {
    let (repo, table_key, path) = (Repo::with(&[IMAGE]), Key::default(), v2(IMAGE, "info.json"));
    let strict = || {
        repo.resolve(IMAGE, GCP)
            .args(["--lookup-table-key", &table_key.public()])
    };
    strict().fails("SignatureMissing");
    repo.write_signed(&path, table(IMAGE).to_string(), &repo.key);
    strict().fails("SignatureInvalid");
    repo.write_signed(&path, table("v2.23.0").to_string(), &table_key);
    strict().fails("DocumentMismatch");
    repo.write_signed(&path, table(IMAGE).to_string(), &table_key);
    assert_eq!(strict().json()["trust"]["referenceSigned"], true);

    assert_eq!(
        strict().words("--marketplace").json()["trust"]["referenceSigned"],
        false
    );

    let local = repo.write("local.json", table(IMAGE).to_string());
    strict()
        .args(["--lookup-table", &local])
        .fails("SignatureMissing");
    repo.write_signed("local.json", table(IMAGE).to_string(), &table_key);
    strict().args(["--lookup-table", &local]).ok();

    repo.write_signed(
        &v2(IMAGE, "measurements.json"),
        measurements(IMAGE).to_string(),
        &table_key,
    );
    strict().fails("SignatureInvalid");
    strict()
        .args(["--key", &table_key.public()])
        .fails("InvalidRepository");
}

#[tokio::test]
async fn no_change_to_a_document_signature_or_request_yields_what_was_not_signed() {
    let images = [IMAGE, "v2.24.1", "stream/debug/v2.24.0"];
    let (repo, mut random) = (Repo::with(&images), fastrand::Rng::with_seed(5));
    let trust: NodeImageRepositorySpec = from_value(
        json!({"signingIntents": [{"name": "release", "keys": [{"pem": repo.key.pem()}]}]}),
    )
    .unwrap();
    let repository = Repository::in_directory(repo.root(), &trust, &Objects::default()).unwrap();
    let originals = repo.snapshot("");
    let (mut resolved, mut refused) = (0, 0);
    for _ in 0..600 {
        let (image, (csp, variant, _)) = (
            images[random.usize(..3)],
            PLATFORMS[random.usize(..PLATFORMS.len())],
        );
        let donor = images[random.usize(..3)];
        for file in ["measurements.json", "measurements.json.sig", "info.json"] {
            let mut bytes = originals[&v2(if random.bool() { image } else { donor }, file)].clone();
            let at = random.usize(..bytes.len());
            match random.u8(..16) {
                0 => bytes[at] ^= 1 << random.u8(..8),
                1 => bytes.truncate(at),
                2 => bytes.insert(at, b' '),
                3 => drop(bytes.remove(at)),
                _ => {}
            }
            repo.write(&v2(image, file), bytes);
        }
        let spec: NodeImageSpec = from_value(
            json!({"image": image, "target": {"csp": csp, "attestationVariant": variant, "region": "eu-west-1"}}),
        )
        .unwrap();
        let Ok(result) = resolve(&repository, &spec, &Objects::default()).await else {
            refused += 1;
            continue;
        };
        resolved += 1;
        assert_eq!(json!(result.measurements), registers(image, variant));
        assert!(result.image.ends_with(image) && result.debug == image.contains("debug"));
    }
    assert!(
        resolved > 50 && refused > 50,
        "{resolved} resolved, {refused} refused"
    );
}

#[test]
fn a_bundle_is_strict_json_and_hides_nothing() {
    let (key, files) = (Key::of_cosign(), Scratch::default());
    let good = String::from_utf8(key.cosign_sign(b"text", "--bundle")).unwrap();
    let verify = |bundle: &str| {
        nodeimage([
            "verify",
            &files.write("text", "text"),
            "--key",
            &key.public(),
            "--bundle",
            &files.write("b", bundle),
        ])
    };
    verify(&good).ok();
    for wrong in [
        format!("{good} # junk"),
        good.replacen("\"mediaType\"", "mediaType", 1),
        good.replacen("\"publicKey\"", "\"tlog_entries\": [{}], \"publicKey\"", 1),
        good.replacen("\"mediaType\"", "\"dsseEnvelope\": {}, \"mediaType\"", 1),
        good.replacen("\"digest\":\"", "\"digest\":\"!", 1),
    ] {
        verify(&wrong).fails("SignatureInvalid");
    }
    let latin = verify(&good);
    files.write("b", b"{\"mediaType\": \"\xe9\"}");
    assert!(
        latin
            .fails("SignatureInvalid")
            .contains("line 1 is not UTF-8")
    );
    assert_eq!(
        verify(&good)
            .words("--certificate-identity a --certificate-oidc-issuer b")
            .finish()
            .code,
        Some(2)
    );
}
