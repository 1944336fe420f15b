//! Reads a JSON or YAML document into values, within the limits and with no repeated key.

use std::cell::Cell;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

use super::text::{self, quoted};
use super::yaml::{self, Typing};
use super::{DocumentError, limits, malformed};

const MARK_ON_A_NEW_LINE: &str = "\n\u{feff}";

/// Reads one document in either format.
pub fn parse(bytes: &[u8]) -> Result<Value, DocumentError> {
    let mut documents = parse_all(bytes, Typing::Lossless)?;
    match documents.len() {
        0 => Err(malformed("it is empty")),
        1 => Ok(documents.remove(0)),
        count => Err(malformed(format!("it holds {count} documents, not one"))),
    }
}

/// Reads a stream of documents, leaving out empty ones.
pub fn parse_all(bytes: &[u8], typing: Typing) -> Result<Vec<Value>, DocumentError> {
    let mut text = text::decode(bytes)?;
    // Each of several files that were joined may have brought its byte-order mark along.
    if text.contains(MARK_ON_A_NEW_LINE) {
        text = text.replace(MARK_ON_A_NEW_LINE, "\n");
    }
    if ["//", "/*"]
        .iter()
        .any(|comment| text.trim_start().starts_with(comment))
    {
        return Err(malformed(
            "not valid JSON: it starts with a comment, and JSON has none",
        ));
    }
    if !text.trim_start().starts_with(['{', '[']) {
        return parse_yaml(&text, typing);
    }
    let mut value = match read_json(&text) {
        Ok(value) => value,
        // YAML's flow style starts the same way.
        Err(JsonError::Syntax(not_json)) => return parse_yaml(&text, typing).map_err(|_| not_json),
        Err(JsonError::Content(error)) => return Err(error),
    };
    if typing == Typing::Lossless
        && has_float(&value)
        && let Ok(as_yaml) = parse_yaml(&text, typing)
        && let Some(spelled) = as_yaml.first()
    {
        respell(&mut value, spelled);
    }
    Ok(vec![value])
}

fn parse_yaml(text: &str, typing: Typing) -> Result<Vec<Value>, DocumentError> {
    let documents = yaml::parse(text)?;
    if typing == Typing::Kubectl {
        documents
            .iter()
            .try_for_each(|node| node.check_kubectl_can_read(false))?;
    }
    let values = documents.iter().map(|node| node.to_json(typing));
    Ok(values.filter(|value| !value.is_null()).collect())
}

fn has_float(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(has_float),
        Value::Object(fields) => fields.values().any(has_float),
        other => other.is_f64(),
    }
}

/// Turns a number that lost some of its spelling, as the version `22.10` does, into the text that
/// YAML reads there.
fn respell(value: &mut Value, spelled: &Value) {
    match value {
        Value::Array(items) => {
            for (index, item) in items.iter_mut().enumerate() {
                respell(item, &spelled[index]);
            }
        }
        Value::Object(fields) => {
            for (key, field) in fields {
                respell(field, &spelled[key]);
            }
        }
        Value::Number(number)
            if spelled
                .as_str()
                .is_some_and(|spelling| spelling != number.to_string()) =>
        {
            value.clone_from(spelled);
        }
        _ => {}
    }
}

/// Reads a document that may only be JSON.
pub fn parse_json(text: &str) -> Result<Value, DocumentError> {
    read_json(text).map_err(|(JsonError::Syntax(error) | JsonError::Content(error))| error)
}

enum JsonError {
    /// It is no JSON, and may still be YAML.
    Syntax(DocumentError),
    /// It repeats a key or is past a limit, which no other reading would mend.
    Content(DocumentError),
}

fn read_json(text: &str) -> Result<Value, JsonError> {
    let tally = Tally::default();
    let mut reader = serde_json::Deserializer::from_str(text);
    let read = Strict {
        tally: &tally,
        depth: 0,
    }
    .deserialize(&mut reader);
    match read.and_then(|value| reader.end().map(|()| value)) {
        Ok(value) => Ok(value),
        Err(error) if tally.is_past_a_limit.get() => {
            Err(JsonError::Content(DocumentError::Limit(error.to_string())))
        }
        Err(error) if error.is_data() => Err(JsonError::Content(malformed(error.to_string()))),
        Err(error) => Err(JsonError::Syntax(malformed(format!(
            "not valid JSON: {error}"
        )))),
    }
}

#[derive(Default)]
struct Tally {
    values: Cell<usize>,
    /// Serde's errors are only text, so this tells a limit from any other fault.
    is_past_a_limit: Cell<bool>,
}

/// Builds a `Value` as `serde_json` would, except that a repeated key is an error, not an override.
#[derive(Clone, Copy)]
struct Strict<'a> {
    tally: &'a Tally,
    depth: usize,
}

impl<'de> DeserializeSeed<'de> for Strict<'_> {
    type Value = Value;

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        self.tally.values.set(self.tally.values.get() + 1);
        if self.tally.values.get() > limits::VALUES || self.depth >= limits::NESTING {
            self.tally.is_past_a_limit.set(true);
            return Err(de::Error::custom(format!(
                "over {} values or {} levels",
                limits::VALUES,
                limits::NESTING
            )));
        }
        deserializer.deserialize_any(Self {
            depth: self.depth + 1,
            ..self
        })
    }
}

macro_rules! visit_scalars {
    ($($method:ident($type:ty)),*) => {
        $(fn $method<E>(self, value: $type) -> Result<Value, E> { Ok(value.into()) })*
    };
}

impl<'de> Visitor<'de> for Strict<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a JSON value")
    }

    visit_scalars!(
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| items.next_element_seed(self).transpose()).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let mut map = Map::new();
        while let Some(key) = entries.next_key::<String>()? {
            if map.contains_key(&key) {
                return Err(de::Error::custom(format!(
                    "the key {} is repeated",
                    quoted(&key)
                )));
            }
            map.insert(key, entries.next_value_seed(self)?);
        }
        Ok(map.into())
    }
}

/// An object's fields, found in any letter case, as Constellation's own reader finds them.
#[derive(Clone, Copy)]
pub struct Fields<'a>(pub &'a Map<String, Value>);

impl<'a> Fields<'a> {
    pub fn of(value: &'a Value) -> Result<Self, DocumentError> {
        value
            .as_object()
            .map(Self)
            .ok_or_else(|| malformed("expected an object with named fields"))
    }

    /// A field that is not null. Two spellings of its name are refused: readers would disagree on
    /// which counts.
    pub fn get(self, name: &str) -> Result<Option<&'a Value>, DocumentError> {
        let mut found = self
            .0
            .iter()
            .filter(|(key, _)| text::trim(key).eq_ignore_ascii_case(name));
        let first = found.next();
        if found.next().is_some() {
            return Err(malformed(format!(
                "the key \"{name}\" is repeated in another spelling"
            )));
        }
        match first {
            None | Some((_, Value::Null)) => Ok(None),
            Some((_, value)) => Ok(Some(value)),
        }
    }

    /// A text field, trimmed. An empty one counts as absent.
    pub fn text(self, name: &str) -> Result<Option<&'a str>, DocumentError> {
        let Some(value) = self.get(name)? else {
            return Ok(None);
        };
        let value = value
            .as_str()
            .ok_or_else(|| malformed(format!("\"{name}\" is not text")))?;
        Ok(Some(text::trim(value)).filter(|value| !value.is_empty()))
    }

    pub fn required(self, name: &str) -> Result<&'a str, DocumentError> {
        self.text(name)?
            .ok_or_else(|| malformed(format!("\"{name}\" is missing")))
    }

    /// An absent one is false.
    pub fn flag(self, name: &str) -> Result<bool, DocumentError> {
        let is = |text: &str, word| text::trim(text).eq_ignore_ascii_case(word);
        match self.get(name)? {
            None => Ok(false),
            Some(Value::Bool(flag)) => Ok(*flag),
            Some(Value::String(text)) if is(text, "true") => Ok(true),
            Some(Value::String(text)) if is(text, "false") => Ok(false),
            Some(_) => Err(malformed(format!("\"{name}\" is neither true nor false"))),
        }
    }

    pub fn list(self, name: &str) -> Result<Option<&'a [Value]>, DocumentError> {
        match self.get(name)? {
            None => Ok(None),
            Some(Value::Array(items)) => Ok(Some(items)),
            Some(_) => Err(malformed(format!("\"{name}\" is not a list"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn json_and_yaml_read_alike() {
        for source in [
            "{\"a\": [1, \"b\"]}",
            "a: [1, b]",
            "{a: [1, b]}",
            "\u{feff}---\r\na:\r\n- 1\r\n- b\r\n---\r\n",
        ] {
            assert_eq!(
                parse(source.as_bytes()).unwrap(),
                json!({"a": [1, "b"]}),
                "{source}"
            );
        }
    }

    #[test]
    fn a_number_keeps_its_spelling_in_json_too() {
        let source = b"{\r\n\t\"a\": [22.10, 22.04, 7, 1e3]}";
        assert_eq!(
            parse(source).unwrap(),
            json!({"a": ["22.10", 22.04, 7, "1e3"]})
        );
        assert_eq!(parse_all(source, Typing::Kubectl).unwrap()[0]["a"][0], 22.1);
    }

    #[test]
    fn a_key_that_is_repeated_at_any_depth_is_refused() {
        assert!(
            parse(br#"{"a": [{"b": 1, "\u0062": 2}]}"#)
                .unwrap_err()
                .to_string()
                .contains("\"b\" is repeated")
        );
    }

    #[test]
    fn a_key_that_is_repeated_in_another_spelling_is_refused() {
        let value = json!({"warnOnly": false, "WARNONLY": true});
        assert!(Fields::of(&value).unwrap().flag("warnOnly").is_err());
    }

    #[test]
    fn wide_and_deep_json_hits_a_limit() {
        for source in [
            "[".repeat(100_000),
            format!("[{}0]", "0,".repeat(limits::VALUES)),
        ] {
            assert!(matches!(
                parse(source.as_bytes()),
                Err(DocumentError::Limit(_))
            ));
        }
    }
}
