//! `nodeimage pull`.

use std::path::PathBuf;

use super::output;
use super::session::{ResolveFlags, Session};
use crate::api::{Failure, Reason, Resolved};
use crate::image::digest::Digest;
use crate::image::layout;
use crate::image::name::ImageName;
use crate::image::oci::OciUrl;
use crate::image::table::download_url;
use crate::image::target::DiskFormat;
use crate::resolve::Pipeline;
use crate::resolve::request::Request;
use crate::source::transfer::{Promise, Transfer};

#[derive(clap::Args)]
pub struct Args {
    /// An image name, or an oci:// URL
    image: String,
    /// The file to write
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Fetch sbom.<format> or measurements.image in place of the disk. No signature covers these
    #[arg(long, value_parser = Artifact::parse)]
    artifact: Option<Artifact>,
    #[command(flatten)]
    flags: ResolveFlags,
}

#[derive(Clone)]
enum Artifact {
    Sbom(String),
    ImageMeasurements,
}

impl Artifact {
    fn parse(given: &str) -> Result<Self, String> {
        match given
            .trim()
            .to_ascii_lowercase()
            .trim_end_matches(".json")
            .split_once('.')
        {
            Some(("sbom", format)) => layout::parse_sbom_format(format)
                .map(Self::Sbom)
                .map_err(|error| error.to_string()),
            Some(("measurements", "image")) => Ok(Self::ImageMeasurements),
            _ => Err("it must be sbom.<format> or measurements.image".into()),
        }
    }
}

pub async fn run(
    Args {
        image,
        output: path,
        artifact,
        flags,
    }: Args,
) -> Result<(), Failure> {
    if path.as_os_str() == "-" {
        return Err(Failure::file(
            &path,
            "a download is checked before it is used, so it cannot go to standard output",
        ));
    }
    let session = Session::new(flags)?;
    let repository = session.repository()?;
    let pipeline = session.pipeline(&repository)?;
    let request = session.request_for(&image, &repository)?;
    let resolved = session.run(&request, &repository).await?;
    let digest = {
        let transfer = Transfer {
            output: &path,
            create_folders: false,
            digest: None,
            size: None,
            disk: None,
            progress: &output::progress(),
        };
        let platform = request.target.platform;
        match &artifact {
            Some(Artifact::Sbom(format)) => {
                from_repository(pipeline, &transfer, &resolved, |name| {
                    layout::sboms(name, format)
                })
                .await?
            }
            Some(Artifact::ImageMeasurements) => {
                from_repository(pipeline, &transfer, &resolved, |name| {
                    layout::disk_files(name, platform, layout::IMAGE_MEASUREMENTS)
                })
                .await?
            }
            None => disk(pipeline, transfer, &request, &resolved).await?,
        }
    };
    let what = if artifact.is_some() {
        "such artifact"
    } else {
        "disk to download"
    };
    let digest = digest.ok_or_else(|| {
        Reason::ImageNotFound.because(format!("{} has no {what}", resolved.title()))
    })?;
    let vouched = resolved.trust.reference_signed && OciUrl::is_meant(&resolved.reference);
    let by_digest = resolved.trust.signer.is_some()
        && resolved
            .disk
            .as_ref()
            .is_some_and(|disk| disk.size.is_none());
    if artifact.is_none() && !vouched && !by_digest {
        output::warn("no signature covers this disk's digest");
    }
    output::print_lines([format!(
        "{}: {} from {digest}",
        path.display(),
        resolved.title()
    )])
}

async fn from_repository(
    pipeline: Pipeline<'_>,
    transfer: &Transfer<'_>,
    resolved: &Resolved,
    paths: impl FnOnce(&ImageName) -> Vec<String>,
) -> Result<Option<Digest>, Failure> {
    for path in resolved.name().as_ref().map(paths).unwrap_or_default() {
        if let Some(digest) = transfer
            .run(async |offset| pipeline.source.open(&path, offset).await)
            .await?
        {
            return Ok(Some(digest));
        }
    }
    Ok(None)
}

async fn disk(
    pipeline: Pipeline<'_>,
    transfer: Transfer<'_>,
    request: &Request,
    resolved: &Resolved,
) -> Result<Option<Digest>, Failure> {
    let disk = resolved.disk.clone().unwrap_or_default();
    let asked = request.target.disk_format;
    let digest: Option<Digest> = resolved
        .disk
        .as_ref()
        .map(|disk| disk.digest.parse())
        .transpose()?;
    let promising = |format| Transfer {
        digest: digest.as_ref(),
        size: disk.size,
        disk: Some(Promise(format)),
        ..transfer
    };
    if let Some(digest) = &digest
        && OciUrl::is_meant(&disk.url)
    {
        let registry = pipeline.registry(&disk.url.parse()?, request)?;
        let format = disk
            .format
            .as_ref()
            .and_then(|format| format.parse().ok())
            .or(asked);
        return promising(format)
            .run(async |offset| registry.open(digest, offset).await)
            .await;
    }
    let paths =
        |name: &ImageName| layout::disk_files(name, request.target.platform, layout::RAW_IMAGE);
    let Some(url) = download_url(&resolved.reference) else {
        return from_repository(
            pipeline,
            &promising(asked.or(Some(DiskFormat::Raw))),
            resolved,
            paths,
        )
        .await;
    };
    let named = url
        .path()
        .rsplit('/')
        .next()
        .unwrap_or_default()
        .split('.')
        .skip(1)
        .find_map(|part| part.parse().ok());
    let transfer = promising(asked.or(named));
    // A mirror cannot point a signed table at its copy. With the digest known, that copy is as good as the original.
    let elsewhere = !pipeline
        .repository
        .url
        .as_ref()
        .is_some_and(|root| root.origin() == url.origin());
    if digest.is_some()
        && elsewhere
        && let Ok(Some(digest)) = from_repository(pipeline, &transfer, resolved, paths).await
    {
        return Ok(Some(digest));
    }
    transfer
        .run(async |offset| pipeline.source.open_url(url.clone(), offset).await)
        .await
}
