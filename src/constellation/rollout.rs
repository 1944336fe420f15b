//! The checks that come before a rollout writes: of trust, of fit, and of the step.

use semver::Version;

use super::cluster::{JoinConfig, NodeVersion};
use super::join_service::JoinService;
use super::nodes::NodeImages;
use super::progress::Activity;
use super::record::Record;
use super::registers;
use super::step::{self, Obstacle};
use crate::api::{
    Allow, Failure, Force, ImageRef, NameRef, NodeImageRolloutSpec, Plan, Reason, Resolved,
};
use crate::format::text::{is_object_name, listed, quoted};
use crate::image::measurements::Registers;
use crate::image::name::{ImageName, parse_version};
use crate::image::reference;
use crate::image::target::{Csp, Target};
use crate::image::versions::VersionJump;
use crate::trust::policy::Policy;

/// A result that passed the checks of trust.
pub struct Trusted<'a> {
    resolved: &'a Resolved,
    name: ImageName,
}

/// A trusted result that the cluster can be upgraded to.
pub struct Destination<'a> {
    csp: Csp,
    version: Version,
    /// With the reference spelled as the cluster's nodes will report it.
    pub image: ImageRef,
    measurements: &'a Registers,
}

/// Which rollout takes a step, and what it remembers of its `force`.
#[derive(Clone, Copy)]
pub struct Author<'a> {
    pub uid: &'a str,
    pub generation: i64,
    /// The last generation that was without the `force` of an earlier step.
    pub force_removed_in: Option<i64>,
}

/// What the cluster itself says.
pub struct Cluster<'a> {
    pub target: Result<Target, Failure>,
    pub node_version: &'a NodeVersion,
    pub join: &'a JoinConfig,
    pub nodes: &'a NodeImages,
    /// Only a minor step needs it, so the reason that it is unknown is kept until then.
    pub join_service: Result<&'a JoinService, Failure>,
}

impl Cluster<'_> {
    fn last_step_of(&self, author: Author) -> Option<&Record> {
        self.join
            .applied
            .as_ref()
            .filter(|record| record.rollout_uid == author.uid)
    }

    /// The `force` that a step has used up, unless the spec has been without one since. A person may
    /// have undone that step.
    fn used_force(&self, author: Author) -> Option<&Force> {
        let last_step = self.last_step_of(author)?;
        // A record of an earlier release has no generation, and any removal comes after it.
        if author.force_removed_in > last_step.force_generation {
            return None;
        }
        last_step.force.as_ref()
    }

    /// The rollout's `force`, if it is that one.
    fn spent_force<'a>(&self, spec: &'a NodeImageRolloutSpec, author: Author) -> Option<&'a Force> {
        let force = spec.force.as_ref()?;
        if self.used_force(author) == Some(force) {
            Some(force)
        } else {
            None
        }
    }

    /// The step that brought `NodeVersion` to where it is, if a rollout made it.
    pub fn last_step(&self) -> Option<&Record> {
        self.join
            .applied
            .as_ref()
            .filter(|record| self.node_version.has_exactly(&record.plan.to))
    }

    /// The record of a step that begins now, less its digests.
    pub fn record(
        &self,
        plan: Plan,
        spec: &NodeImageRolloutSpec,
        author: Author,
        force: Option<&Force>,
    ) -> Record {
        let force = force.or(self.spent_force(spec, author)).cloned();
        Record {
            plan,
            rollout_uid: author.uid.into(),
            force_generation: force.as_ref().and(Some(author.generation)),
            force,
            ..Record::default()
        }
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

pub fn check_trust<'a>(
    spec: &NodeImageRolloutSpec,
    resolved: &'a Resolved,
    repository: &str,
    policy: &Policy,
) -> Result<Trusted<'a>, Failure> {
    let title = resolved.title();
    let expected_repository = NameRef::repository(spec.repository_ref.as_ref());
    if repository != expected_repository {
        return Err(Reason::RepositoryMismatch.because(format!(
            "{title} is from the repository {}, not {}. To allow it, set repositoryRef in the rollout",
            quoted(repository),
            quoted(expected_repository)
        )));
    }
    let minimum = policy.rank_or_first(spec.minimum_intent.as_deref())?;
    if policy.rank(&resolved.trust.intent)? > minimum {
        let intent = &resolved.trust.intent;
        let minimum = policy.name(minimum);
        return Err(Reason::IntentNotMet.because(format!(
            "{title} has the intent {intent}, and minimumIntent is {minimum}"
        )));
    }
    let name = resolved.measured_name()?;
    policy.revocations.check_for_upgrade(&name)?;
    if (resolved.debug || name.is_open()) && spec.allow_debug != Some(true) {
        return Err(Reason::DebugImage.because(format!(
            "{title} is a debug or console image, and allowDebug is not set"
        )));
    }
    Ok(Trusted { resolved, name })
}

impl<'a> Trusted<'a> {
    /// Whether the result is for this cluster, and Constellation could ever finish an upgrade to
    /// it.
    pub fn check_target(self, cluster: &Cluster) -> Result<Destination<'a>, Failure> {
        let Resolved {
            target,
            reference,
            measurements,
            ..
        } = self.resolved;
        let cluster_target = cluster.target.clone()?;
        let platform = cluster_target.platform;
        step::check_target(target, &cluster_target)?;
        step::check_cloud(platform.csp).map_err(|obstacle| {
            obstacle.refuse("Delete the rollout, and create a new cluster to change the image")
        })?;
        let image = ImageRef {
            version: self.name.tag(),
            reference: reference::as_reported(platform.csp, reference)?,
        };
        Ok(Destination {
            csp: platform.csp,
            version: self.name.version,
            image,
            measurements,
        })
    }
}

impl Destination<'_> {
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

    /// Whether the cluster's scaling groups could launch the image, and its nodes then join.
    pub fn check_fit(
        &self,
        spec: &NodeImageRolloutSpec,
        cluster: &Cluster,
        expected: &Registers,
    ) -> Result<(), Failure> {
        step::check_marketplace(&cluster.node_version.image.reference, &self.image.reference)
            .and_then(|()| step::check_leftovers(expected, self.measurements, &spec.keep_registers))
            .map_err(|obstacle| self.refusal(&obstacle, ""))?;
        step::merge_registers(expected, self.measurements).map(drop)
    }

    fn is_named_by(&self, force: &Force, cluster: &Cluster) -> bool {
        cluster.node_version.has_version(&force.from)
            && parse_version(&force.to).as_ref() == Ok(&self.version)
    }

    /// The rollout's `force`, if it names this step and has not been used up.
    pub fn force<'a>(
        &self,
        spec: &'a NodeImageRolloutSpec,
        author: Author,
        cluster: &Cluster,
    ) -> Option<&'a Force> {
        let force = spec.force.as_ref()?;
        if !self.is_named_by(force, cluster) || cluster.spent_force(spec, author).is_some() {
            return None;
        }
        Some(force)
    }

    /// Whether the rollout's last step led to this very image. If the cluster is not there, a
    /// person has moved it since.
    fn was_rolled_out_by(&self, author: Author, cluster: &Cluster) -> bool {
        cluster
            .last_step_of(author)
            .is_some_and(|record| record.plan.to.version == self.image.version)
    }

    /// The rules that `force` lifts: Constellation's own, and the rollout's.
    pub fn check_step(
        &self,
        spec: &NodeImageRolloutSpec,
        author: Author,
        cluster: &Cluster,
        expected: &Registers,
    ) -> Result<(), Failure> {
        let from = cluster.node_version.version()?;
        let to = &self.version;
        let is_used_up = cluster
            .used_force(author)
            .is_some_and(|used| self.is_named_by(used, cluster));
        // A spec without a force is being seen so right now, which frees the used one.
        let how_to_force = if is_used_up && spec.force.is_some() {
            "remove force from the rollout, wait for its status to follow, and set it again, since its force has been used".into()
        } else {
            format!("set force: {{from: v{from}, to: v{to}}}")
        };

        if cluster.node_version.has_exactly(&self.image) {
            let drifted = listed(self.drift(expected));
            return Err(Reason::MeasurementDrift.because(format!(
                "the cluster runs v{to} but differs in the registers {drifted}. To rewrite them, {how_to_force}"
            )));
        }
        let jump = VersionJump::between(&from, to);
        if jump.objection().is_none() && self.was_rolled_out_by(author, cluster) {
            return Err(Reason::ClusterChanged.because(format!(
                "v{to} was rolled out, and someone has since moved the cluster to v{from}. To repeat it, {how_to_force}"
            )));
        }
        if jump == VersionJump::Minor && spec.allow != Some(Allow::Minor) {
            return Err(Reason::UpgradeNotAllowed.because(format!(
                "v{from} to v{to} is a minor step; set allow: Minor"
            )));
        }
        match step::check(
            self.csp,
            &from,
            to,
            Activity::of(self.csp, cluster.node_version, cluster.nodes),
        ) {
            // To wait for an endless upgrade would be for ever, and this step is the way out.
            Ok(()) | Err(Obstacle::EndlessUpgrade(_)) => {}
            Err(obstacle) => return Err(self.refusal(&obstacle, &how_to_force)),
        }
        if reference::same_image(
            self.csp,
            &cluster.node_version.image.reference,
            &self.image.reference,
        ) {
            step::check_unchanged_reference(expected, self.measurements)
                .map_err(|obstacle| self.refusal(&obstacle, &how_to_force))?;
        }
        if jump == VersionJump::Minor {
            cluster.join_service.clone()?.check_serves(to)?;
        }
        Ok(())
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
