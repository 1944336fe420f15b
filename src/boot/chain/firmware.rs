//! The file that firmware starts on a disk for which it has no boot entry.

use crate::boot::error::{BootError, unsupported};
use crate::boot::esp::FileSystem;
use crate::image::target::Architecture;

pub const FOLDER: &str = "EFI/BOOT";

/// A kind of firmware.
#[derive(Clone, Copy)]
pub struct Firmware {
    pub architecture: Architecture,
    /// What the names of its programs end in.
    pub suffix: &'static str,
}

/// A disk that has a loader for both is taken as one for the first.
const KINDS: [Firmware; 2] = [
    Firmware {
        architecture: Architecture::X86_64,
        suffix: "x64",
    },
    Firmware {
        architecture: Architecture::Aarch64,
        suffix: "aa64",
    },
];

impl Firmware {
    /// The kind that finds a loader in this file system, if one does.
    pub fn booting(file_system: &FileSystem) -> Result<Option<Self>, BootError> {
        for kind in KINDS {
            if file_system.has(&kind.loader())? {
                return Ok(Some(kind));
            }
        }
        Ok(None)
    }

    pub fn of(esp: &FileSystem) -> Result<Self, BootError> {
        Self::booting(esp)?.ok_or_else(|| {
            unsupported(format!(
                "it has no {}",
                KINDS.map(Self::loader).join(" or ")
            ))
        })
    }

    pub fn loader(self) -> String {
        format!("{FOLDER}/BOOT{}.EFI", self.suffix.to_ascii_uppercase())
    }
}
