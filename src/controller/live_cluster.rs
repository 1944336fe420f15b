//! Reads a Constellation cluster once, for a command that runs outside the operator.

use k8s_openapi::api::core::v1::Node;

use super::client::Kube;
use super::scope::{Place, Scope};
use crate::api::{Failure, Reason};
use crate::constellation::cluster::JOIN_CONFIG;
use crate::constellation::export::LiveCluster;
use crate::reconcile::api_error::ApiError;
use crate::reconcile::facts::{Nodes, Sources};

/// `None` if the cluster has no NodeVersion. A user may be allowed to read no more than that, so
/// any other denial only causes a warning.
pub async fn read(kube: &Kube, warn: impl Fn(&str)) -> Result<Option<LiveCluster>, Failure> {
    let explain = |error| kube.failure(&error);
    let Some(node_version) = kube.node_version().await.map_err(explain)? else {
        return Ok(None);
    };
    let join = match kube.join_config().await {
        Ok(Some(join)) => Ok(join),
        Ok(None) => Err(Reason::InvalidCluster
            .because(format!("there is no ConfigMap kube-system/{JOIN_CONFIG}"))),
        Err(error) => Err(explain(error)),
    };
    let join_service =
        or_warn(kube.join_service().await, "the cluster's target", &warn).map_err(explain)?;
    let nodes = or_warn(
        list_nodes(kube).await,
        "the region and the images of the Nodes",
        &warn,
    )
    .map_err(explain)?;
    let target = Sources::new(join_service.as_ref(), &nodes).facts().target();
    Ok(Some(LiveCluster {
        node_version,
        join,
        target,
        nodes: nodes.images(),
    }))
}

fn or_warn<T: Default>(
    read: Result<T, ApiError>,
    what: &str,
    warn: impl Fn(&str),
) -> Result<T, ApiError> {
    match read {
        Err(error) if error.is_denial() => {
            warn(&format!(
                "{what} cannot be checked: {}",
                Failure::from(error).message
            ));
            Ok(T::default())
        }
        other => other,
    }
}

async fn list_nodes(kube: &Kube) -> Result<Nodes, ApiError> {
    let mut nodes = Nodes::default();
    let scope = Scope {
        place: Place::of::<Node>(None),
        fields: None,
    };
    kube.list_each(&scope, |node| {
        _ = nodes.put(&node.name().into(), Some(&node));
    })
    .await?;
    Ok(nodes)
}
