//! Calls to the Kubernetes API, each with a deadline and an error that says what to do.

use std::path::Path;
use std::time::Duration;

use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{GetParams, Patch, PatchParams, PostParams};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::core::{ApiResource, DynamicObject, Request};
use kube::{Client, Config, Resource};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::api::{Failure, Reason};
use crate::upgrade::cluster::{JOIN_CONFIG, JOIN_SERVICE, JoinConfig, NODE_VERSION, NodeVersion, SYSTEM_NAMESPACE};
use crate::upgrade::join_service::JoinService;

pub const DEADLINE: Duration = Duration::from_secs(15);
const MANAGER: &str = "nodeimage";

#[derive(Debug, Clone)]
pub struct ApiError {
    /// The HTTP status, if the server answered.
    pub code: Option<u16>,
    message: String,
}

impl ApiError {
    pub fn new(resource: &ApiResource, error: &kube::Error) -> Self {
        let kube::Error::Api(status) = error else {
            let cause = std::iter::successors(Some(error as &dyn std::error::Error), |error| (*error).source()).last();
            return Self {
                code: None,
                message: format!("the Kubernetes API did not answer: {}", cause.unwrap_or(error)),
            };
        };
        let named = status.details.as_ref().is_some_and(|details| !details.name.is_empty());
        let message = match status.code {
            403 => format!("a permission is missing: {}", status.message),
            404 if !named && resource.group == "nodeimage.dev" => {
                format!(
                    "the CRD {}.nodeimage.dev is not installed; run: nodeimage crds | kubectl apply -f -",
                    resource.plural
                )
            }
            code => format!("{}: {} ({code})", resource.plural, status.message.trim()),
        };
        Self { code: Some(status.code), message }
    }

    pub fn late() -> Self {
        Self { code: None, message: "the Kubernetes API did not answer in time".into() }
    }

    pub fn not_leader() -> Self {
        Self { code: None, message: "this replica no longer holds the lease".into() }
    }

    /// Whether the object changed or went away since it was read.
    pub fn is_race(&self) -> bool {
        matches!(self.code, Some(404 | 409))
    }
}

impl From<ApiError> for Failure {
    fn from(error: ApiError) -> Self {
        Reason::ClusterUnavailable.because(error.message)
    }
}

#[derive(Clone)]
pub struct Kube {
    pub client: Client,
    deadline: Duration,
    dry_run: bool,
}

/// Where objects of one kind are.
#[derive(Clone)]
pub struct Place {
    pub resource: ApiResource,
    pub namespace: Option<String>,
}

impl Place {
    pub fn cluster(resource: ApiResource) -> Self {
        Self { resource, namespace: None }
    }

    pub fn of<K: Resource<DynamicType = ()>>(namespace: Option<&str>) -> Self {
        Self { resource: ApiResource::erase::<K>(&()), namespace: namespace.map(Into::into) }
    }

    fn request(&self) -> Request {
        Request::new(DynamicObject::url_path(&self.resource, self.namespace.as_deref()))
    }
}

fn post_params() -> PostParams {
    PostParams { field_manager: Some(MANAGER.into()), ..PostParams::default() }
}

impl Kube {
    /// Finds the cluster as kubectl does, or from inside a pod.
    pub async fn connect(kubeconfig: Option<&Path>, context: Option<&str>) -> Result<Self, Failure> {
        // A YAML error quotes the lines around it, which may hold a token, so only its first line is kept.
        let failure = |error: &dyn std::error::Error| {
            let first = error.to_string().lines().next().unwrap_or_default().to_owned();
            Reason::InvalidCluster
                .because(format!("no cluster can be reached; check KUBECONFIG or --kubeconfig: {first}"))
        };
        let options = KubeConfigOptions { context: context.map(Into::into), ..KubeConfigOptions::default() };
        let config = match (kubeconfig, context) {
            (None, None) => Config::infer().await.map_err(|error| failure(&error))?,
            (None, Some(_)) => Config::from_kubeconfig(&options).await.map_err(|error| failure(&error))?,
            (Some(path), _) => {
                let file = Kubeconfig::read_from(path).map_err(|error| failure(&error))?;
                Config::from_custom_kubeconfig(file, &options).await.map_err(|error| failure(&error))?
            }
        };
        Ok(Self {
            client: Client::try_from(config).map_err(|error| failure(&error))?,
            deadline: DEADLINE,
            dry_run: false,
        })
    }

    pub fn within(&self, deadline: Duration) -> Self {
        Self { deadline: deadline.min(DEADLINE), ..self.clone() }
    }

    /// A client whose patches are only tried.
    pub fn dry_run(self) -> Self {
        Self { dry_run: true, ..self }
    }

    async fn call<T: DeserializeOwned>(
        &self,
        place: &Place,
        request: Result<axum::http::Request<Vec<u8>>, kube::core::request::Error>,
    ) -> Result<T, ApiError> {
        let send = async { self.client.request(request.map_err(kube::Error::BuildRequest)?).await };
        tokio::time::timeout(self.deadline, send)
            .await
            .map_err(|_| ApiError::late())?
            .map_err(|error| ApiError::new(&place.resource, &error))
    }

    /// The object as it is now, or `None` if it or its kind does not exist.
    pub async fn get(&self, place: &Place, name: &str) -> Result<Option<Value>, ApiError> {
        let name: String = url::form_urlencoded::byte_serialize(name.as_bytes()).collect();
        match self.call(place, place.request().get(&name, &GetParams::default())).await {
            Err(ApiError { code: Some(404), .. }) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Constellation's `NodeVersion` as it is now, if the cluster has one.
    pub async fn node_version(&self) -> Result<Option<NodeVersion>, ApiError> {
        Ok(self.get(&Place::cluster(NodeVersion::resource()), NODE_VERSION).await?.as_ref().map(NodeVersion::read))
    }

    pub async fn join_config(&self) -> Result<Option<JoinConfig>, ApiError> {
        let found = self.get(&Place::of::<ConfigMap>(Some(SYSTEM_NAMESPACE)), JOIN_CONFIG).await?;
        Ok(found.as_ref().map(JoinConfig::read))
    }

    pub async fn join_service(&self) -> Result<Option<JoinService>, ApiError> {
        let found = self.get(&Place::of::<DaemonSet>(Some(SYSTEM_NAMESPACE)), JOIN_SERVICE).await?;
        Ok(found.as_ref().map(JoinService::read))
    }

    pub async fn list(&self, place: &Place) -> Result<Vec<Value>, ApiError> {
        let mut list: Value = self.call(place, place.request().list(&kube::api::ListParams::default())).await?;
        Ok(list.get_mut("items").and_then(Value::as_array_mut).map(std::mem::take).unwrap_or_default())
    }

    pub async fn create(&self, place: &Place, object: &Value) -> Result<Value, ApiError> {
        self.call(place, place.request().create(&post_params(), object.to_string().into())).await
    }

    pub async fn replace(&self, place: &Place, name: &str, object: &Value) -> Result<Value, ApiError> {
        self.call(place, place.request().replace(name, &post_params(), object.to_string().into())).await
    }

    /// A merge patch that applies only to the given resource version.
    pub async fn patch(
        &self,
        place: &Place,
        name: &str,
        resource_version: &str,
        mut patch: Value,
    ) -> Result<Value, ApiError> {
        patch["metadata"]["resourceVersion"] = json!(resource_version);
        let params =
            PatchParams { dry_run: self.dry_run, field_manager: Some(MANAGER.into()), ..PatchParams::default() };
        self.call(place, place.request().patch(name, &params, &Patch::Merge(patch))).await
    }

    pub async fn put_status(
        &self,
        resource: &ApiResource,
        name: &str,
        uid: &str,
        resource_version: &str,
        status: &impl serde::Serialize,
    ) -> Result<String, ApiError> {
        #[derive(serde::Deserialize)]
        struct Written {
            metadata: crate::reconcile::object::RawMeta,
        }
        let metadata = json!({"name": name, "uid": uid, "resourceVersion": resource_version});
        let object =
            json!({"apiVersion": resource.api_version, "kind": resource.kind, "metadata": metadata, "status": status});
        let place = Place::cluster(resource.clone());
        let request = place.request().replace_subresource("status", name, &post_params(), object.to_string().into());
        Ok(self.call::<Written>(&place, request).await?.metadata.resource_version)
    }
}
