//! The checks that come before a rollout writes: its terms for the gate, and the rules of a step.

use semver::Version;

use super::cluster::{JoinConfig, NodeVersion};
use super::force::{ForceState, Rollout};
use super::join_service::JoinService;
use super::nodes::NodeImages;
use super::record::Record;
use super::registers;
use super::step::{self, Obstacle, Step, Tool};
use crate::api::{
    Allow, Failure, Force, ImageRef, NameRef, NodeImageRolloutSpec, Plan, Reason, Resolved,
};
use crate::approve::{Approved, DebugImages, MinimumIntent, Terms};
use crate::format::text::{is_object_name, listed, quoted};
use crate::image::measurements::Registers;
use crate::image::name::parse_version;
use crate::image::reference;
use crate::image::target::{Csp, Target};
use crate::image::versions::VersionJump;

/// An approved result that the cluster can be upgraded to.
pub struct Destination<'a> {
    csp: Csp,
    version: Version,
    /// With the reference spelled as the cluster's nodes will report it.
    pub image: ImageRef,
    measurements: &'a Registers,
}

/// On what grounds a step may be taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Clearance {
    Ordinary,
    /// The rollout's `force` names this step, which spends it.
    Forced,
}

/// What the cluster itself says.
pub struct ClusterView<'a> {
    pub target: Result<Target, Failure>,
    pub node_version: &'a NodeVersion,
    pub join: &'a JoinConfig,
    pub nodes: &'a NodeImages,
    /// Only a minor step needs it, so the reason that it is unknown is kept until then.
    pub join_service: Result<&'a JoinService, Failure>,
}

impl ClusterView<'_> {
    /// The step that brought `NodeVersion` to where it is, if a rollout made it.
    pub fn step_to_current_image(&self) -> Option<&Record> {
        self.join
            .applied_step()
            .filter(|record| self.node_version.has_exactly(&record.plan.to))
    }
}

/// The CRD accepts names that no object can have, and a rollout would wait for such a one for ever.
pub fn check_names(spec: &NodeImageRolloutSpec) -> Result<(), Failure> {
    let names = [
        spec.node_image_ref.name(),
        NameRef::repository(spec.repository_ref.as_ref()),
    ];
    match names.into_iter().find(|name| !is_object_name(name)) {
        Some(name) => {
            Err(Reason::InvalidSpec.because(format!("no object can be named {}", quoted(name))))
        }
        None => Ok(()),
    }
}

/// What a rollout asks of its image at the gate.
pub fn terms(spec: &NodeImageRolloutSpec) -> Terms<'_> {
    Terms {
        consumer: "the rollout",
        repository: Some(NameRef::repository(spec.repository_ref.as_ref())),
        minimum_intent: MinimumIntent::Setting(spec.minimum_intent.as_deref()),
        debug_images: DebugImages::Setting(spec.allow_debug == Some(true)),
        // A node with a forged reference does not have the signed measurements, and cannot join.
        needs_a_signed_reference: false,
        falls_back_on_statuses: false,
    }
}

impl<'a> Destination<'a> {
    /// Refuses a result that is not for this cluster, or that Constellation could never finish an
    /// upgrade to.
    pub fn new(approved: &'a Approved, view: &ClusterView) -> Result<Self, Failure> {
        let name = approved.resolved().measured_name()?;
        let Resolved {
            target,
            reference,
            measurements,
            ..
        } = &**approved.resolved();
        let cluster_target = view.target.clone()?;
        let platform = cluster_target.platform;
        step::check_target(target, &cluster_target)?;
        step::check_cloud(platform.csp).map_err(|obstacle| {
            obstacle.refuse("Delete the rollout, and create a new cluster to change the image")
        })?;
        let image = ImageRef {
            version: name.tag(),
            reference: reference::as_reported(platform.csp, reference)?,
        };
        Ok(Self {
            csp: platform.csp,
            version: name.version,
            image,
            measurements,
        })
    }

    pub fn plan(&self, from: &ImageRef, expected: &Registers) -> Plan {
        let changes = registers::merge_changes(expected, self.measurements);
        Plan {
            from: from.clone(),
            to: self.image.clone(),
            no_longer_enforced: registers::no_longer_enforced(&changes),
            registers: changes,
        }
    }

    pub fn drift(&self, expected: &Registers) -> Vec<u32> {
        registers::drift(expected, self.measurements)
    }

    fn is_named_by(&self, force: &Force, view: &ClusterView) -> bool {
        view.node_version.has_version(&force.from)
            && parse_version(&force.to).as_ref() == Ok(&self.version)
    }

    /// Runs every check of the step to this image, in order.
    pub fn check_step(&self, rollout: Rollout, view: &ClusterView) -> Result<Clearance, Failure> {
        let expected = view.join.registers.as_ref().map_err(Clone::clone)?;
        let obstacles = step::obstacles(&Step {
            csp: self.csp,
            node_version: view.node_version,
            nodes: view.nodes,
            expected,
            before: expected,
            keep: &rollout.spec.keep_registers,
            version: &self.version,
            reference: &self.image.reference,
            signed: self.measurements,
        })?;

        self.check_what_no_force_lifts(view, expected, &obstacles)?;
        if let ForceState::Unspent(force) = rollout.force()
            && self.is_named_by(force, view)
        {
            return Ok(Clearance::Forced);
        }
        self.check_what_a_force_lifts(rollout, view, expected, &obstacles)?;
        Ok(Clearance::Ordinary)
    }

    fn check_what_no_force_lifts(
        &self,
        view: &ClusterView,
        expected: &Registers,
        obstacles: &[Obstacle],
    ) -> Result<(), Failure> {
        // Without that record, a force could not be told from a spent one.
        view.join.applied.as_ref().map_err(Clone::clone)?;
        if let Some(misfit) = obstacles
            .iter()
            .find(|obstacle| !obstacle.is_forcible_by(Tool::Rollout))
        {
            return Err(self.refusal(misfit, ""));
        }
        step::merge_registers(expected, self.measurements).map(drop)
    }

    fn check_what_a_force_lifts(
        &self,
        rollout: Rollout,
        view: &ClusterView,
        expected: &Registers,
        obstacles: &[Obstacle],
    ) -> Result<(), Failure> {
        let from = view.node_version.version()?;
        let how_to_force = self.how_to_force(rollout, view, &from);
        if view.node_version.has_exactly(&self.image) {
            return Err(Reason::MeasurementDrift.because(format!("the cluster runs v{from} but differs in the registers {}. To rewrite them, {how_to_force}", listed(self.drift(expected)))));
        }
        self.check_bounds(rollout, &from, &how_to_force)?;
        for obstacle in obstacles {
            // To wait for an endless upgrade would be for ever, and this step is the way out.
            if !matches!(obstacle, Obstacle::EndlessUpgrade(_)) {
                return Err(self.refusal(obstacle, &how_to_force));
            }
        }
        if VersionJump::between(&from, &self.version) == VersionJump::Minor {
            view.join_service.clone()?.check_serves(&self.version)?;
        }
        Ok(())
    }

    /// The bounds that a rollout keeps to, where Constellation itself would take the step.
    fn check_bounds(
        &self,
        rollout: Rollout,
        from: &Version,
        how_to_force: &str,
    ) -> Result<(), Failure> {
        let to = &self.version;
        let jump = VersionJump::between(from, to);
        let was_rolled_out = rollout
            .own_applied_step()
            .is_some_and(|record| record.plan.to.version == self.image.version);
        if was_rolled_out && jump.objection().is_none() {
            return Err(Reason::ClusterChanged.because(format!(
                "v{to} was rolled out, and someone has since moved the cluster to v{from}. To repeat it, {how_to_force}"
            )));
        }
        if jump == VersionJump::Minor && rollout.spec.allow != Some(Allow::Minor) {
            return Err(Reason::UpgradeNotAllowed.because(format!(
                "v{from} to v{to} is a minor step; set allow: Minor"
            )));
        }
        Ok(())
    }

    fn how_to_force(&self, rollout: Rollout, view: &ClusterView, from: &Version) -> String {
        let is_spent = rollout
            .spent_force()
            .is_some_and(|spent| self.is_named_by(spent, view));
        // A spec without a force is being seen so right now, which frees the spent one.
        if is_spent && rollout.spec.force.is_some() {
            return "remove force from the rollout, wait for its status to follow, and set it again, since its force has been used".into();
        }
        format!("set force: {{from: v{from}, to: v{}}}", self.version)
    }

    /// `how_to_force` is shown only for the obstacles that a force lifts.
    fn refusal(&self, obstacle: &Obstacle, how_to_force: &str) -> Failure {
        let remedy = match obstacle {
            Obstacle::Downgrade { from, to } => {
                let message = format!(
                    "the cluster is at v{from}, newer than v{to}. To go back, {how_to_force}"
                );
                return Reason::ClusterAhead.because(message);
            }
            Obstacle::SameVersion(_) => {
                format!(
                    "To replace every node with {}, {how_to_force}",
                    quoted(&self.image.reference)
                )
            }
            Obstacle::TooFar { from, .. } => {
                format!("nodeimage versions --from v{from} lists the steps to take")
            }
            Obstacle::UpgradeUnderWay(_) | Obstacle::EndlessUpgrade(_) => {
                "The step waits for it to end".into()
            }
            Obstacle::NoNodeReplacement(_) => "Create a new cluster".into(),
            Obstacle::ClusterIsOnMarketplace => "Set target.marketplace: true".into(),
            Obstacle::ClusterIsNotOnMarketplace => "Set target.marketplace: false".into(),
            Obstacle::LeftoverRegisters(_) => {
                "If new nodes will have them, list them in keepRegisters".into()
            }
            Obstacle::SameReference(_) => {
                format!("If the nodes do have the signed values, {how_to_force}")
            }
        };
        obstacle.refuse(&remedy)
    }
}
