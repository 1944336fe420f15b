//! The rollout's writes to Constellation's objects.

use serde_json::{Value, json};

use crate::api::{ImageRef, Plan, Reason};
use crate::constellation::cluster::{BACKUP_KEY, CONFIG_KEY, JoinConfig, NodeVersion};
use crate::constellation::record::{APPLIED, IN_FLIGHT, Record};
use crate::reconcile::event::Event;

/// Holds the resource version that a fence replaced, so that each fence is a change.
const FENCE: &str = "nodeimage.dev/fence";

/// The two objects as they are now. A write that rested on a cached copy could undo what a person
/// just did.
///
/// `join-config` must be read first. Its record is then never newer than the `NodeVersion` that it
/// is compared with.
pub struct LiveObjects {
    pub join: Option<JoinConfig>,
    pub node_version: Option<NodeVersion>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Object {
    JoinConfig,
    NodeVersion,
}

impl LiveObjects {
    pub(super) fn resource_version(&self, object: Object) -> &str {
        let version = match object {
            Object::JoinConfig => self.join.as_ref().map(|join| &join.resource_version),
            Object::NodeVersion => self
                .node_version
                .as_ref()
                .map(|node_version| &node_version.resource_version),
        };
        version.map_or("0", String::as_str)
    }
}

/// A step that has passed every check.
#[derive(Debug, Clone, PartialEq)]
pub struct DueStep {
    pub record: Record,
    /// The attestation config with the new measurements.
    pub config: String,
    /// The attestation config before.
    pub backup: String,
    /// A forced step waits for no window.
    pub is_forced: bool,
}

impl DueStep {
    /// Whether a step that was begun earlier is this one. The digests may differ, since people may
    /// have edited other keys of the config meanwhile. A force must be in the record, or it would not
    /// be spent.
    pub(super) fn is_recorded_in(&self, record: &Record) -> bool {
        self.record.plan == record.plan && (!self.is_forced || self.record.force == record.force)
    }
}

#[derive(Debug)]
pub enum Action {
    /// A dry run of [`Self::WriteNodeVersion`]. A missing permission or a webhook shows here,
    /// before there is anything to undo.
    DryRun(DueStep),
    /// The first write: the measurements, the backup and the record.
    WriteMeasurements(DueStep),
    /// The second: `NodeVersion`.
    WriteNodeVersion(Record),
    /// The third: marks the step as whole.
    MarkApplied { record: Record, config: String },
    /// Takes back the second write, so that the step can then be undone.
    RestoreNodeVersion(Record),
    /// Takes back the first write.
    RestoreMeasurements { config: String, why: String },
    /// Changes nothing but the object's version, which voids any earlier write that could still
    /// land.
    Fence(Object),
}

/// An action, with the objects that it was decided on.
pub struct Write {
    pub action: Action,
    pub(super) on: LiveObjects,
}

impl Write {
    pub fn object(&self) -> Object {
        match self.action {
            Action::DryRun(_) | Action::WriteNodeVersion(_) | Action::RestoreNodeVersion(_) => {
                Object::NodeVersion
            }
            Action::WriteMeasurements(_)
            | Action::MarkApplied { .. }
            | Action::RestoreMeasurements { .. } => Object::JoinConfig,
            Action::Fence(object) => object,
        }
    }

    pub fn is_dry_run(&self) -> bool {
        matches!(self.action, Action::DryRun(_))
    }

    /// The event to send once this write has succeeded.
    pub(super) fn event(&self) -> Option<Event> {
        match &self.action {
            Action::MarkApplied { record, .. } => {
                let Plan { from, to, .. } = &record.plan;
                let note = format!(
                    "join-config and NodeVersion were moved from {} to {}",
                    from.version, to.version
                );
                Some(Event::normal(Reason::RollingOut, note))
            }
            Action::RestoreMeasurements { config, why } => {
                let done = match &self.on.join {
                    Some(join) if join.config == *config => {
                        "the step was left to whoever took it over"
                    }
                    _ => "the old measurements were put back",
                };
                Some(Event::warning(Reason::StepUndone, format!("{done}: {why}")))
            }
            _ => None,
        }
    }

    /// A merge patch, which fails if the object has changed since it was read.
    pub fn patch(&self) -> Value {
        let note = |record: &Record| json!(record).to_string();
        let image =
            |end: &ImageRef| json!({"spec": {"image": end.reference, "imageVersion": end.version}});
        let version = self.on.resource_version(self.object());
        let mut patch = match &self.action {
            Action::DryRun(DueStep { record, .. }) | Action::WriteNodeVersion(record) => {
                image(&record.plan.to)
            }
            Action::RestoreNodeVersion(record) => image(&record.plan.from),
            Action::WriteMeasurements(DueStep {
                record,
                config,
                backup,
                ..
            }) => json!({
                "metadata": {"annotations": {IN_FLIGHT: note(record)}},
                "data": {CONFIG_KEY: config, BACKUP_KEY: backup},
            }),
            Action::MarkApplied { record, config } => json!({
                "metadata": {"annotations": {IN_FLIGHT: null, APPLIED: note(record)}},
                "data": {CONFIG_KEY: config},
            }),
            Action::RestoreMeasurements { config, .. } => {
                json!({"metadata": {"annotations": {IN_FLIGHT: null}}, "data": {CONFIG_KEY: config}})
            }
            Action::Fence(_) => json!({"metadata": {"annotations": {FENCE: version}}}),
        };
        patch["metadata"]["resourceVersion"] = json!(version);
        patch
    }
}
