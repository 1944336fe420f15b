//! The result of a NodeImage, for a reader outside the operator.

use serde_json::Value;

use crate::api::{Condition, Failure, NodeImage, Reason, Resolved};
use crate::format::text::quoted;

/// A NodeImage that is Ready for its present spec.
pub struct ReadyImage {
    pub resolved: Resolved,
    /// The other names that its disk is signed with.
    pub other_names: Vec<String>,
    /// The name of the NodeImageRepository that it is from.
    pub repository: String,
    /// The condition Fresh, if the last re-check failed. The result is still valid.
    pub failed_check: Option<Condition>,
}

impl ReadyImage {
    /// `image` is absent if the cluster has no NodeImage of this name.
    pub fn of(name: &str, image: Option<NodeImage>) -> Result<Self, Failure> {
        let not_ready = |why: &str| not_ready(name, why);
        let image = image.ok_or_else(|| not_ready("does not exist"))?;
        if let Some(resolved) = image.current() {
            let basis = image
                .status
                .as_ref()
                .and_then(|status| status.basis.clone());
            return Ok(Self {
                resolved: resolved.clone(),
                other_names: basis.unwrap_or_default().other_names,
                repository: image.spec.repository().into(),
                failed_check: unmet(&image, Condition::FRESH).cloned(),
            });
        }
        Err(match unmet(&image, Condition::READY) {
            Some(ready) => not_ready(&format!(
                "is not Ready: {}: {}",
                ready.reason, ready.message
            )),
            None => not_ready("is not Ready for its current generation; --wait waits for it"),
        })
    }
}

/// No wait can repair a failure here.
pub fn decode(name: &str, object: Option<Value>) -> Result<Option<NodeImage>, Failure> {
    let decoded = object.map(serde_json::from_value).transpose();
    decoded.map_err(|error| not_ready(name, &format!("cannot be read: {error}")))
}

fn not_ready(name: &str, why: &str) -> Failure {
    Reason::ImageNotReady.because(format!("the NodeImage {} {why}", quoted(name)))
}

/// A condition that is not True, unless the status is about an earlier spec.
fn unmet<'a>(image: &'a NodeImage, kind: &str) -> Option<&'a Condition> {
    let status = image.status.as_ref()?;
    if Some(status.observed_generation) != image.metadata.generation {
        return None;
    }
    Condition::find(&status.conditions, kind).filter(|condition| !condition.is_true())
}
