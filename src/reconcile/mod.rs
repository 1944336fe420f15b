//! Every decision of the operator. Nothing here has a client, a clock, a lock, a task or a source of randomness.

pub mod conditions;
pub mod facts;
pub mod object;
pub mod selector;
