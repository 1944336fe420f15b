//! What `publish` wrote, served by real nginx and a real registry.

use nodeimage_testkit::cluster::{SECRETS, condition};
use nodeimage_testkit::registry::{Registry, offered, qcow2};
use nodeimage_testkit::repository::{AWS, measurements, registers, table, v2};
use nodeimage_testkit::{Run, Scratch, free_port, keys, nodeimage, package};
use serde_json::json;

use crate::constellation::Constellation;
use crate::export::{FILE, config_file};
use crate::stage::{REPOSITORY, Stage};

fn publish(stage: &Stage, files: &Scratch, image: &str) -> Run {
    let measured = files.write("measurements.json", measurements(image).to_string());
    nodeimage([
        "publish",
        image,
        "--measurements",
        &measured,
        "--signing-key",
        &stage.repo.key.private(),
    ])
    .env("COSIGN_PASSWORD", keys::PASSWORD)
}

#[test]
fn published_and_served_by_nginx_an_image_is_ready_and_prune_keeps_it() {
    let (cluster, files, port) = (Constellation::new("", &[]), Scratch::default(), free_port());
    let root = files.path("site");
    for image in ["v2.23.0", "v2.24.0", "v2.24.1", "v2.24.2", "v2.24.3"] {
        let table = files.write("table.json", table(image).to_string());
        publish(&cluster, &files, image)
            .args(["--repository", &root, "--lookup-table", &table])
            .ok();
    }
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path tmp;"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid pid; events {{}} \
         http {{ {temporary} access_log access; gzip on; gzip_types *; server {{ listen 127.0.0.1:{port}; root site; }} }}"
    );
    let nginx = package("nginx", "nginx-light").args([
        "-e",
        "stderr",
        "-p",
        &files.path(""),
        "-c",
        &files.write("nginx.conf", config),
    ]);
    let _nginx = nginx.spawn(&files.path("log"));
    cluster.edit(
        REPOSITORY,
        json!({"url": format!("http://127.0.0.1:{port}")}),
    );

    let _operator = cluster.operator("");
    let path = cluster.add_image("pinned", json!({"image": "v2.24.1", "interval": "1s"}));
    assert_eq!(
        cluster.resolved(&path)["measurements"],
        registers("v2.24.1", "aws-sev-snp")
    );
    cluster.wait(&path, "the lists", |own| {
        own["status"]["available"]["patch"] == "v2.24.3"
    });
    nodeimage_testkit::until("a 304", || {
        String::from_utf8(files.read("access"))
            .unwrap()
            .contains("\" 304 ")
    });

    // Now only NodeVersion names v2.24.0.
    cluster.api.delete(crate::constellation::WORKERS);
    cluster
        .plane
        .admin(nodeimage(["prune", "--repository", &root]).words("--keep 1 --cluster --delete"))
        .ok();
    let left = ["v2.23.0", "v2.24.0", "v2.24.1", "v2.24.2", "v2.24.3"]
        .map(|image| files.has(&format!("site/{}", v2(image, "info.json"))));
    assert_eq!(left, [false, true, true, false, true]);
}

#[test]
fn a_tag_in_a_private_registry_is_followed_up_and_never_down() {
    let (stage, registry, files) = (Stage::aws(&[]), Registry::default(), Scratch::default());
    let secret = |name: &str, data| {
        stage.api.create(
            SECRETS,
            &json!({"metadata": {"name": name}, "stringData": data}),
        )
    };
    secret("ca", json!({"ca.crt": registry.pki.text("ca.crt")}));
    stage.edit(REPOSITORY, json!({"certSecretRef": {"name": "ca"}}));
    let [old, new] = ["v2.24.0", "v2.24.1"].map(|image| {
        let (entry, digest) = registry.push(&format!("os:{image}"), "os.qcow2", &qcow2(image), "");
        let attach = format!(
            "--attach oci://{}/os:{image} {AWS} {}",
            registry.host,
            registry.flags()
        );
        publish(&stage, &files, image).words(&attach).ok();
        (entry, digest)
    });
    let (arm, _) = registry.push("os:arm", "arm.qcow2", &qcow2("arm"), "");
    let tag = |disk: &serde_json::Value| {
        registry.push_index(
            "os:stable",
            &[
                offered(arm.clone(), "qemu", "arm64"),
                offered(disk.clone(), "qemu", "x86_64"),
            ],
        )
    };
    tag(&old.0);

    let operator = stage.operator("");
    let path = stage.add_image(
        "disk",
        json!({"image": format!("oci://{}/os:stable", registry.host)}),
    );
    stage.says(&path, "Unauthorized");
    stage.edit(&path, json!({"pullSecretRef": {"name": "pull"}}));
    stage.says(&path, "InvalidSpec");
    secret(
        "pull",
        json!({".dockerconfigjson": String::from_utf8(registry.files.read("auth.json")).unwrap()}),
    );
    let resolved = stage.resolved(&path);
    assert_eq!(
        resolved["reference"],
        format!(
            "oci://{}/os@{}",
            registry.host,
            old.0["digest"].as_str().unwrap()
        )
    );
    assert_eq!(
        (
            &resolved["disk"]["digest"],
            &resolved["trust"]["referenceSigned"]
        ),
        (&json!(old.1), &json!(true))
    );
    assert!(
        !String::from_utf8(registry.files.read("log"))
            .unwrap()
            .contains(&format!("GET /v2/os/blobs/{}", old.1))
    );

    tag(&new.0);
    assert_eq!(
        stage.recheck(&path)["status"]["resolved"]["version"],
        "v2.24.1"
    );
    tag(&old.0);
    let kept = stage.recheck(&path);
    assert_eq!(
        (
            &kept["status"]["resolved"]["disk"]["digest"],
            &condition(&kept, "Fresh")["reason"]
        ),
        (&json!(new.1), &json!("DocumentMismatch"))
    );

    drop(operator);
    let _operator = stage.operator("--allowed-registries registry.example");
    stage.says(
        &stage.add_image(
            "barred",
            json!({"image": format!("oci://{}/os:v2.24.0", registry.host)}),
        ),
        "SourceDisabled",
    );
}

#[test]
fn the_operator_runs_no_credential_helper_and_says_so() {
    let stage = Stage::aws(&[]);
    let registry = Registry::default();
    registry.push("os:1", "os.raw", b"disk", "");
    let ca =
        json!({"metadata": {"name": "ca"}, "stringData": {"ca.crt": registry.pki.text("ca.crt")}});
    stage.api.create(SECRETS, &ca);
    stage.edit(REPOSITORY, json!({"certSecretRef": {"name": "ca"}}));
    let logins = registry
        .files
        .write("helped.json", json!({"credsStore": "test"}).to_string());

    let _operator = stage.operator(&format!("--registry-auth-file {logins}"));
    let path = stage.add_image(
        "disk",
        json!({"image": format!("oci://{}/os:1", registry.host)}),
    );
    let message = stage.says(&path, "Unauthorized");
    assert!(message.contains("the operator runs no helper"), "{message}");
}

#[test]
fn an_oci_image_is_revoked_by_its_signed_name_and_its_tag_may_then_go_back_within_the_minor() {
    let stage = Stage::aws(&[]);
    let registry = Registry::default();
    let files = Scratch::default();
    let login = String::from_utf8(registry.files.read("auth.json")).unwrap();
    let data = json!({"ca.crt": registry.pki.text("ca.crt"), ".dockerconfigjson": login});
    stage.api.create(
        SECRETS,
        &json!({"metadata": {"name": "registry"}, "stringData": data}),
    );
    stage.edit(REPOSITORY, json!({"certSecretRef": {"name": "registry"}}));
    let url = format!("oci://{}/os:stable", registry.host);
    let move_tag_to = |image: &str| {
        registry.push("os:stable", "os.qcow2", &qcow2(image), "");
        let attach = format!("--attach {url} {AWS} {}", registry.flags());
        publish(&stage, &files, image).words(&attach).ok();
    };

    move_tag_to("v2.24.1");
    let operator = stage.operator("");
    let path = stage.add_image(
        "disk",
        json!({"image": url, "pullSecretRef": {"name": "registry"}}),
    );
    stage.resolved(&path);
    crate::revoking::revoke(&stage, &["v2.24.1"]);
    stage.says(&path, "ImageRevoked");

    move_tag_to("v2.23.9");
    assert!(stage.recheck(&path)["status"]["resolved"].is_null());
    move_tag_to("v2.24.0");
    assert_eq!(
        stage.recheck(&path)["status"]["resolved"]["version"],
        "v2.24.0"
    );

    // The disk had been signed under another name before it was released.
    let candidate = "v2.24.0-rc.1";
    let attach = format!("--attach {url} {AWS} {}", registry.flags());
    publish(&stage, &files, candidate).words(&attach).ok();
    assert_eq!(
        stage.recheck(&path)["status"]["resolved"]["version"],
        "v2.24.0"
    );
    drop(operator);
    crate::revoking::revoke(&stage, &[candidate]);
    files.write(FILE, config_file("v2.23.9", "aws", "aws-sev-snp"));
    let export = nodeimage(["export", "disk"]).within(files.path(""));
    stage.plane.admin(export).fails("ImageRevoked");
    let _operator = stage.operator("");
    stage.says(&path, "ImageRevoked");
}
