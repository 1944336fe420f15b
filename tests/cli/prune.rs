//! `prune`.

use std::os::unix::fs::symlink;

use nodeimage_testkit::cluster::object;
use nodeimage_testkit::repository::{LISTS, document, reference, v2};
use nodeimage_testkit::{Repo, Run, Scratch, nodeimage};
use serde_json::json;

use crate::publish::{bare, listed, publish};

const IMAGE: &str = "v2.24.0";

fn prune_keeps_the_newest_the_named_and_the_promised_and_removes_only_when_told() {
    let (repo, files) = (Repo::default(), Scratch::default());
    for image in ["v2.9.0", "v2.20.0", "v2.21.0", "v2.22.0", "v2.23.0", IMAGE] {
        publish(&repo, &files, image).ok();
    }
    bare(&repo, "v2.21.0")
        .args([
            "--metadata",
            &files.write("metadata", "uuid_validity: 2030-06-30"),
        ])
        .ok();
    // An image that shares a cloud image with a kept one must not get that deleted.
    let shared = json!({"csp": "gcp", "attestationVariant": "gcp-sev-es", "reference": reference(IMAGE, "gcp")});
    repo.write(
        &v2("v2.22.0", "info.json"),
        document("v2.22.0", [shared]).to_string(),
    );
    let manifest = files.write(
        "image.yaml",
        object("NodeImage", "old", json!({"image": "2.20.0"})).to_string(),
    );
    let prune = |at| {
        nodeimage([
            "prune",
            "--repository",
            &repo.location(),
            "--keep",
            "2",
            "-f",
            &manifest,
            "--at",
            at,
        ])
    };

    let before = repo.snapshot("");
    let listing = prune("2030-06-30").ok();
    assert!(
        listing.starts_with("v2.22.0\nv2.9.0\n")
            && listing.contains(&format!("eu-west-1  {}", reference("v2.9.0", "aws"))),
        "{listing}"
    );
    assert_eq!(
        prune("2030-07-01").json()["old"].as_array().unwrap().len(),
        3
    );
    assert_eq!(repo.snapshot(""), before);

    prune("2030-06-30").words("--delete").ok();
    assert_eq!(
        listed(&repo),
        json!(["v2.20.0", "v2.21.0", "v2.23.0", IMAGE])
    );
    assert!(
        !repo
            .snapshot("")
            .keys()
            .any(|path| path.contains("v2.9") || path.contains("v2.22"))
    );
}

fn prune_keeps_releases_behind_candidates_and_disks_that_others_use() {
    let repo = Repo::with(&[
        "v2.22.0",
        "v2.23.0",
        "v2.24.0-rc.1",
        IMAGE,
        "v2.25.0-rc.1",
        "v2.25.0-rc.2",
    ]);
    let disk = "constellation/v1/ref/-/stream/stable/v2.22.0/image/csp/qemu/image.raw";
    repo.write(disk, "disk");
    repo.edit_table(IMAGE, |table| {
        table["list"][8]["reference"] = json!(format!("https://images.test/{disk}"));
    });
    let judged = nodeimage([
        "prune",
        "--keep",
        "1",
        "--delete",
        "--repository",
        &repo.location(),
    ])
    .json();
    let kept: Vec<_> = judged["kept"]
        .as_array()
        .unwrap()
        .iter()
        .map(|own| &own["image"])
        .collect();
    assert_eq!(kept, ["v2.25.0-rc.2", IMAGE, "v2.22.0"]);
    assert!(repo.has(disk));
}

fn with_published(images: &[&str]) -> Repo {
    let (repo, files) = (Repo::default(), Scratch::default());
    for image in images {
        publish(&repo, &files, image).ok();
    }
    repo
}

fn prune(repo: &Repo, words: &str) -> Run {
    nodeimage(["prune", "--repository", &repo.location()]).words(words)
}

/// The folder that holds an image's disks.
fn disks(image: &str) -> String {
    format!("constellation/v1/ref/-/stream/stable/{image}/image/csp")
}

fn link(repo: &Repo, path: &str, target: &str) {
    let link = std::path::PathBuf::from(repo.path(path));
    std::fs::create_dir_all(link.parent().unwrap()).unwrap();
    symlink(target, link).unwrap();
}

fn files_of(repo: &Repo, image: &str) -> Vec<String> {
    let paths = repo.snapshot("").into_keys();
    paths.filter(|path| path.contains(image)).collect()
}

#[test]
fn an_old_image_stays_while_a_link_of_a_kept_one_leads_to_it_or_through_it() {
    let repo = with_published(&["v2.21.0", "v2.22.0", "v2.23.0", IMAGE]);
    repo.write(&format!("{}/qemu/image.raw", disks("v2.22.0")), "disk");
    link(
        &repo,
        &format!("{}/qemu", disks("v2.23.0")),
        "../../../v2.22.0/image/csp/qemu",
    );
    let disk = format!("{}/qemu/image.raw", disks(IMAGE));
    link(
        &repo,
        &disk,
        &repo.path(&format!("{}/qemu/image.raw", disks("v2.23.0"))),
    );

    prune(&repo, "--keep 1 --delete").ok();
    assert_eq!(repo.read(&disk), b"disk");
    assert_eq!(listed(&repo), json!(["v2.22.0", "v2.23.0", IMAGE]));
}

#[test]
fn a_disk_stays_whichever_entry_names_it_and_however_its_url_is_spelled() {
    let disk = format!("{}/qemu/image.raw", disks("v2.20.0"));
    for (variant, path) in [
        ("qemu-of-a-later-release", disk.clone()),
        ("qemu-vtpm", disk.replace('/', "%2F") + "?alt=media"),
        ("qemu-vtpm", disk.replace("stable/", "stable//")),
    ] {
        let repo = with_published(&["v2.20.0", IMAGE]);
        repo.write(&disk, "disk");
        repo.edit_table(IMAGE, |table| {
            table["list"][0] = json!({"csp": "qemu", "attestationVariant": variant, "reference": format!("https://images.test/{path}")});
        });
        prune(&repo, "--keep 1 --delete").ok();
        assert!(repo.has(&disk), "{path}");
    }
}

#[test]
fn a_table_that_cannot_be_read_keeps_every_disk_that_it_may_name() {
    let repo = with_published(&["v2.20.0", "v2.21.0", IMAGE]);
    repo.write(
        "constellation/v1/ref/-/stream/stable/v2.20.0/image/csp/qemu/image.raw",
        "disk",
    );
    let table = v2(IMAGE, "info.json");
    repo.write(&table, r#"{"list": ["#);
    let withdrawal = prune(&repo, "--image v2.20.0").fails("ImageInUse");
    assert!(withdrawal.contains("cannot be read"), "{withdrawal}");
    prune(&repo, "--keep 0 --delete").ok();
    assert_eq!(listed(&repo), json!(["v2.20.0", IMAGE]));

    repo.remove(&table);
    link(&repo, &table, "info.json");
    prune(&repo, "--keep 0").fails("FileError");
}

#[test]
fn the_links_of_an_old_image_go_and_what_they_lead_to_stays() {
    let repo = with_published(&["v2.23.0", IMAGE]);
    let disk = format!("{}/qemu/image.raw", disks(IMAGE));
    repo.write(&disk, "disk");
    link(
        &repo,
        &format!("{}/qemu", disks("v2.23.0")),
        "../../../v2.24.0/image/csp/qemu",
    );
    link(
        &repo,
        &format!("{}/aws/image.raw", disks("v2.23.0")),
        "gone",
    );

    prune(&repo, "--keep 1 --delete").ok();
    assert_eq!(repo.read(&disk), b"disk");
    assert!(!repo.has(&disks("v2.23.0")));
}

#[test]
fn what_a_killed_command_left_goes_with_its_image_and_other_hidden_files_stay() {
    let repo = with_published(&["v2.23.0", IMAGE]);
    repo.write(&v2("v2.23.0", ".nodeimage-tmp-a1"), "half");
    repo.write(&v2("v2.23.0", "../.nodeimage-tmp-folder/.htaccess"), "half");
    repo.write(
        &format!("{}/qemu/.nodeimage-tmp-b2", disks("v2.22.0")),
        "half",
    );
    repo.write(&v2("v2.23.0", ".htaccess"), "mine");

    prune(&repo, "--keep 1 --delete").ok();
    assert_eq!(files_of(&repo, "v2.23.0"), [v2("v2.23.0", ".htaccess")]);
    assert!(files_of(&repo, "v2.22.0").is_empty());
}

fn withdrawing_the_newest_image_leaves_the_repository_as_it_was_before_it() {
    let repo = with_published(&["v2.23.0", "v2.23.1"]);
    let before = repo.snapshot("");
    publish(&repo, &Scratch::default(), IMAGE).ok();
    let with_it = repo.snapshot("");

    let listing = prune(&repo, "--image v2.24.0").ok();
    assert!(listing.contains(&reference(IMAGE, "aws")), "{listing}");
    assert_eq!(repo.snapshot(""), with_it);
    prune(&repo, "--image v2.24.0 --delete").ok();
    assert_eq!(repo.snapshot(""), before);
}

fn the_only_image_of_a_stream_takes_its_lists_along() {
    let repo = with_published(&[IMAGE]);
    prune(&repo, "--image v2.24.0 --delete").ok();
    assert!(repo.snapshot("constellation").is_empty());
}

fn an_image_that_is_only_listed_can_be_withdrawn() {
    let repo = Repo::default();
    repo.list(&[IMAGE, "v2.23.0"]);
    prune(&repo, "--image v2.24.0 --delete").ok();
    assert_eq!(
        repo.json(&format!("{LISTS}/latest/image.json"))["version"],
        "v2.23.0"
    );
}

#[test]
fn an_image_that_is_misspelt_or_still_needed_is_not_withdrawn() {
    let repo = with_published(&["v2.22.0", "v2.23.0", IMAGE]);
    let disk = format!("{}/qemu/image.raw", disks("v2.23.0"));
    link(
        &repo,
        &format!("{}/qemu/image.raw", disks(IMAGE)),
        &repo.write(&disk, "disk"),
    );
    let files = Scratch::default();
    let manifest = object("NodeImage", "workers", json!({"image": "v2.22.0"}));
    let manifest = files.write("image.yaml", manifest.to_string());
    let before = repo.snapshot("");

    prune(&repo, "--delete --image v2.22.0 --image v2.42.0").fails("ImageNotFound");
    prune(&repo, "--delete --image v2.23.0").fails("ImageInUse");
    prune(&repo, "--delete --image v2.22.0 -f")
        .args([manifest])
        .fails("ImageInUse");
    assert_eq!(
        prune(&repo, "--delete --image v2.22.0 --keep 0")
            .finish()
            .code,
        Some(2)
    );
    assert_eq!(repo.snapshot(""), before);
}

#[test]
fn an_image_behind_a_link_is_withdrawn_with_its_own_link_and_never_only_in_name() {
    let behind_a_link = |folder: &str| {
        let repo = with_published(&["v2.23.0", IMAGE]);
        std::fs::rename(repo.path(folder), repo.path("elsewhere")).unwrap();
        link(&repo, folder, &repo.path("elsewhere"));
        repo
    };
    let repo = behind_a_link("constellation/v2/ref/-/stream/stable/v2.24.0");
    prune(&repo, "--image v2.24.0 --delete").ok();
    assert!(!repo.has(&v2(IMAGE, "info.json")));

    let repo = behind_a_link("constellation/v2");
    prune(&repo, "--image v2.24.0 --delete").fails("FileError");
    assert_eq!(listed(&repo), json!(["v2.23.0", IMAGE]));
}

in_a_folder_and_a_bucket!(
    prune_keeps_the_newest_the_named_and_the_promised_and_removes_only_when_told,
    prune_keeps_releases_behind_candidates_and_disks_that_others_use,
    withdrawing_the_newest_image_leaves_the_repository_as_it_was_before_it,
    the_only_image_of_a_stream_takes_its_lists_along,
    an_image_that_is_only_listed_can_be_withdrawn,
);
