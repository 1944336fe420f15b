//! The ways in which registries list what is attached to a disk, played by a server of files.

use nodeimage_testkit::registry::entry;
use nodeimage_testkit::repository::QEMU;
use nodeimage_testkit::{Key, Reply, Run, Scratch, Server, nodeimage, sha256};
use serde_json::{Value, json};

use crate::oci::{for_disk, static_registry};

const OURS: &str = "application/vnd.nodeimage.measurements.v1";

struct Disk {
    files: Scratch,
    server: Server,
    key: Key,
    /// The hex of its manifest's digest.
    subject: String,
}

fn index(entries: &[Value]) -> String {
    json!({"schemaVersion": 2, "manifests": entries}).to_string()
}

impl Disk {
    fn new() -> Self {
        let (files, manifest) = static_registry(b"disk", "os.raw");
        Self {
            server: Server::of(&files.path("")),
            files,
            key: Key::default(),
            subject: sha256(manifest),
        }
    }

    /// Stores an artifact, and returns the entry with which a list would name it.
    fn artifact(&self, kind: &str, files: &[(&str, &[u8])]) -> Value {
        let layer = |(title, bytes): &(&str, &[u8])| {
            let digest = format!("sha256:{}", sha256(bytes));
            self.files.write(&format!("v2/os/blobs/{digest}"), bytes);
            json!({"digest": digest, "size": bytes.len(), "annotations": {"org.opencontainers.image.title": title}})
        };
        let manifest =
            json!({"artifactType": kind, "layers": files.iter().map(layer).collect::<Value>()})
                .to_string();
        self.files.write(
            &format!("v2/os/manifests/sha256:{}", sha256(&manifest)),
            &manifest,
        );
        let mut listed = entry("manifest", manifest.as_bytes());
        listed["artifactType"] = json!(kind);
        listed
    }

    fn good_attachment(&self) -> Value {
        let document = for_disk("v2.24.0", Some(&format!("sha256:{}", sha256("disk"))));
        self.artifact(
            OURS,
            &[
                ("m.json", document.as_bytes()),
                ("m.json.sig", &self.key.sign(document.as_bytes())),
            ],
        )
    }

    fn junk(&self, count: usize) -> Vec<Value> {
        (0..count)
            .map(|number| self.artifact(OURS, &[("m.json", number.to_string().as_bytes())]))
            .collect()
    }

    fn list_by_api(&self, body: &str) {
        self.files
            .write(&format!("v2/os/referrers/sha256:{}", self.subject), body);
    }

    fn list_by_tag(&self, entries: &[Value]) {
        self.files.write(
            &format!("v2/os/manifests/sha256-{}", self.subject),
            index(entries),
        );
    }

    /// The API's first page is empty, and has this `Link`.
    fn link(&self, link: String) {
        self.server.intercept(move |request| {
            request
                .path
                .contains("/referrers/")
                .then(|| Reply::ok(r#"{"manifests": null}"#).header("link", &link))
        });
    }

    fn resolve(&self) -> Run {
        nodeimage([
            "resolve",
            &format!("oci://127.0.0.1:{}/os", self.server.port),
            "--key",
            &self.key.public(),
        ])
        .words(QEMU)
    }

    #[track_caller]
    fn assert_is_verified(&self) {
        assert_eq!(self.resolve().json()["version"], "v2.24.0");
    }
}

#[test]
fn an_attachment_that_looks_like_a_page_spoils_no_other() {
    let disk = Disk::new();
    disk.list_by_api(&index(&[
        disk.artifact(OURS, &[("m.json", b"<html>")]),
        disk.good_attachment(),
    ]));
    disk.assert_is_verified();
}

#[test]
fn one_good_attachment_is_found_among_up_to_256() {
    let disk = Disk::new();
    let mut entries = disk.junk(256);
    entries.push(disk.good_attachment());
    disk.list_by_api(&index(&entries[1..]));
    disk.assert_is_verified();
    disk.list_by_api(&index(&entries));
    disk.resolve().fails("LimitExceeded");
}

#[test]
fn where_the_list_has_no_type_or_that_of_the_config_the_manifest_decides() {
    for listed_as in [Value::Null, json!("application/vnd.oci.empty.v1+json")] {
        let disk = Disk::new();
        let mut entries = [
            disk.artifact("application/spdx+json", &[("sbom", b"{}")]),
            disk.good_attachment(),
        ];
        for entry in &mut entries {
            entry["artifactType"] = listed_as.clone();
        }
        disk.list_by_tag(&entries[..1]);
        disk.resolve().words("--signing-intent unsigned").ok();
        disk.list_by_tag(&entries);
        disk.assert_is_verified();
    }
}

#[test]
fn a_registry_that_would_filter_everything_out_is_asked_for_no_filter() {
    let disk = Disk::new();
    disk.list_by_api(&index(&[disk.good_attachment()]));
    disk.server.intercept(|request| {
        request
            .path
            .contains("artifactType=")
            .then(|| Reply::ok(index(&[])))
    });
    disk.assert_is_verified();
}

#[test]
fn the_fallback_tag_is_read_whatever_the_api_lists() {
    let disk = Disk::new();
    disk.list_by_tag(&[disk.good_attachment()]);
    for listing in [String::new(), index(&[]), index(&disk.junk(1))] {
        disk.list_by_api(&listing);
        disk.assert_is_verified();
    }
}

#[test]
fn the_next_link_is_followed_to_any_path_of_the_registry() {
    let disk = Disk::new();
    disk.files
        .write("v2/os/more", index(&[disk.good_attachment()]));
    for next in [
        "/v2/os/more?page=2".to_owned(),
        format!("{}/v2/os/more", disk.server.url),
    ] {
        disk.link(format!(
            r#"</v2/os/less>; rel="prev", <{next}>; rel="next""#
        ));
        disk.assert_is_verified();
    }
}

#[test]
fn a_next_link_to_another_server_is_not_followed() {
    let disk = Disk::new();
    let other = Server::of(&disk.files.path(""));
    disk.link(format!(r#"<{}/v2/os/more>; rel="next""#, other.url));
    disk.resolve().fails("MalformedDocument");
    assert!(other.requests().is_empty());
}

#[test]
fn a_page_that_is_missing_is_not_taken_for_the_end_of_the_list() {
    let disk = Disk::new();
    disk.link(r#"</v2/os/more>; rel="next""#.into());
    disk.resolve()
        .words("--signing-intent unsigned")
        .fails("RepositoryUnavailable");
}

#[test]
fn a_registry_that_sends_its_clients_to_a_web_page_has_no_api() {
    let disk = Disk::new();
    disk.list_by_tag(&[disk.good_attachment()]);
    let pages = Server::answering(|_| Reply::status(429));
    let see_other = Reply::status(303).header("location", &pages.url);
    disk.server.intercept(move |request| {
        request
            .path
            .contains("/referrers/")
            .then(|| see_other.clone())
    });
    disk.assert_is_verified();
    assert!(pages.requests().is_empty());
}
