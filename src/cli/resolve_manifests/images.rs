//! Loads the repositories in some manifests, and resolves their images.

use std::collections::{BTreeMap, BTreeSet};

use futures::StreamExt;

use crate::api::{Failure, NodeImageSpec, Reason, Resolved};
use crate::approve::approve_verified;
use crate::cli::output;
use crate::cli::session::Session;
use crate::format::text::quoted;
use crate::oci::url::OciUrl;
use crate::reconcile::object::Kind;
use crate::reconcile::output::values;
use crate::resolve::Repository;
use crate::resolve::parents::{self, Family};

const IMAGES_AT_ONCE: usize = 16;

/// The outcome for each repository and each image, by name.
pub struct Judged<'a> {
    pub session: &'a Session,
    repositories: BTreeMap<&'a str, Result<Repository, Failure>>,
    pub images: BTreeMap<&'a str, Result<Resolved, Failure>>,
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
    pub fn with_repositories(session: &'a Session) -> Self {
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

    pub fn repository(&self, name: &str) -> Result<&Repository, Failure> {
        match self.repositories.get(name) {
            Some(loaded) => loaded.as_ref().map_err(Clone::clone),
            None => Err(Repository::not_found(name)),
        }
    }

    pub async fn resolve_images(&mut self) {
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
    pub async fn warn_of_idle_revocations(&self) {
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
}
