//! `mirror --to-registry`, between real registries.

use nodeimage_testkit::registry::{Kind, Registry, offered};
use nodeimage_testkit::repository::{QEMU, v2};
use nodeimage_testkit::{Key, Repo, Run, Scratch, nodeimage};
use serde_json::{Value, json};

use crate::oci::for_disk;
use crate::pull::noise;
use crate::registries::resolve;

on_every_registry!(
    an_index_is_copied_with_every_attachment_and_its_digests,
    an_unsigned_table_is_pointed_at_the_copy_of_its_disk,
);

const IMAGE: &str = "v2.24.0";

/// Two registries, and what reaches both.
struct Gap {
    outside: Registry,
    inside: Registry,
    key: Key,
    files: Scratch,
}

impl Gap {
    /// The other registry lists referrers in the other way.
    fn into(kind: Kind) -> Self {
        let outside = Registry::start(match kind {
            Kind::WithReferrers => Kind::DistributionWithTokens,
            Kind::Distribution | Kind::DistributionWithTokens => Kind::WithReferrers,
        });
        let inside = Registry::start(kind);
        let files = Scratch::default();
        let mut logins = outside.files.json("auth.json");
        logins["auths"][&inside.host] =
            inside.files.json("auth.json")["auths"][&inside.host].take();
        files.write("auth.json", logins.to_string());
        files.write(
            "ca.crt",
            outside.pki.text("ca.crt") + &inside.pki.text("ca.crt"),
        );
        Self {
            outside,
            inside,
            key: Key::default(),
            files,
        }
    }

    /// Pushes a disk with signed measurements, and returns its entry for an index.
    fn release(&self, tags: &str, image: &str, disk: &[u8]) -> Value {
        let (entry, digest) = self
            .outside
            .push(&format!("team/os:{tags}"), "os.raw", disk, "");
        let document = for_disk(image, Some(&digest));
        let pinned = format!("team/os@{}", entry["digest"].as_str().unwrap());
        self.outside
            .attach(&pinned, &document, &self.key.sign(document.as_bytes()));
        entry
    }

    fn with_flags(&self, run: Run) -> Run {
        run.args(["--to-registry", &format!("{}/mirror", self.inside.host)])
            .args(["--ca-file", &self.files.path("ca.crt")])
            .args(["--registry-auth-file", &self.files.path("auth.json")])
    }

    fn mirror(&self, tag: &str) -> Run {
        let url = format!("oci://{}/team/os:{tag}", self.outside.host);
        self.with_flags(nodeimage(["mirror", &url, "--key", &self.key.public()]))
    }

    fn resolve_inside(&self, tag: &str) -> Run {
        resolve(&self.inside, &format!("mirror/team/os:{tag}")).args(["--key", &self.key.public()])
    }
}

/// The digests of a manifest's referrers and theirs, as oras finds them.
fn attached_to(registry: &Registry, place: &str) -> Vec<String> {
    fn collect(node: &Value, digests: &mut Vec<String>) {
        for referrer in node["referrers"].as_array().into_iter().flatten() {
            digests.push(referrer["digest"].as_str().unwrap().into());
            collect(referrer, digests);
        }
    }
    let found = registry
        .oras(&format!("discover --format json {}/{place}", registry.host))
        .ok();
    let mut digests = Vec::new();
    collect(&serde_json::from_str(&found).unwrap(), &mut digests);
    digests.sort();
    digests
}

fn an_index_is_copied_with_every_attachment_and_its_digests(kind: Kind) {
    let gap = Gap::into(kind);
    let disk = noise(3 << 20);
    let amd = gap.release("amd64", IMAGE, &disk);
    let arm = gap.release("arm64", IMAGE, b"arm");
    let amd_digest = amd["digest"].as_str().unwrap().to_owned();
    let entries = [offered(amd, "raw", "amd64"), offered(arm, "raw", "arm64")];
    let index = gap.outside.push_index("team/os:stable", &entries);
    let attach = |digest: &str, kind: &str| {
        gap.outside.files.write("note", kind);
        let place = format!("{}/team/os@{digest}", gap.outside.host);
        let words = format!("attach --format json --artifact-type {kind} {place} note");
        let attached: Value = serde_json::from_str(&gap.outside.oras(&words).ok()).unwrap();
        attached["digest"].as_str().unwrap().to_owned()
    };
    let sbom = attach(&amd_digest, "application/spdx+json");
    attach(&sbom, "application/vnd.example.signature");

    let copy = format!("{}/mirror/team/os:stable", gap.inside.host);
    assert_eq!(gap.mirror("stable").ok(), format!("oci://{copy} copied\n"));
    assert_eq!(gap.mirror("stable").ok(), format!("oci://{copy} present\n"));
    assert_eq!(
        gap.inside.oras(&format!("resolve {copy}")).ok().trim(),
        index["digest"]
    );
    let attached = attached_to(&gap.outside, &format!("team/os@{amd_digest}"));
    assert_eq!(attached.len(), 3);
    assert_eq!(
        attached_to(&gap.inside, &format!("mirror/team/os@{amd_digest}")),
        attached
    );

    let Gap {
        outside,
        inside,
        key,
        files,
    } = gap;
    drop(outside);
    for (architecture, content) in [("amd64", disk.as_slice()), ("arm64", b"arm")] {
        nodeimage(["pull", &format!("oci://{copy}"), "--key", &key.public()])
            .args([
                "--architecture",
                architecture,
                "--output",
                &files.path("disk"),
            ])
            .words(QEMU)
            .words(&inside.flags())
            .ok();
        assert!(files.read("disk") == content);
    }
}

/// A repository whose entry for QEMU is a disk in the outer registry, with its digest signed.
fn pointing_outside(gap: &Gap) -> Repo {
    let repo = Repo::with(&[IMAGE]);
    let (_, digest) = gap.outside.push("team/os:1", "os.raw", b"disk", "");
    repo.edit_table(IMAGE, |table| {
        table["list"][8]["reference"] = json!(format!("oci://{}/team/os:1", gap.outside.host));
    });
    repo.edit_measurements(IMAGE, |document| {
        document["list"][8]["diskDigest"] = json!(digest);
    });
    repo
}

fn mirror_by_name(gap: &Gap, repo: &Repo) -> Run {
    gap.with_flags(
        repo.run("mirror v2.24.0 --to")
            .args([gap.files.path("copy")]),
    )
}

fn an_unsigned_table_is_pointed_at_the_copy_of_its_disk(kind: Kind) {
    let gap = Gap::into(kind);
    let repo = pointing_outside(&gap);
    assert_eq!(mirror_by_name(&gap, &repo).ok(), "v2.24.0 copied\n");
    let before = gap.files.snapshot("copy");
    assert_eq!(mirror_by_name(&gap, &repo).ok(), "v2.24.0 present\n");
    mirror_by_name(&gap, &repo).words("--refresh").ok();
    assert_eq!(gap.files.snapshot("copy"), before);

    drop(gap.outside);
    repo.run_at(&gap.files.path("copy"), "pull v2.24.0 --output")
        .args([gap.files.path("disk")])
        .words(QEMU)
        .words(&gap.inside.flags())
        .ok();
    assert_eq!(gap.files.read("disk"), b"disk");
}

#[test]
fn a_signed_table_keeps_its_bytes_and_its_disk_is_copied_all_the_same() {
    let gap = Gap::into(Kind::Distribution);
    let repo = pointing_outside(&gap);
    let table = v2(IMAGE, "info.json");
    repo.write_signed(&table, repo.read(&table), &Key::default());
    assert!(
        mirror_by_name(&gap, &repo)
            .succeeds()
            .stderr
            .contains("is signed")
    );
    assert_eq!(gap.files.read(&format!("copy/{table}")), repo.read(&table));
    gap.resolve_inside("1")
        .words("--signing-intent unsigned")
        .ok();
}

#[test]
fn a_disk_that_is_not_the_signed_one_is_not_copied() {
    let gap = Gap::into(Kind::Distribution);
    let repo = pointing_outside(&gap);
    gap.outside.push("team/os:1", "os.raw", b"swapped", "");
    mirror_by_name(&gap, &repo).fails("DigestMismatch");
    assert!(gap.files.snapshot("copy/constellation").is_empty());
    assert!(gap.inside.files.snapshot("storage").is_empty());
}

#[test]
fn a_disk_whose_attachments_do_not_verify_is_not_copied() {
    let gap = Gap::into(Kind::Distribution);
    let attach = |tag: &str, document: String, key: &Key| {
        gap.outside.attach(
            &format!("team/os:{tag}"),
            &document,
            &key.sign(document.as_bytes()),
        );
    };
    let [_, strangers, _] = ["bare", "strangers", "moved"].map(|tag| {
        gap.outside
            .push(&format!("team/os:{tag}"), "os.raw", tag.as_bytes(), "")
            .1
    });
    attach(
        "strangers",
        for_disk(IMAGE, Some(&strangers)),
        &Key::default(),
    );
    attach("moved", for_disk(IMAGE, Some(&strangers)), &gap.key);
    gap.release("v2.25.0", IMAGE, b"older");

    gap.mirror("bare").fails("SignatureMissing");
    gap.mirror("strangers").fails("SignatureInvalid");
    gap.mirror("moved").fails("DigestMismatch");
    gap.mirror("v2.25.0").fails("DocumentMismatch");
    assert!(gap.inside.files.snapshot("storage").is_empty());
    gap.mirror("bare").words("--signing-intent unsigned").ok();
}

#[test]
fn a_tag_moves_only_when_asked_and_only_forwards() {
    let gap = Gap::into(Kind::WithReferrers);
    gap.release("stable", IMAGE, b"first");
    gap.mirror("stable").ok();

    gap.release("stable", "v2.25.0", b"second");
    assert!(
        gap.mirror("stable")
            .fails("AlreadyPublished")
            .contains("--refresh")
    );
    gap.mirror("stable").words("--refresh").ok();

    gap.release("stable", "v2.23.0", b"older");
    let message = gap
        .mirror("stable")
        .words("--refresh")
        .fails("AlreadyPublished");
    assert!(message.contains("never moves back"), "{message}");
    assert_eq!(gap.resolve_inside("stable").json()["version"], "v2.25.0");
}

#[test]
fn a_tag_that_is_a_version_never_moves() {
    let gap = Gap::into(Kind::WithReferrers);
    gap.release(IMAGE, IMAGE, b"first");
    gap.mirror(IMAGE).ok();
    gap.release(IMAGE, IMAGE, b"second");
    gap.mirror(IMAGE)
        .words("--refresh")
        .fails("AlreadyPublished");
}

#[test]
fn one_new_disk_in_an_index_carries_no_older_or_unsigned_one_along() {
    let gap = Gap::into(Kind::WithReferrers);
    let arm = offered(gap.release("arm64", IMAGE, b"arm"), "raw", "arm64");
    let point_at = |amd: Value| {
        gap.outside.push_index(
            "team/os:stable",
            &[offered(amd, "raw", "amd64"), arm.clone()],
        );
    };
    point_at(gap.release("amd64", IMAGE, b"amd"));
    gap.mirror("stable").ok();

    let older = gap.release("amd64", "v2.20.0", b"older");
    let (unsigned, _) = gap.outside.push("team/os:amd64", "os.raw", b"unsigned", "");
    for lesser in [older, unsigned] {
        point_at(lesser);
        gap.mirror("stable")
            .words("--refresh --signing-intent unsigned")
            .fails("AlreadyPublished");
    }
    point_at(gap.release("amd64", "v2.25.0", b"newer"));
    gap.mirror("stable").words("--refresh").ok();
}

#[test]
fn a_tag_does_not_move_while_its_image_cannot_be_verified() {
    let mut gap = Gap::into(Kind::WithReferrers);
    gap.release("stable", IMAGE, b"first");
    gap.mirror("stable").ok();
    let old = std::mem::take(&mut gap.key);
    gap.release("stable", "v2.25.0", b"second");
    gap.mirror("stable")
        .words("--refresh")
        .fails("AlreadyPublished");
    gap.mirror("stable")
        .args(["--refresh", "--key", &old.public()])
        .ok();
}

#[test]
fn two_sources_do_not_take_one_place() {
    let gap = Gap::into(Kind::WithReferrers);
    let repo = pointing_outside(&gap);
    gap.inside.push("team/os:1", "os.raw", b"namesake", "");
    repo.edit_table(IMAGE, |table| {
        table["list"][7]["reference"] = json!(format!("oci://{}/team/os:1", gap.inside.host));
    });
    mirror_by_name(&gap, &repo).fails("AlreadyPublished");
    assert!(gap.files.snapshot("copy/constellation").is_empty());
}
