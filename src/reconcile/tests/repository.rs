//! A model of a repository and of the pipeline that reads it. The policy that judges a signer is
//! the real one.

use std::sync::Arc;

use super::scene::{self, KEYS, Key, VERSIONS};
use crate::api::{Basis, Failure, Reason, Resolved, ResolvedTarget, Trust};
use crate::resolve::request::{Request, Wanted};
use crate::resolve::{Candidates, Resolution};
use crate::trust::policy::Policy;
use crate::trust::signer::Signatory;

pub struct Repository {
    /// The key that has signed every version.
    pub signer: &'static Key,
    /// The newest version in its lists. They are unsigned, so they may lose a version that is still
    /// there.
    pub newest_listed: &'static str,
    pub is_down: bool,
}

impl Repository {
    pub fn new() -> Self {
        Self {
            signer: &KEYS[0],
            newest_listed: VERSIONS[0],
            is_down: false,
        }
    }

    pub fn resolve(&self, request: &Request, policy: &Policy) -> Result<Candidates, Failure> {
        if self.is_down {
            return Err(Reason::RepositoryUnavailable.because("the repository is down"));
        }
        let mut versions = match &request.wanted {
            Wanted::Name(name) => vec![name.tag()],
            Wanted::Track { .. } => self.newest_down_to_the_present(request),
            Wanted::Oci(_) => panic!("the model has no registry"),
        };
        let newest = self.verify(&versions.remove(0), request, policy)?;
        let older = versions
            .iter()
            .map(|version| self.verify(version, request, policy));
        Ok(Candidates {
            newest,
            older: older.collect::<Result<_, _>>()?,
            passed_over: Vec::new(),
            shortfall: None,
        })
    }

    /// As in the pipeline, the present version is tried even if the lists have lost it.
    fn newest_down_to_the_present(&self, request: &Request) -> Vec<String> {
        let Some(present) = request
            .current_version()
            .map(|version| format!("v{version}"))
        else {
            return vec![self.newest_listed.into()];
        };
        let newer = VERSIONS
            .into_iter()
            .rev()
            .filter(|version| **version > *present && *version <= self.newest_listed);
        let mut versions: Vec<_> = newer.map(String::from).collect();
        versions.push(present);
        versions
    }

    fn verify(
        &self,
        version: &str,
        request: &Request,
        policy: &Policy,
    ) -> Result<Resolution, Failure> {
        let signer = &self.signer.fingerprint;
        let verdict = policy
            .judge(request.demand, Some(&Signatory::Key(signer.clone())))
            .map_err(|_| Reason::SignatureInvalid.because("no trusted key has signed it"))?;
        let resolved = Resolved {
            image: format!("ref/-/stream/stable/{version}"),
            version: version.into(),
            reference: scene::reference(version),
            target: ResolvedTarget {
                csp: request.target.platform.csp.to_string(),
                region: request.target.region.clone(),
                attestation_variant: request.target.platform.variant.to_string(),
                ..ResolvedTarget::default()
            },
            measurements: serde_json::from_value(scene::registers(version)).unwrap(),
            trust: Trust {
                intent: verdict.intent,
                intent_overridden: verdict.overridden,
                deprecated_key: verdict.deprecated,
                signer: Some(signer.clone()),
                ..Trust::default()
            },
            ..Resolved::default()
        };
        let basis = Basis {
            request: request.subject.clone(),
            ..Basis::default()
        };
        Ok(Resolution {
            resolved: Arc::new(resolved),
            basis,
        })
    }
}
