//! The objects of Karpenter and Cluster API, and stand-ins for the controllers that need a cloud.

pub mod cluster_api;
pub mod karpenter;

use serde_json::{Value, json};

use crate::cluster::Api;
use crate::eventually;

pub const POOLS: &str = "/apis/nodeimage.dev/v1alpha1/nodeimagepools";

/// Installs a CRD that takes any fields, such as `karpenter.sh/v1` with `NodeClaim`. Its label is for Cluster API.
pub fn define(api: &Api, api_version: &str, kind: &str, scope: &str) {
    let (group, version) = api_version.split_once('/').unwrap();
    let ending = if kind.ends_with('s') { "es" } else { "s" };
    let plural = kind.to_lowercase() + ending;
    let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
    let definition = json!({
        "metadata": {"name": format!("{plural}.{group}"), "labels": {"cluster.x-k8s.io/v1beta2": version}},
        "spec": {
            "group": group, "scope": scope, "names": {"kind": kind, "plural": plural},
            "versions": [{"name": version, "served": true, "storage": true, "schema": schema, "subresources": {"status": {}}}],
        },
    });
    api.create(
        "/apis/apiextensions.k8s.io/v1/customresourcedefinitions",
        &definition,
    );
    eventually("the CRD", || {
        api.try_get(&format!("/apis/{api_version}/{plural}"))
    });
}

pub fn set_status(api: &Api, path: &str, status: Value) {
    api.patch(
        &format!("{path}/status"),
        &Value::from_iter([("status", status)]),
    );
}

/// Conditions of these types that have all had this status for a long time.
pub fn conditions(kinds: &[&str], status: &str) -> Value {
    let condition = |kind| json!({"type": kind, "status": status, "reason": "Test", "message": "", "lastTransitionTime": "2026-01-01T00:00:00Z"});
    kinds.iter().map(condition).collect()
}

pub fn name_of(object: &Value) -> &str {
    object["metadata"]["name"].as_str().unwrap()
}
