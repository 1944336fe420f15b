//! The reconcile of a NodeImage: what is asked, whether the stored result is valid, what the checks
//! say, and the status.

mod decide;
mod grace;
pub mod inform;
pub mod inputs;
mod memory;
mod minimum_age;
mod output_written;
pub mod revoked;
mod status;
mod tracking;

pub use self::decide::reconcile;
pub use self::memory::Memory;
