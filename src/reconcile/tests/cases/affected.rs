//! Which objects a change makes due.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::json;

use super::script::{Script, WORKERS, image_key, raw};
use crate::constellation::cluster::{JOIN_CONFIG, NODE_VERSION};
use crate::reconcile::object::Key;
use crate::reconcile::schedule::Affected;
use crate::reconcile::state::Settings;
use crate::reconcile::tests::api_server::error;
use crate::reconcile::tests::scene::{self, KEYS};
use crate::reconcile::watch::{Watch, WatchEvent};

/// The names of the objects that are due, in order and each once. The rollout is named `cluster`.
fn due(affected: &Affected) -> Vec<&str> {
    let names: BTreeSet<_> = affected.due.iter().map(Key::name).collect();
    names.into_iter().collect()
}

#[test]
fn an_image_affects_the_rollout_only_if_that_follows_it() {
    let mut script = Script::new();
    assert_eq!(
        due(&script.edit_image("other", &json!({"image": "v2.24.1"}))),
        ["other"]
    );
    assert_eq!(
        due(&script.edit_image(WORKERS, &json!({"image": "v2.24.1"}))),
        ["cluster", WORKERS]
    );
}

#[test]
fn without_the_flag_nothing_affects_the_rollout() {
    let mut script = Script::with(Settings::default());
    assert_eq!(
        due(&script.apply(
            Watch::NODE_VERSION,
            NODE_VERSION,
            &scene::running("v2.24.1")
        )),
        [WORKERS]
    );
}

#[test]
fn a_key_affects_the_repositories_that_name_it_and_their_images() {
    let mut script = Script::new();
    script.edit_image(
        "elsewhere",
        &json!({"image": "v2.24.0", "repositoryRef": {"name": "other"}}),
    );
    assert_eq!(
        due(&script.apply(Watch::SECRETS, "key", &scene::secret(&KEYS[1]))),
        ["cluster", "default", WORKERS]
    );
}

#[test]
fn a_secret_whose_data_stays_affects_nothing() {
    let relabelled = json!({"metadata": {"labels": {"team": "a"}}});
    assert_eq!(
        Script::new().apply(Watch::SECRETS, "key", &relabelled).due,
        []
    );
}

#[test]
fn a_pull_secret_or_a_table_affects_the_images_that_name_it() {
    let mut script = Script::with(Settings::default());
    script.edit_image(
        "pulling",
        &json!({"image": "v2.24.0", "pullSecretRef": {"name": "login"}}),
    );
    script.edit_image(
        "local",
        &json!({"image": "v2.24.0", "lookupTableRef": {"name": "table"}}),
    );
    let data = json!({"data": {"key": "e30="}});
    assert_eq!(
        due(&script.apply(Watch::SECRETS, "login", &data)),
        ["pulling"]
    );
    assert_eq!(
        due(&script.apply(Watch::CONFIG_MAPS, "table", &data)),
        ["local"]
    );
}

#[test]
fn a_config_map_has_both_its_text_and_its_binary_data() {
    let object = raw(&json!({"metadata": {}, "data": {"a": "text"}, "binaryData": {"b": "AAE="}}));
    assert_eq!(
        Vec::from_iter(object.config_map_data()),
        [("a".into(), b"text".to_vec()), ("b".into(), vec![0, 1])]
    );
}

#[test]
fn a_secret_is_shown_by_its_name_alone() {
    assert_eq!(format!("{:?}", raw(&scene::secret(&KEYS[0]))), "key");
}

#[test]
fn a_node_affects_the_images_only_if_it_changes_the_target() {
    let mut script = Script::new();
    assert_eq!(
        script
            .apply(Watch::NODES, "node", &json!({"status": {"heartbeat": 1}}))
            .due,
        []
    );
    assert_eq!(
        due(&script.apply(Watch::NODES, "node", &scene::node_with("v2.24.1"))),
        ["cluster"]
    );
    let moved = json!({"metadata": {"labels": {"topology.kubernetes.io/region": "us-east-2"}}});
    assert_eq!(
        due(&script.apply(Watch::NODES, "node", &moved)),
        ["cluster", WORKERS]
    );
}

#[test]
fn join_config_affects_the_images_only_through_its_measurements() {
    let mut script = Script::new();
    assert_eq!(
        due(&script.apply(
            Watch::JOIN_CONFIG,
            JOIN_CONFIG,
            &scene::expecting("v2.24.0", 7)
        )),
        ["cluster"]
    );
    assert_eq!(
        due(&script.apply(
            Watch::JOIN_CONFIG,
            JOIN_CONFIG,
            &scene::expecting("v2.24.1", 7)
        )),
        ["cluster", WORKERS]
    );
}

#[test]
fn the_status_of_node_version_affects_only_the_rollout() {
    let upgrading = json!({"status": {"activeclusterversionupgrade": true}});
    assert_eq!(
        due(&Script::new().apply(Watch::NODE_VERSION, NODE_VERSION, &upgrading)),
        ["cluster"]
    );
}

#[test]
fn a_watch_that_is_back_affects_what_it_held_up() {
    let mut script = Script::new();
    assert_eq!(script.observe(Watch::SECRETS, WatchEvent::Accepted).due, []);
    for (watch, expected) in [
        (Watch::SECRETS, vec!["cluster", WORKERS]),
        (Watch::NODES, vec!["cluster"]),
    ] {
        script.observe(watch, WatchEvent::Failed(error(500)));
        assert_eq!(due(&script.observe(watch, WatchEvent::Accepted)), expected);
    }
}

#[test]
fn a_lasting_denial_of_the_nodes_is_named_as_the_cause_of_an_unknown_target() {
    let mut script = Script::new();
    script.delete(Watch::NODES, "node");
    script.observe(Watch::NODES, WatchEvent::Failed(error(403)));
    script.pass(Duration::from_mins(1));
    script.observe(Watch::NODES, WatchEvent::Failed(error(403)));
    script.reconcile(WORKERS);
    assert!(script.message(WORKERS, "Ready").contains("answered 403"));
}

#[test]
fn what_a_new_list_lacks_was_deleted() {
    let mut script = Script::new();
    script.edit_image("other", &json!({"image": "v2.24.1"}));
    let [workers, other] = [WORKERS, "other"].map(|name| raw(script.get(Watch::IMAGES, name)));
    script.observe(Watch::IMAGES, WatchEvent::ListStarted);
    script.observe(Watch::IMAGES, WatchEvent::Listed(other));
    script.observe(Watch::IMAGES, WatchEvent::ListStarted);
    script.observe(Watch::IMAGES, WatchEvent::Listed(workers));
    assert_eq!(
        script.observe(Watch::IMAGES, WatchEvent::ListEnded).gone,
        [image_key("other")]
    );
}

#[test]
fn an_image_that_was_created_anew_is_forgotten_first() {
    let affected = Script::ready().apply(
        Watch::IMAGES,
        WORKERS,
        &json!({"metadata": {"uid": "another"}}),
    );
    assert_eq!(affected.gone, [image_key(WORKERS)]);
    assert!(affected.due.contains(&image_key(WORKERS)));
}

#[test]
fn an_event_that_is_no_newer_than_the_stored_object_is_passed_over() {
    let mut script = Script::new();
    for (watch, name) in [
        (Watch::IMAGES, WORKERS),
        (Watch::REPOSITORIES, "default"),
        (Watch::ROLLOUTS, "cluster"),
    ] {
        let repeated = raw(script.get(watch, name));
        assert_eq!(
            script.observe(watch, WatchEvent::Applied(repeated)).due,
            [],
            "{watch:?}"
        );
    }
}

#[test]
fn a_new_leader_reconciles_everything() {
    let mut script = Script::ready();
    assert_eq!(
        due(&script.reconciler.start_over(script.now)),
        ["cluster", "default", WORKERS]
    );
}
