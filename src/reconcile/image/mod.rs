//! The reconcile of a NodeImage: what is asked, whether the stored result is valid, what the checks
//! say, and the status.

pub mod approval;
mod decide;
mod grace;
pub mod inputs;
pub mod maintained;
mod memory;
mod minimum_age;
mod output_written;
pub mod restored;
mod status;
pub mod stored;
pub mod tracking;
mod verdict;

pub use self::decide::reconcile;
pub use self::memory::Memory;
