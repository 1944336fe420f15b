//! Verifies a document's exact bytes, and only then decodes it. Nothing else can make the verified types.

use futures::future::join_all;

use super::Pipeline;
use super::locate::Located;
use crate::api::{Failure, Reason};
use crate::image::DocumentError;
use crate::image::digest::Digest;
use crate::image::measurements::Measurements;
use crate::image::name::ImageName;
use crate::image::table::LookupTable;
use crate::trust::key::PublicKey;
use crate::trust::policy::{Demand, Verdict};
use crate::trust::root::Root;
use crate::trust::signature::{self, Proof, SignatureError};
use crate::trust::signer::Signer;

/// Anyone can add entries for a hash to a public log, so a look-up must end somewhere.
const MOST_LOG_ENTRIES: usize = 512;
const LOG_ENTRIES_AT_ONCE: usize = 8;

/// Measurements that meet the intent asked for.
pub struct VerifiedMeasurements {
    document: Measurements,
    digest: Digest,
    proof: Option<Proof>,
    verdict: Verdict,
}

impl VerifiedMeasurements {
    pub fn document(&self) -> &Measurements {
        &self.document
    }

    pub fn digest(&self) -> &Digest {
        &self.digest
    }

    pub fn proof(&self) -> Option<&Proof> {
        self.proof.as_ref()
    }

    pub fn verdict(&self) -> &Verdict {
        &self.verdict
    }
}

/// A lookup table for the image that was asked for, signed if the repository demands that.
pub struct VerifiedTable {
    table: LookupTable,
    proof: Option<Proof>,
}

impl VerifiedTable {
    pub fn table(&self) -> &LookupTable {
        &self.table
    }

    pub fn proof(&self) -> Option<&Proof> {
        self.proof.as_ref()
    }
}

/// Why there is no proof.
pub struct Unproven {
    pub failure: Failure,
    /// Whether the document may count as merely unsigned.
    as_unsigned: bool,
}

impl From<Failure> for Unproven {
    fn from(failure: Failure) -> Self {
        Self { failure, as_unsigned: false }
    }
}

impl Pipeline<'_> {
    /// `name` is absent where the document itself is what names the image.
    pub async fn verify_measurements(
        self,
        located: &Located,
        name: Option<&ImageName>,
        demand: Demand,
    ) -> Result<VerifiedMeasurements, Failure> {
        let policy = &self.repository.policy;
        let verify = async {
            let proof = match self.prove(located, &policy.signers()).await {
                Ok(proof) => Some(proof),
                Err(unproven) if unproven.as_unsigned && policy.accepts_unsigned(demand) => None,
                Err(unproven) => return Err(unproven.failure),
            };
            let verdict = policy.judge(demand, proof.as_ref().map(Proof::signatory))?;
            let document = Measurements::parse(&located.document)?;
            name.map_or(Ok(()), |name| document.name.must_be(name))?;
            Ok(VerifiedMeasurements { document, digest: Digest::sha256(&located.document), proof, verdict })
        };
        verify.await.map_err(|failure| failure.within(&located.place))
    }

    pub async fn verify_table(self, located: &Located, name: &ImageName) -> Result<VerifiedTable, Failure> {
        let mut proof = None;
        if let Some(signers) = &self.repository.policy.table_signers {
            let proven = self.prove(located, &signers.iter().collect::<Vec<_>>()).await;
            let proven = proof.insert(proven.map_err(|unproven| unproven.failure.within(&located.place))?);
            self.repository.policy.check_one_role(proven.signatory())?;
        }
        let read = || {
            let table = LookupTable::parse(&located.document)?;
            table.name.must_be(name).map(|()| table)
        };
        Ok(VerifiedTable { table: read().map_err(|error: DocumentError| error.within(&located.place))?, proof })
    }

    /// The best proof among a document's signatures, looked up in the log if that is required.
    pub async fn prove(self, located: &Located, signers: &[&Signer]) -> Result<Proof, Unproven> {
        let policy = &self.repository.policy;
        let root =
            policy.root.as_ref().ok_or_else(|| Reason::InvalidRepository.because("the trusted root cannot be read"))?;
        let (mut proofs, mut rejection) = (Vec::new(), None);
        for (_, file) in &located.signatures {
            match signature::verify(&located.document, file, signers, root) {
                Ok(proof) => proofs.push(proof),
                Err(wrong @ SignatureError::WrongProof(_)) => {
                    return Err(Reason::SignatureInvalid.because(wrong.to_string()).into());
                }
                Err(other) => rejection = rejection.or(Some(Reason::SignatureInvalid.because(other.to_string()))),
            }
        }
        if proofs.is_empty() {
            let fault =
                located.fault.clone().filter(|fault| rejection.is_none() || fault.reason != Reason::Unauthorized);
            let failure = rejection.unwrap_or_else(|| Reason::SignatureMissing.because("it has no signature"));
            return Err(fault.map_or(Unproven { failure, as_unsigned: true }, Into::into));
        }
        proofs.sort_by_key(|proof| (policy.found(proof.signatory()), !proof.logged()));
        for proof in proofs {
            if proof.logged() || !policy.log_required {
                return Ok(proof);
            }
            let key = signers.iter().filter(|signer| signer.is(proof.signatory())).find_map(|signer| signer.key());
            if let Some(key) = key
                && let Some(logged) = self.find_in_log(&located.document, key, root).await?
            {
                return Ok(logged);
            }
        }
        let failure = Reason::NotLogged
            .because("the transparency log is required, and has no valid entry for this document and key");
        Err(Unproven { failure, as_unsigned: true })
    }

    async fn find_in_log(self, document: &[u8], key: &PublicKey, root: &Root) -> Result<Option<Proof>, Failure> {
        let (log, mut fault) = (self.repository.log_url()?, None);
        for hash in key.log_hashes(document) {
            let ids = self.source.log_index(log, &hash, self.freshness).await?;
            if ids.len() > MOST_LOG_ENTRIES {
                fault = Some(
                    Reason::LimitExceeded
                        .because(format!("the log has over {MOST_LOG_ENTRIES} entries for it; publish a bundle")),
                );
            }
            for batch in ids[..ids.len().min(MOST_LOG_ENTRIES)].chunks(LOG_ENTRIES_AT_ONCE) {
                for entry in join_all(batch.iter().map(|id| self.source.log_entry(log, id, self.freshness))).await {
                    match entry.map(|entry| signature::verify_log_entry(document, &entry?, key, root)) {
                        Ok(Some(proof)) => return Ok(Some(proof)),
                        Err(failure) if failure.reason.is_passing() => fault = Some(failure),
                        // Someone else's entry, or none that can be read, says nothing of this signature.
                        Ok(None) | Err(_) => {}
                    }
                }
            }
        }
        fault.map_or(Ok(None), Err)
    }
}
