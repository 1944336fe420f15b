//! The quirks of hosted registries, played by a server of files.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use nodeimage_testkit::registry::entry;
use nodeimage_testkit::repository::{QEMU, document, registers};
use nodeimage_testkit::{Reply, Request, Run, Scratch, Server, base64, nodeimage, sha256};
use serde_json::{Value, json};

pub fn for_disk(image: &str, digest: Option<&str>) -> String {
    document(image, [json!({"csp": "qemu", "attestationVariant": "qemu-vtpm", "measurements": registers(image, "qemu-vtpm"), "diskDigest": digest})]).to_string()
}

/// A registry of files, for the quirks that Debian's does not have. It sends no
/// `Docker-Content-Digest`.
pub fn static_registry(disk: &[u8], title: &str) -> (Scratch, String) {
    let (files, digest) = (Scratch::default(), format!("sha256:{}", sha256(disk)));
    let layer = json!({"mediaType": "application/vnd.oci.image.layer.v1.tar", "digest": digest, "size": disk.len(), "annotations": {"org.opencontainers.image.title": title}});
    let manifest = json!({"schemaVersion": 2, "layers": [layer]}).to_string();
    files.write(&format!("v2/os/blobs/{digest}"), disk);
    files.write("v2/os/manifests/latest", &manifest);
    (files, manifest)
}

pub fn unsigned(command: &str, server: &Server, place: &str) -> Run {
    nodeimage([
        command,
        &format!("oci://127.0.0.1:{}/{place}", server.port),
        "--signing-intent",
        "unsigned",
    ])
    .words(QEMU)
}

#[test]
fn token_logins_work_in_every_form_and_expire() {
    let (files, _) = static_registry(b"disk", "os.raw");
    let anonymous: fn(&Request) -> bool = |request| request.header("authorization").is_none();
    let basic: fn(&Request) -> bool =
        |request| request.header("authorization") == Some(&format!("Basic {}", base64("me:a:b")));
    let refresh: fn(&Request) -> bool =
        |request| String::from_utf8_lossy(&request.body).contains("refresh_token=long+lived");
    for (login, accepts, fields) in [
        (json!({}), anonymous, &["token"][..]),
        (
            json!({"auth": base64("me:a:b")}),
            basic,
            &["token", "access_token"],
        ),
        (
            json!({"identitytoken": "long lived"}),
            refresh,
            &["access_token"],
        ),
    ] {
        // Each token is good for one request, and says that it lasts for an hour.
        let (issued, valid) = (AtomicU32::new(0), Arc::new(AtomicU32::new(1)));
        let tokens = Server::answering(move |request| {
            let token = (issued.fetch_add(1, Ordering::SeqCst) + 1).to_string();
            let reply = Value::Object(
                fields
                    .iter()
                    .map(|field| ((*field).into(), json!(token)))
                    .chain([("expires_in".into(), json!(3600))])
                    .collect(),
            );
            if accepts(request) {
                Reply::ok(reply.to_string())
            } else {
                Reply::status(401)
            }
        });
        let (store, registry) = (Server::of(&files.path("")), Server::of(&files.path("")));
        let (challenge, store_url) = (
            format!(
                "Bearer realm=\"{}/token\",service=\"test\",scope=\"repository:os:pull\"",
                tokens.url
            ),
            store.url.clone(),
        );
        store.intercept(|request| request.header("authorization").map(|_| Reply::status(400)));
        registry.intercept(move |request| {
            if request.header("authorization")
                != Some(&format!("Bearer {}", valid.load(Ordering::SeqCst)))
            {
                return Some(Reply::status(401).header("www-authenticate", &challenge));
            }
            valid.fetch_add(1, Ordering::SeqCst);
            request
                .path
                .contains("/blobs/")
                .then(|| Reply::redirect(&format!("{store_url}{}", request.path)))
        });
        let auth = files.write(
            "auth.json",
            json!({"auths": {format!("127.0.0.1:{}", registry.port): login}}).to_string(),
        );
        unsigned("pull", &registry, "os")
            .args([
                "--registry-auth-file",
                &auth,
                "--output",
                &files.path("out"),
            ])
            .ok();
        assert_eq!(
            (files.read("out"), store.requests().len()),
            (b"disk".into(), 1)
        );
    }
}

#[test]
fn every_manifest_is_hashed_and_a_proxys_page_is_no_manifest() {
    let (files, manifest) = static_registry(b"disk", "os.raw");
    let server = Server::of(&files.path(""));
    let sha512 = format!(
        "sha512:{}",
        hex::encode(aws_lc_rs::digest::digest(
            &aws_lc_rs::digest::SHA512,
            manifest.as_bytes()
        ))
    );
    files.write(&format!("v2/os/manifests/{sha512}"), &manifest);
    assert!(
        unsigned("resolve", &server, &format!("os@{sha512}"))
            .ok()
            .contains(&sha512)
    );

    let listed = entry("index", b"what it cannot contain");
    for selector in ["itself", listed["digest"].as_str().unwrap()] {
        files.write(
            &format!("v2/os/manifests/{selector}"),
            json!({"manifests": [listed]}).to_string(),
        );
    }
    unsigned("resolve", &server, "os:itself").fails("DigestMismatch");
    for reply in [
        Reply::ok("<html>Log in</html>"),
        Reply::status(429).header("retry-after", "120"),
    ] {
        server.always(reply);
        unsigned("resolve", &server, "os").fails("RepositoryUnavailable");
    }
}
