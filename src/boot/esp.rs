//! Reads the FAT file system of a partition.

use std::cell::Cell;
use std::io::{self, Read, Seek, SeekFrom};

use hadris_fat::read::FileReader;
use hadris_fat::{DirectoryEntry, FatDir, FatVolume, FileEntry};

use super::error::{BootError, damaged, unsupported};
use super::partitions::Partition;
use super::reader::{Content, Disk, at_most, read_disk};
use crate::format::text::quoted;

/// FAT allows a folder 2 MiB of entries. The rest is for the reads of its chain of clusters.
const MOST_FOLDER_BYTES: u64 = 3 << 20;
/// A chain that loops is held in memory until it is longer than the file system has clusters.
const MOST_CLUSTERS: u32 = 4 << 20;

/// Whether firmware might take a partition for FAT. It goes by these fields of the first sector,
/// whatever type the partition has.
pub fn looks_like_fat(disk: &mut dyn Disk, partition: &Partition) -> Result<bool, BootError> {
    let mut fields = [0; 17];
    read_disk(disk, partition.bytes.start, &mut fields)?;
    let bytes_per_sector = u16::from_le_bytes([fields[11], fields[12]]);
    let sectors_per_cluster = fields[13];
    let reserved_sectors = u16::from_le_bytes([fields[14], fields[15]]);
    let allocation_tables = fields[16];
    Ok(matches!(bytes_per_sector, 512 | 1024 | 2048 | 4096)
        && sectors_per_cluster.is_power_of_two()
        && reserved_sectors > 0
        && allocation_tables > 0)
}

/// Hands a partition's file system to `read`.
pub fn open<T>(
    disk: &mut dyn Disk,
    partition: &Partition,
    read: impl FnOnce(&FileSystem) -> Result<T, BootError>,
) -> Result<T, BootError> {
    let guard = Guard::default();
    read(&FileSystem::open(disk, partition, &guard)?)
}

/// Shared with the reader that the FAT crate owns.
#[derive(Default)]
struct Guard {
    /// How much more may be read while a folder is listed. The crate finds a folder that loops only
    /// after reading as much as the file system holds.
    folder_budget: Cell<Option<u64>>,
    /// Why a read failed, which the crate does not pass on.
    fault: Cell<Option<BootError>>,
}

impl Guard {
    fn explain(&self, error: &hadris_fat::Error) -> BootError {
        match self.fault.take() {
            Some(fault) => fault,
            None => damaged(format!("its FAT file system cannot be read: {error}")),
        }
    }

    fn charge(&self, bytes: u64) -> Result<(), BootError> {
        let Some(budget) = self.folder_budget.get() else {
            return Ok(());
        };
        if bytes > budget {
            return Err(damaged("a folder loops, or is larger than FAT allows"));
        }
        self.folder_budget.set(Some(budget - bytes));
        Ok(())
    }
}

/// One partition of a disk, as the FAT crate reads it.
struct PartitionReader<'a> {
    disk: &'a mut dyn Disk,
    start: u64,
    length: u64,
    position: u64,
    guard: &'a Guard,
}

impl PartitionReader<'_> {
    fn try_read(&mut self, buffer: &mut [u8]) -> Result<usize, BootError> {
        if self.position >= self.length {
            return Err(damaged("its file system reaches past the partition's end"));
        }
        let length = at_most(self.length - self.position, buffer.len());
        self.guard.charge(length as u64)?;
        read_disk(self.disk, self.start + self.position, &mut buffer[..length])?;
        self.position += length as u64;
        Ok(length)
    }
}

impl Read for PartitionReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.try_read(buffer).map_err(|fault| {
            self.guard.fault.set(Some(fault));
            io::ErrorKind::Other.into()
        })
    }
}

impl Seek for PartitionReader<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
            SeekFrom::End(distance) => self.length.checked_add_signed(distance),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

type Folder<'f, 'a> = FatDir<'f, PartitionReader<'a>>;

pub struct FileSystem<'a> {
    volume: FatVolume<PartitionReader<'a>>,
    guard: &'a Guard,
}

impl<'a> FileSystem<'a> {
    fn open(
        disk: &'a mut dyn Disk,
        partition: &Partition,
        guard: &'a Guard,
    ) -> Result<Self, BootError> {
        let reader = PartitionReader {
            disk,
            start: partition.bytes.start,
            length: partition.bytes.end - partition.bytes.start,
            position: 0,
            guard,
        };
        let volume = FatVolume::open(reader).map_err(|error| guard.explain(&error))?;
        if volume.fat().max_cluster() > MOST_CLUSTERS {
            return Err(unsupported(format!(
                "its file system has more than {MOST_CLUSTERS} clusters"
            )));
        }
        Ok(Self { volume, guard })
    }

    pub fn has(&self, path: &str) -> Result<bool, BootError> {
        Ok(self.find(path)?.is_some())
    }

    /// Hands a file to `read`, whose errors then name it.
    pub fn read<T>(
        &self,
        path: &str,
        read: impl FnOnce(&mut dyn Content) -> Result<T, BootError>,
    ) -> Result<T, BootError> {
        let Some(entry) = self.find(path)? else {
            return Err(unsupported(format!("it has no {path}")));
        };
        let reader = FileReader::new(&self.volume, &entry)
            .and_then(FileReader::with_cached_chain)
            .map_err(|error| self.guard.explain(&error).within(path))?;
        read(&mut File {
            reader,
            guard: self.guard,
        })
        .map_err(|error| error.within(path))
    }

    fn find(&self, path: &str) -> Result<Option<FileEntry>, BootError> {
        let Some((parent, name)) = path.rsplit_once('/') else {
            return self.find_in(&self.volume.root_dir(), path);
        };
        match self.folder(parent)? {
            Some(folder) => self.find_in(&folder, name),
            None => Ok(None),
        }
    }

    fn folder(&self, path: &str) -> Result<Option<Folder<'_, 'a>>, BootError> {
        match self.find(path)? {
            Some(entry) if entry.is_directory() => {
                let opened = self.volume.open_dir_entry(&entry);
                Ok(Some(opened.map_err(|error| self.guard.explain(&error))?))
            }
            _ => Ok(None),
        }
    }

    /// Firmware takes either of an entry's two names, in any letter case.
    fn find_in(&self, folder: &Folder<'_, 'a>, name: &str) -> Result<Option<FileEntry>, BootError> {
        let mut found = None;
        self.list(folder, |entry| {
            let matches =
                entry.name().eq_ignore_ascii_case(name) || entry.short_name().matches(name);
            if matches && found.replace(entry).is_some() {
                return Err(damaged(format!("a folder has two entries named {name}")));
            }
            Ok(())
        })?;
        Ok(found)
    }

    /// The long names of what a folder holds. A folder that does not exist holds nothing.
    pub fn names_in(&self, path: &str) -> Result<Vec<String>, BootError> {
        let Some(folder) = self.folder(path)? else {
            return Ok(Vec::new());
        };
        let mut names = Vec::new();
        self.list(&folder, |entry| {
            let name = entry.name();
            if name != "." && name != ".." {
                names.push(name.into_owned());
            }
            Ok(())
        })?;
        Ok(names)
    }

    /// Refuses a folder that holds anything. `effect` completes "what is there".
    pub fn check_is_empty(&self, folder: &str, effect: &str) -> Result<(), BootError> {
        match self.names_in(folder)?.first() {
            Some(name) => Err(unsupported(format!(
                "{folder} holds {}, and what is there {effect}",
                quoted(name)
            ))),
            None => Ok(()),
        }
    }

    fn list(
        &self,
        folder: &Folder<'_, 'a>,
        mut visit: impl FnMut(FileEntry) -> Result<(), BootError>,
    ) -> Result<(), BootError> {
        self.guard.folder_budget.set(Some(MOST_FOLDER_BYTES));
        let mut entries = folder.entries();
        while let Some(next) = entries.next_entry() {
            let DirectoryEntry::Entry(entry) = next.map_err(|error| self.guard.explain(&error))?;
            visit(entry)?;
        }
        self.guard.folder_budget.set(None);
        Ok(())
    }
}

struct File<'f, 'a> {
    reader: FileReader<'f, PartitionReader<'a>>,
    guard: &'f Guard,
}

impl Content for File<'_, '_> {
    fn length(&self) -> u64 {
        self.reader.size() as u64
    }

    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), BootError> {
        let explain = |error| self.guard.explain(&error);
        self.reader
            .seek(hadris_fat::SeekFrom::Start(offset))
            .map_err(explain)?;
        if self.reader.read(buffer).map_err(explain)? < buffer.len() {
            return Err(damaged("its chain of clusters ends before the file does"));
        }
        Ok(())
    }
}
