//! A new machine in QEMU, with UEFI and a software TPM.

use std::fs;

use super::Registers;
use crate::{Run, Scratch, package, until};

/// Prints the registers after the label in `$1`, with busybox's shell.
pub const REPORT: &str = r#"for index in 4 7 8 9 11 12 13 14 15; do
  echo "$1 register $index $(/busybox cat /sys/class/tpm/tpm0/pcr-sha256/$index)"
done
"#;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Architecture {
    Amd64,
    Arm64,
}

impl Architecture {
    pub fn debian(self) -> &'static str {
        match self {
            Self::Amd64 => "amd64",
            Self::Arm64 => "arm64",
        }
    }

    /// What the names of EFI programs end in.
    pub fn suffix(self) -> &'static str {
        match self {
            Self::Amd64 => "x64",
            Self::Arm64 => "aa64",
        }
    }

    pub fn console(self) -> &'static str {
        match self {
            Self::Amd64 => "ttyS0",
            Self::Arm64 => "ttyAMA0",
        }
    }
}

pub struct Machine {
    pub(super) architecture: Architecture,
    pub(super) files: Scratch,
    /// Whether its firmware is the build that can enforce Secure Boot.
    pub(super) has_keys: bool,
}

impl Machine {
    pub fn new(architecture: Architecture) -> Self {
        let variables = match architecture {
            Architecture::Amd64 => "/usr/share/OVMF/OVMF_VARS_4M.fd",
            Architecture::Arm64 => "/usr/share/AAVMF/AAVMF_VARS.fd",
        };
        let files = Scratch::default();
        fs::copy(variables, files.path("variables"))
            .expect("the firmware is missing: install the packages ovmf and qemu-efi-aarch64");
        Self {
            architecture,
            files,
            has_keys: false,
        }
    }

    fn qemu(&self) -> Run {
        let (qemu, firmware) = match self.architecture {
            Architecture::Amd64 => {
                let qemu = package("qemu-system-x86_64", "qemu-system-x86")
                    .words("-device tpm-tis,tpmdev=tpm");
                if self.has_keys {
                    let protected =
                        "-machine q35,smm=on -global driver=cfi.pflash01,property=secure,value=on";
                    (qemu.words(protected), "OVMF/OVMF_CODE_4M.secboot.fd")
                } else {
                    (qemu.words("-machine q35"), "OVMF/OVMF_CODE_4M.fd")
                }
            }
            Architecture::Arm64 => {
                let qemu = package("qemu-system-aarch64", "qemu-system-arm")
                    .words("-machine virt -cpu cortex-a57 -device tpm-tis-device,tpmdev=tpm");
                (qemu, "AAVMF/AAVMF_CODE.fd")
            }
        };
        qemu.args([
            "-drive",
            &drive("if=pflash,readonly=on", &format!("/usr/share/{firmware}")),
        ])
        .args(["-drive", &drive("if=pflash", &self.files.path("variables"))])
    }

    /// Boots a disk until it powers off, and returns what the console showed. The disk stays as it is.
    pub fn boot(&self, disk: &str) -> String {
        let socket = self.files.path("tpm.socket");
        let _tpm = package("swtpm", "swtpm")
            .words("socket --tpm2")
            .args(["--tpmstate", &format!("dir={}", self.files.path(""))])
            .args(["--ctrl", &format!("type=unixio,path={socket}")])
            .spawn(&self.files.path("tpm.log"));
        until("the TPM's socket", || self.files.has("tpm.socket"));

        self.qemu()
            .words(
                "-accel tcg -m 1024 -nodefaults -no-reboot -nic none -display none -serial stdio",
            )
            .args(["-chardev", &format!("socket,id=tpm,path={socket}")])
            .words("-tpmdev emulator,id=tpm,chardev=tpm")
            // Without a source of randomness, a stub would never add a machine's secret.
            .words("-device virtio-rng-pci")
            .args(["-drive", &drive("if=none,id=disk,snapshot=on", disk)])
            // Without `bootindex`, failed attempts on other devices would enter register 4.
            .words("-device virtio-blk-pci,drive=disk,bootindex=0")
            .under(package("timeout", "coreutils").words("600"))
            .ok()
    }
}

fn drive(place: &str, file: &str) -> String {
    format!("{place},format=raw,file={file}")
}

/// The registers that [`REPORT`] has printed with this label.
#[track_caller]
pub fn reported(console: &str, label: &str) -> Registers {
    let mut registers = Registers::new();
    for line in console.lines() {
        if let [.., word, "register", index, value] =
            line.split_whitespace().collect::<Vec<_>>()[..]
            && word.ends_with(label)
        {
            registers.insert(index.parse().unwrap(), value.to_ascii_lowercase());
        }
    }
    assert_eq!(registers.len(), 9, "{console}");
    registers
}
