//! HTTP and TLS: credentials, redirects, proxies, faults and limits.

use std::io::Write;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use nodeimage_testkit::cluster::object;
use nodeimage_testkit::repository::{GCP, reference, v2};
use nodeimage_testkit::server::Manner;
use nodeimage_testkit::{Key, Pki, Reply, Repo, Run, Server, base64, nodeimage, package};
use serde_json::json;

const IMAGE: &str = "v2.24.0";

fn resolve(repo: &Repo, url: &str) -> Run {
    repo.run_at(url, "resolve v2.24.0").words(GCP)
}

fn served() -> (Repo, Server) {
    let repo = Repo::with(&[IMAGE]);
    let server = Server::of(&repo.root());
    (repo, server)
}

#[test]
fn an_image_takes_one_round_of_requests() {
    let (repo, server) = served();
    // Nothing is answered until all four requests have come, which they do only if they are made
    // side by side.
    let arrived = Arc::new((Mutex::new(0), Condvar::new()));
    server.intercept(move |_| {
        let mut count = arrived.0.lock().unwrap();
        *count += 1;
        arrived.1.notify_all();
        let (_count, wait) = arrived
            .1
            .wait_timeout_while(count, Duration::from_secs(20), |count| *count < 4)
            .unwrap();
        wait.timed_out().then(|| Reply::status(500))
    });
    assert_eq!(
        resolve(&repo, &server.url).json()["reference"],
        reference(IMAGE, "gcp")
    );
    assert_eq!(server.requests().len(), 4);
}

#[test]
fn tls_needs_the_ca_and_the_client_certificate() {
    let (repo, pki) = (Repo::with(&[IMAGE]), Pki::default());
    let server = Server::with_tls(&repo.root(), &pki, true);
    assert!(
        resolve(&repo, &server.url)
            .fails("RepositoryUnavailable")
            .contains("certificate")
    );
    let trusting = || resolve(&repo, &server.url).args(["--ca-file", &pki.ca()]);
    trusting().fails("RepositoryUnavailable");
    let identity = format!(
        "--client-cert {} --client-key {}",
        pki.0.path("tls.crt"),
        pki.0.path("tls.key")
    );
    trusting().words(&identity).ok();

    // The certificate is a credential too, so another origin is not shown it.
    let (front, url) = (
        Server::with_tls("/nonexistent", &pki, true),
        server.url.clone(),
    );
    front.intercept(move |request| Some(Reply::redirect(&format!("{url}{}", request.path))));
    resolve(&repo, &front.url)
        .args(["--ca-file", &pki.ca()])
        .words(&identity)
        .fails("RepositoryUnavailable");
}

#[test]
fn credentials_stay_at_their_origin() {
    let (repo, store) = served();
    let url = store.url.clone();
    let front = Server::answering(move |request| match request.path.strip_prefix("/moved") {
        _ if request.header("authorization")
            != Some(&format!("Basic {}", base64("me:hunter2"))) =>
        {
            Reply::status(401)
        }
        None => Reply::redirect(&format!("/moved{}", request.path)),
        Some(path) => Reply::redirect(&format!("{url}{path}")),
    });
    let login = |password| {
        resolve(&repo, &front.url)
            .env("NODEIMAGE_USERNAME", "me")
            .env("NODEIMAGE_PASSWORD", password)
    };
    login("hunter2").ok();
    assert!(
        !store.requests().is_empty()
            && store
                .requests()
                .iter()
                .all(|request| request.header("authorization").is_none())
    );
    assert!(!login("hunter3").fails("Unauthorized").contains("hunter"));
    assert!(
        !resolve(&repo, &front.url.replace("//", "//me:hunter2@"))
            .fails("InvalidRepository")
            .contains("hunter")
    );
}

#[test]
fn https_never_redirects_to_http() {
    let ((repo, plain), pki) = (served(), Pki::default());
    let (secure, url) = (
        Server::with_tls("/nonexistent", &pki, false),
        plain.url.clone(),
    );
    secure.intercept(move |request| Some(Reply::redirect(&format!("{url}{}", request.path))));
    let message = resolve(&repo, &secure.url)
        .args(["--insecure", "--ca-file", &pki.ca()])
        .fails("RepositoryUnavailable");
    assert!(message.contains("must not redirect to plain HTTP") && plain.requests().is_empty());
}

#[test]
fn the_proxy_variables_are_followed() {
    let (repo, pki) = (Repo::with(&[IMAGE]), Pki::default());
    let server = Server::with_tls(&repo.root(), &pki, false);
    let port = server.port;
    let proxy = Server::answering(move |_| Reply::ok("").manner(Manner::Tunnel(port)));
    let proxied = || {
        resolve(&repo, &server.url)
            .args(["--ca-file", &pki.ca()])
            .env("HTTPS_PROXY", &proxy.url)
    };
    proxied().env("NO_PROXY", "127.0.0.1").ok();
    assert!(proxy.requests().is_empty());
    proxied().ok();
    assert_eq!(proxy.requests()[0].method, "CONNECT");
}

#[test]
fn a_403_is_missing_without_credentials_and_a_denial_with_them() {
    let (repo, server) = served();
    let root = repo.root();
    server.intercept(move |request| {
        (!std::path::Path::new(&format!("{root}{}", request.path)).exists())
            .then(|| Reply::status(403))
    });
    let other = || repo.run_at(&server.url, "resolve v2.25.0").words(GCP);
    assert!(
        other()
            .fails("ImageNotFound")
            .contains("may also be a denial")
    );
    other()
        .env("NODEIMAGE_BEARER_TOKEN", "token")
        .fails("Unauthorized");
    resolve(&repo, &server.url)
        .env("NODEIMAGE_BEARER_TOKEN", "token")
        .ok();
}

#[test]
fn a_misbehaving_server_is_a_transient_fault_and_no_cause_to_fall_back() {
    let repo = Repo::with(&[IMAGE]);
    let body = Reply::ok(repo.read(&v2(IMAGE, "measurements.json")));
    let replies = [
        Manner::Hang,
        Manner::Drip,
        Manner::Reset,
        Manner::CutAfter(9),
    ]
    .map(|manner| body.clone().manner(manner));
    let check = |reply: Reply, file: &'static str| {
        let server = Server::of(&repo.root());
        server.intercept(move |request| request.path.ends_with(file).then(|| reply.clone()));
        // Under this intent a missing signature would pass, so an outage must not be taken for one.
        resolve(&repo, &server.url)
            .words("--timeout 500ms --signing-intent unsigned")
            .fails("RepositoryUnavailable");
        let requests = server.requests();
        assert!(
            requests
                .iter()
                .all(|request| request.path.starts_with("/constellation/v2/"))
        );
    };
    // Side by side, since each case waits through its retries.
    std::thread::scope(|scope| {
        for reply in replies.into_iter().chain([
            Reply::status(429),
            Reply::status(500),
            Reply::status(202),
            Reply::status(204),
            Reply::status(206)
                .header("content-range", "bytes 0-8/*")
                .body(r#"{"list":["#),
            Reply::ok("\n<!DOCTYPE html><p>Log in"),
        ]) {
            for file in ["measurements.json", "measurements.json.sig", "info.json"] {
                let reply = reply.clone();
                scope.spawn(move || check(reply, file));
            }
        }
    });
}

#[test]
fn input_past_a_limit_is_refused_within_a_cap_on_memory_and_time() {
    let (repo, server) = served();
    let mut bomb = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    bomb.write_all(&vec![b' '; 8 << 20]).unwrap();
    let level = |n: usize| format!("a{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(9));
    for reply in [
        Reply::ok(bomb.finish().unwrap()).header("content-encoding", "gzip"),
        Reply::ok(" ".repeat(65536)).manner(Manner::Endless),
        Reply::redirect("info.json"),
        Reply::ok("[".repeat(1 << 20)),
        Reply::ok(format!("[{}0]", "0,".repeat(2_000_000))),
        Reply::ok("- a\n".repeat(1_000_000)),
        Reply::ok(format!(
            "a0: &a0 x\n{}",
            (1..30).map(level).collect::<String>()
        )),
    ] {
        server.intercept(move |request| request.path.ends_with("info.json").then(|| reply.clone()));
        let capped = package("prlimit", "util-linux").words("--data=134217728 --cpu=30");
        resolve(&repo, &server.url)
            .under(capped)
            .fails("LimitExceeded");
    }
    server.intercept(|request| {
        request
            .path
            .ends_with("json.sig")
            .then(|| Reply::ok(vec![b'A'; (1 << 20) + 1]))
    });
    resolve(&repo, &server.url).fails("LimitExceeded");
}

#[test]
fn plain_http_to_loopback_is_never_shown_to_a_proxy() {
    let (repo, server) = served();
    let proxy = Server::answering(|_| Reply::status(502));
    for variable in ["HTTP_PROXY", "http_proxy", "ALL_PROXY"] {
        resolve(&repo, &server.url)
            .env(variable, &proxy.url)
            .env("NODEIMAGE_BEARER_TOKEN", "token")
            .ok();
    }
    assert!(proxy.requests().is_empty());
}

/// Serves the repository with a certificate from `openssl req -x509`, which the client is given as
/// its CA.
fn with_a_self_signed_certificate(made_at: &str, name: &str) -> (Run, Repo, Server, Pki) {
    let repo = Repo::with(&[IMAGE]);
    let pki = Pki::default();
    let certificate = pki.0.path("server.crt");
    package("faketime", "faketime")
        .args([made_at])
        .words("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30 -subj /CN=images")
        .args(["-addext", &format!("subjectAltName={name}"), "-keyout", &pki.0.path("server.key"), "-out", &certificate])
        .ok();
    let server = Server::with_tls(&repo.root(), &pki, false);
    (
        resolve(&repo, &server.url).args(["--ca-file", &certificate]),
        repo,
        server,
        pki,
    )
}

#[test]
fn a_self_signed_certificate_may_be_its_own_ca() {
    let (run, _repo, _server, _pki) = with_a_self_signed_certificate("yesterday", "IP:127.0.0.1");
    run.ok();
}

#[test]
fn a_self_signed_certificate_is_still_held_to_its_name_and_dates() {
    for (made_at, name, cause) in [
        ("yesterday", "DNS:other.test", "not valid for name"),
        ("last year", "IP:127.0.0.1", "Expired"),
        ("tomorrow", "IP:127.0.0.1", "NotValidYet"),
    ] {
        let (run, _repo, _server, _pki) = with_a_self_signed_certificate(made_at, name);
        let message = run.fails("RepositoryUnavailable");
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_server_that_objects_to_the_request_is_a_refusal_in_its_own_words() {
    let (repo, server) = served();
    for status in [400, 405, 451] {
        server.always(Reply::status(status).body("Blocked by order\x1b[2J for my-token"));
        let message = resolve(&repo, &server.url)
            .env("NODEIMAGE_BEARER_TOKEN", "my-token")
            .fails("RequestRefused");
        assert!(
            message.contains(r"Blocked by order\u{1b}[2J for …"),
            "{message}"
        );
    }
}

#[test]
fn an_outage_of_one_signature_file_never_gives_the_lesser_intent_of_the_other() {
    let (repo, server) = served();
    let developer = Key::default();
    let path = v2(IMAGE, "measurements.json");
    repo.write(
        &format!("{path}.sigstore.json"),
        developer.sign(&repo.read(&path)),
    );
    let intent = |name: &str, key: &Key| json!({"name": name, "keys": [{"pem": key.pem()}]});
    let spec = json!({"url": server.url, "signingIntents": [intent("release", &repo.key), intent("dev", &developer)]});
    let manifest = repo.write(
        "repository.json",
        object("NodeImageRepository", "default", spec).to_string(),
    );
    let asking_for = |intent| {
        nodeimage([
            "resolve",
            IMAGE,
            "-f",
            &manifest,
            "--signing-intent",
            intent,
        ])
        .words(GCP)
    };

    server.intercept(|request| {
        request
            .path
            .ends_with("json.sig")
            .then(|| Reply::status(503))
    });
    asking_for("release").fails("RepositoryUnavailable");
    asking_for("dev").fails("RepositoryUnavailable");
    server.intercept(|request| {
        request
            .path
            .ends_with("sigstore.json")
            .then(|| Reply::status(503))
    });
    assert_eq!(asking_for("dev").json()["trust"]["intent"], "release");
}
