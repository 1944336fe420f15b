//! `nodeimage export`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::flags::{ClusterFlags, ResolveFlags};
use super::session::Session;
use super::{output, stored_image};
use crate::api::{DEFAULT_REPOSITORY, Failure, Reason, parse_duration};
use crate::approve::{Approved, approve_verified};
use crate::constellation::cluster::NODE_VERSION;
use crate::constellation::config::Config;
use crate::constellation::export::{Export, LiveCluster, Options, TERMS};
use crate::constellation::step::{self, Tool};
use crate::constellation::terraform;
use crate::controller::live_cluster;
use crate::format::limits;
use crate::format::text::{listed, quoted};
use crate::image::{layout, marketplace};
use crate::publish::store::pretty;
use crate::source::file;

/// What a NodeImage's status has settled already, so that giving it would change nothing.
const FOR_RESOLVING: [&str; 13] = [
    "image",
    "repository",
    "filename",
    "lookup_table",
    "lookup_table_key",
    "key",
    "subject",
    "issuer",
    "trusted_root",
    "require_log",
    "rekor_url",
    "TargetFlags",
    "ConnectionFlags",
];

#[derive(clap::Args)]
#[expect(
    clippy::struct_excessive_bools,
    reason = "each is a switch of the command line"
)]
pub struct Args {
    /// The NodeImage to read from the cluster
    #[arg(required_unless_present = "image", conflicts_with_all = FOR_RESOLVING)]
    name: Option<String>,
    /// Resolve this image in place of reading a NodeImage, for the config's target, or with
    /// --terraform the cluster's
    #[arg(long)]
    image: Option<String>,
    /// The Constellation config to edit
    #[arg(long, default_value = "constellation-conf.yaml", value_name = "FILE")]
    config: PathBuf,
    /// Write the image and attestation of Terraform's constellation_cluster into this
    /// .auto.tfvars.json, and no config
    #[arg(long, value_name = "FILE", conflicts_with_all = ["config", "pin_versions"])]
    terraform: Option<PathBuf>,
    /// Wait for the NodeImage to be Ready, for 5m or as long as given
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "5m", value_name = "DURATION")]
    #[arg(value_parser = |given: &str| parse_duration("it", given))]
    wait: Option<Duration>,
    /// Print the diff, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Replace each "latest" firmware version in the config with the cluster's, so that it needs no
    /// CDN
    #[arg(long)]
    pin_versions: bool,
    /// With --image, judge the step against the cluster, and not against the config's image
    #[arg(long)]
    cluster: bool,
    /// Registers that the signed file lacks, and that are meant to stay enforced, joined by commas
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    keep_registers: Vec<u32>,
    /// Export although Constellation would skip the step, which can lock every node out
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    flags: ResolveFlags,
    #[command(flatten)]
    connection: ClusterFlags,
}

impl Args {
    fn options(&self) -> Options<'_> {
        let tool = if self.terraform.is_some() {
            Tool::Terraform
        } else {
            Tool::ConstellationCli
        };
        Options {
            tool,
            force: self.force,
            keep_registers: &self.keep_registers,
        }
    }
}

pub async fn run(args: Args) -> Result<(), Failure> {
    match args.terraform.clone() {
        Some(path) => run_for_terraform(args, &path).await,
        None => run_for_config(args).await,
    }
}

async fn run_for_config(mut args: Args) -> Result<(), Failure> {
    let config = read_config(&args.config)?;
    args.flags
        .target
        .complete_with(config.platform, config.region.as_deref());
    args.flags.target.marketplace |= config.marketplace;
    let export = find_export(&mut args).await?;
    let cluster = read_cluster(&args).await?;
    write_config(&args, &export, cluster.as_ref())
}

async fn run_for_terraform(mut args: Args, path: &Path) -> Result<(), Failure> {
    if args.image.is_some() {
        let cluster = require_cluster(&args).await?;
        if let Ok(target) = &cluster.target {
            args.flags
                .target
                .complete_with(target.platform, target.region.as_deref());
        }
        let present = &cluster.node_version.image.reference;
        args.flags.target.marketplace |=
            marketplace::is_marketplace(present) && !marketplace::is_alias(present);
    }
    let export = find_export(&mut args).await?;
    terraform::check_variant(export.platform.variant)?;
    let cluster = require_cluster(&args).await?;
    write_variables(&args, path, &export, &cluster)
}

async fn find_export(args: &mut Args) -> Result<Export, Failure> {
    let intent = args.flags.trust.signing_intent.clone();
    let approved = match (&args.image, &args.name) {
        (Some(image), _) => {
            let session = Session::for_reading(std::mem::take(&mut args.flags))?;
            let repository = session.repository()?;
            let resolved = session.resolve(image, &repository).await?;
            approve_verified(&resolved, DEFAULT_REPOSITORY, &repository.policy, TERMS)?
        }
        (None, name) => {
            let kube = args.connection.connect().await?;
            let name = name.as_deref().unwrap_or_default().trim();
            let approved = stored_image::approve(&kube, name, TERMS, args.wait).await?;
            check_intent_is(&approved, intent.as_deref())?;
            approved
        }
    };
    Export::new(&approved, intent.as_deref())
}

fn check_intent_is(approved: &Approved, said: Option<&str>) -> Result<(), Failure> {
    let found = &approved.resolved().trust.intent;
    match said {
        Some(said) if !said.trim().eq_ignore_ascii_case(found) => Err(Reason::IntentNotMet
            .because(format!(
                "the result has the intent {found}, not {}",
                quoted(said)
            ))),
        _ => Ok(()),
    }
}

fn read_config(path: &Path) -> Result<Config, Failure> {
    Ok(Config::parse(&file::read(path, limits::DOCUMENT_BYTES)?)
        .map_err(|error| error.within(path.display()))?)
}

fn write_variables(
    args: &Args,
    path: &Path,
    export: &Export,
    cluster: &LiveCluster,
) -> Result<(), Failure> {
    let join = cluster.join_config_for(export)?;
    let before = join.registers.clone()?;
    let mut warnings = export.check_against_cluster(cluster, &before, &args.options())?;
    let old = file::read_if_present(path, limits::DOCUMENT_BYTES)?.unwrap_or_default();
    let old = terraform::Variables::parse(&old).map_err(|error| error.within(path.display()))?;
    let mut new = old.clone();
    new.set_image(export, join)?;

    if let Err(unknown) = &cluster.target {
        warnings.push(format!(
            "the result's target is not checked against the cluster: {}",
            unknown.message
        ));
    }
    if !path.to_string_lossy().ends_with(".json") {
        warnings
            .push("Terraform reads a variables file as JSON only if its name ends in .json".into());
    }
    warnings.extend(export.remarks(&before));
    output::warn_all(&warnings);

    let [old, new] = [old, new].map(|variables| variables.to_string());
    if args.dry_run {
        return print_diff(path, &old, &new);
    }
    file::replace(path, new.as_bytes())?;
    output::say(
        "export again after every rollout: from an older file, Terraform's next update locks the nodes out",
    );
    output::print_lines([format!("{} now names {}", path.display(), export.name)])
}

fn write_config(
    args: &Args,
    export: &Export,
    cluster: Option<&LiveCluster>,
) -> Result<(), Failure> {
    let Export {
        name,
        reference,
        resolved,
        ..
    } = export;
    let path = &args.config;
    // A wait may have been long, and an edit made meanwhile must not be lost.
    let config = read_config(path)?;
    export.check_is_for_config(&config)?;
    let mut warnings = match cluster {
        Some(cluster) => {
            export.check_against_cluster(cluster, &config.registers, &args.options())?
        }
        None => export.check_against_config(&config, &args.options())?,
    };
    step::merge_registers(&config.registers, &resolved.measurements)?;
    let pinned = match cluster {
        Some(cluster) if args.pin_versions => cluster.firmware_for(export, &config)?,
        _ => Vec::new(),
    };
    let edited = config
        .with_image(name, &resolved.measurements)
        .and_then(|text| config.with_firmware(text, &pinned))
        .map_err(|error| error.within(path.display()))?;

    warnings.extend(export.remarks(&config.registers));
    if !config.latest.is_empty() && !args.pin_versions {
        warnings.push(format!(
            "the config still depends on the CDN of Edgeless Systems, for the latest {}; --pin-versions takes the cluster's",
            listed(&config.latest)
        ));
    }
    if export.has_its_disk_at_the_vendors() {
        warnings.push("the config still depends on the CDN of Edgeless Systems for its disk; mirror --raw-images copies that".into());
    }
    output::warn_all(&warnings);

    let table_path = file::folder_of(path).join(layout::local_table(name));
    if args.dry_run {
        output::say(&format!(
            "would write {}, with the reference {reference}",
            table_path.display()
        ));
        return print_diff(path, &config.text, &edited);
    }
    // The table goes first: a config that names the image must never be without it.
    file::replace(&table_path, &pretty(&export.local_table().to_value()))?;
    if edited != config.text {
        file::replace(path, &config.encoding.encode(&edited))?;
    }
    output::print_lines([format!(
        "{} now names {name}, and {} holds its reference",
        path.display(),
        table_path.display()
    )])
}

/// The cluster that the step is judged against. A NodeImage may also live in a cluster that is not
/// Constellation's.
async fn read_cluster(args: &Args) -> Result<Option<LiveCluster>, Failure> {
    if args.cluster || args.pin_versions {
        return require_cluster(args).await.map(Some);
    }
    if args.image.is_some() {
        return Ok(None);
    }
    match live_cluster::read(&args.connection.connect().await?, output::warn).await {
        Err(failure) if args.force => {
            output::warn(&failure.message);
            Ok(None)
        }
        read => read,
    }
}

async fn require_cluster(args: &Args) -> Result<LiveCluster, Failure> {
    let kube = args.connection.connect().await?;
    live_cluster::read(&kube, output::warn)
        .await?
        .ok_or_else(|| {
            Reason::InvalidCluster.because(format!(
                "{} has no NodeVersion {NODE_VERSION}; is it a Constellation cluster?",
                kube.name()
            ))
        })
}

fn print_diff(path: &Path, old: &str, new: &str) -> Result<(), Failure> {
    let name = path.display().to_string();
    // No context lines: a config may hold cloud credentials.
    let diff = similar::TextDiff::from_lines(old, new)
        .unified_diff()
        .context_radius(0)
        .header(&name, &name)
        .to_string();
    output::print_lines(diff.lines().map(Into::into))
}
