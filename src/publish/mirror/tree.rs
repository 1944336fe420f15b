//! All that an OCI URL stands for: its manifest, those that it lists, and what refers to any of
//! them.

use std::collections::HashMap;

use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::format::limits;
use crate::oci::manifest::StoredManifest;
use crate::source::registry::Registry;

/// The manifests are held in memory, and anyone who may push can add to them.
const MOST_MANIFESTS: usize = 4096;
const MOST_BYTES: usize = 64 << 20;

#[derive(Default)]
pub struct Tree {
    /// Each after those that it lists, which is the order in which a registry takes them. The
    /// referrers come after the root.
    manifests: Vec<StoredManifest>,
    positions: HashMap<Digest, usize>,
    root: usize,
    /// By the position of the manifest that they refer to.
    referrers: HashMap<usize, Vec<usize>>,
    bytes: usize,
}

impl Tree {
    pub async fn read(registry: &Registry<'_>, warn: &dyn Fn(&str)) -> Result<Self, Failure> {
        let mut tree = Self::default();
        tree.root = tree
            .add(registry, registry.manifest(None).await?, 0)
            .await?;

        // This reaches the referrers too, since they are added at the end.
        let mut subject = 0;
        while subject < tree.manifests.len() {
            for entry in registry.referrers(&tree.manifests[subject].digest).await? {
                match registry.manifest(Some(&entry.digest()?)).await {
                    Ok(referrer) => {
                        let position = tree.add(registry, referrer, 0).await?;
                        tree.referrers.entry(subject).or_default().push(position);
                    }
                    // A fallback tag goes on listing what has been deleted.
                    Err(failure) if failure.reason == Reason::ImageNotFound => {
                        warn(&format!("an attachment is left out: {}", failure.message));
                    }
                    Err(failure) => return Err(failure),
                }
            }
            subject += 1;
        }
        Ok(tree)
    }

    /// Adds a manifest after all that it lists, and returns its position.
    async fn add(
        &mut self,
        registry: &Registry<'_>,
        manifest: StoredManifest,
        depth: usize,
    ) -> Result<usize, Failure> {
        if let Some(position) = self.positions.get(&manifest.digest) {
            return Ok(*position);
        }
        self.bytes += manifest.bytes.len();
        if depth > limits::INDEX_DEPTH
            || self.manifests.len() >= MOST_MANIFESTS
            || self.bytes > MOST_BYTES
        {
            return Err(Reason::LimitExceeded.because(format!(
                "it has indexes more than {} deep, or more than {MOST_MANIFESTS} manifests or {} MiB of them",
                limits::INDEX_DEPTH,
                MOST_BYTES >> 20
            )));
        }
        for entry in &manifest.content.manifests {
            let listed = registry.manifest(Some(&entry.digest()?)).await?;
            Box::pin(self.add(registry, listed, depth + 1)).await?;
        }
        let position = self.manifests.len();
        self.positions.insert(manifest.digest.clone(), position);
        self.manifests.push(manifest);
        Ok(position)
    }

    pub fn root(&self) -> &StoredManifest {
        &self.manifests[self.root]
    }

    pub fn manifests(&self) -> &[StoredManifest] {
        &self.manifests
    }

    /// The root and what it lists, without any referrer.
    pub fn listed(&self) -> &[StoredManifest] {
        &self.manifests[..=self.root]
    }

    pub fn referrers_of(&self, subject: &StoredManifest) -> Vec<&StoredManifest> {
        let positions = self.referrers.get(&self.positions[&subject.digest]);
        let positions = positions.into_iter().flatten();
        positions
            .map(|position| &self.manifests[*position])
            .collect()
    }
}
