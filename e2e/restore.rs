//! A restore from a backup. Like Velero, it brings back names, labels, annotations, specs and data,
//! and drops statuses and owner references.

use nodeimage_testkit::cluster::IMAGES;
use serde_json::json;

use crate::constellation::{Constellation, WORKERS};
use crate::outputs::{self, CONFIG_MAPS, OUTPUT, wait_for_no_output, wait_for_output, with_output};
use crate::revoking::revoke;
use crate::stage::{REPOSITORY, ROLLOUT, Stage};

fn restore(stage: &Stage, collection: &str, path: &str) {
    let mut object = stage.api.get(path);
    let old = object["metadata"].take();
    object["metadata"] =
        json!({"name": old["name"], "labels": old["labels"], "annotations": old["annotations"]});
    object.as_object_mut().unwrap().remove("status");
    stage.api.delete(path);
    stage.api.create(collection, &object);
}

#[test]
fn a_restored_output_is_adopted_without_a_gap_and_goes_with_a_revocation() {
    let stage = outputs::stage();
    stage.edit(REPOSITORY, json!({"allowUnsignedOutputs": true}));
    let path = stage.add_image("workers", with_output("v2.24.0"));
    let operator = stage.operator(outputs::FLAGS);
    wait_for_output(&stage, "v2.24.0");
    drop(operator);

    restore(&stage, CONFIG_MAPS, OUTPUT);
    restore(&stage, IMAGES, &path);
    let restored = stage.api.get(OUTPUT);
    let _operator = stage.operator(outputs::FLAGS);
    let image = stage.shows(&path, "OutputWritten", "Written");
    let adopted = &stage.api.get(OUTPUT)["metadata"];
    assert_eq!(adopted["uid"], restored["metadata"]["uid"]);
    assert_eq!(
        adopted["ownerReferences"][0]["uid"],
        image["metadata"]["uid"]
    );

    revoke(&stage, &["v2.24.0"]);
    wait_for_no_output(&stage);
}

#[test]
fn a_restored_range_keeps_the_nodes_where_they_are_until_a_new_version_is_of_age() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    cluster.repo.list(&["v2.24.0"]);
    cluster.edit(
        WORKERS,
        json!({"image": null, "track": {"versions": "~2.24", "minimumAge": "72h"}}),
    );
    let operator = cluster.operator("--rollout");
    cluster.says(ROLLOUT, "Deployed");
    drop(operator);
    let before = cluster.both();

    cluster.repo.list(&["v2.24.1", "v2.24.0"]);
    restore(&cluster, IMAGES, WORKERS);
    let _operator = cluster.operator("--rollout");
    assert_eq!(cluster.resolved(WORKERS)["version"], "v2.24.0");
    assert_eq!(
        cluster.recheck(WORKERS)["status"]["candidate"]["version"],
        "v2.24.1"
    );
    cluster.says(ROLLOUT, "Deployed");
    assert_eq!(cluster.both(), before);
}
