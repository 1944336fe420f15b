//! Where in the API the objects are that the operator reads.

use kube::Resource;
use kube::api::GroupVersionKind;
use kube::core::{ApiResource, DynamicObject, Request};

use crate::reconcile::watch::{Namespace, Watch};

/// Where objects of one kind are.
#[derive(Clone)]
pub struct Place {
    pub resource: ApiResource,
    pub namespace: Option<String>,
}

impl Place {
    pub fn cluster(resource: ApiResource) -> Self {
        Self {
            resource,
            namespace: None,
        }
    }

    pub fn of<K: Resource<DynamicType = ()>>(namespace: Option<&str>) -> Self {
        Self {
            resource: ApiResource::erase::<K>(&()),
            namespace: namespace.map(Into::into),
        }
    }

    pub(super) fn request(&self) -> Request {
        Request::new(DynamicObject::url_path(
            &self.resource,
            self.namespace.as_deref(),
        ))
    }
}

/// Some of the objects in a place.
pub struct Scope {
    pub place: Place,
    /// A field selector.
    pub fields: Option<String>,
}

impl Scope {
    /// What a watch follows, for an operator in `own_namespace`.
    pub fn of(watch: Watch, own_namespace: &str) -> Self {
        let (group, version) = watch
            .api_version
            .split_once('/')
            .unwrap_or(("", watch.api_version));
        // A request names only the plural, and not the kind.
        let kind = GroupVersionKind::gvk(group, version, "");
        let namespace = match watch.namespace {
            Namespace::None => None,
            Namespace::Own => Some(own_namespace.into()),
            Namespace::Named(name) => Some(name.into()),
        };
        Self {
            place: Place {
                resource: ApiResource::from_gvk_with_plural(&kind, watch.plural),
                namespace,
            },
            fields: watch.fields.map(Into::into),
        }
    }

    pub fn named(self, name: &str) -> Self {
        Self {
            fields: Some(format!("metadata.name={name}")),
            ..self
        }
    }
}
