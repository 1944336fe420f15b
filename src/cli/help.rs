//! The examples in each command's help, and the flags that it leaves out.

use clap::Arg;

use super::flags::{RegistryFlags, TargetFlags, TrustFlags};

/// Several commands share one set of flags, and accept all of it. This hides those that have no effect
/// on a command, each by its name or by the heading of its group.
pub fn hiding(unused: &'static [&'static str]) -> impl FnMut(Arg) -> Arg {
    move |flag| {
        let names = [flag.get_long(), flag.get_help_heading()];
        let is_unused = names
            .into_iter()
            .flatten()
            .any(|name| unused.contains(&name));
        if is_unused { flag.hide(true) } else { flag }
    }
}

pub const UNUSED_BY_VERIFY: &[&str] = &[
    "client-cert",
    "client-key",
    "virtual-hosted-style",
    "workload-identity",
];
pub const UNUSED_BY_VERSIONS: &[&str] = &[
    "lookup-table",
    "lookup-table-key",
    TargetFlags::HEADING,
    TrustFlags::HEADING,
    RegistryFlags::HEADING,
];
pub const UNUSED_BY_MEASURE: &[&str] = &["lookup-table", "lookup-table-key", "marketplace"];
pub const UNUSED_BY_PUBLISH: &[&str] = &["marketplace"];
pub const UNUSED_BY_MIRROR: &[&str] = &[
    "lookup-table",
    "region",
    "attestation-variant",
    "marketplace",
    "architecture",
    "disk-format",
];
pub const UNUSED_BY_PULL: &[&str] = &["marketplace"];
pub const UNUSED_BY_LINT: &[&str] = &["lookup-table", TargetFlags::HEADING, RegistryFlags::HEADING];

pub const OVERVIEW: &str = "\
Examples:
  nodeimage status                  # what the cluster runs, and what is in the way
  nodeimage resolve -f manifests/   # check manifests before they are merged

Commands that read a repository take these variables in place of absent flags:
  NODEIMAGE_REPOSITORY, NODEIMAGE_KEY, NODEIMAGE_CSP, NODEIMAGE_REGION,
  NODEIMAGE_ATTESTATION_VARIANT

Exit codes: 0 done, 1 refused or not found, 2 wrong usage, 3 an outage that is worth a retry,
4 a difference that diff --exit-code found.";

pub const RUN: &str = "\
Example:
  nodeimage run --namespace nodeimage-system --rollout";

pub const STATUS: &str = "\
Examples:
  nodeimage status
  nodeimage status --context production -o json";

pub const RECONCILE: &str = "\
Example:
  nodeimage reconcile workers --timeout 30s";

pub const RESOLVE: &str = "\
Examples:
  nodeimage resolve v2.24.0 --repository ./images --key release.pub \\
    --csp gcp --attestation-variant gcp-sev-snp
  nodeimage resolve -f manifests/ --csp aws --region eu-west-1 --attestation-variant aws-sev-snp";

pub const VERIFY: &str = "\
Example:
  nodeimage verify measurements.json --key release.pub";

pub const EXPORT: &str = "\
Examples:
  nodeimage export workers --wait=2m
  nodeimage export --image v2.24.1 --repository ./images --key release.pub --dry-run
  nodeimage export workers --terraform image.auto.tfvars.json";

pub const DIFF: &str = "\
Example:
  nodeimage diff v2.24.0 v2.24.1 -f repository.yaml --csp gcp --attestation-variant gcp-sev-snp";

pub const VERSIONS: &str = "\
Examples:
  nodeimage versions --repository ./images
  nodeimage versions --repository ./images --from v2.23.1";

pub const MEASURE: &str = "\
Examples:
  nodeimage measure image.raw
  nodeimage measure image.raw --against v2.24.0 --repository ./images --key release.pub";

pub const PUBLISH: &str = "\
Examples:
  nodeimage publish v2.25.0 --repository ./images --lookup-table info.json \\
    --measurements aws.json --signing-key cosign.key
  nodeimage publish v2.25.0 --attach oci://registry.example.com/os:v2.25.0 \\
    --measurements qemu.json --signing-key cosign.key";

pub const MIRROR: &str = "\
Examples:
  nodeimage mirror v2.24.0 --repository https://images.example.com --key release.pub --to ./images
  nodeimage mirror --versions ~2.24 -f repository.yaml --to s3://images/os --raw-images";

pub const PRUNE: &str = "\
Examples:
  nodeimage prune --repository ./images --keep 5 -f manifests/
  nodeimage prune --repository ./images --image v2.24.1 --delete";

pub const PULL: &str = "\
Example:
  nodeimage pull v2.24.0 -o disk.raw -f repository.yaml --csp qemu --attestation-variant qemu-vtpm";

pub const LINT: &str = "\
Examples:
  nodeimage lint ./images --key release.pub
  nodeimage lint properties.yaml";

pub const CRDS: &str = "\
Examples:
  nodeimage crds | kubectl apply -f -
  nodeimage crds --json-schema schemas/";

pub const COMPLETIONS: &str = "\
Example:
  nodeimage completions bash > ~/.local/share/bash-completion/completions/nodeimage";
