//! Which events each version of the stub leads to.

use nodeimage_testkit::kernel_image::{Program, at, set};
use nodeimage_testkit::sha256;

use super::support::{assert_refused, descriptions, image, measure};
use crate::boot::chain::stub::{kernel_events, section_digests, section_events};
use crate::boot::kernel_image::KernelImage;
use crate::boot::pe;
use crate::boot::prediction::value_after;
use crate::boot::reader::BareFile;
use crate::image::measurements::Registers;

/// Registers 9 and 11, which unlike register 4 do not need a kernel that is a program.
fn without_the_firmware(program: &Program) -> [String; 2] {
    let bytes = program.bytes();
    let file = &mut BareFile {
        file: &mut bytes.as_slice(),
        length: bytes.len() as u64,
    };
    let image = KernelImage::read(pe::Program::read(file).unwrap(), file).unwrap();
    let digests = section_digests(&image, file).unwrap();
    [
        value_after(&kernel_events(&image, &digests, file).unwrap()),
        value_after(&section_events(&digests)),
    ]
}

fn of_single_letters(stub_version: &str) -> Program {
    Program::kernel_image(stub_version, "a\n")
        .with(".linux", "K")
        .with(".initrd", "I")
}

fn registers(program: &Program) -> Registers {
    measure(&program.bytes()).unwrap().registers()
}

fn initrd_digest(program: &Program) -> String {
    hex::encode(measure(&program.bytes()).unwrap().log.events[&9][1].digest)
}

#[test]
fn the_smallest_image_has_its_known_registers() {
    assert_eq!(
        without_the_firmware(&of_single_letters("252.6")),
        [
            "ce9ce201aa8f068c148cb780894588b61bb72aa99823c92b77797263e700dbc9",
            "220431d916bcb637afeb2efec4375a94b00ce2c3610447de5c0015848f2b86cc"
        ]
    );
}

#[test]
fn stub_257_adds_the_os_release_to_the_initrd_as_an_archive() {
    let [register_9, _] = without_the_firmware(&of_single_letters("257").with(".osrel", "O"));
    assert_eq!(
        register_9,
        "22c0332d553efe8a8361c8f9dfa047f6db16746c992a3adbc22990d6d23eb81d"
    );
}

#[test]
fn the_firmware_has_two_events_of_its_own_in_register_4() {
    let prediction = measure(&image("255").bytes()).unwrap();
    assert_eq!(
        value_after(&prediction.log.events[&4][..2]),
        "7a94ffe8a7729a566d3d3c577fcb4b6b1e671f31540375f80eae6382ab785e35"
    );
}

#[test]
fn four_of_the_seven_registers_stay_zero() {
    let registers = registers(&image("255"));
    assert!(registers.keys().eq(&[4, 8, 9, 11, 12, 13, 15]));
    for index in [8, 12, 13, 15] {
        assert_eq!(registers[&index].expected, "0".repeat(64));
    }
}

fn with_every_section(stub_version: &str) -> Program {
    let names = ".pcrpkey .pcrsig .sbat .uname .dtb .splash .ucode .osrel .other";
    names
        .split(' ')
        .fold(image(stub_version), |image, name| image.with(name, name))
}

#[test]
fn sections_enter_register_11_in_the_order_of_the_stub_and_from_their_version_on() {
    let old = ".linux .osrel .cmdline .initrd .splash .dtb .pcrpkey";
    let middle = ".linux .osrel .cmdline .initrd .splash .dtb .uname .sbat .pcrpkey";
    let new = ".linux .osrel .cmdline .initrd .ucode .splash .dtb .uname .sbat .pcrpkey";
    for (version, expected) in [
        ("252.39", old),
        ("253", old),
        ("254", middle),
        ("255", middle),
        ("256", new),
        ("257", new),
    ] {
        let events = descriptions(&with_every_section(version), 11);
        let names: Vec<_> = events
            .iter()
            .filter_map(|event| event.strip_prefix("the name "))
            .collect();
        assert_eq!(names.join(" "), expected, "{version}");
    }
}

#[test]
fn the_pieces_of_the_initrd_depend_on_the_stub() {
    for (version, pieces) in [
        ("255", ".initrd, .pcrsig, .pcrpkey"),
        ("256", ".ucode, .initrd, .pcrsig, .pcrpkey"),
        ("257", ".ucode, .initrd, .pcrsig, .pcrpkey, .osrel"),
    ] {
        assert_eq!(
            descriptions(&with_every_section(version), 9)[1],
            format!("the initrd, made of {pieces}")
        );
    }
}

#[test]
fn a_lone_piece_of_the_initrd_is_not_padded_and_each_of_several_is() {
    let lone = image("256").with(".initrd", "12345");
    assert_eq!(initrd_digest(&lone), sha256("12345"));
    assert_eq!(
        initrd_digest(&lone.with(".ucode", "uu")),
        sha256(["uu\0\0", "12345\0\0\0"].concat())
    );
}

#[test]
fn an_empty_section_counts_as_absent() {
    let with = registers(&image("257").with(".osrel", ""));
    let without = registers(&image("257"));
    assert_eq!([&with[&9], &with[&11]], [&without[&9], &without[&11]]);
}

#[test]
fn a_section_that_is_longer_in_memory_is_filled_with_zeros() {
    let mut bytes = image("255").with(".initrd", [7; 512]).bytes();
    set(&mut bytes, at::virtual_size(2), 600);
    let digest = measure(&bytes).unwrap().log.events[&9][1].digest;
    assert_eq!(
        hex::encode(digest),
        sha256([vec![7; 512], vec![0; 88]].concat())
    );
}

#[test]
fn the_versions_of_distributions_are_known() {
    for version in [
        "252.6-1",
        "252.39-1~deb12u2",
        "253-6.fc38",
        "v255.4",
        "255.4-1ubuntu8.4",
        "257.7-12-gabcdef0",
        "257",
    ] {
        let prediction = measure(&image(version).bytes()).unwrap();
        assert_eq!(prediction.stub, format!("systemd-stub {version}"));
    }
}

#[test]
fn a_stub_that_is_too_old_too_new_or_no_release_is_refused_by_name() {
    for version in [
        "251.20",
        "252",
        "252-32.el9",
        "252.5",
        "263",
        "263.1",
        "256~rc3",
        "257-rc1",
        "257-devel",
        "v255-123-gabcdef0",
        "255^20240101",
        "255.x",
        "unknown",
        "99999999999",
    ] {
        assert_refused(&image(version).bytes(), &format!("\"{version}\""));
    }
}

#[test]
fn another_loader_than_the_stub_is_refused_by_name() {
    let image = image("255");
    let menu = "#### LoaderInfo: systemd-boot 255 ####";
    assert_refused(
        &image.clone().with(".sdmagic", menu).bytes(),
        "\"systemd-boot 255\", not systemd-stub",
    );
    assert_refused(
        &image.clone().with(".sdmagic", "x").bytes(),
        "names no boot stub",
    );
    assert_refused(&image.without(".sdmagic").bytes(), "GRUB");
}

#[test]
fn only_registers_that_both_sides_have_are_compared() {
    let prediction = measure(&image("255").bytes()).unwrap();
    let mut expected = prediction.registers();
    let of_the_firmware = expected.remove(&9).unwrap();
    expected.insert(0, of_the_firmware);
    assert_eq!(
        prediction.compare(&expected).unwrap(),
        [4, 8, 11, 12, 13, 15]
    );
}

#[test]
fn a_register_that_differs_is_named_even_if_it_is_only_warned_of() {
    let prediction = measure(&image("255").bytes()).unwrap();
    let mut expected = prediction.registers();
    let other = expected.get_mut(&12).unwrap();
    other.expected = "1".repeat(64);
    other.warn_only = true;
    assert_eq!(
        prediction.compare(&expected).unwrap_err().to_string(),
        format!(
            "register 12 would be {}, not {}",
            "0".repeat(64),
            "1".repeat(64)
        )
    );
}

#[test]
fn from_stub_258_on_register_4_lacks_the_kernel_and_register_9_is_left_out() {
    for version in ["258", "259.1-1.fc44", "260.2", "261", "262-1"] {
        let program = image(version).with(".osrel", "O");
        assert_eq!(descriptions(&program, 4).len(), 3, "{version}");
        let cautions = measure(&program.bytes()).unwrap().log.cautions;
        assert_eq!(cautions.is_empty(), version.starts_with("262"), "{version}");
        assert_eq!(
            descriptions(&program, 11),
            descriptions(&image("257").with(".osrel", "O"), 11)
        );
        assert!(
            registers(&program).keys().eq(&[4, 8, 11, 12, 13, 15]),
            "{version}"
        );
    }
}

#[test]
fn a_stub_whose_loader_is_not_that_of_its_version_is_refused() {
    let old = "Error loading kernel image: %m";
    let new = "Inner kernel image contains sections with relocations";
    let with = |version, message| image(version).with(".rodata", message).bytes();
    assert_eq!(
        measure(&with("257-33.el10", old)).unwrap().log.events[&4].len(),
        4
    );
    assert_refused(
        &with("257-40.el10", new),
        "has the kernel loader of a later release",
    );
    assert_refused(
        &with("257.13", new),
        "has the kernel loader of a later release",
    );
    assert_refused(
        &with("257-40.el10_2.alma.1", "neither"),
        "may have the kernel loader",
    );
    assert_refused(&with("258", old), "of an earlier release");
}
