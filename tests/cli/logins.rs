//! Credential helpers, against a real registry.

use std::os::unix::fs::PermissionsExt;

use nodeimage_testkit::cluster::object;
use nodeimage_testkit::registry::{LOGIN, Registry};
use nodeimage_testkit::repository::QEMU;
use nodeimage_testkit::{Run, Scratch, Server, base64, nodeimage};
use serde_json::{Value, json};

use crate::oci::{static_registry, unsigned};

const GOOD_ANSWER: &str = r#"echo '{"Username": "builder", "Secret": "hunter2"}'"#;
const NOT_FOUND: &str = "echo credentials not found in native keychain; exit 1";

/// A user with a private disk, and with `docker-credential-test` on their PATH.
struct User {
    registry: Registry,
    home: Scratch,
}

impl User {
    /// The helper writes down what it is asked, and then runs this line.
    fn with_helper(answer: &str) -> Self {
        let registry = Registry::default();
        registry.push("os:1", "os.raw", b"disk", "");
        let home = Scratch::default();
        let script = format!(
            "#!/bin/sh\nread -r server\necho \"$1 $server\" >> \"$HOME/asked\"\n{answer}\n"
        );
        let helper = home.write("bin/docker-credential-test", script);
        std::fs::set_permissions(helper, std::fs::Permissions::from_mode(0o755)).unwrap();
        Self { registry, home }
    }

    fn run(&self, command: &str, config: &Value) -> Run {
        self.home.write(".docker/config.json", config.to_string());
        nodeimage([
            command,
            &format!("oci://{}/os:1", self.registry.host),
            "--ca-file",
            &self.registry.pki.ca(),
        ])
        .words("--signing-intent unsigned")
        .words(QEMU)
        .env("HOME", self.home.path(""))
        .env("PATH", self.home.path("bin"))
    }
}

#[test]
fn a_helper_is_asked_once_for_the_host() {
    let user = User::with_helper(GOOD_ANSWER);
    let host = &user.registry.host;
    for config in [
        json!({"credsStore": "test"}),
        json!({"credsStore": "absent", "credHelpers": {host: "test"}}),
    ] {
        user.run("pull", &config)
            .args(["--output", &user.home.path("disk")])
            .ok();
        assert_eq!(user.home.read("asked"), format!("get {host}\n").as_bytes());
        user.home.remove("asked");
    }
}

#[test]
fn the_login_in_the_file_counts_if_the_helper_has_none() {
    let user = User::with_helper(NOT_FOUND);
    let config =
        json!({"credsStore": "test", "auths": {&user.registry.host: {"auth": base64(LOGIN)}}});
    user.run("resolve", &config).ok();
}

#[test]
fn a_helper_that_gives_no_login_is_named_and_its_output_is_not_shown() {
    for (name, answer, cause) in [
        ("test", NOT_FOUND, "docker-credential-test has no login"),
        (
            "test",
            "echo hunter2; exit 1",
            "docker-credential-test failed",
        ),
        ("test", "echo hunter2", "docker-credential-test failed"),
        ("absent", "", "docker-credential-absent could not be run"),
        ("test/../test", GOOD_ANSWER, "is no name of a program"),
    ] {
        let message = User::with_helper(answer)
            .run("resolve", &json!({"credsStore": name}))
            .fails("Unauthorized");
        assert!(
            message.contains(cause) && !message.contains("hunter2"),
            "{message}"
        );
    }
}

#[test]
fn a_helper_that_a_secret_names_is_never_run() {
    let user = User::with_helper(GOOD_ANSWER);
    let config = json!({"credsStore": "test"}).to_string();
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "login"}, "stringData": {".dockerconfigjson": config}});
    let spec = json!({"url": "https://images.invalid", "secretRef": {"name": "login"}, "signingIntents": [{"name": "unsigned", "keys": []}]});
    let manifests = user.home.write(
        "manifests.yaml",
        format!(
            "---\n{secret}\n---\n{}",
            object("NodeImageRepository", "default", spec)
        ),
    );
    let message = user
        .run("resolve", &json!({}))
        .args(["-f", &manifests])
        .fails("Unauthorized");
    assert!(message.contains("runs no helper"), "{message}");
    assert!(!user.home.has("asked"));
}

#[test]
fn a_public_image_needs_neither_a_helper_nor_the_logins_of_other_hosts_to_work() {
    let (files, _) = static_registry(b"disk", "os.raw");
    let config = json!({"credsStore": "absent", "auths": {"other.example": {"auth": "?"}}});
    let auth_file = files.write("auth.json", config.to_string());
    unsigned("resolve", &Server::of(&files.path("")), "os")
        .args(["--registry-auth-file", &auth_file])
        .ok();
}

#[test]
fn logins_that_come_through_a_pipe_last_for_the_whole_command() {
    let user = User::with_helper(NOT_FOUND);
    user.run("pull", &json!({}))
        .args([
            "--output",
            &user.home.path("disk"),
            "--registry-auth-file",
            "/dev/stdin",
        ])
        .input(user.registry.files.read("auth.json"))
        .ok();
}
