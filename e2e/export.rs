//! `export NAME`: from a status to `constellation-conf.yaml`.

use nodeimage_testkit::repository::{PLATFORMS, reference, registers, v2};
use nodeimage_testkit::{Scratch, nodeimage, saved_forms};
use serde_json::json;

use crate::constellation::{Constellation, NODE_VERSION, WORKERS, running};
use crate::stage::{REPOSITORY, Stage};

const FILE: &str = "constellation-conf.yaml";
const CONFIG: &str = "image: v2.20.0 # old\nprovider:\n  aws:\n    region: eu-west-1\nattestation:\n  awsSEVSNP:\n    measurements:\n      \
                      4:\n        expected: aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa\n";

#[test]
fn only_a_current_result_for_the_configs_target_and_a_valid_step_is_exported() {
    let (cluster, files) = (Constellation::new("", &["v2.24.1", "v2.24.2"]), Scratch::default());
    let export =
        |flags: &str| cluster.plane.admin(nodeimage(["export", "workers"])).words(flags).within(files.path(""));
    let refused = |flags: &str, reason: &str| {
        let before = files.snapshot("");
        export(flags).fails(reason);
        assert_eq!(files.snapshot(""), before);
    };
    files.write(FILE, CONFIG);
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    refused("--force", "ImageNotReady");

    // The step is judged from the cluster's v2.24.0, not from the config's older version.
    let mut waiting = export("--wait").spawn(&cluster.plane.files.path("export.log"));
    let _operator = cluster.operator("");
    assert!(waiting.wait().success(), "{}", waiting.log());
    let written = String::from_utf8(files.read(FILE)).unwrap();
    assert!(written.starts_with("image: v2.24.1 # old\n"), "{written}");
    assert!(written.contains(registers("v2.24.1", "aws-sev-snp")["4"]["expected"].as_str().unwrap()));
    let table = files.json("constellation_v2_ref_-_stream_stable_v2.24.1_image_info.json");
    assert_eq!(table["list"][0]["reference"], reference("v2.24.1", "aws"));

    refused("--signing-intent beta", "IntentNotMet");
    assert_eq!(export("--region us-east-2").finish().code, Some(2));
    files.write(FILE, CONFIG.replace("eu-west-1", "us-east-2"));
    refused("--force", "TargetMismatch");
    files.write(FILE, CONFIG);
    cluster.set_upgrading_kubernetes(true);
    refused("", "UpgradeInProgress");
    cluster.set_upgrading_kubernetes(false);
    cluster.edit(NODE_VERSION, running("v2.25.0"));
    refused("", "InvalidUpgrade");
    export("--force").ok();
    cluster.edit(NODE_VERSION, running("v2.24.1"));

    cluster.repo.remove(&v2("v2.24.2", "measurements.json.sig"));
    cluster.edit(WORKERS, json!({"image": "v2.24.2"}));
    cluster.says(WORKERS, "SignatureMissing");
    refused("", "ImageNotReady");
    cluster.edit(REPOSITORY, json!({"signingIntents": [{"name": "anything", "keys": []}]}));
    cluster.resolved(WORKERS);
    refused("--force", "SignatureMissing");
    export("--signing-intent anything").ok();
}

#[test]
fn every_variant_is_exported_into_a_config_however_it_was_saved() {
    let (stage, files) = (Stage::aws(&["v2.24.1"]), Scratch::default());
    let _operator = stage.operator("");
    for (index, (csp, variant, key)) in PLATFORMS.into_iter().enumerate() {
        let name = format!("{csp}-{variant}");
        stage.resolved(
            &stage.add_image(&name, json!({"image": "v2.24.1", "target": {"csp": csp, "attestationVariant": variant}})),
        );
        let export = |content: &[u8]| {
            files.write(FILE, content);
            stage.plane.admin(nodeimage(["export", &name])).within(files.path("")).ok();
            files.read(FILE)
        };
        let config = CONFIG.replace("v2.20.0", "v2.24.0").replace("awsSEVSNP", key).replace("aws:", &format!("{csp}:"));
        let config = config.replace("  ", &" ".repeat(2 + index % 3));
        let written = String::from_utf8(export(config.as_bytes())).unwrap();
        for register in registers("v2.24.1", variant).as_object().unwrap().values() {
            assert!(written.contains(register["expected"].as_str().unwrap()), "{written}");
        }
        for ((form, before), (_, after)) in saved_forms(&config).into_iter().zip(saved_forms(&written)) {
            assert!(export(&before) == after, "{name}, {form}");
        }
    }
}
