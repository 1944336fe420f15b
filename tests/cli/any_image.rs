//! Images of the variants `tpm` and `none`, in any cloud and for each architecture.

use nodeimage_testkit::cluster::{object, repository_spec};
use nodeimage_testkit::registry::Registry;
use nodeimage_testkit::repository::{registers, v2};
use nodeimage_testkit::{Key, Repo, Run, Scratch, nodeimage, package, sha256};
use serde_json::{Value, json};

use crate::measure::{disk_of, kernel_image, measure};
use crate::pull::sector;

pub const IMAGE: &str = "v1.4.0";
const METAL: &str = "--csp metal --attestation-variant tpm";
const UNMEASURED: &str = "--csp metal --attestation-variant none";

/// A team with a repository and two keys, which has never heard of Constellation.
#[derive(Default)]
pub struct Team {
    pub repo: Repo,
    table_key: Key,
    pub files: Scratch,
}

impl Team {
    fn publish_with_one_key(&self, flags: &str) -> Run {
        nodeimage(["publish", IMAGE, "--repository", &self.repo.location()])
            .args(["--signing-key", &self.repo.key.private()])
            .words(flags)
            .within(self.files.path(""))
    }

    pub fn publish(&self, flags: &str) -> Run {
        self.publish_with_one_key(flags)
            .args(["--table-signing-key", &self.table_key.private()])
    }

    pub fn run(&self, words: &str) -> Run {
        self.repo
            .run(words)
            .args(["--lookup-table-key", &self.table_key.public()])
            .within(self.files.path(""))
    }

    pub fn resolve(&self, flags: &str) -> Run {
        self.run("resolve v1.4.0").words(flags)
    }

    fn lint(&self) -> Run {
        nodeimage([
            "lint",
            &self.repo.location(),
            "--key",
            &self.repo.key.public(),
        ])
        .args(["--lookup-table-key", &self.table_key.public()])
    }

    /// A file that has only these measurements.
    fn write_measurements(&self, name: &str) {
        self.files.write(
            name,
            json!({"measurements": registers(IMAGE, name)}).to_string(),
        );
    }

    /// Writes `table` and `measured`, with an entry for each architecture.
    fn write_both_architectures(&self) {
        let list = |field: &str, value: fn(&str) -> Value| {
            let entry = |word| json!({"csp": "metal", "attestationVariant": "tpm", "architecture": word, field: value(word)});
            json!({"list": [entry("amd64"), entry("arm64")]}).to_string()
        };
        self.files
            .write("table", list("reference", |word| json!(word)));
        self.files.write(
            "measured",
            list("measurements", |word| registers(IMAGE, word)),
        );
    }
}

#[test]
fn each_cloud_takes_both_variants_and_no_command_speaks_of_constellation() {
    for (csp, reference) in [
        ("metal", "rack image 7"),
        ("vsphere", "/dc/vm/os"),
        ("other", "a:b"),
        ("aws --region eu-west-1", "ami-0a"),
    ] {
        for variant in ["tpm --measurements measured", "none"] {
            let team = Team::default();
            team.write_measurements("measured");
            let target = format!("--csp {csp} --attestation-variant {variant}");
            let published = team
                .publish(&target)
                .args(["--reference", reference])
                .succeeds();
            assert_eq!(published.stderr, "");

            let target = target.replace("--measurements measured", "");
            let resolved = team.resolve(&target).json();
            assert_eq!(resolved["reference"], reference);
            let expected = if variant == "none" {
                Value::Null
            } else {
                registers(IMAGE, "measured")
            };
            assert_eq!(resolved["measurements"], expected);

            for run in [
                team.resolve(&target),
                team.run("diff v1.4.0 v1.4.0").words(&target),
                team.run("mirror --versions 1 --to copy"),
                team.lint(),
                nodeimage(["prune", "--repository", &team.repo.location()])
                    .words("--keep 0 --delete"),
            ] {
                let said = run.succeeds().to_string();
                assert!(
                    !said.contains("Constellation") && !said.contains("warning:"),
                    "{said}"
                );
            }
            assert!(team.files.has(&format!("copy/{}", v2(IMAGE, "info.json"))));
            assert!(team.repo.snapshot("constellation").is_empty());
        }
    }
}

#[test]
fn a_misspelt_or_unfitting_word_is_refused() {
    let team = Team::default();
    for flags in [
        "--csp metall --attestation-variant none",
        "--csp metal --attestation-variant nome",
    ] {
        assert_eq!(
            team.publish("--reference a").words(flags).finish().code,
            Some(2)
        );
    }
    team.publish("--reference a --csp metal --attestation-variant qemu-vtpm")
        .fails("InvalidSpec");
    team.publish("--reference a --csp metal")
        .fails("TargetUnknown");
    team.publish("--reference a --csp aws --region eu-west-1 --attestation-variant none")
        .fails("ReferenceMismatch");

    team.write_both_architectures();
    for (file, right, wrong) in [
        ("table", "arm64", "arm46"),
        ("measured", "arm64", "arm46"),
        ("measured", "tpm", "none"),
    ] {
        let content = String::from_utf8(team.files.read(file)).unwrap();
        team.files.write(file, content.replace(right, wrong));
        team.publish("--lookup-table table --measurements measured")
            .fails("MalformedDocument");
        team.files.write(file, content);
    }
    assert!(!team.repo.has("constellation"));
}

#[test]
fn the_folders_of_a_shared_web_root_are_not_taken_for_the_new_clouds() {
    let team = Team::default();
    team.publish("--reference a").words(UNMEASURED).ok();
    team.repo.write("other/v1.0.0/measurements.yaml", "mine");
    nodeimage(["prune", "--repository", &team.repo.location()])
        .words("--keep 0 --delete")
        .ok();
    assert!(team.repo.has("other/v1.0.0/measurements.yaml"));
}

#[test]
fn an_image_without_measurements_needs_a_signed_reference_at_every_step() {
    let team = Team::default();
    let refusal = team
        .publish_with_one_key("--reference a")
        .words(UNMEASURED)
        .fails("ReferenceUnsigned");
    assert!(refusal.contains("--table-signing-key"), "{refusal}");
    assert!(!team.repo.has("constellation"));

    team.publish("--reference a").words(UNMEASURED).ok();
    let unchecked = || {
        team.repo
            .resolve(IMAGE, UNMEASURED)
            .words("--signing-intent unsigned")
    };
    assert!(
        unchecked()
            .fails("ReferenceUnsigned")
            .contains("lookupTableKeys")
    );

    team.repo.edit_table(IMAGE, |table| {
        table["list"][0]["reference"] = json!("forged");
    });
    team.resolve(UNMEASURED).fails("SignatureInvalid");
    team.repo.remove(&v2(IMAGE, "info.json.sig"));
    unchecked().fails("ReferenceUnsigned");
    let linted = nodeimage([
        "lint",
        &team.repo.location(),
        "--key",
        &team.repo.key.public(),
    ])
    .finish();
    assert!(
        linted.code == Some(1) && linted.to_string().contains("ReferenceUnsigned"),
        "{linted}"
    );
}

#[test]
fn an_image_without_measurements_is_revoked_and_bound_to_its_signer_as_any_other() {
    let team = Team::default();
    team.publish("--reference a").words(UNMEASURED).ok();
    let mut spec = repository_spec("https://images.test", &team.repo.key);
    spec["revokedImages"] = json!([{"image": IMAGE}]);
    let manifest = team.files.write(
        "repository",
        object("NodeImageRepository", "default", spec).to_string(),
    );
    team.resolve(UNMEASURED)
        .args(["-f", &manifest])
        .fails("ImageRevoked");

    let path = v2(IMAGE, "measurements.json");
    team.repo
        .write_signed(&path, team.repo.read(&path), &Key::default());
    team.resolve(UNMEASURED).fails("SignatureInvalid");
}

#[test]
fn a_disk_in_a_registry_needs_no_measurements_if_its_digest_is_signed() {
    let (team, registry) = (Team::default(), Registry::default());
    let (_, digest) = registry.push("os:v1.4.0-metal", "os.raw", b"disk", "");
    let url = format!("oci://{}/os:v1.4.0-metal", registry.host);
    let with_the_registry = |run: Run| run.words(UNMEASURED).words(&registry.flags());
    let resolve =
        |image: &str| with_the_registry(team.repo.resolve(image, "--signing-intent unsigned"));
    resolve(&url).fails("ReferenceUnsigned");
    with_the_registry(team.publish("").args(["--reference", &url])).fails("ReferenceUnsigned");

    with_the_registry(
        team.publish_with_one_key("")
            .args(["--reference", &url, "--attach", &url]),
    )
    .ok();
    for image in [IMAGE, &url] {
        assert_eq!(resolve(image).json()["disk"]["digest"], digest);
    }
}

#[test]
fn each_architecture_has_its_own_reference_and_measurements_and_none_is_guessed() {
    let team = Team::default();
    team.write_both_architectures();
    team.publish("--lookup-table table --measurements measured")
        .ok();
    for (word, recorded) in [("amd64", "x86_64"), ("arm64", "aarch64")] {
        let resolved = team.resolve(METAL).args(["--architecture", word]).json();
        assert_eq!(resolved["reference"], word);
        assert_eq!(resolved["measurements"], registers(IMAGE, word));
        assert_eq!(resolved["target"]["architecture"], recorded);
    }
    assert!(
        team.resolve(METAL)
            .fails("TargetUnknown")
            .contains("x86_64, aarch64")
    );
    team.resolve(METAL)
        .words("--architecture s390x")
        .fails("TargetNotListed");

    // Whoever serves an unsigned table must not make the choice.
    team.repo.edit_table(IMAGE, |table| {
        drop(table["list"].as_array_mut().unwrap().pop());
    });
    team.repo.resolve(IMAGE, METAL).fails("TargetUnknown");
}

#[test]
fn the_registers_of_one_architecture_never_serve_another() {
    let team = Team::default();
    team.write_both_architectures();
    team.write_measurements("one");
    for flags in ["", "--architecture amd64"] {
        team.publish("--lookup-table table --measurements one")
            .words(METAL)
            .words(flags)
            .fails("MeasurementsMissing");
    }
}

#[test]
fn the_only_architecture_is_taken_unasked_and_another_may_come_later() {
    let team = Team::default();
    team.publish("--reference x --architecture amd64")
        .words(UNMEASURED)
        .ok();
    assert_eq!(team.resolve(UNMEASURED).json()["reference"], "x");
    team.resolve(UNMEASURED)
        .words("--architecture arm64")
        .fails("TargetNotListed");

    team.publish("--reference a --architecture arm64")
        .words(UNMEASURED)
        .ok();
    assert_eq!(
        team.resolve(UNMEASURED)
            .words("--architecture arm64")
            .json()["reference"],
        "a"
    );
    team.resolve(UNMEASURED).fails("TargetUnknown");
    team.publish("--reference b --architecture arm64")
        .words(UNMEASURED)
        .fails("AlreadyPublished");
}

#[test]
fn a_released_variant_never_gets_an_architecture() {
    let team = Team::default();
    team.write_measurements("measured");
    let flags = "--reference a --measurements measured --csp qemu --attestation-variant qemu-vtpm --architecture arm64";
    assert!(
        team.publish(flags)
            .succeeds()
            .stderr
            .contains("--architecture has no effect")
    );
    for file in ["info.json", "measurements.json"] {
        assert!(
            team.repo.json(&v2(IMAGE, file))["list"][0]
                .get("architecture")
                .is_none()
        );
    }
}

#[test]
fn each_architecture_has_its_own_disk_which_is_mirrored_and_pulled() {
    let team = Team::default();
    let entry = |word| json!({"csp": "metal", "attestationVariant": "none", "architecture": word, "reference": word});
    team.files.write(
        "table",
        json!({"list": [entry("amd64"), entry("arm64")]}).to_string(),
    );
    for word in ["amd64", "arm64"] {
        team.files.write(word, sector(word));
    }
    team.publish("--lookup-table table --raw-image metal=amd64")
        .fails("TargetMismatch");
    let disks = "--raw-image metal/none/amd64=amd64 --raw-image metal/none/arm64=arm64";
    assert_eq!(
        team.publish("--lookup-table table")
            .words(disks)
            .succeeds()
            .stderr,
        ""
    );

    team.run("mirror v1.4.0 --raw-images --to copy").ok();
    for word in ["amd64", "arm64"] {
        let pulled = team
            .repo
            .run_at(&team.files.path("copy"), "pull v1.4.0 --output")
            .args([
                &team.files.path("pulled"),
                "--lookup-table-key",
                &team.table_key.public(),
                "--architecture",
                word,
            ])
            .words(UNMEASURED)
            .ok();
        assert!(pulled.contains(&sha256(sector(word))), "{pulled}");
    }
}

#[test]
fn a_disk_that_is_packed_with_xz_is_measured_published_and_pulled() {
    let team = Team::default();
    let disk = disk_of(&kernel_image("quiet"));
    // Two streams, as a parallel packer may write them.
    let mut packed = Vec::new();
    for half in disk.chunks(disk.len().div_ceil(2)) {
        package("xz", "xz-utils")
            .args(["--force", &team.files.write("half", half)])
            .ok();
        packed.extend(team.files.read("half.xz"));
    }
    let measured = measure(&disk).json();
    assert_eq!(measure(&packed).json(), measured);
    measure(&packed[..packed.len() - 4]).fails("UnmeasurableDisk");

    team.files.write("os.raw.xz", &packed);
    team.publish("--reference os --raw-image metal=os.raw.xz")
        .words(METAL)
        .ok();
    let signed = team.resolve(METAL).json();
    assert!(
        signed["measurements"]
            .as_object()
            .unwrap()
            .keys()
            .eq(measured["measurements"].as_object().unwrap().keys())
    );
    team.run("pull v1.4.0 --measure --output pulled")
        .words(METAL)
        .ok();
    assert!(team.files.read("pulled") == disk);
    team.repo
        .run("measure --against v1.4.0 -")
        .words(METAL)
        .input(packed)
        .ok();
}

#[test]
fn constellations_consumers_refuse_both_variants() {
    let team = Team::default();
    team.write_measurements("measured");
    let target = "--csp gcp --attestation-variant tpm";
    team.publish("--reference projects/p/global/images/i --measurements measured")
        .words(target)
        .ok();
    team.files.write(
        "conf.yaml",
        "provider:\n  gcp: {}\nattestation:\n  gcpSEVES: {}\n",
    );
    team.run("export --image v1.4.0 --config conf.yaml")
        .words(target)
        .fails("TargetMismatch");

    let manifests = [
        object("NodeImage", "workers", json!({"image": IMAGE})),
        object(
            "NodeImageRollout",
            "cluster",
            json!({"nodeImageRef": {"name": "workers"}}),
        ),
    ];
    let check = team
        .run("resolve -f -")
        .words(target)
        .input(manifests.map(|own| own.to_string()).join("\n---\n"));
    assert!(
        check
            .fails("TargetMismatch")
            .contains("its own attestation variants")
    );
}

#[test]
fn a_reference_to_whichever_image_is_newest_is_refused_without_measurements() {
    for (target, reference) in [
        ("--csp aws --region eu-west-1", "resolve:ssm:/os/newest"),
        ("--csp gcp", "projects/p/global/images/family/os"),
        (
            "--csp azure",
            "/communityGalleries/g/images/os/versions/latest",
        ),
    ] {
        let team = Team::default();
        let publish = |flags| {
            team.publish(flags)
                .words(target)
                .args(["--reference", reference])
        };
        let refusal = publish("--attestation-variant none").fails("ReferenceUnsigned");
        assert!(refusal.contains("newest"), "{refusal}");

        team.write_measurements("measured");
        let said = publish("--attestation-variant tpm --measurements measured").succeeds();
        assert!(said.stderr.contains("newest"), "{said}");

        // Another tool may sign what publish refuses.
        for (file, key) in [
            ("info.json", &team.table_key),
            ("measurements.json", &team.repo.key),
        ] {
            let mut document = team.repo.json(&v2(IMAGE, file));
            document["list"][0]["attestationVariant"] = json!("none");
            document["list"][0]["measurements"] = json!({});
            team.repo
                .write_signed(&v2(IMAGE, file), document.to_string(), key);
        }
        let resolve = team.resolve(target).words("--attestation-variant none");
        assert!(resolve.fails("ReferenceUnsigned").contains("newest"));
    }
}

#[test]
fn a_range_takes_no_architecture_unasked() {
    let team = Team::default();
    team.publish("--reference x --architecture amd64")
        .words(UNMEASURED)
        .ok();
    let image = json!({
        "apiVersion": "nodeimage.dev/v1alpha1",
        "kind": "NodeImage",
        "metadata": {"name": "workers"},
        "spec": {"track": {"versions": "1.x"}},
    });
    team.files.write("image.json", image.to_string());
    let check = || team.run("resolve -f image.json").words(UNMEASURED);
    check().fails("TargetUnknown");
    assert!(
        check()
            .words("--architecture amd64")
            .ok()
            .contains("v1.4.0")
    );
}

#[test]
fn a_table_with_a_misspelt_variant_beside_another_architecture_is_refused() {
    let team = Team::default();
    let entry = |variant, word| json!({"csp": "metal", "attestationVariant": variant, "architecture": word, "reference": word});
    let table = json!({"list": [entry("non", "amd64"), entry("none", "arm64")]});
    team.files.write("table", table.to_string());
    let refusal = team
        .publish("--lookup-table table")
        .fails("MalformedDocument");
    assert!(refusal.contains("list[0]"), "{refusal}");
}

#[test]
fn an_upgrade_may_skip_versions_and_may_not_change_the_architecture() {
    let team = Team::default();
    for (image, architecture) in [
        ("v1.4.0", "amd64"),
        ("v3.0.0", "amd64"),
        ("v3.0.1", "arm64"),
    ] {
        nodeimage(["publish", image, "--repository", &team.repo.location()])
            .args(["--reference", image, "--architecture", architecture])
            .args(["--signing-key", &team.repo.key.private()])
            .args(["--table-signing-key", &team.table_key.private()])
            .words(UNMEASURED)
            .ok();
    }
    let diff = |images| team.run("diff").words(images).words(UNMEASURED).ok();
    assert!(diff("v1.4.0 v3.0.0").contains("A valid upgrade."));
    assert!(diff("v3.0.0 v3.0.1").contains("changes the architecture"));
}
