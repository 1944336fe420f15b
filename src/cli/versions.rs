//! `nodeimage versions`.

use serde_json::json;

use super::flags::ResolveFlags;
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

pub async fn run(
    Args {
        from,
        versions: range,
        stream,
        output,
        flags,
    }: Args,
) -> Result<(), Failure> {
    let from = from.map(|from| from.parse::<ImageName>()).transpose()?;
    let stream = stream.stream(from.as_ref().map(|from| &from.stream))?;
    let session = Session::new(flags)?;
    let repository = session.repository()?;
    let everything = from.is_none() && range.is_none();
    let range = range.unwrap_or_else(Range::any);
    let mut versions = session
        .pipeline(&repository)?
        .versions(&stream, &range)
        .await?;
    versions.retain(|version| everything || range.admits(&stream, version));

    if versions.is_empty() {
        return Err(
            Reason::ImageNotFound.because(format!("{stream} has no version in range {range}"))
        );
    }

    let tags = |versions: &[semver::Version]| {
        versions
            .iter()
            .map(|version| format!("v{version}"))
            .collect::<Vec<_>>()
    };
    let mut result =
        json!({"ref": stream.git_ref(), "stream": stream.name(), "versions": tags(&versions)});
    let Some(from) = from else {
        return output.show(&result, || tags(&versions));
    };
    let chain = upgrade_chain(&from.version, &versions);
    let reached = chain.last().unwrap_or(&from.version);
    match versions.last().filter(|newest| *newest > reached) {
        Some(newest) => output::warn(&format!(
            "no valid upgrade leads from v{reached} on to v{newest}"
        )),
        None if chain.is_empty() => {
            output::say(&format!("nothing newer than {} is listed", from.tag()));
        }
        None => {}
    }
    (result["from"], result["upgrades"]) = (json!(from.tag()), json!(tags(&chain)));
    output.show(&result, || tags(&chain))
}
