//! The rules that Kubernetes has for the metadata of every object.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::Value;

use crate::format::text::{is_object_name, quoted};

pub const UNKNOWN_FIELD: &str = "is an unknown field";
const LONGEST_LABEL: usize = 63;
const MOST_ANNOTATION_BYTES: usize = 256 << 10;
const LABEL_FORM: &str =
    "at most 63 letters, digits, -, _ and ., with a letter or a digit at each end";

/// Each problem with the path of its field.
pub fn problems(metadata: &Value) -> Vec<(String, String)> {
    if metadata.is_null() {
        return vec![("metadata.name".into(), "is missing".into())];
    }
    let mut problems = Vec::new();
    let mut note_unknown = |path: serde_ignored::Path| {
        let path = path.to_string().replace(".?", "");
        problems.push((path, UNKNOWN_FIELD.into()));
    };
    let read = serde_path_to_error::deserialize(serde_ignored::Deserializer::new(
        metadata,
        &mut note_unknown,
    ));
    match read {
        Ok(meta) => {
            let of_fields = problems_of_fields(&meta).into_iter();
            problems.extend(of_fields.map(|(field, problem)| (field.into(), problem)));
        }
        Err(error) => problems.push((
            error.path().to_string(),
            "has the wrong type. Text that looks like a number, or like true or false, needs quotes".into(),
        )),
    }
    for (path, _) in &mut problems {
        *path = format!("metadata.{path}").trim_end_matches('.').into();
    }
    problems
}

fn problems_of_fields(meta: &ObjectMeta) -> Vec<(&'static str, String)> {
    let mut problems = Vec::new();
    match &meta.name {
        None => problems.push(("name", "is missing".into())),
        Some(name) if !is_object_name(name) => problems.push((
            "name",
            "is made of at most 253 lower-case letters, digits, - and .".into(),
        )),
        Some(_) => {}
    }
    if let Some(start) = &meta.generate_name
        && !start.is_empty()
        && !is_object_name(start.trim_end_matches('-'))
    {
        problems.push(("generateName", "is not the start of a name".into()));
    }

    let not_a_key = |key: &str| {
        format!(
            "{} must be {LABEL_FORM}, and may follow a domain and a /",
            quoted(key)
        )
    };
    for (key, value) in meta.labels.iter().flatten() {
        if !is_qualified_name(key) {
            problems.push(("labels", not_a_key(key)));
        }
        if !value.is_empty() && !is_label(value) {
            problems.push((
                "labels",
                format!("the value of {} must be {LABEL_FORM}", quoted(key)),
            ));
        }
    }
    let mut annotation_bytes = 0;
    for (key, value) in meta.annotations.iter().flatten() {
        annotation_bytes += key.len() + value.len();
        if !is_qualified_name(&key.to_lowercase()) {
            problems.push(("annotations", not_a_key(key)));
        }
    }
    if annotation_bytes > MOST_ANNOTATION_BYTES {
        problems.push(("annotations", "are larger than 256 KiB".into()));
    }

    let finalizers = meta.finalizers.as_deref().unwrap_or_default();
    for finalizer in finalizers {
        if !is_qualified_name(finalizer) {
            problems.push(("finalizers", not_a_key(finalizer)));
        }
    }
    if finalizers.contains(&"orphan".into()) && finalizers.contains(&"foregroundDeletion".into()) {
        problems.push((
            "finalizers",
            "cannot have both orphan and foregroundDeletion".into(),
        ));
    }

    let owners = meta.owner_references.as_deref().unwrap_or_default();
    for owner in owners {
        if [&owner.api_version, &owner.kind, &owner.name, &owner.uid]
            .iter()
            .any(|field| field.is_empty())
        {
            problems.push((
                "ownerReferences",
                "each needs apiVersion, kind, name and uid".into(),
            ));
        }
    }
    if owners
        .iter()
        .filter(|owner| owner.controller == Some(true))
        .count()
        > 1
    {
        problems.push(("ownerReferences", "only one can be the controller".into()));
    }
    problems
}

fn is_label(text: &str) -> bool {
    text.len() <= LONGEST_LABEL
        && text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.ends_with(|c: char| c.is_ascii_alphanumeric())
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

fn is_qualified_name(text: &str) -> bool {
    match text.split_once('/') {
        Some((domain, name)) => is_object_name(domain) && is_label(name),
        None => is_label(text),
    }
}
