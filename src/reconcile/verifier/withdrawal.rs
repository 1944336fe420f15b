//! The sets that must leave the value at once, because their images are revoked or their keys are removed.

use std::time::Instant;

use super::change::{Purpose, failing};
use super::set::{MeasuredImage, Set};
use crate::api::Failure;
use crate::reconcile::state::ClusterState;
use crate::reconcile::timing;

pub struct Withdrawal {
    pub purpose: Purpose,
    pub images: Vec<MeasuredImage>,
    /// Why the first of the images must go.
    pub cause: Failure,
    pub not_before: Option<Instant>,
}

impl Withdrawal {
    /// A revocation comes first, since it waits for nothing.
    pub fn due_among(sets: &[Set], cluster: &ClusterState) -> Option<Self> {
        let revoked = failing(sets, |image| image.check_not_revoked(cluster));
        if !revoked.is_empty() {
            return Self::of(revoked, Purpose::Revoke, None);
        }
        let unsigned = failing(sets, |image| image.check_signers(cluster));
        // A key that moves from one object to another leaves the first before it reaches the second.
        let loaded_at = unsigned
            .iter()
            .filter_map(|(image, _)| cluster.loaded_at(&image.repository))
            .min();
        let end_of_grace = loaded_at.map(|time| time + timing::SECRET_GRACE_PERIOD);
        Self::of(unsigned, Purpose::DropSigner, end_of_grace)
    }

    fn of(
        failed: Vec<(MeasuredImage, Failure)>,
        purpose: Purpose,
        not_before: Option<Instant>,
    ) -> Option<Self> {
        let (images, causes): (Vec<_>, Vec<_>) = failed.into_iter().unzip();
        Some(Self {
            purpose,
            images,
            cause: causes.into_iter().next()?,
            not_before,
        })
    }
}
