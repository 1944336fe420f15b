//! Whether Constellation can carry a step out. `export` and the rollout both decide by these rules.
//!
//! The measurements are written before the image, and `constellation apply` succeeds even if it
//! then skips the image. A step that it would skip therefore locks out the nodes of the image that
//! stays.

use semver::Version;

use super::cluster::replaces_nodes;
use super::progress::Activity;
use super::registers;
use crate::api::{Failure, Reason, ResolvedTarget};
use crate::format::text::listed;
use crate::image::marketplace::{is_alias, is_marketplace};
use crate::image::measurements::{Registers, one_length};
use crate::image::reference::Unreachable;
use crate::image::target::{Csp, Target};
use crate::image::versions::VersionJump;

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

/// Judges a move from the image that a cluster runs to another one. Ref and stream play no part in
/// it.
pub fn check(csp: Csp, from: &Version, to: &Version, activity: Activity) -> Result<(), Obstacle> {
    check_cloud(csp)?;
    let jump = VersionJump::between(from, to);
    match (jump, jump.objection()) {
        (VersionJump::Same, _) => return Err(Obstacle::SameVersion(to.clone())),
        (VersionJump::Downgrade, _) => {
            return Err(Obstacle::Downgrade {
                from: from.clone(),
                to: to.clone(),
            });
        }
        (_, Some(objection)) => {
            return Err(Obstacle::TooFar {
                from: from.clone(),
                to: to.clone(),
                objection,
            });
        }
        (_, None) => {}
    }
    match activity {
        Activity::Idle => Ok(()),
        Activity::Upgrading { state } => Err(Obstacle::UpgradeUnderWay(state)),
        Activity::Endless { reference } => Err(Obstacle::EndlessUpgrade(reference)),
    }
}

/// A scaling group is set up either for the marketplace or not, and a step does not change that. An
/// AWS alias is no reference to stay on, so a cluster that has one may leave the marketplace.
pub fn check_marketplace(present: &str, new: &str) -> Result<(), Obstacle> {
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
pub fn check_unchanged_reference(expected: &Registers, signed: &Registers) -> Result<(), Obstacle> {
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
    fn only_a_newer_version_nearby_on_an_idle_cluster_of_three_clouds_is_a_step() {
        let upgrading = || Activity::Upgrading {
            state: "1 of 3 nodes run v2.20.0".into(),
        };
        for (csp, to, activity, refusal) in [
            (Csp::Aws, "2.20.1", Activity::Idle, None),
            (Csp::Azure, "2.21.5", Activity::Idle, None),
            (
                Csp::Gcp,
                "2.20.0",
                Activity::Idle,
                Some("another image of v2.20.0"),
            ),
            (
                Csp::Gcp,
                "2.20.0-pre.1",
                Activity::Idle,
                Some("a downgrade"),
            ),
            (Csp::Gcp, "2.22.0", upgrading(), Some("skips a minor")),
            (Csp::Gcp, "3.0.0", Activity::Idle, Some("changes the major")),
            (Csp::Gcp, "2.20.1", upgrading(), Some("under way: 1 of 3")),
            (
                Csp::Aws,
                "2.20.1",
                Activity::Endless {
                    reference: "alias".into(),
                },
                Some("never ends"),
            ),
            (
                Csp::OpenStack,
                "2.20.1",
                Activity::Idle,
                Some("cannot replace nodes on openstack"),
            ),
            (
                Csp::Qemu,
                "2.20.1",
                Activity::Idle,
                Some("cannot replace nodes on qemu"),
            ),
        ] {
            let verdict = check(csp, &Version::new(2, 20, 0), &to.parse().unwrap(), activity);
            match refusal {
                None => assert_eq!(verdict, Ok(())),
                Some(cause) => assert!(verdict.unwrap_err().to_string().contains(cause), "{cause}"),
            }
        }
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
