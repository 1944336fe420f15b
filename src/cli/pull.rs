//! `nodeimage pull`.

use std::fs::File;
use std::path::{Path, PathBuf};

use super::flags::{BootFlags, ResolveFlags};
use super::session::Session;
use super::{help, output};
use crate::api::{Failure, Reason};
use crate::boot::predict::Accept;
use crate::format::digest::Digest;
use crate::image::layout;
use crate::resolve::download::Downloads;

use crate::source::measure;
use crate::source::transfer::{Content, Inspection, Transfer};

#[derive(clap::Args)]
#[command(mut_args(help::hiding(help::UNUSED_BY_PULL)))]
#[command(mut_args(BootFlags::only_with("measure")))]
pub struct Args {
    /// An image name, or an oci:// URL
    image: String,
    /// The file to write
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Refuse to replace the file if it exists
    #[arg(long)]
    no_clobber: bool,
    /// Fetch sbom.<format> or measurements.image in place of the disk. No signature covers these
    #[arg(long, value_parser = Artifact::parse)]
    artifact: Option<Artifact>,
    /// Keep the disk only if it would boot to the image's signed registers
    #[arg(long, conflicts_with = "artifact")]
    measure: bool,
    #[command(flatten)]
    boot: BootFlags,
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
        let name = given.trim().to_ascii_lowercase();
        match name.trim_end_matches(".json").split_once('.') {
            Some(("sbom", format)) => layout::parse_sbom_format(format)
                .map(Self::Sbom)
                .map_err(|error| error.to_string()),
            Some(("measurements", "image")) => Ok(Self::ImageMeasurements),
            _ => Err("it must be sbom.<format> or measurements.image".into()),
        }
    }
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let path = &args.output;
    if path.as_os_str() == "-" {
        return Err(Failure::file(
            path,
            "a download is checked before it is used, so it cannot go to standard output",
        ));
    }
    if ["json", "yaml", "text"]
        .iter()
        .any(|format| path.as_os_str().eq_ignore_ascii_case(format))
    {
        output::warn(&format!(
            "for pull, -o names a file and not a format, so this writes the file ./{}",
            path.display()
        ));
    }
    let replaces_a_file = path.exists();
    if replaces_a_file && args.no_clobber {
        return Err(Failure::file(path, "it exists, and --no-clobber is given"));
    }
    let session = Session::for_reading(args.flags)?;
    let repository = session.repository()?;
    let pipeline = session.pipeline(&repository)?;
    let request = session.request_for(&args.image, &repository)?;
    let resolved = session.run(&request, &repository).await?;
    let downloads = Downloads {
        pipeline,
        request: &request,
        resolved: &resolved,
    };

    let expected = if args.measure {
        Some(downloads.expected_boot()?)
    } else {
        None
    };

    let check_registers = |disk: &File| {
        if let Some(expected) = &expected {
            let prediction = measure::file(disk, Accept::OnlyADisk, &args.boot.circumstances())?;
            let compared = expected.check(&prediction)?;
            output::warn_all(&prediction.warnings());
            output::warn_all(&expected.warnings(&compared));
        }
        Ok(())
    };
    let downloaded = download(&downloads, args.artifact.as_ref(), &check_registers, path).await?;
    let Some(digest) = downloaded else {
        let what = match args.artifact {
            Some(_) => "such artifact",
            None => "disk to download",
        };
        return Err(Reason::ImageNotFound.because(format!("{} has no {what}", resolved.title())));
    };
    if replaces_a_file {
        output::say(&format!(
            "replaced the existing {}; --no-clobber prevents that",
            path.display()
        ));
    }
    if args.artifact.is_none() && !downloads.disk_is_signed() {
        output::warn("no signature covers this disk's digest");
    }
    if let Some(expected) = &expected {
        output::say(&format!(
            "the disk would boot to the registers of {}",
            expected.image
        ));
    }
    output::print_lines([format!(
        "{}: {} from {digest}",
        path.display(),
        resolved.title()
    )])
}

/// Shows a progress bar for as long as it runs.
async fn download(
    downloads: &Downloads<'_>,
    artifact: Option<&Artifact>,
    inspect: &Inspection<'_>,
    path: &Path,
) -> Result<Option<Digest>, Failure> {
    let transfer = Transfer {
        output: path,
        create_folders: false,
        digest: None,
        size: None,
        content: Content::Artifact,
        inspect: Some(inspect),
        retry: downloads.pipeline.source.retry(),
        progress: &output::progress(),
    };
    match artifact {
        Some(Artifact::Sbom(format)) => downloads.sbom(format, &transfer).await,
        Some(Artifact::ImageMeasurements) => downloads.image_measurements(&transfer).await,
        None => downloads.disk(transfer).await,
    }
}
