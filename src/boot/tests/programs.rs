//! The Authenticode digest, and the kernel images that are refused.

use nodeimage_testkit::kernel_image::{HEADER_BYTES, Program, at, set};
use nodeimage_testkit::sha256;

use super::support::{assert_refused, image, measure};

/// Of a program in `.linux`.
fn authenticode(kernel: &[u8]) -> String {
    let bytes = image("255").with(".linux", kernel).bytes();
    hex::encode(measure(&bytes).unwrap().log.events[&4][3].digest)
}

fn two_sections() -> Vec<u8> {
    let program = Program::default().with(".text", "a").with(".data", "b");
    program.as_linux("6.12")
}

fn digested_headers(program: &[u8]) -> Vec<u8> {
    [
        &program[..at::CHECKSUM],
        &program[at::CHECKSUM + 4..at::CERTIFICATE_ENTRY],
        &program[at::CERTIFICATE_ENTRY + 8..HEADER_BYTES],
    ]
    .concat()
}

#[test]
fn the_digest_covers_the_headers_the_sections_and_what_follows_without_padding() {
    let program = [two_sections(), b"odd".to_vec()].concat();
    let expected = [&digested_headers(&program), &program[HEADER_BYTES..]].concat();
    assert_eq!(authenticode(&program), sha256(expected));
}

#[test]
fn signing_a_program_does_not_change_its_digest() {
    let plain = two_sections();
    let mut signed = [plain.clone(), vec![9; 40]].concat();
    set(&mut signed, at::CHECKSUM, 0x1234);
    set(&mut signed, at::CERTIFICATE_ENTRY, plain.len());
    set(&mut signed, at::CERTIFICATE_ENTRY + 4, 40);
    assert_eq!(authenticode(&signed), authenticode(&plain));
}

#[test]
fn sections_are_digested_in_the_order_of_the_file() {
    let mut program = two_sections();
    set(&mut program, at::raw_pointer(0), HEADER_BYTES + 512);
    set(&mut program, at::raw_pointer(1), HEADER_BYTES);
    let expected = [&digested_headers(&program), &program[HEADER_BYTES..]].concat();
    assert_eq!(authenticode(&program), sha256(expected));
}

#[test]
fn after_a_gap_between_sections_the_end_of_the_file_is_digested_twice() {
    let mut program = two_sections();
    set(&mut program, at::raw_size(0), 500);
    let body = &program[HEADER_BYTES..];
    let expected = [
        &digested_headers(&program),
        &body[..500],
        &body[512..],
        &body[1012..],
    ];
    assert_eq!(authenticode(&program), sha256(expected.concat()));
}

#[test]
fn a_program_without_a_certificate_entry_has_only_its_checksum_left_out() {
    let mut program = two_sections();
    set(&mut program, at::DIRECTORY_COUNT, 4);
    let expected = [&program[..at::CHECKSUM], &program[at::CHECKSUM + 4..]].concat();
    assert_eq!(authenticode(&program), sha256(expected));
}

#[test]
fn a_missing_or_empty_section_is_refused_by_name() {
    for name in [".linux", ".cmdline", ".initrd"] {
        let cause = format!("no section {name}");
        assert_refused(&image("255").without(name).bytes(), &cause);
        assert_refused(&image("255").with(name, "").bytes(), &cause);
    }
}

#[test]
fn a_section_that_depends_on_the_machine_is_refused_by_name() {
    for name in [".profile", ".dtbauto", ".hwids", ".efifw"] {
        let cause = format!("a section {name}, so");
        assert_refused(&image("257").with(name, "x").bytes(), &cause);
    }
}

#[test]
fn a_section_that_a_stub_could_mistake_is_refused_by_name() {
    assert_refused(
        &image("255").with(".linux2", "x").bytes(),
        "\".linux2\", which a stub may take for .linux",
    );
    let mut repeated = image("255");
    repeated.sections.push((".initrd".into(), Vec::new()));
    assert_refused(&repeated.bytes(), ".initrd is repeated");
}

#[test]
fn a_damaged_field_is_refused_with_its_cause() {
    let initrd = 2;
    for (field, value, cause) in [
        (at::MACHINE, 0x5064 | 4 << 16, "another processor"),
        (0x58, 0x10b, "another processor"),
        (0x3c, 0x7fff_0000, "headers are damaged"),
        (at::SIZE_OF_HEADERS, 0x150, "reaches past its headers"),
        (at::SIZE_OF_HEADERS, 0x10_0000, "shorter than its headers"),
        (at::CERTIFICATE_ENTRY + 4, 1, "shorter than its headers"),
        (at::raw_size(initrd), 0x10_0000, ".initrd reaches past"),
        (at::SIZE_OF_IMAGE, 0x4000, ".linux lies outside"),
        (at::virtual_address(initrd), 0x100, ".initrd lies outside"),
        (
            at::virtual_size(initrd),
            0x1001,
            ".linux and \".initrd\" overlap in memory",
        ),
    ] {
        let mut bytes = image("255").bytes();
        set(&mut bytes, field, value);
        assert_refused(&bytes, cause);
    }
}

#[test]
fn a_section_without_a_length_still_overwrites_another() {
    let mut bytes = image("255").with(".other", "x").bytes();
    set(&mut bytes, at::virtual_size(4), 0);
    set(&mut bytes, at::virtual_address(4), 0x3000);
    assert_refused(&bytes, ".initrd and \".other\" overlap");
}

#[test]
fn gigabytes_of_zeros_are_refused_and_not_hashed() {
    let mut bytes = image("255").bytes();
    set(&mut bytes, at::virtual_size(3), 0xf000_0000);
    set(&mut bytes, at::SIZE_OF_IMAGE, 0xffff_0000);
    assert_refused(&bytes, "longer in memory");
}

#[test]
fn a_kernel_that_is_no_program_is_refused() {
    assert_refused(
        &image("255").with(".linux", "\x7fELF").bytes(),
        "section .linux: it is no EFI program",
    );
}

#[test]
fn a_program_that_is_not_linux_is_refused() {
    let other = Program::default().with(".text", "a");
    for kernel in [other.bytes(), other.as_linux("unknown")] {
        assert_refused(
            &image("255").with(".linux", kernel).bytes(),
            "section .linux: it names no version of Linux",
        );
    }
}

#[test]
fn a_kernel_before_6_1_is_refused() {
    let with_linux = |version: &str| {
        let kernel = Program::default().as_linux(version);
        image("255").with(".linux", kernel).bytes()
    };
    assert_refused(&with_linux("5.15.0-1-generic"), "Linux 5.15");
    assert_refused(&with_linux("6.0.9"), "Linux 6.0");
    for version in ["6.1.0-59-cloud-amd64", "6.12.1", "7.0"] {
        measure(&with_linux(version)).unwrap();
    }
}

#[test]
fn no_shortened_kernel_image_is_measured() {
    let bytes = image("257").bytes();
    for length in 0..bytes.len() {
        assert!(measure(&bytes[..length]).is_err(), "{length}");
    }
}

/// Register 4 covers every byte but two fields, so no damage can go unseen.
#[test]
fn a_changed_byte_is_refused_or_changes_register_4() {
    let original = image("257").with(".osrel", "ID=os").bytes();
    let register_4 = |bytes: &[u8]| Some(measure(bytes).ok()?.registers().remove(&4));
    let not_digested = [
        at::CHECKSUM..at::CHECKSUM + 4,
        at::CERTIFICATE_ENTRY..at::CERTIFICATE_ENTRY + 4,
    ];
    let mut rng = fastrand::Rng::with_seed(1);
    for offset in 0..original.len() {
        let mut changed = original.clone();
        changed[offset] ^= rng.u8(1..);
        assert_eq!(
            register_4(&changed) == register_4(&original),
            not_digested.iter().any(|field| field.contains(&offset)),
            "{offset:#x}"
        );
    }
}
