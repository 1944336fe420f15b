//! A newcomer's mistake is named in the first message.

use nodeimage_testkit::repository::GCP;
use nodeimage_testkit::{Repo, Scratch, Server, nodeimage};
use serde_json::json;

#[track_caller]
fn assert_names(message: &str, causes: &[&str]) {
    for cause in causes {
        assert!(message.contains(cause), "{cause} is not in: {message}");
    }
}

#[test]
fn every_missing_part_of_the_target_is_named_at_once() {
    let repo = Repo::with(&["v2.24.0"]);
    let message = repo.run("resolve v2.24.0").fails("TargetUnknown");
    assert_names(&message, &["--csp", "--attestation-variant", "--region"]);
    let message = repo.run("resolve v2.24.0 --csp aws").fails("TargetUnknown");
    assert_names(&message, &["aws-nitro-tpm", "--region"]);
    let message = repo.run("resolve v2.24.0 --csp gcp").fails("TargetUnknown");
    assert!(!message.contains("--region"), "{message}");
}

#[test]
fn a_url_that_ends_in_constellation_is_pointed_out() {
    let repo = Repo::with(&["v2.24.0"]);
    let server = Server::of(&repo.root());
    let url = format!("{}/constellation/", server.url);
    for command in ["resolve v2.24.0", "versions"] {
        let message = repo.run_at(&url, command).words(GCP).fails("ImageNotFound");
        assert_names(&message, &["drop that ending"]);
    }
}

#[test]
fn a_file_of_the_wrong_kind_is_called_what_it_is() {
    let (repo, files) = (Repo::with(&["v2.24.0"]), Scratch::default());
    let listing = r#"[{"ID": "1", "Name": "Ubuntu 24.04", "Status": "active"}]"#;
    let message =
        nodeimage(["lint", &files.write("list.json", listing)]).fails("MalformedDocument");
    assert_names(&message, &["openstack image show"]);

    let config = files.write("conf.yaml", "version: v2\nprovider:\n  gcp: {}\n");
    let message = repo
        .run("export --image v2.24.0 --config")
        .args([config])
        .fails("MalformedDocument");
    assert_names(&message, &["version v2", "constellation config migrate"]);

    let table = files.write("table.json", "// mine\n{\"list\": []}");
    let message = repo
        .resolve("v2.24.0", GCP)
        .args(["--lookup-table", &table])
        .fails("MalformedDocument");
    assert_names(&message, &["not valid JSON"]);
}

#[test]
fn a_credential_plugin_that_fails_is_an_expired_login_and_is_not_echoed() {
    let exec = json!({
        "apiVersion": "client.authentication.k8s.io/v1", "interactiveMode": "Never",
        "command": "sh", "args": ["-c", "echo a-token; exit 1"],
    });
    let config = json!({
        "current-context": "production",
        "clusters": [{"name": "a", "cluster": {"server": "https://127.0.0.1:1"}}],
        "users": [{"name": "a", "user": {"exec": exec}}],
        "contexts": [{"name": "production", "context": {"cluster": "a", "user": "a"}}],
    });
    let files = Scratch::default();
    let kubeconfig = files.write("kubeconfig", config.to_string());
    let message = nodeimage(["status", "--kubeconfig", &kubeconfig]).fails("Unauthorized");
    assert_names(&message, &["production", "Log in again"]);
    assert!(!message.contains("a-token"), "{message}");
}
