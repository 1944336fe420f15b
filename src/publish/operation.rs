//! The changes that are made to a store. A dry run prints the same list that a real run applies.

use std::collections::VecDeque;

use super::artifact::Artifact;
use super::store::{SignedDocument, Staged, Store, Writer};
use crate::api::Failure;

pub enum Operation<'a> {
    Write {
        path: String,
        bytes: Vec<u8>,
    },
    Remove {
        path: String,
    },
    Copy(&'a Artifact),
    /// Replaces a document and its signatures at one instant if the store can, and else by `steps`.
    Swap {
        path: String,
        new: &'a SignedDocument,
        steps: Vec<Self>,
    },
}

impl Operation<'_> {
    /// A line for each file, as in "write constellation/…".
    pub fn describe(&self) -> Vec<String> {
        match self {
            Self::Write { path, .. } | Self::Copy(Artifact { path, .. }) => {
                vec![format!("write {path}")]
            }
            Self::Remove { path } => vec![format!("remove {path}")],
            Self::Swap { steps, .. } => steps.iter().flat_map(Self::describe).collect(),
        }
    }
}

impl Store {
    /// A file that already has this content keeps its time, so that caches and syncs see no change.
    pub async fn operation_to_write<'a>(
        &self,
        path: &str,
        bytes: &[u8],
    ) -> Result<Option<Operation<'a>>, Failure> {
        if self.holds(path, bytes).await? {
            return Ok(None);
        }
        Ok(Some(Operation::Write {
            path: path.into(),
            bytes: bytes.into(),
        }))
    }

    /// What makes a document and exactly these signatures the ones that readers find.
    pub async fn operations_to_write_signed<'a>(
        &self,
        path: &str,
        new: &'a SignedDocument,
    ) -> Result<Vec<Operation<'a>>, Failure> {
        let old_document = self.read(path).await?;
        let old_signatures = self.signatures(path).await?;

        let mut steps = Vec::new();
        for (suffix, signature) in &new.signatures {
            steps.extend(
                self.operation_to_write(&format!("{path}{suffix}"), signature)
                    .await?,
            );
        }
        for (suffix, _) in &old_signatures {
            if new.signature(suffix).is_none() {
                steps.push(Operation::Remove {
                    path: format!("{path}{suffix}"),
                });
            }
        }

        let document = Operation::Write {
            path: path.into(),
            bytes: new.document.clone(),
        };
        match old_document {
            Some(old) if old == new.document => return Ok(steps),
            None => {
                steps.push(document);
                return Ok(steps);
            }
            // An old document that had no signature must not be seen beside the new one's.
            Some(_) if old_signatures.is_empty() => steps.insert(0, document),
            Some(_) => steps.push(document),
        }
        if old_signatures.is_empty() && !new.is_signed() {
            return Ok(steps);
        }
        Ok(vec![Operation::Swap {
            path: path.into(),
            new,
            steps,
        }])
    }
}

impl Writer<'_> {
    /// The lock must have been held since the operations were worked out.
    pub async fn apply(&self, operations: &[Operation<'_>]) -> Result<(), Failure> {
        // Every large file is copied before anything is published, since a copy can fail.
        let mut copies = VecDeque::new();
        for operation in operations {
            if let Operation::Copy(artifact) = operation {
                match artifact.stage(self).await {
                    Ok(copy) => copies.push_back(copy),
                    Err(failure) => {
                        self.discard(copies, operations).await;
                        return Err(failure);
                    }
                }
            }
        }
        let outcome = self.apply_in_order(operations, &mut copies).await;
        if outcome.is_err() {
            self.discard(copies, operations).await;
        }
        outcome
    }

    async fn apply_in_order(
        &self,
        operations: &[Operation<'_>],
        copies: &mut VecDeque<Box<dyn Staged + '_>>,
    ) -> Result<(), Failure> {
        for operation in operations {
            match operation {
                Operation::Write { path, bytes } => self.lock.write(path, bytes).await?,
                Operation::Remove { path } => self.lock.remove(path).await?,
                Operation::Copy(_) => {
                    if let Some(copy) = copies.pop_front() {
                        copy.commit().await?;
                    }
                }
                Operation::Swap { path, new, steps } => {
                    if !self.lock.try_swap(path, new).await? {
                        Box::pin(self.apply_in_order(steps, copies)).await?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Leaves nothing of the copies that were not committed.
    async fn discard(&self, copies: VecDeque<Box<dyn Staged + '_>>, operations: &[Operation<'_>]) {
        for copy in copies {
            copy.discard().await;
        }
        for operation in operations {
            if let Operation::Copy(artifact) = operation {
                self.lock.remove_empty_folders(&artifact.path);
            }
        }
    }

    pub async fn write_signed(&self, path: &str, new: &SignedDocument) -> Result<(), Failure> {
        self.apply(&self.store.operations_to_write_signed(path, new).await?)
            .await
    }
}
