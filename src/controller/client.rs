//! Calls to the Kubernetes API, each with a deadline and an error that says what to do.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use axum::http::header::{CONTENT_TYPE, HeaderValue};
use futures::StreamExt;
use futures::stream::BoxStream;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::Client;
use kube::api::{
    DeleteParams, GetParams, ListParams, ObjectList, Patch, PatchParams, PostParams, Preconditions,
    WatchParams,
};
use kube::core::{ApiResource, WatchEvent};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};

use super::kubeconfig::{self, Found};
use super::scope::{Place, Scope};
use crate::api::{Failure, Reason};
use crate::reconcile::api_error::ApiError;
use crate::reconcile::effects::{MANAGER, Status};
use crate::reconcile::object::{Key, Meta, Raw, RawMeta};
use crate::reconcile::output::{Change, Write};
use crate::reconcile::state::outputs;
use crate::reconcile::timing;

/// Small pages keep the peak of memory low; a Node can take 20 KiB.
const PAGE: u32 = 100;

/// The events of a watch, until the server ends it.
pub type Changes = BoxStream<'static, Result<WatchEvent<Raw>, ApiError>>;

/// What a call does when the server answers that it is busy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WhenBusy {
    /// It is repeated, unseen by the caller.
    Retry,
    /// It fails. The operator must know of every fault, and decides each write anew before
    /// repeating it.
    Fail,
}

/// Puts a failed call on some resource into words that say what to do.
pub fn explain(resource: &ApiResource, error: &kube::Error) -> ApiError {
    let kube::Error::Api(status) = error else {
        let cause = std::iter::successors(Some(error as &dyn std::error::Error), |error| {
            (*error).source()
        })
        .last();
        return ApiError::without_status(format!(
            "the Kubernetes API did not answer: {}",
            cause.unwrap_or(error)
        ));
    };
    let names_an_object = status
        .details
        .as_ref()
        .is_some_and(|details| !details.name.is_empty());
    let message = match status.code {
        403 => format!("a permission is missing: {}", status.message),
        404 if !names_an_object && resource.group == "nodeimage.dev" => {
            format!(
                "the CRD {}.nodeimage.dev is not installed; run: nodeimage crds | kubectl apply -f -",
                resource.plural
            )
        }
        code => format!("{}: {} ({code})", resource.plural, status.message.trim()),
    };
    ApiError {
        code: Some(status.code),
        message,
    }
}

#[derive(Clone)]
pub struct Kube {
    pub client: Client,
    /// The server and the context.
    pub address: Arc<str>,
    deadline: Duration,
}

fn post_params() -> PostParams {
    PostParams {
        field_manager: Some(MANAGER.into()),
        ..PostParams::default()
    }
}

fn patch_params(dry_run: bool) -> PatchParams {
    PatchParams {
        dry_run,
        field_manager: Some(MANAGER.into()),
        ..PatchParams::default()
    }
}

/// Waits for the answer to a request, but not past the deadline.
async fn answer_within<T>(
    deadline: Duration,
    place: &Place,
    sent: impl Future<Output = kube::Result<T>>,
) -> Result<T, ApiError> {
    match tokio::time::timeout(deadline, sent).await {
        Ok(answer) => answer.map_err(|error| explain(&place.resource, &error)),
        Err(_) => Err(ApiError::late()),
    }
}

impl Kube {
    /// Finds the cluster as kubectl does, or from inside a pod.
    pub async fn connect(
        kubeconfig: Option<&Path>,
        context: Option<&str>,
        when_busy: WhenBusy,
    ) -> Result<Self, Failure> {
        let Found {
            mut config,
            address,
        } = kubeconfig::find(kubeconfig, context).await?;
        config.default_retry = when_busy == WhenBusy::Retry;
        let client = Client::try_from(config).map_err(|error| match error {
            // Its text would repeat all that a credential plugin printed, which may be a token.
            kube::Error::Auth(_) => Reason::Unauthorized.because(format!(
                "the cluster at {address}: the kubeconfig's login gave no credentials. Log in again; kubectl version shows the cause"
            )),
            other => kubeconfig::unusable(&other),
        })?;
        Ok(Self {
            client,
            address: address.into(),
            deadline: timing::API_CALL_TIMEOUT,
        })
    }

    /// A failed call as a command reports it. A person has several clusters, and must not be invited
    /// to retry with a login that will never work.
    pub fn failure(&self, error: &ApiError) -> Failure {
        let failure = match error.code {
            Some(401) => Reason::Unauthorized.because(
                "it refused the kubeconfig's credentials, which may have expired. Log in again",
            ),
            Some(403) => Reason::Unauthorized.because(&error.message),
            Some(404) => Reason::InvalidCluster.because(&error.message),
            _ => Reason::ClusterUnavailable.because(&error.message),
        };
        failure.within(self.name())
    }

    /// Which cluster it is, for messages.
    pub fn name(&self) -> String {
        format!("the cluster at {}", self.address)
    }

    pub fn within(&self, deadline: Duration) -> Self {
        Self {
            deadline: deadline.min(timing::API_CALL_TIMEOUT),
            ..self.clone()
        }
    }

    async fn call<T: DeserializeOwned>(
        &self,
        place: &Place,
        request: Result<axum::http::Request<Vec<u8>>, kube::core::request::Error>,
    ) -> Result<T, ApiError> {
        let send = async {
            self.client
                .request(request.map_err(kube::Error::BuildRequest)?)
                .await
        };
        answer_within(self.deadline, place, send).await
    }

    /// The object as it is now, or `None` if it or its kind does not exist.
    pub async fn get(&self, place: &Place, name: &str) -> Result<Option<Value>, ApiError> {
        self.get_as(place, name).await
    }

    pub async fn get_as<T: DeserializeOwned>(
        &self,
        place: &Place,
        name: &str,
    ) -> Result<Option<T>, ApiError> {
        let name: String = url::form_urlencoded::byte_serialize(name.as_bytes()).collect();
        match self
            .call(place, place.request().get(&name, &GetParams::default()))
            .await
        {
            Err(ApiError {
                code: Some(404), ..
            }) => Ok(None),
            found => found.map(Some),
        }
    }

    pub async fn list(&self, place: &Place) -> Result<Vec<Value>, ApiError> {
        let mut list: Value = self
            .call(place, place.request().list(&ListParams::default()))
            .await?;
        Ok(list
            .get_mut("items")
            .and_then(Value::as_array_mut)
            .map(std::mem::take)
            .unwrap_or_default())
    }

    /// Whether the server has a kind. Anyone may ask that, while a list of a missing kind may just be denied.
    pub async fn serves(&self, place: &Place) -> Result<bool, ApiError> {
        let resource = &place.resource;
        let found = answer_within(
            self.deadline,
            place,
            self.client.list_api_group_resources(&resource.api_version),
        )
        .await?;
        Ok(found
            .resources
            .iter()
            .any(|served| served.name == resource.plural))
    }

    /// Hands each object to `take`, a page at a time, and returns the resource version of the list.
    pub async fn list_each(
        &self,
        scope: &Scope,
        mut take: impl FnMut(Raw),
    ) -> Result<String, ApiError> {
        let kube = Self {
            deadline: timing::LIST_PAGE_TIMEOUT,
            ..self.clone()
        };
        let mut params = ListParams {
            field_selector: scope.fields.clone(),
            ..ListParams::default().limit(PAGE)
        };
        loop {
            let page: ObjectList<Raw> = kube
                .call(&scope.place, scope.place.request().list(&params))
                .await?;
            page.items.into_iter().for_each(&mut take);
            match page.metadata.continue_ {
                Some(token) if !token.is_empty() => params = params.continue_token(&token),
                _ => return Ok(page.metadata.resource_version.unwrap_or_default()),
            }
        }
    }

    /// Returns once the server has accepted the watch.
    pub async fn watch(&self, scope: &Scope, resource_version: &str) -> Result<Changes, ApiError> {
        let params = WatchParams {
            field_selector: scope.fields.clone(),
            timeout: timing::WATCH_DURATION.as_secs().try_into().ok(),
            ..WatchParams::default()
        };
        let request = scope.place.request().watch(&params, resource_version);
        let send = async {
            self.client
                .request_events(request.map_err(kube::Error::BuildRequest)?)
                .await
        };
        let changes = answer_within(timing::WATCH_OVERRUN, &scope.place, send).await?;
        let resource = scope.place.resource.clone();
        Ok(changes
            .map(move |change| change.map_err(|error| explain(&resource, &error)))
            .boxed())
    }

    pub async fn create(&self, place: &Place, object: &Value) -> Result<Value, ApiError> {
        self.call(
            place,
            place
                .request()
                .create(&post_params(), object.to_string().into()),
        )
        .await
    }

    pub async fn replace(
        &self,
        place: &Place,
        name: &str,
        object: &Value,
    ) -> Result<Value, ApiError> {
        self.call(
            place,
            place
                .request()
                .replace(name, &post_params(), object.to_string().into()),
        )
        .await
    }

    pub async fn patch(
        &self,
        place: &Place,
        name: &str,
        merge_patch: Value,
        dry_run: bool,
    ) -> Result<(), ApiError> {
        let params = patch_params(dry_run);
        self.call::<IgnoredAny>(
            place,
            place
                .request()
                .patch(name, &params, &Patch::Merge(merge_patch)),
        )
        .await?;
        Ok(())
    }

    pub async fn delete(&self, place: &Place, name: &str, uid: &str) -> Result<(), ApiError> {
        let params = DeleteParams::default().preconditions(Preconditions {
            uid: Some(uid.into()),
            resource_version: None,
        });
        self.call::<IgnoredAny>(place, place.request().delete(name, &params))
            .await?;
        Ok(())
    }

    /// Returns the ConfigMap as it is afterwards, unless it was deleted.
    pub async fn write_output(&self, write: &Write) -> Result<Option<Raw>, ApiError> {
        let (namespace, name) = outputs::split(&write.output);
        let place = Place::of::<ConfigMap>(Some(namespace));
        let request = match &write.change {
            Change::Create(object) => place
                .request()
                .create(&post_params(), object.to_string().into()),
            Change::Patch(patch) => {
                place
                    .request()
                    .patch(name, &patch_params(false), &Patch::Merge(patch))
            }
            Change::Delete {
                uid,
                resource_version,
            } => {
                let params = DeleteParams::default().preconditions(Preconditions {
                    uid: Some(uid.clone()),
                    resource_version: Some(resource_version.clone()),
                });
                self.call::<IgnoredAny>(&place, place.request().delete(name, &params))
                    .await?;
                return Ok(None);
            }
        };
        self.call(&place, request).await.map(Some)
    }

    /// Replaces a status, unless the object has changed since it was read. Returns the new resource
    /// version.
    ///
    /// This is a patch because an update has to name the metadata. Before Kubernetes 1.36, one that
    /// left out a label made the server forget who had applied it.
    pub async fn write_status(
        &self,
        key: &Key,
        precondition: &Meta,
        status: &Status,
    ) -> Result<String, ApiError> {
        let place = Place::cluster(key.kind().resource());
        let operations = json!([
            {"op": "replace", "path": "/metadata/resourceVersion", "value": precondition.resource_version},
            {"op": "add", "path": "/status", "value": status},
        ]);
        // kube's own type for a JSON patch would bring in a crate only to spell these two
        // operations.
        let mut request = place.request().patch_subresource(
            "status",
            key.name(),
            &patch_params(false),
            &Patch::Merge(operations),
        );
        if let Ok(request) = &mut request {
            request.headers_mut().insert(
                CONTENT_TYPE,
                HeaderValue::from_static("application/json-patch+json"),
            );
        }
        match self.call::<Written>(&place, request).await {
            Ok(written) => Ok(written.metadata.resource_version),
            // The roles of earlier releases grant only the update. If that is denied too, the patch
            // is what to grant.
            Err(denial) if denial.is_denial() => {
                match self.update_status(key, precondition, status).await {
                    Err(error) if error.is_denial() => Err(denial),
                    outcome => outcome,
                }
            }
            Err(error) => Err(error),
        }
    }

    async fn update_status(
        &self,
        key: &Key,
        precondition: &Meta,
        status: &Status,
    ) -> Result<String, ApiError> {
        let place = Place::cluster(key.kind().resource());
        let object = json!({
            "apiVersion": place.resource.api_version,
            "kind": place.resource.kind,
            "metadata": {"name": key.name(), "uid": precondition.uid, "resourceVersion": precondition.resource_version},
            "status": status,
        });
        let request = place.request().replace_subresource(
            "status",
            key.name(),
            &post_params(),
            object.to_string().into(),
        );
        Ok(self
            .call::<Written>(&place, request)
            .await?
            .metadata
            .resource_version)
    }
}

/// All that is read of the answer to a write.
#[derive(serde::Deserialize)]
struct Written {
    metadata: RawMeta,
}
