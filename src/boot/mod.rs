//! Predicts the registers of a TPM once a disk has booted. It does no I/O but through the reader
//! that it is given.
//!
//! The firmware starts one file of the disk's EFI system partition. That is a unified kernel image:
//! systemd's boot stub, with the kernel and its inputs as further sections. Or it is shim or
//! systemd-boot, which lead to such an image. The firmware, these programs, the kernel and the
//! system each extend a register with what they are about to use.
//!
//! A wrong prediction, once signed, locks every node out. So a register that the disk does not
//! determine is left out, and whatever has an effect that is not known here is refused.

mod chain;
pub mod circumstances;
pub mod clouds;
pub mod command_line;
pub mod error;
mod esp;
mod initrd;
mod kernel_image;
mod nested;
mod partitions;
mod pe;
pub mod predict;
pub mod prediction;
pub mod reader;
mod stub;
pub mod system;
#[cfg(test)]
mod tests;
