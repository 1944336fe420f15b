//! The images that manifests or a cluster still need, and that `prune` therefore keeps.

use semver::Version;

use super::store::Store;
use crate::api::{Condition, Failure, NodeImage, NodeImagePool, NodeImageSpec, PoolImage, Reason};
use crate::format::text::quoted;
use crate::image::name::ImageName;
use crate::resolve::request::Wanted;

/// Images that must stay, with who names them.
pub struct InUse {
    wanted: Wanted,
    pub(super) user: String,
}

impl InUse {
    /// What the spec of a NodeImage asks for.
    pub fn by_spec(name: &str, spec: &NodeImageSpec) -> Result<Self, Failure> {
        let user = format!("the NodeImage {}", quoted(name));
        let wanted = Wanted::of(spec).map_err(|failure| failure.within(&user))?;
        Ok(Self { wanted, user })
    }

    /// The same, and the results that the NodeImage has and last had.
    pub fn by_object(image: NodeImage) -> Result<Vec<Self>, Failure> {
        let asked = Self::by_spec(&image.metadata.name.unwrap_or_default(), &image.spec)?;
        let status = image.status.unwrap_or_default();
        let results = [
            status.resolved.map(|resolved| resolved.summary()),
            status.previous,
            status.withdrawn,
        ];
        let mut in_use = Vec::new();
        for result in results.into_iter().flatten() {
            if let Ok(name) = result.image.parse() {
                in_use.push(Self {
                    wanted: Wanted::Name(name),
                    user: asked.user.clone(),
                });
            }
        }
        in_use.push(asked);
        Ok(in_use)
    }

    /// What the machines of a pool run or may still boot. It fails if the pool's status does not know that.
    pub fn by_pool(pool: NodeImagePool) -> Result<Vec<Self>, Failure> {
        let user = format!(
            "the NodeImagePool {}",
            quoted(&pool.metadata.name.unwrap_or_default())
        );
        let status = pool.status.unwrap_or_default();
        let is_current = Some(status.observed_generation) == pool.metadata.generation;
        let approval = Condition::find(&status.conditions, Condition::IMAGES_APPROVED);
        let is_open = |image: &PoolImage| {
            image.image.is_none() && image.reason.is_some() && image.refusal().is_none()
        };
        if !is_current
            || approval.is_none_or(|approval| approval.status == "Unknown")
            || status.images.iter().any(is_open)
        {
            return Err(Reason::ImageInUse.because(format!(
                "{user} does not know yet which images its machines run. See its conditions"
            )));
        }
        let names = status
            .images
            .iter()
            .filter_map(|image| image.image.as_ref()?.parse().ok());
        Ok(names
            .map(|name| Self {
                wanted: Wanted::Name(name),
                user: user.clone(),
            })
            .collect())
    }

    /// NodeVersion names no stream, so its version is kept in each.
    pub async fn by_node_version(version: &Version, store: &Store) -> Result<Vec<Self>, Failure> {
        let names = store.images().await?.into_keys();
        let running = names.filter(|name| name.version == *version);
        Ok(running
            .map(|name| Self {
                wanted: Wanted::Name(name),
                user: "the cluster's NodeVersion".into(),
            })
            .collect())
    }

    pub(super) fn covers(&self, name: &ImageName) -> bool {
        match &self.wanted {
            Wanted::Name(named) => named == name,
            // With a minimum age, or a version passed over, a cluster may be on any version in its
            // range.
            Wanted::Track { stream, range } => {
                *stream == name.stream && range.admits(stream, &name.version)
            }
            Wanted::Oci(_) => false,
        }
    }
}
