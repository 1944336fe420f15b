//! What `kubectl apply` rejects, and what it lets through.

use nodeimage_testkit::cluster::{ControlPlane, ROLLOUTS, object};
use nodeimage_testkit::{nodeimage, project};
use serde_json::{Value, json};

use crate::stage::Stage;

#[test]
fn the_schema_rejects_what_can_be_told_at_apply() {
    let plane = ControlPlane::default();
    plane
        .kubectl("apply -f -")
        .input(nodeimage(["crds"]).ok())
        .ok();
    plane
        .kubectl("wait --for=condition=Established crd --all --timeout=60s")
        .ok();
    let apply = |kind: &str, name: &str, spec: &Value| {
        let kind = format!("NodeImage{kind}");
        plane
            .kubectl("apply --dry-run=server -f -")
            .input(object(&kind, name, spec.clone()).to_string())
    };
    let (url, key) = ("https://images.example.com", json!({"pem": "x"}));
    let intents = |intents: Value| json!({"url": url, "signingIntents": intents});
    let rejected = [
        ("", json!({}), "exactly one of image and track"),
        (
            "",
            json!({"image": "v2.24.0", "track": {"versions": "2"}}),
            "exactly one of image and track",
        ),
        ("", json!({"image": "v2.24"}), "use track"),
        (
            "",
            json!({"image": "v2.24.0", "imag": "x"}),
            "unknown field",
        ),
        (
            "",
            json!({"image": "v2.24.0", "interval": "0s"}),
            "more than zero",
        ),
        (
            "",
            json!({"image": "v2.24.0", "interval": "hourly"}),
            "must be a duration",
        ),
        (
            "",
            json!({"image": "v2.24.0", "target": {"csp": "ibm"}}),
            "must be one of aws",
        ),
        (
            "",
            json!({"image": "v2.24.0", "target": {"csp": "aws", "attestationVariant": "azure-tdx"}}),
            "of this csp",
        ),
        (
            "",
            json!({"image": "v2.24.0", "measurements": {"4": {"expected": "abc"}}}),
            "expected",
        ),
        (
            "",
            json!({"image": "v2.24.0", "measurements": {"x": {"expected": "a".repeat(64)}}}),
            "register indexes",
        ),
        (
            "",
            json!({"track": {"versions": "2"}, "lookupTableRef": {"name": "a"}}),
            "needs an image name",
        ),
        ("Repository", json!({"url": url}), "or a preset"),
        (
            "Repository",
            json!({"preset": "Constellation", "url": "http://images.example.com"}),
            "insecure: true",
        ),
        (
            "Repository",
            json!({"preset": "Constellation", "url": "http://127.0.0.1.example.com"}),
            "insecure: true",
        ),
        (
            "Repository",
            json!({"preset": "Constellation", "url": "https://a:b@example.com"}),
            "without credentials",
        ),
        (
            "Repository",
            intents(json!([{"name": "a"}])),
            "keys: Required",
        ),
        (
            "Repository",
            intents(json!([{"name": "a", "keys": []}, {"name": "b", "keys": [key]}])),
            "only the last",
        ),
        (
            "Repository",
            intents(json!([{"name": "a", "keys": [key]}, {"name": "a", "keys": []}])),
            "must differ",
        ),
        (
            "Repository",
            intents(json!([{"name": "a", "keys": [{}]}])),
            "exactly one of pem",
        ),
        (
            "Repository",
            intents(json!([{"name": "a", "keys": [{"identity": {"issuer": "i"}}]}])),
            "one of subject",
        ),
        (
            "Rollout",
            json!({"nodeImageRef": {"name": "a"}, "allow": "Major"}),
            "Unsupported value",
        ),
        (
            "Rollout",
            json!({"nodeImageRef": {"name": "a"}, "force": {"to": "v2.24.0"}}),
            "from: Required",
        ),
    ];
    for (kind, spec, why) in rejected {
        let finished = apply(kind, "cluster", &spec).finish();
        assert!(
            finished.code == Some(1) && finished.stderr.contains(why),
            "{spec}: {finished}"
        );
    }
    let second = apply("Rollout", "second", &json!({"nodeImageRef": {"name": "a"}})).finish();
    assert!(
        second.stderr.contains("the only name allowed is cluster"),
        "{second}"
    );

    for name in [
        " 2.24.0 ",
        "stream/debug/v2.3.0",
        "ref/main/stream/nightly/v2.4.0-pre.0.20230922011244-0744d001aa84",
        "oci://r.example/os:1",
    ] {
        let target = json!({"csp": "STACKIT", "attestationVariant": "qemu-vtpm"});
        apply(
            "",
            "a",
            &json!({"image": name, "target": target, "interval": "1h30m"}),
        )
        .ok();
    }
    let examples = "-f examples/manifests -f examples/argocd/manifests -f examples/flux/images -f examples/flux/rollout";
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
