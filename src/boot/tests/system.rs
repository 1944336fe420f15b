//! What an initrd shows of the registers that the booted system extends.

use nodeimage_testkit::initrd::{Initrd, packed};
use nodeimage_testkit::kernel_image::Program;

use super::support::measure_in;
use crate::boot::circumstances::Circumstances;
use crate::boot::error::BootError;
use crate::boot::prediction::Prediction;
use crate::boot::system::phases::Phases;

const READY: &str = "enter-initrd:leave-initrd:sysinit:ready";
const ALL_UNITS: [&str; 5] = [
    "pcrphase-initrd",
    "pcrphase-sysinit",
    "pcrphase",
    "pcrmachine",
    "pcrfs-root",
];
/// All that a kernel may unpack. The size of lzma's window is part of what looks like its magic number.
const PACKERS: [&str; 9] = [
    "zstd",
    "gzip",
    "xz --check=crc32",
    "lz4 -l",
    "bzip2",
    "xz --format=lzma",
    "xz --format=lzma --lzma1=dict=4KiB",
    "lzop",
    "lzop -9",
];

fn boot(initrd: &[u8], command_line: &str, phases: Option<&str>) -> Result<Prediction, BootError> {
    let circumstances = Circumstances {
        secure_boot: false,
        phases: phases.map(|given| given.parse().unwrap()),
    };
    measure_in(
        &circumstances,
        &Program::kernel_image("257.7", command_line)
            .with(".initrd", initrd)
            .bytes(),
    )
}

#[track_caller]
fn left_out(initrd: &[u8], command_line: &str, phases: Option<&str>) -> Vec<u32> {
    boot(initrd, command_line, phases)
        .unwrap()
        .log
        .left_out
        .into_keys()
        .collect()
}

#[track_caller]
fn refusal(initrd: &[u8], command_line: &str, phases: Option<&str>) -> String {
    boot(initrd, command_line, phases).unwrap_err().to_string()
}

/// The descriptions of a register's last events.
fn last(prediction: &Prediction, register: u32, count: usize) -> Vec<&str> {
    let events = &prediction.log.events[&register];
    events[events.len() - count..]
        .iter()
        .map(|event| event.description.as_str())
        .collect()
}

#[test]
fn a_stock_initrd_has_register_11_only_for_named_phases_and_15_never() {
    let stock = Initrd::stock().bytes();
    assert_eq!(left_out(&stock, "quiet", None), [11, 15]);
    let prediction = boot(&stock, "quiet", Some("enter-initrd:leave-initrd")).unwrap();
    assert!(prediction.log.left_out.keys().eq(&[15]));
    assert_eq!(
        last(&prediction, 11, 3),
        [
            "the content of .initrd",
            "\"enter-initrd\"",
            "\"leave-initrd\""
        ]
    );
    assert_eq!(
        last(&boot(&stock, "quiet", Some(":")).unwrap(), 11, 1),
        ["the content of .initrd"]
    );
}

#[test]
fn an_initrd_that_masks_the_units_as_constellations_do_keeps_every_register_without_a_warning() {
    let masked = packed("zstd", &Initrd::stock().masking(&ALL_UNITS).bytes());
    let prediction = boot(&masked, "roothash=ab", None).unwrap();
    assert_eq!(prediction.registers().len(), 7);
    assert_eq!(prediction.warnings(), [""; 0]);
}

#[test]
fn a_unit_counts_only_if_it_is_there_enabled_and_not_masked() {
    const UNIT: &str = "usr/lib/systemd/system/systemd-pcrphase-initrd.service";
    const LINK: &str = "etc/systemd/system/initrd.target.requires/systemd-pcrphase-initrd.service";
    const GENERATOR: &str = "usr/lib/systemd/system-generators/systemd-debug-generator";
    let enabled = || Initrd::default().with(UNIT, "[Unit]").with_link(LINK, UNIT);
    let in_a_store = Initrd::default()
        .with(
            "nix/store/a-units/systemd-pcrphase-initrd.service",
            "[Unit]",
        )
        .with_link(
            "nix/store/a-units/initrd.target.wants/systemd-pcrphase-initrd.service",
            "..",
        );
    let mask = "rd.systemd.mask=systemd-pcrphase-initrd.service";
    for (case, initrd, command_line, counts) in [
        ("enabled", enabled(), "quiet", true),
        ("in another folder", in_a_store, "quiet", true),
        (
            "not enabled",
            Initrd::default().with(UNIT, "[Unit]"),
            "quiet",
            false,
        ),
        (
            "a link to nothing",
            Initrd::default().with_link(LINK, UNIT),
            "quiet",
            false,
        ),
        (
            "masked by an empty file",
            enabled().with("etc/systemd/system/systemd-pcrphase-initrd.service", ""),
            "quiet",
            false,
        ),
        (
            "masked by the command line",
            enabled().with(GENERATOR, "program"),
            mask,
            false,
        ),
        ("with nothing to heed that", enabled(), mask, true),
        (
            "masked only on the host",
            enabled().with(GENERATOR, "program"),
            &mask[3..],
            true,
        ),
        (
            "only the host's are left",
            Initrd::stock().masking(&ALL_UNITS[..1]),
            "quiet",
            true,
        ),
    ] {
        assert_eq!(
            left_out(&initrd.bytes(), command_line, None).contains(&11),
            counts,
            "{case}"
        );
    }
}

#[test]
fn every_member_is_read_however_it_is_packed_and_a_later_one_wins() {
    // Some packers store a block of noise as it is.
    let mut noise = vec![0; 600_001];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let microcode = Initrd::default()
        .with("kernel/x86/microcode/AuthenticAMD.bin", noise)
        .bytes();
    let stock = Initrd::stock().bytes();
    let masks = Initrd::default().masking(&ALL_UNITS).bytes();
    for packer in PACKERS {
        let mut initrd = [
            &microcode[..],
            &packed(packer, &microcode),
            &[0; 7],
            &packed(packer, &[&microcode[..], &stock].concat()),
            &[0; 4],
        ]
        .concat();
        assert_eq!(left_out(&initrd, "quiet", None), [11, 15], "{packer}");
        initrd.resize(initrd.len().next_multiple_of(4), 0);
        initrd.extend(&masks);
        initrd.extend(b"what the kernel does not unpack");
        assert_eq!(left_out(&initrd, "quiet", None), [0; 0], "{packer}");
    }
}

#[test]
fn an_archive_that_the_kernel_would_not_find_masks_nothing() {
    let stock = Initrd::stock().bytes();
    let masks = Initrd::default().masking(&ALL_UNITS).bytes();
    let mut unaligned = packed("zstd", &stock);
    unaligned.resize(unaligned.len().next_multiple_of(4) + 1, 0);
    let packed_masks = packed("zstd", &masks);
    let both = [&stock[..], &[0], &masks].concat();

    for (case, initrd) in [
        ("plain after packed", [&unaligned[..], &masks].concat()),
        (
            "packed after plain",
            [&stock[..], &[0], &packed_masks].concat(),
        ),
        ("packed together", packed("zstd", &both)),
        ("plain after plain", both),
    ] {
        assert!(
            refusal(&initrd, "quiet", None).contains("multiple of 4"),
            "{case}"
        );
    }
    // Between two packed ones, the kernel needs no padding.
    assert_eq!(
        left_out(&[unaligned, packed_masks].concat(), "quiet", None),
        [0; 0]
    );
}

#[test]
fn an_initrd_with_too_large_a_window_can_be_vouched_for() {
    let mut initrd = packed("xz --format=lzma", &Initrd::default().bytes());
    initrd[1..5].copy_from_slice(&(256_u32 << 20).to_le_bytes());
    assert!(refusal(&initrd, "quiet", None).contains("memory limit"));
    assert_eq!(left_out(&initrd, "quiet", Some(":")), [0; 0]);
}

#[test]
fn an_initrd_that_cannot_be_looked_into_is_refused() {
    let stock = Initrd::stock().bytes();
    for packer in PACKERS {
        let whole = packed(packer, &stock);
        assert!(
            refusal(&whole[..whole.len() / 2], "quiet", None).contains("cannot be unpacked"),
            "{packer}"
        );
        assert!(
            refusal(&packed(packer, b"a file system"), "quiet", None).contains("else than cpio"),
            "{packer}"
        );
    }
    assert!(refusal(&stock[..200], "quiet", None).contains("cannot be unpacked"));
    assert!(refusal(&[b"070707", &stock[6..]].concat(), "quiet", None).contains("newc"));
    assert!(refusal(b"hsqs", "quiet", None).contains("SquashFS"));
    assert_eq!(left_out(b"hsqs", "quiet", Some(":")), [0; 0]);
    assert!(
        refusal(&b"\x02\x21\x4c\x18\0\0\0\0".repeat(1100), "quiet", None)
            .contains("more than 1024 archives")
    );
    assert!(
        refusal(
            &[&[1; 1024][..], &[0xe2, 0xe1, 0xf5, 0xe0]].concat(),
            "quiet",
            None
        )
        .contains("EROFS")
    );
    assert!(
        refusal(
            &[&[0; 1024][..], &[0xe2, 0xe1, 0xf5, 0xe0]].concat(),
            "quiet",
            None
        )
        .contains("EROFS")
    );
}

#[test]
fn the_separator_enters_its_registers_once_the_first_phase_is_known_to_have_passed() {
    let initrd = Initrd::stock().with_the_separator().bytes();
    let prediction = boot(&initrd, "quiet", Some(READY)).unwrap();
    for register in [4, 9, 12, 13] {
        assert_eq!(last(&prediction, register, 1), ["\"os-separator\""]);
    }
    assert!(!prediction.log.knows_the_firmwares_registers());
    assert!(
        refusal(&initrd, "quiet", None)
            .contains("nothing would cover the kernel. Of register 4: the initrd starts")
    );
    assert!(refusal(&initrd, "quiet", Some(":")).contains("nothing would cover the command line"));

    let of_a_later_release = Initrd::stock()
        .enabling(
            "pcrosseparator",
            "--pcr=4 --pcr=9 --pcr=12 --pcr=13 another-word",
        )
        .bytes();
    assert!(refusal(&of_a_later_release, "quiet", Some(READY)).contains("that is not known"));
}

#[test]
fn registers_that_depend_on_the_machine_are_left_out() {
    let importing = || {
        Initrd::of_systemd().with(
            "usr/lib/systemd/system-generators/systemd-imds-generator",
            "program",
        )
    };
    let with_indexes = Initrd::of_systemd()
        .enabling("tpm2-setup-early", "[Unit]")
        .with("usr/lib/nvpcr/hardware.nvpcr", "{}");
    for (initrd, command_line, phases, expected) in [
        (
            Initrd::of_systemd().enabling("pcrnvdone", "[Unit]"),
            "quiet",
            None,
            &[9][..],
        ),
        (with_indexes, "quiet", None, &[9]),
        (
            Initrd::of_systemd().enabling("tpm2-setup-early", "[Unit]"),
            "quiet",
            None,
            &[],
        ),
        (Initrd::of_systemd(), "systemd.imds.import=1", None, &[12]),
        (
            Initrd::of_systemd().with("etc/crypttab", "data /dev/vdb - tpm2-measure-pcr=yes"),
            "quiet",
            None,
            &[15],
        ),
        (importing(), "quiet", None, &[12]),
        (importing(), "systemd.imds.import=no", None, &[]),
        (importing(), "systemd.imds=0 rd.systemd.imds=1", None, &[12]),
        (
            Initrd::default().with("init", "a script"),
            "rd.luks.options=tpm2-measure-pcr=yes",
            None,
            &[15],
        ),
        (
            Initrd::default().with("init", "a script"),
            "quiet",
            Some("sysinit:ready"),
            &[9, 15],
        ),
    ] {
        assert_eq!(
            left_out(&initrd.bytes(), command_line, phases),
            expected,
            "{command_line}"
        );
    }
    assert!(
        refusal(
            &importing().enabling("pcrnvdone", "[Unit]").bytes(),
            "quiet",
            None
        )
        .contains("systemd.imds.import=0")
    );
}

#[test]
fn a_root_file_system_that_nothing_tells_of_is_warned_of_unless_the_phases_are_named() {
    let script = Initrd::default().with("init", "a script").bytes();
    let warnings = |command_line, phases| boot(&script, command_line, phases).unwrap().warnings();
    assert!(warnings("root=/dev/vda2", None)[0].contains("not read"));
    assert_eq!(warnings("root=/dev/vda2", Some(":")), [""; 0]);
    assert_eq!(warnings("quiet", None), [""; 0]);
}

#[test]
fn phases_that_no_machine_can_have_passed_are_refused() {
    assert_eq!(
        " Enter-Initrd : leave-initrd:"
            .parse::<Phases>()
            .unwrap()
            .words(),
        ["enter-initrd", "leave-initrd"]
    );
    for given in [
        "",
        "enter-intird",
        "ready:sysinit",
        "ready:ready",
        "enter-initrd,leave-initrd",
    ] {
        assert!(given.parse::<Phases>().is_err(), "{given}");
    }
    for (initrd, command_line, phases, possible) in [
        (
            Initrd::stock(),
            "quiet",
            "ready",
            "enter-initrd:leave-initrd:sysinit:ready:",
        ),
        (
            Initrd::stock(),
            "quiet",
            "enter-initrd:leave-initrd:ready",
            "enter-initrd:leave-initrd:sysinit:ready:",
        ),
        (
            Initrd::stock(),
            "systemd.mask=systemd-pcrphase",
            READY,
            "enter-initrd:leave-initrd:sysinit:final",
        ),
        (
            Initrd::stock().masking(&ALL_UNITS),
            "quiet",
            READY,
            "sysinit:ready:",
        ),
        (Initrd::of_systemd(), "quiet", READY, "sysinit:ready:"),
    ] {
        let refused = refusal(&initrd.bytes(), command_line, Some(phases));
        assert!(
            refused.contains(&format!("a start of \"{possible}")),
            "{refused}"
        );
    }
}

#[test]
fn a_unit_that_is_switched_off_or_masked_in_any_way_extends_nothing() {
    let of_262 = || {
        Initrd::of_systemd()
            .enabling("pcrphase-initrd", "ConditionSecurity=measured-os")
            .enabling("pcrosseparator", "ConditionSecurity=measured-os")
    };
    let off = "systemd.tpm2_measured_os=0";
    assert_eq!(left_out(&of_262().bytes(), off, None), [0; 0]);
    assert!(refusal(&of_262().bytes(), off, Some(READY)).contains("can only be"));
    assert_eq!(left_out(&Initrd::stock().bytes(), off, None), [11, 15]);

    let relative = Initrd::of_systemd()
        .enabling("pcrphase", "[Unit]")
        .with_link(
            "etc/systemd/system/systemd-pcrphase.service",
            "../../../dev/null",
        );
    assert_eq!(left_out(&relative.bytes(), "quiet", None), [0; 0]);
    assert_eq!(
        left_out(
            &Initrd::stock().masking(&ALL_UNITS[..3]).bytes(),
            "quiet",
            None
        ),
        [15]
    );
}
