//! What the booted system adds to the registers before it attests.
//!
//! The initrd shows which of systemd's units will run. It does not show whether they find a TPM, nor in which phase the
//! machine attests. So a register that one of them extends is left out, unless the caller names the phases.

mod archive;
mod blocks;
mod effects;
mod lz4;
mod lzop;
pub mod phases;
mod units;

pub(super) use self::effects::start;
