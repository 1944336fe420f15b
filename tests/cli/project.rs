//! What the checkout ships beside the code: generated files, examples, and the way to install.

use std::fs;

use nodeimage_testkit::command::binary;
use nodeimage_testkit::repository::{AWS, GCP};
use nodeimage_testkit::{Repo, Run, Scratch, nodeimage, package, project, text, tool};

#[test]
fn the_committed_crds_are_the_generated_ones() {
    let files = Scratch::default();
    nodeimage(["crds", "--output-dir", &files.path("")]).ok();
    assert_eq!(fs::read_dir(project("crds")).unwrap().count(), 5);
    for (name, generated) in files.snapshot("") {
        assert!(
            fs::read(project("crds").join(&name)).unwrap() == generated,
            "crds/{name} is stale: run make generate"
        );
    }
}

#[test]
fn the_json_schemas_accept_our_objects_and_refuse_a_misspelling() {
    let files = Scratch::default();
    nodeimage(["crds", "--json-schema", &files.path("")]).ok();
    let valid = |kind: &str, spec: &str| {
        let object =
            nodeimage_testkit::cluster::object(kind, "cluster", spec.parse().unwrap()).to_string();
        let schema = files.path(&format!("{}_v1alpha1.json", kind.to_lowercase()));
        package("jsonschema", "python3-jsonschema")
            .args(["-i", &files.write("object.json", object), &schema])
            .finish()
            .code
            == Some(0)
    };
    assert!(valid(
        "NodeImage",
        r#"{"image": "v2.24.0", "target": {"csp": "aws"}}"#
    ));
    assert!(valid(
        "NodeImageRepository",
        r#"{"preset": "Constellation"}"#
    ));
    assert!(valid(
        "NodeImageRollout",
        r#"{"nodeImageRef": {"name": "a"}, "allow": "Minor"}"#
    ));
    assert!(!valid(
        "NodeImage",
        r#"{"image": "v2.24.0", "target": {"cps": "aws"}}"#
    ));
    assert!(!valid(
        "NodeImageRollout",
        r#"{"nodeImageRef": {"name": "a"}, "allow": "Major"}"#
    ));
}

#[test]
fn the_examples_resolve() {
    let run = |words: &str| nodeimage(words.split(' ')).within(project(""));
    assert_eq!(
        run("lint examples/repository --key examples/release.pub").ok(),
        ""
    );
    assert_eq!(
        run("resolve -f examples/manifests --repository examples/repository")
            .words(AWS)
            .json()
            .as_array()
            .unwrap()
            .len(),
        2
    );
    let unattended = run("resolve -f examples/unattended --repository examples/repository");
    assert_eq!(
        unattended.words(AWS).json()[0]["resolved"]["version"],
        "v2.24.0"
    );
}

#[test]
fn it_works_as_a_kubectl_plugin_and_prints_completions() {
    let files = Scratch::default();
    std::os::unix::fs::symlink(binary(), files.path("kubectl-nodeimage")).unwrap();
    assert!(
        tool("kubectl")
            .words("nodeimage resolve --help")
            .env("PATH", files.path(""))
            .ok()
            .contains("Usage: kubectl nodeimage resolve")
    );
    assert!(
        nodeimage(["completions", "bash"])
            .ok()
            .contains("--attestation-variant")
    );
}

/// Both installs are debug builds into one target folder of their own, so only the first compiles
/// the dependencies.
#[test]
fn cargo_install_from_a_path_and_from_git_gives_a_working_binary() {
    let (files, repo) = (Scratch::default(), Repo::with(&["v2.24.0"]));
    let git = |words: &str| {
        package("git", "git")
            .words("-c user.name=test -c user.email=test@localhost")
            .words(words)
            .within(files.path("clone"))
    };
    for path in package("git", "git")
        .words("ls-files --cached --others --exclude-standard")
        .within(project(""))
        .ok()
        .lines()
    {
        fs::read(project(path))
            .map(|content| files.write(&format!("clone/{path}"), content))
            .ok();
    }
    for step in ["init -q", "add -A", "commit -qm all"] {
        git(step).ok();
    }
    // Cargo keeps a checkout of each URL that it installs from, so the URL is the same each time.
    let remote = concat!(env!("CARGO_TARGET_TMPDIR"), "/install.git");
    git("init -q --bare --initial-branch main")
        .args([remote])
        .ok();
    git("push -qf").args([remote, "HEAD:main"]).ok();

    for (source, place) in [
        ("--path", text(project(""))),
        ("--git", format!("file://{remote}")),
    ] {
        let root = files.path(source);
        let cargo = std::env::vars()
            .filter(|(name, _)| name != "CARGO_TARGET_DIR")
            .fold(Run::new(env!("CARGO")), |run, (name, value)| {
                run.env(&name, value)
            });
        // The dependencies that the tests' own build has compiled are not compiled again.
        cargo
            .env(
                "CARGO_BUILD_BUILD_DIR",
                concat!(env!("CARGO_TARGET_TMPDIR"), "/.."),
            )
            .args([
                "install",
                "--locked",
                "--debug",
                source,
                &place,
                "--root",
                &root,
                "--target-dir",
                concat!(env!("CARGO_TARGET_TMPDIR"), "/install"),
            ])
            .ok();
        let installed = Run::new(format!("{root}/bin/nodeimage")).within("/");
        installed
            .args([
                "resolve",
                "v2.24.0",
                "--repository",
                &repo.root(),
                "--key",
                &repo.key.public(),
            ])
            .words(GCP)
            .ok();
    }
}

#[test]
fn the_chart_gives_its_image_one_tag() {
    let render = |values: &str| {
        tool("helm")
            .words("template a --set")
            .args([values])
            .args([project("charts/nodeimage-operator")])
            .finish()
    };
    for (values, image) in [
        (
            "image.repository=localhost/nodeimage:1.2.3",
            "localhost/nodeimage:1.2.3",
        ),
        (
            "image.repository=localhost:5000/nodeimage,image.tag=a",
            "localhost:5000/nodeimage:a",
        ),
    ] {
        let rendered = render(values);
        assert!(
            rendered.stdout.contains(&format!("image: \"{image}\"")),
            "{rendered}"
        );
    }
    let refused = render("image.repository=localhost/nodeimage:1.2.3,image.tag=a");
    assert!(refused.stderr.contains("keep one of them"), "{refused}");
}
