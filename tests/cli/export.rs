//! `export --image`: editing `constellation-conf.yaml`.

use std::fmt::Write;
use std::os::unix::fs::PermissionsExt;

use nodeimage_testkit::repository::{PLATFORMS, document, reference, registers, v2};
use nodeimage_testkit::{Repo, Run, Scratch, saved_forms};
use serde_json::json;

const FILE: &str = "constellation-conf.yaml";
const TABLE: &str = "constellation_v2_ref_-_stream_stable_v2.24.0_image_info.json";

/// A config with the image's registers, and one enforced register that no image has.
fn config(image: &str, (csp, variant, key): (&str, &str, &str), indent: usize) -> String {
    let mut text = format!(
        "# Größe: mine\nversion: v4\nimage: {image} # the image\nprovider:\n\t{csp}:\n\t\tregion: eu-west-1\n\t\tsecret: hunter2\n\n\
         attestation:\n\t# A comment.\n\t{key}:\n\t\tmeasurements:\n\t\t\t1:\n\t\t\t\texpected: \"{}\"\n",
        "1".repeat(64)
    );
    for (index, value) in registers(image, variant).as_object().unwrap() {
        let expected = value["expected"].as_str().unwrap();
        let quote = if expected.bytes().all(|c| c == b'0') {
            "\""
        } else {
            ""
        };
        writeln!(
            text,
            "\t\t\t{index}:\n\t\t\t\texpected: {quote}{expected}{quote}\n\t\t\t\twarnOnly: {} # {index}",
            value["warnOnly"]
        )
        .unwrap();
    }
    (text + "\t\tbootloaderVersion: latest\n").replace('\t', &" ".repeat(indent))
}

fn export(repo: &Repo, files: &Scratch, image: &str) -> Run {
    repo.run("export --image")
        .args([image])
        .within(files.path(""))
}

#[test]
fn only_the_image_and_the_measurements_change_in_every_variant_and_encoding() {
    let (repo, files) = (Repo::with(&["v2.24.0"]), Scratch::default());
    for (platform, indent) in PLATFORMS.into_iter().zip([2, 4, 3].into_iter().cycle()) {
        let [before, after] =
            ["v2.23.1", "v2.24.0"].map(|image| saved_forms(&config(image, platform, indent)));
        let force = if matches!(platform.0, "openstack" | "qemu") {
            "--force"
        } else {
            ""
        };
        for ((form, before), (_, after)) in before.into_iter().zip(after) {
            files.write("constellation-conf.yaml", before);
            let warnings = export(&repo, &files, "ref/-/stream/stable/2.24.0")
                .words(force)
                .succeeds()
                .stderr;
            assert!(
                files.read("constellation-conf.yaml") == after,
                "{platform:?} {form}"
            );
            assert!(warnings.contains("stay as they were: 1\n"), "{warnings}");
        }
        let mut entry = json!({"csp": platform.0, "attestationVariant": platform.1, "reference": reference("v2.24.0", platform.0)});
        if platform.0 == "aws" {
            entry["region"] = json!("eu-west-1");
        }
        assert_eq!(files.json(TABLE), document("v2.24.0", [entry]));
    }
}

#[test]
fn new_registers_get_integer_keys_and_digits_stay_text() {
    let (repo, files) = (Repo::with(&["v2.24.0"]), Scratch::default());
    files.write(
        "constellation-conf.yaml",
        "provider:\n    gcp:\n        zone: a\nattestation:\n    gcpSEVES:\n        measurements: {} # none\n",
    );
    export(&repo, &files, "v2.24.0").ok();
    let written = String::from_utf8(files.read("constellation-conf.yaml")).unwrap();
    assert!(
        written.contains(&format!(
            ", 8: {{expected: \"{}\", warnOnly: false}}",
            "0".repeat(64)
        )),
        "{written}"
    );
    assert!(written.ends_with("} # none\nimage: v2.24.0\n"), "{written}");
}

#[test]
fn the_mode_and_a_link_are_kept_and_a_dry_run_writes_nothing() {
    let (repo, files) = (Repo::with(&["v2.24.0"]), Scratch::default());
    let real = files.write("real.yaml", config("v2.23.1", PLATFORMS[0], 2));
    std::fs::set_permissions(&real, std::fs::Permissions::from_mode(0o640)).unwrap();
    std::os::unix::fs::symlink("real.yaml", files.path("constellation-conf.yaml")).unwrap();
    let before = files.snapshot("");
    let diff = export(&repo, &files, "v2.24.0").words("--dry-run").ok();
    assert!(
        diff.contains("-image: v2.23.1 # the image\n+image: v2.24.0 # the image\n")
            && !diff.contains("hunter2"),
        "{diff}"
    );
    assert_eq!(files.snapshot(""), before);

    export(&repo, &files, "v2.24.0").ok();
    assert_eq!(
        files.read("real.yaml"),
        config("v2.24.0", PLATFORMS[0], 2).as_bytes()
    );
    assert_eq!(
        std::fs::metadata(&real).unwrap().permissions().mode() & 0o777,
        0o640
    );
    assert_eq!(files.snapshot("").len(), 3);
}

#[test]
fn a_refusal_leaves_the_folder_as_it_was() {
    let (repo, files) = (
        Repo::with(&["v2.22.0", "v2.23.1", "v2.24.0", "v2.25.0"]),
        Scratch::default(),
    );
    repo.remove(&v2("v2.24.0", "measurements.json.sig"));
    files.write(
        "constellation-conf.yaml",
        config("v2.23.1", PLATFORMS[0], 2),
    );
    let before = files.snapshot("");
    assert!(
        export(&repo, &files, "v2.22.0")
            .fails("InvalidUpgrade")
            .contains("downgrade")
    );
    assert!(
        export(&repo, &files, "v2.25.0")
            .fails("InvalidUpgrade")
            .contains("skips a minor")
    );
    export(&repo, &files, "v2.24.0")
        .words("--force")
        .fails("SignatureMissing");
    export(&repo, &files, "v2.23.1")
        .words("--force --attestation-variant aws-nitro-tpm")
        .fails("TargetMismatch");
    export(&repo, &files, "v2.23.1")
        .words("--marketplace")
        .fails("TargetMismatch");
    assert_eq!(files.snapshot(""), before);

    export(&repo, &files, "v2.23.1").ok();
    export(&repo, &files, "v2.24.0")
        .words("--signing-intent unsigned")
        .ok();
    export(&repo, &files, "v2.22.0").words("--force").ok();
}

/// Expects a refusal that writes nothing, and returns its message.
#[track_caller]
fn refused(files: &Scratch, export: Run, reason: &str) -> String {
    let before = files.snapshot("");
    let message = export.fails(reason);
    assert_eq!(files.snapshot(""), before);
    message
}

#[test]
fn another_image_of_the_configs_version_needs_force() {
    let others = [
        "stream/debug/v2.24.0",
        "stream/console/v2.24.0",
        "ref/main/stream/nightly/v2.24.0",
    ];
    let (repo, files) = (
        Repo::with(&[&["v2.24.0"], &others[..]].concat()),
        Scratch::default(),
    );
    for other in others {
        files.write(FILE, config("v2.24.0", PLATFORMS[0], 2));
        assert!(
            refused(&files, export(&repo, &files, other), "InvalidUpgrade")
                .contains("another image of v2.24.0")
        );
        export(&repo, &files, "ref/-/stream/stable/v2.24.0").ok();
        assert!(
            export(&repo, &files, other)
                .words("--force")
                .succeeds()
                .stderr
                .contains("exported by force")
        );
        refused(&files, export(&repo, &files, "v2.24.0"), "InvalidUpgrade");
    }
}

#[test]
fn where_no_nodes_are_replaced_only_the_configs_own_image_is_exported() {
    let (repo, files) = (
        Repo::with(&["v2.24.0", "v2.24.1", "stream/debug/v2.24.0"]),
        Scratch::default(),
    );
    for platform in PLATFORMS
        .into_iter()
        .filter(|(csp, ..)| matches!(*csp, "openstack" | "qemu"))
    {
        files.write(FILE, config("v2.24.0", platform, 2));
        for other in ["v2.24.1", "stream/debug/v2.24.0"] {
            assert!(
                refused(&files, export(&repo, &files, other), "UnsupportedCloud")
                    .contains("a new cluster")
            );
        }
        export(&repo, &files, "v2.24.0").ok();

        // No cluster can have been created from a config that names no image.
        files.write(
            FILE,
            config("v2.24.0", platform, 2).replace("image: v2.24.0", "image: \"\""),
        );
        export(&repo, &files, "v2.24.1").ok();
    }
}

#[test]
fn a_stackit_config_takes_the_marketplace_image_and_the_ordinary_one_alike() {
    let (repo, files) = (Repo::with(&["v2.24.0"]), Scratch::default());
    files.write(
        FILE,
        config("v2.24.0", PLATFORMS[7], 2).replace("region: eu-west-1", "cloud: stackit"),
    );
    for flags in ["--marketplace", "--marketplace --csp stackit", ""] {
        export(&repo, &files, "v2.24.0").words(flags).ok();
        assert_eq!(
            files.json(TABLE)["list"][0]["reference"],
            reference("v2.24.0", "openstack")
        );
    }
}

#[test]
fn a_reference_is_written_as_nodes_report_it_or_refused_even_with_force() {
    let (repo, files) = (Repo::with(&["v2.24.0"]), Scratch::default());
    let gallery = "/communityGalleries/g/images/i/versions/2.24.0";
    for (entry, listed, written) in [
        (
            6,
            "https://www.googleapis.com/compute/v1/projects/p/global/images/i",
            Some("projects/p/global/images/i"),
        ),
        (6, "projects/p/global/images/family/f", None),
        (2, &gallery[1..], Some(gallery)),
        (2, "/sharedGalleries/g/images/i/versions/2.24.0", None),
        (0, "resolve:ssm:/my/parameter", None),
        (0, "projects/p/global/images/i", None),
    ] {
        repo.edit_table("v2.24.0", |table| {
            table["list"][entry]["reference"] = json!(listed);
        });
        files.write(FILE, config("v2.23.1", PLATFORMS[entry], 2));
        if let Some(written) = written {
            export(&repo, &files, "v2.24.0").ok();
            assert_eq!(files.json(TABLE)["list"][0]["reference"], written);
        } else {
            refused(
                &files,
                export(&repo, &files, "v2.24.0").words("--force"),
                "ReferenceMismatch",
            );
        }
    }
}

#[test]
fn an_aws_marketplace_config_keeps_its_image_but_is_not_upgraded() {
    let (repo, files) = (Repo::with(&["v2.24.0", "v2.24.1"]), Scratch::default());
    files.write(
        FILE,
        config("v2.24.0", PLATFORMS[0], 2).replace("secret: hunter2", "useMarketplaceImage: true"),
    );
    assert!(
        export(&repo, &files, "v2.24.0")
            .succeeds()
            .stderr
            .contains("marketplace alias")
    );
    refused(
        &files,
        export(&repo, &files, "v2.24.1").words("--force"),
        "ReferenceMismatch",
    );
}

#[test]
fn registers_of_two_lengths_are_not_written() {
    let (repo, files) = (Repo::with(&["v2.24.0"]), Scratch::default());
    files.write(
        FILE,
        config("v2.23.1", PLATFORMS[0], 2).replace(&"1".repeat(64), &"1".repeat(96)),
    );
    assert!(
        refused(
            &files,
            export(&repo, &files, "v2.24.0"),
            "LeftoverRegisters"
        )
        .contains("the registers 1 ")
    );
}

#[test]
fn what_still_depends_on_the_vendors_cdn_is_named() {
    let (repo, files) = (Repo::with(&["v2.24.0"]), Scratch::default());
    let warnings = |config: String| {
        files.write(FILE, config);
        export(&repo, &files, "v2.24.0").succeeds().stderr
    };
    let [aws, nitro, qemu] = [0, 1, 8].map(|index| config("v2.24.0", PLATFORMS[index], 2));
    assert!(
        warnings(aws.clone()).contains("Systems, for the latest bootloaderVersion; --pin-versions")
    );
    for independent in [aws.replace("latest", "3"), nitro, qemu.clone()] {
        assert!(!warnings(independent).contains("CDN"));
    }
    repo.edit_table("v2.24.0", |table| {
        table["list"][8]["reference"] = json!("https://cdn.confidential.cloud/image.raw");
    });
    assert!(warnings(qemu).contains("CDN of Edgeless Systems for its disk"));
}

#[test]
fn an_export_that_reads_no_cluster_always_says_what_it_assumes() {
    let (repo, files) = (Repo::with(&["v2.24.0"]), Scratch::default());
    for (image, assumption) in [
        ("v2.23.1", "run the config's image"),
        ("v2.24.0", "run the config's image"),
        ("''", "a new cluster"),
    ] {
        files.write(
            FILE,
            config("v2.24.0", PLATFORMS[0], 2).replace("v2.24.0", image),
        );
        assert!(
            export(&repo, &files, "v2.24.0")
                .succeeds()
                .stderr
                .contains(assumption),
            "{image}"
        );
    }
}
