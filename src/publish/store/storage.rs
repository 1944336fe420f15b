//! What a folder and a bucket must each be able to do. The rules of publishing are built on this.
//!
//! Every path is relative to the repository's root.

use std::fs::File;
use std::path::PathBuf;

use async_trait::async_trait;

use super::signed::SignedDocument;
use crate::api::Failure;
use crate::format::digest::Digest;

/// The file through which writers take turns.
pub const LOCK_FILE: &str = ".nodeimage.lock";

#[async_trait(?Send)]
pub trait Storage {
    /// Names a path in messages.
    fn place(&self, path: &str) -> String;

    /// Whether there is a `constellation/` folder.
    async fn exists(&self) -> Result<bool, Failure>;

    async fn has(&self, path: &str) -> Result<bool, Failure>;

    /// Reads a document.
    async fn read(&self, path: &str) -> Result<Option<Vec<u8>>, Failure>;

    /// Hashes a file of any size.
    async fn digest(&self, path: &str) -> Result<Digest, Failure>;

    /// The files below a folder, in order and without hidden ones.
    async fn files(&self, folder: &str) -> Result<Vec<String>, Failure>;

    /// Every file, and also links that lead to a folder or nowhere, and what a killed command left
    /// behind. Other hidden files are somebody else's.
    async fn files_with_leftovers(&self) -> Result<Vec<String>, Failure>;

    /// The paths that a link leads to, or through. There are none for anything else.
    fn behind_link(&self, path: &str) -> Vec<String>;

    /// Refuses if replacing this signed document would leave it without its signature for a time.
    fn check_can_swap(&self, path: &str) -> Result<(), Failure>;

    /// `waiting` is called if another writer must finish first.
    async fn lock(&self, waiting: &dyn Fn()) -> Result<Box<dyn Lock>, Failure>;
}

/// The right to write, until it is released. Readers see each file whole or not at all.
#[async_trait(?Send)]
pub trait Lock {
    async fn write(&self, path: &str, bytes: &[u8]) -> Result<(), Failure>;

    /// Replaces a document and all of its signatures at one instant. Returns false, and changes nothing,
    /// if the store cannot do that.
    async fn try_swap(&self, path: &str, new: &SignedDocument) -> Result<bool, Failure>;

    async fn remove(&self, path: &str) -> Result<(), Failure>;

    /// Copies a file of any size to where readers do not see it yet.
    async fn stage(&self, path: &str, content: &File) -> Result<Box<dyn Staged + '_>, Failure>;

    /// The local file that a download for this path goes to.
    fn download_place(&self, path: &str) -> PathBuf;

    /// Makes sure that readers find what has been downloaded for this path.
    async fn keep_download(&self, path: &str) -> Result<(), Failure>;

    /// Removes the folders that were made for a file that never came.
    fn remove_empty_folders(&self, path: &str);

    /// Lets the next writer in.
    async fn release(&self);
}

/// A copy that readers do not see yet. It must be either committed or discarded.
#[async_trait(?Send)]
pub trait Staged {
    /// Of the bytes that were copied.
    fn digest(&self) -> &Digest;

    async fn commit(self: Box<Self>) -> Result<(), Failure>;

    async fn discard(self: Box<Self>);
}
