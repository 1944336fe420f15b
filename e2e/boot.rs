//! `measure` against a real boot: Debian's kernel and stub in QEMU, with OVMF and a software TPM.
//! `boots.rs` has every further chain.

use std::fs;

use nodeimage_testkit::booting::{
    Architecture, Chain, Loaders, Machine, REPORT, Registers, Systemd, assert_holds, registers_in,
    reported,
};
use nodeimage_testkit::command::script;
use nodeimage_testkit::disk::{self, Partition};
use nodeimage_testkit::{Scratch, nodeimage, package};

const MOUNT: &str =
    "#!/busybox sh\n/busybox mkdir /sys\n/busybox mount -t sysfs sysfs /sys\nset -- booted\n";
/// The last line is there to be changed.
const END: &str = "/busybox poweroff -f\n# mark A\n";
/// It has each kind of character that the stub replaces, drops or widens.
const COMMAND_LINE: &str = " console=ttyS0\tquiet panic=-1 name=Zürich€\u{7f} \n";

/// The files from which an image is built.
pub struct Workshop {
    files: Scratch,
}

impl Workshop {
    pub fn new() -> Self {
        let parts = script("e2e/tools/boot-parts", &[]);
        let files = Scratch::default();
        for part in ["kernel", "stub", "busybox"] {
            fs::copy(format!("{parts}/{part}"), files.path(part)).unwrap();
        }
        Self { files }
    }

    pub fn initrd(&self) -> Vec<u8> {
        let init = self.files.write("init", format!("{MOUNT}{REPORT}{END}"));
        fs::set_permissions(init, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
        package("cpio", "cpio")
            .words("--create --format newc --quiet --file initrd")
            .within(self.files.path(""))
            .input("busybox\ninit\n")
            .ok();
        // An odd length shows whether it is padded.
        [self.files.read("initrd"), vec![0]].concat()
    }

    /// The first address past the stub's own sections.
    fn end_of_the_stub(&self) -> usize {
        let headers = package("objdump", "binutils")
            .args(["--private-headers", &self.files.path("stub")])
            .ok();
        let field = |name| {
            let value = headers.lines().find_map(|line| line.strip_prefix(name));
            usize::from_str_radix(value.unwrap().trim(), 16).unwrap()
        };
        field("ImageBase") + field("SizeOfImage")
    }

    /// Builds the file `disk`.
    pub fn build(&self, initrd: &[u8], more_sections: &[(&str, &str)]) {
        let kernel = self.files.read("kernel");
        let mut sections: Vec<_> = more_sections
            .iter()
            .map(|(name, text)| (*name, text.as_bytes()))
            .collect();
        sections.push((".cmdline", COMMAND_LINE.as_bytes()));
        sections.push((".initrd", initrd));
        sections.push((".linux", &kernel));

        let mut objcopy = package("objcopy", "binutils").within(self.files.path(""));
        let mut address = self.end_of_the_stub();
        for (name, content) in sections {
            address = address.next_multiple_of(4096);
            self.files.write(name, content);
            objcopy = objcopy.words(&format!(
                "--add-section {name}={name} --change-section-vma {name}={address}"
            ));
            address += content.len();
        }
        objcopy.words("stub loader").ok();

        let esp = Partition {
            mebibytes: 64,
            format: Some("-F 32"),
            ..Partition::esp(&self.files.read("loader"))
        };
        disk::write(&self.files.path("disk"), &[esp, Partition::unformatted(8)]);
    }

    pub fn disk(&self) -> String {
        self.files.path("disk")
    }

    /// Boots the disk on a new machine, and returns what its TPM holds.
    pub fn booted(&self) -> Registers {
        reported(
            &Machine::new(Architecture::Amd64).boot(&self.disk()),
            "booted",
        )
    }

    /// Returns the registers.
    fn boots_as_predicted(&self, initrd: &[u8], more_sections: &[(&str, &str)]) -> Registers {
        self.build(initrd, more_sections);
        let predicted = registers_in(&nodeimage(["measure", &self.disk()]).json());
        assert_holds(&self.booted(), &predicted, &[4, 8, 9, 11, 12, 13, 15]);
        predicted
    }
}

#[test]
fn one_changed_byte_of_the_initrd_changes_the_tpm_and_the_prediction_alike() {
    let workshop = Workshop::new();
    let mut initrd = workshop.initrd();
    let before = workshop.boots_as_predicted(&initrd, &[]);

    let mark = initrd.windows(6).position(|bytes| bytes == b"mark A");
    initrd[mark.unwrap() + 5] = b'B';
    let after = workshop.boots_as_predicted(&initrd, &[]);
    let changed = before.keys().filter(|index| before[index] != after[index]);
    assert!(changed.eq(&[4, 9, 11]));
}

#[test]
fn sections_that_the_stub_packs_into_the_initrd_or_ignores_boot_as_predicted() {
    let workshop = Workshop::new();
    let sections = [
        (".pcrpkey", "a key"),
        (".pcrsig", "{\"a\":1}"),
        (".uname", "6.1"),
        (".ucode", "\0\0"),
        (".osrel", "ID=test\n\n"),
        (".other", "x"),
    ];
    workshop.boots_as_predicted(&workshop.initrd(), &sections);
}

#[test]
fn the_longest_chain_boots_as_predicted_with_secure_boot() {
    let chain = Chain {
        loaders: Loaders::ShimAndSystemdBoot,
        systemd: Systemd::V257,
        architecture: Architecture::Amd64,
        secure_boot: true,
    };
    chain.assert_boots_as_predicted();
}
