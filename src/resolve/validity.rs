//! Whether an earlier result is still valid, judged without the network.

use std::sync::Arc;

use super::Resolution;
use super::request::{Request, Wanted};
use crate::api::{Basis, Failure, Resolved, Trust};
use crate::format::DocumentError;
use crate::oci::tag;
use crate::trust::policy::{Acceptance, Policy};
use crate::trust::root::Root;
use crate::trust::signer::Signatory;

/// Why a result is no longer valid.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Invalidity {
    #[error("{}", .0.message)]
    NoRequest(Failure),
    #[error("nothing says what it rests on")]
    NoBasis,
    #[error("the image, target or table that is asked for changed")]
    RequestChanged,
    #[error(transparent)]
    OtherThanItsTag(DocumentError),
    #[error("the architecture changed")]
    ArchitectureChanged,
    #[error("the trusted root changed")]
    TrustedRootChanged,
    #[error("the transparency log is now required")]
    LogRequired,
    #[error("its lookup table is not signed by one of lookupTableKeys")]
    TableNotSigned,
    #[error("{}", .0.message)]
    SignerRefused(Failure),
    #[error("{}", .0.message)]
    Revoked(Failure),
}

/// The result with its intent brought up to date, or why it is no longer valid.
pub fn revalidate(
    resolved: &Arc<Resolved>,
    basis: Option<&Basis>,
    request: &Request,
    policy: &Policy,
) -> Result<Resolution, Invalidity> {
    let basis = basis.ok_or(Invalidity::NoBasis)?;
    if basis.request != request.subject {
        return Err(Invalidity::RequestChanged);
    }
    if let Some(name) = resolved.name() {
        policy
            .revocations
            .check(&name)
            .map_err(Invalidity::Revoked)?;
        // An earlier release did not hold a result to its tag.
        if let Wanted::Oci(url) = &request.wanted {
            tag::check(url, &name).map_err(Invalidity::OtherThanItsTag)?;
        }
    }
    for name in basis
        .other_names
        .iter()
        .filter_map(|name| name.parse().ok())
    {
        policy
            .revocations
            .check(&name)
            .map_err(Invalidity::Revoked)?;
    }
    // Nodes that come to disagree, or to have another architecture, change the target of a disk.
    if let Some(picked) = &resolved.target.architecture
        && !request
            .target
            .architecture
            .as_ref()
            .is_ok_and(|wanted| wanted.as_str() == picked)
    {
        return Err(Invalidity::ArchitectureChanged);
    }
    if let Some(root) = &basis.trusted_root
        && policy.root.as_ref().map(Root::id) != Some(root)
    {
        return Err(Invalidity::TrustedRootChanged);
    }

    let signatory = Signatory::recorded(resolved.trust.signer.as_ref(), basis.identity.as_ref());
    let has_unlogged_signature =
        (signatory.is_some() && !resolved.trust.logged) || basis.table_logged == Some(false);
    if policy.log_required && has_unlogged_signature {
        return Err(Invalidity::LogRequired);
    }
    if !table_still_holds(basis, request, policy) {
        return Err(Invalidity::TableNotSigned);
    }

    let acceptance = policy
        .judge(request.required_intent, signatory.as_ref())
        .map_err(Invalidity::SignerRefused)?;
    Ok(Resolution {
        resolved: with_acceptance(resolved, acceptance),
        basis: basis.clone(),
    })
}

fn table_still_holds(basis: &Basis, request: &Request, policy: &Policy) -> bool {
    match Signatory::recorded(basis.table_signer.as_ref(), basis.table_identity.as_ref()) {
        Some(signatory) => {
            policy.signs_tables(&signatory) && policy.check_one_role(&signatory).is_ok()
        }
        // An OCI URL is resolved without any table.
        None => policy.table_signers.is_none() || matches!(request.wanted, Wanted::Oci(_)),
    }
}

/// Copies the result only if its trust changes, since many objects share one.
fn with_acceptance(resolved: &Arc<Resolved>, acceptance: Acceptance) -> Arc<Resolved> {
    let trust = Trust {
        intent: acceptance.intent,
        intent_overridden: acceptance.overridden,
        deprecated_key: acceptance.deprecated,
        ..resolved.trust.clone()
    };
    if trust == resolved.trust {
        resolved.clone()
    } else {
        Arc::new(Resolved {
            trust,
            ..Resolved::clone(resolved)
        })
    }
}
