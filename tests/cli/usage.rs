//! The command line as people type it, and what the commands do that could surprise them.

use nodeimage_testkit::cluster::{object, repository_spec};
use nodeimage_testkit::command::binary;
use nodeimage_testkit::repository::{AWS, GCP};
use nodeimage_testkit::{Key, Repo, Run, Scratch, Server, nodeimage, package, text};
use serde_json::json;

#[test]
fn every_file_of_an_expanded_pattern_is_read() {
    let (repo, files) = (Repo::with(&["v2.24.0"]), Scratch::default());
    let server = Server::of(&repo.root());
    let repository = object(
        "NodeImageRepository",
        "default",
        repository_spec(&server.url, &repo.key),
    );
    files.write("a.yaml", repository.to_string());
    for name in ["b.yaml", "more/c.yaml", "v2.24.0/d.yaml"] {
        let image = object(
            "NodeImage",
            &name.replace('/', "-"),
            json!({"image": "v2.24.0"}),
        );
        files.write(name, image.to_string());
    }
    let resolve = |words: &str| {
        nodeimage(["resolve"])
            .words(words)
            .words(GCP)
            .within(files.path(""))
            .json()
    };
    assert_eq!(
        resolve("-f a.yaml b.yaml more").as_array().unwrap().len(),
        2
    );
    assert_eq!(resolve("--filename=a.yaml b.yaml")[0]["name"], "b.yaml");
    assert_eq!(resolve("-f a.yaml v2.24.0")["version"], "v2.24.0");
}

#[test]
fn the_wait_of_an_export_may_stand_apart_from_its_flag() {
    for words in [
        "workers --wait 30s",
        "--wait 30s workers",
        "--wait workers",
        "--wait 30s",
    ] {
        // It has come as far as the config.
        let message = nodeimage(["export"])
            .words(words)
            .within("/")
            .fails("FileError");
        assert!(message.contains("constellation-conf.yaml"), "{message}");
    }
}

#[test]
fn a_difference_has_its_own_exit_code_only_on_request() {
    let repo = Repo::with(&["v2.24.0", "v2.24.1"]);
    for (words, code) in [
        ("diff v2.24.0 v2.24.1", 0),
        ("diff v2.24.0 v2.24.1 --exit-code", 4),
        ("diff v2.24.0 v2.24.0 --exit-code", 0),
        ("diff v2.24.0 v2.99.0 --exit-code", 1),
    ] {
        assert_eq!(
            repo.run(words).words(GCP).finish().code,
            Some(code),
            "{words}"
        );
    }
}

#[test]
fn a_pull_says_which_file_it_writes_or_replaces() {
    let (repo, files) = (Repo::with(&["v2.24.0"]), Scratch::default());
    repo.write(
        "constellation/v1/ref/-/stream/stable/v2.24.0/image/sbom.spdx.json",
        "{}",
    );
    let pull = || {
        repo.run("pull v2.24.0 --artifact sbom.spdx -o json")
            .words(GCP)
            .within(files.path(""))
    };
    let first = pull().succeeds().stderr;
    assert!(
        first.contains("not a format") && !first.contains("replaced"),
        "{first}"
    );

    files.write("json", "mine");
    pull().words("--no-clobber").fails("FileError");
    assert_eq!(files.read("json"), b"mine");
    assert!(pull().succeeds().stderr.contains("replaced"));
    assert_eq!(files.read("json"), b"{}");
}

fn with_variables(repo: &Repo, words: &str) -> Run {
    nodeimage(words.split(' '))
        .env("NODEIMAGE_REPOSITORY", repo.root())
        .env("NODEIMAGE_KEY", repo.key.public())
        .env("NODEIMAGE_CSP", " AWS")
        .env("NODEIMAGE_REGION", "eu-west-1")
        .env("NODEIMAGE_ATTESTATION_VARIANT", "aws-sev-snp")
}

#[test]
fn variables_stand_in_for_absent_flags() {
    let repo = Repo::with(&["v2.24.0"]);
    repo.list(&["v2.24.0"]);
    let run = |words| with_variables(&repo, words);
    assert_eq!(
        run("resolve v2.24.0").json(),
        repo.resolve("v2.24.0", AWS).json()
    );
    assert_eq!(
        run("resolve v2.24.0").words(GCP).json()["target"]["csp"],
        "gcp"
    );
    run("resolve v2.24.0 --csp gcp").fails("TargetUnknown");
    let other = Key::default();
    run("resolve v2.24.0 --key")
        .args([other.public()])
        .fails("SignatureInvalid");
    assert_eq!(run("versions").ok(), "v2.24.0\n");
    assert_eq!(run("lint").json(), repo.run("lint").json());
    let message = run("resolve v2.24.0")
        .env("NODEIMAGE_CSP", "awz")
        .fails("InvalidSpec");
    assert!(message.contains("NODEIMAGE_CSP"), "{message}");
}

#[test]
fn variables_never_win_over_a_manifest_or_name_a_place_to_write_to() {
    let repo = Repo::with(&["v2.24.0"]);
    let server = Server::of(&repo.root());
    let repository = object(
        "NodeImageRepository",
        "default",
        repository_spec(&server.url, &Key::default()),
    );
    with_variables(&repo, "resolve v2.24.0 -f -")
        .input(repository.to_string())
        .fails("SignatureInvalid");
    assert!(!server.requests().is_empty());

    for words in [
        "prune --keep 0 --delete",
        "publish v2.25.0 --unsigned",
        "mirror v2.24.0",
    ] {
        assert_eq!(
            with_variables(&repo, words).finish().code,
            Some(2),
            "{words}"
        );
    }
}

#[test]
fn help_leaves_out_flags_that_have_no_effect_and_they_stay_accepted() {
    let help = |command| nodeimage([command, "--help"]).ok();
    assert!(help("resolve").contains("--rekor-url") && !help("versions").contains("--rekor-url"));
    assert!(!help("versions").contains("Target"));
    let repo = Repo::with(&["v2.24.0"]);
    repo.list(&["v2.24.0"]);
    repo.run("versions").words(AWS).ok();
}

#[test]
fn colour_is_only_for_a_terminal_and_obeys_no_color() {
    let command = format!("{} lint /nonexistent", text(binary()));
    let on_a_terminal = || {
        package("script", "bsdutils")
            .args(["--quiet", "--command", &command, "/dev/null"])
            .env("TERM", "xterm")
    };
    assert!(on_a_terminal().ok().contains("\u{1b}[31merror:"));
    assert!(
        on_a_terminal()
            .env("NO_COLOR", "1")
            .ok()
            .starts_with("error: ")
    );
    let piped = nodeimage(["lint", "/nonexistent"])
        .env("TERM", "xterm")
        .finish();
    assert!(piped.stderr.starts_with("error: "));
}
