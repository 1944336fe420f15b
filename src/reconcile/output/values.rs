//! What a NodeImage's output holds, and which results may be put there.

use std::collections::BTreeMap;

use serde_json::json;

use crate::api::{Failure, Output, Reason};
use crate::approve::{Approved, DebugImages, MinimumIntent, Terms};
use crate::format::text::quoted;

/// The data of an output's ConfigMap.
pub type Values = BTreeMap<String, String>;

/// Beside letters and digits. Inside a word, none of these means anything to YAML.
const SAFE_MARKS: &str = "._:/@?=&-";

/// The tools that read an output check no measurements. A forged reference would simply boot, so the
/// bar is higher than for Ready.
pub const TERMS: Terms = Terms {
    consumer: "an output",
    repository: None,
    minimum_intent: MinimumIntent::First,
    debug_images: DebugImages::Refused,
    needs_a_signed_reference: true,
    falls_back_on_statuses: false,
};

/// Whoever may edit a NodeImage chooses the name of its output. In these two namespaces, that could be
/// `join-config`, a lookup table or a trusted root. `own` is the operator's, if it is known.
pub fn check_namespace(namespace: &str, own: Option<&str>) -> Result<(), Failure> {
    let namespace = namespace.trim();
    let why = if namespace == "kube-system" {
        "holds the cluster's own settings"
    } else if Some(namespace) == own {
        "is the operator's own"
    } else {
        return Ok(());
    };
    Err(Reason::NamespaceNotAllowed.because(format!(
        "{} {why}, so no output may go there, and it cannot be allowed",
        quoted(namespace)
    )))
}

pub fn of(output: &Output, approved: &Approved) -> Result<Values, Failure> {
    let resolved = approved.resolved();
    check_is_plain("reference", &resolved.reference)?;
    check_is_plain("name", &resolved.image)?;
    let prefix = output.prefix.as_deref().unwrap_or_default().trim();
    let mut values = vec![
        ("IMAGE", resolved.image.clone()),
        ("VERSION", resolved.version.clone()),
        ("REFERENCE", resolved.reference.clone()),
        ("MEASUREMENTS", json!(resolved.measurements).to_string()),
    ];
    if let Some(disk) = &resolved.disk {
        check_is_plain("digest", &disk.digest)?;
        values.push(("DISK_DIGEST", disk.digest.clone()));
    }
    Ok(values
        .into_iter()
        .map(|(key, value)| (format!("{prefix}{key}"), value))
        .collect())
}

fn check_is_plain(what: &str, value: &str) -> Result<(), Failure> {
    let is_safe = |c: char| c.is_ascii_alphanumeric() || SAFE_MARKS.contains(c);
    if !value.chars().all(is_safe) {
        return Err(Reason::ReferenceUnsafe.because(format!(
            "the {what} {} has characters other than letters, digits and {SAFE_MARKS}, which could \
             change the YAML that it is put into",
            quoted(value)
        )));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Resolved;
    use crate::approve::approve_verified;
    use crate::trust::policy::{Intent, Policy};

    fn signed() -> Resolved {
        let mut resolved = Resolved {
            image: "ref/-/stream/stable/v2.24.0".into(),
            version: "v2.24.0".into(),
            reference: "ami-1".into(),
            measurements: serde_json::from_value(
                json!({"4": {"expected": "00", "warnOnly": true}}),
            )
            .unwrap(),
            ..Resolved::default()
        };
        resolved.trust.intent = "release".into();
        resolved.trust.reference_signed = true;
        resolved
    }

    fn values_of(resolved: &Resolved, allows_unsigned_outputs: bool) -> Result<Values, Reason> {
        let intents = ["release", "dev"].map(|name| Intent {
            name: name.into(),
            ..Intent::default()
        });
        let policy = Policy {
            intents: intents.into(),
            default: Some("dev".into()),
            allows_unsigned_outputs,
            ..Policy::default()
        };
        let output = Output {
            prefix: Some("A_".into()),
            ..Output::default()
        };
        approve_verified(resolved, "default", &policy, TERMS)
            .and_then(|approved| of(&output, &approved))
            .map_err(|failure| failure.reason)
    }

    #[test]
    fn an_output_has_four_values_under_its_prefix() {
        assert_eq!(
            json!(values_of(&signed(), false).unwrap()),
            json!({
                "A_IMAGE": "ref/-/stream/stable/v2.24.0",
                "A_VERSION": "v2.24.0",
                "A_REFERENCE": "ami-1",
                "A_MEASUREMENTS": r#"{"4":{"expected":"00","warnOnly":true}}"#,
            })
        );
    }

    #[test]
    fn allowing_unsigned_outputs_lifts_only_the_rule_on_the_reference() {
        let refusals = |edit: fn(&mut Resolved)| {
            let mut resolved = signed();
            edit(&mut resolved);
            [false, true].map(|allowed| values_of(&resolved, allowed).err())
        };
        assert_eq!(
            refusals(|resolved| resolved.trust.reference_signed = false),
            [Some(Reason::ReferenceUnsigned), None]
        );
        assert_eq!(
            refusals(|resolved| resolved.trust.intent = "dev".into()),
            [Some(Reason::IntentNotMet); 2]
        );
        assert_eq!(
            refusals(|resolved| resolved.debug = true),
            [Some(Reason::DebugImage); 2]
        );
        assert_eq!(
            refusals(|resolved| resolved.image = "stream/console/v2.24.0".into()),
            [Some(Reason::DebugImage); 2]
        );
    }

    #[test]
    fn only_a_reference_of_plain_characters_is_written() {
        let refusal = |reference: &str| {
            let resolved = Resolved {
                reference: reference.into(),
                ..signed()
            };
            values_of(&resolved, true).err()
        };
        assert_eq!(refusal("oci://r.example:5000/a_b@sha256:0?x=1&y=-"), None);
        for mark in " \n\t\"'#$%{}[],*!|>`\\+~;é\u{2028}".chars() {
            assert_eq!(
                refusal(&format!("ami-1{mark}a")),
                Some(Reason::ReferenceUnsafe),
                "{mark:?}"
            );
        }
    }
}
