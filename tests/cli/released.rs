//! What a release printed, accepted or published still holds.

use std::path::PathBuf;

use nodeimage_testkit::bucket::with_a_bucket;
use nodeimage_testkit::constellation::apply;
use nodeimage_testkit::registry::Registry;
use nodeimage_testkit::released::{self, Release};
use nodeimage_testkit::repository::{AWS, LISTS, QEMU, registers, v2};
use nodeimage_testkit::{
    Key, Repo, Run, Scratch, for_each_release, nodeimage, project, text, tool,
};
use semver::Version;
use serde_json::Value;

use crate::publish::{bare, publish};

for_each_release!(
    the_crate_and_the_chart_have_a_newer_version,
    every_flag_is_still_accepted,
    commands_give_the_same_json_and_exit_codes,
    the_chart_still_takes_every_value,
    a_published_repository_is_mirrored_whole_and_its_files_are_pulled,
    a_published_repository_takes_a_further_image,
    measurements_that_were_attached_to_a_disk_are_found,
    a_repository_that_also_has_new_targets_gave_it_the_right_answers,
);

/// A command that runs in the folder of the fixtures.
fn run(release: Release, words: &str) -> Run {
    nodeimage(words.split(' ')).within(release.path(""))
}

/// The chart's version is the image's tag, so an upgrade under the same one would keep the old image.
fn the_crate_and_the_chart_have_a_newer_version(release: Release) {
    let metrics = release.read("metrics.txt");
    let (_, rest) = metrics.split_once("build_info{version=\"").unwrap();
    let (released, _) = rest.split_once('"').unwrap();
    let present = env!("CARGO_PKG_VERSION");
    assert!(Version::parse(present).unwrap() > Version::parse(released).unwrap());

    let chart = std::fs::read_to_string(project("charts/nodeimage-operator/Chart.yaml")).unwrap();
    for field in ["version", "appVersion"] {
        assert!(
            chart.contains(&format!("\n{field}: {present}\n")),
            "{chart}"
        );
    }
    let manual = std::fs::read_to_string(project("docs/install.md")).unwrap();
    assert!(
        manual.contains(&format!("/nodeimage:{present} --push")),
        "install.md pushes another tag than the chart pulls"
    );
}

fn every_flag_is_still_accepted(release: Release) {
    for line in release.read("flags.txt").lines() {
        let [command, flag, kind, ..] = &line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        if *kind == "switch" {
            nodeimage([command, flag, "--help"]).ok();
        } else {
            let complaint = nodeimage([command, flag]).finish().stderr;
            assert!(
                complaint.contains("a value is required"),
                "{line}: {complaint}"
            );
        }
    }
}

fn commands_give_the_same_json_and_exit_codes(release: Release) {
    for case in release.json("commands.json").as_array().unwrap() {
        let command = case["command"].as_str().unwrap();
        let finished = run(release, command).finish();
        assert_eq!(
            case["exitCode"],
            finished.code.unwrap(),
            "{command}: {finished}"
        );
        released::assert_kept(
            &case["output"],
            &serde_json::from_str(&finished.stdout).unwrap_or_default(),
            command,
        );
    }
}

fn the_chart_still_takes_every_value(release: Release) {
    let chart = project("charts/nodeimage-operator");
    let schema =
        serde_json::from_slice(&std::fs::read(chart.join("values.schema.json")).unwrap()).unwrap();
    released::assert_not_narrowed(&release.json("chart/values.schema.json"), &schema, "values");
    let render = tool("helm").words("template a -n a --set image.repository=a --values");
    assert!(
        render
            .args([release.path("chart/values.yaml")])
            .args([chart])
            .ok()
            .contains("kind: Deployment")
    );
}

fn a_published_repository_is_mirrored_whole_and_its_files_are_pulled(release: Release) {
    let files = Scratch::default();
    let trust = "--key release.pub --lookup-table-key table.pub";
    run(
        release,
        "mirror --versions 2 --raw-images --repository repository --to",
    )
    .args([files.path("copy")])
    .words(trust)
    .ok();
    let mut copied = files.snapshot("copy/constellation");
    copied
        .remove(&format!("copy/{LISTS}/majors/image.json"))
        .unwrap();
    assert_eq!(copied.len(), 15);
    for (path, content) in copied {
        assert!(
            release
                .read(&path.replacen("copy", "repository", 1))
                .as_bytes()
                == content,
            "{path}"
        );
    }

    let pull = || {
        run(release, "pull v2.24.1 --repository repository --output")
            .args([files.path("pulled")])
            .words(trust)
    };
    pull().words(QEMU).ok();
    assert_eq!(files.read("pulled"), b"the disk of v2.24.1\n");
    pull().words("--artifact sbom.spdx").words(AWS).ok();
    assert_eq!(files.json("pulled")["spdxVersion"], "SPDX-2.3");
}

fn a_published_repository_takes_a_further_image(release: Release) {
    let (repo, files) = (Repo::default(), Scratch::default());
    Run::new("cp")
        .args([
            "-R",
            &release.path("repository/constellation"),
            &repo.root(),
        ])
        .ok();
    let before = repo.snapshot("constellation/v2");
    publish(&repo, &files, "v2.24.2").ok();
    assert_eq!(repo.run("versions").ok(), "v2.24.0\nv2.24.1\nv2.24.2\n");
    assert!(repo.has(&format!("{LISTS}/majors/image.json")));
    assert!(
        before
            .iter()
            .all(|(path, content)| repo.read(path) == *content)
    );
}

fn measurements_that_were_attached_to_a_disk_are_found(release: Release) {
    let registry = Registry::default();
    let place = format!("{}/os:v2.24.1", registry.host);
    let login = [
        "--to-ca-file".into(),
        registry.pki.ca(),
        "--to-registry-config".into(),
        registry.auth_file(),
    ];
    let layout = format!("{}:v2.24.1", release.path("oci"));
    tool("oras")
        .args(["cp", "--recursive", "--from-oci-layout", &layout, &place])
        .args(login)
        .ok();

    let resolved = run(release, &format!("resolve oci://{place} --key release.pub"))
        .words(QEMU)
        .words(&registry.flags())
        .json();
    assert_eq!(resolved["measurements"], registers("v2.24.1", "qemu-vtpm"));
    assert_eq!(resolved["trust"]["referenceSigned"], true);
}

fn mixed(name: &str) -> PathBuf {
    project("tests/released/mixed").join(name)
}

fn a_repository_that_also_has_new_targets_gave_it_the_right_answers(release: Release) {
    let read = |name: &str| -> Value {
        serde_json::from_slice(&std::fs::read(mixed(name)).unwrap()).unwrap()
    };
    let answers = read(&format!("answers-{}.json", release.commit()));
    for case in answers.as_array().unwrap() {
        let command = case["command"].as_str().unwrap();
        let finished = nodeimage(command.split(' ')).within(mixed("")).finish();
        assert_eq!(case["exitCode"], finished.code.unwrap(), "{command}");
        let output = serde_json::from_str(&finished.stdout).unwrap_or_default();
        released::assert_kept(&case["output"], &output, command);
    }

    // The new entries come first in the table, where a reader that mistook one would stop.
    for (file, field) in [
        ("info.json", "reference"),
        ("measurements.json", "measurements"),
    ] {
        let document = read(&format!("repository/{}", v2("v2.24.0", file)));
        let mut entries = document["list"].as_array().unwrap().iter();
        let own = entries
            .find(|entry| entry["attestationVariant"] == "aws-sev-snp")
            .unwrap();
        assert_eq!(answers[0]["output"][field], own[field]);
    }
}

/// Otherwise the releases' answers would say nothing of what is published now.
#[test]
fn the_repository_with_new_targets_is_what_publish_still_writes() {
    let (repo, table_key) = (Repo::default(), Key::default());
    for image in ["v2.24.0", "v2.24.1"] {
        let recorded = |file| text(mixed("repository").join(v2(image, file)));
        bare(&repo, image)
            .args([
                "--lookup-table",
                &recorded("info.json"),
                "--measurements",
                &recorded("measurements.json"),
            ])
            .args([
                "--signing-key",
                &repo.key.private(),
                "--table-signing-key",
                &table_key.private(),
            ])
            .ok();
    }
    for (path, content) in repo.snapshot("constellation") {
        let recorded = std::fs::read(mixed("repository").join(&path)).unwrap();
        assert!(recorded == content || path.ends_with("json.sig"), "{path}");
    }

    let table = repo.path(&v2("v2.24.0", "info.json"));
    let measured = repo.path(&v2("v2.24.0", "measurements.json"));
    let resolved = repo.resolve("v2.24.0", AWS).json();
    let fetched = apply::read(&["reference", &table, "aws", "aws-sev-snp", "eu-west-1"]);
    assert_eq!(fetched.unwrap(), resolved["reference"]);
    let fetched = apply::read(&[
        "measurements",
        &measured,
        &repo.key.public(),
        "v2.24.0",
        "aws",
        "aws-sev-snp",
    ]);
    assert_eq!(fetched.unwrap(), resolved["measurements"]);
}

#[test]
fn a_repository_in_a_bucket_is_read_and_takes_a_further_image() {
    let release = released::SECOND;
    with_a_bucket(|_| {
        let (bucket, files) = (Repo::default(), Scratch::default());
        Run::new("cp")
            .args(["-R", &release.path("bucket"), &files.path("objects")])
            .ok();
        for (path, content) in files.snapshot("objects") {
            bucket.write(path.strip_prefix("objects/").unwrap(), content);
        }
        assert!(bucket.has(".nodeimage.lock"));
        let before = bucket.snapshot("constellation/v2");

        publish(&bucket, &files, "v2.24.2").ok();
        assert_eq!(bucket.run("versions").ok(), "v2.24.1\nv2.24.2\n");
        for (path, content) in before {
            assert!(bucket.read(&path) == content, "{path}");
        }

        let read = |command: &str| {
            run(release, command)
                .words("v2.24.1 --key release.pub --lookup-table-key table.pub")
                .args(["--repository", &bucket.location()])
                .words(QEMU)
        };
        assert_eq!(
            read("resolve").json()["measurements"],
            registers("v2.24.1", "qemu-vtpm")
        );
        read("pull").args(["--output", &files.path("pulled")]).ok();
        assert_eq!(files.read("pulled"), b"the disk of v2.24.1\n");
    });
}
