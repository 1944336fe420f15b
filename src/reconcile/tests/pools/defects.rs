//! Faults that are planted in the operator.

use serde_json::{Value, json};

use super::world::TEMPLATES;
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
}

/// An object as an operator with this defect sees it.
pub fn as_read(defect: Option<Defect>, watch: Watch, mut raw: Raw) -> Raw {
    match defect {
        Some(Defect::Overlooks(field)) if raw.spec.is_some() => {
            let mut spec: Value = raw.decode_spec().unwrap();
            merge(&mut spec, &json!({field: null}));
            raw.spec = Some(serde_json::value::to_raw_value(&spec).unwrap());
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
