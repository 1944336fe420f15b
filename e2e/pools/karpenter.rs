//! Pools of Karpenter, and what all pools have in common.

use nodeimage_testkit::cluster::{CONFIG_MAPS, REPOSITORIES, condition};
use nodeimage_testkit::provisioners::karpenter::{self, CLAIMS, NodeClass};
use nodeimage_testkit::provisioners::set_status;
use nodeimage_testkit::repository::v2;
use nodeimage_testkit::{Reply, nodeimage, until};
use serde_json::{Value, json};

use super::{
    FLAGS, NEW, OLD, READS, WORKERS, add_pool, ami, install_from_the_corpus, operator, stage,
    stage_with, wait_for_images,
};
use crate::gitops::assert_health;
use crate::revoking::revoke;
use crate::stage::{RECONCILE_REQUEST, REPOSITORY, Stage, message};

pub fn in_mode(mode: &str, class: &str) -> Value {
    json!({"mode": mode, "karpenter": {"nodeClass": class}})
}

#[track_caller]
pub fn wait_for_terms(class: &NodeClass, version: &str) {
    until(&format!("the class to name {version}"), || {
        class.terms() == json!([{"id": ami(version)}])
    });
}

fn class_with_a_machine(stage: &Stage) -> NodeClass {
    karpenter::install(&stage.api);
    let class = NodeClass::create(&stage.api, "default", &ami(OLD));
    class.launch("a");
    class
}

#[test]
fn an_observer_knows_older_machines_and_names_those_on_a_foreign_or_revoked_image() {
    let stage = stage_with(READS);
    let class = class_with_a_machine(&stage);
    let _launching = class.request("launching");
    let running = operator(&stage);
    let pool = add_pool(
        &stage,
        "workers",
        json!({"karpenter": {"nodeClass": "default"}}),
    );
    let on_old = json!([ami(OLD), OLD, 1, true]);
    let observed = wait_for_images(&stage, &pool, std::slice::from_ref(&on_old));
    assert_eq!(condition(&observed, "ImagesApproved")["status"], "True");
    assert_eq!(observed["status"]["machines"], 2);
    stage.says(&pool, "AwaitingChange");

    set_status(
        &stage.api,
        &format!("{CLAIMS}/launching"),
        json!({"imageID": "ami-0bad"}),
    );
    let foreign = stage.shows(&pool, "ImagesApproved", "ForeignImage");
    assert!(message(&foreign, "ImagesApproved").starts_with("launching runs ami-0bad"));
    until("the metric", || {
        running.metric(r#"unapproved_machines{pool="workers",reason="ForeignImage"}"#) > 0.0
    });
    assert!(
        stage
            .event("workers", "ForeignImage")
            .starts_with("Warning")
    );
    let shown = stage.plane.admin(nodeimage(["status"])).ok();
    assert!(
        shown.contains("NodeImagePool workers: ForeignImage"),
        "{shown}"
    );

    // All of that is found again without the status.
    drop(running);
    stage.api.delete(&pool);
    add_pool(&stage, "workers", in_mode("Observe", "default"));
    let running = operator(&stage);
    stage.shows(&pool, "ImagesApproved", "ForeignImage");
    wait_for_images(
        &stage,
        &pool,
        &[on_old, json!(["ami-0bad", null, 1, false])],
    );

    // A revocation shows while the repository is down, even to an operator that has never reached it.
    drop(running);
    stage.server.always(Reply::status(503));
    revoke(&stage, &[OLD]);
    let _running = operator(&stage);
    let revoked = stage.shows(&pool, "ImagesApproved", "ImageRevoked");
    let said = message(&revoked, "ImagesApproved");
    assert!(
        said.starts_with("a runs") && said.contains("ami-0bad"),
        "{said}"
    );
    assert_eq!(class.terms(), json!([{"id": ami(OLD)}]));
}

#[test]
fn an_image_is_not_approved_without_its_signers_or_parents_and_is_not_foreign_in_an_outage() {
    let stage = stage_with(READS);
    class_with_a_machine(&stage);
    stage.server.always(Reply::status(503));
    let _operator = operator(&stage);
    let pool = add_pool(&stage, "workers", in_mode("Observe", "default"));
    let unknown = stage.shows(&pool, "ImagesApproved", "RepositoryUnavailable");
    assert_eq!(condition(&unknown, "ImagesApproved")["status"], "Unknown");
    let prune = || {
        stage.plane.admin(nodeimage([
            "prune",
            "--cluster",
            "--keep",
            "0",
            "--repository",
            &stage.repo.root(),
        ]))
    };
    prune().fails("ImageInUse");

    stage.server.behave();
    stage.shows(&pool, "ImagesApproved", "Approved");
    let said = prune().succeeds().stderr;
    assert!(
        said.contains("keeping v2.24.0: the NodeImagePool"),
        "{said}"
    );

    let signed =
        stage.api.get(&format!("{REPOSITORIES}/default"))["spec"]["lookupTableKeys"].take();
    stage.edit(REPOSITORY, json!({"lookupTableKeys": null}));
    stage.says(&pool, "ReferenceUnsigned");
    stage.shows(&pool, "ImagesApproved", "UnverifiableImage");
    stage.edit(REPOSITORY, json!({"lookupTableKeys": signed}));
    stage.shows(&pool, "ImagesApproved", "Approved");

    stage.add_image("base", json!({"image": "v2.1.0"}));
    stage.edit(WORKERS, json!({"parentRefs": [{"name": "base"}]}));
    stage.shows(&pool, "ImagesApproved", "UnverifiableImage");
}

fn move_there_and_back(stage: &Stage) {
    let class = NodeClass::create(&stage.api, "default", &ami(OLD));
    class.launch("a");
    let pool = add_pool(stage, "workers", in_mode("Apply", "default"));
    assert_health(&stage.api.get(&pool), "InProgress", "Progressing");
    let _operator = operator(stage);
    wait_for_terms(&class, NEW);
    let new = json!([ami(NEW), NEW, 0, true]);
    wait_for_images(
        stage,
        &pool,
        &[json!([ami(OLD), OLD, 1, true]), new.clone()],
    );

    // Karpenter has not seen the change yet, so this one boots the old image, long after that has left the class.
    let late = class.request("late");
    class.resolve();
    stage.api.delete(&format!("{CLAIMS}/a"));
    wait_for_images(
        stage,
        &pool,
        &[json!([ami(OLD), OLD, 0, true]), new.clone()],
    );
    class.finish(late);
    wait_for_images(stage, &pool, &[json!([ami(OLD), OLD, 1, false]), new]);
    stage.says(&pool, "RollingOut");
    class.replace_drifted();
    assert_health(
        &stage.shows(&pool, "Ready", "Deployed"),
        "Current",
        "Healthy",
    );
    let shown = stage.plane.kubectl("get nip --no-headers").ok();
    assert!(
        shown.split_whitespace().take(8).eq([
            "workers", "workers", NEW, "1", "1", "True", "True", "Deployed"
        ]),
        "{shown}"
    );
    assert!(stage.event("workers", "PoolChanged").contains(NEW));

    stage.edit(WORKERS, json!({"image": "v2.99.0"}));
    assert_health(
        &stage.shows(&pool, "Ready", "ImageRefused"),
        "Failed",
        "Degraded",
    );
    assert_eq!(class.terms(), json!([{"id": ami(NEW)}]));
    stage.edit(WORKERS, json!({"image": OLD}));
    wait_for_terms(&class, OLD);
}

#[test]
fn a_class_is_moved_and_the_old_image_counts_until_nothing_can_boot_it() {
    let stage = stage();
    karpenter::install(&stage.api);
    move_there_and_back(&stage);
}

#[test]
#[ignore = "needs NODEIMAGE_CORPUS"]
fn karpenters_own_definitions_take_the_same_moves() {
    let stage = stage();
    install_from_the_corpus(&stage, "karpenter");
    move_there_and_back(&stage);
}

#[test]
fn a_write_that_would_be_wrong_is_refused_with_the_remedy() {
    let stage = stage();
    let class = class_with_a_machine(&stage);
    stage.edit(&class.path, json!({"amiFamily": null}));
    let _operator = operator(&stage);
    let pool = add_pool(&stage, "workers", in_mode("Apply", "default"));
    let refuses = |reason: &str, words: &str| {
        stage.wait(&pool, words, |object| {
            condition(object, "Stalled")["reason"] == reason
                && message(object, "Ready").contains(words)
        });
        assert_eq!(class.terms()[0]["id"], ami(OLD));
    };
    refuses("UnsupportedPool", "amiFamily");

    stage.edit(
        &class.path,
        json!({"amiFamily": "Custom", "amiSelectorTerms": [{"id": ami(OLD)}, {"tags": {"for": "arm64"}}]}),
    );
    refuses("UnsupportedPool", "has not resolved");
    class.resolve_to(&[(&ami(OLD), "amd64"), ("ami-0a", "arm64")]);
    refuses("UnsupportedPool", "lose an architecture. Give each");

    set_status(
        &stage.api,
        &class.path,
        json!({"subnets": [{"id": "subnet-1", "zone": "us-east-2a"}]}),
    );
    refuses("TargetMismatch", "us-east-2");

    add_pool(&stage, "twin", in_mode("Observe", "default"));
    refuses("PoolConflict", "twin");
}

#[test]
fn suspend_windows_and_the_deadline_behave_as_in_a_rollout() {
    let stage = stage();
    let class = class_with_a_machine(&stage);
    let _operator = stage.operator_at("2027-03-01T12:00:00Z", FLAGS);
    let mut spec = in_mode("Apply", "default");
    spec["suspend"] = json!(true);
    spec["windows"] = json!([{"startTime": "22:00", "endTime": "23:00"}]);
    let pool = add_pool(&stage, "workers", spec);
    assert_health(
        &stage.shows(&pool, "Ready", "Suspended"),
        "Failed",
        "Suspended",
    );
    stage.edit(&pool, json!({"suspend": null}));
    assert_eq!(
        stage.shows(&pool, "Ready", "OutsideWindow")["status"]["nextWindow"],
        "2027-03-01T22:00:00Z"
    );
    assert_eq!(class.terms()[0]["id"], ami(OLD));

    stage.edit(
        &pool,
        json!({"windows": [{"startTime": "11:00", "endTime": "23:00"}], "progressDeadline": "1s"}),
    );
    wait_for_terms(&class, NEW);
    class.resolve_to(&[]);
    stage.wait(&pool, "the deadline", |object| {
        condition(object, "Ready")["reason"] == "ProgressDeadlineExceeded"
            && message(object, "Ready").contains("AMI exists")
    });
    class.resolve();
    class.replace_drifted();
    stage.says(&pool, "Deployed");
}

#[test]
fn a_party_that_keeps_putting_the_terms_back_is_named_and_not_fought() {
    let stage = stage();
    let class = class_with_a_machine(&stage);
    let running = operator(&stage);
    let pool = add_pool(&stage, "workers", in_mode("Apply", "default"));
    let manifest = json!({
        "apiVersion": "karpenter.k8s.aws/v1", "kind": "EC2NodeClass",
        "metadata": {"name": "default"}, "spec": {"amiSelectorTerms": [{"id": ami(OLD)}]},
    });
    for _ in 0..2 {
        wait_for_terms(&class, NEW);
        let apply = stage.plane.kubectl(
            "apply --server-side --force-conflicts --field-manager kustomize-controller -f -",
        );
        apply.input(manifest.to_string()).ok();
    }
    assert!(
        stage
            .says(&pool, "PoolConflict")
            .contains("kustomize-controller")
    );

    drop(running);
    let _running = operator(&stage);
    class.launch("b");
    let later = stage.wait(&pool, "the second machine", |object| {
        object["status"]["images"][0]["machines"] == 2
    });
    assert_eq!(condition(&later, "Ready")["reason"], "PoolConflict");
    assert_eq!(class.terms()[0]["id"], ami(OLD));

    stage.api.patch(
        &pool,
        &json!({"metadata": {"annotations": {RECONCILE_REQUEST: "now"}}}),
    );
    wait_for_terms(&class, NEW);
}

#[test]
fn a_missing_definition_flag_or_right_is_the_pools_own_condition_and_clears() {
    let stage = stage_with("--set pools.clusterAPI.namespaces={default}");
    let running = operator(&stage);
    let pool = add_pool(&stage, "workers", in_mode("Apply", "default"));
    let elsewhere = add_pool(
        &stage,
        "elsewhere",
        json!({"clusterAPI": {"namespace": "other", "machineDeployment": "a"}}),
    );
    assert!(
        stage
            .says(&elsewhere, "PoolNotAllowed")
            .contains("pools.clusterAPI.namespaces")
    );
    assert!(
        stage
            .says(&pool, "ClusterUnavailable")
            .contains("a permission is missing")
    );
    running.probe("/readyz").unwrap();
    stage.resolved(WORKERS);

    stage.plane.install_chart("upgrade", READS);
    assert!(stage.says(&pool, "PoolNotFound").contains("CRD"));
    let class = class_with_a_machine(&stage);
    stage.wait(&pool, "the right to write", |object| {
        message(object, "Ready").contains("pools.apply")
    });
    stage
        .plane
        .install_chart("upgrade", &format!("{READS} --set pools.apply=true"));
    wait_for_terms(&class, NEW);
}

#[test]
fn an_image_is_not_foreign_if_its_table_is_corrupt_pruned_or_local() {
    let stage = stage_with(READS);
    class_with_a_machine(&stage);
    let path = v2(OLD, "info.json");
    let [table, signature] = [path.clone(), format!("{path}.sig")]
        .map(|file| String::from_utf8(stage.repo.read(&file)).unwrap());
    stage.repo.write(&path, "{");
    let running = operator(&stage);
    let pool = add_pool(&stage, "workers", in_mode("Observe", "default"));
    let says = |words| {
        stage.wait(&pool, words, |object| {
            condition(object, "ImagesApproved")["reason"] == "UnverifiableImage"
                && message(object, "ImagesApproved").contains(words)
        })
    };
    says("the lookup table of v2.24.0");

    stage.repo.write(&path, &table);
    stage.api.patch(
        &pool,
        &json!({"metadata": {"annotations": {RECONCILE_REQUEST: "now"}}}),
    );
    stage.shows(&pool, "ImagesApproved", "Approved");
    drop(running);
    stage.repo.remove(&path);
    let running = operator(&stage);
    says("it was v2.24.0");

    // The pins keep the NodeImage itself from being Ready, so only a search can find the image.
    drop(running);
    stage.api.create(CONFIG_MAPS, &json!({"metadata": {"name": "table"}, "data": {"info.json": table, "info.json.sig": signature}}));
    stage.edit(WORKERS, json!({"image": OLD, "lookupTableRef": {"name": "table"}, "measurements": {"4": {"expected": "1".repeat(64)}}}));
    let _running = operator(&stage);
    stage.shows(&pool, "ImagesApproved", "Approved");
}
