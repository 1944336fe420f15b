//! Which chains are predicted. One is refused unless it has been booted, with its stub or with one that has the
//! same rules. docs/measuring.md has the same table.

use std::ops::RangeInclusive;

use crate::boot::error::{BootError, unsupported};
use crate::image::target::Architecture;

/// All that decides by which rules a disk boots.
pub struct Chain {
    pub has_shim: bool,
    /// Its major version.
    pub systemd_boot: Option<u32>,
    /// Its major version.
    pub stub: u32,
    pub architecture: Architecture,
    pub secure_boot: bool,
}

/// Stubs that are predicted in the same chains.
struct Row {
    stubs: RangeInclusive<u32>,
    behind_loaders: bool,
    on_arm64: bool,
    with_secure_boot: bool,
}

const KNOWN_FROM_RELEASE_NOTES: RangeInclusive<u32> = 258..=261;

const TABLE: [Row; 4] = [
    // 252 and 254 were booted.
    Row {
        stubs: 252..=256,
        behind_loaders: false,
        on_arm64: false,
        with_secure_boot: false,
    },
    Row {
        stubs: 257..=257,
        behind_loaders: true,
        on_arm64: true,
        with_secure_boot: true,
    },
    // These have the loader of 262, whose dealings with Secure Boot changed among them. None of them was booted itself.
    Row {
        stubs: KNOWN_FROM_RELEASE_NOTES,
        behind_loaders: true,
        on_arm64: true,
        with_secure_boot: false,
    },
    Row {
        stubs: 262..=262,
        behind_loaders: true,
        on_arm64: true,
        with_secure_boot: true,
    },
];

impl Chain {
    pub fn caution(&self) -> Option<String> {
        if !KNOWN_FROM_RELEASE_NOTES.contains(&self.stub) {
            return None;
        }
        Some(format!(
            "systemd-stub {} has not been booted with nodeimage, and is taken to follow 262. Boot the image once before you rely on it",
            self.stub
        ))
    }

    pub fn check_was_booted(&self) -> Result<(), BootError> {
        let row = TABLE.iter().find(|row| row.stubs.contains(&self.stub));
        let allows = |setting: fn(&Row) -> bool| row.is_some_and(setting);
        let how = match self.systemd_boot {
            Some(major) if major != self.stub => format!("behind systemd-boot {major}"),
            Some(_) if !allows(|row| row.behind_loaders) => "behind systemd-boot".into(),
            _ if self.has_shim && !allows(|row| row.behind_loaders) => "behind shim".into(),
            _ if self.architecture != Architecture::X86_64 && !allows(|row| row.on_arm64) => {
                "on arm64".into()
            }
            _ if self.secure_boot && !allows(|row| row.with_secure_boot) => {
                "with Secure Boot".into()
            }
            _ => return Ok(()),
        };
        Err(unsupported(format!(
            "systemd-stub {} has never been booted {how}, so its registers are not known",
            self.stub
        )))
    }
}
