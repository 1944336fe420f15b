//! What a release stored in a cluster still opens, and what it served there still holds.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use nodeimage_testkit::cluster::{ControlPlane, IMAGES, REPOSITORIES, ROLLOUTS};
use nodeimage_testkit::constellation::Turn;
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::released::{self, Release};
use nodeimage_testkit::{Server, eventually, for_each_release, nodeimage, until};
use serde_json::{Value, json};

use crate::constellation::{Constellation, JOIN, NODE_VERSION, WORKERS, alias, config};
use crate::revoking::revoke;
use crate::stage::{REPOSITORY, ROLLOUT, image};

const DEFINITIONS: &str = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions";
const OUTPUTS: &str = "/api/v1/namespaces/default/configmaps";

for_each_release!(
    the_definitions_upgrade_in_place_and_refuse_nothing_that_they_accepted,
    stored_results_stand_without_their_repository_and_the_metrics_keep_their_names,
    a_step_that_a_release_left_in_flight_is_finished_or_undone,
    a_force_that_a_release_used_stays_spent,
);

fn the_definitions_upgrade_in_place_and_refuse_nothing_that_they_accepted(release: Release) {
    let plane = ControlPlane::default();
    plane
        .kubectl("apply --server-side -f")
        .args([release.path("crds")])
        .ok();
    let before = plane.api.list(DEFINITIONS);
    plane
        .kubectl("apply --server-side -f -")
        .input(nodeimage(["crds"]).ok())
        .ok();
    assert_eq!(before.len(), 3);

    for mut old in before {
        let name = old["metadata"]["name"].as_str().unwrap().to_owned();
        let new = plane.api.get(&format!("{DEFINITIONS}/{name}"));
        // The released category had the name of a kind, which was a fault.
        old["spec"]["names"]
            .as_object_mut()
            .unwrap()
            .remove("categories");
        for field in ["group", "names", "scope"] {
            released::assert_kept(&old["spec"][field], &new["spec"][field], &name);
        }
        let [old, new] = [&old, &new].map(|definition| &definition["spec"]["versions"][0]);
        for field in ["name", "served", "subresources"] {
            assert_eq!(new[field], old[field], "{name}");
        }
        released::assert_not_narrowed(
            &old["schema"]["openAPIV3Schema"],
            &new["schema"]["openAPIV3Schema"],
            &name,
        );
    }
}

/// A cluster at v2.24.0 with the released objects and their statuses. Their repository's server is
/// down.
fn with_stored_objects(release: Release) -> Constellation {
    let cluster = Constellation::new(
        "--set rollout.enabled=true,output.namespaces={default}",
        &["v2.24.1"],
    );
    cluster.api.delete(WORKERS);
    cluster.api.delete(REPOSITORY);
    for stored in release.json("objects.json").as_array().unwrap() {
        cluster
            .api
            .create(path_of(stored).rsplit_once('/').unwrap().0, stored);
        restore_status(&cluster, stored);
    }
    cluster
}

/// An operator whose clock starts when the release wrote its last status. Windows and minimum ages
/// then stand as they did.
fn operator_back_then(cluster: &Constellation, release: Release) -> Operator {
    let mut last_written = Timestamp::MIN;
    for object in release.json("objects.json").as_array().unwrap() {
        for condition in object["status"]["conditions"].as_array().unwrap() {
            let time = condition["lastTransitionTime"].as_str().unwrap();
            last_written = last_written.max(time.parse().unwrap());
        }
    }
    let flags = "--rollout --output-namespaces default";
    let operator = cluster.operator_at(&last_written.to_string(), flags);
    operator.wait_until_ready();
    operator
}

/// The released objects in the cluster that they were read from, whose nodes all run v2.24.1.
fn after_the_rollout(release: Release) -> Constellation {
    let cluster = with_stored_objects(release);
    cluster.move_by_hand("v2.24.1");
    cluster.replace_all_nodes();
    restore_join_config(&cluster, release, "applied");
    cluster
}

fn restore_status(cluster: &Constellation, stored: &Value) {
    let path = format!("{}/status", path_of(stored));
    cluster
        .api
        .patch(&path, &json!({"status": stored["status"]}));
}

fn path_of(object: &Value) -> String {
    let folder = match object["kind"].as_str().unwrap() {
        "NodeImage" => IMAGES,
        "NodeImageRepository" => REPOSITORIES,
        _ => ROLLOUTS,
    };
    format!("{folder}/{}", object["metadata"]["name"].as_str().unwrap())
}

/// Puts a released `join-config` in place. Its record is made to name this cluster's rollout, whose
/// UID is new.
fn restore_join_config(cluster: &Constellation, release: Release, fixture: &str) {
    let mut join = release.json(&format!("join-config/{fixture}.json"));
    let uid = cluster.api.get(ROLLOUT)["metadata"]["uid"].take();
    for annotation in join["metadata"]["annotations"]
        .as_object_mut()
        .unwrap()
        .values_mut()
    {
        let mut record: Value = serde_json::from_str(annotation.as_str().unwrap()).unwrap();
        record["rolloutUid"] = uid.clone();
        *annotation = record.to_string().into();
    }
    let patch =
        json!({"metadata": {"annotations": join["metadata"]["annotations"]}, "data": join["data"]});
    cluster.api.patch(JOIN, &patch);
}

/// The names of the metrics and series, each with its type or its labels.
fn metric_shapes(text: &str) -> BTreeMap<&str, BTreeSet<&str>> {
    let mut shapes = BTreeMap::<_, BTreeSet<_>>::new();
    for line in text.lines() {
        if line.starts_with("# TYPE") {
            shapes.entry(line).or_default();
        } else if !line.starts_with('#') {
            let (series, _value) = line.rsplit_once(' ').unwrap();
            let (name, labels) = series.split_once('{').unwrap_or((series, ""));
            shapes.entry(name).or_default().extend(
                labels
                    .split(',')
                    .filter_map(|pair| Some(pair.split_once('=')?.0)),
            );
        }
    }
    shapes
}

fn stored_results_stand_without_their_repository_and_the_metrics_keep_their_names(
    release: Release,
) {
    let cluster = after_the_rollout(release);
    let operator = operator_back_then(&cluster, release);
    let stored = release.json("objects.json");
    let stored = stored.as_array().unwrap();
    let with_results = stored
        .iter()
        .filter(|object| object["status"]["resolved"].is_object());
    for object in with_results.clone() {
        let offline = cluster.shows(&path_of(object), "Fresh", "RepositoryUnavailable");
        assert_eq!(offline["status"]["resolved"], object["status"]["resolved"]);
    }

    let server = Server::of(&release.path("repository"));
    cluster.edit(REPOSITORY, json!({"url": server.url}));
    cluster.says(&image("missing"), "ImageNotFound");
    for object in with_results {
        cluster.resolved(&path_of(object));
    }
    for object in stored
        .iter()
        .filter(|object| object["kind"] != "NodeImageRepository")
    {
        let [old, new] = [object.clone(), cluster.api.get(&path_of(object))].map(|mut object| {
            for condition in object["status"]["conditions"].as_array_mut().unwrap() {
                condition["lastTransitionTime"].take();
            }
            object["status"].take()
        });
        released::assert_kept(&old, &new, &path_of(object));
    }

    let before = release.read("metrics.txt");
    eventually("the released metrics", || {
        let text = operator.probe("/metrics")?;
        let now = metric_shapes(&text);
        match metric_shapes(&before)
            .into_iter()
            .find(|(name, labels)| now.get(name) != Some(labels))
        {
            Some(lost) => Err(format!("no {lost:?} in {text}")),
            None => Ok(()),
        }
    });
}

fn a_step_that_a_release_left_in_flight_is_finished_or_undone(release: Release) {
    for (suspend, arrival) in [(false, "v2.24.1"), (true, "v2.24.0")] {
        let cluster = with_stored_objects(release);
        restore_join_config(&cluster, release, "in-flight");
        cluster.edit(ROLLOUT, json!({"suspend": suspend}));
        let _operator = cluster.operator("--rollout");
        cluster.arrives_at(arrival);
        assert_eq!(cluster.expected(), config(arrival));
    }
}

fn a_force_that_a_release_used_stays_spent(release: Release) {
    let cluster = with_stored_objects(release);
    restore_join_config(&cluster, release, "applied");
    cluster.move_by_hand("v2.24.0");
    let _operator = cluster.operator("--rollout");
    assert!(
        cluster
            .says(ROLLOUT, "ClusterChanged")
            .contains("its force has been used")
    );
}

#[test]
fn a_step_to_an_alias_that_a_release_left_in_flight_is_undone_after_either_write() {
    let release = released::FIRST;
    let cluster = with_stored_objects(release);
    let server = Server::of(&release.path("repository"));
    cluster.edit(REPOSITORY, json!({"url": server.url}));
    cluster.edit(WORKERS, json!({"target": {"marketplace": true}}));
    for written in ["v2.24.0", "v2.24.1"] {
        restore_join_config(&cluster, release, "alias-in-flight");
        cluster.edit(
            NODE_VERSION,
            json!({"image": alias(written), "imageVersion": written}),
        );
        let _operator = cluster.operator("--rollout");
        cluster.arrives_at("v2.24.0");
        assert_eq!(
            cluster.api.get(NODE_VERSION)["spec"]["image"],
            alias("v2.24.0")
        );
        cluster.says(ROLLOUT, "ReferenceMismatch");
    }
}

#[test]
fn a_record_with_alias_fields_is_still_read() {
    let release = released::FIRST;
    let cluster = with_stored_objects(release);
    restore_join_config(&cluster, release, "alias-applied");
    cluster.move_by_hand("v2.24.0");
    cluster.edit(ROLLOUT, json!({"force": null}));
    let _operator = cluster.operator("--rollout");
    assert!(
        cluster
            .says(ROLLOUT, "ClusterChanged")
            .contains("v2.24.1 was rolled out")
    );
}

#[test]
fn status_gives_the_same_json() {
    let release = released::SECOND;
    let cluster = after_the_rollout(release);
    let mut before = release.json("status.json");
    let now = cluster.plane.admin(nodeimage(["status"])).json();
    // The first has the API server's port, and the second is advice, which may be reworded.
    for field in ["cluster", "next"] {
        assert!(now[field].is_string(), "{field}");
        before.as_object_mut().unwrap().remove(field);
    }
    released::assert_kept(&before, &now, "status");
}

#[test]
fn an_output_is_kept_as_it_is_and_goes_when_its_image_is_revoked() {
    let release = released::SECOND;
    let cluster = after_the_rollout(release);
    let mut output = release.json("output.json");
    output["metadata"]["ownerReferences"][0]["uid"] =
        cluster.api.get(WORKERS)["metadata"]["uid"].take();
    let restored = cluster.api.create(OUTPUTS, &output);
    let path = format!("{OUTPUTS}/workers-image");

    let _operator = operator_back_then(&cluster, release);
    cluster.recheck(WORKERS);
    cluster.shows(WORKERS, "OutputWritten", "Written");
    assert_eq!(cluster.api.get(&path), restored);

    revoke(&cluster, &["v2.24.1"]);
    until("the output to go", || {
        cluster
            .api
            .try_get(&path)
            .is_err_and(|error| error.contains("NotFound"))
    });
}

#[test]
fn the_deadline_counts_from_the_progress_that_a_release_noted() {
    let release = released::SECOND;
    let cluster = with_stored_objects(release);
    cluster.move_by_hand("v2.24.1");
    cluster.stand_in.reconcile_until(Turn::DeletedNode);
    restore_join_config(&cluster, release, "applied");
    let stored = release.json("rollout/under-way.json");
    restore_status(&cluster, &stored);

    let _operator = cluster.operator_at("2027-01-01T00:00:00Z", "--rollout");
    let stalled = cluster.shows(ROLLOUT, "Stalled", "ProgressDeadlineExceeded");
    assert_eq!(
        stalled["status"]["lastProgress"],
        stored["status"]["lastProgress"]
    );
}

#[test]
fn a_force_whose_removal_a_release_noted_works_again() {
    let release = released::SECOND;
    let cluster = with_stored_objects(release);
    restore_join_config(&cluster, release, "applied");
    cluster.move_by_hand("v2.24.0");
    let force = cluster.api.get(ROLLOUT)["spec"]["force"].take();
    cluster.edit(ROLLOUT, json!({"force": null}));
    restore_status(&cluster, &release.json("rollout/force-removed.json"));

    cluster.edit(ROLLOUT, json!({"force": force}));
    let _operator = cluster.operator("--rollout");
    cluster.arrives_at("v2.24.1");
}
