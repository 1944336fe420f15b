//! Whether Constellation can carry a step out. `export` and the rollout both decide by these rules.
//!
//! The measurements are written before the image, and `constellation apply` succeeds even if it
//! then skips the image. A step that it would skip therefore locks out the nodes of the image that
//! stays.

use semver::Version;

use super::cluster::{NodeVersion, replaces_nodes};
use super::nodes::NodeImages;
use super::progress::Activity;
use super::registers;
use crate::api::{Failure, Reason, ResolvedTarget};
use crate::format::text::listed;
use crate::image::marketplace::{is_alias, is_marketplace};
use crate::image::measurements::{Registers, one_length};
use crate::image::reference::{Unreachable, same_image};
use crate::image::target::{Csp, Target};
use crate::image::versions::VersionJump;

/// What carries a step out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tool {
    Rollout,
    /// `constellation apply`, after an export.
    ConstellationCli,
    /// Terraform, after an export.
    Terraform,
}

/// A move of a cluster from the image that it runs to another.
pub struct Step<'a> {
    pub csp: Csp,
    pub node_version: &'a NodeVersion,
    pub nodes: &'a NodeImages,
    /// The registers that the cluster expects now.
    pub expected: &'a Registers,
    /// Those that the signed ones are merged over. In an export they are the config's.
    pub before: &'a Registers,
    /// Registers that the signed file lacks, and that are meant to stay enforced.
    pub keep: &'a [u32],
    pub version: &'a Version,
    pub reference: &'a str,
    pub signed: &'a Registers,
}

/// Everything that is in the way of a step, the most basic first: whether the image fits the
/// cluster at all, and then whether Constellation would make this move now.
pub fn obstacles(step: &Step) -> Result<Vec<Obstacle>, Failure> {
    let from = step.node_version.version()?;
    let present = &step.node_version.image.reference;
    let mut checks = vec![
        check_cloud(step.csp),
        check_marketplace(present, step.reference),
        check_leftovers(step.before, step.signed, step.keep),
        check_versions(&from, step.version),
        check_is_idle(Activity::of(step.csp, step.node_version, step.nodes)),
    ];
    if same_image(step.csp, present, step.reference) {
        checks.push(check_unchanged_reference(step.expected, step.signed));
    }
    Ok(checks.into_iter().filter_map(Result::err).collect())
}

/// What keeps Constellation from moving a cluster to another image. Whoever asked adds what to do
/// about it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("Constellation cannot replace nodes on {0}")]
    NoNodeReplacement(Csp),
    #[error(
        "the cluster runs another image of v{0}, and Constellation takes no step within the same version"
    )]
    SameVersion(Version),
    #[error("v{from} to v{to} is a downgrade, which Constellation refuses")]
    Downgrade { from: Version, to: Version },
    #[error("v{from} to v{to} is no valid upgrade: {objection}")]
    TooFar {
        from: Version,
        to: Version,
        objection: &'static str,
    },
    #[error("an upgrade is under way: {0}")]
    UpgradeUnderWay(String),
    #[error(
        "NodeVersion names {0}, which no node reports, so Constellation's upgrade to it never ends"
    )]
    EndlessUpgrade(String),
    #[error("the cluster runs a marketplace image")]
    ClusterIsOnMarketplace,
    #[error("the cluster runs no marketplace image")]
    ClusterIsNotOnMarketplace,
    #[error("registers would stay enforced that the signed file lacks: {}", listed(.0))]
    LeftoverRegisters(Vec<u32>),
    #[error(
        "the new version has the reference that the nodes run, but other values in the registers {}, so its lookup \
         table names the wrong image or join-config has drifted",
        listed(.0)
    )]
    SameReference(Vec<u32>),
}

impl Obstacle {
    /// A rollout acts with nobody watching, so its force never makes an image fit. An export only
    /// writes a file, which a person then applies.
    pub fn is_forcible_by(&self, tool: Tool) -> bool {
        match self {
            Self::SameVersion(_)
            | Self::Downgrade { .. }
            | Self::TooFar { .. }
            | Self::UpgradeUnderWay(_)
            | Self::EndlessUpgrade(_)
            | Self::SameReference(_) => true,
            Self::NoNodeReplacement(_)
            | Self::ClusterIsOnMarketplace
            | Self::ClusterIsNotOnMarketplace
            | Self::LeftoverRegisters(_) => tool != Tool::Rollout,
        }
    }

    /// The refusal, which ends with the way out.
    pub fn refuse(&self, remedy: &str) -> Failure {
        let reason = match self {
            Self::NoNodeReplacement(_) => Reason::UnsupportedCloud,
            Self::SameVersion(_) | Self::Downgrade { .. } | Self::TooFar { .. } => {
                Reason::InvalidUpgrade
            }
            Self::UpgradeUnderWay(_) | Self::EndlessUpgrade(_) => Reason::UpgradeInProgress,
            Self::ClusterIsOnMarketplace
            | Self::ClusterIsNotOnMarketplace
            | Self::SameReference(_) => Reason::ReferenceMismatch,
            Self::LeftoverRegisters(_) => Reason::LeftoverRegisters,
        };
        reason.because(format!("{self}. {remedy}"))
    }
}

impl From<Unreachable> for Failure {
    fn from(unreachable: Unreachable) -> Self {
        Reason::ReferenceMismatch.because(unreachable.to_string())
    }
}

pub fn check_target(result: &ResolvedTarget, cluster: &Target) -> Result<(), Failure> {
    let Target {
        platform, region, ..
    } = cluster;
    if result.is_for(*platform, region.as_deref()) {
        return Ok(());
    }
    let region = region
        .as_ref()
        .map(|region| format!(" in {region}"))
        .unwrap_or_default();
    Err(Reason::TargetMismatch.because(format!(
        "the result is for {result}, and the cluster is {platform}{region}"
    )))
}

pub fn check_cloud(csp: Csp) -> Result<(), Obstacle> {
    if replaces_nodes(csp) {
        Ok(())
    } else {
        Err(Obstacle::NoNodeReplacement(csp))
    }
}

/// Ref and stream play no part in this.
pub fn check_versions(from: &Version, to: &Version) -> Result<(), Obstacle> {
    let jump = VersionJump::between(from, to);
    match (jump, jump.objection()) {
        (VersionJump::Same, _) => Err(Obstacle::SameVersion(to.clone())),
        (VersionJump::Downgrade, _) => Err(Obstacle::Downgrade {
            from: from.clone(),
            to: to.clone(),
        }),
        (_, Some(objection)) => Err(Obstacle::TooFar {
            from: from.clone(),
            to: to.clone(),
            objection,
        }),
        (_, None) => Ok(()),
    }
}

fn check_is_idle(activity: Activity) -> Result<(), Obstacle> {
    match activity {
        Activity::Idle => Ok(()),
        Activity::Upgrading { state } => Err(Obstacle::UpgradeUnderWay(state)),
        Activity::Endless { reference } => Err(Obstacle::EndlessUpgrade(reference)),
    }
}

/// A scaling group is set up either for the marketplace or not, and a step does not change that. An
/// AWS alias is no reference to stay on, so a cluster that has one may leave the marketplace.
fn check_marketplace(present: &str, new: &str) -> Result<(), Obstacle> {
    match (is_marketplace(present), is_marketplace(new)) {
        (true, false) if !is_alias(present) => Err(Obstacle::ClusterIsOnMarketplace),
        (false, true) => Err(Obstacle::ClusterIsNotOnMarketplace),
        _ => Ok(()),
    }
}

/// A register that the signed file lacks keeps its value from `before`. Only the user can know that
/// the new image has that value too, and says so in `keep`.
pub fn check_leftovers(
    before: &Registers,
    signed: &Registers,
    keep: &[u32],
) -> Result<(), Obstacle> {
    let mut left = registers::left_enforced(before, signed);
    left.retain(|index| !keep.contains(index));
    if left.is_empty() {
        Ok(())
    } else {
        Err(Obstacle::LeftoverRegisters(left))
    }
}

/// If the reference stays, no node is replaced, so the nodes must have the new measurements
/// already.
fn check_unchanged_reference(expected: &Registers, signed: &Registers) -> Result<(), Obstacle> {
    let contradicted = registers::contradicted(expected, signed);
    if contradicted.is_empty() {
        Ok(())
    } else {
        Err(Obstacle::SameReference(contradicted))
    }
}

/// The registers after a step: the signed ones, over those from before.
pub fn merge_registers(before: &Registers, signed: &Registers) -> Result<Registers, Failure> {
    let mut merged = before.clone();
    merged.extend(signed.clone());
    if !one_length(&merged) {
        let left = listed(before.keys().filter(|index| !signed.contains_key(index)));
        return Err(Reason::LeftoverRegisters.because(format!(
            "the registers {left} would stay with another length than the signed ones, which Constellation cannot \
             read. Remove them"
        )));
    }
    Ok(merged)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_newer_version_nearby_is_a_step() {
        for (to, refusal) in [
            ("2.20.1", None),
            ("2.21.5", None),
            ("2.20.0", Some("another image of v2.20.0")),
            ("2.20.0-pre.1", Some("a downgrade")),
            ("2.22.0", Some("skips a minor")),
            ("3.0.0", Some("changes the major")),
        ] {
            let checked = check_versions(&Version::new(2, 20, 0), &to.parse().unwrap());
            match refusal {
                None => assert_eq!(checked, Ok(())),
                Some(cause) => assert!(checked.unwrap_err().to_string().contains(cause), "{cause}"),
            }
        }
    }

    #[test]
    fn only_three_clouds_take_a_step() {
        let mut clouds = Csp::ALL.to_vec();
        clouds.retain(|csp| check_cloud(*csp).is_ok());
        assert_eq!(clouds, [Csp::Aws, Csp::Azure, Csp::Gcp]);
    }

    #[test]
    fn every_obstacle_is_found_and_a_rollout_cannot_force_an_image_to_fit() {
        let registers = |value| crate::image::measurements::parse_registers(&value).unwrap();
        let expected = registers(serde_json::json!({"4": "0".repeat(64), "9": "0".repeat(64)}));
        let node_version = NodeVersion::read(&serde_json::json!({
            "spec": {"imageVersion": "v2.20.1", "image": "resolve:ssm:/alias"},
            "status": {"conditions": [{"type": "Outdated", "status": "True"}]},
        }));
        let found = obstacles(&Step {
            csp: Csp::Aws,
            node_version: &node_version,
            nodes: &NodeImages::default(),
            expected: &expected,
            before: &expected,
            keep: &[],
            version: &Version::new(2, 20, 1),
            reference: "resolve:ssm:/alias",
            signed: &registers(serde_json::json!({"4": "1".repeat(64)})),
        })
        .unwrap();
        assert_eq!(
            found,
            [
                Obstacle::LeftoverRegisters(vec![9]),
                Obstacle::SameVersion(Version::new(2, 20, 1)),
                Obstacle::EndlessUpgrade("\"resolve:ssm:/alias\"".into()),
                Obstacle::SameReference(vec![4]),
            ]
        );
        let forcible = found
            .iter()
            .map(|obstacle| obstacle.is_forcible_by(Tool::Rollout));
        assert_eq!(forcible.collect::<Vec<_>>(), [false, true, true, true]);
    }

    #[test]
    fn a_step_stays_on_its_side_of_the_marketplace_unless_it_leaves_an_alias() {
        let marketplace = "projects/mpi-edgeless-systems-public/global/images/i";
        let ordinary = "projects/p/global/images/i";
        for (present, new, verdict) in [
            (ordinary, ordinary, Ok(())),
            (marketplace, marketplace, Ok(())),
            (marketplace, ordinary, Err(Obstacle::ClusterIsOnMarketplace)),
            (
                ordinary,
                marketplace,
                Err(Obstacle::ClusterIsNotOnMarketplace),
            ),
            ("resolve:ssm:/alias", "ami-1", Ok(())),
        ] {
            assert_eq!(
                check_marketplace(present, new),
                verdict,
                "{present} to {new}"
            );
        }
    }

    #[test]
    fn no_register_may_stay_with_another_length_than_the_signed_ones() {
        let registers = |value| crate::image::measurements::parse_registers(&value).unwrap();
        let before = registers(serde_json::json!({"4": "0".repeat(96), "9": "0".repeat(96)}));
        let signed = registers(serde_json::json!({"4": "1".repeat(64)}));
        let refusal = merge_registers(&before, &signed).unwrap_err();
        assert!(
            refusal.message.starts_with("the registers 9 would stay"),
            "{refusal}"
        );
    }
}
