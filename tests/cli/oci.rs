//! Disks in a real registry, and the quirks of others.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use nodeimage_testkit::registry::{Registry, entry, offered, qcow2};
use nodeimage_testkit::repository::{QEMU, document, registers};
use nodeimage_testkit::{
    Key, Reply, Repo, Request, Run, Scratch, Server, base64, nodeimage, package, sha256,
};
use serde_json::{Value, json};

fn for_disk(image: &str, digest: Option<&str>) -> String {
    document(image, [json!({"csp": "qemu", "attestationVariant": "qemu-vtpm", "measurements": registers(image, "qemu-vtpm"), "diskDigest": digest})]).to_string()
}

fn resolve(registry: &Registry, place: &str) -> Run {
    nodeimage(["resolve", &format!("oci://{}/{place}", registry.host)])
        .words(QEMU)
        .words(&registry.flags())
}

#[test]
fn a_disk_is_picked_through_flat_and_nested_indexes_and_pinned() {
    let registry = Registry::default();
    let (qcow, qcow_digest) = registry.push(
        "os:single",
        "os.qcow2",
        &qcow2("x86"),
        "--annotation disktype=qemu",
    );
    let (raw, raw_digest) = registry.push("os:raw", "os.raw", b"x86", "");
    let (arm, arm_digest) = registry.push("os:arm", "arm.img", b"arm", "");
    registry.files.write("config.json", "{}");
    let (mut container, _) = registry.push(
        "os:container",
        "layer",
        b"tar",
        "--config config.json:application/vnd.oci.image.config.v1+json",
    );
    container["platform"] = json!({"os": "linux", "architecture": "s390x"});
    let inner = registry.push_index(
        "os:inner",
        &[
            offered(raw.clone(), "hyperv", "arm64"),
            offered(arm, "applehv", "arm64"),
        ],
    );
    registry.push_index(
        "os:all",
        &[
            container,
            offered(raw, "raw", "amd64"),
            inner,
            offered(qcow.clone(), "qemu", "x86_64"),
        ],
    );

    let unsigned = |place: &str, flags: &str| {
        resolve(&registry, place)
            .words("--signing-intent unsigned")
            .words(flags)
    };
    let pinned = format!("os@{}", qcow["digest"].as_str().unwrap());
    for place in [
        "os:all",
        "os:single",
        &pinned,
        &pinned.replace('@', ":raw@"),
    ] {
        let resolved = unsigned(place, "--architecture amd64").json();
        assert_eq!(
            resolved["reference"],
            format!("oci://{}/{pinned}", registry.host)
        );
        assert_eq!(
            resolved["disk"],
            json!({"url": resolved["reference"], "digest": qcow_digest, "size": 515, "format": "qcow2"})
        );
    }
    assert_eq!(
        unsigned("os:all", "--architecture x86_64 --disk-format raw").json()["disk"]["digest"],
        raw_digest
    );
    assert_eq!(
        unsigned("os:all", "--architecture aarch64").json()["disk"]["digest"],
        arm_digest
    );
    assert!(
        unsigned("os:all", "--architecture s390x")
            .fails("TargetNotListed")
            .contains("a container for s390x")
    );
    unsigned("os:all", "--architecture arm64 --disk-format qcow2").fails("TargetNotListed");
    unsigned("os:all", "").fails("TargetUnknown");
    unsigned("os:container", "").fails("TargetNotListed");
    unsigned("os:absent", "").fails("ImageNotFound");
    resolve(&registry, "os:single").fails("SignatureMissing");
    unsigned("os:single", "--disable-oci").fails("SourceDisabled");
    unsigned("os:single", "--allowed-registries registry.test").fails("SourceDisabled");

    let mut top = offered(qcow, "qemu", "amd64");
    for depth in 1..=5 {
        top = registry.push_index(&format!("os:deep{depth}"), &[top]);
    }
    unsigned("os:deep4", "--architecture amd64").ok();
    unsigned("os:deep5", "--architecture amd64").fails("LimitExceeded");
}

#[test]
fn a_private_repository_needs_a_login_for_its_own_host() {
    let (registry, home) = (Registry::default(), Scratch::default());
    registry.push("os:1", "os.raw", b"disk", "");
    let url = format!("docker://{}/os:1", registry.host);
    let run = || {
        nodeimage([
            "resolve",
            &url,
            "--signing-intent",
            "unsigned",
            "--ca-file",
            &registry.pki.ca(),
        ])
        .words(QEMU)
        .env("HOME", home.path(""))
    };
    run().fails("Unauthorized");
    home.write(".docker/config.json", "");
    run().fails("Unauthorized");
    let login = |key: &str, password: &str| {
        json!({"auths": {key: {"auth": base64(format!("builder:{password}"))}}}).to_string()
    };
    home.write(".docker/config.json", login("127.0.0.1", "hunter2"));
    assert!(run().fails("Unauthorized").contains("none are set"));
    home.write(".docker/config.json", login(&registry.host, "hunter3"));
    assert!(!run().fails("Unauthorized").contains("hunter"));
    home.write(
        ".config/containers/auth.json",
        login(&format!("{}/os", registry.host), "hunter2"),
    );
    run().ok();
}

#[test]
fn attached_measurements_hold_only_for_their_own_disk() {
    let (registry, key) = (Registry::default(), Key::of_cosign());
    let signed = |place: &str| resolve(&registry, place).args(["--key", &key.public()]);
    let attach = |place: &str, document: &str, key: &Key| {
        registry.attach(place, document, &key.sign(document.as_bytes()));
    };
    let (_, digest) = registry.push("os:good", "os.raw", b"good", "");
    attach(
        "os:good",
        &for_disk("v9.0.0", Some(&digest)),
        &Key::default(),
    );
    signed("os:good").fails("SignatureInvalid");
    attach("os:good", &for_disk("v2.24.0", Some(&digest)), &key);
    let resolved = signed("os:good").json();
    assert_eq!(
        (&resolved["version"], &resolved["trust"]["referenceSigned"]),
        (&json!("v2.24.0"), &json!(true))
    );
    assert_eq!(resolved["measurements"], registers("v2.24.0", "qemu-vtpm"));

    // A copy by skopeo keeps the digest, so the same measurements hold for it.
    let copy = package("skopeo", "skopeo")
        .words("--insecure-policy copy --preserve-digests --src-tls-verify=false --dest-tls-verify=false --authfile");
    copy.args([
        registry.auth_file(),
        format!("docker://{}/os:good", registry.host),
        format!("docker://{}/copy:1", registry.host),
    ])
    .ok();
    attach("copy:1", &for_disk("v2.24.0", Some(&digest)), &key);
    assert_eq!(signed("copy:1").json()["disk"]["digest"], digest);

    registry.push("os:other", "os.raw", b"other", "");
    attach("os:other", &for_disk("v2.24.0", Some(&digest)), &key);
    signed("os:other").fails("DigestMismatch");
    signed("os:other")
        .words("--signing-intent unsigned")
        .fails("DigestMismatch");
    registry.push("os:loose", "os.raw", b"loose", "");
    attach("os:loose", &for_disk("v2.24.0", None), &key);
    signed("os:loose").fails("DocumentMismatch");
}

#[test]
fn publish_attaches_and_a_table_may_point_into_the_registry() {
    let (registry, repo) = (Registry::default(), Repo::default());
    let (_, digest) = registry.push(
        "os:1",
        "os.raw",
        b"disk",
        "--annotation replace_frequency=Monthly",
    );
    let url = format!("oci://{}/os:1", registry.host);
    let table = repo.write(
        "table",
        json!({"list": [{"csp": "qemu", "attestationVariant": "qemu-vtpm", "reference": url}]})
            .to_string(),
    );
    let publish = |measured: &str| {
        let inputs = [
            "--measurements",
            &repo.write(
                "measured",
                for_disk(measured, None).replace(measured, "v2.24.0"),
            ),
            "--signing-key",
            &repo.key.private(),
        ];
        nodeimage(["publish", "v2.24.0", "--attach", &url])
            .args(inputs)
            .words(&registry.flags())
    };
    let elsewhere = repo.write(
        "elsewhere",
        String::from_utf8(repo.read("table"))
            .unwrap()
            .replace("os:1", "os:2"),
    );
    publish("v2.24.0")
        .args(["--repository", &repo.root(), "--lookup-table", &elsewhere])
        .fails("DigestMismatch");
    publish("v2.24.0")
        .args(["--repository", &repo.root(), "--lookup-table", &table])
        .ok();
    publish("v2.24.0").ok();
    publish("v2.24.1").fails("AlreadyPublished");
    let referrers: Value = serde_json::from_str(
        &registry
            .oras(&format!("discover --format json {}/os:1", registry.host))
            .ok(),
    )
    .unwrap();
    assert_eq!(referrers["referrers"].as_array().unwrap().len(), 1);

    let by_name = || repo.resolve("v2.24.0", QEMU).words(&registry.flags());
    let resolved = by_name().json();
    assert_eq!(
        resolved,
        resolve(&registry, "os:1")
            .args(["--key", &repo.key.public()])
            .json()
    );
    assert_eq!(
        (&resolved["disk"]["digest"], &resolved["metadata"]),
        (&json!(digest), &json!({"replace_frequency": "monthly"}))
    );
    repo.run("pull v2.24.0 --output")
        .args([repo.path("disk")])
        .words(QEMU)
        .words(&registry.flags())
        .ok();
    assert_eq!(repo.read("disk"), b"disk");
    registry.push("os:1", "os.raw", b"swapped", "");
    by_name().fails("DigestMismatch");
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

#[test]
fn the_referrers_api_is_read_across_pages() {
    let ((files, manifest), key) = (static_registry(b"disk", "os.raw"), Key::default());
    let measured = for_disk("v2.24.0", Some(&format!("sha256:{}", sha256("disk"))));
    let layer = |title: &str, bytes: &[u8]| {
        files.write(&format!("v2/os/blobs/sha256:{}", sha256(bytes)), bytes);
        json!({"digest": format!("sha256:{}", sha256(bytes)), "size": bytes.len(), "annotations": {"org.opencontainers.image.title": title}})
    };
    let artifact =
        json!({"layers": [layer("m.json", measured.as_bytes()), layer("m.json.sig", &key.sign(measured.as_bytes()))]})
            .to_string();
    files.write(
        &format!("v2/os/manifests/sha256:{}", sha256(&artifact)),
        &artifact,
    );
    let mut listed = entry("manifest", artifact.as_bytes());
    listed["artifactType"] = json!("application/vnd.nodeimage.measurements.v1");
    let (server, path) = (
        Server::of(&files.path("")),
        format!("/v2/os/referrers/sha256:{}", sha256(manifest)),
    );
    server.intercept(move |request| match request.path.strip_prefix(&path)? {
        "?page=2" => Some(Reply::ok(json!({"manifests": [listed]}).to_string())),
        _ => Some(
            Reply::ok("{\"manifests\": null}")
                .header("link", &format!("<{path}?page=2>; rel=\"next\"")),
        ),
    });
    let run = nodeimage([
        "resolve",
        &format!("oci://127.0.0.1:{}/os", server.port),
        "--key",
        &key.public(),
    ]);
    assert_eq!(run.words(QEMU).json()["version"], "v2.24.0");
}
