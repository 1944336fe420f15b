//! `measure`, alone and against a signed image, and `pull --measure`.

use std::io::Write;

use nodeimage_testkit::cluster::{object, repository_spec};
use nodeimage_testkit::disk::{self, Partition};
use nodeimage_testkit::initrd::Initrd;
use nodeimage_testkit::kernel_image::Program;
use nodeimage_testkit::repository::{AWS, GCP, QEMU, document, v2};
use nodeimage_testkit::{Repo, Run, Scratch, nodeimage, sha256};
use serde_json::{Value, json};

pub const IMAGE: &str = "v2.25.0";
pub const FOR_GCP: &str = "constel.csp=gcp constel.attestation-variant=gcp-sev-es";
const RAW_IMAGE: &str = "constellation/v1/ref/-/stream/stable/v2.25.0/image/csp/gcp/image.raw";

pub fn kernel_image(command_line: &str) -> Program {
    Program::kernel_image("257.7", command_line)
}

pub fn disk_of(image: &Program) -> Vec<u8> {
    let root = Partition::unformatted(1);
    disk::bytes(&[root.clone(), Partition::esp(&image.bytes()), root])
}

fn with_another_initrd() -> Vec<u8> {
    disk_of(&kernel_image(FOR_GCP).with(".initrd", "other"))
}

pub fn measure(bytes: &[u8]) -> Run {
    nodeimage(["measure", "-"]).input(bytes)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(bytes).unwrap();
    gzip.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

/// A repository whose image has these registers on each of some platforms.
fn signed(registers: &Value) -> Repo {
    let repo = Repo::with(&[IMAGE]);
    let entry = |(csp, variant)| json!({"csp": csp, "attestationVariant": variant, "measurements": registers});
    let platforms = [
        ("gcp", "gcp-sev-es"),
        ("aws", "aws-sev-snp"),
        ("qemu", "qemu-tdx"),
    ];
    let text = document(IMAGE, platforms.map(entry)).to_string();
    repo.write(
        &v2(IMAGE, "measurements.json.sig"),
        repo.key.sign(text.as_bytes()),
    );
    repo.write(&v2(IMAGE, "measurements.json"), text);
    repo
}

fn signed_for(disk: &[u8]) -> Repo {
    signed(&measure(disk).json()["measurements"])
}

fn trusting(repo: &Repo, run: Run) -> Run {
    run.args(["--repository", &repo.root(), "--key", &repo.key.public()])
}

fn against(repo: &Repo, disk: &[u8]) -> Run {
    trusting(repo, measure(disk).args(["--against", IMAGE]))
}

fn pull(repo: &Repo, out: &Scratch) -> Run {
    let pull = nodeimage(["pull", IMAGE, "--measure", "--output", &out.path("disk")]);
    trusting(repo, pull)
}

#[test]
fn a_disk_and_its_kernel_image_give_the_same_in_every_packing_as_a_file_or_a_pipe() {
    let image = kernel_image(FOR_GCP).with(".initrd", crate::pull::noise(700_000));
    let files = Scratch::default();
    let expected = measure(&image.bytes()).json();
    for plain in [image.bytes(), disk_of(&image)] {
        for bytes in [gzip(&plain), zstd(&plain), plain] {
            assert_eq!(measure(&bytes).json(), expected);
            let from_a_file = nodeimage(["measure", &files.write("disk", bytes)]);
            assert_eq!(from_a_file.json(), expected);
        }
    }
}

#[test]
fn the_json_has_seven_registers_and_the_target_that_the_disk_names() {
    let result = measure(&kernel_image(FOR_GCP).bytes()).json();
    assert_eq!(result["csp"], "gcp");
    assert_eq!(result["attestationVariant"], "gcp-sev-es");
    let registers = result["measurements"].as_object().unwrap();
    assert!(registers.keys().eq(["4", "8", "9", "11", "12", "13", "15"]));
    assert_eq!(registers["8"], json!({"expected": "0".repeat(64)}));
}

#[test]
fn flags_name_the_target_of_a_disk_that_does_not() {
    let image = kernel_image("quiet").bytes();
    let unnamed = measure(&image).json();
    assert!(unnamed.as_object().unwrap().keys().eq(["measurements"]));
    assert_eq!(measure(&image).words(GCP).json()["csp"], "gcp");
    measure(&image)
        .words("--csp aws --attestation-variant gcp-sev-es")
        .fails("InvalidSpec");
}

#[test]
fn a_flag_that_contradicts_the_disk_is_refused() {
    let refusal = measure(&kernel_image(FOR_GCP).bytes())
        .words("--csp aws")
        .fails("TargetMismatch");
    assert!(refusal.contains("\"constel.csp=gcp\", which is not for aws"));
}

#[test]
fn a_disk_for_qemu_tdx_is_refused() {
    let image = kernel_image("constel.csp=qemu constel.attestation-variant=qemu-tdx");
    let refusal = measure(&image.bytes()).fails("UnmeasurableDisk");
    assert!(refusal.contains("qemu-tdx"), "{refusal}");
}

#[test]
fn each_register_of_the_text_follows_from_the_events_listed_under_it() {
    let text = measure(&kernel_image(FOR_GCP).bytes()).ok();
    assert!(text.starts_with("Boot stub     systemd-stub 257.7\n"));
    assert!(text.contains(&format!("{}  the content of .initrd", sha256("initrd"))));

    let paragraphs: Vec<_> = text.split("\n\n").skip(1).collect();
    assert_eq!(paragraphs.len(), 7);
    for paragraph in paragraphs {
        let (heading, events) = paragraph.split_once('\n').unwrap();
        let mut value = "0".repeat(64);
        for event in events.lines().filter(|line| !line.contains("nothing")) {
            value = sha256(hex::decode(value + &event.trim()[..64]).unwrap());
        }
        assert!(heading.ends_with(&value), "{paragraph}");
    }
}

#[test]
fn text_from_the_disk_cannot_steer_the_terminal() {
    let image = Program::kernel_image("255.1\x1b[2J", "a\u{9b}2J\u{202e}");
    let text = measure(&image.bytes()).ok();
    assert!(!text.contains(['\x1b', '\u{9b}', '\u{202e}']), "{text:?}");
}

#[test]
fn a_refusal_names_the_file_the_place_in_it_and_the_cause() {
    let files = Scratch::default();
    let path = files.write("os.raw", disk_of(&Program::kernel_image("263.1", "quiet")));
    let refusal = nodeimage(["measure", &path]).fails("UnmeasurableDisk");
    assert!(
        refusal
            .contains("os.raw: partition 2: EFI/BOOT/BOOTX64.EFI: it has systemd-stub \"263.1\""),
        "{refusal}"
    );
    nodeimage(["measure", &files.path("missing")]).fails("FileError");
    nodeimage(["measure", &files.path("")]).fails("FileError");
}

#[test]
fn a_packed_disk_that_is_damaged_after_the_esp_is_refused() {
    let disk = disk_of(&kernel_image(FOR_GCP));
    let mut wrong_checksum = gzip(&disk);
    let checksum_at = wrong_checksum.len() - 8;
    wrong_checksum[checksum_at] ^= 1;
    let mut cut_after_packing = zstd(&disk);
    cut_after_packing.pop();
    for (bytes, cause) in [
        (wrong_checksum, "cannot be unpacked"),
        (cut_after_packing, "cannot be unpacked"),
        (zstd(&disk[..disk.len() - 512]), "cut short"),
    ] {
        let refusal = measure(&bytes).fails("UnmeasurableDisk");
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn only_a_stream_needs_a_temporary_folder() {
    let files = Scratch::default();
    let disk = disk_of(&kernel_image(FOR_GCP));
    let run = |bytes| {
        nodeimage(["measure", &files.write("disk", bytes)]).env("TMPDIR", files.path("missing"))
    };
    assert!(run(zstd(&disk)).fails("FileError").contains("TMPDIR"));
    run(disk).ok();
}

#[test]
fn a_disk_matches_the_image_that_was_signed_for_it() {
    let disk = disk_of(&kernel_image(FOR_GCP));
    let repo = signed_for(&disk);
    let text = against(&repo, &disk).ok();
    assert!(text.contains("Registers 4, 8, 9, 11, 12, 13, 15 match v2.25.0, signed by"));
    assert_eq!(against(&repo, &disk).json()["against"]["image"], IMAGE);
}

#[test]
fn no_disk_matches_a_revoked_image_and_a_mirror_of_it_warns() {
    let disk = disk_of(&kernel_image(FOR_GCP));
    let repo = signed_for(&disk);
    let files = Scratch::default();
    let mut spec = repository_spec("https://images.invalid", &repo.key);
    spec["revokedImages"] = json!([{"image": IMAGE}]);
    let manifest = files.write(
        "repository.json",
        object("NodeImageRepository", "default", spec).to_string(),
    );
    against(&repo, &disk)
        .args(["-f", &manifest])
        .fails("ImageRevoked");

    let mirror = nodeimage([
        "mirror",
        IMAGE,
        "--to",
        &files.path("copy"),
        "-f",
        &manifest,
    ]);
    let mirrored = trusting(&repo, mirror).succeeds();
    assert!(mirrored.stderr.contains("v2.25.0 is revoked"), "{mirrored}");
}

#[test]
fn a_mismatch_names_each_register_that_differs_and_prints_no_result() {
    let repo = signed_for(&disk_of(&kernel_image(FOR_GCP)));
    let other = disk_of(&kernel_image(FOR_GCP).with(".uname", "6.1"));
    let refusal = against(&repo, &other).fails("MeasurementMismatch");
    for (register, differs) in [(4, true), (9, false), (11, true), (12, false)] {
        assert_eq!(refusal.contains(&format!("register {register} ")), differs);
    }
    assert_eq!(against(&repo, &other).finish().stdout, "");
}

#[test]
fn measurements_that_were_edited_to_fit_a_disk_do_not_count() {
    let repo = signed_for(&disk_of(&kernel_image(FOR_GCP)));
    let other = with_another_initrd();
    let path = v2(IMAGE, "measurements.json");
    repo.write(&path, signed_for(&other).read(&path));
    against(&repo, &other).fails("SignatureInvalid");
    let unsigned = against(&repo, &other).words("--signing-intent unsigned");
    assert!(unsigned.succeeds().stderr.contains("no signature covers"));
}

#[test]
fn a_match_needs_a_target_but_no_region() {
    let disk = disk_of(&kernel_image("quiet"));
    let repo = signed_for(&disk);
    against(&repo, &disk).fails("TargetUnknown");
    against(&repo, &disk)
        .words("--csp aws --attestation-variant aws-sev-snp")
        .ok();
    against(&repo, &disk).words(QEMU).fails("TargetNotListed");
}

#[test]
fn registers_that_every_disk_has_are_no_match() {
    let disk = disk_of(&kernel_image(FOR_GCP));
    let repo = signed(&json!({"8": "0".repeat(64), "15": "0".repeat(64)}));
    against(&repo, &disk).fails("MeasurementsMissing");
}

#[test]
fn a_match_without_register_4_has_a_warning() {
    let disk = disk_of(&kernel_image(FOR_GCP));
    let repo = signed(&json!({"11": measure(&disk).json()["measurements"]["11"]}));
    let warning = against(&repo, &disk).succeeds().stderr;
    assert!(warning.contains("has no register 4"), "{warning}");
}

#[test]
fn a_flag_of_trust_without_an_image_to_check_is_wrong_usage() {
    for flags in [
        "--repository site",
        "--key release.pub",
        "--require-log",
        "--certificate-identity a --certificate-oidc-issuer b",
    ] {
        let finished = nodeimage(["measure", "disk"]).words(flags).finish();
        assert_eq!(finished.code, Some(2), "{finished}");
        assert!(finished.stderr.contains("--against"), "{finished}");
    }
}

#[test]
fn pull_keeps_a_disk_that_would_boot_to_the_signed_registers() {
    let disk = disk_of(&kernel_image(FOR_GCP));
    let repo = signed_for(&disk);
    repo.write(RAW_IMAGE, zstd(&disk));
    let out = Scratch::default();
    let said = pull(&repo, &out).words(GCP).succeeds().stderr;
    assert!(said.contains("would boot to the registers of v2.25.0"));
    assert!(out.snapshot("") == [("disk".into(), disk)].into());
}

#[test]
fn pull_leaves_no_disk_that_differs_or_cannot_be_measured() {
    let image = kernel_image(FOR_GCP);
    let repo = signed_for(&disk_of(&image));
    for (served, reason) in [
        (with_another_initrd(), "MeasurementMismatch"),
        (vec![1; 4096], "UnmeasurableDisk"),
        (image.bytes(), "UnmeasurableDisk"),
    ] {
        repo.write(RAW_IMAGE, served);
        let out = Scratch::default();
        pull(&repo, &out).words(GCP).fails(reason);
        assert!(out.snapshot("").is_empty());
        out.write("disk", "earlier");
        pull(&repo, &out).words(GCP).fails(reason);
        assert!(out.snapshot("") == [("disk".into(), "earlier".into())].into());
    }
}

/// The repository has no disk for these, so a download would end in `ImageNotFound`.
#[test]
fn pull_refuses_before_the_download_what_it_could_not_check() {
    let repo = signed_for(&disk_of(&kernel_image(FOR_GCP)));
    let out = Scratch::default();
    pull(&repo, &out).words(AWS).fails("ImageNotFound");
    for target in [
        "--csp qemu --attestation-variant qemu-tdx",
        &format!("{AWS} --disk-format qcow2"),
    ] {
        pull(&repo, &out).words(target).fails("UnmeasurableDisk");
    }
}

fn stock_disk() -> Vec<u8> {
    disk_of(&kernel_image(FOR_GCP).with(".initrd", zstd(&Initrd::stock().bytes())))
}

#[test]
fn a_register_that_the_system_extends_is_left_out_with_the_reason_unless_the_phase_is_named() {
    let disk = stock_disk();
    let without = measure(&disk).words("-o json").succeeds();
    assert!(
        without.stderr.contains("register 11 is left out") && without.stderr.contains("--phase"),
        "{without}"
    );
    let document: Value = serde_json::from_str(&without.stdout).unwrap();
    assert!(
        document["measurements"]
            .as_object()
            .unwrap()
            .keys()
            .eq(["4", "8", "9", "12", "13"])
    );
    assert!(
        document["leftOut"]
            .as_object()
            .unwrap()
            .keys()
            .eq(["11", "15"])
    );

    let register_11 = |phases| {
        measure(&disk).words("--phase").args([phases]).json()["measurements"]["11"]["expected"]
            .take()
    };
    let before = hex::decode(register_11(":").as_str().unwrap()).unwrap();
    let word = hex::decode(sha256("enter-initrd")).unwrap();
    assert_eq!(register_11("enter-initrd"), sha256([before, word].concat()));
    assert_eq!(
        measure(&disk).words("--phase booted").finish().code,
        Some(2)
    );
}

#[test]
fn against_and_pull_make_the_same_checks() {
    let disk = stock_disk();
    let in_the_initrd = measure(&disk).words("--phase enter-initrd").json()["measurements"].take();
    let both = |registers: &Value, disk: &[u8], flags: &str| {
        let repo = signed(registers);
        repo.write(RAW_IMAGE, disk);
        let output = Scratch::default();
        let against = repo
            .run(&format!("measure - --against {IMAGE} {GCP} {flags}"))
            .input(disk)
            .finish();
        let pull = repo
            .run(&format!("pull {IMAGE} --measure {GCP} {flags}"))
            .args(["-o", &output.path("disk")])
            .finish();
        assert_eq!(pull.code, against.code, "{pull}");
        assert_eq!(output.has("disk"), pull.code == Some(0));
        [against.stderr, pull.stderr]
    };
    let all_say = |messages: [String; 2], words: &str| {
        assert!(
            messages.iter().all(|message| message.contains(words)),
            "{messages:#?}"
        );
    };

    all_say(
        both(&in_the_initrd, &disk, ""),
        "the registers 11, which are not compared",
    );
    all_say(
        both(&in_the_initrd, &disk, "--phase enter-initrd"),
        "register 15 is left out",
    );
    all_say(
        both(&in_the_initrd, &disk, "--phase enter-initrd:leave-initrd"),
        "MeasurementMismatch",
    );
    all_say(
        both(
            &json!({"11": in_the_initrd["11"], "12": in_the_initrd["12"]}),
            &disk,
            "",
        ),
        "UnmeasurableDisk",
    );

    let for_aws = disk_of(&kernel_image("constel.csp=aws"));
    all_say(
        both(&measure(&for_aws).json()["measurements"], &for_aws, ""),
        "TargetMismatch",
    );
}
