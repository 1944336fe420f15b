//! Completes a target: each field from the spec, else the flags, else the cluster. None is guessed.

use std::fmt::Display;
use std::str::FromStr;

use crate::api::{Failure, Reason, TargetSpec};
use crate::format::text::listed;
use crate::image::target::{
    Architecture, Csp, Platform, Target, TargetError, UnknownArchitecture, Variant, parse_region,
};

/// Why a part of the target cannot be taken from the cluster.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum UnknownFact {
    #[error("none is given")]
    NoCluster,
    #[error("the cluster has not been read yet")]
    NotReadYet,
    /// With the API server's words.
    #[error("{0}")]
    Denied(String),
    #[error("the cluster does not say")]
    NoJoinService,
    #[error("the DaemonSet kube-system/join-service has no --{0}")]
    NoFlag(&'static str),
    #[error("no Node has the label {0}")]
    NoLabel(&'static str),
    #[error("the Nodes disagree ({})", listed(.0))]
    NodesDisagree(Vec<String>),
    #[error("the join service says {join_service}, and the Nodes say {nodes}")]
    CloudsDisagree { join_service: Csp, nodes: Csp },
    #[error(transparent)]
    Unreadable(#[from] TargetError),
}

/// What a cluster says of itself.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Facts {
    pub csp: Result<Csp, UnknownFact>,
    pub variant: Result<Variant, UnknownFact>,
    pub region: Result<String, UnknownFact>,
    pub architecture: Result<Architecture, UnknownFact>,
}

impl Facts {
    pub fn unknown(why: UnknownFact) -> Self {
        Self {
            csp: Err(why.clone()),
            variant: Err(why.clone()),
            region: Err(why.clone()),
            architecture: Err(why),
        }
    }

    /// The cluster's own target.
    pub fn target(&self) -> Result<Target, Failure> {
        complete(&TargetSpec::default(), &TargetSpec::default(), self)
    }
}

pub fn complete_outside_a_cluster(flags: &TargetSpec) -> Result<Target, Failure> {
    complete(
        &TargetSpec::default(),
        flags,
        &Facts::unknown(UnknownFact::NoCluster),
    )
}

/// The cloud and the variant that some flags give, outside a cluster.
pub fn complete_platform(flags: &TargetSpec) -> Result<Platform, Failure> {
    let no_facts = Facts::unknown(UnknownFact::NoCluster);
    platform(&TargetSpec::default(), flags, &no_facts)
}

fn platform(spec: &TargetSpec, flags: &TargetSpec, facts: &Facts) -> Result<Platform, Failure> {
    let csp = match given(spec.csp.as_ref(), flags.csp.as_ref())? {
        Some(csp) => csp,
        None => facts.csp.clone().map_err(|why| CLOUD.unknown(&why))?,
    };
    let variant = complete_variant(csp, spec, flags, facts)?;
    Ok(Platform::new(csp, variant))
}

pub fn complete(spec: &TargetSpec, flags: &TargetSpec, facts: &Facts) -> Result<Target, Failure> {
    if facts.csp == Err(UnknownFact::NoCluster) {
        check_at_most_one_is_missing(spec, flags)?;
    }
    let platform = platform(spec, flags, facts)?;
    let marketplace = spec.marketplace.or(flags.marketplace) == Some(true);
    if marketplace && platform.variant.is_general() {
        return Err(
            Reason::InvalidSpec.because(format!("an image for {platform} has no marketplace"))
        );
    }
    let region = complete_region(platform.csp, spec, flags, facts)?;
    // Only some disks need an architecture, so the reason that it is unknown is kept until then.
    let architecture = match given(spec.architecture.as_ref(), flags.architecture.as_ref())? {
        Some(architecture) => Ok(architecture),
        None => facts
            .architecture
            .clone()
            .map_err(|why| UnknownArchitecture(ARCHITECTURE.explain(&why))),
    };
    Ok(Target {
        platform,
        region,
        marketplace,
        architecture,
        disk_format: given(spec.disk_format.as_ref(), flags.disk_format.as_ref())?,
    })
}

/// Outside a cluster nothing fills a gap, so several are named at once, and not one in each run.
fn check_at_most_one_is_missing(spec: &TargetSpec, flags: &TargetSpec) -> Result<(), Failure> {
    let csp: Option<Csp> = given(spec.csp.as_ref(), flags.csp.as_ref())?;
    let mut missing = Vec::new();
    if csp.is_none() {
        missing.push(CLOUD.asked_for(&listed(Csp::ALL)));
    }
    if spec.attestation_variant.is_none() && flags.attestation_variant.is_none() {
        missing.push(VARIANT.asked_for(&listed(csp.map_or(Variant::ALL.to_vec(), Csp::variants))));
    }
    if spec.region.is_none() && flags.region.is_none() && csp.is_none_or(Csp::has_regions) {
        missing.push(REGION.asked_for("only on aws"));
    }
    if missing.len() < 2 {
        return Ok(());
    }
    Err(Reason::TargetUnknown.because(format!(
        "it is not known what the image is for. Set {}",
        missing.join("; and ")
    )))
}

/// The value that the spec gives, else the one that the flag does.
fn given<T: FromStr<Err = TargetError>>(
    spec: Option<&String>,
    flag: Option<&String>,
) -> Result<Option<T>, Failure> {
    let Some(text) = spec.or(flag) else {
        return Ok(None);
    };
    text.parse::<T>()
        .map(Some)
        .map_err(|error| Reason::InvalidSpec.because(error.to_string()))
}

fn complete_variant(
    csp: Csp,
    spec: &TargetSpec,
    flags: &TargetSpec,
    facts: &Facts,
) -> Result<Variant, Failure> {
    let variants = listed(csp.variants());
    let chosen = given(
        spec.attestation_variant.as_ref(),
        flags.attestation_variant.as_ref(),
    )?;
    let variant = match chosen {
        Some(variant) => variant,
        None => facts
            .variant
            .clone()
            .map_err(|why| VARIANT.unknown(&format!("{why}; {csp} has {variants}")))?,
    };
    if csp.variants().contains(&variant) {
        return Ok(variant);
    }

    // The flag's variant, or the cluster's, says nothing about another cloud that the spec names.
    let why = format!("{csp} has no {variant}; it has {variants}");
    let was_chosen_for_this_cloud =
        spec.attestation_variant.is_some() || (chosen.is_some() && spec.csp.is_none());
    if was_chosen_for_this_cloud {
        Err(Reason::InvalidSpec.because(why))
    } else {
        Err(VARIANT.unknown(&why))
    }
}

fn complete_region(
    csp: Csp,
    spec: &TargetSpec,
    flags: &TargetSpec,
    facts: &Facts,
) -> Result<Option<String>, Failure> {
    if !csp.has_regions() {
        return Ok(None);
    }
    if let Some(region) = spec.region.as_ref().or(flags.region.as_ref()) {
        return parse_region(region)
            .map(Some)
            .map_err(|error| Reason::InvalidSpec.because(error.to_string()));
    }
    if let Ok(cluster_csp) = facts.csp
        && cluster_csp != csp
    {
        return Err(REGION.unknown(&format!("the cluster is on {cluster_csp}")));
    }
    facts
        .region
        .clone()
        .map(Some)
        .map_err(|why| REGION.unknown(&why))
}

/// A part of the target, by its names in a message, in the spec and on the command line.
struct Part {
    name: &'static str,
    field: &'static str,
    flag: &'static str,
}

const CLOUD: Part = Part {
    name: "cloud",
    field: "csp",
    flag: "csp",
};
const VARIANT: Part = Part {
    name: "attestation variant",
    field: "attestationVariant",
    flag: "attestation-variant",
};
const REGION: Part = Part {
    name: "region",
    field: "region",
    flag: "region",
};
const ARCHITECTURE: Part = Part {
    name: "architecture",
    field: "architecture",
    flag: "architecture",
};

impl Part {
    fn explain(&self, why: &impl Display) -> String {
        let Self { name, field, flag } = self;
        format!("the {name} is not known: {why}. Set target.{field} or --{flag}")
    }

    fn asked_for(&self, remark: &str) -> String {
        format!("target.{} or --{} ({remark})", self.field, self.flag)
    }

    fn unknown(&self, why: &impl Display) -> Failure {
        Reason::TargetUnknown.because(self.explain(why))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn on_aws(spec: Value, flags: Value) -> Result<String, Reason> {
        let facts = Facts {
            csp: Ok(Csp::Aws),
            variant: Ok(Variant::AwsSevSnp),
            region: Ok("cluster".into()),
            ..Facts::unknown(UnknownFact::NoCluster)
        };
        let [spec, flags] = [spec, flags].map(|value| serde_json::from_value(value).unwrap());
        let target = complete(&spec, &flags, &facts).map_err(|failure| failure.reason)?;
        Ok(format!(
            "{} {}",
            target.platform,
            target.region.unwrap_or_default()
        ))
    }

    #[test]
    fn the_spec_wins_over_flags_and_flags_over_the_cluster() {
        assert_eq!(on_aws(json!({}), json!({})).unwrap(), "aws-sev-snp cluster");
        assert_eq!(
            on_aws(json!({}), json!({"region": "flag"})).unwrap(),
            "aws-sev-snp flag"
        );
        assert_eq!(
            on_aws(json!({"region": " Spec"}), json!({"region": "flag"})).unwrap(),
            "aws-sev-snp spec"
        );
    }

    #[test]
    fn facts_of_one_cloud_do_not_complete_another() {
        assert_eq!(
            on_aws(json!({"csp": "gcp"}), json!({})),
            Err(Reason::TargetUnknown)
        );
        assert_eq!(
            on_aws(json!({"attestationVariant": "gcp-sev-es"}), json!({})),
            Err(Reason::InvalidSpec)
        );
        assert_eq!(
            on_aws(
                json!({"csp": "gcp", "attestationVariant": "gcp-sev-es"}),
                json!({})
            )
            .unwrap(),
            "gcp-sev-es "
        );
    }
}
