//! Pools of Cluster API. The tests play its controllers, which `make cluster-api` runs for real.

use nodeimage_testkit::cluster::condition;
use nodeimage_testkit::provisioners::cluster_api::{DEPLOYMENT_LABEL, Fleet, aws_machine};
use nodeimage_testkit::provisioners::name_of;
use nodeimage_testkit::{eventually, until};
use serde_json::{Value, json};

use super::{NEW, OLD, WORKERS, add_pool, ami, operator, stage, wait_for_images};
use crate::stage::message;

pub const IN_A_DEPLOYMENT: &str = "/spec/template/spec/infrastructureRef/name";

pub fn of_the_deployment(name: &str) -> Value {
    json!({"mode": "Apply", "clusterAPI": {"namespace": "default", "machineDeployment": name}})
}

/// Waits for an owner to name another template than this one, and returns that.
#[track_caller]
pub fn next_template(fleet: &Fleet, owner: &str, pointer: &str, before: &str) -> Value {
    let name = eventually("another template", || {
        let name = fleet
            .api
            .get(owner)
            .pointer(pointer)
            .unwrap()
            .as_str()
            .unwrap()
            .to_owned();
        if name == before { Err(name) } else { Ok(name) }
    });
    fleet.api.get(&fleet.path(&fleet.template_kind(), &name))
}

#[test]
fn a_deployment_gets_a_copy_of_its_template_and_only_unused_copies_are_removed() {
    for version in ["v1beta2", "v1beta1"] {
        let stage = stage();
        let fleet = Fleet::on_aws(&stage.api, version);
        fleet.install();
        fleet.add_template("by-hand", &aws_machine(&ami(OLD)));
        let deployment = fleet.add_deployment("workers", "by-hand");
        let _operator = operator(&stage);
        let pool = add_pool(&stage, "workers", of_the_deployment("workers"));
        let copy = next_template(&fleet, &deployment, IN_A_DEPLOYMENT, "by-hand");
        assert_eq!(copy["spec"]["template"]["spec"], aws_machine(&ami(NEW)));
        assert_eq!(
            copy["metadata"]["labels"],
            json!({"app.kubernetes.io/managed-by": "nodeimage", "cluster.x-k8s.io/cluster-name": "fleet"})
        );
        let first = name_of(&copy);
        let metadata = json!({"name": "first", "labels": {DEPLOYMENT_LABEL: "workers"}});
        let set = fleet.create(
            "MachineSet",
            &metadata,
            &fleet.deployment_spec("workers", first),
        );
        let says = |words| {
            stage.wait(&pool, words, |object| {
                message(object, "Ready").contains(words)
            })
        };
        says("wants machines, and has none");
        let launching = json!({"name": "stuck", "labels": {DEPLOYMENT_LABEL: "workers"}});
        let stuck = json!({"infrastructureRef": fleet.reference("AWSMachine", "stuck")});
        fleet.create("AWSMachine", &launching, &aws_machine(&ami(NEW)));
        fleet.create("Machine", &launching, &stuck);
        fleet.add_machine("a", (DEPLOYMENT_LABEL, "workers"), first);
        says("only 1 are Ready");
        fleet.remove_machine("stuck");
        stage.says(&pool, "Deployed");

        // A person's own copy of the copy has its annotation.
        fleet.create(
            &fleet.template_kind(),
            &json!({"name": "theirs", "annotations": copy["metadata"]["annotations"]}),
            &copy["spec"],
        );
        stage.edit(WORKERS, json!({"image": OLD}));
        let second = next_template(&fleet, &deployment, IN_A_DEPLOYMENT, first);
        fleet.observe(&deployment);
        fleet.remove_machine("a");
        let old = json!([ami(OLD), OLD, 0, true]);
        wait_for_images(
            &stage,
            &pool,
            &[old.clone(), json!([ami(NEW), NEW, 0, true])],
        );
        stage.edit(&set, json!({"replicas": 0}));
        wait_for_images(&stage, &pool, &[old]);
        assert_eq!(fleet.templates().len(), 4);

        stage.api.delete(&set);
        until("the first copy to go", || {
            fleet
                .templates()
                .iter()
                .map(name_of)
                .eq(["by-hand", "theirs", name_of(&second)])
        });
        assert!(second["metadata"]["ownerReferences"].is_null());
    }
}

#[test]
fn a_control_plane_is_moved_and_an_update_in_place_may_run_either_image() {
    for (version, nesting) in [("v1beta2", "/spec"), ("v1beta1", "")] {
        let stage = stage();
        let fleet = Fleet::on_aws(&stage.api, version);
        fleet.install();
        fleet.define(&["KubeadmControlPlane"]);
        fleet.add_template("by-hand", &aws_machine(&ami(OLD)));
        let mut template =
            json!({"infrastructureRef": fleet.reference(&fleet.template_kind(), "by-hand")});
        if !nesting.is_empty() {
            template = json!({"spec": template});
        }
        let plane = fleet.create(
            "KubeadmControlPlane",
            &json!({"name": "masters"}),
            &json!({"machineTemplate": template}),
        );
        let machine = fleet.add_machine(
            "a",
            ("cluster.x-k8s.io/control-plane-name", "masters"),
            "by-hand",
        );
        let _operator = operator(&stage);
        let pool = add_pool(
            &stage,
            "masters",
            json!({"mode": "Apply", "clusterAPI": {"namespace": "default", "kubeadmControlPlane": "masters"}}),
        );
        next_template(
            &fleet,
            &plane,
            &format!("/spec/machineTemplate{nesting}/infrastructureRef/name"),
            "by-hand",
        );
        let new = json!([ami(NEW), NEW, 0, true]);
        wait_for_images(
            &stage,
            &pool,
            &[json!([ami(OLD), OLD, 1, false]), new.clone()],
        );

        let updating = |value: Value| json!({"metadata": {"annotations": {"in-place-updates.internal.cluster.x-k8s.io/update-in-progress": value}}});
        stage.api.patch(&machine, &updating(json!("")));
        let either = [json!([ami(OLD), OLD, 0, true]), new];
        wait_for_images(&stage, &pool, &either);
        stage.edit(&fleet.path("AWSMachine", "a"), aws_machine(&ami(NEW)));
        stage.edit(&pool, json!({"progressDeadline": "1h"}));
        assert_eq!(
            condition(&wait_for_images(&stage, &pool, &either), "Ready")["reason"],
            "RollingOut"
        );
        stage.api.patch(&machine, &updating(Value::Null));
        stage.says(&pool, "Deployed");
    }
}

#[test]
fn a_deployment_that_is_paused_owned_or_elsewhere_is_left_alone() {
    let stage = stage();
    let fleet = Fleet::on_aws(&stage.api, "v1beta2");
    fleet.install();
    let _operator = operator(&stage);
    let pool = add_pool(&stage, "workers", of_the_deployment("workers"));
    let says = |reason: &str, words: &str| {
        stage.wait(&pool, words, |object| {
            condition(object, "Ready")["reason"] == reason
                && message(object, "Ready").contains(words)
        });
    };
    let cluster = fleet.create(
        "Cluster",
        &json!({"name": "fleet"}),
        &json!({"paused": true}),
    );
    says("PoolNotFound", "default/workers does not exist");
    let deployment = fleet.add_deployment("workers", "by-hand");
    says("PoolNotFound", "by-hand");
    fleet.add_template("by-hand", &json!({"imageLookupOrg": "1"}));
    let machine = fleet.add_machine("a", (DEPLOYMENT_LABEL, "workers"), "by-hand");
    says("Suspended", "the Cluster fleet is paused");
    stage.shows(&pool, "ImagesApproved", "UnverifiableImage");

    stage.api.patch(
        &deployment,
        &json!({"metadata": {"labels": {"topology.cluster.x-k8s.io/owned": ""}}}),
    );
    stage.edit(&cluster, json!({"paused": false}));
    says("PoolConflict", "ClusterClass");
    stage.edit(&machine, json!({"providerID": "aws:///us-east-2b/i-1"}));
    says("TargetMismatch", "us-east-2");
    stage.edit(
        WORKERS,
        json!({"target": {"csp": "gcp", "attestationVariant": "gcp-sev-es"}}),
    );
    says("TargetMismatch", "gcp");
    assert_eq!(fleet.templates().len(), 1);
}
