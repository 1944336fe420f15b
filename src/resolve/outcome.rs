//! Puts verified parts together into a result, and records what it rests on.

use std::sync::Arc;

use semver::Version;

use super::Pipeline;
use super::disk::FoundDisk;
use super::request::Request;
use super::verify::{VerifiedMeasurements, VerifiedTable};
use crate::api::{Basis, Disk, Failure, Reason, Resolved, ResolvedTarget, Trust};
use crate::format::digest::Digest;
use crate::format::text;
use crate::image::measurements::Registers;
use crate::image::metadata::Properties;
use crate::image::name::ImageName;
use crate::image::reference::is_floating;
use crate::image::target::{Architecture, Platform, Target, Variant};
use crate::trust::policy::Policy;
use crate::trust::signature::Proof;

/// A result, with what it rests on.
#[derive(Debug, Clone)]
pub struct Resolution {
    pub resolved: Arc<Resolved>,
    pub basis: Basis,
}

impl Resolution {
    pub fn version(&self) -> Option<Version> {
        self.resolved.name().map(|name| name.version)
    }
}

pub(super) struct Parts<'a> {
    /// The target's, with the architecture of the entries that were picked.
    pub platform: Platform,
    /// Absent only for an OCI disk that has none attached.
    pub measurements: Option<&'a VerifiedMeasurements>,
    pub table: Option<&'a VerifiedTable>,
    pub reference: String,
    pub disk: Option<&'a FoundDisk>,
    pub metadata: Properties,
}

impl Parts<'_> {
    fn proof(&self) -> Option<&Proof> {
        self.measurements?.proof()
    }

    fn table_proof(&self) -> Option<&Proof> {
        self.table?.proof()
    }

    /// A signed table says nothing of what a registry makes of a tag, nor of a marketplace
    /// reference that it lacks.
    fn reference_is_in_signed_table(&self, target: &Target) -> bool {
        let Some(verified) = self.table else {
            return false;
        };
        if verified.proof().is_none() {
            return false;
        }
        match self.disk {
            Some(disk) => disk.asked_by_digest,
            None => verified
                .table()
                .select(self.platform, target.region.as_deref())
                .is_ok_and(|entry| entry.reference == self.reference),
        }
    }

    /// Metadata is unsigned, so this only informs.
    fn other_architecture(&self, target: &Target) -> Option<String> {
        let wanted = target.architecture.as_ref().ok()?;
        let stated: Architecture = self.metadata.values.get("architecture")?.parse().ok()?;
        if stated == *wanted {
            return None;
        }
        Some(format!(
            "its metadata says that it is for {stated}, and the target is {wanted}"
        ))
    }

    /// Present if the entry for all architectures was taken, and another architecture would not get that.
    fn asked_architecture(&self, target: &Target) -> Option<String> {
        let wanted = target.architecture.as_ref().ok()?;
        let in_table = self
            .table
            .into_iter()
            .flat_map(|table| table.table().platforms());
        let measured = self
            .measurements
            .into_iter()
            .flat_map(|verified| verified.document().platforms());
        let has_others = in_table
            .chain(measured)
            .any(|other| other != self.platform && other.with_architecture(None) == self.platform);
        has_others.then(|| wanted.to_string())
    }

    fn basis(&self, request: &Request, policy: &Policy) -> Basis {
        let table_proof = self.table_proof();
        let rests_on_the_log = self
            .proof()
            .into_iter()
            .chain(table_proof)
            .any(Proof::logged);
        let mut faults = self.metadata.faults();
        faults.extend(self.other_architecture(&request.target));
        let faults = text::printable(&faults.join("; "), 2048);
        Basis {
            request: request.subject.clone(),
            identity: self.proof().and_then(|proof| proof.signatory().identity()),
            table_signer: table_proof.map(|proof| proof.signatory().to_string()),
            table_identity: table_proof.and_then(|proof| proof.signatory().identity()),
            table_logged: table_proof.map(Proof::logged),
            trusted_root: if rests_on_the_log {
                policy.root.as_ref().map(|root| root.id().into())
            } else {
                None
            },
            other_names: Vec::new(),
            asked_architecture: self.asked_architecture(&request.target),
            only_architecture: self.platform.architecture.is_some()
                && request.target.architecture.is_err(),
            metadata_problems: if faults.is_empty() {
                None
            } else {
                Some(faults)
            },
        }
    }

    /// The architecture and the format are recorded only if an entry or a disk was picked by them.
    fn target(&self, target: &Target) -> ResolvedTarget {
        let mut recorded = ResolvedTarget {
            csp: target.platform.csp.to_string(),
            region: target.region.clone(),
            attestation_variant: target.platform.variant.to_string(),
            marketplace: target.marketplace.then_some(true),
            architecture: self.platform.architecture.map(|picked| picked.to_string()),
            disk_format: None,
        };
        if self.disk.is_some() {
            if let Ok(wanted) = target.architecture {
                recorded.architecture = Some(wanted.to_string());
            }
            recorded.disk_format = target.disk_format.map(|format| format.to_string());
        }
        recorded
    }

    fn disk(&self, signed_digest: Option<&Digest>) -> Result<Option<Disk>, Failure> {
        match (self.disk, signed_digest) {
            (Some(disk), Some(signed)) if disk.digest != *signed => {
                let message = format!(
                    "the measurements are for the disk {signed}, not for {}",
                    disk.digest
                );
                Err(Reason::DigestMismatch.because(message))
            }
            (Some(disk), _) => Ok(Some(disk.status())),
            (None, Some(signed)) => Ok(Some(Disk {
                url: self.reference.clone(),
                digest: signed.to_string(),
                ..Disk::default()
            })),
            (None, None) => Ok(None),
        }
    }
}

impl Pipeline<'_> {
    pub(super) fn conclude(
        self,
        request: &Request,
        mut parts: Parts,
    ) -> Result<Resolution, Failure> {
        let policy = &self.repository.policy;
        let target = &request.target;
        let acceptance = match parts.measurements {
            Some(verified) => verified.acceptance().clone(),
            None => policy.judge(request.required_intent, None)?,
        };
        let document = parts.measurements.map(VerifiedMeasurements::document);
        let entry = document
            .map(|document| document.select(parts.platform))
            .transpose()?;
        let signed_digest = entry.and_then(|entry| entry.disk_digest.as_ref());
        let disk = parts.disk(signed_digest)?;
        let registers = entry.map_or_else(Registers::new, |entry| entry.registers.clone());
        request.check_pins(&registers)?;

        if let Some(found) = parts.disk {
            parts.metadata.fill_from(&found.metadata);
        }
        let proof = parts.proof();
        let disk_is_signed = proof.is_some() && parts.disk.is_some() && signed_digest.is_some();
        let trust = Trust {
            intent: acceptance.intent,
            intent_overridden: acceptance.overridden,
            signer: proof.map(|proof| proof.signatory().to_string()),
            reference_signed: disk_is_signed || parts.reference_is_in_signed_table(target),
            logged: proof.is_some_and(Proof::logged),
            deprecated_key: acceptance.deprecated,
        };

        let is_pinned =
            trust.reference_signed && !is_floating(parts.platform.csp, &parts.reference);
        if parts.platform.variant == Variant::None && !is_pinned {
            return Err(unsigned_reference(&parts));
        }

        let name = document.map(|document| &document.name);
        let basis = parts.basis(request, policy);
        let resolved = Resolved {
            image: name.map_or_else(|| parts.reference.clone(), ImageName::long),
            version: name.map(ImageName::tag).unwrap_or_default(),
            target: parts.target(target),
            debug: name.is_some_and(ImageName::is_debug)
                || parts.table.is_some_and(|verified| verified.table().debug),
            measurements: registers,
            measurements_digest: parts
                .measurements
                .map(|verified| verified.digest().to_string()),
            trust,
            disk,
            metadata: parts.metadata.values,
            reference: parts.reference,
        };
        Ok(Resolution {
            resolved: Arc::new(resolved),
            basis,
        })
    }
}

/// Without measurements, nothing else would tell a forged image from the right one.
fn unsigned_reference(parts: &Parts) -> Failure {
    let remedy = if is_floating(parts.platform.csp, &parts.reference) {
        "This one stands for whichever image is the newest, so the lookup table must name one version"
    } else if parts.table.is_none() {
        "Attach signed measurements to the disk, with publish --attach"
    } else if parts.table_proof().is_some() {
        "A signed table does not cover what a tag holds, so name the disk by its digest"
    } else {
        "Name the key that signs the lookup table in lookupTableKeys, or with --lookup-table-key"
    };
    Reason::ReferenceUnsigned.because(format!(
        "an image of the variant none needs a signature that covers its reference. {remedy}"
    ))
}
