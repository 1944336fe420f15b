//! Disks in real registries. Each test runs on every kind of registry.

use nodeimage_testkit::registry::{Kind, Registry, offered, qcow2};
use nodeimage_testkit::repository::{QEMU, registers};
use nodeimage_testkit::{Key, Repo, Run, Scratch, base64, nodeimage, package};
use serde_json::{Value, json};

use crate::oci::for_disk;

on_every_registry!(
    a_tag_that_is_a_version_or_a_stream_must_match_the_signed_name,
    the_architecture_in_a_config_counts,
    a_helm_chart_is_no_disk,
    attachments_that_are_made_side_by_side_all_stay,
    disks_are_found_in_an_index_that_oras_made,
    a_disk_is_picked_through_flat_and_nested_indexes_and_pinned,
    a_private_repository_needs_a_login_for_its_own_host,
    attached_measurements_hold_only_for_their_own_disk,
    publish_attaches_and_a_table_may_point_into_the_registry,
);

pub fn resolve(registry: &Registry, place: &str) -> Run {
    nodeimage(["resolve", &format!("oci://{}/{place}", registry.host)])
        .words(QEMU)
        .words(&registry.flags())
}

fn a_disk_is_picked_through_flat_and_nested_indexes_and_pinned(kind: Kind) {
    let registry = Registry::start(kind);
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

fn a_private_repository_needs_a_login_for_its_own_host(kind: Kind) {
    let registry = Registry::start(kind);
    let home = Scratch::default();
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

fn attached_measurements_hold_only_for_their_own_disk(kind: Kind) {
    let registry = Registry::start(kind);
    let key = Key::of_cosign();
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

fn publish_attaches_and_a_table_may_point_into_the_registry(kind: Kind) {
    let registry = Registry::start(kind);
    let repo = Repo::default();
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

fn unsigned(registry: &Registry, place: &str) -> Run {
    resolve(registry, place).words("--signing-intent unsigned")
}

fn the_architecture_in_a_config_counts(kind: Kind) {
    let registry = Registry::start(kind);
    registry.push(
        "os:arm",
        "os.raw",
        b"arm",
        "--artifact-platform linux/arm64",
    );
    unsigned(&registry, "os:arm")
        .words("--architecture aarch64")
        .ok();
    let message = unsigned(&registry, "os:arm")
        .words("--architecture x86_64")
        .fails("TargetNotListed");
    assert!(message.contains("arm64"), "{message}");
}

fn a_helm_chart_is_no_disk(kind: Kind) {
    let registry = Registry::start(kind);
    let helm = || nodeimage_testkit::tool("helm").within(registry.files.path(""));
    registry.files.write(
        "chart/Chart.yaml",
        "{apiVersion: v2, name: chart, version: 1.0.0}",
    );
    helm().words("package chart").ok();
    helm()
        .args([
            "push",
            "chart-1.0.0.tgz",
            &format!("oci://{}/charts", registry.host),
        ])
        .args([
            "--ca-file",
            &registry.pki.ca(),
            "--registry-config",
            &registry.auth_file(),
        ])
        .ok();
    assert!(
        unsigned(&registry, "charts/chart:1.0.0")
            .fails("TargetNotListed")
            .contains("helm")
    );
}

fn disks_are_found_in_an_index_that_oras_made(kind: Kind) {
    let registry = Registry::start(kind);
    let push = |architecture: &str| {
        let flags = format!("--annotation disktype=raw --artifact-platform linux/{architecture}");
        registry
            .push(
                &format!("os:{architecture}"),
                "os.img",
                architecture.as_bytes(),
                &flags,
            )
            .1
    };
    let digests = ["amd64", "arm64"].map(push);
    registry
        .oras(&format!(
            "manifest index create {}/os:all amd64 arm64",
            registry.host
        ))
        .ok();
    for (architecture, digest) in ["x86_64", "aarch64"].into_iter().zip(digests) {
        let resolved = unsigned(&registry, "os:all")
            .args(["--architecture", architecture])
            .json();
        assert_eq!(resolved["disk"]["digest"], digest);
    }
    unsigned(&registry, "os:all").fails("TargetUnknown");
}

fn a_tag_that_is_a_version_or_a_stream_must_match_the_signed_name(kind: Kind) {
    let registry = Registry::start(kind);
    let key = Key::default();
    let (_, digest) = registry.push(
        "os:v2.25.0,v2.20.0-debug,stable,debug,latest",
        "os.raw",
        b"disk",
        "",
    );
    let document = for_disk("stream/debug/v2.20.0", Some(&digest));
    registry.attach("os:latest", &document, &key.sign(document.as_bytes()));
    let signed =
        |tag: &str| resolve(&registry, &format!("os:{tag}")).args(["--key", &key.public()]);
    for tag in ["v2.25.0", "stable"] {
        signed(tag).fails("DocumentMismatch");
    }
    for tag in ["v2.20.0-debug", "debug", "latest"] {
        signed(tag).ok();
    }

    nodeimage([
        "publish",
        "stream/debug/v2.20.0",
        "--attach",
        &format!("oci://{}/os:stable", registry.host),
    ])
    .args([
        "--measurements",
        &registry.files.path("measurements.json"),
        "--signing-key",
        &key.private(),
    ])
    .words(&registry.flags())
    .fails("DocumentMismatch");
}

fn attachments_that_are_made_side_by_side_all_stay(kind: Kind) {
    let registry = Registry::start(kind);
    registry.push("os:1", "os.raw", b"disk", "");
    let url = format!("oci://{}/os:1", registry.host);
    let measured = registry.files.write("measured", for_disk("v2.24.0", None));
    let keys: [Key; 4] = Default::default();
    let running = keys.each_ref().map(|key| {
        nodeimage(["publish", "v2.24.0", "--attach", &url])
            .args(["--measurements", &measured, "--signing-key", &key.private()])
            .words(&registry.flags())
            .spawn(&registry.files.path("publishers.log"))
    });
    for mut publisher in running {
        assert!(publisher.wait().success(), "{}", publisher.log());
    }
    for key in keys {
        resolve(&registry, "os:1")
            .args(["--key", &key.public()])
            .ok();
    }
}

#[test]
fn a_new_key_signs_no_disk_that_was_swapped_behind_the_tag() {
    let registry = Registry::default();
    let (old, new) = (Key::default(), Key::default());
    let measured = registry.files.write("measured", for_disk("v2.24.0", None));
    let attach = |place: &str, key: &Key| {
        nodeimage([
            "publish",
            "v2.24.0",
            "--attach",
            &format!("oci://{}/{place}", registry.host),
        ])
        .args(["--measurements", &measured, "--signing-key", &key.private()])
        .words(&registry.flags())
    };
    let rotate = |place: &str| attach(place, &new).args(["--resign", "--key", &old.public()]);
    registry.push("os:kept,swapped", "os.raw", b"disk", "");
    attach("os:kept", &old).ok();
    let (swapped, _) = registry.push("os:swapped", "os.raw", b"other", "");

    rotate("os:swapped").fails("SignatureInvalid");
    rotate("os:kept").ok();
    resolve(&registry, "os:kept")
        .args(["--key", &new.public()])
        .ok();
    rotate(&format!("os@{}", swapped["digest"].as_str().unwrap())).ok();
}
