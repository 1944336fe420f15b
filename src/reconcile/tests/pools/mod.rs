//! Seeded histories of two pools in stages: `canary` of Karpenter, and after it `main` of Cluster API. In half of them
//! both pools name one verifier.

mod defects;
mod history;
mod provisioners;
mod rules;
mod trustee;
mod verifier_rules;
mod world;

use self::defects::Defect;
use self::world::Setup;
use super::setting;

const HISTORIES: u64 = 100;

fn play_every_history(setup: Setup) {
    let seeds = match setting("NODEIMAGE_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..setting("NODEIMAGE_HISTORIES").unwrap_or(HISTORIES),
    };
    for seed in seeds {
        if let Err(report) = history::run(seed, setup, None) {
            panic!("{report}");
        }
    }
}

#[test]
fn the_rules_of_pools_hold_in_every_history() {
    play_every_history(Setup::PoolsAlone);
}

#[test]
fn the_rules_of_a_verifier_hold_in_every_history() {
    play_every_history(Setup::WithAVerifier);
}

#[track_caller]
fn assert_caught(defect: Defect, rule: &str) {
    assert_caught_in(Setup::PoolsAlone, defect, rule);
}

#[track_caller]
fn assert_caught_in(setup: Setup, defect: Defect, rule: &str) {
    let mut reports =
        (0..HISTORIES).filter_map(|seed| history::run(seed, setup, Some(defect)).err());
    assert!(
        reports.any(|report| report.contains(rule)),
        "no history shows {defect:?}"
    );
}

#[test]
fn a_move_that_rests_on_the_watches_alone_is_caught() {
    assert_caught(Defect::NoLiveRead, "a move that nobody wants");
}

#[test]
fn a_stage_that_does_not_wait_is_caught() {
    assert_caught(Defect::Overlooks("after"), "before the canary had soaked");
}

#[test]
fn a_move_outside_the_window_is_caught() {
    assert_caught(Defect::Overlooks("windows"), "outside the window");
}

#[test]
fn a_machine_on_a_revoked_image_that_goes_unnoticed_is_caught() {
    assert_caught(Defect::Overlooks("revokedImages"), "settled with");
}

#[test]
fn the_removal_of_a_template_that_a_late_write_names_is_caught() {
    assert_caught(
        Defect::LateWriteIsNotAwaited,
        "names a template that is gone",
    );
}

#[test]
fn a_move_that_does_not_wait_for_trustee_is_caught() {
    assert_caught_in(
        Setup::WithAVerifier,
        Defect::TrusteeIsNotAwaited,
        "a move before Trustee admits",
    );
}

#[test]
fn the_removal_of_an_image_that_still_runs_is_caught() {
    assert_caught_in(
        Setup::WithAVerifier,
        Defect::MachinesAreNotCounted,
        "an image that a machine needs",
    );
}

#[test]
fn the_removal_of_a_deleted_pools_image_is_caught() {
    assert_caught_in(
        Setup::WithAVerifier,
        Defect::DeletedPoolsAreReleased,
        "an image of a deleted pool",
    );
}

#[test]
fn a_write_of_the_value_that_rests_on_the_watches_alone_is_caught() {
    assert_caught_in(
        Setup::WithAVerifier,
        Defect::NoLiveRead,
        "the verifier gained an image that is not approved",
    );
}

#[test]
fn an_old_image_that_comes_back_by_being_booted_is_caught() {
    assert_caught_in(
        Setup::WithAVerifier,
        Defect::JoinedPoolsAreForgotten,
        "gained an image that nobody wants",
    );
}
