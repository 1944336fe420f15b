//! A pool's spec, validated once. The operator and the check of manifests share these rules.

use std::fmt;
use std::time::Duration;

use crate::api::{Failure, NameRef, NodeImagePoolSpec, Reason, parse_duration};
use crate::approve::{DebugImages, MinimumIntent, Terms};
use crate::format::text::quoted;
use crate::reconcile::deadline;
use crate::reconcile::object::{Name, Stored};
use crate::reconcile::windows::Windows;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum OwnerKind {
    NodeClass,
    MachineDeployment,
    ControlPlane,
}

impl OwnerKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::NodeClass => "EC2NodeClass",
            Self::MachineDeployment => "MachineDeployment",
            Self::ControlPlane => "KubeadmControlPlane",
        }
    }
}

/// The provisioner's object that decides the image of a pool's machines.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Owner {
    pub kind: OwnerKind,
    /// Empty for a node class.
    pub namespace: Name,
    pub name: Name,
}

impl Owner {
    pub fn new(kind: OwnerKind, namespace: &str, name: &str) -> Self {
        Self {
            kind,
            namespace: namespace.into(),
            name: name.into(),
        }
    }

    pub fn is_named_by(&self, spec: &NodeImagePoolSpec) -> bool {
        named_by(spec) == Some((self.kind, &self.namespace, &self.name))
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.kind {
            OwnerKind::NodeClass => write!(f, "the {} {}", self.kind.name(), self.name),
            _ => write!(
                f,
                "the {} {}/{}",
                self.kind.name(),
                self.namespace,
                self.name
            ),
        }
    }
}

/// The owner's kind, namespace and name, if the spec names exactly one.
fn named_by(spec: &NodeImagePoolSpec) -> Option<(OwnerKind, &str, &str)> {
    let pool = match (&spec.karpenter, &spec.cluster_api) {
        (Some(pool), None) => return Some((OwnerKind::NodeClass, "", pool.node_class.trim())),
        (None, Some(pool)) => pool,
        _ => return None,
    };
    let (kind, name) = match (&pool.machine_deployment, &pool.kubeadm_control_plane) {
        (Some(name), None) => (OwnerKind::MachineDeployment, name),
        (None, Some(name)) => (OwnerKind::ControlPlane, name),
        _ => return None,
    };
    Some((kind, pool.namespace.trim(), name.trim()))
}

/// Finds the other pools: a cluster's, or those in some manifests.
pub type Neighbours<'a> = std::collections::BTreeMap<&'a str, &'a NodeImagePoolSpec>;

pub struct Pool<'a> {
    pub name: &'a str,
    pub spec: &'a NodeImagePoolSpec,
    pub owner: Owner,
    pub windows: Windows,
    pub deadline: Option<Duration>,
    pub soak: Duration,
}

impl<'a> Pool<'a> {
    pub fn read(name: &'a str, spec: &'a NodeImagePoolSpec) -> Result<Self, Failure> {
        let Some((kind, namespace, owner)) = named_by(spec) else {
            return Err(Reason::InvalidSpec
                .because("name exactly one node class, machine deployment or control plane"));
        };
        let soak = match spec.after.as_ref().and_then(|after| after.soak.as_ref()) {
            Some(given) => parse_duration("soak", given)
                .map_err(|error| Reason::InvalidSpec.because(error.to_string()))?,
            None => Duration::ZERO,
        };
        Ok(Self {
            name,
            spec,
            owner: Owner::new(kind, namespace, owner),
            windows: Windows::read(&spec.windows)?,
            deadline: deadline::read(spec.progress_deadline.as_deref())?,
            soak,
        })
    }

    pub fn of_stored<Status>(
        name: &'a str,
        stored: &'a Stored<NodeImagePoolSpec, Status>,
    ) -> Result<Self, Failure> {
        Self::read(name, stored.spec.as_ref().map_err(Clone::clone)?)
    }

    pub fn node_image(&self) -> &'a str {
        self.spec.node_image_ref.name()
    }

    pub fn repository(&self) -> &'a str {
        NameRef::repository(self.spec.repository_ref.as_ref())
    }

    pub fn may_write(&self) -> bool {
        self.spec.applies() && self.spec.suspend != Some(true)
    }

    /// A provisioner checks no measurements, so a forged reference would simply boot.
    pub fn terms(&self) -> Terms<'a> {
        Terms {
            consumer: "the pool",
            repository: Some(self.repository()),
            minimum_intent: MinimumIntent::Setting(self.spec.minimum_intent.as_deref()),
            debug_images: DebugImages::Setting(self.spec.allow_debug == Some(true)),
            needs_a_signed_reference: true,
            falls_back_on_statuses: false,
        }
    }

    pub fn check_among(&self, pools: &Neighbours) -> Result<(), Failure> {
        self.check_no_loop(pools)?;
        let twin = pools
            .iter()
            .find(|(name, spec)| **name != self.name && self.owner.is_named_by(spec));
        match twin {
            Some((twin, _)) if self.spec.applies() => Err(Reason::PoolConflict.because(format!(
                "the NodeImagePool {} names {} too. Delete one of the two",
                quoted(twin),
                self.owner
            ))),
            _ => Ok(()),
        }
    }

    fn check_no_loop(&self, pools: &Neighbours) -> Result<(), Failure> {
        let mut path = vec![self.name];
        let mut next = self.spec.earlier_pool();
        while let Some(name) = next
            && !path.contains(&name)
        {
            path.push(name);
            next = pools.get(name).and_then(|spec| spec.earlier_pool());
        }
        if next == Some(self.name) {
            return Err(Reason::PoolCycle.because(format!(
                "the pools wait for each other: {} -> {}. Remove after from the first stage",
                path.join(" -> "),
                self.name
            )));
        }
        Ok(())
    }
}
