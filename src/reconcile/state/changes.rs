//! How the state changes. Each change returns the objects that it affects.

use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use super::outputs::output_name;
use super::{ClusterState, Image, LoadedRepository, output_of};
use crate::api::Failure;
use crate::constellation::cluster::{JoinConfig, NodeVersion};
use crate::constellation::join_service::JoinService;
use crate::reconcile::facts::Sources;
use crate::reconcile::object::{Key, Name, Raw};
use crate::reconcile::schedule::Affected;
use crate::reconcile::time::Now;
use crate::reconcile::watches::{Watch, WatchEvent};
use crate::resolve::{Data, DataKind, Repository};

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
                let mut affected = self.update_facts();
                if matches!(watch, Watch::Outputs(_)) {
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
        let mut affected = Affected::due(self.images.names().into_iter().map(Key::Image));
        affected
            .due
            .extend(self.repositories.names().into_iter().map(Key::Repository));
        affected.add(self.the_rollout());
        self.outputs.clear_faults();
        affected.add(self.all_outputs());
        affected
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
        if matches!(watch, Watch::Images | Watch::Outputs(_)) {
            affected.add(self.all_outputs());
        }
        affected.add(self.update_facts());
        affected
    }

    /// Stores an object, or removes it if `raw` is absent.
    pub fn put(&mut self, watch: Watch, name: &Name, raw: Option<&Raw>, now: Now) -> Affected {
        // Whoever deletes a rollout or a key means it to stop counting, whatever finalizer holds
        // the object. An image is kept, because its status can still be read and must lose a result
        // that is no longer valid.
        let undeleted = raw.filter(|raw| !raw.is_terminating());
        match watch {
            Watch::Images => self.put_image(name, raw),
            Watch::Repositories => self.put_repository(name, undeleted, now),
            Watch::Rollouts => {
                self.constellation
                    .rollouts
                    .put(name, undeleted, &self.settings.selector);
                self.the_rollout()
            }
            Watch::Secrets => {
                self.put_data(DataKind::Secret, name, undeleted.map(Raw::secret_data), now)
            }
            Watch::ConfigMaps => self.put_data(
                DataKind::ConfigMap,
                name,
                undeleted.map(Raw::config_map_data),
                now,
            ),
            Watch::Nodes => {
                let changed = self.nodes.put(name, raw);
                self.after_change_of_nodes_or_join_service(changed)
            }
            Watch::JoinService => {
                let changed = replace(
                    &mut self.constellation.join_service,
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
            Watch::Outputs(index) => {
                let output = output_name(&self.settings.output_namespaces[index], name);
                self.put_output(&output, raw)
            }
        }
    }

    pub fn put_output(&mut self, output: &Name, raw: Option<&Raw>) -> Affected {
        let was_of_interest = self.outputs.is_of_interest(output);
        self.outputs.put(output, raw);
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
        let mut affected = self.move_claim(name, old.as_deref());
        affected.add(self.dependents(name));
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

    fn put_repository(&mut self, name: &Name, raw: Option<&Raw>, now: Now) -> Affected {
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

    /// Loads a repository anew if anything that it is made from has changed. No answer from before
    /// carries over.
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

    /// The images' `Deployed` conditions rest on its registers, and on whether a step is in flight.
    fn put_join_config(&mut self, new: Option<JoinConfig>) -> Affected {
        let for_images = |join: &JoinConfig| (join.registers.clone(), join.has_step_in_flight());
        let concerns_images =
            self.constellation.join.as_ref().map(for_images) != new.as_ref().map(for_images);
        let changed = replace(&mut self.constellation.join, new);
        self.after_change_of_deployment(changed, concerns_images)
    }

    fn put_node_version(&mut self, new: Option<NodeVersion>) -> Affected {
        let concerns_images = self
            .constellation
            .node_version
            .as_ref()
            .map(|old| &old.image)
            != new.as_ref().map(|new| &new.image);
        let changed = replace(&mut self.constellation.node_version, new);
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
            join_service: self.constellation.join_service.as_ref(),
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
