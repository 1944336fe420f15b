//! Whether an earlier result is still valid, told without the network.

use std::sync::Arc;

use super::Resolution;
use super::request::{Request, Wanted};
use crate::api::{Basis, Failure, Resolved, Trust};
use crate::format::DocumentError;
use crate::format::text::quoted;
use crate::oci::tag;
use crate::trust::policy::{Acceptance, Policy, RequiredIntent};
use crate::trust::root::Root;
use crate::trust::signer::Signatory;

/// Why a result is no longer valid.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Invalidity {
    /// The spec is wrong, or names something that is missing.
    #[error("{}", .0.message)]
    NoRequest(#[from] Failure),
    #[error("its name {} cannot be read, so it may be revoked", quoted(.0))]
    UnreadableName(String),
    #[error("nothing says what it rests on")]
    NoBasis,
    #[error("the image, target or table that is asked for changed")]
    RequestChanged,
    #[error(transparent)]
    OtherThanItsTag(DocumentError),
    #[error("the architecture changed")]
    ArchitectureChanged,
    #[error("its intent has changed")]
    IntentChanged,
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
    let resolution = check_trust(resolved, basis, request, policy)?;
    check_request(resolved, basis, request)?;
    Ok(resolution)
}

/// The stages of [`revalidate`] that hold for any version, whichever is asked for now.
pub fn check_trust(
    resolved: &Arc<Resolved>,
    basis: &Basis,
    request: &Request,
    policy: &Policy,
) -> Result<Resolution, Invalidity> {
    check_not_revoked(resolved, basis, policy)?;
    check_root(basis, policy)?;
    check_signers(
        resolved,
        basis,
        &request.wanted,
        request.required_intent,
        policy,
    )
}

pub fn check_not_revoked(
    resolved: &Resolved,
    basis: &Basis,
    policy: &Policy,
) -> Result<(), Invalidity> {
    let mut names = Vec::from_iter(&basis.other_names);
    // A disk without measurements has no version, and no name to be revoked by.
    if !resolved.version.is_empty() {
        names.insert(0, &resolved.image);
    }
    for name in names {
        let name = name
            .parse()
            .map_err(|_| Invalidity::UnreadableName(name.clone()))?;
        policy
            .revocations
            .check(&name)
            .map_err(Invalidity::Revoked)?;
    }
    Ok(())
}

pub fn check_root(basis: &Basis, policy: &Policy) -> Result<(), Invalidity> {
    match &basis.trusted_root {
        Some(root) if policy.root.as_ref().map(Root::id) != Some(root) => {
            Err(Invalidity::TrustedRootChanged)
        }
        _ => Ok(()),
    }
}

/// Holds the signers of the measurements and of the lookup table against the present keys.
pub fn check_signers(
    resolved: &Arc<Resolved>,
    basis: &Basis,
    wanted: &Wanted,
    required_intent: RequiredIntent,
    policy: &Policy,
) -> Result<Resolution, Invalidity> {
    let signatory = Signatory::recorded(resolved.trust.signer.as_ref(), basis.identity.as_ref());
    let has_unlogged_signature =
        (signatory.is_some() && !resolved.trust.logged) || basis.table_logged == Some(false);
    if policy.log_required && has_unlogged_signature {
        return Err(Invalidity::LogRequired);
    }

    let table_is_valid =
        match Signatory::recorded(basis.table_signer.as_ref(), basis.table_identity.as_ref()) {
            Some(signatory) => {
                policy.signs_tables(&signatory) && policy.check_one_role(&signatory).is_ok()
            }
            // An OCI URL is resolved without any table.
            None => policy.table_signers.is_none() || matches!(wanted, Wanted::Oci(_)),
        };
    if !table_is_valid {
        return Err(Invalidity::TableNotSigned);
    }

    let acceptance = policy
        .judge(required_intent, signatory.as_ref())
        .map_err(Invalidity::SignerRefused)?;
    Ok(Resolution {
        resolved: with_acceptance(resolved, acceptance),
        basis: basis.clone(),
    })
}

/// Whether the result was made for what is asked now.
pub fn check_request(
    resolved: &Resolved,
    basis: &Basis,
    request: &Request,
) -> Result<(), Invalidity> {
    if basis.request != request.subject {
        return Err(Invalidity::RequestChanged);
    }
    // An earlier release did not hold a result to its tag.
    if let (Wanted::Oci(url), Some(name)) = (&request.wanted, resolved.name()) {
        tag::check(url, &name).map_err(Invalidity::OtherThanItsTag)?;
    }
    // Nodes that come to disagree, or to have another architecture, change the target.
    let is_still_meant = |picked: &String| match &request.target.architecture {
        Ok(wanted) => wanted.as_str() == picked,
        Err(_) => basis.only_architecture,
    };
    let recorded = resolved
        .target
        .architecture
        .as_ref()
        .or(basis.asked_architecture.as_ref());
    if !recorded.is_none_or(is_still_meant) {
        return Err(Invalidity::ArchitectureChanged);
    }
    Ok(())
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
