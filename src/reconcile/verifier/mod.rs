//! The reconcile of a NodeImageVerifier: which sets of registers one of Trustee's reference values holds.
//!
//! A set is added when a pool wants its image, and removed when a live read shows that no machine needs it. Only
//! a revocation or a removed key takes one away sooner. Whatever cannot be read freezes the sets that may rest on it.

mod change;
mod claims;
mod confirm;
mod decide;
mod effect;
mod fight;
pub mod gate;
mod grace;
mod joining;
mod memory;
pub mod objects;
mod plan;
mod record;
pub mod set;
pub mod spec;
mod status;
mod trust;
mod trustee;
pub mod watches;
mod withdrawal;

pub use self::change::{Change, Outcome, Purpose};
pub use self::confirm::Confirmation;
pub use self::decide::reconcile;
pub use self::memory::Memory;
