//! The cluster as the operator knows it.

mod changes;
pub mod outputs;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use self::outputs::Outputs;
use super::constellation::objects::ConstellationObjects;
use super::facts::Nodes;
use super::object::{Key, Meta, Name, ROLLOUT_NAME, Raw, Store, Stored};
use super::pool::objects::{Pools, Provisioners};
use super::schedule::Affected;
use super::selector::Selector;
use super::shared_results::SharedResults;
use super::time::Now;
use super::verifier::objects::Verifiers;
use super::watch::Watch;
use super::watches::Watches;
use crate::api::{
    Failure, NodeImageRepositorySpec, NodeImageRepositoryStatus, NodeImageSpec, NodeImageStatus,
    Reason, TargetSpec,
};
use crate::format::text::quoted;
use crate::resolve::parents::Family;
use crate::resolve::target::{Facts, UnknownFact};
use crate::resolve::{Objects, Repository, objects};
use crate::source::bucket;

pub type Image = Stored<NodeImageSpec, NodeImageStatus>;

impl Image {
    pub fn has_an_unreadable_result(&self) -> bool {
        self.unreadable("resolved").is_some() || self.unreadable("basis").is_some()
    }
}

/// The operator's flags, as far as decisions depend on them.
#[derive(Clone, Default)]
pub struct Settings {
    /// Where the Secrets and ConfigMaps are that specs name.
    pub namespace: String,
    /// The target of images that name none.
    pub target: TargetSpec,
    pub selector: Selector,
    pub rollout: bool,
    /// The only namespaces that outputs may go to.
    pub output_namespaces: Vec<&'static str>,
    pub buckets: bucket::Defaults,
    pub provisioners: Provisioners,
    /// The only namespaces in which a verifier's ConfigMap may be.
    pub verifier_namespaces: Vec<&'static str>,
}

impl Settings {
    pub fn has_verifiers(&self) -> bool {
        !self.verifier_namespaces.is_empty()
    }

    /// The watch that follows an output, if its namespace is allowed.
    pub fn watch_of(&self, output: &str) -> Option<Watch> {
        let (namespace, _) = outputs::split(output);
        let mut allowed = self.output_namespaces.iter().copied();
        allowed
            .find(|allowed| *allowed == namespace)
            .map(Watch::outputs)
    }
}

/// A repository whose spec, Secrets and keys have been read.
struct LoadedRepository {
    repository: Arc<Repository>,
    /// A hash of all that it was loaded from.
    inputs: u64,
    loaded_at: Instant,
}

/// One object that a watch or a live read has brought, or its deletion.
#[derive(Clone, Copy)]
pub struct Delivery<'a> {
    pub watch: Watch,
    pub name: &'a Name,
    /// Absent if the object is gone.
    pub raw: Option<&'a Raw>,
    /// True for an update from a watch, which the answer to a write of ours may have overtaken.
    pub may_be_stale: bool,
    pub now: Now,
}

impl<'a> Delivery<'a> {
    /// Whoever deletes a rollout or a key means it to stop counting, whatever finalizer holds it.
    pub fn undeleted(self) -> Option<&'a Raw> {
        self.raw.filter(|raw| !raw.is_terminating())
    }

    /// Whether the stored object is this version already, or a later one.
    pub fn is_outdated_by<Spec, Status>(self, stored: Option<&Stored<Spec, Status>>) -> bool {
        match (self.raw, stored) {
            (Some(raw), Some(stored)) => self.may_be_stale && stored.meta.is_as_new_as(raw),
            _ => false,
        }
    }
}

/// Stores what a watch delivers, and returns the objects that this affects.
pub type Handler = fn(&mut ClusterState, Delivery) -> Affected;
/// Every watch of the operator, each with its handler. A new one also needs a permission in the chart.
/// A decision that rests on it asks [`Watches`] whether it is listed, or current.
pub type Handlers = BTreeMap<Watch, Handler>;

pub struct ClusterState {
    pub settings: Settings,
    pub watches: Watches,
    handlers: Handlers,
    pub images: Store<NodeImageSpec, NodeImageStatus>,
    pub repositories: Store<NodeImageRepositorySpec, NodeImageRepositoryStatus>,

    /// The Secrets and ConfigMaps in the operator's namespace.
    pub objects: Objects,
    pub outputs: Outputs,
    pub nodes: Nodes,
    pub constellation: ConstellationObjects,
    pub pools: Pools,
    pub verifiers: Verifiers,
    /// What the Nodes and the join service say of the cluster's target.
    pub facts: Facts,
    loaded: HashMap<Name, LoadedRepository>,
    /// The images that name each image as a parent.
    children: HashMap<Name, BTreeSet<Name>>,
    shared_results: SharedResults,
}

impl ClusterState {
    /// The watches that the cluster's own target is told from.
    pub const TARGET_WATCHES: [Watch; 2] = [Watch::NODES, Watch::JOIN_SERVICE];

    pub fn new(settings: Settings, handlers: Handlers) -> Self {
        Self {
            watches: Watches::new(handlers.keys().copied()),
            handlers,
            pools: Pools::new(settings.provisioners.clone()),
            verifiers: Verifiers::new(settings.verifier_namespaces.clone()),
            settings,
            images: Store::default(),
            repositories: Store::default(),

            objects: Objects::default(),
            outputs: Outputs::default(),
            nodes: Nodes::default(),
            constellation: ConstellationObjects::default(),
            facts: Facts::unknown(UnknownFact::NotReadYet),
            loaded: HashMap::new(),
            children: HashMap::new(),
            shared_results: SharedResults::default(),
        }
    }

    /// A state with the same settings and no objects, for live reads to fill. What they do not
    /// bring counts as absent.
    pub fn without_objects(&self) -> Self {
        let mut empty = Self::new(self.settings.clone(), self.handlers.clone());
        for watch in self.watched() {
            empty.watches.end_list(watch);
        }
        empty
    }

    /// The same with the cluster's target as it is known. A list of all Nodes before each write would cost too much.
    pub fn for_live_reads(&self) -> Self {
        let mut empty = self.without_objects();
        empty.facts = self.facts.clone();
        empty
    }

    /// Registers a watch that starts on demand, and returns whether it must be started.
    pub fn add_watch(&mut self, watch: Watch, handler: Handler) -> bool {
        self.handlers.insert(watch, handler);
        self.watches.add(watch)
    }

    pub fn watched(&self) -> Vec<Watch> {
        self.handlers.keys().copied().collect()
    }

    pub fn repository(&self, name: &str) -> Result<&Arc<Repository>, Failure> {
        if let Some(loaded) = self.loaded.get(name) {
            return Ok(&loaded.repository);
        }
        match self.repositories.get(name).map(|stored| &stored.spec) {
            Some(Err(failure)) => Err(Reason::InvalidRepository.because(format!(
                "the repository {}: {}",
                quoted(name),
                failure.message
            ))),
            // Only a join service gives the cluster a variant.
            _ if self.facts.variant.is_ok() => Err(Repository::not_found_for_constellation(name)),
            _ => Err(Repository::not_found(name)),
        }
    }

    pub fn meta(&self, key: &Key) -> Option<&Meta> {
        match key {
            Key::Image(name) => self.images.get(name).map(|image| &image.meta),
            Key::Repository(name) => self
                .repositories
                .get(name)
                .map(|repository| &repository.meta),
            Key::Rollout => self
                .constellation
                .rollouts
                .get(ROLLOUT_NAME)
                .map(|rollout| &rollout.meta),
            Key::Output(_) => None,
            Key::Pool(name) => self.pools.objects.get(name).map(|pool| &pool.meta),
            Key::Verifier(name) => self
                .verifiers
                .objects
                .get(name)
                .map(|verifier| &verifier.meta),
        }
    }

    pub fn repository_spec(&self, name: &str) -> Option<&NodeImageRepositorySpec> {
        self.repositories.get(name)?.spec.as_ref().ok()
    }

    /// The watches that bring an image's spec, its repository and all that the two name.
    pub fn watches_of(&self, spec: &NodeImageSpec) -> BTreeSet<Watch> {
        let mut named = objects::named_by_image(spec);
        if let Some(repository) = self.repository_spec(spec.repository()) {
            named.extend(objects::named_by_repository(repository));
        }
        let mut watches = BTreeSet::from([Watch::IMAGES, Watch::REPOSITORIES]);
        watches.extend(named.into_iter().map(Watch::of_named));
        watches
    }

    pub fn loaded_at(&self, repository: &str) -> Option<Instant> {
        Some(self.loaded.get(repository)?.loaded_at)
    }

    /// An image's parents, their parents and so on, each once.
    pub fn ancestors<'a>(&'a self, name: &'a str) -> Vec<&'a str> {
        reachable(name, |child| {
            self.spec(child)
                .into_iter()
                .flat_map(NodeImageSpec::parents)
        })
    }

    /// The image that has an output: the oldest of those that name it, and then the first by name.
    pub fn holder(&self, output: &str) -> Option<(&Name, &Image)> {
        let claimants = self.outputs.claimants(output);
        claimants
            .filter_map(|name| Some((name, self.images.get(name)?)))
            .min_by_key(|(_, image)| image.meta.created)
    }

    /// The objects whose verdicts rest on an image's status: its descendants, their outputs and its
    /// own, the rollout and the pools that follow one of them, and the verifiers.
    pub fn dependents(&self, name: &str) -> Affected {
        let descendants = reachable(name, |parent| {
            self.children
                .get(parent)
                .into_iter()
                .flatten()
                .map(AsRef::as_ref)
        });
        let mut affected =
            Affected::due(descendants.iter().map(|child| Key::Image((*child).into())));
        for image in descendants.into_iter().chain([name]) {
            affected
                .due
                .extend(output_of(self.images.get(image)).map(Key::Output));
            affected.add(
                self.pools
                    .affected(|_, pool| pool.node_image_ref.name() == image),
            );
            if self.constellation.followed_image() == Some(image) {
                affected.add(self.the_rollout());
            }
        }
        affected.add(self.verifiers.all());
        affected
    }

    pub fn the_rollout(&self) -> Affected {
        if self.settings.rollout {
            Affected::due([Key::Rollout])
        } else {
            Affected::default()
        }
    }

    /// The verifiers come last, which puts them at the head of the queue.
    fn pools_and_verifiers(&self) -> Affected {
        let mut affected = self.pools.all();
        affected.add(self.verifiers.all());
        affected
    }

    pub fn verifiers_and_their_pools(&self) -> Affected {
        let mut affected = self
            .pools
            .affected(|_, pool| !pool.verifier_refs.is_empty());
        affected.add(self.verifiers.all());
        affected
    }

    fn everything(&self) -> Affected {
        let mut affected = Affected::due(self.images.names().into_iter().map(Key::Image));
        affected
            .due
            .extend(self.repositories.names().into_iter().map(Key::Repository));
        affected.add(self.the_rollout());
        affected.add(self.all_outputs());
        affected.add(self.pools_and_verifiers());
        affected
    }

    /// The images whose `OutputWritten` rests on this output.
    pub fn claimants(&self, output: &str) -> Affected {
        Affected::due(self.outputs.claimants(output).cloned().map(Key::Image))
    }

    fn all_outputs(&self) -> Affected {
        Affected::due(self.outputs.all_of_interest().into_iter().map(Key::Output))
    }

    /// This operator's images whose specs meet a test, their outputs, and the rollout, pools and verifiers,
    /// which may follow one of them.
    fn images_where(&self, concerns: impl Fn(&NodeImageSpec) -> bool) -> Affected {
        let images = self
            .images
            .iter()
            .filter(|(_, image)| image.meta.in_shard && image.spec.as_ref().is_ok_and(&concerns));
        let mut affected = Affected::default();
        for (name, image) in images {
            affected.due.push(Key::Image(name.clone()));
            affected.due.extend(output_of(Some(image)).map(Key::Output));
        }
        affected.add(self.the_rollout());
        affected.add(self.pools_and_verifiers());
        affected
    }

    pub fn all_images(&self) -> Affected {
        self.images_where(|_| true)
    }
}

/// The names that `next` leads to from `start`, in any number of steps. Each comes once, even if
/// there is a cycle.
fn reachable<'a, I: Iterator<Item = &'a str>>(
    start: &'a str,
    next: impl Fn(&'a str) -> I,
) -> Vec<&'a str> {
    let mut reached = Vec::new();
    let mut seen = BTreeSet::from([start]);
    let mut unvisited = vec![start];
    while let Some(name) = unvisited.pop() {
        for neighbour in next(name) {
            if seen.insert(neighbour) {
                reached.push(neighbour);
                unvisited.push(neighbour);
            }
        }
    }
    reached
}

/// The output that an image lays claim to. One that is being deleted has given its claim up.
pub fn output_of(image: Option<&Image>) -> Option<Name> {
    let image = image.filter(|image| !image.meta.is_terminating)?;
    image.known_spec()?.output.as_ref().map(outputs::name_of)
}

impl Family for ClusterState {
    fn spec(&self, name: &str) -> Option<&NodeImageSpec> {
        self.images.get(name)?.known_spec()
    }

    /// A parent that was just edited keeps its say until it has been reconciled, so that a new
    /// interval there takes nothing from its children.
    fn intent(&self, name: &str) -> Option<&str> {
        Some(
            &self
                .images
                .get(name)?
                .status
                .resolved
                .as_ref()?
                .trust
                .intent,
        )
    }
}
