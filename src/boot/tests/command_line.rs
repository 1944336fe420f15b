use nodeimage_testkit::kernel_image::Program;
use nodeimage_testkit::sha256;

use super::support::{assert_refused, image, measure};
use crate::boot::command_line::CommandLine;
use crate::image::target::{Csp, Variant};

fn read(stub_version: &str, text: &str) -> CommandLine {
    let bytes = Program::kernel_image(stub_version, text).bytes();
    measure(&bytes).unwrap().command_line
}

#[test]
fn each_stub_cleans_the_command_line_in_its_own_way() {
    for (version, given, expected) in [
        ("254", " a\tb\r\n", " a b"),
        ("255", " a\tb\r\n", "a b"),
        ("254", "a\u{7f}b\u{7f}", "a\u{7f}b\u{7f}"),
        ("255", "a\u{7f}b\u{7f}", "a b"),
        ("255", "a  b \0c", "a  b"),
        ("255", "\u{feff}a\u{a0}", "\u{feff}a\u{a0}"),
    ] {
        assert_eq!(read(version, given).to_string(), expected, "{version}");
    }
}

#[test]
fn it_is_measured_in_utf_16_with_one_nul() {
    assert_eq!(
        hex::encode(read("255", "a€\n").digest()),
        sha256([0x61, 0, 0xac, 0x20, 0, 0])
    );
}

#[test]
fn text_that_the_stub_would_garble_is_refused() {
    for (text, cause) in [
        (&b"a\xff"[..], "not valid UTF-8"),
        ("a\u{1f600}".as_bytes(), "U+1F600"),
        (b" \n", "is blank"),
        (b"\0a", "is blank"),
        (&vec![b'a'; 65_537], "longer than 65536 bytes"),
    ] {
        assert_refused(&image("255").with(".cmdline", text).bytes(), cause);
    }
}

#[test]
fn the_word_that_keeps_the_initrd_out_is_refused() {
    let with = |text: &str| image("255").with(".cmdline", text).bytes();
    for text in ["quiet noinitrd", "noinitrd=1", "\"noinitrd\""] {
        assert_refused(&with(text), "has noinitrd");
    }
    measure(&with("rd.noinitrd a=noinitrd")).unwrap();
}

#[test]
fn the_debug_word_counts_in_every_spelling_and_only_as_a_whole_word() {
    for (text, is_debug) in [
        ("quiet constel.debug", true),
        ("quiet\nconstel.debug\n", true),
        ("constel.debug=1", true),
        ("constellation.debug", true),
        ("\"constel.debug\"", true),
        ("constel.debugger", false),
        ("x=constel.debug", false),
    ] {
        assert_eq!(read("255", text).is_debug(), is_debug, "{text}");
    }
}

#[test]
fn it_names_a_target_only_if_it_names_one_that_is_known() {
    let named = read(
        "255",
        "constel.csp=gcp constel.attestation-variant=gcp-sev-es",
    );
    assert_eq!(named.csp(), Some(Csp::Gcp));
    assert_eq!(named.variant(), Some(Variant::GcpSevEs));
    for text in [
        "quiet",
        "constel.csp=moon",
        "constel.csp=gcp constel.csp=aws",
    ] {
        assert_eq!(read("255", text).csp(), None, "{text}");
    }
}

#[test]
fn every_word_that_names_a_target_must_suit() {
    let check = |text| read("255", text).check_is_for(Some(Csp::Gcp), Some(Variant::GcpSevEs));
    check("quiet").unwrap();
    check("constel.csp=gcp constel.attestation-variant=gcp-sev-es").unwrap();
    for (text, meant) in [
        ("constel.csp=aws", "gcp"),
        ("constel.csp=moon", "gcp"),
        ("constel.csp=gcp constel.csp=aws", "gcp"),
        ("constel.attestation-variant=azure-tdx", "gcp"),
        ("constel.attestation-variant=gcp-sev-snp", "gcp-sev-es"),
    ] {
        let refusal = check(text).unwrap_err().to_string();
        assert!(refusal.ends_with(&format!("not for {meant}")), "{refusal}");
    }
}
