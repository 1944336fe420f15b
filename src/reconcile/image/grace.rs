//! When a result that seems to be invalid is left for a moment, because a change may have only
//! half arrived. Once withdrawn, it would take the network to get it back.

use super::inputs::Inputs;
use super::stored::StoredResult;
use crate::reconcile::state::ClusterState;
use crate::reconcile::time::Now;
use crate::reconcile::timing;
use crate::resolve::parents::Family;
use crate::resolve::validity::Invalidity;

pub fn is_in_grace_period(cluster: &ClusterState, name: &str, inputs: &Inputs, now: Now) -> bool {
    let is_in_question =
        matches!(inputs.stored, StoredResult::Invalid(_)) || inputs.distrusted_ancestor.is_some();
    if !is_in_question || inputs.revocation.is_some() {
        return false;
    }
    let Some(loaded_at) = cluster
        .spec(name)
        .and_then(|spec| cluster.loaded_at(spec.repository()))
    else {
        return false;
    };
    let waited = now.since(loaded_at);
    if waited < timing::SECRET_GRACE_PERIOD && inputs.repository.source().is_err() {
        return true;
    }
    // An ancestor whose intent is about to fall lowers what is asked of this image.
    waited < timing::ANCESTOR_GRACE_PERIOD
        && cluster
            .ancestors(name)
            .into_iter()
            .any(|ancestor| may_get_another_intent(cluster, ancestor))
}

fn may_get_another_intent(cluster: &ClusterState, name: &str) -> bool {
    let Some(image) = cluster.images.get(name) else {
        return false;
    };
    let Some(resolved) = &image.status.resolved else {
        return false;
    };
    match StoredResult::of(cluster, name, image) {
        StoredResult::Valid(now) | StoredResult::Unconfirmed(now, _) => {
            now.resolved.trust != resolved.trust
        }
        StoredResult::Invalid(Invalidity::Revoked(_))
        | StoredResult::Absent
        | StoredResult::Unreadable => false,
        StoredResult::Invalid(_) => true,
    }
}
