//! The running operator: what Nodes and churn cost it, and how quickly it reacts and fails over.

use std::cell::RefCell;

use nodeimage_testkit::cluster::{IMAGES, NODES, node};
use nodeimage_testkit::command::Signal;
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::{sha256, until};
use serde_json::{Value, json};

use crate::cluster::{Cluster, image, in_parallel, results};
use crate::{alternate, report, seconds};

/// With a kubelet's list of 50 container images, which is most of a real Node.
fn large_node(index: usize) -> Value {
    let pulled = |own: usize| json!({"names": [format!("r.example/app@sha256:{}", sha256(own.to_string())), format!("r.example/app:{own}")], "sizeBytes": own});
    let mut node = node(
        &format!("ip-10-0-{index}.eu-west-1.compute.internal"),
        "eu-west-1",
    );
    node["spec"] = json!({"providerID": format!("aws:///eu-west-1a/i-{index:017x}")});
    node["status"] = json!({"images": (0..50).map(pulled).collect::<Value>()});
    node
}

pub fn nodes() {
    let cluster = Cluster::new();
    let (api, start) = (&cluster.plane.api, || {
        Operator::start(&cluster.account, "--leader-elect")
    });
    let mut empty = start();
    until("the repository's status", || {
        empty.metric("status_writes_total") > 0.0
    });
    let without = empty.memory("VmHWM");
    report("No objects: peak MiB", without, 20.0, "");
    empty.process.signal(Signal::TERM);
    empty.process.wait();

    in_parallel(8, 5000, |index| drop(api.create(NODES, &large_node(index))));
    let operator = start();
    let with = operator.memory("VmHWM");
    let mut ready = results(api);
    api.create(IMAGES, &image("a", 0));
    ready.next();
    let rested = || {
        std::thread::sleep(std::time::Duration::from_secs(2));
        (
            operator.metric("reconciles_total"),
            operator.memory("VmHWM"),
        )
    };
    let before = rested();
    in_parallel(8, 5000, |index| {
        let beat = json!({"status": {"conditions": [{"type": "Ready", "status": "True", "lastHeartbeatTime": "2026-01-01T00:00:00Z"}]}});
        api.patch(
            &format!("{NODES}/ip-10-0-{index}.eu-west-1.compute.internal/status"),
            &beat,
        );
    });
    let after = rested();
    report(
        "5000 Nodes: MiB added to the peak",
        with - without + after.1 - before.1,
        10.0,
        "",
    );
    report(
        "5000 Nodes: reconciles for a heartbeat of each",
        after.0 - before.0,
        0.0,
        "",
    );
}

pub fn latency() {
    let cluster = Cluster::new();
    let (api, _operator) = (
        &cluster.plane.api,
        Operator::start(&cluster.account, "--selector !bare"),
    );
    let ready = RefCell::new(results(api));
    api.create(IMAGES, &image("first", 0));
    ready.borrow_mut().next();
    until("the lists", || {
        api.get(&format!("{IMAGES}/first"))["status"]["available"].is_object()
    });
    let status = json!({"status": api.get(&format!("{IMAGES}/first"))["status"]}).to_string();
    let time = |bare: bool| {
        let name = format!("n{}", fastrand::u64(..));
        let mut object = image(&name, 0);
        object["metadata"]["labels"] = json!({if bare { "bare" } else { "own" }: "yes"});
        seconds(|| {
            api.create(IMAGES, &object);
            bare.then(|| api.patch_bare(&format!("{IMAGES}/{name}/status"), &status));
            assert_eq!(ready.borrow_mut().next(), Some(name));
        })
    };
    let (own, floor) = alternate(301, || time(false), || time(true));
    report(
        "Create to Ready, times the floor",
        own / floor,
        1.5,
        &format!("{:.1} ms against {:.1} ms", own * 1e3, floor * 1e3),
    );
}

pub fn failover() {
    let cluster = Cluster::new();
    let (api, start) = (&cluster.plane.api, || {
        Operator::start(&cluster.account, "--leader-elect")
    });
    let (mut leader, mut ready) = (start(), results(api));
    for (signal, name, most) in [
        (Signal::KILL, "kill -9", 20.0),
        (Signal::TERM, "SIGTERM", 3.0),
    ] {
        let mut slowest = 0.0_f64;
        for _ in 0..3 {
            until("a leader", || leader.metric("leader") > 0.0);
            let mut old = std::mem::replace(&mut leader, start());
            slowest = slowest.max(seconds(|| {
                old.process.signal(signal);
                old.process.wait();
                api.create(IMAGES, &image(&format!("n{}", fastrand::u64(..)), 0));
                ready.next();
            }));
        }
        report(
            &format!("Seconds from {name} to the standby's first result"),
            slowest,
            most,
            "the slowest of 3",
        );
    }
}

pub fn churn() {
    let cluster = Cluster::new();
    let (api, operator) = (&cluster.plane.api, Operator::start(&cluster.account, ""));
    let round = |round| {
        let ready = results(api);
        let watch = std::thread::spawn(move || ready.take(500).count());
        in_parallel(8, 500, |index| {
            drop(api.create(IMAGES, &image(&format!("n{round}-{index}"), index)));
        });
        assert_eq!(watch.join().unwrap(), 500);
        api.delete(IMAGES);
        operator.memory("VmRSS")
    };
    let used: Vec<_> = (0..40).map(round).collect();
    report(
        "Memory after 20000 objects came and went, times after 2000",
        used[39] / used[3],
        1.1,
        &format!("{:.1} MiB", used[39]),
    );
}
