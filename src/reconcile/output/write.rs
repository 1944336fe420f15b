//! The writes to an output's ConfigMap. Each fails if the ConfigMap is not as it was last seen, so
//! none can hit one that has become somebody else's.

use serde_json::{Map, Value, json};

use super::values::Values;
use crate::reconcile::object::{Kind, Name};
use crate::reconcile::repeats::Content;
use crate::reconcile::state::outputs::{self, MANAGED_BY, Owned, Owner};

pub struct Write {
    /// As `namespace/name`.
    pub output: Name,
    pub change: Change,
    /// What the ConfigMap is to hold. For a removal, that is nothing.
    pub values: Values,
    /// For a removal, the image that must first be read from the API server.
    pub image_to_read: Option<Name>,
}

impl Write {
    pub fn content(&self) -> Content {
        Content::of(&json!(self.values))
    }
}

pub enum Change {
    /// With the whole object.
    Create(Value),
    /// With a merge patch.
    Patch(Value),
    Delete {
        uid: String,
        resource_version: String,
    },
}

impl Change {
    pub(super) fn create(output: &str, owner: &Owner, values: &Values) -> Self {
        let (_, name) = outputs::split(output);
        let labels = json!({
            (MANAGED_BY.0): MANAGED_BY.1,
            // Flux then acts on a new value at once, and not only at its next interval.
            "reconcile.fluxcd.io/watch": "Enabled",
        });
        Self::Create(json!({
            "metadata": {"name": name, "labels": labels, "ownerReferences": [reference_to(owner)]},
            "data": values,
        }))
    }

    /// Replaces all data. Labels and annotations that others have added stay.
    pub(super) fn patch(existing: &Owned, owner: Option<&Owner>, values: &Values) -> Self {
        let mut data = Map::new();
        for key in existing.data.keys() {
            data.insert(key.clone(), Value::Null);
        }
        for (key, value) in values {
            data.insert(key.clone(), json!(value));
        }
        let mut metadata = json!({"resourceVersion": existing.resource_version});
        if let Some(owner) = owner
            && !existing.is_owned_by(&owner.uid)
        {
            metadata["ownerReferences"] = json!([reference_to(owner)]);
        }
        Self::Patch(json!({"metadata": metadata, "data": data, "binaryData": null}))
    }

    pub(super) fn delete(existing: &Owned) -> Self {
        Self::Delete {
            uid: existing.uid.clone(),
            resource_version: existing.resource_version.clone(),
        }
    }

    pub fn verb(&self) -> &'static str {
        match self {
            Self::Create(_) => "created",
            Self::Patch(_) => "updated",
            Self::Delete { .. } => "removed",
        }
    }
}

fn reference_to(owner: &Owner) -> Value {
    let image = Kind::Image.resource();
    json!({
        "apiVersion": image.api_version,
        "kind": image.kind,
        "name": owner.name,
        "uid": owner.uid,
        "controller": true,
    })
}
