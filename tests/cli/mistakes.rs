//! What `publish` refuses or warns of before a mistake is published for good.

use nodeimage_testkit::registry::qcow2;
use nodeimage_testkit::repository::{PLATFORMS, QEMU, measurements, table};
use nodeimage_testkit::{Repo, Run, Scratch, nodeimage, sha256};
use serde_json::{Value, json};

use crate::publish::{bare, publish, published, raw_image, region};

const IMAGE: &str = "v2.24.0";
const FOLDER: &str = "constellation/v1/ref/-/stream/stable/v2.24.0/image";

/// Publishes the image with this reference for the first variant of a cloud.
fn publish_with(repo: &Repo, files: &Scratch, csp: &str, reference: &str) -> Run {
    let index = PLATFORMS.iter().position(|platform| platform.0 == csp);
    let mut table = table(IMAGE);
    table["list"][index.unwrap()]["reference"] = json!(reference);
    bare(repo, IMAGE)
        .args(["--lookup-table", &files.write("table", table.to_string())])
        .args([
            "--measurements",
            &files.write("measured", measurements(IMAGE).to_string()),
        ])
        .args(["--signing-key", &repo.key.private()])
}

#[test]
fn a_reference_that_its_cloud_cannot_launch_is_refused() {
    for (csp, reference) in [
        ("aws", "ami-xyz"),
        ("aws", "projects/p/global/images/i"),
        (
            "aws",
            "https://www.googleapis.com/compute/v1/projects/p/global/images/i",
        ),
        ("azure", "ami-0123456789abcdef0"),
        ("gcp", "/communityGalleries/g/images/i/versions/1.0.0"),
        (
            "gcp",
            "https://www.googleapis.com/compute/v1/projects/p/images/i",
        ),
        ("qemu", "oci://no-repository"),
    ] {
        let repo = Repo::default();
        let message =
            publish_with(&repo, &Scratch::default(), csp, reference).fails("ReferenceMismatch");
        assert!(message.contains(reference), "{message}");
        assert!(repo.snapshot("").is_empty());
    }
}

#[test]
fn the_url_of_a_disk_and_free_text_where_a_cloud_has_no_form_are_published_in_silence() {
    for (csp, reference) in [
        ("aws", "https://images.test/image.raw"),
        ("gcp", "oci://registry.test/os:1"),
        ("openstack", "any name"),
        ("qemu", "/var/lib/image.raw"),
    ] {
        let run = publish_with(&Repo::default(), &Scratch::default(), csp, reference).succeeds();
        assert_eq!(run.stderr, "");
    }
}

#[test]
fn a_reference_that_no_upgrade_can_use_is_published_with_a_warning() {
    let repo = Repo::default();
    let reference = "/sharedGalleries/g/images/i/versions/1.0.0";
    let published = publish_with(&repo, &Scratch::default(), "azure", reference).succeeds();
    let linted = nodeimage(["lint", &repo.root(), "--key", &repo.key.public()]).ok();
    for report in [published.stderr, linted] {
        assert!(report.contains("never finish an upgrade"), "{report}");
    }
}

#[test]
fn a_disk_that_comes_through_a_pipe_is_published_with_its_bytes() {
    for pipe in ["/dev/stdin", "-"] {
        let repo = Repo::default();
        publish(&repo, &Scratch::default(), IMAGE)
            .args(["--raw-image", &format!("qemu={pipe}")])
            .input("piped disk")
            .ok();
        assert_eq!(
            repo.read(&format!("{FOLDER}/csp/qemu/image.raw")),
            b"piped disk"
        );
        assert_eq!(
            repo.resolve(IMAGE, QEMU).json()["disk"]["digest"],
            format!("sha256:{}", sha256("piped disk"))
        );
    }
}

#[test]
fn a_pipe_that_is_named_twice_publishes_nothing() {
    let repo = Repo::default();
    let message = publish(&repo, &Scratch::default(), IMAGE)
        .words("--sbom spdx=/dev/stdin --sbom syft=/dev/stdin")
        .input("{}")
        .fails("FileError");
    assert!(message.contains("it is empty"), "{message}");
    assert!(repo.snapshot("").is_empty());
}

#[test]
fn signed_measurements_may_come_through_a_pipe() {
    let (repo, files) = (Repo::default(), Scratch::default());
    let document = measurements(IMAGE).to_string();
    bare(&repo, IMAGE)
        .args([
            "--lookup-table",
            &files.write("table", table(IMAGE).to_string()),
        ])
        .args([
            "--signature",
            &files.write("sig", repo.key.sign(document.as_bytes())),
        ])
        .words("--measurements /dev/stdin")
        .input(document)
        .ok();
    repo.resolve(IMAGE, QEMU).ok();
}

#[test]
fn a_raw_image_that_pull_would_refuse_is_not_published() {
    for (content, reason, cause) in [
        (b"KDMV\x01".to_vec(), "DocumentMismatch", "VMDK"),
        (qcow2(""), "DocumentMismatch", "raw was promised"),
        (
            b"\x1f\x8b\x08 cut short".to_vec(),
            "MalformedDocument",
            "cannot be unpacked",
        ),
        (Vec::new(), "MalformedDocument", "empty"),
    ] {
        let (repo, files) = (Repo::default(), Scratch::default());
        let message = publish(&repo, &files, IMAGE)
            .args([
                "--raw-image",
                &format!("qemu={}", files.write("disk", content)),
            ])
            .fails(reason);
        assert!(message.contains(cause), "{message}");
        assert!(repo.snapshot("").is_empty());
    }
}

#[test]
fn two_files_cannot_take_one_place() {
    let (repo, files) = published();
    let before = repo.snapshot("");
    bare(&repo, IMAGE)
        .args(["--sbom", &format!("spdx={}", files.write("first", "{}"))])
        .args(["--sbom", &format!("SPDX={}", files.write("second", "[]"))])
        .fails("InvalidSpec");
    assert_eq!(repo.snapshot(""), before);
}

#[test]
fn an_sbom_that_readers_would_not_take_is_not_published() {
    let (repo, files) = published();
    let sbom = files.write("sbom", "{}");
    let file = std::fs::File::options().write(true).open(&sbom).unwrap();
    file.set_len((256 << 20) + 1).unwrap();
    bare(&repo, IMAGE)
        .args(["--sbom", &format!("spdx={sbom}")])
        .fails("LimitExceeded");
}

/// Holds that a dry run changes nothing, and names exactly the files that the real one then
/// changes.
#[track_caller]
fn assert_rehearses(repo: &Repo, run: impl Fn() -> Run) {
    let before = repo.snapshot("");
    let rehearsed = run().words("--dry-run").succeeds();
    assert_eq!(repo.snapshot(""), before);
    assert_eq!(run().ok(), rehearsed.stdout);

    let mut changed = repo.snapshot("constellation");
    changed.retain(|path, content| before.get(path) != Some(content));
    let lines = rehearsed.stderr.lines();
    let mut announced: Vec<_> = lines
        .filter_map(|line| line.strip_prefix("would write "))
        .collect();
    announced.sort_unstable();
    assert_eq!(announced, changed.keys().collect::<Vec<_>>());
    assert!(!announced.is_empty());
}

#[test]
fn a_dry_run_says_what_the_real_one_writes() {
    let (repo, files) = (Repo::default(), Scratch::default());
    assert_rehearses(&repo, || {
        publish(&repo, &files, IMAGE).args(raw_image(&files, "qemu", "disk"))
    });
    assert_rehearses(&repo, || publish(&repo, &files, "v2.24.1"));
    assert_rehearses(&repo, || {
        bare(&repo, IMAGE).args(region(&files, "us-east-2", "ami-2"))
    });
}

#[test]
fn a_dry_run_refuses_what_the_real_one_does() {
    let (repo, files) = published();
    for (place, ami, reason) in [
        ("eu-west-1", "ami-2", "AlreadyPublished"),
        ("us-east-2", "ami-xyz", "ReferenceMismatch"),
    ] {
        let run = || bare(&repo, IMAGE).args(region(&files, place, ami));
        assert_eq!(run().words("--dry-run").fails(reason), run().fails(reason));
    }
}

#[test]
fn nothing_in_the_measurements_is_dropped_or_changed_in_silence() {
    let repo = Repo::default();
    let files = Scratch::default();
    let publish_edited = |edit: fn(&mut Value)| {
        let mut measured = measurements(IMAGE);
        edit(&mut measured["list"][1]);
        bare(&repo, IMAGE)
            .args([
                "--lookup-table",
                &files.write("table", table(IMAGE).to_string()),
            ])
            .args([
                "--measurements",
                &files.write("measured", measured.to_string()),
            ])
            .args(["--signing-key", &repo.key.private()])
    };
    let refusal = |edit| publish_edited(edit).fails("MalformedDocument");

    assert!(
        refusal(|entry| entry["attestationVariant"] = json!("aws-nitrotpm"))
            .contains("list[1]: \"aws-nitrotpm\" is no attestation variant")
    );
    assert!(refusal(|entry| entry["csp"] = json!("awz")).contains("is no cloud"));
    assert!(
        refusal(|entry| entry["measurements"]["4"]["warn_only"] = json!(true))
            .contains("register 4 has the unknown field \"warn_only\"")
    );
    assert!(
        refusal(|entry| entry["measurements"]["41"] = entry["measurements"]["4"].clone())
            .contains("the register 41")
    );

    let published = publish_edited(|entry| entry["disk_digest"] = json!("x")).succeeds();
    assert!(
        published.stderr.contains("\"disk_digest\" is left out"),
        "{published}"
    );
}

#[test]
fn a_reference_that_an_old_table_has_under_an_unknown_key_is_warned_of() {
    let repo = Repo::default();
    let files = Scratch::default();
    let table = json!({"aws": {"eu-west-1": "ami-0123456789abcdef0"}, "gcp": {"sev-snp": "projects/p/global/images/i"}, "gpc": "i"});
    let published = bare(&repo, IMAGE)
        .args(["--lookup-table", &files.write("table", table.to_string())])
        .args([
            "--measurements",
            &files.write("measured", measurements(IMAGE).to_string()),
        ])
        .args(["--signing-key", &repo.key.private()])
        .succeeds();
    assert_eq!(
        published.stderr.matches("is left out").count(),
        2,
        "{published}"
    );
    assert!(published.stderr.contains("\"sev-snp\" under \"gcp\""));
}
