//! `nodeimage prune`.

use std::path::PathBuf;

use jiff::Timestamp;
use serde_json::json;

use super::flags::{self, ClusterFlags, ConnectionFlags, ResolveFlags};
use super::output::{self, Output};
use super::session::Session;
use crate::api::{Failure, NodeImage, NodeImagePool, Reason};
use crate::controller::client::Kube;
use crate::controller::live_cluster;
use crate::controller::scope::Place;
use crate::format::text::quoted;
use crate::image::name::ImageName;
use crate::manifests::Manifests;
use crate::publish::in_use::InUse;
use crate::publish::prune::{self, Judged};
use crate::publish::store::{Gap, Store, Writer};

#[derive(clap::Args)]
pub struct Args {
    /// The repository: a directory or an s3:// URL
    #[arg(long, value_name = "DIR|s3://…")]
    repository: PathBuf,
    /// How many of each stream's newest images stay
    #[arg(long, default_value_t = 3, value_name = "N")]
    keep: usize,
    /// Withdraw this image, however new it is, and no other; repeat for more
    #[arg(long, value_name = "NAME", conflicts_with_all = ["keep", "at"])]
    image: Vec<String>,
    /// Also keep what these manifests name: a file, a folder or -; repeat for more
    #[arg(short, long = "filename", value_name = "PATH")]
    filename: Vec<PathBuf>,
    /// Also keep what the cluster names, runs or last ran
    #[arg(long)]
    cluster: bool,
    /// Remove the old images. Without this, they are only listed
    #[arg(long)]
    delete: bool,
    /// Judge promises in the metadata as of this date
    #[arg(long, value_name = "DATE", value_parser = flags::time)]
    at: Option<Timestamp>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    kube: ClusterFlags,
    #[command(flatten)]
    connection: ConnectionFlags,
}

async fn named_in_cluster(kube: &Kube, store: &Store) -> Result<Vec<InUse>, Failure> {
    let mut in_use = Vec::new();
    let explain = |error| kube.failure(&error);
    for object in kube
        .list(&Place::of::<NodeImage>(None))
        .await
        .map_err(explain)?
    {
        let name = quoted(object["metadata"]["name"].as_str().unwrap_or_default());
        let image = serde_json::from_value(object).map_err(|error| {
            Reason::InvalidSpec.because(format!("the NodeImage {name} cannot be read: {error}"))
        })?;
        in_use.extend(InUse::by_object(image)?);
    }
    let pools = Place::of::<NodeImagePool>(None);
    if kube.serves(&pools).await.map_err(explain)? {
        for object in kube.list(&pools).await.map_err(explain)? {
            let pool = serde_json::from_value(object).map_err(|error| {
                Reason::InvalidSpec.because(format!("a NodeImagePool cannot be read: {error}"))
            })?;
            in_use.extend(InUse::by_pool(pool)?);
        }
    }
    if let Some(node_version) = live_cluster::node_version(kube).await.map_err(explain)? {
        in_use.extend(InUse::by_node_version(&node_version.version()?, store).await?);
    }
    Ok(in_use)
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let session = Session::new(ResolveFlags {
        connection: args.connection,
        ..ResolveFlags::default()
    })?;
    let store = session.store(&args.repository, Gap::Refused)?;
    store.check_exists().await?;
    let withdrawn = args
        .image
        .iter()
        .map(|image| image.parse())
        .collect::<Result<Vec<ImageName>, _>>()?;
    let manifests = Manifests::read(&args.filename, None, output::warn)?;
    if let Some(doubt) = manifests.doubt {
        return Err(doubt);
    }
    if !args.filename.is_empty() && manifests.images.is_empty() {
        return Err(Reason::InvalidSpec
            .because("the manifests hold no NodeImage, so they would keep nothing"));
    }
    let mut in_use = Vec::new();
    for (name, spec) in &manifests.images {
        in_use.push(InUse::by_spec(name, spec)?);
    }
    if args.cluster || args.kube.is_given() {
        in_use.extend(named_in_cluster(&args.kube.connect().await?, &store).await?);
    }
    let prune = async |writer: Option<&Writer>| {
        let judged = if withdrawn.is_empty() {
            let now = args.at.unwrap_or_else(Timestamp::now);
            prune::judge(&store, args.keep, &in_use, now).await?
        } else {
            prune::judge_named(&store, &withdrawn, &in_use).await?
        };
        // Shown before anything goes: once a table is removed, nothing else records its cloud references.
        show(&args.output, &judged, withdrawn.is_empty())?;
        if let Some(writer) = writer {
            prune::remove(writer, &judged).await?;
        }
        Ok(judged.iter().filter(|image| !image.is_kept()).count())
    };
    let old = if args.delete {
        super::publish::with_lock(&store, async |writer| prune(Some(writer)).await).await?
    } else {
        prune(None).await?
    };
    output::say(&match (old, args.delete) {
        (0, _) => "no image is old".into(),
        (count, true) => format!("{count} removed; their cloud images are yours to delete"),
        (_, false) if !withdrawn.is_empty() => "nothing is removed without --delete".into(),
        (count, false) => format!("{count} old, and none removed; --delete removes them"),
    });
    Ok(())
}

fn show(output: &Output, judged: &[Judged], says_what_is_kept: bool) -> Result<(), Failure> {
    let (kept, old): (Vec<_>, Vec<_>) = judged.iter().partition(|image| image.is_kept());
    output.show(&json!({"old": old, "kept": kept}), || {
        old.iter().flat_map(|image| lines(image)).collect()
    })?;
    if says_what_is_kept {
        for image in &kept {
            let why = image.kept_because.as_deref().unwrap_or_default();
            output::say(&format!("keeping {}: {why}", image.image));
        }
    }
    Ok(())
}

fn lines(image: &Judged) -> Vec<String> {
    let row = |listed: &prune::CloudImage| {
        [
            String::new(),
            listed.csp.into(),
            listed.attestation_variant.into(),
            listed.region.clone().unwrap_or("-".into()),
            listed.reference.clone(),
        ]
    };
    let rows: Vec<_> = image.references.iter().map(row).collect();
    let mut lines = vec![image.image.clone()];
    lines.extend(output::columns(&rows));
    lines
}
