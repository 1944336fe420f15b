//! A disk with one chain of boot loaders, put together with `ukify` as mkosi does it.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::secure_boot::SecureBootKey;
use super::{Architecture, Machine, REPORT, Registers, assert_holds, registers_in, reported};
use crate::command::script;
use crate::disk::{self, Partition};
use crate::initrd::{archive, packed};
use crate::{Scratch, nodeimage, package};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Systemd {
    V257,
    V262,
}

impl Systemd {
    /// The suite of Debian that has it.
    pub fn suite(self) -> &'static str {
        match self {
            Self::V257 => "trixie",
            Self::V262 => "forky",
        }
    }

    fn major(self) -> u32 {
        match self {
            Self::V257 => 257,
            Self::V262 => 262,
        }
    }
}

/// What comes before the kernel image.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Loaders {
    None,
    SystemdBoot,
    Shim,
    ShimAndSystemdBoot,
}

#[derive(Debug, Clone, Copy)]
pub struct Chain {
    pub loaders: Loaders,
    pub systemd: Systemd,
    pub architecture: Architecture,
    pub secure_boot: bool,
}

/// A disk, and a machine that has its key.
pub struct Built {
    files: Scratch,
    machine: Machine,
    chain: Chain,
}

impl Chain {
    /// The path of Debian's `stub`, `systemd-boot`, `shim` or `ukify`.
    pub fn part(self, name: &str) -> String {
        let folder = script(
            "e2e/tools/chain-parts",
            &["loaders", self.systemd.suite(), self.architecture.debian()],
        );
        format!("{folder}/{name}")
    }

    /// The path of Debian's `kernel`, `modules` or `busybox`.
    fn of_linux(self, name: &str) -> String {
        format!(
            "{}/{name}",
            script(
                "e2e/tools/chain-parts",
                &["linux", self.architecture.debian()]
            )
        )
    }

    /// Gives a tree an `init` that loads the modules, and then runs these commands in busybox's shell.
    pub(super) fn add_init(self, tree: &Scratch, commands: &str) {
        package("cp", "coreutils")
            .args([
                "--archive",
                &self.of_linux("busybox"),
                &self.of_linux("modules"),
                &tree.path(""),
            ])
            .ok();
        let modules = "for name in efivarfs tpm_tis_core tpm_tis; do [ ! -f /modules/$name.ko ] || /busybox insmod /modules/$name.ko; done";
        let init = tree.write("init", format!("#!/busybox sh\n{modules}\n{commands}"));
        fs::set_permissions(init, PermissionsExt::from_mode(0o755)).unwrap();
    }

    /// It prints the registers, and whether the firmware says that Secure Boot is on.
    fn smallest_initrd(self) -> Vec<u8> {
        let tree = Scratch::default();
        let mount = "/busybox mkdir /sys\n/busybox mount -t sysfs sysfs /sys\n";
        let end = "/busybox dmesg | /busybox grep -i 'secure boot'\n/busybox poweroff -f\n";
        self.add_init(&tree, &format!("{mount}set -- booted\n{REPORT}{end}"));
        packed("zstd", &archive(&tree.path("")))
    }

    fn kernel_image(self, initrd: &[u8], more_words: &str) -> Vec<u8> {
        let files = Scratch::default();
        let command_line = format!(
            "console={} quiet panic=-1 {more_words}",
            self.architecture.console()
        );
        package("/usr/bin/python3", "python3-pefile")
            .args([
                &self.part("ukify"),
                "build",
                "--stub",
                &self.part("stub"),
                "--linux",
                &self.of_linux("kernel"),
            ])
            .args([
                "--initrd",
                &files.write("initrd", initrd),
                "--cmdline",
                &command_line,
                "--output",
                &files.path("image"),
            ])
            .words("--os-release ID=test --uname 6.12 --efi-arch")
            .args([self.architecture.suffix()])
            .ok();
        files.read("image")
    }

    /// The programs, by their paths.
    fn programs(self, image: Vec<u8>) -> Vec<(String, Vec<u8>)> {
        let suffix = self.architecture.suffix();
        let first = format!("EFI/BOOT/BOOT{}.EFI", suffix.to_uppercase());
        let second = format!("EFI/BOOT/grub{suffix}.efi");
        let entry = "EFI/Linux/test_1.0+3.efi".to_owned();
        let part = |name| fs::read(self.part(name)).unwrap();
        match self.loaders {
            Loaders::None => vec![(first, image)],
            Loaders::SystemdBoot => vec![(first, part("systemd-boot")), (entry, image)],
            Loaders::Shim => vec![(first, part("shim")), (second, image)],
            Loaders::ShimAndSystemdBoot => vec![
                (first, part("shim")),
                (second, part("systemd-boot")),
                (entry, image),
            ],
        }
    }

    pub fn build(self, initrd: &[u8], more_words: &str) -> Built {
        let mut machine = Machine::new(self.architecture);
        let mut files = self.programs(self.kernel_image(initrd, more_words));
        if self.secure_boot {
            let key = SecureBootKey::new();
            key.enrol(&mut machine);
            for (_, program) in &mut files {
                *program = key.sign(program);
            }
        }
        files.push((
            "loader/loader.conf".into(),
            b"timeout 0\ndefault test_*\n".into(),
        ));

        let scratch = Scratch::default();
        let esp = Partition {
            kind: "uefi",
            mebibytes: 128,
            format: Some("-F 32"),
            files,
        };
        disk::write(&scratch.path("disk"), &[esp, Partition::unformatted(8)]);
        Built {
            files: scratch,
            machine,
            chain: self,
        }
    }

    /// Builds the smallest disk, and fails unless a TPM holds what `measure` says.
    pub fn assert_boots_as_predicted(self) {
        let built = self.build(&self.smallest_initrd(), "");
        let console = built.boot();
        assert_eq!(
            console.to_lowercase().contains("secure boot enabled"),
            self.secure_boot,
            "{console}"
        );
        let indexes: &[u32] = match self.systemd {
            Systemd::V257 => &[4, 8, 9, 11, 12, 13, 15],
            Systemd::V262 => &[4, 8, 11, 12, 13, 15],
        };
        assert_holds(&reported(&console, "booted"), &built.predicted(""), indexes);
    }
}

impl Built {
    pub fn disk(&self) -> String {
        self.files.path("disk")
    }

    pub fn predicted(&self, flags: &str) -> Registers {
        let secure_boot = if self.chain.secure_boot {
            "--secure-boot"
        } else {
            ""
        };
        let measure = || {
            nodeimage(["measure", &self.disk()])
                .words(secure_boot)
                .words(flags)
        };
        let stub = format!("systemd-stub {}", self.chain.systemd.major());
        assert!(
            measure().ok().contains(&stub),
            "Debian's suite no longer has {stub}"
        );
        registers_in(&measure().json())
    }

    pub fn boot(&self) -> String {
        self.machine.boot(&self.disk())
    }
}
