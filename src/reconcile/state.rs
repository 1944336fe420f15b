//! The cluster as the operator knows it. Each change to it returns the objects that it affects.

use std::collections::{BTreeSet, HashMap};
use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;
use std::time::Instant;

use super::facts::{Nodes, Sources};
use super::object::{Key, Meta, Name, ROLLOUT_NAME, Raw, Store, Stored};
use super::schedule::Affected;
use super::selector::Selector;
use super::shared_results::SharedResults;
use super::time::Now;
use super::watches::{Watch, WatchEvent, Watches};
use crate::api::{
    Condition, Failure, NodeImageRepositorySpec, NodeImageRepositoryStatus, NodeImageRolloutSpec,
    NodeImageRolloutStatus, NodeImageSpec, NodeImageStatus, Reason, TargetSpec,
};
use crate::image::text::quoted;
use crate::resolve::parents::Family;
use crate::resolve::target::Facts;
use crate::resolve::{Objects, Repository};
use crate::upgrade::cluster::{JOIN_CONFIG, JOIN_SERVICE, JoinConfig, NODE_VERSION, NodeVersion};
use crate::upgrade::join_service::JoinService;

pub type Image = Stored<NodeImageSpec, NodeImageStatus>;
pub type Rollout = Stored<NodeImageRolloutSpec, NodeImageRolloutStatus>;

/// The operator's flags, as far as decisions depend on them.
#[derive(Clone, Default)]
pub struct Settings {
    /// The target of images that name none.
    pub target: TargetSpec,
    pub selector: Selector,
    pub rollout: bool,
}

/// A repository whose spec, Secrets and keys have been read.
struct LoadedRepository {
    repository: Arc<Repository>,
    /// A hash of all that it was loaded from.
    inputs: u64,
    loaded_at: Instant,
}

pub struct ClusterState {
    pub settings: Settings,
    pub watches: Watches,
    pub images: Store<NodeImageSpec, NodeImageStatus>,
    pub repositories: Store<NodeImageRepositorySpec, NodeImageRepositoryStatus>,
    pub rollouts: Store<NodeImageRolloutSpec, NodeImageRolloutStatus>,
    /// The Secrets and ConfigMaps in the operator's namespace.
    pub objects: Objects,
    pub nodes: Nodes,
    pub join_service: Option<JoinService>,
    pub join: Option<JoinConfig>,
    pub node_version: Option<NodeVersion>,
    /// What the Nodes and the join service say of the cluster's target.
    pub facts: Facts,
    loaded: HashMap<Name, LoadedRepository>,
    /// The images that name each image as a parent.
    children: HashMap<Name, BTreeSet<Name>>,
    shared_results: SharedResults,
}

/// Reading the state.
impl ClusterState {
    pub fn new(settings: Settings) -> Self {
        Self {
            watches: Watches::new(settings.rollout),
            settings,
            images: Store::default(),
            repositories: Store::default(),
            rollouts: Store::default(),
            objects: Objects::default(),
            nodes: Nodes::default(),
            join_service: None,
            join: None,
            node_version: None,
            facts: Facts::unknown("the cluster has not been read yet"),
            loaded: HashMap::new(),
            children: HashMap::new(),
            shared_results: SharedResults::default(),
        }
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
            Key::Rollout => self.rollouts.get(ROLLOUT_NAME).map(|rollout| &rollout.meta),
        }
    }

    pub fn loaded_at(&self, repository: &str) -> Option<Instant> {
        Some(self.loaded.get(repository)?.loaded_at)
    }

    /// An image's parents, their parents and so on, each once.
    pub fn ancestors<'a>(&'a self, name: &'a str) -> Vec<&'a str> {
        let mut ancestors = Vec::new();
        let mut seen = BTreeSet::from([name]);
        let mut unvisited = vec![name];
        while let Some(child) = unvisited.pop() {
            for parent in self
                .spec(child)
                .into_iter()
                .flat_map(NodeImageSpec::parents)
            {
                if seen.insert(parent) {
                    ancestors.push(parent);
                    unvisited.push(parent);
                }
            }
        }
        ancestors
    }

    /// The objects whose verdicts rest on an image's status.
    pub fn dependents(&self, name: &str) -> Affected {
        let children = self.children.get(name);
        let mut affected = Affected::due(children.into_iter().flatten().cloned().map(Key::Image));
        let rollout = self
            .rollouts
            .get(ROLLOUT_NAME)
            .and_then(|rollout| rollout.spec.as_ref().ok());
        let is_rolled_out = rollout.is_some_and(|spec| spec.node_image_ref.name() == name);
        // An image with children may be an ancestor of the one that is rolled out.
        if is_rolled_out || children.is_some() {
            affected.add(self.the_rollout());
        }
        affected
    }

    fn the_rollout(&self) -> Affected {
        if self.settings.rollout {
            Affected::due([Key::Rollout])
        } else {
            Affected::default()
        }
    }

    /// This operator's images whose specs meet a test, and the rollout, which may follow one of them.
    fn images_where(&self, concerns: impl Fn(&NodeImageSpec) -> bool) -> Affected {
        let images = self
            .images
            .iter()
            .filter(|(_, image)| image.meta.mine && image.spec.as_ref().is_ok_and(&concerns));
        let mut affected = Affected::due(images.map(|(name, _)| Key::Image(name.clone())));
        affected.add(self.the_rollout());
        affected
    }

    fn all_images(&self) -> Affected {
        self.images_where(|_| true)
    }

    /// The names of the objects that a watch may have brought.
    fn names(&self, watch: Watch) -> Vec<Name> {
        match watch {
            Watch::Images => self.images.names(),
            Watch::Repositories => self.repositories.names(),
            Watch::Rollouts => self.rollouts.names(),
            Watch::Secrets => self
                .objects
                .secrets
                .0
                .keys()
                .map(|name| name.as_str().into())
                .collect(),
            Watch::ConfigMaps => self
                .objects
                .config_maps
                .0
                .keys()
                .map(|name| name.as_str().into())
                .collect(),
            Watch::Nodes => self.nodes.names().cloned().collect(),
            Watch::JoinService => vec![JOIN_SERVICE.into()],
            Watch::JoinConfig => vec![JOIN_CONFIG.into()],
            Watch::NodeVersion => vec![NODE_VERSION.into()],
        }
    }

    /// Whether an object only repeats a write of ours that is stored already.
    fn has_seen(&self, watch: Watch, raw: &Raw) -> bool {
        match watch {
            Watch::Images => self.images.has_seen(raw),
            Watch::Repositories => self.repositories.has_seen(raw),
            Watch::Rollouts => self.rollouts.has_seen(raw),
            _ => false,
        }
    }
}

/// Changing the state.
impl ClusterState {
    pub fn observe(&mut self, watch: Watch, event: WatchEvent, now: Now) -> Affected {
        match event {
            WatchEvent::ListStarted => {
                self.watches.start_list(watch);
                Affected::default()
            }
            WatchEvent::Listed(raw) => {
                let name = Name::from(raw.name());
                self.watches.add_to_list(watch, name.clone());
                self.put(watch, &name, Some(&raw), now)
            }
            WatchEvent::ListEnded => self.end_list(watch, now),
            WatchEvent::Accepted => self.accept(watch),
            WatchEvent::Applied(raw) if self.has_seen(watch, &raw) => Affected::default(),
            WatchEvent::Applied(raw) => self.put(watch, &raw.name().into(), Some(&raw), now),
            WatchEvent::Deleted(raw) => self.put(watch, &raw.name().into(), None, now),
            WatchEvent::Expired => {
                self.watches.expire(watch);
                Affected::default()
            }
            WatchEvent::Failed(error) => {
                self.watches.fail(watch, error, now);
                self.update_facts()
            }
        }
    }

    /// For a replica that has just become the leader, or has stopped being it. The grace periods begin anew.
    pub fn start_over(&mut self, now: Now) -> Affected {
        for loaded in self.loaded.values_mut() {
            loaded.loaded_at = now.instant;
        }
        let mut affected = Affected::due(self.images.names().into_iter().map(Key::Image));
        affected
            .due
            .extend(self.repositories.names().into_iter().map(Key::Repository));
        affected.add(self.the_rollout());
        affected
    }

    /// What the list did not bring was deleted while the watch was down.
    fn end_list(&mut self, watch: Watch, now: Now) -> Affected {
        let listed = self.watches.end_list(watch);
        let mut affected = Affected::default();
        for name in self.names(watch) {
            if !listed.contains(&name) {
                affected.add(self.put(watch, &name, None, now));
            }
        }
        affected.add(self.update_facts());
        affected
    }

    /// New results and steps were held back while the watch was down.
    fn accept(&mut self, watch: Watch) -> Affected {
        if self.watches.is_current(watch) {
            return Affected::default();
        }
        self.watches.accept(watch);
        let mut affected = if watch.is_optional() {
            self.the_rollout()
        } else {
            self.all_images()
        };
        affected.add(self.update_facts());
        affected
    }

    /// Stores an object, or removes it if `raw` is absent.
    pub fn put(&mut self, watch: Watch, name: &Name, raw: Option<&Raw>, now: Now) -> Affected {
        // Whoever deletes a rollout or a key means it to stop counting, whatever finalizer holds the object. An image is
        // kept, because its status can still be read and must lose a result that no longer stands.
        let undeleted = raw.filter(|raw| !raw.is_terminating());
        match watch {
            Watch::Images => self.put_image(name, raw),
            Watch::Repositories => self.put_repository(name, undeleted, now),
            Watch::Rollouts => {
                self.rollouts.put(name, undeleted, &self.settings.selector);
                self.the_rollout()
            }
            Watch::Secrets | Watch::ConfigMaps => self.put_data(watch, name, undeleted, now),
            Watch::Nodes => {
                let changed = self.nodes.put(name, raw);
                self.after_change_of_nodes_or_join_service(changed)
            }
            Watch::JoinService => {
                let changed = replace(
                    &mut self.join_service,
                    raw.map(|raw| JoinService::read(&raw.to_value())),
                );
                self.after_change_of_nodes_or_join_service(changed)
            }
            Watch::JoinConfig => {
                self.put_join_config(raw.map(|raw| JoinConfig::read(&raw.to_value())))
            }
            Watch::NodeVersion => {
                self.put_node_version(raw.map(|raw| NodeVersion::read(&raw.to_value())))
            }
        }
    }

    fn put_image(&mut self, name: &Name, raw: Option<&Raw>) -> Affected {
        let old = self.images.put(name, raw, &self.settings.selector);
        if let Some(result) = self
            .images
            .status_mut(name)
            .and_then(|status| status.resolved.as_mut())
        {
            self.shared_results.share(result);
        }

        for parent in parents_of(old.as_deref()) {
            let siblings = self.children.entry(parent.clone()).or_default();
            siblings.remove(name);
            if siblings.is_empty() {
                self.children.remove(&parent);
            }
        }
        for parent in parents_of(self.images.get(name)) {
            self.children
                .entry(parent)
                .or_default()
                .insert(name.clone());
        }

        let key = Key::Image(name.clone());
        let mut affected = self.dependents(name);
        match self.images.mine(name) {
            None => affected.gone.push(key),
            Some(new) if old.is_some_and(|old| old.meta.uid != new.meta.uid) => {
                affected.gone.push(key.clone());
                affected.due.push(key);
            }
            Some(_) => affected.due.push(key),
        }
        affected
    }

    fn put_repository(&mut self, name: &Name, raw: Option<&Raw>, now: Now) -> Affected {
        self.repositories.put(name, raw, &self.settings.selector);
        let mut affected = self.load_repository(name, now);
        match raw {
            Some(_) => affected.due.push(Key::Repository(name.clone())),
            None => affected.gone.push(Key::Repository(name.clone())),
        }
        affected
    }

    fn put_data(&mut self, watch: Watch, name: &Name, raw: Option<&Raw>, now: Now) -> Affected {
        let is_secret = watch == Watch::Secrets;
        let data = raw.map(if is_secret {
            Raw::secret_data
        } else {
            Raw::config_map_data
        });
        let stored = self.objects.shelf(is_secret);
        if stored.get(&**name) == data.as_ref() {
            return Affected::default();
        }
        match data {
            Some(data) => stored.insert(name.to_string(), data),
            None => stored.remove(&**name),
        };

        let mut affected = self.images_where(|spec| {
            let is_pull_secret = spec
                .pull_secret_ref
                .as_ref()
                .is_some_and(|secret| secret.name() == &**name);
            let is_table = spec
                .lookup_table_ref
                .as_ref()
                .is_some_and(|table| table.name.trim() == &**name);
            is_pull_secret || is_table
        });
        for repository in self.repositories.names() {
            affected.add(self.load_repository(&repository, now));
        }
        affected
    }

    /// Loads a repository anew if anything that it is made from has changed. No answer from before carries over.
    fn load_repository(&mut self, name: &Name, now: Now) -> Affected {
        let mut affected = Affected::default();
        match self
            .repositories
            .get(name)
            .and_then(|stored| stored.spec.as_ref().ok())
        {
            Some(spec) => {
                let mut hasher = DefaultHasher::new();
                Repository::hash_inputs(spec, &self.objects, &mut hasher);
                let inputs = hasher.finish();
                if self
                    .loaded
                    .get(name)
                    .is_some_and(|old| old.inputs == inputs)
                {
                    return affected;
                }
                let repository = Arc::new(Repository::load(spec, &self.objects, None));
                self.loaded.insert(
                    name.clone(),
                    LoadedRepository {
                        repository,
                        inputs,
                        loaded_at: now.instant,
                    },
                );
                affected.due.push(Key::Repository(name.clone()));
            }
            None => drop(self.loaded.remove(name)),
        }
        affected.add(self.images_where(|spec| spec.repository() == &**name));
        affected
    }

    /// The images' `Deployed` conditions rest on its registers, and on whether a step is in flight.
    fn put_join_config(&mut self, new: Option<JoinConfig>) -> Affected {
        let for_images = |join: &JoinConfig| (join.registers.clone(), join.in_flight.is_some());
        let concerns_images = self.join.as_ref().map(for_images) != new.as_ref().map(for_images);
        let changed = replace(&mut self.join, new);
        self.after_change_of_deployment(changed, concerns_images)
    }

    fn put_node_version(&mut self, new: Option<NodeVersion>) -> Affected {
        let concerns_images =
            self.node_version.as_ref().map(|old| &old.image) != new.as_ref().map(|new| &new.image);
        let changed = replace(&mut self.node_version, new);
        self.after_change_of_deployment(changed, concerns_images)
    }

    fn after_change_of_deployment(&self, changed: bool, concerns_images: bool) -> Affected {
        if concerns_images {
            self.all_images()
        } else if changed {
            self.the_rollout()
        } else {
            Affected::default()
        }
    }

    fn after_change_of_nodes_or_join_service(&mut self, changed: bool) -> Affected {
        if !changed {
            return Affected::default();
        }
        let mut affected = self.update_facts();
        affected.add(self.the_rollout());
        affected
    }

    fn update_facts(&mut self) -> Affected {
        let sources = Sources {
            join_service: self.join_service.as_ref(),
            nodes: &self.nodes,
            join_service_denial: self.watches.denial(Watch::JoinService),
            nodes_denial: self.watches.denial(Watch::Nodes),
        };
        let facts = sources.facts();
        if replace(&mut self.facts, facts) {
            self.all_images()
        } else {
            Affected::default()
        }
    }
}

fn parents_of(image: Option<&Image>) -> Vec<Name> {
    match image.map(|image| &image.spec) {
        Some(Ok(spec)) => spec.parents().map(Name::from).collect(),
        _ => Vec::new(),
    }
}

/// Stores a value, and returns whether it differs from the old one.
fn replace<T: PartialEq>(slot: &mut T, new: T) -> bool {
    let changed = *slot != new;
    *slot = new;
    changed
}

impl Family for ClusterState {
    fn spec(&self, name: &str) -> Option<&NodeImageSpec> {
        self.images.get(name)?.spec.as_ref().ok()
    }

    /// A parent that was just edited keeps its say until it has been reconciled, so that a new interval there takes
    /// nothing from its children.
    fn intent(&self, name: &str) -> Option<&str> {
        let status = &self.images.get(name)?.status;
        if !Condition::find(&status.conditions, Condition::READY)?.is_true() {
            return None;
        }
        Some(&status.resolved.as_ref()?.trust.intent)
    }
}
