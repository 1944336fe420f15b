//! The phases of a boot, as `systemd-measure` names them.

use std::str::FromStr;

use super::units::{INITRD_PHASE, READY_PHASE, SYSINIT_PHASE};
use crate::format::text::{listed, quoted};

pub const ENTER_INITRD: &str = "enter-initrd";
const LEAVE_INITRD: &str = "leave-initrd";
/// In the order in which a machine passes them, each with the unit that measures it.
pub const ALL: [(&str, &str); 6] = [
    (ENTER_INITRD, INITRD_PHASE),
    (LEAVE_INITRD, INITRD_PHASE),
    ("sysinit", SYSINIT_PHASE),
    ("ready", READY_PHASE),
    ("shutdown", READY_PHASE),
    ("final", SYSINIT_PHASE),
];

/// The words that systemd has put into register 11 when a machine attests.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Phases(Vec<&'static str>);

impl FromStr for Phases {
    type Err = String;

    /// A colon alone stands for none.
    fn from_str(given: &str) -> Result<Self, String> {
        if given.trim().is_empty() {
            return Err("name the phases, or write : for none".into());
        }
        let words = ALL.map(|(word, _)| word);
        let mut still_to_come = words.into_iter();
        let mut phases = Vec::new();
        for word in given
            .split(':')
            .map(str::trim)
            .filter(|word| !word.is_empty())
        {
            match still_to_come.find(|known| known.eq_ignore_ascii_case(word)) {
                Some(known) => phases.push(known),
                None => {
                    return Err(format!(
                        "{} is no phase, or is out of order. The phases are {}",
                        quoted(word),
                        listed(words)
                    ));
                }
            }
        }
        Ok(Self(phases))
    }
}

impl Phases {
    pub fn words(&self) -> &[&'static str] {
        &self.0
    }

    /// Whether the root file system's own systemd has begun.
    pub fn reach_the_host(&self) -> bool {
        self.0
            .iter()
            .any(|word| ![ENTER_INITRD, LEAVE_INITRD].contains(word))
    }
}
