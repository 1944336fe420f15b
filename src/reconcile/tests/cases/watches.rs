//! A watch that fails holds up only what rests on it, and what it has not brought is not absent.

use serde_json::json;

use super::script::{Script, WORKERS, image_key};
use crate::reconcile::tests::api_server::error;
use crate::reconcile::tests::scene::{self, KEYS};
use crate::reconcile::watch::{Watch, WatchEvent};

#[test]
fn a_new_result_waits_only_for_the_watches_that_it_rests_on() {
    for (key_in_the_spec, failing, ready) in [
        (None, Watch::SECRETS, "False ClusterUnavailable"),
        (Some(&KEYS[0]), Watch::SECRETS, "True Verified"),
        (None, Watch::CONFIG_MAPS, "True Verified"),
        (None, Watch::ROLLOUTS, "True Verified"),
        (
            Some(&KEYS[0]),
            Watch::REPOSITORIES,
            "False ClusterUnavailable",
        ),
    ] {
        let mut script = Script::new();
        script.edit_repository(&scene::trusting(key_in_the_spec));
        script.observe(failing, WatchEvent::Failed(error(500)));
        script.settle(WORKERS);
        assert_eq!(script.condition(WORKERS, "Ready"), ready, "{failing}");
    }
}

#[test]
fn work_begins_once_the_images_and_repositories_are_listed_and_the_rest_is_tried() {
    for watch in scene::watches() {
        let mut script = Script::with(scene::settings());
        script.restart_without(watch);
        let is_essential = [Watch::IMAGES, Watch::REPOSITORIES].contains(&watch);
        assert_eq!(
            script.reconciler.cluster.watches.have_started(),
            !is_essential,
            "{watch}"
        );
    }
}

#[test]
fn a_result_is_kept_while_its_inputs_cannot_be_read_and_goes_with_a_revocation() {
    for watch in [Watch::SECRETS, Watch::NODES, Watch::JOIN_SERVICE] {
        let mut script = Script::ready();
        script.restart_without(watch);
        script.reconcile(WORKERS);
        assert_eq!(script.condition(WORKERS, "Ready"), "True Verified");
        assert_eq!(
            script.condition(WORKERS, "Fresh"),
            "False ClusterUnavailable"
        );
        assert_eq!(script.condition(WORKERS, "Deployed"), "True Deployed");
        script.reconcile_rollout();
        assert_eq!(script.rollout_ready(), "False ClusterUnavailable");

        script.edit_repository(&json!({"revokedImages": [{"image": "v2.24.0"}]}));
        script.reconcile(WORKERS);
        assert_eq!(script.condition(WORKERS, "Ready"), "False ImageRevoked");
    }
}

#[test]
fn a_removed_key_takes_a_result_away_while_the_nodes_cannot_be_read() {
    let mut script = Script::ready();
    script.restart_without(Watch::NODES);
    script.edit_repository(&scene::trusting(Some(&KEYS[1])));
    script.reconcile(WORKERS);
    assert_eq!(
        script.condition(WORKERS, "Ready"),
        "False ClusterUnavailable"
    );
}

#[test]
fn an_edit_takes_away_a_result_that_cannot_be_held_against_it() {
    let mut script = Script::ready();
    script.restart_without(Watch::NODES);
    script.edit_image(WORKERS, &json!({"image": "v2.24.1"}));
    script.reconcile(WORKERS);
    assert_eq!(
        script.condition(WORKERS, "Ready"),
        "False ClusterUnavailable"
    );

    assert!(script.list(Watch::NODES).due.contains(&image_key(WORKERS)));
    script.settle(WORKERS);
    assert_eq!(script.status(WORKERS)["resolved"]["version"], "v2.24.1");
}

#[test]
fn the_keys_in_the_status_of_a_repository_stand_in_for_secrets_that_cannot_be_read() {
    let mut script = Script::ready();
    script.apply(Watch::SECRETS, "key", &scene::secret(&KEYS[1]));
    script.reconcile_repository();
    script.restart_without(Watch::SECRETS);
    assert!(!script.reconcile_repository().has_written);
    script.reconcile(WORKERS);
    assert!(script.status(WORKERS)["resolved"].is_null());
}

#[test]
fn an_image_whose_target_is_given_needs_no_nodes() {
    let mut script = Script::new();
    script.restart_without(Watch::NODES);
    script.edit_image(WORKERS, &json!({"target": {"region": "eu-west-1"}}));
    script.settle(WORKERS);
    assert_eq!(script.condition(WORKERS, "Fresh"), "True Verified");
}
