//! Initrds that show what a real one would start, and that hold no program.

use std::os::unix::fs::symlink;

use crate::{Scratch, package};

const UNITS: &str = "usr/lib/systemd/system";
/// It names the same registers as that of systemd 262.
const SEPARATOR: &str = "[Service]\nExecStart=systemd-pcrextend --pcr=0 --pcr=4 \\\n --pcr=9 --pcr=12 --pcr=13 --pcr=14 os-separator\n";

/// A tree of files.
#[derive(Default)]
pub struct Initrd(Scratch);

impl Initrd {
    /// With systemd, and none of the units that measure.
    pub fn of_systemd() -> Self {
        Self::default().with(&format!("{UNITS}/sysinit.target"), "[Unit]")
    }

    /// With the units that systemd 257 enables.
    pub fn stock() -> Self {
        let units = [
            "pcrphase-initrd",
            "pcrphase-sysinit",
            "pcrphase",
            "pcrmachine",
        ];
        units.iter().fold(Self::of_systemd(), |initrd, unit| {
            initrd.enabling(unit, "[Service]")
        })
    }

    pub fn with_the_separator(self) -> Self {
        self.enabling("pcrosseparator", SEPARATOR)
    }

    pub fn with(self, path: &str, content: impl AsRef<[u8]>) -> Self {
        self.0.write(path, content);
        self
    }

    pub fn with_link(self, path: &str, target: &str) -> Self {
        self.0.write(path, "");
        self.0.remove(path);
        symlink(target, self.0.path(path)).unwrap();
        self
    }

    /// The unit is `systemd-NAME.service`.
    pub fn enabling(self, name: &str, content: &str) -> Self {
        let unit = format!("systemd-{name}.service");
        self.with(&format!("{UNITS}/{unit}"), content).with_link(
            &format!("{UNITS}/sysinit.target.wants/{unit}"),
            &format!("../{unit}"),
        )
    }

    pub fn masking(self, names: &[&str]) -> Self {
        names.iter().fold(self, |initrd, name| {
            initrd.with_link(
                &format!("etc/systemd/system/systemd-{name}.service"),
                "/dev/null",
            )
        })
    }

    pub fn bytes(&self) -> Vec<u8> {
        archive(&self.0.path(""))
    }
}

/// A folder as a cpio archive.
pub fn archive(folder: &str) -> Vec<u8> {
    let output = Scratch::default();
    let paths = package("find", "findutils")
        .words(". -mindepth 1")
        .within(folder)
        .ok();
    package("cpio", "cpio")
        .words("--create --format newc --owner 0:0 --quiet --file")
        .args([output.path("archive")])
        .within(folder)
        .input(paths)
        .ok();
    output.read("archive")
}

/// Packs bytes with a command such as `xz --check=crc32`.
pub fn packed(command: &str, bytes: &[u8]) -> Vec<u8> {
    let files = Scratch::default();
    files.write("plain", bytes);
    package("sh", "dash")
        .args(["-c", &format!("{command} <plain >packed")])
        .within(files.path(""))
        .ok();
    files.read("packed")
}
