//! Edits the metadata of a table's item as it is written, so that keys and values which readers
//! pass over stay.

use serde_json::{Map, Value};

use crate::image::metadata::standard_name;

fn key_in(fields: &Map<String, Value>, name: &str) -> Option<String> {
    fields
        .keys()
        .find(|key| standard_name(key) == name)
        .cloned()
}

/// An item's metadata, with what is nested under `properties` lifted out.
pub fn of(item: &Value) -> Map<String, Value> {
    let Some(mut metadata) = item
        .as_object()
        .and_then(|item| object_in(item, "metadata"))
    else {
        return Map::new();
    };
    if let Some(key) = key_in(&metadata, "properties")
        && let Some(properties) = object_in(&metadata, "properties")
    {
        metadata.shift_remove(&key);
        metadata.extend(properties);
    }
    metadata
}

fn object_in(fields: &Map<String, Value>, name: &str) -> Option<Map<String, Value>> {
    fields[&key_in(fields, name)?].as_object().cloned()
}

/// The item less its metadata.
pub fn without(item: &Value) -> Value {
    let mut item = item.clone();
    if let Some(fields) = item.as_object_mut() {
        fields.retain(|key, _| standard_name(key) != "metadata");
    }
    item
}

/// Each new key replaces its old spellings, and a null removes them.
pub fn overlay(item: &mut Value, new: Map<String, Value>) {
    let old = of(item);
    let mut merged = old.clone();
    merged.retain(|key, _| key_in(&new, &standard_name(key)).is_none());
    merged.extend(new.into_iter().filter(|(_, value)| !value.is_null()));
    if merged != old
        && let Some(fields) = item.as_object_mut()
    {
        fields.insert(
            key_in(fields, "metadata").unwrap_or_else(|| "metadata".into()),
            merged.into(),
        );
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn item() -> Value {
        let properties =
            json!({"Provided_Till": "2030-01-01", "uuid_validity": "soon", "team": "x", "gone": 1});
        json!({"Metadata": {"properties": properties}})
    }

    #[test]
    fn the_same_values_leave_an_item_as_it_is_written() {
        let mut edited = item();
        overlay(&mut edited, of(&item()));
        assert_eq!(edited, item());
    }

    #[test]
    fn only_the_keys_that_are_given_change() {
        let mut edited = item();
        overlay(
            &mut edited,
            of(&json!({"metadata": {"provided_until": "31.12.2031", "gone": null, "other": "y"}})),
        );
        let expected = json!({"provided_until": "31.12.2031", "uuid_validity": "soon", "team": "x", "other": "y"});
        assert_eq!(edited, json!({"Metadata": expected}));
    }
}
