//! Expand, move, contract, and what must not shorten that.

use nodeimage_testkit::cluster::{SECRETS, condition, repository_spec};
use nodeimage_testkit::provisioners::karpenter::CLAIMS;
use nodeimage_testkit::relay::Fault;
use nodeimage_testkit::repository::{registers, v2};
use nodeimage_testkit::server::Reply;
use nodeimage_testkit::trustee::{self, VALUES, allowed_versions, reference_values};
use nodeimage_testkit::{Key, nodeimage, until};
use serde_json::{Value, json};

use super::{
    FLAGS, NEW, OLD, OLDER, VERIFIER, WORKERS, add_class, add_verifier, add_verifier_of, ami,
    bring_into_effect, join, operator, revision, revoke, stage, wait_for_claims, wait_for_value,
};
use crate::pools::add_pool;
use crate::stage::{REPOSITORY, image, message};

#[test]
fn two_pools_move_only_once_trustee_has_restarted_and_the_old_set_goes_with_the_last_machine() {
    let stage = stage();
    let classes = ["a", "b"].map(|name| add_class(&stage, name, OLD));
    let pools = ["a", "b"].map(|name| join(&stage, name));
    let operator = operator(&stage);
    stage.says(&pools[0], "VerifierNotFound");
    add_verifier(&stage, "trustee", json!({}));
    bring_into_effect(&stage, &[OLD]);
    stage.says(&pools[0], "Deployed");

    stage.edit(WORKERS, json!({"image": NEW}));
    wait_for_value(&stage, &[OLD, NEW]);
    assert!(
        stage
            .says(VERIFIER, "AwaitingTrustee")
            .contains("has not begun")
    );
    trustee::start_new_pod(&stage.api);
    stage.wait(VERIFIER, "the old pod", |verifier| {
        message(verifier, "Ready").contains("old ones are left")
    });
    assert!(
        stage
            .says(&pools[0], "AwaitingVerifier")
            .contains("does not run with")
    );
    assert_eq!(classes[0].terms(), json!([{"id": ami(OLD)}]));

    // This claim boots the old image, and does not show that yet.
    let launch = classes[1].request("late");
    trustee::stop_old_pod(&stage.api);
    for class in &classes {
        until("the move", || class.terms() == json!([{"id": ami(NEW)}]));
        class.resolve();
    }
    classes[0].replace_drifted();
    stage.api.delete(&format!("{CLAIMS}/b"));
    wait_for_claims(&stage, &json!({OLD: ["b"], NEW: ["a", "b"]}));

    // Neither a restart, a lost status nor an outage of the repository costs the old machine its set.
    drop(operator);
    stage.server.always(Reply::status(500));
    stage.api.delete(VERIFIER);
    add_verifier(&stage, "trustee", json!({}));
    classes[1].finish(launch);
    let _operator = super::operator(&stage);
    wait_for_claims(&stage, &json!({OLD: ["b"], NEW: ["a", "b"]}));
    assert_eq!(revision(&stage), 2);

    classes[1].replace_drifted();
    let running = bring_into_effect(&stage, &[NEW]);
    assert_eq!(
        stage.says(VERIFIER, "Deployed"),
        "Trustee runs with v2.24.1"
    );
    assert_eq!(revision(&stage), 3);
    let enforced = [4, 8, 9, 11, 12, 13, 15].map(|index| {
        (
            format!("pcr{index:02}"),
            registers(NEW, "tpm")[index.to_string()]["expected"].take(),
        )
    });
    let set = json!({
        "image": "ref/-/stream/stable/v2.24.1", "signer": {"key": stage.repo.key.fingerprint()}, "attestationVariant": "tpm",
        "pcrs": Value::from_iter(enforced), "repository": "default", "ancestors": [], "references": [ami(NEW)], "pools": ["a", "b"],
    });
    assert_eq!(running["nodeimage"], json!([set]));
    assert_eq!(running["trusted_aks"], json!([trustee::ENROLLED_KEY]));
}

#[test]
fn a_pool_joins_with_all_that_it_runs_and_an_old_image_does_not_come_back_by_being_booted() {
    let stage = stage();
    let class = add_class(&stage, "a", OLDER);
    let operator = operator(&stage);
    stage.resolved(WORKERS);
    add_verifier(&stage, "trustee", json!({}));
    stage.server.always(Reply::status(500));
    let pool = join(&stage, "a");
    assert!(
        stage
            .says(VERIFIER, "RepositoryUnavailable")
            .contains("not judged yet")
    );
    assert_eq!(revision(&stage), 0);

    stage.server.behave();
    bring_into_effect(&stage, &[OLDER, OLD]);
    until("the move", || class.terms() == json!([{"id": ami(OLD)}]));
    class.resolve();
    class.replace_drifted();
    bring_into_effect(&stage, &[OLD]);

    class.resolve_to(&[(&ami(OLDER), "amd64")]);
    class.launch("again");
    stage.shows(&pool, "ImagesApproved", "Approved");
    let verifier = stage.shows(VERIFIER, "MachinesAllowed", "ImageNotAllowed");
    assert!(message(&verifier, "MachinesAllowed").contains(&ami(OLDER)));
    assert_eq!(condition(&verifier, "Ready")["status"], "True");

    assert!(operator.metric("shuts_machines_out") > 0.0);

    // Asking for it is the way back, and the pool then keeps it as long as it runs it.
    stage.add_image("older", json!({"image": OLDER}));
    stage.edit(VERIFIER, json!({"nodeImageRefs": [{"name": "older"}]}));
    bring_into_effect(&stage, &[OLDER, OLD]);
    stage.edit(VERIFIER, json!({"nodeImageRefs": null}));
    wait_for_claims(&stage, &json!({OLDER: ["a"], OLD: ["a"]}));
}

#[test]
fn a_deleted_pools_sets_stay_until_it_is_released() {
    let stage = stage();
    add_class(&stage, "a", OLD);
    let pool = join(&stage, "a");
    add_verifier(&stage, "trustee", json!({}));
    let operator = operator(&stage);
    bring_into_effect(&stage, &[OLD]);

    stage.edit(VERIFIER, json!({"releasedPools": [{"name": "a"}]}));
    assert!(stage.says(VERIFIER, "InvalidSpec").contains("Remove them"));
    stage.edit(VERIFIER, json!({"releasedPools": null}));
    stage.says(VERIFIER, "Deployed");
    stage.api.delete(&pool);
    let verifier = stage.shows(VERIFIER, "PoolsPresent", "PoolNotFound");
    assert_eq!(verifier["status"]["missingPools"], json!(["a"]));
    assert!(
        stage
            .event("trustee", "PoolNotFound")
            .contains("releasedPools")
    );
    until("the metric", || {
        operator.metric(r#"missing_pools{verifier="trustee",pool="a"}"#) > 0.0
    });
    let status = stage.plane.admin(nodeimage(["status"])).ok();
    assert!(
        status.contains("trustee   v2.24.0  True") && status.contains("Next: Restore the pools"),
        "{status}"
    );

    stage.edit(VERIFIER, json!({"releasedPools": [{"name": "a"}]}));
    bring_into_effect(&stage, &[]);
    assert_eq!(revision(&stage), 2);
    stage.shows(VERIFIER, "PoolsPresent", "Usable");
}

#[test]
fn only_a_revocation_or_a_removed_key_takes_a_running_image_away() {
    let stage = stage();
    let other_key = Key::default();
    stage.repo.add_signed_by(NEW, &other_key);
    let keys = |keys: Value| json!({"signingIntents": [{"name": "release", "keys": keys}]});
    stage.api.create(
        SECRETS,
        &json!({"metadata": {"name": "key"}, "stringData": {"cosign.pub": stage.repo.key.pem()}}),
    );
    stage.edit(
        REPOSITORY,
        keys(json!([{"secretRef": {"name": "key"}}, {"pem": other_key.pem()}])),
    );
    stage.add_image(
        "base",
        json!({"image": NEW, "target": {"attestationVariant": "aws-sev-snp"}}),
    );
    stage.add_image(
        "layered",
        json!({"image": OLDER, "parentRefs": [{"name": "base"}]}),
    );
    add_class(&stage, "a", OLD);
    join(&stage, "a");
    add_verifier_of(&stage, "layered");
    let _operator = operator(&stage);
    bring_into_effect(&stage, &[OLDER, OLD]);

    // Each of these leaves the images without a result, and the sets as they are.
    let before = revision(&stage);
    stage.api.delete(&format!("{SECRETS}/key"));
    stage.says(VERIFIER, "ImageRefused");
    stage.api.delete(&image("layered"));
    stage.api.delete(REPOSITORY);
    stage.wait(VERIFIER, "the missing objects", |verifier| {
        condition(verifier, "Reconciling")["status"] == "True"
    });
    assert_eq!(revision(&stage), before);

    // The parent's revocation counts although the child's NodeImage is gone, and although the repository is invalid.
    let mut spec = repository_spec(&stage.server.url, &stage.repo.key);
    spec["signingIntents"] = keys(json!([{"secretRef": {"name": "key"}}]))["signingIntents"].take();
    stage.add_repository("default", spec);
    revoke(&stage, &[NEW]);
    wait_for_value(&stage, &[OLD]);
    assert!(
        stage
            .event("trustee", "ImageRevoked")
            .contains("v2.23.9 are no longer admitted")
    );

    stage.edit(REPOSITORY, keys(json!([{"pem": other_key.pem()}])));
    wait_for_value(&stage, &[]);
}

#[test]
fn an_image_that_is_signed_anew_keeps_its_set_when_the_old_key_goes() {
    let stage = stage();
    add_verifier_of(&stage, "workers");
    let _operator = operator(&stage);
    bring_into_effect(&stage, &[OLD]);

    let new_key = Key::default();
    let intent = |deprecated: Value| json!({"signingIntents": [{"name": "release", "keys": [{"pem": new_key.pem()}], "deprecatedKeys": deprecated}]});
    stage.edit(REPOSITORY, intent(json!([{"pem": stage.repo.key.pem()}])));
    let path = v2(OLD, "measurements.json");
    let document = std::fs::read(format!("{}/{path}", stage.repo.root())).unwrap();
    stage.repo.write_signed(&path, document, &new_key);
    stage.recheck(WORKERS);
    until("the new signer", || {
        reference_values(&stage.api.get(VALUES))["nodeimage"][0]["signer"]["key"]
            == new_key.fingerprint()
    });

    stage.edit(REPOSITORY, intent(Value::Null));
    bring_into_effect(&stage, &[OLD]);
    stage.says(VERIFIER, "Deployed");
    assert_eq!(revision(&stage), 2);
}

#[test]
fn a_revocation_is_written_while_every_other_watch_and_the_status_are_down() {
    let stage = stage();
    add_class(&stage, "a", OLD);
    join(&stage, "a");
    add_verifier(&stage, "trustee", json!({}));
    let (relay, _operator) = stage.relayed_operator(FLAGS);
    bring_into_effect(&stage, &[OLD]);

    let others = [
        "nodeimagepools",
        "nodeclaims",
        "ec2nodeclasses",
        "nodeimages",
        "secrets",
    ];
    relay.inject(move |request| {
        let is_down = others.iter().any(|resource| request.reads(resource));
        (is_down || request.watches("configmaps") || request.writes("/status"))
            .then_some(Fault::Refuse(500))
    });
    for resource in others.iter().chain(&["configmaps"]) {
        relay.end_watches(resource);
    }
    // The operator's copy of the ConfigMap is out of date from here on.
    stage.api.patch(VALUES, &json!({"data": {"note": "kept"}}));
    revoke(&stage, &[OLD]);
    wait_for_value(&stage, &[]);
    assert_eq!(stage.api.get(VALUES)["data"]["note"], "kept");
}

#[test]
fn a_machine_that_no_watch_has_brought_keeps_its_set() {
    let stage = stage();
    let class = add_class(&stage, "a", OLDER);
    let pool = join(&stage, "a");
    add_verifier(&stage, "trustee", json!({}));
    let (relay, _operator) = stage.relayed_operator(FLAGS);
    bring_into_effect(&stage, &[OLDER, OLD]);
    until("the move", || class.terms() == json!([{"id": ami(OLD)}]));
    stage.api.delete(&format!("{CLAIMS}/a"));
    stage.wait(&pool, "no machine", |pool| pool["status"]["machines"] == 0);

    relay.silence_watches("nodeclaims");
    class.launch("unseen");
    let lists = || relay.count(|request| request.reads("nodeclaims"));
    let before = lists();
    class.resolve();
    until("two live reads", || lists() >= before + 2);
    assert_eq!(allowed_versions(&stage.api.get(VALUES)), [OLDER, OLD]);
}

#[test]
fn a_pool_and_its_verifier_may_be_in_different_shards() {
    let stage = stage();
    let class = add_class(&stage, "a", OLDER);
    let pool = join(&stage, "a");
    stage
        .api
        .patch(&pool, &json!({"metadata": {"labels": {"shard": "b"}}}));
    let mut trustee = trustee::location();
    trustee["deployment"] = Value::Null;
    trustee["settle"] = json!("2s");
    add_verifier(&stage, "trustee", json!({"trustee": trustee}));

    let _of_the_pool = stage.operator(&format!("{FLAGS} --selector shard=b"));
    let _of_the_rest = stage.operator(&format!("{FLAGS} --selector shard!=b"));
    until("the move", || class.terms() == json!([{"id": ami(OLD)}]));
    assert_eq!(
        stage.api.get(VERIFIER)["status"]["written"]["inEffect"],
        true
    );
    assert_eq!(allowed_versions(&stage.api.get(VALUES)), [OLDER, OLD]);
    class.resolve();
    class.replace_drifted();
    wait_for_value(&stage, &[OLD]);
}

#[test]
fn a_pool_that_is_given_other_machines_is_joined_anew_and_the_former_ones_keep_their_sets() {
    let stage = stage();
    add_class(&stage, "a", OLDER);
    add_class(&stage, "b", NEW);
    let pool = add_pool(
        &stage,
        "a",
        json!({"karpenter": {"nodeClass": "a"}, "verifierRefs": [{"name": "trustee"}]}),
    );
    add_verifier(&stage, "trustee", json!({}));
    let _operator = operator(&stage);
    bring_into_effect(&stage, &[OLDER, OLD]);

    stage.edit(&pool, json!({"karpenter": {"nodeClass": "b"}}));
    let former = "a@EC2NodeClass/a";
    let verifier = wait_for_claims(
        &stage,
        &json!({OLDER: [former], OLD: ["a", former], NEW: ["a"]}),
    );
    assert_eq!(verifier["status"]["missingPools"], json!([former]));
    stage.edit(VERIFIER, json!({"releasedPools": [{"name": former}]}));
    wait_for_value(&stage, &[OLD, NEW]);
}

#[test]
fn a_verifier_is_ready_only_while_trustee_has_pods_and_tells_of_a_restart_beside_any_fault() {
    let stage = stage();
    add_verifier_of(&stage, "workers");
    let _operator = operator(&stage);
    bring_into_effect(&stage, &[OLD]);
    stage.edit(trustee::DEPLOYMENT, json!({"replicas": 0}));
    assert!(
        stage
            .says(VERIFIER, "AwaitingTrustee")
            .contains("scaled to zero")
    );
    stage.edit(trustee::DEPLOYMENT, json!({"replicas": 1}));
    bring_into_effect(&stage, &[OLD]);

    revoke(&stage, &[OLD]);
    let verifier = stage.wait(VERIFIER, "the restart", |verifier| {
        message(verifier, "Ready").contains("does not run with revision 2")
    });
    assert_eq!(verifier["status"]["written"]["inEffect"], false);
}

#[test]
fn a_config_map_from_an_older_backup_gains_what_the_pools_have_come_to_run() {
    let stage = stage();
    let class = add_class(&stage, "a", OLD);
    join(&stage, "a");
    add_verifier(&stage, "trustee", json!({}));
    let first = operator(&stage);
    bring_into_effect(&stage, &[OLD]);
    let backup = stage.api.get(VALUES);
    stage.edit(WORKERS, json!({"image": NEW}));
    bring_into_effect(&stage, &[OLD, NEW]);
    until("the move", || class.terms() == json!([{"id": ami(NEW)}]));
    class.resolve();
    class.launch("b");

    drop(first);
    stage.edit(WORKERS, json!({"image": OLD}));
    stage.api.patch(VALUES, &json!({"metadata": {"annotations": backup["metadata"]["annotations"]}, "data": backup["data"]}));
    let _operator = operator(&stage);
    wait_for_value(&stage, &[OLD, NEW]);
}
