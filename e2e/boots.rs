//! Every chain that `measure` predicts, booted in QEMU. `make boots` runs it.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use nodeimage_testkit::booting::{
    Architecture, Chain, Loaders, Systemd, assert_holds, reported, system,
};

/// A module for each stub, architecture and state of Secure Boot, with a test for each chain of loaders.
macro_rules! boots {
    ($($module:ident: $systemd:ident, $architecture:ident, $secure_boot:literal;)*) => {$(
        mod $module {
            use super::{Architecture, Chain, Loaders, Systemd};

            fn boot(loaders: Loaders) {
                let chain = Chain { loaders, systemd: Systemd::$systemd, architecture: Architecture::$architecture, secure_boot: $secure_boot };
                chain.assert_boots_as_predicted();
            }

            #[test]
            fn alone() {
                boot(Loaders::None);
            }

            #[test]
            fn behind_systemd_boot() {
                boot(Loaders::SystemdBoot);
            }

            #[test]
            fn behind_shim() {
                boot(Loaders::Shim);
            }

            #[test]
            fn behind_shim_and_systemd_boot() {
                boot(Loaders::ShimAndSystemdBoot);
            }
        }
    )*};
}

boots! {
    stub_257_on_x86: V257, Amd64, false;
    stub_257_on_x86_with_secure_boot: V257, Amd64, true;
    stub_257_on_arm64: V257, Arm64, false;
    stub_257_on_arm64_with_secure_boot: V257, Arm64, true;
    stub_262_on_x86: V262, Amd64, false;
    stub_262_on_x86_with_secure_boot: V262, Amd64, true;
    stub_262_on_arm64: V262, Arm64, false;
    stub_262_on_arm64_with_secure_boot: V262, Arm64, true;
}

const READY: &str = "--phase enter-initrd:leave-initrd:sysinit:ready";

fn as_mkosi_builds_it(systemd: Systemd) -> Chain {
    Chain {
        loaders: Loaders::SystemdBoot,
        systemd,
        architecture: Architecture::Amd64,
        secure_boot: false,
    }
}

/// Boots a stock system, and holds it to the prediction both in its initrd and once it is ready.
fn boot_a_stock_system(systemd: Systemd, indexes: &[u32]) {
    let chain = as_mkosi_builds_it(systemd);
    let built = chain.build(&system::initrd(chain, &[]), system::COMMAND_LINE);
    let console = built.boot();
    println!("{console}");
    assert_holds(
        &reported(&console, "initrd"),
        &built.predicted("--phase enter-initrd"),
        indexes,
    );
    let ready = reported(&console, "host");
    assert_holds(&ready, &built.predicted(READY), indexes);
    assert_ne!(ready[&15], "0".repeat(64));
}

#[test]
fn a_stock_system_of_257_extends_registers_11_and_15() {
    boot_a_stock_system(Systemd::V257, &[4, 8, 9, 11, 12, 13]);
}

#[test]
fn a_stock_system_of_262_also_puts_a_separator_into_4_12_and_13() {
    boot_a_stock_system(Systemd::V262, &[4, 8, 11, 12, 13]);
}

#[test]
fn a_system_of_257_that_masks_the_units_as_constellation_does_extends_nothing() {
    let chain = Chain {
        loaders: Loaders::None,
        ..as_mkosi_builds_it(Systemd::V257)
    };
    let masked = [
        "systemd-pcrphase-initrd.service",
        "systemd-pcrphase-sysinit.service",
        "systemd-pcrphase.service",
        "systemd-pcrmachine.service",
        "systemd-pcrfs-root.service",
    ];
    let built = chain.build(&system::initrd(chain, &masked), system::COMMAND_LINE);
    assert_holds(
        &reported(&built.boot(), "host"),
        &built.predicted(""),
        &[4, 8, 9, 11, 12, 13, 15],
    );
}
