//! Decides which of an image's documents are written into the copy, and with which signatures.

use super::files::Origin;
use super::job::{Mirror, Work};
use super::moves::Moves;
use super::replacing;
use super::signatures::{self, Judge};
use super::verified::{MeasurementsFile, Verified};
use crate::api::Failure;
use crate::image::layout;
use crate::image::name::ImageName;
use crate::publish::store::SignedDocument;
use crate::trust::signer::Signer;

impl Mirror<'_> {
    /// The documents as the copy will have them, by path and in the order of writing.
    pub(super) async fn plan_documents<'a>(
        &self,
        work: &Work<'a>,
    ) -> Result<Vec<(&'a str, SignedDocument)>, Failure> {
        let Work { name, image, .. } = *work;
        let store = self.writer.store;
        let moves = self.moves(work).await?;
        replacing::refuse_lost_signatures(store, image).await?;
        replacing::refuse_other_measurements(store, name, image).await?;
        replacing::refuse_other_references(store, name, &image.table, &moves).await?;

        let policy = &self.from.repository.policy;
        let table = &image.table_file;
        if let Some(copied_at) = store.table_path(name).await? {
            signatures::refuse_unverified_table(store, &copied_at, table, policy).await?;
        }

        // A refresh is how a mirror follows its source to a new key.
        let may_replace = self.replace_signatures
            || (self.refresh && !store.has(&layout::resigned_mark(name)).await?);
        let mut documents = Vec::new();
        for MeasurementsFile { located, .. } in &image.measurements {
            let merged = self
                .judge(policy.signers(), may_replace)
                .merge(store, located)
                .await?;
            documents.push((located.place.as_str(), merged));
        }
        let new_table = if moves.is_empty() {
            self.judge(policy.table_signers.iter().flatten().collect(), may_replace)
                .merge(store, table)
                .await?
        } else {
            SignedDocument::unsigned(moves.apply(&table.document)?)
        };
        store
            .check_can_write_signed(&table.place, &new_table)
            .await?;
        documents.push((&table.place, new_table));
        Ok(documents)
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
            (self.warn)(&format!(
                "{} is signed, so its references stay as they are",
                table.place
            ));
            return Ok(Moves::default());
        }
        Ok(moves)
    }

    /// Whether the copy has the whole image, and fails to verify because its owner has signed it again.
    /// It is then present, whatever else they have done to its table.
    pub(super) async fn is_signed_again(
        &self,
        name: &ImageName,
        image: &Verified,
    ) -> Result<bool, Failure> {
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
        if let Some(place) = signed_again {
            (self.warn)(&signatures::stays_as_anothers(place));
        }
        Ok(signed_again.is_some())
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
