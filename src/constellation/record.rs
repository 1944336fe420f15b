//! The note that a rollout keeps on `join-config`, so that any later process can finish or undo its
//! step. Clusters store it, so its fields must stay readable. Stored notes may have further fields,
//! which are passed over.

use crate::api::{Force, Plan};
use crate::format::digest::Digest;
use crate::image::marketplace::same_reference;
use crate::image::reference;
use crate::image::target::Csp;

/// Written with the measurements, and removed once `NodeVersion` agrees with them.
pub const IN_FLIGHT: &str = "nodeimage.dev/in-flight";
/// The same note, after that.
pub const APPLIED: &str = "nodeimage.dev/applied";

#[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    pub plan: Plan,
    pub rollout_uid: String,
    /// The `force` that this step used up, or that an earlier one did and that has stayed in the
    /// spec.
    pub force: Option<Force>,
    /// The rollout's generation when this step began, if there is a `force`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub force_generation: Option<i64>,
    /// Digests of the attestation config.
    pub config_before: String,
    pub config_after: String,
}

impl Record {
    pub fn digest(config: &str) -> String {
        Digest::sha256(config.as_bytes()).to_string()
    }

    /// Whether the step leads to a reference that Constellation can never finish an upgrade to.
    /// Only a release that did not refuse those can have begun one.
    pub fn is_endless(&self) -> bool {
        let Plan { from, to, .. } = &self.plan;
        let is_reported = |csp| {
            reference::as_reported(csp, &to.reference).is_ok_and(|spelled| spelled == to.reference)
        };
        !same_reference(&from.reference, &to.reference)
            && ![Csp::Aws, Csp::Azure, Csp::Gcp]
                .into_iter()
                .any(is_reported)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_is_endless_if_it_leads_to_a_new_reference_that_no_node_reports() {
        for (from, to, is_endless) in [
            ("ami-0", "ami-1", false),
            ("ami-0", "resolve:ssm:/alias", true),
            ("resolve:ssm:/alias", "resolve:ssm:/alias", false),
            (
                "projects/p/global/images/a",
                "//compute.googleapis.com/projects/p/global/images/b",
                true,
            ),
        ] {
            let mut record = Record::default();
            record.plan.from.reference = from.into();
            record.plan.to.reference = to.into();
            assert_eq!(record.is_endless(), is_endless, "{from} to {to}");
        }
    }

    /// Clusters store these digests.
    #[test]
    fn the_digest_of_a_config_is_its_sha256() {
        assert!(Record::digest("abc").starts_with("sha256:ba7816bf"));
    }
}
