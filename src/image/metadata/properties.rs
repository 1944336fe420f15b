//! An image's properties, read from however they were written.

use std::collections::BTreeMap;

use serde_json::Value;

use super::rules::{self, Kind};
use crate::format::text::{self, quoted};

/// What one image may put into a status.
const MOST_PROPERTIES: usize = 96;
const LONGEST_VALUE: usize = 1024;

/// An image's properties under the standard's names, each value in its one spelling.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Properties {
    pub values: BTreeMap<String, String>,
    /// Each property that was given but could not be read, with the reason.
    pub problems: BTreeMap<String, String>,
}

impl Properties {
    /// Reads a flat object, or one that nests properties under `properties`. It never fails: see
    /// `problems`.
    pub fn from_value(value: &Value) -> Self {
        let mut properties = Self::default();
        let Some(object) = value.as_object() else {
            properties
                .problems
                .insert("metadata".into(), "it is not a map of properties".into());
            return properties;
        };
        for (key, value) in object {
            match (rules::standard_name(key).as_str(), value) {
                ("properties", Value::Object(nested)) => {
                    for (key, value) in nested {
                        properties.add(key, value);
                    }
                }
                ("properties", Value::String(_)) => {
                    properties.problems.insert(
                        "properties".into(),
                        "it is one string; use a newer openstack client".into(),
                    );
                }
                _ => properties.add(key, value),
            }
        }
        properties
    }

    /// The keys that `from_value` passes over.
    pub fn unknown_keys(value: &Value) -> Vec<&String> {
        let keys = [value, &value["properties"]]
            .into_iter()
            .filter_map(Value::as_object)
            .flat_map(serde_json::Map::keys);
        keys.filter(|key| {
            *key != "properties" && rules::kind_of(&rules::standard_name(key)).is_none()
        })
        .collect()
    }

    /// Adds one property. Those that the standard does not list are passed over.
    fn add(&mut self, key: &str, value: &Value) {
        let name = rules::standard_name(key);
        let Some(kind) = rules::kind_of(&name) else {
            return;
        };
        if self.values.len() + self.problems.len() >= MOST_PROPERTIES
            || self.problems.contains_key(&name)
        {
            return;
        }
        let new = match read_value(&name, kind, value) {
            Given::Nothing => return,
            Given::Readable(new) => new,
            Given::Unreadable { problem } => return self.set_problem(name, problem),
        };
        match self.values.get(&name) {
            Some(old) if *old != new => {
                let problem = format!("it is given twice, as {} and {}", quoted(old), quoted(&new));
                self.set_problem(name, problem);
            }
            _ => _ = self.values.insert(name, new),
        }
    }

    /// A property with a problem has no value, even if another spelling of its name gave one.
    fn set_problem(&mut self, name: String, problem: String) {
        self.values.remove(&name);
        self.problems.insert(name, problem);
    }

    /// Adds those of `other` that are not given here.
    pub fn fill_from(&mut self, other: &Self) {
        for (name, value) in &other.values {
            if !self.mentions(name) {
                self.values.insert(name.clone(), value.clone());
            }
        }
        for (name, problem) in &other.problems {
            if !self.mentions(name) {
                self.problems.insert(name.clone(), problem.clone());
            }
        }
    }

    /// Whether a property was given, readable or not.
    pub(super) fn mentions(&self, name: &str) -> bool {
        self.values.contains_key(name) || self.problems.contains_key(name)
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty() && self.problems.is_empty()
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str)
    }
}

enum Given {
    Nothing,
    /// In its one spelling.
    Readable(String),
    Unreadable {
        problem: String,
    },
}

fn read_value(name: &str, kind: Kind, value: &Value) -> Given {
    let unreadable = |problem| Given::Unreadable { problem };
    let given = match value {
        Value::Null => String::new(),
        Value::String(given) => text::trim(given).into(),
        Value::Bool(_) | Value::Number(_) => value.to_string(),
        Value::Array(tags) if name == "tags" => {
            let tags: Vec<_> = tags.iter().filter_map(Value::as_str).collect();
            tags.join(",")
        }
        Value::Array(_) | Value::Object(_) => return unreadable("it is not a single value".into()),
    };
    if given.is_empty() {
        return Given::Nothing;
    }
    if given.len() > LONGEST_VALUE {
        return unreadable(format!("it is longer than {LONGEST_VALUE} bytes"));
    }
    match kind.read(&given) {
        Some(spelled) => Given::Readable(spelled),
        None => unreadable(format!("{} is not {kind}", quoted(&given))),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn draft_names_and_loose_values_get_the_standard_spelling() {
        let properties = Properties::from_value(&json!({
            "min_disk_size": "8", "Update_Frequency": " Monthly", "provided_till": "2022-09-30T00:00:00Z", "id": "x",
            "properties": {"hotfix_policy": 0, "license_included": "yes", "hw_pmu": "False", "trait:HW_CPU_X86_AVX2": "required"},
        }));
        let expected = json!({"min_disk": "8", "replace_frequency": "monthly", "provided_until": "2022-09-30",
            "hotfix_hours": "0", "license_included": "true", "hw_pmu": "false", "trait:HW_CPU_X86_AVX2": "required"});
        assert_eq!(
            (json!(properties.values), properties.problems.len()),
            (expected, 0)
        );
    }

    #[test]
    fn prose_and_whole_numbers_are_kept() {
        let given = json!({"image_description": "a\r\nb\u{200d}\u{1b}", "min_disk": "80.00", "min_ram": "500", "hotfix_hours": "0.50"});
        let expected =
            json!({"image_description": "a\nb\u{200d}\\u{1b}", "min_disk": "80", "min_ram": "500"});
        assert_eq!(json!(Properties::from_value(&given).values), expected);
    }

    #[test]
    fn a_bad_value_is_reported_and_spoils_no_other() {
        let properties = Properties::from_value(&json!({
            "provided_until": "01/02/2024", "replace_frequency": "daily", "update_frequency": "weekly", "os_distro": "x",
            "image_source": "ht\ttps://example.com",
        }));
        assert_eq!(json!(properties.values), json!({"os_distro": "x"}));
        assert_eq!(
            properties.problems["provided_until"],
            "\"01/02/2024\" is not a date (YYYY-MM-DD), none or notice"
        );
        assert!(properties.problems["replace_frequency"].contains("given twice"));
    }
}
