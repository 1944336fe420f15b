//! Puts verified parts together into a result, and records what it rests on.

use std::sync::Arc;

use semver::Version;

use super::Pipeline;
use super::disk::FoundDisk;
use super::request::Request;
use super::verify::{VerifiedMeasurements, VerifiedTable};
use crate::api::{Basis, Disk, Failure, Reason, Resolved, ResolvedTarget, Trust};
use crate::image::measurements::Registers;
use crate::image::metadata::Properties;
use crate::image::name::ImageName;
use crate::image::text;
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
    /// Absent only for an OCI disk that has none attached.
    pub measurements: Option<&'a VerifiedMeasurements>,
    pub table: Option<&'a VerifiedTable>,
    pub reference: String,
    pub disk: Option<&'a FoundDisk>,
    pub metadata: Properties,
}

impl Pipeline<'_> {
    pub(super) fn conclude(self, request: &Request, parts: Parts) -> Result<Resolution, Failure> {
        let Parts { measurements, table, reference, disk, mut metadata } = parts;
        let (policy, target) = (&self.repository.policy, &request.target);
        let verdict = measurements
            .map_or_else(|| policy.judge(request.demand, None), |verified| Ok(verified.verdict().clone()))?;
        let entry = measurements.map(|verified| verified.document().select(target.platform)).transpose()?;
        let signed_digest = entry.and_then(|entry| entry.disk_digest.as_ref());
        if let Some((disk, signed)) = disk.zip(signed_digest).filter(|(disk, signed)| disk.digest != **signed) {
            return Err(Reason::DigestMismatch
                .because(format!("the measurements are for the disk {signed}, not for {}", disk.digest)));
        }
        let registers = entry.map_or_else(Registers::new, |entry| entry.registers.clone());
        request.check_pins(&registers)?;

        let (proof, table_proof) =
            (measurements.and_then(VerifiedMeasurements::proof), table.and_then(VerifiedTable::proof));
        // A signed table says nothing of what a registry makes of a tag, nor of a marketplace reference that it lacks.
        let is_listed =
            || table.is_some_and(|own| own.table().select(target).is_ok_and(|own| own.reference == reference));
        let by_table = table_proof.is_some() && disk.map_or_else(is_listed, |disk| disk.asked_by_digest);
        let by_digest = proof.is_some() && disk.is_some() && signed_digest.is_some();
        disk.inspect(|disk| metadata.fill_from(&disk.metadata));
        let name = measurements.map(|verified| &verified.document().name);

        let basis = Basis {
            request: request.subject.clone(),
            identity: proof.and_then(|proof| proof.signatory().identity()),
            table_signer: table_proof.map(|proof| proof.signatory().to_string()),
            table_identity: table_proof.and_then(|proof| proof.signatory().identity()),
            table_logged: table_proof.map(Proof::logged),
            trusted_root: policy
                .root
                .as_ref()
                .filter(|_| proof.into_iter().chain(table_proof).any(Proof::logged))
                .map(|root| root.id().into()),
            metadata_problems: Some(text::printable(&metadata.faults().join("; "), 2048))
                .filter(|faults| !faults.is_empty()),
        };
        let resolved = Resolved {
            image: name.map_or_else(|| reference.clone(), ImageName::long),
            version: name.map(ImageName::tag).unwrap_or_default(),
            target: ResolvedTarget {
                csp: target.platform.csp.to_string(),
                region: target.region.clone(),
                attestation_variant: target.platform.variant.to_string(),
                marketplace: target.marketplace.then_some(true),
                architecture: disk.and(target.architecture.as_ref().ok()).map(ToString::to_string),
                disk_format: disk.and(target.disk_format).map(|format| format.to_string()),
            },
            debug: name.is_some_and(ImageName::is_debug) || table.is_some_and(|verified| verified.table().debug),
            measurements: registers,
            measurements_digest: measurements.map(|verified| verified.digest().to_string()),
            trust: Trust {
                intent: verdict.intent,
                intent_overridden: verdict.overridden,
                signer: proof.map(|proof| proof.signatory().to_string()),
                reference_signed: by_table || by_digest,
                logged: proof.is_some_and(Proof::logged),
                deprecated_key: verdict.deprecated,
            },
            disk: disk.map(FoundDisk::status).or_else(|| {
                signed_digest.map(|digest| Disk {
                    url: reference.clone(),
                    digest: digest.to_string(),
                    ..Disk::default()
                })
            }),
            metadata: metadata.values,
            reference,
        };
        Ok(Resolution { resolved: Arc::new(resolved), basis })
    }
}
