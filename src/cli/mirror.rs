//! `nodeimage mirror`.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::time::{Duration, Instant};

use url::Url;

use super::flags::{GapFlag, ResolveFlags};
use super::session::Session;
use super::versions::StreamFlags;
use super::{help, output};
use crate::api::{Failure, Reason};
use crate::image::firmware;
use crate::image::name::{ImageName, Stream};
use crate::image::target::{Csp, Variant};
use crate::image::versions::Range;
use crate::oci::url::{OciUrl, Prefix};
use crate::publish;
use crate::publish::mirror::Mirror;
use crate::publish::mirror::oci::{DiskMirror, Evidence};
use crate::publish::provenance::Trusted;
use crate::publish::store::Writer;
use crate::resolve::Pipeline;
use crate::source::{self, parse_url};

/// If the documents of so many images in a row meet an outage, the rest would only wait through their
/// retries too.
const MOST_OUTAGES: usize = 3;
/// Listing costs as much as the lists are long, so it is not done for each image.
const LIST_EVERY: Duration = Duration::from_mins(1);

#[derive(clap::Args)]
#[command(mut_args(help::hiding(help::UNUSED_BY_MIRROR)))]
pub struct Args {
    /// The images to copy: names, or oci:// URLs
    #[arg(required_unless_present_any = ["versions", "attestation"], conflicts_with = "lookup_table")]
    image: Vec<String>,
    /// The repository to copy into: an s3:// URL, or a directory, which is created if need be
    #[arg(
        long,
        value_name = "DIR|s3://…",
        required_unless_present = "to_registry"
    )]
    to: Option<String>,
    /// Copy OCI disks and their attachments below this place: those of --csp, else all. An unsigned
    /// table is pointed there
    #[arg(long, value_name = "HOST[/PATH]", value_parser = |given: &str| given.parse::<Prefix>().map_err(|error| error.to_string()))]
    to_registry: Option<Prefix>,
    /// Copy every listed version in this semver range, such as ">=2.23"
    #[arg(
        long,
        value_name = "RANGE",
        requires = "to",
        conflicts_with = "lookup_table"
    )]
    versions: Option<Range>,
    /// Copy the firmware versions that "latest" stands for in this variant's configs; repeat for
    /// more
    #[arg(long, value_name = "VARIANT", requires = "to", value_parser = firmware::parse_variant)]
    attestation: Vec<Variant>,
    /// Copy raw images too: those of --csp, else all
    #[arg(long, requires = "to")]
    raw_images: bool,
    /// The URL that the copy is served at. An unsigned table's download URLs are pointed there
    #[arg(long, value_name = "URL", requires = "raw_images", value_parser = |given: &str| parse_url(given, true))]
    base_url: Option<Url>,
    /// Fetch the documents of images that are already copied again, for regions or signatures that
    /// are new, and let a tag such as "stable" move on
    #[arg(long)]
    refresh: bool,
    /// Put the source's signatures back on images that you have signed again in the copy
    #[arg(long, requires = "to")]
    replace_signatures: bool,
    #[command(flatten)]
    gap: GapFlag,
    #[command(flatten)]
    stream: StreamFlags,
    #[command(flatten)]
    flags: ResolveFlags,
}

/// The images on the command line, by where they are copied to.
struct Wanted {
    names: BTreeSet<ImageName>,
    /// Each with its place in the destination.
    urls: Vec<(OciUrl, OciUrl)>,
}

impl Args {
    fn wanted(&self) -> Result<Wanted, Failure> {
        let mut names = BTreeSet::new();
        let mut urls = Vec::new();
        for image in &self.image {
            if !OciUrl::is_meant(image) {
                names.insert(image.parse()?);
                continue;
            }
            let url: OciUrl = image.parse()?;
            let Some(registry) = &self.to_registry else {
                return Err(Reason::InvalidImageName.because(format!(
                    "{url} can be copied only to a registry; add --to-registry"
                )));
            };
            let destination = registry.place_for(&url)?;
            urls.push((url, destination));
        }
        if let (Some(name), None) = (names.first(), &self.to) {
            return Err(Reason::InvalidSpec.because(format!(
                "the documents of {name} need a directory or a bucket; add --to"
            )));
        }
        Ok(Wanted { names, urls })
    }
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let Wanted { mut names, urls } = args.wanted()?;
    let clouds = args
        .flags
        .target
        .csp
        .map_or(Csp::ALL.to_vec(), |csp| vec![csp]);
    let session = Session::for_reading(args.flags)?;
    let source = session.repository()?;
    let from = session.pipeline(&source)?;
    let required_intent = session.required_intent(&source)?;
    if let Some(range) = &args.versions {
        names.extend(in_range(from, &args.stream.stream(None)?, range).await?);
    }

    let mut failures = Vec::new();
    if let Some(location) = &args.to {
        let store = session.store(location.trim().as_ref(), args.gap.gap())?;
        let copy_all = async |writer: &Writer| {
            let copy = session.repository_at(Some(location))?;
            let mirror = Mirror {
                from,
                copy: session.pipeline(&copy)?,
                writer,
                required_intent,
                refresh: args.refresh,
                replace_signatures: args.replace_signatures,
                clouds: &clouds,
                with_raw_images: args.raw_images,
                base_url: args.base_url.as_ref(),
                registry: args.to_registry.as_ref(),
                progress: &|_, _| {},
                warn: &output::warn,
            };
            copy_images(mirror, &names, &mut failures).await?;
            for variant in &args.attestation {
                let outcome =
                    publish::firmware::mirror(from, writer, required_intent, *variant).await;
                report(variant, outcome, &mut failures)?;
            }
            Ok(())
        };
        Box::pin(super::publish::with_lock(&store, copy_all)).await?;
    }
    for (url, destination) in &urls {
        let mirror = DiskMirror {
            trusted: Trusted {
                pipeline: from,
                required_intent,
            },
            refresh: args.refresh,
            progress: &output::progress(),
            warn: &output::warn,
        };
        let outcome = match mirror.plan(url, destination, &Evidence::Attachments).await {
            Ok(copy) => copy.apply().await,
            Err(failure) => Err(session.with_hint(failure).within(url)),
        };
        report(destination, outcome, &mut failures)?;
    }

    let what = if args.attestation.is_empty() {
        "images"
    } else {
        "copies"
    };
    output::summarize(
        &failures,
        names.len() + urls.len() + args.attestation.len(),
        what,
    )
}

async fn copy_images(
    mirror: Mirror<'_>,
    names: &BTreeSet<ImageName>,
    failures: &mut Vec<Failure>,
) -> Result<(), Failure> {
    mirror
        .writer
        .store
        .check_can_list(&Vec::from_iter(names))
        .await?;
    let mut unlisted = Vec::new();
    let mut listed_at = Instant::now();
    let mut outages = 0;
    for name in names {
        if outages == MOST_OUTAGES {
            let untried = format!("it is not tried, after {MOST_OUTAGES} outages in a row");
            report(
                name,
                Err(Reason::RepositoryUnavailable.because(untried)),
                failures,
            )?;
            continue;
        }
        let outcome = match mirror.find(name).await {
            Ok(found) => {
                outages = 0;
                let progress = &output::progress();
                Mirror { progress, ..mirror }.copy(name, found).await
            }
            Err(failure) => {
                outages = if failure.reason.is_transient() {
                    outages + 1
                } else {
                    0
                };
                Err(failure)
            }
        };
        // No document of this image is read again.
        source::empty_the_cache();
        if outcome.is_ok() {
            unlisted.push(name);
        }
        report(name, outcome, failures)?;
        if listed_at.elapsed() >= LIST_EVERY {
            list(mirror.writer, &mut unlisted).await?;
            listed_at = Instant::now();
        }
    }
    list(mirror.writer, &mut unlisted).await
}

/// Adds these images to the version lists, and forgets them.
async fn list(writer: &Writer<'_>, copied: &mut Vec<&ImageName>) -> Result<(), Failure> {
    if !copied.is_empty() {
        writer
            .apply(&writer.store.operations_to_list(copied).await?)
            .await?;
        copied.clear();
    }
    Ok(())
}

async fn in_range(
    from: Pipeline<'_>,
    stream: &Stream,
    range: &Range,
) -> Result<Vec<ImageName>, Failure> {
    let mut listed = from.versions(stream, range).await?;
    if let Some(doubt) = from.doubt_about_versions(stream, range).await? {
        output::warn(&doubt);
    }
    listed.retain(|version| range.admits(stream, version));
    if listed.is_empty() {
        return Err(
            Reason::ImageNotFound.because(format!("{stream} has no version in range {range}"))
        );
    }
    Ok(listed
        .into_iter()
        .map(|version| stream.image(version))
        .collect())
}

/// One failure does not end the run. `outcome` says whether anything was copied.
fn report(
    what: impl Display,
    outcome: Result<bool, Failure>,
    failures: &mut Vec<Failure>,
) -> Result<(), Failure> {
    match outcome {
        Ok(true) => output::print(&format!("{what} copied")),
        Ok(false) => output::print(&format!("{what} present")),
        Err(failure) => {
            output::say(&format!("{what}: {failure}"));
            failures.push(failure);
            Ok(())
        }
    }
}
