//! Where in the API the objects are that the operator reads.

use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::core::v1::{ConfigMap, Node, Secret};
use kube::Resource;
use kube::core::{ApiResource, DynamicObject, Request};

use crate::constellation::cluster::{
    JOIN_CONFIG, JOIN_SERVICE, NODE_VERSION, NodeVersion, SYSTEM_NAMESPACE,
};
use crate::reconcile::object::Kind;
use crate::reconcile::watches::Watch;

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

#[derive(Clone)]
pub struct Namespaces {
    /// The operator's own.
    pub own: String,
    pub outputs: Vec<String>,
}

/// Some of the objects in a place.
pub struct Scope {
    pub place: Place,
    /// A field selector.
    pub fields: Option<String>,
}

impl Scope {
    /// What a watch follows.
    pub fn of(watch: Watch, namespaces: &Namespaces) -> Self {
        let namespace = &namespaces.own;
        let all = |place| Self {
            place,
            fields: None,
        };
        match watch {
            Watch::Images => all(Place::cluster(Kind::Image.resource())),
            Watch::Repositories => all(Place::cluster(Kind::Repository.resource())),
            Watch::Rollouts => all(Place::cluster(Kind::Rollout.resource())),
            // Helm keeps each revision of a release in a large Secret.
            Watch::Secrets => Self {
                place: Place::of::<Secret>(Some(namespace)),
                fields: Some("type!=helm.sh/release.v1".into()),
            },
            Watch::ConfigMaps => all(Place::of::<ConfigMap>(Some(namespace))),
            Watch::Nodes => all(Place::of::<Node>(None)),
            Watch::JoinService => {
                all(Place::of::<DaemonSet>(Some(SYSTEM_NAMESPACE))).named(JOIN_SERVICE)
            }
            Watch::JoinConfig => {
                all(Place::of::<ConfigMap>(Some(SYSTEM_NAMESPACE))).named(JOIN_CONFIG)
            }
            Watch::NodeVersion => all(Place::cluster(NodeVersion::resource())).named(NODE_VERSION),
            Watch::Outputs(index) => all(Place::of::<ConfigMap>(Some(&namespaces.outputs[index]))),
        }
    }

    pub fn named(self, name: &str) -> Self {
        Self {
            fields: Some(format!("metadata.name={name}")),
            ..self
        }
    }
}
