//! What decides the registers, and is not on the disk.

use super::system::phases::Phases;

#[derive(Debug, Clone, Default)]
pub struct Circumstances {
    pub secure_boot: bool,
    /// Absent if the caller does not say.
    pub phases: Option<Phases>,
}
