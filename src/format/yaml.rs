//! YAML as a tree that keeps each scalar's spelling and place.
//!
//! A serde deserializer would turn a register of 64 digits into a float, and could not say which
//! bytes to edit.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use granit_parser::{ErrorKind, Event, Options, Parser, ScalarStyle, ScanError, StructureStyle};
use serde_json::{Map, Value};

use super::text::quoted;
use super::{DocumentError, limits, malformed};

#[derive(Debug, Clone)]
pub struct Node {
    pub content: Content,
    /// Byte offsets in the source. A block collection ends with its last scalar.
    pub span: Range<usize>,
    /// Whether an alias stands here, so that the content is written elsewhere.
    pub alias: bool,
}

#[derive(Debug, Clone)]
pub enum Content {
    Scalar {
        text: String,
        plain: bool,
    },
    Sequence(Vec<Node>),
    Mapping {
        entries: Vec<(Node, Node)>,
        flow: bool,
    },
}

/// How unquoted scalars get their types.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Typing {
    /// A scalar is a number only if nothing of its spelling is lost: `14.10` and `007` stay text.
    Lossless,
    /// As kubectl does it: `14.10` is a number and `yes` is true.
    Kubectl,
}

impl Node {
    pub fn text(&self) -> Option<&str> {
        match &self.content {
            Content::Scalar { text, .. } => Some(text),
            _ => None,
        }
    }

    pub fn entries(&self) -> &[(Node, Node)] {
        match &self.content {
            Content::Mapping { entries, .. } => entries,
            _ => &[],
        }
    }

    pub fn to_json(&self, typing: Typing) -> Value {
        match &self.content {
            Content::Scalar { text, plain: true } => typed(text, typing),
            Content::Scalar { text, .. } => text.as_str().into(),
            Content::Sequence(items) => items.iter().map(|item| item.to_json(typing)).collect(),
            Content::Mapping { entries, .. } => {
                let mut map = Map::new();
                for (key, value) in entries {
                    match (key.to_key(typing).as_str(), value.to_json(typing)) {
                        ("<<", Value::Array(merged)) => {
                            for from in merged {
                                merge(&mut map, from);
                            }
                        }
                        ("<<", merged) => merge(&mut map, merged),
                        (key, value) => drop(map.insert(key.into(), value)),
                    }
                }
                map.into()
            }
        }
    }

    /// kubectl types a key as it does a value, so `010` is the key `8`.
    fn to_key(&self, typing: Typing) -> String {
        match self.to_json(typing) {
            typed @ (Value::Bool(_) | Value::Number(_)) if typing == Typing::Kubectl => {
                typed.to_string()
            }
            _ => self.text().unwrap_or_default().into(),
        }
    }

    /// kubectl's parser ends an unquoted value at a `?` between braces, and then fails.
    pub fn check_kubectl_can_read(&self, is_in_braces: bool) -> Result<(), DocumentError> {
        match &self.content {
            Content::Scalar { text, plain: true }
                if is_in_braces && !self.alias && text.contains('?') =>
            {
                Err(malformed(
                    "kubectl cannot read a ? between braces; put that value in quotes",
                ))
            }
            Content::Scalar { .. } => Ok(()),
            Content::Sequence(items) => items
                .iter()
                .try_for_each(|item| item.check_kubectl_can_read(is_in_braces)),
            Content::Mapping { entries, flow } => entries
                .iter()
                .try_for_each(|(_, value)| value.check_kubectl_can_read(*flow)),
        }
    }

    fn weight(&self) -> Weight {
        match &self.content {
            Content::Scalar { text, .. } => Weight {
                text_bytes: text.len(),
                ..Weight::SCALAR
            },
            Content::Sequence(items) => Weight::of_collection(items.iter()),
            Content::Mapping { entries, .. } => {
                Weight::of_collection(entries.iter().flat_map(|(key, value)| [key, value]))
            }
        }
    }
}

/// What a node counts towards the limits. Text counts only where it is copied, since the source has
/// a limit of its own.
#[derive(Clone, Copy)]
struct Weight {
    values: usize,
    text_bytes: usize,
    depth: usize,
}

impl Weight {
    const SCALAR: Self = Self {
        values: 1,
        text_bytes: 0,
        depth: 0,
    };
    const EMPTY_COLLECTION: Self = Self {
        depth: 1,
        ..Self::SCALAR
    };

    fn of_collection<'a>(children: impl Iterator<Item = &'a Node>) -> Self {
        let mut total = Self::EMPTY_COLLECTION;
        for child in children.map(Node::weight) {
            total.values += child.values;
            total.text_bytes += child.text_bytes;
            total.depth = total.depth.max(child.depth + 1);
        }
        total
    }
}

/// Carries out a merge key, `<<`. What the map has itself wins.
fn merge(into: &mut Map<String, Value>, from: Value) {
    if let Value::Object(from) = from {
        for (key, value) in from {
            into.entry(key).or_insert(value);
        }
    }
}

fn typed(text: &str, typing: Typing) -> Value {
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "true" | "True" | "TRUE" => true.into(),
        "false" | "False" | "FALSE" => false.into(),
        _ if typing == Typing::Kubectl => typed_as_by_kubectl(text),
        _ => match text.parse::<i64>() {
            Ok(number) if number.to_string() == text => number.into(),
            _ => text.into(),
        },
    }
}

/// kubectl reads YAML 1.1, with Go's spellings of numbers.
fn typed_as_by_kubectl(text: &str) -> Value {
    match text {
        "y" | "Y" | "yes" | "Yes" | "YES" | "on" | "On" | "ON" => return true.into(),
        "n" | "N" | "no" | "No" | "NO" | "off" | "Off" | "OFF" => return false.into(),
        // JSON has no such numbers. All that matters here is that they are no text.
        ".inf" | ".Inf" | ".INF" | "+.inf" | "+.Inf" | "+.INF" | "-.inf" | "-.Inf" | "-.INF"
        | ".nan" | ".NaN" | ".NAN" => return f64::MAX.into(),
        _ => {}
    }
    if !text.starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c)) {
        return text.into();
    }
    let digits = text.replace('_', "").to_ascii_lowercase();
    if let Some(number) = integer_as_in_go(&digits) {
        return number.into();
    }
    match digits.parse::<f64>() {
        Ok(number) if number.is_finite() => number.into(),
        _ => text.into(),
    }
}

fn integer_as_in_go(text: &str) -> Option<serde_json::Number> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let (radix, digits) = match unsigned.split_at_checked(2) {
        Some(("0x", digits)) => (16, digits),
        Some(("0o", digits)) => (8, digits),
        Some(("0b", digits)) => (2, digits),
        _ if unsigned.starts_with('0') => (8, unsigned),
        _ => (10, unsigned),
    };
    if digits.starts_with(['+', '-']) {
        return None;
    }
    let magnitude = i128::from_str_radix(digits, radix).ok()?;
    serde_json::Number::from_i128(if text.starts_with('-') {
        -magnitude
    } else {
        magnitude
    })
}

fn unreadable(error: &ScanError) -> DocumentError {
    match error.kind() {
        ErrorKind::RecursionLimitExceeded
        | ErrorKind::AnchorCountOverflow
        | ErrorKind::DirectiveByteLimitExceeded { .. }
        | ErrorKind::TooManyReservedDirectiveParams { .. } => {
            DocumentError::Limit(error.to_string())
        }
        _ => malformed(format!("not valid YAML: {error}")),
    }
}

/// Parses every document of a stream. A repeated key is refused.
pub fn parse(source: &str) -> Result<Vec<Node>, DocumentError> {
    // Only manifests may be larger than a document, and a whole cluster's need more room.
    let mut builder = Builder {
        most_values: limits::VALUES.max(source.len() / 16),
        ..Builder::default()
    };
    // The parser refuses a long run of comments, unless it may drop them.
    let mut options = Options::default();
    options.emit_comments = false;
    for event in Parser::new_from_str_with_options(source, options) {
        let (event, span) = event.map_err(|error| unreadable(&error))?;
        let place = span.byte_range().unwrap_or_default();
        builder
            .take(event, place)
            .map_err(|error| error.within(format!("line {}", span.start.line())))?;
    }
    Ok(builder.documents)
}

/// The parser numbers anchors from 1.
const NO_ANCHOR: usize = 0;

/// A collection whose end has not come yet.
struct Open {
    start: usize,
    anchor: usize,
    flow: bool,
    children: Vec<Node>,
    /// For a mapping, its keys so far.
    keys: Option<HashSet<String>>,
}

#[derive(Default)]
struct Builder {
    documents: Vec<Node>,
    open: Vec<Open>,
    anchors: HashMap<usize, Node>,
    values: usize,
    most_values: usize,
    copied_bytes: usize,
}

impl Builder {
    fn take(&mut self, event: Event, span: Range<usize>) -> Result<(), DocumentError> {
        match event {
            Event::Scalar(value, style, anchor_id, tag) => {
                let plain = matches!(style, ScalarStyle::Plain)
                    && tag.is_none_or(|tag| tag.suffix() != "str");
                self.charge(Weight::SCALAR)?;
                self.add(
                    Node {
                        content: Content::Scalar {
                            text: value.into(),
                            plain,
                        },
                        span,
                        alias: false,
                    },
                    anchor_id,
                )
            }
            Event::Alias(anchor_id) => {
                let node = self
                    .anchors
                    .get(&anchor_id)
                    .cloned()
                    .ok_or_else(|| malformed("an alias refers to itself"))?;
                self.charge(node.weight())?;
                self.add(
                    Node {
                        span,
                        alias: true,
                        ..node
                    },
                    NO_ANCHOR,
                )
            }
            Event::SequenceStart(style, anchor_id, _) => {
                self.begin(span.start, anchor_id, style, None)
            }
            Event::MappingStart(style, anchor_id, _) => {
                self.begin(span.start, anchor_id, style, Some(HashSet::new()))
            }
            Event::SequenceEnd | Event::MappingEnd => self.end(span.end),
            _ => Ok(()),
        }
    }

    fn begin(
        &mut self,
        start: usize,
        anchor: usize,
        style: StructureStyle,
        keys: Option<HashSet<String>>,
    ) -> Result<(), DocumentError> {
        self.charge(Weight::EMPTY_COLLECTION)?;
        self.open.push(Open {
            start,
            anchor,
            flow: style == StructureStyle::Flow,
            children: Vec::new(),
            keys,
        });
        Ok(())
    }

    fn end(&mut self, end: usize) -> Result<(), DocumentError> {
        let Some(Open {
            start,
            anchor,
            flow,
            children,
            keys,
        }) = self.open.pop()
        else {
            return Ok(());
        };
        let written = children.iter().rfind(|child| !child.span.is_empty());
        let end = match written {
            Some(last) if !flow => last.span.end,
            _ => end,
        };
        let content = if keys.is_some() {
            let mut children = children.into_iter();
            Content::Mapping {
                entries: std::iter::from_fn(|| children.next().zip(children.next())).collect(),
                flow,
            }
        } else {
            Content::Sequence(children)
        };
        self.add(
            Node {
                content,
                span: start..end,
                alias: false,
            },
            anchor,
        )
    }

    fn add(&mut self, node: Node, anchor: usize) -> Result<(), DocumentError> {
        if anchor != NO_ANCHOR {
            self.charge(node.weight())?;
            self.anchors.insert(anchor, node.clone());
        }
        let Some(parent) = self.open.last_mut() else {
            self.documents.push(node);
            return Ok(());
        };
        let is_key = parent.children.len() % 2 == 0;
        if is_key && let Some(keys) = &mut parent.keys {
            let key = node
                .text()
                .ok_or_else(|| malformed("a key is a list or a map"))?;
            if !keys.insert(key.into()) {
                return Err(malformed(format!("the key {} is repeated", quoted(key))));
            }
        }
        parent.children.push(node);
        Ok(())
    }

    fn charge(&mut self, weight: Weight) -> Result<(), DocumentError> {
        self.values += weight.values;
        self.copied_bytes += weight.text_bytes;
        if self.values > self.most_values || self.copied_bytes > limits::DOCUMENT_BYTES {
            return Err(DocumentError::Limit(
                "too many values, counting those that aliases repeat".into(),
            ));
        }
        if self.open.len() + weight.depth > limits::NESTING {
            return Err(DocumentError::Limit(format!(
                "nested more than {} deep",
                limits::NESTING
            )));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn value(source: &str, typing: Typing) -> Value {
        parse(source).unwrap()[0].to_json(typing)
    }

    #[test]
    fn digits_keep_their_spelling_unless_read_as_kubectl_does() {
        let source = "{a: 007, b: 14.10, c: 12, d: yes, e: '1', f: , g: !!str 5}";
        let lossless =
            json!({"a": "007", "b": "14.10", "c": 12, "d": "yes", "e": "1", "f": null, "g": "5"});
        assert_eq!(value(source, Typing::Lossless), lossless);
        assert_eq!(
            value("[14.10, yes, v1, inf]", Typing::Kubectl),
            json!([14.1, true, "v1", "inf"])
        );
    }

    #[test]
    fn scalars_and_keys_are_typed_as_kubectl_types_them() {
        let source = "[n, Y, nO, 1_000, 0x1F, -0b11, 010, 0o17, 09, 1e3, .5, 22:00, 0x, -inf, 1.2.3, {010: a}]";
        let expected = json!([
            false, true, "nO", 1000, 31, -3, 8, 15, 9.0, 1000.0, 0.5, "22:00", "0x", "-inf", "1.2.3", {"8": "a"}
        ]);
        assert_eq!(value(source, Typing::Kubectl), expected);
    }

    #[test]
    fn aliases_and_merges_are_expanded() {
        let source = "a: &x {p: 1, q: 2}\nb: {q: 3, <<: *x}";
        assert_eq!(
            value(source, Typing::Lossless)["b"],
            json!({"q": 3, "p": 1})
        );
    }

    #[test]
    fn a_repeated_key_is_refused_with_its_line() {
        assert_eq!(
            parse("4: a\n\"4\": b").unwrap_err(),
            malformed("line 2: the key \"4\" is repeated")
        );
    }

    #[test]
    fn alias_bombs_and_deep_nesting_hit_a_limit() {
        let level = |n: usize| format!("a{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(9));
        let bomb = format!("a0: &a0 x\n{}", (1..20).map(level).collect::<String>());
        let long = format!("a: &a {}\nb: [{}]", "x".repeat(1 << 20), "*a, ".repeat(99));
        for source in [bomb, long, "[".repeat(10_000), "- ".repeat(10_000)] {
            assert!(
                matches!(parse(&source), Err(DocumentError::Limit(_))),
                "{}",
                &source[..20]
            );
        }
    }

    #[test]
    fn any_number_of_comments_may_stand_before_a_value() {
        let comments = "  # a remark\n".repeat(2000);
        let source = format!("list:\n{comments}- a\n");
        assert_eq!(parse(&source).unwrap().len(), 1);
    }
}
