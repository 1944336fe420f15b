//! The registers that a disk will have, with the events that lead to each.

use std::collections::BTreeMap;
use std::fmt;

use super::command_line::CommandLine;
use super::reader::{Sha256, sha256};
use crate::image::measurements::{Measurement, Registers};

/// The firmware extends it with each program that it starts.
pub const PROGRAMS: u32 = 4;
/// The kernel extends it with its command line and its initrd.
pub const KERNEL_INPUTS: u32 = 9;
/// The stub extends it with the sections of the kernel image.
pub const SECTIONS: u32 = 11;
/// Only other boot loaders and the stub's extras would extend these. Constellation extends 15 once
/// the node has joined.
pub const UNTOUCHED: [u32; 4] = [8, 12, 13, 15];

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

/// The events of a boot so far.
pub(super) struct EventLog {
    /// By register.
    pub events: BTreeMap<u32, Vec<Event>>,
}

impl EventLog {
    /// The log as it is when the firmware starts its first program.
    pub fn of_the_firmware() -> Self {
        let registers = [PROGRAMS, KERNEL_INPUTS, SECTIONS]
            .into_iter()
            .chain(UNTOUCHED);
        let mut log = Self {
            events: registers.map(|index| (index, Vec::new())).collect(),
        };
        let action = Event::new(sha256(BOOT_ACTION.as_bytes()), format!("\"{BOOT_ACTION}\""));
        log.extend(PROGRAMS, [action, Event::separator()]);
        log
    }

    pub fn extend(&mut self, register: u32, events: impl IntoIterator<Item = Event>) {
        if let Some(known) = self.events.get_mut(&register) {
            known.extend(events);
        }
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
    /// The boot stub's name and version.
    pub stub: String,
    pub command_line: CommandLine,
    /// By register.
    pub events: BTreeMap<u32, Vec<Event>>,
}

impl Prediction {
    /// All of them are enforced.
    pub fn registers(&self) -> Registers {
        let mut registers = Registers::new();
        for (index, events) in &self.events {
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
        for (index, events) in &self.events {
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
    [PROGRAMS, KERNEL_INPUTS, SECTIONS]
        .iter()
        .any(|index| registers.contains_key(index))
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
