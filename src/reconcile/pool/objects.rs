//! The pools and their provisioners' objects, as the operator knows them.

use std::sync::Arc;

use super::census::Census;
use super::change::{Move, Removal};
use super::cluster_api::ClusterApi;
use super::index::Touched;
use super::karpenter::Karpenter;
use super::reader::{Halt, Reader};
use super::spec::{Neighbours, Owner, OwnerKind};
use crate::api::{Failure, NodeImagePoolSpec, NodeImagePoolStatus, Reason, Resolved};
use crate::reconcile::object::{Key, Name, Raw, Store, Stored};
use crate::reconcile::schedule::Affected;
use crate::reconcile::watch::{Namespace, Watch};

pub type StoredPool = Stored<NodeImagePoolSpec, NodeImagePoolStatus>;

/// The provisioners' objects that the operator's flags let it read.
#[derive(Clone, Default)]
pub struct Provisioners {
    pub karpenter: bool,
    pub cluster_api_namespaces: Vec<&'static str>,
}

impl Provisioners {
    pub fn are_any(&self) -> bool {
        self.karpenter || !self.cluster_api_namespaces.is_empty()
    }

    fn namespace_of(&self, owner: &Owner) -> Result<Namespace, Failure> {
        let remedy = match owner.kind {
            OwnerKind::NodeClass if self.karpenter => return Ok(Namespace::None),
            OwnerKind::NodeClass => {
                "Set the chart's pools.karpenter, which is the flag --karpenter"
            }
            _ => match self
                .cluster_api_namespaces
                .iter()
                .find(|allowed| ***allowed == *owner.namespace)
            {
                Some(allowed) => return Ok(Namespace::Named(allowed)),
                None => {
                    "Add its namespace to the chart's pools.clusterAPI.namespaces, which is the flag --cluster-api-namespaces"
                }
            },
        };
        Err(Reason::PoolNotAllowed.because(format!("the operator may not read {owner}. {remedy}")))
    }
}

pub struct Pools {
    pub objects: Store<NodeImagePoolSpec, NodeImagePoolStatus>,
    allowed: Provisioners,
    karpenter: Karpenter,
    cluster_api: ClusterApi,
}

impl Pools {
    pub fn new(allowed: Provisioners) -> Self {
        Self {
            objects: Store::default(),
            allowed,
            karpenter: Karpenter::default(),
            cluster_api: ClusterApi::default(),
        }
    }

    /// Those of every shard, with as much of each spec as can be read.
    pub fn neighbours(&self) -> Neighbours<'_> {
        self.objects
            .iter()
            .filter_map(|(name, pool)| Some((&**name, pool.known_spec()?)))
            .collect()
    }

    pub fn all(&self) -> Affected {
        let own = self.objects.iter().filter(|(_, pool)| pool.meta.in_shard);
        Affected::due(own.map(|(name, _)| Key::Pool(name.clone())))
    }

    /// The pools that meet a test, and the stages right after them.
    pub fn affected(&self, concerns: impl Fn(&str, &NodeImagePoolSpec) -> bool) -> Affected {
        let mut affected = Affected::default();
        for (name, pool) in self.objects.iter() {
            let Some(spec) = pool.known_spec().filter(|_| pool.meta.in_shard) else {
                continue;
            };
            let earlier = spec
                .earlier_pool()
                .and_then(|earlier| Some((earlier, self.objects.get(earlier)?.known_spec()?)));
            if concerns(name, spec) || earlier.is_some_and(|(name, spec)| concerns(name, spec)) {
                affected.due.push(Key::Pool(name.clone()));
            }
        }
        affected
    }

    /// Stores or removes an object of a provisioner.
    pub fn put(&mut self, watch: Watch, name: &Name, raw: Option<&Raw>) -> Touched {
        self.karpenter
            .put(watch, name, raw)
            .unwrap_or_else(|| self.cluster_api.put(watch, name, raw))
    }

    pub fn put_node(&mut self, name: &Name, node: Option<&Raw>) -> Affected {
        if !self.allowed.karpenter {
            return Affected::default();
        }
        let touched = self.karpenter.put_node(name, node);
        self.touched(touched)
    }

    pub fn touched(&self, touched: Touched) -> Affected {
        match touched {
            Touched::All => self.all(),
            _ if touched.is_none() => Affected::default(),
            Touched::Owners(owners) => {
                self.affected(|_, spec| owners.iter().any(|owner| owner.is_named_by(spec)))
            }
        }
    }

    pub fn census(&self, owner: &Owner, reader: &mut Reader) -> Result<Census<'_>, Halt> {
        match self.allowed.namespace_of(owner)? {
            Namespace::None => self.karpenter.census(owner, reader),
            namespace => self.cluster_api.census(owner, namespace, reader),
        }
    }

    /// The write that points a pool at an image, unless the provisioner's rules forbid it.
    pub(super) fn plan(
        &self,
        owner: &Owner,
        image: &Arc<Resolved>,
        reader: &mut Reader,
    ) -> Result<Move, Halt> {
        match self.allowed.namespace_of(owner)? {
            Namespace::None => self.karpenter.plan(owner, image, reader),
            namespace => self.cluster_api.plan(owner, image, namespace, reader),
        }
    }

    pub(super) fn unused_template(
        &self,
        owner: &Owner,
        reader: &mut Reader,
    ) -> Result<Option<Removal>, Halt> {
        match self.allowed.namespace_of(owner)? {
            Namespace::None => Ok(None),
            namespace => self.cluster_api.unused_template(owner, namespace, reader),
        }
    }

    pub(super) fn allow(&self, removal: &Removal) -> bool {
        self.cluster_api.allows(removal).unwrap_or(false)
    }
}
