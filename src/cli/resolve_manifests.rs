//! `nodeimage resolve -f`, which judges every object in some manifests.

use std::collections::{BTreeMap, BTreeSet};

use futures::StreamExt;
use serde_json::{Value, json};

use super::output::{self, Output};
use super::session::Session;
use crate::api::duration::looks_like_months;
use crate::api::{
    Failure, NodeImagePoolSpec, NodeImageRolloutSpec, NodeImageSpec, NodeImageVerifierSpec, Reason,
    Resolved,
};
use crate::approve::{Approved, MinimumIntent, Terms, approve_verified};
use crate::constellation::rollout::{check_names, terms};
use crate::format::text::{listed, quoted};
use crate::manifests::Manifests;
use crate::oci::url::OciUrl;
use crate::reconcile::constellation::rollout::check_times;
use crate::reconcile::object::{Kind, ROLLOUT_NAME};
use crate::reconcile::output::values;
use crate::reconcile::pool::spec::{Neighbours, Pool};
use crate::reconcile::state::outputs;
use crate::reconcile::verifier::set::pcrs_of;
use crate::reconcile::verifier::spec::{Location, Verifier};
use crate::resolve::Repository;
use crate::resolve::parents::{self, Family};

const IMAGES_AT_ONCE: usize = 16;

pub async fn run(session: &Session, output: &Output) -> Result<(), Failure> {
    let Manifests {
        images,
        repositories,
        rollouts,
        pools,
        verifiers,
        ..
    } = &session.manifests;
    if let Some(doubt) = &session.manifests.doubt {
        return Err(doubt.clone());
    }
    let objects =
        images.len() + repositories.len() + rollouts.len() + pools.len() + verifiers.len();
    if objects == 0 {
        return Err(Reason::InvalidSpec
            .because("the manifests hold no NodeImage, NodeImageRepository, NodeImageRollout, NodeImagePool or NodeImageVerifier"));
    }
    if session.flags.lookup_table.is_some() {
        return Err(Reason::InvalidSpec.because(
            "--lookup-table needs an IMAGE; a manifest names its table with lookupTableRef",
        ));
    }

    if images.is_empty() {
        output::warn("no image was checked, since the manifests hold no NodeImage");
    }
    warn_of_months(&session.manifests);

    let mut judged = Judged::with_repositories(session);
    judged.resolve_images().await;
    judged.warn_of_idle_revocations().await;
    let rows = judged.rows();
    let mut failures = Vec::new();
    for row in &rows {
        if let Err(failure) = &row.outcome {
            output::say(&format!(
                "{} {}: {failure}",
                row.kind.name(),
                quoted(row.name)
            ));
            failures.push(failure.clone());
        }
    }
    for (name, failure) in refused_outputs(session) {
        output::say(&format!("the output of {}: {failure}", quoted(name)));
        failures.push(failure);
    }
    // A child that only waits for its parent says nothing of whether another try may help.
    if failures.iter().any(|failure| failure.reason.is_outage()) {
        for failure in &mut failures {
            if failure.reason == Reason::ParentNotReady {
                failure.reason = Reason::RepositoryUnavailable;
            }
        }
    }

    let values: Vec<_> = rows.iter().map(Row::to_value).collect();
    output.show(&values, || table(&rows))?;
    output::summarize(&failures, objects, "objects")
}

/// Those that no setting of the operator would let it write, by their images.
fn refused_outputs(session: &Session) -> Vec<(&str, Failure)> {
    let mut holders = BTreeMap::new();
    let mut refused = Vec::new();
    for (name, image) in &session.manifests.images {
        let Some(output) = &image.output else {
            continue;
        };
        let config_map = outputs::name_of(output);
        let holder = *holders.entry(config_map.clone()).or_insert(name);
        if let Err(failure) =
            values::check_namespace(&output.namespace, session.flags.namespace.as_deref())
        {
            refused.push((name.as_str(), failure));
        } else if holder != name {
            let message = format!(
                "the NodeImage {} names the ConfigMap {config_map} too. Give one of them another name",
                quoted(holder)
            );
            refused.push((name.as_str(), Reason::OutputConflict.because(message)));
        }
    }
    refused
}

fn warn_of_months(manifests: &Manifests) {
    let warn = |name: &str, field: &str, duration: Option<&String>| {
        if let Some(duration) = duration
            && looks_like_months(duration)
        {
            output::warn(&format!(
                "{field} of {} is {}, where M means minutes. For a month, write 30d",
                quoted(name),
                quoted(duration)
            ));
        }
    };
    for (name, image) in &manifests.images {
        warn(name, "interval", image.interval.as_ref());
        if let Some(track) = &image.track {
            warn(name, "minimumAge", track.minimum_age.as_ref());
        }
    }
    for (name, repository) in &manifests.repositories {
        warn(name, "timeout", repository.timeout.as_ref());
    }
    for (name, rollout) in &manifests.rollouts {
        warn(name, "progressDeadline", rollout.progress_deadline.as_ref());
    }
    for (name, verifier) in &manifests.verifiers {
        warn(name, "settle", verifier.trustee.settle.as_ref());
    }
    for (name, pool) in &manifests.pools {
        warn(name, "progressDeadline", pool.progress_deadline.as_ref());
        warn(
            name,
            "soak",
            pool.after.as_ref().and_then(|after| after.soak.as_ref()),
        );
    }
}

/// The outcome for each repository and each image, by name.
struct Judged<'a> {
    session: &'a Session,
    repositories: BTreeMap<&'a str, Result<Repository, Failure>>,
    images: BTreeMap<&'a str, Result<Resolved, Failure>>,
}

impl Family for Judged<'_> {
    fn spec(&self, name: &str) -> Option<&NodeImageSpec> {
        self.session.manifests.images.get(name)
    }

    fn intent(&self, name: &str) -> Option<&str> {
        Some(&self.images.get(name)?.as_ref().ok()?.trust.intent)
    }
}

impl<'a> Judged<'a> {
    /// Loads each repository that the manifests hold or name.
    fn with_repositories(session: &'a Session) -> Self {
        let named = session
            .manifests
            .images
            .values()
            .map(NodeImageSpec::repository);
        let held = session.manifests.repositories.keys().map(String::as_str);
        let location = session.flags.repository.as_deref();
        let mut repositories = BTreeMap::new();
        for name in named.chain(held) {
            repositories.entry(name).or_insert_with(|| {
                session
                    .manifests
                    .check_admitted(Kind::Repository.name(), name)?;
                session.named_repository(name, location)
            });
        }
        Self {
            session,
            repositories,
            images: BTreeMap::new(),
        }
    }

    fn repository(&self, name: &str) -> Result<&Repository, Failure> {
        match self.repositories.get(name) {
            Some(loaded) => loaded.as_ref().map_err(Clone::clone),
            None => Err(Repository::not_found(name)),
        }
    }

    async fn resolve_images(&mut self) {
        for round in parents::in_rounds(&self.session.manifests.images) {
            let outcomes: Vec<_> = futures::stream::iter(round)
                .map(async |(name, spec)| (name, self.resolve(name, spec).await))
                .buffered(IMAGES_AT_ONCE)
                .collect()
                .await;
            self.images.extend(outcomes);
        }
    }

    async fn resolve(&self, name: &str, spec: &NodeImageSpec) -> Result<Resolved, Failure> {
        self.session
            .manifests
            .check_admitted(Kind::Image.name(), name)?;
        let repository = self.repository(spec.repository())?;
        let parents = parents::intents(self, name, spec)?;
        let request = self.session.request(spec, repository, parents)?;
        let resolved = self.session.run(&request, repository).await?;
        if let Some(wanted) = &spec.output
            && let Err(refusal) = approve_verified(
                &resolved,
                spec.repository(),
                &repository.policy,
                values::TERMS,
            )
            .and_then(|approved| values::of(wanted, &approved))
        {
            output::warn(&format!(
                "the output of {} would not be written: {refusal}",
                quoted(name)
            ));
        }
        Ok(resolved)
    }

    /// Only a repository that an image is looked up in is asked.
    async fn warn_of_idle_revocations(&self) {
        let images = self.session.manifests.images.values();
        let by_name = images.filter(|spec| !spec.image.as_deref().is_some_and(OciUrl::is_meant));
        for name in by_name
            .map(NodeImageSpec::repository)
            .collect::<BTreeSet<_>>()
        {
            let Ok(pipeline) = self
                .repository(name)
                .and_then(|repository| self.session.pipeline(repository))
            else {
                continue;
            };
            let look_up = async |image| (image, pipeline.table(image, None, false).await);
            let revoked = pipeline.repository.policy.revocations.names();
            let mut look_ups = futures::stream::iter(revoked)
                .map(look_up)
                .buffered(IMAGES_AT_ONCE);
            while let Some((image, outcome)) = look_ups.next().await {
                match outcome {
                    Err(failure) if failure.reason == Reason::ImageNotFound => {
                        output::warn(&format!(
                            "the repository {} revokes {image}, and has no such image. Unless that was withdrawn or is an OCI image, the entry revokes nothing",
                            quoted(name)
                        ));
                    }
                    // The images themselves report an outage.
                    Err(failure) if failure.reason.is_transient() => break,
                    Ok(_) | Err(_) => {}
                }
            }
        }
    }

    /// A rollout's checks of trust. Those of fit and step need the cluster.
    fn check_rollout(&self, rollout: &NodeImageRolloutSpec) -> Result<(), Failure> {
        self.session
            .manifests
            .check_admitted(Kind::Rollout.name(), ROLLOUT_NAME)?;
        check_names(rollout)?;
        check_times(rollout)?;
        if let Some(approved) = self.approve(rollout.node_image_ref.name(), terms(rollout))? {
            approved.resolved().measured_name()?;
        }
        Ok(())
    }

    /// A pool's checks of trust, and those among the pools. The others need the provisioner's objects.
    fn check_pool(&self, name: &str, spec: &NodeImagePoolSpec) -> Result<(), Failure> {
        let manifests = &self.session.manifests;
        manifests.check_admitted(Kind::Pool.name(), name)?;
        let pool = Pool::read(name, spec)?;
        let pools: Neighbours = manifests
            .pools
            .iter()
            .map(|(name, spec)| (name.as_str(), spec))
            .collect();
        pool.check_among(&pools)?;
        if let Some(earlier) = spec.earlier_pool()
            && !pools.contains_key(earlier)
        {
            output::warn(&format!(
                "the pool {} comes after {}, which the manifests lack",
                quoted(name),
                quoted(earlier)
            ));
        }
        for verifier in spec
            .verifiers()
            .filter(|verifier| !manifests.verifiers.contains_key(*verifier))
        {
            output::warn(&format!(
                "the pool {} names the verifier {}, which the manifests lack",
                quoted(name),
                quoted(verifier)
            ));
        }
        match self.approve(pool.node_image(), pool.terms())? {
            Some(approved) if !spec.verifier_refs.is_empty() => {
                pcrs_of(approved.resolved()).map(drop)
            }
            Some(_) | None => Ok(()),
        }
    }

    /// A verifier's checks of its own images, and those among the objects. The others need Trustee's ConfigMap.
    fn check_verifier(&self, name: &str, spec: &NodeImageVerifierSpec) -> Result<(), Failure> {
        let manifests = &self.session.manifests;
        manifests.check_admitted(Kind::Verifier.name(), name)?;
        let verifier = Verifier::read(name, spec)?;
        let location = Location::of(spec);
        let mut others = manifests
            .verifiers
            .iter()
            .filter(|(other, _)| *other != name);
        if let Some((other, _)) = others.find(|(_, other)| Location::of(other) == location) {
            return Err(location.is_taken_by(other));
        }
        let members = manifests
            .pools
            .iter()
            .filter(|(_, pool)| pool.verifiers().any(|named| named == name));
        verifier.check_releases(members.map(|(pool, _)| pool.as_str()))?;
        for image in verifier.node_images() {
            if let Some(approved) = self.approve(image, verifier.terms())? {
                pcrs_of(approved.resolved())?;
            }
        }
        Ok(())
    }

    /// Asks the gate for a consumer. `None` if the image cannot be checked, or fails and so has a row of its own.
    fn approve(&self, name: &str, terms: Terms) -> Result<Option<Approved>, Failure> {
        if let (Some(Ok(repository)), MinimumIntent::Setting(intent)) = (
            terms.repository.map(|name| self.repository(name)),
            terms.minimum_intent,
        ) {
            repository
                .policy
                .rank_or_first(intent)
                .map_err(|failure| failure.within("minimumIntent"))?;
        }
        let Some(image) = self.spec(name) else {
            if !self.images.is_empty() {
                return Err(Reason::ImageNotReady.because(format!(
                    "it follows the NodeImage {}, and the manifests hold only {}",
                    quoted(name),
                    listed(self.images.keys())
                )));
            }
            output::warn(&format!(
                "{} is not checked: the manifests lack its NodeImage {}",
                terms.consumer,
                quoted(name)
            ));
            return Ok(None);
        };
        let Some(Ok(resolved)) = self.images.get(name) else {
            return Ok(None);
        };
        let repository = self.repository(image.repository())?;
        approve_verified(resolved, image.repository(), &repository.policy, terms).map(Some)
    }

    /// Every image has a row. An object of another kind has one only if it fails.
    fn rows(&self) -> Vec<Row<'_>> {
        let mut rows = Vec::new();
        for (name, outcome) in &self.images {
            rows.push(Row {
                kind: Kind::Image,
                name,
                outcome: outcome.as_ref().map_err(Clone::clone),
            });
        }
        let manifests = &self.session.manifests;
        let mut add = |kind, name, outcome: Result<(), Failure>| {
            if let Err(failure) = outcome {
                rows.push(Row {
                    kind,
                    name,
                    outcome: Err(failure),
                });
            }
        };
        for name in manifests.repositories.keys() {
            add(Kind::Repository, name, self.repository(name).map(drop));
        }
        for (name, rollout) in &manifests.rollouts {
            add(Kind::Rollout, name, self.check_rollout(rollout));
        }
        for (name, pool) in &manifests.pools {
            add(Kind::Pool, name, self.check_pool(name, pool));
        }
        for (name, verifier) in &manifests.verifiers {
            add(Kind::Verifier, name, self.check_verifier(name, verifier));
        }
        rows
    }
}

struct Row<'a> {
    kind: Kind,
    name: &'a str,
    outcome: Result<&'a Resolved, Failure>,
}

impl Row<'_> {
    fn to_value(&self) -> Value {
        let mut value =
            json!({"kind": self.kind.name(), "name": self.name, "ready": self.outcome.is_ok()});
        match &self.outcome {
            Ok(resolved) => value["resolved"] = json!(resolved),
            Err(failure) => {
                value["reason"] = json!(failure.reason.as_str());
                value["message"] = json!(failure.message);
            }
        }
        value
    }

    fn cells(&self) -> [String; 6] {
        let name = match self.kind {
            Kind::Image => self.name.into(),
            other => format!("{}/{}", other.name(), self.name),
        };
        let cells = match &self.outcome {
            Ok(resolved) => [
                &name,
                &resolved.version,
                &resolved.reference,
                &resolved.trust.intent,
                "True",
                Reason::Verified.as_str(),
            ],
            Err(failure) => [&name, "", "", "", "False", failure.reason.as_str()],
        };
        cells.map(String::from)
    }
}

fn table(rows: &[Row]) -> Vec<String> {
    let header = ["NAME", "VERSION", "REFERENCE", "INTENT", "READY", "REASON"];
    let mut lines = vec![header.map(String::from)];
    lines.extend(rows.iter().map(Row::cells));
    output::columns(&lines)
}
