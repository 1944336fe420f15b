//! `nodeimage run`.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::flags::{ClusterFlags, RegistryFlags, TargetFlags, switch};
use crate::api::{Failure, Reason};
use crate::controller::{self, Options};
use crate::format::text::{is_object_name, quoted};
use crate::image::target::{Csp, Variant, parse_region};
use crate::reconcile::output::values::check_namespace;
use crate::reconcile::pool::objects::Provisioners;
use crate::reconcile::selector::Selector;
use crate::reconcile::state::Settings;
use crate::source::bucket;

#[derive(clap::Args)]
#[expect(clippy::struct_excessive_bools, reason = "each is a flag")]
pub struct Args {
    /// The namespace of the Secrets and ConfigMaps that objects name [default: the pod's, or the
    /// context's]
    #[arg(long, env = "NODEIMAGE_NAMESPACE", value_parser = object_name)]
    namespace: Option<String>,
    /// The cloud, for objects that name none [default: the cluster's]
    #[arg(long, env = "NODEIMAGE_CSP")]
    csp: Option<Csp>,
    /// The region, for objects that name none [default: the Nodes']
    #[arg(long, env = "NODEIMAGE_REGION", value_parser = parse_region)]
    region: Option<String>,
    /// The attestation variant, for objects that name none [default: the join service's]
    #[arg(long, env = "NODEIMAGE_ATTESTATION_VARIANT", value_name = "VARIANT")]
    attestation_variant: Option<Variant>,
    /// Where /healthz, /readyz and /metrics are served
    #[arg(long, env = "NODEIMAGE_LISTEN", default_value = "127.0.0.1:8080", value_name = "ADDR", value_parser = address)]
    listen: SocketAddr,
    /// Write only to objects whose labels match, such as shard=a
    #[arg(long, env = "NODEIMAGE_SELECTOR")]
    selector: Option<Selector>,
    /// Act on the NodeImageRollout, which writes join-config and NodeVersion
    #[arg(long, env = "NODEIMAGE_ROLLOUT", value_parser = switch)]
    rollout: bool,
    /// The only namespaces that a NodeImage's output may go to, joined by commas
    #[arg(
        long,
        env = "NODEIMAGE_OUTPUT_NAMESPACES",
        value_delimiter = ',',
        value_name = "LIST"
    )]
    output_namespaces: Vec<String>,
    /// Read Karpenter's node classes and claims, for NodeImagePools
    #[arg(long, env = "NODEIMAGE_KARPENTER", value_parser = switch)]
    karpenter: bool,
    /// The namespaces in which Cluster API's objects are read for NodeImagePools, joined by commas
    #[arg(
        long,
        env = "NODEIMAGE_CLUSTER_API_NAMESPACES",
        value_delimiter = ',',
        value_name = "LIST"
    )]
    cluster_api_namespaces: Vec<String>,
    /// The only namespaces in which a NodeImageVerifier may edit Trustee's ConfigMap, joined by commas
    #[arg(
        long,
        env = "NODEIMAGE_VERIFIER_NAMESPACES",
        value_delimiter = ',',
        value_name = "LIST"
    )]
    verifier_namespaces: Vec<String>,
    /// Let a repository with workloadIdentity read its bucket as this process's AWS identity
    #[arg(long, env = "NODEIMAGE_WORKLOAD_IDENTITY", value_parser = switch)]
    workload_identity: bool,
    /// Write only while holding a Lease, so that several replicas can run
    #[arg(long, env = "NODEIMAGE_LEADER_ELECT", value_parser = switch)]
    leader_elect: bool,
    /// The Lease's name [default: nodeimage, followed by a hash of the selector if there is one]
    #[arg(long, env = "NODEIMAGE_LEASE_NAME", value_name = "NAME", value_parser = object_name)]
    lease_name: Option<String>,
    /// How many statuses are written at once
    #[arg(long, env = "NODEIMAGE_CONCURRENCY", default_value_t = 16, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    concurrency: u16,
    /// The format of the log
    #[arg(
        long,
        env = "NODEIMAGE_LOG_FORMAT",
        default_value = "text",
        value_name = "FORMAT",
        ignore_case = true
    )]
    log_format: LogFormat,
    /// error, warn, info or debug
    #[arg(
        long,
        env = "NODEIMAGE_LOG_LEVEL",
        default_value = "info",
        value_name = "LEVEL"
    )]
    log_level: Level,
    #[command(flatten)]
    registries: RegistryFlags,
    #[command(flatten)]
    cluster: ClusterFlags,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

fn object_name(given: &str) -> Result<String, &'static str> {
    let name = given.trim();
    if !is_object_name(name) {
        return Err("a Kubernetes name is made of lower-case letters, digits, - and .");
    }
    Ok(name.into())
}

/// Also reads `:8080`, as operators written in Go take it.
fn address(given: &str) -> Result<SocketAddr, &'static str> {
    let given = given.trim().replace("localhost", "127.0.0.1");
    let host = if given.starts_with(':') {
        "0.0.0.0"
    } else {
        ""
    };
    format!("{host}{given}")
        .parse()
        .map_err(|_| "write an address and port, such as 0.0.0.0:8080")
}

fn output_namespaces(given: &[String], own: &str) -> Result<Vec<&'static str>, Failure> {
    let namespaces = namespaces("--output-namespaces", given)?;
    for namespace in &namespaces {
        check_namespace(namespace, Some(own)).map_err(|failure| {
            Reason::InvalidSpec.because(failure.within("--output-namespaces").message)
        })?;
    }
    Ok(namespaces)
}

fn namespaces(flag: &str, given: &[String]) -> Result<Vec<&'static str>, Failure> {
    let mut namespaces: BTreeSet<_> = given.iter().map(|namespace| namespace.trim()).collect();
    namespaces.remove("");
    for &namespace in &namespaces {
        if !is_object_name(namespace) || namespace.contains('.') {
            return Err(Reason::InvalidSpec.because(format!(
                "{flag}: {} is no name of a namespace",
                quoted(namespace)
            )));
        }
    }
    // The watches name them for as long as the process runs.
    Ok(namespaces
        .into_iter()
        .map(|namespace| &*namespace.to_owned().leak())
        .collect())
}

pub async fn run(args: Args) -> Result<(), Failure> {
    // Only our own messages: libraries log response bodies, and those may be Secrets.
    let logs = tracing_subscriber::registry()
        .with(Targets::new().with_target(env!("CARGO_CRATE_NAME"), args.log_level));
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false);
    match args.log_format {
        LogFormat::Text => logs.with(lines).init(),
        LogFormat::Json => logs.with(lines.json().flatten_event(true)).init(),
    }
    let kube = args.cluster.connect_operator().await?;
    let selector = args.selector.unwrap_or_default();
    let lease = if args.leader_elect {
        Some(args.lease_name.unwrap_or_else(|| selector.lease_name()))
    } else {
        None
    };
    let target = TargetFlags {
        csp: args.csp,
        region: args.region,
        attestation_variant: args.attestation_variant,
        ..TargetFlags::default()
    };
    let namespace = args
        .namespace
        .unwrap_or_else(|| kube.client.default_namespace().into());
    let options = Options {
        settings: Settings {
            target: target.spec(),
            selector,
            rollout: args.rollout,
            output_namespaces: output_namespaces(&args.output_namespaces, &namespace)?,
            provisioners: Provisioners {
                karpenter: args.karpenter,
                cluster_api_namespaces: namespaces(
                    "--cluster-api-namespaces",
                    &args.cluster_api_namespaces,
                )?,
            },
            verifier_namespaces: namespaces("--verifier-namespaces", &args.verifier_namespaces)?,
            buckets: bucket::Defaults::of_environment(args.workload_identity),
            namespace,
        },
        listen: args.listen,
        lease,
        concurrency: args.concurrency,
        registries: args.registries.rules(),
    };
    controller::run(kube, options).await
}
