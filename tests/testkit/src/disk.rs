//! Disks that are partitioned, formatted and filled by the usual tools, without being mounted.

use std::fs::File;

use crate::{Scratch, package};

pub const LOADER: &str = "EFI/BOOT/BOOTX64.EFI";
pub const MIB: u64 = 1 << 20;

#[derive(Clone)]
pub struct Partition {
    /// As sfdisk names it.
    pub kind: &'static str,
    pub mebibytes: u64,
    /// The flags of `mkfs.vfat`, if it is formatted.
    pub format: Option<&'static str>,
    /// By path. One that ends in a slash is a folder.
    pub files: Vec<(String, Vec<u8>)>,
}

impl Partition {
    pub fn esp(loader: &[u8]) -> Self {
        Self {
            kind: "uefi",
            mebibytes: 2 + loader.len() as u64 / MIB,
            format: Some(""),
            files: vec![(LOADER.into(), loader.into())],
        }
    }

    pub fn unformatted(mebibytes: u64) -> Self {
        Self {
            kind: "linux",
            mebibytes,
            format: None,
            files: Vec::new(),
        }
    }

    pub fn with(mut self, path: &str, content: impl AsRef<[u8]>) -> Self {
        self.files.push((path.into(), content.as_ref().into()));
        self
    }

    fn fill(&self, disk: &str, offset: u64) {
        let Some(flags) = self.format else {
            return;
        };
        package("mkfs.vfat", "dosfstools")
            .words(flags)
            .args(["--offset", &(offset / 512).to_string(), disk])
            .args([(self.mebibytes << 10).to_string()])
            .ok();
        let tree = Scratch::default();
        for (path, content) in &self.files {
            if path.ends_with('/') {
                std::fs::create_dir_all(tree.path(path)).unwrap();
            } else {
                tree.write(path, content);
            }
        }
        for entry in std::fs::read_dir(tree.path("")).unwrap() {
            package("mcopy", "mtools")
                .args(["-s", "-i", &format!("{disk}@@{offset}")])
                .args([entry.unwrap().path().as_os_str(), "::".as_ref()])
                .ok();
        }
    }
}

/// Writes a sparse disk whose partitions follow each other, from 1 MiB on.
pub fn write(path: &str, partitions: &[Partition]) {
    let total: u64 = partitions.iter().map(|partition| partition.mebibytes).sum();
    File::create(path)
        .unwrap()
        .set_len((total + 2) * MIB)
        .unwrap();
    let mut script = String::from("label: gpt\n");
    let mut start = 1;
    for Partition {
        kind, mebibytes, ..
    } in partitions
    {
        script += &format!("start={start}MiB, size={mebibytes}MiB, type={kind}\n");
        start += mebibytes;
    }
    package("sfdisk", "fdisk")
        .args(["--quiet", "--no-tell-kernel", path])
        .input(script)
        .ok();

    let mut offset = MIB;
    for partition in partitions {
        partition.fill(path, offset);
        offset += partition.mebibytes * MIB;
    }
}

pub fn bytes(partitions: &[Partition]) -> Vec<u8> {
    let files = Scratch::default();
    write(&files.path("disk"), partitions);
    files.read("disk")
}
