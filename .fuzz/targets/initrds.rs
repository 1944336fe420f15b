//! No initrd makes `measure` panic, hang or hold much memory.
#![no_main]

#[path = "../../tests/testkit/src/kernel_image.rs"]
#[expect(dead_code, reason = "the tests use the rest")]
mod kernel_image;

use nodeimage_fuzz::boot::circumstances::Circumstances;
use nodeimage_fuzz::boot::predict::{Accept, predict};

libfuzzer_sys::fuzz_target!(|given: &[u8]| {
    let image = kernel_image::Program::kernel_image("257", "quiet")
        .with(".initrd", given)
        .bytes();
    let circumstances = Circumstances {
        secure_boot: false,
        phases: "enter-initrd".parse().ok(),
    };
    predict(
        &mut image.as_slice(),
        Accept::DiskOrKernelImage,
        &circumstances,
    )
    .ok();
});
