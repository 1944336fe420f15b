//! Holds a disk against the measurements of an image.

use super::Pipeline;
use crate::api::{Failure, Reason, Resolved};
use crate::boot::clouds;
use crate::boot::prediction::{self, PROGRAMS, Prediction, TELLING, UNTOUCHED};
use crate::format::text::listed;
use crate::image::measurements::Registers;
use crate::image::name::ImageName;
use crate::image::target::{Architecture, Platform, UnknownArchitecture, Variant};
use crate::trust::policy::RequiredIntent;

/// Measurements that meet the intent asked for, and that can tell one disk from another.
pub struct ExpectedBoot {
    pub image: String,
    pub signer: Option<String>,
    platform: Platform,
    registers: Registers,
}

impl ExpectedBoot {
    pub fn of(resolved: &Resolved, platform: Platform) -> Result<Self, Failure> {
        Self {
            image: resolved.title(),
            signer: resolved.trust.signer.clone(),
            platform,
            registers: resolved.measurements.clone(),
        }
        .checked()
    }

    fn checked(self) -> Result<Self, Failure> {
        check_is_predictable(self.platform.variant)?;
        if !prediction::tell_disks_apart(&self.registers) {
            return Err(Reason::MeasurementsMissing.because(format!(
                "{} has none of the registers 4, 9 and 11 for {}, so nothing ties a disk to it",
                self.image, self.platform
            )));
        }
        Ok(self)
    }

    /// Returns the registers that were compared.
    pub fn check(&self, prediction: &Prediction) -> Result<Vec<u32>, Failure> {
        let Platform { csp, variant, .. } = self.platform;
        let is_for_the_target = prediction
            .command_line
            .check_is_for(Some(csp), Some(variant));
        is_for_the_target.map_err(|other| Reason::TargetMismatch.because(other.to_string()))?;
        prediction
            .check_is_for_the_processor_of(self.platform)
            .map_err(|other| Reason::TargetMismatch.because(other.to_string()))?;
        if !prediction.can_be_held_against(&self.registers) {
            return Err(Reason::UnmeasurableDisk.because(format!(
                "none of the registers that tie a disk to {} can be predicted: {}",
                self.image,
                prediction.warnings().join("; ")
            )));
        }
        prediction.compare(&self.registers).map_err(|mismatch| {
            Reason::MeasurementMismatch.because(format!(
                "it would not boot as {} for {}: {mismatch}",
                self.image, self.platform
            ))
        })
    }

    /// Why a match of these registers proves less than it usually does.
    pub fn warnings(&self, compared: &[u32]) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.signer.is_none() {
            warnings.push(format!(
                "no signature covers the measurements of {}",
                self.image
            ));
        }
        if !self.registers.contains_key(&PROGRAMS) {
            warnings.push(format!(
                "{} has no register {PROGRAMS}, so a match says nothing of the boot stub",
                self.image
            ));
        }
        let is_predictable = |index: &&u32| TELLING.contains(index) || UNTOUCHED.contains(index);
        let unchecked: Vec<_> = self
            .registers
            .keys()
            .filter(is_predictable)
            .filter(|index| !compared.contains(index))
            .collect();
        if !unchecked.is_empty() {
            warnings.push(format!(
                "{} also has the registers {}, which are not compared",
                self.image,
                listed(unchecked)
            ));
        }
        warnings
    }
}

pub fn check_is_predictable(variant: Variant) -> Result<(), Failure> {
    if variant == Variant::None {
        return Err(Reason::MeasurementsMissing.because(
            "an image of the variant none has no measurements. To have some, use the variant tpm",
        ));
    }
    if clouds::has_a_tpm(variant) {
        return Ok(());
    }
    Err(Reason::UnmeasurableDisk.because(format!(
        "a {variant} node is judged by the registers of its processor, and only those of a TPM are predicted"
    )))
}

impl Pipeline<'_> {
    /// Reads no lookup table, since measurements are the same in every region.
    pub async fn expected_boot(
        self,
        name: &ImageName,
        platform: Platform,
        architecture: &Result<Architecture, UnknownArchitecture>,
        required_intent: RequiredIntent,
    ) -> Result<ExpectedBoot, Failure> {
        self.repository.policy.revocations.check(name)?;
        let located = self.measurements(name, platform.csp).await?;
        let verified = self
            .verify_measurements(&located, Some(name), required_intent)
            .await?;
        let platform = platform.among(verified.document().platforms(), architecture)?;
        ExpectedBoot {
            image: name.to_string(),
            signer: verified.proof().map(|proof| proof.signatory().to_string()),
            platform,
            registers: verified.document().select(platform)?.registers.clone(),
        }
        .checked()
    }
}
