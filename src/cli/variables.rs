//! The variables that stand in for absent flags where a command reads a repository.
//!
//! clap could read them, but would then let them win over manifests, conflict with other flags, and
//! name the place that `publish` writes to.

use std::fmt::Display;

use super::flags::{ResolveFlags, TargetFlags, TrustFlags};
use crate::api::{Failure, Reason};
use crate::image::target::{Csp, Variant, parse_region};
use crate::source::environment::variable;

pub fn repository() -> Option<String> {
    variable("NODEIMAGE_REPOSITORY")
}

pub fn fill_repository(flags: &mut ResolveFlags) {
    if flags.repository.is_none() {
        flags.repository = repository();
    }
    fill_key(&mut flags.trust);
}

/// Beside a signer that a flag names, one more would widen the trust.
pub fn fill_key(trust: &mut TrustFlags) {
    let names_a_signer = !trust.key.is_empty()
        || trust.certificate_identity.is_some()
        || trust.certificate_identity_regexp.is_some();
    if !names_a_signer {
        trust.key.extend(variable("NODEIMAGE_KEY").map(Into::into));
    }
}

/// A variable that is for another cloud than the flags name is passed over.
pub fn fill_target(target: &mut TargetFlags) -> Result<(), Failure> {
    let csp = read("NODEIMAGE_CSP", str::parse::<Csp>)?;
    let variant = read("NODEIMAGE_ATTESTATION_VARIANT", str::parse::<Variant>)?;
    let go_together = |csp: Option<Csp>, variant: Option<Variant>| match (csp, variant) {
        (Some(csp), Some(variant)) => csp.variants().contains(&variant),
        _ => true,
    };
    let csp_fits = go_together(csp, target.attestation_variant);
    let variant_fits = go_together(target.csp, variant);
    if csp_fits {
        target.csp = target.csp.or(csp);
    }
    if variant_fits {
        target.attestation_variant = target.attestation_variant.or(variant);
    }
    if target.region.is_none() {
        target.region = read("NODEIMAGE_REGION", parse_region)?;
    }
    Ok(())
}

fn read<T, E: Display>(
    name: &str,
    parse: impl Fn(&str) -> Result<T, E>,
) -> Result<Option<T>, Failure> {
    let parsed = variable(name).map(|value| parse(&value)).transpose();
    parsed.map_err(|error| Reason::InvalidSpec.because(format!("{name}: {error}")))
}
