//! Layered images: the intents of an image's parents, and cycles among them.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap, VecDeque};

use crate::api::{Failure, NodeImageSpec, Reason};
use crate::format::text::quoted;

/// A set of NodeImages: a cluster's, or those in some manifests.
pub trait Family {
    fn spec(&self, name: &str) -> Option<&NodeImageSpec>;
    /// The `trust.intent` of an image that is Ready.
    fn intent(&self, name: &str) -> Option<&str>;
}

/// The intent of each parent of the named image.
pub fn intents(
    family: &impl Family,
    name: &str,
    spec: &NodeImageSpec,
) -> Result<Vec<String>, Failure> {
    if let Some(cycle) = cycle(family, name) {
        return Err(
            Reason::ParentCycle.because(format!("parentRefs form a cycle: {}", cycle.join(" -> ")))
        );
    }
    spec.parents()
        .map(|parent| intent_of(family, parent, spec.repository()))
        .collect()
}

/// Sorts images into rounds, so that each comes after those of its parents that are among them. The
/// images on or below a cycle share the last round.
pub fn in_rounds(images: &BTreeMap<String, NodeImageSpec>) -> Vec<Vec<(&str, &NodeImageSpec)>> {
    let mut left: BTreeMap<_, _> = images
        .iter()
        .map(|(name, spec)| (name.as_str(), spec))
        .collect();
    let mut rounds = Vec::new();
    while !left.is_empty() {
        let mut round = Vec::from_iter(left.clone());
        round.retain(|(_, spec)| !spec.parents().any(|parent| left.contains_key(parent)));
        if round.is_empty() {
            round.extend(left.clone());
        }
        for (name, _) in &round {
            left.remove(name);
        }
        rounds.push(round);
    }
    rounds
}

/// Intents are a repository's own, so a parent must share its child's repository.
fn intent_of(family: &impl Family, parent: &str, repository: &str) -> Result<String, Failure> {
    let not_ready = |state: &str| {
        Reason::ParentNotReady.because(format!("the parent {} {state}", quoted(parent)))
    };
    let Some(spec) = family.spec(parent) else {
        return Err(not_ready("does not exist"));
    };
    if spec.repository() != repository {
        let message = format!(
            "the parent {} uses another repository, {}",
            quoted(parent),
            quoted(spec.repository())
        );
        return Err(Reason::InvalidSpec.because(message));
    }
    match family.intent(parent) {
        Some(intent) => Ok(intent.into()),
        None => Err(not_ready("is not Ready")),
    }
}

/// The shortest way from an image back to itself.
fn cycle<'a>(family: &'a impl Family, start: &'a str) -> Option<Vec<&'a str>> {
    let mut reached_from = HashMap::new();
    let mut unvisited = VecDeque::from([start]);
    while let Some(child) = unvisited.pop_front() {
        for parent in family
            .spec(child)
            .into_iter()
            .flat_map(NodeImageSpec::parents)
        {
            if parent == start {
                let mut path = path_to(child, &reached_from);
                path.push(start);
                return Some(path);
            }
            if let Entry::Vacant(unseen) = reached_from.entry(parent) {
                unseen.insert(child);
                unvisited.push_back(parent);
            }
        }
    }
    None
}

/// The images from the start of the search to this one.
fn path_to<'a>(end: &'a str, reached_from: &HashMap<&'a str, &'a str>) -> Vec<&'a str> {
    let mut path: Vec<_> =
        std::iter::successors(Some(end), |name| reached_from.get(name).copied()).collect();
    path.reverse();
    path
}
