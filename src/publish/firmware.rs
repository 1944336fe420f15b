//! Copies a variant's firmware version documents into a store, verified and with every byte
//! unchanged.

use super::store::{SignedDocument, Writer};
use crate::api::{Failure, Reason};
use crate::format::limits;
use crate::image::target::Variant;
use crate::image::{firmware, layout};
use crate::resolve::Pipeline;
use crate::resolve::locate::Located;
use crate::trust::policy::RequiredIntent;

const SIGNATURE_SUFFIX: &str = ".sig";

/// A document whose signature has been verified.
struct Verified {
    path: String,
    signed: SignedDocument,
}

/// Returns whether the copy has changed. Nothing is written until every document has been verified.
pub async fn mirror(
    from: Pipeline<'_>,
    writer: &Writer<'_>,
    required_intent: RequiredIntent,
    variant: Variant,
) -> Result<bool, Failure> {
    let list = fetch_verified(
        from,
        required_intent,
        layout::firmware_file(variant, layout::FIRMWARE_LIST),
    )
    .await?;
    let names =
        firmware::parse_list(&list.signed.document).map_err(|error| error.within(&list.path))?;
    refuse_older_list(writer, &list.path, &names).await?;

    let mut documents = Vec::new();
    for name in &names {
        let entry =
            fetch_verified(from, required_intent, layout::firmware_file(variant, name)).await?;
        firmware::check_entry(&entry.signed.document, variant)
            .map_err(|error| error.within(&entry.path))?;
        // No signature covers an entry's name, so a source could serve an old entry under a newer
        // one's.
        if writer
            .store
            .read(&entry.path)
            .await?
            .is_some_and(|copied| copied != entry.signed.document)
        {
            return Err(Reason::AlreadyPublished.because(format!(
                "the copy has other versions at {}; to take the source's, remove the copy's",
                entry.path
            )));
        }
        documents.push(entry);
    }
    writer
        .store
        .check_can_write_signed(&list.path, &list.signed)
        .await?;
    // The list goes last, so that it never names an entry that is not there.
    documents.push(list);

    let mut changed = false;
    for Verified { path, mut signed } in documents {
        match writer.store.read_signed(&path).await? {
            // Nobody asked for another signature of the same bytes to be removed.
            Some(copied) if copied.document == signed.document => {
                let others = copied.signatures.into_iter();
                signed
                    .signatures
                    .extend(others.filter(|(suffix, _)| *suffix != SIGNATURE_SUFFIX));
            }
            _ => changed = true,
        }
        writer.write_signed(&path, &signed).await?;
    }
    Ok(changed)
}

/// The Constellation CLI reads no unsigned version document, so no intent excuses a signature.
async fn fetch_verified(
    from: Pipeline<'_>,
    required_intent: RequiredIntent,
    path: String,
) -> Result<Verified, Failure> {
    let Some(document) = from
        .source
        .get(&path, limits::DOCUMENT_BYTES, from.freshness)
        .await?
        .found()
    else {
        return Err(Reason::ImageNotFound.because(format!("the repository lacks {path}")));
    };
    let signature_path = format!("{path}{SIGNATURE_SUFFIX}");
    let Some(signature_file) = from
        .source
        .get(&signature_path, limits::SIGNATURE_BYTES, from.freshness)
        .await?
        .found()
    else {
        return Err(Reason::SignatureMissing.because(format!("{path}: it has no signature")));
    };
    let signature = firmware::unwrap_signature(&signature_file, &path)
        .map_err(|error| Reason::SignatureInvalid.because(format!("{signature_path}: {error}")))?;

    let policy = &from.repository.policy;
    let located = Located::new(&path, document.clone(), [signature.into()]);
    let proof = from
        .prove(&located, &policy.signers())
        .await
        .map_err(|unproven| unproven.failure.within(&path))?;
    policy
        .judge(required_intent, Some(proof.signatory()))
        .map_err(|failure| failure.within(&path))?;
    let signed = SignedDocument {
        document: document.into(),
        signatures: vec![(SIGNATURE_SUFFIX, signature_file.into())],
    };
    Ok(Verified { path, signed })
}

/// An old list is as well signed as a new one, and would lower the firmware that clusters demand.
/// Names are dates.
async fn refuse_older_list(
    writer: &Writer<'_>,
    path: &str,
    names: &[String],
) -> Result<(), Failure> {
    let Some(copied) = writer.store.read(path).await? else {
        return Ok(());
    };
    let copied = firmware::parse_list(&copied).unwrap_or_default();
    match (copied.first(), names.first()) {
        (Some(ours), Some(theirs)) if theirs < ours => Err(Reason::AlreadyPublished.because(format!(
            "the source's newest entry is {theirs}, and the copy's is {ours}; to go back, remove the copy's {path}"
        ))),
        _ => Ok(()),
    }
}
