//! Publishes one image into a directory. Everything is checked before anything is written.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde_json::{Map, Value};

use super::directory::{SignatureFile, Writer, pretty};
use super::{build, fetchers, metadata};
use crate::api::{Failure, Reason};
use crate::image::digest::{Digest, Hasher};
use crate::image::layout::{self, SIGNATURE_SUFFIXES};
use crate::image::measurements::Measurements;
use crate::image::metadata::Properties;
use crate::image::name::ImageName;
use crate::image::table::LookupTable;
use crate::image::target::Csp;
use crate::image::text::listed;
use crate::image::{limits, text};
use crate::source::file::Replacement;
use crate::trust::key::PublicKey;
use crate::trust::root::Root;
use crate::trust::signature;
use crate::trust::signer::Signer;
use crate::trust::signing::SigningKey;

/// How a document gets its signature.
pub enum Signing {
    Key(Box<SigningKey>),
    /// Made elsewhere, over exactly these bytes.
    Given {
        document: Vec<u8>,
        signature: Vec<u8>,
    },
    /// On purpose.
    Unsigned,
    /// Enough only to add to an image that is published already.
    Absent,
}

impl Signing {
    pub fn sign(&self, document: &[u8]) -> Result<Vec<SignatureFile>, Failure> {
        match self {
            Self::Key(key) => Ok(vec![(
                SIGNATURE_SUFFIXES[0],
                key.sign(document)
                    .map_err(|error| Reason::InvalidSpec.because(error.to_string()))?,
            )]),
            Self::Given {
                document: signed,
                signature,
            } if signed == document => {
                let [detached, bundle] = SIGNATURE_SUFFIXES;
                if text::decode(signature).is_ok_and(|text| text.trim_start().starts_with('{')) {
                    Ok(vec![(bundle, signature.clone())])
                } else {
                    Ok(vec![(detached, fetchers::plain_signature(signature))])
                }
            }
            Self::Given { .. } => Err(Reason::AlreadyPublished
                .because("the signature is over other bytes than the published measurements")),
            Self::Unsigned => Ok(Vec::new()),
            Self::Absent => Err(Reason::SignatureMissing
                .because("give --signing-key or --signature, or say --unsigned")),
        }
    }

    /// Whether these signatures already say what a new one would.
    pub fn is_among<'a>(
        &self,
        document: &[u8],
        signatures: impl IntoIterator<Item = &'a [u8]>,
    ) -> bool {
        let mut signatures = signatures.into_iter();
        match self {
            Self::Key(key) => key.public_key().map(Signer::Key).is_ok_and(|signer| {
                signatures.any(|file| {
                    signature::verify(document, file, &[&signer], &Root::default()).is_ok()
                })
            }),
            Self::Given { signature, .. } => signatures
                .any(|file| file == signature || file == fetchers::plain_signature(signature)),
            Self::Unsigned | Self::Absent => true,
        }
    }

    /// The public half of the signing key, if this process has one.
    pub fn public_key(&self) -> Option<PublicKey> {
        match self {
            Self::Key(key) => key.public_key().ok(),
            Self::Given { .. } | Self::Unsigned | Self::Absent => None,
        }
    }

    /// The bytes to publish for these measurements.
    pub fn document(&self, measurements: &Measurements) -> Vec<u8> {
        match self {
            Self::Given { document, .. } => document.clone(),
            _ => pretty(&measurements.to_value()),
        }
    }
}

/// A file that is published as it is.
pub struct Artifact {
    pub path: String,
    pub source: PathBuf,
    pub digest: Digest,
}

pub struct Release {
    pub name: ImageName,
    pub items: Vec<Value>,
    pub metadata: Option<Properties>,
    pub measurements: Measurements,
    pub signing: Signing,
    pub table_signing: Option<Signing>,
    /// Allows a signature by another key to replace the published one.
    pub resign: bool,
    pub artifacts: Vec<Artifact>,
}

type Signed = (Vec<u8>, Vec<SignatureFile>);

fn contents(signatures: &[SignatureFile]) -> impl Iterator<Item = &[u8]> {
    signatures.iter().map(|(_, file)| file.as_slice())
}

fn published(message: impl AsRef<str>) -> Failure {
    Reason::AlreadyPublished.because(message)
}

pub fn digest_of(path: &Path, like: Option<&Digest>) -> Result<Digest, Failure> {
    let hash = || {
        let (mut file, mut hasher, mut buffer) =
            (File::open(path)?, Hasher::like(like), vec![0; 1 << 20]);
        loop {
            match file.read(&mut buffer)? {
                0 => return Ok(hasher.finish()),
                read => hasher.update(&buffer[..read]),
            }
        }
    };
    hash().map_err(|error: io::Error| Failure::file(path, error))
}

impl Release {
    /// Returns the measurements document that is published.
    pub fn publish(&self, writer: &Writer, warn: impl Fn(&str)) -> Result<Signed, Failure> {
        let directory = &writer.directory;
        let folder = layout::v2_folder(&self.name);
        let table_path = format!("{folder}/info.json");
        let measurements_path = format!("{folder}/measurements.json");
        let older = Csp::ALL
            .iter()
            .flat_map(|csp| layout::measurements(&self.name, *csp))
            .find(|path| directory.has(path));
        if let Some(path) = older.filter(|path| *path != measurements_path) {
            return Err(published(format!(
                "{} has measurements in an older layout, which new ones would hide: {path}",
                self.name
            )));
        }
        let measurements = self.plan_measurements(writer, &measurements_path)?;
        let signed = Measurements::parse(&measurements.0)?;
        let table = self.plan_table(writer, &table_path, &signed)?;
        let read_table = LookupTable::parse(&table.0)?;
        self.check_raw_images(directory, &read_table, &signed)?;
        if self
            .table_signing
            .as_ref()
            .is_some_and(|table| table.is_among(&measurements.0, contents(&measurements.1)))
        {
            return Err(Reason::InvalidSpec
                .because("the table's key signs the measurements too, which readers refuse"));
        }
        let mut artifacts = Vec::new();
        for artifact in &self.artifacts {
            if !directory.has(&artifact.path) {
                artifacts.push(artifact);
            } else if digest_of(&directory.path(&artifact.path), None)? != artifact.digest {
                return Err(published(format!(
                    "{} is published already, with other content",
                    artifact.path
                )));
            }
        }
        directory.listed(&self.name.stream)?;

        writer.write_signed(&measurements_path, &measurements.0, &measurements.1)?;
        for Artifact { path, source, .. } in artifacts {
            let mut copy = Replacement::of(&writer.prepare(path)?)?;
            File::open(source)
                .and_then(|mut from| io::copy(&mut from, copy.file.as_file_mut()))
                .map_err(|error| Failure::file(source, error))?;
            copy.commit()?;
        }
        writer.write_signed(&table_path, &table.0, &table.1)?;
        writer.update_lists(&self.name.stream, |all| {
            _ = all.insert(self.name.version.clone());
        })?;
        let faults: BTreeSet<_> = read_table
            .entries
            .iter()
            .flat_map(|entry| entry.metadata.faults())
            .collect();
        for fault in faults {
            warn(&format!("{}: {fault}", Reason::InvalidMetadata));
        }
        if let Some(warning) = fetchers::table_warning(&table.0, &self.name) {
            warn(&warning);
        }
        Ok(measurements)
    }

    fn plan_measurements(&self, writer: &Writer, path: &str) -> Result<Signed, Failure> {
        let Some(document) = writer.directory.read(path)? else {
            if self.measurements.entries.is_empty() {
                return Err(Reason::MeasurementsMissing.because(format!(
                    "{} is not published yet, so it needs --measurements",
                    self.name
                )));
            }
            let document = self.signing.document(&self.measurements);
            return self
                .signing
                .sign(&document)
                .map(|signatures| (document, signatures));
        };
        let old = Measurements::parse(&document).map_err(|error| error.within(path))?;
        let changed = self.measurements.entries.iter().filter(|(platform, new)| {
            old.entries.get(platform).is_none_or(|old| {
                old.registers != new.registers
                    || (new.disk_digest.is_some() && new.disk_digest != old.disk_digest)
            })
        });
        if let changed @ [_, ..] = &changed.map(|(platform, _)| platform).collect::<Vec<_>>()[..] {
            return Err(published(format!(
                "published measurements never change, and these differ for {}; publish a new version",
                listed(changed)
            )));
        }
        let signatures = writer.directory.signatures(path)?;
        if self.signing.is_among(&document, contents(&signatures)) {
            return Ok((document, signatures));
        }
        if !signatures.is_empty() && !self.resign {
            return Err(published(format!(
                "{} has another signature; add --resign to replace it",
                self.name
            )));
        }
        self.signing
            .sign(&document)
            .map(|signatures| (document, signatures))
    }

    fn plan_table(
        &self,
        writer: &Writer,
        path: &str,
        measurements: &Measurements,
    ) -> Result<Signed, Failure> {
        let old = writer.directory.read(path)?;
        let signatures = writer.directory.signatures(path)?;
        let old_items = old
            .as_ref()
            .map(|old| build::table_items(old, &self.name).map_err(|error| error.within(path)))
            .transpose()?;
        let mut items = old_items.clone().unwrap_or_default();
        let known = items.len();
        build::merge_items(
            &mut items,
            self.items
                .iter()
                .map(fetchers::respelled_with_reference)
                .collect(),
        )?;
        if items.is_empty() {
            return Err(Reason::InvalidSpec.because(format!(
                "{} is not published yet, so it needs --lookup-table",
                self.name
            )));
        }
        // A region that is added later is the same image, so it has the same properties unless it brings its own.
        let inherited = items[..known].first().map(metadata::of).unwrap_or_default();
        for item in items[known..]
            .iter_mut()
            .filter(|item| metadata::of(item).is_empty())
        {
            metadata::overlay(item, inherited.clone());
        }
        let given = self
            .metadata
            .iter()
            .flat_map(|properties| properties.values.clone());
        let given: Map<_, _> = given.map(|(name, value)| (name, value.into())).collect();
        for item in &mut items {
            metadata::overlay(item, given.clone());
        }

        if let Some((signing, old)) = self.table_signing.as_ref().zip(old.as_ref())
            && !(signatures.is_empty()
                || self.resign
                || signing.is_among(old, contents(&signatures)))
        {
            return Err(published(
                "the lookup table is signed by another key; add --resign to replace that signature",
            ));
        }
        // A table that Constellation cannot read is written anew, unless that would cost it its signature.
        let was_readable = old
            .as_ref()
            .is_none_or(|old| fetchers::check_table(old, &self.name).is_ok());
        let can_be_mended =
            !was_readable && (signatures.is_empty() || self.table_signing.is_some());
        let unchanged = if old_items.as_ref() == Some(&items) && !can_be_mended {
            old
        } else {
            None
        };
        let document = match &unchanged {
            Some(old) => old.clone(),
            None => pretty(
                &self
                    .name
                    .to_document(items.iter().map(fetchers::respelled).collect()),
            ),
        };
        if was_readable && let Err(fault) = fetchers::check_table(&document, &self.name) {
            return Err(Reason::MalformedDocument.because(format!(
                "Constellation could not read the lookup table: {fault}"
            )));
        }
        if document.len() > limits::DOCUMENT_BYTES {
            return Err(Reason::LimitExceeded
                .because("the lookup table would be larger than readers accept"));
        }
        for entry in LookupTable::parse(&document)?.entries {
            measurements.select(entry.platform).map_err(|error| {
                Reason::MeasurementsMissing.because(format!(
                    "the lookup table lists {}, but {error}",
                    entry.platform
                ))
            })?;
        }
        match &self.table_signing {
            Some(signing)
                if unchanged.is_none() || !signing.is_among(&document, contents(&signatures)) =>
            {
                signing
                    .sign(&document)
                    .map(|signatures| (document, signatures))
            }
            _ if unchanged.is_some() => Ok((document, signatures)),
            _ if signatures.is_empty() || old_items.is_none() => Ok((document, Vec::new())),
            _ => Err(Reason::SignatureMissing.because(
                "the published lookup table is signed, so changing it needs --table-signing-key",
            )),
        }
    }
}
