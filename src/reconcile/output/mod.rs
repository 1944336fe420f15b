//! The reconcile of an output: the ConfigMap in which other tools find a NodeImage's result.

mod decide;
pub mod values;
mod write;

pub use self::decide::{Memory, Step, confirm_removal, reconcile};
pub use self::write::{Change, Write};
