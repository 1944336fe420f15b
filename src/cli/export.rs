//! `nodeimage export`.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::flags::ClusterFlags;
use super::output;
use super::session::{ResolveFlags, Session};
use crate::api::{Condition, Failure, NodeImage, Reason, Resolved, parse_duration};
use crate::controller::client::{Kube, Place};
use crate::image::metadata::Properties;
use crate::image::name::ImageName;
use crate::image::oci::OciUrl;
use crate::image::table::{Entry, LookupTable};
use crate::image::text::{listed, quoted};
use crate::image::versions::Step;
use crate::image::{layout, limits};
use crate::publish::directory::pretty;
use crate::source::file;
use crate::upgrade::cluster::NodeVersion;
use crate::upgrade::config::Config;
use crate::upgrade::registers;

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
pub struct Args {
    /// The NodeImage to read from the cluster
    #[arg(required_unless_present = "image", conflicts_with_all = FOR_RESOLVING)]
    name: Option<String>,
    /// Resolve this image without a cluster, for the config's target
    #[arg(long)]
    image: Option<String>,
    /// The Constellation config to edit
    #[arg(long, default_value = "constellation-conf.yaml", value_name = "FILE")]
    config: PathBuf,
    /// Wait for the NodeImage to be Ready, for 5m or as long as given
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "5m", value_name = "DURATION")]
    #[arg(value_parser = |given: &str| parse_duration("it", given))]
    wait: Option<Duration>,
    /// Print the diff, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Export although Constellation would refuse the step, or an upgrade is under way
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    flags: ResolveFlags,
    #[command(flatten)]
    cluster: ClusterFlags,
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let path = &args.config;
    let read_config = || {
        Ok::<_, Failure>(
            Config::parse(&file::read(path, limits::DOCUMENT_BYTES)?).map_err(|error| error.within(path.display()))?,
        )
    };
    let (config, intent) = (read_config()?, args.flags.trust.signing_intent.clone());
    let (resolved, node_version) = if let Some(image) = &args.image {
        (resolve_for(&config, image, args.flags).await?, None)
    } else {
        let kube = args.cluster.connect().await?;
        let resolved = read_ready(&kube, args.name.as_deref().unwrap_or_default().trim(), args.wait).await?;
        let own = &resolved.trust.intent;
        if let Some(said) = intent.as_ref().filter(|said| !said.trim().eq_ignore_ascii_case(own)) {
            return Err(Reason::IntentNotMet.because(format!("the result has the intent {own}, not {}", quoted(said))));
        }
        (resolved, if args.force { None } else { kube.node_version().await? })
    };
    // The wait may have been long, and an edit made meanwhile must not be lost.
    let config = read_config()?;
    let name = check_result(&config, &resolved, intent.as_deref())?;
    if !args.force {
        check_step(&config, &name, node_version.as_ref())
            .map_err(|failure| failure.reason.because(format!("{}; --force exports anyway", failure.message)))?;
    }
    let edited = config.with_image(&name, &resolved.measurements).map_err(|error| error.within(path.display()))?;
    warn(&config, &name, &resolved);

    let table_path = file::folder_of(path).join(layout::local_table(&name));
    if args.dry_run {
        output::say(&format!("would write {}, with the reference {}", table_path.display(), resolved.reference));
        return print_diff(path, &config.text, &edited);
    }
    let entry = Entry {
        platform: config.platform,
        region: config.region.clone(),
        reference: resolved.reference,
        metadata: Properties::default(),
    };
    // The table goes first: a config that names the image must never be without it.
    file::replace(
        &table_path,
        &pretty(&LookupTable { name: name.clone(), debug: false, entries: vec![entry] }.to_value()),
    )?;
    if edited != config.text {
        file::replace(path, &config.encoding.encode(&edited))?;
    }
    output::print_lines([format!(
        "{} now names {name}, and {} holds its reference",
        path.display(),
        table_path.display()
    )])
}

async fn resolve_for(config: &Config, image: &str, mut flags: ResolveFlags) -> Result<Resolved, Failure> {
    let target = &mut flags.target;
    target.csp.get_or_insert(config.platform.csp);
    target.attestation_variant.get_or_insert(config.platform.variant);
    target.region = target.region.take().or_else(|| config.region.clone());
    target.marketplace |= config.marketplace;
    let session = Session::new(flags)?;
    session.resolve(image, &session.repository()?).await
}

async fn read_ready(kube: &Kube, name: &str, wait: Option<Duration>) -> Result<Resolved, Failure> {
    let give_up = Instant::now() + wait.unwrap_or_default();
    loop {
        let found = kube.get(&Place::of::<NodeImage>(None), name).await?.map(serde_json::from_value::<NodeImage>);
        let not_ready = |why: &str| Reason::ImageNotReady.because(format!("the NodeImage {} {why}", quoted(name)));
        let failure = match found.transpose().map_err(|error| not_ready(&format!("cannot be read: {error}")))? {
            None => not_ready("does not exist"),
            Some(image) => {
                let status = image
                    .status
                    .as_ref()
                    .filter(|status| Some(status.observed_generation) == image.metadata.generation);
                let condition = |kind| {
                    status.and_then(|status| Condition::find(&status.conditions, kind)).filter(|own| !own.is_true())
                };
                if let Some(resolved) = image.current() {
                    condition(Condition::FRESH).inspect(|stale| {
                        output::warn(&format!("the last re-check failed: {}: {}", stale.reason, stale.message));
                    });
                    return Ok(resolved.clone());
                }
                let why = condition(Condition::READY)
                    .map(|ready| format!("is not Ready: {}: {}", ready.reason, ready.message));
                not_ready(why.as_deref().unwrap_or("is not Ready for its current generation; --wait waits for it"))
            }
        };
        if Instant::now() >= give_up {
            return Err(failure);
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

fn check_result(config: &Config, resolved: &Resolved, intent: Option<&str>) -> Result<ImageName, Failure> {
    let (target, title) = (&resolved.target, resolved.title());
    if !target.is_for(config.platform, config.region.as_deref())
        || target.marketplace.unwrap_or(false) != config.marketplace
    {
        let details = [config.region.as_deref(), config.marketplace.then_some("marketplace")].into_iter().flatten();
        let own = listed([config.platform.csp.as_str(), config.platform.variant.as_str()].into_iter().chain(details));
        return Err(Reason::TargetMismatch.because(format!("the result is for {target}, and the config for {own}")));
    }
    let name = resolved.measured_name()?;
    if name.is_uid() {
        return Err(Reason::InvalidImageName
            .because(format!("{name} is an early version uid, which the Constellation CLI no longer reads")));
    }
    let own = &resolved.trust.intent;
    if resolved.trust.signer.is_none() && !intent.is_some_and(|said| said.trim().eq_ignore_ascii_case(own)) {
        return Err(
            Reason::SignatureMissing.because(format!("{title} is unsigned; to export it, say --signing-intent {own}"))
        );
    }
    Ok(name)
}

/// The Constellation CLI writes the measurements before it checks the step, so a step that it refuses must not reach it.
fn check_step(config: &Config, name: &ImageName, node_version: Option<&NodeVersion>) -> Result<(), Failure> {
    let from = match (node_version, &config.image) {
        (Some(own), _) if own.outdated || own.upgrading_kubernetes => {
            return Err(Reason::UpgradeInProgress.because("an upgrade is under way in the cluster"));
        }
        (Some(own), _) => own.version().map_err(|why| Reason::InvalidCluster.because(why))?,
        (None, Some(image)) => {
            image
                .parse::<ImageName>()
                .map_err(|error| Reason::InvalidUpgrade.because(format!("the config's image: {error}")))?
                .version
        }
        (None, None) => return Ok(()),
    };
    let objection = Step::between(&from, &name.version).objection().filter(|_| from != name.version);
    objection.map_or(Ok(()), |why| {
        Err(Reason::InvalidUpgrade.because(format!("Constellation would refuse v{from} to {}: {why}", name.tag())))
    })
}

fn warn(config: &Config, name: &ImageName, resolved: &Resolved) {
    let left = registers::left_enforced(&config.registers, &resolved.measurements);
    let weakened = registers::no_longer_enforced(&registers::merge_changes(&config.registers, &resolved.measurements));
    let warnings = [
        (!left.is_empty())
            .then(|| format!("enforced registers that the signed file lacks stay as they were: {}", listed(&left))),
        (!weakened.is_empty()).then(|| format!("registers that are no longer enforced: {}", listed(&weakened))),
        (resolved.debug || name.is_open()).then(|| format!("{name} is a debug or console image")),
        OciUrl::is_meant(&resolved.reference)
            .then(|| "the Constellation CLI cannot download an oci:// reference; use nodeimage pull".into()),
    ];
    warnings.iter().flatten().for_each(|warning| output::warn(warning));
}

fn print_diff(path: &Path, old: &str, new: &str) -> Result<(), Failure> {
    let name = path.display().to_string();
    // No context lines: a config may hold cloud credentials.
    let diff =
        similar::TextDiff::from_lines(old, new).unified_diff().context_radius(0).header(&name, &name).to_string();
    output::print_lines(diff.lines().map(Into::into))
}
