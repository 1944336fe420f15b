//! The programs that run between the firmware and the kernel. Each adds what it measures to one log of events.

pub mod stub;
