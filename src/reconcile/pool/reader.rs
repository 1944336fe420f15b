//! Finds the watches that a pool or a verifier rests on, and says whether they can be relied on.

use std::collections::BTreeSet;

use crate::api::{Failure, Reason};
use crate::reconcile::time::Now;
use crate::reconcile::watch::{Namespace, Watch};
use crate::reconcile::watches::Watches;

/// A kind of a provisioner's.
#[derive(PartialEq, Eq)]
pub struct ForeignKind {
    pub name: &'static str,
    pub plural: &'static str,
    /// Those whose shape is known, from the newest down.
    pub api_versions: &'static [&'static str],
}

impl ForeignKind {
    pub fn is_followed_by(&self, watch: Watch) -> bool {
        watch.name == self.name
    }
}

/// Why a pool or a verifier cannot go on.
#[derive(Debug, Clone)]
pub enum Halt {
    /// A watch is starting, or has only just failed. That is not worth a status.
    Reading,
    Failed(Failure),
}

impl From<Failure> for Halt {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

pub struct Reader<'a> {
    watches: &'a Watches,
    now: Now,
    /// Every watch that was asked for, whether or not it runs yet.
    pub needed: BTreeSet<Watch>,
}

impl<'a> Reader<'a> {
    pub fn new(watches: &'a Watches, now: Now) -> Self {
        Self {
            watches,
            now,
            needed: BTreeSet::new(),
        }
    }

    /// The watch of the newest version that the server has, if it has the kind.
    pub fn if_installed(
        &mut self,
        kind: &ForeignKind,
        namespace: Namespace,
    ) -> Result<Option<Watch>, Halt> {
        for api_version in kind.api_versions {
            let watch = Watch::of(kind.name, api_version, kind.plural)
                .within(namespace)
                .on_demand();
            self.needed.insert(watch);
            if !self.watches.is_not_served(watch) {
                self.check_current(watch)?;
                return Ok(Some(watch));
            }
        }
        Ok(None)
    }

    pub fn watch(&mut self, kind: &ForeignKind, namespace: Namespace) -> Result<Watch, Halt> {
        let missing = || {
            Reason::PoolNotFound.because(format!(
                "the cluster has no kind {} in {}. Is its CRD installed?",
                kind.name,
                kind.api_versions.join(" or ")
            ))
        };
        Ok(self.if_installed(kind, namespace)?.ok_or_else(missing)?)
    }

    /// Asks for a watch, and fails unless it works.
    pub fn follow(&mut self, watch: Watch) -> Result<(), Halt> {
        self.needed.insert(watch);
        self.check_current(watch)
    }

    /// The watches that were asked for, and work.
    pub fn working(&self) -> BTreeSet<Watch> {
        self.needed
            .iter()
            .copied()
            .filter(|watch| self.watches.is_current(*watch))
            .collect()
    }

    pub fn check_current(&self, watch: Watch) -> Result<(), Halt> {
        if self.watches.is_current(watch) {
            return Ok(());
        }
        match self.watches.lasting_fault(watch, self.now) {
            Some(cause) => Err(Reason::ClusterUnavailable
                .because(format!("the {} cannot be read: {cause}", watch.plural))
                .into()),
            None => Err(Halt::Reading),
        }
    }
}

/// An image passes from a pool to its owner, a set, a machine and that machine's clone. Lists that are made in this order
/// cannot all miss it, whatever is launched between them.
pub fn in_order_of_launch(watches: &BTreeSet<Watch>) -> Vec<Watch> {
    let mut ordered: Vec<_> = watches.iter().copied().collect();
    ordered.sort_by_key(|watch| match watch.name {
        _ if *watch == Watch::POOLS => 0,
        "EC2NodeClass" | "MachineDeployment" | "KubeadmControlPlane" => 1,
        "MachineSet" => 2,
        "NodeClaim" | "Machine" => 3,
        _ => 4,
    });
    ordered
}
