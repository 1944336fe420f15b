use nodeimage_testkit::kernel_image::Program;

use crate::boot::circumstances::Circumstances;
use crate::boot::error::BootError;
use crate::boot::predict::{Accept, predict};
use crate::boot::prediction::Prediction;

pub fn measure(bytes: &[u8]) -> Result<Prediction, BootError> {
    measure_in(&Circumstances::default(), bytes)
}

pub fn measure_in(
    circumstances: &Circumstances,
    mut bytes: &[u8],
) -> Result<Prediction, BootError> {
    predict(&mut bytes, Accept::DiskOrKernelImage, circumstances)
}

pub fn image(stub_version: &str) -> Program {
    Program::kernel_image(stub_version, "quiet")
}

#[track_caller]
pub fn assert_refused(bytes: &[u8], cause: &str) {
    let refusal = measure(bytes).unwrap_err().to_string();
    assert!(refusal.contains(cause), "{refusal:?} lacks {cause:?}");
}

pub fn descriptions(program: &Program, register: u32) -> Vec<String> {
    let mut prediction = measure(&program.bytes()).unwrap();
    let events = prediction.log.events.remove(&register).unwrap();
    events.into_iter().map(|event| event.description).collect()
}
