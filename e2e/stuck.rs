//! Upgrades that do not end by themselves: the status names what holds them up, and its advice
//! clears that.

use nodeimage_testkit::cluster::NODES;
use nodeimage_testkit::constellation::Turn;
use nodeimage_testkit::repository::{reference, registers};
use serde_json::json;

use crate::constellation::{Constellation, WORKERS};
use crate::stage::{ROLLOUT, message};

#[track_caller]
fn mentions(cluster: &Constellation, text: &str) {
    cluster.wait(ROLLOUT, text, |rollout| {
        message(rollout, "Ready").contains(text)
    });
}

/// Waits for the status to advise a kubectl command, and runs it.
#[track_caller]
fn follow_advice(cluster: &Constellation, command: &str) {
    mentions(cluster, &format!("(kubectl {command})"));
    cluster.plane.kubectl(command).ok();
}

fn begin_upgrade(cluster: &Constellation) {
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    cluster.arrives_at("v2.24.1");
}

fn step_back(cluster: &Constellation) {
    cluster.edit(WORKERS, json!({"image": "v2.24.0"}));
    cluster.edit(
        ROLLOUT,
        json!({"force": {"from": "v2.24.1", "to": "v2.24.0"}}),
    );
    cluster.arrives_at("v2.24.0");
}

#[test]
fn a_machine_that_never_joins_is_named_also_to_the_step_that_waits_behind_it() {
    let cluster = Constellation::with_rollout(&["v2.24.1", "v2.24.2"]);
    let _operator = cluster.operator("--rollout");
    begin_upgrade(&cluster);
    // The reference does not boot to the registers that were signed for it.
    cluster.stand_in.cloud.upload(
        "aws-sev-snp",
        &reference("v2.24.1", "aws"),
        &registers("other", "aws-sev-snp"),
    );
    cluster.stand_in.reconcile_until(Turn::Stuck);
    mentions(
        &cluster,
        "0 of 3 nodes run v2.24.1; the PendingNode node-3 is waiting",
    );
    cluster.edit(WORKERS, json!({"image": "v2.24.2"}));
    assert!(
        cluster
            .says(ROLLOUT, "UpgradeInProgress")
            .contains("the PendingNode node-3")
    );

    // Its signed registers were written, which is all that the operator can answer for.
    cluster.stand_in.cloud.upload(
        "aws-sev-snp",
        &reference("v2.24.1", "aws"),
        &registers("v2.24.1", "aws-sev-snp"),
    );
    step_back(&cluster);
    mentions(
        &cluster,
        "all nodes run v2.24.0, but NodeVersion still reports an upgrade under way; the PendingNode",
    );
    cluster.stand_in.pass_join_deadline();
    cluster.replace_all_nodes();
    cluster.says(ROLLOUT, "Deployed");
}

#[test]
fn a_node_that_joined_just_before_a_step_back_strands_its_pending_node() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    let _operator = cluster.operator("--rollout");
    begin_upgrade(&cluster);
    cluster.stand_in.reconcile_until(Turn::LaunchedMachine);
    cluster.stand_in.let_machines_join();
    step_back(&cluster);
    cluster.stand_in.reconcile_until(Turn::Stuck);
    cluster.stand_in.pass_join_deadline();
    assert_eq!(cluster.stand_in.reconcile(), Turn::Stuck);

    mentions(
        &cluster,
        "3 of 4 nodes run v2.24.0; the PendingNode node-3 blocks every replacement",
    );
    follow_advice(&cluster, "delete pendingnode node-3");
    cluster.replace_all_nodes();
    assert_eq!(cluster.says(ROLLOUT, "Deployed"), "all 4 nodes run v2.24.0");
}

#[test]
fn a_node_that_was_being_drained_stays_cordoned_after_a_step_back() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    let _operator = cluster.operator("--rollout");
    begin_upgrade(&cluster);
    cluster.stand_in.reconcile_until(Turn::CordonedNode);
    mentions(
        &cluster,
        "the Node node-0 is to be drained under the NodeMaintenance node-0",
    );
    step_back(&cluster);
    cluster.replace_all_nodes();
    cluster.says(ROLLOUT, "Deployed");

    follow_advice(&cluster, "delete nodemaintenance node-0");
    // What the maintenance operator then does.
    cluster.api.patch(
        &format!("{NODES}/node-0"),
        &json!({"spec": {"unschedulable": null}}),
    );
    cluster.wait(ROLLOUT, "no remark", |rollout| {
        message(rollout, "Ready") == "all 4 nodes run v2.24.0"
    });
}

#[test]
fn a_virtual_node_does_not_keep_the_rollout_from_being_ready_and_a_real_one_does() {
    let cluster = Constellation::with_rollout(&[]);
    let metadata = json!({"name": "virtual", "labels": {"type": "virtual-kubelet"}});
    cluster.api.create(NODES, &json!({"metadata": metadata}));
    let _operator = cluster.operator("--rollout");
    assert!(
        cluster
            .says(ROLLOUT, "Deployed")
            .contains("the virtual Nodes virtual have no image")
    );

    cluster
        .api
        .create(NODES, &json!({"metadata": {"name": "joining"}}));
    cluster.says(ROLLOUT, "RollingOut");
}
