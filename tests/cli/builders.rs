//! `publish` with what Packer and `tpm2_pcrread` write.

use nodeimage_testkit::booting::registers_in;
use nodeimage_testkit::repository::registers;
use nodeimage_testkit::{Scratch, package, saved_forms, sha256, until};
use serde_json::{Value, json};

use crate::any_image::{IMAGE, Team};

const FROM_PACKER: &str = "--packer-manifest manifest --attestation-variant none";
const METAL: &str = "--csp metal --attestation-variant tpm";

fn build(name: &str, run: &str, artifact: &str) -> Value {
    json!({
        "name": name, "builder_type": "amazon-ebs", "build_time": 1_798_882_426, "files": null,
        "artifact_id": artifact, "packer_run_uuid": run, "custom_data": null,
    })
}

fn for_architecture(word: &str, mut build: Value) -> Value {
    build["custom_data"] = json!({"architecture": word});
    build
}

fn manifest(builds: &[Value]) -> String {
    format!("{:#}", json!({"builds": builds, "last_run_uuid": "last"}))
}

fn ami(team: &Team, flags: &str) -> Value {
    team.resolve("--csp aws --attestation-variant none")
        .words(flags)
        .json()["reference"]
        .take()
}

#[test]
fn the_amis_of_packers_last_run_are_published_in_all_their_regions() {
    let mut docker = build("tools", "earlier", "sha256:1");
    docker["builder_type"] = json!("docker");
    let builds = [
        docker,
        build("workers", "earlier", "eu-west-1:ami-01,ap-south-1:ami-02"),
        build("workers", "last", "eu-west-1:ami-0a,us-east-1:ami-0b"),
    ];
    for (form, bytes) in saved_forms(&manifest(&builds)) {
        let team = Team::default();
        team.files.write("manifest", bytes);
        team.publish(FROM_PACKER).ok();
        assert_eq!(ami(&team, "--region eu-west-1"), "ami-0a", "{form}");
        assert_eq!(ami(&team, "--region us-east-1"), "ami-0b", "{form}");
        team.resolve("--csp aws --attestation-variant none --region ap-south-1")
            .fails("TargetNotListed");
    }
}

#[test]
fn builds_name_their_architectures_in_custom_data() {
    let team = Team::default();
    let builds = [
        for_architecture("arm64", build("arm", "last", "eu-west-1:ami-0a")),
        for_architecture("x86_64", build("intel", "last", "eu-west-1:ami-0b")),
    ];
    team.files.write("manifest", manifest(&builds));
    let contradicted = team
        .publish(FROM_PACKER)
        .words("--architecture arm64")
        .fails("MalformedDocument");
    assert!(contradicted.contains("intel"), "{contradicted}");
    team.publish(FROM_PACKER).ok();
    assert_eq!(
        ami(&team, "--region eu-west-1 --architecture aarch64"),
        "ami-0a"
    );
    assert_eq!(
        ami(&team, "--region eu-west-1 --architecture amd64"),
        "ami-0b"
    );
}

#[test]
fn a_manifest_that_leaves_a_doubt_is_refused_with_the_cause() {
    let team = Team::default();
    let good = build("workers", "last", "eu-west-1:ami-0a");
    let mut on_google = build("more", "last", "os-1");
    on_google["builder_type"] = json!("googlecompute");
    for (content, cause) in [
        (manifest(&[good.clone(), on_google]), "googlecompute"),
        (
            manifest(&[good.clone(), build("arm", "last", "eu-west-1:ami-0b")]),
            "custom_data",
        ),
        (
            manifest(&[build("workers", "earlier", "eu-west-1:ami-0a")]),
            "no builds",
        ),
        (
            manifest(&[
                good.clone(),
                for_architecture("arm64", build("arm", "last", "eu-west-1:ami-0b")),
            ]),
            "names no architecture",
        ),
        (manifest(&[build("workers", "last", "")]), "no AMI"),
        (
            manifest(&[build("workers", "last", "ami-0a")]),
            "REGION:AMI",
        ),
        (manifest(&[for_architecture("arm46", good)]), "arm46"),
        (json!({"list": []}).to_string(), "no manifest of Packer's"),
    ] {
        team.files.write("manifest", content);
        let refusal = team.publish(FROM_PACKER).fails("MalformedDocument");
        assert!(refusal.contains(cause), "{refusal}");
    }
    team.publish(FROM_PACKER)
        .words("--csp gcp")
        .fails("InvalidSpec");
}

#[test]
fn the_flags_name_the_target_of_a_file_that_has_only_measurements() {
    let team = Team::default();
    team.files.write(
        "manifest",
        manifest(&[build("workers", "last", "eu-west-1:ami-0a")]),
    );
    let expected = registers(IMAGE, "any");
    for file in [
        json!({"measurements": expected}),
        json!({"csp": "aws", "measurements": expected}),
    ] {
        team.files.write("measured", file.to_string());
        team.publish(
            "--packer-manifest manifest --measurements measured --attestation-variant aws-sev-snp",
        )
        .ok();
        let resolved = team
            .resolve("--csp aws --region eu-west-1 --attestation-variant aws-sev-snp")
            .json();
        assert_eq!(resolved["measurements"], expected);
    }
    team.files
        .write("measured", json!({"measurements": expected}).to_string());
    assert!(
        team.publish("--measurements measured")
            .fails("MalformedDocument")
            .contains("--csp")
    );
}

/// What the real tool prints of a TPM in which these registers were extended once.
fn readout(extended: &[u32], selection: &str) -> String {
    let state = Scratch::default();
    let socket = state.path("tpm");
    let _tpm = package("swtpm", "swtpm")
        .words("socket --tpm2 --flags not-need-init,startup-clear")
        .args(["--tpmstate", &format!("dir={}", state.path(""))])
        .args(["--server", &format!("type=unixio,path={socket}")])
        .args(["--ctrl", &format!("type=unixio,path={socket}.ctrl")])
        .spawn(&state.path("log"));
    until("the TPM's sockets", || {
        state.has("tpm") && state.has("tpm.ctrl")
    });
    let tool =
        |name| package(name, "tpm2-tools").env("TPM2TOOLS_TCTI", format!("swtpm:path={socket}"));
    for index in extended {
        tool("tpm2_pcrextend")
            .args([format!("{index}:sha256={}", sha256(index.to_string()))])
            .ok();
    }
    tool("tpm2_pcrread").words(selection).ok()
}

fn after_one_event(index: u32) -> String {
    sha256([vec![0; 32], hex::decode(sha256(index.to_string())).unwrap()].concat())
}

fn published_values(team: &Team) -> Vec<(u32, String)> {
    let resolved = team.resolve(METAL).json();
    registers_in(&resolved).into_iter().collect()
}

#[test]
fn the_registers_that_measure_predicts_are_taken_from_all_banks_of_a_real_tpm() {
    let extended = [0, 1, 4, 7, 9, 10, 11];
    let expected = [4, 8, 9, 11, 12, 13, 15].map(|index| {
        let value = if extended.contains(&index) {
            after_one_event(index)
        } else {
            "0".repeat(64)
        };
        (index, value)
    });
    let all_banks = readout(&extended, "");
    assert!(all_banks.contains("sha384"), "{all_banks}");
    let commented = all_banks.replace('\n', " # a note\n");
    for (form, bytes) in saved_forms(&commented) {
        let team = Team::default();
        let published = team
            .publish("--reference os --measurements -")
            .words(METAL)
            .input(bytes)
            .succeeds();
        assert!(
            published.stderr.contains("4, 8, 9, 11, 12, 13, 15"),
            "{form}: {published}"
        );
        assert_eq!(published_values(&team), expected, "{form}");
    }
}

#[test]
fn other_registers_can_be_chosen_and_one_that_names_the_machine_is_warned_of() {
    let team = Team::default();
    team.files
        .write("pcrs", readout(&[4, 7, 15], "sha256:4,7,15"));
    let publish = || {
        team.publish("--reference os --measurements pcrs")
            .words(METAL)
    };
    assert!(
        publish()
            .fails("MalformedDocument")
            .contains("lacks the registers 8, 9")
    );
    let with_the_machine = publish().words("--registers 4,15 --dry-run").succeeds();
    assert!(
        with_the_machine.stderr.contains("differs on every machine"),
        "{with_the_machine}"
    );
    publish().words("--registers 7,4").ok();
    assert_eq!(
        published_values(&team),
        [4, 7].map(|index| (index, after_one_event(index)))
    );
}

#[test]
fn a_readout_that_says_nothing_of_the_image_is_refused() {
    let team = Team::default();
    let booted = readout(&[4], "sha256");
    for (content, cause) in [
        (readout(&[0], "sha256"), "any image would match"),
        (readout(&[7, 15], "sha256"), "any image would match"),
        (readout(&[4], "sha384"), "no register of the bank sha256"),
        (booted[..booted.len() - 9].into(), "32 bytes"),
        (booted.clone() + &readout(&[9], "sha256"), "two values"),
    ] {
        let refusal = team
            .publish("--reference os --measurements -")
            .words(METAL)
            .input(content)
            .fails("MalformedDocument");
        assert!(refusal.contains(cause), "{refusal}");
    }
    team.files.write(
        "measured",
        json!({"measurements": registers(IMAGE, "any")}).to_string(),
    );
    team.publish("--reference os --measurements measured --registers 4")
        .words(METAL)
        .fails("InvalidSpec");
}
