//! The checks that come before a result is exported, so that applying what was written locks no
//! node out.

use std::sync::Arc;

use super::cluster::{JoinConfig, NodeVersion, replaces_nodes, unreadable};
use super::config::Config;
use super::nodes::NodeImages;
use super::registers;
use super::step::{self, Obstacle, Step, Tool};
use crate::api::{Failure, Reason, Resolved};
use crate::approve::{Approved, DebugImages, MinimumIntent, Terms};
use crate::format::text::{listed, quoted};
use crate::image::firmware::{self, Fixed};
use crate::image::measurements::Registers;
use crate::image::metadata::Properties;
use crate::image::name::ImageName;
use crate::image::reference;
use crate::image::table::{Entry, LookupTable, Skipped};
use crate::image::target::{Csp, Platform, Target};
use crate::oci::url::OciUrl;
use crate::resolve::preset;

/// A Constellation cluster, as far as the user may read it.
pub struct LiveCluster {
    pub node_version: NodeVersion,
    pub join: Result<JoinConfig, Failure>,
    pub target: Result<Target, Failure>,
    /// Empty if the Nodes may not be listed.
    pub nodes: NodeImages,
}

impl LiveCluster {
    /// The registers in its `join-config`, if that can be read.
    fn expected(&self) -> Option<&Registers> {
        self.join.as_ref().ok()?.registers.as_ref().ok()
    }

    /// Its `join-config`, to take values from. Those of another cluster would be wrong, and no
    /// force makes them right.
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
            versions.push((
                *key,
                version.ok_or_else(|| unreadable(format!("it has no {key} to pin")))?,
            ));
        }
        Ok(versions)
    }
}

/// What `export` asks of an image at the gate. A person names the image, is warned of a debug image
/// and must confirm an unsigned one, and may be unable to read the operator's Secrets.
pub const TERMS: Terms = Terms {
    consumer: "export",
    repository: None,
    minimum_intent: MinimumIntent::Any,
    debug_images: DebugImages::Allowed,
    needs_a_signed_reference: false,
    falls_back_on_statuses: true,
};

/// What the user has said of the step.
pub struct Options<'a> {
    pub tool: Tool,
    pub force: bool,
    /// Registers that the signed file lacks, and that are meant to stay enforced.
    pub keep_registers: &'a [u32],
}

/// An approved result with measurements, under a name that Constellation reads.
pub struct Export {
    pub resolved: Arc<Resolved>,
    pub name: ImageName,
    pub platform: Platform,
    /// Spelled as nodes report it, if they do.
    pub reference: String,
}

impl Export {
    /// `intent` is the signing intent that the user named.
    pub fn new(approved: &Approved, intent: Option<&str>) -> Result<Self, Failure> {
        let resolved = approved.resolved().clone();
        let name = resolved.measured_name()?;
        if name.is_uid() {
            return Err(Reason::InvalidImageName.because(format!(
                "{name} is an early version uid, which the Constellation CLI no longer reads"
            )));
        }
        let found = &resolved.trust.intent;
        if resolved.trust.signer.is_none()
            && !intent.is_some_and(|said| said.trim().eq_ignore_ascii_case(found))
        {
            return Err(Reason::SignatureMissing.because(format!(
                "{name} is unsigned; to export it, say --signing-intent {found}"
            )));
        }
        let Some(platform) = resolved.target.platform() else {
            return Err(Reason::TargetMismatch.because(format!(
                "the result is for {}, which is unknown",
                resolved.target
            )));
        };
        let reference = reference::canonical(platform.csp, &resolved.reference);
        Ok(Self {
            resolved,
            name,
            platform,
            reference,
        })
    }

    pub fn is_marketplace(&self) -> bool {
        self.resolved.target.marketplace == Some(true)
    }

    pub fn has_its_disk_at_the_vendors(&self) -> bool {
        self.reference.starts_with(&format!("{}/", preset::URL))
    }

    /// The table that tells the Constellation CLI this reference, so that it asks no repository.
    pub fn local_table(&self) -> LookupTable {
        let entry = Entry {
            platform: self.platform,
            region: self.resolved.target.region.clone(),
            reference: self.reference.clone(),
            metadata: Properties::default(),
        };
        LookupTable {
            skipped: Skipped::default(),
            name: self.name.clone(),
            debug: false,
            entries: vec![entry],
        }
    }

    pub fn check_is_for_config(&self, config: &Config) -> Result<(), Failure> {
        let target = &self.resolved.target;
        // STACKIT's marketplace has the ordinary references, and its config has no switch for it.
        let same_marketplace =
            self.platform.csp == Csp::OpenStack || self.is_marketplace() == config.marketplace;
        if target.is_for(config.platform, config.region.as_deref()) && same_marketplace {
            return Ok(());
        }
        let mut wanted = vec![
            config.platform.csp.as_str(),
            config.platform.variant.as_str(),
        ];
        wanted.extend(config.region.as_deref());
        if config.marketplace {
            wanted.push("marketplace");
        }
        Err(Reason::TargetMismatch.because(format!(
            "the result is for {target}, and the config for {}",
            listed(wanted)
        )))
    }

    /// Refuses a step that would lock the cluster's nodes out, and returns what to warn of. The
    /// signed registers are merged over `before`.
    pub fn check_against_cluster(
        &self,
        cluster: &LiveCluster,
        before: &Registers,
        options: &Options,
    ) -> Result<Vec<String>, Failure> {
        let same_target = match &cluster.target {
            Ok(target) => step::check_target(&self.resolved.target, target),
            Err(_) => Ok(()),
        };
        if same_target.is_ok()
            && cluster.node_version.names_in_any_spelling(
                self.platform.csp,
                &self.name.tag(),
                &self.reference,
            )
        {
            let mut warnings =
                unless_forced(self.check_running_image(cluster, before, options), options)?;
            warnings.extend(self.changes_to_running_image(cluster));
            warnings.extend(self.unreachable_reference());
            return Ok(warnings);
        }
        self.refuse_unreachable_reference()?;
        unless_forced(
            same_target.and_then(|()| self.check_other_image(cluster, before, options)),
            options,
        )
    }

    /// The same with no cluster at hand, whose nodes are then taken to run the config's image.
    pub fn check_against_config(
        &self,
        config: &Config,
        options: &Options,
    ) -> Result<Vec<String>, Failure> {
        let assumption = match &config.image {
            Some(image) => format!(
                "the nodes are taken to run the config's image {}",
                quoted(image)
            ),
            None => "the config, which names no image, is taken to be for a new cluster".into(),
        };
        let mut warnings = vec![format!(
            "no cluster was read, so {assumption}; --cluster checks that"
        )];

        let checked = match config.image.as_deref().map(str::parse::<ImageName>) {
            Some(Err(error)) => {
                Err(Reason::InvalidUpgrade.because(format!("the config's image: {error}")))
            }
            Some(Ok(named)) if named != self.name => step::check_cloud(self.platform.csp)
                .and_then(|()| step::check_versions(&named.version, &self.name.version))
                .map_err(|obstacle| refusal(&obstacle, options.tool)),
            Some(Ok(_)) | None => {
                warnings.extend(self.unreachable_reference());
                return Ok(warnings);
            }
        };
        self.refuse_unreachable_reference()?;
        warnings.extend(unless_forced(checked, options)?);
        Ok(warnings)
    }

    /// No force lifts this, since a step to a reference that no node reports would never end.
    fn refuse_unreachable_reference(&self) -> Result<(), Failure> {
        reference::as_reported(self.platform.csp, &self.reference)?;
        Ok(())
    }

    /// A warning of the same. Such a reference does no harm as long as no step leads to it.
    fn unreachable_reference(&self) -> Option<String> {
        reference::as_reported(self.platform.csp, &self.reference)
            .err()
            .map(|why| why.to_string())
    }

    fn check_other_image(
        &self,
        cluster: &LiveCluster,
        before: &Registers,
        options: &Options,
    ) -> Result<(), Failure> {
        let obstacles = step::obstacles(&Step {
            csp: self.platform.csp,
            node_version: &cluster.node_version,
            nodes: &cluster.nodes,
            expected: cluster.expected().unwrap_or(before),
            before,
            keep: options.keep_registers,
            version: &self.name.version,
            reference: &self.reference,
            signed: &self.resolved.measurements,
        })?;
        match obstacles.first() {
            Some(obstacle) => Err(refusal(obstacle, options.tool)),
            None => Ok(()),
        }
    }

    /// NodeVersion names this image, as far as it can tell images apart.
    fn check_running_image(
        &self,
        cluster: &LiveCluster,
        before: &Registers,
        options: &Options,
    ) -> Result<(), Failure> {
        let signed = &self.resolved.measurements;
        if !replaces_nodes(self.platform.csp) {
            self.check_is_expected(&cluster.join.clone()?.registers?)?;
        }
        let Some(expected) = cluster.expected() else {
            return Ok(());
        };
        // NodeVersion names no stream. If the values differ, the table of such an image may name
        // the release's reference.
        if !self.name.is_release() && !registers::contradicted(expected, signed).is_empty() {
            return Err(refusal(
                &Obstacle::SameVersion(self.name.version.clone()),
                options.tool,
            ));
        }
        // The nodes have what the cluster enforces. A register that only an old config still
        // enforces may have been dropped from the cluster because they no longer have it.
        let mut keep = options.keep_registers.to_vec();
        keep.extend(
            before
                .keys()
                .filter(|index| expected.get(index) == before.get(index)),
        );
        step::check_leftovers(before, signed, &keep)
            .map_err(|obstacle| refusal(&obstacle, options.tool))
    }

    fn changes_to_running_image(&self, cluster: &LiveCluster) -> Option<String> {
        let contradicted =
            registers::contradicted(cluster.expected()?, &self.resolved.measurements);
        if contradicted.is_empty() {
            return None;
        }
        Some(format!(
            "join-config enforces other values for the running image, in the registers {}. Applying this replaces them \
             with the signed ones",
            listed(contradicted)
        ))
    }

    /// Where NodeVersion holds no reference, only `join-config` tells two images of one version
    /// apart.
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
            remarks.push(format!(
                "enforced registers that the signed file lacks stay as they were: {}",
                listed(left)
            ));
        }
        let weakened = registers::no_longer_enforced(&registers::merge_changes(before, signed));
        if !weakened.is_empty() {
            remarks.push(format!(
                "registers that are no longer enforced: {}",
                listed(weakened)
            ));
        }
        if self.resolved.debug || self.name.is_open() {
            remarks.push(format!("{} is a debug or console image", self.name));
        }
        if OciUrl::is_meant(&self.reference) {
            remarks.push(
                "the Constellation CLI cannot download an oci:// reference; use nodeimage pull"
                    .into(),
            );
        }
        remarks
    }
}

/// With `force`, a refusal becomes a warning.
fn unless_forced(checked: Result<(), Failure>, options: &Options) -> Result<Vec<String>, Failure> {
    match checked {
        Ok(()) => Ok(Vec::new()),
        Err(failure) if options.force => Ok(vec![format!(
            "exported by force, although {}",
            failure.message
        )]),
        Err(failure) => Err(failure
            .reason
            .because(format!("{}. --force exports anyway", failure.message))),
    }
}

fn refusal(obstacle: &Obstacle, tool: Tool) -> Failure {
    let take_it_with = |rollout: &str| match tool {
        Tool::ConstellationCli | Tool::Rollout => {
            format!(
                "Applying it would lock the nodes out. The step needs {rollout}, or constellation apply --force"
            )
        }
        Tool::Terraform => format!(
            "Terraform cannot force a step, so its update would lock the nodes out. Take the step with {rollout}, and \
             export afterwards"
        ),
    };
    let remedy = match obstacle {
        Obstacle::NoNodeReplacement(_) => {
            "Applying it would lock the nodes out. Another image needs a new cluster".into()
        }
        Obstacle::SameVersion(_) | Obstacle::Downgrade { .. } => {
            take_it_with("a NodeImageRollout with force")
        }
        Obstacle::EndlessUpgrade(_) => take_it_with("a NodeImageRollout"),
        Obstacle::TooFar { from, .. } => {
            format!("nodeimage versions --from v{from} lists the steps to take")
        }
        Obstacle::UpgradeUnderWay(_) => "Export again once it has ended".into(),
        Obstacle::ClusterIsOnMarketplace => "Export the marketplace's image".into(),
        Obstacle::ClusterIsNotOnMarketplace => "Turn the marketplace off".into(),
        Obstacle::LeftoverRegisters(_) => {
            let place = if tool == Tool::Terraform {
                "join-config"
            } else {
                "the config"
            };
            format!(
                "If new nodes will have them, list them in --keep-registers. Otherwise remove them from {place}"
            )
        }
        Obstacle::SameReference(_) => {
            "Applying it would lock the nodes out. Use a table with the right reference".into()
        }
    };
    obstacle.refuse(&remedy)
}
