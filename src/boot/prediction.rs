//! The registers that a disk will have, with the events that lead to each.

use std::collections::BTreeMap;
use std::fmt;

use super::command_line::CommandLine;
use super::error::{BootError, unsupported};
use super::reader::{Sha256, sha256};
use crate::image::measurements::{Measurement, Registers};
use crate::image::target::{Architecture, Platform};

/// The firmware extends it with each program that it starts.
pub const PROGRAMS: u32 = 4;
/// The firmware extends it with the state and the keys of Secure Boot.
pub const SECURE_BOOT_STATE: u32 = 7;
/// The kernel extends it with its command line and its initrd.
pub const KERNEL_INPUTS: u32 = 9;
/// The stub extends it with the sections of the kernel image.
pub const SECTIONS: u32 = 11;
/// The stub extends it with whatever replaces or adds to the image's own command line.
pub const OVERRIDES: u32 = 12;
/// The stub extends it with system extensions.
pub const EXTENSIONS: u32 = 13;
/// systemd extends it with the machine's identity, and Constellation once the node has joined.
pub const MACHINE: u32 = 15;
/// These are zero when the kernel starts. Only GRUB would extend register 8.
pub const UNTOUCHED: [u32; 4] = [8, OVERRIDES, EXTENSIONS, MACHINE];

/// Those that differ between disks.
pub const TELLING: [u32; 3] = [PROGRAMS, KERNEL_INPUTS, SECTIONS];
const BOOT_ACTION: &str = "Calling EFI Application from Boot Option";

/// One extension of a register.
#[derive(Debug, Clone)]
pub struct Event {
    pub digest: Sha256,
    pub description: String,
}

impl Event {
    pub(super) fn new(digest: Sha256, description: impl Into<String>) -> Self {
        Self {
            digest,
            description: description.into(),
        }
    }

    pub(super) fn of_program(digest: Sha256, name: &str) -> Self {
        Self::new(digest, format!("{name}, by its Authenticode digest"))
    }

    /// What the firmware writes into each of its registers before it starts the first program.
    pub(super) fn separator() -> Self {
        Self::new(sha256(&[0; 4]), "separator")
    }
}

/// The events of a boot.
#[derive(Debug, Clone)]
pub struct EventLog {
    /// By register.
    pub events: BTreeMap<u32, Vec<Event>>,
    /// The registers that the disk does not determine, each with the reason.
    pub left_out: BTreeMap<u32, String>,
    /// Why the values that are given are less certain than usual.
    pub cautions: Vec<String>,
    /// Whether the firmware's own registers will be as they are with Constellation's images.
    is_like_the_vendors: bool,
}

impl EventLog {
    /// The log as it is when the firmware starts its first program.
    pub(super) fn of_the_firmware() -> Self {
        let registers = TELLING.into_iter().chain(UNTOUCHED);
        let mut log = Self {
            events: registers.map(|index| (index, Vec::new())).collect(),
            left_out: BTreeMap::new(),
            cautions: Vec::new(),
            is_like_the_vendors: true,
        };
        let action = Event::new(sha256(BOOT_ACTION.as_bytes()), format!("\"{BOOT_ACTION}\""));
        log.extend(PROGRAMS, [action, Event::separator()]);
        log
    }

    pub(super) fn extend(&mut self, register: u32, events: impl IntoIterator<Item = Event>) {
        if let Some(known) = self.events.get_mut(&register) {
            known.extend(events);
        }
    }

    /// Of several reasons, the first is kept.
    pub(super) fn leave_out(&mut self, register: u32, why: impl Into<String>) {
        self.events.remove(&register);
        self.left_out.entry(register).or_insert_with(|| why.into());
    }

    /// Notes that this boot extends registers of the firmware's that one of Constellation's images does not, or may do so.
    pub(super) fn leave_out_the_firmwares_registers(&mut self) {
        self.is_like_the_vendors = false;
    }

    pub(super) fn knows_the_firmwares_registers(&self) -> bool {
        self.is_like_the_vendors
    }

    /// Register 4 or 11 covers the kernel image. Without 9 or 12, the firmware could still give it another command line.
    pub(super) fn check_covers_the_boot(&self) -> Result<(), BootError> {
        for ([first, second], subject) in [
            ([PROGRAMS, SECTIONS], "the kernel"),
            ([OVERRIDES, KERNEL_INPUTS], "the command line that is used"),
        ] {
            if let (Some(why), true) = (
                self.left_out.get(&first),
                self.left_out.contains_key(&second),
            ) {
                return Err(unsupported(format!(
                    "neither register {first} nor {second} can be predicted, so nothing would cover {subject}. Of register {first}: {why}"
                )));
            }
        }
        Ok(())
    }
}

/// The value of a register after these events, in hex.
pub fn value_after(events: &[Event]) -> String {
    let mut register = Sha256::default();
    for event in events {
        register = sha256(&[register, event.digest].concat());
    }
    hex::encode(register)
}

#[derive(Debug, Clone)]
pub struct Prediction {
    pub architecture: Architecture,
    /// The names and versions of the programs before the stub.
    pub loaders: Vec<String>,
    /// The boot stub's name and version.
    pub stub: String,
    pub command_line: CommandLine,
    pub log: EventLog,
}

impl Prediction {
    /// What the user must know before the registers are signed.
    pub fn warnings(&self) -> Vec<String> {
        let left_out = self.log.left_out.iter();
        let mut warnings: Vec<_> = left_out
            .map(|(register, why)| format!("register {register} is left out: {why}"))
            .collect();
        warnings.extend(self.log.cautions.clone());
        warnings
    }

    pub fn check_is_for_the_processor_of(&self, platform: Platform) -> Result<(), OtherProcessor> {
        // Constellation's own variants are all on x86-64.
        let implied = (!platform.variant.is_general()).then_some(Architecture::X86_64);
        match platform.architecture.or(implied) {
            Some(wanted) if wanted != self.architecture => Err(OtherProcessor {
                found: self.architecture,
                platform,
                wanted,
            }),
            Some(_) | None => Ok(()),
        }
    }

    /// Whether a comparison with these registers says anything of the disk. The others are the same for all disks.
    pub fn can_be_held_against(&self, expected: &Registers) -> bool {
        TELLING
            .iter()
            .any(|index| expected.contains_key(index) && self.log.events.contains_key(index))
    }

    /// All of them are enforced.
    pub fn registers(&self) -> Registers {
        let mut registers = Registers::new();
        for (index, events) in &self.log.events {
            let measurement = Measurement {
                expected: value_after(events),
                warn_only: false,
            };
            registers.insert(*index, measurement);
        }
        registers
    }

    /// Compares the registers that both sides have, and returns their indexes. A value that differs
    /// counts even if it is only warned of, since it shows that the measurements are another disk's.
    pub fn compare(&self, expected: &Registers) -> Result<Vec<u32>, Mismatch> {
        let mut compared = Vec::new();
        let mut differences = Vec::new();
        for (index, events) in &self.log.events {
            let Some(measurement) = expected.get(index) else {
                continue;
            };
            compared.push(*index);
            let predicted = value_after(events);
            if predicted != measurement.expected {
                differences.push(Difference {
                    index: *index,
                    predicted,
                    expected: measurement.expected.clone(),
                });
            }
        }
        if !differences.is_empty() {
            return Err(Mismatch(differences));
        }
        Ok(compared)
    }
}

/// Whether some registers say anything of a disk. The others are the same for all disks.
pub fn tell_disks_apart(registers: &Registers) -> bool {
    TELLING.iter().any(|index| registers.contains_key(index))
}

#[derive(Debug, thiserror::Error)]
#[error("it is a disk for {found}, and {platform} needs one for {wanted}")]
pub struct OtherProcessor {
    found: Architecture,
    platform: Platform,
    wanted: Architecture,
}

#[derive(Debug)]
pub struct Mismatch(Vec<Difference>);

#[derive(Debug)]
struct Difference {
    index: u32,
    predicted: String,
    expected: String,
}

impl fmt::Display for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let describe = |difference: &Difference| {
            format!(
                "register {} would be {}, not {}",
                difference.index, difference.predicted, difference.expected
            )
        };
        let descriptions: Vec<_> = self.0.iter().map(describe).collect();
        f.write_str(&descriptions.join("; "))
    }
}
