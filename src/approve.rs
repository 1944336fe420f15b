//! The one gate between a result and anything that boots it.
//!
//! The rollout, outputs and `export` all take an [`Approved`], and only [`approve`] makes one. They
//! differ only in their [`Terms`].

use std::sync::Arc;

use crate::api::{Failure, Reason, Resolved};
use crate::format::text::quoted;
use crate::resolve::validity::Invalidity;
use crate::trust::policy::Policy;

/// What a consumer asks of an image, beyond a valid result that is not revoked.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    /// As messages name it, such as "an output".
    pub consumer: &'static str,
    /// The only repository that it takes images from.
    pub repository: Option<&'a str>,
    pub minimum_intent: MinimumIntent<'a>,
    pub debug_images: DebugImages,
    /// For a consumer that checks no measurements, where a forged reference would simply boot.
    pub needs_a_signed_reference: bool,
    /// Whether it takes the operator's word, in the statuses, for what it may not read itself.
    pub falls_back_on_statuses: bool,
}

#[derive(Clone, Copy)]
pub enum MinimumIntent<'a> {
    /// The repository's most restrictive.
    First,
    /// The consumer's `minimumIntent`, or else the first.
    Setting(Option<&'a str>),
    Any,
}

#[derive(Clone, Copy)]
pub enum DebugImages {
    Refused,
    /// The consumer's `allowDebug`.
    Setting(bool),
    Allowed,
}

/// A result whose signers the present policy of its repository trusts: one that the pipeline has
/// just verified, or a stored one that was just revalidated.
pub struct ValidResult<'a> {
    pub resolved: Arc<Resolved>,
    pub repository: &'a str,
    pub policy: &'a Policy,
    pub doubt: Option<Doubt>,
}

/// Why a result can be neither confirmed nor called invalid.
#[derive(Debug, Clone)]
pub struct Doubt {
    /// What cannot be read.
    pub cause: Failure,
    /// Whether the statuses can stand in for it. They cannot if the repository has been edited since the
    /// operator last saw it, or if they are what cannot be read.
    pub are_statuses_current: bool,
}

/// A result that a consumer may boot.
#[derive(Clone)]
pub struct Approved {
    resolved: Arc<Resolved>,
    unread: Option<Failure>,
}

impl Approved {
    pub fn resolved(&self) -> &Arc<Resolved> {
        &self.resolved
    }

    /// What could not be read, if the statuses stood in for it.
    pub fn unread(&self) -> Option<&Failure> {
        self.unread.as_ref()
    }
}

/// `image` is the NodeImage itself or one of its ancestors.
#[derive(Debug)]
pub enum Refusal {
    /// It has no result, and the failure says why.
    NoResult(Failure),
    /// The operator is about to replace its result, or to take it away.
    Invalid { image: String, cause: Invalidity },
    /// The result is valid, and does not meet the terms.
    Unfit(Failure),
    /// Something cannot be read. That is no reason to give the image to anyone, nor to take it away.
    Unknown(Failure),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NoResult(failure) | Refusal::Unfit(failure) | Refusal::Unknown(failure) => {
                failure
            }
            Refusal::Invalid { image, cause } => Reason::ImageNotReady.because(format!(
                "the NodeImage {} has a result that is no longer valid: {cause}",
                quoted(&image)
            )),
        }
    }
}

/// Decides whether a result may be booted. `ancestors` has the result of each of the image's
/// parents, of their parents, and so on.
pub fn approve<'a>(
    result: ValidResult<'a>,
    ancestors: impl IntoIterator<Item = Result<ValidResult<'a>, Refusal>>,
    terms: Terms,
) -> Result<Approved, Refusal> {
    let mut doubts = Vec::from_iter(result.doubt.clone());
    for ancestor in ancestors {
        match ancestor {
            Ok(ancestor) => doubts.extend(ancestor.doubt),
            Err(Refusal::Unknown(cause)) => doubts.insert(
                0,
                Doubt {
                    cause,
                    are_statuses_current: false,
                },
            ),
            Err(refusal) => return Err(refusal),
        }
    }

    check_terms(&result, terms).map_err(Refusal::Unfit)?;

    // Doubts come last, so that none of them hides a refusal.
    for doubt in &doubts {
        if !(terms.falls_back_on_statuses && doubt.are_statuses_current) {
            return Err(Refusal::Unknown(doubt.cause.clone()));
        }
    }
    Ok(Approved {
        resolved: result.resolved,
        unread: doubts.into_iter().next().map(|doubt| doubt.cause),
    })
}

/// The same for a result that the pipeline has just verified, together with any parents.
pub fn approve_verified(
    resolved: &Resolved,
    repository: &str,
    policy: &Policy,
    terms: Terms,
) -> Result<Approved, Failure> {
    let result = ValidResult {
        resolved: Arc::new(resolved.clone()),
        repository,
        policy,
        doubt: None,
    };
    Ok(approve(result, [], terms)?)
}

fn check_terms(result: &ValidResult, terms: Terms) -> Result<(), Failure> {
    check_repository(result, terms)?;
    if let Some(name) = result.resolved.name() {
        result.policy.revocations.check_for_upgrade(&name)?;
    }
    check_intent(result, terms)?;
    check_debug(&result.resolved, terms)?;
    check_reference(result, terms)
}

fn check_repository(result: &ValidResult, terms: Terms) -> Result<(), Failure> {
    match terms.repository {
        Some(expected) if expected != result.repository => {
            Err(Reason::RepositoryMismatch.because(format!(
                "{} is from the repository {}, not {}. To allow it, set repositoryRef in {}",
                result.resolved.title(),
                quoted(result.repository),
                quoted(expected),
                terms.consumer
            )))
        }
        _ => Ok(()),
    }
}

fn check_intent(result: &ValidResult, terms: Terms) -> Result<(), Failure> {
    let policy = result.policy;
    let minimum = match terms.minimum_intent {
        MinimumIntent::Any => return Ok(()),
        MinimumIntent::First => policy.rank_or_first(None)?,
        MinimumIntent::Setting(name) => policy.rank_or_first(name)?,
    };
    let intent = &result.resolved.trust.intent;
    if policy.rank(intent)? <= minimum {
        return Ok(());
    }

    let minimum = policy.name(minimum);
    let rule = match terms.minimum_intent {
        MinimumIntent::Setting(_) => format!("minimumIntent is {minimum}"),
        _ => format!(
            "{} takes only the repository's first, {minimum}",
            terms.consumer
        ),
    };
    Err(Reason::IntentNotMet.because(format!(
        "{} has the intent {intent}, and {rule}",
        result.resolved.title()
    )))
}

fn check_debug(resolved: &Resolved, terms: Terms) -> Result<(), Failure> {
    if !resolved.debug && !resolved.name().is_some_and(|name| name.is_open()) {
        return Ok(());
    }
    let rule = match terms.debug_images {
        DebugImages::Allowed | DebugImages::Setting(true) => return Ok(()),
        DebugImages::Setting(false) => "allowDebug is not set".into(),
        DebugImages::Refused => format!("{} takes none", terms.consumer),
    };
    Err(Reason::DebugImage.because(format!(
        "{} is a debug or console image, and {rule}",
        resolved.title()
    )))
}

fn check_reference(result: &ValidResult, terms: Terms) -> Result<(), Failure> {
    let is_needed = terms.needs_a_signed_reference && !result.policy.allows_unsigned_outputs;
    if is_needed && !result.resolved.trust.reference_signed {
        return Err(Reason::ReferenceUnsigned.because(format!(
            "no signature covers the reference of {}. Sign the lookup tables and set \
             lookupTableKeys in the repository, or set allowUnsignedOutputs there",
            result.resolved.title()
        )));
    }
    Ok(())
}
