//! Measures the raw images of a release: to check what is said of them, and to supply measurements
//! where none are given.

use std::collections::BTreeSet;

use super::artifact::Artifact;
use super::release::Release;
use super::scope::Scope;
use super::store::Store;
use crate::api::{Failure, Reason};
use crate::boot::circumstances::Circumstances;
use crate::boot::clouds;
use crate::boot::command_line::CommandLine;
use crate::boot::error::BootError;
use crate::boot::prediction::Prediction;
use crate::format::document::{self, Fields};
use crate::image::layout;
use crate::image::measurements::{self, Measurements, Registers, parse_registers};
use crate::image::name::ImageName;
use crate::image::table::{Entry, LookupTable};
use crate::image::target::{Csp, Platform, Variant};
use crate::oci::url::OciUrl;

const WAY_AROUND: &str = "--no-measure skips this check";

impl Release {
    /// Comes after all files have been added. Returns a warning for each image that cannot be
    /// measured, and is published unchecked.
    pub fn measure_raw_images(
        &mut self,
        scopes: &[Scope],
        circumstances: &Circumstances,
    ) -> Result<Vec<String>, Failure> {
        let mut warnings = Vec::new();
        for scope in scopes {
            let path = scope.path(&self.name, layout::RAW_IMAGE);
            let Some(image) = self.artifact_at(&path) else {
                continue;
            };
            if self.is_only_for_unmeasured(*scope) {
                continue;
            }
            let source = image.source.display();
            let prediction = match image.measure(circumstances) {
                Ok(prediction) => prediction,
                Err(BootError::Read(error)) => return Err(Failure::file(&image.source, error)),
                Err(why) => {
                    warnings.push(format!(
                        "{source} cannot be measured, so nothing shows that it boots to the measurements: {why}"
                    ));
                    continue;
                }
            };
            check_command_line(&prediction.command_line, *scope, &self.name)
                .and_then(|()| self.check_image_measurements(*scope, &prediction))
                .map_err(|failure| failure.within(&source))?;

            warnings.extend(
                prediction
                    .warnings()
                    .iter()
                    .map(|warning| format!("{source}: {warning}")),
            );
            let derived = self.derive(*scope, image, &prediction);
            self.derived.extend(derived);
            self.predictions.insert(path, prediction);
        }
        Ok(warnings)
    }

    fn is_only_for_unmeasured(&self, scope: Scope) -> bool {
        let listed = self
            .items
            .iter()
            .filter_map(|item| Entry::from_v2(item).ok()?);
        let variants: BTreeSet<_> = listed
            .map(|entry| entry.platform)
            .filter(|platform| scope.platforms().contains(*platform))
            .map(|platform| platform.variant)
            .chain(scope.variant)
            .collect();
        variants == BTreeSet::from([Variant::None])
    }

    fn artifact_at(&self, path: &str) -> Option<&Artifact> {
        self.artifacts.iter().find(|artifact| artifact.path == path)
    }

    /// Computed measurements are published as they are, in any format. Those that can be read must
    /// be the disk's.
    fn check_image_measurements(
        &self,
        scope: Scope,
        prediction: &Prediction,
    ) -> Result<(), Failure> {
        let path = scope.path(&self.name, layout::IMAGE_MEASUREMENTS);
        let Some(file) = self.artifact_at(&path) else {
            return Ok(());
        };
        if let Some(registers) = registers_in(&file.head()?)
            && let Err(mismatch) = prediction.compare(&registers)
        {
            return Err(Reason::MeasurementMismatch.because(format!(
                "it contradicts {}: {mismatch}. {WAY_AROUND}",
                file.source.display()
            )));
        }
        Ok(())
    }

    /// An entry for each platform that the image is meant for. A platform that takes its disk from
    /// a registry, or from the image of its own variant, gets none from this one.
    fn derive(
        &self,
        scope: Scope,
        image: &Artifact,
        prediction: &Prediction,
    ) -> Vec<(Platform, measurements::Entry)> {
        let listed: Vec<_> = self
            .items
            .iter()
            .filter_map(|item| Entry::from_v2(item).ok()?)
            .collect();
        let variant = scope.variant.or(prediction.command_line.variant());
        let meant = Scope { variant, ..scope }.platforms();
        let mut platforms: BTreeSet<_> = listed.iter().map(|entry| entry.platform).collect();
        platforms.retain(|platform| meant.contains(*platform));
        if let Some(variant) = variant
            && platforms.is_empty()
        {
            platforms
                .insert(Platform::new(scope.csp, variant).with_architecture(scope.architecture));
        }

        let mut derived = Vec::new();
        for platform in platforms {
            let paths = layout::disk_files(&self.name, platform, layout::RAW_IMAGE);
            let found_by_readers = paths.iter().find_map(|path| self.artifact_at(path));
            if found_by_readers.is_some_and(|found| found.path == image.path)
                && clouds::has_a_tpm(platform.variant)
                && !is_in_a_registry(platform, &listed)
            {
                let entry = measurements::Entry {
                    registers: clouds::registers_to_sign(prediction, platform),
                    disk_digest: Some(image.digest.clone()),
                };
                derived.push((platform, entry));
            }
        }
        derived
    }

    /// Refuses a raw image that would not boot to the measurements of a platform whose disk it is.
    /// Returns a warning for each platform where that cannot be checked.
    pub(super) async fn check_predictions(
        &self,
        store: &Store,
        table: &LookupTable,
        signed: &Measurements,
    ) -> Result<Vec<String>, Failure> {
        let mut warnings = Vec::new();
        for (platform, entry) in &signed.entries {
            let Some(image) = self.new_raw_image_for(*platform, store).await? else {
                continue;
            };
            let Some(prediction) = self.predictions.get(&image.path) else {
                continue;
            };
            if platform.variant == Variant::None || is_in_a_registry(*platform, &table.entries) {
                continue;
            }
            let source = image.source.display();
            check_is_for_platform(prediction, *platform)
                .map_err(|failure| failure.within(&source))?;
            if !clouds::has_a_tpm(platform.variant)
                || !prediction.can_be_held_against(&entry.registers)
            {
                warnings.push(format!(
                    "nothing shows that {source} boots to the measurements of {platform}, since they lack those of a TPM's registers 4, 9 and 11 that can be predicted"
                ));
            } else if let Err(mismatch) = prediction.compare(&entry.registers) {
                return Err(Reason::MeasurementMismatch.because(format!(
                    "{source} would not boot to the measurements of {platform}: {mismatch}. Check --phase and --secure-boot, or else {WAY_AROUND}"
                )));
            }
        }
        Ok(warnings)
    }
}

/// A raw image that is given for a whole cloud is the disk of each of that cloud's variants.
fn check_is_for_platform(prediction: &Prediction, platform: Platform) -> Result<(), Failure> {
    if let Err(other) = prediction.check_is_for_the_processor_of(platform) {
        return Err(Reason::TargetMismatch.because(format!(
            "{other}. With the variant tpm, give each disk as CSP/tpm/ARCHITECTURE=FILE"
        )));
    }
    let command_line = &prediction.command_line;
    let Platform { csp, variant, .. } = platform;
    let Err(other) = command_line.check_is_for(Some(csp), Some(variant)) else {
        return Ok(());
    };
    Err(
        Reason::TargetMismatch.because(match command_line.variant() {
            Some(own) => format!("{other}, so give it as {csp}/{own}=FILE"),
            None => other.to_string(),
        }),
    )
}

fn is_in_a_registry(platform: Platform, entries: &[Entry]) -> bool {
    entries
        .iter()
        .any(|entry| entry.platform == platform && OciUrl::is_meant(&entry.reference))
}

fn registers_in(file: &[u8]) -> Option<Registers> {
    let document = document::parse(file).ok()?;
    parse_registers(Fields::of(&document).ok()?.get("measurements").ok()??).ok()
}

/// A rollout goes by an image's name to keep out those that let anyone in.
fn check_command_line(
    command_line: &CommandLine,
    scope: Scope,
    name: &ImageName,
) -> Result<(), Failure> {
    if let Err(other) = command_line.check_is_for(Some(scope.csp), scope.variant) {
        return Err(Reason::TargetMismatch.because(other.to_string()));
    }
    if command_line.is_debug() && !name.is_debug() {
        return Err(Reason::DebugImage.because(format!(
            "its command line has constel.debug, which lets anyone in, and {name} is not in a debug stream"
        )));
    }
    // Every image for QEMU has an open console.
    if command_line.opens_the_console() && !name.is_open() && scope.csp != Csp::Qemu {
        return Err(Reason::DebugImage.because(format!(
            "its command line has constel.console, which logs root in on the console, and {name} is not in a console or debug stream"
        )));
    }
    Ok(())
}
