use super::support::{image, measure};
use crate::boot::clouds::registers_to_sign;
use crate::image::target::Platform;

#[test]
fn each_cloud_adds_the_values_of_its_firmware_and_enforces_none_of_them() {
    let prediction = measure(&image("255").bytes()).unwrap();
    for (csp, variant, expected) in [
        (
            "aws",
            "aws-nitro-tpm",
            "0:737f 2:3d45 3:3d45 6:3d45 14:0000",
        ),
        ("aws", "aws-sev-snp", "0:d6df 2:3d45 3:3d45 6:3d45 14:0000"),
        ("azure", "azure-tdx", "1:3d45 2:3d45 3:3d45 14:0000"),
        ("gcp", "gcp-sev-es", "1:3695 2:3d45 3:3d45 6:3d45 14:0000"),
        ("gcp", "gcp-sev-snp", "1:3695 2:3d45 3:3d45 6:3d45 14:0000"),
        ("openstack", "qemu-vtpm", "14:0000"),
        ("qemu", "qemu-vtpm", ""),
    ] {
        let mut registers = registers_to_sign(&prediction, Platform::known(csp, variant).unwrap());
        let warned_of: Vec<_> = registers
            .extract_if(.., |_, register| register.warn_only)
            .map(|(index, register)| format!("{index}:{}", &register.expected[..4]))
            .collect();
        assert_eq!(warned_of.join(" "), expected, "{variant}");
        assert_eq!(registers, prediction.registers());
    }
}
