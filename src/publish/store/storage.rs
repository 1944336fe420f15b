//! What a folder and a bucket must each be able to do. The rules of publishing are built on this.
//!
//! Every path is relative to the repository's root.

use std::fs::File;
use std::path::PathBuf;

use super::signed::SignedDocument;
use crate::api::Failure;
use crate::format::digest::Digest;

/// The file through which writers take turns.
pub const LOCK_FILE: &str = ".nodeimage.lock";

pub trait Storage {
    /// Names a path in messages.
    fn place(&self, path: &str) -> String;

    /// Whether there is a `constellation/` folder.
    fn exists(&self) -> Result<bool, Failure>;

    fn has(&self, path: &str) -> Result<bool, Failure>;

    /// Reads a document.
    fn read(&self, path: &str) -> Result<Option<Vec<u8>>, Failure>;

    /// Hashes a file of any size.
    fn digest(&self, path: &str) -> Result<Digest, Failure>;

    /// The files below a folder, in order and without hidden ones.
    fn files(&self, folder: &str) -> Result<Vec<String>, Failure>;

    /// Every file, and also links that lead to a folder or nowhere, and what a killed command left
    /// behind. Other hidden files are somebody else's.
    fn files_with_leftovers(&self) -> Result<Vec<String>, Failure>;

    /// The paths that a link leads to, or through. There are none for anything else.
    fn behind_link(&self, path: &str) -> Vec<String>;

    /// Refuses if replacing this signed document would leave it without its signature for a time.
    fn check_can_swap(&self, path: &str) -> Result<(), Failure>;

    /// `waiting` is called if another writer must finish first.
    fn lock(&self, waiting: &dyn Fn()) -> Result<Box<dyn Lock>, Failure>;
}

/// The right to write, for as long as this is kept. Readers see each file whole or not at all.
pub trait Lock {
    fn write(&self, path: &str, bytes: &[u8]) -> Result<(), Failure>;

    /// Replaces a document and all of its signatures at one instant. Returns false, and changes nothing,
    /// if the store cannot do that.
    fn try_swap(&self, path: &str, new: &SignedDocument) -> Result<bool, Failure>;

    fn remove(&self, path: &str) -> Result<(), Failure>;

    /// Copies a file of any size to where readers do not see it yet.
    fn stage(&self, path: &str, content: &File) -> Result<Staged<'_>, Failure>;

    /// The local file that a download for this path goes to.
    fn download_place(&self, path: &str) -> PathBuf;

    /// Makes sure that readers find what has been downloaded for this path.
    fn keep_download(&self, path: &str) -> Result<(), Failure>;

    /// Removes the folders that were made for a file that never came.
    fn remove_empty_folders(&self, path: &str);
}

/// A copy that readers see once it is committed. If it is dropped instead, nothing of it stays.
pub struct Staged<'a> {
    /// Of the bytes that were copied.
    pub digest: Digest,
    pub commit: Box<dyn FnOnce() -> Result<(), Failure> + 'a>,
}
