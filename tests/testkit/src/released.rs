//! What earlier releases printed and stored, kept in `tests/released`.

use serde_json::Value;

use crate::{project, text};

/// A release, by the commit that names its folder.
#[derive(Clone, Copy)]
pub struct Release(&'static str);

pub const FIRST: Release = Release("c8eed24");
pub const SECOND: Release = Release("91a2864");
pub const ALL: [Release; 2] = [FIRST, SECOND];

/// Makes one test for each release, of each function that takes a [`Release`].
#[macro_export]
macro_rules! for_each_release {
    ($($test:ident),* $(,)?) => {
        $(mod $test {
            #[test]
            fn first() {
                super::$test($crate::released::FIRST);
            }

            #[test]
            fn second() {
                super::$test($crate::released::SECOND);
            }
        })*
    };
}

impl Release {
    pub fn commit(self) -> &'static str {
        self.0
    }

    /// The path of one of its fixtures.
    pub fn path(self, name: &str) -> String {
        text(project("tests/released").join(self.0).join(name))
    }

    pub fn read(self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn json(self, name: &str) -> Value {
        serde_json::from_str(&self.read(name)).unwrap()
    }
}

/// Holds that `now` says all that `released` did. Objects may gain fields, and a `message` may be
/// reworded.
#[track_caller]
pub fn assert_kept(released: &Value, now: &Value, place: &str) {
    match (released, now) {
        (Value::Object(fields), Value::Object(present)) => {
            for (name, field) in fields {
                let place = format!("{place}.{name}");
                let Some(present) = present.get(name) else {
                    panic!("{place} is gone")
                };
                if name != "message" {
                    assert_kept(field, present, &place);
                }
            }
        }
        (Value::Array(items), Value::Array(present)) if items.len() == present.len() => {
            for (index, (item, present)) in items.iter().zip(present).enumerate() {
                assert_kept(item, present, &format!("{place}[{index}]"));
            }
        }
        _ => assert_eq!(now, released, "{place}"),
    }
}

/// A rule as it was before it let `s3://` through as well.
fn without_s3(rule: &str) -> String {
    rule.replace("(https?|s3)", "https?")
        .replace("(https|s3)", "https")
}

/// These rules hold for any object that has none of a bucket's fields, which the first release lacked.
fn is_about_a_bucket(rule: &str) -> bool {
    rule.starts_with("!has(self.endpoint) || ")
        || rule.starts_with("!(has(self.workloadIdentity) && self.workloadIdentity) || ")
        || rule.ends_with(" || !(has(self.endpoint) || has(self.region) || (has(self.workloadIdentity) && self.workloadIdentity))")
}

/// Holds that the JSON schema `now` has every field of `released`, and accepts every value that it
/// did.
#[track_caller]
pub fn assert_not_narrowed(released: &Value, now: &Value, place: &str) {
    let Some(keywords) = now.as_object() else {
        return assert_eq!(now, released, "{place}");
    };
    for (name, field) in released["properties"].as_object().into_iter().flatten() {
        assert_not_narrowed(field, &now["properties"][name], &format!("{place}.{name}"));
    }
    assert_kept(
        &released["default"],
        &now["default"],
        &format!("the default of {place}"),
    );

    let items = |list: &Value| list.as_array().cloned().unwrap_or_default();
    let rules = |list: &Value| {
        items(list)
            .iter()
            .map(|rule| rule["rule"].as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    for (keyword, value) in keywords {
        let before = &released[keyword];
        let holds = match keyword.as_str() {
            "default" | "description" | "properties" => true,
            "items" | "additionalProperties" | "definitions" => {
                assert_not_narrowed(before, value, &format!("{place}.{keyword}"));
                true
            }
            "enum" => {
                before.is_array() && items(before).iter().all(|word| items(value).contains(word))
            }
            "required" => items(value).iter().all(|name| items(before).contains(name)),
            "x-kubernetes-validations" => rules(value).iter().all(|rule| {
                let known = rules(before);
                known.iter().any(|old| is_as_wide(rule, old))
                    || known.contains(&without_s3(rule))
                    || is_about_a_bucket(rule)
            }),
            _ => value == before,
        };
        assert!(holds, "{keyword} of {place} was {before}, and is {value}");
    }
}

/// Whether a rule has each alternative of an earlier one, as it was or with more words at the end of its list.
fn is_as_wide(rule: &str, earlier: &str) -> bool {
    let has_more_words = |new: &str, old: &str| {
        let added = old
            .strip_suffix(']')
            .and_then(|open| new.strip_prefix(open)?.strip_suffix(']'));
        old.starts_with("self.trim().lowerAscii() in [")
            && added.is_some_and(|words| words.starts_with(", '") && !words.contains(']'))
    };
    earlier.split(" || ").all(|old| {
        rule.split(" || ")
            .any(|new| new == old || has_more_words(new, old))
    })
}
