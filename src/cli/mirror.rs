//! `nodeimage mirror`.

use std::collections::BTreeSet;
use std::fmt::Display;

use url::Url;

use super::flags::ResolveFlags;
use super::output;
use super::session::Session;
use super::versions::StreamFlags;
use crate::api::{Failure, Reason};
use crate::image::firmware;
use crate::image::name::ImageName;
use crate::image::target::{Csp, Variant};
use crate::image::versions::Range;
use crate::publish;
use crate::publish::mirror::Mirror;
use crate::source::parse_url;

#[derive(clap::Args)]
pub struct Args {
    /// The images to copy
    #[arg(required_unless_present_any = ["versions", "attestation"], conflicts_with = "lookup_table")]
    image: Vec<String>,
    /// The repository directory to copy into, which is created if need be
    #[arg(long, value_name = "DIR")]
    to: String,
    /// Copy every listed version in this semver range, such as ">=2.23"
    #[arg(long, value_name = "RANGE", conflicts_with = "lookup_table")]
    versions: Option<Range>,
    /// Copy the firmware versions that "latest" stands for in this variant's configs; repeat for
    /// more
    #[arg(long, value_name = "VARIANT", value_parser = firmware::parse_variant)]
    attestation: Vec<Variant>,
    /// Copy raw images too: those of --csp, else all
    #[arg(long)]
    raw_images: bool,
    /// The URL that the copy is served at. An unsigned table's download URLs are pointed there
    #[arg(long, value_name = "URL", requires = "raw_images", value_parser = |given: &str| parse_url(given, true))]
    base_url: Option<Url>,
    /// Fetch the documents of images that are already copied again, for regions or signatures that
    /// are new
    #[arg(long)]
    refresh: bool,
    #[command(flatten)]
    stream: StreamFlags,
    #[command(flatten)]
    flags: ResolveFlags,
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let mut names = args
        .image
        .iter()
        .map(|image| image.parse())
        .collect::<Result<BTreeSet<ImageName>, _>>()?;
    let clouds = args
        .flags
        .target
        .csp
        .map_or(Csp::ALL.to_vec(), |csp| vec![csp]);
    let session = Session::new(args.flags)?;
    let source = session.repository()?;
    let from = session.pipeline(&source)?;
    let demand = session.demand(&source)?;
    if let Some(range) = &args.versions {
        let stream = args.stream.stream(None)?;
        let mut listed = from.versions(&stream, range).await?;
        listed.retain(|version| range.admits(&stream, version));
        if listed.is_empty() {
            return Err(
                Reason::ImageNotFound.because(format!("{stream} has no version in range {range}"))
            );
        }
        names.extend(listed.into_iter().map(|version| stream.image(version)));
    }

    let writer = super::publish::lock(args.to.trim().as_ref())?;
    let copy = session.repository_at(Some(&args.to))?;
    let mut failures = Vec::new();
    for name in &names {
        let mirror = Mirror {
            from,
            copy: session.pipeline(&copy)?,
            writer: &writer,
            demand,
            refresh: args.refresh,
            raw_images: if args.raw_images { &clouds } else { &[] },
            base_url: args.base_url.as_ref(),
            progress: &output::progress(),
            warn: &output::warn,
        };
        report(name, mirror.image(name).await, &mut failures)?;
    }
    for variant in &args.attestation {
        report(
            variant,
            publish::firmware::mirror(from, &writer, demand, *variant).await,
            &mut failures,
        )?;
    }
    let what = if args.attestation.is_empty() {
        "images"
    } else {
        "copies"
    };
    output::summarize(&failures, names.len() + args.attestation.len(), what)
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
