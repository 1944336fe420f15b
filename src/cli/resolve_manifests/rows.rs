//! The verdict on each object in some manifests, as a row of a table or as JSON.

use serde_json::{Value, json};

use super::consumers::{check_pool, check_rollout, check_verifier};
use super::images::Judged;
use crate::api::{Failure, Reason, Resolved};
use crate::cli::output;
use crate::reconcile::object::Kind;

/// Every image has a row. An object of another kind has one only if it fails.
pub fn rows<'a>(judged: &'a Judged) -> Vec<Row<'a>> {
    let mut rows = Vec::new();
    for (name, outcome) in &judged.images {
        rows.push(Row {
            kind: Kind::Image,
            name,
            outcome: outcome.as_ref().map_err(Clone::clone),
        });
    }
    let manifests = &judged.session.manifests;
    let mut add = |kind, name, outcome: Result<(), Failure>| {
        if let Err(failure) = outcome {
            rows.push(Row {
                kind,
                name,
                outcome: Err(failure),
            });
        }
    };
    for name in manifests.repositories.keys() {
        add(Kind::Repository, name, judged.repository(name).map(drop));
    }
    for (name, rollout) in &manifests.rollouts {
        add(Kind::Rollout, name, check_rollout(judged, rollout));
    }
    for (name, pool) in &manifests.pools {
        add(Kind::Pool, name, check_pool(judged, name, pool));
    }
    for (name, verifier) in &manifests.verifiers {
        add(Kind::Verifier, name, check_verifier(judged, name, verifier));
    }
    rows
}

pub struct Row<'a> {
    pub kind: Kind,
    pub name: &'a str,
    pub outcome: Result<&'a Resolved, Failure>,
}

impl Row<'_> {
    pub fn to_value(&self) -> Value {
        let mut value =
            json!({"kind": self.kind.name(), "name": self.name, "ready": self.outcome.is_ok()});
        match &self.outcome {
            Ok(resolved) => value["resolved"] = json!(resolved),
            Err(failure) => {
                value["reason"] = json!(failure.reason.as_str());
                value["message"] = json!(failure.message);
            }
        }
        value
    }

    fn cells(&self) -> [String; 6] {
        let name = match self.kind {
            Kind::Image => self.name.into(),
            other => format!("{}/{}", other.name(), self.name),
        };
        let cells = match &self.outcome {
            Ok(resolved) => [
                &name,
                &resolved.version,
                &resolved.reference,
                &resolved.trust.intent,
                "True",
                Reason::Verified.as_str(),
            ],
            Err(failure) => [&name, "", "", "", "False", failure.reason.as_str()],
        };
        cells.map(String::from)
    }
}

pub fn table(rows: &[Row]) -> Vec<String> {
    let header = ["NAME", "VERSION", "REFERENCE", "INTENT", "READY", "REASON"];
    let mut lines = vec![header.map(String::from)];
    lines.extend(rows.iter().map(Row::cells));
    output::columns(&lines)
}
