//! The rules that a rollout adds to those of a step.

use serde_json::{Value, json};

use super::{reference, register, result, target};
use crate::api::{Failure, Reason};
use crate::approve::approve_verified;
use crate::constellation::cluster::{JoinConfig, NodeVersion};
use crate::constellation::force::Rollout;
use crate::constellation::nodes::NodeImages;
use crate::constellation::rollout::{Clearance, ClusterView, Destination, check_names, terms};
use crate::trust::policy::{Intent, Policy};

const UID: &str = "rollout-uid";

/// An AWS cluster at v2.24.1, and a rollout to a release of another version.
struct Case {
    spec: Value,
    result: Value,
    repository: &'static str,
    expected: Value,
    applied_step: Option<Value>,
    force_removed_in: Option<i64>,
    is_upgrading: bool,
}

impl Case {
    fn to(version: &str) -> Self {
        Self {
            spec: json!({"nodeImageRef": {"name": "workers"}}),
            result: result(version),
            repository: "default",
            expected: json!({"4": register("1")}),
            applied_step: None,
            force_removed_in: None,
            is_upgrading: false,
        }
    }

    fn with(mut self, field: &str, value: Value) -> Self {
        self.spec[field] = value;
        self
    }

    fn forced(self, from: &str, to: &str) -> Self {
        self.with("force", json!({"from": from, "to": to}))
    }

    /// A step to this version, by the rollout with this uid and with the spec's `force`.
    fn after_a_step_to(mut self, version: &str, uid: &str) -> Self {
        let end = json!({"version": version, "reference": reference(version)});
        self.applied_step = Some(json!({
            "plan": {"from": end, "to": end},
            "rolloutUid": uid,
            "force": self.spec["force"],
            "configBefore": "",
            "configAfter": "",
        }));
        self
    }

    fn refusal(&self) -> Option<Reason> {
        self.check().err().map(|failure| failure.reason)
    }

    fn check(&self) -> Result<Clearance, Failure> {
        let spec = serde_json::from_value(self.spec.clone()).unwrap();
        let resolved = serde_json::from_value(self.result.clone()).unwrap();
        let intents = ["release", "beta"].map(|name| Intent {
            name: name.into(),
            ..Intent::default()
        });
        let policy = Policy {
            intents: intents.into(),
            ..Policy::default()
        };
        let join = JoinConfig::read(&json!({
            "metadata": {"annotations": {"nodeimage.dev/applied": self.applied_step.as_ref().map(Value::to_string)}},
            "data": {"attestationConfig": json!({"measurements": self.expected}).to_string()},
        }));
        let node_version = NodeVersion::read(&json!({
            "spec": {"imageVersion": "v2.24.1", "image": reference("v2.24.1")},
            "status": {"activeclusterversionupgrade": self.is_upgrading},
        }));
        let view = ClusterView {
            target: Ok(target()),
            node_version: &node_version,
            join: &join,
            nodes: &NodeImages::default(),
            join_service: Err(Reason::InvalidCluster.because("there is no join service")),
        };

        let rollout = Rollout {
            spec: &spec,
            uid: UID,
            generation: 9,
            force_removed_in: self.force_removed_in,
            applied: join.applied_step(),
        };
        let approved = approve_verified(&resolved, self.repository, &policy, terms(&spec))?;
        Destination::new(&approved, &view)?.check_step(rollout, &view)
    }
}

#[test]
fn a_patch_step_to_a_release_passes() {
    assert_eq!(Case::to("v2.24.2").check(), Ok(Clearance::Ordinary));
}

#[test]
fn an_image_from_another_repository_is_refused() {
    let case = Case {
        repository: "other",
        ..Case::to("v2.24.2")
    };
    assert_eq!(case.refusal(), Some(Reason::RepositoryMismatch));
    assert_eq!(
        case.with("repositoryRef", json!({"name": "other"}))
            .refusal(),
        None
    );
}

#[test]
fn a_lesser_intent_than_the_first_must_be_allowed() {
    let mut case = Case::to("v2.24.2");
    case.result["trust"]["intent"] = json!("beta");
    assert_eq!(case.refusal(), Some(Reason::IntentNotMet));
    assert_eq!(case.with("minimumIntent", json!("beta")).refusal(), None);
}

#[test]
fn a_debug_image_must_be_allowed_even_with_force() {
    let mut case = Case::to("v2.24.2").forced("v2.24.1", "v2.24.2");
    case.result["debug"] = json!(true);
    assert_eq!(case.refusal(), Some(Reason::DebugImage));
    assert_eq!(case.with("allowDebug", json!(true)).refusal(), None);
}

#[test]
fn a_result_for_another_region_is_refused() {
    let mut case = Case::to("v2.24.2");
    case.result["target"]["region"] = json!("us-east-2");
    assert_eq!(case.refusal(), Some(Reason::TargetMismatch));
}

#[test]
fn a_register_that_the_signed_file_lacks_must_be_kept_by_name() {
    let mut case = Case::to("v2.24.2");
    case.expected["9"] = register("9");
    assert_eq!(case.refusal(), Some(Reason::LeftoverRegisters));
    assert_eq!(case.with("keepRegisters", json!([9])).refusal(), None);
}

#[test]
fn no_force_makes_an_image_fit_the_cluster() {
    let forced = || Case::to("v2.24.2").forced("v2.24.1", "v2.24.2");
    assert_eq!(forced().check(), Ok(Clearance::Forced));

    let mut leftover = forced();
    leftover.expected["9"] = register("9");
    assert_eq!(leftover.refusal(), Some(Reason::LeftoverRegisters));

    let mut unreadable = forced().with("keepRegisters", json!([9]));
    unreadable.expected = json!({"9": {"expected": "9".repeat(96)}});
    assert_eq!(unreadable.refusal(), Some(Reason::LeftoverRegisters));
}

#[test]
fn a_minor_step_must_be_allowed_and_then_needs_the_join_service() {
    assert_eq!(
        Case::to("v2.25.0").refusal(),
        Some(Reason::UpgradeNotAllowed)
    );
    assert_eq!(
        Case::to("v2.25.0").with("allow", json!("Minor")).refusal(),
        Some(Reason::InvalidCluster)
    );
}

#[test]
fn a_step_over_a_minor_is_refused() {
    assert_eq!(
        Case::to("v2.26.0").with("allow", json!("Minor")).refusal(),
        Some(Reason::InvalidUpgrade)
    );
}

#[test]
fn a_step_waits_for_an_upgrade_that_is_under_way() {
    assert_eq!(
        Case {
            is_upgrading: true,
            ..Case::to("v2.24.2")
        }
        .refusal(),
        Some(Reason::UpgradeInProgress)
    );
}

#[test]
fn other_measurements_for_the_running_image_are_drift() {
    assert_eq!(
        Case::to("v2.24.1").refusal(),
        Some(Reason::MeasurementDrift)
    );
}

#[test]
fn a_downgrade_needs_a_force_that_names_both_of_its_ends() {
    for (from, to, refusal) in [
        ("v2.24.1", "v2.24.0", None),
        ("v2.24.2", "v2.24.0", Some(Reason::ClusterAhead)),
        ("v2.24.1", "v2.23.0", Some(Reason::ClusterAhead)),
    ] {
        assert_eq!(
            Case::to("v2.24.0").forced(from, to).refusal(),
            refusal,
            "{from} to {to}"
        );
    }
}

#[test]
fn a_force_works_once_for_each_rollout() {
    let forced = || Case::to("v2.24.0").forced("v2.24.1", "v2.24.0");
    let spent = forced()
        .after_a_step_to("v2.24.0", UID)
        .check()
        .unwrap_err();
    assert!(spent.message.contains("its force has been used"), "{spent}");
    assert_eq!(
        forced()
            .after_a_step_to("v2.24.0", "an-earlier-rollout")
            .refusal(),
        None
    );
}

#[test]
fn a_spent_force_stays_spent_in_another_spelling() {
    let used = Case::to("v2.24.0")
        .forced("v2.24.1", "v2.24.0")
        .after_a_step_to("v2.24.0", UID);
    assert_eq!(
        used.forced("2.24.1", "2.24.0").refusal(),
        Some(Reason::ClusterAhead)
    );
}

#[test]
fn the_advice_is_to_remove_a_force_that_has_only_replaced_the_used_one() {
    let used = Case::to("v2.24.0")
        .forced("v2.24.1", "v2.24.0")
        .after_a_step_to("v2.24.0", UID);
    let refusal = used.forced("v2.24.1", "v2.23.0").check().unwrap_err();
    assert!(refusal.message.contains("remove force"), "{refusal}");
}

#[test]
fn a_used_force_works_again_only_if_it_was_removed_after_its_step() {
    for (used_in, removed_in, refusal) in [
        (json!(4), Some(3), Some(Reason::ClusterAhead)),
        (json!(4), Some(5), None),
        (Value::Null, Some(5), None),
    ] {
        let mut case = Case::to("v2.24.0")
            .forced("v2.24.1", "v2.24.0")
            .after_a_step_to("v2.24.0", UID);
        case.applied_step.as_mut().unwrap()["forceGeneration"] = used_in;
        case.force_removed_in = removed_in;
        assert_eq!(case.refusal(), refusal);
    }
}

#[test]
fn a_step_that_a_person_took_back_is_not_repeated() {
    assert_eq!(
        Case::to("v2.24.2")
            .after_a_step_to("v2.24.2", UID)
            .refusal(),
        Some(Reason::ClusterChanged)
    );
    assert_eq!(
        Case::to("v2.24.3")
            .after_a_step_to("v2.24.2", UID)
            .refusal(),
        None
    );
}

#[test]
fn a_result_with_the_reference_that_the_nodes_run_must_have_their_measurements() {
    let mut case = Case::to("v2.24.2");
    case.result["reference"] = json!(reference("v2.24.1"));
    assert_eq!(case.refusal(), Some(Reason::ReferenceMismatch));
    case.expected = case.result["measurements"].clone();
    assert_eq!(case.refusal(), None);
}

#[test]
fn a_console_image_must_be_allowed_as_a_debug_image_must() {
    let mut case = Case::to("v2.24.2");
    case.result["image"] = json!("ref/-/stream/console/v2.24.2");
    assert_eq!(case.refusal(), Some(Reason::DebugImage));
}

#[test]
fn a_spec_must_name_objects_that_can_exist() {
    for (field, value, is_valid) in [
        ("nodeImageRef", json!({"name": "Workers"}), false),
        ("repositoryRef", json!({"name": "a b"}), false),
        ("repositoryRef", json!({"name": " a.b "}), true),
    ] {
        let spec = Case::to("v2.24.2").with(field, value).spec;
        assert_eq!(
            check_names(&serde_json::from_value(spec.clone()).unwrap()).is_ok(),
            is_valid,
            "{spec}"
        );
    }
}
