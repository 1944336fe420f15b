//! A model of a repository and of the pipeline that reads it. The policy that judges a signer is the real one.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::scene::{self, KEYS, Key, VERSIONS};
use crate::api::{Basis, Failure, Reason, Resolved, ResolvedTarget, Trust};
use crate::resolve::request::{Request, Wanted};
use crate::resolve::{Candidates, Resolution};
use crate::trust::policy::Policy;
use crate::trust::signer::Signatory;

pub struct Repository {
    /// The key that has signed each version.
    pub signers: BTreeMap<&'static str, &'static Key>,
    pub is_down: bool,
}

impl Repository {
    pub fn new() -> Self {
        Self {
            signers: VERSIONS
                .into_iter()
                .map(|version| (version, &KEYS[0]))
                .collect(),
            is_down: false,
        }
    }

    pub fn resolve(&self, request: &Request, policy: &Policy) -> Result<Candidates, Failure> {
        if self.is_down {
            return Err(Reason::RepositoryUnavailable.because("the repository is down"));
        }
        let Wanted::Name(name) = &request.wanted else {
            panic!("the histories only name images")
        };
        let version = name.tag();
        let signer = &self.signers[version.as_str()].fingerprint;
        let verdict = policy
            .judge(
                request.demand,
                Signatory::recorded(Some(signer), None).as_ref(),
            )
            .map_err(|_| Reason::SignatureInvalid.because("no trusted key has signed it"))?;

        let resolved = Resolved {
            image: name.long(),
            reference: scene::reference(&version),
            target: ResolvedTarget {
                csp: request.target.platform.csp.to_string(),
                region: request.target.region.clone(),
                attestation_variant: request.target.platform.variant.to_string(),
                ..ResolvedTarget::default()
            },
            measurements: serde_json::from_value(scene::registers(&version)).unwrap(),
            trust: Trust {
                intent: verdict.intent,
                signer: Some(signer.clone()),
                ..Trust::default()
            },
            version,
            ..Resolved::default()
        };
        let basis = Basis {
            request: request.subject.clone(),
            ..Basis::default()
        };
        let newest = Resolution {
            resolved: Arc::new(resolved),
            basis,
        };
        Ok(Candidates {
            newest,
            older: Vec::new(),
            passed_over: Vec::new(),
            shortfall: None,
        })
    }
}
