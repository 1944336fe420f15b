//! A repository directory, read by path and written under a lock.

mod swap;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use crate::api::{Failure, Reason};
use crate::image::layout::{self, SIGNATURE_SUFFIXES};
use crate::image::limits;
use crate::image::name::ImageName;
use crate::resolve::locate::Located;
use crate::source::file;

const LOCK: &str = ".nodeimage.lock";

pub struct Store {
    root: PathBuf,
}

/// A signature file's suffix and content.
pub type SignatureFile = (&'static str, Vec<u8>);

/// A document with its signature files, of which there may be none.
pub struct SignedDocument {
    pub document: Vec<u8>,
    pub signatures: Vec<SignatureFile>,
}

impl SignedDocument {
    pub fn unsigned(document: Vec<u8>) -> Self {
        Self {
            document,
            signatures: Vec::new(),
        }
    }

    pub fn is_signed(&self) -> bool {
        !self.signatures.is_empty()
    }

    pub fn signature(&self, suffix: &str) -> Option<&[u8]> {
        let (_, file) = self.signatures.iter().find(|(named, _)| *named == suffix)?;
        Some(file)
    }

    /// As the verifier takes it. `place` names it in messages.
    pub fn located(&self, place: &str) -> Located {
        let signatures = self.signatures.iter().map(|(_, file)| file.clone().into());
        Located::new(place, self.document.clone().into(), signatures)
    }
}

impl From<&Located> for SignedDocument {
    fn from(located: &Located) -> Self {
        let files = located.signatures.iter();
        Self {
            document: located.document.to_vec(),
            signatures: files
                .map(|(suffix, file)| (*suffix, file.to_vec()))
                .collect(),
        }
    }
}

pub fn pretty(value: &serde_json::Value) -> Vec<u8> {
    format!("{value:#}\n").into_bytes()
}

/// The image that a file or a folder belongs to.
fn image_at(path: &str) -> Option<ImageName> {
    layout::image_of(path).or_else(|| layout::image_of(&format!("{path}/file")))
}

impl Store {
    pub fn open(root: &Path) -> Result<Self, Failure> {
        if !root.join("constellation").is_dir() {
            return Err(Reason::RepositoryNotFound
                .because(format!("{} holds no constellation/ folder", root.display())));
        }
        Ok(Self { root: root.into() })
    }

    /// One that need not exist yet.
    pub fn at(root: &Path) -> Result<Self, Failure> {
        if root.to_string_lossy().contains("://") {
            return Err(Reason::InvalidRepository
                .because("only a directory can be written; sync it to the server afterwards"));
        }
        if root.exists() && !root.is_dir() {
            return Err(Failure::file(root, "it is not a directory"));
        }
        Ok(Self { root: root.into() })
    }

    pub fn exists(&self) -> bool {
        self.path("constellation").is_dir()
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.root.join(path)
    }

    pub fn has(&self, path: &str) -> bool {
        self.path(path).is_file()
    }

    pub fn read(&self, path: &str) -> Result<Option<Vec<u8>>, Failure> {
        file::read_if_present(&self.path(path), limits::DOCUMENT_BYTES)
    }

    pub fn holds(&self, path: &str, bytes: &[u8]) -> bool {
        self.read(path)
            .is_ok_and(|found| found.as_deref() == Some(bytes))
    }

    pub fn signatures(&self, path: &str) -> Result<Vec<SignatureFile>, Failure> {
        let mut signatures = Vec::new();
        for suffix in SIGNATURE_SUFFIXES {
            if let Some(file) = self.read(&format!("{path}{suffix}"))? {
                signatures.push((suffix, file));
            }
        }
        Ok(signatures)
    }

    pub fn read_signed(&self, path: &str) -> Result<Option<SignedDocument>, Failure> {
        let document = self.read(path)?;
        // Also without a document, so that one which cannot be read is found before anything is
        // written.
        let signatures = self.signatures(path)?;
        Ok(document.map(|document| SignedDocument {
            document,
            signatures,
        }))
    }

    /// The paths of the files below a folder.
    pub fn files(&self, folder: &str) -> Result<Vec<String>, Failure> {
        let folder = self.path(folder);
        if !folder.is_dir() {
            return Ok(Vec::new());
        }
        let relative = |file: &PathBuf| Some(file.strip_prefix(&self.root).ok()?.to_str()?.into());
        Ok(file::walk(&folder)?.iter().filter_map(relative).collect())
    }

    /// Every image with its files, by stream and then from old to new.
    pub fn images(&self) -> Result<BTreeMap<ImageName, Vec<String>>, Failure> {
        let mut images = BTreeMap::<_, Vec<_>>::new();
        for path in self.files("")? {
            if let Some(name) = layout::image_of(&path) {
                images.entry(name).or_default().push(path);
            }
        }
        Ok(images)
    }

    /// The same with all else that belongs to an image: links that lead to a folder or nowhere, and
    /// what a killed command left behind. Other hidden files are somebody else's.
    pub fn images_with_leftovers(&self) -> Result<BTreeMap<ImageName, Vec<String>>, Failure> {
        let mut images = BTreeMap::<_, Vec<_>>::new();
        let mut folders = vec![PathBuf::new()];
        while let Some(folder) = folders.pop() {
            let on_disk = self.root.join(&folder);
            let list = || fs::read_dir(&on_disk)?.collect::<io::Result<Vec<_>>>();
            for entry in list().map_err(|error| Failure::file(&on_disk, error))? {
                let is_leftover = file::is_temporary(&entry.path());
                let is_hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
                if is_hidden && !is_leftover {
                    continue;
                }
                let path = folder.join(entry.file_name());
                if !is_leftover && entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    folders.push(path);
                } else if let Some(path) = path.to_str()
                    && let Some(name) = image_at(path)
                {
                    images.entry(name).or_default().push(path.into());
                }
            }
        }
        Ok(images)
    }

    /// The images whose files or folders a link leads to, or through.
    pub fn images_behind(&self, path: &str) -> Vec<ImageName> {
        let link = self.path(path);
        if !link.is_symlink() {
            return Vec::new();
        }
        let root = file::route(&self.root).pop().unwrap_or_default();
        let image_at = |place: PathBuf| image_at(place.strip_prefix(&root).ok()?.to_str()?);
        file::route(&link)
            .into_iter()
            .filter_map(image_at)
            .collect()
    }

    /// The path of the lookup table that a reader would find.
    pub fn table_path(&self, name: &ImageName) -> Option<String> {
        layout::tables(name).into_iter().find(|path| self.has(path))
    }
}

/// The right to write a directory. The kernel takes it back when the process ends, however it ends.
pub struct Writer {
    pub store: Store,
    _lock: File,
}

impl Writer {
    /// Creates the directory if need be. `waiting` is called if another writer must finish first.
    pub fn lock(root: &Path, waiting: impl FnOnce()) -> Result<Self, Failure> {
        let store = Store::at(root)?;
        let lock = || {
            fs::create_dir_all(root.join("constellation"))?;
            let lock = File::options()
                .append(true)
                .create(true)
                .open(root.join(LOCK))?;
            if lock.try_lock().is_err() {
                waiting();
                lock.lock()?;
            }
            Ok(lock)
        };
        Ok(Self {
            _lock: lock().map_err(|error: io::Error| Failure::file(root, error))?,
            store,
        })
    }

    /// The path on disk, with its folders made.
    pub fn prepare(&self, path: &str) -> Result<PathBuf, Failure> {
        let path = self.store.path(path);
        fs::create_dir_all(file::folder_of(&path)).map_err(|error| Failure::file(&path, error))?;
        Ok(path)
    }

    /// A file that already has this content keeps its time, so that caches and syncs see no change.
    pub fn write(&self, path: &str, bytes: &[u8]) -> Result<(), Failure> {
        if self.store.holds(path, bytes) {
            return Ok(());
        }
        file::replace(&self.prepare(path)?, bytes)
    }

    /// Makes a document and exactly these signatures what readers find. At no instant does one
    /// stand beside the other's predecessor.
    pub fn write_signed(&self, path: &str, new: &SignedDocument) -> Result<(), Failure> {
        let replaces_another = self
            .store
            .read(path)?
            .is_some_and(|old| old != new.document);
        let old_signatures = self.store.signatures(path)?;
        let involves_signatures = new.is_signed() || !old_signatures.is_empty();
        if replaces_another && involves_signatures {
            let target = self.store.path(path);
            return swap::replace_signed(&target, &new.document, &new.signatures);
        }
        for (suffix, signature) in &new.signatures {
            self.write(&format!("{path}{suffix}"), signature)?;
        }
        for (old_suffix, _) in old_signatures {
            if new.signature(old_suffix).is_none() {
                self.remove(&format!("{path}{old_suffix}"))?;
            }
        }
        self.write(path, &new.document)
    }

    /// Removes a file or what a killed command left, and the folders that are empty without it.
    pub fn remove(&self, path: &str) -> Result<(), Failure> {
        let file = self.store.path(path);
        let removed = if file::is_temporary(&file) && file.is_dir() {
            fs::remove_dir_all(&file)
        } else {
            fs::remove_file(&file)
        };
        removed.map_err(|error| Failure::file(&file, error))?;
        self.remove_empty_folders(path);
        Ok(())
    }

    /// Those on the way to a file that is not there.
    pub fn remove_empty_folders(&self, path: &str) {
        let folders = Path::new(path)
            .ancestors()
            .skip(1)
            .take_while(|folder| !["", "constellation"].map(Path::new).contains(folder));
        for folder in folders {
            let removed = fs::remove_dir(self.store.root.join(folder));
            if removed.is_err_and(|error| error.kind() != io::ErrorKind::NotFound) {
                break;
            }
        }
    }
}
