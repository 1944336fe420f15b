//! `export --pin-versions`: a config that needs the vendor's CDN no longer.

use nodeimage_testkit::constellation::Applied;
use nodeimage_testkit::repository::registers;
use nodeimage_testkit::saved_forms;
use serde_json::{Value, json};

use crate::constellation::Constellation;
use crate::export::{FILE, Workspace, add_resolved, config_file};

const SEV_SNP_LATEST: &str = "    # The least versions.
    bootloaderVersion: latest # one
    teeVersion: \"latest\"
    snpVersion: 7 # mine
    microcodeVersion: Latest
";
const SEV_SNP_PINNED: &str = "    # The least versions.
    bootloaderVersion: 3 # one
    teeVersion: 0
    snpVersion: 7 # mine
    microcodeVersion: 209
";
const TDX_LATEST: &str = "    qeSVN: latest
    pceSVN: latest
    teeTCBSVN: latest
    qeVendorID: latest
    xfam: latest
";
const TDX_PINNED: &str = "    qeSVN: 0
    pceSVN: 300
    teeTCBSVN: \"02010600000000000000000000000000\"
    qeVendorID: 939a7233f79c4ca9940a0db3957f0607
    xfam: \"0718e00000000000\"
";

pub fn sev_snp_versions() -> Value {
    json!({"bootloaderVersion": 3, "teeVersion": 0, "snpVersion": 8, "microcodeVersion": 209})
}

pub fn tdx_versions() -> Value {
    json!({"qeSVN": 0, "pceSVN": 300, "teeTCBSVN": "02010600000000000000000000000000",
        "qeVendorID": "939a7233f79c4ca9940a0db3957f0607", "xfam": "0718e00000000000"})
}

/// Starts over on a variant whose `join-config` has these keys beside the measurements.
pub fn recreate_with(cluster: &Constellation, variant: &str, mut keys: Value) {
    let csp = variant.split('-').next().unwrap();
    cluster.recreate_on(csp, variant);
    keys["measurements"] = registers("v2.24.0", variant);
    cluster.expect(&keys);
}

#[test]
fn each_latest_becomes_the_clusters_value_and_the_config_then_applies_without_the_cdn() {
    let cluster = Constellation::new("", &["v2.24.1"]);
    let _operator = cluster.operator("");
    for (csp, variant, versions, latest, pinned) in [
        (
            "aws",
            "aws-sev-snp",
            sev_snp_versions(),
            SEV_SNP_LATEST,
            SEV_SNP_PINNED,
        ),
        (
            "azure",
            "azure-sev-snp",
            sev_snp_versions(),
            SEV_SNP_LATEST,
            SEV_SNP_PINNED,
        ),
        (
            "gcp",
            "gcp-sev-snp",
            sev_snp_versions(),
            SEV_SNP_LATEST,
            SEV_SNP_PINNED,
        ),
        ("gcp", "gcp-sev-es", json!({}), "", ""),
        ("azure", "azure-tdx", tdx_versions(), TDX_LATEST, TDX_PINNED),
    ] {
        recreate_with(&cluster, variant, versions);
        add_resolved(&cluster, variant, "v2.24.1", csp, variant);
        let before = config_file("v2.24.0", csp, variant) + latest;
        let after = config_file("v2.24.1", csp, variant) + pinned;
        let workspace = Workspace::with(&cluster, &before);
        if !latest.is_empty() {
            assert!(
                workspace
                    .export(variant)
                    .succeeds()
                    .stderr
                    .contains("still depends on the CDN")
            );
            assert!(
                cluster
                    .stand_in
                    .apply(&workspace.files)
                    .unwrap_err()
                    .contains("cannot be fetched")
            );
        }
        for ((form, before), (_, after)) in
            saved_forms(&before).into_iter().zip(saved_forms(&after))
        {
            workspace.files.write(FILE, before);
            assert_eq!(
                workspace
                    .export(variant)
                    .words("--pin-versions")
                    .succeeds()
                    .stderr,
                ""
            );
            assert!(workspace.files.read(FILE) == after, "{variant}, {form}");
        }
        assert_eq!(workspace.apply(), Applied::Upgraded);
    }
    let mut applied = cluster.expected();
    applied.as_object_mut().unwrap().remove("measurements");
    assert_eq!(applied, tdx_versions());
}

#[test]
fn nothing_is_pinned_unless_the_cluster_has_every_value() {
    let cluster = Constellation::new("", &[]);
    let _operator = cluster.operator("");
    add_resolved(&cluster, "gcp", "v2.24.0", "gcp", "gcp-sev-snp");
    let workspace = Workspace::with(
        &cluster,
        &(config_file("v2.24.0", "gcp", "gcp-sev-snp") + SEV_SNP_LATEST),
    );
    workspace.refused("gcp --pin-versions --force", "TargetMismatch");

    for (value, cause) in [
        (json!("latest"), "no number to take"),
        (json!(null), "has no microcodeVersion"),
        (json!(256), "no such version"),
    ] {
        let mut versions = sev_snp_versions();
        versions["microcodeVersion"] = value;
        recreate_with(&cluster, "gcp-sev-snp", versions);
        assert!(
            workspace
                .refused("gcp --pin-versions --force", "InvalidCluster")
                .contains(cause),
            "{cause}"
        );
    }
}
