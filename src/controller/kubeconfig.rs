//! Finds the cluster as kubectl does, or from inside a pod.

use std::error::Error;
use std::path::{Path, PathBuf};

use kube::Config;
use kube::config::{KubeConfigOptions, Kubeconfig};

use crate::api::{Failure, Reason};
use crate::format::text::quoted;

pub struct Found {
    pub config: Config,
    /// The server and the context, for messages.
    pub address: String,
}

/// A YAML error quotes the lines around it, which may hold a token, so only its first line is kept.
pub fn unusable(error: &dyn Error) -> Failure {
    let error = error.to_string();
    let first = error.lines().next().unwrap_or_default();
    Reason::InvalidCluster.because(format!(
        "no cluster can be reached; check KUBECONFIG or --kubeconfig: {first}"
    ))
}

pub async fn find(kubeconfig: Option<&Path>, context: Option<&str>) -> Result<Found, Failure> {
    let paths = match kubeconfig {
        Some(path) => vec![path.to_owned()],
        None => files_of_user(),
    };
    let mut merged = Kubeconfig::default();
    for path in &paths {
        merged = Kubeconfig::read_from(path)
            .and_then(|next| merged.merge(next))
            .map_err(|error| unusable(&error))?;
    }

    let options = KubeConfigOptions {
        context: context.map(Into::into).or(merged.current_context.clone()),
        ..KubeConfigOptions::default()
    };
    let config = if kubeconfig.is_none() && options.context.is_none() {
        Config::infer().await.map_err(|error| unusable(&error))?
    } else {
        let chosen = Config::from_custom_kubeconfig(merged, &options).await;
        chosen.map_err(|error| unusable(&error))?
    };

    // A password in the URL stays out of it.
    let authority = config
        .cluster_url
        .authority()
        .map_or("", |authority| authority.as_str());
    let server = authority.rsplit('@').next().unwrap_or_default();
    let address = match &options.context {
        Some(context) => format!("{server} (context {})", quoted(context)),
        None => server.into(),
    };
    Ok(Found { config, address })
}

/// As for kubectl, a file that is listed and does not exist is skipped.
fn files_of_user() -> Vec<PathBuf> {
    let mut paths = match std::env::var_os("KUBECONFIG") {
        Some(listed) if !listed.is_empty() => std::env::split_paths(&listed).collect(),
        _ => Vec::from_iter(std::env::home_dir().map(|home| home.join(".kube/config"))),
    };
    paths.retain(|path| path.exists());
    paths
}
