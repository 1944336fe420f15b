//! The registers that a cloud's firmware decides, whatever the disk.

use super::prediction::{Event, Prediction, value_after};
use crate::image::measurements::{Measurement, Registers};
use crate::image::target::{Csp, Platform, Variant};

/// Only shim extends it, and Constellation's images boot without shim.
const SHIM: u32 = 14;

/// Whether a node of this variant is judged by the registers of a TPM. Under `qemu-tdx` it is
/// judged by the processor's own, which are not predicted.
pub fn has_a_tpm(variant: Variant) -> bool {
    !matches!(variant, Variant::QemuTdx | Variant::None)
}

/// What is signed for a platform: the predicted registers, and those of its firmware as they were in
/// January 2026. A cloud may change its firmware, so a node with other values of those still joins.
pub fn registers_to_sign(prediction: &Prediction, platform: Platform) -> Registers {
    let mut registers = prediction.registers();
    if !prediction.log.knows_the_firmwares_registers() {
        return registers;
    }
    for (index, expected) in of_firmware(platform) {
        let measurement = Measurement {
            expected,
            warn_only: true,
        };
        registers.insert(index, measurement);
    }
    registers
}

fn of_firmware(platform: Platform) -> Vec<(u32, String)> {
    let with_only_the_separator: &[u32] = match platform.csp {
        // Nothing says which kind of machine it is.
        _ if platform.variant.is_general() => return Vec::new(),
        Csp::Aws | Csp::Gcp => &[2, 3, 6],
        Csp::Azure => &[1, 2, 3],
        Csp::OpenStack => &[],
        Csp::Qemu | Csp::Metal | Csp::Vsphere | Csp::Other => return Vec::new(),
    };
    let mut values = vec![(SHIM, value_after(&[]))];
    for index in with_only_the_separator {
        values.push((*index, value_after(&[Event::separator()])));
    }
    let (index, value) = match platform.variant {
        Variant::AwsNitroTpm => (
            0,
            "737f767a12f54e70eecbc8684011323ae2fe2dd9f90785577969d7a2013e8c12",
        ),
        Variant::AwsSevSnp => (
            0,
            "d6df855358f5b10f06f0fab3f408ad26cd165a2949bad69e2cc75692529e662a",
        ),
        Variant::GcpSevEs | Variant::GcpSevSnp => (
            1,
            "3695dcc55e3aa34027c27793c85c723c697d708c42d1f73bd6fa4f26608a5b24",
        ),
        _ => return values,
    };
    values.push((index, value.into()));
    values
}
