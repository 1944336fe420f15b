//! What `kubectl apply` rejects, and what it lets through.

use nodeimage_testkit::cluster::{ControlPlane, ROLLOUTS, object};
use nodeimage_testkit::{Run, nodeimage, project};
use serde_json::{Value, json};

use crate::stage::Stage;

pub fn plane_with_crds() -> ControlPlane {
    let plane = ControlPlane::default();
    plane
        .kubectl("apply -f -")
        .input(nodeimage(["crds"]).ok())
        .ok();
    plane
        .kubectl("wait --for=condition=Established crd --all --timeout=60s")
        .ok();
    plane
}

fn dry_run(plane: &ControlPlane, manifest: &Value) -> Run {
    plane
        .kubectl("apply --dry-run=server -f -")
        .input(manifest.to_string())
}

/// Each row is a spec, and words of the message that rejects it.
fn assert_rejected(plane: &ControlPlane, kind: &str, rows: &[(Value, &str)]) {
    for (spec, why) in rows {
        let finished = dry_run(plane, &object(kind, "cluster", spec.clone())).finish();
        assert!(
            finished.code == Some(1) && finished.stderr.contains(why),
            "{spec}: {finished}"
        );
    }
}

#[test]
fn a_wrong_image_is_rejected_at_apply() {
    let rows = [
        (json!({}), "exactly one of image and track"),
        (
            json!({"image": "v2.24.0", "track": {"versions": "2"}}),
            "exactly one of image and track",
        ),
        (json!({"image": "v2.24"}), "use track"),
        (json!({"image": "v2.24.0", "imag": "x"}), "unknown field"),
        (
            json!({"image": "v2.24.0", "interval": "0s"}),
            "more than zero",
        ),
        (
            json!({"image": "v2.24.0", "interval": "hourly"}),
            "must be a duration",
        ),
        (
            json!({"image": "v2.24.0", "target": {"csp": "ibm"}}),
            "must be one of aws",
        ),
        (
            json!({"image": "v2.24.0", "target": {"csp": "aws", "attestationVariant": "azure-tdx"}}),
            "of this csp",
        ),
        (
            json!({"image": "v2.24.0", "measurements": {"4": {"expected": "abc"}}}),
            "expected",
        ),
        (
            json!({"image": "v2.24.0", "measurements": {"x": {"expected": "a".repeat(64)}}}),
            "register indexes",
        ),
        (
            json!({"track": {"versions": "2"}, "lookupTableRef": {"name": "a"}}),
            "needs an image name",
        ),
    ];
    assert_rejected(&plane_with_crds(), "NodeImage", &rows);
}

#[test]
fn a_wrong_repository_is_rejected_at_apply() {
    let url = "https://images.example.com";
    let key = json!({"pem": "x"});
    let at = |url: &str| json!({"preset": "Constellation", "url": url});
    let intents = |intents: Value| json!({"url": url, "signingIntents": intents});
    let rows = [
        (json!({"url": url}), "or a preset"),
        (at("http://images.example.com"), "insecure: true"),
        (at("http://127.0.0.1.example.com"), "insecure: true"),
        (at("https://a:b@example.com"), "without credentials"),
        (at("s3://key:secret@images"), "without credentials"),
        (
            json!({"preset": "Constellation", "region": "eu-west-1"}),
            "need an s3:// url",
        ),
        (
            json!({"preset": "Constellation", "url": "s3://images", "endpoint": "http://s3.example.com"}),
            "insecure: true",
        ),
        (intents(json!([{"name": "a"}])), "keys: Required"),
        (
            intents(json!([{"name": "a", "keys": []}, {"name": "b", "keys": [key]}])),
            "only the last",
        ),
        (
            intents(json!([{"name": "a", "keys": [key]}, {"name": "a", "keys": []}])),
            "must differ",
        ),
        (
            intents(json!([{"name": "a", "keys": [{}]}])),
            "exactly one of pem",
        ),
        (
            intents(json!([{"name": "a", "keys": [{"identity": {"issuer": "i"}}]}])),
            "one of subject",
        ),
    ];
    assert_rejected(&plane_with_crds(), "NodeImageRepository", &rows);
}

#[test]
fn a_wrong_rollout_or_a_second_one_is_rejected_at_apply() {
    let plane = plane_with_crds();
    let rows = [
        (
            json!({"nodeImageRef": {"name": "a"}, "allow": "Major"}),
            "Unsupported value",
        ),
        (
            json!({"nodeImageRef": {"name": "a"}, "force": {"to": "v2.24.0"}}),
            "from: Required",
        ),
        (
            json!({"nodeImageRef": {"name": "a"}, "windows": [{"startTime": "10pm", "endTime": "04:00"}]}),
            "startTime",
        ),
        (
            json!({"nodeImageRef": {"name": "a"}, "progressDeadline": "0s"}),
            "more than zero",
        ),
    ];
    assert_rejected(&plane, "NodeImageRollout", &rows);

    let second = object(
        "NodeImageRollout",
        "second",
        json!({"nodeImageRef": {"name": "a"}}),
    );
    let finished = dry_run(&plane, &second).finish();
    assert!(
        finished.stderr.contains("the only name allowed is cluster"),
        "{finished}"
    );
}

#[test]
fn every_spelling_of_a_name_and_every_example_is_accepted_and_fields_are_explained() {
    let plane = plane_with_crds();
    for name in [
        " 2.24.0 ",
        "stream/debug/v2.3.0",
        "ref/main/stream/nightly/v2.4.0-pre.0.20230922011244-0744d001aa84",
        "oci://r.example/os:1",
    ] {
        let target = json!({"csp": "STACKIT", "attestationVariant": "qemu-vtpm"});
        let spec = json!({"image": name, "target": target, "interval": "1h30m"});
        dry_run(&plane, &object("NodeImage", "a", spec)).ok();
    }
    let examples = "-f examples/manifests -f examples/argocd/manifests -f examples/flux/images -f examples/flux/rollout \
                    -f examples/outputs/images -f examples/unattended";
    plane
        .kubectl("apply --dry-run=server")
        .words(examples)
        .within(project(""))
        .ok();
    assert!(
        plane
            .kubectl("explain ni.spec.track.minimumAge")
            .ok()
            .contains("held back")
    );
}

#[test]
fn the_word_nodeimage_means_one_kind_and_the_category_all_three() {
    let stage = Stage::plain("", &[]);
    stage.add_image("workers", json!({"image": "v2.24.0"}));
    stage.api.create(
        ROLLOUTS,
        &object(
            "NodeImageRollout",
            "cluster",
            json!({"nodeImageRef": {"name": "workers"}}),
        ),
    );
    let kubectl = |words: &str| stage.plane.kubectl(words).ok();
    assert_eq!(
        kubectl("get nodeimage workers -o name"),
        "nodeimage.nodeimage.dev/workers\n"
    );
    assert_eq!(kubectl("get nodeimage-all -o name").lines().count(), 3);
    kubectl("delete nodeimage --all");
    let left = kubectl("get nodeimage-all -o name");
    assert!(
        left.lines().count() == 2 && !left.contains("workers"),
        "{left}"
    );
}
