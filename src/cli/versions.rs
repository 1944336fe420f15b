//! `nodeimage versions`.

use semver::Version;
use serde_json::json;

use super::flags::ResolveFlags;
use super::help;
use super::output::{self, Output};
use super::session::Session;
use crate::api::{Failure, Reason};
use crate::image::name::{ImageName, Stream};
use crate::image::versions::{Range, upgrade_chain};

// Which line of versions is meant.
#[derive(clap::Args)]
pub struct StreamFlags {
    /// The branch that the images are built from [default: -, which is releases]
    #[arg(long = "ref", value_name = "REF")]
    git_ref: Option<String>,
    /// stable, nightly, console or debug [default: stable, or nightly for a branch]
    #[arg(long)]
    stream: Option<String>,
}

impl StreamFlags {
    /// The stream, with `implied` standing in if no flag names one.
    pub fn stream(&self, implied: Option<&Stream>) -> Result<Stream, Failure> {
        match (implied, &self.git_ref, &self.stream) {
            (Some(implied), None, None) => Ok(implied.clone()),
            (_, git_ref, stream) => Ok(Stream::new(git_ref.as_deref(), stream.as_deref())?),
        }
    }
}

#[derive(clap::Args)]
#[command(mut_args(help::hiding(help::UNUSED_BY_VERSIONS)))]
pub struct Args {
    /// Show the chain of valid upgrades from this image to the newest
    #[arg(long, value_name = "IMAGE")]
    from: Option<String>,
    /// Only versions in this semver range, such as ~2.24
    #[arg(long, value_name = "RANGE")]
    versions: Option<Range>,
    #[command(flatten)]
    stream: StreamFlags,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    flags: ResolveFlags,
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let from = args
        .from
        .map(|from| from.parse::<ImageName>())
        .transpose()?;
    let stream = args.stream.stream(from.as_ref().map(|from| &from.stream))?;
    // Even the widest range leaves out pre-releases, so a plain listing uses none.
    let lists_everything = from.is_none() && args.versions.is_none();
    let range = args.versions.unwrap_or_else(Range::any);

    let session = Session::for_reading(args.flags)?;
    let repository = session.repository()?;
    let pipeline = session.pipeline(&repository)?;
    let mut versions = pipeline
        .versions(&stream, &range)
        .await
        .map_err(|failure| session.with_hint(failure))?;
    if let Some(doubt) = pipeline.doubt_about_versions(&stream, &range).await? {
        output::warn(&doubt);
    }
    if !lists_everything {
        versions.retain(|version| range.admits(&stream, version));
    }
    let revocations = &repository.policy.revocations;
    versions.retain(|version| !revocations.contains(&stream.image(version.clone())));
    let Some(newest) = versions.last() else {
        return Err(
            Reason::ImageNotFound.because(format!("{stream} has no version in range {range}"))
        );
    };

    let mut result =
        json!({"ref": stream.git_ref(), "stream": stream.name(), "versions": tags(&versions)});
    let Some(from) = from else {
        return args.output.show(&result, || tags(&versions));
    };
    let chain = upgrade_chain(&from.version, &versions);
    let reached = chain.last().unwrap_or(&from.version);
    if newest > reached {
        output::warn(&format!(
            "no valid upgrade leads from v{reached} on to v{newest}"
        ));
    } else if chain.is_empty() {
        output::say(&format!("nothing newer than {} is listed", from.tag()));
    }
    result["from"] = json!(from.tag());
    result["upgrades"] = json!(tags(&chain));
    args.output.show(&result, || tags(&chain))
}

fn tags(versions: &[Version]) -> Vec<String> {
    versions
        .iter()
        .map(|version| format!("v{version}"))
        .collect()
}
