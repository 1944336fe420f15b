//! `publish --attach` against registries that are stricter than ours, played by a server of files.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use nodeimage_testkit::registry::entry;
use nodeimage_testkit::{Key, Reply, Request, Run, Scratch, Server, nodeimage, sha256};
use serde_json::{Value, json};

use crate::oci::{for_disk, static_registry};

/// A registry that holds a disk, and stores what is pushed.
struct Pushable {
    files: Arc<Scratch>,
    server: Server,
    key: Key,
}

impl Pushable {
    /// `first` may answer a request before the registry sees it.
    fn behind(first: impl Fn(&Request, &Scratch) -> Option<Reply> + Send + Sync + 'static) -> Self {
        let (files, manifest) = static_registry(b"disk", "os.raw");
        files.write(
            &format!("v2/os/manifests/sha256:{}", sha256(&manifest)),
            manifest,
        );
        let files = Arc::new(files);
        let server = Server::of(&files.path(""));
        let storage = files.clone();
        server.intercept(move |request| {
            first(request, &storage).or_else(|| store(request, &storage))
        });
        Self {
            files,
            server,
            key: Key::default(),
        }
    }

    fn attach(&self) -> Run {
        let url = format!("oci://127.0.0.1:{}/os", self.server.port);
        let measurements = self.files.write("measured", for_disk("v2.24.0", None));
        nodeimage(["publish", "v2.24.0", "--attach", &url])
            .args(["--measurements", &measurements])
            .args(["--signing-key", &self.key.private()])
    }
}

pub fn store(request: &Request, storage: &Scratch) -> Option<Reply> {
    match (request.method.as_str(), request.path.split_once("?digest=")) {
        ("POST", _) => return Some(Reply::status(202).header("location", "/v2/os/upload")),
        ("PUT", Some((_, digest))) => storage.write(
            &format!("v2/os/blobs/{}", digest.replace("%3A", ":")),
            &request.body,
        ),
        ("PUT", None) => storage.write(&request.path[1..], &request.body),
        _ => return None,
    };
    Some(Reply::status(201))
}

#[test]
fn an_upload_names_its_length_even_if_that_is_zero() {
    let registry = Pushable::behind(|request, _| {
        let lacks_it = request.method == "POST" && request.header("content-length") != Some("0");
        lacks_it.then(|| Reply::status(411))
    });
    registry.attach().ok();
}

#[test]
fn a_challenge_without_a_scope_gets_a_token_that_may_push() {
    let tokens = Server::answering(|request| {
        let may_push = request
            .path
            .ends_with("scope=repository%3Aos%3Apull%2Cpush");
        Reply::ok(json!({"token": if may_push { "push" } else { "pull" }}).to_string())
    });
    let challenge = format!(r#"Bearer realm="{}""#, tokens.url);
    let registry = Pushable::behind(move |request, _| {
        let is_allowed = match request.header("authorization") {
            Some("Bearer push") => true,
            Some("Bearer pull") => matches!(request.method.as_str(), "GET" | "HEAD"),
            _ => false,
        };
        (!is_allowed).then(|| Reply::status(401).header("www-authenticate", &challenge))
    });
    registry.attach().ok();
    assert_eq!(tokens.requests().len(), 2);
}

fn is_for_an_attachment(request: &Request) -> bool {
    request.method == "PUT" && request.path.contains("/manifests/sha256:")
}

fn blob_unknown() -> Reply {
    Reply::status(400).body(json!({"errors": [{"code": "MANIFEST_BLOB_UNKNOWN"}]}).to_string())
}

#[test]
fn a_manifest_is_pushed_again_if_its_blob_is_gone_for_a_moment() {
    let has_refused = AtomicBool::new(false);
    let registry = Pushable::behind(move |request, _| {
        let refuses = is_for_an_attachment(request) && !has_refused.swap(true, Ordering::SeqCst);
        refuses.then(blob_unknown)
    });
    registry.attach().ok();
    let requests = registry.server.requests().into_iter();
    assert_eq!(requests.filter(is_for_an_attachment).count(), 2);
}

#[test]
fn a_blob_that_stays_unknown_is_reported_in_the_words_of_the_registry() {
    let registry = Pushable::behind(|request, _| is_for_an_attachment(request).then(blob_unknown));
    let refusal = registry.attach().fails("RequestRefused");
    assert!(refusal.contains("MANIFEST_BLOB_UNKNOWN"), "{refusal}");
}

pub fn error(status: u16, code: &str, message: &str) -> Reply {
    Reply::status(status).body(json!({"errors": [{"code": code, "message": message}]}).to_string())
}

#[test]
fn a_refused_upload_is_reported_in_the_words_of_the_registry() {
    for (status, code, words, reason) in [
        (
            404,
            "NAME_UNKNOWN",
            "create the repository beforehand",
            "RequestRefused",
        ),
        (
            403,
            "DENIED",
            "the storage quota would be exceeded",
            "Unauthorized",
        ),
        (
            503,
            "UNAVAILABLE",
            "it is read-only for now",
            "RepositoryUnavailable",
        ),
    ] {
        let registry = Pushable::behind(move |request, _| {
            (request.method == "POST").then(|| error(status, code, words))
        });
        let message = registry.attach().fails(reason);
        assert!(message.contains(&format!("{code}: {words}")), "{message}");
        assert!(!message.contains("refused the credentials"), "{message}");
        assert_eq!(message.contains("the right to push to"), status == 403);
    }
}

fn fallback_tag(storage: &Scratch) -> String {
    let subject = sha256(storage.read("v2/os/manifests/latest"));
    format!("v2/os/manifests/sha256-{subject}")
}

fn is_for_the_fallback_tag(request: &Request, method: &str) -> bool {
    request.method == method && request.path.contains("/manifests/sha256-")
}

/// The index that another client writes, which knows nothing of ours.
fn rivals_index() -> Value {
    json!({"schemaVersion": 2, "manifests": [entry("manifest", b"rival")], "annotations": {"by": "rival"}})
}

#[track_caller]
fn assert_lists_ours_and_the_rivals(registry: &Pushable) {
    let mut index = registry.files.json(&fallback_tag(&registry.files));
    let ours = index["manifests"].as_array_mut().unwrap().pop().unwrap();
    assert_eq!(
        ours["artifactType"],
        "application/vnd.nodeimage.measurements.v1"
    );
    assert_eq!(index, rivals_index());
}

#[test]
fn a_fallback_tag_that_another_client_is_writing_is_read_again() {
    let has_failed = AtomicBool::new(false);
    let registry = Pushable::behind(move |request, _| {
        let fails =
            is_for_the_fallback_tag(request, "GET") && !has_failed.swap(true, Ordering::SeqCst);
        fails.then(|| Reply::status(500))
    });
    registry.attach().ok();
    let index = registry.files.json(&fallback_tag(&registry.files));
    assert_eq!(index["manifests"].as_array().unwrap().len(), 1);
}

#[test]
fn a_conditional_push_loses_no_entry_that_came_between_the_read_and_the_write() {
    let registry = Pushable::behind(|request, storage| {
        if !is_for_the_fallback_tag(request, "PUT") {
            return None;
        }
        storage.write(&fallback_tag(storage), rivals_index().to_string());
        let etag = format!("\"{}\"", &sha256(rivals_index().to_string())[..16]);
        let is_outdated = request.header("if-none-match") == Some("*")
            || request.header("if-match").is_some_and(|read| read != etag);
        is_outdated.then(|| Reply::status(412))
    });
    registry.attach().ok();
    assert_lists_ours_and_the_rivals(&registry);
}

#[test]
fn an_entry_that_another_client_overwrites_is_listed_again() {
    let has_overwritten = AtomicBool::new(false);
    let registry = Pushable::behind(move |request, storage| {
        if is_for_the_fallback_tag(request, "GET")
            && storage.has(&fallback_tag(storage))
            && !has_overwritten.swap(true, Ordering::SeqCst)
        {
            storage.write(&fallback_tag(storage), rivals_index().to_string());
        }
        None
    });
    registry.attach().ok();
    assert_lists_ours_and_the_rivals(&registry);
}

#[test]
fn a_registry_that_says_that_it_lists_the_attachment_gets_no_fallback_tag() {
    let registry = Pushable::behind(|request, storage| {
        let subject = sha256(storage.read("v2/os/manifests/latest"));
        Some(store(request, storage)?.header("oci-subject", &format!("sha256:{subject}")))
    });
    registry.attach().ok();
    assert!(!registry.files.has(&fallback_tag(&registry.files)));
}

#[test]
fn a_fallback_tag_that_holds_no_index_is_not_overwritten() {
    let registry = Pushable::behind(|_, _| None);
    let manifest = registry.files.read("v2/os/manifests/latest");
    registry
        .files
        .write(&fallback_tag(&registry.files), manifest);
    let before = registry.files.snapshot("v2");
    assert!(
        registry
            .attach()
            .fails("AlreadyPublished")
            .contains("no OCI index")
    );
    assert_eq!(registry.files.snapshot("v2"), before);
}

#[test]
fn a_dry_run_only_reads_from_the_registry() {
    let registry = Pushable::behind(|_, _| None);
    let rehearsed = registry.attach().words("--dry-run").succeeds();
    assert!(rehearsed.stderr.contains("would attach to"), "{rehearsed}");
    let requests = registry.server.requests();
    assert!(requests.iter().all(|request| request.method == "GET"));
}
