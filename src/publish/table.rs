//! Works out the lookup table that an image has after a run of `publish`.

use std::collections::HashSet;

use serde_json::{Map, Value};

use super::merge::merge_items;
use super::provenance::Trusted;
use super::signing::Signing;
use super::store::{SignedDocument, pretty};
use super::{build, fetchers, metadata, references};
use crate::api::{Failure, Reason};
use crate::format::{DocumentError, limits};
use crate::image::measurements::Measurements;
use crate::image::metadata::{Properties, standard_name};
use crate::image::name::ImageName;
use crate::image::table::{Entry, LookupTable};

/// The table that the image has already.
pub struct PublishedTable {
    signed: SignedDocument,
    items: Vec<Value>,
    /// Whether Constellation's own fetchers can read it.
    is_readable: bool,
}

impl PublishedTable {
    pub fn read(signed: SignedDocument, name: &ImageName) -> Result<Self, DocumentError> {
        Ok(Self {
            items: build::table_items(&signed.document, name)?,
            is_readable: fetchers::check_table(&signed.document, name).is_ok(),
            signed,
        })
    }
}

/// What a run adds to the table.
pub struct TableChange<'a> {
    pub name: &'a ImageName,
    pub items: &'a [Value],
    /// For every item, old or new.
    pub metadata: Option<&'a Properties>,
    pub signing: Option<&'a Signing>,
    pub resign: bool,
    pub trusted: Trusted<'a>,
}

impl TableChange<'_> {
    /// `measurements` must cover every platform that the table lists.
    pub async fn apply_to(
        &self,
        published: Option<PublishedTable>,
        measurements: &Measurements,
    ) -> Result<SignedDocument, Failure> {
        let Some(published) = published else {
            let document = self.spell(&self.merged_into(&[])?);
            self.check_is_readable(&document)?;
            check_is_usable(&document, measurements)?;
            return self.sign(document);
        };

        let items = self.merged_into(&published.items)?;
        let has_another_signer = self
            .signing
            .is_some_and(|signing| !signing.adds_nothing_to(&published.signed));
        if has_another_signer && published.signed.is_signed() && !self.resign {
            return Err(Reason::AlreadyPublished.because(
                "the lookup table is signed by another key, or has been edited; to sign it anew, add --resign and \
                 name the old public key with --lookup-table-key",
            ));
        }
        let mut must_be_respelled = false;
        if has_another_signer
            && let Err(unverified) = self.trusted.check_may_sign_table(&published.signed).await
        {
            if !self.supplies(&items[..published.items.len()]) {
                return Err(unverified);
            }
            // Only its items were given to this run, and not what stands around them.
            must_be_respelled = true;
        }

        // A table that Constellation cannot read is written anew, unless that would cost it its
        // signature.
        let would_lose_its_signature = published.signed.is_signed() && self.signing.is_none();
        if !published.is_readable && !would_lose_its_signature {
            must_be_respelled = true;
        }
        if items == published.items && !must_be_respelled {
            check_is_usable(&published.signed.document, measurements)?;
            if has_another_signer {
                return self.sign(published.signed.document);
            }
            return Ok(published.signed);
        }

        let document = self.spell(&items);
        if published.is_readable {
            self.check_is_readable(&document)?;
        }
        check_is_usable(&document, measurements)?;
        if would_lose_its_signature {
            return Err(Reason::SignatureMissing.because(
                "the published lookup table is signed, so changing it needs --table-signing-key",
            ));
        }
        self.sign(document)
    }

    /// Whether this run alone would publish each of these items.
    fn supplies(&self, items: &[Value]) -> bool {
        let mut supplied = Vec::new();
        if merge_items(&mut supplied, self.given_items()).is_err() {
            return false;
        }
        self.add_metadata(&mut supplied);
        let supplied: HashSet<_> = supplied.into_iter().collect();
        items
            .iter()
            .all(|item| supplied.contains(&fetchers::respelled_with_reference(item)))
    }

    fn given_items(&self) -> Vec<Value> {
        self.items
            .iter()
            .map(fetchers::respelled_with_reference)
            .collect()
    }

    fn merged_into(&self, published: &[Value]) -> Result<Vec<Value>, Failure> {
        let mut items = published.to_vec();
        merge_items(&mut items, self.given_items())?;
        if items.is_empty() {
            return Err(Reason::InvalidSpec.because(format!(
                "{} is not published yet, so it needs --lookup-table, --reference or --packer-manifest",
                self.name
            )));
        }

        let (known, added) = items.split_at_mut(published.len());
        let inherited = known.first().map(metadata::of).unwrap_or_default();
        for item in added {
            let entry = Entry::from_v2(item)?;
            if let Some(entry) = &entry {
                references::check(entry)?;
            }
            // A region that is added later is the same image, so it has the same properties unless
            // it brings its own.
            if metadata::of(item).is_empty() {
                let mut inherited = inherited.clone();
                if entry.is_some_and(|entry| entry.platform.architecture.is_some()) {
                    inherited.retain(|key, _| standard_name(key) != "architecture");
                }
                metadata::overlay(item, inherited);
            }
        }

        self.add_metadata(&mut items);
        Ok(items)
    }

    fn add_metadata(&self, items: &mut [Value]) {
        let Some(properties) = self.metadata else {
            return;
        };
        let values = properties.values.clone().into_iter();
        let given: Map<_, _> = values.map(|(name, value)| (name, value.into())).collect();
        for item in items {
            metadata::overlay(item, given.clone());
        }
    }

    fn spell(&self, items: &[Value]) -> Vec<u8> {
        pretty(
            &self
                .name
                .to_document(items.iter().map(fetchers::respelled).collect()),
        )
    }

    fn check_is_readable(&self, document: &[u8]) -> Result<(), Failure> {
        fetchers::check_table(document, self.name).map_err(|fault| {
            Reason::MalformedDocument.because(format!(
                "Constellation could not read the lookup table: {fault}"
            ))
        })
    }

    fn sign(&self, document: Vec<u8>) -> Result<SignedDocument, Failure> {
        self.signing.unwrap_or(&Signing::Unsigned).sign(document)
    }
}

/// Whether readers can fetch the table, and find measurements for each of its entries.
fn check_is_usable(document: &[u8], measurements: &Measurements) -> Result<(), Failure> {
    if document.len() > limits::DOCUMENT_BYTES {
        return Err(
            Reason::LimitExceeded.because("the lookup table would be larger than readers accept")
        );
    }
    for entry in LookupTable::parse(document)?.entries {
        if let Err(error) = measurements.select(entry.platform) {
            return Err(Reason::MeasurementsMissing.because(format!(
                "the lookup table lists {}, but {error}",
                entry.platform
            )));
        }
    }
    Ok(())
}
