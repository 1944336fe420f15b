//! `mirror`.

use nodeimage_testkit::cluster::object;
use nodeimage_testkit::repository::{GCP, QEMU, v2};
use nodeimage_testkit::{Key, Repo, Run, Scratch, Server, nodeimage, sha256};
use serde_json::{Value, json};

use crate::publish::{publish, survives_every_kill};
use crate::pull::sector;

fn a_range_is_copied_verified_and_a_second_run_fetches_only_what_is_new() {
    let (source, copy) = (Repo::with(&["v2.22.0", "v2.24.0"]), Scratch::default());
    let old = "constellation/v1/ref/-/stream/stable/v2.23.0/image";
    source.write(
        &format!("{old}/info.json"),
        json!({"version": "v2.23.0", "gcp": {"sev-es": "old"}}).to_string(),
    );
    source.write(&format!("{old}/sbom.spdx.json"), "{}");
    let measured = format!(
        "csp: gcp\r\nimage: v2.23.0\r\nmeasurements: {{4: {}}}",
        "a".repeat(64)
    );
    source.write_signed(
        &format!("{old}/csp/gcp/measurements.json"),
        measured,
        &source.key,
    );
    source.list(&["v2.24.0", "v2.23.0", "v2.22.0"]);
    let server = Server::of(&source.root());
    let mirror = || {
        source
            .run_at(&server.url, "mirror --versions >=2.23 --to")
            .args([copy.location()])
    };

    assert_eq!(mirror().ok(), "v2.23.0 copied\nv2.24.0 copied\n");
    for (path, bytes) in source
        .snapshot("")
        .iter()
        .filter(|(path, _)| !path.contains("versions") && !path.contains("v2.22"))
    {
        assert_eq!(&copy.read(path), bytes, "{path}");
    }
    source
        .run_at(&copy.location(), "resolve v2.23.0")
        .words(GCP)
        .ok();

    source.add("v2.24.1");
    source.add_signed_by("v2.24.2", &Key::default());
    source.list(&["v2.24.2", "v2.24.1", "v2.24.0", "v2.23.0"]);
    server.take_requests();
    mirror().fails("SignatureInvalid");
    assert!(server.requests().iter().all(|request| {
        ["/versions/", "v2.24.1", "v2.24.2"]
            .iter()
            .any(|part| request.path.contains(part))
    }));
    assert_eq!(
        source.run_at(&copy.location(), "versions").ok(),
        "v2.23.0\nv2.24.0\nv2.24.1\n"
    );
    assert!(
        !copy
            .snapshot("")
            .keys()
            .any(|path| path.contains("v2.24.2"))
    );

    source.edit_measurements("v2.24.0", |document| {
        document["list"][0]["measurements"]["4"] = json!("b".repeat(64));
    });
    source
        .run_at(&server.url, "mirror v2.24.0 --refresh --to")
        .args([copy.location()])
        .fails("AlreadyPublished");
}

fn raw_images_are_copied_and_only_an_unsigned_table_is_pointed_at_them() {
    let (source, copy) = (
        Repo::with(&["v2.24.0", "v2.24.1", "v2.24.2"]),
        Scratch::default(),
    );
    let (upstream, downstream) = (Server::of(&source.root()), Server::of(&copy.path("")));
    source.write("disk.raw", "disk");
    for (image, content) in [
        ("v2.24.0", "disk"),
        ("v2.24.1", "disk"),
        ("v2.24.2", "other"),
    ] {
        source.edit_table(image, |table| {
            table["list"][8]["reference"] = json!(format!("{}/disk.raw", upstream.url));
        });
        source.edit_measurements(image, |document| {
            document["list"][8]["diskDigest"] = json!(format!("sha256:{}", sha256(content)));
        });
    }
    let signed = v2("v2.24.1", "info.json");
    source.write_signed(&signed, source.read(&signed), &Key::default());
    let mirror = |image| {
        source
            .run_at(&upstream.url, "mirror --raw-images --base-url")
            .args([&downstream.url, "--to", &copy.location(), image])
    };

    mirror("v2.24.0").ok();
    assert!(mirror("v2.24.1").succeeds().stderr.contains("is signed"));
    assert_eq!(copy.read(&signed), source.read(&signed));
    mirror("v2.24.2").fails("DigestMismatch");
    assert!(
        !copy
            .snapshot("")
            .keys()
            .any(|path| path.contains("v2.24.2"))
    );

    upstream.take_requests();
    source
        .run_at(&downstream.url, "pull v2.24.1 --output")
        .args([source.path("pulled")])
        .words(QEMU)
        .ok();
    assert_eq!(
        (source.read("pulled"), upstream.count("/disk.raw")),
        (b"disk".into(), 0)
    );
    assert_eq!(mirror("v2.24.0").ok(), "v2.24.0 present\n");
    source
        .run_at(&downstream.url, "pull v2.24.0 -o")
        .args([source.path("pulled")])
        .words(QEMU)
        .ok();
    assert_eq!(
        (source.read("pulled"), upstream.count("/disk.raw")),
        (b"disk".into(), 0)
    );
}

#[test]
fn a_kill_at_any_write_leaves_a_usable_mirror() {
    let (source, files) = (Repo::with(&["v2.24.0"]), Scratch::default());
    let mirror = |copy: &Repo| {
        nodeimage([
            "mirror",
            "v2.24.0",
            "--repository",
            &source.location(),
            "--key",
            &source.key.public(),
            "--to",
            &copy.location(),
        ])
    };
    let prepare = |copy: &Repo| drop(publish(copy, &files, "v2.23.0").ok());
    survives_every_kill(
        prepare,
        mirror,
        &format!("--key {}", source.key.public()),
        &json!(["v2.23.0", "v2.24.0"]),
    );
}

fn a_refresh_takes_new_regions_and_signatures_and_loses_nothing() {
    let (source, copy, next) = (Repo::with(&["v2.24.0"]), Scratch::default(), Key::default());
    let refresh = || {
        source
            .run("mirror v2.24.0 --refresh --signing-intent unsigned --key")
            .args([&next.public(), "--to", &copy.location()])
    };
    refresh().ok();
    source.add_signed_by("v2.24.0", &next);
    let region = json!({"csp": "aws", "attestationVariant": "aws-sev-snp", "region": "a-1", "reference": "ami-1"});
    source.edit_table("v2.24.0", |table| {
        table["list"].as_array_mut().unwrap().push(region);
    });
    refresh().ok();
    let before = copy.snapshot("");
    assert_eq!(
        copy.snapshot("constellation/v2"),
        source.snapshot("constellation/v2")
    );

    source.edit_table("v2.24.0", |table| {
        table["list"][10]["reference"] = json!("ami-2");
    });
    assert!(refresh().fails("AlreadyPublished").contains("ami-1"));
    source.edit_table("v2.24.0", |table| {
        drop(table["list"].as_array_mut().unwrap().pop());
    });
    refresh().fails("AlreadyPublished");
    source.remove(&v2("v2.24.0", "measurements.json.sig"));
    refresh().fails("SignatureMissing");
    assert_eq!(copy.snapshot(""), before);
}

const IMAGE: &str = "v2.24.0";

/// A source, and a folder that its image is copied into.
struct Pair {
    source: Repo,
    copy: Scratch,
}

impl Pair {
    fn new() -> Self {
        Self {
            source: Repo::with(&[IMAGE]),
            copy: Scratch::default(),
        }
    }

    fn refresh(&self) -> Run {
        self.source
            .run("mirror v2.24.0 --refresh --to")
            .args([self.copy.location()])
    }

    #[track_caller]
    fn assert_is_refused(&self, run: Run, reason: &str) {
        let before = self.copy.snapshot("constellation");
        run.fails(reason);
        assert_eq!(self.copy.snapshot("constellation"), before);
    }
}

fn entries(table: &mut Value) -> &mut Vec<Value> {
    table["list"].as_array_mut().unwrap()
}

fn a_second_entry_gives_no_known_target_another_reference() {
    for position in [0, 10] {
        let pair = Pair::new();
        pair.refresh().ok();
        pair.source.edit_table(IMAGE, |table| {
            let mut second = table["list"][0].clone();
            second["reference"] = json!("ami-bad");
            entries(table).insert(position, second);
        });
        pair.assert_is_refused(pair.refresh(), "AlreadyPublished");
    }
}

fn two_entries_for_one_target_may_stay_but_not_change_places() {
    let pair = Pair::new();
    pair.source.edit_table(IMAGE, |table| {
        let mut second = table["list"][0].clone();
        second["reference"] = json!("ami-2");
        entries(table).push(second);
    });
    pair.refresh().ok();
    pair.refresh().ok();
    pair.source
        .edit_table(IMAGE, |table| entries(table).swap(0, 10));
    pair.assert_is_refused(pair.refresh(), "AlreadyPublished");
}

fn the_mark_of_a_debug_image_is_not_dropped() {
    let pair = Pair::new();
    pair.source
        .edit_table(IMAGE, |table| table["debug"] = json!(true));
    pair.refresh().ok();
    pair.source
        .edit_table(IMAGE, |table| table["debug"] = json!(false));
    pair.assert_is_refused(pair.refresh(), "AlreadyPublished");
}

fn a_base_url_lets_the_source_change_no_disk() {
    let pair = Pair::new();
    let server = Server::of(&pair.source.root());
    let point_at = |file: &str| {
        pair.source.write(file, sector(file));
        pair.source.edit_table(IMAGE, |table| {
            table["list"][8]["reference"] = json!(format!("{}/{file}", server.url));
        });
    };
    point_at("first.raw");
    pair.refresh().ok();

    point_at("second.raw");
    for cloud in ["aws", "qemu"] {
        let run = pair
            .refresh()
            .words("--raw-images --base-url https://mirror.test --csp");
        pair.assert_is_refused(run.args([cloud]), "AlreadyPublished");
    }

    point_at("first.raw");
    for base in ["https://mirror.test", "https://moved.test"] {
        pair.refresh()
            .args(["--raw-images", "--base-url", base])
            .ok();
        let table = pair.copy.json(&v2(IMAGE, "info.json"));
        assert!(
            table["list"][8]["reference"]
                .as_str()
                .unwrap()
                .starts_with(base)
        );
    }
}

fn a_disk_that_is_refused_takes_back_the_files_that_came_before_it() {
    let pair = Pair::new();
    let folder = "constellation/v1/ref/-/stream/stable/v2.24.0/image";
    pair.source.write(&format!("{folder}/sbom.spdx.json"), "{}");
    pair.source
        .write(&format!("{folder}/csp/aws/image.raw"), sector("disk"));
    pair.source
        .write(&format!("{folder}/csp/qemu/image.raw"), "KDMV");
    pair.assert_is_refused(pair.refresh().words("--raw-images"), "DocumentMismatch");
    assert!(!pair.copy.has("constellation/v1"));
}

/// Both signature files of the source verify, and are in the copy.
fn with_a_bundle() -> Pair {
    let pair = Pair {
        source: Repo::signed_by(Key::of_cosign(), &[IMAGE]),
        copy: Scratch::default(),
    };
    let document = pair.source.read(&v2(IMAGE, "measurements.json"));
    let bundle = pair.source.key.cosign_sign(&document, "--bundle");
    pair.source
        .write(&v2(IMAGE, "measurements.json.sigstore.json"), bundle);
    pair.refresh().ok();
    pair
}

fn a_signature_that_the_source_deletes_or_spoils_stays_in_the_copy() {
    for file in ["measurements.json.sigstore.json", "measurements.json.sig"] {
        let pair = with_a_bundle();
        let before = pair.copy.snapshot("");
        pair.source
            .write(&v2(IMAGE, file), Key::default().sign(b"other"));
        assert!(pair.refresh().succeeds().stderr.contains("stays as it is"));
        pair.source.remove(&v2(IMAGE, file));
        pair.refresh().ok();
        assert_eq!(pair.copy.snapshot(""), before);
    }
}

fn a_signature_of_a_lesser_intent_does_not_take_the_place_of_a_better_one() {
    let pair = Pair::new();
    let dev = Key::default();
    let intents = [("release", &pair.source.key), ("dev", &dev)]
        .map(|(name, key)| json!({"name": name, "keys": [{"pem": key.pem()}]}));
    let spec = json!({"url": "https://images.test", "signingIntents": intents});
    let manifest = object("NodeImageRepository", "default", spec).to_string();
    let refresh = || {
        nodeimage(["mirror", IMAGE, "--refresh", "--signing-intent", "dev"])
            .args([
                "--repository",
                &pair.source.root(),
                "--to",
                &pair.copy.location(),
            ])
            .args(["-f", &pair.source.write("repository.json", &manifest)])
    };
    refresh().ok();
    let before = pair.copy.snapshot("");
    pair.source.add_signed_by(IMAGE, &dev);
    refresh().ok();
    assert_eq!(pair.copy.snapshot(""), before);
}

fn a_signed_table_gives_way_only_to_one_that_is_verified() {
    let pair = Pair::new();
    let key = Key::default();
    let path = v2(IMAGE, "info.json");
    let sign = |key| {
        pair.source
            .write_signed(&path, pair.source.read(&path), key);
    };
    sign(&key);
    pair.refresh().ok();

    let region = json!({"csp": "aws", "attestationVariant": "aws-sev-snp", "region": "a-1", "reference": "ami-1"});
    pair.source
        .edit_table(IMAGE, |table| entries(table).push(region));
    let stranger = Key::default();
    sign(&stranger);
    let with_the_key = || pair.refresh().args(["--lookup-table-key", &key.public()]);
    pair.assert_is_refused(pair.refresh(), "SignatureInvalid");
    pair.assert_is_refused(with_the_key(), "SignatureInvalid");

    sign(&key);
    with_the_key().words("--allow-gap").ok();
    assert_eq!(
        pair.copy.snapshot("constellation/v2"),
        pair.source.snapshot("constellation/v2")
    );
}

fn a_url_that_only_ends_as_the_known_one_does_is_another_disk() {
    let pair = Pair::new();
    let server = Server::of(&pair.source.root());
    let point_into = |folder: &str| {
        let path = format!(
            "{folder}/constellation/v1/ref/-/stream/stable/v2.24.0/image/csp/qemu/image.raw"
        );
        pair.source.write(&path, folder);
        pair.source.edit_table(IMAGE, |table| {
            table["list"][8]["reference"] = json!(format!("{}/{path}", server.url));
        });
    };
    point_into("first");
    pair.refresh().ok();
    point_into("second");
    let run = pair
        .refresh()
        .words("--raw-images --base-url https://mirror.test");
    pair.assert_is_refused(run, "AlreadyPublished");
}

fn a_signed_document_gains_no_signature_file_that_cannot_be_checked() {
    let pair = Pair::new();
    let path = v2(IMAGE, "info.json");
    pair.source
        .write_signed(&path, pair.source.read(&path), &Key::default());
    pair.refresh().ok();
    let before = pair.copy.snapshot("");
    pair.source.write(&format!("{path}.sigstore.json"), "{}");
    pair.refresh().ok();
    assert_eq!(pair.copy.snapshot(""), before);
}

fn a_copy_that_its_owner_signed_again_stays_so_until_they_ask() {
    let (pair, own) = (Pair::new(), Key::default());
    let mirror = || {
        pair.source
            .run("mirror v2.24.0 --to")
            .args([pair.copy.location()])
    };
    let resign = || {
        nodeimage([
            "publish",
            IMAGE,
            "--resign",
            "--repository",
            &pair.copy.location(),
        ])
        .args([
            "--key",
            &pair.source.key.public(),
            "--key",
            &own.public(),
            "--signing-key",
            &own.private(),
        ])
    };
    mirror().ok();
    resign().ok();
    let signed_again = pair.copy.snapshot("constellation");

    let nightly = mirror().succeeds();
    assert_eq!(nightly.stdout, "v2.24.0 present\n");
    let trusting_both = pair.refresh().args(["--key", &own.public()]);
    for run in [nightly, pair.refresh().succeeds(), trusting_both.succeeds()] {
        assert!(run.stderr.contains("add --replace-signatures"), "{run}");
    }
    assert_eq!(pair.copy.snapshot("constellation"), signed_again);

    assert_eq!(
        mirror().words("--replace-signatures").ok(),
        "v2.24.0 copied\n"
    );
    pair.source
        .run_at(&pair.copy.location(), "resolve v2.24.0")
        .words(GCP)
        .ok();
    assert_eq!(
        pair.copy.snapshot("constellation/v2"),
        pair.source.snapshot("constellation/v2")
    );

    // The owner's table is no reason for a nightly run to fail.
    resign().ok();
    let table = v2(IMAGE, "info.json");
    pair.copy.write(
        &format!("{table}.sig"),
        Key::default().sign(&pair.copy.read(&table)),
    );
    assert_eq!(mirror().ok(), "v2.24.0 present\n");
    pair.refresh().ok();
    assert!(pair.copy.has(&format!("{table}.sig")));
    mirror().words("--replace-signatures").ok();
    assert_eq!(
        pair.copy.snapshot("constellation/v2"),
        pair.source.snapshot("constellation/v2")
    );
}

#[test]
fn a_copy_that_was_signed_again_is_still_pointed_at_its_disks() {
    let (pair, own) = (Pair::new(), Key::default());
    let server = Server::of(&pair.source.root());
    pair.source.write("disk.raw", sector("disk"));
    pair.source.edit_table(IMAGE, |table| {
        table["list"][8]["reference"] = json!(format!("{}/disk.raw", server.url));
    });
    pair.refresh().ok();
    nodeimage([
        "publish",
        IMAGE,
        "--resign",
        "--repository",
        &pair.copy.location(),
    ])
    .args([
        "--key",
        &pair.source.key.public(),
        "--signing-key",
        &own.private(),
    ])
    .ok();
    pair.source
        .run("mirror v2.24.0 --raw-images --base-url https://mine.test --to")
        .args([pair.copy.location()])
        .ok();
    let resolved = nodeimage([
        "resolve",
        IMAGE,
        "--repository",
        &pair.copy.location(),
        "--key",
        &own.public(),
    ])
    .words(QEMU)
    .json();
    assert!(
        resolved["reference"]
            .as_str()
            .unwrap()
            .starts_with("https://mine.test/")
    );
}

fn a_refresh_follows_the_source_to_a_new_key_and_a_plain_run_does_not() {
    let (pair, next) = (Pair::new(), Key::default());
    pair.refresh().ok();
    let before = pair.copy.snapshot("");
    pair.source.add_signed_by(IMAGE, &next);
    let mirror = || {
        nodeimage(["mirror", IMAGE, "--repository", &pair.source.root()]).args([
            "--key",
            &next.public(),
            "--to",
            &pair.copy.location(),
        ])
    };
    assert!(
        mirror()
            .succeeds()
            .stderr
            .contains("take the source's with --refresh")
    );
    assert_eq!(pair.copy.snapshot(""), before);
    assert!(
        mirror()
            .words("--refresh")
            .succeeds()
            .stderr
            .contains("gives way")
    );
    assert_eq!(
        pair.copy.snapshot("constellation/v2"),
        pair.source.snapshot("constellation/v2")
    );
}

fn a_table_that_its_owner_signed_gives_way_to_a_new_one_only_if_they_ask() {
    let (pair, key, own) = (Pair::new(), Key::default(), Key::default());
    let path = v2(IMAGE, "info.json");
    pair.refresh().ok();
    nodeimage([
        "publish",
        IMAGE,
        "--resign",
        "--repository",
        &pair.copy.location(),
    ])
    .args([
        "--lookup-table",
        &pair.source.path(&path),
        "--key",
        &pair.source.key.public(),
    ])
    .args(["--table-signing-key", &own.private(), "--allow-gap"])
    .ok();
    let region = json!({"csp": "aws", "attestationVariant": "aws-sev-snp", "region": "a-1", "reference": "ami-1"});
    pair.source
        .edit_table(IMAGE, |table| entries(table).push(region));
    pair.source
        .write_signed(&path, pair.source.read(&path), &key);

    let refresh = || {
        pair.refresh()
            .args(["--allow-gap", "--lookup-table-key", &key.public()])
    };
    pair.assert_is_refused(refresh(), "AlreadyPublished");
    refresh().words("--replace-signatures").ok();
    assert_eq!(pair.copy.read(&path), pair.source.read(&path));
}

in_a_folder_and_a_bucket!(
    a_range_is_copied_verified_and_a_second_run_fetches_only_what_is_new,
    raw_images_are_copied_and_only_an_unsigned_table_is_pointed_at_them,
    a_refresh_takes_new_regions_and_signatures_and_loses_nothing,
    a_second_entry_gives_no_known_target_another_reference,
    two_entries_for_one_target_may_stay_but_not_change_places,
    the_mark_of_a_debug_image_is_not_dropped,
    a_base_url_lets_the_source_change_no_disk,
    a_disk_that_is_refused_takes_back_the_files_that_came_before_it,
    a_signature_that_the_source_deletes_or_spoils_stays_in_the_copy,
    a_signature_of_a_lesser_intent_does_not_take_the_place_of_a_better_one,
    a_signed_table_gives_way_only_to_one_that_is_verified,
    a_url_that_only_ends_as_the_known_one_does_is_another_disk,
    a_signed_document_gains_no_signature_file_that_cannot_be_checked,
    a_copy_that_its_owner_signed_again_stays_so_until_they_ask,
    a_refresh_follows_the_source_to_a_new_key_and_a_plain_run_does_not,
    a_table_that_its_owner_signed_gives_way_to_a_new_one_only_if_they_ask,
);
