//! What `publish` refuses or warns of before a mistake is published for good.

use nodeimage_testkit::repository::{PLATFORMS, measurements, table};
use nodeimage_testkit::{Repo, Run, Scratch, nodeimage};
use serde_json::json;

use crate::publish::bare;

const IMAGE: &str = "v2.24.0";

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
        assert!(repo.snapshot("constellation").is_empty());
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
