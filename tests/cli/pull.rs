//! `pull`: unpacking, resuming and refusing.

use std::io::Write;
use std::os::unix::fs::MetadataExt;

use nodeimage_testkit::registry::qcow2;
use nodeimage_testkit::repository::{QEMU, document, v2};
use nodeimage_testkit::server::Manner;
use nodeimage_testkit::{Reply, Repo, Scratch, Server, sha256, until};
use serde_json::json;

use crate::oci::{static_registry, unsigned};

pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(7).fill(&mut bytes);
    bytes
}

/// The smallest raw disk that needs no digest to be taken for one.
pub fn sector(label: &str) -> Vec<u8> {
    let mut bytes = label.as_bytes().to_vec();
    bytes.resize(512, 0);
    bytes
}

#[test]
fn a_disk_is_unpacked_by_its_magic_bytes_and_written_sparse() {
    let disk = [noise(5000), vec![0; 4 << 20], noise(100), vec![0; 1 << 20]].concat();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&disk).unwrap();
    for stored in [
        disk.clone(),
        gzip.finish().unwrap(),
        zstd::encode_all(disk.as_slice(), 1).unwrap(),
    ] {
        let ((files, _), out) = (static_registry(&stored, "os.raw"), Scratch::default());
        unsigned("pull", &Server::of(&files.path("")), "os")
            .args(["-o", &out.path("disk")])
            .ok();
        assert!(out.snapshot("") == [("disk".into(), disk.clone())].into());
        assert!(std::fs::metadata(out.path("disk")).unwrap().blocks() * 512 < 1 << 20);
    }
}

#[test]
fn a_download_resumes_after_a_break_and_after_a_kill() {
    let disk = noise(1 << 20);
    let stored = zstd::encode_all(disk.as_slice(), 1).unwrap();
    let ((files, _), out) = (static_registry(&stored, "os.raw.zst"), Scratch::default());
    let (server, root) = (Server::of(&files.path("")), files.path(""));
    let pull = || unsigned("pull", &server, "os").args(["-o", &out.path("disk")]);
    let offsets = || -> Vec<_> {
        let blobs = server
            .take_requests()
            .into_iter()
            .filter(|request| request.path.contains("blobs"));
        blobs
            .map(|request| request.header("range").unwrap_or_default().to_owned())
            .collect()
    };
    let misbehave = |manner| {
        let root = root.clone();
        server.intercept(move |request| {
            request
                .path
                .contains("blobs")
                .then(|| Reply::file(&root, request).manner(manner))
        });
    };
    misbehave(Manner::CutAfter(400_000));
    pull().ok();
    assert!(out.read("disk") == disk);
    assert_eq!(offsets(), ["", "bytes=399999-", "bytes=799998-"]);

    out.remove("disk");
    misbehave(Manner::StallAfter(300_000));
    let process = pull().spawn(&files.path("log"));
    until("part of the disk", || {
        out.snapshot("").values().any(|part| part.len() == 300_000)
    });
    drop(process);
    assert!(!out.has("disk"));
    // This server ignores the range, so the bytes that are there already must be skipped.
    server.intercept(move |request| {
        request
            .path
            .contains("blobs")
            .then(|| Reply::ok(stored.clone()))
    });
    pull().ok();
    assert_eq!(offsets(), ["", "bytes=299999-"]);
    assert!(out.snapshot("") == [("disk".into(), disk)].into());
}

#[test]
fn a_disk_that_is_not_what_was_promised_never_replaces_the_file() {
    let edited = |offset: usize, byte| {
        let mut disk = qcow2("disk");
        disk[offset] = byte;
        disk
    };
    let packed = zstd::encode_all(noise(9000).as_slice(), 1).unwrap();
    for (disk, title, served, reason) in [
        (edited(15, 200), "os.qcow2", None, "MalformedDocument"),
        (edited(79, 4), "os.img", None, "MalformedDocument"),
        (qcow2("disk"), "os.raw", None, "DocumentMismatch"),
        (noise(600), "os.qcow2", None, "DocumentMismatch"),
        (
            packed[..5000].into(),
            "os.raw.zst",
            None,
            "MalformedDocument",
        ),
        (
            packed.clone(),
            "os.raw.zst",
            Some(packed[..5000].to_vec()),
            "DigestMismatch",
        ),
        (noise(600), "os.raw", Some(noise(601)), "DigestMismatch"),
    ] {
        let ((files, _), out) = (static_registry(&disk, title), Scratch::default());
        files.write(
            &format!("v2/os/blobs/sha256:{}", sha256(&disk)),
            served.unwrap_or(disk),
        );
        unsigned("pull", &Server::of(&files.path("")), "os")
            .args(["-o", &out.write("disk", "old")])
            .fails(reason);
        assert_eq!(out.snapshot(""), [("disk".into(), b"old".into())].into());
    }
}

#[test]
fn a_raw_url_is_held_to_the_signed_digest_and_artifacts_come_from_the_repository() {
    let (repo, out) = (Repo::with(&["v2.24.0"]), Scratch::default());
    let server = Server::of(&repo.root());
    let entry = json!({"csp": "qemu", "attestationVariant": "qemu-vtpm", "reference": format!("{}/image.raw", server.url)});
    repo.write(
        &v2("v2.24.0", "info.json"),
        document("v2.24.0", [entry]).to_string(),
    );
    repo.write("image.raw", sector("disk"));
    let pull = |flags| {
        repo.run_at(&server.url, "pull v2.24.0 -o")
            .args([out.path("file")])
            .words(QEMU)
            .words(flags)
    };
    assert!(pull("").succeeds().stderr.contains("no signature covers"));

    repo.edit_measurements("v2.24.0", |document| {
        document["list"][8]["diskDigest"] = json!(format!("sha256:{}", sha256(sector("disk"))));
    });
    out.remove("file");
    assert_eq!(
        (pull("").succeeds().stderr, out.read("file")),
        (String::new(), sector("disk"))
    );
    repo.write("image.raw", "evil");
    pull("").fails("DigestMismatch");

    let folder = "constellation/v1/ref/-/stream/stable/v2.24.0/image";
    for (artifact, file) in [
        ("sbom.spdx", "sbom.spdx.json"),
        ("measurements.image", "csp/qemu/measurements.image.json"),
    ] {
        pull("--artifact").args([artifact]).fails("ImageNotFound");
        let content = json!([file]).to_string();
        repo.write(&format!("{folder}/{file}"), &content);
        pull("--artifact").args([artifact]).ok();
        assert_eq!(out.read("file"), content.as_bytes());
    }
}
