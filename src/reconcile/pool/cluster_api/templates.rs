//! Machine templates. They are immutable, so an image is changed in a copy.
//!
//! Each copy is made for one version of its owner, and only a write on that version names it. Once the owner has
//! another version, no write of ours can come to name the copy, however late it arrives. Only then may it be removed.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::providers::{Provider, Spec};
use crate::api::{Failure, Resolved};
use crate::format::digest::Digest;
use crate::reconcile::object::Raw;
use crate::reconcile::pool::index::Decoded;
use crate::reconcile::pool::spec::{Owner, OwnerKind};
use crate::reconcile::watch::Watch;
use crate::resolve::identify::BootImage;

const MARK: &str = "nodeimage.dev/made-for";
/// With a hyphen and the hash, the name of a copy then fits into a label.
const MOST_OF_THE_OWNERS_NAME: usize = 52;

/// The annotation that says that the operator made a template.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Mark {
    kind: String,
    name: String,
    resource_version: String,
    /// The template's own name. A person's copy of it has another, and is theirs.
    template: String,
}

#[derive(Deserialize)]
struct TemplateSpec {
    template: TemplateBody,
}

#[derive(Deserialize)]
struct TemplateBody {
    #[serde(default)]
    spec: Spec,
}

#[derive(PartialEq)]
pub struct Template {
    pub uid: String,
    pub image: BootImage,
    /// The version of its owner that the operator made it for. Absent if it is someone else's.
    pub made_on: Option<String>,
    pub is_terminating: bool,
}

impl Template {
    /// Only the operator's own templates have an owner.
    pub fn decode(raw: &Raw, provider: &Provider, namespace: &str) -> Decoded<Self> {
        let mark = raw
            .annotation(MARK)
            .and_then(|text| serde_json::from_str::<Mark>(text).ok())
            .filter(|mark| mark.template == raw.name());
        let owner = mark.as_ref().and_then(|mark| {
            let kind = [OwnerKind::MachineDeployment, OwnerKind::ControlPlane]
                .into_iter()
                .find(|kind| kind.name() == mark.kind)?;
            Some(Owner::new(kind, namespace, &mark.name))
        });
        let template = Self {
            uid: raw.metadata.uid.clone().unwrap_or_default(),
            image: provider.image_in(&raw.decode_spec::<TemplateSpec>()?.template.spec),
            made_on: mark.map(|mark| mark.resource_version),
            is_terminating: raw.is_terminating(),
        };
        Ok((owner, template))
    }
}

/// A template that is still to be made.
pub struct TemplateCopy {
    pub watch: Watch,
    /// The name of the template that the owner has now.
    pub original: String,
    provider: &'static Provider,
    mark: Mark,
    image: Arc<Resolved>,
}

impl TemplateCopy {
    /// `version` is the owner's UID and resource version.
    pub(super) fn new(
        owner: &Owner,
        version: (&str, &str),
        original: &str,
        provider: &'static Provider,
        watch: Watch,
        image: &Arc<Resolved>,
    ) -> Self {
        let hash = Digest::sha256(
            json!([version, image.reference, image.disk])
                .to_string()
                .as_bytes(),
        );
        let stem: String = owner.name.chars().take(MOST_OF_THE_OWNERS_NAME).collect();
        let mark = Mark {
            kind: owner.kind.name().into(),
            name: owner.name.to_string(),
            resource_version: version.1.into(),
            template: format!("{}-{}", stem.trim_end_matches('.'), &hash.hex()[..10]),
        };
        Self {
            watch,
            original: original.into(),
            provider,
            mark,
            image: image.clone(),
        }
    }

    pub fn new_name(&self) -> &str {
        &self.mark.template
    }

    /// The object to create, from the original as it is now. `None` if that is gone.
    ///
    /// Only Cluster API's own labels are kept. With the others, Argo CD or Helm would take the copy for theirs.
    pub fn make(&self, original: Option<&Value>) -> Result<Option<Value>, Failure> {
        let Some(original) = original else {
            return Ok(None);
        };
        let mut spec = original["spec"].clone();
        let Some(Value::Object(machine)) = spec.pointer_mut("/template/spec") else {
            return Ok(None);
        };
        self.provider
            .set_image(machine, &self.image, self.watch.api_version)?;

        let mut labels = original["metadata"]["labels"]
            .as_object()
            .cloned()
            .unwrap_or_default();
        labels.retain(|key, _| key.starts_with("cluster.x-k8s.io/"));
        labels.insert("app.kubernetes.io/managed-by".into(), json!("nodeimage"));
        Ok(Some(json!({
            "apiVersion": self.watch.api_version,
            "kind": self.watch.name,
            "metadata": {"name": self.new_name(), "labels": labels, "annotations": {MARK: json!(self.mark).to_string()}},
            "spec": spec,
        })))
    }
}
