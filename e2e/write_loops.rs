//! Parties that change an output back: a webhook, and a shard whose watch lags.

use nodeimage_testkit::cluster::{IMAGES, object};
use nodeimage_testkit::{Pki, Reply, Server, base64, until};
use serde_json::{Value, json};

use crate::outputs::{
    self, CONFIG_MAPS, FLAGS, OUTPUT, wait_for_no_output, wait_for_output, with_output,
};
use crate::revoking::revoke;
use crate::stage::{REPOSITORY, Stage, message};

fn stage() -> Stage {
    let stage = outputs::stage();
    stage.edit(REPOSITORY, json!({"allowUnsignedOutputs": true}));
    stage
}

/// A webhook that sets this key in every ConfigMap that is written into the output's namespace.
fn set_on_admission(stage: &Stage, key: &str) -> Server {
    let pki = Pki::default();
    let server = Server::with_tls("/nonexistent", &pki, false);
    let patch = json!([{"op": "add", "path": format!("/data/{key}"), "value": "theirs"}]);
    server.intercept(move |request| {
        let mut review: Value = serde_json::from_slice(&request.body).unwrap();
        let uid = review["request"].take()["uid"].take();
        review["response"] = json!({"uid": uid, "allowed": true, "patchType": "JSONPatch", "patch": base64(patch.to_string())});
        Some(Reply::ok(review.to_string()).header("content-type", "application/json"))
    });
    let hook = json!({
        "name": "set.nodeimage.test",
        "rules": [{"apiGroups": [""], "apiVersions": ["v1"], "operations": ["CREATE", "UPDATE"], "resources": ["configmaps"]}],
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "default"}},
        "sideEffects": "None",
        "admissionReviewVersions": ["v1"],
        "clientConfig": {"url": server.url, "caBundle": base64(pki.text("ca.crt"))},
    });
    stage.api.create(
        "/apis/admissionregistration.k8s.io/v1/mutatingwebhookconfigurations",
        &json!({"metadata": {"name": "set"}, "webhooks": [hook]}),
    );
    until("the webhook to be in force", || {
        let probe = json!({"metadata": {"name": "probe"}, "data": {"a": "b"}});
        stage
            .api
            .create(&format!("{CONFIG_MAPS}?dryRun=All"), &probe)["data"][key]
            == "theirs"
    });
    server.take_requests();
    server
}

#[test]
fn a_key_that_a_webhook_adds_costs_no_further_write() {
    let stage = stage();
    let webhook = set_on_admission(&stage, "TEAM");
    let _operator = stage.operator(FLAGS);
    let path = stage.add_image("workers", with_output("v2.24.0"));
    stage.shows(&path, "OutputWritten", "Written");
    stage.recheck(&path);
    assert_eq!(webhook.requests().len(), 1);
}

#[test]
fn a_value_that_a_webhook_replaces_costs_a_few_writes_and_gives_a_condition() {
    let stage = stage();
    let webhook = set_on_admission(&stage, "WORKERS_REFERENCE");
    let operator = stage.operator(FLAGS);
    let path = stage.add_image("workers", with_output("v2.24.0"));
    let image = stage.shows(&path, "OutputWritten", "OutputConflict");
    assert!(message(&image, "OutputWritten").contains("keeps changing"));
    until("the metric", || operator.metric("unwritten_outputs") > 0.0);
    assert!(webhook.requests().len() < 10);

    revoke(&stage, &["v2.24.0"]);
    wait_for_no_output(&stage);
}

#[test]
fn a_shard_whose_watch_lags_leaves_the_new_output_of_another() {
    let stage = stage();
    let (relay, _lagging) = stage.relayed_operator(&format!("{FLAGS} --selector !shard"));
    relay.silence_watches("nodeimages");
    let _owner = stage.operator(&format!("{FLAGS} --selector shard"));
    let mut image = object("NodeImage", "workers", with_output("v2.24.0"));
    image["metadata"]["labels"] = json!({"shard": "b"});
    stage.api.create(IMAGES, &image);
    wait_for_output(&stage, "v2.24.0");
    let created = stage.version_of(OUTPUT);

    until("the lagging shard to read the image", || {
        relay.count(|request| request.reads("nodeimages") && request.path.contains("workers")) > 0
    });
    stage.recheck(&crate::stage::image("workers"));
    assert_eq!(relay.count(|request| request.method == "DELETE"), 0);
    assert_eq!(stage.version_of(OUTPUT), created);
}
