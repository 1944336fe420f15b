//! The condition `OutputWritten`, which says why an image's output is not there.

use std::sync::Arc;

use super::approval;
use crate::api::{Condition, Failure, Output, Reason, Resolved};
use crate::format::text::{listed, quoted};
use crate::reconcile::conditions::Conditions;
use crate::reconcile::output::values;
use crate::reconcile::state::outputs::{self, ConfigMap};
use crate::reconcile::state::{ClusterState, Image};

/// Set only for an image that has an output. `resolved` is the result in the same status.
pub fn set(
    conditions: &mut Conditions,
    cluster: &ClusterState,
    name: &str,
    image: &Image,
    resolved: Option<&Arc<Resolved>>,
) {
    let Ok(spec) = &image.spec else { return };
    let Some(output) = &spec.output else { return };
    match check(cluster, name, image, output, resolved) {
        Ok(()) => {
            let message = format!(
                "the ConfigMap {} holds the result",
                outputs::name_of(output)
            );
            conditions.set(
                Condition::OUTPUT_WRITTEN,
                Some(true),
                Reason::Written,
                &message,
            );
        }
        Err(Failure {
            reason, message, ..
        }) => {
            conditions.set(Condition::OUTPUT_WRITTEN, Some(false), reason, &message);
        }
    }
}

fn check(
    cluster: &ClusterState,
    image_name: &str,
    image: &Image,
    output: &Output,
    resolved: Option<&Arc<Resolved>>,
) -> Result<(), Failure> {
    let name = outputs::name_of(output);
    values::check_namespace(&output.namespace, Some(&cluster.settings.namespace))?;
    if cluster.settings.watch_of(&name).is_none() {
        return Err(not_allowed(cluster, output));
    }
    if image.meta.is_terminating {
        return Err(Reason::ImageNotReady.because("the image is being deleted"));
    }
    if let Some((holder, other)) = cluster.holder(&name)
        && other.meta.uid != image.meta.uid
    {
        return Err(Reason::OutputConflict.because(format!(
            "the older NodeImage {} names the ConfigMap {name} too. Give one of them another name",
            quoted(holder)
        )));
    }
    if let Some(fault) = cluster.outputs.fault(&name) {
        return Err(fault.clone());
    }
    if let Some(ConfigMap::Foreign) = cluster.outputs.config_map(&name) {
        return Err(Reason::OutputConflict.because(format!(
            "the ConfigMap {name} exists, and the operator did not make it. Delete it, or give another name"
        )));
    }
    let Some(resolved) = resolved else {
        return Err(Reason::ImageNotReady.because("the image is not Ready"));
    };
    let approved = approval::of_new(cluster, image_name, resolved, values::TERMS)?;
    let values = values::of(output, &approved)?;
    match cluster.outputs.config_map(&name) {
        Some(ConfigMap::Ours(owned))
            if owned.is_owned_by(&image.meta.uid) && cluster.outputs.holds(&name, &values) =>
        {
            Ok(())
        }
        _ => Err(Reason::Progressing.because(format!("the ConfigMap {name} is being written"))),
    }
}

fn not_allowed(cluster: &ClusterState, output: &Output) -> Failure {
    let allowed = match cluster.settings.output_namespaces.as_slice() {
        [] => "no namespace".into(),
        namespaces => format!("only {}", listed(namespaces)),
    };
    Reason::NamespaceNotAllowed.because(format!(
        "outputs may go to {allowed}. Add {} to the chart's output.namespaces, or to --output-namespaces",
        quoted(&output.namespace)
    ))
}
