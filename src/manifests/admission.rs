//! Judges one of our objects as the API server does, by the schemas and rules of the CRDs themselves.
//!
//! No message repeats a value, since one in the wrong place may be a private key.

use std::sync::LazyLock;

use serde_json::{Map, Value};

use super::object_meta::{self, UNKNOWN_FIELD};
use super::rules;
use crate::api::crds;
use crate::format::text::{listed, printable};

static DEFINITIONS: LazyLock<[Value; 5]> = LazyLock::new(crds::definitions);

/// Something that the API server refuses an object for.
pub struct Violation {
    /// Such as `spec.parentRefs[2].name`. It is empty for the object as a whole.
    pub path: String,
    pub problem: String,
}

impl Violation {
    /// Whether it is in doubt which object this is, or what it asks for.
    pub fn hides_the_meaning(&self) -> bool {
        self.problem == UNKNOWN_FIELD
            || ["", "metadata", "metadata.name"].contains(&self.path.as_str())
    }
}

impl std::fmt::Display for Violation {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        if self.path.is_empty() {
            return f.write_str(&self.problem);
        }
        write!(f, "{}: {}", printable(&self.path, 200), self.problem)
    }
}

/// Makes of an object what the API server validates: a field that is null is absent, and `4.0` is `4`.
pub fn normalize(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(normalize);
        }
        Value::Array(items) => items.iter_mut().for_each(normalize),
        Value::Number(number) => {
            let spelled = number.to_string();
            if let Some(whole) = spelled
                .strip_suffix(".0")
                .and_then(|digits| digits.parse().ok())
            {
                *number = whole;
            }
        }
        _ => {}
    }
}

/// `object` is of one of our kinds.
pub fn violations(kind: &str, object: &Value) -> Vec<Violation> {
    let mut walk = Walk::default();
    for definition in DEFINITIONS.iter() {
        if definition["spec"]["names"]["kind"] == kind {
            walk.object(
                &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"],
                object,
            );
        }
    }
    walk.found
}

#[derive(Default)]
struct Walk {
    found: Vec<Violation>,
}

fn below(path: &str, field: &str) -> String {
    if path.is_empty() {
        field.into()
    } else {
        format!("{path}.{field}")
    }
}

fn items_of<'a>(schema: &'a Value, keyword: &str) -> &'a [Value] {
    schema[keyword].as_array().map_or(&[], Vec::as_slice)
}

impl Walk {
    fn refuse(&mut self, path: &str, problem: impl Into<String>) {
        self.found.push(Violation {
            path: path.into(),
            problem: problem.into(),
        });
    }

    fn object(&mut self, schema: &Value, object: &Value) {
        let mut without_metadata = object.as_object().cloned().unwrap_or_default();
        for field in ["apiVersion", "kind", "metadata"] {
            without_metadata.shift_remove(field);
        }
        self.fields_as_written(schema, &without_metadata.into(), "");

        let mut object = object.clone();
        normalize(&mut object);
        for (path, problem) in object_meta::problems(&object["metadata"]) {
            self.refuse(&path, problem);
        }
        match object.get("spec") {
            Some(spec) => self.value(&schema["properties"]["spec"], spec, "spec"),
            None => self.refuse("spec", "is missing"),
        }
        if self.found.is_empty() {
            self.rules(schema, &object, "");
        }
    }

    fn value(&mut self, schema: &Value, value: &Value, path: &str) {
        let found_before = self.found.len();
        match (schema["type"].as_str().unwrap_or_default(), value) {
            ("object", Value::Object(fields)) => self.fields(schema, fields, path),
            ("array", Value::Array(items)) => self.items(schema, items, path),
            ("string", Value::String(text)) => self.text(schema, text, path),
            ("integer", Value::Number(number)) if number.is_i64() => {
                self.number(schema, value, path);
            }
            ("boolean", Value::Bool(_)) => {}
            ("string", Value::Bool(_) | Value::Number(_)) => {
                self.refuse(path, "must be text; put it in quotes");
            }
            ("string", _) => self.refuse(path, "must be text"),
            ("integer", _) => self.refuse(path, "must be a whole number"),
            ("boolean", _) => self.refuse(path, "must be true or false"),
            ("array", _) => self.refuse(path, "must be a list"),
            _ => self.refuse(path, "must be a map"),
        }
        // A rule takes for granted that the value has its schema's shape.
        if self.found.len() == found_before {
            self.rules(schema, value, path);
        }
    }

    fn fields(&mut self, schema: &Value, fields: &Map<String, Value>, path: &str) {
        for name in items_of(schema, "required")
            .iter()
            .filter_map(Value::as_str)
        {
            if !fields.contains_key(name) {
                self.refuse(&below(path, name), "is missing");
            }
        }
        self.count(schema, "Properties", fields.len(), "entries", path);
        for (name, value) in fields {
            if let Some(schema) = schema_of_field(schema, name) {
                self.value(schema, value, &below(path, name));
            }
        }
    }

    /// What is refused before nulls and the status are dropped: an unknown field, and a null in place of
    /// one of some fixed words.
    fn fields_as_written(&mut self, schema: &Value, value: &Value, path: &str) {
        for (index, item) in value.as_array().into_iter().flatten().enumerate() {
            self.fields_as_written(&schema["items"], item, &format!("{path}[{index}]"));
        }
        for (name, field) in value.as_object().into_iter().flatten() {
            match schema_of_field(schema, name) {
                Some(schema) if field.is_null() && schema.get("enum").is_some() => {
                    self.refuse(
                        &below(path, name),
                        "is empty; give it a value, or leave it out",
                    );
                }
                Some(schema) => self.fields_as_written(schema, field, &below(path, name)),
                None => self.refuse(&below(path, name), UNKNOWN_FIELD),
            }
        }
    }

    fn items(&mut self, schema: &Value, items: &[Value], path: &str) {
        self.count(schema, "Items", items.len(), "items", path);
        for (index, item) in items.iter().enumerate() {
            self.value(&schema["items"], item, &format!("{path}[{index}]"));
        }
    }

    fn text(&mut self, schema: &Value, text: &str, path: &str) {
        self.count(schema, "Length", text.chars().count(), "characters", path);
        if let Some(pattern) = schema["pattern"].as_str()
            && !rules::matches(text, pattern)
        {
            self.refuse(path, format!("must match {pattern}"));
        }
        let words: Vec<_> = items_of(schema, "enum")
            .iter()
            .filter_map(Value::as_str)
            .collect();
        if !words.is_empty() && !words.contains(&text) {
            self.refuse(path, format!("must be one of {}", listed(words)));
        }
    }

    fn number(&mut self, schema: &Value, number: &Value, path: &str) {
        if let Some(least) = schema["minimum"].as_f64()
            && number.as_f64() < Some(least)
        {
            self.refuse(path, format!("must be at least {least}"));
        }
        if let Some(most) = schema["maximum"].as_f64()
            && number.as_f64() > Some(most)
        {
            self.refuse(path, format!("must be at most {most}"));
        }
    }

    /// Checks a pair of keywords such as `minItems` and `maxItems`.
    fn count(&mut self, schema: &Value, keyword: &str, count: usize, what: &str, path: &str) {
        if let Some(least) = schema[format!("min{keyword}")].as_u64()
            && (count as u64) < least
        {
            self.refuse(
                path,
                format!("has {count} {what}, and needs at least {least}"),
            );
        }
        if let Some(most) = schema[format!("max{keyword}")].as_u64()
            && count as u64 > most
        {
            self.refuse(
                path,
                format!("has {count} {what}, and may have at most {most}"),
            );
        }
    }

    fn rules(&mut self, schema: &Value, value: &Value, path: &str) {
        for rule in items_of(schema, "x-kubernetes-validations") {
            if !rules::holds(rule["rule"].as_str().unwrap_or_default(), value) {
                let message = rule["message"].as_str().unwrap_or_default();
                self.refuse(path, format!("{message}{}", likely_cause(value)));
            }
        }
    }
}

fn schema_of_field<'a>(schema: &'a Value, name: &str) -> Option<&'a Value> {
    schema["properties"]
        .get(name)
        .or(schema.get("additionalProperties"))
}

/// What a person would not see in a value that breaks a rule.
fn likely_cause(value: &Value) -> &'static str {
    let text = value.as_str().unwrap_or_default();
    if text.contains("{{") || text.contains("${") {
        " (it holds a template, which must be rendered first)"
    } else if text.contains(crate::format::text::is_unprintable) {
        " (it holds an invisible character)"
    } else {
        ""
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn keywords(schema: &Value, found: &mut BTreeSet<String>) {
        found.extend(
            schema
                .as_object()
                .into_iter()
                .flatten()
                .map(|(keyword, _)| keyword.clone()),
        );
        let fields = schema["properties"]
            .as_object()
            .into_iter()
            .flat_map(Map::values);
        for inner in fields
            .chain(schema.get("items"))
            .chain(schema.get("additionalProperties"))
        {
            keywords(inner, found);
        }
    }

    /// A keyword that is new to the CRDs would otherwise be passed over in silence.
    #[test]
    fn the_specs_use_no_keyword_that_is_not_checked() {
        let mut found = BTreeSet::new();
        for definition in DEFINITIONS.iter() {
            let schema = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
            keywords(&schema["properties"]["spec"], &mut found);
        }
        let checked = "additionalProperties enum items maxItems maxLength maxProperties maximum minItems \
                       minLength minimum pattern properties required type x-kubernetes-validations";
        // The only format in use is int64.
        for keyword in checked
            .split_whitespace()
            .chain(["description", "nullable", "format"])
        {
            found.remove(keyword);
        }
        assert_eq!(found, BTreeSet::new());
    }
}
