//! `nodeimage publish`.

mod args;
mod build_flags;

use std::path::Path;

use super::flags::{ResolveFlags, TargetFlags};
use super::output;
use super::session::Session;
use crate::api::{Failure, Reason};
use crate::image::measurements::Measurements;

use crate::oci::tag;
use crate::oci::url::OciUrl;
use crate::publish::attach;

use crate::publish::operation::Operation;
use crate::publish::provenance::Trusted;
use crate::publish::release::Release;
use crate::publish::signing::Signing;
use crate::publish::store::{SignedDocument, Store, Writer};
use crate::resolve::disk::{Choice, FoundDisk, find_disk};
use crate::resolve::locate::Located;
use crate::source::file;
use crate::source::registry::Registry;

pub use self::args::Args;

pub async fn run(mut args: Args) -> Result<(), Failure> {
    let mut release = args.release()?;
    let session = Session::new(ResolveFlags {
        lookup_table_key: args.signing.lookup_table_key,
        trust: args.trust,
        connection: args.connection,
        registries: args.registries,
        ..ResolveFlags::default()
    })?;
    let repository = session.repository()?;
    let pipeline = session.pipeline(&repository)?;
    let trusted = Trusted {
        pipeline,
        required_intent: session.required_intent(&repository)?,
    };
    check_given_signature(&release, &session, trusted).await?;

    let attachment = match &args.attach {
        Some(url) => prepare_attachment(&mut release, &url.parse()?, &args.target, trusted).await?,
        None => None,
    };
    let store = args
        .repository
        .as_deref()
        .map(|location| session.store(location, args.gap.gap()))
        .transpose()?;
    if let Some(path) = &args.signing.to_sign {
        hand_to_a_signer(path, store.as_ref(), &release, trusted).await?;
        return output::print(&release.name.to_string());
    }
    let measurements = match &store {
        Some(store) if args.dry_run => dry_run(store, &release, trusted).await?,
        Some(store) => write_into(store, &release, trusted).await?,
        None => release.signing.sign_measurements(&release.measurements)?,
    };
    output::warn_all(&release.warnings(&Measurements::parse(&measurements.document)?));
    match attachment {
        Some(Attachment { disk, .. }) if args.dry_run => {
            output::say(&format!("would attach to {}", disk.url));
        }
        Some(Attachment { registry, disk }) => {
            attach::attach(&registry, &disk, measurements).await?;
            output::say(&format!("attached to {}", disk.url));
        }
        None => {}
    }
    output::print(&release.name.to_string())
}

async fn check_given_signature(
    release: &Release,
    session: &Session,
    trusted: Trusted<'_>,
) -> Result<(), Failure> {
    let Signing::Given {
        document,
        signature,
    } = &release.signing
    else {
        return Ok(());
    };
    if session.uses_vendors_keys() {
        if release.resign {
            return Err(Reason::SignatureInvalid.because(
                "an unchecked signature cannot replace a published one; name its signer with --key or --certificate-identity",
            ));
        }
        output::warn("the signature is published unchecked; --key would check it");
        return Ok(());
    }
    let located = Located::new(
        "--signature",
        document.clone().into(),
        [signature.clone().into()],
    );
    trusted.verify_measurements(&located, &release.name).await?;
    Ok(())
}

/// Where the measurements go once they are signed.
struct Attachment<'a> {
    registry: Registry<'a>,
    disk: FoundDisk,
}

/// Puts the disk's digest into the measurements. Returns `None` if they are attached to it already.
async fn prepare_attachment<'a>(
    release: &mut Release,
    url: &OciUrl,
    target: &TargetFlags,
    trusted: Trusted<'a>,
) -> Result<Option<Attachment<'a>>, Failure> {
    let pipeline = trusted.pipeline;
    tag::check(url, &release.name)?;
    let registry = Registry::for_a_publisher(pipeline.source, url, pipeline.rules)?;
    let architecture = target.given_architecture();
    let choice = Choice {
        architecture: &architecture,
        disk_format: target.disk_format,
    };
    let disk = find_disk(&registry, url, choice).await?;

    let is_named_by_digest = disk.asked_by_digest || release.measurements.names_disk(&disk.digest);
    release.bind_oci_disk(url, &disk, target.platforms());
    if !attach::is_needed(&registry, &disk, &release.measurements, &release.signing).await? {
        output::say(&format!(
            "{} has these measurements attached already",
            disk.url
        ));
        return Ok(None);
    }
    if release.resign && !is_named_by_digest {
        attach::check_was_signed_before(&registry, &disk, &release.name, trusted).await?;
    }
    registry.check_can_list_referrers(&disk.manifest).await?;
    Ok(Some(Attachment { registry, disk }))
}

/// Returns the measurements as they are published.
async fn write_into(
    store: &Store,
    release: &Release,
    trusted: Trusted<'_>,
) -> Result<SignedDocument, Failure> {
    // The lock creates the directory, which a run that is refused must not leave behind.
    if !store.exists().await? {
        release.plan(store, trusted).await?;
    }
    with_lock(store, async |writer| {
        let plan = release.plan(store, trusted).await?;
        writer.apply(&plan.operations(store).await?).await?;
        output::warn_all(&plan.warnings);
        Ok(plan.measurements)
    })
    .await
}

/// Returns the measurements as they would be published.
async fn dry_run(
    store: &Store,
    release: &Release,
    trusted: Trusted<'_>,
) -> Result<SignedDocument, Failure> {
    let plan = release.plan(store, trusted).await?;
    let operations = plan.operations(store).await?;
    for change in operations.iter().flat_map(Operation::describe) {
        output::say(&format!("would {change}"));
    }
    if operations.is_empty() {
        output::say(&format!("{} has all of it already", store.place("")));
    }
    output::warn_all(&plan.warnings);
    Ok(plan.measurements)
}

/// Writes the exact bytes that a signature must cover, once everything else has been checked.
async fn hand_to_a_signer(
    path: &Path,
    store: Option<&Store>,
    release: &Release,
    trusted: Trusted<'_>,
) -> Result<(), Failure> {
    if path == Path::new("-") {
        return Err(Reason::InvalidSpec
            .because("--to-sign needs a file, since the next run reads it again"));
    }
    let unsigned = match store {
        Some(store) => release.plan(store, trusted).await?.measurements,
        None if release.measurements.entries.is_empty() => {
            return Err(Reason::MeasurementsMissing.because("--to-sign needs --measurements"));
        }
        None => release.signing.sign_measurements(&release.measurements)?,
    };
    file::replace(path, &unsigned.document)?;
    output::say(&format!(
        "nothing is published yet. If {0} has every target of this version, sign it, then run this again with {0} as the only --measurements, and --signature in place of --to-sign",
        path.display()
    ));
    Ok(())
}

/// Does some work under a store's lock, and says so if it has to wait for that.
pub async fn with_lock<T>(
    store: &Store,
    work: impl AsyncFnOnce(&Writer) -> Result<T, Failure>,
) -> Result<T, Failure> {
    let waiting = || {
        output::say(&format!(
            "waiting for another command to finish with {}",
            store.place("")
        ));
    };
    store.with_lock(&waiting, work).await
}
