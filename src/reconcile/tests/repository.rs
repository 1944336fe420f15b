//! A model of a repository and of the pipeline that reads it. The policy that judges a signer is
//! the real one, and so is the choice among the versions of a range.

use std::sync::Arc;

use futures::FutureExt;
use semver::Version;

use super::scene::{self, KEYS, Key, TABLE_KEYS, VERSIONS};
use crate::api::{Basis, Failure, Reason, Resolved, ResolvedTarget, Trust};
use crate::image::measurements::Registers;
use crate::image::name::{ImageName, Stream, parse_version};
use crate::image::versions::Range;
use crate::reconcile::effects::Query;
use crate::resolve::identify::{Identity, Search};
use crate::resolve::request::{Request, Wanted};
use crate::resolve::{Candidates, Resolution};
use crate::trust::policy::Policy;
use crate::trust::signer::Signatory;

pub struct Repository {
    /// The key that has signed every version.
    pub signer: &'static Key,
    /// The newest version in its lists. They are unsigned, so they may lose a version that is still
    /// there.
    pub newest_listed: String,
    /// A version whose signature is wrong.
    pub forged: Option<&'static str>,
    pub is_down: bool,
    /// The key that has signed every lookup table.
    pub table_signer: &'static Key,
    /// Whether the signatures are in a transparency log.
    pub is_logged: bool,
}

impl Repository {
    pub fn new() -> Self {
        Self {
            signer: &KEYS[0],
            newest_listed: VERSIONS[0].into(),
            forged: None,
            is_down: false,
            table_signer: &TABLE_KEYS[0],
            is_logged: false,
        }
    }

    pub fn resolve(&self, query: &Query, policy: &Policy) -> Result<Candidates, Failure> {
        let Query { request, bounds } = query;
        if self.is_down {
            return Err(Reason::RepositoryUnavailable.because("the repository is down"));
        }
        let verify =
            |name: ImageName| std::future::ready(self.verify(&name.tag(), request, policy));
        let found = async {
            match &request.wanted {
                Wanted::Name(name) => verify(name.clone()).await.map(Candidates::of),
                Wanted::Track { stream, range } => {
                    Candidates::among(
                        &self.listed(range, stream),
                        stream,
                        range,
                        request,
                        bounds,
                        &policy.revocations,
                        verify,
                    )
                    .await
                }
                Wanted::Oci(_) => panic!("the model has no registry"),
            }
        };
        found.now_or_never().unwrap()
    }

    pub fn identify(&self, search: &Search, policy: &Policy) -> Result<Identity, Failure> {
        if self.is_down {
            return Err(Reason::RepositoryUnavailable.because("the repository is down"));
        }
        let Some(version) = VERSIONS
            .into_iter()
            .find(|version| scene::reference(version) == *search.image.reference)
        else {
            return Ok(Identity::Unlisted);
        };
        Ok(match self.verify(version, &search.request, policy) {
            Ok(resolution) => Identity::Verified(resolution.into()),
            Err(failure) => Identity::Refused(version.parse().unwrap(), failure),
        })
    }

    /// Every patch up to the newest that is listed.
    fn listed(&self, range: &Range, stream: &Stream) -> Vec<Version> {
        let newest = parse_version(&self.newest_listed).unwrap();
        let patches = (0..=newest.patch).map(|patch| Version::new(2, 24, patch));
        patches
            .filter(|version| range.admits(stream, version))
            .collect()
    }

    fn verify(
        &self,
        version: &str,
        request: &Request,
        policy: &Policy,
    ) -> Result<Resolution, Failure> {
        policy.revocations.check(&version.parse().unwrap())?;
        if self.forged == Some(version) {
            return Err(Reason::SignatureInvalid.because("it is forged"));
        }
        let signer = &self.signer.fingerprint;
        let acceptance = policy
            .judge(
                request.required_intent,
                Some(&Signatory::Key(signer.clone())),
            )
            .map_err(|_| Reason::SignatureInvalid.because("no trusted key has signed it"))?;
        let table_signer = policy
            .table_signers
            .as_ref()
            .map(|_| self.table_signer.fingerprint.clone());
        if let Some(signer) = &table_signer
            && !policy.signs_tables(&Signatory::Key(signer.clone()))
        {
            return Err(Reason::SignatureInvalid.because("no trusted key has signed its table"));
        }
        if policy.log_required && !self.is_logged {
            return Err(Reason::NotLogged.because("it is in no log"));
        }
        let has_pins = request.check_pins(&Registers::new()).is_err();
        let table = request
            .table
            .as_ref()
            .map(|table| str::from_utf8(&table.document).unwrap());
        let resolved = Resolved {
            measurements_digest: scene::made_for(has_pins, table),
            image: format!("ref/-/stream/stable/{version}"),
            version: version.into(),
            reference: scene::reference(version),
            target: ResolvedTarget {
                csp: request.target.platform.csp.to_string(),
                region: request.target.region.clone(),
                attestation_variant: request.target.platform.variant.to_string(),
                architecture: request
                    .target
                    .architecture
                    .as_ref()
                    .ok()
                    .map(ToString::to_string),
                ..ResolvedTarget::default()
            },
            measurements: serde_json::from_value(scene::registers(version)).unwrap(),
            trust: Trust {
                intent: acceptance.intent,
                intent_overridden: acceptance.overridden,
                deprecated_key: acceptance.deprecated,
                signer: Some(signer.clone()),
                logged: self.is_logged,
                ..Trust::default()
            },
            ..Resolved::default()
        };
        let basis = Basis {
            request: request.subject.clone(),
            table_logged: table_signer.as_ref().and(Some(self.is_logged)),
            table_signer,
            trusted_root: self
                .is_logged
                .then(|| policy.root.as_ref().unwrap().id().into()),
            ..Basis::default()
        };
        Ok(Resolution {
            resolved: Arc::new(resolved),
            basis,
        })
    }
}
