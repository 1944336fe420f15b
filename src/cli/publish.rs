//! `nodeimage publish`.

use std::path::{Path, PathBuf};

use jiff::Timestamp;

use super::flags::{self, ConnectionFlags, RegistryFlags, ResolveFlags, TargetFlags, TrustFlags};
use super::output;
use super::session::Session;
use crate::api::{Failure, Reason};
use crate::image::measurements::Measurements;
use crate::image::metadata::{Properties, catalog};
use crate::image::name::{ImageName, Stream, parse_version, pseudo_version};
use crate::image::oci::OciUrl;
use crate::image::target::{Csp, Platform, TargetError, UnknownArchitecture, Variant};
use crate::image::{document, layout, limits};
use crate::publish::directory::Writer;
use crate::publish::mirror::SBOM_FORMATS;
use crate::publish::release::{Artifact, Release, Signing, digest_of};
use crate::publish::{attach, build, fetchers};
use crate::resolve::disk::{Choice, find_disk};
use crate::resolve::locate::Located;
use crate::source::registry::Registry;
use crate::source::{Freshness, file};
use crate::trust::signing::SigningKey;

#[derive(clap::Args)]
pub struct Args {
    /// The image's name. With --branch, the version that the branch leads to
    image: String,
    /// The repository directory, which is created if need be
    #[arg(long, value_name = "DIR", required_unless_present = "attach")]
    repository: Option<PathBuf>,
    /// The cloud references: a v2 or v1 lookup table. On a later run, the regions to add
    #[arg(long, value_name = "FILE", requires = "repository")]
    lookup_table: Option<PathBuf>,
    /// Measurements, v2 or for one cloud; repeat to merge several
    #[arg(long, value_name = "FILE")]
    measurements: Vec<PathBuf>,
    /// SCS image properties for every entry of the table
    #[arg(long, value_name = "FILE", requires = "repository")]
    metadata: Option<PathBuf>,
    /// An SBOM, such as spdx=sbom.json; repeat for more
    #[arg(long, value_name = "FORMAT=FILE", requires = "repository", value_parser = |given: &str| pair(given, layout::parse_sbom_format))]
    sbom: Vec<(String, PathBuf)>,
    /// A raw image, whose digest is signed with the measurements; repeat for more
    #[arg(long, value_name = "CSP[/VARIANT]=FILE", requires = "repository", value_parser = |given: &str| pair(given, Scope::parse))]
    raw_image: Vec<(Scope, PathBuf)>,
    /// The measurements that were computed from a raw image; repeat for more
    #[arg(long, value_name = "CSP[/VARIANT]=FILE", requires = "repository", value_parser = |given: &str| pair(given, Scope::parse))]
    image_measurements: Vec<(Scope, PathBuf)>,
    /// Attach the measurements to this disk, with its digest signed into them
    #[arg(long, value_name = "oci://…", requires = "measurements")]
    attach: Option<String>,
    #[command(flatten)]
    branch: BranchFlags,
    #[command(flatten)]
    signing: SigningFlags,
    #[command(flatten)]
    target: TargetFlags,
    #[command(flatten)]
    trust: TrustFlags,
    #[command(flatten)]
    connection: ConnectionFlags,
    #[command(flatten)]
    registries: RegistryFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Pseudo-version")]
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
#[command(group = clap::ArgGroup::new("signer").args(["signing_key", "signature", "table_signing_key"]).multiple(true))]
struct SigningFlags {
    /// A private key: PEM, or cosign's with COSIGN_PASSWORD set
    #[arg(long, value_name = "FILE", group = "signing")]
    signing_key: Option<PathBuf>,
    /// A signature or bundle made elsewhere, over the one v2 measurements file. --key checks it first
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
    /// Replace a published signature that is by another key
    #[arg(long, requires = "signer")]
    resign: bool,
    /// A second private key, which signs the lookup table
    #[arg(long, value_name = "FILE", requires = "repository")]
    table_signing_key: Option<PathBuf>,
}

/// A cloud, or one variant of it.
#[derive(Clone, Copy)]
struct Scope(Csp, Option<Variant>);

impl Scope {
    fn parse(given: &str) -> Result<Self, TargetError> {
        let (csp, variant) = given
            .split_once('/')
            .map_or((given, None), |(csp, variant)| (csp, Some(variant)));
        Ok(Self(csp.parse()?, variant.map(str::parse).transpose()?))
    }

    fn path(self, name: &ImageName, file: &str) -> String {
        let platform = Platform {
            csp: self.0,
            variant: self.1.unwrap_or(self.0.variants()[0]),
        };
        layout::disk_files(name, platform, file).swap_remove(usize::from(self.1.is_none()))
    }
}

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
    let key = SigningKey::parse(
        &read(path)?,
        password
            .as_ref()
            .map(|password| password.as_encoded_bytes()),
    );
    key.map(|key| Signing::Key(key.into()))
        .map_err(|why| Reason::InvalidSpec.because(format!("{}: {why}", path.display())))
}

fn read_metadata(path: &Path) -> Result<Properties, Failure> {
    let file = document::parse(&read(path)?).map_err(|error| error.within(path.display()))?;
    let images = catalog::read(&file).map_err(|error| error.within(path.display()))?;
    if let unknown @ [_, ..] = &Properties::unknown_keys(&file)[..] {
        output::warn(&format!(
            "these are no SCS image properties, and are left out: {}",
            crate::image::text::listed(unknown)
        ));
    }
    let why = match &images[..] {
        [image] if image.properties.is_empty() => {
            "it holds none of the SCS image properties".into()
        }
        [image] if image.properties.faults().is_empty() => return Ok(image.properties.clone()),
        [image] => image.properties.faults().join("; "),
        _ => "it describes more than one image".into(),
    };
    Err(Reason::InvalidMetadata.because(format!("{}: {why}", path.display())))
}

impl Args {
    fn name(&self) -> Result<ImageName, Failure> {
        let BranchFlags {
            branch: Some(branch),
            commit: Some(commit),
            commit_time: Some(time),
            stream,
        } = &self.branch
        else {
            let name: ImageName = self.image.parse()?;
            let uid = || {
                Reason::InvalidImageName.because(format!(
                    "{name} is an early version uid; publish it as ref/REF/stream/STREAM/VERSION"
                ))
            };
            return if name.is_uid() { Err(uid()) } else { Ok(name) };
        };
        Ok(
            Stream::new(Some(branch), stream.as_deref())?.image(pseudo_version(
                &parse_version(&self.image)?,
                commit,
                *time,
            )?),
        )
    }

    fn signing(&self, name: &ImageName) -> Result<Signing, Failure> {
        let Some(signature) = &self.signing.signature else {
            let otherwise = if self.signing.unsigned {
                Signing::Unsigned
            } else {
                Signing::Absent
            };
            return self
                .signing
                .signing_key
                .as_deref()
                .map_or(Ok(otherwise), read_signing_key);
        };
        let document = match &self.measurements[..] {
            [only] => Some(read(only)?).filter(|bytes| {
                Measurements::parse(bytes).is_ok_and(|given| given.is_v2() && given.name == *name)
            }),
            _ => None,
        };
        let whole = || {
            Reason::InvalidSpec.because(format!(
                "--signature needs one --measurements file: a v2 document that names {name}"
            ))
        };
        Ok(Signing::Given {
            document: document.ok_or_else(whole)?,
            signature: file::read(signature, limits::SIGNATURE_BYTES)?,
        })
    }

    fn release(&self) -> Result<Release, Failure> {
        let name = self.name()?;
        let mut measurements = Measurements::new(name.clone());
        for path in &self.measurements {
            build::add_measurements(&mut measurements, &read(path)?)
                .map_err(|error| error.within(path.display()))?;
        }
        let table = |path: &PathBuf| {
            Ok::<_, Failure>(
                build::table_items(&read(path)?, &name)
                    .map_err(|error| error.within(path.display()))?,
            )
        };
        let mut release = Release {
            items: self
                .lookup_table
                .as_ref()
                .map(table)
                .transpose()?
                .unwrap_or_default(),
            metadata: self.metadata.as_deref().map(read_metadata).transpose()?,
            measurements,
            signing: self.signing(&name)?,
            table_signing: self
                .signing
                .table_signing_key
                .as_deref()
                .map(read_signing_key)
                .transpose()?,
            resign: self.signing.resign,
            artifacts: Vec::new(),
            name,
        };
        let artifact = |path, source: &PathBuf| {
            Ok::<_, Failure>(Artifact {
                path,
                source: source.clone(),
                digest: digest_of(source, None)?,
            })
        };
        for (format, source) in &self.sbom {
            if !SBOM_FORMATS.contains(&format.as_str()) {
                output::warn(&format!(
                    "mirrors copy only SBOMs of the formats {}",
                    SBOM_FORMATS.join(", ")
                ));
            }
            release.artifacts.push(artifact(
                layout::sboms(&release.name, format).swap_remove(0),
                source,
            )?);
        }
        for (scope, source) in &self.image_measurements {
            release.artifacts.push(artifact(
                scope.path(&release.name, layout::IMAGE_MEASUREMENTS),
                source,
            )?);
        }
        // A variant's own image goes before its cloud's, as it does for readers.
        let (own, shared): (Vec<_>, Vec<_>) = self
            .raw_image
            .iter()
            .partition(|(scope, _)| scope.1.is_some());
        for (scope, source) in own.into_iter().chain(shared) {
            let image = artifact(scope.path(&release.name, layout::RAW_IMAGE), source)?;
            release.bind_raw_image(&image.digest, (Some(scope.0), scope.1));
            release.artifacts.push(image);
        }
        Ok(release)
    }
}

/// What is published as asked, but will not do what the user may expect.
fn warn(release: &Release, published: &Measurements) {
    let is_signed = |digest| {
        published
            .entries
            .values()
            .any(|entry| entry.disk_digest.as_ref() == Some(digest))
    };
    for warning in build::skipped(&release.items) {
        output::warn(&warning);
    }
    for artifact in &release.artifacts {
        if artifact.path.ends_with(layout::RAW_IMAGE) && !is_signed(&artifact.digest) {
            output::warn(&format!(
                "no signature covers the digest of {}",
                artifact.source.display()
            ));
        }
    }
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let mut release = args.release()?;
    let Args {
        repository: directory,
        attach: url,
        target,
        trust,
        connection,
        registries,
        ..
    } = args;

    let session = Session::new(ResolveFlags {
        trust,
        connection,
        registries,
        ..ResolveFlags::default()
    })?;
    let repository = session.repository()?;
    let pipeline = session.pipeline(&repository)?;
    match &release.signing {
        Signing::Given {
            document,
            signature,
        } if !session.uses_vendors_keys() => {
            let located = Located::new(
                "--signature",
                document.clone().into(),
                [signature.clone().into()],
            );
            pipeline
                .verify_measurements(&located, Some(&release.name), session.demand(&repository)?)
                .await?;
        }
        Signing::Given { .. } => {
            output::warn("the signature is published unchecked; --key would check it");
        }
        _ => {}
    }

    let mut attachment = None;
    if let Some(url) = url.map(|url| url.parse::<OciUrl>()).transpose()? {
        let registry = Registry::new(
            pipeline.source,
            &url,
            &session.rules,
            None,
            Freshness::now(),
        )?;
        let architecture = target.architecture.ok_or_else(|| {
            UnknownArchitecture("the architecture cannot be told. Set --architecture".into())
        });
        let disk = find_disk(
            &registry,
            &url,
            Choice {
                architecture: &architecture,
                disk_format: target.disk_format,
            },
        )
        .await?;
        release.bind_oci_disk(&url, &disk, (target.csp, target.attestation_variant));
        attachment = attach::is_needed(&registry, &disk, &release.measurements, &release.signing)
            .await?
            .then_some((registry, disk));
    }
    let (document, signatures) = if let Some(directory) = directory {
        let (document, signatures) = release.publish(&lock(&directory)?, output::warn)?;
        let signing_key = release.signing.public_key();
        let mut keys = repository.policy.keys();
        keys.extend(&signing_key);
        output::warn_all(&fetchers::measurements_warnings(
            &document,
            &signatures,
            &keys,
        ));
        (document, signatures)
    } else {
        let document = release.signing.document(&release.measurements);
        release
            .signing
            .sign(&document)
            .map(|signatures| (document, signatures))?
    };
    warn(&release, &Measurements::parse(&document)?);
    if let Some((registry, disk)) = attachment {
        attach::attach(&registry, &disk, document, signatures).await?;
        output::say(&format!("attached to {}", disk.url));
    }
    output::print(&release.name.to_string())
}

pub fn lock(directory: &Path) -> Result<Writer, Failure> {
    if directory.to_string_lossy().contains("://") {
        return Err(Reason::InvalidRepository
            .because("only a directory can be written; sync it to the server afterwards"));
    }
    Writer::lock(directory, || {
        output::say(&format!(
            "waiting for another command to finish with {}",
            directory.display()
        ));
    })
}
