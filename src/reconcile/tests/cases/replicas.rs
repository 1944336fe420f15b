//! The election, and the probes.

use std::time::Duration;

use serde_json::json;

use super::script::Script;
use crate::reconcile::api_error::ApiError;
use crate::reconcile::election::{Sighting, should_step_aside, wait_before_taking};
use crate::reconcile::health::{Role, why_unhealthy, why_unready};
use crate::reconcile::object::Key;
use crate::reconcile::state::Settings;
use crate::reconcile::tests::api_server::error;
use crate::reconcile::watch::{Watch, WatchEvent};
use crate::reconcile::watches::Fault;
use crate::reconcile::{Reconciler, timing};

const SECOND: Duration = Duration::from_secs(1);

fn with_a_silent_watch() -> Script {
    let mut script = Script::new();
    script.observe(Watch::SECRETS, WatchEvent::Failed(ApiError::late()));
    script
}

fn with_a_failing_write() -> Script {
    let mut script = Script::new();
    script
        .reconciler
        .status_write_failed(&Key::Rollout, &error(500), script.now.instant);
    script
}

#[test]
fn a_lease_is_free_once_it_was_given_up_or_has_run_out() {
    let changed_at = Script::new().now.instant;
    for (spec, free_after) in [
        (json!({"leaseDurationSeconds": 40}), 0),
        (
            json!({"holderIdentity": "other", "leaseDurationSeconds": 40}),
            40,
        ),
        (json!({"holderIdentity": "other"}), 15),
    ] {
        let lease = Sighting { spec, changed_at };
        let ran_out = changed_at + SECOND * free_after;
        assert!(!lease.has_been_free_for(SECOND, ran_out), "{}", lease.spec);
        assert!(
            lease.has_been_free_for(SECOND, ran_out + SECOND),
            "{}",
            lease.spec
        );
    }
}

#[test]
fn a_replica_that_works_worse_waits_longer_before_it_takes_the_lease() {
    let wait = |script: Script| wait_before_taking(&script.reconciler, script.now);
    assert_eq!(wait(Script::new()), Duration::ZERO);
    assert_eq!(wait(with_a_silent_watch()), timing::LEASE_HANDICAP);
    assert_eq!(
        wait_before_taking(&Reconciler::new(Settings::default()), Script::new().now),
        Duration::MAX
    );
}

#[test]
fn a_leader_steps_aside_once_its_trouble_has_lasted() {
    for mut script in [with_a_silent_watch(), with_a_failing_write()] {
        script.pass(timing::STEP_ASIDE_AFTER);
        assert!(!should_step_aside(&script.reconciler, None, script.now));
        script.pass(SECOND);
        assert!(should_step_aside(&script.reconciler, None, script.now));
    }
}

#[test]
fn a_leader_does_not_step_aside_again_soon() {
    let mut script = with_a_silent_watch();
    let last_did = Some(script.now.instant);
    script.pass(timing::STEP_ASIDE_INTERVAL / 2);
    assert!(!should_step_aside(&script.reconciler, last_did, script.now));
    script.pass(timing::STEP_ASIDE_INTERVAL / 2);
    assert!(should_step_aside(&script.reconciler, last_did, script.now));
}

#[test]
fn a_silent_watch_makes_a_replica_unready_at_once_and_unhealthy_much_later() {
    let mut script = with_a_silent_watch();
    let standby = Role {
        is_leading: false,
        lease_fault: None,
    };
    assert!(why_unready(&script.reconciler, &standby, script.now).is_some());
    script.pass(timing::STUCK_WATCH);
    assert_eq!(why_unhealthy(&script.reconciler, SECOND, script.now), None);
    script.pass(SECOND);
    assert_eq!(
        why_unhealthy(&script.reconciler, SECOND, script.now),
        Some(ApiError::late().message)
    );
}

#[test]
fn a_stuck_reconcile_makes_a_replica_unhealthy() {
    let script = Script::new();
    let after = |time| why_unhealthy(&script.reconciler, time, script.now);
    assert_eq!(after(timing::STUCK_RECONCILE), None);
    assert!(after(timing::STUCK_RECONCILE + SECOND).is_some());
}

#[test]
fn writes_that_keep_failing_make_only_the_leader_unready() {
    let mut script = with_a_failing_write();
    let is_ready = |script: &Script, is_leading| {
        why_unready(
            &script.reconciler,
            &Role {
                is_leading,
                lease_fault: None,
            },
            script.now,
        )
        .is_none()
    };
    script.pass(timing::LASTING_FAILURE);
    assert!(is_ready(&script, true));
    script.pass(SECOND);
    assert!(!is_ready(&script, true));
    assert!(is_ready(&script, false));
}

#[test]
fn a_lease_that_cannot_be_used_makes_a_standby_unready() {
    let mut script = Script::new();
    let lease_fault = Some(Fault {
        since: script.now.instant,
        message: "it is denied".into(),
    });
    script.pass(timing::LASTING_FAILURE + SECOND);
    let why = why_unready(
        &script.reconciler,
        &Role {
            is_leading: false,
            lease_fault,
        },
        script.now,
    );
    assert_eq!(why.as_deref(), Some("it is denied"));
}
