//! Verifies a document's exact bytes, and only then decodes it. Nothing else can make the verified
//! types.

use futures::future::join_all;

use super::Pipeline;
use super::locate::Located;
use crate::api::{Failure, Reason};
use crate::format::digest::Digest;
use crate::image::measurements::Measurements;
use crate::image::name::ImageName;
use crate::image::table::LookupTable;
use crate::trust::key::PublicKey;
use crate::trust::policy::{Acceptance, RequiredIntent};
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
    acceptance: Acceptance,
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

    pub fn acceptance(&self) -> &Acceptance {
        &self.acceptance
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
    counts_as_unsigned: bool,
}

impl From<Failure> for Unproven {
    fn from(failure: Failure) -> Self {
        Self {
            failure,
            counts_as_unsigned: false,
        }
    }
}

impl Pipeline<'_> {
    /// `name` is absent where the document itself is what names the image.
    pub async fn verify_measurements(
        self,
        located: &Located,
        name: Option<&ImageName>,
        required_intent: RequiredIntent,
    ) -> Result<VerifiedMeasurements, Failure> {
        let verified = self.prove_and_decode(located, name, required_intent).await;
        verified.map_err(|failure| failure.within(&located.place))
    }

    async fn prove_and_decode(
        self,
        located: &Located,
        name: Option<&ImageName>,
        required_intent: RequiredIntent,
    ) -> Result<VerifiedMeasurements, Failure> {
        let policy = &self.repository.policy;
        let proof = match self.prove(located, &policy.signers()).await {
            Ok(proof) => Some(proof),
            Err(unproven)
                if unproven.counts_as_unsigned && policy.accepts_unsigned(required_intent) =>
            {
                None
            }
            Err(unproven) => return Err(unproven.failure),
        };
        let acceptance = policy.judge(required_intent, proof.as_ref().map(Proof::signatory))?;

        let document = Measurements::parse(&located.document)?;
        if let Some(name) = name {
            document.name.must_be(name)?;
        }
        Ok(VerifiedMeasurements {
            document,
            digest: Digest::sha256(&located.document),
            proof,
            acceptance,
        })
    }

    pub async fn verify_table(
        self,
        located: &Located,
        name: &ImageName,
    ) -> Result<VerifiedTable, Failure> {
        let policy = &self.repository.policy;
        let proof = match &policy.table_signers {
            Some(signers) => {
                let proven = self.prove(located, &Vec::from_iter(signers)).await;
                let proof = proven.map_err(|unproven| unproven.failure.within(&located.place))?;
                policy.check_one_role(proof.signatory())?;
                Some(proof)
            }
            None => None,
        };

        let table =
            LookupTable::parse(&located.document).map_err(|error| error.within(&located.place))?;
        table
            .name
            .must_be(name)
            .map_err(|error| error.within(&located.place))?;
        Ok(VerifiedTable { table, proof })
    }

    /// The best proof among a document's signatures, looked up in the log if that is required.
    pub async fn prove(self, located: &Located, signers: &[&Signer]) -> Result<Proof, Unproven> {
        let policy = &self.repository.policy;
        let Some(root) = &policy.root else {
            return Err(Reason::InvalidRepository
                .because("the trusted root cannot be read")
                .into());
        };
        let mut proofs = check_signatures(located, signers, root)?;
        proofs.sort_by_key(|proof| (policy.listing(proof.signatory()), !proof.logged()));
        let proof = self
            .first_that_is_enough(proofs, &located.document, signers, root)
            .await?;

        // The file that could not be had may hold a better signature, and an outage must not select
        // a lesser result.
        let is_the_best_possible = proof
            .as_ref()
            .is_some_and(|proof| policy.trusts_nobody_more(proof.signatory()));
        if let Some(fault) = &located.fault
            && fault.reason.is_transient()
            && !is_the_best_possible
        {
            return Err(fault.clone().into());
        }
        proof.ok_or_else(|| Unproven {
            failure: Reason::NotLogged.because(
                "the transparency log is required, and its search finds no valid entry for this document and key. \
                 Publish a Sigstore bundle, which carries its own proof",
            ),
            counts_as_unsigned: true,
        })
    }

    /// The first proof, or where the log is required the first that is logged.
    async fn first_that_is_enough(
        self,
        proofs: Vec<Proof>,
        document: &[u8],
        signers: &[&Signer],
        root: &Root,
    ) -> Result<Option<Proof>, Failure> {
        for proof in proofs {
            if proof.logged() || !self.repository.policy.log_required {
                return Ok(Some(proof));
            }
            let key = signers
                .iter()
                .filter(|signer| signer.is(proof.signatory()))
                .find_map(|signer| signer.key());
            if let Some(key) = key
                && let Some(logged) = self.find_in_log(document, key, root).await?
            {
                return Ok(Some(logged));
            }
        }
        Ok(None)
    }

    async fn find_in_log(
        self,
        document: &[u8],
        key: &PublicKey,
        root: &Root,
    ) -> Result<Option<Proof>, Failure> {
        let log = self.repository.log_url()?;
        // A fault matters only if no entry is found despite it.
        let mut fault = None;
        for hash in key.log_hashes(document) {
            let ids = match self.source.log_index(log, &hash, self.freshness).await {
                // Rekor cannot search by SHA-384, and its older releases not by SHA-512 either.
                Err(failure)
                    if failure.reason == Reason::RequestRefused && !hash.starts_with("sha256:") =>
                {
                    continue;
                }
                ids => ids?,
            };
            if ids.len() > MOST_LOG_ENTRIES {
                fault = Some(Reason::LimitExceeded.because(format!(
                    "the log has over {MOST_LOG_ENTRIES} entries for it; publish a bundle"
                )));
            }
            for batch in ids[..ids.len().min(MOST_LOG_ENTRIES)].chunks(LOG_ENTRIES_AT_ONCE) {
                for entry in join_all(
                    batch
                        .iter()
                        .map(|id| self.source.log_entry(log, id, self.freshness)),
                )
                .await
                {
                    match entry {
                        Ok(Some(entry)) => {
                            if let Some(proof) =
                                signature::verify_log_entry(document, &entry, key, root)
                            {
                                return Ok(Some(proof));
                            }
                        }
                        Err(failure) if failure.reason.is_transient() => fault = Some(failure),
                        // An entry that cannot be read says nothing of this signature.
                        Ok(None) | Err(_) => {}
                    }
                }
            }
        }
        match fault {
            Some(fault) => Err(fault),
            None => Ok(None),
        }
    }
}

/// A proof for each signature that one of the signers made. There is at least one.
fn check_signatures(
    located: &Located,
    signers: &[&Signer],
    root: &Root,
) -> Result<Vec<Proof>, Unproven> {
    let mut proofs = Vec::new();
    let mut first_rejection = None;
    for (_, file) in &located.signatures {
        match signature::verify(&located.document, file, signers, root) {
            Ok(proof) => proofs.push(proof),
            Err(wrong @ SignatureError::WrongProof(_)) => {
                return Err(Reason::SignatureInvalid.because(wrong.to_string()).into());
            }
            Err(other) => {
                first_rejection.get_or_insert(Reason::SignatureInvalid.because(other.to_string()));
            }
        }
    }
    if !proofs.is_empty() {
        return Ok(proofs);
    }

    // The file that could not be had may be the good one. But some servers deny whatever they do
    // not have.
    if let Some(fault) = &located.fault
        && !(fault.reason == Reason::Unauthorized && first_rejection.is_some())
    {
        return Err(fault.clone().into());
    }
    let failure =
        first_rejection.unwrap_or_else(|| Reason::SignatureMissing.because("it has no signature"));
    Err(Unproven {
        failure,
        counts_as_unsigned: true,
    })
}
