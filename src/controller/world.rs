//! The picture of the cluster that passes work from, and which passes each change to it calls for.

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;
use std::time::Instant;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::image::Memory;
use super::queue::{Key, Queue};
use super::rollout;
use super::watch::{Watch, Watches};
use crate::api::{
    Condition, Failure, NodeImageRepositorySpec, NodeImageRepositoryStatus, NodeImageRolloutSpec,
    NodeImageRolloutStatus, NodeImageSpec, NodeImageStatus, Reason,
};
use crate::image::text::quoted;
use crate::reconcile::facts::{self, Nodes};
use crate::reconcile::object::{Name, Raw, Store, Stored};
use crate::reconcile::selector::Selector;
use crate::resolve::parents::Family;
use crate::resolve::target::Facts;
use crate::resolve::{Objects, Repository};
use crate::upgrade::cluster::{JOIN_CONFIG, JOIN_SERVICE, JoinConfig, NODE_VERSION, NodeVersion};
use crate::upgrade::join_service::JoinService;

pub type Image = Stored<NodeImageSpec, NodeImageStatus>;

struct Loaded {
    repository: Arc<Repository>,
    /// A hash of all that it was loaded from.
    inputs: u64,
    at: Instant,
}

pub struct World {
    pub watches: Watches,
    pub images: Store<NodeImageSpec, NodeImageStatus>,
    pub repositories: Store<NodeImageRepositorySpec, NodeImageRepositoryStatus>,
    pub rollouts: Store<NodeImageRolloutSpec, NodeImageRolloutStatus>,
    pub objects: Objects,
    pub nodes: Nodes,
    pub join_service: Option<JoinService>,
    pub join: Option<JoinConfig>,
    pub node_version: Option<NodeVersion>,
    pub facts: Facts,
    pub memory: Memory,
    pub rollout_pause: Option<rollout::Pause>,
    /// Why this replica is not allowed to take part in the election.
    pub lease_fault: Option<String>,
    loaded: HashMap<Name, Loaded>,
    children: HashMap<Name, HashSet<Name>>,
    queue: Arc<Queue>,
    rollout: bool,
}

impl World {
    pub fn new(queue: Arc<Queue>, rollout: bool) -> Self {
        Self {
            watches: Watches::new(rollout),
            images: Store::default(),
            repositories: Store::default(),
            rollouts: Store::default(),
            objects: Objects::default(),
            nodes: Nodes::default(),
            join_service: None,
            join: None,
            node_version: None,
            facts: Facts::unknown("the cluster has not been read yet"),
            memory: Memory::default(),
            rollout_pause: None,
            lease_fault: None,
            loaded: HashMap::new(),
            children: HashMap::new(),
            queue,
            rollout,
        }
    }

    pub fn repository(&self, name: &str) -> Result<&Arc<Repository>, Failure> {
        self.loaded.get(name).map(|loaded| &loaded.repository).ok_or_else(|| {
            match self.repositories.get(name).map(|own| &own.spec) {
                Some(Err(failure)) => {
                    Reason::InvalidRepository.because(format!("the repository {}: {}", quoted(name), failure.message))
                }
                _ => Repository::not_found(name),
            }
        })
    }

    pub fn loaded_at(&self, repository: &str) -> Option<Instant> {
        Some(self.loaded.get(repository)?.at)
    }

    /// The names that a watch may have brought.
    pub fn names(&self, watch: Watch) -> Vec<Name> {
        match watch {
            Watch::Images => self.images.0.keys().cloned().collect(),
            Watch::Repositories => self.repositories.0.keys().cloned().collect(),
            Watch::Rollouts => self.rollouts.0.keys().cloned().collect(),
            Watch::Secrets => self.objects.secrets.0.keys().map(|name| name.as_str().into()).collect(),
            Watch::ConfigMaps => self.objects.config_maps.0.keys().map(|name| name.as_str().into()).collect(),
            Watch::Nodes => self.nodes.names().cloned().collect(),
            Watch::JoinService => vec![JOIN_SERVICE.into()],
            Watch::JoinConfig => vec![JOIN_CONFIG.into()],
            Watch::NodeVersion => vec![NODE_VERSION.into()],
        }
    }

    pub fn has_seen(&self, watch: Watch, raw: &Raw) -> bool {
        match watch {
            Watch::Images => self.images.has_seen(raw),
            Watch::Repositories => self.repositories.has_seen(raw),
            Watch::Rollouts => self.rollouts.has_seen(raw),
            _ => false,
        }
    }

    /// Stores an object, or removes it if `raw` is absent.
    pub fn put(&mut self, watch: Watch, name: &Name, raw: Option<&Raw>, selector: &Selector) {
        match watch {
            Watch::Images => self.put_image(name, raw, selector),
            Watch::Repositories => {
                self.repositories.put(name, raw, selector);
                self.reload(name);
                let key = Key::Repository(name.clone());
                if raw.is_some() { self.queue.add([key]) } else { self.queue.forget(&key) }
            }
            Watch::Rollouts => {
                self.rollouts.put(name, raw, selector);
                self.wake_rollout();
            }
            Watch::Secrets | Watch::ConfigMaps => self.put_data(watch == Watch::Secrets, name, raw),
            Watch::Nodes => {
                if self.nodes.put(name, raw) {
                    self.review_facts();
                    self.wake_rollout();
                }
            }
            Watch::JoinService => {
                if update(&mut self.join_service, raw.map(|raw| JoinService::read(&raw.to_value()))) {
                    self.review_facts();
                    self.wake_rollout();
                }
            }
            Watch::JoinConfig | Watch::NodeVersion => self.put_deployment(watch, raw),
        }
    }

    fn put_image(&mut self, name: &Name, raw: Option<&Raw>, selector: &Selector) {
        let parents = |image: Option<&Image>| -> Vec<Name> {
            image
                .and_then(|image| image.spec.as_ref().ok())
                .into_iter()
                .flat_map(NodeImageSpec::parents)
                .map(Name::from)
                .collect()
        };
        let old = self.images.put(name, raw, selector);
        for parent in parents(old.as_deref()) {
            if self.children.get_mut(&parent).is_some_and(|children| children.remove(name) && children.is_empty()) {
                self.children.remove(&parent);
            }
        }
        for parent in parents(self.images.get(name)) {
            self.children.entry(parent).or_default().insert(name.clone());
        }
        let (key, own) = (Key::Image(name.clone()), self.images.mine(name));
        if own.map(|own| &own.meta.uid) != old.as_ref().map(|old| &old.meta.uid) {
            self.memory.forget(name);
        }
        if own.is_some() {
            self.queue.add([key]);
        } else {
            self.queue.forget(&key);
        }
        self.wake_dependents(name);
    }

    fn put_data(&mut self, secret: bool, name: &Name, raw: Option<&Raw>) {
        let data = raw.map(|raw| {
            let (plain, encoded) = if secret { (&None, &raw.data) } else { (&raw.data, &raw.binary_data) };
            let decoded = encoded
                .iter()
                .flatten()
                .map(|(key, value)| (key.clone(), BASE64_STANDARD.decode(value).unwrap_or_default()));
            plain
                .iter()
                .flatten()
                .map(|(key, value)| (key.clone(), value.clone().into_bytes()))
                .chain(decoded)
                .collect()
        });
        let stored = self.objects.shelf(secret);
        if stored.get(&**name) == data.as_ref() {
            return;
        }
        match data {
            Some(data) => stored.insert(name.to_string(), data),
            None => stored.remove(&**name),
        };
        self.names(Watch::Repositories).iter().for_each(|repository| self.reload(repository));
        let concerned = |spec: &NodeImageSpec| {
            let mut used = spec
                .pull_secret_ref
                .iter()
                .map(|own| &own.name)
                .chain(spec.lookup_table_ref.iter().map(|own| &own.name));
            used.any(|own| own.trim() == &**name)
        };
        self.wake_images(concerned);
    }

    fn put_deployment(&mut self, watch: Watch, raw: Option<&Raw>) {
        let seen_by_images = |world: &Self| {
            let join = world.join.as_ref().map(|join| (join.registers.clone(), join.in_flight.is_some()));
            (join, world.node_version.as_ref().map(|own| own.image.clone()))
        };
        let (before, object) = (seen_by_images(self), raw.map(Raw::to_value));
        let changed = match watch {
            Watch::JoinConfig => update(&mut self.join, object.as_ref().map(JoinConfig::read)),
            _ => update(&mut self.node_version, object.as_ref().map(NodeVersion::read)),
        };
        if before != seen_by_images(self) {
            self.wake_images(|_| true);
        } else if changed {
            self.wake_rollout();
        }
    }

    /// Loads a repository anew if anything that it is made from has changed. No answer from before carries over.
    fn reload(&mut self, name: &Name) {
        let spec = self.repositories.get(name).and_then(|own| own.spec.as_ref().ok());
        if let Some(spec) = spec {
            let mut inputs = DefaultHasher::new();
            Repository::hash_inputs(spec, &self.objects, &mut inputs);
            if self.loaded.get(name).is_some_and(|old| old.inputs == inputs.finish()) {
                return;
            }
            let repository = Arc::new(Repository::load(spec, &self.objects, None));
            self.loaded.insert(name.clone(), Loaded { repository, inputs: inputs.finish(), at: Instant::now() });
            self.queue.add([Key::Repository(name.clone())]);
        } else {
            self.loaded.remove(name);
        }
        self.wake_images(|spec| spec.repository() == &**name);
    }

    pub fn review_facts(&mut self) {
        let denials = [Watch::JoinService, Watch::Nodes].map(|watch| self.watches.denial(watch));
        let facts = facts::gather(self.join_service.as_ref(), &self.nodes, denials);
        if update(&mut self.facts, facts) {
            self.wake_images(|_| true);
        }
    }

    pub fn wake_images(&self, concerned: impl Fn(&NodeImageSpec) -> bool) {
        let images =
            self.images.0.iter().filter(|(_, image)| image.meta.mine && image.spec.as_ref().is_ok_and(&concerned));
        self.queue.add(images.map(|(name, _)| Key::Image(name.clone())));
        self.wake_rollout();
    }

    fn wake_rollout(&self) {
        self.queue.add(self.rollout.then_some(Key::Rollout));
    }

    pub fn wake_dependents(&self, name: &str) {
        let children = self.children.get(name);
        self.queue.add(children.into_iter().flatten().cloned().map(Key::Image));
        let rolled_out = self
            .rollouts
            .get(rollout::NAME)
            .and_then(|own| own.spec.as_ref().ok())
            .is_some_and(|spec| spec.node_image_ref.name() == name);
        if rolled_out || children.is_some() {
            self.wake_rollout();
        }
    }

    /// For a replica that has just become the leader, or has stopped being it.
    pub fn start_over(&mut self) {
        self.memory = Memory::default();
        for loaded in self.loaded.values_mut() {
            loaded.at = Instant::now();
        }
        self.queue.add(
            self.images
                .0
                .keys()
                .cloned()
                .map(Key::Image)
                .chain(self.repositories.0.keys().cloned().map(Key::Repository)),
        );
        self.wake_rollout();
    }
}

fn update<T: PartialEq>(slot: &mut T, new: T) -> bool {
    let changed = *slot != new;
    *slot = new;
    changed
}

impl Family for World {
    fn spec(&self, name: &str) -> Option<&NodeImageSpec> {
        self.images.get(name)?.spec.as_ref().ok()
    }

    /// A parent that was just edited keeps its say until its own pass has judged it, so that a new interval there
    /// takes nothing from its children.
    fn intent(&self, name: &str) -> Option<&str> {
        let status = &self.images.get(name)?.status;
        Condition::find(&status.conditions, Condition::READY).filter(|ready| ready.is_true())?;
        Some(&status.resolved.as_ref()?.trust.intent)
    }
}
