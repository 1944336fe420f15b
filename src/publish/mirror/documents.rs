//! Decides which of an image's documents are written into the copy, and with which signatures.

use super::files::Origin;
use super::job::{Mirror, Work};
use super::moves::Moves;
use super::replacing;
use super::signatures::{self, Judge};
use super::verified::MeasurementsFile;
use crate::api::Failure;
use crate::image::layout;
use crate::image::name::ImageName;
use crate::publish::store::SignedDocument;
use crate::trust::signer::Signer;

pub(super) struct Documents {
    /// Otherwise the copy has the image already.
    pub are_the_sources: bool,
    /// As the copy will have them, by path and in the order of writing.
    pub files: Vec<(String, SignedDocument)>,
}

impl Mirror<'_> {
    pub(super) async fn plan_documents(&self, work: &Work<'_>) -> Result<Documents, Failure> {
        let is_marked = self
            .writer
            .store
            .has(&layout::resigned_mark(work.name))
            .await?;
        let moves = self.moves(work).await?;
        if work.is_fetched && self.is_signed_by_another(work, is_marked).await? {
            return Ok(Documents {
                are_the_sources: false,
                files: Vec::from_iter(self.plan_own_table(work.name, &moves).await?),
            });
        }

        let Work { name, image, .. } = *work;
        let store = self.writer.store;
        let table_is_the_owners = is_marked
            && image.table_file.signatures.is_empty()
            && !store.signatures(&image.table_file.place).await?.is_empty();
        for MeasurementsFile { located, .. } in &image.measurements {
            replacing::refuse_lost_signature(store, located).await?;
        }
        if !table_is_the_owners {
            replacing::refuse_lost_signature(store, &image.table_file).await?;
        }
        replacing::refuse_other_measurements(store, name, image).await?;
        replacing::refuse_other_references(store, name, &image.table, &moves).await?;

        // A refresh is how a mirror follows its source to a new key.
        let may_replace = self.replace_signatures || (self.refresh && !is_marked);
        let judge = self.judge(self.from.repository.policy.signers(), may_replace);
        let table = if !table_is_the_owners {
            Some(self.plan_sources_table(work, &moves, may_replace).await?)
        } else if self.replace_signatures {
            Some(SignedDocument::unsigned(
                moves.apply(&image.table_file.document)?,
            ))
        } else {
            (self.warn)(&signatures::stays_as_anothers(&image.table_file.place));
            None
        };

        let mut files = Vec::new();
        for MeasurementsFile { located, .. } in &image.measurements {
            files.push((located.place.clone(), judge.merge(store, located).await?));
        }
        if let Some(table) = table {
            let path = &image.table_file.place;
            store.check_can_write_signed(path, &table).await?;
            files.push((path.clone(), table));
        }
        Ok(Documents {
            are_the_sources: work.is_fetched,
            files,
        })
    }

    async fn plan_sources_table(
        &self,
        work: &Work<'_>,
        moves: &Moves,
        may_replace: bool,
    ) -> Result<SignedDocument, Failure> {
        let store = self.writer.store;
        let policy = &self.from.repository.policy;
        let table = &work.image.table_file;
        if let Some(copied_at) = store.table_path(work.name).await? {
            signatures::refuse_unverified_table(store, &copied_at, table, policy).await?;
        }
        if !moves.is_empty() {
            return Ok(SignedDocument::unsigned(moves.apply(&table.document)?));
        }
        let signers = policy.table_signers.iter().flatten().collect();
        self.judge(signers, may_replace).merge(store, table).await
    }

    /// The copy's own table, if it is to be pointed at the copies of its disks.
    async fn plan_own_table(
        &self,
        name: &ImageName,
        moves: &Moves,
    ) -> Result<Option<(String, SignedDocument)>, Failure> {
        let store = self.writer.store;
        let Some(path) = store.table_path(name).await?.filter(|_| !moves.is_empty()) else {
            return Ok(None);
        };
        match store.read_signed(&path).await? {
            Some(table) if !table.is_signed() => {
                let pointed = SignedDocument::unsigned(moves.apply(&table.document)?);
                Ok(Some((path, pointed)))
            }
            _ => {
                (self.warn)(&stays_signed(&path));
                Ok(None)
            }
        }
    }

    /// The references that are pointed at copies: those that are asked for, unless a signature
    /// forbids it.
    async fn moves(&self, work: &Work<'_>) -> Result<Moves, Failure> {
        let mut moves = Moves::default();
        for image in &work.raw_images {
            if let (Some(base), Origin::Url { path, .. }) = (self.base_url, &image.origin) {
                moves.add_file(
                    &image.entry.reference,
                    base,
                    path,
                    self.writer.store.has(path).await?,
                );
            }
        }
        for (reference, disk) in &work.oci_disks {
            moves.add_disk_in_registry(reference, &disk.destination);
        }
        let table = &work.image.table_file;
        if !moves.is_empty() && !table.signatures.is_empty() {
            (self.warn)(&stays_signed(&table.place));
            return Ok(Moves::default());
        }
        Ok(moves)
    }

    /// Whether a plain run finds the whole image in the copy, under a signature by none of the given keys.
    /// Its owner may have made that, so the image counts as present, and this says so.
    async fn is_signed_by_another(
        &self,
        work: &Work<'_>,
        is_marked: bool,
    ) -> Result<bool, Failure> {
        let Work { name, image, .. } = *work;
        let store = self.writer.store;
        if self.refresh || self.replace_signatures || store.table_path(name).await?.is_none() {
            return Ok(false);
        }
        let judge = self.judge(self.from.repository.policy.signers(), false);
        let mut signed_again = None;
        for MeasurementsFile { located, .. } in &image.measurements {
            let copied = store.read_signed(&located.place).await?;
            let Some(copied) = copied.filter(|copied| copied.document == located.document) else {
                return Ok(false);
            };
            if judge.is_signed_by_a_stranger(&copied, &located.into()) {
                signed_again = Some(&located.place);
            }
        }
        let Some(place) = signed_again else {
            return Ok(false);
        };
        if is_marked {
            (self.warn)(&signatures::stays_as_anothers(place));
        } else {
            (self.warn)(&format!(
                "{place} keeps the signature that it has in the copy, which does not verify under the keys that were \
                 given. Unless it is your own, take the source's with --refresh"
            ));
        }
        Ok(true)
    }

    fn judge<'a>(&'a self, signers: Vec<&'a Signer>, may_replace: bool) -> Judge<'a> {
        Judge {
            policy: &self.from.repository.policy,
            signers,
            may_replace,
            warn: self.warn,
        }
    }
}

fn stays_signed(table: &str) -> String {
    format!("{table} is signed, so its references stay as they are")
}
