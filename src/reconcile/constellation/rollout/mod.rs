//! The reconcile of the NodeImageRollout.
//!
//! A step is three writes: the measurements with a record of the step, then `NodeVersion`, then the
//! record's move from "in flight" to "applied". Each write is decided from Constellation's objects
//! as they were read just before it, so a restart between two writes is no special case.

mod assess;
mod confirm;
mod decide;
mod inputs;
mod late_write;
mod memory;
mod status;
mod write;

pub use self::assess::check_times;
pub use self::decide::{Next, Reconcile};
pub use self::memory::Memory;
#[cfg(test)]
pub use self::write::Action;
pub use self::write::{LiveObjects, Object, Write};
