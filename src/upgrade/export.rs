//! The checks that come before a result is exported, so that applying what was written locks no node out.

use semver::Version;

use super::cluster::{JoinConfig, NodeImages, NodeVersion, unreadable};
use super::config::Config;
use super::progress::Activity;
use super::registers;
use super::step::{self, Obstacle};
use crate::api::{Failure, Reason, Resolved};
use crate::image::firmware::{self, Fixed};
use crate::image::measurements::Registers;
use crate::image::name::ImageName;
use crate::image::oci::OciUrl;
use crate::image::reference;
use crate::image::target::{Csp, Platform, Target};
use crate::image::text::listed;

/// A Constellation cluster, as far as the user may read it.
pub struct LiveCluster {
    pub node_version: NodeVersion,
    pub join: Result<JoinConfig, Failure>,
    pub target: Result<Target, Failure>,
    /// Empty if the Nodes may not be listed.
    pub nodes: NodeImages,
}

impl LiveCluster {
    /// Its `join-config`, to take values from. Those of another cluster would be wrong, and no force makes them right.
    pub fn join_config_for(&self, export: &Export) -> Result<&JoinConfig, Failure> {
        if let Ok(target) = &self.target {
            step::check_target(&export.resolved.target, target)?;
        }
        self.join.as_ref().map_err(Clone::clone)
    }

    /// What the cluster has for each firmware version that the config gives as `latest`.
    pub fn firmware_for(
        &self,
        export: &Export,
        config: &Config,
    ) -> Result<Vec<(&'static firmware::Key, Fixed)>, Failure> {
        let mut versions = Vec::new();
        for key in &config.latest {
            let version = self.join_config_for(export)?.firmware_version(key)?;
            versions.push((*key, version.ok_or_else(|| unreadable(format!("it has no {key} to pin")))?));
        }
        Ok(versions)
    }
}

/// What says which image the nodes run.
#[derive(Clone, Copy)]
pub enum Baseline<'a> {
    Cluster(&'a LiveCluster),
    Config(&'a Config),
}

/// The image that the nodes run, seen from the one that is exported.
enum Present {
    /// The config names no image, so no cluster was created from it.
    Nothing,
    ThisImage,
    OtherImage {
        version: Version,
        activity: Activity,
    },
}

/// A result with measurements, under a name that Constellation reads.
pub struct Export {
    pub resolved: Resolved,
    pub name: ImageName,
    pub platform: Platform,
    /// Spelled as nodes report it, if they do.
    pub reference: String,
}

impl Export {
    /// `intent` is the signing intent that the user named.
    pub fn new(resolved: Resolved, intent: Option<&str>) -> Result<Self, Failure> {
        let name = resolved.measured_name()?;
        if name.is_uid() {
            return Err(Reason::InvalidImageName
                .because(format!("{name} is an early version uid, which the Constellation CLI no longer reads")));
        }
        let found = &resolved.trust.intent;
        if resolved.trust.signer.is_none() && !intent.is_some_and(|said| said.trim().eq_ignore_ascii_case(found)) {
            return Err(Reason::SignatureMissing
                .because(format!("{name} is unsigned; to export it, say --signing-intent {found}")));
        }
        let Some(platform) = resolved.target.platform() else {
            return Err(
                Reason::TargetMismatch.because(format!("the result is for {}, which is unknown", resolved.target))
            );
        };
        let reference = reference::canonical(platform.csp, &resolved.reference);
        Ok(Self { resolved, name, platform, reference })
    }

    pub fn is_marketplace(&self) -> bool {
        self.resolved.target.marketplace == Some(true)
    }

    pub fn check_is_for_config(&self, config: &Config) -> Result<(), Failure> {
        let target = &self.resolved.target;
        // STACKIT's marketplace has the ordinary references, and its config has no switch for it.
        let same_marketplace = self.platform.csp == Csp::OpenStack || self.is_marketplace() == config.marketplace;
        if target.is_for(config.platform, config.region.as_deref()) && same_marketplace {
            return Ok(());
        }
        let mut wanted = vec![config.platform.csp.as_str(), config.platform.variant.as_str()];
        wanted.extend(config.region.as_deref());
        if config.marketplace {
            wanted.push("marketplace");
        }
        Err(Reason::TargetMismatch
            .because(format!("the result is for {target}, and the config for {}", listed(wanted))))
    }

    /// Refuses a step that Constellation would skip or never finish, and returns what to warn of. `force` lifts all but
    /// the rule on references.
    pub fn check_step(&self, baseline: Baseline, force: bool) -> Result<Vec<String>, Failure> {
        let csp = self.platform.csp;
        let reachable = reference::as_reported(csp, &self.reference);
        let verdict = match self.present(baseline) {
            Ok(Present::Nothing | Present::ThisImage) => {
                return Ok(reachable.err().iter().map(ToString::to_string).collect());
            }
            Ok(Present::OtherImage { version, activity }) => step::check(csp, &version, &self.name.version, activity)
                .map_err(|obstacle| obstacle.refuse(&remedy(&obstacle))),
            Err(failure) => Err(failure),
        };
        reachable?;
        unless_forced(verdict, force)
    }

    /// `constellation apply` replaces the registers in `join-config` with the config's. One that only an old config
    /// still enforces may have been dropped from the cluster because the nodes no longer have it.
    pub fn check_leftovers(&self, config: &Config, cluster: &LiveCluster, force: bool) -> Result<Vec<String>, Failure> {
        let Ok(JoinConfig { registers: Ok(expected), .. }) = &cluster.join else { return Ok(Vec::new()) };
        let mut stale = registers::left_enforced(&config.registers, &self.resolved.measurements);
        stale.retain(|index| expected.get(index) != config.registers.get(index));
        if stale.is_empty() {
            return Ok(Vec::new());
        }
        let refusal = Reason::LeftoverRegisters.because(format!(
            "the config enforces values that neither the signed file nor the cluster has, in the registers {}. \
             Applying it could lock the nodes out. Remove them from the config",
            listed(stale)
        ));
        unless_forced(Err(refusal), force)
    }

    fn present(&self, baseline: Baseline) -> Result<Present, Failure> {
        match baseline {
            Baseline::Cluster(cluster) => self.present_in_cluster(cluster),
            Baseline::Config(config) => self.present_in_config(config),
        }
    }

    fn present_in_config(&self, config: &Config) -> Result<Present, Failure> {
        let Some(image) = &config.image else { return Ok(Present::Nothing) };
        let named: ImageName =
            image.parse().map_err(|error| Reason::InvalidUpgrade.because(format!("the config's image: {error}")))?;
        if named == self.name {
            return Ok(Present::ThisImage);
        }
        Ok(Present::OtherImage { version: named.version, activity: Activity::Idle })
    }

    fn present_in_cluster(&self, cluster: &LiveCluster) -> Result<Present, Failure> {
        let LiveCluster { node_version, nodes, .. } = cluster;
        let csp = self.platform.csp;
        if let Ok(target) = &cluster.target {
            step::check_target(&self.resolved.target, target)?;
        }
        if !node_version.names(csp, &self.name.tag(), &self.reference) {
            let version = node_version.version().map_err(|why| Reason::InvalidCluster.because(why))?;
            return Ok(Present::OtherImage { version, activity: Activity::of(csp, node_version, nodes) });
        }
        if !csp.replaces_nodes() {
            self.check_is_expected(&cluster.join.clone()?.registers?)?;
        }
        Ok(Present::ThisImage)
    }

    /// Where NodeVersion holds no reference, only `join-config` tells two images of one version apart.
    fn check_is_expected(&self, expected: &Registers) -> Result<(), Failure> {
        let unexpected = registers::newly_demanded(expected, &self.resolved.measurements);
        if unexpected.is_empty() {
            return Ok(());
        }
        Err(Obstacle::NoNodeReplacement(self.platform.csp).refuse(&format!(
            "join-config expects other values in the registers {}, so {} may be another image than the nodes run. \
             Export the image that the cluster was created with",
            listed(unexpected),
            self.name
        )))
    }

    /// What to warn of when the signed registers are merged over these.
    pub fn remarks(&self, before: &Registers) -> Vec<String> {
        let signed = &self.resolved.measurements;
        let mut remarks = Vec::new();
        let left = registers::left_enforced(before, signed);
        if !left.is_empty() {
            remarks.push(format!("enforced registers that the signed file lacks stay as they were: {}", listed(left)));
        }
        let weakened = registers::no_longer_enforced(&registers::merge_changes(before, signed));
        if !weakened.is_empty() {
            remarks.push(format!("registers that are no longer enforced: {}", listed(weakened)));
        }
        if self.resolved.debug || self.name.is_open() {
            remarks.push(format!("{} is a debug or console image", self.name));
        }
        if OciUrl::is_meant(&self.reference) {
            remarks.push("the Constellation CLI cannot download an oci:// reference; use nodeimage pull".into());
        }
        remarks
    }
}

/// With `force`, a refusal becomes a warning.
fn unless_forced(verdict: Result<(), Failure>, force: bool) -> Result<Vec<String>, Failure> {
    match verdict {
        Ok(()) => Ok(Vec::new()),
        Err(failure) if force => Ok(vec![format!("exported by force, although {}", failure.message)]),
        Err(failure) => Err(failure.reason.because(format!("{}. --force exports anyway", failure.message))),
    }
}

fn remedy(obstacle: &Obstacle) -> String {
    const BY_FORCE: &str = "Applying it would lock the nodes out. The step needs a NodeImageRollout with force, or \
                            constellation apply --force";
    match obstacle {
        Obstacle::NoNodeReplacement(_) => {
            "Applying it would lock the nodes out. Another image needs a new cluster".into()
        }
        Obstacle::SameVersion(_) | Obstacle::Downgrade { .. } | Obstacle::EndlessUpgrade(_) => BY_FORCE.into(),
        Obstacle::TooFar { from, .. } => format!("nodeimage versions --from v{from} lists the steps to take"),
        Obstacle::UpgradeUnderWay(_) => "Export again once it has ended".into(),
    }
}
