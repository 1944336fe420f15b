//! Faults that are planted in the operator.

use serde_json::{Value, json};

use super::trustee::VALUES;
use super::world::{CANARY, CLAIMS, MAIN, TEMPLATES};
use crate::reconcile::object::Raw;
use crate::reconcile::tests::api_server::merge;
use crate::reconcile::watch::Watch;

/// A mistake that is put in at the reconciler's edge, to show that the histories would notice it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Defect {
    NoLiveRead,
    /// This field of a spec.
    Overlooks(&'static str),
    LateWriteIsNotAwaited,
    TrusteeIsNotAwaited,
    /// Karpenter's machines.
    MachinesAreNotCounted,
    DeletedPoolsAreReleased,
    JoinedPoolsAreForgotten,
}

/// An object as an operator with this defect sees it.
pub fn as_read(defect: Option<Defect>, watch: Watch, mut raw: Raw) -> Raw {
    match defect {
        Some(Defect::Overlooks(field)) if raw.spec.is_some() => {
            edit_spec(&mut raw, &json!({field: null}));
        }
        Some(Defect::TrusteeIsNotAwaited) if watch == Watch::VERIFIERS => {
            edit_spec(&mut raw, &json!({"trustee": {"deployment": null}}));
        }
        Some(Defect::MachinesAreNotCounted) if watch == CLAIMS => {
            edit_spec(&mut raw, &json!({"nodeClassRef": {"name": "another"}}));
        }
        Some(Defect::DeletedPoolsAreReleased) if watch == Watch::VERIFIERS => edit_spec(
            &mut raw,
            &json!({"releasedPools": [{"name": CANARY.1}, {"name": MAIN.1}]}),
        ),
        Some(Defect::JoinedPoolsAreForgotten) if watch == VALUES.0 => {
            for text in raw
                .metadata
                .annotations
                .iter_mut()
                .flat_map(|all| all.values_mut())
            {
                // A later revision outranks what the operator remembers.
                let mut record: Value = serde_json::from_str(text).unwrap();
                record["joinedPools"] = json!({});
                record["revision"] = json!(record["revision"].as_i64().unwrap() + 1);
                *text = record.to_string();
            }
        }
        Some(Defect::LateWriteIsNotAwaited) if watch == TEMPLATES => {
            for mark in raw
                .metadata
                .annotations
                .iter_mut()
                .flat_map(|all| all.values_mut())
            {
                *mark = mark.replace(r#""resourceVersion":""#, r#""resourceVersion":"0"#);
            }
        }
        _ => {}
    }
    raw
}

fn edit_spec(raw: &mut Raw, patch: &Value) {
    let mut spec: Value = raw.decode_spec().unwrap();
    merge(&mut spec, patch);
    raw.spec = Some(serde_json::value::to_raw_value(&spec).unwrap());
}
