//! The units of systemd that extend a register, as far as an initrd and its command line show them.

use std::collections::{BTreeMap, BTreeSet};

use super::archive::{self, Entry, Visitor};
use crate::boot::command_line::{CommandLine, Switch};
use crate::boot::error::BootError;
use crate::boot::reader::Content;

/// It extends register 11 when the initrd is entered and left.
pub const INITRD_PHASE: &str = "systemd-pcrphase-initrd.service";
/// These run on the root file system. An initrd that is built from the same packages has them too. The first two extend
/// register 11, and the others register 15.
pub const SYSINIT_PHASE: &str = "systemd-pcrphase-sysinit.service";
pub const READY_PHASE: &str = "systemd-pcrphase.service";
pub const MACHINE_ID: &str = "systemd-pcrmachine.service";
const ROOT_IDENTITY: &str = "systemd-pcrfs-root.service";
pub const OF_THE_HOST: [&str; 4] = [SYSINIT_PHASE, READY_PHASE, MACHINE_ID, ROOT_IDENTITY];
/// Its options can have a disk's key measured into register 15.
pub const CRYPTTAB: &str = "crypttab";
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

const NAMES: [&str; 12] = [
    INITRD_PHASE,
    SYSINIT_PHASE,
    READY_PHASE,
    MACHINE_ID,
    ROOT_IDENTITY,
    CRYPTTAB,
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
            Some(Entry::Link(target)) => {
                String::from_utf8_lossy(target)
                    .trim_start_matches('/')
                    .trim_start_matches("../")
                    == "dev/null"
            }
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
        let measures_nothing = command_line.switch(&["systemd.tpm2_measured_os"]) == Switch::Off;
        for name in NAMES {
            let masks = if OF_THE_HOST.contains(&name) {
                &on_the_host
            } else {
                &in_the_initrd
            };
            let is_named = masks
                .iter()
                .any(|mask| mask == name || Some(mask.as_str()) == name.strip_suffix(".service"));
            let is_switched_off = measures_nothing
                && units
                    .words_of(name)
                    .contains(&"ConditionSecurity=measured-os");
            if is_named || is_switched_off {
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
        self.is_masked_by_the_command_line(name)
            || self.found.get(name).is_some_and(Found::is_masked)
    }

    /// Of the host's units, nothing else is certain.
    pub fn is_masked_by_the_command_line(&self, name: &str) -> bool {
        self.masked_by_the_command_line.contains(name)
    }

    pub fn starts(&self, name: &str) -> bool {
        self.has(name) && self.found.get(name).is_some_and(|found| found.is_wanted)
    }

    pub fn has_systemd(&self) -> bool {
        self.has(SYSTEMD)
    }

    pub fn has_the_metadata_generator(&self) -> bool {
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
