//! 100 pools of Cluster API with 10,000 machines. Each of its machines is two objects, and so costs more than one of
//! Karpenter.

use std::time::{Duration, Instant};

use nodeimage_testkit::cluster::{IMAGES, REPOSITORIES, condition, object};
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::provisioners::cluster_api::{DEPLOYMENT_LABEL, Fleet, aws_machine};
use nodeimage_testkit::provisioners::{POOLS, set_status};
use nodeimage_testkit::repository::{reference, registers};
use nodeimage_testkit::trustee::{self, VALUES, VERIFIERS, allowed_versions};
use serde_json::json;

use crate::cluster::{Cluster, image, in_parallel, writes};
use crate::{report, seconds};

const POOL_COUNT: usize = 100;
const MACHINES: usize = 10_000;
const FLAGS: &str = "--cluster-api-namespaces default";
const FIRST_POOL: (&str, &str) = (DEPLOYMENT_LABEL, "pool-0");

fn wait_for(test: impl Fn() -> bool) {
    let started = Instant::now();
    while !test() {
        assert!(started.elapsed() < Duration::from_mins(3));
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Half of the machines run an older image than the wanted one.
fn fill(fleet: &Fleet) {
    fleet.install();
    for version in ["v2.24.0", "v2.24.1"] {
        fleet.add_template(version, &aws_machine(&reference(version, "aws")));
    }
    in_parallel(16, MACHINES, |index| {
        let pool = format!("pool-{}", index % POOL_COUNT);
        if index < POOL_COUNT {
            fleet.add_deployment(&pool, "v2.24.1");
        }
        let template = format!("v2.24.{}", index / POOL_COUNT % 2);
        fleet.add_machine(
            &format!("{pool}-machine-{index}"),
            (DEPLOYMENT_LABEL, &pool),
            &template,
        );
    });
}

pub fn many_machines() {
    let cluster = Cluster::new();
    let api = &cluster.plane.api;
    cluster
        .plane
        .install_chart("upgrade", "--set pools.clusterAPI.namespaces={default}");
    api.patch(
        &format!("{REPOSITORIES}/default"),
        &json!({"spec": {"allowUnsignedOutputs": true}}),
    );
    api.create(IMAGES, &image("workers", 1));
    let fleet = Fleet::on_aws(api, "v1beta2");
    fill(&fleet);

    let operator = Operator::start(&cluster.account, FLAGS);
    wait_for(|| condition(&api.get(&format!("{IMAGES}/workers")), "Ready")["status"] == "True");
    let with_none = operator.memory("VmHWM");
    for index in 0..POOL_COUNT {
        let name = format!("pool-{index}");
        let spec = json!({"nodeImageRef": {"name": "workers"}, "clusterAPI": {"namespace": "default", "machineDeployment": name}});
        api.create(POOLS, &object("NodeImagePool", &name, spec));
    }
    wait_for(|| {
        api.list(POOLS)
            .iter()
            .all(|pool| condition(pool, "ImagesApproved")["status"] == "True")
    });
    std::thread::sleep(Duration::from_secs(2));

    let before = writes(api);
    in_parallel(4, 1000, |index| {
        let machine = fleet.path(
            "Machine",
            &format!("pool-{}-machine-{index}", index % POOL_COUNT),
        );
        set_status(
            api,
            &machine,
            json!({"lastUpdated": "2027-01-01T00:00:00Z"}),
        );
    });
    std::thread::sleep(Duration::from_secs(5));
    report(
        "Pools: writes at rest and for 1,000 heartbeats",
        writes(api) - before,
        0.0,
        "",
    );

    let machines_in_first = || {
        api.get(&format!("{POOLS}/pool-0"))["status"]["machines"]
            .as_u64()
            .unwrap()
    };
    let delays = (0..10).map(|round| {
        std::thread::sleep(Duration::from_millis(1100));
        let before = machines_in_first();
        seconds(|| {
            fleet.add_machine(&format!("added-{round}"), FIRST_POOL, "v2.24.1");
            wait_for(|| machines_in_first() > before);
        })
    });
    report(
        "Pools: seconds from a new machine to the status",
        delays.fold(0.0, f64::max),
        1.0,
        "the slowest of 10",
    );

    std::thread::sleep(Duration::from_secs(2));
    let before = operator.metric("status_writes");
    let took = seconds(|| {
        for round in 0..200 {
            fleet.add_machine(&format!("churn-{round}"), FIRST_POOL, "v2.24.1");
            std::thread::sleep(Duration::from_millis(40));
        }
    });
    // The first write begins the first interval.
    let intervals = operator.metric("status_writes") - before - 1.0;
    report(
        "Pools: status writes a second while one churns",
        intervals / took,
        1.0,
        "200 new machines",
    );
    report(
        "Pools: MiB added by 100 with 10,000 machines",
        operator.memory("VmHWM") - with_none,
        15.0,
        &format!("to {with_none:.0} MiB"),
    );
}

/// All of the pools name one verifier.
pub fn revocation() {
    let cluster = Cluster::new();
    let api = &cluster.plane.api;
    let versions = ["v2.24.0", "v2.24.1"];
    for version in versions {
        cluster
            .repo
            .add_for_a_tpm(version, &registers(version, "tpm"));
    }
    trustee::install(
        &cluster.plane,
        "--set pools.clusterAPI.namespaces={default}",
    );
    let repository = format!("{REPOSITORIES}/default");
    api.patch(
        &repository,
        &json!({"spec": {"allowUnsignedOutputs": true}}),
    );
    api.create(
        IMAGES,
        &object(
            "NodeImage",
            "workers",
            json!({"image": versions[1], "target": {"attestationVariant": "tpm"}}),
        ),
    );
    fill(&Fleet::on_aws(api, "v1beta2"));
    for index in 0..POOL_COUNT {
        let name = format!("pool-{index}");
        let spec = json!({
        "nodeImageRef": {"name": "workers"}, "verifierRefs": [{"name": "trustee"}],
        "clusterAPI": {"namespace": "default", "machineDeployment": name},
        });
        api.create(POOLS, &object("NodeImagePool", &name, spec));
    }
    api.create(
        VERIFIERS,
        &object(
            "NodeImageVerifier",
            "trustee",
            json!({"trustee": trustee::location()}),
        ),
    );

    let operator = Operator::start(
        &cluster.account,
        &format!("{FLAGS} --verifier-namespaces {}", trustee::NAMESPACE),
    );
    let allowed = || allowed_versions(&api.get(VALUES));
    let revoke = |version: &str| {
        let took = seconds(|| {
            api.patch(
                &repository,
                &json!({"spec": {"revokedImages": [{"image": version}]}}),
            );
            wait_for(|| !allowed().iter().any(|allowed| allowed == version));
        });
        api.patch(&repository, &json!({"spec": {"revokedImages": null}}));
        took
    };
    wait_for(|| allowed() == versions);

    // The wanted image comes back after each round. The older one does not, so only the first round revokes it.
    let delays = (0..10).map(|round| {
        wait_for(|| allowed().iter().any(|allowed| allowed == versions[1]));
        std::thread::sleep(Duration::from_secs(2));
        revoke(versions[usize::from(round > 0)])
    });
    report(
        "Verifier: seconds from a revocation to the ConfigMap",
        delays.fold(0.0, f64::max),
        1.0,
        "the slowest of 10",
    );
    report(
        "Verifier: MiB at the peak, with 100 pools and 10,000 machines",
        operator.memory("VmHWM"),
        64.0,
        "",
    );
}
