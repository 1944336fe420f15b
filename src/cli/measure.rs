//! `nodeimage measure`.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::flags::{BootFlags, ResolveFlags, TargetFlags, TrustFlags};
use super::help;
use super::output::{self, Output};
use super::session::Session;
use crate::api::{Failure, Reason};
use crate::boot::predict::Accept;
use crate::boot::prediction::{Prediction, value_after};
use crate::format::text::listed;
use crate::image::target::{Architecture, Csp, Variant};
use crate::oci::url::OciUrl;
use crate::resolve::measured::{ExpectedBoot, check_is_predictable};
use crate::resolve::target::complete_platform;
use crate::source::measure;

#[derive(clap::Args)]
#[command(mut_args(only_with_against))]
#[command(mut_args(help::hiding(help::UNUSED_BY_MEASURE)))]
pub struct Args {
    /// A raw disk, which may be packed with zstd, gzip or xz, or a unified kernel image. - is standard
    /// input
    disk: PathBuf,
    /// Refuse the disk unless it would boot to the signed registers of this image name or oci:// URL
    #[arg(long, value_name = "IMAGE")]
    against: Option<String>,
    #[command(flatten)]
    boot: BootFlags,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    flags: ResolveFlags,
}

/// Whoever names a repository or a signer expects a check, and must not be left without one.
fn only_with_against(flag: clap::Arg) -> clap::Arg {
    let names_a_repository = ["repository", "filename"].contains(&flag.get_id().as_str());
    if names_a_repository || flag.get_help_heading() == Some(TrustFlags::HEADING) {
        return flag.requires("against");
    }
    flag
}

/// The disk agrees with the measurements of an image.
struct Match {
    expected: ExpectedBoot,
    registers: Vec<u32>,
}

struct Report {
    prediction: Prediction,
    csp: Option<Csp>,
    variant: Option<Variant>,
    /// Set if the result must not be taken for that of any architecture.
    architecture: Option<Architecture>,
    against: Option<Match>,
}

pub async fn run(mut args: Args) -> Result<(), Failure> {
    let within_disk = |failure: Failure| failure.within(args.disk.display());
    let prediction = measure::path(
        &args.disk,
        Accept::DiskOrKernelImage,
        &args.boot.circumstances(),
    )?;
    let names_its_architecture =
        args.flags.target.architecture.is_some() || prediction.architecture != Architecture::X86_64;
    complete_target(&mut args.flags.target, &prediction).map_err(within_disk)?;
    let is_general = args
        .flags
        .target
        .attestation_variant
        .is_some_and(Variant::is_general);
    let mut report = Report {
        architecture: (names_its_architecture && is_general).then_some(prediction.architecture),
        prediction,
        csp: args.flags.target.csp,
        variant: args.flags.target.attestation_variant,
        against: None,
    };

    output::warn_all(&report.prediction.warnings());
    if let Some(image) = &args.against {
        let expected = expected_boot(image, args.flags).await?;
        let registers = expected.check(&report.prediction).map_err(within_disk)?;
        output::warn_all(&expected.warnings(&registers));
        report.against = Some(Match {
            expected,
            registers,
        });
    }
    args.output.show(&report.document(), || report.lines())
}

/// Takes from the disk's command line what no flag gives. The two must agree.
fn complete_target(target: &mut TargetFlags, prediction: &Prediction) -> Result<(), Failure> {
    let command_line = &prediction.command_line;
    target.csp = target.csp.or(command_line.csp());
    target.attestation_variant = target.attestation_variant.or(command_line.variant());
    command_line
        .check_is_for(target.csp, target.attestation_variant)
        .map_err(|other| Reason::TargetMismatch.because(other.to_string()))?;
    if let Some(wanted) = target.architecture
        && wanted != prediction.architecture
    {
        return Err(Reason::TargetMismatch.because(format!(
            "it is a disk for {}, not {wanted}",
            prediction.architecture
        )));
    }
    target.architecture = Some(prediction.architecture);
    let Some(variant) = target.attestation_variant else {
        return Ok(());
    };
    if target.csp.is_some() {
        prediction
            .check_is_for_the_processor_of(complete_platform(&target.spec())?)
            .map_err(|other| {
                Reason::TargetMismatch.because(format!("{other}. Use the variant tpm"))
            })?;
    }
    check_is_predictable(variant)
}

async fn expected_boot(image: &str, flags: ResolveFlags) -> Result<ExpectedBoot, Failure> {
    let session = Session::for_reading(flags)?;
    let repository = session.repository()?;
    let platform = complete_platform(&session.target)?;
    if OciUrl::is_meant(image) {
        return ExpectedBoot::of(&session.resolve(image, &repository).await?, platform);
    }
    let required_intent = session.required_intent(&repository)?;
    let pipeline = session.pipeline(&repository)?;
    let architecture = session.flags.target.given_architecture();
    let expected = pipeline
        .expected_boot(&image.parse()?, platform, &architecture, required_intent)
        .await;
    expected.map_err(|failure| session.with_hint(failure))
}

impl Report {
    /// In the shape that `publish --measurements` reads.
    fn document(&self) -> Value {
        let mut document = json!({});
        if let Some(csp) = self.csp {
            document["csp"] = json!(csp.as_str());
        }
        if let Some(variant) = self.variant {
            document["attestationVariant"] = json!(variant.as_str());
        }
        if let Some(architecture) = self.architecture {
            document["architecture"] = json!(architecture.as_str());
        }
        for (index, events) in &self.prediction.log.events {
            document["measurements"][index.to_string()] = json!({"expected": value_after(events)});
        }
        for (index, why) in &self.prediction.log.left_out {
            document["leftOut"][index.to_string()] = json!(why);
        }
        if let Some(Match {
            expected,
            registers,
        }) = &self.against
        {
            document["against"] =
                json!({"image": expected.image, "signer": expected.signer, "registers": registers});
        }
        document
    }

    fn lines(&self) -> Vec<String> {
        let prediction = &self.prediction;
        let mut facts = Vec::new();
        if !prediction.loaders.is_empty() {
            facts.push(["Boot loaders".into(), prediction.loaders.join(", ")]);
        }
        facts.push(["Boot stub".into(), prediction.stub.clone()]);
        facts.push(["Command line".into(), prediction.command_line.to_string()]);
        if prediction.architecture != Architecture::X86_64 {
            facts.push(["Architecture".into(), prediction.architecture.to_string()]);
        }
        if let Some(csp) = self.csp {
            facts.push(["Cloud".into(), csp.to_string()]);
        }
        if let Some(variant) = self.variant {
            facts.push(["Variant".into(), variant.to_string()]);
        }
        let mut lines = output::columns(&facts);

        for (index, events) in &self.prediction.log.events {
            lines.push(String::new());
            lines.push(format!("Register {index}: {}", value_after(events)));
            if events.is_empty() {
                lines.push("  nothing extends it".into());
            }
            for event in events {
                let digest = hex::encode(event.digest);
                lines.push(format!("  {digest}  {}", event.description));
            }
        }

        if let Some(Match {
            expected,
            registers,
        }) = &self.against
        {
            let signature = match &expected.signer {
                Some(signer) => format!("signed by {signer}"),
                None => "which is not signed".into(),
            };
            lines.push(String::new());
            lines.push(format!(
                "Registers {} match {}, {signature}",
                listed(registers),
                expected.image
            ));
        }
        lines
    }
}
