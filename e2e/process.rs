//! The operator as a process: probes, logs, signals and metrics.

use nodeimage_testkit::cluster::object;
use nodeimage_testkit::cluster::{ControlPlane, NAMESPACE, NODES};
use nodeimage_testkit::command::Signal;
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::provisioners::karpenter::{self, NodeClass};
use nodeimage_testkit::provisioners::set_status;
use nodeimage_testkit::repository::v2;
use nodeimage_testkit::trustee::{self, VERIFIERS};
use nodeimage_testkit::{Reply, eventually, package, project, until};
use serde_json::{Value, json};

use crate::pools::add_pool;
use crate::stage::Stage;

#[test]
fn a_missing_crd_or_permission_is_named_and_mending_it_needs_no_restart() {
    let plane = ControlPlane::default();
    let mut early = Operator::spawn(&plane.kubeconfig(), "--log-format json");
    early.wait_until_unready("is not installed; run: nodeimage crds | kubectl apply -f -");
    assert!(early.probe("/healthz").is_ok());
    plane.install_chart("install", "");
    early.wait_until_ready();

    plane
        .kubectl(&format!("create serviceaccount nobody -n {NAMESPACE}"))
        .ok();
    let denied = Operator::spawn(&plane.account("nobody"), "");
    denied.wait_until_unready("a permission is missing");
    until("the log to name it", || {
        denied
            .process
            .log()
            .contains("cannot list resource \\\"nodeimages\\\"")
            || denied
                .process
                .log()
                .contains("cannot list resource \"nodeimages\"")
    });

    early.process.signal(Signal::TERM);
    assert!(early.process.wait().success());
    let lines: Vec<Value> = early
        .process
        .log()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(lines.iter().any(|line| line["level"] == "ERROR"));
    assert_eq!(lines.last().unwrap()["message"], "stopping");
}

#[test]
fn the_metrics_count_what_happened_and_cover_the_alerts_and_the_dashboard() {
    let stage = Stage::plain("--set pools.karpenter=true", &["v2.24.0", "v2.24.1"]);
    stage.plane.pose_as("AWS", "aws-sev-snp");
    karpenter::install(&stage.api);
    NodeClass::create(&stage.api, "default", "ami-0bad").launch("a");
    stage.repo.write(&v2("v2.24.1", "measurements.json"), "{}");
    let policy = json!({"replace_frequency": "daily", "image_build_date": "2020-01-01", "provided_until": "2999-01-01"});
    stage
        .repo
        .edit_table("v2.24.0", |table| table["list"][0]["metadata"] = policy);
    trustee::install(&stage.plane, "--set pools.karpenter=true");
    let spec = json!({"trustee": {"namespace": "elsewhere", "configMap": "values"}});
    stage
        .api
        .create(VERIFIERS, &object("NodeImageVerifier", "trustee", spec));
    // A verifier that cannot read its value keeps what an earlier process found.
    set_status(
        &stage.api,
        &format!("{VERIFIERS}/trustee"),
        json!({"missingPools": ["gone"]}),
    );
    let operator = stage.operator(&format!(
        "--karpenter --verifier-namespaces {}",
        trustee::NAMESPACE
    ));
    let good = stage.add_image(
        "good",
        json!({"image": "v2.24.0", "output": {"namespace": "default", "name": "a"}}),
    );
    let pool = json!({"nodeImageRef": {"name": "good"}, "karpenter": {"nodeClass": "default"}});
    stage.shows(
        &add_pool(&stage, "workers", pool),
        "ImagesApproved",
        "ForeignImage",
    );
    stage.says(
        &stage.add_image("forged", json!({"image": "v2.24.1"})),
        "SignatureInvalid",
    );
    stage.resolved(&good);
    stage.server.always(Reply::status(500));
    stage.recheck(&good);

    for series in [
        r#"objects{kind="NodeImage",state="stale",reason="RepositoryUnavailable"}"#,
        r#"objects{kind="NodeImage",state="refused",reason="SignatureInvalid"}"#,
        r#"objects{kind="NodeImageRepository",state="ready""#,
        r#"reconciles_total{kind="NodeImage",outcome="refused",reason="SignatureInvalid"}"#,
        r#"repository_requests_total{result="error"}"#,
        r#"unmaintained_images{reason="ReplacementOverdue"}"#,
        r#"maintenance_due_timestamp_seconds{reason="EndOfLife"}"#,
        r#"refused_outputs{reason="NamespaceNotAllowed"}"#,
        r#"objects{kind="NodeImagePool""#,
        r#"objects{kind="NodeImageVerifier",state="refused""#,
        "oldest_good_check_age_seconds",
        "leader",
    ] {
        eventually(series, || {
            (operator.metric(series) > 0.0)
                .then_some(())
                .ok_or(operator.probe("/metrics")?)
        });
    }
    let text = operator.probe("/metrics").unwrap();
    stage.edit(&good, json!({"suspend": true}));
    until("the suspension", || {
        operator.metric(r#"objects{kind="NodeImage",state="stale",reason="Suspended"}"#) > 0.0
    });
    assert!(
        !text.contains("forged") && !text.contains("127.0.0.1"),
        "{text}"
    );
    // promtool reads the older text format, in which a counter's type line names it with its
    // suffix.
    let series: Vec<_> = text.lines().filter(|line| !line.starts_with('#')).collect();
    let checked = package("promtool", "prometheus")
        .words("check metrics")
        .input(series.join("\n") + "\n")
        .finish();
    assert!(
        checked
            .stderr
            .lines()
            .all(|line| line.is_empty() || line.ends_with("no help text")),
        "{checked}"
    );

    for file in [
        "charts/nodeimage-operator/files/alerts.yaml",
        "charts/nodeimage-operator/files/dashboard.json",
        "docs/operating.md",
    ] {
        let content = std::fs::read_to_string(project(file)).unwrap();
        let words = content.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        for name in words.filter(|word| word.starts_with("nodeimage_") && *word != "nodeimage_") {
            assert!(
                series.iter().any(|line| line.starts_with(name)),
                "{file} names {name}, which is not served"
            );
        }
    }
}

#[test]
fn heartbeats_of_nodes_cause_no_reconcile() {
    let stage = Stage::aws(&["v2.24.0"]);
    let operator = stage.operator("");
    let path = stage.add_image("workers", json!({"image": "v2.24.0"}));
    stage.resolved(&path);
    let ready = || operator.metric(r#"reconciles_total{kind="NodeImage",outcome="ready""#);
    let before = ready();
    for beat in 0..60 {
        let condition = json!({"type": "Ready", "status": "True", "lastHeartbeatTime": format!("2026-01-01T00:00:{beat:02}Z")});
        stage.api.patch(
            &format!("{NODES}/node-0/status"),
            &json!({"status": {"conditions": [condition]}}),
        );
    }
    // The watch delivers in order, so the heartbeats have all been seen once this has.
    stage.api.delete(&format!("{NODES}/node-0"));
    stage.says(&path, "TargetUnknown");
    // The passes that follow the first write, and the answer on version lists, may come after
    // `before`.
    assert!(ready() - before <= 3.0);
}
