//! The units of systemd that extend a register, as far as an initrd and its command line show them.

use std::collections::{BTreeMap, BTreeSet};

use super::archive::{self, Entry, Visitor};
use crate::boot::command_line::CommandLine;
use crate::boot::error::BootError;
use crate::boot::reader::Content;

/// It extends register 11 when the initrd is entered and left.
pub const INITRD_PHASE: &str = "systemd-pcrphase-initrd.service";
/// These run on the root file system, and extend registers 11 and 15. An initrd that is built from the same packages has them too.
pub const OF_THE_HOST: [&str; 3] = [
    "systemd-pcrphase-sysinit.service",
    "systemd-pcrphase.service",
    "systemd-pcrmachine.service",
];
/// From systemd 261 on, it marks the end of the firmware's work in registers 0 to 7, 9 and 12 to 14.
pub const SEPARATOR: &str = "systemd-pcrosseparator.service";
/// From 259 on, these extend register 9 with indexes of the machine's own TPM.
pub const NV_DONE: &str = "systemd-pcrnvdone.service";
pub const TPM_SETUP: &str = "systemd-tpm2-setup-early.service";
const NV_DEFINITION: &str = ".nvpcr";
/// From 261 on, it has a cloud's user data imported, which enters register 12.
const METADATA_GENERATOR: &str = "systemd-imds-generator";
/// Without it, the command line masks nothing.
const MASKING_GENERATOR: &str = "systemd-debug-generator";
/// Any systemd has it.
const SYSTEMD: &str = "sysinit.target";

const NAMES: [&str; 10] = [
    INITRD_PHASE,
    OF_THE_HOST[0],
    OF_THE_HOST[1],
    OF_THE_HOST[2],
    SEPARATOR,
    NV_DONE,
    TPM_SETUP,
    METADATA_GENERATOR,
    MASKING_GENERATOR,
    SYSTEMD,
];
/// What is here takes the place of a file of the same name anywhere else.
const ADMINISTRATORS_FOLDERS: [&str; 2] = ["etc/systemd/system", "etc/systemd/system-generators"];

#[derive(Default)]
struct Found {
    /// Whether a folder such as `sysinit.target.wants` has it.
    is_wanted: bool,
    in_etc: Option<Entry>,
    elsewhere: Option<Entry>,
}

impl Found {
    fn entry(&self) -> Option<&Entry> {
        self.in_etc.as_ref().or(self.elsewhere.as_ref())
    }

    fn is_masked(&self) -> bool {
        match self.entry() {
            Some(Entry::Link(target)) => target == b"/dev/null",
            Some(Entry::File(content)) => content.is_empty(),
            Some(Entry::Other) | None => false,
        }
    }
}

#[derive(Default)]
pub struct Units {
    found: BTreeMap<String, Found>,
    masked_by_the_command_line: BTreeSet<String>,
    pub defines_nv_indexes: bool,
}

impl Visitor for Units {
    fn wants(&self, name: &[u8]) -> bool {
        NAMES.iter().any(|known| known.as_bytes() == name)
            || name.ends_with(NV_DEFINITION.as_bytes())
    }

    fn visit(&mut self, path: &str, entry: Entry) {
        let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
        if !NAMES.contains(&name) {
            self.defines_nv_indexes = true;
            return;
        }
        let found = self.found.entry(name.into()).or_default();
        if matches!(
            folder.rsplit_once('.'),
            Some((_, "wants" | "requires" | "upholds"))
        ) {
            found.is_wanted = true;
        } else if ADMINISTRATORS_FOLDERS.contains(&folder) {
            found.in_etc = Some(entry);
        } else {
            found.elsewhere = Some(entry);
        }
    }
}

impl Units {
    pub fn read(initrd: &mut dyn Content, command_line: &CommandLine) -> Result<Self, BootError> {
        let mut units = Self::default();
        archive::list(initrd, &mut units)?;

        // Each of the two keys masks a unit only in its own half of the boot.
        let in_the_initrd = if units.has(MASKING_GENERATOR) {
            command_line.values("rd.systemd.mask")
        } else {
            Vec::new()
        };
        let on_the_host = command_line.values("systemd.mask");
        for name in NAMES {
            let masks = if OF_THE_HOST.contains(&name) {
                &on_the_host
            } else {
                &in_the_initrd
            };
            if masks
                .iter()
                .any(|mask| mask == name || Some(mask.as_str()) == name.strip_suffix(".service"))
            {
                units.masked_by_the_command_line.insert(name.into());
            }
        }
        Ok(units)
    }

    fn has(&self, name: &str) -> bool {
        self.found
            .get(name)
            .is_some_and(|found| found.entry().is_some())
            && !self.is_masked(name)
    }

    pub fn is_masked(&self, name: &str) -> bool {
        self.masked_by_the_command_line.contains(name)
            || self.found.get(name).is_some_and(Found::is_masked)
    }

    pub fn starts(&self, name: &str) -> bool {
        self.has(name) && self.found.get(name).is_some_and(|found| found.is_wanted)
    }

    pub fn has_systemd(&self) -> bool {
        self.has(SYSTEMD)
    }

    pub fn may_import_user_data(&self) -> bool {
        self.has(METADATA_GENERATOR)
    }

    /// The words of a unit's file.
    pub fn words_of(&self, name: &str) -> Vec<&str> {
        match self.found.get(name).and_then(Found::entry) {
            Some(Entry::File(content)) => str::from_utf8(content)
                .unwrap_or_default()
                .split_whitespace()
                .collect(),
            Some(Entry::Link(_) | Entry::Other) | None => Vec::new(),
        }
    }
}
