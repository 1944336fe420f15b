//! Reads the registers that `tpm2_pcrread` prints.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::boot::prediction::{KERNEL_INPUTS, PROGRAMS, SECTIONS, UNTOUCHED};
use crate::format::text::{self, listed, quoted};
use crate::format::{DocumentError, malformed};
use crate::image::measurements::parse_index;

const BANKS: [&str; 8] = [
    "sha1", "sha256", "sha384", "sha512", "sm3_256", "sha3_256", "sha3_384", "sha3_512",
];
const BANK: &str = "sha256";
/// systemd extends it with the machine's ID and the keys of its disks.
const MACHINE_IDENTITY: u32 = 15;

/// The SHA-256 bank, in lower-case hex.
pub struct Readout(BTreeMap<u32, String>);

/// The registers that are taken from a readout.
pub struct Selection {
    /// In the shape of a file that has only `measurements`.
    pub document: Value,
    pub warning: Option<String>,
}

/// Those that `measure` predicts, and which therefore depend on the disk and not on the machine.
pub fn default_registers() -> Vec<u32> {
    let mut registers = [&[PROGRAMS, KERNEL_INPUTS, SECTIONS][..], &UNTOUCHED].concat();
    registers.sort_unstable();
    registers
}

impl Readout {
    /// `None` if it is another kind of file.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, DocumentError> {
        let content = text::decode(bytes)?;
        let lines = content.split(['\n', '\r']).map(without_comment);
        let mut lines = lines.filter(|line| !line.is_empty() && *line != "---");
        let Some(mut bank) = lines.next().and_then(bank_in) else {
            return Ok(None);
        };

        let mut values = BTreeMap::new();
        for line in lines {
            if let Some(next) = bank_in(line) {
                bank = next;
            } else if bank == BANK {
                let (index, value) = register_in(line)?;
                // The readouts of two machines may have been joined.
                if *values.entry(index).or_insert_with(|| value.clone()) != value {
                    return Err(malformed(format!("it has two values for register {index}")));
                }
            }
        }
        if values.is_empty() {
            return Err(malformed(
                "it has no register of the bank sha256. Is that bank active in the machine's TPM?",
            ));
        }
        Ok(Some(Self(values)))
    }

    pub fn select(&self, wanted: &[u32]) -> Result<Selection, DocumentError> {
        let missing: Vec<_> = wanted
            .iter()
            .filter(|index| !self.0.contains_key(index))
            .collect();
        if !missing.is_empty() {
            return Err(malformed(format!(
                "it lacks the registers {}. Run tpm2_pcrread sha256, or choose others with --registers",
                listed(missing)
            )));
        }
        let mut taken = self.0.clone();
        taken.retain(|index, _| wanted.contains(index));
        if taken
            .iter()
            .all(|(index, value)| *index == MACHINE_IDENTITY || is_untouched(value))
        {
            return Err(malformed(format!(
                "no image was measured into the registers {}, so any image would match them. Did it boot with UEFI?",
                listed(wanted)
            )));
        }
        let names_a_machine = taken
            .get(&MACHINE_IDENTITY)
            .is_some_and(|value| !is_untouched(value));
        Ok(Selection {
            document: json!({"measurements": taken}),
            warning: names_a_machine.then(|| {
                format!("register {MACHINE_IDENTITY} is in use, and usually differs on every machine. Leave it out with --registers")
            }),
        })
    }
}

fn without_comment(line: &str) -> &str {
    text::trim(line.split_once('#').map_or(line, |(before, _)| before))
}

/// A line such as `sha256:`.
fn bank_in(line: &str) -> Option<&'static str> {
    let name = line.strip_suffix(':')?.trim_end();
    BANKS
        .into_iter()
        .find(|bank| bank.eq_ignore_ascii_case(name))
}

/// A line such as `4 : 0x3D45…`.
fn register_in(line: &str) -> Result<(u32, String), DocumentError> {
    let wrong = || {
        malformed(format!(
            "{} is no register with 32 bytes of hex",
            quoted(line)
        ))
    };
    let (index, value) = line.split_once(':').ok_or_else(wrong)?;
    let value = text::trim(value).to_ascii_lowercase();
    let digits = value.strip_prefix("0x").unwrap_or(&value);
    if !hex::decode(digits).is_ok_and(|bytes| bytes.len() == 32) {
        return Err(wrong());
    }
    Ok((parse_index(index)?, digits.into()))
}

/// A register starts with all of its bits clear, or all of them set.
fn is_untouched(value: &str) -> bool {
    ['0', 'f']
        .into_iter()
        .any(|digit| value.chars().all(|own| own == digit))
}
