//! What a run of `publish` will write, once all of it has been checked.

use super::artifact::Artifact;
use super::operation::Operation;
use super::store::{SignedDocument, Store};
use crate::api::Failure;
use crate::image::layout;
use crate::image::name::ImageName;

const RESIGNED: &[u8] =
    b"This image was signed again here, so `nodeimage mirror --refresh` keeps its signatures.\n";

pub struct Plan<'a> {
    pub name: &'a ImageName,
    pub is_resigning: bool,
    /// Both documents are as they will be published, which may be as they are already.
    pub measurements: SignedDocument,
    pub table: SignedDocument,
    /// Those that the store lacks.
    pub artifacts: Vec<&'a Artifact>,
    pub warnings: Vec<String>,
}

pub fn measurements_path(name: &ImageName) -> String {
    format!("{}/measurements.json", layout::v2_folder(name))
}

pub fn table_path(name: &ImageName) -> String {
    format!("{}/info.json", layout::v2_folder(name))
}

impl Plan<'_> {
    /// The measurements come before the table, which makes the image one that readers find, and the
    /// lists come last.
    pub async fn operations(&self, store: &Store) -> Result<Vec<Operation<'_>>, Failure> {
        let mut operations = Vec::new();
        if self.is_resigning {
            operations.extend(
                store
                    .operation_to_write(&layout::resigned_mark(self.name), RESIGNED)
                    .await?,
            );
        }
        operations.extend(
            store
                .operations_to_write_signed(&measurements_path(self.name), &self.measurements)
                .await?,
        );
        operations.extend(self.artifacts.iter().copied().map(Operation::Copy));
        operations.extend(
            store
                .operations_to_write_signed(&table_path(self.name), &self.table)
                .await?,
        );
        operations.extend(store.operations_to_list(&[self.name]).await?);
        Ok(operations)
    }
}
