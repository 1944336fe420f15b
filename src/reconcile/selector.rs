//! Label selectors. They are matched here, not by the API server, because objects of other shards must be seen too.

use std::str::FromStr;

use regex_lite::Regex;

use crate::image::digest::Digest;
use crate::image::text::quoted;

#[derive(Debug, Clone, Default)]
pub struct Selector(Vec<Requirement>);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Requirement {
    key: String,
    /// `None` asks only for the label to be there.
    values: Option<Vec<String>>,
    negated: bool,
}

impl Selector {
    pub fn matches<'a>(&self, label: impl Fn(&str) -> Option<&'a str>) -> bool {
        self.0.iter().all(|Requirement { key, values, negated }| {
            label(key).is_some_and(|own| values.as_ref().is_none_or(|values| values.iter().any(|value| value == own)))
                != *negated
        })
    }

    /// A Lease name that is the same for equal selectors and differs for others.
    pub fn lease_name(&self) -> String {
        if self.0.is_empty() {
            return "nodeimage".into();
        }
        let spelled: Vec<_> = self.0.iter().map(|own| serde_json::json!([own.key, own.values, own.negated])).collect();
        format!("nodeimage-{}", &Digest::sha256(serde_json::json!(spelled).to_string().as_bytes()).hex()[..10])
    }
}

impl FromStr for Selector {
    type Err = String;

    fn from_str(given: &str) -> Result<Self, String> {
        let term = r"^\s*(?:(!)\s*([\w./-]+)|([\w./-]+)(?:\s*(==?|!=)\s*([\w.-]*)|\s+(in|notin)\s*\(([\w.,\s-]*)\))?)\s*(?:,|$)";
        let term = Regex::new(term).map_err(|error| error.to_string())?;
        let (mut requirements, mut rest) = (Vec::new(), given.trim());
        while !rest.is_empty() {
            let found = term
                .captures(rest)
                .ok_or_else(|| format!("{} is not a label selector such as shard=a", quoted(rest)))?;
            let either = |a, b| found.get(a).or(found.get(b)).map(|part| part.as_str());
            requirements.push(Requirement {
                key: either(2, 3).unwrap_or_default().into(),
                values: either(5, 7).map(|values| values.split(',').map(|value| value.trim().into()).collect()),
                negated: found.get(1).is_some() || matches!(either(4, 6), Some("!=" | "notin")),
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

    #[test]
    fn selectors_match_as_kubernetes_does() {
        let matches =
            |selector: &str| selector.parse::<Selector>().unwrap().matches(|key| (key == "a.io/s").then_some("x"));
        assert_eq!(
            ["", "a.io/s", "a.io/s == x, !b", "a.io/s in (y, x)", "b!=x", "b notin (x)"].map(matches),
            [true; 6]
        );
        assert_eq!(["b", "!a.io/s", "a.io/s=y", "a.io/s=x,b", "a.io/s notin (x)", "a.io/s="].map(matches), [false; 6]);
        assert!(["a b", "a in x", "=x", "!a=x"].iter().all(|wrong| wrong.parse::<Selector>().is_err()));
    }

    #[test]
    fn each_selector_has_its_own_lease() {
        let [a, same, other] =
            ["a=1,b", "b, a==1", "a=2,b"].map(|given| given.parse::<Selector>().unwrap().lease_name());
        assert!(a == same && a != other);
    }
}
