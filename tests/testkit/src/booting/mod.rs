//! Disks that are built from Debian's own parts, and machines in QEMU that boot them.

mod chain;
mod machine;
mod secure_boot;
pub mod system;

use std::collections::BTreeMap;

use serde_json::Value;

pub use self::chain::{Built, Chain, Loaders, Systemd};
pub use self::machine::{Architecture, Machine, REPORT, reported};

pub type Registers = BTreeMap<u32, String>;

/// The registers in what `measure` or `resolve` prints.
pub fn registers_in(document: &Value) -> Registers {
    let registers = document["measurements"].as_object().unwrap().iter();
    registers
        .map(|(index, register)| {
            (
                index.parse().unwrap(),
                register["expected"].as_str().unwrap().into(),
            )
        })
        .collect()
}

/// Fails unless a machine holds every register that is predicted, and those are just these.
#[track_caller]
pub fn assert_holds(booted: &Registers, predicted: &Registers, indexes: &[u32]) {
    assert_eq!(predicted.keys().copied().collect::<Vec<_>>(), indexes);
    let mut held = booted.clone();
    held.retain(|index, _| indexes.contains(index));
    assert_eq!(held, *predicted);
}
