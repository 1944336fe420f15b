//! The programs that run between the firmware and the kernel. Each adds what it measures to one log of events.

mod booted;
pub mod firmware;
pub mod follow;
mod shim;
pub mod stub;
mod systemd_boot;
