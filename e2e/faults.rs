//! Seeded faults. The stage holds every version of every object against the status contract.
//! `NODEIMAGE_SEED` picks another sequence.

use std::sync::Mutex;
use std::time::Duration;

use fastrand::Rng;
use nodeimage_testkit::cluster::{IMAGES, REPOSITORIES, condition, repository_spec};
use nodeimage_testkit::command::Signal;
use nodeimage_testkit::repository::{reference, registers, v2};
use nodeimage_testkit::server::Manner;
use nodeimage_testkit::{Key, Reply, Repo, Server, until};
use serde_json::json;

use crate::constellation::{Constellation, IN_FLIGHT, JOIN, NODE_VERSION, WORKERS, config, upload};
use crate::stage::{REPOSITORY, ROLLOUT, Stage, image};

const VERSIONS: [&str; 4] = ["v2.24.0", "v2.24.1", "v2.24.2", "v2.24.3"];

fn seeded() -> Rng {
    Rng::with_seed(std::env::var("NODEIMAGE_SEED").map_or(1, |seed| seed.parse().unwrap()))
}

/// Spaces the faults out. Nothing is waited for by this.
fn dawdle(rng: &mut Rng, longest: u64) {
    std::thread::sleep(Duration::from_millis(rng.u64(..longest)));
}

/// No version that was ever published mixes two images.
fn assert_results_whole(stage: &Stage) {
    let history = stage.contract.history("");
    let results: Vec<_> = history
        .iter()
        .map(|own| &own["status"]["resolved"])
        .filter(|own| own.is_object())
        .collect();
    assert!(!results.is_empty());
    for resolved in results {
        let version = resolved["version"].as_str().unwrap();
        assert_eq!(resolved["reference"], reference(version, "aws"));
        assert_eq!(resolved["measurements"], registers(version, "aws-sev-snp"));
    }
}

/// Edits, deletes or creates one of a few objects.
fn stir(stage: &Stage, rng: &mut Rng) {
    let (name, spec) = (
        format!("n{}", rng.u8(..8)),
        json!({"image": rng.choice(VERSIONS), "interval": "1s"}),
    );
    if rng.u8(..3) == 0 {
        stage.api.try_delete(&image(&name)).ok();
    }
    if stage
        .api
        .try_patch(&image(&name), &json!({"spec": spec}))
        .is_err()
    {
        stage.add_image(&name, spec);
    }
}

#[test]
fn each_misbehaviour_of_a_repository_has_its_reason_and_takes_no_result() {
    let stage = Stage::aws(&VERSIONS[..2]);
    stage.edit(REPOSITORY, json!({"timeout": "2s"}));
    let _operator = stage.operator("");
    let path = stage.add_image("workers", json!({"image": "v2.24.0"}));
    let (result, document) = (stage.resolved(&path), v2("v2.24.0", "measurements.json"));
    let body = Reply::ok(stage.repo.read(&document));
    for (reply, reason) in [
        (body.clone().manner(Manner::Hang), "RepositoryUnavailable"),
        (body.clone().manner(Manner::Drip), "RepositoryUnavailable"),
        (body.clone().manner(Manner::Reset), "RepositoryUnavailable"),
        (
            body.clone().manner(Manner::CutAfter(100)),
            "RepositoryUnavailable",
        ),
        (body.manner(Manner::Endless), "LimitExceeded"),
        (Reply::status(500), "RepositoryUnavailable"),
        (
            Reply::ok("<html>Please log in</html>"),
            "RepositoryUnavailable",
        ),
        (Reply::redirect(&format!("/{document}")), "LimitExceeded"),
        (
            Reply::ok(stage.repo.read(&v2("v2.24.1", "measurements.json"))),
            "SignatureInvalid",
        ),
        (
            Reply::status(429).header("retry-after", "1"),
            "RepositoryUnavailable",
        ),
    ] {
        stage.server.intercept(move |request| {
            request
                .path
                .ends_with("measurements.json")
                .then(|| reply.clone())
        });
        let kept = stage.recheck(&path);
        assert_eq!(
            (
                &condition(&kept, "Fresh")["reason"],
                &kept["status"]["resolved"]
            ),
            (&json!(reason), &result)
        );
        stage.server.behave();
        assert_eq!(stage.resolved(&path), result);
    }
}

#[test]
fn edits_under_a_flaky_repository_and_random_kills_converge() {
    let (stage, mut rng) = (Stage::aws(&VERSIONS), seeded());
    stage.edit(REPOSITORY, json!({"timeout": "1s"}));
    let (faults, root) = (Mutex::new(rng.fork()), stage.repo.root());
    stage.server.intercept(move |request| {
        let (mut rng, file) = (faults.lock().unwrap().fork(), Reply::file(&root, request));
        dawdle(&mut rng, 300);
        let other = std::fs::read(format!(
            "{root}{}",
            request.path.replace("v2.24.1", "v2.24.2")
        ))
        .map_or(Reply::status(404), Reply::ok);
        let manners = [
            Manner::Hang,
            Manner::Drip,
            Manner::Reset,
            Manner::CutAfter(20),
        ]
        .map(|manner| file.clone().manner(manner));
        let replies = [
            Reply::status(500),
            Reply::status(429),
            Reply::ok("<html>"),
            Reply::redirect(&request.path),
            other,
        ];
        manners.into_iter().chain(replies).nth(rng.usize(..60))
    });
    for _ in 0..8 {
        let _killed_when_dropped = stage.operator("");
        for _ in 0..rng.u8(5..25) {
            stir(&stage, &mut rng);
            dawdle(&mut rng, 200);
        }
    }
    let _operator = stage.operator("");
    (0..20).for_each(|_| stir(&stage, &mut rng));
    stage.server.behave();
    for own in stage.all("n", "Verified") {
        assert_eq!(
            stage.resolved(&image(own["metadata"]["name"].as_str().unwrap()))["version"],
            own["spec"]["image"]
        );
    }
    // Nothing but the specs changed, so within a generation no result may have gone.
    let mut had_result = std::collections::HashSet::new();
    for own in stage.contract.history("n") {
        let judged = format!(
            "{} {}",
            own["metadata"]["uid"], own["status"]["observedGeneration"]
        );
        if own["status"]["resolved"].is_object() {
            had_result.insert(judged);
        } else {
            assert!(!had_result.contains(&judged), "{own:#}");
        }
    }
    assert_results_whole(&stage);
}

#[test]
fn a_dead_repository_is_asked_seldom_and_holds_up_no_other() {
    let (stage, silent) = (
        Stage::aws(&["v2.24.0"]),
        Server::answering(|_| Reply::ok("").manner(Manner::Hang)),
    );
    let failing = Server::answering(|_| Reply::status(503));
    for (name, server) in [("silent", &silent), ("failing", &failing)] {
        // The silent one's requests outlast this test, so nothing can have waited for them.
        let mut spec = repository_spec(&server.url, &stage.repo.key);
        spec["timeout"] = json!("1h");
        stage.add_repository(name, spec);
        for index in 0..200 {
            stage.add_image(
                &format!("{name}-{index}"),
                json!({"image": format!("v1.{index}.0"), "repositoryRef": {"name": name}}),
            );
        }
    }
    let _operator = stage.operator("");
    stage.resolved(&stage.add_image("alive", json!({"image": "v2.24.0"})));
    stage.all("silent", "Progressing");
    stage.all("failing", "RepositoryUnavailable");
    // Unpaced, the first try of 200 images alone would be 800 requests.
    let documents = |server: &Server| {
        server
            .requests()
            .iter()
            .filter(|own| !own.path.contains("/versions/"))
            .count()
    };
    assert!(
        documents(&silent) <= 32 && documents(&failing) < 200,
        "{} and {}",
        documents(&silent),
        documents(&failing)
    );
}

#[test]
fn it_outlives_the_api_server_and_sees_what_changed_meanwhile() {
    let (mut stage, mut rng) = (Stage::aws(&VERSIONS), seeded());
    let operator = stage.operator("--leader-elect");
    (0..20).for_each(|_| stir(&stage, &mut rng));
    stage.plane.restart(|| {
        until("the operator to notice", || {
            operator.probe("/readyz").is_err()
        });
    });
    (0..20).for_each(|_| stir(&stage, &mut rng));
    stage.all("n", "Verified");
    operator.wait_until_ready();

    // A restarted API server keeps no history from before, so the frozen operator's watches cannot
    // resume.
    let other = Repo::with(&[]);
    stage.add_repository("other", repository_spec(&stage.server.url, &stage.repo.key));
    let orphan = stage.add_image(
        "orphan",
        json!({"image": "v2.24.0", "repositoryRef": {"name": "other"}}),
    );
    stage.resolved(&orphan);
    operator.process.signal(Signal::STOP);
    stage.plane.restart(|| ());
    stage.api.delete(&REPOSITORY.replace("default", "other"));
    (0..20).for_each(|_| stir(&stage, &mut rng));
    operator.process.signal(Signal::CONT);
    stage.says(&orphan, "RepositoryNotFound");
    stage.all("n", "Verified");

    stage.edit(REPOSITORY, repository_spec(&stage.server.url, &other.key));
    stage.all("n", "SignatureInvalid");
    assert_results_whole(&stage);
}

#[test]
#[should_panic(expected = "a condition has a new time but no transition")]
fn the_contract_is_still_held_after_a_restart_of_the_api_server() {
    let mut stage = Stage::aws(&["v2.24.0"]);
    let operator = stage.operator("");
    let path = stage.add_image("workers", json!({"image": "v2.24.0"}));
    stage.resolved(&path);
    drop(operator);
    stage.plane.restart(|| ());

    let mut conditions = stage.api.get(&path)["status"]["conditions"].take();
    // The first of these writes may fall into the gap that the restart left in the history.
    for time in ["2001-01-01T00:00:00Z", "2002-01-01T00:00:00Z"] {
        conditions[0]["lastTransitionTime"] = json!(time);
        let edit = json!({"status": {"conditions": conditions}});
        let written = stage.api.patch(&format!("{path}/status"), &edit);
        until("the history to have the write", || {
            let history = stage.contract.history("workers");
            history
                .iter()
                .any(|seen| seen["status"] == written["status"])
        });
    }
}

#[test]
fn a_watch_that_expired_misses_no_revocation() {
    let stage = Stage::aws(&["v2.24.0"]);
    let (operator, path) = (
        stage.operator(""),
        stage.add_image("workers", json!({"image": "v2.24.0"})),
    );
    stage.resolved(&path);
    let from = stage.api.get(REPOSITORIES)["metadata"]["resourceVersion"].take();
    let from = from.as_str().unwrap();
    operator.process.signal(Signal::STOP);

    // A changed definition ends the watches of its kind, and the server forgets that kind's
    // history.
    let ending = stage.api.watch(REPOSITORIES, from);
    let definition = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/nodeimagerepositories.nodeimage.dev";
    stage.edit(definition, json!({"names": {"categories": ["changed"]}}));
    ending.for_each(drop);
    stage.edit(
        REPOSITORY,
        repository_spec(&stage.server.url, &Key::default()),
    );

    operator.process.signal(Signal::CONT);
    stage.says(&path, "SignatureInvalid");
    // It says that the watch expired or, if that had only just begun, that it failed.
    assert!(operator.process.log().contains("watch=Repositories"));
}

#[test]
fn an_answer_that_comes_after_an_edit_or_a_recreation_is_not_published() {
    let stage = Stage::aws(&VERSIONS);
    let (release, held) = std::sync::mpsc::channel::<()>();
    let held = Mutex::new(held);
    stage.server.intercept(move |request| {
        request
            .path
            .ends_with(&v2("v2.24.0", "info.json"))
            .then(|| held.lock().unwrap().recv());
        None
    });
    let _operator = stage.operator("");
    let [edited, recreated, witness] = ["edited", "recreated", "witness"]
        .map(|name| stage.add_image(name, json!({"image": "v2.24.0"})));
    stage.all("", "Progressing");
    stage.edit(&edited, json!({"image": "v2.24.1"}));
    stage.api.delete(&recreated);
    stage.add_image("recreated", json!({"image": "v2.24.2"}));
    drop(release);
    assert_eq!(
        [witness, edited, recreated].map(|path| stage.resolved(&path)["version"].take()),
        VERSIONS[..3]
    );
    assert_eq!(stage.api.list(IMAGES).len(), 3);
    assert_results_whole(&stage);
}

#[test]
fn rollouts_killed_at_random_moments_never_leave_new_measurements_with_the_old_image() {
    let (cluster, mut rng, key) = (Constellation::with_rollout(&[]), seeded(), Key::default());
    let mut trust = repository_spec(&cluster.server.url, &key);
    trust["signingIntents"][0]["deprecatedKeys"] = json!([{"pem": cluster.repo.key.pem()}]);
    cluster.edit(REPOSITORY, trust);
    for patch in 1..=8 {
        let version = format!("v2.24.{patch}");
        cluster.repo.add_signed_by(&version, &key);
        upload(&cluster.stand_in.cloud, &version);
        cluster.edit(WORKERS, json!({"image": version}));
        let from = cluster.version_of(JOIN);
        let operator = nodeimage_testkit::operator::Operator::spawn(&cluster.account, "--rollout");
        // Counted from the first write, the kill falls among the writes.
        let folder = JOIN.rsplit_once('/').unwrap().0;
        assert!(
            cluster
                .api
                .watch(folder, from.as_str().unwrap())
                .any(|event| event.contains(IN_FLIGHT))
        );
        dawdle(&mut rng, 30);
        drop(operator);
        let (marked, wanted) = (
            cluster.api.get(JOIN)["metadata"]["annotations"][IN_FLIGHT].is_string(),
            cluster.api.get(NODE_VERSION),
        );
        assert!(
            marked
                || cluster.expected() == config(wanted["spec"]["imageVersion"].as_str().unwrap())
        );

        let _operator = cluster.operator("--rollout");
        cluster.arrives_at(&version);
        let backup = config(&format!("v2.24.{}", patch - 1)).to_string();
        assert_eq!(
            cluster.api.get(JOIN)["data"]["attestationConfig_backup"],
            backup
        );
        cluster.replace_all_nodes();
        cluster.says(ROLLOUT, "Deployed");
    }
    assert_results_whole(&cluster);
}

#[test]
fn memory_is_flat_under_a_churn_of_objects_and_the_cache_is_bounded() {
    let stage = Stage::aws(&VERSIONS);
    let operator = stage.operator("");
    let churn = |round: usize| {
        for (index, version) in VERSIONS.iter().cycle().take(150).enumerate() {
            // Long names make whatever is kept of a deleted object weigh more.
            stage.add_image(
                &format!("{round}-{index}-{}", "n".repeat(240)),
                json!({"image": version}),
            );
        }
        stage.all("", "Verified");
        stage.api.delete(IMAGES);
        operator.memory("RssAnon")
    };
    let used: Vec<_> = (0..12).map(churn).collect();
    assert!(used[11] - used[3] < 0.75, "{used:?}");

    // 150 MiB of documents pass through the cache.
    stage.server.always(Reply::ok(vec![b'x'; 500 << 10]));
    for index in 0..75 {
        let path = stage.add_image("large", json!({"image": format!("v1.{index}.0")}));
        stage.shows(&path, "Stalled", "SignatureInvalid");
        stage.api.delete(&path);
    }
    let grown = operator.memory("RssAnon") - used[11];
    assert!(grown < 48.0, "{grown} MiB");
}
