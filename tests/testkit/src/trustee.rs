//! Trustee's ConfigMap and Deployment, and a stand-in for trustee-operator. As the real one, it replaces the pods after
//! every write to the ConfigMap, and a pod keeps the values that it started with.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_URL_SAFE, Engine};
use serde_json::{Value, json};

use crate::cluster::{Api, ControlPlane};
use crate::provisioners::set_status;

pub const NAMESPACE: &str = "trustee-operator-system";
pub const VERIFIERS: &str = "/apis/nodeimage.dev/v1alpha1/nodeimageverifiers";
pub const CONFIG_MAPS: &str = "/api/v1/namespaces/trustee-operator-system/configmaps";
pub const VALUES: &str =
    "/api/v1/namespaces/trustee-operator-system/configmaps/rvps-reference-values";
const DEPLOYMENTS: &str = "/apis/apps/v1/namespaces/trustee-operator-system/deployments";
pub const DEPLOYMENT: &str =
    "/apis/apps/v1/namespaces/trustee-operator-system/deployments/trustee-deployment";
/// The public key of the one TPM that is enrolled.
pub const ENROLLED_KEY: &str = "ZW5yb2xsZWQ=";

pub type ReferenceValues = BTreeMap<String, Value>;

/// A member of the ConfigMap's object.
pub fn member(name: &str, value: &Value) -> String {
    BASE64_URL_SAFE.encode(
        json!({"name": name, "expiration": "2999-01-01T00:00:00Z", "value": value}).to_string(),
    )
}

pub fn members(config_map: &Value) -> Value {
    serde_json::from_str(config_map["data"]["reference_value"].as_str().unwrap()).unwrap()
}

/// Decodes a ConfigMap as strictly as Trustee does.
pub fn reference_values(config_map: &Value) -> ReferenceValues {
    let decode = |(name, member): (&String, &Value)| {
        let bytes = BASE64_URL_SAFE.decode(member.as_str().unwrap()).unwrap();
        let mut content: Value = serde_json::from_slice(&bytes).unwrap();
        assert_eq!(content["name"], **name);
        let shape = content["expiration"]
            .as_str()
            .unwrap()
            .replace(|digit: char| digit.is_ascii_digit(), "0");
        assert_eq!(shape, "0000-00-00T00:00:00Z");
        (name.clone(), content["value"].take())
    };
    members(config_map)
        .as_object()
        .unwrap()
        .iter()
        .map(decode)
        .collect()
}

/// The versions in the operator's value.
pub fn allowed_versions(config_map: &Value) -> Vec<String> {
    let sets = reference_values(config_map)
        .remove("nodeimage")
        .unwrap_or(json!([]));
    let version = |set: &Value| {
        set["image"]
            .as_str()
            .unwrap()
            .rsplit('/')
            .next()
            .unwrap()
            .into()
    };
    sets.as_array().unwrap().iter().map(version).collect()
}

/// The spec's `trustee`, with a Deployment.
pub fn location() -> Value {
    json!({"namespace": NAMESPACE, "configMap": "rvps-reference-values", "deployment": "trustee-deployment"})
}

/// Also lets the chart, which must be installed with these values, use Trustee's namespace.
pub fn install(plane: &ControlPlane, values: &str) {
    let api = &plane.api;
    api.create(
        "/api/v1/namespaces",
        &json!({"metadata": {"name": NAMESPACE}}),
    );
    plane.install_chart(
        "upgrade",
        &format!("{values} --set verifiers.namespaces={{{NAMESPACE}}}"),
    );
    api.create(CONFIG_MAPS, &first_config_map());
    let labels = json!({"app": "kbs"});
    let template = json!({"metadata": {"labels": labels}, "spec": {"containers": [{"name": "kbs", "image": "localhost/kbs"}]}});
    api.create(DEPLOYMENTS, &json!({"metadata": {"name": "trustee-deployment"}, "spec": {"selector": {"matchLabels": labels}, "template": template}}));
    roll_out(api);
}

pub fn first_config_map() -> Value {
    let members = json!({"trusted_aks": member("trusted_aks", &json!([ENROLLED_KEY]))});
    json!({"metadata": {"name": "rvps-reference-values"}, "data": {"reference_value": members.to_string()}})
}

/// Starts a pod with the ConfigMap as it is now, beside the old one. Returns what the new pod has mounted.
pub fn start_new_pod(api: &Api) -> Value {
    let config_map = api.get(VALUES);
    let versions = format!(
        "kbs-config:7,rvps-reference-values:{}",
        config_map["metadata"]["resourceVersion"].as_str().unwrap()
    );
    let annotations = json!({"kbs.confidentialcontainers.org/configmap-versions": versions});
    let deployment = api.patch(
        DEPLOYMENT,
        &json!({"spec": {"template": {"metadata": {"annotations": annotations}}}}),
    );
    let status = json!({
        "observedGeneration": deployment["metadata"]["generation"],
        "replicas": 2, "updatedReplicas": 1, "readyReplicas": 2, "availableReplicas": 2,
    });
    set_status(api, DEPLOYMENT, status);
    config_map
}

pub fn stop_old_pod(api: &Api) {
    set_status(
        api,
        DEPLOYMENT,
        json!({"replicas": 1, "readyReplicas": 1, "availableReplicas": 1}),
    );
}

/// Returns the values that Trustee runs with afterwards.
pub fn roll_out(api: &Api) -> ReferenceValues {
    let mounted = start_new_pod(api);
    stop_old_pod(api);
    reference_values(&mounted)
}
