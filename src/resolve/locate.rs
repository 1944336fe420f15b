//! Finds a document and its signatures in the first layout that has it.

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{join, join_all};

use super::Pipeline;
use super::request::LocalTable;
use crate::api::Failure;
use crate::format::limits;
use crate::image::layout::{self, SIGNATURE_SUFFIXES};
use crate::image::name::ImageName;
use crate::image::target::Csp;
use crate::source::Fetched;

/// A document as it came, not yet decoded.
#[derive(Clone)]
pub struct Located {
    /// Its path in the repository, or another name for it.
    pub place: String,
    pub document: Bytes,
    /// Its signature files, by suffix.
    pub signatures: Vec<(&'static str, Bytes)>,
    /// Why a signature file could not be had. That matters only if it might have been the best one.
    pub fault: Option<Failure>,
}

impl Located {
    pub fn new(
        place: impl Into<String>,
        document: Bytes,
        signatures: impl IntoIterator<Item = Bytes>,
    ) -> Self {
        Self {
            place: place.into(),
            document,
            signatures: signatures.into_iter().map(|file| (".sig", file)).collect(),
            fault: None,
        }
    }
}

impl Pipeline<'_> {
    pub async fn table(
        self,
        name: &ImageName,
        local: Option<&LocalTable>,
        signed: bool,
    ) -> Result<Located, Failure> {
        if let Some(LocalTable {
            document,
            signatures,
        }) = local
        {
            return Ok(Located::new(
                "the local lookup table",
                document.clone(),
                signatures.clone(),
            ));
        }
        self.first_of(
            &layout::tables(name),
            signed,
            &format!("a lookup table for {name}"),
        )
        .await
    }

    pub async fn measurements(self, name: &ImageName, csp: Csp) -> Result<Located, Failure> {
        self.first_of(
            &layout::measurements(name, csp),
            true,
            &format!("{csp} measurements for {name}"),
        )
        .await
    }

    /// An older layout is tried only when the newer ones are missing, never after one failed.
    async fn first_of(
        self,
        paths: &[String],
        signed: bool,
        what: &str,
    ) -> Result<Located, Failure> {
        let mut any_denied = false;
        for (index, path) in paths.iter().enumerate() {
            let get_document = self
                .source
                .get(path, limits::DOCUMENT_BYTES, self.freshness);
            // The newest layout is the usual one, so its signatures are asked for without waiting
            // for the document.
            let (document, prefetched) = if signed && index == 0 {
                join(get_document, self.signature_files(path).map(Some)).await
            } else {
                (get_document.await, None)
            };
            let document = match document? {
                Fetched::Found(document) => document,
                Fetched::Missing { denied } => {
                    any_denied |= denied;
                    continue;
                }
            };
            let files = match prefetched {
                Some(files) => files,
                None if signed => self.signature_files(path).await,
                None => SignatureFiles::default(),
            };
            return Ok(Located {
                place: path.clone(),
                document,
                signatures: files.found,
                fault: files.fault,
            });
        }
        let hint = hint_at_a_denial(any_denied);
        Err(self
            .repository
            .lacks(&format!("the repository lacks {what}{hint}")))
    }

    async fn signature_files(self, path: &str) -> SignatureFiles {
        let fetch = async |suffix| {
            self.source
                .get(
                    &format!("{path}{suffix}"),
                    limits::SIGNATURE_BYTES,
                    self.freshness,
                )
                .await
        };
        let answers = join_all(SIGNATURE_SUFFIXES.map(fetch)).await;

        let mut files = SignatureFiles::default();
        for (suffix, answer) in SIGNATURE_SUFFIXES.into_iter().zip(answers) {
            match answer {
                Ok(Fetched::Found(file)) => files.found.push((suffix, file)),
                Ok(Fetched::Missing { .. }) => {}
                // An outage matters more than a refusal, since it must be waited out.
                Err(failure) if failure.reason.is_transient() => files.fault = Some(failure),
                Err(failure) => {
                    files.fault.get_or_insert(failure);
                }
            }
        }
        files
    }
}

/// For the end of a message that something is missing.
pub(super) fn hint_at_a_denial(was_denied: bool) -> &'static str {
    if was_denied {
        "; the server said 403, which may also be a denial"
    } else {
        ""
    }
}

#[derive(Default)]
struct SignatureFiles {
    found: Vec<(&'static str, Bytes)>,
    fault: Option<Failure>,
}
