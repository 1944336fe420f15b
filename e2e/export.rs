//! `export NAME`: from a status to `constellation-conf.yaml`, and through `constellation apply`
//! into the cluster.

use std::fmt::Write;

use nodeimage_testkit::constellation::{Applied, Turn};
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::repository::{PLATFORMS, reference, registers, v2};
use nodeimage_testkit::{Run, Scratch, nodeimage, saved_forms};
use serde_json::json;

use crate::constellation::{
    Constellation, NODE_VERSION, WORKERS, alias, config_for, running, upload,
};
use crate::references::{SELF_LINK, publish_reference};
use crate::rollout::refuses;
use crate::stage::{REPOSITORY, ROLLOUT, Stage, message};

pub const FILE: &str = "constellation-conf.yaml";

/// The config that a cluster of this image and variant was created from.
pub fn config_file(image: &str, csp: &str, variant: &str) -> String {
    let (_, _, key) = PLATFORMS
        .into_iter()
        .find(|platform| platform.1 == variant)
        .unwrap();
    let mut text = format!(
        "image: {image} # old\nprovider:\n  {csp}:\n    region: eu-west-1\nattestation:\n  {key}:\n    measurements:\n"
    );
    for (index, register) in registers(image, variant).as_object().unwrap() {
        writeln!(
            text,
            "      {index}:\n        expected: {}\n        warnOnly: {}",
            register["expected"], register["warnOnly"]
        )
        .unwrap();
    }
    text
}

/// The folder from which a person runs `export` and `constellation apply`.
pub struct Workspace<'a> {
    pub cluster: &'a Constellation,
    pub files: Scratch,
}

impl<'a> Workspace<'a> {
    pub fn empty(cluster: &'a Constellation) -> Self {
        Self {
            cluster,
            files: Scratch::default(),
        }
    }

    pub fn with(cluster: &'a Constellation, config: &str) -> Self {
        let workspace = Self::empty(cluster);
        workspace.files.write(FILE, config);
        workspace
    }

    pub fn export(&self, words: &str) -> Run {
        self.cluster
            .plane
            .admin(nodeimage(["export"]))
            .words(words)
            .within(self.files.path(""))
    }

    pub fn config(&self) -> String {
        String::from_utf8(self.files.read(FILE)).unwrap()
    }

    /// Applies the config, and holds that a new node could then join.
    #[track_caller]
    pub fn apply(&self) -> Applied {
        let applied = self.cluster.stand_in.apply(&self.files).unwrap();
        self.cluster.stand_in.admit_new_node().unwrap();
        applied
    }

    #[track_caller]
    pub fn export_and_apply(&self, words: &str) -> Applied {
        self.export(words).ok();
        self.apply()
    }

    /// Expects a refusal that writes nothing, and returns its message.
    #[track_caller]
    pub fn refused(&self, words: &str, reason: &str) -> String {
        let before = self.files.snapshot("");
        let message = self.export(words).fails(reason);
        assert_eq!(self.files.snapshot(""), before);
        message
    }

    /// Holds that a refusal had its reason: forced, the export does lock the nodes out.
    #[track_caller]
    fn locks_out_if_forced(&self, words: &str) {
        let (config, expected) = (self.config(), self.cluster.expected());
        self.export(words).words("--force").ok();
        assert_eq!(
            self.cluster.stand_in.apply(&self.files),
            Ok(Applied::ImageSkipped)
        );
        assert!(
            self.cluster
                .stand_in
                .admit_new_node()
                .unwrap_err()
                .contains("locked out")
        );
        self.files.write(FILE, config);
        self.cluster.expect(&expected);
    }
}

/// Adds a NodeImage for a target, and waits for its result.
pub fn add_resolved(stage: &Stage, name: &str, image: &str, csp: &str, variant: &str) {
    stage.resolved(&stage.add_image(
        name,
        json!({"image": image, "target": {"csp": csp, "attestationVariant": variant}}),
    ));
}

fn old_config() -> String {
    config_file("v2.20.0", "aws", "aws-sev-snp")
}

/// The cluster runs v2.24.0, and its NodeImage is Ready as v2.24.1.
fn with_a_newer_result() -> (Constellation, Operator) {
    let cluster = Constellation::new("", &["v2.24.1"]);
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    let operator = cluster.operator("");
    cluster.resolved(WORKERS);
    (cluster, operator)
}

#[test]
fn export_waits_for_the_result_of_the_present_spec_if_it_is_told_to() {
    let cluster = Constellation::new("", &["v2.24.1"]);
    let workspace = Workspace::with(&cluster, &old_config());
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    workspace.refused("workers --force", "ImageNotReady");

    // The step is judged from the cluster's v2.24.0, not from the config's older version.
    let mut waiting = workspace
        .export("workers --wait")
        .spawn(&cluster.plane.files.path("export.log"));
    let _operator = cluster.operator("");
    assert!(waiting.wait().success(), "{}", waiting.log());
    assert_eq!(
        workspace.config(),
        config_file("v2.24.1", "aws", "aws-sev-snp")
    );
    let table = workspace
        .files
        .json("constellation_v2_ref_-_stream_stable_v2.24.1_image_info.json");
    assert_eq!(table["list"][0]["reference"], reference("v2.24.1", "aws"));
    assert_eq!(workspace.apply(), Applied::Upgraded);
}

#[test]
fn a_result_for_another_intent_or_target_is_not_exported() {
    let (cluster, _operator) = with_a_newer_result();
    let workspace = Workspace::with(&cluster, &old_config());
    workspace.refused("workers --signing-intent beta", "IntentNotMet");
    assert_eq!(
        workspace.export("workers --region us-east-2").finish().code,
        Some(2)
    );
    workspace
        .files
        .write(FILE, old_config().replace("eu-west-1", "us-east-2"));
    workspace.refused("workers --force", "TargetMismatch");
}

#[test]
fn nothing_is_exported_while_kubernetes_is_upgraded() {
    let (cluster, _operator) = with_a_newer_result();
    let workspace = Workspace::with(&cluster, &old_config());
    cluster.set_upgrading_kubernetes(true);
    workspace.refused("workers", "UpgradeInProgress");
    workspace.locks_out_if_forced("workers");
}

#[test]
fn a_downgrade_is_exported_only_by_force() {
    let (cluster, _operator) = with_a_newer_result();
    let workspace = Workspace::with(&cluster, &old_config());
    cluster.move_by_hand("v2.25.0");
    assert!(
        workspace
            .refused("workers", "InvalidUpgrade")
            .contains("constellation apply --force")
    );
    workspace.export("workers --force").ok();
    assert_eq!(
        cluster.stand_in.apply_with_force(&workspace.files),
        Ok(Applied::Upgraded)
    );
}

#[test]
fn an_unsigned_result_is_exported_only_if_its_intent_is_named() {
    let (cluster, _operator) = with_a_newer_result();
    let workspace = Workspace::with(&cluster, &old_config());
    cluster.repo.add("v2.24.2");
    upload(&cluster.stand_in.cloud, "v2.24.2");
    cluster.repo.remove(&v2("v2.24.2", "measurements.json.sig"));
    cluster.edit(WORKERS, json!({"image": "v2.24.2"}));
    cluster.says(WORKERS, "SignatureMissing");
    workspace.refused("workers", "ImageNotReady");
    cluster.edit(
        REPOSITORY,
        json!({"signingIntents": [{"name": "anything", "keys": []}]}),
    );
    cluster.resolved(WORKERS);
    workspace.refused("workers --force", "SignatureMissing");
    assert_eq!(
        workspace.export_and_apply("workers --signing-intent anything"),
        Applied::Upgraded
    );
}

#[test]
fn every_variant_is_exported_into_a_config_however_it_was_saved_and_then_applied() {
    let cluster = Constellation::new("", &["v2.24.1"]);
    let url = format!("{SELF_LINK}{}", reference("v2.24.1", "gcp"));
    cluster.repo.edit_table("v2.24.1", |table| {
        table["list"][5]["reference"] = json!(url);
    });
    let _operator = cluster.operator("");
    for (index, (csp, variant, _)) in PLATFORMS.into_iter().enumerate() {
        let (image, applied) = match csp {
            "openstack" | "qemu" => ("v2.24.0", Applied::ImageSkipped),
            _ => ("v2.24.1", Applied::Upgraded),
        };
        let name = format!("{csp}-{variant}");
        cluster.recreate_on(csp, variant);
        add_resolved(&cluster, &name, image, csp, variant);
        let workspace = Workspace::empty(&cluster);
        let [before, after] = ["v2.23.0", image].map(|image| {
            config_file(image, csp, variant).replace("  ", &" ".repeat(2 + index % 3))
        });
        for ((form, before), (_, after)) in
            saved_forms(&before).into_iter().zip(saved_forms(&after))
        {
            workspace.files.write(FILE, before);
            workspace.export(&name).ok();
            assert!(workspace.files.read(FILE) == after, "{name}, {form}");
        }
        assert_eq!(workspace.apply(), applied, "{name}");
        cluster.replace_all_nodes();
    }
}

#[test]
fn another_image_of_the_running_version_is_refused_whatever_the_config_names() {
    let cluster = Constellation::new("", &["stream/debug/v2.24.0", "v2.24.1"]);
    let _operator = cluster.operator("");
    for (csp, variant, reason) in [
        ("aws", "aws-sev-snp", "InvalidUpgrade"),
        ("openstack", "qemu-vtpm", "UnsupportedCloud"),
        ("qemu", "qemu-tdx", "UnsupportedCloud"),
    ] {
        let [stable, debug] = ["stable", "debug"].map(|stream| format!("{stream}-{csp}"));
        cluster.recreate_on(csp, variant);
        add_resolved(&cluster, &stable, "v2.24.0", csp, variant);
        add_resolved(&cluster, &debug, "stream/debug/v2.24.0", csp, variant);
        for named in ["v2.23.0", "v2.24.0", "stream/debug/v2.24.0"] {
            let workspace = Workspace::with(&cluster, &config_file(named, csp, variant));
            workspace.refused(&debug, reason);
            workspace.locks_out_if_forced(&debug);
            assert_eq!(workspace.export_and_apply(&stable), Applied::ImageSkipped);
        }
    }

    let workspace = Workspace::with(&cluster, &config_file("v2.24.0", "qemu", "qemu-tdx"));
    add_resolved(&cluster, "next", "v2.24.1", "qemu", "qemu-tdx");
    workspace.refused("next", "UnsupportedCloud");
    workspace.locks_out_if_forced("next");

    // Here drift cannot be told from another image, so mending it takes force.
    cluster.expect(&config_for("v2.24.1", "qemu-tdx"));
    assert!(
        workspace
            .refused("stable-qemu", "UnsupportedCloud")
            .contains("the registers 4, 9, 11")
    );
    workspace.export_and_apply("stable-qemu --force");
}

#[test]
fn an_old_config_does_not_bring_back_a_register_that_the_cluster_has_dropped() {
    let cluster = Constellation::new("", &[]);
    cluster.repo.edit_measurements("v2.24.0", |document| {
        document["list"][0]["measurements"]
            .as_object_mut()
            .unwrap()
            .retain(|index, _| index != "15");
    });
    let _operator = cluster.operator("");
    cluster.resolved(WORKERS);
    let config = config_file("v2.24.0", "aws", "aws-sev-snp");
    let workspace = Workspace::with(
        &cluster,
        &format!("{config}      5: {{expected: {}}}\n", "a".repeat(64)),
    );
    assert!(
        workspace
            .refused("workers", "LeftoverRegisters")
            .contains("lacks: 5.")
    );
    workspace.locks_out_if_forced("workers");

    // The cluster enforces register 15 as the config does.
    workspace.files.write(FILE, config);
    assert!(
        workspace
            .export("workers")
            .succeeds()
            .stderr
            .contains("stay as they were: 15")
    );
    workspace.apply();
}

#[test]
fn during_an_upgrade_only_the_image_that_it_leads_to_is_exported() {
    let cluster = Constellation::new("", &["v2.24.1", "v2.24.2"]);
    let _operator = cluster.operator("");
    add_resolved(&cluster, "present", "v2.24.1", "aws", "aws-sev-snp");
    add_resolved(&cluster, "next", "v2.24.2", "aws", "aws-sev-snp");
    let workspace = Workspace::with(&cluster, &config_file("v2.24.0", "aws", "aws-sev-snp"));

    // NodeVersion's status is still that of the finished upgrade before, and join-config has
    // drifted.
    cluster.edit(NODE_VERSION, running("v2.24.1"));
    assert!(
        workspace
            .refused("next", "UpgradeInProgress")
            .contains("0 of 3 nodes run v2.24.1")
    );
    cluster.stand_in.reconcile_until(Turn::Stuck);
    assert!(
        workspace
            .refused("next", "UpgradeInProgress")
            .contains("the PendingNode node-3")
    );

    assert!(
        workspace
            .export("present")
            .succeeds()
            .stderr
            .contains("other values for the running image")
    );
    assert_eq!(workspace.apply(), Applied::ImageSkipped);
    cluster.replace_all_nodes();
    assert_eq!(workspace.export_and_apply("next"), Applied::Upgraded);
}

#[test]
fn a_minor_step_goes_through_suspend_export_apply_and_resume() {
    let cluster = Constellation::with_rollout(&["v2.25.0"]);
    let config = config_file("v2.24.0", "aws", "aws-sev-snp") + "microserviceVersion: v2.24.0\n";
    let workspace = Workspace::with(&cluster, &config);
    let apply_services = || cluster.stand_in.apply_services(&workspace.files, "v2.25.0");
    let _operator = cluster.operator("--rollout");
    cluster.edit(ROLLOUT, json!({"suspend": true, "allow": "Minor"}));
    cluster.edit(WORKERS, json!({"image": "v2.25.0"}));
    assert!(apply_services().unwrap_err().contains("the CLI's minor"));
    workspace.export("workers --wait").ok();
    assert!(
        apply_services()
            .unwrap_err()
            .contains("microserviceVersion")
    );
    workspace.files.write(
        FILE,
        workspace
            .config()
            .replace("Version: v2.24.0", "Version: v2.25.0"),
    );
    apply_services().unwrap();
    cluster.stand_in.admit_new_node().unwrap();

    cluster.edit(ROLLOUT, json!({"suspend": null}));
    cluster.arrives_at("v2.25.0");
    cluster.replace_all_nodes();
    assert_eq!(cluster.says(ROLLOUT, "Deployed"), "all 3 nodes run v2.25.0");
}

#[test]
fn a_cluster_on_an_alias_is_left_with_force_and_a_result_for_another_cluster_is_refused() {
    let cluster = Constellation::new("", &["v2.24.1", "v2.24.2"]);
    publish_reference(&cluster, "v2.24.2", &alias("v2.24.2"));
    let _operator = cluster.operator("");
    add_resolved(&cluster, "nitro", "v2.24.1", "aws", "aws-nitro-tpm");
    let foreign = Workspace::with(&cluster, &config_file("v2.24.0", "aws", "aws-nitro-tpm"));
    assert!(
        foreign
            .refused("nitro", "TargetMismatch")
            .contains("the cluster is aws-sev-snp")
    );

    add_resolved(&cluster, "ami", "v2.24.1", "aws", "aws-sev-snp");
    add_resolved(&cluster, "alias", "v2.24.2", "aws", "aws-sev-snp");
    let workspace = Workspace::with(&cluster, &config_file("v2.24.0", "aws", "aws-sev-snp"));
    workspace.refused("alias --force", "ReferenceMismatch");
    cluster.edit(NODE_VERSION, json!({"image": alias("v2.24.0")}));
    cluster.stand_in.reconcile_until(Turn::Stuck);
    assert!(
        workspace
            .refused("ami", "UpgradeInProgress")
            .contains("constellation apply --force")
    );
    workspace.export("ami --force").ok();
    assert_eq!(
        cluster.stand_in.apply_with_force(&workspace.files),
        Ok(Applied::Upgraded)
    );
    cluster.plane.kubectl("delete pendingnode node-3").ok();
    cluster.replace_all_nodes();
}

#[test]
fn an_image_that_is_named_on_the_command_line_is_judged_against_the_cluster_if_asked() {
    let cluster = Constellation::new("", &["v2.23.1", "v2.24.1"]);
    let workspace = Workspace::with(&cluster, &config_file("v2.23.0", "aws", "aws-sev-snp"));
    let source = format!(
        "--repository {} --key {}",
        cluster.repo.root(),
        cluster.repo.key.public()
    );
    let blind = workspace
        .export(&format!("--image v2.23.1 --dry-run {source}"))
        .succeeds();
    assert!(blind.stderr.contains("--cluster checks that"), "{blind}");
    workspace.refused(
        &format!("--image v2.23.1 --cluster {source}"),
        "InvalidUpgrade",
    );
    assert_eq!(
        workspace.export_and_apply(&format!("--image v2.24.1 --cluster {source}")),
        Applied::Upgraded
    );
}

#[test]
fn a_cluster_that_is_not_constellations_leaves_the_step_to_the_config() {
    let (stage, files) = (Stage::aws(&["v2.24.1"]), Scratch::default());
    let _operator = stage.operator("");
    add_resolved(&stage, "other", "v2.24.1", "gcp", "gcp-sev-es");
    let export = || {
        stage
            .plane
            .admin(nodeimage(["export", "other"]))
            .within(files.path(""))
    };
    files.write(FILE, config_file("v2.22.0", "gcp", "gcp-sev-es"));
    export().fails("InvalidUpgrade");
    files.write(FILE, config_file("v2.24.0", "gcp", "gcp-sev-es"));
    export().words("--cluster").fails("InvalidCluster");
    export().ok();
    assert_eq!(
        files.read(FILE),
        config_file("v2.24.1", "gcp", "gcp-sev-es").as_bytes()
    );
}

#[test]
fn the_viewer_role_is_enough_and_one_that_reads_only_node_version_still_exports() {
    let cluster = Constellation::new("", &["v2.24.1"]);
    let _operator = cluster.operator("");
    add_resolved(&cluster, "next", "v2.24.1", "aws", "aws-sev-snp");
    cluster
        .plane
        .kubectl(
            "create clusterrole narrow --verb get --resource nodeimages.nodeimage.dev,nodeversions",
        )
        .ok();
    for (role, warnings) in [("nodeimage-viewer", 0), ("narrow", 3)] {
        let workspace = Workspace::with(&cluster, &config_file("v2.24.0", "aws", "aws-sev-snp"));
        let finished = workspace
            .export("next")
            .env("KUBECONFIG", cluster.plane.account_with_role(role))
            .succeeds();
        assert_eq!(
            finished.stderr.matches("a permission is missing").count(),
            warnings,
            "{finished}"
        );
        assert_eq!(workspace.apply(), Applied::Upgraded);
        cluster.move_by_hand("v2.24.0");
    }
}

#[test]
fn other_measurements_for_the_reference_that_the_nodes_run_are_refused_by_export_and_by_the_rollout()
 {
    let cluster = Constellation::with_rollout(&["v2.24.1", "stream/debug/v2.24.0"]);
    for image in ["v2.24.1", "stream/debug/v2.24.0"] {
        publish_reference(&cluster, image, &reference("v2.24.0", "aws"));
    }
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    let before = cluster.both();
    let _operator = cluster.operator("--rollout");
    assert!(
        message(&refuses(&cluster, &before, "ReferenceMismatch"), "Ready")
            .contains("the registers 4, 9, 11")
    );

    let workspace = Workspace::with(&cluster, &config_file("v2.24.0", "aws", "aws-sev-snp"));
    workspace.refused("workers", "ReferenceMismatch");
    add_resolved(
        &cluster,
        "debug",
        "stream/debug/v2.24.0",
        "aws",
        "aws-sev-snp",
    );
    workspace.refused("debug", "InvalidUpgrade");
    workspace.locks_out_if_forced("debug");
}

#[test]
fn a_step_keeps_a_register_that_the_signed_file_lacks_only_if_told_to() {
    let cluster = Constellation::new("", &["v2.24.1"]);
    cluster.repo.edit_measurements("v2.24.1", |document| {
        document["list"][0]["measurements"]
            .as_object_mut()
            .unwrap()
            .retain(|index, _| index != "15");
    });
    let _operator = cluster.operator("");
    add_resolved(&cluster, "next", "v2.24.1", "aws", "aws-sev-snp");
    let workspace = Workspace::with(&cluster, &config_file("v2.24.0", "aws", "aws-sev-snp"));
    for words in [
        "next",
        "next --terraform a.json",
        "next --keep-registers 13",
    ] {
        assert!(
            workspace
                .refused(words, "LeftoverRegisters")
                .contains("lacks: 15.")
        );
    }
    assert_eq!(
        workspace.export_and_apply("next --keep-registers 13,15"),
        Applied::Upgraded
    );
}
