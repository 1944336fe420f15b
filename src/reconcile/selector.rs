//! Label selectors. They are matched here, not by the API server, because objects of other shards
//! must be seen too.

use std::str::FromStr;

use regex_lite::Regex;

use crate::format::digest::Digest;
use crate::format::text::quoted;

#[derive(Debug, Clone, Default)]
pub struct Selector(Vec<Requirement>);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Requirement {
    key: String,
    /// `None` asks only for the label to be there.
    values: Option<Vec<String>>,
    negated: bool,
}

impl Requirement {
    fn is_met_by(&self, label: Option<&str>) -> bool {
        let is_listed = match (label, &self.values) {
            (None, _) => false,
            (Some(_), None) => true,
            (Some(label), Some(values)) => values.iter().any(|value| value == label),
        };
        if self.negated { !is_listed } else { is_listed }
    }
}

/// One requirement at the start of a text, with the comma after it.
const REQUIREMENT: &str = r"(?x) ^ \s* (?:
      ! \s* (?P<absent> [\w./-]+ )
    | (?P<key> [\w./-]+ ) (?:
          \s* (?P<comparison> ==? | != ) \s* (?P<value> [\w.-]* )
        | \s+ (?P<membership> in | notin ) \s* \( (?P<values> [\w.,\s-]* ) \)
      )?
    ) \s* (?: , | $ )";

impl Selector {
    /// Asks for a label that no object can have.
    pub fn nothing() -> Self {
        Self(vec![Requirement {
            key: String::new(),
            values: None,
            negated: false,
        }])
    }

    pub fn matches<'a>(&self, label: impl Fn(&str) -> Option<&'a str>) -> bool {
        self.0
            .iter()
            .all(|requirement| requirement.is_met_by(label(&requirement.key)))
    }

    /// A Lease name that is the same for equal selectors and differs for others.
    pub fn lease_name(&self) -> String {
        if self.0.is_empty() {
            return "nodeimage".into();
        }
        let spelled: Vec<_> = self
            .0
            .iter()
            .map(
                |Requirement {
                     key,
                     values,
                     negated,
                 }| serde_json::json!([key, values, negated]),
            )
            .collect();
        format!(
            "nodeimage-{}",
            &Digest::sha256(serde_json::json!(spelled).to_string().as_bytes()).hex()[..10]
        )
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SelectorError {
    /// With the text from where it stops making sense.
    #[error("{} is not a label selector such as shard=a", quoted(.0))]
    Syntax(String),
    #[error(transparent)]
    Grammar(#[from] regex_lite::Error),
}

impl FromStr for Selector {
    type Err = SelectorError;

    fn from_str(given: &str) -> Result<Self, SelectorError> {
        let pattern = Regex::new(REQUIREMENT)?;
        let mut requirements = Vec::new();
        let mut rest = given.trim();
        while !rest.is_empty() {
            let Some(found) = pattern.captures(rest) else {
                return Err(SelectorError::Syntax(rest.into()));
            };
            let part = |name| found.name(name).map(|part| part.as_str());
            let values = part("value").or(part("values"));
            requirements.push(Requirement {
                key: part("absent").or(part("key")).unwrap_or_default().into(),
                values: values
                    .map(|values| values.split(',').map(|value| value.trim().into()).collect()),
                negated: part("absent").is_some()
                    || part("comparison") == Some("!=")
                    || part("membership") == Some("notin"),
            });
            rest = &rest[found[0].len()..];
        }
        requirements.sort();
        Ok(Self(requirements))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether it matches an object whose only label is `a.io/s=x`.
    fn matches(selector: &str) -> bool {
        let labels = std::collections::HashMap::from([("a.io/s", "x")]);
        selector
            .parse::<Selector>()
            .unwrap()
            .matches(|key| labels.get(key).copied())
    }

    fn lease_name(selector: &str) -> String {
        selector.parse::<Selector>().unwrap().lease_name()
    }

    #[test]
    fn a_selector_matches_if_all_of_its_requirements_are_met() {
        for selector in [
            "",
            "a.io/s",
            "a.io/s == x, !b",
            "a.io/s in (y, x)",
            "b!=x",
            "b notin (x)",
        ] {
            assert!(matches(selector), "{selector}");
        }
    }

    #[test]
    fn one_requirement_that_is_not_met_fails_a_selector() {
        for selector in [
            "b",
            "!a.io/s",
            "a.io/s=y",
            "a.io/s=x,b",
            "a.io/s notin (x)",
            "a.io/s=",
        ] {
            assert!(!matches(selector), "{selector}");
        }
    }

    #[test]
    fn what_kubernetes_would_not_read_is_refused() {
        for wrong in ["a b", "a in x", "=x", "!a=x"] {
            assert!(wrong.parse::<Selector>().is_err(), "{wrong}");
        }
    }

    #[test]
    fn each_selector_has_its_own_lease() {
        assert_eq!(lease_name(""), "nodeimage");
        assert_eq!(lease_name("a=1,b"), lease_name("b, a==1"));
        assert_ne!(lease_name("a=1,b"), lease_name("a=2,b"));
    }
}
