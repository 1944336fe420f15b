//! `export --terraform`: from a status, through HCL and the example module, into the cluster.

use nodeimage_testkit::constellation::Applied;
use nodeimage_testkit::repository::{marketplace_reference, reference, registers};
use nodeimage_testkit::{project, saved_forms, tool};
use serde_json::{Value, json};

use crate::constellation::{Constellation, NODE_VERSION, WORKERS};
use crate::export::{Workspace, add_resolved};
use crate::firmware::{recreate_with, sev_snp_versions, tdx_versions};

const FILE: &str = "image.auto.tfvars.json";
const TO_FILE: &str = "--terraform image.auto.tfvars.json";
const PEM: &str = "-----BEGIN CERTIFICATE-----\nMIIB+/==\n-----END CERTIFICATE-----\n";

/// The resource's arguments, as HCL evaluates the example module with the exported file.
fn arguments(workspace: &Workspace) -> Value {
    let evaluate = tool("tfvars")
        .args([project("examples/terraform/cluster.tf")])
        .args([workspace.files.path(FILE)]);
    serde_json::from_str(&evaluate.ok()).unwrap()
}

#[track_caller]
fn export_and_update(workspace: &Workspace, words: &str) -> Applied {
    workspace.export(words).words(TO_FILE).ok();
    let applied = workspace
        .cluster
        .stand_in
        .update_with_terraform(&arguments(workspace));
    workspace.cluster.stand_in.admit_new_node().unwrap();
    applied
}

fn sev_snp_keys() -> Value {
    let mut keys = sev_snp_versions();
    keys["amdRootKey"] = json!(PEM);
    keys
}

#[test]
fn an_update_from_the_file_changes_the_image_and_the_measurements_and_nothing_else() {
    let cluster = Constellation::new("", &["v2.24.1"]);
    let _operator = cluster.operator("");
    let mut azure = sev_snp_keys();
    azure["firmwareSignerConfig"] = json!({"acceptedKeyDigests": ["57486a"], "enforcementPolicy": "MAAFallback", "maaURL": "https://maa.example/${x}"});
    let mut tdx = tdx_versions();
    tdx["mrSeam"] = json!("9790d8");
    tdx["intelRootKey"] = json!(PEM);

    for (csp, variant, mut keys) in [
        ("aws", "aws-sev-snp", sev_snp_keys()),
        ("azure", "azure-sev-snp", azure),
        ("azure", "azure-tdx", tdx),
        ("gcp", "gcp-sev-snp", sev_snp_keys()),
        ("gcp", "gcp-sev-es", json!({})),
    ] {
        recreate_with(&cluster, variant, keys.clone());
        add_resolved(&cluster, variant, "v2.24.1", csp, variant);
        let workspace = Workspace::empty(&cluster);
        assert_eq!(export_and_update(&workspace, variant), Applied::Upgraded);
        keys["measurements"] = registers("v2.24.1", variant);
        assert_eq!(cluster.expected(), keys);
        cluster.replace_all_nodes();

        let written = workspace.files.json(FILE);
        let image = json!({"reference": reference("v2.24.1", csp), "short_path": "v2.24.1", "version": "v2.24.1"});
        assert_eq!(written["constellation_image"], image);
        assert_eq!(
            written["constellation_attestation"],
            arguments(&workspace)["attestation"]
        );
        assert_eq!(workspace.files.snapshot("").len(), 1);
    }
}

#[test]
fn members_that_do_not_apply_are_empty_and_other_variables_stay() {
    let cluster = Constellation::new("", &[]);
    cluster.recreate_on("openstack", "qemu-vtpm");
    cluster.expect(&json!({"measurements": registers("v2.24.0", "qemu-vtpm")}));
    cluster.edit(WORKERS, json!({"target": {"marketplace": true}}));
    let _operator = cluster.operator("");
    let workspace = Workspace::empty(&cluster);
    for (form, saved) in saved_forms(
        "{\"secret\": \"hunter2\", \"count\": 12345678901234567890123,\n\"constellation_image\": null}\n",
    ) {
        workspace.files.write(FILE, &saved);
        let diff = workspace
            .export("workers --wait --dry-run")
            .words(TO_FILE)
            .ok();
        assert!(
            diff.contains("+    \"version\": \"v2.24.0\"") && !diff.contains("hunter2"),
            "{diff}"
        );
        assert!(workspace.files.read(FILE) == saved);
        assert_eq!(
            export_and_update(&workspace, "workers"),
            Applied::ImageSkipped
        );
        assert_eq!(workspace.files.json(FILE)["secret"], "hunter2", "{form}");
        assert!(
            String::from_utf8(workspace.files.read(FILE))
                .unwrap()
                .contains(": 12345678901234567890123,")
        );
    }

    let mut arguments = arguments(&workspace);
    assert_eq!(arguments["image"]["marketplace_image"], true);
    arguments["attestation"]["measurements"].take();
    let empty = json!({
        "variant": "qemu-vtpm", "measurements": null, "amd_root_key": "",
        "bootloader_version": 0, "tee_version": 0, "snp_version": 0, "microcode_version": 0,
        "azure_firmware_signer_config": {"accepted_key_digests": [], "enforcement_policy": "", "maa_url": ""},
        "tdx": {"qe_svn": 0, "pce_svn": 0, "tee_tcb_svn": "", "qe_vendor_id": "", "mr_seam": "", "xfam": "",
            "intel_root_key": ""},
    });
    assert_eq!(arguments["attestation"], empty);

    workspace.files.write(FILE, "region = \"eu01\"\n");
    workspace.refused(&format!("workers {TO_FILE}"), "MalformedDocument");
}

#[test]
fn it_makes_the_usual_checks_and_refuses_what_the_resource_cannot_take() {
    let cluster = Constellation::new("", &["v2.23.0", "stream/debug/v2.24.0"]);
    let _operator = cluster.operator("");
    let workspace = Workspace::empty(&cluster);
    for (name, image, csp, variant, reason) in [
        ("older", "v2.23.0", "aws", "aws-sev-snp", "InvalidUpgrade"),
        (
            "debug",
            "stream/debug/v2.24.0",
            "aws",
            "aws-sev-snp",
            "InvalidUpgrade",
        ),
        ("foreign", "v2.24.0", "gcp", "gcp-sev-snp", "TargetMismatch"),
    ] {
        add_resolved(&cluster, name, image, csp, variant);
        workspace.refused(&format!("{name} {TO_FILE}"), reason);
    }
    assert_eq!(
        workspace
            .export("workers --pin-versions")
            .words(TO_FILE)
            .finish()
            .code,
        Some(2)
    );

    // Written as 0, "latest" would admit every firmware.
    let mut latest = sev_snp_keys();
    latest["snpVersion"] = json!("latest");
    for (keys, cause) in [
        (latest, "snpVersion is \"latest\""),
        (sev_snp_versions(), "no amdRootKey"),
    ] {
        recreate_with(&cluster, "gcp-sev-snp", keys);
        assert!(
            workspace
                .refused(&format!("foreign --force {TO_FILE}"), "InvalidCluster")
                .contains(cause)
        );
    }
    for (csp, variant) in [
        ("aws", "aws-nitro-tpm"),
        ("azure", "azure-trustedlaunch"),
        ("qemu", "qemu-tdx"),
    ] {
        cluster.recreate_on(csp, variant);
        add_resolved(&cluster, variant, "v2.24.0", csp, variant);
        assert!(
            workspace
                .refused(&format!("{variant} {TO_FILE}"), "TargetMismatch")
                .contains("cannot apply")
        );
    }
}

#[test]
fn after_a_rollout_an_update_locks_the_nodes_out_unless_the_file_is_exported_again() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    let workspace = Workspace::empty(&cluster);
    let source = format!(
        "--repository {} --key {}",
        cluster.repo.root(),
        cluster.repo.key.public()
    );
    export_and_update(&workspace, &format!("--image v2.24.0 {source}"));

    let _operator = cluster.operator("--rollout");
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    cluster.arrives_at("v2.24.1");
    cluster.replace_all_nodes();
    assert_eq!(
        cluster
            .stand_in
            .update_with_terraform(&arguments(&workspace)),
        Applied::ImageSkipped
    );
    assert!(cluster.stand_in.admit_new_node().is_err());
    cluster.shows(WORKERS, "Deployed", "MeasurementDrift");
    export_and_update(&workspace, "workers");
    cluster.shows(WORKERS, "Deployed", "Deployed");
}

#[test]
fn a_marketplace_cluster_stays_in_the_marketplace() {
    let cluster = Constellation::new("", &["v2.24.1"]);
    recreate_with(&cluster, "gcp-sev-es", json!({}));
    let marketplace = |image| marketplace_reference(image, "gcp", &reference(image, "gcp"));
    cluster.edit(NODE_VERSION, json!({"image": marketplace("v2.24.0")}));
    cluster.replace_all_nodes();
    let _operator = cluster.operator("");
    add_resolved(&cluster, "ordinary", "v2.24.1", "gcp", "gcp-sev-es");
    let workspace = Workspace::empty(&cluster);
    workspace.refused(&format!("ordinary {TO_FILE}"), "ReferenceMismatch");

    let source = format!(
        "--repository {} --key {}",
        cluster.repo.root(),
        cluster.repo.key.public()
    );
    assert_eq!(
        export_and_update(&workspace, &format!("--image v2.24.1 {source}")),
        Applied::Upgraded
    );
    assert_eq!(
        arguments(&workspace)["image"]["reference"],
        marketplace("v2.24.1")
    );
}
