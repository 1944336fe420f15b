//! Publishing with a key that nodeimage never sees, as with a KMS. Real cosign is the signer.

use nodeimage_testkit::registry::Registry;
use nodeimage_testkit::repository::{AWS, GCP, QEMU, registers, table, v2};
use nodeimage_testkit::{Key, Repo, Scratch, nodeimage, sha256};
use serde_json::json;

use crate::publish::{bare, published, raw_image};
use crate::registries;

const IMAGE: &str = "v2.24.0";
const BUNDLE: &str = "--bundle";
const DETACHED: &str = "--new-bundle-format=false --output-signature";

/// What a build yields for one cloud.
fn measured(files: &Scratch, csp: &str, variant: &str) -> [String; 2] {
    let document = json!({"csp": csp, "attestationVariant": variant, "measurements": registers(IMAGE, variant)});
    [
        "--measurements".into(),
        files.write(csp, document.to_string()),
    ]
}

fn to_sign(files: &Scratch) -> [String; 2] {
    ["--to-sign".into(), files.path("merged.json")]
}

/// Signs what `--to-sign` wrote, and returns the flags that publish it.
fn signed(files: &Scratch, key: &Key, form: &str) -> [String; 6] {
    let signature = key.cosign_sign(&files.read("merged.json"), form);
    [
        "--measurements".into(),
        files.path("merged.json"),
        "--signature".into(),
        files.write("signature", signature),
        "--key".into(),
        key.public(),
    ]
}

#[test]
fn several_clouds_and_a_disk_are_published_under_one_signature() {
    for form in [BUNDLE, DETACHED] {
        let (repo, files) = (Repo::signed_by(Key::of_cosign(), &[]), Scratch::default());
        let mut listed = table(IMAGE);
        listed["list"] = json!([listed["list"][0], listed["list"][6], listed["list"][8]]);
        let publish = || {
            bare(&repo, IMAGE)
                .args(["--lookup-table", &files.write("table", listed.to_string())])
                .args(raw_image(&files, "qemu", "disk"))
        };

        publish()
            .args(measured(&files, "aws", "aws-sev-snp"))
            .args(measured(&files, "gcp", "gcp-sev-es"))
            .args(measured(&files, "qemu", "qemu-vtpm"))
            .args(to_sign(&files))
            .ok();
        assert!(repo.snapshot("").is_empty());
        publish().args(signed(&files, &repo.key, form)).ok();

        for target in [AWS, GCP, QEMU] {
            assert_eq!(
                repo.resolve(IMAGE, target).json()["trust"]["signer"],
                repo.key.fingerprint()
            );
        }
        assert_eq!(
            repo.resolve(IMAGE, QEMU).json()["disk"]["digest"],
            format!("sha256:{}", sha256("disk"))
        );
    }
}

#[test]
fn a_disk_in_a_registry_is_signed_the_same_way() {
    let registry = Registry::default();
    let (key, files) = (Key::of_cosign(), Scratch::default());
    let (_, digest) = registry.push("os:1", "os.raw", b"disk", "");
    let attach = || {
        nodeimage([
            "publish",
            IMAGE,
            "--attach",
            &format!("oci://{}/os:1", registry.host),
        ])
        .words(&registry.flags())
    };
    let resolve = || registries::resolve(&registry, "os:1").args(["--key", &key.public()]);

    attach()
        .args(measured(&files, "qemu", "qemu-vtpm"))
        .args(to_sign(&files))
        .ok();
    resolve().fails("SignatureMissing");
    attach().args(signed(&files, &key, BUNDLE)).ok();
    assert_eq!(resolve().json()["disk"]["digest"], digest);
}

#[test]
fn published_measurements_go_to_a_new_signer_only_once_the_old_key_has_verified_them() {
    let (repo, files) = published();
    let new = Key::of_cosign();
    let rotate = || bare(&repo, IMAGE).words("--resign");

    rotate().args(to_sign(&files)).fails("SignatureInvalid");
    assert!(!files.has("merged.json"));
    rotate()
        .args(to_sign(&files))
        .args(["--key", &repo.key.public()])
        .ok();
    assert_eq!(
        files.read("merged.json"),
        repo.read(&v2(IMAGE, "measurements.json"))
    );

    rotate().args(signed(&files, &new, BUNDLE)).ok();
    let resolved = repo
        .resolve(IMAGE, AWS)
        .args(["--key", &new.public()])
        .json();
    assert_eq!(resolved["trust"]["signer"], new.fingerprint());
}
