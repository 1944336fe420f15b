//! Names the party that keeps undoing a write of the operator's.

use serde::Deserialize;
use serde_json::Value;

use super::effects::MANAGER;
use crate::format::text::quoted;

#[derive(Deserialize)]
struct ManagedFields {
    #[serde(default)]
    manager: String,
    #[serde(default)]
    time: String,
    #[serde(default, rename = "fieldsV1")]
    fields: Value,
}

/// Who, other than the operator, last set the field of this name in an object with this metadata.
pub fn last_to_set(field: &str, metadata: &Value) -> String {
    let entries = Vec::<ManagedFields>::deserialize(&metadata["managedFields"]).unwrap_or_default();
    let rivals = entries
        .iter()
        .filter(|entry| entry.manager != MANAGER && is_set_in(field, &entry.fields));
    match rivals.max_by_key(|entry| &entry.time) {
        Some(entry) => format!("the field manager {}", quoted(&entry.manager)),
        None => "a webhook or another party".into(),
    }
}

/// A list, or a reference that is atomic, is owned whole. Of any other reference, the name counts. The field may be at
/// any depth, since each manager's paths are those of the API version that it uses.
fn is_set_in(field: &str, fields: &Value) -> bool {
    let mut owned = fields.as_object().into_iter().flatten();
    owned.any(|(key, inner)| {
        if key.strip_prefix("f:") == Some(field) {
            inner
                .as_object()
                .is_some_and(|parts| parts.is_empty() || parts.contains_key("f:name"))
        } else {
            is_set_in(field, inner)
        }
    })
}
