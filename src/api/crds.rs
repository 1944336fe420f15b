//! The CustomResourceDefinitions, with the columns of `kubectl get`.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use super::{
    Condition, NodeImage, NodeImagePool, NodeImageRepository, NodeImageRollout, NodeImageVerifier,
    Reason,
};

/// The definitions.
pub fn definitions() -> [Value; 5] {
    let image_columns = vec![
        // A column has one path. This one finds spec.image or spec.track.versions, whichever is set.
        text_column("Wanted", ".spec..['image','versions']"),
        text_column("Version", ".status.resolved.version"),
        text_column("Reference", ".status.resolved.reference"),
        text_column("Intent", ".status.resolved.trust.intent"),
        condition_column("Fresh", "Fresh", "status"),
        condition_column("Deployed", "Deployed", "reason"),
        wide(condition_column("Maintained", "Maintained", "status")),
    ];
    let repository_columns = vec![text_column("URL", ".status.url")];
    let rollout_columns = vec![
        text_column("Image", ".spec.nodeImageRef.name"),
        text_column("From", ".status.plan.from.version"),
        text_column("To", ".status.plan.to.version"),
        column("Up-to-date", "integer", ".status.progress.upToDate"),
        column("Nodes", "integer", ".status.progress.total"),
    ];
    let pool_columns = vec![
        text_column("Image", ".spec.nodeImageRef.name"),
        text_column("Version", ".status.wanted.version"),
        column("Updated", "integer", ".status.updatedMachines"),
        column("Machines", "integer", ".status.machines"),
        condition_column("Approved", Condition::IMAGES_APPROVED, "status"),
    ];
    let verifier_columns = vec![
        text_column("ConfigMap", ".spec.trustee.configMap"),
        column("Revision", "integer", ".status.written.revision"),
        column("In-effect", "boolean", ".status.written.inEffect"),
    ];
    [
        complete(json!(NodeImage::crd()), image_columns),
        complete(json!(NodeImageRepository::crd()), repository_columns),
        awaiting_the_operator(
            complete(json!(NodeImageRollout::crd()), rollout_columns),
            "no operator has seen this rollout yet. It needs one that runs with --rollout, which is the \
                 chart's rollout.enabled",
        ),
        awaiting_the_operator(
            complete(json!(NodeImagePool::crd()), pool_columns),
            "no operator has seen this pool yet. It needs one that runs with --karpenter or \
                 --cluster-api-namespaces, which are the chart's pools.karpenter and pools.clusterAPI.namespaces",
        ),
        awaiting_the_operator(
            complete(json!(NodeImageVerifier::crd()), verifier_columns),
            "no operator has seen this verifier yet. It needs one that runs with --verifier-namespaces, which is the \
                 chart's verifiers.namespaces",
        ),
    ]
}

/// Adds what all kinds have in common.
fn complete(mut definition: Value, mut columns: Vec<Value>) -> Value {
    columns.extend([
        condition_column("Ready", "Ready", "status"),
        condition_column("Reason", "Ready", "reason"),
        column("Age", "date", ".metadata.creationTimestamp"),
        wide(condition_column("Message", "Ready", "message")),
    ]);
    let version = &mut definition["spec"]["versions"][0];
    version["additionalPrinterColumns"] = columns.into();

    let status = &mut version["schema"]["openAPIV3Schema"]["properties"]["status"];
    // Without a default, kstatus would call an object that the operator has not seen yet Current.
    status["default"] = json!({"observedGeneration": -1});
    status["properties"]["observedGeneration"]["default"] = json!(-1);
    status["properties"]["conditions"]["x-kubernetes-list-type"] = json!("map");
    status["properties"]["conditions"]["x-kubernetes-list-map-keys"] = json!(["type"]);
    definition
}

/// An operator without the flag for a kind may not write its statuses, so the status that an object starts
/// with must say what it waits for.
fn awaiting_the_operator(mut definition: Value, message: &str) -> Value {
    let condition = Condition {
        kind: Condition::READY.into(),
        status: "Unknown".into(),
        reason: Reason::AwaitingOperator.to_string(),
        message: message.into(),
        observed_generation: -1,
        last_transition_time: "1970-01-01T00:00:00Z".into(),
    };
    let schema = &mut definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    schema["properties"]["status"]["default"]["conditions"] = json!([condition]);
    definition
}

fn column(name: &str, kind: &str, path: &str) -> Value {
    json!({"name": name, "type": kind, "jsonPath": path})
}

fn text_column(name: &str, path: &str) -> Value {
    column(name, "string", path)
}

fn condition_column(name: &str, condition: &str, field: &str) -> Value {
    text_column(
        name,
        &format!(".status.conditions[?(@.type==\"{condition}\")].{field}"),
    )
}

/// The column shows only with `-o wide`.
fn wide(mut column: Value) -> Value {
    column["priority"] = json!(1);
    column
}

/// A definition's schema as plain JSON Schema, which refuses unknown fields as kubectl does.
pub fn json_schema(definition: &Value) -> Value {
    let mut schema = definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"].clone();
    schema["properties"]["apiVersion"] = json!({"const": "nodeimage.dev/v1alpha1"});
    schema["properties"]["kind"] = json!({"const": definition["spec"]["names"]["kind"]});
    schema["properties"]["metadata"] = json!({"type": "object"});
    convert_from_open_api(&mut schema);
    schema["$schema"] = json!("http://json-schema.org/draft-07/schema#");
    schema
}

fn convert_from_open_api(schema: &mut Value) {
    let Some(object) = schema.as_object_mut() else {
        return;
    };
    object.retain(|key, _| !key.starts_with("x-kubernetes-") && key != "format");
    if object.shift_remove("nullable").is_some() {
        object.insert("type".into(), json!([object.get("type"), "null"]));
    }
    if let Some(Value::Object(properties)) = object.get_mut("properties") {
        properties.values_mut().for_each(convert_from_open_api);
        object.insert("additionalProperties".into(), json!(false));
    }
    for key in ["items", "additionalProperties"] {
        if let Some(inner) = object.get_mut(key) {
            convert_from_open_api(inner);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_field_has_a_description() {
        fn undescribed(schema: &Value, path: &str, found: &mut Vec<String>) {
            for (name, field) in schema["properties"].as_object().into_iter().flatten() {
                let path = format!("{path}.{name}");
                if field["description"].as_str().is_none_or(str::is_empty) {
                    found.push(path.clone());
                }
                for inner in [field, &field["items"], &field["additionalProperties"]] {
                    undescribed(inner, &path, found);
                }
            }
        }
        let mut found = Vec::new();
        for definition in definitions() {
            undescribed(
                &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"],
                "",
                &mut found,
            );
        }
        assert_eq!(found, [""; 0]);
    }
}
