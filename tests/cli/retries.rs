//! One passing fault ends no command, and a lasting one ends it soon.

use std::collections::BTreeSet;
use std::sync::Mutex;

use nodeimage_testkit::repository::{GCP, QEMU, v2};
use nodeimage_testkit::server::Manner;
use nodeimage_testkit::{Reply, Repo, Request, Scratch, Server};

const IMAGE: &str = "v2.24.0";

/// Tells whether a request is the first with its method and path.
pub fn first_of_its_kind() -> impl Fn(&Request) -> bool {
    let seen = Mutex::new(BTreeSet::new());
    move |request| {
        let kind = (request.method.clone(), request.path.clone());
        seen.lock().unwrap().insert(kind)
    }
}

#[test]
fn every_read_of_a_server_may_fail_once() {
    let repo = Repo::with(&[IMAGE]);
    repo.list(&[IMAGE]);
    let disk = "constellation/v1/ref/-/stream/stable/v2.24.0/image/csp/qemu/image.raw";
    repo.write(disk, [0; 512]);
    for fault in [Reply::status(502), Reply::ok("").manner(Manner::Reset)] {
        let (server, out) = (Server::of(&repo.root()), Scratch::default());
        let fail_anew = || {
            let (is_first, fault) = (first_of_its_kind(), fault.clone());
            server.intercept(move |request| is_first(request).then(|| fault.clone()));
        };
        fail_anew();
        repo.run_at(&server.url, "mirror --versions 2 --to")
            .args([out.path("copy")])
            .ok();
        assert!(out.has(&format!("copy/{}", v2(IMAGE, "info.json"))));
        fail_anew();
        repo.run_at(&server.url, "pull v2.24.0 --output")
            .args([out.path("disk")])
            .words(QEMU)
            .ok();
        assert_eq!(out.read("disk"), [0; 512]);
    }
}

#[test]
fn a_command_waits_as_long_as_it_is_asked_to_and_says_so() {
    let repo = Repo::with(&[IMAGE]);
    let server = Server::of(&repo.root());
    let is_first = first_of_its_kind();
    server.intercept(move |request| {
        let is_busy = request.path.ends_with("info.json") && is_first(request);
        is_busy.then(|| Reply::status(429).header("retry-after", "2"))
    });
    let resolved = repo
        .run_at(&server.url, "resolve v2.24.0")
        .words(GCP)
        .succeeds();
    let notice = format!("waiting 2.0 s to try again: {} answered 429", server.url);
    assert!(resolved.stderr.contains(&notice), "{resolved}");
}

#[test]
fn the_attempts_are_few_and_a_refusal_or_a_long_wait_gets_no_second() {
    let repo = Repo::with(&[IMAGE]);
    let later = Reply::status(503).header("retry-after", "600");
    for (reply, attempts, reason, words) in [
        (Reply::status(500), 5, "RepositoryUnavailable", "500"),
        (later, 1, "RepositoryUnavailable", "a wait of 600 s"),
        (Reply::status(400), 1, "RequestRefused", "400"),
    ] {
        let server = Server::of(&repo.root());
        server.intercept(move |request| request.path.ends_with("info.json").then(|| reply.clone()));
        let message = repo
            .run_at(&server.url, "resolve v2.24.0")
            .words(GCP)
            .fails(reason);
        assert!(message.contains(words), "{message}");
        assert_eq!(server.count("info.json"), attempts);
    }
}

#[test]
fn a_mirror_whose_source_goes_down_stops_and_lists_what_it_has() {
    let versions = ["v2.0.5", "v2.0.4", "v2.0.3", "v2.0.2", "v2.0.1", "v2.0.0"];
    let (source, copy) = (Repo::with(&versions), Scratch::default());
    source.list(&versions);
    let server = Server::of(&source.root());
    server.intercept(|request| {
        let is_up = ["/versions/", "v2.0.0"]
            .iter()
            .any(|part| request.path.contains(part));
        (!is_up).then(|| Reply::status(502))
    });
    let mirror = source
        .run_at(&server.url, "mirror --versions 2 --to")
        .args([copy.path("")]);
    assert!(
        mirror
            .fails("RepositoryUnavailable")
            .contains("5 of 6 images failed")
    );
    assert_eq!(server.count("v2.0.4/image/info.json"), 0);
    assert_eq!(source.run_at(&copy.path(""), "versions").ok(), "v2.0.0\n");
}
