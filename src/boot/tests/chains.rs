//! The programs before the stub, Secure Boot and arm64. `e2e/boots.rs` holds the values against a TPM.

use nodeimage_testkit::disk::{self, Partition};
use nodeimage_testkit::kernel_image::{Program, at, set};

use super::support::{assert_refused, image, measure, measure_in};
use crate::boot::circumstances::Circumstances;
use crate::boot::clouds::registers_to_sign;
use crate::boot::error::BootError;
use crate::boot::prediction::Prediction;
use crate::image::target::{Architecture, Csp, Platform, Variant};

const SECOND_STAGE: &str = "EFI/BOOT/grubx64.efi";
const ENTRY: &str = "EFI/Linux/os+3.EFI";

/// A kernel image that suits every chain.
fn entry(stub: &str) -> Vec<u8> {
    let mut bytes = image(stub)
        .with(".osrel", "# A comment\r\nID=os\r\n")
        .bytes();
    let readable_data = 0x4000_0040;
    set(&mut bytes, at::flags(3), readable_data);
    bytes
}

fn with_systemd_boot(version: &str) -> Partition {
    Partition::esp(&Program::systemd_boot(version).bytes()).with(ENTRY, entry(version))
}

fn with_shim(stub: &str) -> Partition {
    Partition::esp(&Program::shim("16.1", 1)).with(SECOND_STAGE, entry(stub))
}

fn with_both(version: &str) -> Partition {
    with_shim(version)
        .with(SECOND_STAGE, Program::systemd_boot(version).bytes())
        .with(ENTRY, entry(version))
}

fn boot(esp: Partition, secure_boot: bool) -> Result<Prediction, BootError> {
    measure_in(
        &Circumstances {
            secure_boot,
            phases: None,
        },
        &disk::bytes(&[esp]),
    )
}

#[track_caller]
fn assert_boot_is_refused(esp: Partition, secure_boot: bool, cause: &str) {
    let refusal = boot(esp, secure_boot).unwrap_err().to_string();
    assert!(refusal.contains(cause), "{refusal:?} lacks {cause:?}");
}

#[test]
fn each_program_enters_register_4_once_and_the_kernel_only_if_the_firmware_loads_it() {
    let alone = |stub| Partition::esp(&entry(stub));
    for (esp, secure_boot, programs) in [
        (
            with_systemd_boot("257.7"),
            false,
            "systemd-boot; the unified kernel image; the kernel in .linux",
        ),
        (
            with_shim("257.7"),
            false,
            "shim; the unified kernel image; the kernel in .linux",
        ),
        (
            with_both("257.7"),
            true,
            "shim; systemd-boot; the unified kernel image",
        ),
        (
            with_both("260.1"),
            false,
            "shim; systemd-boot; the unified kernel image",
        ),
        (alone("257.7"), true, "the unified kernel image"),
        (alone("262"), true, "the unified kernel image"),
    ] {
        let prediction = boot(esp, secure_boot).unwrap();
        let events = prediction.log.events[&4][2..].iter();
        let names: Vec<_> = events
            .map(|event| event.description.split_once(',').unwrap().0)
            .collect();
        assert_eq!(names.join("; "), programs);
        assert_eq!(prediction.log.left_out.contains_key(&7), secure_boot);
        // What the vendor signed for a cloud's firmware holds only for the vendor's chain.
        assert_eq!(
            registers_to_sign(&prediction, Platform::new(Csp::Aws, Variant::AwsSevSnp)),
            prediction.registers()
        );
    }
}

#[test]
fn whatever_gives_systemd_boot_a_choice_or_more_to_measure_is_refused() {
    for (path, cause) in [
        ("EFI/Linux/other.efi", "a choice of entries: "),
        ("loader/entries/other.conf", "a choice of entries"),
        ("EFI/microsoft/boot/BOOTMGFW.EFI", "a choice of entries"),
        ("shellx64.efi", "a choice of entries"),
        ("EFI/systemd/drivers/ext4x64.efi", "enters register 4"),
        ("loader/keys/auto/db.auth", "give --secure-boot"),
        ("EFI/Linux/os.efi.extra.d/a.cred", "registers 9, 12 and 13"),
        ("loader/extensions/a.raw", "registers 9, 12 and 13"),
    ] {
        assert_boot_is_refused(with_systemd_boot("262").with(path, "x"), false, cause);
    }
    let of_entries = Partition {
        kind: "BC13C2FF-59E6-4262-A352-B275FD6F7172",
        ..Partition::unformatted(1)
    };
    assert_refused(
        &disk::bytes(&[with_systemd_boot("262"), of_entries.clone()]),
        "XBOOTLDR",
    );
    assert!(measure(&disk::bytes(&[Partition::esp(&entry("262")), of_entries])).is_ok());
}

#[test]
fn what_systemd_boot_passes_over_changes_nothing() {
    let plain = boot(with_systemd_boot("257.7"), false).unwrap().registers();
    let mut cluttered = with_systemd_boot("257.7");
    for path in [
        "EFI/Linux/._os.efi",
        "EFI/Linux/auto-os.efi",
        "EFI/Linux/notes.txt",
        "loader/entries/",
        "loader/random-seed",
        "loader/loader.conf",
        "loader/extensions/a.raw",
    ] {
        cluttered = cluttered.with(path, "x");
    }
    assert_eq!(boot(cluttered, false).unwrap().registers(), plain);
    assert!(
        boot(
            with_systemd_boot("257.7").with("loader/keys/auto/db.auth", "x"),
            true
        )
        .is_ok()
    );
}

#[test]
fn a_menu_without_an_image_that_it_would_start_is_refused() {
    let menu = || Partition::esp(&Program::systemd_boot("257.7").bytes());
    assert_boot_is_refused(menu(), false, "holds no kernel image");
    for os_release in ["", "VERSION_ID=1\n#ID=os\nNAME=\n"] {
        assert_boot_is_refused(
            menu().with(ENTRY, image("257.7").with(".osrel", os_release).bytes()),
            false,
            "would not start it",
        );
    }
    assert_boot_is_refused(
        menu().with(ENTRY, Program::systemd_boot("257.7").bytes()),
        false,
        "not systemd-stub",
    );
    assert_boot_is_refused(
        menu().with(ENTRY, Program::shim("16.1", 1)),
        false,
        "no unified kernel image",
    );
}

#[test]
fn whatever_makes_shim_start_or_measure_something_else_is_refused() {
    for (name, secure_boot, cause) in [
        ("FBX64.EFI", false, "to make boot entries"),
        ("options.csv", false, "another program"),
        ("revocations_sbat.efi", true, "would measure too"),
        ("shim_certificate_own.efi", true, "would measure too"),
        (
            "grubx64.efi.extra.d/a.cred",
            false,
            "registers 9, 12 and 13",
        ),
    ] {
        assert_boot_is_refused(
            with_shim("257.7").with(&format!("EFI/BOOT/{name}"), "x"),
            secure_boot,
            cause,
        );
    }
    assert!(
        boot(
            with_shim("257.7")
                .with("EFI/BOOT/mmx64.efi", "x")
                .with("EFI/BOOT/revocations_sbat.efi", "x"),
            false
        )
        .is_ok()
    );

    let first = disk::LOADER;
    let mut for_another_name = Program::shim("16.1", 1);
    let letter = for_another_name
        .windows(4)
        .position(|bytes| bytes == b"g\0r\0")
        .unwrap();
    for_another_name[letter] = b'x';
    let unflagged = image("257.7").bytes();
    for (esp, secure_boot, cause) in [
        (
            with_shim("257.7").with(first, Program::shim("15.8", 1)),
            false,
            "only 16.1 is known",
        ),
        (
            with_shim("257.7").with(first, Program::shim("16.1", 0)),
            true,
            "no keys of its own",
        ),
        (
            with_shim("257.7").with(first, for_another_name),
            false,
            "built to start another program",
        ),
        (
            with_shim("257.7").with(
                SECOND_STAGE,
                Program::default().with(".text", "grub").bytes(),
            ),
            false,
            "may be GRUB",
        ),
        (
            with_shim("257.7").with(SECOND_STAGE, Program::shim("16.1", 1)),
            false,
            "no unified kernel image",
        ),
        (
            with_shim("257.7").with(SECOND_STAGE, unflagged),
            true,
            "not flagged as readable",
        ),
        (
            Partition::esp(&Program::shim("16.1", 1)),
            false,
            "it has no EFI/BOOT/grubx64.efi",
        ),
    ] {
        assert_boot_is_refused(esp, secure_boot, cause);
    }
}

#[test]
fn a_chain_that_was_never_booted_is_refused() {
    for (esp, secure_boot, how) in [
        (
            with_systemd_boot("255.4"),
            false,
            "255 has never been booted behind systemd-boot,",
        ),
        (
            with_systemd_boot("262").with(ENTRY, entry("257.7")),
            false,
            "257 has never been booted behind systemd-boot 262",
        ),
        (
            with_shim("256.7"),
            false,
            "256 has never been booted behind shim",
        ),
        (
            Partition::esp(&entry("252.39")),
            true,
            "252 has never been booted with Secure Boot",
        ),
        (
            Partition::esp(&entry("259.1")),
            true,
            "259 has never been booted with Secure Boot",
        ),
    ] {
        assert_boot_is_refused(esp, secure_boot, how);
    }
    assert_refused(
        &image("255").on_arm64(3).bytes(),
        "never been booted on arm64",
    );
}

#[test]
fn a_disk_for_arm64_has_a_loader_of_its_own_and_suits_only_that_processor() {
    let on_arm64 = |program: &Program| Partition {
        files: vec![("EFI/BOOT/BOOTAA64.EFI".into(), program.bytes())],
        ..Partition::esp(&[])
    };
    let prediction = boot(on_arm64(&image("257.7").on_arm64(3)), false).unwrap();
    assert_eq!(prediction.architecture, Architecture::Aarch64);
    let on_a_tpm =
        |architecture| Platform::new(Csp::Metal, Variant::Tpm).with_architecture(architecture);
    let platforms = [
        on_a_tpm(Some(Architecture::Aarch64)),
        on_a_tpm(None),
        on_a_tpm(Some(Architecture::X86_64)),
        Platform::new(Csp::Aws, Variant::AwsNitroTpm),
    ];
    assert_eq!(
        platforms.map(|platform| prediction.check_is_for_the_processor_of(platform).is_ok()),
        [true, true, false, false]
    );

    assert_boot_is_refused(
        on_arm64(&image("257.7").on_arm64(1)),
        false,
        "does not show Linux 6.2",
    );
    assert_boot_is_refused(
        on_arm64(&image("257.7")),
        false,
        "another processor than aarch64",
    );
    assert_boot_is_refused(
        on_arm64(&Program {
            is_for_arm64: true,
            ..image("257.7")
        }),
        false,
        "section .linux: it is a program for another processor",
    );
}

#[test]
fn a_further_stub_in_the_place_of_the_kernel_is_refused() {
    let mut wrapped = image("257.7").on_arm64(3).bytes();
    set(&mut wrapped, at::IMAGE_VERSION, 6);
    assert_refused(
        &image("257.7").on_arm64(3).with(".linux", wrapped).bytes(),
        "not Linux itself",
    );
}
