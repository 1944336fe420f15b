//! Local files, read within a limit and replaced in one step.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};

use tempfile::NamedTempFile;

use super::Fetched;
use crate::api::{Failure, Reason};
use crate::format::digest::{Digest, Hasher};

/// How the name of a half-written file starts.
pub const TEMPORARY: &str = ".nodeimage-tmp-";

/// As many as Linux follows.
const MOST_LINKS: usize = 40;

pub fn is_temporary(path: &Path) -> bool {
    path.file_name()
        .is_some_and(|name| name.as_encoded_bytes().starts_with(TEMPORARY.as_bytes()))
}

/// How the names of the half-written files for one path start.
pub fn temporary_family(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default();
    format!("{TEMPORARY}{}-", short_hash(name.as_encoded_bytes()))
}

pub fn short_hash(bytes: &[u8]) -> String {
    Digest::sha256(bytes).hex()[..12].to_owned()
}

/// Removes the files and folders of a family that no running command has locked. They are what killed
/// commands have left, and would stay for ever.
pub fn remove_unlocked(folder: &Path, family: &str) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if !entry
            .file_name()
            .as_encoded_bytes()
            .starts_with(family.as_bytes())
        {
            continue;
        }
        let remove = match entry.file_type() {
            Ok(kind) if kind.is_dir() => fs::remove_dir_all::<PathBuf>,
            Ok(kind) if kind.is_file() => fs::remove_file,
            _ => continue,
        };
        if let Ok(leftover) = File::open(entry.path())
            && leftover.try_lock().is_ok()
        {
            remove(entry.path()).ok();
        }
    }
}

/// Reads a file that the user named. `-` is standard input.
pub fn read(path: &Path, limit: usize) -> Result<Vec<u8>, Failure> {
    if path == Path::new("-") {
        return read_limited(io::stdin(), path, limit);
    }
    read_limited(
        File::open(path).map_err(|error| Failure::file(path, error))?,
        path,
        limit,
    )
}

pub fn read_if_present(path: &Path, limit: usize) -> Result<Option<Vec<u8>>, Failure> {
    match File::open(path) {
        Ok(file) => read_limited(file, path, limit).map(Some),
        Err(error) if is_absent(&error) => Ok(None),
        Err(error) => Err(Failure::file(path, error)),
    }
}

/// What is at a path, behind any links. What cannot be looked at is not taken for absent.
pub fn kind_of(path: &Path) -> Result<Option<fs::FileType>, Failure> {
    match fs::metadata(path) {
        Ok(metadata) => Ok(Some(metadata.file_type())),
        Err(error) if is_absent(&error) => Ok(None),
        Err(error) => Err(Failure::file(path, error)),
    }
}

/// Hashes a file of any size with SHA-256.
pub fn digest(path: &Path) -> Result<Digest, Failure> {
    File::open(path)
        .and_then(|file| copy_hashing(&file, io::sink(), None))
        .map_err(|error| Failure::file(path, error))
}

/// Copies a file from its start, and hashes what it copies with the algorithm of `like` or else
/// with SHA-256.
pub fn copy_hashing(
    mut file: &File,
    mut copy: impl Write,
    like: Option<&Digest>,
) -> io::Result<Digest> {
    file.rewind()?;
    let mut hasher = Hasher::like(like);
    let mut buffer = vec![0; 1 << 20];
    loop {
        let length = file.read(&mut buffer)?;
        if length == 0 {
            return Ok(hasher.finish());
        }
        hasher.update(&buffer[..length]);
        copy.write_all(&buffer[..length])?;
    }
}

pub fn is_absent(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidFilename
    )
}

fn read_limited(reader: impl Read, path: &Path, limit: usize) -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::new();
    reader
        .take(limit as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| Failure::file(path, error))?;
    if bytes.len() > limit {
        Err(too_large(path.display(), limit))
    } else {
        Ok(bytes)
    }
}

pub fn too_large(what: impl std::fmt::Display, limit: usize) -> Failure {
    Reason::LimitExceeded.because(format!("{what} is larger than {} MiB", limit >> 20))
}

pub(super) async fn fetch(path: PathBuf, limit: usize) -> Result<Fetched, Failure> {
    let read = tokio::task::spawn_blocking(move || read_if_present(&path, limit)).await;
    let bytes = read.map_err(|error| Reason::FileError.because(error.to_string()))??;
    Ok(bytes.map_or(Fetched::Missing { denied: false }, |bytes| {
        Fetched::Found(bytes.into())
    }))
}

/// The path with something added to its last part.
pub fn suffixed(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

/// Each link that is passed on the way to a path, and then the place where it ends. That need not
/// exist.
pub fn route(path: &Path) -> Vec<PathBuf> {
    let mut route = Vec::new();
    let mut reached = PathBuf::new();
    let mut ahead = std::path::absolute(path).unwrap_or_else(|_| path.into());
    loop {
        let mut parts = ahead.components();
        let Some(part) = parts.next() else { break };
        let mut rest = parts.as_path().to_owned();
        if part == Component::ParentDir {
            reached.pop();
        } else if part != Component::CurDir {
            reached.push(part);
        }
        if route.len() < MOST_LINKS
            && let Ok(target) = fs::read_link(&reached)
        {
            route.push(reached.clone());
            reached.pop();
            rest = target.join(rest);
        }
        ahead = rest;
    }
    route.push(reached);
    route
}

/// Where a write to the path must go, so that a link is followed and not replaced.
pub fn behind_links(path: &Path) -> PathBuf {
    if !path.is_symlink() {
        return path.into();
    }
    route(path).pop().unwrap_or_else(|| path.into())
}

/// A file that takes the place of `path` only once it is whole.
pub struct Replacement {
    pub file: NamedTempFile,
    path: PathBuf,
}

impl Replacement {
    /// A link is followed, not replaced, and an existing file's mode and owner are kept.
    pub fn of(path: &Path) -> Result<Self, Failure> {
        if fs::metadata(path).is_ok_and(|old| !old.is_file()) {
            return Err(Failure::file(path, "it is not a regular file"));
        }
        let path = behind_links(path);
        let start = || {
            let family = format!("{}new-", temporary_family(&path));
            remove_unlocked(folder_of(&path), &family);
            let mode = Permissions::from_mode(0o666);
            let file = tempfile::Builder::new()
                .prefix(&family)
                .permissions(mode)
                .tempfile_in(folder_of(&path))?;
            // Where the file system has no locks, nothing is removed either.
            file.as_file().try_lock().ok();
            if let Ok(old) = fs::metadata(&path) {
                // Only root may give a file away; anyone else keeps what they write.
                std::os::unix::fs::fchown(&file, Some(old.uid()), Some(old.gid())).ok();
                file.as_file().set_permissions(old.permissions())?;
            }
            io::Result::Ok(file)
        };
        Ok(Self {
            file: start().map_err(|error| Failure::file(&path, error))?,
            path,
        })
    }

    pub fn commit(self) -> Result<(), Failure> {
        let Self { file, path } = self;
        let finish = || {
            file.as_file().sync_all()?;
            file.persist(&path)?;
            File::open(folder_of(&path))?.sync_all()
        };
        finish().map_err(|error: io::Error| Failure::file(&path, error))
    }
}

/// Readers see the old content or the new, also after a crash.
pub fn replace(path: &Path, bytes: &[u8]) -> Result<(), Failure> {
    let mut replacement = Replacement::of(path)?;
    replacement
        .file
        .write_all(bytes)
        .map_err(|error| Failure::file(path, error))?;
    replacement.commit()
}

/// Every file below a folder, in order. Hidden entries and links to folders are left out.
pub fn walk(folder: &Path) -> Result<Vec<PathBuf>, Failure> {
    let list = || fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>();
    let mut entries = list().map_err(|error| Failure::file(folder, error))?;
    entries.sort_by_key(fs::DirEntry::file_name);
    let mut files = Vec::new();
    for entry in entries
        .iter()
        .filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."))
    {
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            files.extend(walk(&entry.path())?);
        } else if entry.path().is_file() {
            files.push(entry.path());
        }
    }
    Ok(files)
}
