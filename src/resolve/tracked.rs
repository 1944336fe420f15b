//! Resolves a range to the newest of its versions that verifies.

use std::collections::BTreeSet;

use semver::Version;

use super::request::{Bounds, Request};
use super::{Pipeline, Resolution};
use crate::api::{Failure, Reason};
use crate::image::name::{ImageName, Stream};
use crate::image::versions::Range;
use crate::trust::revocations::Revocations;

/// On each side of the present version. Revoked ones do not count, since they take no request.
const MOST_TRIED: usize = 64;

impl Pipeline<'_> {
    pub(super) async fn tracked(
        self,
        stream: &Stream,
        range: &Range,
        request: &Request,
        bounds: &Bounds,
    ) -> Result<Candidates, Failure> {
        let revocations = &self.repository.policy.revocations;
        let present = bounds.current_version.as_ref();
        let is_enough = |listed: &BTreeSet<Version>| {
            let older = listed
                .iter()
                .filter(|version| present.is_none_or(|present| *version < present));
            let may_be_used = |version: &&Version| {
                range.admits(stream, version)
                    && !revocations.contains(&stream.image((*version).clone()))
            };
            older.filter(may_be_used).count() >= MOST_TRIED
        };
        let mut listed = self.newest_versions(stream, range, is_enough).await?;
        listed.retain(|version| range.admits(stream, version));
        let verify = |name: ImageName| async move {
            let resolution = self.named(&name, request).await?;
            match &request.target.architecture {
                // The next version's only image may be for another architecture.
                Err(why) if resolution.basis.only_architecture => Err(Failure::from(why.clone())
                    .within(format!(
                        "{name} names an architecture, so a range needs one"
                    ))),
                _ => Ok(resolution),
            }
        };
        match Candidates::among(&listed, stream, range, request, bounds, revocations, verify).await
        {
            Err(failure) if !failure.reason.is_transient() => {
                match self.doubt_about_versions(stream, range).await {
                    Ok(Some(doubt)) => Err(failure
                        .reason
                        .because(format!("{}; {doubt}", failure.message))),
                    Ok(None) | Err(_) => Err(failure),
                }
            }
            outcome => outcome,
        }
    }
}

/// What one check found.
#[derive(Debug, Clone)]
pub struct Candidates {
    pub newest: Resolution,
    /// While a minimum age may hold `newest` back: the others that verify, down to the present one,
    /// newest first.
    pub older: Vec<Resolution>,
    pub passed_over: Vec<(Version, Failure)>,
    /// Listed versions above the present one that were left out, because there are too many.
    pub untried: BTreeSet<Version>,
    /// Why there is nothing to use while the newer versions wait.
    pub shortfall: Option<Failure>,
}

impl Candidates {
    pub(crate) fn of(newest: Resolution) -> Self {
        Self {
            newest,
            older: Vec::new(),
            passed_over: Vec::new(),
            untried: BTreeSet::new(),
            shortfall: None,
        }
    }

    /// Tries the listed versions of a range, which are ascending, until one can be used at once.
    pub(crate) async fn among<F: Future<Output = Result<Resolution, Failure>>>(
        listed: &[Version],
        stream: &Stream,
        range: &Range,
        request: &Request,
        bounds: &Bounds,
        revocations: &Revocations,
        verify: impl Fn(ImageName) -> F,
    ) -> Result<Self, Failure> {
        let present = bounds.current_version.as_ref();
        let mut verified = Vec::new();
        let mut passed_over = Vec::new();
        let mut has_one_to_use_now = false;
        let is_revoked = |version: &Version| revocations.contains(&stream.image(version.clone()));
        let to_try = in_order_of_trial(listed, bounds, is_revoked);
        for &version in &to_try {
            match verify(stream.image(version.clone())).await {
                Ok(resolution) => {
                    verified.push(resolution);
                    let may_have_to_wait = !request.minimum_age.is_zero()
                        && present.is_some_and(|present| version > present);
                    if !may_have_to_wait {
                        has_one_to_use_now = true;
                        break;
                    }
                }
                // An outage says nothing of a version, so it must not make an older one look like
                // the newest.
                Err(failure) if failure.reason.is_transient() => return Err(failure),
                // Nor does a target that is not known.
                Err(failure) if failure.reason == Reason::TargetUnknown => return Err(failure),
                Err(failure) => passed_over.push((version.clone(), failure)),
            }
        }

        if verified.is_empty() {
            // With a floor, the failure of the present version matters most.
            let mut telling = passed_over.first();
            if bounds.floor.is_some() {
                telling = passed_over
                    .iter()
                    .find(|(version, _)| Some(version) == present);
            }
            let tried = to_try.iter().filter(|version| !is_revoked(version)).count();
            let none = if tried >= MOST_TRIED {
                format!("none of the {tried} newest versions")
            } else {
                "no version".into()
            };
            return Err(match telling {
                Some((version, failure)) => failure
                    .clone()
                    .within(format!("{none} in range {range} can be used; v{version}")),
                None => Reason::ImageNotFound
                    .because(format!("{stream} has no version in range {range}")),
            });
        }
        let mut shortfall = None;
        if !has_one_to_use_now
            && let Some((version, failure)) = passed_over
                .iter()
                .find(|(version, _)| Some(version) == present)
        {
            let context =
                format!("newer versions wait for their minimum age, and v{version} cannot be used");
            shortfall = Some(failure.clone().within(context));
        }
        // Only a minimum age makes a version wait, and the set is kept as long as the answer.
        let mut untried = BTreeSet::new();
        if !request.minimum_age.is_zero() && present.is_some() {
            let newer = listed.iter().filter(|version| Some(*version) > present);
            untried.extend(newer.filter(|version| !to_try.contains(version)).cloned());
        }
        Ok(Self {
            newest: verified.remove(0),
            older: verified,
            passed_over,
            untried,
            shortfall,
        })
    }
}

/// Newest first, and none below the floor.
fn in_order_of_trial<'a>(
    ascending: &'a [Version],
    bounds: &'a Bounds,
    is_revoked: impl Fn(&Version) -> bool,
) -> Vec<&'a Version> {
    let present = bounds.current_version.as_ref();
    let newest_first = || ascending.iter().rev();
    let mut newer = newest_first().filter(|version| Some(*version) > present);
    let mut versions = take_the_first(&mut newer, &is_revoked);
    versions.extend(newer.filter(|version| bounds.of_age.contains(version)));
    // The present one is tried even if the lists have lost it: they are unsigned, and it did verify
    // once.
    versions.extend(present);
    let mut older = newest_first()
        .filter(|version| Some(*version) < present && Some(*version) >= bounds.floor.as_ref());
    versions.extend(take_the_first(&mut older, &is_revoked));
    versions
}

/// As many as are tried, with the revoked ones among them.
fn take_the_first<'a>(
    versions: &mut impl Iterator<Item = &'a Version>,
    is_revoked: &impl Fn(&Version) -> bool,
) -> Vec<&'a Version> {
    let mut taken = Vec::new();
    let mut counted = 0;
    while counted < MOST_TRIED
        && let Some(version) = versions.next()
    {
        if !is_revoked(version) {
            counted += 1;
        }
        taken.push(version);
    }
    taken
}
