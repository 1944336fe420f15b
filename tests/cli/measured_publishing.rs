//! `publish --raw-image`: what it checks of a disk, and what it derives from one.

use nodeimage_testkit::disk::{self, Partition};
use nodeimage_testkit::initrd::Initrd;
use nodeimage_testkit::kernel_image::Program;
use nodeimage_testkit::registry::Registry;
use nodeimage_testkit::repository::{GCP, document, reference, registers, v2};
use nodeimage_testkit::{Key, Run, Scratch, nodeimage, saved_forms, sha256};
use serde_json::{Value, json};

use crate::measure::{FOR_GCP, IMAGE, disk_of, kernel_image, measure};

const FOR_GCP_SNP: &str = "constel.csp=gcp constel.attestation-variant=gcp-sev-snp";

/// A folder with the outputs of a build, in which commands run.
struct Build {
    files: Scratch,
    key: Key,
}

impl Build {
    /// It has a lookup table for these variants, and `disk` with this command line.
    fn new(variants: &[&str], command_line: &str) -> Self {
        let build = Self {
            files: Scratch::default(),
            key: Key::default(),
        };
        let entry = |variant: &&str| {
            let (csp, _) = variant.split_once('-').unwrap();
            json!({"csp": csp, "attestationVariant": variant, "reference": reference(IMAGE, csp)})
        };
        let table = json!({"list": variants.iter().map(entry).collect::<Value>()});
        build.files.write("table", table.to_string());
        build.add_disk("disk", command_line);
        build
    }

    fn for_gcp() -> Self {
        Self::new(&["gcp-sev-es"], FOR_GCP)
    }

    /// Writes the disk, and beside it as `NAME.json` what `measure` says of it.
    fn add_disk(&self, name: &str, command_line: &str) {
        let disk = disk_of(&kernel_image(command_line));
        let measured = measure(&disk).words("-o json").finish().stdout;
        self.files.write(&format!("{name}.json"), measured);
        self.files.write(name, disk);
    }

    fn run(&self, words: &str) -> Run {
        nodeimage(words.split(' ')).within(self.files.path(""))
    }

    fn publish_as(&self, image: &str, flags: &str) -> Run {
        self.run(&format!(
            "publish {image} --repository site --lookup-table table"
        ))
        .args(["--signing-key", &self.key.private()])
        .words(flags)
    }

    fn publish(&self, flags: &str) -> Run {
        self.publish_as(IMAGE, flags)
    }

    #[track_caller]
    fn is_refused(&self, flags: &str, reason: &str) -> String {
        let before = self.files.snapshot("site");
        let refusal = self.publish(flags).fails(reason);
        assert!(self.files.snapshot("site") == before);
        refusal
    }

    fn published(&self) -> Vec<Value> {
        let path = format!("site/{}", v2(IMAGE, "measurements.json"));
        self.files.json(&path)["list"].as_array().unwrap().clone()
    }

    fn register_11(&self, disk: &str) -> Value {
        self.files.json(&format!("{disk}.json"))["measurements"]["11"]["expected"].clone()
    }

    fn trusting(&self, words: &str) -> Run {
        self.run(words)
            .args(["--repository", "site", "--key", &self.key.public()])
    }
}

#[test]
fn a_disk_alone_becomes_a_signed_image_that_it_matches() {
    let build = Build::for_gcp();
    let published = build.publish("--raw-image gcp=disk").succeeds();
    assert_eq!(published.stderr, "");

    let resolved = build.trusting("resolve v2.25.0").words(GCP).json();
    let registers = &resolved["measurements"];
    assert_eq!(
        registers["11"],
        json!({"expected": build.register_11("disk"), "warnOnly": false})
    );
    assert_eq!(registers["14"]["warnOnly"], true);
    let digest = format!("sha256:{}", sha256(build.files.read("disk")));
    assert_eq!(resolved["disk"]["digest"], digest);
    build.trusting("measure disk --against v2.25.0").ok();
    let pull = build.trusting("pull v2.25.0 --measure --output pulled");
    pull.words(GCP).ok();
}

#[test]
fn the_json_of_measure_is_published_however_it_was_saved() {
    let build = Build::for_gcp();
    let text = String::from_utf8(build.files.read("disk.json")).unwrap();
    for (form, bytes) in saved_forms(&text) {
        build.files.write("saved", bytes);
        let flags = "--measurements saved --image-measurements gcp=saved --raw-image gcp=disk";
        build.publish(flags).ok();
        let register = &build.published()[0]["measurements"]["11"];
        assert_eq!(register["expected"], build.register_11("disk"), "{form}");
        std::fs::remove_dir_all(build.files.path("site")).unwrap();
    }
}

#[test]
fn a_disk_that_contradicts_the_given_measurements_is_refused() {
    let build = Build::for_gcp();
    build.add_disk("other", &format!("{FOR_GCP} quiet"));
    for flags in [
        "--raw-image gcp=disk --measurements other.json",
        "--raw-image gcp=disk --image-measurements gcp=other.json",
    ] {
        let refusal = build.is_refused(flags, "MeasurementMismatch");
        assert!(refusal.contains("register 9 would be"), "{refusal}");
        build.is_refused(&format!("{flags} --dry-run"), "MeasurementMismatch");
    }
}

#[test]
fn a_disk_that_is_added_later_must_boot_to_the_published_measurements() {
    let build = Build::for_gcp();
    build.add_disk("other", &format!("{FOR_GCP} quiet"));
    build.publish("--measurements disk.json").ok();
    let before = build.published();
    build.is_refused("--raw-image gcp=other", "MeasurementMismatch");
    build.publish("--raw-image gcp=disk").ok();
    assert_eq!(build.published(), before);
}

#[test]
fn no_measure_skips_every_check_and_derives_nothing() {
    let build = Build::for_gcp();
    build.add_disk("other", "constel.csp=aws constel.debug");
    build.is_refused("--raw-image gcp=disk --no-measure", "MeasurementsMissing");
    let flags = "--raw-image gcp=other --measurements disk.json --no-measure";
    assert_eq!(build.publish(flags).succeeds().stderr, "");
}

#[test]
fn a_disk_for_another_cloud_or_variant_is_refused() {
    let build = Build::for_gcp();
    for scope in ["aws", "gcp/gcp-sev-snp"] {
        build.is_refused(&format!("--raw-image {scope}=disk"), "TargetMismatch");
    }
}

#[test]
fn a_disk_that_lets_anyone_in_needs_a_stream_that_says_so() {
    for (csp, variant, word, stream, is_published) in [
        ("gcp", "gcp-sev-es", "constel.debug", "stable", false),
        ("gcp", "gcp-sev-es", "constel.debug", "nightly", false),
        ("gcp", "gcp-sev-es", "constel.debug", "console", false),
        ("gcp", "gcp-sev-es", "constel.debug", "debug", true),
        ("gcp", "gcp-sev-es", "constel.console", "stable", false),
        ("gcp", "gcp-sev-es", "constel.console", "console", true),
        ("qemu", "qemu-vtpm", "constel.console", "stable", true),
        ("qemu", "qemu-vtpm", "constel.debug", "stable", false),
    ] {
        let image = match stream {
            "stable" => IMAGE.into(),
            "nightly" => format!("ref/main/stream/nightly/{IMAGE}"),
            _ => format!("stream/{stream}/{IMAGE}"),
        };
        let build = Build::new(&[variant], word);
        let run = build.publish_as(&image, &format!("--raw-image {csp}=disk"));
        if is_published {
            run.ok();
        } else {
            assert!(run.fails("DebugImage").contains(word));
        }
    }
}

#[test]
fn a_disk_that_cannot_be_measured_is_published_with_a_warning_and_gives_no_measurements() {
    let build = Build::for_gcp();
    let newer = disk_of(&Program::kernel_image("263", FOR_GCP));
    build.files.write("newer", newer);
    let refusal = build.is_refused("--raw-image gcp=newer", "MeasurementsMissing");
    assert!(refusal.contains("systemd-stub \"263\""), "{refusal}");
    let published = build.publish("--raw-image gcp=newer --measurements disk.json");
    let warning = published.succeeds().stderr;
    assert!(warning.contains("warning: newer cannot be measured"));
}

#[test]
fn each_variant_gets_the_measurements_of_its_own_disk() {
    let build = Build::new(&["gcp-sev-snp", "gcp-sev-es"], "constel.csp=gcp");
    build.add_disk("snp", FOR_GCP_SNP);
    let flags = "--raw-image gcp=disk --raw-image gcp/gcp-sev-snp=snp";
    build.publish(flags).ok();
    for (entry, disk) in build.published().iter().zip(["snp", "disk"]) {
        let register = &entry["measurements"]["11"];
        assert_eq!(register["expected"], build.register_11(disk));
    }
}

#[test]
fn a_disk_that_names_its_variant_gives_no_measurements_to_another() {
    let build = Build::new(&["gcp-sev-snp", "gcp-sev-es"], FOR_GCP);
    build.is_refused("--raw-image gcp=disk", "MeasurementsMissing");
}

#[test]
fn a_disk_is_refused_for_another_variant_even_if_the_registers_agree() {
    let build = Build::new(&["gcp-sev-snp"], FOR_GCP);
    let mut relabelled = build.files.json("disk.json");
    relabelled["attestationVariant"] = json!("gcp-sev-snp");
    build.files.write("snp.json", relabelled.to_string());
    build.is_refused(
        "--raw-image gcp=disk --measurements snp.json",
        "TargetMismatch",
    );
}

#[test]
fn given_and_derived_measurements_are_signed_together() {
    let build = Build::new(&["gcp-sev-snp", "gcp-sev-es"], FOR_GCP);
    build.add_disk("snp", FOR_GCP_SNP);
    let refusal = build.is_refused(
        "--measurements snp.json --raw-image gcp=disk",
        "TargetMismatch",
    );
    assert!(refusal.contains("give it as gcp/gcp-sev-es=FILE"));
    let flags = "--measurements snp.json --raw-image gcp/gcp-sev-es=disk";
    build.publish(flags).ok();
    assert_eq!(build.published().len(), 2);
}

#[test]
fn nothing_is_derived_or_compared_for_qemu_tdx() {
    let build = Build::new(&["qemu-tdx"], "constel.csp=qemu");
    for scope in ["qemu", "qemu/qemu-tdx"] {
        build.is_refused(&format!("--raw-image {scope}=disk"), "MeasurementsMissing");
    }
    let entry = json!({"csp": "qemu", "attestationVariant": "qemu-tdx", "measurements": registers(IMAGE, "qemu-tdx")});
    build
        .files
        .write("tdx.json", document(IMAGE, [entry]).to_string());
    let published = build.publish("--raw-image qemu=disk --measurements tdx.json");
    assert!(published.succeeds().stderr.contains("nothing shows that"));
}

#[test]
fn a_second_run_changes_nothing_and_the_disk_is_enough_to_sign_again() {
    let mut build = Build::for_gcp();
    build.publish("--raw-image gcp=disk").ok();
    let before = build.files.snapshot("site");
    build.publish("--raw-image gcp=disk").ok();
    assert!(build.files.snapshot("site") == before);

    build.key = Key::default();
    build.publish("--raw-image gcp=disk --resign").ok();
    build.trusting("measure disk --against v2.25.0").ok();
}

#[test]
fn derived_measurements_can_be_signed_elsewhere() {
    let build = Build::for_gcp();
    let publish = "publish v2.25.0 --repository site --lookup-table table --raw-image gcp=disk";
    build.run(publish).words("--to-sign merged").ok();
    let signature = build.key.sign(&build.files.read("merged"));
    build.files.write("signature", signature);
    build
        .run(publish)
        .words("--measurements merged --signature signature")
        .args(["--key", &build.key.public()])
        .ok();
    build.trusting("measure disk --against v2.25.0").ok();
}

#[test]
fn a_disk_in_a_registry_is_held_against_its_attached_measurements() {
    let build = Build::for_gcp();
    build.add_disk("other", &format!("{FOR_GCP} quiet"));
    let registry = Registry::default();
    registry.files.write("os.raw", build.files.read("disk"));
    let place = format!("{}/os:latest", registry.host);
    registry.oras(&format!("push {place} os.raw")).ok();
    let run = |words: String| build.run(&words).words(&registry.flags());
    let key = build.key.public();

    run(format!(
        "publish v2.25.0 --attach oci://{place} --measurements disk.json"
    ))
    .args(["--signing-key", &build.key.private()])
    .ok();
    run(format!("measure disk --against oci://{place} --key {key}")).ok();
    run(format!("measure other --against oci://{place} --key {key}")).fails("MeasurementMismatch");
    run(format!(
        "pull oci://{place} --measure -o pulled --key {key}"
    ))
    .words(GCP)
    .ok();
}

#[test]
fn only_what_the_disk_and_the_phase_determine_is_signed() {
    let image = kernel_image(FOR_GCP).with(".initrd", Initrd::stock().bytes());
    for (flags, has_register_11) in [("", false), ("--phase enter-initrd", true)] {
        let build = Build::for_gcp();
        build.files.write("stock", disk_of(&image));
        let published = build
            .publish(&format!("--raw-image gcp=stock {flags}"))
            .succeeds();
        assert!(
            published.stderr.contains("stock: register 15 is left out"),
            "{published}"
        );
        let signed = build
            .files
            .json(&format!("site/{}", v2(IMAGE, "measurements.json")))["list"][0]["measurements"]
            .take();
        assert_eq!(
            [
                signed.get("4").is_some(),
                signed.get("11").is_some(),
                signed.get("15").is_some()
            ],
            [true, has_register_11, false]
        );

        // What measure prints can be published in the same way.
        let measured = build.run("measure stock -o json").words(flags).ok();
        build.files.write("stock.json", measured);
        build
            .publish_as(
                "v2.25.1",
                &format!("--measurements stock.json --raw-image gcp=stock {flags}"),
            )
            .succeeds();
    }
}

#[test]
fn each_architecture_is_signed_with_the_registers_of_its_own_disk() {
    let build = Build::for_gcp();
    let row = |architecture| json!({"csp": "metal", "attestationVariant": "tpm", "architecture": architecture, "reference": architecture});
    build.files.write(
        "table",
        json!({"list": [row("x86_64"), row("aarch64")]}).to_string(),
    );
    build.files.write("x86", disk_of(&kernel_image("quiet")));
    let files = vec![(
        "EFI/BOOT/BOOTAA64.EFI".into(),
        kernel_image("quiet").on_arm64(3).bytes(),
    )];
    build.files.write(
        "arm",
        disk::bytes(&[Partition {
            files,
            ..Partition::esp(&[])
        }]),
    );

    let refusal = build
        .publish("--raw-image metal/tpm/x86_64=arm --raw-image metal/tpm/aarch64=x86")
        .fails("TargetMismatch");
    assert!(refusal.contains("a disk for aarch64"), "{refusal}");
    build
        .publish("--raw-image metal/tpm/x86_64=x86 --raw-image metal/tpm/aarch64=arm --secure-boot")
        .succeeds();
    let against = |flags: &str| {
        build.run(&format!("measure {flags} --against {IMAGE} --repository site --csp metal --attestation-variant tpm")).args(["--key", &build.key.public()])
    };
    for disk in ["x86", "arm"] {
        against(&format!("{disk} --secure-boot")).succeeds();
        against(disk).fails("MeasurementMismatch");
    }
    for (disk, flags) in [("x86", "--architecture amd64"), ("arm", "")] {
        let measured = build
            .run(&format!(
                "measure {disk} -o json --csp metal --attestation-variant tpm"
            ))
            .words(flags)
            .ok();
        build.files.write(&format!("{disk}.json"), measured);
    }
    build
        .publish_as("v2.25.1", "--measurements x86.json --measurements arm.json")
        .succeeds();
    build
        .run("measure arm --csp aws --attestation-variant aws-nitro-tpm")
        .fails("TargetMismatch");
    against("arm --architecture x86_64").fails("TargetMismatch");
    assert_eq!(build.publish("--secure-boot").finish().code, Some(2));
}
