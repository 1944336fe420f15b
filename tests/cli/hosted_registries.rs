//! `mirror --to-registry` into registries that behave as the hosted ones are said to.

use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use nodeimage_testkit::server::Manner;
use nodeimage_testkit::{Pki, Reply, Request, Run, Scratch, Server, base64, nodeimage, sha256};
use serde_json::json;

use crate::oci::static_registry;
use crate::pull::noise;
use crate::pushing::{error, store};

const TAG: &str = "v2/os/manifests/latest";

/// A registry that holds a disk, and an empty one to copy it into.
pub struct Registries {
    source: Server,
    pub destination: Server,
    pub stored: Arc<Scratch>,
    pub disk: Vec<u8>,
    pub files: Scratch,
}

impl Registries {
    /// `first` may answer a request before the destination sees it.
    pub fn behind(
        first: impl Fn(&Request, &Scratch) -> Option<Reply> + Send + Sync + 'static,
    ) -> Self {
        // A blob of this size goes through a temporary file.
        let disk = noise(2 << 20);
        let (files, _) = static_registry(&disk, "os.raw");
        let stored = Arc::new(Scratch::default());
        let destination = Server::of(&stored.path(""));
        let storage = stored.clone();
        destination.intercept(move |request| {
            first(request, &storage).or_else(|| store(request, &storage))
        });
        Self {
            source: Server::of(&files.path("")),
            destination,
            stored,
            disk,
            files,
        }
    }

    fn host(&self) -> String {
        format!("127.0.0.1:{}", self.destination.port)
    }

    pub fn mirror(&self) -> Run {
        self.mirror_of("os")
    }

    fn mirror_of(&self, place: &str) -> Run {
        let url = format!("oci://127.0.0.1:{}/{place}", self.source.port);
        nodeimage(["mirror", &url, "--to-registry", &self.host()])
            .words("--signing-intent unsigned")
    }

    #[track_caller]
    fn assert_is_copied(&self) {
        assert_eq!(self.stored.read(TAG), self.files.read(TAG));
        let blob = format!("v2/os/blobs/sha256:{}", sha256(&self.disk));
        assert!(self.stored.read(&blob) == self.disk);
    }

    fn count(&self, is_meant: fn(&Request) -> bool) -> usize {
        self.destination
            .requests()
            .into_iter()
            .filter(is_meant)
            .count()
    }
}

pub fn is_an_upload(request: &Request) -> bool {
    request.method == "PUT" && request.path.contains("digest=")
}

fn once() -> impl Fn() -> bool {
    let has_happened = AtomicBool::new(false);
    move || !has_happened.swap(true, Ordering::SeqCst)
}

#[test]
fn an_upload_that_fails_once_starts_again_in_a_new_session() {
    for fault in [
        Reply::status(502),
        Reply::status(429).header("retry-after", "1"),
        Reply::ok("").manner(Manner::Reset),
        error(
            404,
            "BLOB_UPLOAD_UNKNOWN",
            "blob upload unknown to registry",
        ),
    ] {
        let is_first = once();
        let registries = Registries::behind(move |request, _| {
            (is_an_upload(request) && is_first()).then(|| fault.clone())
        });
        registries.mirror().ok();
        registries.assert_is_copied();
        assert_eq!(registries.count(|request| request.method == "POST"), 2);
    }
}

#[test]
fn a_write_whose_answer_was_lost_is_found_and_a_disk_is_not_sent_twice() {
    let is_first = crate::retries::first_of_its_kind();
    let registries = Registries::behind(move |request, storage| {
        let reply = store(request, storage)?;
        Some(if is_first(request) {
            Reply::status(504)
        } else {
            reply
        })
    });
    registries.mirror().ok();
    registries.assert_is_copied();
    assert_eq!(registries.count(is_an_upload), 1);
}

#[test]
fn a_tag_that_somebody_sets_during_a_wait_is_not_overwritten() {
    let rival = json!({"schemaVersion": 2, "layers": []}).to_string();
    let written = rival.clone();
    let is_first = once();
    let registries = Registries::behind(move |request, storage| {
        if request.method == "PUT" && request.path.ends_with(TAG) && is_first() {
            storage.write(TAG, &written);
            return Some(Reply::status(502));
        }
        None
    });
    registries.mirror().fails("AlreadyPublished");
    assert_eq!(registries.stored.read(TAG), rival.as_bytes());
}

/// As Quay's `v2auth.py`: a token has only the rights that can be given, and asking to push creates
/// the repository.
#[test]
fn the_first_push_to_a_repository_that_nobody_may_pull_yet_creates_it() {
    let exists = AtomicBool::new(false);
    let tokens = Server::answering(move |request| {
        let asks_to_push = request.path.contains("push");
        let existed = exists.fetch_or(asks_to_push, Ordering::SeqCst);
        let rights = match (asks_to_push, existed) {
            (true, _) => "pull,push",
            (false, true) => "pull",
            (false, false) => "none",
        };
        Reply::ok(json!({"token": rights}).to_string())
    });
    let realm = tokens.url.clone();
    let registries = Registries::behind(move |request, _| {
        let is_a_read = matches!(request.method.as_str(), "GET" | "HEAD");
        let needed = if is_a_read { "pull" } else { "pull,push" };
        let is_allowed = request
            .header("authorization")
            .is_some_and(|token| token.contains(needed));
        let challenge = format!(r#"Bearer realm="{realm}",scope="repository:os:{needed}""#);
        (!is_allowed).then(|| Reply::status(401).header("www-authenticate", &challenge))
    });
    let logins = json!({"auths": {registries.host(): {"auth": base64("robot:hunter2")}}});
    let auth_file = registries.files.write("auth.json", logins.to_string());
    let mirror = || {
        registries
            .mirror()
            .args(["--registry-auth-file", &auth_file])
    };
    mirror().ok();
    registries.assert_is_copied();

    tokens.take_requests();
    assert!(mirror().ok().ends_with("present\n"));
    assert!(
        tokens
            .requests()
            .iter()
            .all(|request| !request.path.contains("push"))
    );
}

/// Gives the password "old" on its first run, and "new" on each later one.
const HELPER: &str = r#"#!/bin/sh
read -r server
if [ -e "$HOME/asked" ]; then password=new; else password=old; fi
echo >> "$HOME/asked"
echo "{\"Username\": \"robot\", \"Secret\": \"$password\"}"
"#;

#[test]
fn a_helper_whose_password_expires_during_the_upload_is_asked_again() {
    let challenge = Reply::status(401).header("www-authenticate", r#"Basic realm="test""#);
    // The second is how ECR says it.
    for expiry in [
        challenge.clone(),
        error(403, "DENIED", "the token has expired"),
    ] {
        let has_expired = AtomicBool::new(false);
        let challenge = challenge.clone();
        let registries = Registries::behind(move |request, _| {
            has_expired.fetch_or(is_an_upload(request), Ordering::SeqCst);
            let old = format!("Basic {}", base64("robot:old"));
            match request.header("authorization") {
                None => Some(challenge.clone()),
                Some(given) if given == old && has_expired.load(Ordering::SeqCst) => {
                    Some(expiry.clone())
                }
                Some(_) => None,
            }
        });
        let home = Scratch::default();
        let helper = home.write("bin/docker-credential-test", HELPER);
        std::fs::set_permissions(helper, std::fs::Permissions::from_mode(0o755)).unwrap();
        let config = json!({"credHelpers": {registries.host(): "test"}});
        home.write(".docker/config.json", config.to_string());

        registries
            .mirror()
            .env("HOME", home.path(""))
            .env("PATH", home.path("bin"))
            .ok();
        registries.assert_is_copied();
        assert_eq!(home.read("asked"), b"\n\n");
    }
}

#[test]
fn a_copy_by_digest_gets_a_tag_of_its_own_and_not_the_sources() {
    let registries = Registries::behind(|_, _| None);
    let manifest = registries.files.read(TAG);
    let hex = sha256(&manifest);
    registries
        .files
        .write(&format!("v2/os/manifests/sha256:{hex}"), &manifest);
    for outcome in ["copied\n", "present\n"] {
        assert!(
            registries
                .mirror_of(&format!("os:latest@sha256:{hex}"))
                .ok()
                .ends_with(outcome)
        );
    }
    assert_eq!(
        registries
            .stored
            .read(&format!("v2/os/manifests/keep-sha256-{hex}")),
        manifest
    );
    assert!(!registries.stored.has(TAG));
}

/// A push has a session of its own, so it is the first contact of that session which times out here.
#[test]
fn a_registry_that_has_spoken_tls_is_asked_so_again_after_a_timeout() {
    let (registries, pki) = (Registries::behind(|_, _| None), Pki::default());
    let secure = Server::with_tls(&registries.stored.path(""), &pki, false);
    let (storage, is_first) = (registries.stored.clone(), once());
    secure.intercept(move |request| {
        if request.method == "POST" && is_first() {
            return Some(Reply::ok("").manner(Manner::Hang));
        }
        store(request, &storage)
    });
    let url = format!("oci://127.0.0.1:{}/os", registries.source.port);
    let copied = nodeimage(["mirror", &url, "--ca-file", &pki.ca()])
        .words(&format!(
            "--signing-intent unsigned --timeout 3s --to-registry 127.0.0.1:{}",
            secure.port
        ))
        .succeeds();
    assert!(
        copied.stderr.contains("did not answer") && !copied.stderr.contains("http://"),
        "{copied}"
    );
}

#[test]
fn the_cause_of_a_refused_head_is_fetched() {
    let registries = Registries::behind(|request, _| match request.header("authorization") {
        None => Some(Reply::status(401).header("www-authenticate", r#"Basic realm="test""#)),
        Some(_) if !request.path.contains("/blobs/") => None,
        Some(_) if request.method == "HEAD" => Some(Reply::status(403)),
        Some(_) => Some(error(403, "DENIED", "the token has expired")),
    });
    let logins = json!({"auths": {registries.host(): {"auth": base64("robot:hunter2")}}});
    let auth_file = registries.files.write("auth.json", logins.to_string());
    let message = registries
        .mirror()
        .args(["--registry-auth-file", &auth_file])
        .fails("Unauthorized");
    assert!(message.contains("the token has expired"), "{message}");
}
