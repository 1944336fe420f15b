//! `nodeimage resolve`.

use super::flags::ResolveFlags;
use super::output::{self, Output};
use super::resolve_manifests;
use super::session::Session;
use crate::api::{Disk, Failure, Resolved, Trust};

#[derive(clap::Args)]
pub struct Args {
    /// An image name such as v2.24.0, or an oci:// URL. Without one, every NodeImage in the
    /// manifests is resolved
    #[arg(required_unless_present = "filename")]
    image: Option<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    flags: ResolveFlags,
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let session = Session::for_reading(args.flags)?;
    let Some(image) = args.image else {
        return resolve_manifests::run(&session, &args.output).await;
    };
    let resolved = session.resolve(&image, &session.repository()?).await?;
    args.output.show(&resolved, || summary(&resolved))
}

fn summary(resolved: &Resolved) -> Vec<String> {
    let mut image = resolved.title();
    if resolved.debug {
        image += " (a debug image)";
    }
    let signer = resolved
        .trust
        .signer
        .as_deref()
        .unwrap_or("none: the image is unsigned");
    let registers = resolved.measurements.len();
    let enforced = resolved
        .measurements
        .values()
        .filter(|value| !value.warn_only)
        .count();

    let mut rows = vec![
        ["Image".into(), image],
        ["Reference".into(), resolved.reference.clone()],
        ["Target".into(), resolved.target.to_string()],
        ["Intent".into(), describe_intent(&resolved.trust)],
        ["Signer".into(), signer.into()],
        [
            "Measurements".into(),
            format!("{registers} registers, {enforced} enforced"),
        ],
    ];
    if let Some(disk) = &resolved.disk {
        rows.push(["Disk".into(), describe_disk(disk)]);
    }
    output::columns(&rows)
}

fn describe_intent(trust: &Trust) -> String {
    let mut words = vec![trust.intent.as_str()];
    if trust.intent_overridden {
        words.push("overridden");
    }
    if trust.logged {
        words.push("logged");
    }
    if trust.reference_signed {
        words.push("reference signed");
    }
    words.join(", ")
}

fn describe_disk(disk: &Disk) -> String {
    let mut details = vec![disk.digest.clone()];
    details.extend(disk.format.clone());
    details.extend(disk.compression.clone());
    details.extend(disk.size.map(|size| format!("{size} bytes")));
    details.join(", ")
}
