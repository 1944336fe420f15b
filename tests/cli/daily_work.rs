//! What a check says of things that are allowed, and will not do what was meant.

use nodeimage_testkit::cluster::{object, repository_spec};
use nodeimage_testkit::repository::{GCP, QEMU};
use nodeimage_testkit::{Repo, Run, nodeimage};
use serde_json::{Value, json};

const IMAGE: &str = "v2.24.0";

#[test]
fn an_image_that_says_that_it_is_of_another_architecture_or_format_is_warned_of() {
    let repo = Repo::with(&[IMAGE]);
    repo.edit_table(IMAGE, |table| {
        table["list"][8]["metadata"] = json!({"architecture": "x86_64"});
        table["list"][8]["reference"] = json!("https://images.test/os.raw.xz");
    });
    let warning = |flags| repo.resolve(IMAGE, QEMU).words(flags).succeeds().stderr;
    assert!(warning("--architecture aarch64").contains("is for x86_64, and the target is aarch64"));
    assert!(warning("--disk-format qcow2").contains("names a raw disk"));
    assert_eq!(warning("--architecture amd64 --disk-format raw"), "");
}
