//! The validation rules that the API server checks at `kubectl apply`.

use schemars::Schema;
use serde_json::{Value, json};

pub const VERSION_PATTERN: &str = r"^\s*[vV]?[0-9]+\.[0-9]+\.[0-9]+(-[0-9A-Za-z.-]+)?\s*$";
pub const OBJECT_NAME_PATTERN: &str =
    r"^\s*[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*\s*$";
pub const VALUE_NAME_PATTERN: &str = r"^\s*[A-Za-z0-9]([-_.A-Za-z0-9]*[A-Za-z0-9])?\s*$";
pub const IMAGE_RULE: &str = r"self.trim().matches('(?i)^((oci|docker)://[^/@]+/.+|(.*[/-])? *v?[0-9]+[.][0-9]+[.][0-9]+(-[0-9a-z.-]+)?)$')";
pub const VARIANT_RULE: &str = "!has(self.csp) || !has(self.attestationVariant) || \
    self.attestationVariant.trim().lowerAscii() in ['tpm', 'none'] || \
    self.attestationVariant.trim().lowerAscii().startsWith(\
    self.csp.trim().lowerAscii() in ['openstack', 'stackit'] ? 'qemu-vtpm' : self.csp.trim().lowerAscii())";
pub fn plain_http_rule(field: &str) -> String {
    format!(
        "!has(self.{field}) || (has(self.insecure) && self.insecure) || \
         self.{field}.trim().matches('(?i)^((https|s3)://.*|http://(localhost|127[.][0-9.]+|.::1.)([:/].*)?)$')"
    )
}

pub fn rule(rule: &str, message: &str) -> Value {
    json!({"rule": rule, "message": message})
}

/// An enum would refuse `AWS`, which is how Constellation itself spells it.
pub fn one_of(words: &'static [&str]) -> impl Fn(&mut Schema) {
    move |schema| {
        let test = format!("self.trim().lowerAscii() in ['{}']", words.join("', '"));
        schema.insert("maxLength".into(), json!(32));
        schema.insert(
            "x-kubernetes-validations".into(),
            json!([rule(&test, &format!("must be one of {}", words.join(", ")))]),
        );
    }
}

/// For a list of days of the week, in any letter case.
pub fn days(schema: &mut Schema) {
    let test = "self.trim().matches('(?i)^(mon|tue|wed|thu|fri|sat|sun|(mon|tues|wednes|thurs|fri|satur|sun)day)$')";
    let day = json!({
        "type": "string",
        "maxLength": 16,
        "x-kubernetes-validations": [rule(test, "must be a day such as Sat or Saturday")],
    });
    schema.insert("items".into(), day);
}

pub fn duration(schema: &mut Schema) {
    let test = "self.trim().matches('(?i)^([0-9]+([.][0-9]+)?(ms|s|m|h|d))+$')";
    schema.insert("maxLength".into(), json!(32));
    schema.insert(
        "x-kubernetes-validations".into(),
        json!([rule(test, "must be a duration such as 30s, 1h or 3d")]),
    );
}

pub fn positive_duration(schema: &mut Schema) {
    duration(schema);
    if let Some(Value::Array(rules)) = schema.get_mut("x-kubernetes-validations") {
        rules.push(rule("self.matches('[1-9]')", "must be more than zero"));
    }
}
