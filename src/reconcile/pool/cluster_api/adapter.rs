//! The census of a pool of Cluster API, and the writes that move it and clear up after it.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::json;

use super::objects::{
    self, CLUSTERS, CONTROL_PLANES, DEPLOYMENTS, Deployment, InfraMachine, InfrastructureRef,
    Lifecycle, MACHINES, MachineSet, SETS,
};
use super::providers::{PROVIDERS, Provider, Spec};
use super::templates::{Template, TemplateCopy};
use crate::api::{Failure, Reason, Resolved};
use crate::format::text::listed;
use crate::reconcile::object::{Name, Raw};
use crate::reconcile::pool::census::{Census, Machine, MachineState};
use crate::reconcile::pool::change::{Move, Removal};
use crate::reconcile::pool::index::{Index, Touched};
use crate::reconcile::pool::reader::{ForeignKind, Halt, Reader};
use crate::reconcile::pool::spec::{Owner, OwnerKind};
use crate::reconcile::watch::{Namespace, Watch};
use crate::resolve::identify::BootImage;

#[derive(Default)]
pub struct ClusterApi {
    /// Whether each Cluster is paused.
    clusters: Index<bool>,
    deployments: Index<Deployment>,
    sets: Index<MachineSet>,
    machines: Index<objects::Machine>,
    clones: Index<InfraMachine>,
    templates: Index<Template>,
}

/// The owner's own kind, and the other that may name a template.
fn kinds_of(owner: &Owner) -> (&'static ForeignKind, &'static ForeignKind) {
    match owner.kind {
        OwnerKind::ControlPlane => (&CONTROL_PLANES, &DEPLOYMENTS),
        OwnerKind::MachineDeployment | OwnerKind::NodeClass => (&DEPLOYMENTS, &CONTROL_PLANES),
    }
}

fn provider_of(template: &InfrastructureRef) -> Result<&'static Provider, Failure> {
    Provider::of_template(&template.kind).ok_or_else(|| {
        Reason::UnsupportedPool.because(format!(
            "the image of the kind {} cannot be read; only that of {}",
            template.kind,
            listed(PROVIDERS.iter().map(|provider| provider.template.name))
        ))
    })
}

fn of_an_unknown_kind(reference: &InfrastructureRef) -> BootImage {
    BootImage::unpinned(&format!("an image of the kind {}", reference.kind))
}

impl ClusterApi {
    pub fn put(&mut self, watch: Watch, name: &Name, raw: Option<&Raw>) -> Touched {
        let Namespace::Named(namespace) = watch.namespace else {
            return Touched::NONE;
        };
        if let Some(provider) = Provider::of_template(watch.name) {
            return self.templates.put(
                watch,
                name,
                raw.map(|raw| Template::decode(raw, provider, namespace)),
            );
        }
        if let Some(provider) = Provider::of_machine(watch.name) {
            return self.clones.put(
                watch,
                name,
                raw.map(|raw| InfraMachine::decode(raw, provider, namespace)),
            );
        }
        if CLUSTERS.is_followed_by(watch) {
            return self
                .clusters
                .put(watch, name, raw.map(objects::decode_cluster));
        }
        if SETS.is_followed_by(watch) {
            return self.sets.put(
                watch,
                name,
                raw.map(|raw| MachineSet::decode(raw, namespace)),
            );
        }
        if MACHINES.is_followed_by(watch) {
            return self.machines.put(
                watch,
                name,
                raw.map(|raw| objects::Machine::decode(raw, namespace)),
            );
        }
        let kind = if CONTROL_PLANES.is_followed_by(watch) {
            OwnerKind::ControlPlane
        } else {
            OwnerKind::MachineDeployment
        };
        self.deployments.put(
            watch,
            name,
            raw.map(|raw| Deployment::decode(raw, kind, namespace)),
        )
    }

    pub fn census(
        &self,
        owner: &Owner,
        namespace: Namespace,
        reader: &mut Reader,
    ) -> Result<Census<'_>, Halt> {
        // All are asked for before any is waited for, so that they start together.
        let [owners, sets, machines, clusters] = [kinds_of(owner).0, &SETS, &MACHINES, &CLUSTERS]
            .map(|kind| reader.watch(kind, namespace));
        let (owners, sets, machines, clusters) = (owners?, sets?, machines?, clusters?);

        let mut census = Census::default();
        self.count_machines(owner, machines, reader, &mut census)?;
        for (_, set) in self.sets.of(sets)?.owned_by(owner) {
            if set.has_replicas {
                census
                    .offered
                    .extend(self.image_of(&set.template, namespace, reader)?);
            }
        }
        let Some(deployment) = self.deployments.of(owners)?.get(&owner.name) else {
            census.fault = Some(Reason::PoolNotFound.because(format!("{owner} does not exist")));
            return Ok(census);
        };

        let InfrastructureRef { kind, name } = &deployment.template;
        census
            .configured
            .extend(self.image_of(&deployment.template, namespace, reader)?);
        census.offered.extend(census.configured.clone());
        match provider_of(&deployment.template) {
            Ok(provider) => census.csp = Some(provider.csp),
            Err(unsupported) => census.fault = Some(unsupported),
        }
        if census.configured.is_empty() {
            census.fault = Some(Reason::PoolNotFound.because(format!(
                "{owner} names the {kind} {name}, which does not exist"
            )));
        }
        if deployment.wants_machines && census.machines.is_empty() {
            census.lacks_machines = true;
            census.idle = Some(format!("{owner} wants machines, and has none"));
        }
        if deployment.is_paused {
            census.pause = Some(format!("{owner} is paused"));
        } else if let Some(cluster) = &deployment.cluster
            && self.clusters.of(clusters)?.get(cluster) == Some(&true)
        {
            census.pause = Some(format!("the Cluster {cluster} is paused"));
        }
        Ok(census)
    }

    fn count_machines<'a>(
        &'a self,
        owner: &Owner,
        watch: Watch,
        reader: &mut Reader,
        census: &mut Census<'a>,
    ) -> Result<(), Halt> {
        let mut clones_by_kind = BTreeMap::new();
        for (name, machine) in self.machines.of(watch)?.owned_by(owner) {
            let image = match Provider::of_machine(&machine.clone.kind) {
                Some(provider) => {
                    let kind = &provider.machine;
                    if !clones_by_kind.contains_key(kind.name) {
                        clones_by_kind.insert(
                            kind.name,
                            self.clones.of(reader.watch(kind, watch.namespace)?)?,
                        );
                    }
                    clones_by_kind[kind.name]
                        .get(&machine.clone.name)
                        .map(|clone| clone.image.clone())
                }
                None => Some(of_an_unknown_kind(&machine.clone)),
            };
            let lost =
                || BootImage::unpinned(&format!("the image of a missing {}", machine.clone.kind));
            let state = match (&machine.lifecycle, image) {
                (Lifecycle::Launching, None) => MachineState::Requested {
                    created: machine.created,
                },
                (Lifecycle::Launching, Some(image)) => MachineState::Launching(image),
                (Lifecycle::Updating, image) => MachineState::Updating(image.unwrap_or_else(lost)),
                (Lifecycle::Running { ready_since }, image) => MachineState::Running {
                    image: image.unwrap_or_else(lost),
                    ready_since: *ready_since,
                },
                (Lifecycle::Leaving, Some(image)) => MachineState::Leaving(image),
                // The provider has removed it.
                (Lifecycle::Leaving, None) => continue,
            };
            census.machines.push(Machine { name, state });
            census.regions.extend(machine.region.as_deref());
            census.architectures.extend(machine.architecture);
        }
        Ok(())
    }

    /// `None` if the template does not exist, so that nothing can be launched from it.
    fn image_of(
        &self,
        template: &InfrastructureRef,
        namespace: Namespace,
        reader: &mut Reader,
    ) -> Result<Option<BootImage>, Halt> {
        let Some(provider) = Provider::of_template(&template.kind) else {
            return Ok(Some(of_an_unknown_kind(template)));
        };
        let templates = self
            .templates
            .of(reader.watch(&provider.template, namespace)?)?;
        Ok(templates
            .get(&template.name)
            .map(|found| found.image.clone()))
    }

    pub fn plan(
        &self,
        owner: &Owner,
        image: &Arc<Resolved>,
        namespace: Namespace,
        reader: &mut Reader,
    ) -> Result<Move, Halt> {
        let watch = reader.watch(kinds_of(owner).0, namespace)?;
        let deployment = self
            .deployments
            .of(watch)?
            .get(&owner.name)
            .ok_or(Halt::Reading)?;
        if deployment.belongs_to_a_class {
            return Err(Reason::PoolConflict.because(format!(
                "{owner} belongs to a ClusterClass, which would undo any change. Use mode Observe, and give the image to the Cluster's variables through an output"
            )).into());
        }
        let provider = provider_of(&deployment.template)?;
        let templates = reader.watch(&provider.template, namespace)?;
        // A reference that the provider cannot take is refused now, and not once a window opens.
        provider.set_image(&mut Spec::new(), image, templates.api_version)?;

        let version = (
            deployment.uid.as_str(),
            deployment.resource_version.as_str(),
        );
        let copy = TemplateCopy::new(
            owner,
            version,
            &deployment.template.name,
            provider,
            templates,
            image,
        );
        let is_made = match self.templates.of(templates)?.get(copy.new_name()) {
            None => false,
            Some(made)
                if made.made_on.is_some() && made.image.is(image) && !made.is_terminating =>
            {
                true
            }
            Some(_) => {
                return Err(Reason::PoolConflict
                    .because(format!(
                        "the {} {} is not as the operator would make it. Delete it",
                        templates.name,
                        copy.new_name()
                    ))
                    .into());
            }
        };
        Ok(Move {
            owner: owner.clone(),
            watch,
            resource_version: deployment.resource_version.clone(),
            field: deployment.field,
            // A reference of v1beta1 may also have the UID and the version of the old template.
            value: json!({"name": copy.new_name(), "uid": null, "resourceVersion": null}),
            copy: (!is_made).then_some(copy),
            image: image.clone(),
        })
    }

    /// A template that the operator made for this owner, and that nothing refers to.
    pub fn unused_template(
        &self,
        owner: &Owner,
        namespace: Namespace,
        reader: &mut Reader,
    ) -> Result<Option<Removal>, Halt> {
        let (own_kind, other_kind) = kinds_of(owner);
        let owners = reader.watch(own_kind, namespace)?;
        let Some(deployment) = self.deployments.of(owners)?.get(&owner.name) else {
            return Ok(None);
        };
        let provider = provider_of(&deployment.template)?;
        let watch = reader.watch(&provider.template, namespace)?;

        for (name, template) in self.templates.of(watch)?.owned_by(owner) {
            if template.is_terminating || *deployment.template.name == **name {
                continue;
            }
            // A set is made from its deployment, so a live read must come to the sets last.
            let mut referrers = vec![owners];
            referrers.extend(reader.if_installed(other_kind, namespace)?);
            referrers.push(reader.watch(&SETS, namespace)?);
            let removal = Removal {
                owner: owner.clone(),
                watch,
                name: name.clone(),
                uid: template.uid.clone(),
                made_on: template.made_on.clone().unwrap_or_default(),
                referrers,
            };
            if !self.allows(&removal)? {
                continue;
            }
            let clones = self
                .clones
                .of(reader.watch(&provider.machine, namespace)?)?;
            if clones
                .all()
                .all(|clone| clone.cloned_from.as_deref() != Some(name))
            {
                return Ok(Some(removal));
            }
        }
        Ok(None)
    }

    /// Whether no owner or set refers to the template, or can come to through a write that is under way.
    pub fn allows(&self, removal: &Removal) -> Result<bool, Failure> {
        let is_meant = |template: &InfrastructureRef| {
            *template.kind == *removal.watch.name && *template.name == *removal.name
        };
        for watch in &removal.referrers {
            if self
                .deployments
                .of(*watch)?
                .all()
                .any(|deployment| is_meant(&deployment.template))
                || self
                    .sets
                    .of(*watch)?
                    .all()
                    .any(|set| is_meant(&set.template))
            {
                return Ok(false);
            }
        }
        let Some(owners) = removal.referrers.first() else {
            return Ok(false);
        };
        let owner = self.deployments.of(*owners)?.get(&removal.owner.name);
        Ok(owner
            .is_some_and(|owner| owner.is_observed && owner.resource_version != removal.made_on))
    }
}
