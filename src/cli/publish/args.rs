//! The flags of `nodeimage publish`, and the release that their files make up.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use jiff::Timestamp;

use super::build_flags::BuildFlags;
use crate::api::{Failure, Reason};
use crate::cli::flags::{
    self, BootFlags, ConnectionFlags, GapFlag, RegistryFlags, TargetFlags, TrustFlags,
};
use crate::cli::{help, output};
use crate::format::text::listed;
use crate::format::{document, limits};
use crate::image::layout;
use crate::image::measurements::Measurements;
use crate::image::metadata::{Properties, catalog};
use crate::image::name::{ImageName, Stream, parse_version, pseudo_version};
use crate::publish::build;
use crate::publish::mirror::SBOM_FORMATS;
use crate::publish::release::Release;
use crate::publish::scope::Scope;
use crate::publish::signing::Signing;
use crate::source::file;
use crate::trust::signing::SigningKey;

#[derive(clap::Args)]
#[command(mut_args(help::hiding(help::UNUSED_BY_PUBLISH)))]
#[command(mut_args(BootFlags::only_with("raw_image")))]
pub struct Args {
    /// The image's name. With --branch, the version that the branch leads to
    image: String,
    /// The repository: an s3:// URL, or a directory, which is created if need be
    #[arg(long, value_name = "DIR|s3://…", required_unless_present_any = ["attach", "to_sign"])]
    pub(super) repository: Option<PathBuf>,
    #[command(flatten)]
    build: BuildFlags,
    /// Image properties, such as build date and end of life, for every entry of the table
    #[arg(long, value_name = "FILE", requires = "repository")]
    metadata: Option<PathBuf>,
    /// An SBOM, such as spdx=sbom.json; repeat for more
    #[arg(long, value_name = "FORMAT=FILE", requires = "repository", value_parser = |given: &str| pair(given, layout::parse_sbom_format))]
    sbom: Vec<(String, PathBuf)>,
    /// A raw image; repeat for more. It must boot to the measurements, which are derived from it if
    /// none are given, and its digest is signed with them
    #[arg(long, value_name = "CSP[/VARIANT[/ARCH]]=FILE", requires = "repository", value_parser = |given: &str| pair(given, Scope::from_str))]
    raw_image: Vec<(Scope, PathBuf)>,
    /// Publish the raw images without measuring them
    #[arg(long, requires = "raw_image")]
    no_measure: bool,
    #[command(flatten)]
    boot: BootFlags,
    /// The measurements that were computed from a raw image; repeat for more
    #[arg(long, value_name = "CSP[/VARIANT[/ARCH]]=FILE", requires = "repository", value_parser = |given: &str| pair(given, Scope::from_str))]
    image_measurements: Vec<(Scope, PathBuf)>,
    /// Attach the measurements to this disk, with its digest signed into them
    #[arg(long, value_name = "oci://…")]
    pub(super) attach: Option<String>,
    /// Make every check and say what would be written, but write nothing
    #[arg(long)]
    pub(super) dry_run: bool,
    #[command(flatten)]
    pub(super) gap: GapFlag,
    #[command(flatten)]
    branch: BranchFlags,
    #[command(flatten)]
    pub(super) signing: SigningFlags,
    #[command(flatten)]
    pub(super) target: TargetFlags,
    #[command(flatten)]
    pub(super) trust: TrustFlags,
    #[command(flatten)]
    pub(super) connection: ConnectionFlags,
    #[command(flatten)]
    pub(super) registries: RegistryFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Naming the build of a branch")]
struct BranchFlags {
    /// The branch that was built
    #[arg(long, requires_all = ["commit", "commit_time"])]
    branch: Option<String>,
    /// The commit that was built
    #[arg(long, requires = "branch")]
    commit: Option<String>,
    /// Its time, as git log --format=%cI or %ct prints it
    #[arg(long, requires = "branch", value_name = "TIME", value_parser = flags::time)]
    commit_time: Option<Timestamp>,
    /// nightly, console or debug [default: nightly]
    #[arg(long, requires = "branch")]
    stream: Option<String>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Signing")]
#[command(group = clap::ArgGroup::new("signer").args(["signing_key", "signature", "to_sign", "table_signing_key"]).multiple(true))]
pub(super) struct SigningFlags {
    /// A private key: PEM, or cosign's with COSIGN_PASSWORD set
    #[arg(long, value_name = "FILE", group = "signing")]
    signing_key: Option<PathBuf>,
    /// Publish nothing yet, and write the merged measurements to this file, for a KMS or a keyless
    /// signer
    #[arg(
        long,
        value_name = "FILE",
        group = "signing",
        conflicts_with = "dry_run"
    )]
    pub(super) to_sign: Option<PathBuf>,
    /// A signature or bundle made elsewhere, over the one v2 measurements file. --key checks it
    /// first
    #[arg(
        long,
        value_name = "FILE",
        group = "signing",
        requires = "measurements"
    )]
    signature: Option<PathBuf>,
    /// Publish with no signature
    #[arg(long, group = "signing")]
    unsigned: bool,
    /// Replace a published signature by another key. --key must verify the old one, unless the
    /// documents are supplied again
    #[arg(long, requires = "signer")]
    resign: bool,
    /// A second private key, which signs the lookup table
    #[arg(long, value_name = "FILE", requires = "repository")]
    table_signing_key: Option<PathBuf>,
    /// The public key that has signed the published lookup table, if that is another one now
    #[arg(long, value_name = "PEM", requires = "table_signing_key")]
    pub(super) lookup_table_key: Vec<PathBuf>,
}

/// Reads a flag's value of the form `NAME=FILE`.
fn pair<T, E: ToString>(
    given: &str,
    parse: impl Fn(&str) -> Result<T, E>,
) -> Result<(T, PathBuf), String> {
    let (name, path) = given
        .split_once('=')
        .ok_or("it must be a name, =, and a file")?;
    Ok((parse(name).map_err(|error| error.to_string())?, path.into()))
}

fn read(path: &Path) -> Result<Vec<u8>, Failure> {
    file::read(path, limits::DOCUMENT_BYTES)
}

fn read_signing_key(path: &Path) -> Result<Signing, Failure> {
    if path.to_string_lossy().contains("-----") {
        return Err(Reason::InvalidSpec.because("give the signing key's file, not its content"));
    }
    let password = std::env::var_os("COSIGN_PASSWORD");
    let password = password
        .as_ref()
        .map(|password| password.as_encoded_bytes());
    match SigningKey::parse(&read(path)?, password) {
        Ok(key) => Ok(Signing::Key(key.into())),
        Err(error) => Err(Reason::InvalidSpec.because(format!("{}: {error}", path.display()))),
    }
}

fn read_metadata(path: &Path) -> Result<Properties, Failure> {
    let file = document::parse(&read(path)?).map_err(|error| error.within(path.display()))?;
    let images = catalog::read(&file).map_err(|error| error.within(path.display()))?;
    let unknown = Properties::unknown_keys(&file);
    if !unknown.is_empty() {
        output::warn(&format!(
            "these are no SCS image properties, and are left out: {}",
            listed(unknown)
        ));
    }
    build::properties(&images).map_err(|failure| failure.within(path.display()))
}

/// It is published byte for byte, so it must be whole as it is.
fn document_signed_elsewhere(name: &ImageName, files: &[Vec<u8>]) -> Result<Vec<u8>, Failure> {
    if let [document] = files
        && Measurements::parse(document).is_ok_and(|given| given.is_v2() && given.name == *name)
    {
        return Ok(document.clone());
    }
    Err(Reason::InvalidSpec.because(format!(
        "--signature needs one --measurements file: a v2 document that names {name}. --to-sign makes one of several files"
    )))
}

impl Args {
    fn name(&self) -> Result<ImageName, Failure> {
        if let BranchFlags {
            branch: Some(branch),
            commit: Some(commit),
            commit_time: Some(time),
            stream,
        } = &self.branch
        {
            let stream = Stream::new(Some(branch), stream.as_deref())?;
            let version = pseudo_version(&parse_version(&self.image)?, commit, *time)?;
            return Ok(stream.image(version));
        }
        let name: ImageName = self.image.parse()?;
        if name.is_uid() {
            return Err(Reason::InvalidImageName.because(format!(
                "{name} is an early version uid; publish it as ref/REF/stream/STREAM/VERSION"
            )));
        }
        Ok(name)
    }

    fn signing(&self, name: &ImageName, measurements: &[Vec<u8>]) -> Result<Signing, Failure> {
        if let Some(signature) = &self.signing.signature {
            return Ok(Signing::Given {
                document: document_signed_elsewhere(name, measurements)?,
                signature: file::read(signature, limits::SIGNATURE_BYTES)?,
            });
        }
        match &self.signing.signing_key {
            Some(path) => read_signing_key(path),
            None if self.signing.to_sign.is_some() => Ok(Signing::Later),
            None if self.signing.unsigned => Ok(Signing::Unsigned),
            None => Ok(Signing::Absent),
        }
    }

    pub(super) fn release(&mut self) -> Result<Release, Failure> {
        self.build.complete(&mut self.target)?;
        let name = self.name()?;
        let items = self.build.table_items(&name, &self.target)?;
        let is_signed_elsewhere = self.signing.signature.is_some();
        let (measurements, measurements_files) =
            self.build
                .measurements(&name, &self.target, is_signed_elsewhere)?;
        let table_key = self.signing.table_signing_key.as_deref();
        let mut release = Release {
            items,
            metadata: self.metadata.as_deref().map(read_metadata).transpose()?,
            measurements,
            signing: self.signing(&name, &measurements_files)?,
            measurements_files,
            derived: BTreeMap::new(),
            predictions: BTreeMap::new(),
            table_signing: table_key.map(read_signing_key).transpose()?,
            resign: self.signing.resign,
            artifacts: Vec::new(),
            name,
        };

        for (format, source) in &self.sbom {
            if !SBOM_FORMATS.contains(&format.as_str()) {
                output::warn(&format!(
                    "mirrors copy only SBOMs of the formats {}",
                    SBOM_FORMATS.join(", ")
                ));
            }
            release.add_sbom(format, source)?;
        }
        for (scope, source) in &self.image_measurements {
            release.add_image_measurements(*scope, source)?;
        }
        let mut with_disks: Vec<_> = self
            .raw_image
            .iter()
            .map(|(scope, _)| scope.platforms())
            .collect();
        let mut attached = None;
        if self.attach.is_some() {
            with_disks.push(self.target.platforms());
            attached = self.target.platform();
        }
        release.add_unmeasured(&with_disks, attached);
        if self.target.architecture.is_some()
            && self.attach.is_none()
            && !release.has_an_architecture()
        {
            output::warn(
                "--architecture has no effect, since only the variants tpm and none have an image for each",
            );
        }
        if self.attach.is_some() && release.measurements.entries.is_empty() {
            return Err(Reason::MeasurementsMissing.because(
                "--attach needs --measurements, or --csp with --attestation-variant none",
            ));
        }
        release.add_raw_images(&self.raw_image)?;
        if !self.no_measure {
            let scopes: Vec<_> = self.raw_image.iter().map(|(scope, _)| *scope).collect();
            output::warn_all(&release.measure_raw_images(&scopes, &self.boot.circumstances())?);
        }
        Ok(release)
    }
}
