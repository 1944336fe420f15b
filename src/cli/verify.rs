//! `nodeimage verify`.

use std::path::PathBuf;

use serde_json::json;

use super::flags::{ConnectionFlags, ResolveFlags, TrustFlags};
use super::output::Output;
use super::session::Session;
use super::{help, variables};
use crate::api::Failure;
use crate::format::limits;
use crate::image::layout::SIGNATURE_SUFFIXES;
use crate::resolve::locate::Located;
use crate::source::file;

#[derive(clap::Args)]
#[command(mut_arg("key", |key| key.conflicts_with("subject")))]
#[command(mut_args(help::hiding(help::UNUSED_BY_VERIFY)))]
pub struct Args {
    /// The signed file
    file: PathBuf,
    /// Its detached signature, base64 or raw [default: FILE.sig and FILE.sigstore.json]
    #[arg(long, value_name = "FILE", conflicts_with = "bundle")]
    signature: Option<PathBuf>,
    /// Its Sigstore or legacy cosign bundle
    #[arg(long, value_name = "FILE")]
    bundle: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    trust: TrustFlags,
    #[command(flatten)]
    connection: ConnectionFlags,
}

impl Args {
    /// The file with the signature that a flag names, or else with those that lie beside it.
    fn read(&self) -> Result<Located, Failure> {
        let document = file::read(&self.file, limits::DOCUMENT_BYTES)?;
        let mut signatures = Vec::new();
        if let Some(named) = self.signature.as_ref().or(self.bundle.as_ref()) {
            signatures.push(file::read(named, limits::SIGNATURE_BYTES)?);
        } else {
            for suffix in SIGNATURE_SUFFIXES {
                let beside = file::suffixed(&self.file, suffix);
                signatures.extend(file::read_if_present(&beside, limits::SIGNATURE_BYTES)?);
            }
        }
        let place = self.file.display().to_string();
        Ok(Located::new(
            place,
            document.into(),
            signatures.into_iter().map(Into::into),
        ))
    }
}

pub async fn run(mut args: Args) -> Result<(), Failure> {
    let located = args.read()?;
    variables::fill_key(&mut args.trust);
    let session = Session::new(ResolveFlags {
        trust: args.trust,
        connection: args.connection,
        ..ResolveFlags::default()
    })?;
    let repository = session.repository()?;
    let pipeline = session.pipeline(&repository)?;
    let policy = &repository.policy;
    let proof = match pipeline.prove(&located, &policy.signers()).await {
        Ok(proof) => proof,
        Err(unproven) => return Err(session.with_hint(unproven.failure.within(&located.place))),
    };
    let acceptance = policy.judge(
        session.required_intent(&repository)?,
        Some(proof.signatory()),
    )?;

    let signer = proof.signatory().to_string();
    let logging = if proof.logged() {
        "and in the transparency log"
    } else {
        "with no proof of logging"
    };
    let result = json!({"signer": signer, "intent": acceptance.intent, "logged": proof.logged()});
    args.output.show(&result, || {
        vec![format!("Verified: signed by {signer}, {logging}")]
    })
}
