//! A rollout that is killed, refused or overtaken between its writes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use nodeimage_testkit::cluster::repository_spec;
use nodeimage_testkit::{Key, Reply, until};
use serde_json::json;

use crate::constellation::{
    Constellation, IN_FLIGHT, JOIN, NODE_VERSION, WORKERS, Webhook, config,
};
use crate::stage::{REPOSITORY, ROLLOUT};

/// A cluster on its way to v2.24.1, whose operator can be killed just before its write of
/// `NodeVersion` lands.
struct Trap {
    cluster: Constellation,
    armed: Arc<AtomicBool>,
    caught: Arc<AtomicUsize>,
    _webhook: Webhook,
}

impl Trap {
    fn new() -> Self {
        let cluster = Constellation::with_rollout(&["v2.24.1", "v2.24.2"]);
        let (armed, caught) = (
            Arc::new(AtomicBool::new(false)),
            Arc::new(AtomicUsize::new(0)),
        );
        let (is_armed, count) = (armed.clone(), caught.clone());
        let webhook = Webhook::on(&cluster.api, NODE_VERSION, move |dry_run| {
            if dry_run {
                return true;
            }
            let admitted = !is_armed.load(SeqCst);
            count.fetch_add(1, SeqCst);
            until("the kill", || !is_armed.load(SeqCst));
            admitted
        });
        Self {
            cluster,
            armed,
            caught,
            _webhook: webhook,
        }
    }

    fn spring(&self) {
        let (cluster, before) = (&self.cluster, self.caught.load(SeqCst));
        self.armed.store(true, SeqCst);
        cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
        let operator = cluster.operator("--rollout");
        until("the second write", || self.caught.load(SeqCst) > before);
        drop(operator);
        self.armed.store(false, SeqCst);
        let [join, version] = cluster.both();
        assert!(join["metadata"]["annotations"][IN_FLIGHT].is_string());
        assert_eq!(
            (cluster.expected(), &version["spec"]["imageVersion"]),
            (config("v2.24.1"), &json!("v2.24.0"))
        );
    }
}

#[test]
fn killed_between_the_writes_it_finishes_with_the_old_backup() {
    let trap = Trap::new();
    trap.spring();
    let cluster = &trap.cluster;
    cluster.server.always(Reply::status(503));
    let _operator = cluster.operator("--rollout");
    cluster.arrives_at("v2.24.1");
    assert_eq!(
        cluster.api.get(JOIN)["data"]["attestationConfig_backup"],
        config("v2.24.0").to_string()
    );
}

#[test]
fn if_it_may_no_longer_finish_it_puts_the_old_measurements_back() {
    let trap = Trap::new();
    let cluster = &trap.cluster;
    let trust = |key: &Key| cluster.edit(REPOSITORY, repository_spec(&cluster.server.url, key));
    let suspend = |suspend: bool| cluster.edit(ROLLOUT, json!({"suspend": suspend}));
    let changes: [[&dyn Fn(); 2]; 4] = [
        [&|| trust(&Key::default()), &|| trust(&cluster.repo.key)],
        [
            &|| cluster.edit(WORKERS, json!({"image": "v2.24.9"})),
            &|| (),
        ],
        [&|| suspend(true), &|| suspend(false)],
        [&|| cluster.api.delete(ROLLOUT), &|| cluster.add_rollout()],
    ];
    let version = cluster.api.get(NODE_VERSION);
    for [change, mend] in changes {
        trap.spring();
        change();
        let operator = cluster.operator("--rollout");
        cluster.arrives_at("v2.24.0");
        assert_eq!(
            cluster.api.get(JOIN)["data"]["attestationConfig"],
            config("v2.24.0").to_string()
        );
        assert_eq!(cluster.api.get(NODE_VERSION)["spec"], version["spec"]);
        assert!(
            cluster
                .event("cluster", "StepUndone")
                .starts_with("Warning")
        );
        drop(operator);
        mend();
    }

    // An edit to another good image undoes the half step, and then takes the new one from the old
    // values.
    trap.spring();
    cluster.edit(WORKERS, json!({"image": "v2.24.2"}));
    let _operator = cluster.operator("--rollout");
    cluster.arrives_at("v2.24.2");
    assert_eq!(
        cluster.api.get(JOIN)["data"]["attestationConfig_backup"],
        config("v2.24.0").to_string()
    );
}

#[test]
fn an_edit_of_join_config_during_the_first_write_is_not_lost() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    let mut edited = config("v2.24.0");
    edited["bootloaderVersion"] = json!(4);
    let (api, first, patch) = (
        cluster.api.clone(),
        AtomicBool::new(true),
        json!({"data": {"attestationConfig": edited.to_string()}}),
    );
    let _webhook = Webhook::on(&cluster.api, JOIN, move |_| {
        first.swap(false, SeqCst).then(|| api.patch(JOIN, &patch));
        true
    });
    let _operator = cluster.operator("--rollout");
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    cluster.arrives_at("v2.24.1");
    assert_eq!(cluster.expected()["bootloaderVersion"], 4);
    assert_eq!(
        cluster.api.get(JOIN)["data"]["attestationConfig_backup"],
        edited.to_string()
    );
}

#[test]
fn a_second_write_that_is_refused_or_never_answered_is_undone_and_tried_again() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    let (tries, api, before) = (
        AtomicUsize::new(0),
        cluster.api.clone(),
        cluster.version_of(JOIN),
    );
    let _webhook = Webhook::on(&cluster.api, NODE_VERSION, move |dry_run| {
        let join = || api.get(JOIN)["metadata"].take();
        match (tries.fetch_add(1, SeqCst), dry_run) {
            // A refused dry run must have cost no write, or the next is refused too.
            (1, true) => join()["resourceVersion"] == before,
            (0, true) | (2, false) => false,
            (4, false) => {
                until("the undo", || join()["annotations"][IN_FLIGHT].is_null());
                false
            }
            (count, _) => count != 2,
        }
    });
    let operator = cluster.operator("--rollout --leader-elect");
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    assert!(
        cluster
            .says(ROLLOUT, "ClusterUnavailable")
            .contains("denied the request")
    );
    cluster.arrives_at("v2.24.1");
    for why in ["denied the request", "did not answer in time"] {
        let log = operator.process.log();
        assert!(
            log.lines()
                .any(|line| line.contains("were put back") && line.contains(why)),
            "{log}"
        );
    }
}

#[test]
fn a_restart_of_the_api_server_between_the_writes_only_delays_the_step() {
    let mut trap = Trap::new();
    trap.armed.store(true, SeqCst);
    let _operator = trap.cluster.operator("--rollout");
    trap.cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    until("the second write", || trap.caught.load(SeqCst) > 0);
    trap.cluster
        .stage
        .plane
        .restart(|| trap.armed.store(false, SeqCst));
    trap.cluster.arrives_at("v2.24.1");
    assert_eq!(
        trap.cluster.api.get(JOIN)["data"]["attestationConfig_backup"],
        config("v2.24.0").to_string()
    );
}

#[test]
fn while_a_revocation_could_go_unseen_nothing_new_is_ready_or_rolled_out() {
    let mut cluster = Constellation::with_rollout(&["v2.24.1", "v2.24.2"]);
    cluster.edit(ROLLOUT, json!({"suspend": true}));
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    let operator = cluster.operator("--rollout");
    cluster.says(ROLLOUT, "Suspended");
    let before = cluster.both();

    let watchable = |cluster: &Constellation, kinds: &[&str]| {
        let patch =
            json!([{"op": "replace", "path": "/rules/0/resources", "value": kinds}]).to_string();
        cluster
            .plane
            .kubectl("patch clusterrole nodeimage --type json -p")
            .args([patch])
            .ok();
    };
    watchable(&cluster, &["nodeimages", "nodeimagerollouts"]);
    cluster.stage.plane.restart(|| ());
    cluster.edit(
        REPOSITORY,
        repository_spec(&cluster.server.url, &Key::default()),
    );
    let new = cluster.add_image("new", json!({"image": "v2.24.2"}));
    until("the fetch", || {
        cluster.server.count("v2.24.2/image/measurements.json") > 0
    });
    cluster.edit(ROLLOUT, json!({"suspend": false}));
    cluster.says(ROLLOUT, "ClusterUnavailable");
    assert!(operator.probe("/readyz").is_err());

    watchable(
        &cluster,
        &["nodeimages", "nodeimagerollouts", "nodeimagerepositories"],
    );
    cluster.says(ROLLOUT, "ImageRefused");
    cluster.says(&new, "SignatureInvalid");
    assert!(
        cluster
            .contract
            .history("new")
            .iter()
            .all(|own| own["status"]["resolved"].is_null())
    );
    assert_eq!(cluster.both(), before);
}
