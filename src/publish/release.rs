//! One image as a run of `publish` was given it, and the checks on its way into a store.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde_json::Value;

use super::artifact::Artifact;
use super::plan::{self, Plan};
use super::provenance::{Trusted, says_the_same};
use super::scope::Platforms;
use super::signing::Signing;
use super::store::{SignedDocument, Store, pretty};
use super::table::{PublishedTable, TableChange};
use super::{build, fetchers, references};
use crate::api::{Failure, Reason};
use crate::boot::prediction::Prediction;
use crate::format::text::listed;
use crate::image::layout;
use crate::image::measurements::{self, Measurements};
use crate::image::metadata::Properties;
use crate::image::name::ImageName;
use crate::image::table::{Entry, LookupTable};
use crate::image::target::{Csp, Platform, Variant};

pub struct Release {
    pub name: ImageName,
    /// Those of the lookup table, in the v2 shape.
    pub items: Vec<Value>,
    pub metadata: Option<Properties>,
    /// Merged from `measurements_files`, with the digests of this run's disks.
    pub measurements: Measurements,
    pub measurements_files: Vec<Vec<u8>>,
    /// What the raw images would boot to, and the empty entries of the variant `none`. Given and published
    /// measurements both win over these.
    pub derived: BTreeMap<Platform, measurements::Entry>,
    /// Of the raw images that could be measured, by their path in the repository.
    pub predictions: BTreeMap<String, Prediction>,
    pub signing: Signing,
    pub table_signing: Option<Signing>,
    /// Allows a signature by another key to replace the published one.
    pub resign: bool,
    pub artifacts: Vec<Artifact>,
}

fn already_published(message: impl AsRef<str>) -> Failure {
    Reason::AlreadyPublished.because(message)
}

impl Release {
    pub fn add_sbom(&mut self, format: &str, source: &Path) -> Result<(), Failure> {
        let newest_layout = layout::sboms(&self.name, format).swap_remove(0);
        self.add_artifact(Artifact::document(newest_layout, source)?)
    }

    /// Gives each image of the variant `none` the entry that makes it signed and revocable. `with_disks` are
    /// the platforms that this run has a disk for, and `attached` is that of a disk in a registry.
    pub fn add_unmeasured(&mut self, with_disks: &[Platforms], attached: Option<Platform>) {
        let listed = self
            .items
            .iter()
            .filter_map(|item| Entry::from_v2(item).ok()?);
        let platforms: Vec<_> = listed.map(|entry| entry.platform).chain(attached).collect();
        for platform in platforms
            .into_iter()
            .filter(|own| own.variant == Variant::None)
        {
            if with_disks.iter().any(|meant| meant.contains(platform)) {
                self.measurements
                    .entries
                    .entry(platform)
                    .or_insert(measurements::Entry::EMPTY);
            } else {
                // A later run may add another architecture.
                self.derived
                    .insert(platform.with_architecture(None), measurements::Entry::EMPTY);
            }
        }
    }

    pub fn has_an_architecture(&self) -> bool {
        let listed = self
            .items
            .iter()
            .filter_map(|item| Entry::from_v2(item).ok()?);
        let mut platforms = listed
            .map(|entry| entry.platform)
            .chain(self.measurements.platforms());
        platforms.any(|platform| platform.architecture.is_some())
    }

    pub(super) fn add_artifact(&mut self, new: Artifact) -> Result<(), Failure> {
        match self.artifacts.iter().find(|old| old.path == new.path) {
            None => self.artifacts.push(new),
            Some(old) if old.digest == new.digest => {}
            Some(old) => {
                return Err(Reason::InvalidSpec.because(format!(
                    "{} and {} differ, and would both become {}",
                    old.source.display(),
                    new.source.display(),
                    new.path
                )));
            }
        }
        Ok(())
    }

    pub(super) fn raw_images(&self) -> impl Iterator<Item = &Artifact> {
        let artifacts = self.artifacts.iter();
        artifacts.filter(|artifact| artifact.path.ends_with(layout::RAW_IMAGE))
    }

    /// Makes every check, and writes nothing.
    pub async fn plan(&self, store: &Store, trusted: Trusted<'_>) -> Result<Plan<'_>, Failure> {
        let measurements_path = plan::measurements_path(&self.name);
        self.check_hides_no_measurements(store, &measurements_path)
            .await?;
        let measurements_file = self
            .plan_measurements(store, &measurements_path, trusted)
            .await?;
        let measurements = Measurements::parse(&measurements_file.document)?;
        let table_file = self.plan_table(store, &measurements, trusted).await?;
        store
            .check_can_write_signed(&plan::table_path(&self.name), &table_file)
            .await?;
        let table = LookupTable::parse(&table_file.document)?;
        for entry in &table.entries {
            references::check_is_signed(entry, table_file.is_signed(), &measurements)?;
        }
        self.check_raw_images(store, &table, &measurements).await?;
        let mut warnings = self.check_predictions(store, &table, &measurements).await?;
        if let Some(table_signing) = &self.table_signing
            && table_signing.adds_nothing_to(&measurements_file)
        {
            return Err(Reason::InvalidSpec
                .because("the table's key signs the measurements too, which readers refuse. Give --table-signing-key a key of its own"));
        }
        let artifacts = self.new_artifacts(store).await?;
        // The lists are written last, so one that cannot be read must be found now.
        store.listed(&self.name.stream).await?;

        let faults: BTreeSet<_> = table
            .entries
            .iter()
            .flat_map(|entry| entry.metadata.faults())
            .collect();
        for fault in faults {
            warnings.push(format!("{}: {fault}", Reason::InvalidMetadata));
        }
        warnings.extend(fetchers::table_warning(&table_file.document, &self.name));
        let signing_key = self.signing.public_key();
        let mut keys = trusted.pipeline.repository.policy.keys();
        keys.extend(&signing_key);
        warnings.extend(fetchers::measurements_warnings(
            &measurements_file.document,
            &measurements_file.signatures,
            &keys,
        ));
        Ok(Plan {
            name: &self.name,
            is_resigning: self.resign,
            measurements: measurements_file,
            table: table_file,
            artifacts,
            warnings,
        })
    }

    /// What is published as asked, but will not do what the user may expect.
    pub fn warnings(&self, published: &Measurements) -> Vec<String> {
        let mut warnings: Vec<_> = build::skipped(&self.items).collect();
        for item in &self.items {
            if let Ok(Some(entry)) = Entry::from_v2(item) {
                warnings.extend(references::warning(&entry));
            }
        }
        for artifact in self.raw_images() {
            if !published.names_disk(&artifact.digest) {
                warnings.push(format!(
                    "no signature covers the digest of {}",
                    artifact.source.display()
                ));
            }
        }
        warnings
    }

    async fn check_hides_no_measurements(
        &self,
        store: &Store,
        new_path: &str,
    ) -> Result<(), Failure> {
        let paths = Csp::ALL
            .iter()
            .flat_map(|csp| layout::measurements(&self.name, *csp));
        match store.first_present(paths).await? {
            Some(path) if path != new_path => Err(already_published(format!(
                "{} has measurements in an older layout, which new ones would hide: {path}",
                self.name
            ))),
            _ => Ok(()),
        }
    }

    async fn plan_measurements(
        &self,
        store: &Store,
        path: &str,
        trusted: Trusted<'_>,
    ) -> Result<SignedDocument, Failure> {
        let Some(published) = store.read_signed(path).await? else {
            let measurements = self.given_and_derived();
            if measurements.entries.is_empty() {
                return Err(Reason::MeasurementsMissing.because(format!(
                    "{} is not published yet, so it needs --measurements, or a --raw-image that they can be derived from",
                    self.name
                )));
            }
            return self.signing.sign_measurements(&measurements);
        };

        let old = Measurements::parse(&published.document).map_err(|error| error.within(path))?;
        old.name
            .must_be(&self.name)
            .map_err(|error| error.within(path))?;
        self.check_changes_no_measurements(&old)?;
        if self.signing.adds_nothing_to(&published) {
            return Ok(published);
        }
        if published.is_signed() && !self.resign {
            return Err(already_published(format!(
                "{} has another signature, or has been edited; to sign it anew, add --resign and name the old public key with --key",
                self.name
            )));
        }
        if !self.supplies(&published.document) {
            trusted
                .check_may_sign_measurements(&published, &self.name)
                .await?;
        }
        self.signing.sign(published.document)
    }

    fn given_and_derived(&self) -> Measurements {
        let mut all = self.measurements.clone();
        for (platform, entry) in &self.derived {
            all.entries
                .entry(*platform)
                .or_insert_with(|| entry.clone());
        }
        all
    }

    /// Whether this run was given all that some published measurements say.
    fn supplies(&self, published: &[u8]) -> bool {
        let given = pretty(&self.measurements.to_value());
        let with_derived = pretty(&self.given_and_derived().to_value());
        let mut supplied = self
            .measurements_files
            .iter()
            .chain([&given, &with_derived]);
        supplied.any(|document| says_the_same(published, document))
    }

    /// A later run may leave out platforms, and the digests of disks.
    fn check_changes_no_measurements(&self, published: &Measurements) -> Result<(), Failure> {
        let mut changed = Vec::new();
        for (platform, new) in &self.measurements.entries {
            if !published.entries.contains_key(platform) && platform.variant.is_general() {
                return Err(already_published(format!(
                    "{} was signed without {platform}. All targets of a version are signed together, so publish a new version with all of them",
                    self.name
                )));
            }
            let is_the_same = published.entries.get(platform).is_some_and(|old| {
                old.registers == new.registers
                    && (new.disk_digest.is_none() || new.disk_digest == old.disk_digest)
            });
            if !is_the_same {
                changed.push(platform);
            }
        }
        if changed.is_empty() {
            return Ok(());
        }
        Err(already_published(format!(
            "published measurements never change, and these differ for {}. Publish a new version. If the published file has been edited, restore it, or withdraw the image with prune --image",
            listed(changed)
        )))
    }

    async fn plan_table(
        &self,
        store: &Store,
        measurements: &Measurements,
        trusted: Trusted<'_>,
    ) -> Result<SignedDocument, Failure> {
        // The new table would hide one in an older layout, so it starts from that.
        let mut published = None;
        if let Some(path) = store.table_path(&self.name).await?
            && let Some(signed) = store.read_signed(&path).await?
        {
            let table = PublishedTable::read(signed, &self.name);
            published = Some(table.map_err(|error| error.within(&path))?);
        }
        let change = TableChange {
            name: &self.name,
            items: &self.items,
            metadata: self.metadata.as_ref(),
            signing: self.table_signing.as_ref(),
            resign: self.resign,
            trusted,
        };
        change.apply_to(published, measurements).await
    }

    /// Those that the store lacks. One that it has with other content is refused.
    async fn new_artifacts(&self, store: &Store) -> Result<Vec<&Artifact>, Failure> {
        let mut new = Vec::new();
        for artifact in &self.artifacts {
            if !store.has(&artifact.path).await? {
                new.push(artifact);
            } else if store.digest(&artifact.path).await? != artifact.digest {
                return Err(already_published(format!(
                    "{} is published already, with other content",
                    artifact.path
                )));
            }
        }
        Ok(new)
    }
}
