//! Seeded histories of two pools in stages: `canary` of Karpenter, and after it `main` of Cluster API.

mod defects;
mod history;
mod provisioners;
mod rules;
mod world;

use self::defects::Defect;
use super::setting;

const HISTORIES: u64 = 100;

#[test]
fn the_rules_of_pools_hold_in_every_history() {
    let seeds = match setting("NODEIMAGE_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..setting("NODEIMAGE_HISTORIES").unwrap_or(HISTORIES),
    };
    for seed in seeds {
        if let Err(report) = history::run(seed, None) {
            panic!("{report}");
        }
    }
}

#[track_caller]
fn assert_caught(defect: Defect, rule: &str) {
    let mut reports = (0..HISTORIES).filter_map(|seed| history::run(seed, Some(defect)).err());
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
