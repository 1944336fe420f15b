//! Sets values in a YAML file and leaves every other byte as it is.

use std::ops::Range;

use serde_json::Value;

use crate::format::yaml::{self, Content, Node, Typing};
use crate::format::{DocumentError, malformed};

/// What is written at a path.
pub enum New<'a> {
    /// Keeps the quotes that the old value had, and adds some where YAML would not read text.
    Text(&'a str),
    Flag(bool),
    Number(u16),
    /// Replaces whatever is there with a map that is still to be filled.
    Map,
}

/// Whether two keys are the same to Constellation: `4`, `"4"` and `04` are one register.
fn same_key(written: &str, key: &str) -> bool {
    match (register_index(written), key.parse::<u32>()) {
        (Some(written), Ok(wanted)) => written == wanted,
        _ => written.trim().eq_ignore_ascii_case(key),
    }
}

fn register_index(key: &str) -> Option<u32> {
    key.trim().parse().ok()
}

pub fn root(source: &str) -> Result<Node, DocumentError> {
    let mut documents = yaml::parse(source)?;
    documents.retain(|document| document.text() != Some("") && document.text() != Some("~"));
    match <[Node; 1]>::try_from(documents) {
        Ok([root]) if matches!(root.content, Content::Mapping { .. }) => Ok(root),
        _ => Err(malformed("it is not one YAML map")),
    }
}

fn entry<'a>(map: &'a Node, key: &str) -> Option<&'a (Node, Node)> {
    map.entries()
        .iter()
        .find(|(written, _)| written.text().is_some_and(|written| same_key(written, key)))
}

pub fn get<'a>(root: &'a Node, path: &[&str]) -> Option<&'a Node> {
    path.iter()
        .try_fold(root, |map, key| entry(map, key).map(|(_, value)| value))
}

/// A file that is being edited.
pub struct Draft {
    pub text: String,
    pub root: Node,
    values: Value,
}

impl Draft {
    pub fn new(text: String) -> Result<Self, DocumentError> {
        let root = root(&text)?;
        Ok(Self {
            values: root.to_json(Typing::Lossless),
            root,
            text,
        })
    }

    /// Sets the value at `path`, whose parent must be a map or empty. The result is read back, and
    /// refused unless it differs in just that value, as it would not if an alias shared it.
    pub fn set(mut self, path: &[&str], new: &New) -> Result<Self, DocumentError> {
        let unsafe_edit = || {
            malformed(format!(
                "{} is written in a way that cannot be edited safely, such as with an anchor",
                path.join(".")
            ))
        };
        let slot = slot_at(&mut self.values, path).ok_or_else(unsafe_edit)?;
        let value = match new {
            New::Text(text) => Value::from(*text),
            New::Flag(flag) => Value::from(*flag),
            New::Number(number) => Value::from(*number),
            New::Map => Value::Null,
        };
        let old_is_number = get(&self.root, path)
            .is_some_and(|old| matches!(&old.content, Content::Scalar { text, plain: true } if looks_numeric(text)));
        if *slot == value && !value.is_null() && !old_is_number {
            return Ok(self);
        }
        *slot = value;

        let editor = Editor {
            source: &self.text,
            root: &self.root,
        };
        let edited = editor
            .splice(path, new)
            .and_then(|splice| splice.apply_to(&self.text));
        match edited.map(Self::new) {
            Some(Ok(after)) if after.values == self.values => Ok(after),
            _ => Err(unsafe_edit()),
        }
    }
}

/// The value at a path, which is added if it is missing. `None` if the way to it leads through
/// something but maps.
fn slot_at<'a>(values: &'a mut Value, path: &[&str]) -> Option<&'a mut Value> {
    let mut slot = values;
    for key in path {
        if slot.is_null() {
            *slot = Value::Object(serde_json::Map::new());
        }
        let map = slot.as_object_mut()?;
        let written = map.keys().find(|written| same_key(written, key)).cloned();
        slot = map
            .entry(written.unwrap_or_else(|| (*key).into()))
            .or_insert(Value::Null);
    }
    Some(slot)
}

/// Whether some YAML reader would take it for a number: all digits, an exponent, or binary.
fn looks_numeric(text: &str) -> bool {
    text.parse::<f64>().is_ok()
        || text
            .strip_prefix("0b")
            .is_some_and(|bits| bits.bytes().all(|bit| matches!(bit, b'0' | b'1')))
}

struct Editor<'a> {
    source: &'a str,
    root: &'a Node,
}

/// A text that takes the place of some bytes.
struct Splice {
    range: Range<usize>,
    text: String,
}

impl Splice {
    fn insert(at: usize, text: String) -> Self {
        Self {
            range: at..at,
            text,
        }
    }

    fn apply_to(self, source: &str) -> Option<String> {
        Some(
            [
                source.get(..self.range.start)?,
                &self.text,
                source.get(self.range.end..)?,
            ]
            .concat(),
        )
    }
}

impl Editor<'_> {
    fn splice(&self, path: &[&str], new: &New) -> Option<Splice> {
        let (key, parent_path) = path.split_last()?;
        for depth in 0..path.len() {
            if get(self.root, &path[..depth])?.alias {
                return None;
            }
        }
        let parent = get(self.root, parent_path)?;
        if let Some((written, old)) = entry(parent, key) {
            return self.replace_value(written, old, new);
        }

        let line = format!("{key}: {}", spell(new, "")).trim_end().to_owned();
        match &parent.content {
            Content::Mapping { flow: true, .. } => self.add_to_flow_map(parent, &line),
            Content::Mapping { flow: false, .. } => self.add_to_block_map(parent, key, &line),
            _ => self.start_map(parent_path, &line),
        }
    }

    fn replace_value(&self, key: &Node, old: &Node, new: &New) -> Option<Splice> {
        let value = spell(new, self.source.get(old.span.clone())?);
        if !matches!(new, New::Map) && !old.span.is_empty() {
            return Some(Splice {
                range: old.span.clone(),
                text: value,
            });
        }
        let text = if value.is_empty() {
            value
        } else {
            format!(" {value}")
        };
        Some(Splice {
            range: self.value_range(key, old)?,
            text,
        })
    }

    fn add_to_flow_map(&self, map: &Node, line: &str) -> Option<Splice> {
        // Without a space after it, a colon at the end would be part of the key.
        let space = if line.ends_with(':') { " " } else { "" };
        let after_brace = map.span.start + self.source.get(map.span.clone())?.find('{')? + 1;
        match map.entries().last() {
            Some((key, value)) => Some(Splice::insert(
                self.value_range(key, value)?.end,
                format!(", {line}{space}"),
            )),
            None => Some(Splice::insert(after_brace, format!("{line}{space}"))),
        }
    }

    /// Registers stay in order: a new one follows the last that is smaller. Any other key goes to
    /// the end.
    fn add_to_block_map(&self, map: &Node, key: &str, line: &str) -> Option<Splice> {
        let is_smaller =
            |written: &Node| match (written.text().and_then(register_index), register_index(key)) {
                (Some(existing), Some(new)) => existing < new,
                _ => false,
            };
        let last_smaller = map
            .entries()
            .iter()
            .rfind(|(written, _)| is_smaller(written));
        let (written, value) = last_smaller.or(map.entries().last())?;
        Some(self.line_after(
            self.value_range(written, value)?.end,
            self.column(written),
            line,
        ))
    }

    /// Turns the empty value at a path into a map with one entry.
    fn start_map(&self, path: &[&str], line: &str) -> Option<Splice> {
        let (key, parent_path) = path.split_last()?;
        let parent = get(self.root, parent_path)?;
        let (written, empty) = entry(parent, key)?;
        let range = self.value_range(written, empty)?;
        if matches!(parent.content, Content::Mapping { flow: true, .. }) {
            return Some(Splice {
                range,
                text: format!(" {{{line}}}"),
            });
        }
        let new_line = self.line_after(range.end, self.column(written) + self.indent_step(), line);
        let comment = self.source.get(range.end..new_line.range.end)?;
        Some(Splice {
            range: range.start..new_line.range.end,
            text: format!("{comment}{}", new_line.text),
        })
    }

    /// From just after a key's colon to the end of its value.
    fn value_range(&self, key: &Node, value: &Node) -> Option<Range<usize>> {
        let start = key.span.end + self.source.get(key.span.end..)?.find(':')? + 1;
        let written = self.source.get(value.span.clone()).unwrap_or_default();
        let is_left_out = value.text().is_some() && (written.is_empty() || written == ":");
        if is_left_out {
            return Some(start..start);
        }
        if let Content::Mapping {
            entries,
            flow: false,
        } = &value.content
            && !value.alias
            && let Some((last_key, last_value)) = entries.last()
            && let Some(last) = self.value_range(last_key, last_value)
        {
            return Some(start..last.end.max(start));
        }
        // A block scalar's span takes in the line ends after it.
        let end = self.source.get(..value.span.end)?.trim_end().len();
        Some(start..end.max(start))
    }

    /// A new line below the one that holds `position`, after any comment on it.
    fn line_after(&self, position: usize, column: usize, line: &str) -> Splice {
        let rest = self.source.get(position..).unwrap_or_default();
        let end = position + rest.find(['\r', '\n']).unwrap_or(rest.len());
        let first_break = self
            .source
            .find(['\r', '\n'])
            .map_or("\n", |at| &self.source[at..]);
        let newline = ["\r\n", "\r"]
            .into_iter()
            .find(|newline| first_break.starts_with(newline))
            .unwrap_or("\n");
        Splice::insert(end, format!("{newline}{}{line}", " ".repeat(column)))
    }

    fn column(&self, node: &Node) -> usize {
        let before = self.source.get(..node.span.start).unwrap_or_default();
        before.len() - before.rfind(['\r', '\n']).map_or(0, |at| at + 1)
    }

    /// The file's own indentation.
    fn indent_step(&self) -> usize {
        let step = |(key, value): &(Node, Node)| {
            let Content::Mapping {
                entries,
                flow: false,
            } = &value.content
            else {
                return None;
            };
            let (first, _) = entries.first()?;
            self.column(first)
                .checked_sub(self.column(key))
                .filter(|step| *step > 0)
        };
        self.root.entries().iter().find_map(step).unwrap_or(2)
    }
}

fn spell(new: &New, old: &str) -> String {
    match new {
        New::Map => String::new(),
        New::Flag(flag) => flag.to_string(),
        New::Number(number) => number.to_string(),
        New::Text(text) if old.starts_with('\'') => format!("'{text}'"),
        New::Text(text) if old.starts_with('"') || text.is_empty() || looks_numeric(text) => {
            format!("\"{text}\"")
        }
        New::Text(text) => (*text).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(source: &str, path: &[&str], new: &New) -> Result<String, DocumentError> {
        Ok(Draft::new(source.into())?.set(path, new)?.text)
    }

    #[test]
    fn only_the_value_changes() {
        for (source, path, new, edited) in [
            (
                "a: x # c\nb: 1\n",
                &["a"][..],
                New::Text("y"),
                "a: y # c\nb: 1\n",
            ),
            ("é: 'x'\r\n", &["é"], New::Text("y"), "é: 'y'\r\n"),
            ("a: x\n", &["a"], New::Text("007"), "a: \"007\"\n"),
            ("a: 007\n", &["a"], New::Text("007"), "a: \"007\"\n"),
            ("a: x\n", &["a"], New::Text("12e4"), "a: \"12e4\"\n"),
            ("a: # c\nb: 1", &["a"], New::Flag(true), "a: true # c\nb: 1"),
            (
                "m:\r\n   1: a # c\r\n   9: b\r\n",
                &["m", "4"],
                New::Map,
                "m:\r\n   1: a # c\r\n   4:\r\n   9: b\r\n",
            ),
            (
                "m:\n    k: # c\nz: 1\n",
                &["m", "k", "n"],
                New::Text("v"),
                "m:\n    k: # c\n        n: v\nz: 1\n",
            ),
            (
                "m: null # c\n",
                &["m", "n"],
                New::Flag(false),
                "m: # c\n  n: false\n",
            ),
            ("a: 'latest' # c\n", &["a"], New::Number(7), "a: 7 # c\n"),
            ("a: latest\n", &["a"], New::Text(""), "a: \"\"\n"),
            ("m: {}\n", &["m", "n"], New::Text("v"), "m: {n: v}\n"),
            (
                "m: {a: 1}\n",
                &["m", "n"],
                New::Text("v"),
                "m: {a: 1, n: v}\n",
            ),
            (
                "m:\n  \"4\": abc\n",
                &["m", "4"],
                New::Map,
                "m:\n  \"4\":\n",
            ),
        ] {
            assert_eq!(set(source, path, &new).unwrap(), edited, "{source}");
        }
    }

    #[test]
    fn a_register_is_found_under_another_spelling_of_its_number() {
        let edited = set("m:\n  9: a\n  04: b\n", &["m", "4"], &New::Text("c"));
        assert_eq!(edited.unwrap(), "m:\n  9: a\n  04: c\n");
    }

    #[test]
    fn an_edit_that_would_change_another_value_is_refused() {
        assert!(set("a: &x 1\nb: *x\n", &["a"], &New::Text("y")).is_err());
        assert!(set("a: &x {k: 1}\nb: *x\n", &["b", "k"], &New::Text("y")).is_err());
        assert!(set("a: [1]\n", &["a", "k"], &New::Text("y")).is_err());
    }
}
