//! `nodeimage verify`.

use std::path::PathBuf;

use serde_json::json;

use super::flags::{ConnectionFlags, ResolveFlags, TrustFlags};
use super::output::Output;
use super::session::Session;
use crate::api::Failure;
use crate::image::layout::SIGNATURE_SUFFIXES;
use crate::image::limits;
use crate::resolve::locate::Located;
use crate::source::file;

#[derive(clap::Args)]
#[command(mut_arg("key", |key| key.conflicts_with("subject")))]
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

pub async fn run(
    Args {
        file: path,
        signature,
        bundle,
        output,
        trust,
        connection,
    }: Args,
) -> Result<(), Failure> {
    let document = file::read(&path, limits::DOCUMENT_BYTES)?;
    let beside = |suffix| {
        file::read_if_present(&file::suffixed(&path, suffix), limits::SIGNATURE_BYTES).transpose()
    };
    let signatures = match signature.or(bundle) {
        Some(named) => vec![file::read(&named, limits::SIGNATURE_BYTES)?],
        None => SIGNATURE_SUFFIXES
            .into_iter()
            .filter_map(beside)
            .collect::<Result<_, _>>()?,
    };
    let located = Located::new(
        path.display().to_string(),
        document.into(),
        signatures.into_iter().map(Into::into),
    );

    let session = Session::new(ResolveFlags {
        trust,
        connection,
        ..ResolveFlags::default()
    })?;
    let repository = session.repository()?;
    let proof = session
        .pipeline(&repository)?
        .prove(&located, &repository.policy.signers())
        .await;
    let proof =
        proof.map_err(|unproven| session.with_hint(unproven.failure.within(&located.place)))?;
    let verdict = repository
        .policy
        .judge(session.demand(&repository)?, Some(proof.signatory()))?;

    let signer = proof.signatory().to_string();
    output.show(
        &json!({"signer": signer, "intent": verdict.intent, "logged": proof.logged()}),
        || {
            vec![format!(
                "Verified: signed by {signer}, {}",
                if proof.logged() {
                    "and in the transparency log"
                } else {
                    "with no proof of logging"
                }
            )]
        },
    )
}
