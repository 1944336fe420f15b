//! Cluster API's own controllers take a MachineDeployment from one image to the next, and back. Only the
//! infrastructure provider is a stand-in, and the API server is its own workload cluster.
#![allow(
    clippy::unwrap_used,
    clippy::panic,
    reason = "a test fails by panicking"
)]

use std::path::Path;
use std::time::{Duration, Instant};

use nodeimage_testkit::cluster::{
    ControlPlane, IMAGES, NODES, REPOSITORIES, condition, node, object, repository_spec,
};
use nodeimage_testkit::command::Process;
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::provisioners::cluster_api::{DEPLOYMENT_LABEL, Fleet, aws_machine};
use nodeimage_testkit::provisioners::{POOLS, conditions, name_of, set_status};
use nodeimage_testkit::repository::reference;
use nodeimage_testkit::{Repo, Server, text, tool};
use serde_json::{Value, json};

const VERSIONS: [&str; 2] = ["v2.24.0", "v2.24.1"];
/// The controllers wait between their steps, and a deployment takes many.
const PATIENCE: Duration = Duration::from_mins(4);

/// Gives each AWSMachine that a Machine owns an instance, whose Node is Ready at once.
fn provide(fleet: &Fleet) {
    for machine in fleet.api.list(&fleet.list_path("AWSMachine")) {
        let mut owners = machine["metadata"]["ownerReferences"]
            .as_array()
            .into_iter()
            .flatten();
        if !machine["spec"]["providerID"].is_null()
            || !owners.any(|owner| owner["kind"] == "Machine")
        {
            continue;
        }
        let name = name_of(&machine);
        let instance = json!({"providerID": format!("aws:///eu-west-1a/{name}")});
        let mut node = node(name, "eu-west-1");
        node["spec"] = instance.clone();
        let mut all = conditions(&["MemoryPressure", "DiskPressure", "PIDPressure"], "False");
        all.as_array_mut()
            .unwrap()
            .push(conditions(&["Ready"], "True")[0].take());
        node["status"] = json!({"conditions": all});
        fleet.api.create(NODES, &node);
        let path = fleet.path("AWSMachine", name);
        fleet.api.patch(&path, &json!({"spec": instance}));
        set_status(
            &fleet.api,
            &path,
            json!({"initialization": {"provisioned": true}, "conditions": conditions(&["Ready"], "True")}),
        );
    }
}

fn start_controllers(plane: &ControlPlane, fleet: &Fleet) -> Process {
    let definitions = Path::new(&tool("cluster-api").program()).with_file_name("crds.yaml");
    plane.kubectl("create -f").args([text(definitions)]).ok();
    plane
        .kubectl("wait --for condition=Established crd --all")
        .ok();
    fleet.define(&["AWSMachineTemplate", "AWSMachine"]);
    plane
        .admin(tool("cluster-api"))
        .spawn(&plane.files.path("cluster-api.log"))
}

/// A cluster with one machine as its control plane, and the deployment `workers`.
fn create_cluster(plane: &ControlPlane, fleet: &Fleet) {
    let of_the_cluster = json!({"cluster.x-k8s.io/cluster-name": "fleet"});
    let kubeconfig = std::fs::read_to_string(plane.kubeconfig()).unwrap();
    let secret = json!({"metadata": {"name": "fleet-kubeconfig", "labels": of_the_cluster}, "stringData": {"value": kubeconfig}});
    plane
        .api
        .create("/api/v1/namespaces/default/secrets", &secret);
    fleet.create(
        "Cluster",
        &json!({"name": "fleet"}),
        &json!({"controlPlaneEndpoint": {"host": "127.0.0.1", "port": plane.port()}}),
    );

    let machine = aws_machine(&reference(VERSIONS[0], "aws"));
    fleet.create("AWSMachine", &json!({"name": "master"}), &machine);
    let labels =
        json!({"cluster.x-k8s.io/cluster-name": "fleet", "cluster.x-k8s.io/control-plane": ""});
    let spec = json!({"clusterName": "fleet", "bootstrap": {"dataSecretName": "join"}, "infrastructureRef": fleet.reference("AWSMachine", "master")});
    fleet.create(
        "Machine",
        &json!({"name": "master", "labels": labels}),
        &spec,
    );

    fleet.add_template("by-hand", &machine);
    // Cluster API's webhook would fill these in.
    let mut spec = fleet.deployment_spec("workers", "by-hand");
    spec["rollout"] = json!({"strategy": {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": 1, "maxUnavailable": 0}}});
    fleet.create(
        "MachineDeployment",
        &json!({"name": "workers", "labels": of_the_cluster}),
        &spec,
    );
}

#[test]
fn a_deployment_goes_to_the_next_image_and_back_and_outlives_its_pool() {
    let plane = ControlPlane::default();
    let fleet = Fleet::on_aws(&plane.api, "v1beta2");
    let controllers = start_controllers(&plane, &fleet);
    create_cluster(&plane, &fleet);

    let repo = Repo::with(&VERSIONS);
    repo.list(&[VERSIONS[1], VERSIONS[0]]);
    let server = Server::of(&repo.root());
    let account = plane.install_chart(
        "install",
        "--set pools.clusterAPI.namespaces={default} --set pools.apply=true",
    );
    let _operator = Operator::start(
        &account,
        "--cluster-api-namespaces default --csp aws --region eu-west-1 --attestation-variant aws-sev-snp",
    );
    let mut repository = repository_spec(&server.url, &repo.key);
    repository["allowUnsignedOutputs"] = json!(true);
    plane.api.create(
        REPOSITORIES,
        &object("NodeImageRepository", "default", repository),
    );
    plane.api.create(
        IMAGES,
        &object("NodeImage", "workers", json!({"image": VERSIONS[0]})),
    );
    let spec = json!({"nodeImageRef": {"name": "workers"}, "mode": "Apply", "clusterAPI": {"namespace": "default", "machineDeployment": "workers"}});
    plane
        .api
        .create(POOLS, &object("NodeImagePool", "workers", spec));
    let pool = format!("{POOLS}/workers");

    let run_until = |what: &str, is_done: &dyn Fn() -> bool| {
        let started = Instant::now();
        while !is_done() {
            assert!(
                started.elapsed() < PATIENCE,
                "{what}: {:#}\n{}",
                json!(plane.api.list(POOLS)),
                controllers.log()
            );
            provide(&fleet);
            std::thread::sleep(Duration::from_millis(100));
        }
    };
    let images_of_workers = || -> Vec<Value> {
        let clones = plane.api.list(&format!(
            "{}?labelSelector={DEPLOYMENT_LABEL}",
            fleet.list_path("AWSMachine")
        ));
        clones
            .iter()
            .map(|clone| clone["spec"]["ami"]["id"].clone())
            .collect()
    };
    for version in [VERSIONS[0], VERSIONS[1], VERSIONS[0]] {
        plane.api.patch(
            &format!("{IMAGES}/workers"),
            &json!({"spec": {"image": version}}),
        );
        run_until(version, &|| {
            let pool = plane.api.get(&pool);
            let status = &pool["status"];
            assert_ne!(
                condition(&pool, "ImagesApproved")["status"],
                "False",
                "{status:#}"
            );
            status["wanted"]["version"] == version
                && status["updatedMachines"] == 2
                && condition(&pool, "Ready")["status"] == "True"
        });
        assert_eq!(
            images_of_workers(),
            vec![json!(reference(version, "aws")); 2]
        );
        print!("{}", plane.kubectl("get nip").ok());
    }
    run_until("the first copy to go", &|| fleet.templates().len() == 2);

    plane.api.delete(&pool);
    plane.api.patch(
        &fleet.path("MachineDeployment", "workers"),
        &json!({"spec": {"replicas": 3}}),
    );
    run_until("a further machine", &|| images_of_workers().len() == 3);
}
