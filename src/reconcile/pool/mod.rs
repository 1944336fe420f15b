//! The reconcile of a NodeImagePool: which images its machines run, whether those are approved, and
//! whether the pool is pointed at another.
//!
//! A pool keeps no journal. Its phase follows from what is observed, and each write names the version of the
//! object that it was decided for.

mod assess;
pub mod census;
mod change;
mod cluster_api;
mod confirm;
mod decide;
mod index;
pub mod inventory;
pub mod judge;
mod karpenter;
pub mod memory;
pub mod objects;
pub mod reader;
pub mod spec;
mod stages;
mod status;
pub mod wanted;
pub mod watches;

pub use self::change::{Change, Move, Outcome};
pub use self::confirm::Confirmation;
pub use self::decide::reconcile;
pub use self::memory::Memory;
