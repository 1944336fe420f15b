//! `publish --attach` against registries that are stricter than ours, played by a server of files.

use std::sync::Arc;

use nodeimage_testkit::{Key, Reply, Request, Run, Scratch, Server, nodeimage, sha256};
use serde_json::json;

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

fn store(request: &Request, storage: &Scratch) -> Option<Reply> {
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
