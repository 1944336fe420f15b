//! Decides whether something that is published already may get a new signature.
//!
//! Whoever can write the store can edit a document, and a new signature would make the edit
//! trusted. So it is signed only if its old signature verifies, or if this run was given all of it.

use serde_json::Value;

use super::store::SignedDocument;
use crate::api::{Failure, Reason};
use crate::format::document;
use crate::image::name::ImageName;
use crate::resolve::Pipeline;
use crate::resolve::locate::Located;
use crate::resolve::verify::VerifiedMeasurements;
use crate::trust::policy::RequiredIntent;

/// The signers that the user trusts: those of `--key` and `--lookup-table-key`.
#[derive(Clone, Copy)]
pub struct Trusted<'a> {
    pub pipeline: Pipeline<'a>,
    pub required_intent: RequiredIntent,
}

impl Trusted<'_> {
    /// A signature is demanded even where the intent would do without one.
    pub async fn verify_measurements(
        self,
        located: &Located,
        name: &ImageName,
    ) -> Result<VerifiedMeasurements, Failure> {
        let verified = self
            .pipeline
            .verify_measurements(located, Some(name), self.required_intent)
            .await?;
        if verified.proof().is_none() {
            return Err(Reason::SignatureInvalid.because(format!(
                "{}: no key that was given has signed it",
                located.place
            )));
        }
        Ok(verified)
    }

    pub async fn check_may_sign_measurements(
        self,
        published: &SignedDocument,
        name: &ImageName,
    ) -> Result<(), Failure> {
        let located = published.located("the published measurements");
        match self.verify_measurements(&located, name).await {
            Ok(_) => Ok(()),
            Err(failure) => Err(with_advice(
                failure,
                "They may have been edited, so they are not signed anew. To go on, supply the documents again from \
                 your build: every --measurements file, with the same --raw-image or --attach. If they are signed, \
                 you can instead name the old public key with --key",
            )),
        }
    }

    pub async fn check_may_sign_table(self, published: &SignedDocument) -> Result<(), Failure> {
        let policy = &self.pipeline.repository.policy;
        let mut signers = policy.signers();
        signers.extend(policy.table_signers.iter().flatten());
        let located = published.located("the published lookup table");
        match self.pipeline.prove(&located, &signers).await {
            Ok(_) => Ok(()),
            Err(unproven) => Err(with_advice(
                unproven.failure.within(&located.place),
                "It may have been edited, so it is not signed anew. To go on, supply the documents again from your \
                 build: a --lookup-table with every published entry and its metadata. If it is signed, you can \
                 instead name the old public key with --lookup-table-key or --key",
            )),
        }
    }
}

/// An outage of the transparency log says nothing of the document.
fn with_advice(failure: Failure, advice: &str) -> Failure {
    if failure.reason.is_transient() {
        return failure;
    }
    failure
        .reason
        .because(format!("{}. {advice}", failure.message))
}

/// Whether published bytes say nothing but what a supplied document says. Between two spellings of
/// the same JSON there is no room to hide anything, as there would be in a YAML comment.
pub fn says_the_same(published: &[u8], supplied: &[u8]) -> bool {
    if published == supplied {
        return true;
    }
    if serde_json::from_slice::<Value>(published).is_err() {
        return false;
    }
    match (document::parse(published), document::parse(supplied)) {
        (Ok(published), Ok(supplied)) => published == supplied,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_published_document_may_differ_from_the_supplied_one_only_in_its_spelling() {
        let supplied = "\u{feff}{\"a\": 1,\r\n\"b\": 2}";
        for (published, is_the_same) in [
            (supplied, true),
            (r#"{"b":2,"a":1}"#, true),
            (r#"{"a": 1, "b": 3}"#, false),
            (r#"{"a": 1, "b": 2, "c": 3}"#, false),
            (r#"{"a": 0, "a": 1, "b": 2}"#, false),
            ("a: 1 # anything\nb: 2", false),
        ] {
            assert_eq!(
                says_the_same(published.as_bytes(), supplied.as_bytes()),
                is_the_same,
                "{published}"
            );
        }
    }
}
