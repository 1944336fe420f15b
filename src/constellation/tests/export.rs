//! What `export` refuses, and what it only warns of.

use serde_json::{Value, json};

use super::{reference, register, result, target};
use crate::api::{Failure, Reason};
use crate::constellation::cluster::{JoinConfig, NodeVersion};
use crate::constellation::config::Config;
use crate::constellation::export::{Export, LiveCluster, Options};
use crate::constellation::nodes::NodeImages;
use crate::constellation::step::Tool;
use crate::image::firmware::{Fixed, SEV_SNP};
use crate::image::measurements::parse_registers;
use crate::image::target::Platform;

/// A cluster that runs v2.24.1, whose register 4 repeats the digit 1, and a config that says the
/// same.
struct Case {
    result: Value,
    cluster: LiveCluster,
    config: Value,
    options: Options<'static>,
}

fn join_config(config: &Value) -> JoinConfig {
    JoinConfig::read(&json!({"data": {"attestationConfig": config.to_string()}}))
}

impl Case {
    fn to(version: &str) -> Self {
        let measurements = json!({"measurements": {"4": register("1")}});
        let running = json!({"spec": {"imageVersion": "v2.24.1", "image": reference("v2.24.1")}});
        Self {
            result: result(version),
            cluster: LiveCluster {
                node_version: NodeVersion::read(&running),
                join: Ok(join_config(&measurements)),
                target: Ok(target()),
                nodes: NodeImages::default(),
            },
            config: json!({
                "image": "v2.24.1",
                "provider": {"aws": {"region": "eu-west-1"}},
                "attestation": {"awsSEVSNP": measurements},
            }),
            options: Options {
                tool: Tool::ConstellationCli,
                force: false,
                keep_registers: &[],
            },
        }
    }

    /// The export of the very image that the cluster runs.
    fn of_the_running_image() -> Self {
        let mut case = Self::to("v2.24.1");
        case.result["measurements"]["4"] = register("1");
        case
    }

    fn on_qemu(mut self) -> Self {
        self.result["target"] = json!({"csp": "qemu", "attestationVariant": "qemu-vtpm"});
        let target = self.cluster.target.as_mut().unwrap();
        target.platform = Platform::known("qemu", "qemu-vtpm").unwrap();
        target.region = None;
        self.cluster.node_version.image.reference = "a placeholder".into();
        self
    }

    fn attestation(&mut self) -> &mut Value {
        &mut self.config["attestation"]["awsSEVSNP"]
    }

    fn export_as(&self, intent: Option<&str>) -> Result<Export, Failure> {
        super::export_of(self.result.clone(), intent)
    }

    fn export(&self) -> Export {
        self.export_as(None).unwrap()
    }

    fn config(&self) -> Config {
        Config::parse(self.config.to_string().as_bytes()).unwrap()
    }

    fn against_cluster(&self) -> Result<Vec<String>, Failure> {
        self.export()
            .check_against_cluster(&self.cluster, &self.config().registers, &self.options)
    }

    fn against_config(&self) -> Result<Vec<String>, Failure> {
        self.export()
            .check_against_config(&self.config(), &self.options)
    }

    #[track_caller]
    fn refusal(&self) -> Reason {
        self.against_cluster().unwrap_err().reason
    }
}

#[track_caller]
fn assert_warns(warnings: &[String], causes: &[&str]) {
    assert_eq!(warnings.len(), causes.len(), "{warnings:?}");
    for (warning, cause) in warnings.iter().zip(causes) {
        assert!(warning.contains(cause), "{warning}");
    }
}

#[test]
fn a_valid_step_or_the_running_image_passes_without_a_warning() {
    for case in [
        Case::to("v2.25.0"),
        Case::of_the_running_image(),
        Case::of_the_running_image().on_qemu(),
    ] {
        assert_eq!(case.against_cluster(), Ok(Vec::new()));
    }
}

#[test]
fn an_unsigned_result_is_exported_only_if_its_intent_is_named() {
    let mut case = Case::to("v2.24.2");
    case.result["trust"]["signer"] = Value::Null;
    case.result["trust"]["intent"] = json!("unsigned");
    for (said, is_exported) in [
        (None, false),
        (Some("release"), false),
        (Some(" Unsigned"), true),
    ] {
        assert_eq!(case.export_as(said).is_ok(), is_exported, "{said:?}");
    }
}

#[test]
fn a_step_that_constellation_would_skip_is_refused_unless_it_is_forced() {
    let mut case = Case::to("v2.24.0");
    assert_eq!(case.refusal(), Reason::InvalidUpgrade);
    case.options.force = true;
    assert_warns(
        &case.against_cluster().unwrap(),
        &["by force, although v2.24.1 to v2.24.0 is a downgrade"],
    );
}

#[test]
fn the_way_out_is_that_of_the_tool_that_applies_the_export() {
    for (tool, to_go_back, to_drop_a_register) in [
        (
            Tool::ConstellationCli,
            "constellation apply --force",
            "remove them from the config",
        ),
        (
            Tool::Terraform,
            "Terraform cannot force",
            "remove them from join-config",
        ),
    ] {
        let mut downgrade = Case::to("v2.24.0");
        downgrade.options.tool = tool;
        assert!(
            downgrade
                .against_cluster()
                .unwrap_err()
                .message
                .contains(to_go_back)
        );
        let mut leftover = Case::to("v2.24.2");
        leftover.options.tool = tool;
        leftover.attestation()["measurements"]["9"] = register("9");
        assert!(
            leftover
                .against_cluster()
                .unwrap_err()
                .message
                .contains(to_drop_a_register)
        );
    }
}

#[test]
fn a_reference_that_no_node_reports_is_refused_even_with_force() {
    let mut case = Case::to("v2.24.2");
    case.result["reference"] = json!("my-image");
    case.options.force = true;
    assert_eq!(case.refusal(), Reason::ReferenceMismatch);
    assert_eq!(
        case.against_config().unwrap_err().reason,
        Reason::ReferenceMismatch
    );
}

#[test]
fn such_a_reference_is_only_warned_of_if_the_cluster_has_it_already() {
    let mut case = Case::of_the_running_image();
    case.result["reference"] = json!("my-image");
    case.cluster.node_version.image.reference = "my-image".into();
    assert_warns(&case.against_cluster().unwrap(), &["would never finish"]);
    assert_warns(
        &case.against_config().unwrap(),
        &["no cluster was read", "would never finish"],
    );
}

#[test]
fn a_result_for_another_region_is_refused_even_under_the_running_name() {
    let mut case = Case::of_the_running_image();
    case.result["target"]["region"] = json!("us-east-2");
    assert_eq!(case.refusal(), Reason::TargetMismatch);
    assert!(case.cluster.join_config_for(&case.export()).is_err());
}

#[test]
fn another_image_of_the_running_version_is_refused() {
    let mut case = Case::to("v2.24.1");
    case.result["reference"] = json!("ami-0123");
    assert_eq!(case.refusal(), Reason::InvalidUpgrade);
}

#[test]
fn other_measurements_for_the_running_release_are_warned_of() {
    assert_warns(
        &Case::to("v2.24.1").against_cluster().unwrap(),
        &["other values for the running image, in the registers 4"],
    );
}

#[test]
fn other_measurements_for_another_stream_under_the_running_reference_are_refused() {
    let mut case = Case::to("v2.24.1");
    case.result["image"] = json!("ref/-/stream/debug/v2.24.1");
    assert_eq!(case.refusal(), Reason::InvalidUpgrade);
    case.result["measurements"]["4"] = register("1");
    assert_eq!(case.against_cluster(), Ok(Vec::new()));
}

#[test]
fn a_new_version_under_the_running_reference_must_have_the_running_measurements() {
    let mut case = Case::to("v2.24.2");
    case.result["reference"] = json!(reference("v2.24.1"));
    case.attestation()["measurements"]["4"] = register("2");
    assert_eq!(case.refusal(), Reason::ReferenceMismatch);
}

#[test]
fn a_register_that_the_signed_file_lacks_must_be_kept_by_name_in_a_step() {
    let mut case = Case::to("v2.24.2");
    case.attestation()["measurements"]["9"] = register("9");
    assert_eq!(case.refusal(), Reason::LeftoverRegisters);
    case.options.keep_registers = &[9];
    assert_eq!(case.against_cluster(), Ok(Vec::new()));
}

#[test]
fn for_the_running_image_such_a_register_may_stay_if_the_cluster_enforces_it() {
    let mut case = Case::of_the_running_image();
    case.attestation()["measurements"]["9"] = register("9");
    assert_eq!(case.refusal(), Reason::LeftoverRegisters);
    case.cluster.join = Ok(join_config(case.attestation()));
    assert_eq!(case.against_cluster(), Ok(Vec::new()));
}

#[test]
fn where_no_nodes_are_replaced_neither_version_nor_measurements_may_change() {
    for version in ["v2.24.1", "v2.24.2"] {
        assert_eq!(
            Case::to(version).on_qemu().refusal(),
            Reason::UnsupportedCloud,
            "{version}"
        );
    }
}

#[test]
fn without_a_cluster_the_step_is_judged_from_the_image_of_the_config() {
    assert_warns(
        &Case::to("v2.24.2").against_config().unwrap(),
        &["taken to run the config's image \"v2.24.1\""],
    );
    assert_eq!(
        Case::to("v2.26.0").against_config().unwrap_err().reason,
        Reason::InvalidUpgrade
    );
}

#[test]
fn a_config_that_names_no_image_takes_any() {
    let mut case = Case::to("v2.26.0");
    case.config["image"] = json!(" ");
    assert_warns(&case.against_config().unwrap(), &["a new cluster"]);
}

#[test]
fn a_config_must_be_for_the_region_and_the_marketplace_of_the_result() {
    for (provider, is_marketplace, fits) in [
        (json!({"region": "eu-west-1"}), false, true),
        (json!({"region": "us-east-2"}), false, false),
        (json!({"region": "eu-west-1"}), true, false),
        (
            json!({"region": "eu-west-1", "useMarketplaceImage": true}),
            true,
            true,
        ),
    ] {
        let mut case = Case::to("v2.24.2");
        case.config["provider"]["aws"] = provider;
        case.result["target"]["marketplace"] = json!(is_marketplace);
        assert_eq!(
            case.export().check_is_for_config(&case.config()).is_ok(),
            fits,
            "{}",
            case.config
        );
    }
}

#[test]
fn firmware_versions_that_are_latest_take_the_numbers_of_the_cluster() {
    let mut case = Case::to("v2.24.2");
    case.attestation()["teeVersion"] = json!("latest");
    case.attestation()["snpVersion"] = json!(8);
    assert!(
        case.cluster
            .firmware_for(&case.export(), &case.config())
            .is_err()
    );

    case.cluster.join = Ok(join_config(&json!({"teeVersion": 3, "snpVersion": 9})));
    let config = case.config();
    let pinned = case.cluster.firmware_for(&case.export(), &config).unwrap();
    assert_eq!(pinned, [(&SEV_SNP[1], Fixed::Number(3))]);
    let edited = config.with_firmware(config.text.clone(), &pinned).unwrap();
    assert_eq!(edited, config.text.replace("\"latest\"", "3"));
}

#[test]
fn what_may_surprise_the_user_is_remarked_on() {
    let before = parse_registers(&json!({"4": register("1")})).unwrap();
    for (field, value, causes) in [
        ("debug", json!(false), vec![]),
        ("debug", json!(true), vec!["debug or console"]),
        (
            "image",
            json!("stream/console/v2.24.2"),
            vec!["debug or console"],
        ),
        (
            "reference",
            json!("oci://r.example/disk"),
            vec!["nodeimage pull"],
        ),
        (
            "measurements",
            json!({"5": register("2")}),
            vec!["stay as they were: 4"],
        ),
        (
            "measurements",
            json!({"4": {"expected": "2".repeat(64), "warnOnly": true}}),
            vec!["no longer enforced: 4"],
        ),
    ] {
        let mut case = Case::to("v2.24.2");
        case.result[field] = value;
        assert_warns(&case.export().remarks(&before), &causes);
    }
}

#[test]
fn the_local_table_has_the_reference_for_the_region_of_the_result() {
    let entry = json!({"csp": "aws", "attestationVariant": "aws-sev-snp", "reference": reference("v2.24.2"), "region": "eu-west-1"});
    assert_eq!(
        Case::to("v2.24.2").export().local_table().to_value()["list"],
        json!([entry])
    );
}

#[test]
fn only_a_disk_below_the_url_of_the_vendor_depends_on_it() {
    let mut case = Case::to("v2.24.2").on_qemu();
    for (rest, depends) in [("/image.raw", true), (".example/image.raw", false)] {
        case.result["reference"] = json!(format!("{}{rest}", crate::resolve::preset::URL));
        assert_eq!(case.export().has_its_disk_at_the_vendors(), depends);
    }
}
