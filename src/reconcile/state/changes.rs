//! How the state changes. Each change returns the objects that it affects.

use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use super::outputs::output_name;
use super::{ClusterState, Delivery, Handlers, Image, LoadedRepository, Settings, output_of};
use crate::api::Failure;
use crate::reconcile::facts::{Nodes, Sources};
use crate::reconcile::object::{Key, Name, Raw};
use crate::reconcile::schedule::Affected;
use crate::reconcile::time::Now;
use crate::reconcile::watch::{Watch, WatchEvent};
use crate::resolve::objects::named_by_image;
use crate::resolve::{Data, DataKind, Repository};
use crate::source::Retry;

impl ClusterState {
    /// The watches that NodeImages need. A consumer of images adds its own.
    pub fn handlers(settings: &Settings) -> Handlers {
        let mut handlers = Handlers::new();
        handlers.insert(Watch::IMAGES, Self::put_image);
        handlers.insert(Watch::REPOSITORIES, Self::put_repository);
        handlers.insert(Watch::SECRETS, Self::put_secret);
        handlers.insert(Watch::CONFIG_MAPS, Self::put_config_map);
        handlers.insert(Watch::NODES, Self::put_node);
        for namespace in &settings.output_namespaces {
            handlers.insert(Watch::outputs(namespace), Self::put_output);
        }
        handlers
    }

    pub fn observe(&mut self, watch: Watch, event: WatchEvent, now: Now) -> Affected {
        if watch.is_on_demand {
            return self.observe_on_demand(watch, event, now);
        }
        let known = |state: &Self| {
            (
                state.watches.is_listed(watch),
                state.watches.denial(watch).is_some(),
            )
        };
        let known_before = known(self);
        let mut affected = self.apply_event(watch, event, now);
        // Whatever rests on this watch waits until it is first listed, and while it is denied.
        if known(self) != known_before {
            affected.add(self.everything());
        }
        affected
    }

    /// Only pools and verifiers rest on such a watch, and they wait until it is accepted.
    fn observe_on_demand(&mut self, watch: Watch, event: WatchEvent, now: Now) -> Affected {
        match event {
            WatchEvent::Accepted if self.watches.is_current(watch) => Affected::default(),
            WatchEvent::Accepted => {
                self.watches.accept(watch);
                self.pools_and_verifiers()
            }
            WatchEvent::Failed(error) => {
                let known = |state: &Self| state.watches.fault(watch).map(String::from);
                let known_before = known(self);
                self.watches.fail(watch, error, now);
                if known(self) == known_before {
                    Affected::default()
                } else {
                    self.pools_and_verifiers()
                }
            }
            other => self.apply_event(watch, other, now),
        }
    }

    fn apply_event(&mut self, watch: Watch, event: WatchEvent, now: Now) -> Affected {
        match event {
            WatchEvent::ListStarted => {
                self.watches.start_list(watch);
                Affected::default()
            }
            WatchEvent::Listed(raw) => self.put(watch, &raw.name().into(), Some(&raw), now),
            WatchEvent::ListEnded => self.end_list(watch, now),
            WatchEvent::Accepted => self.accept(watch),
            WatchEvent::Applied(raw) => self.dispatch(Delivery {
                watch,
                name: &raw.name().into(),
                raw: Some(&raw),
                may_be_stale: true,
                now,
            }),
            WatchEvent::Deleted(raw) => self.put(watch, &raw.name().into(), None, now),
            WatchEvent::Expired => {
                self.watches.expire(watch);
                Affected::default()
            }
            WatchEvent::Failed(error) => {
                self.watches.fail(watch, error, now);
                let mut affected = self.update_facts();
                if [Watch::NODES, Watch::POOLS, Watch::VERIFIERS].contains(&watch) {
                    affected.add(self.pools_and_verifiers());
                }
                if watch.output_namespace().is_some() {
                    affected.add(self.all_outputs());
                }
                affected
            }
        }
    }

    /// For a replica that has just become the leader, or has stopped being it. The grace periods
    /// begin anew.
    pub fn start_over(&mut self, now: Now) -> Affected {
        for loaded in self.loaded.values_mut() {
            loaded.loaded_at = now.instant;
        }
        self.outputs.clear_faults();
        self.everything()
    }

    /// Records why an output cannot be written, or that nothing is wrong with it.
    pub fn set_output_fault(&mut self, output: &Name, fault: Option<Failure>) -> Affected {
        if self.outputs.set_fault(output, fault) {
            self.claimants(output)
        } else {
            Affected::default()
        }
    }

    /// What the list did not bring was deleted while the watch was down.
    fn end_list(&mut self, watch: Watch, now: Now) -> Affected {
        let mut affected = Affected::default();
        for name in self.watches.end_list(watch) {
            affected.add(self.put(watch, &name, None, now));
        }
        affected.add(self.update_facts());
        affected
    }

    /// While the watch was down, steps were held back. So were new results, unless it is optional: no
    /// result waits for such a watch once that has been listed.
    fn accept(&mut self, watch: Watch) -> Affected {
        if self.watches.is_current(watch) {
            return Affected::default();
        }
        self.watches.accept(watch);
        let mut affected = if watch.is_optional {
            self.the_rollout()
        } else {
            self.all_images()
        };
        affected.add(self.pools_and_verifiers());
        if watch.output_namespace().is_some() {
            affected.add(self.all_outputs());
        }
        affected.add(self.update_facts());
        affected
    }

    /// Stores an object, or removes it if `raw` is absent.
    pub fn put(&mut self, watch: Watch, name: &Name, raw: Option<&Raw>, now: Now) -> Affected {
        self.dispatch(Delivery {
            watch,
            name,
            raw,
            may_be_stale: false,
            now,
        })
    }

    fn dispatch(&mut self, delivery: Delivery) -> Affected {
        let Some(handler) = self.handlers.get(&delivery.watch).copied() else {
            return Affected::default();
        };
        self.watches
            .note(delivery.watch, delivery.name, delivery.raw.is_some());
        handler(self, delivery)
    }

    fn put_secret(&mut self, delivery: Delivery) -> Affected {
        let data = delivery.undeleted().map(Raw::secret_data);
        self.put_data(DataKind::Secret, delivery.name, data, delivery.now)
    }

    fn put_config_map(&mut self, delivery: Delivery) -> Affected {
        let data = delivery.undeleted().map(Raw::config_map_data);
        self.put_data(DataKind::ConfigMap, delivery.name, data, delivery.now)
    }

    fn put_node(&mut self, delivery: Delivery) -> Affected {
        let mut affected = self.pools.put_node(delivery.name, delivery.raw);
        if self.nodes.put(delivery.name, delivery.raw) {
            affected.add(self.after_change_of_facts());
        }
        affected
    }

    fn put_output(&mut self, delivery: Delivery) -> Affected {
        let namespace = delivery.watch.output_namespace().unwrap_or_default();
        let output = &output_name(namespace, delivery.name);
        let was_of_interest = self.outputs.is_of_interest(output);
        self.outputs.put(output, delivery.raw);
        let mut affected = self.claimants(output);
        let key = Key::Output(output.clone());
        if self.outputs.is_of_interest(output) {
            affected.due.push(key);
        } else if was_of_interest {
            self.outputs.set_fault(output, None);
            affected.gone.push(key);
        }
        affected
    }

    /// Moves an image's claim from the output that it named to the one that it names now.
    fn move_claim(&mut self, name: &Name, old: Option<&Image>) -> Affected {
        let new = self.images.get(name);
        let claim = |image: Option<&Image>| Some((output_of(image)?, image?.meta.created));
        let before = claim(old);
        let after = claim(new);
        let mut affected = Affected::default();
        if before == after {
            return affected;
        }
        if let Some((output, _)) = &before {
            self.outputs.release(output, name);
        }
        if let Some((output, _)) = &after {
            self.outputs.claim(output, name);
        }
        for (output, _) in before.into_iter().chain(after) {
            affected.add(self.claimants(&output));
            affected.due.push(Key::Output(output));
        }
        affected
    }

    /// An image that is being deleted is kept. Its status can still be read, and must lose a result
    /// that is no longer valid.
    fn put_image(&mut self, delivery: Delivery) -> Affected {
        let Delivery { name, raw, .. } = delivery;
        if delivery.is_outdated_by(self.images.get(name)) {
            return Affected::default();
        }

        let old = self.images.put(name, raw, &self.settings.selector);
        if let Some(image) = self.images.get_mut(name) {
            if let Some(result) = &mut image.status.resolved {
                self.shared_results.share(result);
            }
            // The name of a result that cannot be read still tells which version the image was at.
            if let Some(result) = image.unreadable("resolved") {
                image.status.withdrawn = serde_json::from_value(result.clone()).ok();
            }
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
        let mut affected = self.move_claim(name, old.as_deref());
        affected.add(self.dependents(name));
        // The repository's status says where local tables are.
        if let Some(spec) = self.images.get(name).and_then(Image::known_spec)
            && spec.lookup_table_ref.is_some()
        {
            affected.due.push(Key::Repository(spec.repository().into()));
        }
        match self.images.in_shard(name) {
            None => affected.gone.push(key),
            Some(new) if old.is_some_and(|old| old.meta.uid != new.meta.uid) => {
                affected.gone.push(key.clone());
                affected.due.push(key);
            }
            Some(_) => affected.due.push(key),
        }
        affected
    }

    fn put_repository(&mut self, delivery: Delivery) -> Affected {
        let Delivery { name, now, .. } = delivery;
        if delivery.is_outdated_by(self.repositories.get(name)) {
            return Affected::default();
        }
        let raw = delivery.undeleted();
        self.repositories.put(name, raw, &self.settings.selector);
        let mut affected = self.load_repository(name, now);
        match raw {
            Some(_) => affected.due.push(Key::Repository(name.clone())),
            None => affected.gone.push(Key::Repository(name.clone())),
        }
        affected
    }

    fn put_data(&mut self, kind: DataKind, name: &Name, data: Option<Data>, now: Now) -> Affected {
        let stored = self.objects.of_kind_mut(kind);
        if stored.get(&**name) == data.as_ref() {
            return Affected::default();
        }
        match data {
            Some(data) => stored.insert(name.to_string(), data),
            None => stored.remove(&**name),
        };

        let mut affected = self.images_where(|spec| named_by_image(spec).contains(&(kind, name)));
        for repository in self.repositories.names() {
            affected.add(self.load_repository(&repository, now));
        }
        affected
    }

    /// Loads a repository anew if anything that it is made from has changed. That gives it a new
    /// `Source::id`, which is part of the key of every check, so its images are checked again.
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
                let repository = Arc::new(Repository::load(
                    spec,
                    &self.objects,
                    None,
                    &self.settings.buckets,
                    Retry::Never,
                ));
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

    /// For a change of the Nodes, or of anything else that tells the cluster's target.
    pub fn after_change_of_facts(&mut self) -> Affected {
        let mut affected = self.update_facts();
        affected.add(self.the_rollout());
        affected
    }

    fn update_facts(&mut self) -> Affected {
        // Half of a list could show one region where there are two.
        let no_nodes = Nodes::default();
        let sources = Sources {
            join_service: self.constellation.join_service.as_ref(),
            nodes: if self.watches.is_listed(Watch::NODES) {
                &self.nodes
            } else {
                &no_nodes
            },
            join_service_denial: self.watches.denial(Watch::JOIN_SERVICE),
            nodes_denial: self.watches.denial(Watch::NODES),
        };
        let facts = sources.facts();
        if facts == self.facts {
            return Affected::default();
        }
        self.facts = facts;
        self.all_images()
    }
}

fn parents_of(image: Option<&Image>) -> Vec<Name> {
    match image.and_then(Image::known_spec) {
        Some(spec) => spec.parents().map(Name::from).collect(),
        None => Vec::new(),
    }
}
