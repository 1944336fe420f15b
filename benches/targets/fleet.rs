//! From the operator's start to every existing object being Ready, against a bare client that
//! writes the same statuses.

use std::cell::RefCell;

use nodeimage_testkit::cluster::{IMAGES, REPOSITORIES};
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::{Key, Run, until};
use serde_json::json;

use crate::cluster::{self, Cluster, VERSIONS, in_parallel, results, withdrawals, writes};
use crate::{alternate, median, report, seconds};

/// A cluster that can be put back to having its objects and none of their statuses.
struct Fleet {
    cluster: Cluster,
    size: usize,
}

struct Costs {
    seconds: f64,
    memory: f64,
    writes: f64,
    most_fetches: usize,
}

impl Fleet {
    fn new(size: usize) -> Self {
        let mut cluster = Cluster::new();
        in_parallel(8, size, |index| {
            drop(
                cluster
                    .plane
                    .api
                    .create(IMAGES, &cluster::image(&format!("n{index}"), index)),
            );
        });
        let folder = cluster.plane.files.path("");
        cluster
            .plane
            .restart(|| drop(Run::new("cp").words("-r etcd saved").within(folder).ok()));
        Self { cluster, size }
    }

    fn reset(&mut self) {
        let (folder, plane) = (self.cluster.plane.files.path(""), &mut self.cluster.plane);
        plane.restart(|| {
            drop(
                Run::new("sh")
                    .args(["-c", "rm -r etcd && cp -r saved etcd"])
                    .within(folder)
                    .ok(),
            );
        });
        // This also waits for the API server to fill its cache and compile the schema's rules.
        until("the objects", || {
            plane
                .api
                .try_get(&format!(
                    "{IMAGES}?resourceVersion=0&fieldSelector=metadata.name=n0"
                ))
                .is_ok()
        });
        plane.api.patch(
            &format!("{IMAGES}/n0/status?dryRun=All"),
            &json!({"status": {"observedGeneration": 0}}),
        );
        self.cluster.server.take_requests();
    }

    fn operator(&mut self) -> (Costs, Operator) {
        self.reset();
        let Cluster {
            plane,
            account,
            server,
            ..
        } = &self.cluster;
        let (ready, mut operator) = (results(&plane.api), None);
        let seconds = seconds(|| {
            operator = Some(Operator::spawn(account, "--leader-elect"));
            assert_eq!(ready.take(self.size).count(), self.size);
        });
        let operator = operator.unwrap();
        settle(&operator);
        let requests = server.requests();
        let most_fetches = requests
            .iter()
            .map(|request| server.count(&request.path))
            .max()
            .unwrap_or(0);
        (
            Costs {
                seconds,
                memory: operator.memory("VmHWM"),
                writes: writes(&plane.api),
                most_fetches,
            },
            operator,
        )
    }

    /// The status of one object of each version, as a merge patch.
    fn statuses(&self) -> Vec<String> {
        let status = |index| json!({"status": self.cluster.plane.api.get(&format!("{IMAGES}/n{index}"))["status"]});
        (0..VERSIONS)
            .map(|index| status(index).to_string())
            .collect()
    }

    fn floor(&mut self, statuses: &[String], threads: usize) -> f64 {
        self.reset();
        let (api, size) = (&self.cluster.plane.api, self.size);
        let ready = results(api);
        seconds(|| {
            let watch = std::thread::spawn(move || ready.take(size).count());
            in_parallel(threads, size, |index| {
                api.patch_bare(
                    &format!("{IMAGES}/n{index}/status"),
                    &statuses[index % VERSIONS],
                );
            });
            assert_eq!(watch.join().unwrap(), size);
        })
    }

    /// Replaces the repository's key under a running operator, and times how long it takes every
    /// result to go.
    fn revoke(&self) -> f64 {
        let api = &self.cluster.plane.api;
        let intents = json!([{"name": "release", "keys": [{"pem": Key::default().pem()}]}]);
        let withdrawn = withdrawals(api);
        seconds(|| {
            api.patch(
                &format!("{REPOSITORIES}/default"),
                &json!({"spec": {"signingIntents": intents}}),
            );
            assert_eq!(withdrawn.take(self.size).count(), self.size);
        })
    }

    /// Merge patches that turn a status with a result into the one that the operator has now
    /// written for each version.
    fn refused_statuses(&self) -> Vec<String> {
        let patch = |index| {
            let mut status =
                self.cluster.plane.api.get(&format!("{IMAGES}/n{index}"))["status"].take();
            for field in ["resolved", "basis", "available"] {
                status[field] = json!(null);
            }
            json!({"status": status}).to_string()
        };
        (0..VERSIONS).map(patch).collect()
    }

    fn floor_of_revoking(&self, refused: &[String]) -> f64 {
        let api = &self.cluster.plane.api;
        let withdrawn = withdrawals(api);
        let size = self.size;
        seconds(|| {
            let watch = std::thread::spawn(move || withdrawn.take(size).count());
            in_parallel(WRITERS, size, |index| {
                api.patch_bare(
                    &format!("{IMAGES}/n{index}/status"),
                    &refused[index % VERSIONS],
                );
            });
            assert_eq!(watch.join().unwrap(), size);
        })
    }
}

/// As many as the operator has.
const WRITERS: usize = 16;

/// What happens to 10,000 objects that are Ready: a restart, and the removal of their key.
pub fn restart_and_revoke() {
    let mut fleet = Fleet::new(10_000);
    let mut memory_ratios = Vec::new();
    let mut times = Vec::new();
    let mut floors = Vec::new();
    for _ in 0..3 {
        let (first, mut operator) = fleet.operator();
        let ready = fleet.statuses();
        operator
            .process
            .signal(nodeimage_testkit::command::Signal::TERM);
        operator.process.wait();

        let restarted = Operator::start(&fleet.cluster.account, "--leader-elect");
        until("a reconcile of each object", || {
            restarted.metric("reconciles_total") >= fleet.size as f64
        });
        settle(&restarted);
        memory_ratios.push(restarted.memory("VmHWM") / first.memory);
        times.push(fleet.revoke());
        let refused = fleet.refused_statuses();
        drop(restarted);

        fleet.floor(&ready, WRITERS);
        floors.push(fleet.floor_of_revoking(&refused));
    }

    let worst_ratio = memory_ratios.into_iter().fold(0.0, f64::max);
    report(
        "10000 objects: peak memory after a restart, times the first",
        worst_ratio,
        1.15,
        "",
    );
    let time = median(times);
    let floor = median(floors);
    let detail = format!("{time:.2} s against {floor:.2} s");
    report(
        "10000 objects: key removed to no result, times the floor",
        time / floor,
        1.15,
        &detail,
    );
}

/// Waits until a second goes by without a reconcile.
fn settle(operator: &Operator) {
    let mut last = -1.0;
    until("the operator to rest", || {
        std::thread::sleep(std::time::Duration::from_secs(1));
        let now = operator.metric("reconciles_total");
        now <= std::mem::replace(&mut last, now)
    });
}

pub fn start_to_ready() {
    let (mut best, mut times) = (None, Vec::new());
    for (size, rounds, most_memory) in [(1_000, 7, 32.0), (10_000, 3, 96.0)] {
        let mut fleet = Fleet::new(size);
        let (first, mut operator) = fleet.operator();
        let api = fleet.cluster.plane.api.clone();
        let statuses = fleet.statuses();

        operator
            .process
            .signal(nodeimage_testkit::command::Signal::TERM);
        operator.process.wait();
        let restarted = Operator::start(&fleet.cluster.account, "--leader-elect");
        until("a pass over each object", || {
            restarted.metric("reconciles_total") >= size as f64
        });
        settle(&restarted);
        let (idle_writes, restarted_memory) =
            (writes(&api) - first.writes, restarted.memory("VmHWM"));
        drop(restarted);

        let threads = *best.get_or_insert_with(|| {
            let tried = [2, 4, 8, 16, 32, 64].map(|threads| {
                (
                    median([(); 3].map(|()| fleet.floor(&statuses, threads))),
                    threads,
                )
            });
            tried
                .into_iter()
                .min_by(|a, b| a.0.total_cmp(&b.0))
                .unwrap()
                .1
        });
        let (fleet, mut runs) = (RefCell::new(fleet), vec![first]);
        let run = || runs.push_mut(fleet.borrow_mut().operator().0).seconds;
        let (own, floor) = alternate(rounds, run, || fleet.borrow_mut().floor(&statuses, threads));
        times.push(own);

        let worst = |cost: fn(&Costs) -> f64| runs.iter().map(cost).fold(0.0, f64::max);
        let detail = format!("{own:.2} s against {floor:.2} s with {threads} writers");
        report(
            &format!("{size} objects: start to all Ready, times the floor"),
            own / floor,
            1.15,
            &detail,
        );
        report(
            &format!("{size} objects: API writes for each"),
            worst(|run| run.writes) / size as f64,
            1.05,
            "",
        );
        report(
            &format!("{size} objects: API writes after a restart"),
            idle_writes,
            0.0,
            "",
        );
        report(
            &format!("{size} objects: requests for any one document"),
            worst(|run| run.most_fetches as f64),
            1.0,
            "",
        );
        report(
            &format!("{size} objects: peak MiB"),
            worst(|run| run.memory),
            most_memory,
            "",
        );
        report(
            &format!("{size} objects: peak MiB after a restart"),
            restarted_memory,
            most_memory,
            "",
        );
    }
    report("10000 objects, times 1000", times[1] / times[0], 11.5, "");
}
