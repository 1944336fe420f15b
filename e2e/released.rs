//! What a release stored in a cluster still opens, and what it served there still holds.

use std::collections::{BTreeMap, BTreeSet};

use nodeimage_testkit::cluster::{ControlPlane, IMAGES, REPOSITORIES, ROLLOUTS};
use nodeimage_testkit::released::{self, Release};
use nodeimage_testkit::{Server, eventually, for_each_release, nodeimage};
use serde_json::{Value, json};

use crate::constellation::{Constellation, JOIN, NODE_VERSION, WORKERS, alias, config};
use crate::stage::{REPOSITORY, ROLLOUT, image};

const DEFINITIONS: &str = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions";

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
    let cluster = Constellation::new("--set rollout.enabled=true", &["v2.24.1"]);
    cluster.api.delete(WORKERS);
    cluster.api.delete(REPOSITORY);
    for stored in release.json("objects.json").as_array().unwrap() {
        cluster
            .api
            .create(path_of(stored).rsplit_once('/').unwrap().0, stored);
        cluster.api.patch(
            &format!("{}/status", path_of(stored)),
            &json!({"status": stored["status"]}),
        );
    }
    cluster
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
    let cluster = with_stored_objects(release);
    cluster.move_by_hand("v2.24.1");
    cluster.replace_all_nodes();
    restore_join_config(&cluster, release, "applied");
    let operator = cluster.operator("--rollout");
    let stored = release.json("objects.json");
    let stored = stored.as_array().unwrap();
    for object in stored
        .iter()
        .filter(|object| object["status"]["resolved"].is_object())
    {
        let offline = cluster.shows(&path_of(object), "Fresh", "RepositoryUnavailable");
        assert_eq!(offline["status"]["resolved"], object["status"]["resolved"]);
    }

    let server = Server::of(&release.path("repository"));
    cluster.edit(REPOSITORY, json!({"url": server.url}));
    cluster.says(&image("missing"), "ImageNotFound");
    for name in ["old", "canary", "workers"] {
        cluster.resolved(&image(name));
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
