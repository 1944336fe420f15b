//! Reads a Constellation cluster once, for a command that runs outside the operator.

use serde_json::Value;

use super::client::Kube;
use super::scope::Scope;
use crate::api::{Failure, Reason};
use crate::constellation::cluster::{
    JOIN_CONFIG, JOIN_SERVICE, JoinConfig, NODE_VERSION, NodeVersion,
};
use crate::constellation::export::LiveCluster;
use crate::constellation::join_service::JoinService;
use crate::reconcile::api_error::ApiError;
use crate::reconcile::facts::{Nodes, Sources};
use crate::reconcile::watch::Watch;

/// `None` if the cluster has no NodeVersion. A user may be allowed to read no more than that, so
/// any other denial only causes a warning.
pub async fn read(kube: &Kube, warn: impl Fn(&str)) -> Result<Option<LiveCluster>, Failure> {
    let explain = |error| kube.failure(&error);
    let Some(node_version) = node_version(kube).await.map_err(explain)? else {
        return Ok(None);
    };
    let join = match get(kube, Watch::JOIN_CONFIG, JOIN_CONFIG, JoinConfig::read).await {
        Ok(Some(join)) => Ok(join),
        Ok(None) => Err(Reason::InvalidCluster
            .because(format!("there is no ConfigMap kube-system/{JOIN_CONFIG}"))),
        Err(error) => Err(explain(error)),
    };
    let join_service = or_warn(
        get(kube, Watch::JOIN_SERVICE, JOIN_SERVICE, JoinService::read).await,
        "the cluster's target",
        &warn,
    )
    .map_err(explain)?;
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

pub async fn node_version(kube: &Kube) -> Result<Option<NodeVersion>, ApiError> {
    get(kube, Watch::NODE_VERSION, NODE_VERSION, NodeVersion::read).await
}

async fn get<T>(
    kube: &Kube,
    watch: Watch,
    name: &str,
    read: fn(&Value) -> T,
) -> Result<Option<T>, ApiError> {
    let found = kube.get(&Scope::of(watch, "").place, name).await?;
    Ok(found.as_ref().map(read))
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

    kube.list_each(&Scope::of(Watch::NODES, ""), |node| {
        _ = nodes.put(&node.name().into(), Some(&node));
    })
    .await?;
    Ok(nodes)
}
