//! Reads the spec and the status of one of our objects, which a later release may have written.

use std::fmt;

use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use crate::api::{Failure, Reason};
use crate::format::text::{listed, printable, quoted};

pub struct DecodedSpec<Spec> {
    pub spec: Result<Spec, Failure>,
    /// The fields that are known, if it was refused only for having others.
    pub known_part: Option<Box<Spec>>,
}

/// A field that is unknown may be one that restricts, so a spec with one is refused.
pub fn spec<Spec: DeserializeOwned>(json: &str) -> DecodedSpec<Spec> {
    let mut unknown = Vec::new();
    let mut reader = serde_json::Deserializer::from_str(json);
    let decoded = serde_ignored::deserialize(&mut reader, |path| {
        // The path has a "?" for each optional value on the way.
        unknown.push(quoted(&path.to_string().replace(".?", "")));
    });
    match decoded {
        Ok(spec) if unknown.is_empty() => DecodedSpec { spec: Ok(spec), known_part: None },
        Ok(spec) => DecodedSpec {
            spec: Err(Reason::InvalidSpec.because(format!(
                "this release of nodeimage does not know {} in the spec. Upgrade nodeimage, or remove that",
                listed(unknown)
            ))),
            known_part: Some(Box::new(spec)),
        },
        Err(error) => DecodedSpec {
            spec: Err(Reason::InvalidSpec.because(format!("the spec cannot be read: {}", printable(&error.to_string(), 200)))),
            known_part: None,
        },
    }
}

/// A field of a status that cannot be read.
pub struct UnreadableField {
    pub name: String,
    pub value: Value,
    error: String,
}

impl fmt::Display for UnreadableField {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "status.{} cannot be read: {}", self.name, self.error)
    }
}

/// The fields that can be read, and those that cannot. One of the latter must not take the others
/// with it, since a status is also the record of how far a range has come.
pub fn status<Status: DeserializeOwned + Default>(json: &str) -> (Status, Vec<UnreadableField>) {
    if let Ok(whole) = serde_json::from_str(json) {
        return (whole, Vec::new());
    }

    let mut readable = Map::new();
    let mut unreadable = Vec::new();
    // The API server stores a status only as an object.
    let fields: Map<String, Value> = serde_json::from_str(json).unwrap_or_default();
    for (name, value) in fields {
        match serde_json::from_value::<Status>(json!({&name: value})) {
            Ok(_) => _ = readable.insert(name, value),
            Err(error) => unreadable.push(UnreadableField {
                name,
                value,
                error: printable(&error.to_string(), 200),
            }),
        }
    }
    (
        serde_json::from_value(readable.into()).unwrap_or_default(),
        unreadable,
    )
}
