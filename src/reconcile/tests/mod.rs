//! Drives the real reconciler in virtual time, through seeded histories of edits and faults.
//!
//! `cases` pins single behaviours, with no randomness.
//!
//! `NODEIMAGE_SEED` runs the one history with that seed, and `NODEIMAGE_HISTORIES` sets how many
//! run otherwise.

mod api_server;
mod basis;
mod cases;
mod decisions;
mod edits;
mod environment;
mod fight;
mod history;
mod mishaps;
mod operator;
mod policies;
mod pools;
mod process;
mod repository;
mod rules;
mod scene;
mod settled;
mod shards;
mod view;
mod watches;

use self::environment::Defect;

const HISTORIES: u64 = 2000;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

#[test]
fn the_rules_hold_in_every_history() {
    let seeds = match setting("NODEIMAGE_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..setting("NODEIMAGE_HISTORIES").unwrap_or(HISTORIES),
    };
    let threads = std::thread::available_parallelism().unwrap().get();
    std::thread::scope(|scope| {
        for thread in 0..threads {
            let share = seeds.clone().skip(thread).step_by(threads);
            scope.spawn(|| {
                for seed in share {
                    if let Err(report) = history::run(seed, None) {
                        panic!("{report}");
                    }
                }
            });
        }
    });
}

/// Puts a defect in, and demands that one of the usual histories breaks this rule.
#[track_caller]
fn assert_caught(defect: Defect, rule: &str) {
    let mut reports = (0..HISTORIES).filter_map(|seed| history::run(seed, Some(defect)).err());
    assert!(
        reports.any(|report| report.broken.contains(rule)),
        "no history shows {defect:?}"
    );
}

#[test]
fn a_watch_that_counts_as_current_without_being_accepted_is_caught() {
    assert_caught(
        Defect::RefusedWatchCountsAsCurrent,
        "while a watch was down",
    );
}

#[test]
fn a_step_that_rests_on_the_watches_alone_is_caught() {
    assert_caught(Defect::NoLiveRead, "a step that nobody wants");
}

#[test]
fn a_withdrawal_that_waits_for_a_watch_is_caught() {
    assert_caught(Defect::WithdrawalWaitsForWatches, "was left in place");
}

#[test]
fn an_undo_before_a_late_write_is_caught() {
    assert_caught(Defect::FailedWriteCountsAsVoid, "locked out");
}

#[test]
fn a_deletion_that_a_finalizer_hides_is_caught() {
    assert_caught(
        Defect::TerminatingCountsAsPresent,
        "a step that nobody wants",
    );
}

#[test]
fn a_range_that_follows_its_lists_downwards_is_caught() {
    assert_caught(Defect::FloorIsForgotten, "fell back");
}

#[test]
fn a_revocation_that_the_operator_overlooks_is_caught() {
    assert_caught(Defect::RevocationIsOverlooked, "was left in place");
}

#[test]
fn a_step_that_ignores_the_windows_is_caught() {
    assert_caught(Defect::WindowIsOverlooked, "outside every window");
}

#[test]
fn a_rollout_that_sleeps_through_its_deadline_is_caught() {
    assert_caught(Defect::RolloutNeverWakes, "stands still");
}

#[test]
fn an_output_that_is_not_mended_is_caught() {
    assert_caught(Defect::OutputIsNotWatched, "the output settled");
}

#[test]
fn a_result_that_outlives_the_key_of_its_table_is_caught() {
    assert_caught(Defect::TableKeysAreOverlooked, "do not uphold");
}

#[test]
fn a_child_that_outlives_its_parent_is_caught() {
    assert_caught(Defect::ParentIsOverlooked, "was left in place");
}

#[test]
fn a_step_in_spite_of_an_unknown_field_is_caught() {
    assert_caught(Defect::UnknownFieldIsPassedOver, "was left in place");
}

#[test]
fn a_restored_output_that_is_not_adopted_is_caught() {
    assert_caught(Defect::RestoredOutputIsForeign, "the output settled");
}

#[test]
fn a_list_that_failed_and_counts_as_empty_is_caught() {
    assert_caught(Defect::UnlistedCountsAsEmpty, "nothing speaks against");
}

#[test]
fn some_history_takes_a_forced_step() {
    let is_forced = |(_, what): &(_, String)| what.contains("begin a step with the force {");
    let mut stories = (0..HISTORIES).filter_map(|seed| history::run(seed, None).ok());
    assert!(stories.any(|story| story.iter().any(is_forced)));
}
